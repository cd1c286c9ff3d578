"""The three routes to IPOPT give the same answers, and take the same options."""

import io
import json
import operator
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from click.testing import CliRunner
from conda_routes import every_route, need, other_routes, root, solver, with_suffixes
from pyomo.environ import ConcreteModel, Constraint, Expression, Objective, Param, Var, maximize, minimize, value
from pytest import approx

import harvestopt
from harvestopt import InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.interface.cli import main
from harvestopt.numerics.solvers.availability import ROUTES, find_program
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import WholeProgram
from harvestopt.numerics.solvers.request import Scales

senses = pytest.mark.parametrize("sense", [minimize, maximize])
with_stock = pytest.mark.parametrize("route", [*ROUTES, "stock"])

# Each holds x + y at 2, away from the best sum, which comes second. The dual of the distance comes last.
RELATIONS = {
    "x+y<=2": (lambda m: m.x + m.y <= 2, 6, -4),
    "2>=x+y": (lambda m: operator.ge(2, m.x + m.y), 6, -4),
    "x+y>=2": (lambda m: m.x + m.y >= 2, -2, 4),
    "2<=x+y": (lambda m: operator.le(2, m.x + m.y), -2, 4),
    "x+y==2": (lambda m: m.x + m.y == 2, 6, -4),
    "2==x+y": (lambda m: operator.eq(2, m.x + m.y), 6, -4),
    "x+y>=p": (lambda m: m.x + m.y >= m.p, -2, 4),
    "p==x+y": (lambda m: m.p == m.x + m.y, -2, 4),
    "x<=2-y": (lambda m: m.x <= 2 - m.y, 6, -4),
    "2-y>=x": (lambda m: 2 - m.y >= m.x, 6, -4),
    "x>=2-y": (lambda m: m.x >= 2 - m.y, -2, -4),
    "2-y<=x": (lambda m: 2 - m.y <= m.x, -2, -4),
    "x==2-y": (lambda m: m.x == 2 - m.y, 6, -4),
    "2-y==x": (lambda m: 2 - m.y == m.x, 6, 4),
    "0<=x+y<=2": (lambda m: (0, m.x + m.y, 2), 6, -4),
    "2<=x+y<=5": (lambda m: (2, m.x + m.y, 5), -2, 4),
}


@with_stock
@senses
@pytest.mark.parametrize("written", RELATIONS)
def test_a_dual_is_the_objectives_derivative(route, sense, written):
    relation, total, dual = RELATIONS[written]
    m = with_suffixes(ConcreteModel())
    m.x, m.y, m.p = Var(), Var(), Param(initialize=2, mutable=True)
    m.rule = Constraint(expr=relation(m))
    m.goal = Objective(expr=sense * ((m.x - total / 2) ** 2 + (m.y - total / 2) ** 2), sense=sense)
    solver(route).solve(m)
    assert [m.x.value, m.y.value, m.dual[m.rule]] == approx([1, 1, sense * dual], rel=1e-6)


@with_stock
@senses
def test_bound_multipliers(route, sense):
    m = with_suffixes(ConcreteModel())
    m.x = Var(range(3), bounds=(1, 2))
    m.goal = Objective(expr=sense * (m.x[0] ** 2 + (m.x[1] - 5) ** 2 + (m.x[2] - 1.5) ** 2), sense=sense)
    solver(route).solve(m)
    assert [m.ipopt_zL_out.get(x, 0) for x in m.x.values()] == approx([sense * 2, 0, 0], abs=1e-6)
    assert [m.ipopt_zU_out.get(x, 0) for x in m.x.values()] == approx([0, sense * -6, 0], abs=1e-6)


@every_route
def test_linear_and_square_problems(route):
    m = with_suffixes(ConcreteModel())
    m.x = Var()
    m.rule = Constraint(expr=2 * m.x == 3)
    solver(route).solve(m)
    assert m.x.value == approx(1.5)
    m.goal = Objective(expr=5 * m.x)
    solver(route).solve(m)
    assert m.dual[m.rule] == approx(2.5)


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


