import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx
from small_models import estates, fish_war

import harvestopt
from harvestopt import InputError, Model, SolveError
from harvestopt.analysis.checks.better_plan import gains_alone
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.games import checks, refinement
from harvestopt.model.problem import pose
from harvestopt.paths.optimization.replies import best_replies

RHO, WEIGHTS = 0.95, (0, 0.5)


def shares(alpha=0.5, weights=WEIGHTS):
    """V = A·log x + B, with A = (1 + weight)/(1 − αρ). Each catches 1/(αρA) of what is left."""
    slopes = (1 + np.array(weights)) / (1 - alpha * RHO)
    odds = 1 / (alpha * RHO * slopes)
    return odds / (1 + odds.sum()), slopes


@cache
def unequal(regime):
    return fish_war(weights=WEIGHTS, rates=regime == "open_loop").steady_state(regime)


@pytest.mark.parametrize("regime", ["open_loop", "feedback"])
def test_unequal_players_match_the_closed_form(regime):
    """Commitment to rates is here the same as feedback, whose catches are proportional to the stock."""
    (rates, slopes), found = shares(), unequal(regime)
    x = 1 - rates.sum()
    assert found.values.x == approx(x, rel=1e-5) and not found.warnings
    assert found.gains == approx({f"p{i}": np.log(rates[i] * x) + WEIGHTS[i] * np.log(x) for i in (0, 1)}, rel=1e-5)
    assert found.shadow_prices.to_dict() == approx({f"lambda.p{i}": slopes[i] / x for i in (0, 1)}, rel=1e-4)
    assert found.objective == approx(sum(found.gains.values()))


def test_an_equilibrium_is_saved_with_its_gains(tmp_path):
    unequal("open_loop").save(tmp_path / "game.json")
    assert harvestopt.load_solution(tmp_path / "game.json").to_dict() == unequal("open_loop").to_dict()


def test_the_cooperative_plan_is_no_equilibrium_of_either_kind():
    model, rate = fish_war(weights=WEIGHTS, rates=True), 0.2
    x = 1 - 2 * rate
    game = pose(model.with_initial(x=x)._spec, "open_loop")
    play = Trajectory(np.full((2, 1), x), np.full((1, 2), rate))
    finding = gains_alone(best_replies(game, model._settings, play))
    assert finding.verdict == "fail" and "Alone, p0 gets" in finding.text

    strategies = unequal("feedback")._result.evidence.equilibrium.function
    visited = [(0, np.array([[x]]))]
    assert checks.one_year_deviations(strategies, visited).verdict == "pass"

    class Cooperative(type(strategies)):
        def decide(self, stocks, year=0):
            return replace(super().decide(stocks, year), controls=np.tile(rate * stocks, 2))

    assert checks.one_year_deviations(Cooperative(**vars(strategies)), visited).verdict == "fail"


@pytest.mark.slow
def test_one_player_gives_the_ordinary_optimum():
    model = fish_war(weights=(0.3,))
    joint, *games = model.compare("joint", "open_loop", "feedback")
    for game in games:
        assert game.values[joint.values.index].tolist() == approx(joint.values.tolist())
        assert game.shadow_prices["lambda.p0"] == approx(joint.shadow_prices["lambda"]) and game.gains == {
            "p0": approx(joint.objective)
        }


@pytest.mark.slow
def test_commitment_to_numbers_leaves_the_split_open():
    found = fish_war().steady_state("open_loop")
    assert found.values.x == approx(0.475) and [notice["code"] for notice in found.notices] == [
        "continuum_of_equilibria"
    ]


@pytest.mark.slow
def test_an_open_loop_game_is_checked_explained_and_differentiated():
    found, (_rates, _) = unequal("open_loop"), shares()
    assert found.check().passed and "No player gains alone" in found.check().table.check.tolist()
    assert "lambda.p1" in str(found.explain())
    above, below = ((1 - shares(alpha)[0].sum()) ** (alpha / (1 - alpha)) for alpha in (0.5001, 0.4999))
    assert found.sensitivities("alpha").derivatives.loc["x", "alpha"] == approx((above - below) / 2e-4, rel=1e-5)
    assert not [name for name in found.sensitivities("alpha").derivatives.index if name.startswith("x.")]


