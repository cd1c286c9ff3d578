"""A steady state is where the best path leads, also where the optimality conditions leave it open."""

from dataclasses import replace

import numpy as np
import pytest
from pyomo.environ import exp
from pytest import approx
from scipy.optimize import minimize_scalar

from harvestopt import Model, SolveError
from harvestopt.analysis.checks.yearly import check_yearly
from harvestopt.model.problem import pose
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")
slow = pytest.mark.slow
exhaustive = pytest.mark.exhaustive


def hazard(risk=0.25, delta=0.06, size=1.0, money=1.0, constant=0.0, *, lost=False):
    """A fishery that collapses for good with a chance that falls with the escapement.

    Its second stock is the chance that it has not yet collapsed, or with `lost` the chance that it has.
    """
    model = Model()
    model.discount(delta)
    risk = model.parameter("risk", risk)
    x = model.stock("X", initial=0.9 * size)
    chance = model.stock("chance", initial=float(not lost))
    h = model.control("h")
    left = (1 - h) * x / size
    alive = 1 - chance if lost else chance
    later = alive * (1 - risk * exp(-3 * left))
    model.next(x, size * (left + 0.6 * left * (1 - left)))
    model.next(chance, 1 - later if lost else later)
    model.regime("owner", maximize=money * alive * h * x / size + constant)
    return model


def best_stock(risk=0.25, delta=0.06):
    """The stock that the best constant escapement keeps, and the worth of a fishery that starts with it."""

    def grown(left):
        return left + 0.6 * left * (1 - left)

    def loss(left):
        factor = (1 - risk * np.exp(-3 * left)) / (1 + delta)
        return (left - factor * grown(left)) / (1 - factor)

    best = minimize_scalar(loss, bounds=(0.2, 0.9), options={"xatol": 1e-12})
    return grown(best.x), grown(best.x) - best.fun


def test_a_fading_stock_leaves_the_other_where_its_path_leads():
    steady = hazard().steady_state()
    stock, worth = best_stock()
    assert dict(steady.values[["X", "chance"]]) == approx({"X": stock, "chance": 0}, rel=1e-6)
    assert steady.shadow_prices["price_chance"] == approx(worth, rel=1e-6)
    assert [notice["code"] for notice in steady.notices] == ["empty_stock"]


@pytest.mark.parametrize(
    ("numbers", "form"),
    [
        pytest.param({"risk": 0.002}, {}, marks=slow),
        pytest.param({"risk": 0.5, "delta": 0}, {}, marks=exhaustive),
        pytest.param({}, {"size": 1e6, "money": 1e-4, "constant": 50}, marks=slow),
        pytest.param({}, {"lost": True}, marks=exhaustive),
    ],
)
def test_the_limit_is_the_same_however_it_is_written(numbers, form):
    steady = hazard(**numbers, **form).steady_state()
    assert steady.values["X"] / form.get("size", 1) == approx(best_stock(**numbers)[0], rel=1e-6)


@slow
def test_each_row_of_a_hazard_sweep_is_its_own_limit():
    risks = [0.05, 0.15, 0.3]
    table = hazard().sweep(risk=risks).table
    assert list(table["X"]) == approx([best_stock(risk)[0] for risk in risks], rel=1e-6)


@slow
def test_a_state_that_the_path_does_not_lead_to_fails_its_check():
    def steady(risk):
        return solve.steady_state(Study(pose(hazard(risk)._spec), Settings()))

    right = steady(0.25)
    assert check_yearly(right).passed
    wrong = replace(right, evidence=replace(right.evidence, approach=steady(0.2).evidence.approach))
    (failure,) = (finding for finding in check_yearly(wrong).findings if finding.verdict == "fail")
    assert "does not lead here" in failure.text


@slow
def test_a_mine_stops_where_its_cost_reaches_the_price():
    model = Model()
    model.discount(0.1)
    ore = model.stock("ore", initial=10)
    dug = model.control("dug", bounds=(0, None))
    model.next(ore, ore - dug)
    model.regime("owner", maximize=(ore - 4) * dug - 8 * dug**2)
    assert model.steady_state().values["ore"] == approx(4, rel=1e-5)


def test_a_state_is_refused_if_no_path_to_it_is_found(monkeypatch):
    def fail(*_):
        raise SolveError("The search has failed.")

    monkeypatch.setattr("harvestopt.paths.optimization.long_run.first_stage", fail)
    model = hazard(risk=0)
    with pytest.raises(SolveError, match="The search has failed"):
        model.steady_state()
    # A rule that the initial stocks break is meant for the long run.
    steady = model.with_rule("floor", "X >= 0.95").steady_state()
    assert steady.values["X"] == approx(0.95) and steady.notices[0]["code"] == "not_reached"
