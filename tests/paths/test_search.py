"""The best plan, where a nearby one is worse. The right values are closed forms, or searches of the tests' own."""

from dataclasses import replace
from itertools import product

import pytest
import small_models as small
from pyomo.environ import exp, log
from pytest import approx
from scipy.optimize import minimize, minimize_scalar

from harvestopt import Model, Solution, load
from harvestopt.paths.optimization import global_search, solve
from harvestopt.paths.optimization.candidates import Candidate
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import endless_path
from harvestopt.paths.optimization.long_run import best_first_stage
from harvestopt.paths.optimization.path_search import PathSearch


def depensation(delta=0.1, plain=0, price=1.0):
    """At 10 % it is best to take all 30 at once. Conserving them is a local optimum that is worth 14.6."""
    model = Model("depensation")
    model.discount(delta)
    x, h = model.stock("X", initial=30), model.control("h")
    left = (1 - h) * x
    model.next(x, left + 0.1 * left * (left / 20 - 1) * (1 - left / 100))
    gain = model.parameter("p", price) * h * x
    for i in range(plain):
        other, rate = model.stock(f"Z{i}", initial=0.4), model.control(f"g{i}")
        model.next(other, (1 - rate) * other * (1.5 - 0.5 * (1 - rate) * other))
        gain += rate * other
    model.regime("owner", maximize=gain)
    return model


def pest(start=300):
    """Tolerating it is a local optimum that costs 16,382."""
    model = Model("pest")
    model.discount(0.05)
    x, h = model.stock("X", initial=start), model.control("h")
    left = (1 - h) * x
    model.next(x, left + 0.3 * left * (1 - left / 1000))
    model.regime("planner", maximize=-x - 50 * h**2 * x)
    return model


def codes(solution):
    return {notice["code"] for notice in solution.notices}


def failed(solution):
    return set(solution.check().table.query("verdict == 'fail'")["check"])


def only_local(model, monkeypatch):
    """The path towards the living steady state, as a search with no global part finds it."""
    with monkeypatch.context() as patch:
        patch.setattr(GlobalSearch, "dynamic_programming", lambda *_: [])
        patch.setattr(GlobalSearch, "simple_policies", lambda *_: [])
        patch.setattr(GlobalSearch, "moved", lambda *_: [])
        return Solution(solve.path(model._study(None), 30, "infinite"))


def test_a_stock_with_depensation_is_taken_whole():
    plan = depensation().path(years=5)
    assert plan.present_value == approx(30) and "extinction" in codes(plan)
    assert plan.search["method"] == "dynamic programming" and plan.search["best_simulated"] == approx(30)
    assert plan.other_optima[0]["present_value"] == approx(14.6, abs=0.05)
    assert not failed(plan)


def test_a_discounted_steady_state_is_judged_from_the_initial_stocks():
    assert depensation().steady_state().values["X"] == 0
    assert depensation(delta=0.06).steady_state().values["X"] > 60


def test_a_pest_is_driven_down_for_ever_at_the_price_of_its_last_animals():
    plan = pest().path(years=120)
    assert plan.present_value == approx(-9741.9435, rel=1e-7)
    # With no crowding the cost of one animal solves v = min over h of 1 + 50h² + 1.3ρ(1 − h)v.
    cost = 0.0
    for _ in range(500):
        rate = min(1.3 / 1.05 * cost / 100, 1)
        cost = 1 + 50 * rate**2 + 1.3 / 1.05 * (1 - rate) * cost
    assert 0 < plan.values["X"][119] < 1e-12
    assert plan.values["h"][119] == approx(rate, rel=1e-7)
    assert plan.shadow_prices["price_X"][119] == approx(-cost, rel=1e-7)


@pytest.mark.parametrize(("model", "worth"), [(depensation(), 14.6), (pest(), -16_382)], ids=["depensation", "pest"])
def test_the_check_finds_a_better_plan_than_a_local_optimum(model, worth, monkeypatch):
    local = only_local(model, monkeypatch)
    assert local.present_value == approx(worth, rel=3e-3)
    assert failed(local) == {"No better plan"}


