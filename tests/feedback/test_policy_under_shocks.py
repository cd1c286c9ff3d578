"""The rule under shocks, against closed forms in which the variance matters and against a scenario tree."""

import json
import math
import pickle
from functools import cache

import casadi as ca
import numpy as np
import pytest
from click.testing import CliRunner
from pyomo.environ import exp
from scipy.optimize import brentq
from small_models import escapement, fishery, reed

from harvestopt import InfeasibleError, InputError, Model, SolveError, load
from harvestopt.bellman.approximation import Box
from harvestopt.bellman.collocation import Collocation
from harvestopt.interface.cli import main

WINTERS = {"s_c": [0.5, 1], "s": [0.75, 1], "probability": [0.2, 0.8]}


def codes(result):
    return [notice["code"] for notice in result.notices]


def regulator(distribution, sd, rho=0.9):
    """x' = z·x + u with a quadratic loss. V = −p·x², where p depends on the variance of z."""
    model = Model("regulator")
    model.discount(1 / rho - 1)
    z = model.parameter("z", 0.6, bounds=(0, 1) if distribution == "beta" else None)
    model.shock(z, distribution, sd=sd)
    x, u = model.stock("x", initial=2, bounds=None), model.control("u", bounds=None)
    model.next(x, z * x + u)
    model.regime("owner", maximize=-(x**2) - u**2)
    p = brentq(lambda p: 1 + rho * p * (0.36 + sd**2) - (rho * p * 0.6) ** 2 / (1 + rho * p) - p, 1, 50, xtol=1e-14)
    return model, p, -rho * p * 0.6 / (1 + rho * p)


@pytest.mark.exhaustive(every=4)
@pytest.mark.parametrize(
    "distribution",
    ["normal", *(pytest.param(name, marks=pytest.mark.slow) for name in ("uniform", "gamma", "beta", "lognormal"))],
)
def test_multiplicative_noise_in_a_linear_quadratic_problem(distribution):
    model, p, slope = regulator(distribution, 0.25)
    rule = model.policy()
    assert rule.present_value == pytest.approx(-4 * p, rel=1e-5)
    assert rule.values["u"] == pytest.approx(2 * slope, rel=1e-4)
    assert rule.shadow_prices["price_x"] == pytest.approx(-4 * p, rel=1e-4)
    assert rule.without_shocks["present_value"] == pytest.approx(-4 * regulator(distribution, 0)[1], rel=1e-6)
    assert rule.present_value < 1.03 * rule.without_shocks["present_value"]
    assert rule.check().passed and rule.accuracy["converged"] and not rule.warnings


@pytest.mark.slow
def test_a_risky_return_changes_the_rate_of_consumption():
    """Levhari and Srinivasan (1969): with the gain 2√c, the share 1 − (ρ·E√z)² is taken."""
    model = Model("savings")
    model.discount(0.25)
    z = model.parameter("z", 1.0)
    model.shock(z, "lognormal", sd=0.3)
    x, h = model.stock("x", initial=1), model.control("h")
    model.next(x, z * (1 - h) * x)
    model.regime("owner", maximize=2 * (h * x) ** 0.5)
    share, rule = 1 - 0.64 * math.exp(-math.log(1.09) / 4), model.policy()
    assert rule.values["h"] == pytest.approx(share, rel=1e-4) != rule.without_shocks["values"]["h"]
    assert rule.present_value == pytest.approx(2 / share**0.5, rel=1e-5)
    assert rule.shadow_prices["price_x"] == pytest.approx(1 / share**0.5, rel=1e-4)


@cache
def escapement_rule():
    return reed().policy(over={"x": [0, 20, 80]})


@pytest.mark.smoke
def test_reeds_constant_escapement():
    rule, grown = escapement_rule(), 47.5 * (2 - 0.475)
    assert rule.values["left"] == pytest.approx(47.5, rel=1e-6)
    assert rule.present_value == pytest.approx(52.5 + (grown - 47.5) / 0.05, rel=1e-7)
    assert rule.long_runs[0]["values"]["x"] == pytest.approx(grown) and rule.long_runs[0]["eigenvalues"] == [0]
    assert not rule.thresholds and not rule.warnings and rule.check().passed


