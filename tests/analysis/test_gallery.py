"""Each model of the gallery against a result that is known without harvestopt."""

from itertools import accumulate, product
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve, minimize, minimize_scalar

import harvestopt
from harvestopt import load
from harvestopt.model.bundled import bundled_parameters

GALLERY = [each["model"] for each in harvestopt.list_models().to_dict() if each["group"] == "gallery"]


def orbit(step, start, years):
    return np.array(list(accumulate(range(years - 1), lambda x, _: step(x), initial=start)))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in GALLERY if name != "walleye"])
def test_it_passes_its_checks_and_its_own_conditions(name):
    checks = load(name).check()
    checks.assert_passed()
    own = "Stated conditions" if load(name)._spec.conditions else "Derived conditions"
    assert "pass" in set(checks.table.query("check == @own")["verdict"]), own


@pytest.mark.parametrize("name", GALLERY)
def test_it_fits_on_a_screen_and_has_a_figure(name):
    root = Path(__file__).parents[2]
    assert len(load(name)._spec.file.read_text(encoding="utf-8").splitlines()) <= 45
    assert (root / "docs" / "gallery" / f"{name}.png").is_file()
    assert f"gallery/{name}.png" in (root / "docs" / "gallery.md").read_text(encoding="utf-8")


def test_a_users_file_goes_before_the_gallerys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    harvestopt.new_model("pest", source="fishery")
    assert list(load("pest")._spec.regimes) == ["owner", "custom"]
    assert {"agency", "no_control"} in [set(each["regimes"]) for each in harvestopt.list_models().to_dict()]


def test_a_copy_is_known_to_have_illustrative_parameters(tmp_path):
    (file,) = harvestopt.new_model(tmp_path / "mine", source="whale").files
    assert bundled_parameters(load(file).with_parameters(p=2)._spec) == ["s", "r", "K", "delta"]


@pytest.mark.slow
def test_a_fixed_policy_whose_stocks_swing_for_ever():
    model = load("disease").with_parameters(r=0.406, K=1840, beta=0.00347, alpha=0.238).with_initial(X=112, Y=123)
    model.path("no_hunting").check().assert_passed()
    with pytest.raises(harvestopt.SolveError, match="never settle"):
        model.steady_state("no_hunting")


@pytest.mark.slow
def test_depensation_has_the_golden_rule_or_extinction():
    def grown(s):
        return s + 0.25 * s * (s / 200 - 1) * (1 - s / 1000)

    left = max(np.roots([-3 / 200_000, 2 / 200 + 2 / 1000, -1 - 0.1 / 0.25]))

    def spared(x):
        stocks = orbit(lambda x: grown(min(x, left)), x, 400)
        return np.maximum(stocks - left, 0) @ 1.1 ** -np.arange(400.0)

    skiba, model = brentq(lambda x: spared(x) - x, 201, 400), load("depensation")
    assert model.steady_state().values["S"] == approx(left, rel=1e-9)
    for start in (0.99 * skiba, 1.01 * skiba):
        assert model.with_initial(X=start).path(years=2).present_value == approx(max(start, spared(start)), rel=1e-8)
    assert model.with_parameters(delta=0.4).steady_state().values["X"] == 0


def test_the_whale_obeys_clarks_modified_golden_rule():
    slope = (1.03 - 0.96) * 1.03**5
    assert load("whale").steady_state().values["S"] == approx(300 * (1 - slope / 0.12), rel=1e-9)


@pytest.mark.slow
def test_the_pulses_have_the_best_interval():
    biomass = np.cumsum(100 * np.array([0.1, 0.7, 1.8, 2.0]) * 0.8 ** np.arange(4))
    worth = biomass / (1.05 ** np.arange(1, 5) - 1)
    plan = load("pulse_fishing").with_initial(X_2=0, X_3=0, X_4=0).path(years=8)
    assert plan.present_value == approx(1.05 * worth.max(), rel=1e-8)
    assert list(plan.values["h"]) == [(year + 1) % (worth.argmax() + 1) == 0 for year in range(8)]


