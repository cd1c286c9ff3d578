"""What `risk` does unasked: extinction, undefined terms, the later years, and tuning within limits."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from pyomo.core.expr import exp, log

from harvestopt import Model, SolveError, load
from harvestopt.interface.cli import main

SPARING = "H=max(0, X - S0)"


def codes(result):
    return [notice["code"] for notice in result.notices]


def herd(growth, delta=0.05, initial=50.0, gain=lambda catch: catch):
    """A stock without shocks, of which `growth` gives the next from what is left."""
    model = Model("herd")
    model.discount(delta)
    x, h = model.stock("X", initial=initial), model.control("h")
    model.next(x, growth((1 - h) * x))
    model.regime("owner", maximize=gain(model.define("H", h * x)))
    return model


def beverton(left, size=100):
    return 2 * left / (1 + left / size)


def reeds_futures(catch, years, count=20_000):
    """The stocks and the catches of the bundled `reed` by year and future, from a simulation of the test's own."""
    rng = np.random.default_rng(7)
    stocks, catches = np.full((2, years + 1, count), 80.0)
    for t in range(years):
        catches[t] = np.clip(catch(stocks[t]), 0, stocks[t])
        stocks[t + 1] = beverton(stocks[t] - catches[t]) * rng.uniform(1 - 0.03**0.5, 1 + 0.03**0.5, count)
    return stocks[:-1], catches[:-1]


def reeds_value(catch):
    return 1.05 ** -np.arange(200) @ reeds_futures(catch, 200)[1].mean(axis=1)


@pytest.mark.parametrize("size", [1e-12, 100, 1e12])
def test_a_trace_of_a_stock_is_gone_in_any_unit(size):
    model = herd(lambda left: beverton(left, size), initial=size)
    (own,) = model.risk(years=20, draws=1, policies="h=0.9", limits=["X > 0 @ :12", "X > 0"]).policies
    assert list(own["chances"].values()) == [0, 1] and own["values"]["X"]["mean"][-1] == 0


def test_a_stock_that_is_gone_does_not_come_back():
    model = Model("poisoned")
    x, survival = model.stock("X", initial=100), model.parameter("s", [1e-11, 1])
    model.next(x, beverton(survival * x))
    model.regime("none", maximize=x)
    assert model.risk(years=60, draws=1).policies[0]["values"]["X"]["mean"][-1] == 0


def test_an_invader_that_starts_as_a_trace_grows():
    (own,) = herd(beverton, initial=1e-10).risk(years=60, draws=1, policies="h=0", limits="X > 0").policies
    assert own["chances"] == {"X > 0": 0} and own["values"]["X"]["mean"][-1] == pytest.approx(100, rel=1e-4)


def test_a_cake_that_is_gone_keeps_its_logarithmic_value():
    cake = herd(lambda left: left, initial=1, gain=log)
    best, greedy = cake.risk(years=60, draws=1, policies=["h=1/21", "h=0.5"], limits="X > 0").policies
    value = {h: 21 * (math.log(h) + 20 * math.log(1 - h)) for h in (1 / 21, 0.5)}
    assert (best["chances"], greedy["chances"]) == ({"X > 0": 0}, {"X > 0": 1})
    assert greedy["difference"]["mean"] == pytest.approx(value[0.5] - value[1 / 21], rel=1e-4)


@pytest.mark.parametrize("draws", [1, 500])
@pytest.mark.parametrize("formula", ["min(4, {})", "min({}, 4)", "max(4, 5, {})", "min(4, max(1, {}))"])
def test_an_undefined_term_makes_min_and_max_undefined(formula, draws):
    result = load("reed").risk(years=1, draws=draws, policies="H=" + formula.format("sqrt(X - 90)"))
    assert result.policies[0]["values"]["H"]["mean"] == [0] and codes(result) == ["undefined_rule"]


def test_an_infinite_term_is_not_undefined():
    (own,) = load("reed").risk(years=1, draws=1, policies="H=max(min(4, 1/(X - 80)), -1/(X - 80))").policies
    assert own["values"]["H"]["mean"] == pytest.approx([4])