def test_a_simulated_plan_that_beats_every_optimum_is_the_answer(monkeypatch):
    monkeypatch.setattr(PathSearch, "_start_from", lambda search, candidate, *_: search.see(candidate))
    plan = depensation().path(years=5)
    assert plan.status == "feasible" and plan.present_value == approx(30)
    assert plan.other_optima[0]["present_value"] == approx(14.6, abs=0.05)


def test_the_users_start_is_kept_where_the_search_would_miss_it(monkeypatch):
    for method in ("dynamic_programming", "simple_policies"):
        monkeypatch.setattr(GlobalSearch, method, lambda *_: [])
    monkeypatch.setattr(GlobalSearch, "moved", lambda *_: [])
    assert depensation().path(years=3, start={"h": [1, 0]}).present_value == approx(30)


@pytest.mark.parametrize("end", ["infinite", "free"])
def test_it_waits_for_a_price_that_peaks_in_one_year(end):
    stock = 30.0
    for _ in range(3):
        stock += 0.1 * stock * (stock / 20 - 1) * (1 - stock / 100)
    plan = depensation(price=[1, 1, 1, 2, 1]).path(years=8, end=end)
    assert plan.present_value == approx(2 * stock / 1.1**3) and plan.values["h"][3] == 1


def test_with_no_discounting_the_long_run_comes_first():
    plan = depensation(delta=0).path(years=80)
    best = minimize_scalar(lambda left: -0.1 * left * (left / 20 - 1) * (1 - left / 100), bounds=(20, 100))
    assert (plan.values["h"] * plan.values["X"])[79] == approx(-best.fun)


@pytest.mark.slow
def test_a_disease_fades_beside_a_living_herd():
    model = Model()
    model.discount(0.05)
    well, ill, h = model.stock("S", initial=0.9), model.stock("I", initial=0.02), model.control("h")
    healthy, sick = (1 - h) * well, (1 - h) * ill
    infected = healthy * (1 - exp(-0.5 * sick))
    model.next(well, healthy - infected + 0.6 * (healthy + sick) * (1 - healthy - sick))
    model.next(ill, 0.75 * sick + infected)
    model.regime("planner", maximize=h * well - 4 * ill)
    plan = model.path(years=100)
    left = (1 - 0.05 / 0.6) / 2
    factor = left / (left + 0.6 * left * (1 - left)) * (0.75 + 0.5 * left)
    assert plan.values["I"][99] / plan.values["I"][98] == approx(factor, rel=1e-6)


def test_a_free_end_matches_a_multistart_of_the_tests_own():
    def loss(rates):
        stock, value = 0.3, 0.0
        for year, rate in enumerate(rates):
            left = (1 - rate) * stock
            value += ((rate * stock) ** 2 / (0.02 + (rate * stock) ** 2) - 0.1 * rate) / 1.05**year
            stock = left + 0.8 * left * (1 - left)
        return -value

    starts = product([0, 0.4, 1], repeat=5)
    best = -min(minimize(loss, start, bounds=[(0, 1)] * 5).fun for start in starts)
    model = Model()
    model.discount(0.05)
    x, h = model.stock("X", initial=0.3), model.control("h")
    left = (1 - h) * x
    model.next(x, left + 0.8 * left * (1 - left))
    model.regime("owner", maximize=(h * x) ** 2 / (0.02 + (h * x) ** 2) - 0.1 * h)
    assert model.path(years=5, end="free").present_value == approx(best, rel=1e-6)


def test_a_larger_model_moves_the_timing_and_says_that_its_search_is_local():
    model = depensation(delta=0.075, plain=5)
    every = " + ".join(model._spec.stocks)
    plan = model.with_rule("shared", f"{every} <= 1e9").path(years=3)
    assert plan.values["h"][0] == 1
    assert plan.search["method"] == "multistart" and "local_search" in codes(plan)


def test_independent_parts_are_searched_on_grids_of_their_own():
    plan = depensation(delta=0.075, plain=5).path(years=3)
    assert plan.values["h"][0] == 1
    assert len(plan.search["grid"]) == 1 and "local_search" not in codes(plan)


