from itertools import combinations

import numpy as np
import pytest
import small_models as small
from pyomo.environ import log, value
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

from harvestopt import HarvestWarning, Model, load


def golden_stock(curve, delta, r=0.5):
    def slope(x, step=1e-5):
        return (value(small.CURVES[curve](x + step, r, 1)) - value(small.CURVES[curve](x - step, r, 1))) / (2 * step)

    return brentq(lambda x: slope(x) - delta, 0.01, 1)


@pytest.mark.parametrize("delta", [0, 0.1])
@pytest.mark.parametrize("curve", small.CURVES)
def test_discrete_golden_rule(curve, delta):
    """Conrad, Resource Economics: F′(X) = δ, and ρλ is the marginal benefit."""
    best = small.fishery(curve, delta=delta).steady_state()
    assert best.values["X"] == approx(golden_stock(curve, delta), rel=1e-8)
    assert best.shadow_prices["lambda"] == approx((1 + delta) * (10 - best.values["Y"]), rel=1e-9)


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize("gain", small.GAINS)
@pytest.mark.parametrize(("animals", "money"), [(1e-6, 1e6), (1e6, 1e-6), (50, 1), (1e10, 1e12)])
def test_units_change_nothing(gain, animals, money):
    plain = small.fishery(gain=gain).path(years=12)
    plan = small.fishery(gain=gain, animals=animals, money=money).path(years=12)
    assert list(plan.values["Y"] / animals) == approx(list(plain.values["Y"]), rel=1e-7)
    prices = plan.shadow_prices["lambda"] * animals / money
    assert list(prices) == approx(list(plain.shadow_prices["lambda"]), rel=1e-7)
    assert plan.present_value / money == approx(plain.present_value, rel=1e-9)


@pytest.mark.parametrize("start", [1e-7, 1.5])
def test_the_initial_herd_may_be_far_from_the_best(start):
    assert small.fishery(start=start, animals=1e9).steady_state().values["X"] == approx(4e8)


@pytest.mark.parametrize("start", [0.9, 0.05])
def test_constant_escapement(start):
    plan = small.escapement(start=start).path(years=25)
    assert list(plan.values["S"]) == approx(list(np.minimum(plan.values["X"], 0.4)), rel=1e-9)
    assert plan.shadow_prices["lambda"].iloc[-1] == approx(3)
    assert (plan.values["Y"][plan.values["X"] < 0.4] == 0).all()


@pytest.mark.slow
def test_a_rising_price_is_a_lower_discount_rate():
    plan = small.escapement(price=[1.04**t for t in range(41)]).path(years=45)
    assert list(plan.values["S"][:40]) == approx([(1.5 - 1.1 / 1.04)] * 40)
    assert list(plan.values["S"][40:]) == approx([0.4] * 5)
    assert list(plan.shadow_prices["lambda"][:41]) == approx([1.04**t for t in range(41)])


@pytest.mark.parametrize(("delta", "years"), [(0.1, 30), (0, 30), (0.5, 300)])
def test_log_utility_path(delta, years):
    plan = small.brock_mirman(delta=delta).path(years=years)
    share = 1 - 0.4 / (1 + delta)
    assert list(plan.values["h"]) == approx([share] * years, rel=1e-9)
    assert list(plan.shadow_prices["lambda"]) == approx(list(1 / (share * plan.values["X"])), rel=1e-9)
    assert (plan.present_value is None) == (delta == 0)


@pytest.mark.parametrize("years", [1, 200])
def test_log_utility_to_a_free_end_at_a_high_discount_rate(years):
    plan = small.brock_mirman(delta=0.5).with_rule("some", "h <= 0.999").path(years=years, end="free")
    assert plan.values["h"].iloc[-1] == approx(0.999)
    assert list(plan.values["h"][:-25]) == approx([1 - 0.4 / 1.5] * max(years - 25, 0), rel=1e-9)


@pytest.mark.slow
def test_an_endless_plan_needs_no_steady_state():
    plan = small.cake().path(years=20)
    assert list(plan.values["Y"]) == approx([100 / 11 / 1.1**t for t in range(20)], rel=1e-7)
    assert plan.present_value == approx(11 * np.log(100 / 11) - 110 * np.log(1.1), rel=1e-6)


@pytest.mark.slow
def test_salvage_value():
    plan = small.cake(salvage=0.5).path(years=10, end="free")
    harvest = np.array([2 * 1.1 ** (10 - t) for t in range(10)])
    assert list(plan.values["Y"]) == approx(list(harvest))
    assert plan.final_prices["lambda"] == approx(0.5)
    assert plan.present_value - plan.objective == approx(0.5 * (100 - harvest.sum()) / 1.1**10)


@pytest.mark.slow
def test_final_target():
    plan = small.cake(target=40).path(years=10, end="free")
    factors = 1.1 ** -np.arange(11)
    assert list(plan.values["Y"]) == approx(list(60 * factors[:10] / factors[:10].sum()))
    assert plan.final_stocks["X"] == approx(40)
    assert plan.final_prices["price_target"] == approx(factors[:10].sum() / 60 / factors[10])