@pytest.mark.slow
@pytest.mark.parametrize("regime", [pytest.param("open_loop", marks=pytest.mark.exhaustive), "feedback"])
def test_a_path_keeps_the_shares_and_a_free_end_takes_all(regime):
    model, (rates, _) = fish_war(weights=WEIGHTS, rates=regime == "open_loop"), shares()
    found = model.path(regime, years=3)
    catch = found.values.c0 * (found.values.x if regime == "open_loop" else 1)
    assert catch.tolist() == approx((rates[0] * found.values.x).tolist(), rel=1e-5)
    stocks = [1.0]
    for _ in range(600):
        stocks.append(((1 - rates.sum()) * stocks[-1]) ** 0.5)
    gains = np.log(rates).sum() + 2.5 * np.log(stocks)
    assert found.present_value == approx(gains @ RHO ** np.arange(601), rel=1e-5)
    if regime == "feedback":
        assert model.path(regime, years=2, end="free").final_stocks.x == approx(0, abs=1e-4)


@pytest.mark.slow
def test_estates_under_feedback_ignore_what_wanders_off():
    found = estates().steady_state("feedback")
    wanted = [size / 2 * (1 + r - 1.05 / stay) / r for stay, r, size in ((0.8, 0.8, 100), (0.9, 0.6, 150))]
    assert found.values[["left0", "left1"]].tolist() == approx(wanted, rel=2e-4)
    assert found.shadow_prices.tolist() == approx([1, 0, 0, 1.2], abs=1e-4)


