"""Records of the kill that are more likely to be gaps in the reporting than facts."""

from collections.abc import Iterator, Sequence

import numpy as np

from harvestopt.fitting.columns import ObservedColumn, yearly_kill
from harvestopt.model.records import Spec
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans

_LARGE = 10
"""Where the usual kill is at least this, chance alone gives no 0."""
_FALL = 0.2
"""An unfinished season lacks at least this share of each of the three before it, on average."""
_UNUSUAL = 2.5
"""Its fall is also at least so many times the usual change from year to year."""


def odd_kills(spec: Spec, columns: Sequence[ObservedColumn]) -> Iterator[Notice]:
    """The warnings on zeros among large kills, and on a last season that looks unfinished, in a model `spec`."""
    zeros: dict[tuple[int, ...], list[str]] = {}
    for column in columns:
        years = tuple(year for year, number in column.observed.items() if number == 0)
        others = [number for number in column.observed.values() if number]
        # A kill that grows from a trace may well start at 0.
        if column.is_exact_kill(spec) and years and len(others) > 1 and np.quantile(others, 0.25) >= _LARGE:
            zeros.setdefault(years, []).append(column.name)
    for years, names in zeros.items():
        words = (
            "The records have 0 for {columns} in {years}, among large numbers. If the season was closed, that is "
            "right. If it was not reported, empty the cells or leave those years out."
        )
        yield Notice("zero_kill", words, columns=listed(names), years=listed(spans(years)))

    kills = yearly_kill(spec, columns)
    *earlier, last = [0.0, *kills.values()][-11:]
    earlier = [number for number in earlier if number > 0]
    if len(earlier) < 3 or last <= 0:
        return
    usual = np.mean(earlier[-3:])
    # Counts vary by chance at least as much as a Poisson number does.
    change = max(np.sqrt(np.mean(np.diff(np.log(earlier)) ** 2)), usual**-0.5 if last % 1 == 0 else 0)
    if last < (1 - _FALL) * usual and np.log(earlier[-1] / last) > _UNUSUAL * change:
        words = (
            "The season {year} looks unfinished: its kill is {last:,.6g}, after about {usual:,.0f} a year. If the "
            "reports are not all in, leave it out with years = [{first}, {before}] in each table."
        )
        year = max(kills)
        first = min(year for column in columns for year in column.observed)
        yield Notice("unfinished_season", words, year=year, last=last, usual=usual, first=first, before=year - 1)
