"""Cycles, and the warnings of a steady state that they beat."""

import numpy as np
import pytest
from pyomo.environ import exp
from pytest import approx
from scipy.optimize import minimize_scalar

import harvestopt
from harvestopt import InputError, Model, SolveError

STRESSED = harvestopt.load("trophy").with_parameters(theta=0.25)


def bulk_buyer(delta=0.0):
    """A logistic stock whose catch sells for more in bulk, so that pulses pay."""
    model = Model()
    model.discount(delta)
    x, h = model.stock("X", initial=0.5), model.control("h")
    left = (1 - h) * x
    model.next(x, left + 0.6 * left * (1 - left))
    model.regime("owner", maximize=(h * x) ** 1.5)
    return model


def pulse(period):
    """The mean gain of the best plan that fishes once in a period."""

    def loss(left):
        x = left
        for _ in range(period):
            x += 0.6 * x * (1 - x)
        return -((x - left) ** 1.5) / period

    return -minimize_scalar(loss, bounds=(0.01, 0.9), options={"xatol": 1e-10}).fun


@pytest.mark.slow
@pytest.mark.parametrize("period", [2, 3, 5])
def test_a_cycle_is_the_best_pulse(period):
    cycle = bulk_buyer().steady_state(period=period)
    assert cycle.objective == approx(pulse(period), rel=1e-9)
    assert list(cycle.values["h"][1:]) == [0] * (period - 1)
    # The shorter pulses are best for their period, but alternating them gains more.
    assert cycle.check().passed == (period == 5)


@pytest.mark.slow
def test_the_steady_state_names_a_better_cycle_and_the_endless_path_ends_in_the_best():
    best = max(range(1, 17), key=pulse)
    steady = bulk_buyer().steady_state()
    assert f"A cycle of {best} years is better" in steady.warnings[0]
    assert list(steady.check().table.query("verdict == 'fail'")["check"]) == ["A maximum"]
    late = bulk_buyer().path(years=60).values[-best:]
    assert np.mean((late["h"] * late["X"]) ** 1.5) == approx(pulse(best), rel=1e-6)


def set_up_cost(growth=0.1, size=1.0, money=1.0, constant=0.0, *, stages=False):
    """A slow stock that is worth a little as it stands, and whose every harvest has a fixed cost.

    With `stages`, two more stocks only remember it, which leaves too many for a fine grid.
    """
    model = Model()
    x, h = model.stock("X", initial=0.4 * size), model.control("h")
    left, catch = (1 - h) * x / size, h * x / size
    model.next(x, size * (left + growth * left * (1 - left)))
    if stages:
        last, earlier = model.stock("last", initial=size), model.stock("earlier", initial=size)
        model.next(last, x)
        model.next(earlier, last)
    model.regime("owner", maximize=money * (0.001 * x / size + catch - 0.15 * (1 - exp(-catch / 0.004))) + constant)
    return model


def rotation(period, growth=0.1):
    """The mean gain of the best plan that pays the fixed cost once in a period."""

    def loss(left):
        stocks = [left]
        for _ in range(period):
            stocks.append(stocks[-1] * (1 + growth * (1 - stocks[-1])))
        catch = stocks[-1] - left
        return -(0.001 * sum(stocks[1:]) + catch - 0.15 * (1 - np.exp(-catch / 0.004))) / period

    return -minimize_scalar(loss, bounds=(0.001, 0.6), options={"xatol": 1e-10}).fun


@pytest.mark.parametrize(
    "form",
    [
        {},
        pytest.param({"size": 1e5, "money": 1e7, "constant": 1e9}, marks=pytest.mark.slow),
        pytest.param({"stages": True}, marks=pytest.mark.slow),
        pytest.param({"growth": 0.02}, marks=pytest.mark.exhaustive),
    ],
)
def test_a_fixed_cost_gives_an_untouched_steady_state_and_a_long_cycle(form):
    steady = set_up_cost(**form).steady_state()
    assert steady.objective == approx(0.001 * form.get("money", 1) + form.get("constant", 0), rel=1e-9)
    assert steady.values["h"] == 0
    best = max(range(2, 200), key=lambda period: rotation(period, form.get("growth", 0.1)))
    assert f"A cycle of {best} years is better" in steady.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("period", [19, 40])
