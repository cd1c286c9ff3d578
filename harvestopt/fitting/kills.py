"""Which records determine the controls of each year, and what the draws must assume where none does."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.errors import InputError
from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.year import Assignment, SymbolicYear, assign, independent
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed, spans

RATIO_ERROR = 0.5
"""Of the logarithm of a control's ratio to another one that the same record counts."""


class Kills(NamedTuple):
    """The columns that determine one year's controls. One that has no record then fills a gap."""

    columns: list[ObservedColumn]
    assignment: Assignment


class KillRecords:
    """The columns that can determine controls: the exact ones, and those that are 0 with no hunt.

    Parameters
    ----------
    mapping : FitMapping
        The records.
    year : SymbolicYear
        Its model.
    point : list of array
        Typical arguments of the year's functions.
    """

    def __init__(self, mapping: FitMapping, year: SymbolicYear, point: list[Array]) -> None:
        self.mapping, self.free = mapping, year.free
        formulas = year.function([column.expr_near(mapping.years[0]) for column in mapping.columns])
        symbols = formulas.sx_in()
        jacobian = ca.Function("slopes", symbols, [ca.jacobian(formulas(*symbols), each) for each in symbols[:3]])
        slopes = [np.nan_to_num(part.full()) * size for part, size in zip(jacobian(*point), point, strict=False)]
        yearly = ~np.isin(year.free, mapping.constant_controls)
        vanishes = formulas(point[0], point[1] * ~yearly, *point[2:]).full().ravel() == 0
        self._exact = np.array([column.kind == "exact" for column in mapping.columns])
        self._by_control, self._by_any = slopes[1] * yearly * (self._exact | vanishes)[:, None], np.hstack(slopes)

    def in_year(self, year: int) -> Kills:
        """Records come before gaps, and exact ones first."""
        columns = self.mapping.columns
        distances = [min(abs(other - year) for other in column.observed) for column in columns]
        order = np.lexsort(np.array([~self._exact, distances]))
        found = assign(self._by_control[order])
        exact = [i for i in order if self._exact[i] and not distances[i]]
        if idle := set(independent(self._by_any[exact])) - set(found.counts):
            raise InputError(
                f"The column {columns[exact[min(idle)]].name} is exact, but determines no yearly control. "
                'Draws need an error for it, such as "5%".'
            )
        return Kills([columns[order[i]] for i in found.counts], found)

    def gaps(self) -> dict[str, list[int]]:
        """By column, the years whose kill is assumed."""
        found: dict[str, list[int]] = {}
        for year in self.mapping.years:
            for column in self.in_year(year).columns:
                if year not in column.observed:
                    found.setdefault(column.name, []).append(year)
        return found

    def assumptions(self) -> Iterator[Notice]:
        """What the draws assume of controls that the records leave open."""
        free, found = self.free, self.in_year(self.mapping.years[-1]).assignment
        for j, pivot in found.followers.items():
            words = (
                "The records do not tell {name} from {other}. The draws take it to be about equal to {other}, within a "
                "factor of {factor:.1f}. If you know better, give it a formula under controls."
            )
            yield Notice("assumed_control", words, name=free[j], other=free[pivot], factor=np.exp(1.96 * RATIO_ERROR))
        counted = {*(free[j] for j in (*found.pivots, *found.followers)), *self.mapping.constant_controls}
        if names := [name for name in free if name not in counted]:
            words = (
                "No record of the kill counts {names}. The draws take any value within the bounds as equally likely, "
                'in each year. Map a column, or give a formula or "constant" under controls.'
            )
            yield Notice("assumed_control", words, names=listed(names))
        for column, years in self.gaps().items():
            words = (
                "{column} has no record for {years}. The draws take it to be like its other years. "
                "If there was no hunt, write 0; or leave those years out of the other tables."
            )
            yield Notice("assumed_kill", words, column=column, years=listed(spans(years)))
