"""Models in continuous time, against closed forms, quadrature and the limit of yearly models."""

import numpy as np
import pytest
from continuous.time_models import COST, DELTA, K, R, cohort, fishery, golden_stock, lake, mine, pollution
from pyomo.environ import exp, log, sin
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar

from harvestopt import Model, SolveError

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")
slow = pytest.mark.slow


def rapid_approach(initial, most):
    """The time at which the fishery reaches its golden stock, and its present value."""
    target = golden_stock()
    effort = most * (initial > target)

    def rates(t, y):
        return [R * y[0] * (1 - y[0] / K) - effort * y[0], np.exp(-DELTA * t) * effort * (y[0] - COST)]

    def arrival(t, y):
        return y[0] - target

    arrival.terminal = True
    run = solve_ivp(rates, (0, 100), [initial, 0], events=arrival, rtol=1e-11, atol=1e-11)
    rent = R * (1 - target / K) * (target - COST)
    return run.t[-1], run.y[1, -1] + np.exp(-DELTA * run.t[-1]) * rent / DELTA


def test_the_steady_state_obeys_the_golden_rule():
    state = fishery().steady_state()
    assert state.values["X"] == approx(golden_stock(), rel=1e-9)
    assert state.shadow_prices["lam"] == approx(1 - COST / golden_stock(), rel=1e-9)


@pytest.mark.parametrize(
    ("initial", "most", "bound"),
    [(100, 1, "upper"), (10, 1, "lower"), pytest.param(100, 100, "upper", marks=slow)],
)
def test_the_most_rapid_approach_has_one_switch_and_a_smooth_singular_arc(initial, most, bound):
    path = fishery(initial, most).path(years=12, step=0.25)
    time, value = rapid_approach(initial, most)
    (switch,) = path.switches
    assert (switch["control"], switch["before"], switch["after"]) == ("F", bound, "interior")
    assert switch["time"] == approx(time, abs=1e-4)
    assert path.present_value == approx(value, rel=1e-6)
    assert path.values["F"].loc[time + 0.1 :].to_numpy() == approx(R * (1 - golden_stock() / K), rel=1e-4)
    assert abs(path.present_value / value - 1) <= path.mesh_error["value"] + 1e-9


@pytest.mark.parametrize("steps", [(0.25, 0.125), pytest.param((0.125, 0.0625, 0.03125), marks=slow)])
def test_a_yearly_model_converges_with_ever_smaller_steps(steps):
    limit = pollution().path(years=2)
    exact = np.array([limit.present_value, limit.shadow_prices["lam"][0]])
    paths = [pollution(step=step).path(years=2) for step in steps]
    figures = np.array([[path.present_value, path.shadow_prices["lam"][0]] for path in paths])
    errors = np.abs(figures / exact - 1)
    assert errors[1:] / errors[:-1] == approx(0.5, abs=0.02)
    assert 2 * figures[-1] - figures[-2] == approx(exact, rel=0.01 * steps[-1])


def test_the_rent_of_a_mine_rises_at_the_rate_of_interest():
    path = mine().path(years=30)
    end = brentq(lambda T: 8 * T - 8 * (1 - np.exp(-DELTA * T)) / DELTA - 100, 1, 100)
    rents = 8 * np.exp(DELTA * np.minimum(np.arange(30) - end, 0))
    assert path.shadow_prices["lam"].to_numpy() == approx(rents, rel=1e-5)
    assert path.values["q"].to_numpy() == approx(8 - rents, abs=1e-4)
    assert [switch["time"] for switch in path.switches] == approx([end], abs=1e-3)


@slow
def test_a_mine_with_logarithmic_utility_is_never_exhausted():
    path = mine(log).path(years=30)
    assert path.values["q"].to_numpy() == approx(5 * np.exp(-DELTA * np.arange(30)), rel=1e-4)
    assert path.present_value == approx((np.log(5) - 1) / DELTA, rel=1e-6)


