"""Paths and rules of random non-concave models, against an independent oracle."""

from dataclasses import replace

import numpy as np
import pytest
from paths.nonconcave import FAMILIES, Case, Shock, Stock
from paths.oracle import lower_bound, lower_bounds, mesh, reach
from paths.verdicts import judge
from pytest import approx

EVERYDAY = [("one", 0), ("one", 1), ("one", 2), ("two", 2), ("floor", 5), ("fixed", 1)]
# Each seed that has ever failed is listed here, and CI runs them all.
ONCE_FAILED = [
    ("one", 81),  # a pest that decays by 3 % a year
    ("one", 186),  # pulses that never repeat
    ("two", 6),  # pulses whose period the first grid misses by a year
    ("one", 222),  # a decaying pest whose cost of effort does not fall with it
    ("one", 434),  # late years that come near a cycle, and yet do better than it
    ("two", 14),  # a cycle in which an empty stock has no finite price
    ("two", 45),  # an empty stock whose duals grow without limit
    ("two", 46),  # a late year that still moves the last reported price
    ("two", 84),  # many plans that reach the highest gain
    ("two", 99),  # a remnant that is left to grow for a century
    ("one", 13),  # a decaying stock whose price decays with it
    ("one", 97),  # a cubic law that rises again where more is taken than there is
    ("one", 115),  # a stock whose stake underflows
    ("floor", 3),  # a plan on the edge, far from the steady state of any simple policy
    ("floor", 91),  # a cycle of two stocks that neither grid shows
    ("many", 8),  # a stock that is run down once, and then never settles
    ("many", 4),  # pulses that go on while the age classes decay
    ("many", 58),  # age classes that one fleet all but wipes out
    ("catastrophe", 2020),  # coarse levels that do not converge, before a fine one that does
    ("catastrophe", 2005),  # an Allee threshold that needs the finest spline
    ("many", 3015),  # a settled plan whose longer horizon IPOPT cannot solve
    ("many", 3002),  # a saddle in the years that have faded
    ("many", 3006),  # pulses that carry the end of the horizon far back
    ("many", 3018),  # a plan that settles slowly, and whose longer horizon IPOPT cannot solve
    ("fixed", 4009),  # a pest that is wiped out, and whose huge duals would swamp its earlier prices
    ("fixed", 4039),  # the same beside a decaying predator, whose scales hide that a first unit multiplies
    ("floor", 5023),  # a stock that recovers only once its competitor is held down
    ("many", 5016),  # a pest that is wiped out in a campaign of several years
    ("floor", 6027),  # pulses on a prey, which a floor under its predator allows only where that is plentiful
    ("floor", 6007),  # a floor under the adults, who may all be taken where the young are many
    ("many", 6023),  # a first unit of an empty stock, for which Newton's method leaves huge duals
    ("floor", 7051),  # a competitor that would soar, if more were taken than there is
    ("floor", 7383),  # the same under a revenue that only levels off
    ("two", 7049),  # the same with no floor, where the size of the competitor would overflow
    ("floor", 222),  # a cut to the edge, which the grid makes a year too soon
    ("floor", 261),  # plans to rest that tie, of which the longer cannot be lengthened
    ("fixed", 224),  # a late pulse that is better a year sooner
    ("fixed", 8243),  # rounding in a rule that binds, which outweighs a late nudge
    ("catastrophe", 180),  # a rate so slight that the barrier would put it on its bound
    ("catastrophe", 227),  # a loss so rare that no simulated future meets it
    ("catastrophe", 8200),  # steps in V beyond an Allee threshold, which even nodes cannot resolve
    ("catastrophe", 8233),  # rare stocks whose integrands bend at other outcomes than those of the usual ones
    ("catastrophe", 8237),  # a kink of V within a sharp loss, which needs more points of the distribution
    ("catastrophe", 8245),  # initial stocks just above an Allee threshold
    ("many", 202),  # pulses whose moves a short horizon misjudges
    ("many", 234),  # pulses whose moves a sharp end of the simulation misjudges
    ("many", 6000),  # a light cull that only just takes a pest below its threshold
    ("many", 8238),  # the same with a full year before it
    ("many", 8246),  # pulses that are each better a year apart
    ("many", 9023),  # rests in a long harvest, whose best period no known cycle has
    ("many", 9016),  # late pulses on which IPOPT spends the iterations of its first window
    ("many", 9144),  # pulses that settle, and leave their cycle again in years that weigh nothing
    ("catastrophe", 9124),  # a kink of V, beside which the slopes of the finest interpolating spline swing
    ("catastrophe", 9135),  # the same at a threshold, to which a rare loss leads
]
SLOW = [
    *(("one", seed) for seed in range(3, 15)),
    *(("two", seed) for seed in (0, 1, 3, 4)),
    *(("beside", seed) for seed in range(2)),
    *((family, seed) for family in ("floor", "fixed", "catastrophe", "many") for seed in (2, 7, 9)),
]


