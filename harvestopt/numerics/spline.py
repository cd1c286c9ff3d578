"""A tensor cubic spline on a grid of stocks."""

from collections.abc import Sequence
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.grid import Grid

_WIDTH = 4
"""So many B-splines of an axis are not 0 at any level."""
_CHUNK = 2**20
"""The most coefficients that are gathered at once."""


class SplineGrid(Grid):
    """A grid whose functions are cubic splines, which go on along their tangents beyond its edges.

    Its methods take a function's B-spline coefficients, where those of a plain grid take its values at the nodes.
    A cell that starts at 0 is linear. The value of a stock that regrows leaps up from 0, and a cubic would overshoot.

    Parameters
    ----------
    axes : sequence of arrays
        For each stock, at least five rising levels.
    """

    def __init__(self, axes: Sequence[Array]) -> None:
        from scipy.interpolate import BSpline

        super().__init__(axes)
        self._smooth = [axis[1:] if axis[0] == 0 else axis for axis in axes]
        self._polynomials = []
        """By stock, cell, power and B-spline: the Taylor coefficients at the cell's start, which are quick to sum."""
        for axis in self._smooth:
            starts = np.append(axis[0], axis[2:-2])
            knots = np.concatenate([np.repeat(axis[0], _WIDTH), axis[2:-2], np.repeat(axis[-1], _WIDTH)])
            # Column j sums every fourth B-spline, of which only one is not 0 at any level.
            sums = BSpline(knots, np.eye(_WIDTH)[np.arange(len(axis)) % _WIDTH], _WIDTH - 1)
            taylor = np.stack([sums(starts, power) / factorial(power) for power in range(_WIDTH)], axis=1)
            columns = (np.arange(len(starts))[:, None, None] + np.arange(_WIDTH)) % _WIDTH
            self._polynomials.append((starts, np.take_along_axis(taylor, columns, axis=2)))

    def _basis(self, j: int, levels: Array, derivatives: int) -> tuple[Indices, Array]:
        """The B-splines of stock j that count at some `levels`; and their values, by derivative, level and spline."""
        (starts, polynomials), axis = self._polynomials[j], self._smooth[j]
        inside = levels.clip(axis[0], axis[-1])
        cells = np.searchsorted(starts[1:], inside, side="right")
        t, beyond, one = inside - starts[cells], levels - inside, np.ones(len(levels))
        powers: list[Any] = [[one, t + beyond, t * (t + 2 * beyond), t * t * (t + 3 * beyond)]]
        if derivatives:
            powers += [[0 * one, one, 2 * t, 3 * t * t], np.array([0 * one, 0 * one, 2 * one, 6 * t]) * (beyond == 0)]
        splines, values = cells[:, None] + np.arange(_WIDTH), np.einsum("dpi,ips->dis", powers, polynomials[cells])
        if self.low[j] == 0:
            splines, scarce = splines + 1, np.flatnonzero(levels < axis[0])
            splines[scarce], slopes = np.arange(_WIDTH), np.array([-1, 1, 0, 0]) / axis[0]
            values[0, scarce], values[1:2, scarce] = np.eye(_WIDTH)[0] + levels[scarce, None] * slopes, slopes
        return splines, values

    def _along(self, j: int, levels: Array) -> tuple[Indices, Array]:
        splines, values = self._basis(j, levels, 0)
        return splines.T, values[0].T

    def interpolate(self, values: Array, stocks: Array) -> Array:
        """The spline with the coefficients `values`, at each row of `stocks`."""
        return self._partials(values, stocks, 0)[:, 0]

    def derivatives(self, coefficients: Array, stocks: Array) -> tuple[Array, Array]:
        """The spline's gradient and Hessian at each row of `stocks`."""
        partials, once = self._partials(coefficients, stocks, 2), 3 ** np.arange(len(self.axes))[::-1]
        return partials[:, once], partials[:, once[:, None] + once]

    def _partials(self, coefficients: Array, stocks: Array, most: int) -> Array:
        """By row: the partial derivatives up to the order `most` along each stock, with the last changing fastest."""
        n, parts = len(self.axes), []
        for rows in np.array_split(stocks, 1 + len(stocks) * _WIDTH**n // _CHUNK):
            bases = [self._basis(j, rows[:, j], most) for j in range(n)]
            places = np.zeros((len(rows), 1), dtype=np.intp)
            for (splines, _), count in zip(bases, self.shape, strict=True):
                places = (places[:, :, None] * count + splines[:, None]).reshape(len(rows), _WIDTH * places.shape[1])
            summed = coefficients[places]
            for _, values in bases:
                summed = summed.reshape(len(rows), _WIDTH, summed.shape[1] // _WIDTH)
                if most:
                    summed = summed.transpose(0, 2, 1) @ values.transpose(1, 2, 0)
                else:
                    summed = np.einsum("isr,is->ir", summed, values[0])
                summed = summed.reshape(len(rows), summed.shape[1] * (most + 1))
            parts.append(summed)
        return np.concatenate(parts)

    @cached_property
    def _factors(self) -> list[Any]:
        from scipy.sparse.linalg import splu

        return [splu(SplineGrid([axis]).matrix(axis[:, None]).tocsc()) for axis in self.axes]

    def fitted(self, values: Array) -> Array:
        """The coefficients of the spline that has `values` at the nodes."""
        for factors, count in zip(self._factors, self.shape, strict=True):
            values = factors.solve(values.reshape(count, -1)).T
        return values.ravel()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.axes,)


def graded(low: float, high: float, count: int) -> Array:
    """An axis for a spline. For a stock that is not negative, half of its density is even in the logarithm.

    A value function bends most where a stock is small. Neighbouring cells differ by at most half, since a spline on
    cells that differ more can swing widely.
    """
    if low < 0:
        return np.linspace(low, high, count)
    if low == 0:
        return np.append(0, graded(graded(1e-300, high, count)[1] / 3, high, count - 1))
    span = min(1.5 ** ((count - 1) / 2), 1e8)
    shift = max((high - span * low) / (span - 1), 0)
    levels = np.geomspace(low + shift, high + shift, 20 * count) - shift
    shares = ((levels - low) / (high - low) + np.linspace(0, 1, len(levels))) / 2
    return np.concatenate([[low], np.interp(np.linspace(0, 1, count)[1:-1], shares, levels), [high]])
