"""Stocks, controls and prices over one year, or over many."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask


class Move(NamedTuple):
    """One year, as it was carried out."""

    controls: Array
    after: Array
    """Next year's stocks."""
    gain: Array
    violation: Array
    """The excess of the worst constraint as a share of its terms: 0 if all hold, and 1 if an equation is undefined."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Stocks and free controls, one row a year. A path has one more row of stocks: the final ones."""

    stocks: Array
    controls: Array
    prices: Array | None = None
    """The shadow prices of the stocks, in the same rows."""
    rule_prices: Array | None = None

    def rows(self, wanted: slice | list[int]) -> "Trajectory":
        """The `wanted` years."""
        prices = (None if part is None else part[wanted] for part in (self.prices, self.rule_prices))
        return Trajectory(self.stocks[wanted], self.controls[wanted], *prices)

    def select(self, runs: int | np.intp | Indices | Mask) -> Self:
        """One or some of the `runs` of a batch, whose arrays are by year and then by run."""
        return type(self)(**{name: part[:, runs].copy() for name, part in vars(self).items() if part is not None})

    @np.errstate(all="ignore")
    def continued(self, kept: int, years: int, *, keep_end: bool = False) -> "Trajectory":
        """A start for a path of more `years`: the first `kept` years of this one, and then each series extrapolated.

        A series goes on at its last rate of growth if that was steady, and otherwise stays as it is. With `keep_end`,
        the new years are put in after the kept ones, and the path's own later years follow, scaled to fit.
        """
        added = years - (len(self.controls) if keep_end else kept - 1)

        def extrapolated(series: Any, length: int) -> Array:
            growth = series[kept - 1] / series[kept - 2]
            is_steady = np.abs(growth - series[kept - 2] / series[kept - 3]) < 1e-2 * np.abs(growth - 1)
            growth = np.where(is_steady, np.clip(growth, 1e-2, 1e2), 1)
            inserted = series[kept - 1] * growth ** np.arange(1, added + 1)[:, None]
            later = np.concatenate([inserted, series[kept:] * growth**added])
            return np.concatenate([series[:kept], np.nan_to_num(later, posinf=1e300, neginf=-1e300)])[:length]

        return Trajectory(
            extrapolated(self.stocks, years + 1),
            extrapolated(self.controls, years),
            extrapolated(self.prices, years + 1),
            extrapolated(self.rule_prices, years),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(Trajectory):
    """A simulated trajectory, or a batch of them. It has the gain and the violation of each year's `Move`."""

    gains: Array
    violations: Array

    @property
    def visited(self) -> Array:
        """The stocks of every year and run, as rows."""
        return self.stocks.reshape(-1, self.stocks.shape[-1])
