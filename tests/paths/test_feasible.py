"""A feasible plan that cannot be confirmed is an answer, and every command either handles it or says why not."""

import json
from math import exp, log

import numpy as np
import pyomo.environ as pyomo
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy.optimize import brentq

import harvestopt
from harvestopt import InputError, Model, SolveError, load_solution
from harvestopt.interface.cli import main
from harvestopt.paths.optimization import horizon, local_solve

# The fishery below is cut to this escapement at once, and kept there.
LEFT = (1 - 0.1 / 0.5) / 2 * 1000
WORTH = 900 - LEFT + 0.5 * LEFT * (1 - LEFT / 1000) / 0.1


def fishery():
    model = Model("fishery")
    model.discount(0.1)
    x = model.stock("X", initial=900)
    h = model.control("h")
    caught = model.define("H", h * x)
    left = x - caught
    model.next(x, left + 0.5 * left * (1 - left / 1000))
    model.regime("owner", maximize=model.parameter("p", 1) * caught)
    return model


def codes(result):
    return [notice["code"] for notice in result.notices]


@pytest.fixture
def no_path_is_confirmed(monkeypatch):
    accepted = local_solve.accepted
    monkeypatch.setattr(
        local_solve, "accepted", lambda instance, *more: accepted(instance, *more) if instance.frame.cyclic else None
    )


@pytest.fixture
def plan(no_path_is_confirmed):
    return fishery().path(years=5)


def test_the_plan_is_reported_with_the_slopes_of_its_value(plan):
    assert plan.status == "feasible" and codes(plan)[0] == "not_confirmed"
    assert plan.present_value == approx(WORTH, rel=1e-7) and plan.present_value <= WORTH * (1 + 1e-12)
    assert plan.shadow_prices["price_X"].tolist() == approx([1] * 5, rel=1e-4)


def test_a_plan_that_cannot_be_lengthened_is_not_lost(monkeypatch):
    def fail(*_):
        raise SolveError("no optimum")

    monkeypatch.setattr(horizon, "lengthened", fail)
    plan = fishery().path(years=200)
    assert plan.status == "feasible" and plan.present_value == approx(WORTH, rel=1e-7)


def test_a_free_end_is_reported_too(no_path_is_confirmed):
    plan = fishery().path(years=2, end="free")
    assert plan.status == "feasible"
    assert plan.present_value == approx(900 - LEFT + (LEFT + 0.5 * LEFT * (1 - LEFT / 1000)) / 1.1)


def test_a_plan_that_fails_the_first_order_conditions_has_no_prices(no_path_is_confirmed, monkeypatch):
    monkeypatch.setattr("harvestopt.paths.optimization.incumbents.Incumbents.polish", lambda *_: None)
    monkeypatch.setattr("harvestopt.paths.optimization.global_search.GlobalSearch.dynamic_programming", lambda *_: [])
    plan = fishery().path(years=5)
    assert plan.present_value < 0.999 * WORTH
    assert np.isnan(plan.shadow_prices["price_X"]).all()
    assert plan.to_dict()["shadow_prices"]["price_X"] == [None] * 5


def test_it_is_feasible_and_fails_the_check(plan):
    verdicts = plan.check().table.set_index("check")["verdict"].to_dict()
    assert verdicts == {"Feasible": "pass", "A maximum": "fail", "No better plan": "pass"}


def test_it_is_saved_and_shown_in_every_format(plan, tmp_path):
    for suffix in ("json", "csv", "xlsx", "tex", "png"):
        plan.save(tmp_path / f"plan.{suffix}")
    assert json.loads((tmp_path / "plan.json").read_text())["status"] == "feasible"
    again = load_solution(tmp_path / "plan.json")
    assert again.status == "feasible" and repr(again) == repr(plan) and "not confirmed" in repr(plan)


def test_what_rests_on_the_optimality_conditions_is_refused(plan):
    for analysis in (plan.explain, plan.sensitivities):
        with pytest.raises(SolveError, match="only known to be feasible"):
            analysis()


@pytest.mark.slow
def test_the_other_commands_pass_it_on(no_path_is_confirmed, tmp_path):
    model = fishery()
    assert model.compare(years=3)[0].status == "feasible"
    sweep = model.sweep(p=[1, 2], years=3)
    assert sweep.table["status"].tolist() == ["feasible"] * 2 and "failed_points" not in codes(sweep)
    assert sweep.table["present_value"].tolist() == approx([WORTH, 2 * WORTH])
    assert "not_confirmed" in codes(model.plan(years=2, targets=["X >= 100"]))
    assert "not_confirmed" in codes(model.policy())
    checks = model.report(tmp_path / "report.html", years=3)
    assert "not_confirmed" in codes(checks) and not checks.passed


def test_a_simulated_plan_is_not_overrated_where_its_stock_creeps():
    """Clark's fishery, in steps of a tenth of a year. The most rapid approach to one escapement is optimal."""
    rho = exp(-0.005)

    def grown(left):
        return left + 0.008 * left * (1 - left / 4e5)

    target = brentq(lambda s: rho * (1 - 4e4 / grown(s)) * (1.008 - 0.016 * s / 4e5) - (1 - 4e4 / s), 5e4, 3e5)
    stock = 7e4
    worth = 0.0
    for step in range(8000):
        left = min(stock, target)
        worth += rho**step * (stock - left - 4e4 * log(stock / left))
        stock = grown(left)

    model = Model("steps")
    model.discount(1 / rho - 1)
    x = model.stock("X", initial=7e4)
    effort = model.control("F", bounds=(0, 0.03))
    model.next(x, grown(x * pyomo.exp(-effort)))
    model.regime("owner", maximize=x - x * pyomo.exp(-effort) - 4e4 * effort)
    plan = model.path(years=200)
    assert plan.status == "optimal" and plan.present_value == approx(worth, rel=1e-9)
    assert plan.search["best_simulated"] <= worth * (1 + 1e-9)


@pytest.mark.parametrize("end", ["infinite", "free"])
def test_a_time_limit_ends_the_search_with_the_best_plan_so_far(end):
    whole = fishery().path(years=5, end=end)
    plan = fishery().path(years=5, end=end, time_limit=1e-6)
    assert plan.status == "feasible" and "time_limit" in codes(plan) and plan.search["starts"] == 0
    assert 0.8 * whole.present_value < plan.present_value < whole.present_value
    assert plan.check().table.set_index("check")["verdict"]["Feasible"] == "pass"


def test_a_time_limit_leaves_an_undiscounted_steady_state():
    state = harvestopt.load("pulse_fishing").with_parameters(delta=0).steady_state(time_limit=1e-6)
    assert "time_limit" in codes(state) and np.isfinite(state.objective)


def test_a_time_limit_that_is_not_reached_changes_nothing():
    plan = fishery().path(years=5, time_limit=600)
    assert plan.status == "optimal" and not plan.notices and plan.present_value == approx(WORTH)
    assert not fishery().path(years=5).notices


@pytest.mark.parametrize("command", ["steady moose", "compare fishery", "path fishery --years 3"])
def test_the_commands_that_search_take_a_time_limit(command):
    run = CliRunner().invoke(main, [*command.split(), "--time-limit", "1e-6"])
    assert run.exit_code == 0 and "time limit ended the search" in run.stderr


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), True, "5"])
def test_a_time_limit_must_be_some_seconds(seconds):
    with pytest.raises(InputError, match="seconds above 0"):
        fishery().path(time_limit=seconds)
