"""Versions of a herd's past, each with its parameters: posterior draws, or the fits of a retrospective analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.year import SymbolicYear
from harvestopt.language import say
from harvestopt.numerics.compiled import Array, call

ARRAYS = ("estimates", "errors", "stocks", "controls", "deviations")
"""The fields of `Histories` from which all else follows."""


@dataclass(frozen=True, eq=False)
class Histories:
    """Each array has a row for each version. Years count from the first record."""

    mapping: FitMapping
    estimates: Array
    """The estimated parameters."""
    errors: Array
    """The estimated errors."""
    stocks: Array
    """The stocks by year, up to the present."""
    controls: Array
    """The controls that follow no formula, by year of the records."""
    deviations: Array
    """The deviations of the model's shocks, by year of the records."""

    def __len__(self) -> int:
        return len(self.stocks)

    @staticmethod
    def medians(several: Sequence["Histories"]) -> "Histories":
        """A row for each of `several` histories, with the median of each of its numbers."""
        arrays = (np.array([np.median(getattr(each, name), axis=0) for each in several]) for name in ARRAYS)
        return Histories(several[0].mapping, *arrays)

    @cached_property
    def year(self) -> SymbolicYear:
        """The model's year, in which the mapping's formulas give some controls."""
        return SymbolicYear(self.mapping.problem, self.mapping.policies, self.mapping.estimated)

    def point(self, t: int) -> list[Array]:
        """The arguments of the `year`'s functions in year `t`. For the present, they have last year's controls."""
        if t == len(self.mapping.years):
            return [self.stocks[:, t], self.controls[:, -1], self.estimates, self.year.given_in(t)]
        return [self.stocks[:, t], self.controls[:, t], self.estimates, self.year.given_in(t, self.deviations[:, t])]

    @cached_property
    def values(self) -> dict[str, Array]:
        """Each stock, control and quantity by year. In the last year, the present, what depends on a control is NaN."""
        spec = self.mapping.spec
        names = [*spec.stocks, *spec.controls, *spec.quantities]
        function = self.year.function(self.year.symbols(*names))
        table = np.dstack([call(function, *self.point(t))[0] for t in range(len(self.mapping.dates))])
        for j, name in enumerate(names):
            table[:, j, self.mapping.latest(name) + 1 :] = np.nan
        return {name: table[:, j] for j, name in enumerate(names)}

    @cached_property
    def fitted(self) -> Array:
        """Each column's formula, by year, up to the present, and by column."""
        functions = {}
        by_year = []
        for t, date in enumerate(self.mapping.dates):
            exprs = [column.expr_near(date) for column in self.mapping.columns]
            key = tuple(map(id, exprs))
            if key not in functions:
                functions[key] = self.year.function(exprs)
            by_year.append(call(functions[key], *self.point(t))[0])
        return np.stack(by_year, axis=1)

    @cached_property
    def targets(self) -> dict[str, Array]:
        """The values of each of the mapping's targets, and then of each estimated error."""
        mapping = self.mapping
        parameters = dict(zip(mapping.estimated, self.estimates.T, strict=True))
        found = {name: self.values[name][:, t] for name, t in mapping.targets.items() if name not in parameters}
        return parameters | found | dict(zip(mapping.errors, self.errors.T, strict=True))

    def fitted_to(self, column: ObservedColumn) -> Array:
        """The formula of a `column` in each year of its records."""
        years = np.array(list(column.observed)) - self.mapping.years[0]
        return self.fitted[:, years, self.mapping.columns.index(column)]

    @np.errstate(all="ignore")
    def records_as(self, name: str) -> Iterator[tuple[str, list[int], Array]]:
        """The label, the years and the records of each column that is proportional to a `name`, in that name's unit."""
        for column in self.mapping.columns:
            years = list(column.observed)
            factors = self.values[name][:, np.array(years) - self.mapping.years[0]] / self.fitted_to(column)
            # An index per effort has a factor for each year, which is the same in all draws but for a constant.
            relative = factors / factors[:, :1]
            is_same = np.allclose(factors, 1)
            if is_same or (len(years) > 1 and np.allclose(relative, relative[:1], rtol=1e-6, atol=0)):
                label = column.name if is_same else say("{name}, scaled", name=column.name)
                yield label, years, np.median(factors, axis=0) * list(column.observed.values())

    def errors_of(self, column: ObservedColumn) -> Array:
        """The standard deviation of each record of a `column`."""
        common = self.targets.get(f"error.{column.name}", np.full(len(self), column.error))
        return np.column_stack([np.broadcast_to(column.deviation(year, common), len(self)) for year in column.observed])

    @np.errstate(all="ignore")
    def residuals(self, column: ObservedColumn) -> Array:
        """Each record of a `column` less its fitted value, in standard deviations."""
        observed = np.array(list(column.observed.values()))
        return column.gap(observed, self.fitted_to(column)) / self.errors_of(column)
