"""Discounting at a rate that may change in the first years.

With the rate δ_t in year t, money of year t + 1 counts ρ_t = 1/(1 + δ_t) in year t, and ρ_0·…·ρ_t in year 0.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Discounting:
    """The yearly discount factor `rho` of the long run, and those of the `early` years before it."""

    rho: float
    early: tuple[float, ...] = ()

    def in_year(self, year: int) -> float:
        """What money of the next year counts in this `year`."""
        return self.early[year] if year < len(self.early) else self.rho

    def factors(self, dates: ArrayLike, first: int = 0) -> Any:
        """What money of one date, or of each of several `dates`, counts in the year `first`."""
        products = np.cumprod([1.0, *self.early[first:]])
        years = np.subtract(dates, first)
        early = np.clip(years, 0, len(products) - 1).astype(int)
        return products[early] * self.rho ** (years - early)

    def present_value(self, gains: Any, final: Any = 0.0) -> Any:
        """The discounted sum of `gains`, which have a row for each year from 0, and of a `final` value after them."""
        factors = self.factors(np.arange(len(gains) + 1))
        return factors[:-1] @ gains + factors[-1] * final