def test_a_larger_concave_model_needs_no_warning():
    plan = depensation(plain=5).with_fixed(h=0).with_parameters(p=0).path(years=3)
    assert plan.search["sufficient"] and "local_search" not in codes(plan)


def test_a_fixed_policy_needs_no_search():
    assert small.fishery().with_fixed(Y=0.05).path(years=3).search["method"] == "none"


@pytest.mark.slow
def test_price_takers_are_not_held_to_the_monopolists_better_plan():
    model = Model()
    model.discount(0.1)
    x, h = model.stock("X", initial=0.5), model.control("h")
    left = (1 - h) * x
    model.next(x, left + 0.5 * left * (1 - left))
    price = model.define("price", exp(-12 * h * x))
    model.regime("takers", maximize=price * h * x, given=[price])
    model.regime("monopolist", maximize=price * h * x)
    takers = model.path("takers", years=40)
    assert takers.values["X"][39] * (1 - takers.values["h"][39]) == approx(0.4, rel=1e-4)
    assert takers.present_value < 0.99 * model.path("monopolist", years=3).present_value
    assert not failed(takers)


def test_a_path_against_which_a_better_reply_exists_is_no_equilibrium():
    model = Model()
    model.discount(0.1)
    x, h = model.stock("X", initial=30), model.control("h")
    left = (1 - h) * x
    model.next(x, left + 0.1 * left * (left / 20 - 1) * (1 - left / 100))
    price = model.define("price", 1 + 0.01 * log(1 + x))
    model.regime("takers", maximize=price * h * x, given=[price])
    assert model.path(years=3).values["h"][0] == 1


@pytest.mark.slow
def test_a_pest_that_no_effort_wipes_out_is_held_down_for_ever():
    model = Model()
    model.discount(0.02)
    x, effort = model.stock("X", initial=0.5), model.control("E", bounds=(0, None))
    left = x * exp(-effort)
    model.next(x, 3 * left / (1 + 2 * left))
    model.regime("planner", maximize=-20 * x - effort)

    def cost(kept):
        stock = 3 * exp(kept) / (1 + 2 * exp(kept))
        return 10 + log(0.5) - kept + (20 * stock + log(stock) - kept) / 0.02

    assert model.path(years=3).present_value == approx(-minimize_scalar(cost, bounds=(-15, -1)).fun)


@pytest.mark.parametrize(("power", "concave"), [(8, False), (1, True)])
def test_a_convex_salvage_value_is_a_sign_of_non_concavity(power, concave):
    model = Model()
    model.discount(0.05)
    mines = [(model.stock(f"X{i}", initial=1), model.control(f"h{i}")) for i in range(5)]
    for stock, taken in mines:
        model.next(stock, stock - taken)
    model.rule("shared", sum(taken for _, taken in mines) <= 10)
    model.regime("owner", maximize=sum(taken - taken**2 for _, taken in mines), salvage=0.7 * mines[0][0] ** power)
    assert ("local_search" not in codes(model.path(years=2, end="free"))) == concave


def ageing(gain):
    """A stock that counts the years, so that no plan settles."""
    model = Model()
    model.discount(0.002)
    age, h = model.stock("age", initial=1), model.control("h")
    model.next(age, age + 1)
    model.regime("owner", maximize=gain(age) - (h - 0.5) ** 2)
    return model


@pytest.mark.exhaustive
def test_a_present_value_counts_the_years_after_a_plan_that_never_settles():
    plan = ageing(lambda age: 1 + 1 / age**2).path(years=3)
    assert plan.present_value == approx(sum((1 + 1 / (t + 1) ** 2) / 1.002**t for t in range(30_000)))
    assert "truncated_value" not in codes(plan)


@pytest.mark.exhaustive
def test_a_present_value_whose_later_years_are_in_doubt_says_so():
    study = ageing(log)._study(None)
    record = solve.recorded(study, best_first_stage(study), 3, "infinite")
    (notice,) = (each for each in record.notices if each.code == "truncated_value")
    error = sum(log(t + 1) / 1.002**t for t in range(30_000)) - record.present_value
    assert error / 10 < notice.data["doubt"] < 10 * error


