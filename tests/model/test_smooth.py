"""Rounded corners."""

import pytest
from pytest import approx

import harvestopt
from harvestopt import Model, smooth_max, smooth_min
from harvestopt.paths.optimization import local_solve
from harvestopt.paths.optimization.steady import steady_states


@pytest.mark.parametrize("a, b", [(1, 5), (5, 1), (-3, 0), (2, 2)])
def test_the_error_is_at_most_half_the_width(a, b):
    assert 0 < smooth_max(a, b, 0.1) - max(a, b) <= 0.05 + 1e-15
    assert 0 < min(a, b) - smooth_min(a, b, 0.1) <= 0.05 + 1e-15


@pytest.mark.parametrize("width", [0, -1, float("nan")])
def test_a_width_must_be_above_zero(width):
    with pytest.raises(harvestopt.InputError, match="above 0"):
        smooth_min(1, 2, width)


def hockey_stick(width, delta=0.0, rate=False):
    model = Model()
    model.discount(delta)
    x, y = model.stock("X", initial=100), model.control("Y", bounds=(0, 1 if rate else None))
    catch = y * x if rate else y
    model.next(x, smooth_min(2 * (x - catch), 100, width))
    model.regime("owner", maximize=catch)
    return model


@pytest.mark.parametrize("width, rate", [(1, False), pytest.param(0.01, True, marks=pytest.mark.slow)])
def test_a_hockey_stick_is_harvested_down_to_its_corner(width, rate):
    assert hockey_stick(width, rate=rate).steady_state().objective == approx(50 - width / 2, rel=1e-9)


def test_a_formula_can_round_a_corner():
    fixed = harvestopt.load("fishery").with_fixed(Y="smooth_max(X - 0.375, 0, 1e-4)")
    assert fixed.steady_state().values["X"] == approx(0.5, rel=1e-6)


def test_a_start_that_ran_far_off_and_came_back_is_no_steady_state(monkeypatch):
    monkeypatch.setattr(local_solve, "_LARGEST_VIOLATION", 1e4)
    assert all(each.trajectory.stocks.max() <= 100 for each in steady_states(hockey_stick(1)._study(None)).optima)


def test_the_error_for_max_offers_the_smooth_one(tmp_path):
    (tmp_path / "m.py").write_text("from harvestopt import Model\nmodel = Model()\nmax(model.stock('X', 1), 0)\n")
    with pytest.raises(harvestopt.InputError, match="smooth_max"):
        harvestopt.load(tmp_path / "m.py")
