"""Cycles, and the warnings of a steady state that they beat."""

import numpy as np
import pytest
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
    assert "A cycle of 2 years is better" in steady.warnings[0]
    assert list(steady.check().table.query("verdict == 'fail'")["check"]) == ["A maximum"]
    late = bulk_buyer().path(years=60).values[-best:]
    assert np.mean((late["h"] * late["X"]) ** 1.5) == approx(pulse(best), rel=1e-6)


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
    with pytest.raises(SolveError, match="repeats every 2 years"):
        model.steady_state(period=3)


@pytest.mark.parametrize("period", [0, 101, 2.5])
def test_a_bad_period_is_refused(period):
    with pytest.raises(InputError, match="whole number from 1 to 100"):
        STRESSED.steady_state(period=period)
