"""A trajectory in continuous time: polynomials on the elements of a mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from harvestopt.continuous.radau import NODES, POINTS, basis, node_times
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array, Indices

Side = Literal["left", "right"]
Start = Callable[[Array], Trajectory]
"""The stocks and the controls at any times, and perhaps the prices."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Priced(Trajectory):
    """A trajectory that is sure to have its prices."""

    prices: Array
    rule_prices: Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Each array is by element, point and name. The stocks and their prices have four points, and the rest three."""

    edges: Array
    stocks: Array
    controls: Array
    prices: Array
    rule_prices: Array

    @property
    def widths(self) -> Array:
        """The length of each element."""
        return np.diff(self.edges)

    @property
    def times(self) -> Array:
        """The times of the nodes, by element."""
        return node_times(self.edges)

    def elements_of(self, times: Array, side: Side = "right") -> Indices:
        """The element of each of some `times`. An edge belongs to the element on that `side` of it."""
        return (np.searchsorted(self.edges, times, side) - 1).clip(0, len(self.stocks) - 1)

    def _interpolated(self, values: Array, times: Array, side: Side = "right") -> Array:
        """Some `values` by element and point, with a row for each of the `times`. The last ones hold for ever."""
        elements = self.elements_of(times, side)
        places = ((times - self.edges[elements]) / self.widths[elements]).clip(0, 1)
        own = values[elements]
        weights = basis(places, NODES if own.shape[1] == len(NODES) else POINTS)
        # A value that is the same at all points, as on a bound, stays exact.
        return own[:, 0] + np.einsum("tp,tpn->tn", weights, own - own[:, :1])

    def __call__(self, times: Array, side: Side = "right") -> Priced:
        """The trajectory with a row for each of some `times`. At a jump it has the value on that `side`."""
        names = ("stocks", "controls", "prices", "rule_prices")
        return Priced(**{name: self._interpolated(getattr(self, name), times, side) for name in names})


def linear(times: Array, trajectory: Trajectory) -> Start:
    """The start that joins the rows of a `trajectory` at these `times` by straight lines, and then stays."""

    def at(wanted: Array) -> Trajectory:
        def joined(rows: Array) -> Array:
            columns = [np.interp(wanted, times[: len(rows)], column) for column in rows.T]
            return np.reshape(columns, (-1, len(wanted))).T

        return Trajectory(joined(trajectory.stocks), joined(trajectory.controls))

    return at


@np.errstate(all="ignore")
def continued(start: Start, last: float, fastest: float = np.inf) -> Start:
    """A `start` up to a `last` time. Each series then stays, or keeps a steady rate of growth up to the `fastest`."""
    span = last / 10
    rows = start(last - span * np.arange(3))
    series = np.hstack([rows.stocks, rows.controls])
    late, early = np.log(series[:-1] / series[1:]) / span
    rates = np.where(np.abs(late - early) < 0.3 * np.abs(late), late, 0).clip(max=fastest)

    def at(times: Array) -> Trajectory:
        own = start(np.minimum(times, last))
        growth = np.exp(np.outer(np.maximum(times - last, 0), rates).clip(-200, 200))
        return Trajectory(*np.hsplit(np.hstack([own.stocks, own.controls]) * growth, [own.stocks.shape[1]]))

    return at
