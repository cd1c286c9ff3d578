"""States, events and options, against closed forms and plain dynamic programmes."""

import json
import pickle
from functools import cache
from itertools import product

import numpy as np
import pytest
from pyomo.environ import exp, log

from harvestopt import InputError, Model, load_solution

RHO = 1 / 1.1
WEATHER = ((0.9, 0.1), (0.2, 0.8))
SEASONS = ((0, 1), (1, 0))
WEIGHTS = (1, 2, 3, 4.5, 5, 5.2)
NOT_OFFERED = "is not offered for a model with states, events or options"


def started(initial, delta=0.1):
    model = Model("small")
    model.discount(model.parameter("delta", delta))
    return model, model.stock("X", initial=initial, shadow_price="price")


def climate(transition=WEATHER, delta=0.1):
    """A logarithmic gain with growth by a square root. The best share caught depends on the level alone."""
    model, X = started(1.5, delta)
    state = model.state("climate", ["good", "bad"], transition=transition)
    H = model.define("H", model.control("h", bounds=(0, 1)) * X)
    model.next(X, state.pick(good=model.parameter("A", 2), bad=1) * (X - H) ** 0.5)
    model.regime("owner", maximize=state.pick(good=1, bad=2) * log(H))
    return model


def closed_form(transition=WEATHER, rho=RHO):
    """By level: the share h, and the slope B and the constant C of V = B·log X + C."""
    P, weights = np.array(transition), np.array([1, 2])
    B = np.linalg.solve(np.eye(2) - rho * P / 2, weights)
    h = weights / B
    yearly = weights * np.log(h) + rho * P @ B * np.log([2, 1] * np.sqrt(1 - h))
    return h, B, np.linalg.solve(np.eye(2) - rho * P, yearly) if rho < 1 else yearly


@cache
def climate_rule():
    return climate().policy(over={"X": [1, 2], "climate": "good,bad"})


def fire(chance):
    """A fire halves the stock. `chance` is a function of the model and of the escapement."""
    model, X = started(1.5)
    H = model.define("H", model.control("h", bounds=(0, 1)) * X)
    model.next(X, (2 - model.event("fire", chance=chance(model, X - H))) * (X - H) ** 0.5)
    model.regime("owner", maximize=log(H))
    return model


def steady_fire():
    return fire(lambda model, _: model.parameter("p", 0.2))


def stand(delta=0.1):
    """A stand that is left to grow, or is cut and planted anew."""
    model, X = started(10, delta)
    cut = model.control("cut", options=[0, 1])
    model.next(X, 10 * cut + (1 - cut) * (X + 0.3 * X * (1 - X / 100)))
    model.regime("owner", maximize=cut * (X - model.parameter("c", 9)))
    return model


def volumes(years=40):
    found = [10.0]
    for _ in range(years):
        found.append(found[-1] * (1.3 - 0.003 * found[-1]))
    return np.array(found)


def rotations():
    """The present value of cutting at each age, for ever."""
    ages = np.arange(41)
    return RHO**ages * (volumes() - 9) / (1 - RHO ** (ages + 1))


def by_escapement(grid, gain, outcomes):
    """V on a `grid`. `gain` takes the stock and the escapement; `outcomes` lists each chance and next stock."""
    with np.errstate(all="ignore"):
        gains = np.where(grid <= grid[:, None], np.nan_to_num(gain(grid[:, None], grid), nan=-1e9, neginf=-1e9), -1e9)
    V = np.zeros(len(grid))
    for _ in range(160):
        V = (gains + RHO * sum(chance * np.interp(after, grid, V) for chance, after in outcomes)).max(axis=1)
    return V


def test_the_rule_of_a_markov_state_is_the_closed_form():
    h, B, C = closed_form()
    rule = climate_rule()
    for i, level in enumerate(["good", "bad"]):
        assert rule.by_state[level]["present_value"] == pytest.approx(B[i] * np.log(1.5) + C[i], rel=1e-5)
        assert rule.by_state[level]["shadow_prices"]["price"] == pytest.approx(B[i] / 1.5, rel=1e-4)
    assert rule.table["h"].tolist() == pytest.approx([*h, *h], rel=1e-4)
    assert rule.check()
    assert json.loads(json.dumps(rule.to_dict()))["by_state"].keys() == {"good", "bad"}


def test_a_pickled_rule_is_called_with_levels_also_beyond_its_grid():
    rule = pickle.loads(pickle.dumps(climate_rule()))
    h = closed_form()[0]
    assert rule(1.0)["h"] == pytest.approx(h[0], rel=1e-4)
    assert rule(X=[1, 9], climate=["bad", "good"])["h"].tolist() == pytest.approx(h[::-1], rel=1e-4)
    with pytest.raises(InputError, match="no level 'ugly'"):
        rule(climate="ugly")


