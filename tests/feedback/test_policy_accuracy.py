"""Rules under shocks are as good as they say, however the model is written.

Values with no closed form are those of separate dynamic programmes on fine grids.
"""

import math

import pytest
from pyomo.environ import exp
from pytest import approx
from small_models import estates

from harvestopt import InfeasibleError, Model, load

pytestmark = pytest.mark.slow
DOUBTS = {"not_converged", "check_failed", "off_grid", "inexact_rows"}


def trusted(model):
    rule = model.policy()
    assert not DOUBTS & {notice["code"] for notice in rule.notices}
    return rule


def one_stock(delta, initial, shock, growth, gain=lambda taken: taken):
    """`shock` is a table of z, or its mean, distribution and sd. `growth` takes what is left, and z."""
    model = Model()
    model.discount(delta)
    x, h = model.stock("x", initial=initial), model.control("h")
    z = model.parameter("z", 1 if isinstance(shock, dict) else shock[0])
    model.shocks(shock) if isinstance(shock, dict) else model.shock(z, shock[1], sd=shock[2])
    model.next(x, growth((1 - h) * x, z))
    model.regime("owner", maximize=gain(h * x))
    return model


def test_a_limit_that_another_control_can_raise_does_not_cap_the_range():
    """Effort is limited by the fleet, which starts at 0 and can be bought in the same year."""
    model = Model()
    model.discount(0.05)
    z, fish, fleet = model.parameter("z", 1), model.stock("X", initial=1), model.stock("K", initial=0)
    bought, effort = model.control("I", bounds=(0, None)), model.control("E", bounds=(0, None))
    model.shock(z, "lognormal", sd=0.2)
    model.rule("cap", effort <= fleet + bought)
    left = fish * exp(-effort)
    model.next(fish, z * 1.35 * left / (1 + 0.35 * left))
    model.next(fleet, 0.9 * (fleet + bought))
    model.regime("owner", maximize=fish - left - 0.1 * effort - bought)
    rule = trusted(model)
    assert rule.present_value == approx(1.1114, rel=1e-3) and rule.values["I"] == approx(0.244, abs=5e-3)


def test_a_catastrophe_in_one_year_of_a_thousand_is_counted():
    model = Model()
    model.discount(0.05)
    heat, young, old = model.parameter("T", 0), model.stock("J", initial=0.2), model.stock("X", initial=0.8)
    model.shock(heat, "normal", sd=1)
    left, kept = old * (1 - model.control("h")), 1 - 0.9 / (1 + exp((3 - heat) / 0.05))
    model.next(young, kept * 0.6 * left / (1 + 2 * left))
    model.next(old, kept * (0.85 * left + 0.9 * young))
    model.regime("owner", maximize=old - left)
    assert trusted(model).present_value == approx(1.6861, rel=5e-4)


@pytest.mark.parametrize(
    ("aversion", "mean", "sd", "delta"), [(3, 1.08, 0.15, 0.05), (5, 1.08, 0.1, 0.05), (2, 1.05, 0.2, 0.1)]
)
def test_a_risk_averse_harvester(aversion, mean, sd, delta):
    power, variance = 1 - aversion, math.log1p((sd / mean) ** 2)
    share = 1 - (mean**power * math.exp(power * (power - 1) * variance / 2) / (1 + delta)) ** (1 / aversion)
    model = one_stock(delta, 1, (mean, "lognormal", sd), lambda left, z: z * left, lambda taken: taken**power / power)
    rule = trusted(model)
    assert (rule.present_value, rule.values["h"]) == approx((share**-aversion / power, share), rel=1e-5)


def test_a_price_is_exact_where_next_years_value_has_a_kink():
    assert trusted(load("fishery").with_shock("r", "gamma", 0.2)).shadow_prices["lambda"] == approx(14.577, rel=1e-4)


