"""The approximations of a value function."""

import numpy as np
import pytest
from pytest import approx

from harvestopt.bellman.approximation import nodes_along
from harvestopt.bellman.box_cox import BoxCoxSpline
from harvestopt.bellman.linear import LinearGrid
from harvestopt.bellman.polynomial import Polynomial
from harvestopt.bellman.schoenberg import SchoenbergSpline
from harvestopt.bellman.spline import Spline, graded


def test_a_cubic_is_exact_within_the_grid_and_goes_on_along_its_tangent():
    grid = Spline([graded(1, 9, 8), graded(-2, 2, 6)])
    coefficients, stocks = grid.fit(grid.nodes[:, 0] ** 3 * grid.nodes[:, 1] ** 2), np.array([[2.5, -1], [10, 1]])
    slopes, bends = grid.derivatives(coefficients, stocks)
    assert grid.evaluate(coefficients, stocks) == pytest.approx([2.5**3, 729 + 243])
    assert grid.matrix(stocks) @ coefficients == pytest.approx([2.5**3, 729 + 243])
    assert slopes == pytest.approx(np.array([[18.75, -31.25], [243, 1944]]))
    assert bends[0] == pytest.approx(np.array([[15, -37.5], [-37.5, 31.25]])) and bends[1, 0, 0] == 0


def test_a_leap_from_zero_does_not_overshoot():
    grid = Spline([graded(0, 1, 9)])
    values = grid.evaluate(grid.fit(1.0 * (grid.nodes[:, 0] > 0)), np.linspace(0, 1, 999)[:, None])
    assert values.min() == 0 and values.max() == pytest.approx(1)


def test_interpolation_is_exact_for_a_multilinear_function():
    grid = LinearGrid([np.array([0, 1, 3.0]), np.array([-1, 0.5, 2, 4])])
    points = np.random.default_rng(0).uniform([0, -1], [3, 4], (50, 2))
    values = 1 + grid.nodes[:, 0] - 2 * grid.nodes.prod(axis=1)
    assert grid.evaluate(values, points) == approx(1 + points[:, 0] - 2 * points.prod(axis=1))
    assert grid.matrix(points) @ values == approx(grid.evaluate(values, points))


AXES = [np.linspace(1, 3, 9), np.linspace(-1, 2, 7)]
KINDS = {"linear": LinearGrid(AXES), "spline": Spline(AXES), "polynomial": Polynomial(AXES, 4)}


@pytest.mark.parametrize("kind", ["spline", "polynomial"])
def test_each_players_column_is_a_function_of_its_own(kind):
    grid, stocks = KINDS[kind], np.array([[1.3, 0.2], [3.5, -2], [2, 2]])
    values = np.column_stack([grid.nodes.prod(axis=1), grid.nodes[:, 1] ** 2, grid.nodes[:, 0] ** 2])
    together = grid.fit(values)
    for i, column in enumerate(values.T):
        assert grid.evaluate(together, stocks)[:, i] == approx(grid.evaluate(grid.fit(column), stocks))
        for both, own in zip(
            grid.derivatives(together, stocks), grid.derivatives(grid.fit(column), stocks), strict=True
        ):
            assert both[:, i] == approx(own, abs=1e-9)


def test_a_polynomial_goes_on_along_its_parabola():
    grid = KINDS["polynomial"]
    assert grid.evaluate(grid.fit(grid.nodes[:, 1] ** 2), np.array([[2, 5.0]])) == approx([25])


@pytest.mark.parametrize("kind", KINDS)
def test_the_value_of_a_policy_is_its_geometric_series(kind):
    """The second stock is the reward, and halves each year."""
    grid = KINDS[kind]
    rewards, following = grid.nodes[:, 1], grid.matrix(grid.nodes * [1, 0.5])
    assert grid.policy_value(rewards, following, 0.9, np.array([2, 1.0]), 0 * rewards) == approx(
        rewards / 0.55, abs=1e-6
    )


def test_schoenbergs_spline_keeps_a_line_and_never_overshoots_a_step():
    grid, stocks = SchoenbergSpline([graded(0, 1, 17)]), np.linspace(0, 1, 999)[:, None]
    assert grid.evaluate(grid.fit(grid.nodes[:, 0]), stocks) == approx(stocks[:, 0])
    assert (np.diff(grid.evaluate(grid.fit(1.0 * (grid.nodes[:, 0] > 0.4)), stocks)) > -1e-12).all()


def test_a_spline_in_a_power_is_exact_for_that_power_beyond_its_edges_too():
    grid, stocks = BoxCoxSpline([graded(0.1, 10, 9)], np.array([-2.0])), np.array([[0.02], [0.7], [30]])
    coefficients = grid.fit(grid.nodes[:, 0] ** -2)
    slopes, bends = grid.derivatives(coefficients, stocks)
    assert grid.evaluate(coefficients, stocks) == approx(stocks[:, 0] ** -2)
    assert slopes == approx(-2 * stocks**-3) and bends[:, 0] == approx(6 * stocks**-4)


def test_a_budget_of_nodes_is_shared_among_the_stocks():
    assert [nodes_along(4096, stocks, 9, 1000) for stocks in (1, 2, 3, 4)] == [1000, 64, 16, 9]