def test_rows_beyond_the_visited_stocks_get_a_grid_of_their_own():
    empty, low, high = escapement_rule().rows
    assert (empty["present_value"], empty["values"]["h"], low["values"]["h"]) == pytest.approx((0, 0, 0), abs=1e-3)
    assert high["values"]["left"] == pytest.approx(47.5) and high["shadow_prices"]["lambda"] == pytest.approx(1)
    # From 20 the stock grows to 36z, and then past the escapement.
    assert low["shadow_prices"]["lambda"] == pytest.approx(1.6 * (2 - 0.72 * (1 + 0.0577**2)) / 1.05**2, rel=1e-4)
    assert escapement_rule().without_shocks["rows"][1]["shadow_prices"]["lambda"] == pytest.approx(1.6 * 1.28 / 1.05**2)


def test_an_unpickled_rule_is_called_without_solving_again(monkeypatch):
    twin = pickle.loads(pickle.dumps(escapement_rule()))
    monkeypatch.delattr(Collocation, "solution")
    assert twin(x=[70, 95])["h"].tolist() == pytest.approx([1 - 47.5 / 70, 0.5])


def year(young, old, h, g, s):
    """Two stages, whose gain is concave. A rule ties the two harvests."""
    gain = 3 * h * young + 5 * g * old - (h * young) ** 2 - (g * old) ** 2
    return s * 1.6 * (1 - g) * old / (1 + 0.3 * (1 - g) * old), s * ((1 - h) * young + 0.8 * (1 - g) * old), gain


def scenario_tree(depth, rho, outcomes):
    """Every history has its own controls. Gives V, the first controls, and the prices of the stocks and the rule."""
    opti = ca.Opti()
    first = opti.variable(2)
    opti.subject_to(start := first == [1, 2])
    young, old, weights, worth, firsts = first[0], first[1], np.ones(1), 0, []
    for t in range(depth):
        h, g = opti.variable(len(weights)), opti.variable(len(weights))
        opti.subject_to([opti.bounded(0, ca.vertcat(h, g), 1), rule := g * old - 2 * h * young <= 0])
        firsts.append((h, g, rule))
        branches = [year(young, old, h, g, s) for s in outcomes]
        worth += rho**t * ca.dot(weights, branches[0][2])
        young, old = (ca.vertcat(*(branch[i] for branch in branches)) for i in (0, 1))
        weights = np.concatenate([probability * weights for probability in outcomes.values()])
    opti.minimize(-worth)
    opti.set_initial(first, [1, 2])
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    found, (h, g, rule) = opti.solve(), firsts[0]
    return [found.value(each) for each in (worth, h, g, opti.dual(start), opti.dual(rule))]


@pytest.mark.slow
def test_two_stocks_and_a_rule_against_a_scenario_tree():
    model = Model("stages")
    model.discount(1.5)
    s = model.parameter("s", 0.82)
    model.shocks({"s": [0.4, 1.0], "probability": [0.3, 0.7]})
    young, old, h, g = model.stock("young", initial=1), model.stock("old", initial=2), *map(model.control, "hg")
    *following, gain = year(young, old, h, g, s)
    model.next(young, following[0])
    model.next(old, following[1])
    model.rule("tied", g * old <= 2 * h * young)
    model.regime("owner", maximize=gain)
    worth, h, g, prices, price = scenario_tree(9, 0.4, {0.4: 0.3, 1.0: 0.7})
    rule = model.policy()
    assert rule.present_value == pytest.approx(worth, rel=3e-4)
    assert rule.values[["h", "g"]].tolist() == pytest.approx([h, g], abs=2e-3)
    assert rule.shadow_prices.tolist() == pytest.approx([*np.abs(prices), price], rel=5e-3, abs=1e-3)
    assert rule.without_shocks["present_value"] > 1.002 * worth and rule.check().passed


@pytest.mark.slow
def test_the_moose_in_hard_winters():
    """The figures are those of a scenario tree 12 years deep."""
    moose = load("moose").with_parameters(delta=0.05).with_shocks(WINTERS)
    rule = moose.with_initial(X_y=26000, X_f=45000, X_m=13000).policy()
    assert rule.present_value == pytest.approx(2.7515e9, rel=1e-3)
    assert rule.values[["h_c", "h_y", "h_f", "h_m"]].tolist() == pytest.approx([0.3275, 0, 0.2735, 1], abs=3e-3)
    assert rule.shadow_prices["lambda"] == pytest.approx(11468, rel=3e-3)
    assert rule.without_shocks["present_value"] == pytest.approx(2.7843e9, rel=1e-4)
    assert set(rule.check().table["verdict"]) == {"pass"}