def test_the_rule_is_right_at_stocks_that_a_season_never_sees():
    rule = climate(SEASONS).policy()
    h = closed_form(SEASONS)[0]
    assert rule(X=0.6, climate="bad")["h"] == pytest.approx(h[1], rel=1e-4)
    table = str(rule).split("Decision table")[1].split("\n\n")[0].splitlines()[2:]
    assert np.loadtxt(table)[:, 1:] == pytest.approx(np.tile(h, (len(table), 1)), abs=2e-4)


def test_the_steady_state_keeps_the_initial_level():
    model = climate().with_initial(climate="bad")
    h, B, _ = closed_form()
    steady = model.steady_state()
    assert steady.values["X"] == pytest.approx(1 - h[1], rel=1e-4)
    assert steady.shadow_prices["price"] == pytest.approx(B[1] / (1 - h[1]), rel=1e-4)
    assert "next_X" in str(steady.explain())


@pytest.mark.slow
def test_certain_seasons_give_their_cycle_though_growth_is_infinitely_steep_at_zero():
    cycle = climate(SEASONS).steady_state()
    assert sorted(cycle.values["h"]) == pytest.approx(closed_form(SEASONS)[0], rel=1e-4)


def test_a_path_is_saved_and_loaded(tmp_path):
    path = climate().path(years=3)
    h, B, C = closed_form()
    assert path.values["X"][1] == pytest.approx(2 * np.sqrt(1.5 * (1 - h[0])), rel=1e-4)
    path.save(tmp_path / "path.json")
    loaded = load_solution(tmp_path / "path.json")
    assert loaded.present_value == pytest.approx(B[0] * np.log(1.5) + C[0], rel=1e-5)
    assert str(loaded) == str(path)


def test_without_discounting_the_mean_gain_is_the_closed_form():
    h, _, yearly = closed_form(rho=1)
    rule = climate(delta=0).policy()
    assert rule.mean_gain == pytest.approx(yearly @ [2 / 3, 1 / 3], rel=1e-4)
    assert rule.values["h"] == pytest.approx(h[0], rel=1e-4)


def test_a_sweep_follows_the_rule_and_claims_no_search_for_switches():
    sweep = climate().sweep(vary={"A": [2, 3]})
    assert sweep.table["X"].tolist() == pytest.approx(np.array([4, 9]) * (1 - closed_form()[0][0]), rel=1e-4)
    assert "Switch points are not sought" in str(sweep)


@pytest.mark.slow
def test_a_rule_in_the_level_is_tuned_to_the_optimum():
    h = closed_form()[0]
    risk = climate().risk(years=40, draws=200, policies=["h=u+v*climate.bad"], tune={"u": 0.4, "v": 0})
    tuned = risk.to_dict()["policies"][0]["tuned"]
    assert [tuned["u"], tuned["u"] + tuned["v"]] == pytest.approx(h, abs=5e-3)


@pytest.mark.slow
def test_two_states_and_two_stocks_that_do_not_interact(tmp_path):
    model, X = started(1.5)
    gain = 0
    for name, stock, transition in [("climate", X, WEATHER), ("season", model.stock("Y", initial=1), SEASONS)]:
        state = model.state(name, ["good", "bad"], transition=transition)
        h = model.control(f"h_{name}", bounds=(0, 1))
        model.next(stock, state.pick(good=2, bad=1) * (stock - h * stock) ** 0.5)
        gain += state.pick(good=1, bad=2) * log(h * stock)
    model.regime("owner", maximize=gain)
    rule = model.policy()
    (h, B, C), (g, _, D) = closed_form(), closed_form(SEASONS)
    found = rule.by_state["bad,good"]
    assert found["present_value"] == pytest.approx(B[1] * np.log(1.5) + C[1] + D[0], rel=1e-3)
    assert [found["values"]["h_climate"], found["values"]["h_season"]] == pytest.approx([h[1], g[0]], rel=2e-3)
    rule.plot().savefig(tmp_path / "rule.png")


def test_a_chance_that_depends_on_the_catch():
    rule = fire(lambda _, S: exp(-2 * S)).policy()
    S = np.linspace(0.05, 2.5, 981)
    V = by_escapement(S, lambda x, s: np.log(x - s), [(np.exp(-2 * S), S**0.5), (1 - np.exp(-2 * S), 2 * S**0.5)])
    assert rule.present_value == pytest.approx(np.interp(1.5, S, V), rel=1e-4)


