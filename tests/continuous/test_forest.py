"""Moose and pine, against figures from shooting on the optimality conditions, and against closed forms."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import harvestopt
from harvestopt import Solution
from harvestopt.continuous.forest.schedule import Planner

PINE = harvestopt.load("moose_pine")
CASES = json.loads((Path(__file__).parents[1] / "reference" / "moose_pine.json").read_text())
EVERY_DAY = ("table2_single_stand", "table2_free_lag1")
UNCOUPLED = {"c": 0, "gamma": 0, "r_1": 0, "G_1": 0}


def cases(*jobs):
    return [
        pytest.param(c, id=c["name"], marks=[] if c["name"] in EVERY_DAY else [pytest.mark.slow])
        for c in CASES
        if c["job"] in jobs
    ]


@pytest.mark.slow
def test_weak_discounting_warns_only_if_a_longer_horizon_moves_a_cut(monkeypatch):
    model = PINE.with_parameters(delta=0.004)
    assert not model.path("fixed").warnings
    monkeypatch.setattr("harvestopt.continuous.forest.solve.YEARS", 1e-6)
    assert [notice["code"] for notice in model.path("fixed").notices] == ["short_horizon"]
    monkeypatch.setattr("harvestopt.continuous.forest.solve._ROUGHEST", 1e-8)
    with pytest.raises(harvestopt.SolveError, match="a longer horizon still moves a cut"):
        model.path("fixed")


def failed(solution):
    return set(solution.check().table.query("verdict == 'fail'")["check"])


@pytest.mark.parametrize("case", cases("steady"))
def test_one_stand(case):
    best = PINE.with_parameters(case["set"]).steady_state()
    figures = {**best.values, **best.shadow_prices}
    for key, name, tolerance in (
        ("rotation", "rotation", 0.005),
        ("land_value", "land_value", 0.05),
        ("volume_at_cut", "x_at_cut", 0.03),
        ("undamaged_at_cut", "d_at_cut", 2e-5),
        ("moose_just_after_cut", "m_after_cut", 1e-4),
        ("lambda_x_after_cut", "lambda_x", 0.1),
        ("lambda_d_after_cut", "lambda_d", 1),
    ):
        assert figures[name] == approx(case[key], abs=tolerance), name


@pytest.mark.parametrize("case", cases("path fixed"))
def test_one_rotation_for_all(case):
    plan = PINE.with_parameters(case["set"]).path("fixed", stands=case["stands"])
    assert plan.objective == approx(case["objective"], abs=0.05)
    assert plan.rotation == approx(case["rotation"], abs=0.005)


@pytest.mark.parametrize("case", cases("path free"))
def test_free_cuts(case):
    plan = PINE.with_parameters(case["set"]).path(stands=case["stands"])
    assert plan.objective == approx(case["objective"], abs=0.05)
    assert np.array(plan.cuts) == approx(np.array(case["cuts"]), abs=0.005)
    values = plan.values
    assert np.interp(case["moose_times"], values["t"], values["m"]) == approx(case["moose"], abs=1e-4)
    for k, time in enumerate(plan.cuts[0]):
        before = values.loc[time].iloc[0]
        assert before[f"x_{k + 1}"] == approx(case["volume_at_cut"][k], abs=0.03)
        assert before[f"d_{k + 1}"] == approx(case["undamaged_at_cut"][k], abs=2e-5)


@pytest.mark.exhaustive(every=3)
@pytest.mark.parametrize("case", cases("lag map"))
def test_the_next_lag(case):
    model = PINE.with_parameters(case["set"])
    found = [np.diff(model.with_parameters(lag=lag).path(rounds=1).cuts[0])[0] for lag in case["lag"]]
    assert found == approx(case["next_lag"], abs=0.005)


def faustmann(delta=0.025, r=0.0469):
    def volume(t):
        return 403.737 / (1 + (403.737 / 9.8095 - 1) * np.exp(-r * t))

    def revenue(t):
        return -1000 + 125007 / (1 + np.exp(16.026) * volume(t) ** -2.7775)

    def excess(t):
        return (revenue(t + 1e-4) - revenue(t - 1e-4)) / 2e-4 - delta * revenue(t) / (1 - np.exp(-delta * t))

    return brentq(excess, 50, 200)


@pytest.mark.parametrize("delta", [0.01, 0.05])
def test_uncoupled_the_rotation_is_faustmanns(delta):
    best = PINE.with_parameters(UNCOUPLED, delta=delta).steady_state()
    assert best.values["rotation"] == approx(faustmann(delta), abs=1e-4)


@pytest.mark.exhaustive
def test_a_fast_stand_overtakes_a_slow_one_over_many_rounds():
    plan = PINE.with_parameters(UNCOUPLED).path(rounds=7, stands=[(0, 0.3, {"r_p": 0.04}), (20, 0.7)])
    expected = np.array([0, 20]) + np.arange(1, 8)[:, None] * [faustmann(r=0.04), faustmann()]
    assert np.array(plan.cuts) == approx(expected, abs=0.002)


@pytest.mark.exhaustive(every=2)
@pytest.mark.slow
@pytest.mark.parametrize("stands", [None, "0:0.7 9:0.3:r_p=0.04"])
def test_the_checks_pass(stands):
    checks = PINE.check(stands=stands)
    checks.assert_passed()
    assert "skipped" not in set(checks.table.verdict)


@pytest.mark.exhaustive
def test_a_cut_that_is_half_a_year_late_fails(monkeypatch):
    model = PINE.with_parameters(lag=7)
    best, guess = model.path(rounds=1), Planner._guess

    def late(self, *arguments, **options):
        found = guess(self, *arguments, **options)
        if found.prescribed[0]:
            found.prescribed[2], found.times[2] = True, best.cuts[0][0] + 0.5
        return found

    with monkeypatch.context() as patch:
        patch.setattr(Planner, "_guess", late)
        schedule = replace(best._result.evidence).schedule
        schedule = replace(schedule, cuts=[replace(cut, prescribed=i < 2) for i, cut in enumerate(schedule.cuts)])
        planner = replace(best._result.evidence)
        vars(planner)["schedule"] = schedule
        patch.setattr("harvestopt.continuous.forest.solve.Planner", lambda *_: planner)
        moved = model.path(rounds=1)
    assert moved.cuts[0][0] == approx(best.cuts[0][0] + 0.5) and moved.objective < best.objective
    assert failed(moved) == {"When to cut", "The mesh (years)", "The horizon (years)"}


@pytest.mark.parametrize(
    ("part", "name", "change", "check"),
    [
        ("values", "rotation", lambda v: v + 0.5, "The mesh (years)"),
        ("values", "rotation", lambda v: v + 0.5, "Feasible"),
        ("prices", "lambda_x", lambda v: -v, "Costate equations"),
        ("prices", "lambda_m", lambda v: 1.01 * v, "The herd"),
    ],
)
def test_a_wrong_figure_fails(part, name, change, check):
    best = PINE.steady_state()
    series = getattr(best._result, part)
    assert not failed(best)
    assert check in failed(Solution(replace(best._result, **{part: {**series, name: change(series[name])}})))


@pytest.mark.slow
def test_prices_that_are_all_too_high_fail_before_a_cut():
    result = PINE.path(rounds=1)._result
    prices = {name: (1 if name == "lambda_m" else 1.01) * price for name, price in result.prices.items()}
    assert "Before a cut" in failed(Solution(replace(result, prices=prices)))
