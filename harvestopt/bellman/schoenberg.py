"""Schoenberg's variation-diminishing spline, whose coefficients are the values at the Greville abscissae.

An interpolating spline overshoots where V is nearly a step, as beside an Allee threshold, and policy iteration may then
swing for ever. This one is as smooth and never overshoots. Its error falls only with the square of the cell's width.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harvestopt.bellman.linear import LinearGrid
from harvestopt.bellman.spline import Spline
from harvestopt.numerics.compiled import Array


class SchoenbergSpline(Spline):
    """The B-splines of a `Spline` on some `axes`, with the Greville abscissae as nodes."""

    def __init__(self, axes: Sequence[Array]) -> None:
        super().__init__(axes)
        self._given = axes
        # A linear function's B-spline coefficients are its values at the Greville abscissae.
        for j in np.flatnonzero(~self.is_state).tolist():
            self.axes[j] = Spline([axes[j]]).fit(axes[j]).clip(axes[j][0], axes[j][-1])
            self.axes[j][[0, -1]] = axes[j][[0, -1]]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._given,)

    def fit(self, values: Array) -> Array:
        return values

    def policy_value(self, rewards: Array, following: Any, rho: float, start: Array, guess: Array) -> Array:
        """With one stock and discounting, the system is solved as the sparse one that it is."""
        if rho < 1 and self.dimension == 1:
            return LinearGrid(self.axes).policy_value(rewards, following, rho, start, guess)
        return super().policy_value(rewards, following, rho, start, guess)


def equidistributed(axis: Array, levels: Array, values: Array) -> Array:
    """An `axis` with its levels moved, so that half of them follow the bends of V. This is de Boor's equidistribution.

    V has a row of `values` at each of some `levels`. The spline errs by V″ times the square of a cell's width, so
    that the error is even where the density of the nodes is √|V″|.
    """
    from scipy.ndimage import gaussian_filter1d

    widths = np.diff(levels)
    turns = np.abs(np.diff(np.diff(values, axis=0) / widths[:, None], axis=0)).max(axis=1)
    bends = np.pad(turns / (widths[1:] + widths[:-1]), 1, mode="edge")
    # A step in V may move by some cells as it gets sharper, so that each cell shares its need with its neighbours.
    needs = np.append(0, gaussian_filter1d(widths * np.sqrt(bends[1:] + bends[:-1]), 1.5).cumsum())
    both = np.union1d(axis, levels.clip(axis[0], axis[-1]))
    shares = np.interp(both, axis, np.linspace(0, 1, len(axis))) + np.interp(both, levels, needs / (needs[-1] or 1))
    return np.interp(np.linspace(shares[0], shares[-1], len(axis)), shares, both)
