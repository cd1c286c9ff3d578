"""What follows from the one-sided price of an empty stock is right, or says that it cannot tell."""

import math

import pytest
from pyomo.core import exp
from pytest import approx

from harvestopt import Model, load_solution


def mine():
    """Once the ore is gone, a first unit saves the backstop's cost less its own: 7 − 1."""
    model = Model("mine")
    model.discount(0.05)
    ore = model.stock("ore", initial=5)
    dug, bought = (model.control(name, bounds=(0, None)) for name in ("dug", "bought"))
    model.next(ore, ore - dug)
    used = model.define("used", dug + bought)
    model.regime("planner", maximize=10 * used - used**2 / 2 - model.parameter("cost", 1) * dug - 7 * bought)
    return model


@pytest.fixture(scope="module")
def pest():
    """An absent pest that would multiply faster than the discounting, and that imports would bring in."""
    model = Model("pest")
    model.discount(0.05)
    pests = model.stock("pests", initial=0)
    sprayed, imports = (model.control(name, bounds=(0, 1)) for name in ("sprayed", "imports"))
    model.next(pests, 1.5 * pests * (1 - sprayed) / (1 + pests / 100) + imports)
    model.regime("owner", maximize=1 + imports / 100 - model.parameter("damage", 1) * pests - 5 * sprayed**2)
    return model


@pytest.mark.slow
def test_the_parts_add_up_to_the_one_sided_price():
    for solution, year in ((mine().steady_state(), 0), (mine().path(years=5), 4)):
        price = solution.explain(year).to_dict()["shadow_prices"]["price_ore"]
        assert price["value"] == approx(6)
        assert {part["name"]: part["value"] for part in price["parts"]} == approx(
            {"next_ore": 6 / 1.05, "first_unit": 6 - 6 / 1.05}
        )
    slope = solution.sensitivities().derivatives.loc[("price_ore", 4), "cost"]
    assert math.isnan(slope) or slope == approx(-1)


def test_a_stock_that_is_taken_whole_has_the_slope_of_its_price():
    model = Model("slow")
    model.discount(0.2)
    trees, felled = model.stock("trees", initial=1), model.control("felled", bounds=(0, 1))
    model.next(trees, 1.05 * trees * (1 - felled) / (1 + trees * (1 - felled)))
    model.regime("owner", maximize=model.parameter("p", 3) * felled * trees)
    solution = model.steady_state()
    assert solution.explain().to_dict()["shadow_prices"]["price_trees"]["value"] == approx(3)
    assert solution.sensitivities().derivatives.loc["price_trees", "p"] == approx(1)


@pytest.mark.slow
def test_no_finite_price_is_not_explained_by_a_number(pest, tmp_path):
    solution = pest.path(years=2)
    explanation = solution.explain()
    assert explanation.to_dict()["shadow_prices"]["price_pests"]["value"] is None
    assert explanation.to_dict()["controls"]["imports"]["cost"] is None
    assert "no finite price" in str(explanation) and "cannot tell" in str(explanation)
    assert "no finite worth" in " ".join(str(solution).split())
    assert "price_pests" not in solution.sensitivities().derivatives.index
    solution.save(tmp_path / "pest.json")
    assert load_solution(tmp_path / "pest.json").to_dict() == solution.to_dict()


@pytest.mark.slow
def test_the_report_says_that_there_is_no_finite_price(pest, tmp_path):
    pest.report(tmp_path / "pest.html", years=2)
    assert "There is no finite price to split into parts." in (tmp_path / "pest.html").read_text()


@pytest.mark.slow
def test_a_pest_that_is_wiped_out_keeps_the_prices_of_the_years_in_which_it_lived():
    """A last pest would multiply for ever, which must not cost the earlier prices their digits."""
    model = Model("pest")
    model.discount(0.0821)
    pests = model.stock("X", initial=1.86)
    predators = model.stock("Y", initial=2.51)
    rate = model.control("h")
    left = pests - rate * pests
    model.next(pests, 2.07 * left / (1 + 0.0107 * left) * exp(-0.00731 * predators))
    model.next(predators, predators * (0.604 + 0.0133452 * left) / (1 + 0.00795 * predators))
    effort = (rate * pests / 2.25) ** 2
    model.regime("owner", maximize=-0.0367 * (left + 1.17 * predators) - 7.74 * rate - 1.68 * effort / (1 + effort))
    plan = model.path(years=30)
    last = plan.values.X[4] / 2.25
    assert plan.values.h[4] == 1 and plan.shadow_prices.price_X[5:].isna().all()
    assert plan.shadow_prices.price_X[4] == approx(-1.68 * 2 * last / 2.25 / (1 + last**2) ** 2, rel=1e-6)