def test_an_exhausted_mine_has_the_choke_price():
    assert mine().steady_state().shadow_prices["lam"] == approx(8, rel=1e-6)


def extinction(rate, most, harvest):
    model = Model()
    model.discount(0.2)
    X = model.stock("X", 50, shadow_price="lam")
    u = model.control("u", (0, most))
    model.change(X, rate(X) - harvest(u, X))
    model.regime("owner", maximize=harvest(u, X))
    return model


def test_a_first_fish_of_an_extinct_stock_is_caught_at_the_highest_rate():
    state = extinction(lambda X: -0.3 * X, 1, lambda u, X: u * X).steady_state()
    assert state.shadow_prices["lam"] == approx(1 / (1 + 0.3 + 0.2), rel=1e-6)


@slow
def test_optimal_extinction_in_a_finite_time():
    path = extinction(lambda X: 0.1 * X * (1 - X / 100), 10, lambda u, X: u).path(years=8)
    end = quad(lambda X: 1 / (10 - 0.1 * X * (1 - X / 100)), 0, 50)[0]
    assert [switch["time"] for switch in path.switches] == approx([end], abs=1e-4)
    assert path.present_value == approx(10 * (1 - np.exp(-0.2 * end)) / 0.2, rel=1e-6)


@slow
def test_a_year_class_is_fished_from_the_best_age():
    def loss(age):
        def catch(t):
            return 2 * 1000 * np.exp(-(0.2 + DELTA) * t - 2 * (t - age)) * 10 * (1 - np.exp(-0.2 * t)) ** 3

        return -quad(catch, age, np.inf, epsabs=1e-12)[0]

    best = minimize_scalar(loss, (4, 7), tol=1e-10)
    path = cohort().path(years=12)
    assert [switch["time"] for switch in path.switches] == approx([best.x], abs=5e-4)
    assert path.present_value == approx(-best.fun, rel=1e-6)


def riccati():
    """a, b and c of the pollution's value a·S² + b·S + c."""
    a = (DELTA + 0.2 - np.sqrt((DELTA + 0.2) ** 2 + 0.08)) / 4
    b = 20 * a / (DELTA + 0.1 - 2 * a)
    return a, b, (10 + b) ** 2 / 2 / DELTA


def test_a_linear_quadratic_problem():
    a, b, c = riccati()
    path = pollution().path(years=10, step=2.5)
    assert path.present_value == approx(a * 50**2 + b * 50 + c, rel=1e-7)
    assert path.shadow_prices["lam"].to_numpy() == approx(2 * a * np.array(path.values["S"]) + b, rel=1e-5)


@pytest.mark.parametrize("when", [5.37, pytest.param(60.37, marks=slow)])
def test_a_spill_of_a_week_is_not_missed(when):
    base = pollution().path(years=70, step=0.01)
    spilt = pollution(lambda t: 5 * exp(-(((t - when) / 0.02) ** 2))).path(years=10)
    amount = 5 * 0.02 * np.sqrt(np.pi)
    cost = amount * base.shadow_prices["lam"][when] * np.exp(-DELTA * when)
    assert spilt.present_value - base.present_value == approx(cost, rel=0.01)


def test_a_fixed_policy_has_the_accounting_price():
    model = fishery(30)
    model.regime("habit", maximize=model["F"] * (model["X"] - COST), fix={"F": 0.2})
    state = model.steady_state("habit")
    assert state.values["X"] == approx(60)
    assert state.shadow_prices["lam"] == approx(0.2 / (DELTA + 0.3))

    def value(initial):
        def flow(t):
            return np.exp(-DELTA * t) * 0.2 * (60 / (1 + (60 / initial - 1) * np.exp(-0.3 * t)) - COST)

        return quad(flow, 0, np.inf, epsabs=1e-12)[0]

    path = model.path("habit", years=3)
    assert path.present_value == approx(value(30), rel=1e-6)
    assert path.shadow_prices["lam"][0] == approx((value(30.01) - value(29.99)) / 0.02, rel=1e-5)


