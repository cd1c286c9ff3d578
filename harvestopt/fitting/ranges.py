"""The finite range of an unknown, and its map from a coordinate that has no bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Array

REACH = 1e4
"""A flat prior ends at so many times the best fit's value, and at that share of it."""


@dataclass(frozen=True)
class Range:
    """An open end is not the user's, but stands in for infinity."""

    low: float
    high: float
    logarithmic: bool
    open: tuple[bool, bool]

    @classmethod
    def around(cls, sizes: Sequence[float], low: float, high: float, logarithmic: bool) -> "Range":
        """Within the bounds `low` and `high`, and within REACH of some `sizes`."""
        far = (min(sizes) / REACH if logarithmic else -max(sizes) * REACH, max(sizes) * REACH)
        return cls(max(low, far[0]), min(high, far[1]), logarithmic, (low < far[0], high > far[1]))

    @property
    def _ends(self) -> Array:
        return np.log([self.low, self.high]) if self.logarithmic else np.array([self.low, self.high])

    def value(self, z: Any) -> tuple[Any, Any]:
        """The value at a coordinate, and the log density there of a flat prior: on the logarithm, if it is used."""
        low, high = self._ends
        share = (1 + ca.tanh(z / 2)) / 2
        level = low + (high - low) * share
        return ca.exp(level) if self.logarithmic else level, ca.log(share * (1 - share))

    def coordinate(self, value: float) -> float:
        """The inverse of `value`, a little inside the ends."""
        (low, high), level = self._ends, np.log(max(value, self.low)) if self.logarithmic else value
        share = np.clip((level - low) / (high - low), 1e-3, 1 - 1e-3)
        return float(np.log(share / (1 - share)))

    def tails(self, values: Array) -> tuple[float, float]:
        """The shares of some `values` in the last decade before each open end."""
        below = values < (10 * self.low if self.logarithmic else self.low / 10)
        return self.open[0] * float(below.mean()), self.open[1] * float((values > self.high / 10).mean())

    def leans(self, values: Array) -> tuple[bool, bool]:
        """Whether the 95 % interval of some `values` runs up against each end that is a bound."""
        (first, last), ends = np.quantile(np.log(values) if self.logarithmic else values, [0.025, 0.975]), self._ends
        near = 0.1 * (last - first)
        return bool(not self.open[0] and first - ends[0] < near), bool(not self.open[1] and ends[1] - last < near)