@every_route
@pytest.mark.parametrize("scales", [None, Scales(np.array([10, 0.1, 3, 7, 100, 0.01]), 50)])
def test_a_run_follows_its_request_and_leaves_the_model_alone(route, scales):
    m = ConcreteModel()
    m.x, m.y, m.idle, m.fixed = Var(initialize=0), Var(), Var(bounds=(0, 9)), Var(initialize=1)
    m.fixed.fix()
    m.x.stale = m.fixed.stale = True
    m.a = Param(initialize=1, mutable=True)
    m.weight = Expression(expr=m.a + 1)
    m.miss = Expression(expr=m.x - m.a * m.fixed)
    m.total, m.dropped = Constraint(expr=m.x + m.y + 1 <= 100), Constraint(expr=m.x**2 == 50)
    m.slack = Constraint(expr=m.y <= 100)
    m.goal = Objective(expr=-m.weight * m.miss**2 + m.y**2, sense=maximize)
    before, program = printed(m), WholeProgram(m, variables=[m.x, m.y, m.idle], parameters=[m.weight, m.a, m.fixed])
    ipopt = Ipopt(program, Settings(need(route)))
    low, high = np.array([-np.inf, 2, 4, *[-np.inf] * 3]), np.array([np.inf, 2, 4, 4, np.inf, 100])
    found = ipopt.run(np.zeros(3), np.array([5.0, 2, 1.5]), (low, high), scales, tol=1e-11)
    # The maximum of −5(x − 3)² + y², with y = 2 and x + y + 1 ≤ 4.
    assert found.status == "optimal"
    assert found.x == approx([1, 2, 4])
    assert found.duals == approx([0, 4 - 20, 0, 20, 0, 0], abs=1e-6)

    low[0] = high[0] = 1
    assert ipopt.run(np.zeros(3), np.array([5.0, 2, 1.5]), (low, high), scales).status == "optimal"
    low[0] = high[0] = 2
    assert ipopt.run(np.zeros(3), np.array([5.0, 2, 1.5]), (low, high), scales).status == "infeasible"
    low[:2], high[:2], low[4], high[4] = [0, 0], [9, 1], 4, 4
    high[3] = np.inf
    assert ipopt.run(np.ones(3), np.array([1.0, 2, 2]), (low, high), scales).x[:2] == approx([2, 1], rel=1e-5)
    assert printed(m) == before


@every_route
def test_failures_are_told_apart(route):
    m = root()
    m.many = Constraint(expr=m.x >= 5)
    with pytest.raises(InfeasibleError):
        solver(route).solve(m)
    m.cap.deactivate()
    m.gain.set_value(m.x**2)
    with pytest.raises(UnboundedError):
        solver(route).solve(m)
    m.gain.set_value((-1 - m.x) ** 0.5)
    with pytest.raises(SolveError, match="invalid number"):
        solver(route).solve(m)
    assert m.x.value == 1


@cache
def answer(route, regime, delta, years):
    moose = harvestopt.load("moose").with_parameters(delta=delta).with_solver(need(route))
    return (
        moose.path(regime, years, end="free" if years > 100 else "infinite") if years else moose.steady_state(regime)
    ).to_dict()


@other_routes
@pytest.mark.parametrize(
    "case", [("OM", 0, 0), ("LO", 0, 0), ("LOF", 0.05, 0), ("OM", 0, 15), ("OM", 0.2, 120)], ids=str
)
def test_the_routes_agree_on_moose(route, case):
    found, wanted = answer(route, *case), answer("bundled", *case)
    assert found["inputs"]["solver"] == route
    assert found["objective"] == approx(wanted["objective"], rel=1e-6)
    for part in ("values", "shadow_prices"):
        assert list(found[part]) == list(wanted[part])
        for name, numbers in wanted[part].items():
            assert found[part][name] == approx(numbers, rel=1e-6, abs=1e-9), name


@other_routes
def test_an_edited_model_takes_any_route(route):
    need(route)
    concrete = harvestopt.load("fishery").to_pyomo(years=6, end="free")
    concrete.cap = Constraint(expr=concrete.Y[5] <= 0.1)
    found = harvestopt.solve(concrete.clone(), solver=route).shadow_prices
    assert np.array(found) == approx(np.array(harvestopt.solve(concrete).shadow_prices), rel=1e-6)


