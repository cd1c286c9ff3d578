"""Least-squares Chebyshev polynomials of a low degree, for the value functions of a smooth game.

A player's value depends on the slope of the others'. Backward induction therefore magnifies any wiggle, and the more
the finer it is. A polynomial of low degree has none.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import orth

from harvestopt.bellman.spline import Spline
from harvestopt.numerics.compiled import Array


class Polynomial(Spline):
    """Polynomials of some `degree` in each stock, or in a positive stock's logarithm.

    They are held as splines through the nodes of the `axes`. Beyond the edges they go on along their parabolas there.
    """

    def __init__(self, axes: Sequence[Array], degree: int) -> None:
        super().__init__(axes)
        self.degree = degree
        self._projections = []
        for axis in axes:
            levels = np.log(axis) if axis[0] > 0 else axis
            columns = np.polynomial.chebyshev.chebvander(np.interp(levels, levels[[0, -1]], [-1, 1]), degree)
            if axis[0] > 0 and degree > 3:
                # These columns make a linear-quadratic game exact too.
                columns = np.column_stack([columns, axis / axis[-1], (axis / axis[-1]) ** 2])
            basis = orth(columns, 1e-6)
            self._projections.append(basis @ basis.T)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.axes, self.degree)

    def fit(self, values: Array) -> Array:
        """The coefficients of the polynomial that is nearest to some `values` at the nodes."""
        # The projections keep a constant only to six digits, and a constant may be far larger than the rest.
        level = values.mean(axis=0)
        smoothed = values - level
        for projection in self._projections:
            smoothed = (projection @ smoothed.reshape(len(projection), -1)).T
        return super().fit(smoothed.reshape(values.T.shape).T) + level

    def _beyond(self, coefficients: Array, stocks: Array) -> tuple[Array, Array]:
        """How far each stock is beyond the edges; and the second derivative along it there, or 0 within them."""
        beyond = stocks - stocks.clip(*self.box)
        rows = beyond.any(axis=1)
        beyond = np.expand_dims(beyond, list(range(1, coefficients.ndim)))
        curvature = np.zeros((len(stocks), *coefficients.shape[1:], stocks.shape[1]))
        if rows.any():
            curvature[rows] = np.einsum(
                "...jj->...j", super().derivatives(coefficients, stocks[rows].clip(*self.box))[1]
            )
        return beyond, curvature * (beyond != 0)

    def evaluate(self, coefficients: Array, stocks: Array) -> Array:
        beyond, curvature = self._beyond(coefficients, stocks)
        return super().evaluate(coefficients, stocks) + (curvature * beyond**2).sum(axis=-1) / 2

    def derivatives(self, coefficients: Array, stocks: Array) -> tuple[Array, Array]:
        gradient, hessian = super().derivatives(coefficients, stocks)
        beyond, curvature = self._beyond(coefficients, stocks)
        return gradient + curvature * beyond, hessian + curvature[..., None] * np.eye(len(self.axes))