@pytest.mark.slow
def test_thirty_ages_take_at_most_two():
    """Reed 1980: the best sustained yield thins one age and clears a later one."""
    n = 30
    weights, eggs = (np.array([f(a, n) for a in range(n)]) for f in (small.weight, small.fecundity))

    def sustained(share, thinned, cleared):
        rates = np.zeros(n)
        rates[thinned], rates[cleared] = share, 1
        alive = np.cumprod([1, *(small.survival(n) * (1 - rates[:-1]))])
        lifetime = max(eggs @ (alive * (1 - rates)), 1)
        return 5000 * (1 - 1 / lifetime) * weights @ (alive * rates)

    best = max(
        max(sustained(0, *ages), -minimize_scalar(lambda h, a=ages: -sustained(h, *a), bounds=(0, 1)).fun)
        for ages in combinations(range(n), 2)
    )
    with pytest.warns(HarvestWarning, match="wipes out X_"):
        found = small.age_classes(n).steady_state()
    assert found.objective == approx(best, rel=1e-7)
    assert 1 <= sum(found.values[f"h_{a}"] > 0 for a in range(n)) <= 2
    # An animal of an age that is never reached would be shot at once.
    assert found.shadow_prices["price_X_25"] == approx(weights[25])


@pytest.mark.exhaustive
def test_thirty_ages_on_a_path():
    plan = small.age_classes(30, delta=0.05).path(years=15)
    assert plan.shadow_prices["price_X_25"].to_list() == approx([small.weight(25, 30)] * 15)
    assert plan.values["h_0"].max() == 0


@pytest.mark.slow
def test_impatience_wipes_out_the_herd_with_a_warning():
    with pytest.warns(HarvestWarning, match="wipes out"):
        best = small.escapement(delta=0.8).steady_state()
    assert best.values["X"] == 0
    assert best.shadow_prices["lambda"] == approx(3)
    with pytest.warns(HarvestWarning, match="wipes out"):
        plan = small.escapement(delta=0.8).path(years=5)
    assert list(plan.values["Y"]) == approx([0.9, 0, 0, 0, 0])
    assert list(plan.shadow_prices["lambda"]) == approx([3] * 5)


def test_the_initial_herd_decides_between_steady_states():
    assert small.allee(0.6).steady_state().values["X"] > 0.6
    with pytest.warns(HarvestWarning, match="wipes out"):
        small_start = small.allee(0.15).steady_state()
    assert small_start.values["X"] == 0
    assert small_start.to_dict()["other_optima"][0]["values"]["X"] > 0.6


def test_a_fixed_policy_settles_where_the_initial_herd_leads():
    assert small.allee(0.6).with_fixed(h=0).steady_state().values["X"] == approx(1)
    assert small.allee(0.1).with_fixed(h=0).steady_state().values["X"] == 0


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("relation", "sign"),
    [
        ("Y <= 0.1", 1),
        ("0.1 >= Y", 1),
        ("-Y >= -0.1", 1),
        ("Y == 0.1", 1),
        ("0.1 - Y == 0", 1),
        ("-Y == -0.1", -1),
    ],
)
def test_a_rule_is_priced_as_it_is_printed(relation, sign):
    model = Model()
    x = model.stock("X", initial=1.0)
    y = model.control("Y", bounds=(0, None))
    model.next(x, 0.5 * x + 1 - y)
    model.discount(0.25)
    model.regime("owner", maximize=log(y))
    ruled = model.with_rule("cap", relation)
    printed = ruled.steady_state().inputs["rules"]["cap"]["relation"]
    sign = -1 if printed.startswith("0.1 - Y ==") else sign
    assert ruled.steady_state().shadow_prices["price_cap"] == approx(10 * sign)
    assert list(ruled.path(years=4).shadow_prices["price_cap"]) == approx([10 * sign] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("delta", [0.6, 2])
def test_a_discount_rate_above_the_growth_rate_wipes_the_stock_out(delta):
    """Clark (1973). All that is there is taken, and only the year's growth is left."""
    fishery = load("fishery").with_parameters(delta=delta)
    best, plan = fishery.steady_state(), fishery.path(years=25)
    assert best.values["X"] == 0 and "wipes out" in best.warnings[0]
    assert list(plan.values["Y"]) == approx(list(plan.values["X"]), rel=1e-9)
    assert plan.shadow_prices["lambda"].iloc[-1] == approx(10 / (1 - 0.5 / (1 + delta)), rel=1e-5)
    plan.check().assert_passed()


@pytest.mark.slow
@pytest.mark.parametrize(("start", "side"), [(0.2, -1), (60, 1)])
def test_the_initial_stock_picks_between_two_states_with_one_gain(start, side):
    """Demand is sated at a catch of 10, which a small and a large stock both yield."""
    model = load("fishery").with_parameters(K=100).with_initial(X=start)
    best = model.steady_state()
    assert best.values["X"] == approx(50 * (1 + side * 0.2**0.5)) and len(best.other_optima) == 1
    assert model.path(years=150).values["X"][149] == approx(best.values["X"], rel=1e-5)


def test_one_more_animal_on_an_empty_range_is_shot_at_once():
    model = Model()
    x, h = model.stock("X", initial=0.1, shadow_price="lambda"), model.control("h")
    left = (1 - h) * x
    model.next(x, 0.7 * left + 1.18 * left / (1 + left**2))
    model.regime("owner", maximize=h * x - 0.95 * left)
    best = model.steady_state()
    assert best.values["X"] == 0 and best.shadow_prices["lambda"] == approx(1)


def test_a_lone_cow_may_not_be_shot_and_costs_her_damage_for_life():
    best = load("moose").with_parameters(p=25).steady_state("OM")
    assert best.values["X"] == 0 and best.shadow_prices["lambda"] == approx(-(750 + 1900) / (1 - 0.95))
    assert "approximate" in best.warnings[-1]