def test_a_period_is_the_longest_that_a_cycle_may_have(period):
    best = max(range(2, period + 1), key=rotation)
    cycle = set_up_cost().steady_state(period=period)
    assert len(cycle.values) == best and cycle.objective == approx(rotation(best), rel=1e-8)
    assert bool(cycle.warnings) == (best == period)


@pytest.mark.slow
def test_check_holds_a_beaten_steady_state_to_what_it_claims(monkeypatch):
    table = bulk_buyer().check(years=4).table.set_index(["kind", "check"])["verdict"]
    assert "fail" not in set(table) and table["steady", "A maximum"] == "skipped"
    assert table["steady", "No better plan"] == table["cycle", "A maximum"] == "pass"
    monkeypatch.setattr("harvestopt.paths.optimization.long_run.rival_cycles", lambda *_: [])
    silent = set_up_cost(growth=0.4).steady_state()
    assert list(silent.check().table.query("verdict == 'fail'")["check"]) == ["No better plan"]


def test_a_shaky_state_is_flagged_where_no_cycle_is_found(monkeypatch):
    monkeypatch.setattr("harvestopt.paths.optimization.long_run.rival_cycles", lambda *_, **__: [])
    assert "not a maximum of the dynamic problem" in bulk_buyer().steady_state().warnings[0]


@pytest.mark.exhaustive
def test_cows_are_shot_every_second_year():
    cycle = STRESSED.steady_state(period=2)
    assert list(cycle.values["h_f"]) == [approx(0.4112, abs=5e-5), 0]
    assert list(cycle.values["X_f"]) == approx([1904.4, 1495.5], abs=0.05)
    assert cycle.objective == approx(cycle.values["profit"].mean()) and not cycle.warnings
    cycle.check().assert_passed()


@pytest.mark.exhaustive
def test_the_steady_state_warns_of_the_cycle_that_the_path_ends_in():
    assert "A cycle of 2 years is better" in STRESSED.steady_state().warnings[0]
    plan = STRESSED.path(years=70)
    assert sorted(plan.values["h_f"][-2:]) == [0, approx(0.4112, abs=5e-5)]
    assert STRESSED.path(years=71, end="free").objective >= 157_695_400


@pytest.mark.slow
def test_a_steady_state_is_its_own_best_cycle():
    fishery = harvestopt.load("fishery")
    cycle, steady = fishery.steady_state(period=3), fishery.steady_state()
    assert list(cycle.values["X"]) == approx([steady.values["X"]] * 3)
    assert list(cycle.shadow_prices["lambda"]) == approx([steady.shadow_prices["lambda"]] * 3)
    assert len(fishery.steady_state("custom", period=2).values) == 2


def test_a_fixed_policy_that_oscillates_has_its_own_period():
    model = Model()
    x, h = model.stock("X", initial=0.5), model.control("h")
    model.next(x, 4 * (1 - h) * x * (1 - x))
    model.regime("custom", maximize=h * x, fix={"h": 0.2})
    assert list(model.steady_state(period=4).values["X"]) == approx([0.799455, 0.513045] * 2, abs=1e-6)
    assert list(model.steady_state(period=3).values["X"]) == approx([0.799455, 0.513045], abs=1e-6)
    with pytest.raises(SolveError, match="repeats every 4 years"):
        model.with_fixed(h=0.125).steady_state(period=3)


@pytest.mark.parametrize("period", [0, 101, 2.5])
def test_a_bad_period_is_refused(period):
    with pytest.raises(InputError, match="whole number from 1 to 100"):
        STRESSED.steady_state(period=period)
