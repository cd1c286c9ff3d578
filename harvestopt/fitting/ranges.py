"""The finite range of an unknown's flat prior, and the logistic map onto it from a coordinate that has no bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Array

REACH = 1e4
"""A flat prior with no bound ends at so many times the best fit's value, and at the inverse share of it."""
_TAIL = 0.005
"""A posterior is improper if a larger share of its draws is in the last decade before an open end."""


@dataclass(frozen=True)
class Range:
    """The values from `low` to `high`, on which a prior is flat: in the logarithm, if it is `logarithmic`."""

    low: float
    high: float
    logarithmic: bool = False
    open_below: bool = False
    open_above: bool = False
    """An open end is no bound of the user's, but stands in for infinity."""

    @classmethod
    def around(cls, sizes: Sequence[float], low: float, high: float, logarithmic: bool) -> "Range":
        """The range within the bounds `low` and `high`, and within a factor of REACH of some `sizes`."""
        top = max(sizes) * REACH
        bottom = min(sizes) / REACH if logarithmic else -top
        return cls(max(low, bottom), min(high, top), logarithmic, low < bottom, high > top)

    def _flat_scale(self, values: Any) -> Any:
        """Some `values` on the scale on which the prior is flat."""
        return np.log(values) if self.logarithmic else values

    def value(self, z: Any) -> tuple[Any, Any]:
        """The value at the symbolic coordinate `z`, and the prior's log density in that coordinate."""
        low, high = self._flat_scale([self.low, self.high])
        share = (1 + ca.tanh(z / 2)) / 2
        value = low + (high - low) * share
        if self.logarithmic:
            value = ca.exp(value)
        return value, ca.log(share * (1 - share))

    def coordinate(self, value: float) -> float:
        """The coordinate of a `value`, which is first moved a little inside the ends."""
        low, high, level = self._flat_scale([self.low, self.high, max(value, self.low)])
        share = np.clip((level - low) / (high - low), 1e-3, 1 - 1e-3)
        return np.log(share / (1 - share))

    def unlimited_side(self, draws: Array) -> str:
        """The side, "upper" or "lower", on which some `draws` run on to an open end. It is empty if they do not."""
        if self.open_above and np.mean(draws > self.high / 10) > _TAIL:
            return "upper"
        last_decade = 10 * self.low if self.logarithmic else self.low / 10
        if self.open_below and np.mean(draws < last_decade) > _TAIL:
            return "lower"
        return ""

    def bounded_side(self, draws: Array) -> str:
        """The side, "upper" or "lower", on which the 95 % interval of some `draws` runs up against a bound, if any."""
        low, high = self._flat_scale([self.low, self.high])
        first, last = np.quantile(self._flat_scale(draws), [0.025, 0.975])
        near = 0.1 * (last - first)
        if not self.open_above and high - last < near:
            return "upper"
        if not self.open_below and first - low < near:
            return "lower"
        return ""