def test_the_kinks_below_an_allee_threshold_raise_no_alarm():
    def growth(left, z):
        return z * left * exp(1.08 * (1 - left / 100) * (left / 100 - 0.326))

    years = {"z": [0.66, 1.05], "probability": [0.15, 0.85]}
    model = one_stock(0.0876, 76.6, years, growth, lambda taken: taken - 0.00654 * taken**2)
    assert trusted(model).present_value == approx(87.48696, rel=1e-5)


def test_a_floor_holds_the_stock_where_it_can_recover_in_bad_years():
    """Below 64 the stock shrinks in a bad year even unhunted, though the rule asks only for 30."""
    model = one_stock(0.3, 120, {"z": [0.8, 1.2]}, lambda left, z: z * 200 * left**2 / (6144 + left**2))
    model = model.with_rule("floor", "x >= 30")
    assert trusted(model).present_value == approx(trusted(model.with_rule("edge", "x >= 64")).present_value, rel=1e-5)
    with pytest.raises(InfeasibleError, match="in every outcome"):
        model.with_initial(x=60).policy()


def test_a_target_that_binds_from_the_first_year_is_met_exactly():
    """From what is left in year 0, four bad years with no harvest just reach the target."""
    model = one_stock(0.05, 700, {"z": [0.85, 1.15]}, lambda left, z: z * 1.8 * left / (1 + 0.0008 * left))
    left = 600
    for _ in range(4):
        left = left / (0.85 * 1.8 - 0.0008 * left)
    rule = trusted(model.with_rule("target", "x >= 600 @ 4"))
    assert (rule.present_value, rule.values["h"]) == approx((3178.535, 1 - left / 700), rel=1e-5)


def test_a_constant_in_the_gain_moves_no_control():
    plain, rich = (
        trusted(one_stock(0.05, 80, (1, "gamma", 0.2), lambda left, z: 2 * z * left / (1 + left / 100), gain))
        for gain in (lambda taken: taken**0.5, lambda taken: taken**0.5 - 1e6)
    )
    assert rich.values["h"] == approx(plain.values["h"], rel=1e-4)
    assert rich.present_value + 21e6 == approx(plain.present_value, rel=1e-5)


def test_a_gain_that_nothing_moves_has_no_jumps_and_no_doubts():
    rule = trusted(
        one_stock(0.05, 50, (1, "uniform", 0.1), lambda left, z: 2 * z * left / (1 + left / 100), lambda h: 5 + 0 * h)
    )
    assert rule.present_value == approx(105) and not rule.thresholds


@pytest.mark.parametrize("written", [lambda gain: gain + 1e6, lambda gain: 1e6 * gain], ids=["constant", "money"])
def test_how_one_player_counts_their_gain_moves_no_equilibrium(written):
    model = estates()
    first, second = model._spec.regimes["feedback"].players
    players = [model.player("rich", first.controls, written(first.maximize)), second]
    model.regime("rewritten", players=players, strategies="feedback")
    found, plain = (model.steady_state(regime) for regime in ("rewritten", "feedback"))
    assert found.values[["left0", "left1"]].tolist() == approx(plain.values[["left0", "left1"]].tolist(), rel=2e-4)
    assert not found.warnings


def test_a_rule_that_rests_on_the_edge_of_what_is_viable():
    """Below the edge the herd shrinks in a bad year even unhunted. With so little patience, it is cut to the edge."""
    model = Model()
    model.discount(1)
    z = model.parameter("z", 1)
    model.shocks({"z": [0.64, 1.36]})
    x = model.stock("X", initial=80)
    h = model.control("h")
    left = (1 - h) * x
    model.next(x, z * 150 * left**2 / (2250 + left**2))
    model.rule("floor", x >= 10)
    model.regime("owner", maximize=h * x)
    edge = 48 - (48**2 - 2250) ** 0.5
    rule = model.policy()
    assert rule.present_value == approx(80 - edge + (edge / 0.64 - edge), rel=1e-4)
    assert rule.check().passed
