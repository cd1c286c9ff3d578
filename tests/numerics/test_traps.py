"""Ways in which IPOPT and Pyomo give a wrong answer, or none, if they are used as they come.

Elsewhere: signs in test_routes; late years and local optima in test_reference; the last years, discounted steady
states and the sides of an equality in test_closed_forms; Pyomo's symbols in test_modeling_*; IDAES in test_doctor.
"""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import small_models as small
from conda_routes import every_route, need, other_routes, root, solver, with_suffixes
from pyomo.environ import ConcreteModel, Constraint, Objective, Var, log, sqrt
from pytest import approx

from harvestopt import Model, SolveError
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import WholeProgram


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("order", [("cyipopt", "bundled"), ("bundled", "cyipopt")])
def test_both_libraries_live_in_one_process_and_the_first_serves(order):
    need("cyipopt")
    script = f"""
from harvestopt.numerics.solvers.probe import probe
assert [probe(route, {{}}).status for route in {order}] == ["ok", "ok"]
print(*{{line.split(maxsplit=5)[-1] for line in open("/proc/self/maps") if "/libipopt" in line}})
"""
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert ("/casadi/" in loaded) == (order[0] == "bundled")


@every_route
def test_initial_stocks_and_pinned_variables_keep_their_duals(route):
    """A fixed variable gets no multiplier from the program, and a presolve would drop this equality."""
    m = with_suffixes(ConcreteModel())
    m.x, m.y = Var(), Var(bounds=(2, 2))
    m.initial = Constraint(expr=m.x == 3)
    m.cost = Objective(expr=m.x**2 * m.y)
    solver(route).solve(m)
    assert m.dual[m.initial] == approx(12)
    assert m.ipopt_zL_out[m.y] + m.ipopt_zU_out[m.y] == approx(9)


@every_route
def test_an_acceptable_point_is_no_optimum(route):
    lax = {"acceptable_iter": 1, "acceptable_tol": 1e3, "acceptable_compl_inf_tol": 1e3, "tol": 1e-14}
    with pytest.raises(SolveError, match="acceptable level"):
        solver(route).solve(model := root(), options=lax)
    assert model.x.value == 1


@every_route
def test_an_empty_stock_has_its_true_price(route):
    """With no interior, IPOPT's own dual can be any large number."""
    model = Model()
    x, y = model.stock("X", initial=0, shadow_price="lambda"), model.control("Y", bounds=(0, None))
    model.next(x, x - y)
    model.regime("owner", maximize=y)
    plan = model.with_solver(need(route)).path(years=3, end="free")
    assert list(plan.shadow_prices["lambda"]) == approx([1, 1, 1])


@every_route
def test_bounds_are_never_overstepped(route):
    m = ConcreteModel()
    m.h = Var(bounds=(0, 1), initialize=0.5)
    m.cost = Objective(expr=m.h**1.5 + 1e4 * m.h)
    solver(route).solve(m, options={"max_iter": 20})
    assert 0 <= m.h.value < 1e-9


@every_route
def test_a_stray_options_file_is_ignored(route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ipopt_options", "max_iter=0")
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    solver(route).solve(model := root())
    assert model.x.value == approx(4)
    assert os.listdir() == ["ipopt.opt"]


@every_route
def test_a_solve_is_silent_even_where_a_step_cannot_be_evaluated(route, capfd):
    m = ConcreteModel()
    m.x = Var(initialize=10)
    m.cost = Objective(expr=m.x - log(m.x))
    solver(route).solve(m)
    assert m.x.value == approx(1)
    assert capfd.readouterr() == ("", "")


@every_route
def test_a_start_at_zero_under_a_root(route):
    solver(route).solve(model := root(start=0))
    assert model.dual[model.cap] == approx(0.25)


@every_route
def test_threads_may_share_a_solver(route):
    m = root()
    m.gain.set_value(sqrt(m.x) - m.x / 2)
    program, stdout = WholeProgram(m), sys.stdout
    ipopt = Ipopt(program, Settings(need(route)))
    with ThreadPoolExecutor(4) as pool:
        attempts = pool.map(lambda i: ipopt.run(program.start() + i / 4, program.parameter_values()), range(8))
    assert [attempt.x[0] for attempt in attempts] == approx([1] * 8)
    assert sys.stdout is stdout


@other_routes
def test_late_years_count_on_every_route(route):
    plan = small.fishery(delta=1 / 0.9 - 1).with_solver(need(route)).path(years=220, end="free")
    assert plan.values["X"][150] == approx((1 - (1 / 0.9 - 1) / 0.5) / 2, rel=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@other_routes
def test_ctrl_c_stops_a_route_and_leaves_nothing(route, tmp_path):
    """Unless it is stopped, this solve runs into IPOPT's limit on time and says so."""
    script = f"""
import harvestopt
from pyomo.environ import *
m = ConcreteModel()
m.x = Var(initialize=0.1)
m.cost = Objective(expr=cos(m.x))
crawl = dict(max_iter=10**9, max_wall_time=20, first_hessian_perturbation=1e9, min_hessian_perturbation=1e9)
try:
    SolverFactory("harvestopt", route="{need(route)}").solve(m, tee=True, options=crawl)
except KeyboardInterrupt:
    raise SystemExit(130)
"""
    call, environment = [sys.executable, "-c", script], {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen(call, stderr=subprocess.PIPE, text=True, cwd=tmp_path, env=environment) as run:
        next(line for line in run.stderr if line.startswith("  20 "))
        run.send_signal(signal.SIGINT)
        assert "wallclock" not in run.stderr.read()
    assert run.returncode == 130
    assert not list(tmp_path.iterdir())
