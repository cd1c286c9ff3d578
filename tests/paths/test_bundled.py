"""What the red deer and trophy models are known to give."""

import pytest
from pytest import approx

import harvestopt
from harvestopt import Model

DEER, TROPHY = harvestopt.load("red_deer"), harvestopt.load("trophy")


@pytest.mark.exhaustive(every=3)
@pytest.mark.slow
@pytest.mark.parametrize("model", [DEER, TROPHY, TROPHY.with_parameters(theta=0.1)], ids=["deer", "trophy", "stress"])
def test_every_regime_passes_its_checks(model):
    model.check().assert_passed()


@pytest.mark.exhaustive(every=3)
@pytest.mark.slow
@pytest.mark.parametrize(("model", "regime"), [(DEER, "case3"), (TROPHY, "PT"), (TROPHY, "competitive")])
def test_stated_conditions_hold(model, regime):
    table = model.steady_state(regime).check().table.set_index("check")
    assert table.verdict["Stated conditions"] == "pass" and "fail" not in set(table.verdict)


@pytest.mark.slow
def test_price_takers_keep_few_bulls():
    values = TROPHY.steady_state("competitive").values
    assert values["X_m"] == approx(611.441, abs=5e-4) and values["q"] == approx(8000)


@pytest.mark.slow
def test_the_path_decides_between_two_steady_states():
    best = TROPHY.with_parameters(p=75).steady_state("MB")
    (other,) = best.other_optima
    assert (round(best.values["X_m"]), round(other["values"]["X_m"])) == (745, 4489)
    assert other["objective"] > best.objective
    assert TROPHY.with_parameters(p=75).path("MB", years=1).present_value == approx(205.30e6, rel=1e-4)


def test_without_the_viable_rule_an_empty_range_is_best():
    best = DEER.without("viable").steady_state("case2")
    assert best.objective == approx(2_050_000) and "wipes out" in best.warnings[0]


@pytest.mark.slow
def test_a_price_taker_acts_as_if_it_maximised_the_area_under_demand():
    model = Model()
    model.discount(0.1)
    x, y = model.stock("X", initial=0.2), model.control("Y", bounds=(0, None))
    model.next(x, x + 0.5 * x * (1 - x) - y)
    price = model.define("price", 2 - 8 * y)
    model.regime("taker", maximize=price * y - y**2 / x, given=[price])
    model.regime("planner", maximize=2 * y - 4 * y**2 - y**2 / x)
    taker, planner = (model.path(regime, years=12) for regime in ("taker", "planner"))
    assert taker.values.to_numpy() == approx(planner.values.to_numpy(), rel=1e-7)
    assert taker.shadow_prices.to_numpy() == approx(planner.shadow_prices.to_numpy(), rel=1e-7)
    taker.check().assert_passed()
