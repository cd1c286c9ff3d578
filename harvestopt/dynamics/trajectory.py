"""Stocks, controls and prices over some years."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Stocks and free controls, one row a year. A path has one more row of stocks: the final ones."""

    stocks: Array
    controls: Array
    prices: Array | None = None
    """Of the stocks, in their rows."""
    rule_prices: Array | None = None
    gains: Array | None = None
    """Of a simulated trajectory."""

    def rows(self, wanted: slice | list[int]) -> "Trajectory":
        """Some of the years."""
        prices = (None if part is None else part[wanted] for part in (self.prices, self.rule_prices))
        return Trajectory(self.stocks[wanted], self.controls[wanted], *prices)

    @np.errstate(all="ignore")
    def continued(self, kept: int, years: int, *, keep_end: bool = False) -> "Trajectory":
        """The first `kept` years of a solved path, and then each series at its last rate of growth, if that was steady.

        With `keep_end`, the years are put in at that place, and the path's own later ones follow, scaled to fit.
        """
        added = years - (len(self.controls) if keep_end else kept - 1)

        def rows(own: Any, count: int) -> Array:
            before, trend = own[kept - 2] / own[kept - 3], own[kept - 1] / own[kept - 2]
            trend = np.where(np.abs(trend - before) < 1e-2 * np.abs(trend - 1), np.clip(trend, 1e-2, 1e2), 1)
            later = np.concatenate(
                [own[kept - 1] * trend ** np.arange(1, added + 1)[:, None], own[kept:] * trend**added]
            )
            return np.concatenate([own[:kept], np.nan_to_num(later, posinf=1e300, neginf=-1e300)])[:count]

        parts = zip((self.stocks, self.controls, self.prices, self.rule_prices), (1, 0, 1, 0), strict=True)
        return Trajectory(*(rows(part, years + more) for part, more in parts))
