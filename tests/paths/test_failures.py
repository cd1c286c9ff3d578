"""A problem without an answer says so."""

import signal
import subprocess
import sys
import time

import pytest
import small_models as small

import harvestopt
from harvestopt import InfeasibleError, InputError, Model, UnboundedError


@pytest.mark.slow
def test_an_impossible_rule_is_infeasible():
    model = small.fishery().with_rule("plenty", "X >= 2")
    for solve in (model.steady_state, lambda: model.path(years=5), lambda: model.path(years=5, end="free")):
        with pytest.raises(InfeasibleError, match="infeasible"):
            solve()


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0, 0.05])
def test_growth_without_crowding_is_unbounded(delta):
    model = Model()
    model.discount(delta)
    x, h = model.stock("X", initial=100), model.control("h")
    model.next(x, 1.3 * (1 - h) * x)
    model.regime("owner", maximize=h * x)
    with pytest.raises(UnboundedError, match="unbounded"):
        model.steady_state()
    with pytest.raises(UnboundedError, match="unbounded"):
        model.path(years=5)
    assert model.path(years=5, end="free").objective == pytest.approx(100 * (1.3 / (1 + delta)) ** 4)


def test_a_fixed_catch_that_is_too_large_names_its_year():
    with pytest.raises(InfeasibleError, match=r"In year 2 .* X to -0.0832, below its lower bound of 0"):
        small.fishery().with_fixed(Y=0.2).steady_state()


@pytest.mark.parametrize("years", [0, -1, 2.5, 10**9])
def test_years_past_the_limit_are_refused(years):
    with pytest.raises(InputError, match="from 1 to 10,000"):
        small.fishery().path(years=years)


def test_a_rule_on_the_final_stocks_holds_in_an_endless_plan():
    plan = harvestopt.load("fishery").with_rule("goal", "X >= 0.6", years="end").path(years=10)
    assert plan.final_stocks["X"] == pytest.approx(0.6)
    assert plan.final_prices["price_goal"] > 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_running_solve():
    call = ["path", "moose", "--years", "300", "--ipopt-log"]
    with subprocess.Popen([sys.executable, "-m", "harvestopt", *call], stderr=subprocess.PIPE, text=True) as run:
        next(line for line in run.stderr if line.startswith("iter"))
        time.sleep(0.1)
        run.send_signal(signal.SIGINT)
        assert run.stderr.read().endswith("Interrupted.\n")
    assert run.returncode == 130