@pytest.mark.exhaustive(every=3)
@pytest.mark.parametrize(("family", "seed"), [*EVERYDAY, *(pytest.param(*c, marks=pytest.mark.slow) for c in SLOW)])
def test_no_feasible_plan_beats_the_path(family, seed):
    assert_not_beaten(FAMILIES[family](seed))


@pytest.mark.slow
@pytest.mark.exhaustive(every=4)
@pytest.mark.parametrize(("family", "seed"), ONCE_FAILED)
def test_a_seed_that_once_failed_passes(family, seed):
    assert_not_beaten(FAMILIES[family](seed))


@pytest.mark.slow
def test_pulses_of_two_stocks_with_many_timings_come_close_and_say_so():
    """The finer grid's plan crosses the edge if its shares are repeated, and a large barrier loses its basin."""
    plan = FAMILIES["floor"](1011).model().path(years=30)
    assert plan.present_value > 241_400 and "local_search" in [notice["code"] for notice in plan.notices]


@pytest.mark.slow
def test_a_floor_that_cannot_be_kept_does_not_inflate_the_grids_value():
    """Where the floor hardly depends on a control, the projection's step would take far more than there is."""
    plan = FAMILIES["floor"](7667).model().path(years=30)
    assert plan.search["grid_value"] == approx(plan.present_value, rel=0.02)


@pytest.mark.slow
def test_age_classes_that_underflow_keep_their_equations():
    checks = FAMILIES["many"](8202).model().path(years=30).check().to_dict()["checks"]
    assert "fail" not in [row["verdict"] for row in checks]


def assert_not_beaten(case):
    *_, (verdict, details, _) = judge(case, lower_bounds(case))
    assert verdict == "good", f"{details}\n{case.source}"


def escapement(name, initial, r, delta):
    """A logistic stock, and its worth at a price of 1: it is left to grow, and then cut to a constant escapement."""
    stock = Stock(name, initial, f"S{name} + {r}*S{name}*(1 - S{name}/K)")
    target, size, weight = (1 - delta / r) / 2, initial, 1.0
    while size < target:
        size, weight = size + r * size * (1 - size), weight / (1 + delta)
    return stock, weight * (size - target + r * target * (1 - target) / delta)


@pytest.mark.parametrize(("initial", "delta"), [(0.9, 0.02), (0.03, 0.15)])
def test_the_oracle_is_just_below_the_closed_form(initial, delta):
    stock, worth = escapement("X", initial, 0.5, delta)
    bound = lower_bound(Case("logistic", (stock,), "HX", delta, unit=1e4, price=20.0))
    assert -1e-8 <= 1 - bound / (2e5 * worth) <= 1e-5


def test_the_oracle_of_two_stocks_is_just_below_the_closed_form():
    (x, first), (y, second) = escapement("X", 0.9, 0.5, 0.1), escapement("Y", 0.1, 0.8, 0.1)
    bound = lower_bound(Case("independent", (x, y), "HX + 2*HY", 0.1))
    assert -1e-8 <= 1 - bound / (first + 2 * second) <= 1e-4


def test_the_oracle_takes_everything_where_that_is_best():
    stock = Stock("X", 0.3, "SX + 0.1*SX*(SX/(0.2*K) - 1)*(1 - SX/K)")
    assert lower_bound(Case("depensation", (stock,), "HX", 0.1, unit=100.0)) == approx(30, rel=1e-8)


def test_the_oracle_keeps_a_floor_at_the_edge_of_the_viability_kernel():
    stock = Stock("X", 0.5, "SX + 0.1*SX*(SX/K - 0.3)*(1 - SX/K)", floor=0.1)
    assert lower_bound(Case("depensation", (stock,), "HX", 0.1)) == approx(0.2, rel=1e-6)


def test_the_oracle_under_a_shock_meets_reeds_closed_form():
    """No loss takes the stock below the escapement, which is then that of the mean growth."""
    stock, worth = escapement("X", 0.9, 1.0, 0.05)
    shock = Shock("", (0.802, 1.002), (0.01, 0.99))
    case = Case("Reed", (replace(stock, growth=f"w*({stock.growth})"),), "HX", 0.05, shock=shock)
    assert lower_bound(case) == approx(worth, rel=1e-6)


def test_the_oracle_of_many_stocks_is_just_below_the_closed_form():
    stocks, worths = zip(*(escapement(x, 0.3 * i + 0.1, 0.5, 0.1) for i, x in enumerate("XYZ")), strict=True)
    assert -1e-8 <= 1 - lower_bound(Case("independent", stocks, "HX + HY + HZ", 0.1)) / sum(worths) <= 1e-4


@pytest.mark.parametrize("family", ["one", "two", "fixed"])
def test_the_models_are_defined_and_keep_their_stocks_from_going_negative(family):
    for case in map(FAMILIES[family], range(30)):
        stocks = mesh([np.linspace(0, top, 9) for top in reach(case)])
        shares = mesh([np.linspace(0, cap, 5) for cap in case.caps])
        following, gain = case.year(stocks[:, :, None], shares[:, None, :])
        assert np.isfinite(gain).all() and all((size >= 0).all() for size in following), case.source