def test_a_plan_that_falls_behind_another_on_a_longer_horizon_gives_way():
    study = depensation()._study(None)
    best = best_first_stage(study)
    overrated = replace(best.others[0], others=(replace(best, others=()),))
    assert endless_path(study, overrated, 5).worth == approx(30)


def test_the_check_is_skipped_where_it_has_no_rival(monkeypatch):
    plan = depensation().path(years=3)
    monkeypatch.setattr(global_search, "valued", lambda _, __, run, source: Candidate(run, source))
    assert plan.check().table.set_index("check")["verdict"]["No better plan"] == "skipped"


@pytest.mark.exhaustive
def test_a_predator_that_is_held_very_low_is_not_taken_for_extinct():
    model = Model()
    model.discount(0.04)
    prey, wolves = model.stock("X", initial=500), model.stock("P", initial=20)
    h, cull = model.control("h"), model.control("k", bounds=(0, 0.5))
    left = (1 - h) * prey
    model.next(prey, left * exp(0.5 * (1 - left / 1000) - 0.01 * wolves))
    model.next(wolves, wolves * (1 - cull) * (0.7 + 0.0008 * left))
    model.regime("owner", maximize=h * prey - 40 * cull**2)
    assert model.steady_state().values["P"] == approx(0.024, abs=0.002)


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "worth"),
    [(log, 21 * log(100 / 21) - 420 * log(1.05)), (lambda q: q**0.5, (100 / (1 - 1.05**-2)) ** 0.5)],
    ids=["log", "root"],
)
def test_a_stock_that_is_eaten_for_ever_has_its_closed_form(gain, worth):
    model = Model()
    model.discount(0.05)
    stock, eaten = model.stock("R", initial=100), model.control("q", bounds=(0, None))
    model.next(stock, stock - eaten)
    model.regime("owner", maximize=gain(eaten))
    plan = model.path(years=5)
    assert plan.present_value == approx(worth) and not failed(plan)


@pytest.mark.exhaustive
def test_a_stock_that_grows_for_ever_keeps_its_price():
    model = Model()
    model.discount(0.05)
    capital, share = model.stock("K", initial=10), model.control("c")
    model.next(capital, 1.08 * capital * (1 - share))
    model.regime("owner", maximize=(share * capital) ** 0.5)
    plan = model.path(years=3)
    assert plan.shadow_prices["price_K"][0] == approx((10 / (1 - 1.08 / 1.05**2)) ** 0.5 / 20)


def test_a_plan_that_runs_its_stock_down_at_the_end_is_no_rival():
    model = Model()
    model.discount(0.05)
    capital, eaten = model.stock("K", initial=0.01), model.control("C", bounds=(0, None))
    model.next(capital, capital**0.3 - eaten)
    model.regime("owner", maximize=log(eaten))
    assert not failed(model.path(years=5))


def test_the_polish_does_not_leave_a_flat_optimum_for_extinction():
    assert load("moose").with_parameters(p=115.42).steady_state("LOF").objective == approx(491_049_360)


@pytest.mark.slow
def test_a_stock_is_taken_whole_where_the_equations_are_undefined_at_zero():
    model = load("trophy").with_parameters(kappa=0.3, alpha=54_000, a=0.0055, delta=0.14)
    plan = model.with_initial(X_y=290, X_f=29, X_m=21).path(years=30)
    assert plan.present_value > plan.search["best_simulated"] and plan.values["X"][29] < 1e-30
    assert {"extinction", "approximate_prices"} <= codes(plan)


@pytest.mark.slow
def test_a_stock_that_starts_empty_and_would_regrow():
    model = Model("empty")
    model.discount(0.1)
    x, taken = model.stock("X", initial=0), model.control("H", bounds=(0, None))
    model.rule("have", taken <= x)
    model.next(x, 1.4 * (x - taken) / (1 + 0.4 * (x - taken) / 5000))
    model.regime("owner", maximize=900 * taken)
    path = model.path(years=3)
    assert path.present_value == 0 and "no_finite_price" in [notice["code"] for notice in path.notices]
