"""The grids on which the players' value functions are held.

A player's value depends on the slope of the others'. Backward induction therefore magnifies any wiggle, and the more
the finer it is. A polynomial of low degree has none, and suits a smooth game; a spline can follow kinks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import orth

from harvestopt.numerics.compiled import Array
from harvestopt.numerics.spline import SplineGrid, graded

Box = tuple[Array, Array]
"""The lowest and the highest stocks."""


class PolynomialGrid(SplineGrid):
    """Its functions are least-squares polynomials of some `degree` in each stock, or in a positive one's logarithm.

    They are held as splines through the nodes of the `axes`.
    """

    def __init__(self, axes: Sequence[Array], degree: int) -> None:
        super().__init__(axes)
        self.degree, self._bases = degree, []
        for axis in axes:
            levels = np.log(axis) if axis[0] > 0 else axis
            columns = np.polynomial.chebyshev.chebvander(np.interp(levels, levels[[0, -1]], [-1, 1]), degree)
            if axis[0] > 0 and degree > 3:
                # So that a linear-quadratic game is exact too.
                columns = np.column_stack([columns, axis / axis[-1], (axis / axis[-1]) ** 2])
            self._bases.append(orth(columns, 1e-6))

    def interpolate(self, values: Array, stocks: Array) -> Array:
        """Beyond the edges it goes on along its parabola there."""
        found, beyond = super().interpolate(values, stocks), stocks - stocks.clip(self.low, self.high)
        if (rows := beyond.any(axis=1)).any():
            bend = super().derivatives(values, stocks[rows].clip(self.low, self.high))[1]
            found[rows] += np.einsum("ijj,ij->i", bend, beyond[rows] ** 2) / 2
        return found

    def derivatives(self, coefficients: Array, stocks: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian at each row of `stocks`."""
        (slope, bend), beyond = super().derivatives(coefficients, stocks), stocks - stocks.clip(self.low, self.high)
        if (rows := beyond.any(axis=1)).any():
            edge = np.einsum("ijj->ij", super().derivatives(coefficients, stocks[rows].clip(self.low, self.high))[1])
            slope[rows] += edge * beyond[rows]
            bend[rows] += (edge * (beyond[rows] != 0))[:, None] * np.eye(len(self.axes))
        return slope, bend

    def smoothed(self, values: Array) -> Array:
        """The polynomial that is nearest to some `values`, at the nodes."""
        for basis in self._bases:
            values = (basis @ (basis.T @ values.reshape(len(basis), -1))).T
        return values.ravel()

    def fitted(self, values: Array) -> Array:
        """The coefficients of that polynomial's spline."""
        return super().fitted(self.smoothed(values))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.axes, self.degree)


def polynomial_grid(box: Box, count: int, degree: int) -> PolynomialGrid:
    """With `count` nodes along each stock."""
    ends = zip(*box, strict=True)
    return PolynomialGrid([(np.geomspace if low > 0 else np.linspace)(low, high, count) for low, high in ends], degree)


def spline_grid(box: Box, count: int, centre: Array | None = None) -> SplineGrid:
    """With `count` nodes along each stock, of which half are near a `centre`."""
    axes = [graded(low, high, count) for low, high in zip(*box, strict=True)]
    for j, axis in enumerate(() if centre is None else axes):
        assert centre is not None
        levels = np.interp(np.linspace(0, count - 1, 50 * count), range(count), axis)
        bump = np.tanh((levels - centre[j]) / (0.3 * max(abs(centre[j]), 0.03 * np.ptp(axis))))
        shares = np.linspace(0, 1, len(levels)) + (bump - bump[0]) / (bump[-1] - bump[0])
        axes[j] = np.interp(np.linspace(0, 2, count), shares, levels)
    return SplineGrid(axes)
