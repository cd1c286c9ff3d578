"""The feedback rule against closed forms, and its refusals."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pyomo.environ import log
from scipy.linalg import solve_discrete_are
from small_models import brock_mirman, cake, escapement, fishery

from harvestopt import HarvestWarning, InputError, Model, load
from harvestopt.feedback.policy.certain import exact
from harvestopt.feedback.policy.certain.accuracy import accuracy_notices, accuracy_of
from harvestopt.interface.cli import main
from harvestopt.paths.optimization.starts import path_starts

pytestmark = pytest.mark.filterwarnings("ignore::harvestopt.HarvestWarning")
ALPHA, RHO = 0.4, 1 / 1.1


def codes(result):
    return {notice["code"] for notice in result.notices}


def lake(start=0.5):
    """A shallow lake, with a clear and a turbid long run."""
    model = Model("lake")
    model.discount(0.03)
    x, load = model.stock("x", initial=start), model.control("a", bounds=(0, 2))
    model.next(x, 0.35 * x + x**2 / (1 + x**2) + load)
    model.regime("planner", maximize=log(load) - x**2 / 2)
    return model


@cache
def growth_rule():
    return brock_mirman(ALPHA).policy(over={"X": "0:1:5"})


@pytest.mark.slow
def test_brock_mirman_has_its_closed_form():
    rule, saved = growth_rule(), ALPHA * RHO
    table = rule.table[1:]
    constant = (np.log(1 - saved) + saved / (1 - saved) * np.log(saved)) / (1 - RHO)
    assert list(table.h) == pytest.approx([1 - saved] * 4, rel=1e-6)
    assert list(table["lambda"]) == pytest.approx(list(1 / (1 - saved) / table.X), rel=1e-6)
    assert list(table.present_value) == pytest.approx(list(constant + np.log(table.X) / (1 - saved)), rel=1e-6)
    assert rule.present_value == pytest.approx(constant + np.log(0.05) / (1 - saved), rel=1e-6)
    (long_run,) = rule.long_runs
    assert long_run["values"]["X"] == pytest.approx(saved ** (ALPHA / (1 - ALPHA)))
    assert long_run["eigenvalues"] == pytest.approx([ALPHA], abs=1e-6)
    assert rule.thresholds == []
    assert rule.accuracy["bellman_residual"] < 1e-4
    assert rule.accuracy["simulated_value"] == pytest.approx(rule.present_value, rel=1e-6)


def test_stocks_without_a_feasible_plan_are_blank():
    rule = growth_rule()
    row = rule.to_dict()["rows"][0]
    assert (row["status"], row["present_value"], row["values"]) == ("infeasible", None, {"X": 0, "h": None})
    assert codes(rule) == {"infeasible_stocks"}
    with pytest.warns(HarvestWarning, match="no plan"):
        assert np.isnan(rule(0)["h"])


def test_constant_escapement_in_every_form_of_call():
    rule, stocks = escapement().policy(), np.array([0.1, 30, 0.399, 0.401, 1.1])
    catches = pytest.approx(np.maximum(stocks - 0.4, 0), abs=1e-7)
    assert rule.accuracy["grid"]["X"]["to"] < 30
    assert rule(X=stocks)["Y"].to_numpy() == catches
    assert rule(pd.DataFrame({"X": [0.7], "Y": [9]}))["Y"][0] == pytest.approx(0.3)
    for controls in (rule(0.9), rule({"X": 0.9}), rule(rule.values), rule()):
        assert dict(controls) == pytest.approx({"Y": 0.5})
    assert rule(X=[]).shape == (0, 1)
    assert dict(rule.shadow_prices) == pytest.approx({"lambda": 3, "omega": 0})
    assert rule.long_runs[0]["eigenvalues"] == [0]
    assert rule.thresholds == []


def test_an_unpickled_rule_is_called():
    assert pickle.loads(pickle.dumps(growth_rule()))(0.3).equals(growth_rule()(0.3))


def test_a_skiba_point_divides_two_long_runs():
    rule = lake().policy()
    (threshold,) = rule.thresholds
    assert threshold["value"] == pytest.approx(0.8072, abs=1e-3)
    assert [threshold[key] for key in ("stock", "below", "above", "jumps", "exact")] == ["x", 0, 1, True, True]
    assert [each["values"]["x"] for each in rule.long_runs] == pytest.approx([0.453, 1.437], abs=1e-3)
    assert [each["from_initial"] for each in rule.long_runs] == [True, False]
    # Far closer to it than the grid can tell.
    assert list(rule(threshold["value"] + np.array([-1e-6, 1e-6]))["a"]) == pytest.approx([0.091, 0.202], abs=2e-3)
    assert not rule.warnings


@pytest.mark.slow
def test_paths_from_either_side_of_a_skiba_point_are_worth_the_same():
    level = lake().policy().thresholds[0]["value"]
    below, above = (lake(level + step).path(years=60) for step in (-1e-6, 1e-6))
    assert below.present_value == pytest.approx(above.present_value, abs=1e-4)
    assert below.final_stocks["x"] < level < above.final_stocks["x"]


@pytest.mark.slow
def test_two_stocks_have_an_exact_threshold_along_each():
    model = Model("lake and mud")
    model.discount(0.03)
    x, y, load = model.stock("x", initial=0.5), model.stock("y", initial=0.3), model.control("a", bounds=(0, 2))
    model.next(x, 0.3 * x + x**2 / (1 + x**2) + load + 0.05 * y)
    model.next(y, 0.7 * y + 0.3 * x)
    model.regime("planner", maximize=log(load) - x**2 / 2)
    found = model.policy().thresholds
    assert [(each["stock"], each["jumps"], each["exact"]) for each in found] == [("x", True, True), ("y", True, True)]
    below, above = (model.with_initial(y=found[1]["value"] + step).path(years=60) for step in (-1e-4, 1e-4))
    assert below.final_stocks["x"] < 1 < above.final_stocks["x"]


@pytest.mark.slow
def test_a_fixed_policy_has_a_threshold_at_its_unstable_steady_state():
    model = Model("allee")
    model.discount(0.05)
    x, h = model.stock("X", initial=0.6), model.control("h")
    model.next(x, x + x * (x - 0.2) * (1 - x) - h * x)
    model.regime("custom", maximize=h * x, fix={"h": 0.07})
    rule = model.policy()
    assert rule.thresholds == [
        {"stock": "X", "value": pytest.approx(0.3), "below": 1, "above": 0, "jumps": False, "exact": True}
    ]
    assert [each["kind"] for each in rule.long_runs] == ["steady", "extinction"]
    assert [each["eigenvalues"][0] for each in rule.long_runs] == pytest.approx([0.46, 0.73], abs=1e-6)


@pytest.mark.slow
def test_a_linear_quadratic_rule_is_riccatis_and_spirals():
    a, b, model = np.array([[0.7, -0.5], [0.5, 0.7]]), np.array([[1.0], [0.0]]), Model("spiral")
    model.discount(0.1)
    x, y = (model.stock(name, initial=1, bounds=(None, None)) for name in "xy")
    u = model.control("u", bounds=(None, None))
    model.next(x, 0.7 * x - 0.5 * y + u)
    model.next(y, 0.5 * x + 0.7 * y)
    model.regime("planner", maximize=-(x**2) - y**2 - 5 * u**2)
    cost = solve_discrete_are(RHO**0.5 * a, RHO**0.5 * b, np.eye(2), [[5]])
    gain = RHO * b.T @ cost @ a / (5 + RHO * b.T @ cost @ b)
    rule = model.policy(over={"x": [-1, 2], "y": [0.5, -1]})
    stocks = rule.table[["x", "y"]].to_numpy()
    assert rule.table["u"].to_numpy() == pytest.approx(-stocks @ gain[0], abs=1e-6)
    assert rule.table[["price_x", "price_y"]].to_numpy() == pytest.approx(-2 * stocks @ cost, abs=1e-6)
    assert rule([-1, 0.5])["u"] == pytest.approx(rule.table["u"][0]) == rule(stocks)["u"][0]
    root = max(np.linalg.eigvals(a - b @ gain), key=lambda root: root.imag)
    assert rule.to_dict()["long_runs"][0]["eigenvalues"] == [
        pytest.approx({"real": root.real, "imag": sign * root.imag}, abs=1e-5) for sign in (1, -1)
    ]
    assert rule.thresholds == []
    assert rule.plot().axes[0].get_title() == "Phase diagram, with basins"


@pytest.mark.slow
def test_with_no_discounting_there_is_a_rule_but_no_value():
    model = fishery(delta=0)
    rule = model.policy(over={"X": [0.8]})
    assert rule.present_value is rule.rows[0]["present_value"] is rule.accuracy["simulated_value"] is None
    assert rule.table["Y"][0] == pytest.approx(model.with_initial(X=0.8).path(years=1).values["Y"][0], rel=1e-6)
    assert rule.long_runs[0]["values"]["X"] == pytest.approx(0.5)
    assert len(rule.plot().axes) == 2


@pytest.mark.slow
def test_parameters_by_year_give_the_rule_of_year_0():
    model = load("fishery").with_parameters(r=[0.2, 0.3, 0.5]).with_rule("floor", "X >= 0.15")
    rule = model.with_rule("target", "X >= 0.9", years="end").policy(over={"X": [0.1, 0.7]})
    assert codes(rule) == {"first_year_rule", "final_rules_ignored", "infeasible_stocks"}
    assert rule.table["Y"][1] == pytest.approx(model.with_initial(X=0.7).path(years=1).values["Y"][0], rel=1e-6)
    assert rule.long_runs[0]["eigenvalues"] == pytest.approx(load("fishery").policy().long_runs[0]["eigenvalues"])


@pytest.mark.slow
def test_a_cake_decays_at_the_discount_factor():
    rule = cake().policy()
    assert rule(40)["Y"] == pytest.approx(40 * (1 - RHO), rel=1e-6)
    assert [(each["kind"], each["eigenvalues"]) for each in rule.long_runs] == [("extinction", [pytest.approx(RHO)])]


@pytest.mark.exhaustive
def test_a_continuum_of_steady_states_has_no_thresholds():
    model = Model("range")
    model.discount(0.1)
    area, x, y = model.stock("A", initial=2), model.stock("X", initial=0.2), model.control("Y", bounds=(0, None))
    model.next(area, area)
    model.next(x, x + 0.5 * x * (1 - x / area) - y)
    model.regime("owner", maximize=10 * y - y**2 / 2)
    rule = model.policy()
    assert rule.thresholds == [] and "unknown_long_run" in codes(rule)
    assert rule(A=1, X=0.4)["Y"] == pytest.approx(0.12)


@pytest.mark.exhaustive
def test_three_stocks_have_exact_rows_and_a_notice():
    moose = load("moose")
    rule = moose.policy("OM", over={"X_f": [60_000]})
    path = moose.with_initial(X_f=60_000).path("OM", years=1)
    assert rule.rows[0]["values"] == pytest.approx(dict(path.values.loc[0]), rel=1e-6)
    assert rule.rows[0]["shadow_prices"] == pytest.approx(dict(path.shadow_prices.loc[0]), rel=1e-6)
    assert "coarse_grid" in codes(rule) and rule.thresholds == []


@pytest.mark.slow
def test_a_rule_that_misses_the_best_path_starts_from_it_too(monkeypatch):
    def turbid(rule, runs):
        end = max(rule.terminals, key=lambda each: each.cycle.stocks.max())
        return [(end.approach(row, rule.years), end) for row in runs.stocks[0]]

    best = lake(0.8).path(years=1)
    monkeypatch.setattr(exact.ExactRule, "starts", turbid)
    monkeypatch.setattr(exact.GridRule, "worth", lambda grid, runs: np.full(runs.stocks.shape[1], -1e9))
    rule = lake(0.8).policy(over={"x": [0.8]})
    assert "rule_differs" in codes(rule) and rule.rows[0]["present_value"] == pytest.approx(best.present_value)
    assert pickle.loads(pickle.dumps(rule))(0.8)["a"] == pytest.approx(best.values["a"][0], abs=1e-6)


@pytest.mark.slow
def test_a_rule_that_beats_the_path_shows_its_own_plan(monkeypatch):
    poor = brock_mirman(ALPHA).with_rule("poor", "h <= 0.3 @ 0").path(years=1)._result
    best = growth_rule().present_value
    monkeypatch.setattr("harvestopt.feedback.policy.solve.PolicySolver.first_year", lambda solver: poor)
    rule = brock_mirman(ALPHA).policy()
    assert "rule_differs" in codes(rule) and rule.present_value == pytest.approx(best) != poor.present_value


def test_a_rule_that_cannot_be_polished_gets_a_search_or_says_so(monkeypatch):
    rule = growth_rule()
    monkeypatch.setattr(exact, "polished", lambda study, stocks, starts: [None] * len(starts))
    assert rule(0.3)["h"] == pytest.approx(1 - ALPHA * RHO, rel=1e-7)
    monkeypatch.setattr(exact, "_SEARCHES", 0)
    with pytest.warns(HarvestWarning, match="the grid's"):
        assert rule(0.3)["h"] == pytest.approx(1 - ALPHA * RHO, rel=2e-3)
    accuracy = accuracy_of(rule._rule, rule._record.certain.evidence.plan)
    assert [notice.code for notice in accuracy_notices(accuracy, rule._record.certain.evidence.plan)] == [
        "inexact_rule"
    ]


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ({"bellman_residual": 0.01}, "coarse_grid"),
        ({"simulated_value": -17}, "coarse_grid"),
        ({"path_gap": 1e-3}, "rule_differs"),
    ],
)
def test_poor_accuracy_brings_a_notice(fault, code):
    accuracy = growth_rule().accuracy | fault
    assert [notice.code for notice in accuracy_notices(accuracy, growth_rule()._record.certain.evidence.plan)] == [code]


@pytest.mark.parametrize(
    ("stocks", "words"),
    [((-1,), "within its bounds"), ((np.nan,), "finite"), (("many",), "must be a number"), ((1, 2), "for each of X")],
)
def test_a_bad_call_is_refused(stocks, words):
    with pytest.raises(InputError, match=words):
        growth_rule()(*stocks)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fishery --over X", "Write --over STOCK=FROM:TO:COUNT"),
        ("fishery --over X=0:1", "three parts"),
        ("fishery --over X=0:1:0.1", "not a step"),
        ("fishery --over X=a:1:3", "not a number"),
        ("fishery --over Y=0:1:3", "Y is a control"),
        ("fishery --over X=-1:1:3", "within its bounds"),
        ("fishery --over X=0:1:3 --over X=2", "given twice"),
        ("fishery --over X=0:1:20000", "limit is 10,000"),
        ("moose_pine", "a forest"),
    ],
)
def test_the_command_refuses(arguments, words):
    done = CliRunner().invoke(main, ["policy", *arguments.split()])
    assert done.exit_code == 2 and words in " ".join(done.stderr.split())


def test_five_stocks_get_the_rule_that_path_gives():
    model = Model("five")
    model.discount(0.25)
    h, stocks = model.control("h"), [model.stock(name, initial=1) for name in "abcde"]
    for stock in stocks:
        model.next(stock, ((1 - h) * stock) ** 0.5)
    model.regime("owner", maximize=sum(log(h * stock) for stock in stocks))
    rule = model.policy(over={"a": [0.5, 2]})
    assert rule.table["h"].tolist() == pytest.approx([0.6, 0.6])
    assert rule.table["price_a"].tolist() == pytest.approx([1 / 0.3, 1 / 1.2])


def test_a_regime_that_takes_something_as_given_is_refused():
    model = Model("commons")
    x, h = model.stock("X", initial=0.5), model.control("h")
    crowding = model.define("crowding", 1 - x)
    model.next(x, x + 0.5 * x * crowding - h * x)
    model.regime("owners", maximize=log(h * x), given=[crowding])
    with pytest.raises(InputError, match="takes crowding as given"):
        model.policy()


@pytest.mark.slow
def test_the_command_writes_its_document_and_figure(tmp_path):
    arguments = ["policy", "fishery", "--over", "X=0.2:1:3", "--format", "json", "--plot", str(tmp_path / "rule.png")]
    document = json.loads(CliRunner().invoke(main, arguments).stdout)
    assert (document["format"], document["format_version"]) == ("harvestopt.policy", 1)
    for key in ("present_value", "values", "shadow_prices"):
        assert document["rows"][0][key] == pytest.approx(document[key], rel=1e-6)
    assert (tmp_path / "rule.png").stat().st_size


def test_the_rule_of_a_mine_that_never_rests_is_exact():
    model = Model()
    model.discount(0.05)
    x, h = model.stock("X", initial=1), model.control("h")
    model.next(x, (1 - h) * x)
    model.regime("owner", maximize=(h * x) ** 0.5)
    study = model._study(None)
    start = next(path_starts(study.transition, study.sizes, 120))
    (plan,) = exact.polished(study, np.ones((1, 1)), [(start, None)])
    assert plan.years > 120 and plan.optimum.trajectory.controls[0, 0] == pytest.approx(1 - 1.05**-2)