@pytest.mark.slow
def test_a_skiba_point_under_shocks():
    """Below a threshold the stock is taken whole, so that V is the stock itself."""
    model = Model("depensation")
    model.discount(0.1)
    z = model.parameter("z", 1)
    model.shock(z, "uniform", sd=0.05)
    x, h = model.stock("x", initial=30), model.control("h")
    model.next(x, z * (1 - h) * x * exp(2 * ((1 - h) * x / 100 - 0.25) * (1 - (1 - h) * x / 100)))
    model.regime("owner", maximize=h * x)
    rule = model.policy(over={"x": [10, 60]})
    assert rule.rows[0]["values"]["h"] == 1 and rule.rows[0]["present_value"] == pytest.approx(10)
    assert rule.rows[1]["values"]["h"] < 0.5 and rule.rows[1]["present_value"] > 100
    (threshold,) = rule.thresholds
    assert rule(x=[threshold["value"] - 0.01, threshold["value"] + 0.01])["h"].tolist() == [1, 0]


def test_with_no_spread_it_is_the_first_year_of_the_path():
    rule, path = reed(sd=0, start=30).policy(), reed(sd=None, start=30).path(years=1)
    assert rule.present_value == path.present_value and not rule.warnings
    assert rule.shadow_prices["lambda"] == path.shadow_prices["lambda"][0]


@pytest.mark.slow
def test_a_slight_spread_comes_close_to_the_path_also_with_parameters_by_year():
    model = fishery(gain="root", start=0.6).with_parameters(K=[1.3, 0.8, 1])
    rule, path = model.with_shock("K", "gamma", 1e-4).policy(), model.path(years=1)
    assert rule.present_value == pytest.approx(path.present_value, rel=1e-6)
    assert rule.values["Y"] == pytest.approx(path.values["Y"][0], rel=1e-4)
    assert codes(rule) == ["first_year_rule"] and rule.check().passed


@pytest.mark.slow
def test_without_discounting_it_maximises_the_mean_gain():
    rule = reed(delta=0).policy()
    assert rule.present_value is None and rule.mean_gain == pytest.approx(25)
    assert rule.values["left"] == pytest.approx(50) and rule.check().passed


@pytest.mark.slow
def test_a_rule_on_a_stock_holds_in_the_worst_outcome():
    model = reed(sd=None).with_shocks({"z": [0.8, 1.2]}).with_rule("floor", "x >= 64")
    rule = model.policy()
    assert 0.8 * rule.values["left"] * (2 - rule.values["left"] / 100) == pytest.approx(64)
    assert codes(rule) == ["worst_case"] and rule.check().passed
    with pytest.raises(InfeasibleError, match="in every outcome"):
        model.with_rule("higher", "x >= 81").policy()


@pytest.mark.exhaustive
def test_a_fixed_policy_does_not_see_the_draw():
    rule = reed(sd=0.1).with_fixed(h="0.5*z").policy()
    assert rule.present_value == pytest.approx(reed(sd=0.1).policy("half").present_value, rel=1e-7)


@pytest.mark.slow
def test_it_says_when_it_could_not_refine_enough_and_when_the_stocks_leave_the_grid(monkeypatch):
    monkeypatch.setattr(Collocation, "levels", lambda _: [9, 12])
    monkeypatch.setattr(Collocation, "most_moves", 0)
    monkeypatch.setattr(Collocation, "_enclosing", lambda *_: Box.of([40.0], [100.0]))
    rule = reed(sd=0.2, distribution="lognormal").policy()
    assert {"not_converged", "off_grid"} <= set(codes(rule)) and not rule.accuracy["converged"]