def test_a_floor_is_priced_by_what_it_costs_each_year():
    model = fishery().with_rule("floor", "X >= 80")
    state = model.steady_state()
    effort = R * (1 - 80 / K)
    price = 1 - COST / 80
    assert state.values["F"] == approx(effort)
    rent = DELTA * price - effort - price * (R - 2 * R * 80 / K - effort)
    assert sorted(state.shadow_prices) == approx(sorted([price, rent]))


def test_an_open_loop_game():
    model = Model()
    model.discount(DELTA)
    P = model.stock("P", 1)
    a, b = model.control("a", (0, None)), model.control("b", (0, None))
    model.change(P, a + b - 0.2 * P)
    players = [model.player(name, [e], e - e**2 / 2 - d * P**2 / 2) for name, e, d in (("A", a, 0.01), ("B", b, 0.02))]
    model.regime("nash", players=players)
    stock = 2 / (0.2 + 0.03 / (DELTA + 0.2))
    state = model.steady_state()
    assert state.values["P"] == approx(stock)
    assert state.values["a"] == approx(1 - 0.01 * stock / (DELTA + 0.2))
    rate = (DELTA - np.sqrt(DELTA**2 + 4 * (0.2 * (DELTA + 0.2) + 0.03))) / 2
    assert model.path(years=5).values["P"].to_numpy() == approx(
        stock + (1 - stock) * np.exp(rate * np.arange(5)), rel=1e-5
    )


@slow
def test_a_discount_rate_for_each_year():
    model = Model()
    model.discount([0.1] * 5 + [0.02])
    S = model.stock("S", 1, shadow_price="lam")
    model.change(S, -0.1 * S)
    model.regime("idle", maximize=S)
    path = model.path(years=7)
    assert path.present_value == approx((1 - np.exp(-1)) / 0.2 + np.exp(-1) / 0.12, rel=1e-6)
    assert path.shadow_prices["lam"][6] == approx(1 / 0.12, rel=1e-5)


@slow
def test_the_lake_goes_to_either_side_of_its_skiba_point():
    (threshold,) = lake(0.5).policy().thresholds
    assert threshold["value"] == approx(0.81836, abs=2e-4)
    ends = [lake(initial).steady_state().values["P"] for initial in (0.81, 0.83)]
    assert ends == approx([0.4530103, 1.4369615], rel=1e-6)


@slow
def test_a_term_in_time_that_is_0_changes_nothing():
    def value(trend):
        model = Model()
        model.discount(DELTA)
        X = model.stock("X", 100)
        F = model.control("F", (0, None))
        model.change(X, 0.3 * X * log(1000 / X) - F * X)
        model.regime("owner", maximize=log(F * X) + trend(model))
        return model.path(years=5).present_value

    assert value(lambda model: model.parameter("A", 0) * sin(model.time)) == approx(value(lambda model: 0), rel=1e-7)


@slow
def test_a_final_price_with_a_cusp_is_left_blank():
    model = Model()
    model.discount(0.03)
    k = model.stock("k", 0.1, shadow_price="lam")
    c = model.control("c", (0, None))
    model.change(k, k**0.33 - 0.08 * k - c)
    model.regime("planner", maximize=-1 / c)
    path = model.path(years=50, end="free")
    assert np.isnan(path.final_prices["lam"])
    assert path.check().passed


@slow
def test_an_impulse_is_refused():
    with pytest.raises(SolveError, match="F grows without limit"):
        fishery(100, None).path(years=10)


@slow
def test_chattering_is_refused():
    model = fishery(50)
    model.regime("convex", maximize=model["F"] ** 2 * model["X"])
    with pytest.raises(SolveError, match="switch ever faster"):
        model.path("convex", years=5)


