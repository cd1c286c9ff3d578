"""Tensor cubic splines with not-a-knot ends, in de Boor's B-spline basis."""

from collections.abc import Sequence
from math import factorial
from typing import Any

import numpy as np

from harvestopt.bellman.approximation import Approximation
from harvestopt.numerics.compiled import Array, Indices

_WIDTH = 4
"""So many B-splines of an axis are not 0 at any level."""


class Spline(Approximation):
    """Cubic splines on some `axes` of at least five levels. They go on along their tangents beyond the edges.

    A cell that starts at 0 is linear. The value of a stock that regrows leaps up from 0, and a cubic would overshoot.
    """

    def __init__(self, axes: Sequence[Array] | Array) -> None:
        super().__init__(axes)
        self._cubic = [axis[1:] if axis[0] == 0 else axis for axis in axes]
        """The part of each axis on which the functions are cubic."""
        self._pieces = {j: _pieces(axis) for j, axis in enumerate(self._cubic) if not self.is_state[j]}

    def basis(self, j: int, levels: Array, order: int) -> tuple[Indices, Array]:
        """The four B-splines round each level."""
        starts, polynomials = self._pieces[j]
        axis = self._cubic[j]
        inside = levels.clip(axis[0], axis[-1])
        cells = np.searchsorted(starts[1:], inside, side="right")
        t = inside - starts[cells]
        beyond = levels - inside
        one = np.ones(len(levels))
        # These are the powers of t, each continued along its tangent; and then their derivatives.
        powers: list[Any] = [[one, t + beyond, t * (t + 2 * beyond), t * t * (t + 3 * beyond)]]
        if order:
            powers += [[0 * one, one, 2 * t, 3 * t * t], np.array([0 * one, 0 * one, 2 * one, 6 * t]) * (beyond == 0)]
        numbers = cells[:, None] + np.arange(_WIDTH)
        values = np.einsum("dpi,ips->dis", powers, polynomials[cells])
        if self.axes[j][0] == 0:
            scarce = np.flatnonzero(levels < axis[0])
            slopes = np.array([-1, 1, 0, 0]) / axis[0]
            numbers += 1
            numbers[scarce] = np.arange(_WIDTH)
            values[0, scarce] = np.eye(_WIDTH)[0] + levels[scarce, None] * slopes
            values[1:2, scarce] = slopes
        return numbers, values

    def derivatives(self, coefficients: Array, stocks: Array) -> tuple[Array, Array]:
        """B-splines add up to 1, so that a constant can be taken out. Its rounding would swamp a slight slope."""
        return super().derivatives(coefficients - coefficients[-1], stocks)


def _pieces(axis: Array) -> tuple[Array, Array]:
    """The start of each cubic piece; and by piece, power and B-spline, the Taylor coefficients at that start."""
    from scipy.interpolate import BSpline

    starts = np.append(axis[0], axis[2:-2])
    knots = np.concatenate([np.repeat(axis[0], _WIDTH), axis[2:-2], np.repeat(axis[-1], _WIDTH)])
    # Column j sums every fourth B-spline, of which only one is not 0 at any level.
    sums = BSpline(knots, np.eye(_WIDTH)[np.arange(len(axis)) % _WIDTH], _WIDTH - 1)
    taylor = np.stack([sums(starts, power) / factorial(power) for power in range(_WIDTH)], axis=1)
    columns = (np.arange(len(starts))[:, None, None] + np.arange(_WIDTH)) % _WIDTH
    return starts, np.take_along_axis(taylor, columns, axis=2)


def graded(low: float, high: float, count: int) -> Array:
    """An axis of `count` levels from `low` to `high`. From 0 up, half of its density is even in the logarithm.

    A value function bends most where a stock is small. Neighbouring cells differ by at most half, since a spline on
    cells that differ more can swing widely.
    """
    if low < 0:
        return np.linspace(low, high, count)
    if low == 0:
        return np.append(0, graded(graded(1e-300, high, count)[1] / 3, high, count - 1))
    span = 1.5 ** min((count - 1) / 2, 45)
    shift = max((high - span * low) / (span - 1), 0)
    levels = np.geomspace(low + shift, high + shift, 20 * count) - shift
    weight = 1 if shift else max(np.log(high / low) / 5, 1)
    shares = ((levels - low) / (high - low) + weight * np.linspace(0, 1, len(levels))) / (1 + weight)
    return np.concatenate([[low], np.interp(np.linspace(0, 1, count)[1:-1], shares, levels), [high]])


def concentrated(axis: Array, centre: float) -> Array:
    """An `axis` with its levels moved, so that half of them are near a `centre`."""
    count = len(axis)
    levels = np.interp(np.linspace(0, count - 1, 50 * count), range(count), axis)
    bump = np.tanh((levels - centre) / (0.3 * max(abs(centre), 0.03 * np.ptp(axis))))
    shares = np.linspace(0, 1, len(levels)) + (bump - bump[0]) / (bump[-1] - bump[0])
    return np.interp(np.linspace(0, 2, count), shares, levels)
