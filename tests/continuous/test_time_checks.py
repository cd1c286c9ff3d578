"""The checks in continuous time: each passes on a right answer, and fails on one that is wrong in its own way."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from continuous.time_models import DELTA, fishery, lake, mine, pollution

from harvestopt import Model
from harvestopt.continuous import refinement, solved_again
from harvestopt.continuous.checks import MaximumPrinciple, check_in_time
from harvestopt.continuous.dynamics import Dynamics
from harvestopt.continuous.plan import MeshPlan
from harvestopt.continuous.refinement import Refined
from harvestopt.continuous.search import PathSearch
from harvestopt.continuous.solve import path, solved
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.model.problem import pose
from harvestopt.numerics.solvers.ipopt import Settings

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")


@cache
def polluted(years=4, end="infinite"):
    return solved(pose(pollution()._spec), Settings(), None, years, end)


def failed(record):
    return {each.check for each in check_in_time(record).findings if each.verdict == "fail"}


@pytest.fixture
def no_other_solves(monkeypatch):
    monkeypatch.setattr(solved_again, "findings", lambda result: ())


def scaled(record, group, name):
    figures = getattr(record, group)
    return replace(record, **{group: {**figures, name: 1.01 * figures[name]}})


def staying(stock, control):
    return lambda times: Trajectory(np.full((len(times), 1), stock), np.full((len(times), 1), control))


def search_of(model, years):
    return PathSearch(Dynamics(pose(model._spec), Settings()), float(years), True)


@pytest.mark.parametrize("horizon", [(None,), (4,), (4, "free")])
def test_right_answers_pass(horizon):
    assert not failed(polluted(*horizon))


@pytest.mark.slow
@pytest.mark.parametrize("model", [fishery(), fishery(0.01), mine(), lake(0.5)])
def test_switches_singular_arcs_and_exhaustion_pass(model):
    assert model.check(years=30).passed


@pytest.mark.parametrize("years", [None, 4])
@pytest.mark.parametrize(
    ("group", "name", "check"),
    [("values", "S", "Feasible"), ("prices", "lam", "Costate equations"), ("values", "e", "The controls")],
)
def test_a_figure_that_is_one_per_cent_off_fails(no_other_solves, years, group, name, check):
    assert check in failed(scaled(polluted(years), group, name))


def test_a_wrong_objective_fails(no_other_solves):
    assert failed(replace(polluted(), objective=1.001 * polluted().objective)) == {"Feasible"}


def test_a_final_price_at_a_free_end_fails(no_other_solves):
    assert failed(replace(polluted(4, "free"), final_prices={"lam": -0.01})) == {"Transversality"}


def test_a_price_that_is_not_the_slope_of_the_value_fails():
    finding = next(solved_again.findings(scaled(polluted(), "prices", "lam")))
    assert (finding.check, finding.verdict) == ("Solved again", "fail")


@pytest.mark.parametrize(("decay", "verdicts"), [(0.1, set()), (0.11, {"Stated conditions"})])
def test_a_stated_costate_equation_is_tested(decay, verdicts):
    model = pollution()
    lam = model.price("lam")
    model.condition("costate", lam, (DELTA + decay) * lam + 0.02 * model["S"])
    assert failed(solved(pose(model._spec), Settings())) == verdicts


def test_a_control_on_the_lower_of_two_peaks_fails():
    model = Model()
    model.discount(DELTA)
    X = model.stock("X", 1)
    u = model.control("u", (-2, 2))
    model.change(X, 1 - X)
    model.regime("owner", maximize=X - (u**2 - 1) ** 2 + 0.3 * u)
    search = search_of(model, 2)
    plan = search.until(staying(1.0, -1.0), search.ends[0])
    search.best = lambda: Refined(plan)
    assert MaximumPrinciple(path(search, np.arange(3.0))).maximum().verdict == "fail"


@pytest.mark.slow
def test_a_coarse_mesh_fails(monkeypatch):
    search = search_of(fishery(), 4)
    search.solve(staying(60.0, 0.2))
    search.best = lambda: search.plans[0]
    monkeypatch.setattr("harvestopt.continuous.solve.converged", lambda solution: solution)
    assert "The mesh" in failed(path(search, np.arange(5.0)))


@pytest.mark.slow
def test_a_short_horizon_fails():
    search = search_of(pollution(), 4)
    search.dynamics.is_autonomous = False
    plan = search.until(staying(50.0, 5.0), 10.0)
    assert isinstance(plan, MeshPlan)
    search.best = lambda: refinement.Refined(plan)
    assert "The horizon" in failed(path(search, np.arange(5.0)))


@pytest.mark.slow
def test_the_worse_side_of_a_skiba_point_fails():
    search = search_of(lake(0.84), 4).explore()
    search.best()
    worse = search.plans[1]
    search.best = lambda: worse
    assert failed(path(search, np.arange(5.0))) == {"No better plan"}


@pytest.mark.parametrize("years", [(2, 2), (1, None)])
def test_a_rule_that_binds_at_a_free_end_moves_the_final_price_one_way(no_other_solves, years):
    model = pollution()
    model.rule("cap", model["S"] <= 47, years=years)
    record = solved(pose(model._spec), Settings(), None, 2, "free")
    assert record.final_prices["lam"] < -1 and not failed(record)
    assert failed(replace(record, final_prices={"lam": 1.0})) == {"Transversality"}
