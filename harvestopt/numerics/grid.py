"""A tensor grid of stocks, with multilinear interpolation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask

_DEEPEST = 1e-10
"""The share of its range down to which an axis follows a stock."""


class Grid:
    """The nodes of a value function. Beyond its edges a function keeps the value that it has on them.

    Parameters
    ----------
    axes : sequence of arrays
        For each stock, at least two rising levels.
    """

    def __init__(self, axes: Sequence[Array]) -> None:
        self.axes, self.shape = list(axes), tuple(len(axis) for axis in axes)
        self.low, self.high = (np.array([axis[end] for axis in axes]) for end in (0, -1))

    @cached_property
    def nodes(self) -> Array:
        """One row of stocks for each node."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))

    def covers(self, stocks: Array) -> Mask:
        """Which rows of `stocks` lie on the grid, but for a millionth of its width."""
        slack = 1e-6 * (self.high - self.low)
        return np.asarray(((stocks >= self.low - slack) & (stocks <= self.high + slack)).all(axis=-1))

    def _along(self, j: int, levels: Array) -> tuple[Indices, Array]:
        """The nodes of stock j on both sides of some `levels`, and their weights. Both have a column for each level."""
        axis = self.axes[j]
        cell = np.searchsorted(axis[1:-1], levels, side="right")
        share = np.minimum(np.maximum((levels - axis[cell]) / (axis[cell + 1] - axis[cell]), 0), 1)
        return np.array([cell, cell + 1]), np.array([1 - share, share])

    def corners(self, stocks: Array) -> tuple[Indices, Array]:
        """The nodes round each row of stocks, and their weights. Both have a column for each row."""
        nodes, weights = self._along(0, stocks[:, 0])
        for j in range(1, len(self.axes)):
            cells, shares = self._along(j, stocks[:, j])
            shape = (len(cells) * len(nodes), len(stocks))
            nodes = (nodes * self.shape[j] + cells[:, None]).reshape(shape)
            weights = (weights * shares[:, None]).reshape(shape)
        return nodes, weights

    def interpolate(self, values: Array, stocks: Array) -> Array:
        """The function that has `values` at the nodes, at each row of `stocks`."""
        nodes, weights = self.corners(stocks)
        return np.asarray(np.einsum("ij,ij->j", values[nodes], weights))

    def matrix(self, stocks: Array, probabilities: Array | None = None) -> Any:
        """The sparse matrix that takes values at the nodes to values at the rows of `stocks`.

        With `probabilities`, it gives the expected value over each run of as many rows.
        """
        from scipy.sparse import csr_array

        nodes, weights = self.corners(stocks)
        outcomes = 1 if probabilities is None else len(probabilities)
        if probabilities is not None and outcomes > 1:
            weights = weights * np.tile(probabilities, len(stocks) // outcomes)
        starts = np.arange(0, nodes.size + 1, len(nodes) * outcomes)
        return csr_array((weights.T.ravel(), nodes.T.ravel(), starts), (len(starts) - 1, len(self.nodes)))


def spaced(low: float, high: float, count: int, *, finest_at_low: bool, through: float | None = None) -> Array:
    """An axis of `count` levels, one of which is `through`.

    With `finest_at_low` they are spaced as squares, since a value function bends most where a stock runs out. A long
    axis also has a geometric series there: a stock that is only held down must not pass for one that is gone.
    """
    deep = count // 7 if finest_at_low and count >= 30 else 0
    shares = np.linspace(0, 1, count - deep) ** (2 if finest_at_low else 1)
    shares = np.sort(np.append(shares, np.geomspace(_DEEPEST, shares[3], deep + 1)[:-1])) if deep else shares
    axis = low + (high - low) * shares
    if through is not None and count > 2 and low < through < high:
        axis[1 + np.abs(axis[1:-1] - through).argmin()] = through
    return axis


def denser(axis: Array, levels: Array) -> Array:
    """Every other level of an `axis`, and as many again spread evenly over the range of some `levels`."""
    even = np.linspace(max(0.9 * levels.min(), axis[0]), min(1.1 * levels.max(), axis[-1]), len(axis))
    outside = axis[(axis < even[0]) | (axis > even[-1])] if even[-1] > even[0] else axis
    return np.unique(np.concatenate([outside[::2], even, axis[[0, -1]]]))