@pytest.mark.parametrize("delta", [0.5, 0.05, 0.002])
@pytest.mark.parametrize("years", [1, 5, 40])
def test_the_difference_counts_all_years(delta, years):
    result = herd(beverton, delta).risk(years=years, draws=2, policies=["H=X - 40", "H=X - 25"])
    first, second = (50 - left + (beverton(left) - left) / delta for left in (40, 25))
    assert result.policies[1]["difference"] == pytest.approx({"mean": second - first, "standard_error": 0}, rel=1e-7)
    reported = 25 + 15 * sum((1 + delta) ** -t for t in range(1, years))
    assert result.policies[1]["present_value"]["mean"] == pytest.approx(reported)


@pytest.mark.slow
def test_a_collapse_long_after_the_reported_years_counts():
    def value(quota):
        stock, total = 70.0, 0.0
        for t in range(10_000):
            total += min(quota, stock) / 1.002**t
            stock = beverton(max(stock - quota, 0))
        return total

    # The largest sustainable catch is 17.1573, and the second quota holds for centuries.
    _, greedy = herd(beverton, 0.002, 70).risk(years=5, draws=1, policies=["H=17", "H=17.159"]).policies
    assert greedy["difference"]["mean"] == pytest.approx(value(17.159) - value(17), rel=1e-3)


def test_with_no_discounting_the_difference_is_that_of_the_mean_gains_over_a_cycle():
    result = herd(lambda left: left + 1, 0, 1).risk(years=3, draws=1, policies=["H=0.5", "h=max(0, min(1, X - 6))"])
    assert result.policies[1]["difference"]["mean"] == pytest.approx(1 - 0.5, rel=1e-3)
    assert "Mean gain in the long run" in repr(result)


@pytest.mark.slow
def test_a_gain_that_outgrows_the_discounting_has_no_difference_and_no_best_rule():
    boundless = herd(lambda left: 1.2 * left)
    result = boundless.risk(years=3, draws=1, policies=["h=0.5", "h=0.01", "h=0.14"])
    assert codes(result) == ["no_randomness", "difference_unknown"]
    _, unknown, known = (each["difference"]["mean"] for each in result.policies)
    value = {h: 50 * h / (1 - 1.2 * (1 - h) / 1.05) for h in (0.5, 0.14)}
    assert math.isnan(unknown) and known == pytest.approx(value[0.14] - value[0.5], rel=1e-4)
    with pytest.raises(SolveError, match="cannot be tuned"):
        boundless.risk(years=3, draws=1, policies="h=a", tune={"a": 0.5})


@pytest.mark.parametrize("first", ["H=max(0, X - 38.013)", pytest.param("replan", marks=pytest.mark.slow)])
def test_overfishing_does_not_win_over_five_years(first):
    best, greedy = load("reed").risk(years=5, policies=[first, "H=max(0, X - 25)"]).policies
    assert greedy["present_value"]["mean"] > best["present_value"]["mean"]
    exact = 38.013 - 25 + 20 * (beverton(25) - 25 - beverton(38.013) + 38.013)
    assert greedy["difference"]["mean"] == pytest.approx(exact, abs=3 * greedy["difference"]["standard_error"])
    assert greedy["difference"]["standard_error"] < 0.5


@pytest.mark.slow
def test_the_standard_error_allows_for_the_fewer_futures_of_the_later_years(monkeypatch):
    monkeypatch.setattr("harvestopt.management.risk.control_rule.ControlRule.is_slow", True)
    exact = 38 - 25 + 20 * (beverton(25) - 25 - beverton(38) + 38)
    misses = []
    for seed in range(60):
        result = load("reed").risk(years=10, draws=200, policies=["H=X - 38", "H=X - 25"], seed=seed)
        mean, error = result.policies[1]["difference"].values()
        misses.append((mean - exact) / error)
    assert abs(np.mean(misses)) < 0.4 and np.std(misses) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("start", [30, 3e6, 1e-4, 0, -5])
def test_tuning_over_few_years_finds_the_best_escapement_from_any_start(start):
    result = herd(beverton, 0.25).risk(years=2, draws=1, policies=SPARING, tune={"S0": start})
    assert result.policies[0]["tuned"]["S0"] == pytest.approx(100 * (1.6**0.5 - 1), rel=0.01)
    assert codes(result) == ["no_randomness"]