@pytest.mark.slow
def test_stands_are_cut_at_faustmanns_age_and_priced_at_his_land_value():
    ages = np.arange(1, 9)
    land = (30 * 250 * (1 - np.exp(-0.45 * ages)) ** 4 - 1000) / (1.05**ages - 1)
    first = load("faustmann").path(years=2)
    assert [first.values[f"h_{a}"][0] for a in ages[:-1]] == list(ages[:-1] >= ages[land.argmax()])
    assert first.shadow_prices["lambda_1"][0] == approx(1.05 * land.max(), rel=1e-8)


@pytest.mark.slow
def test_rents_rise_at_the_discount_rate_and_exhaust_the_deposits():
    growth = 1.08 ** np.arange(100.0)

    def taken(rents):
        costs = np.array([10 + rents[0] * growth, 30 + rents[1] * growth, 70 + 0 * growth])
        return (100 - costs.min(axis=0)) / 5, costs

    plan = load("deposits").path(years=25)
    supply, costs = taken(plan.shadow_prices.loc[0, ["lambda_1", "lambda_2"]].to_numpy())
    assert list(plan.values["Q"]) == approx(list(supply[:25]), rel=1e-8)
    for name, cost, size in (("q_1", costs[0], 80), ("q_2", costs[1], 90)):
        assert plan.values[name].sum() == approx(size, rel=1e-9)
        assert not plan.values[name][(cost > costs.min(axis=0) + 1e-6)[:25]].any()


@pytest.mark.slow
@pytest.mark.parametrize("start", [100, 600])
def test_the_pest_is_eradicated_at_once_or_never(start):
    tolerated = 10 * orbit(lambda x: 1.5 * x / (1 + x / 2000), start, 600) @ 1.05 ** -np.arange(600.0)
    assert (410 * start < tolerated) == (start == 100)
    plan = load("pest").with_initial(X=start).path(years=2)
    assert plan.present_value == approx(-min(410 * start, tolerated), rel=1e-8)


def test_the_disease_settles_where_births_cases_and_deaths_balance():
    def healthy(y):
        return 0.3 * y / (1 - np.exp(-0.002 * y))

    infected = brentq(lambda y: 0.4 * healthy(y) * (1 - (healthy(y) + y) / 1000) - 0.3 * y, 1, 500)
    found = load("disease").steady_state("no_hunting").values
    assert [found["X"], found["Y"]] == approx([healthy(infected), infected], rel=1e-9)


@pytest.mark.slow
def test_a_healthy_herd_obeys_the_golden_rule():
    def growth(x):
        return 0.4 * x * (1 - x / 1000)

    left = 500 * (1 - 0.05 / 0.4)
    assert load("disease").with_initial(Y=0).steady_state().values["H"] == approx(growth(left), rel=1e-9)


