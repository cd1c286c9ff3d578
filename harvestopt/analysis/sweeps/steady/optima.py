"""Many local optima of the steady state, at many points of a sweep, held as arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.paths.optimization.multistart import ranking


@dataclass(frozen=True, eq=False)
class Optima:
    """Each array has a row for each optimum, or for each start from which one is sought. `+` joins the rows."""

    at: Indices
    """The number of its point."""
    z: Array
    """The unknowns of the optimality conditions: the variables, and then the duals."""
    levels: Array
    """The typical sizes of the variables and the constraints."""
    gain: Array
    """The typical size of the yearly gain."""
    value: Array
    """The yearly gain."""
    active: Any
    """A hash of the active set."""
    chosen: Mask
    """Whether it is the one to report at its point. A start is chosen if it comes from a chosen optimum."""

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: Any) -> "Optima":
        return Optima(*(part[rows] for part in vars(self).values()))

    def __add__(self, other: "Optima") -> "Optima":
        return Optima(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def copied(self, sources: Indices, targets: Indices) -> "Optima":
        """The optima at each of the points `sources`, as starts at its one of the `targets`."""
        order = np.argsort(self.at, kind="stable")
        first, last = (np.searchsorted(self.at[order], sources, side) for side in ("left", "right"))
        counts = last - first
        rows = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return replace(self[order[rows]], at=np.repeat(targets, counts))

    def unchosen(self, points: Any) -> "Optima":
        """The same optima, with none chosen at some `points`."""
        return replace(self, chosen=self.chosen & ~np.isin(self.at, points))

    def besides(self, known: "Optima") -> "Optima":
        """The distinct optima that are not yet `known`."""
        both = known + self
        kept = ranking(both.at, both.value, both.gain, np.append(np.full(len(known), -1), ~self.chosen))
        return both[kept[kept >= len(known)]]

    def distinct(self) -> "Optima":
        """The distinct optima by point, with the best first. Of several with one value, a chosen one is kept."""
        return self[ranking(self.at, self.value, self.gain, ~self.chosen)]

    @property
    def is_first(self) -> Mask:
        """Which rows are the first of their point. After `distinct`, those have the best yearly gain."""
        return np.diff(self.at, prepend=-1) != 0
