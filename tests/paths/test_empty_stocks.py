"""An empty stock's price is the slope of the value from above, or else there is none."""

import json
from dataclasses import replace

import numpy as np
import pytest
from paths.nonconcave import FAMILIES
from pytest import approx

from harvestopt import Model, Solution

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")


def codes(solution):
    return [notice["code"] for notice in solution.notices]


def mine(ore=0.0):
    """A unit of ore saves a unit of the backstop, and so is worth the difference of their costs."""
    model = Model()
    model.discount(0.1)
    left, backstop = model.stock("ore", initial=ore, shadow_price="rent"), model.parameter("backstop", 5.0)
    dug, made = (model.control(name, bounds=(0, None)) for name in ("dug", "made"))
    model.next(left, left - dug)
    model.regime("planner", maximize=9 * (dug + made) - (dug + made) ** 2 / 2 - 2 * dug - backstop * made)
    return model


def harvested(gain, growth, initial=0.0):
    model = Model()
    model.discount(0.1)
    x, h = model.stock("X", initial=initial, shadow_price="lambda"), model.control("h")
    left = (1 - h) * x
    model.next(x, growth * left / (1 + left))
    model.regime("owner", maximize=gain(x, h))
    return model


@pytest.mark.slow
def test_last_year_cannot_borrow_the_first_unit():
    assert mine().steady_state().shadow_prices["rent"] == approx(3)
    plan = mine(6.0).path(years=6)
    assert list(plan.shadow_prices["rent"][plan.values["ore"] == 0]) == approx([3] * 4)
    assert plan.warnings == ["This plan wipes out ore: none is left at the end."]
    plan.check().assert_passed()


def test_a_stock_that_was_never_there_is_not_wiped_out():
    assert mine().path(years=2).warnings == ["There is no ore at the start, and none at the end."]


@pytest.mark.slow
def test_rows_of_a_sweep_have_the_same_price():
    assert list(mine().sweep(backstop=[4, 6]).table["rent"]) == approx([2, 4])


@pytest.mark.parametrize(
    "wrong", [3.3, pytest.param(2.7, marks=pytest.mark.slow), pytest.param(np.nan, marks=pytest.mark.slow)]
)
def test_another_price_fails(wrong):
    result = mine().steady_state()._result
    changed = replace(result, prices={"rent": np.array([wrong])}, ranges={"rent": np.array([[wrong, np.inf]])})
    failed = set(Solution(changed).check().table.query("verdict == 'fail'")["check"])
    assert failed == ({"Unique prices"} if np.isnan(wrong) else {"Unique prices", "Solved again"})


@pytest.mark.slow
def test_a_first_pest_gets_its_best_rate():
    """λ = max over h of −1 − 4h² + 1.21 (1 − h) λ / 1.1, whose h solves 4.4h² − 0.8h − 1.1 = 0."""
    best = harvested(lambda x, h: -x - 4 * h**2 * x, 1.21).steady_state()
    assert best.shadow_prices["lambda"] == approx(-8 / 1.1 * np.roots([4.4, -0.8, -1.1]).max())
    best.check().assert_passed()


@pytest.mark.slow
def test_a_rule_limits_the_harvest_of_a_first_unit():
    plan = harvested(lambda x, h: h * x, 0.55).with_rule("limit", "h <= 0.4").path(years=3)
    assert list(plan.shadow_prices["lambda"]) == approx([0.4 / (1 - 0.6 * 0.5)] * 3)
    plan.check().assert_passed()


@pytest.mark.slow
def test_a_pest_that_would_regrow_has_no_finite_price():
    model = harvested(lambda x, h: -x - 0.2 * h, 1.5, initial=0.4)
    plan, best = model.path(years=4), model.steady_state()
    assert list(plan.values["h"]) == [1, 0, 0, 0]
    assert json.loads(plan.render("json"))["shadow_prices"]["lambda"] == [approx(-1), None, None, None]
    assert np.isnan(best.shadow_prices["lambda"])
    for solution in (plan, best):
        assert "no_finite_price" in codes(solution) and "lambda" in str(solution)
        solution.check().assert_passed()


def test_before_a_free_end_that_pest_has_one():
    plan = harvested(lambda x, h: -x - 0.2 * h, 1.65).path(years=3, end="free")
    assert list(plan.shadow_prices["lambda"]) == approx([-4.75, -2.5, -1])


def test_a_missing_stock_that_would_thrive_has_no_finite_price():
    plan = harvested(lambda x, h: h * x, 1.5).path(years=3)
    assert plan.shadow_prices["lambda"].isna().all() and "no_finite_price" in codes(plan)


def test_one_rate_for_a_prize_and_a_nuisance_gives_approximate_prices():
    model = Model()
    model.discount(0.1)
    a, b, h = model.stock("A", initial=0.0), model.stock("B", initial=0.0), model.control("h")
    model.next(a, 0.5 * (1 - h) * a)
    model.next(b, 0.5 * (1 - h) * b)
    model.regime("owner", maximize=h * (a - b))
    assert "approximate_prices" in codes(model.path(years=2))


def test_a_cap_at_an_unstable_equilibrium_takes_all_the_rent():
    """One unit more cannot be caught, and is worth nothing."""
    model, left = Model(), (1 - 0.2**0.5) / 2
    model.discount(0.05)
    x, h = model.stock("X", initial=left + 0.1, shadow_price="lambda"), model.control("h")
    model.next(x, (1 - h) * x * (1.5 - 0.5 * (1 - h) * x))
    model.rule("cap", h * x <= 0.1)
    model.regime("owner", maximize=h * x * (1 - h * x))
    assert list(model.path(years=3).shadow_prices["lambda"]) == approx([0] * 3, abs=1e-6)


@pytest.mark.slow
def test_duals_that_come_down_from_a_great_height_keep_their_digits():
    """IPOPT's duals of the stock that is wiped out reach 10¹⁵. Its first unit would be harvested at once."""
    plan = FAMILIES["two"](95).model().path(years=30)
    marginal_gain = 1 / (1 + 0.268 * plan.values["HY"] / 358_000)
    assert list(plan.shadow_prices["price_X"][1:]) == approx(list(marginal_gain[1:]), rel=1e-9)
    assert codes(plan) == ["empty_stock"]


@pytest.mark.parametrize(("year", "end"), [(1, "free"), (2, "infinite")])
def test_a_deadline_for_eradication_is_priced_by_one_survivor(year, end):
    """It saves the last cull's marginal cost for 1/1.5 of a parent, and then does its damage and is culled."""
    model = Model()
    model.discount(0.05)
    x, h = model.stock("X", initial=600.0), model.control("H", bounds=(0, None))
    model.rule("have", h <= x)
    model.next(x, 1.5 * (x - h) / (1 + 0.5 * (x - h) / 1000))
    model.regime("owner", maximize=-3 * x - 4 * h - 0.01 * h**2)
    plan = model.with_rule("gone", f"X == 0 @ {year}").path(years=6, end=end)
    saved = 1.05 * (4 + 0.02 * plan.values["H"][year - 1]) / 1.5
    assert plan.shadow_prices["price_gone"][year] == approx(saved - 3 - 4)
