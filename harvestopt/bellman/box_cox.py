"""Splines in a power of a stock, for a gain that falls without end as the stock runs out.

Under a constant relative risk aversion γ > 1, the gain and V behave as x^(1−γ) near 0. The rare futures that go there
can count for much, and no tangent in x can value them. In that power of x, V is nearly linear.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harvestopt.bellman.spline import Spline
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.numerics.compiled import Array, Indices


@np.errstate(all="ignore")
def singular_powers(feasible: FeasibleSet) -> Array:
    """For each stock of a `feasible` set, the power below 0 by which the gain falls as it runs out; or else 1."""
    transition = feasible.transition
    powers = np.ones(transition.n)
    for j in np.flatnonzero(transition.stock_bounds()[0] == 0):
        stocks = np.tile(feasible.sizes.stocks, (3, 1))
        stocks[:, j] *= [1e-3, 1e-4, 1e-5]
        controls = feasible.controls(stocks, np.full((3, transition.k), 0.1), feasible.last_change)
        falls = -np.diff(transition.step(stocks, controls).gain)
        power = np.log10(falls[0] / falls[1])
        if falls[0] > 0 and -20 < power < -0.05:
            powers[j] = power
    return powers


class BoxCoxSpline(Spline):
    """A spline on some `axes`, in the `powers` of the stocks. Each axis whose power is not 1 lies above 0."""

    def __init__(self, axes: Sequence[Array], powers: Array) -> None:
        super().__init__(axes)
        self.powers = powers
        self._inner = Spline([self._transformed(j, axis) for j, axis in enumerate(axes)])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.axes, self.powers)

    def _transformed(self, j: int, levels: Array) -> Array:
        return levels if self.is_state[j] else levels ** self.powers[j] / self.powers[j]

    def basis(self, j: int, levels: Array, order: int) -> tuple[Indices, Array]:
        """The basis of the inner spline, with its derivatives by the chain rule."""
        power = self.powers[j]
        if power == 1:
            return super().basis(j, levels, order)
        levels = np.maximum(levels, 1e-3 * self.axes[j][0])
        numbers, values = self._inner.basis(j, self._transformed(j, levels), order)
        if order:
            slope = levels[:, None] ** (power - 1)
            values[2] = slope * (values[2] * slope + values[1] * (power - 1) / levels[:, None])
            values[1] *= slope
        return numbers, values
