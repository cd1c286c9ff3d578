"""Multilinear interpolation on a grid. It never overshoots, so that policy iteration converges on any problem."""

from typing import Any

import numpy as np

from harvestopt.bellman.approximation import FINE, Approximation
from harvestopt.numerics.compiled import Array, Indices

_DEEPEST = 1e-10
"""The share of its range down to which an axis follows a stock."""


class LinearGrid(Approximation):
    """Multilinear functions, whose coefficients are their values at the nodes. They are flat beyond the edges."""

    def basis(self, j: int, levels: Array, order: int) -> tuple[Indices, Array]:
        """The hat functions of the nodes on both sides of each level. Their derivatives are not offered."""
        assert not order
        axis = self.axes[j]
        cell = np.searchsorted(axis[1:-1], levels, side="right")
        low = axis[cell]
        high = axis[cell + 1]
        share = (np.minimum(np.maximum(levels, low), high) - low) / (high - low)
        return np.array([cell, cell + 1]).T, np.array([1 - share, share]).T[None]

    def fit(self, values: Array) -> Array:
        return values

    def evaluate(self, coefficients: Array, stocks: Array) -> Array:
        places, weights = self.weights(stocks)
        return np.einsum("ij...,ij->j...", coefficients[places], weights)

    def cells(self, stocks: Array) -> Array:
        """The width of the cell along each stock, at each row of `stocks`."""
        pairs = zip(self.axes, stocks.T, strict=True)
        return np.column_stack([np.diff(axis)[np.searchsorted(axis[1:-1], levels)] for axis, levels in pairs])

    def policy_value(self, rewards: Array, following: Any, rho: float, start: Array, guess: Array) -> Array:
        """The system is sparse, and is solved as it stands. That needs ρ < 1."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import bicgstab, spsolve

        system = eye_array(len(rewards), format="csr") - rho * following
        if self.dimension > FINE:
            # Factors fill in too much on a grid of more stocks.
            change, failed = bicgstab(system, rewards - system @ guess, rtol=1e-7, maxiter=300)
            if not failed:
                return guess + change
        return spsolve(system.tocsc(), rewards)


def spaced(low: float, high: float, count: int, through: float) -> Array:
    """An axis of `count` levels from `low` to `high`, one of which is `through`.

    From 0 they are spaced as squares, since a value function bends most where a stock runs out. A long axis also has a
    geometric series there: a stock that is only held down must not pass for one that is gone.
    """
    if low:
        shares = np.linspace(0, 1, count)
    elif count < 30:
        shares = np.linspace(0, 1, count) ** 2
    else:
        squares = np.linspace(0, 1, count - count // 7) ** 2
        shares = np.sort(np.append(squares, np.geomspace(_DEEPEST, squares[3], count // 7 + 1)[:-1]))
    axis = low + (high - low) * shares
    if low < through < high:
        axis[1 + np.abs(axis[1:-1] - through).argmin()] = through
    return axis


def denser(axis: Array, levels: Array) -> Array:
    """Every other level of an `axis`, and as many again spread evenly over the range of some `levels`."""
    even = np.linspace(max(0.9 * levels.min(), axis[0]), min(1.1 * levels.max(), axis[-1]), len(axis))
    outside = axis
    if even[-1] > even[0]:
        outside = axis[(axis < even[0]) | (axis > even[-1])]
    return np.unique(np.concatenate([outside[::2], even, axis[[0, -1]]]))