def test_a_rule_holds_even_after_an_event():
    model = steady_fire().with_rule("floor", "X >= 0.8")
    S = np.linspace(0.64, 2.5, 931)
    V = by_escapement(S, lambda x, s: np.log(x - s), [(0.2, S**0.5), (0.8, 2 * S**0.5)])
    rule = model.policy()
    assert rule.present_value == pytest.approx(np.interp(1.5, S, V), rel=1e-4)
    assert rule(1.0)["h"] == pytest.approx(0.36, rel=1e-4)


def test_a_sure_event_has_no_steady_state_without_it():
    with pytest.raises(InputError, match="fire is sure to happen"):
        fire(lambda *_: 1).steady_state()


def test_options_give_the_best_rotation():
    model = stand()
    assert model.policy().present_value == pytest.approx(rotations().max(), rel=1e-5)
    assert model.path(years=3).present_value == pytest.approx(rotations().max(), rel=1e-6)
    assert len(model.steady_state().values) == rotations().argmax() + 1
    assert model.check()


def test_options_without_discounting_give_the_highest_mean_gain():
    assert stand(0).steady_state().objective == pytest.approx(((volumes() - 9) / np.arange(1, 42)).max())


@pytest.mark.parametrize("years", [1, 5, 13])
def test_a_free_end_has_the_best_of_all_schedules(years):
    cuts = np.array(list(product([0, 1], repeat=years)))
    ages, worth = np.zeros(len(cuts), dtype=int), 0
    for year, cut in enumerate(cuts.T):
        worth += RHO**year * cut * (volumes()[ages] - 9)
        ages = (ages + 1) * (1 - cut)
    path = stand().path(years=years, end="free")
    assert path.present_value == pytest.approx(worth.max())
    assert path.check()


def test_a_rule_at_the_end_leaves_the_stand_uncut():
    path = stand().with_rule("left", "X >= 60 @ end").path(years=12, end="free")
    assert path.present_value == pytest.approx(RHO * (volumes()[1] - 9))
    assert f"{volumes()[10]:.3f}" in str(path)


def test_a_fixed_cost_of_fishing_makes_pulses():
    model, X = started(50)
    go = model.control("go", options=[0, 1])
    S = X * (1 - go * model.control("h", bounds=(0, 1)))
    model.next(X, S + 0.5 * S * (1 - S / 100))
    model.regime("owner", maximize=X - S - 5 * go)
    grid = np.linspace(0, 100, 1001)
    V = by_escapement(grid, lambda x, s: x - s - 5 * (s < x), [(1, grid * (1.5 - grid / 200))])
    assert model.path(years=5).present_value == pytest.approx(V[500], rel=1e-4)
    assert model.policy().present_value == pytest.approx(V[500], rel=1e-4)


def test_a_fixed_option_must_be_one_of_the_options():
    model = stand()
    assert model.with_fixed(cut=1).path(years=2).present_value == pytest.approx(1 / (1 - RHO))
    for policy, words in [(0.5, "Choose from: 0, 1"), ("c/18", r"can be 0\.5"), ("X/100", "varies with X")]:
        with pytest.raises(InputError, match=words):
            model.with_fixed(cut=policy).path(years=2)


def ages(cost=0):
    """Six ages with 10 recruits a year. With a `cost`, the fleet sails or stays at home."""
    model = Model("ages")
    model.discount(0.1)
    go = model.control("go", options=[0, 1]) if cost else 1
    N = [model.stock(f"N{age}", initial=10, doc=f"fish of age {age}") for age in range(1, 7)]
    caught = [go * model.control(f"h{age}", bounds=(0, 1)) * n for age, n in enumerate(N, 1)]
    for n, arriving in zip(N, [10, *(0.8 * (n - c) for n, c in zip(N, caught, strict=True))], strict=False):
        model.next(n, arriving)
    model.regime("owner", maximize=sum(w * c for w, c in zip(WEIGHTS, caught, strict=True)) - cost * go)
    return model


@pytest.mark.slow
def test_six_ages_with_a_fixed_cost_get_the_best_schedule_that_repeats():
    schedules = [
        np.append(first, np.resize(np.arange(period) == 0, 192))
        for first in product([0, 1], repeat=8)
        for period in range(1, 6)
    ]
    prices, later = np.zeros((len(schedules), 7)), 0
    for go in np.transpose(schedules)[::-1]:
        later = RHO * (later + 10 * prices[:, 0]) - 10 * go
        prices[:, :6] = np.maximum(np.outer(go, WEIGHTS), 0.8 * RHO * prices[:, 1:])
    assert ages(10).policy().present_value == pytest.approx((later + 10 * prices.sum(axis=1)).max(), rel=1e-6)