@pytest.mark.parametrize(("years", "end"), [(None, "infinite"), (10, "free"), (10, "infinite")])
def test_pyomos_own_ipopt_solves_the_concrete_model(years, end):
    stock = solver("stock")
    concrete = harvestopt.load("moose").with_parameters(delta=0.05).to_pyomo("OM", years, end=end)
    wanted = concrete.clone()
    harvestopt.solve(wanted)
    for variable in concrete.X_f.values():
        variable.value *= 1.1
    assert stock.solve(concrete).solver.termination_condition == "optimal"
    assert value(concrete.objective) == approx(value(wanted.objective), rel=1e-6)
    assert concrete.dual[concrete.next_X_f[0]] == approx(wanted.dual[wanted.next_X_f[0]], rel=1e-6)


@every_route
def test_options_reach_ipopt(route, tmp_path):
    file = tmp_path / "my options.txt"
    file.write_text("# Stop at once.\nmax_iter 1\n")
    for options in ({"max_iter": "1"}, {"max_iter": 1.0}, {"option_file_name": file}):
        with pytest.raises(SolveError, match="maximum iterations"):
            solver(route).solve(root(), options=options)
    log = tmp_path / "my log.txt"
    options = {"option_file_name": file, "max_iter": 99, "tol": "1e-9", "sb": True, "linear_solver": "mumps"}
    options |= {"hessian_approximation": "limited-memory", "output_file": log, "file_print_level": 5}
    solver(route).solve(model := root(), options=options)
    assert model.dual[model.cap] == approx(0.25)
    assert "Lagrangian Hessian.............:        0" in log.read_text()


@every_route
@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("max_itr", "5", "no option of that name"),
        ("max_iter", "2.5", "whole number"),
        ("max_iter", "-1", "0 <= value"),
        ("tol", "tight", "must be a number"),
        ("mu_strategy", "fast", "monotone, adaptive"),
        ("linear_solver", "fast", "mumps"),
        ("linear_solver", "custom", "this build"),
        ("tol", '1"\nmax_iter "1', "one value"),
        ("option_file_name", "absent.opt", "Cannot read"),
    ],
)
def test_a_wrong_option_is_refused(route, name, text, cause, capfd):
    with pytest.raises(InputError, match=cause) as caught:
        solver(route).solve(root(), options={"acceptable_tol": 1e-6, name: text})
    assert name in str(caught.value)
    assert ("acceptable_tol" in str(caught.value)) == (text == "custom"), "IPOPT names the culprit in all other cases"
    assert capfd.readouterr() == ("", "")


@every_route
def test_the_log_goes_to_standard_error(route, tmp_path):
    call = f"steady fishery --set delta=0 --format json --ipopt-log --ipopt max_iter=500 --solver {need(route)}"
    run = subprocess.run([sys.executable, "-m", "harvestopt", *call.split()], capture_output=True, cwd=tmp_path)
    assert json.loads(run.stdout)["values"]["X"] == approx(0.5)
    assert b"EXIT: Optimal Solution Found" in run.stderr
    assert not list(tmp_path.iterdir())


@other_routes
@pytest.mark.parametrize("command", ["steady fishery", "compare fishery", "path fishery --years 3"])
def test_a_missing_route_says_how_to_get_it(route, command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    result = CliRunner().invoke(main, [*command.split(), "--solver", route])
    assert result.exit_code == 2
    assert "conda install -c conda-forge" in result.stderr and not result.stdout
    assert not harvestopt.numerics.solvers.plugin.Plugin(route=route).available()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
def test_the_program_is_found_on_path_and_then_beside_python(monkeypatch, tmp_path):
    programs = [tmp_path / folder / "ipopt" for folder in ("path", "environment")]
    monkeypatch.setenv("PATH", str(programs[0].parent))
    monkeypatch.setattr(sys, "executable", str(programs[1].with_name("python")))
    for program in reversed(programs):
        program.parent.mkdir()
        program.touch(0o755)
        assert find_program() == str(program)