@pytest.mark.slow
def test_strategies_under_shocks_lose_what_the_shock_takes_from_the_log():
    model, (rates, slopes) = fish_war(weights=WEIGHTS), shares()
    certain, random = (each.policy("feedback") for each in (model, model.with_shock("luck", "lognormal", 0.2)))
    assert pickle.loads(pickle.dumps(random))(x=0.5).tolist() == approx(0.5 * rates, rel=1e-4) and random.check()
    loss = slopes * np.log(1 + 0.2**2) / 2 * RHO / (1 - RHO)
    assert (certain.present_values - random.present_values).tolist() == approx(loss, rel=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("regime", ["open_loop", "feedback"])
def test_a_sweep_of_a_game_has_each_players_columns(regime):
    table = fish_war(weights=WEIGHTS, rates=True).sweep(regime, alpha=[0.4, 0.8]).table
    assert table.c1.tolist() == approx([shares(alpha)[0][1] for alpha in (0.4, 0.8)], rel=1e-4)
    assert {"gain.p0", "lambda.p1"} <= set(table.columns) and "x.p1" not in table.columns


@pytest.mark.slow
def test_a_point_from_which_a_player_runs_is_no_equilibrium():
    """One wants to match the other, who wants to differ: there is none in pure strategies."""
    model = Model()
    x, a, b = model.stock("x", initial=1), model.control("a"), model.control("b")
    model.discount(0.1)
    model.next(x, 0.5 * x + 0.5)
    model.regime(
        "game", players=[model.player("seeker", [a], x - (a - b) ** 2), model.player("hider", [b], x + (a - b) ** 2)]
    )
    with pytest.raises(SolveError, match="equilibrium"):
        model.steady_state()


@pytest.mark.parametrize("change", [0.005, 0.02, np.inf])
def test_a_rough_equilibrium_is_refused_above_one_per_cent(monkeypatch, change):
    def rough(stage, wanted):
        return replace(refinement.equilibrium(stage, wanted), change=change, is_accurate=False)

    monkeypatch.setattr("harvestopt.feedback.games.solve.equilibrium", rough)
    if change < 0.01:
        assert "differ by 0.5 %" in fish_war().steady_state("feedback").warnings[0]
    else:
        with pytest.raises(SolveError, match="no two grids agree"):
            fish_war().steady_state("feedback")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_game_whose_stock_dies_out_at_once_still_has_a_grid():
    model = Model("depensatory")
    model.discount(0.05)
    x = model.stock("x", initial=25)
    rates = [model.control(name, bounds=(0, 0.5)) for name in "gh"]
    left = x * (1 - sum(rates))
    model.next(x, 125 * left**2 / (900 + left**2))
    players = [model.player(f"of_{h}", controls=[h], maximize=h * x - (h * x) ** 2 / 200) for h in rates]
    model.regime("feedback", players=players, strategies="feedback")
    assert model.steady_state().values["x"] == 0


def test_backward_induction_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(refinement, "_INDUCTION", replace(refinement._INDUCTION, most_rounds=3))
    with pytest.raises(SolveError, match="did not converge"):
        fish_war().steady_state("feedback")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_estates_of_the_moose_add_up_to_the_moose_and_lose_by_going_alone():
    joint, apart = harvestopt.load("moose_areas").compare("joint", "open_loop")
    assert joint.objective == approx(harvestopt.load("moose").steady_state("LOF").objective)
    assert 0.9 * joint.objective < apart.objective < joint.objective and apart.gains["upland"] > apart.gains["valley"]


@pytest.mark.parametrize(
    ("owned", "message"),
    [
        ((["c0", "c1"], ["c1"]), "c1 belongs to a and b"),
        ((["c0"], ["c0"]), "c1 belongs to no player"),
        ((["c0"], []), "b has no control"),
        ((["c0"], ["c7"]), "player b: There is no control 'c7'"),
    ],
)
def test_each_control_needs_one_owner(owned, message):
    model = fish_war()
    with pytest.raises(InputError, match=message):
        model.regime(
            "game",
            players=[model.player(name, controls, model["x"]) for name, controls in zip("ab", owned, strict=True)],
        )
        model.steady_state("game")


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.plan("open_loop"),
        lambda m: m.simulate("feedback", 3),
        lambda m: m.risk("feedback"),
        lambda m: m.policy("open_loop"),
        lambda m: m.to_pyomo("open_loop"),
        lambda m: m.steady_state("open_loop", certify=True),
        lambda m: m.steady_state("feedback", period=2),
        lambda m: unequal("feedback").explain(),
    ],
)
def test_a_command_that_has_no_meaning_for_a_game_says_so(call):
    with pytest.raises(InputError, match=r"has no meaning for \w+(, a game|: its players)"):
        call(fish_war())


def pollution(persistence=0.95):
    model = Model()
    model.discount(0.05)
    stock, controls = (
        model.stock("S", initial=5, bounds=None),
        [model.control(name, bounds=None) for name in ("a", "b")],
    )
    model.next(stock, persistence * stock + sum(controls))
    gain = model.define("gain", 10 * controls[0] - controls[0] ** 2 / 2)
    gains = (gain - 0.05 * stock**2 / 2, 8 * controls[1] - controls[1] ** 2 / 2 - 0.1 * stock**2 / 2)
    players = [model.player(name, [control], each) for name, control, each in zip("AB", controls, gains, strict=True)]
    model.regime("open_loop", players=players)
    model.regime("feedback", players=players, strategies="feedback")
    return model


@pytest.mark.slow
def test_a_linear_quadratic_game_matches_the_riccati_recursion():
    rho, values, state = 1 / 1.05, np.zeros((2, 2, 2)), np.array([1.0, 0])
    for _ in range(500):
        # With z = (S, 1), a player's value is z·V·z/2, and their control is F·z.
        slopes, wants = rho * values[:, 0], np.outer([10, 8], [0, 1])
        rule = np.linalg.solve(np.eye(2) - slopes[:, [0, 0]], wants + slopes * [0.95, 1])
        move = np.array([0.95 * state + rule.sum(axis=0), [0, 1]])
        values = np.array(
            [
                np.outer(w, f) + np.outer(f, w) - np.outer(f, f) - d * np.outer(state, state) + rho * move.T @ v @ move
                for w, f, d, v in zip(wants, rule, (0.05, 0.1), values, strict=True)
            ]
        )
    found = pollution().steady_state("feedback")
    assert approx(move[0, 1] / (1 - move[0, 0]), rel=1e-4) == found.values.S and not found.warnings