@pytest.mark.slow
def test_predator_and_prey_both_earn_the_discount_rate():
    def returns(left):
        x, y = left
        return [
            0.8 * (1 - x / 500) - 0.002 * y + 6 * 0.0002 * y - 0.05,
            0.3 * (1 - y / 100) + 0.0002 * x - 0.002 * x / 6 - 0.05,
        ]

    found = load("predator_prey").steady_state().values
    assert [found["x"], found["y"]] == approx(list(fsolve(returns, [400, 50])), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("start, between", [(0.75, (0.3, 0.6)), (0.87, (1.2, 2))])
def test_the_lake_ends_where_a_dynamic_programme_takes_it(start, between):
    def loading(p):
        return 0.65 * p - p**2 / (1 + p**2)

    grid = np.linspace(0.2, 2, 901)
    loads = grid - (grid - loading(grid))[:, None]
    gains, value = np.where(loads > 0, np.log(np.abs(loads) + 1e-300), -np.inf) - grid[:, None] ** 2 / 2, 0 * grid
    for _ in range(500):
        value = (gains + value / 1.03).max(axis=1)
    end = grid[orbit((gains + value / 1.03).argmax(axis=1).__getitem__, np.abs(grid - start).argmin(), 200)[-1]]
    exact = brentq(lambda p: 0.68 - 2 * p / (1 + p**2) ** 2 - p * loading(p), *between)
    assert end == approx(exact, abs=0.03)
    assert load("shallow_lake").with_initial(P=start).steady_state().values["P"] == approx(exact, rel=1e-9)


@pytest.mark.slow
def test_reeds_escapement_is_constant():
    assert load("reed").policy().values["S"] == approx(100 * ((2 / 1.05) ** 0.5 - 1), rel=1e-4)


@pytest.mark.slow
@pytest.mark.smoke
def test_the_fish_war_has_levhari_and_mirmans_catches():
    model, saved = load("fish_war"), 0.5 / 1.05
    assert model.path("war", 1).values["c_north"][0] == approx((1 - saved) / (2 - saved), rel=1e-4)
    assert model.path("treaty", 1).values["c_north"][0] == approx((1 - saved) / 2, rel=1e-8)


@pytest.mark.slow
def test_a_shift_that_the_catch_can_bring_about_raises_the_escapement():
    rho = 1 / 1.05

    def best(worth):
        """Above its escapement, V is the stock plus this constant."""
        found = minimize_scalar(lambda s: -worth(s), bounds=(1, 100), method="bounded", options={"xatol": 1e-9})
        return found.x, -found.fun

    def rich(s):
        q = 0.3 * np.exp(-0.04 * s)
        return (rho * (s * np.exp(0.6 * (1 - s / 100)) + q * of_poor) - s) / (1 - rho * (1 - q))

    in_poor, of_poor = best(lambda s: (rho * s * np.exp(0.6 * (1 - s / 40)) - s) / (1 - rho))
    in_rich, of_rich = best(rich)
    model = load("regime_shift")
    by_state = model.policy().by_state
    assert [by_state[sea]["values"]["S"] for sea in ("rich", "poor")] == approx([in_rich, in_poor], rel=1e-3)
    assert [by_state[sea]["present_value"] for sea in ("rich", "poor")] == approx(
        [80 + of_rich, 80 + of_poor], rel=1e-4
    )
    assert model.with_parameters(safety=0).steady_state().values["S"] < 0.9 * in_rich


@pytest.mark.slow
def test_the_duck_seasons_are_those_of_a_plain_dynamic_programme():
    ducks, packages = np.linspace(1, 16, 1501), np.array([0, 0.05, 0.1, 0.15])
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    flight = ducks * (1 + 1.25 * np.array([[1], [0.7]]) / (1 + 0.09 * ducks))
    bag = flight[..., None] * packages
    after = (flight[..., None] - bag)[..., None] * (0.68 + 0.03 * scores)
    gains = (1 - np.exp(-bag / 2)) / (1 + np.exp(5 - ducks))[:, None]
    value = np.zeros_like(flight)
    for _ in range(500):
        expected = np.array([[0.75, 0.25], [0.35, 0.65]]) @ value
        later = [np.interp(after[i], ducks, expected[i]) @ weights / weights.sum() for i in (0, 1)]
        worth = gains + np.array(later) / 1.03
        value = worth.max(axis=2)
    rule = load("ducks").policy()
    assert [rule.by_state[ponds]["present_value"] for ponds in ("wet", "dry")] == approx(value[:, 600], rel=1e-4)
    for i, ponds in enumerate(("wet", "dry")):
        chosen = rule(N=ducks[450:850:20], ponds=ponds)["h"]
        assert np.mean(chosen == packages[worth[i, 450:850:20].argmax(axis=1)]) >= 0.95
    assert "Decision table" in str(rule)


@pytest.mark.slow
def test_the_uneven_forest_gets_the_best_of_all_schedules():
    def loss(shares, cuts):
        trees, total = np.array([260.0, 170, 110, 60, 20, 5]), 0
        for t, (cut, felled) in enumerate(zip(cuts, shares.reshape(-1, 6), strict=True)):
            total += cut * ((felled * trees) @ [-1, 1, 6, 16, 28, 40] - 400) / 1.15**t
            left = trees * (1 - cut * felled)
            area = left @ [0.005, 0.015, 0.03, 0.05, 0.075, 0.105]
            moving = 0.5 * np.exp(-area / 50) * left[:-1]
            trees = 0.96 * (left + np.r_[110 * np.exp(-area / 20), moving] - np.r_[moving, 0])
        return -total

    schedules = [(*cuts, 1) for cuts in product((0, 1), repeat=5)]
    values = {cuts: -minimize(loss, np.full(36, 0.5), (cuts,), bounds=[(0, 1)] * 36).fun for cuts in schedules}
    plan = load("uneven_forest").path(years=6, end="free")
    assert tuple(plan.values["cut"]) == max(values, key=values.get)
    assert plan.objective == approx(max(values.values()), rel=1e-6)


def walleye_yield(rate):
    long, short = (load("walleye").risk(policies=f"U={rate}", years=n, draws=1000).to_dict() for n in (300, 100))
    return (long["policies"][0]["present_value"]["mean"] - short["policies"][0]["present_value"]["mean"]) / 200


@pytest.mark.slow
def test_the_walleye_has_the_published_yield_under_a_constant_rate():
    assert walleye_yield(0.132) == approx(0.237, rel=0.025)


@pytest.mark.exhaustive
def test_the_walleye_rule_beats_the_published_ones_which_see_less():
    rule = load("walleye").policy()
    assert 0.253 < rule.mean_gain < rule.accuracy["upper_bound"] < 1.03 * rule.mean_gain
    rule.check().assert_passed()


def test_clark_takes_the_most_rapid_approach_to_the_golden_rule():
    r, K, c, delta = 0.08, 400_000, 40_000, 0.05
    golden = max(np.roots([2 * r / K, delta - r - r * c / K, -delta * c]))
    wait = np.log((K / 70_000 - 1) / (K / golden - 1)) / r
    singular = r * (1 - golden / K)
    plan = load("clark").path(years=15)
    assert [each["time"] for each in plan.switches] == approx([wait], abs=1e-4)
    assert list(plan.values["F"]) == approx([0] * 11 + [singular] * 4, abs=1e-5)
    assert plan.present_value == approx(np.exp(-delta * wait) * singular * (golden - c) / delta, rel=1e-6)


@pytest.mark.parametrize(("regime", "slope"), [("market", 1), pytest.param("monopoly", 2, marks=pytest.mark.slow)])
def test_hotellings_rent_rises_at_the_discount_rate_until_the_mine_is_empty(regime, slope):
    end = brentq(lambda end: 8 * (end - (1 - np.exp(-0.05 * end)) / 0.05) / slope - 100, 1, 100)
    plan = load("hotelling").path(regime, years=50)
    rents = 8 * np.exp(-0.05 * (end - np.arange(end)))
    assert [each["time"] for each in plan.switches] == approx([end], abs=1e-3)
    assert list(plan.shadow_prices["lambda"])[: len(rents)] == approx(rents, rel=1e-5)


def test_the_reef_fish_are_priced_by_the_slope_of_the_simulated_value():
    def flows(t, state):
        effort = 0.15745573410462155 * state[0] ** 0.7882
        catch = 0.00031729344157311126 * effort**0.5436459179063678 * state[0]
        growth = 0.3847 * state[0] * (1 - state[0] / 359_016_000)
        return growth - catch, np.exp(-0.02 * t) * (2.7 * catch - 153 * effort)

    def value(start):
        return solve_ivp(flows, (0, 1200), (start, 0), "DOP853", rtol=1e-12, atol=1e-3).y[1, -1]

    plan = load("reef_fish").path(years=50, step=25)
    assert plan.present_value == approx(value(2e7), rel=1e-6)
    slopes = [(value(1.001 * x) - value(0.999 * x)) / (0.002 * x) for x in plan.values["X"]]
    assert list(plan.shadow_prices["lambda"]) == approx(slopes, rel=1e-5)