def test_six_ages_without_chance_get_a_table_by_age(tmp_path):
    prices = [max(w * (0.8 * RHO) ** wait for wait, w in enumerate(WEIGHTS[age:])) for age in range(6)]
    rule = ages().policy()
    assert rule.shadow_prices.tolist() == pytest.approx(prices)
    assert rule.present_value == pytest.approx(10 * sum(prices) + 100 * prices[0])
    assert "By age" in str(rule)
    assert pickle.loads(pickle.dumps(rule))(N1=5).tolist() == pytest.approx([0, 0, 0, 1, 1, 1])
    rule.plot().savefig(tmp_path / "rule.png")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.report("report.html"), f"report {NOT_OFFERED}"),
        (lambda model: model.plan(years=3), f"plan {NOT_OFFERED}"),
        (lambda model: model.doctor(), f"doctor {NOT_OFFERED}"),
        (lambda model: model.to_pyomo(), NOT_OFFERED),
        (lambda model: model.to_pyomo(years=3), NOT_OFFERED),
        (lambda model: model.incentives(toward="owner", on="X"), NOT_OFFERED),
        (lambda model: model.steady_state(certify=True), NOT_OFFERED),
        (lambda model: model.path(years=3, start={"X": 1}), NOT_OFFERED),
        (lambda model: model.steady_state().sensitivities(), f"sensitivity {NOT_OFFERED}"),
        (lambda model: model.risk(years=3, implement={"cut": 0.1}), "cut has options"),
    ],
)
def test_what_cannot_honour_options_refuses(call, words):
    with pytest.raises(InputError, match=words):
        call(stand())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fire(lambda *_: 20), "Give a number from 0 to 1"),
        (lambda: fire(lambda _, S: S).policy(), "which can be reached"),
        (lambda: climate([[0.9, 0.2], [0.2, 0.8]]), r"add up to 1\.1"),
        (lambda: climate().path(years=3, end="free"), "no last year"),
        (lambda: climate().with_rule("left", "X >= 1.9 @ end").path(years=3), "cannot obey a rule at the end"),
        (lambda: climate().sweep(vary={"climate": "good,bad"}), "is a state, and cannot be swept"),
        (lambda: Model().state("s", ["a", "b"], transition=SEASONS).pick(a=1), "gives nothing for b"),
        (lambda: Model().state("s", [f"a{i}" for i in range(65)], transition=np.eye(65)), "the limit is 64"),
        (lambda: Model().control("h", options=range(65)), "the limit is 64"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_row_of_formulas_must_add_up_wherever_the_stock_goes():
    model, X = started(0.5)
    state = model.state("sea", ["rich", "poor"], transition=[[0.75, X / 2], [0, 1]])
    h = model.control("h", bounds=(0, 1))
    model.next(X, state.pick(rich=1, poor=0.5) * (X - h * X) ** 0.5)
    model.regime("owner", maximize=h * X)
    with pytest.raises(InputError, match="must add up to 1"):
        model.policy()


def test_a_fit_takes_an_event_of_known_chance_and_refuses_a_state(tmp_path):
    def herd(winter):
        model, X = started(100)
        model.next(X, X * model.parameter("growth", 1) * (1 - 0.25 * winter(model)))
        return model

    (tmp_path / "t.csv").write_text("year,count\n" + "".join(f"{2010 + t},{100 * 1.14**t}\n" for t in range(8)))
    table = {"file": str(tmp_path / "t.csv"), "year": "year", "columns": {"count": {"is": "X", "error": "1%"}}}
    mapping = {"table": table, "estimate": ["growth"]}
    fit = herd(lambda model: model.event("winter", chance=0.2)).fit(mapping)
    assert fit.estimates.loc["growth", "value"] == pytest.approx(1.14 / 0.95, rel=1e-3)
    with pytest.raises(InputError, match="take no model with states"):
        herd(lambda model: model.state("winter", ["mild", "hard"], transition=WEATHER).hard).fit(mapping)


@pytest.mark.parametrize("strategies", ["feedback", "open_loop"])
def test_a_game_with_an_event_is_refused(strategies):
    model, X = started(1)
    catches = {name: model.control(name) for name in "ab"}
    model.next(X, (2 - model.event("fire", chance=0.2)) * (X - sum(catches.values())) ** 0.5)
    players = [model.player(f"fleet_{name}", controls=[c], maximize=log(c)) for name, c in catches.items()]
    model.regime("war", players=players, strategies=strategies)
    for call in (model.steady_state, model.check):
        with pytest.raises(InputError, match=f"A game {NOT_OFFERED}"):
            call()