@pytest.mark.slow
def test_a_rule_of_unknown_accuracy_is_refused(monkeypatch):
    monkeypatch.setattr(Collocation, "levels", lambda _: [9])
    with pytest.raises(SolveError, match="can be trusted"):
        reed().policy()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: load("moose").with_shock("s", "normal", 0.05), "s reaches 1.188, outside its bounds.*beta"),
        (lambda: load("moose").with_shock("s", "beta", 0.3), "standard deviation below 0.2179"),
        (lambda: load("moose").with_shock("r", "gamma", 0.1), r"female_calf .* depends on r.*without\("),
        (lambda: load("moose").with_shock("delta", "uniform", 0.01), "discount rate depends on delta"),
        (lambda: load("moose").with_shock("v", "lognormal", 1), "needs a mean above 0"),
        (lambda: load("moose").with_shock("K", "gamma", 9).with_shock("a", "gamma", 0), "a has a shock, and is also"),
        (
            lambda: (
                load("moose")
                .with_parameters(s="s_c + s_y - 0.9")
                .with_shock("s_c", "uniform", 0.02)
                .with_shock("s_y", "uniform", 0.02)
            ),
            "Under several shocks together, s reaches",
        ),
        (lambda: reed(distribution="gamma").with_rule("floor", "x >= 30"), "has no worst outcome.*limits="),
    ],
)
def test_what_cannot_be_solved_is_refused_with_a_remedy(model, words):
    with pytest.raises(InputError, match=words):
        model().policy()


@pytest.mark.slow
def test_the_commands(tmp_path):
    arguments = ["fishery", "--regime", "owner", "--shock", "r=gamma:0.2*r", "--format", "json"]
    rule = json.loads(CliRunner().invoke(main, ["policy", *arguments, "--plot", str(tmp_path / "rule.png")]).stdout)
    assert rule["present_value"] < rule["without_shocks"]["present_value"] and (tmp_path / "rule.png").exists()
    assert rule["inputs"]["shocks"] == [{"parameter": "r", "distribution": "gamma", "sd": "0.2*r"}]
    checked = json.loads(CliRunner().invoke(main, ["check", *arguments]).stdout)
    assert (
        checked["passed"]
        and [each for each in checked["checks"] if each["kind"] == "rule under shocks"] == rule["checks"]
    )


@pytest.mark.slow
def test_a_target_that_takes_years_of_restraint():
    model = load("fishery").with_initial(X=0.5).with_rule("floor", "X >= 0.85 @ 6:")
    rule = model.with_shocks({"r": [0.49, 0.51]}).policy()
    assert rule.present_value == pytest.approx(rule.without_shocks["present_value"], rel=0.02)


@pytest.mark.slow
def test_a_worst_outcome_between_the_extremes_is_refused():
    model = Model("frost")
    model.discount(0.2)
    t = model.parameter("T", 4)
    model.shock(t, "uniform", sd=3)
    x, h = model.stock("x", initial=100), model.control("h")
    model.next(x, (1 - h) * x * (2 - (1 - h) * x / 100) - 20 * exp(-((t - 2) ** 2)))
    model.rule("floor", x >= 70)
    model.regime("owner", maximize=h * x)
    with pytest.raises(SolveError, match='"Feasible" fails'):
        model.policy()


@pytest.mark.slow
def test_an_empty_stock_with_no_discounting_is_refused_alone():
    """Its V is not finite, to which the quadrature must not be adapted for ever."""
    model = Model("fish")
    model.discount(0)
    z = model.parameter("z", 1.0, bounds=(0, None))
    model.shock(z, "uniform", sd=0.1)
    x, y = model.stock("X", initial=0.2), model.control("Y", bounds=(0, None))
    model.next(x, z * (x - y + 0.5 * (x - y) * (1 - x + y)))
    model.rule("available", y <= x)
    model.regime("custom", maximize=10 * y - 4 * y**2, fix={"Y": 0.2 * x})
    rule = model.policy()
    with pytest.raises(SolveError, match=r"known for X from 0\.1.*Leave out empty stocks"):
        rule(X=0)
    assert rule(X=3)["Y"] == pytest.approx(0.6)


@pytest.mark.slow
def test_a_rule_that_takes_the_whole_stock_passes_its_checks():
    rule = escapement(delta=1.5).with_shock("p", "gamma", 1).policy()
    assert rule.present_value == pytest.approx(3 * 0.9) and rule.shadow_prices["lambda"] == pytest.approx(3)
    assert rule.check().passed and codes(rule) == ["extinction"]
