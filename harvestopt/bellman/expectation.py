"""The expectation over one year's shocks, as a weighted sum of outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from harvestopt.dynamics.shocks import Shocks
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.distributions import Outcomes


@dataclass(frozen=True, eq=False)
class Expectation:
    """The outcomes of each year and their probabilities. With no `shocks` there is one outcome, which is certain."""

    shocks: Shocks | None = None
    order: int = 1
    """The nodes of each distribution's quadrature. A table is used whole."""
    most: int | None = None
    """If there are more outcomes than this, neighbours are merged."""
    adapted: Sequence[Outcomes] = ()
    """The outcomes by year, if they are not those of the order. The last hold for all later years."""
    _by_year: dict[int, Outcomes] = field(default_factory=dict, init=False)

    def outcomes(self, year: int) -> Outcomes:
        """The values of the random parameters in a `year`, and their probabilities."""
        if year not in self._by_year:
            found = Outcomes(np.empty((1, 0)), np.ones(1))
            if self.adapted:
                found = self.adapted[min(year, len(self.adapted) - 1)]
            elif self.shocks:
                found = self.shocks.quadrature(year, self.order)
            self._by_year[year] = self.shocks.merged(year, found, self.most) if self.shocks and self.most else found
        return self._by_year[year]

    def count(self, year: int) -> int:
        """The number of outcomes in a `year`."""
        return len(self.outcomes(year).probabilities)

    def spread(self, year: int, *tables: Array) -> list[Array]:
        """Each row of the `tables` once for each outcome of a `year`. The last array holds those outcomes."""
        repeated = [table.repeat(self.count(year), axis=0) for table in tables]
        return [*repeated, np.tile(self.outcomes(year).values, (len(tables[0]), 1))]

    def mean(self, values: Array | Mask, year: int) -> Array:
        """The expectation of `values` whose rows are `spread` over the outcomes of a `year`."""
        runs = values.reshape(len(values) // self.count(year), self.count(year), *values.shape[1:])
        return np.einsum("ij...,j->i...", runs, self.outcomes(year).probabilities)
