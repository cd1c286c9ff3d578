"""Every check passes on a right answer, and fails on a wrong one."""

import json
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import small_models as small
from click.testing import CliRunner
from pytest import approx

import harvestopt
from harvestopt import InputError, Model, Solution
from harvestopt.analysis.checks.stated import stated_conditions
from harvestopt.analysis.point import SolutionPoint
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.interface.cli import main
from harvestopt.model.places import BUNDLED
from harvestopt.paths.optimization.local_solve import refine, solve_locally
from harvestopt.paths.optimization.solve import Evidence
from harvestopt.paths.optimization.summary import summarize
from harvestopt.paths.optimization.terminal import Plan, parameters


def failed(solution):
    return set(solution.check().table.query("verdict == 'fail'")["check"])


def tampered(solution, field, name, change):
    numbers = getattr(solution._result, field)
    return Solution(replace(solution._result, **{field: {**numbers, name: change(numbers[name])}}))


def as_solution(study, plan, years):
    return Solution(summarize(plan.optimum, years, call={}, evidence=Evidence(study, plan)))


@pytest.fixture(scope="module")
def plan():
    return harvestopt.load("moose").with_parameters(delta=0.05).path("OM", years=12)


def test_the_moose_plan_passes_with_years_at_a_bound(plan):
    assert (plan.values["h_m"] == 1).any()
    assert list(plan.check().table["verdict"]) == ["pass"] * 8


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        small.fishery("gompertz", "log", animals=1e10, money=1e-6),
        small.fishery().with_rule("floor", "X >= 0.45 @ 4:").with_rule("goal", "X >= 0.6 @ end"),
        small.fishery().with_rule("exact", "Y - 0.2*X == 0"),
        small.fishery().with_fixed(Y="0.3*X"),
        small.escapement(price=[3, 4, 6, 5]),
        small.brock_mirman(),
        small.cake(),
        small.allee(0.1),
        small.age_classes(6),
    ],
    ids=["units", "targets", "equality", "policy", "prices", "log", "cake", "extinction", "ages"],
)
def test_models_without_stated_conditions_pass(model):
    model.check(years=8).assert_passed()


@pytest.mark.slow
@pytest.mark.parametrize("model", [small.cake(salvage=0.02), small.cake(target=30), small.escapement()])
def test_free_ends_pass(model):
    model.path(years=6, end="free").check().assert_passed()


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [np.negative, lambda prices: prices / 1.05 ** np.arange(12), lambda prices: np.append(prices[1:], prices[-1])],
    ids=["flipped sign", "present value", "shifted by a year"],
)
def test_a_wrong_price_fails_three_checks(plan, change):
    assert failed(tampered(plan, "prices", "lambda", change)) >= {
        "Derived conditions",
        "Stated conditions",
        "Solved again",
    }


@pytest.mark.slow
def test_a_wrong_stock_or_quantity_is_not_feasible(plan):
    for name in ("X_y", "net"):
        assert "Feasible" in failed(tampered(plan, "values", name, lambda values: values * (1 + 1e-5)))


@pytest.mark.slow
def test_a_wrong_final_price_fails():
    for salvage, check in ((0.5, "Derived conditions"), (0.02, "Unique prices")):  # At 0.02 nothing is left.
        free = small.cake(salvage=salvage).path(years=3, end="free")
        assert check in failed(tampered(free, "final_prices", "lambda", lambda price: 1.01 * price))


@pytest.mark.slow
def test_a_range_is_reported_and_must_not_be_hidden():
    best = harvestopt.load("moose").steady_state("LO")
    assert best.shadow_prices["omega"] == approx(3750)
    assert best.shadow_price_ranges["omega"] == approx([3750, 4237.5])
    checks = best.check()
    assert checks and "from 3,750 to 4,237.5" in str(checks) and "kink" in str(checks)
    assert "Unique prices" in failed(Solution(replace(best._result, ranges={})))
    assert failed(tampered(best, "ranges", "omega", lambda ends: ends * [1, 1.1])) >= {"Unique prices"}


def test_a_saddle_is_no_maximum():
    model = Model()
    x, u, v = model.stock("X", initial=1), model.control("u"), model.control("v")
    model.next(x, 0.5 * x + 0.5)
    model.regime("owner", maximize=x + (u - 0.5) ** 2 - (v - 0.5) ** 2)
    study = model._study(None)
    instance = study.cycle(1)
    z = instance.point(Trajectory(np.ones((1, 1)), np.full((1, 2), 0.5), np.full((1, 1), 2), np.empty((1, 0))))
    saddle = refine(instance, z, instance.p, instance.scales(study.sizes, z[:3], instance.p), maximum=False)
    assert failed(as_solution(study, Plan(saddle), 1)) == {"A maximum", "No better plan"}


@pytest.mark.slow
def test_too_short_a_horizon_fails(plan):
    study, terminal = plan._result.evidence.study, plan._result.evidence.plan.terminal
    short = study.path(13, "valued", None)
    optimum = solve_locally(
        short, terminal.approach(study.transition.initial, 13), study.sizes, parameters(short, terminal)
    )
    assert failed(as_solution(study, Plan(optimum, terminal), 12)) == {"The horizon"}


