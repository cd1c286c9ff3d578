"""The spline of a value function."""

import numpy as np
import pytest

from harvestopt.numerics.spline import SplineGrid, graded


def test_a_cubic_is_exact_within_the_grid_and_goes_on_along_its_tangent():
    grid = SplineGrid([graded(1, 9, 8), graded(-2, 2, 6)])
    coefficients, stocks = grid.fitted(grid.nodes[:, 0] ** 3 * grid.nodes[:, 1] ** 2), np.array([[2.5, -1], [10, 1]])
    slopes, bends = grid.derivatives(coefficients, stocks)
    assert grid.interpolate(coefficients, stocks) == pytest.approx([2.5**3, 729 + 243])
    assert grid.matrix(stocks) @ coefficients == pytest.approx([2.5**3, 729 + 243])
    assert slopes == pytest.approx(np.array([[18.75, -31.25], [243, 1944]]))
    assert bends[0] == pytest.approx(np.array([[15, -37.5], [-37.5, 31.25]])) and bends[1, 0, 0] == 0


def test_a_leap_from_zero_does_not_overshoot():
    grid = SplineGrid([graded(0, 1, 9)])
    values = grid.interpolate(grid.fitted(1.0 * (grid.nodes[:, 0] > 0)), np.linspace(0, 1, 999)[:, None])
    assert values.min() == 0 and values.max() == pytest.approx(1)