def test_with_no_discounting_tuning_finds_the_largest_sustained_yield():
    (own,) = herd(beverton, 0).risk(years=2, draws=1, policies="h=a", tune={"a": 0.9}).policies
    assert own["tuned"]["a"] == pytest.approx(1 - 0.5**0.5, rel=0.01)


def test_a_rate_is_tuned_to_its_bound_and_an_idle_coefficient_stays():
    result = herd(beverton, 2).risk(years=2, draws=1, policies="h=a + 0*b", tune={"a": 0.3, "b": 7})
    assert result.policies[0]["tuned"] == {"a": 1, "b": 7} and codes(result) == ["no_randomness", "tuning_flat"]


def test_a_limit_that_no_tuning_keeps_is_named():
    result = herd(beverton, 0.25, 20).risk(
        years=8, draws=1, policies=SPARING, tune={"S0": 10}, limits=["X >= 60", "X > 0"]
    )
    assert codes(result) == ["no_randomness", "limit_not_kept"] and "X >= 60 within 5 %" in result.warnings[1]
    # The stock is rebuilt as fast as it can be, and is then held at the limit.
    assert beverton(result.policies[0]["tuned"]["S0"]) == pytest.approx(60, rel=0.01)


def test_the_command_tunes_within_the_accepted_chance():
    command = ["risk", "reed", "--set", "delta=0.25", "--years", "2", "--draws", "20000", "--policy", SPARING]
    options = ["--tune", "S0=30", "--limit", "X >= 60", "--accept", "30%", "--format", "json"]
    (own,) = json.loads(CliRunner().invoke(main, [*command, *options]).stdout)["policies"]
    chance = (60 / beverton(own["tuned"]["S0"]) - 1 + 0.03**0.5) / 0.12**0.5
    assert 0.24 < chance < 0.3 and own["chances"]["X >= 60"] == pytest.approx(chance, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(1, 6))])
def test_a_tuned_quota_keeps_its_chance_of_extinction_on_fresh_futures(seed):
    (own,) = load("reed").risk(years=30, policies="H=Q", tune={"Q": 40}, limits="X > 0", seed=seed).policies
    stocks, _ = reeds_futures(lambda stocks: own["tuned"]["Q"], 30)
    assert 0.02 < (stocks[-1] == 0).mean() < 0.055


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "limits", "escapement"), [({"a": 0.001, "S0": 5000}, (), 38), ({"a": 0.1, "S0": 10}, "X >= 60", 56.9)]
)
def test_tuning_follows_a_ridge_from_a_poor_start(start, limits, escapement):
    (own,) = load("reed").risk(years=30, policies="H=a*max(0, X - S0)", tune=start, limits=limits).policies
    a, spared = own["tuned"].values()
    best = reeds_value(lambda stocks: stocks - escapement)
    assert reeds_value(lambda stocks: a * (stocks - spared)) == pytest.approx(best, rel=2e-3)
    assert all(chance <= 0.06 for chance in own["chances"].values())


def test_a_tuning_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr("harvestopt.management.risk.search._ROUNDS", 1)
    result = herd(beverton, 1).risk(years=2, draws=1, policies="H=a*X - b", tune={"a": 0.5, "b": 1})
    assert "tuning_unfinished" in codes(result)


def trawled(cost, bounds=(0, None)):
    """A catch that no effort can raise above the stock."""
    model = Model("trawled")
    model.discount(0.25)
    x, effort = model.stock("X", initial=50), model.control("E", bounds=bounds)
    catch = model.define("H", x * (1 - exp(-effort)))
    model.next(x, x - catch + 10)
    model.regime("owner", maximize=catch - cost * effort)
    return model


def test_a_quota_that_no_effort_can_take_has_no_arbitrary_cost():
    result = trawled(1).risk(years=1, draws=1, policies="H=60")
    assert math.isnan(result.policies[0]["present_value"]["mean"]) and "undefined_value" in codes(result)
    course = trawled(1).simulate(years=1, take={"H": 60})
    assert (course.to_dict()["objective"], course.to_dict()["loss"]["total"]) == (None, None)
    assert "control_unbounded" in codes(course) and "nan" not in repr(course)
    for model, gain in ((trawled(0), 50), (trawled(1, (0, 2)), 50 * (1 - math.exp(-2)) - 2)):
        assert model.risk(years=1, draws=1, policies="H=60").policies[0]["present_value"]["mean"] == pytest.approx(gain)