@slow
def test_a_coarse_tail_does_not_hide_the_steady_state():
    state = fishery(80).with_parameters(delta=0.2, cost=0).steady_state()
    assert state.values["X"] == approx(golden_stock(0.2, 0))


@slow
def test_the_lump_at_the_end_of_a_floor_is_no_price_by_year():
    model = fishery()
    by_year = model.with_rule("floor", "X >= 80").steady_state().shadow_prices.iloc[1]
    path = model.with_rule("floor", "X >= 80", years=(0, 3)).path(years=4, step=0.002)
    assert path.shadow_prices.iloc[:, 1].loc[1:].dropna().to_numpy() == approx(by_year, rel=1e-3)
    assert path.check().passed


@pytest.mark.parametrize(("tax", "unit"), [(0, 1e-4), ([1, 0], 1e-3), (1, 1e-5), (0, 1e6)])
def test_the_sensitivity_to_a_tax_does_not_depend_on_its_unit(tax, unit):
    model = pollution()
    S, e = model["S"], model["e"]
    levy = unit * model.parameter("tax", tax, bounds=(0, None))
    model.regime("taxed", maximize=(10 - levy) * e - e**2 / 2 - 0.01 * S**2)
    slopes = model.path("taxed", years=1).sensitivities("tax").derivatives["tax"]
    # The first emissions are the long run's, less a share of the stock's gap to its own long run.
    rate = (DELTA - np.sqrt(DELTA**2 + 4 * (0.1 * (DELTA + 0.1) + 0.02))) / 2
    stock = -1 / (0.1 + 0.02 / (DELTA + 0.1))
    assert slopes["e", 0] == approx(-rate * stock * unit, rel=2e-3)


def test_a_closure_of_two_weeks_by_a_bound_is_not_missed():
    model = Model()
    model.discount(DELTA)
    S = model.stock("S", 50)
    e = model.control("e", (0, 20 * (1 - exp(-(((model.time - 5.3) / 0.02) ** 2)))))
    model.change(S, e - 0.1 * S)
    model.regime("planner", maximize=10 * e - e**2 / 2 - 0.01 * S**2)
    closed = model.path(years=8, step=5.3)
    assert closed.values["e"][5.3] == approx(0, abs=1e-4)
    assert [each["after"] for each in closed.switches] == ["upper", "interior"]


def test_a_rule_on_the_final_stocks_does_not_bear_on_the_steady_state():
    model = lake(0.7)
    clean = model.steady_state().values["P"]
    assert clean < 0.7
    model.rule("last", model["P"] >= 2, years="end")
    assert model.steady_state().values["P"] == approx(clean)


def test_predator_and_prey_that_cycle_under_a_fixed_policy():
    model = Model()
    model.discount(DELTA)
    X, Y = model.stock("X", 2), model.stock("Y", 1)
    model.change(X, X * (1 - Y))
    model.change(Y, Y * (X - 1))
    model.regime("untouched", maximize=X)

    def rates(t, y):
        return [y[0] * (1 - y[1]), y[1] * (y[0] - 1), np.exp(-DELTA * t) * y[0]]

    exact = solve_ivp(rates, (0, 30), [2, 1, 0], rtol=1e-10, atol=1e-12).y[2, -1]
    assert model.path(years=30, end="free").present_value == approx(exact, rel=1e-6)


def test_a_rule_for_a_moment_and_a_step_may_lie_beyond_a_free_end():
    model = pollution()
    free = model.path(years=2, end="free").present_value
    model.rule("late", model["S"] <= 45, years=(5, 5))
    assert model.path(years=2, end="free", step=1e12).present_value == approx(free)


def test_a_steady_state_names_the_quantities_that_use_the_time():
    model = pollution()
    model.define("discounted", exp(-DELTA * model.time) * model["S"])
    assert model.steady_state().warnings == [
        "What depends on the time has no steady value, and is shown as at time 0: discounted."
    ]