@pytest.mark.slow
def test_a_rule_on_the_final_stock_binds_every_player_and_leaves_the_split_open():
    found = pollution().with_rule("cap", "S <= 10 @ end").path("open_loop", 3, end="free")
    assert approx(10) == found.final_stocks.S and (found.final_prices[["price_cap.A", "price_cap.B"]] > 0).all()
    assert [notice["code"] for notice in found.notices] == ["continuum_of_equilibria"]


@pytest.mark.slow
def test_a_rule_on_a_fixed_control_still_binds_the_others():
    found = pollution(0.5).with_fixed(a="0.2*S").with_rule("cap", "a <= 1.5").steady_state("open_loop")
    assert approx(7.5) == found.values.S


@pytest.mark.slow
def test_both_equilibria_of_a_coordination_game_are_found():
    model = Model()
    x, a, b = model.stock("x", initial=1), model.control("a"), model.control("b")
    model.discount(0.1)
    model.next(x, 0.5 * x + 0.1 + a + b)
    players = [
        model.player(name, [own], own * (2 * other - 1) + 0.01 * x) for name, own, other in (("A", a, b), ("B", b, a))
    ]
    model.regime("game", players=players)
    found = model.steady_state()
    assert [found.values.a, *(other["values"].a for other in found.other_optima)] == [1, 0]
    assert "several_equilibria" in [notice["code"] for notice in found.notices]


@pytest.mark.slow
def test_strategies_are_blank_where_the_stocks_leave_the_grid():
    found = fish_war().policy("feedback", over={"x": [0, 0.5]})
    assert found.table.c0.tolist() == approx([np.nan, 0.5 * shares(weights=(0, 0))[0][0]], rel=1e-4, nan_ok=True)
    assert [notice["code"] for notice in found.notices] == ["rows_unknown"]


@pytest.mark.slow
def test_two_owners_of_deposits_play_cournot_with_hotellings_rents():
    model = Model("duopoly")
    model.discount(0.08)
    x, q = {i: model.stock(f"X{i}", initial=20 * i) for i in (1, 2)}, {}
    for i in x:
        q[i] = model.control(f"q{i}", bounds=(0, None))
        model.next(x[i], x[i] - q[i])
    model.regime("rivals", players=[model.player(f"p{i}", [q[i]], (100 - 5 * (q[1] + q[2])) * q[i]) for i in x])
    taken = model.path(years=25).values
    for i in x:
        margin = ((100 - 5 * (taken["q1"] + taken["q2"] + taken[f"q{i}"])) / 1.08**taken.index)[taken[f"q{i}"] > 0]
        assert taken[f"q{i}"].sum() == approx(20 * i) and list(margin) == approx([margin[0]] * len(margin), rel=1e-8)


def test_strategies_that_the_regime_fixes_are_tabulated_and_called():
    model = Model("treaty")
    model.discount(0.1)
    x = model.stock("X", initial=0.6)
    efforts = {name: model.control(name, bounds=(0, 0.45)) for name in "ab"}
    model.next(x, (x * (1 - sum(efforts.values()))) ** 0.5)
    players = [model.player(name.upper(), controls=[each], maximize=each * x) for name, each in efforts.items()]
    model.regime("fixed", players=players, strategies="feedback", fix={"a": 0.1, "b": 0.2})
    strategies = model.policy(over={"X": [0.5, 0.7]})
    assert list(strategies.table["a"]) == [0.1, 0.1] and strategies(X=0.5)["b"] == 0.2
