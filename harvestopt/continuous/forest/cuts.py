"""The records that the forest's solves take and give: a sequence of cuts, and the trajectory between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask

LEAST_GAP = 1e-4
"""The least gap between two free cuts, in years. With no gap, the herd in between would have no weight."""
BAND = np.array([0.55, 1.6])
"""Ages at a cut are sought within these multiples of a rotation. Far shorter ones are often local optima."""


class Stretch(NamedTuple):
    """The trajectory from just after one cut to just before the next. Each array has a row for each time."""

    t: Array
    stocks: Array
    """The columns are the first stand's stocks, then the second's, and so on."""
    herd: Array
    prices: Array
    """The stocks' shadow prices, in current value."""

    def split(self, rows: Indices) -> list["Stretch"]:
        """The parts of this stretch. Each but the first begins at one of some `rows`."""
        return list(map(Stretch, *(np.split(series, rows) for series in self)))

    @staticmethod
    def joined(stretches: Sequence["Stretch"]) -> "Stretch":
        """Some `stretches`, one after the other."""
        return Stretch(*map(np.concatenate, zip(*stretches, strict=True)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Rotation:
    """An even-aged forest on one site, which is cut at the same age for ever: a first guess, or the optimum."""

    inputs: Array
    """The parameters of the site as one stand, from `inputs_of`."""
    delta: float
    years: float
    land_value: float
    """The worth of bare land, beyond the hunting that a mature forest gives."""
    base_income: float
    """The herd's income in a mature forest."""
    planted: Array
    mature: Array
    stretch: Stretch
    """The stand's growth after it is planted."""
    herd: float
    """The herd from which a solve starts."""
    sizes: Array
    """The typical size of each stock, of the herd, of a span of time and of a sum of money."""
    elements: int
    """The number of collocation elements in one rotation."""

    def stocks_at(self, ages: Array) -> Array:
        """The stand's stocks at some `ages`. A stand of infinite age is mature."""
        stocks = np.column_stack([np.interp(ages, self.stretch.t, column) for column in self.stretch.stocks.T])
        return np.where(np.isinf(ages)[:, None], self.mature, stocks)


@dataclass(frozen=True, eq=False, kw_only=True)
class CutSequence:
    """Cuts in a given order: the start of a solve, or its outcome. Time counts from the first stocks."""

    inputs: Array
    """The parameters and the shares of the stands, from `inputs_of`."""
    sites: Sequence[Rotation]
    """For each stand, the even-aged forest on its site."""
    first_stocks: Array
    first_ages: Array
    """The age of each stand at time 0, which is infinite if it has never been cut."""
    order: Indices
    """The stand that each cut takes."""
    times: Array
    prescribed: Mask
    """Whether each cut must stay at its time."""
    rotation: Array | None = None
    """The lower and the upper limit of one rotation for all cuts, if there is to be one."""
    value: float = np.nan
    stretches: Sequence[Stretch] = ()
    """The trajectory that leads up to each cut. A solve sets it, and the `value`."""

    @property
    def shares(self) -> Array:
        """Each stand's share of the area."""
        return self.inputs[-len(self.sites) :]

    @property
    def base_income(self) -> float:
        """The herd's income if all stands are mature. The `value` counts only the income beyond it."""
        return np.dot(self.shares, [site.base_income for site in self.sites])

    @property
    def begun(self) -> Array:
        """The time at which the interval before each cut begins."""
        return np.append(0, self.times[:-1])

    @cached_property
    def gaps(self) -> Array:
        """The length of the interval before each cut."""
        return self.times - self.begun

    @property
    def joint(self) -> Mask:
        """Whether each cut is so soon after the one before that the two count as one."""
        return self.gaps < 10 * LEAST_GAP

    @cached_property
    def starting_ages(self) -> Array:
        """The age of every stand at the start of the interval before each cut."""
        born = -self.first_ages
        ages = []
        for k, begun, time in zip(self.order, self.begun, self.times, strict=True):
            ages.append(begun - born)
            born[k] = time
        return np.array(ages)

    def age(self, i: int) -> float:
        """The age of the stand that cut `i` takes."""
        return self.starting_ages[i, self.order[i]] + self.gaps[i]

    @property
    def bands(self) -> Array:
        """The least and the greatest age at each cut, if there is not one rotation for all."""
        return np.outer([self.sites[k].years for k in self.order], BAND)

    def is_on_edge(self, i: int) -> bool:
        """Whether cut `i` comes at the least or the greatest age that is searched."""
        band = self.bands[i] if self.rotation is None else self.rotation
        return band[0] < band[1] and np.abs(self.age(i) / band - 1).min() < 1e-4

    def is_last(self, i: int) -> bool:
        """Whether cut `i` is the last of its stand, which is then paid its land value and counts as mature."""
        return self.order[i] not in self.order[i + 1 :]