def stated_fishery(slip):
    model = small.fishery().with_rule("available", "Y <= X", shadow_price="omega")
    model._spec = replace(model._spec, rules={n: replace(r, added=False) for n, r in model._spec.rules.items()})
    x, y, lam, omega = model["X"], model["Y"], model.price("lambda"), model.price("omega")
    model.condition("(1)", y, 10 - y - model.rho * lam.next - omega)
    model.condition("(2)", lam, model.rho * lam.next * (1.5 - x / model["K"]) + omega + slip(omega))
    return model


@pytest.mark.slow
def test_a_slip_that_the_solution_hides_is_caught():
    assert stated_fishery(lambda omega: 0).steady_state().check()
    for slip, words in ((lambda omega: -omega, "Missing term: omega"), (lambda omega: 2 * omega**2, "Extra term")):
        best = stated_fishery(slip).steady_state()
        assert failed(best) == {"Stated conditions"}
        note = best.check().table["notes"][2]
        assert note.startswith("(2)") and "hides" in note and words in note
    with pytest.raises(AssertionError, match="Extra term"):
        best.check().assert_passed()


@pytest.mark.slow
def test_stated_conditions_survive_a_callers_changes():
    moose = harvestopt.load("moose").with_parameters(v=10, sigma_f=0.05)
    changed = moose.with_rule("bulls", "X_m >= 0.4*X_f").without("female_calf").with_fixed(h_y="0.1*X_f/K")
    best = changed.steady_state("OM")
    assert best.shadow_prices["price_bulls"] > 0
    assert best.check().table["verdict"][2] == "pass"


def test_a_condition_may_be_divided_by_its_stock():
    model = small.brock_mirman()
    x, h, lam = model["X"], model["h"], model.price("X")
    model.condition("a", h, 1 / (h * x) - model.rho * lam.next * 0.4 * ((1 - h) * x) ** -0.6)
    assert model.steady_state().check().table["verdict"][2] == "pass"
    model.condition("b", h, 1 / h)
    best = model.steady_state()
    divided, wrong = stated_conditions(SolutionPoint(best._result))
    assert (str(divided.factor), divided.error) == ("X", approx(0, abs=1e-12))
    assert wrong.factor == 1 and wrong.error > 0.1 and wrong.difference().startswith("Missing term")


def test_a_point_has_one_date_after_the_reported_years():
    path = small.cake(salvage=0.5).path(years=3, end="free")._result
    point = SolutionPoint(path)
    (control,) = point.problem.choices
    assert point.now.given["X"] == approx([*path.values["X"], path.final_stocks["X"]])
    assert point.now.given["lambda'"][:-1] == approx([*path.prices["lambda"][1:], 0.5])
    assert np.isnan(point.now.given[control][-1])
    assert point.bounds("X")[0].tolist() == [-np.inf, 0, 0, 0]
    steady = SolutionPoint(small.fishery().steady_state()._result)
    assert all(first == last for first, last in steady.now.given.values())


@pytest.mark.slow
def test_the_papers_printed_conditions_fail(tmp_path):
    for folder in ("models", "data"):
        shutil.copytree(BUNDLED / folder, tmp_path / folder)
    file = tmp_path / "models" / "moose.py"
    right = 'C = worth["c"] + omega * h["c"]'
    file.write_text(file.read_text().replace(right, right + ' + k["c"] * (1 - h["c"])'))
    run = CliRunner().invoke(main, ["check", str(file), "--regime", "LOF", "--years", "3", "--format", "json"])
    assert run.exit_code == 1
    report = json.loads(run.stdout)
    notes = next(row["notes"] for row in report["checks"] if row["verdict"] == "fail")
    assert not report["passed"] and "misses by 24.26 NOK" in notes and "misses by 30.35 NOK" in notes
    assert "Missing term" in notes and "d_c" in notes and "(∂X_c/∂X_f)" in notes and "w_c" not in notes


def test_prices_belong_in_conditions_alone():
    model = small.fishery()
    with pytest.raises(InputError, match="only a condition may use"):
        model.define("worth", model.price("lambda") * model["X"])
    with pytest.raises(InputError, match="Did you mean 'lambda'"):
        model.price("lamda")
    model.condition("(1)", "Y", 0, regimes="ownr")
    with pytest.raises(InputError, match="Did you mean 'owner'"):
        model.steady_state()


def test_a_loaded_solution_cannot_be_checked(plan, tmp_path):
    plan.save(tmp_path / "plan.json")
    with pytest.raises(InputError, match="loaded from a file"):
        harvestopt.load_solution(tmp_path / "plan.json").check()


@pytest.mark.slow
def test_checks_still_plot_after_pickling():
    checks = harvestopt.load("fishery").check("owner", years=2)
    again = pickle.loads(pickle.dumps(checks))
    assert again and again.to_dict() == checks.to_dict()
    assert [len(ax.lines) for ax in again.plot().axes] == [len(ax.lines) for ax in checks.plot().axes]
