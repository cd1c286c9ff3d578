"""Which records determine the controls of each year, and what the draws must assume where none does."""

from collections.abc import Iterator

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
"""The standard deviation of the log ratio of two controls that only one record counts."""


class KillRecords:
    """Matches the yearly controls with records of the kill: the exact columns, and those that are 0 with no hunt.

    Parameters
    ----------
    mapping : FitMapping
        The records.
    year : SymbolicYear
        The mapping's model.
    point : list of array
        Typical arguments of the year's functions, at which the columns are differentiated.
    """

    def __init__(self, mapping: FitMapping, year: SymbolicYear, point: list[Array]) -> None:
        self._mapping = mapping
        self._free = year.free
        self.by_year: dict[int, tuple[list[ObservedColumn], Assignment]] = {}
        """For each calendar year, the columns that determine its controls, and which controls those are."""
        self.gaps: dict[str, list[int]] = {}
        """By column, the years in which it determines a control but has no record, so that the kill is assumed."""
        columns = mapping.columns
        formulas = year.function([column.expr_near(mapping.years[0]) for column in columns])
        symbols = formulas.sx_in()
        jacobian = ca.Function("slopes", symbols, [ca.jacobian(formulas(*symbols), each) for each in symbols[:3]])
        slopes = [np.nan_to_num(part.full()) * size for part, size in zip(jacobian(*point), point, strict=False)]
        stocks, controls, *parameters = point
        yearly = np.isin(year.free, mapping.yearly_controls)
        vanishes = formulas(stocks, controls * ~yearly, *parameters).full().ravel() == 0
        exact = np.array([column.kind == "exact" for column in columns])
        by_control = slopes[1] * np.outer(exact | vanishes, yearly)
        for date in mapping.years:
            # The columns with the nearest record come first, and among those the exact ones.
            distances = [min(abs(other - date) for other in column.observed) for column in columns]
            order = np.lexsort(np.array([~exact, distances]))
            found = assign(by_control[order])
            recorded = [i for i in order if exact[i] and not distances[i]]
            for i in independent(np.hstack(slopes)[recorded]):
                if i not in found.counts:
                    raise InputError(
                        f"The column {columns[recorded[i]].name} is exact, but determines no yearly control. "
                        'Draws need an error for it, such as "5%".'
                    )
            chosen = [columns[i] for i in order[found.counts]]
            self.by_year[date] = chosen, found
            for column in chosen:
                if date not in column.observed:
                    self.gaps.setdefault(column.name, []).append(date)

    @property
    def assumes_last(self) -> bool:
        """Whether a kill of the last year is assumed, for want of a record."""
        return any(self._mapping.years[-1] in years for years in self.gaps.values())

    def assumptions(self) -> Iterator[Notice]:
        """The notices on what the draws assume of the controls and the kills that the records leave open."""
        free = self._free
        _, found = self.by_year[self._mapping.years[-1]]
        for j, pivot in found.followers.items():
            words = (
                "The records do not tell {name} from {other}. The draws take it to be about equal to {other}, within a "
                "factor of {factor:.1f}. If you know better, give it a formula under controls."
            )
            yield Notice("assumed_control", words, name=free[j], other=free[pivot], factor=np.exp(1.96 * RATIO_ERROR))
        counted = {free[j] for j in (*found.pivots, *found.followers)}
        if names := [name for name in self._mapping.yearly_controls if name not in counted]:
            words = (
                "No record of the kill counts {names}. The draws take any value within the bounds as equally likely, "
                'in each year. Map a column, or give a formula or "constant" under controls.'
            )
            yield Notice("assumed_control", words, names=listed(names))
        for column, years in self.gaps.items():
            words = (
                "{column} has no record for {years}. The draws take it to be like the nearest years. "
                "If there was no hunt, write 0; or leave those years out of the other tables."
            )
            yield Notice("assumed_kill", words, column=column, years=listed(spans(years)))
        last = self._mapping.years[-1]
        kills, _ = self.by_year[last]
        if kills and not any(last in column.observed for column in kills):
            words = (
                "No kill is recorded for {year}, so its hunt is taken to be over. If it is still to come, write "
                "present = {year} at the top of the mapping."
            )
            yield Notice("assumed_hunt", words, year=last)
