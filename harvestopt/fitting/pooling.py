"""Add up the records of several units, such as hunting districts, by year.

A sum is refused where it would be wrong: if one unit is the total of the others, or if the numbers are ratios.
"""

import math
import re
from collections.abc import Mapping

from harvestopt.errors import InputError
from harvestopt.io.tables.layout import is_sum
from harvestopt.io.tables.source import folded
from harvestopt.io.tables.table import Choice, InputRow, InputTable
from harvestopt.language import say
from harvestopt.model.checks import at
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans

Units = Mapping[str, Mapping[int, InputRow]]
"""Each unit's rows by year."""
NumbersByUnit = Mapping[str, Mapping[int, float]]
"""Each unit's numbers by year, in one column."""
_WHOLE = re.compile(r"all[ae]?( .*)?|both( .*)?|hel[ae] (landet|riket)|riket|(state|province|nation)-?wide")
"""Matches the name of a unit that takes in all the others."""
_RATIO = re.compile(
    r"%|\b(per|pr|pro)\b(?!\W*(year|season|annum|unit|år|jahr)\b)"
    r"|\b(ratio|rate|percent(age)?|pct|share|proportion|fraction|density|mean|average|avg|median|cpue)\b"
    r"|\b(andel|anteil|pro[csz]ent|medel|gjennomsnitt|täthet|tetthet)"
)
"""Matches the header of a ratio or a mean."""
_RATIO_IF_FRACTIONS = re.compile(r"/|\bindex\b")
"""Matches a header that names a ratio only if some of its numbers are not whole."""


def split(table: InputTable, year: str, where: Choice) -> tuple[Units, bool]:
    """Sort the rows of a `table` into units, and tell whether the column of units had to be guessed.

    The units are those that `where` lists. If it lists none, they are the values of the column that tells apart
    the rows of one year. `year` is the header of the column of years.
    """
    headers = [table.find(column) for column, values in where.items() if len(values) > 1]
    guessed = False
    if not headers and (header := table.unit_column(year)):
        headers = [header]
        guessed = True
    for header in headers:
        _refuse_named_total(table, header)
    groups: dict[tuple[str, ...], list[InputRow]] = {}
    for rows in table.in_years(year).values():
        for row in rows:
            groups.setdefault(tuple(folded(row.cells[header]) for header in headers), []).append(row)
    units = {}
    for rows in groups.values():
        name = ", ".join(f"{table.title(header)} {rows[0].cells[header]!r}" for header in headers)
        units[name] = table.having(rows).by_year(year, "To add such rows up too, list their values in where.")
    for column, values in where.items():
        present = {folded(row.cells[table.find(column)]) for row in table.rows}
        for value in values:
            if folded(value) not in present:
                raise InputError(
                    f"{table.file} has no row for {column} {value!r} among those chosen, so no sum is complete. "
                    "Change where or years."
                )
    return units, guessed


def add_up(table: InputTable, units: Units, header: str, notices: list[Notice]) -> dict[int, float]:
    """Sum the column `header` of a `table` over its `units`, in each year in which every unit has a number.

    The years that are lost because a unit has no number are named in a notice, which is added to `notices`.
    """
    series = {
        unit: {year: number for year, row in rows.items() if (number := table.number(row, header)) is not None}
        for unit, rows in units.items()
    }
    years: set[int] = set().union(*series.values())
    complete = years.intersection(*series.values())
    sums = {year: math.fsum(numbers[year] for numbers in series.values()) for year in sorted(complete)}
    if len(units) > 1:
        with at(f"{table.file}, column {table.title(header)}"):
            _refuse_ratio(table, header, series)
            _refuse_unnamed_total(series, sums)
    if years != complete:
        gaps = {unit: sorted(years.difference(numbers)) for unit, numbers in series.items()}
        notice = Notice(
            "incomplete_sum",
            "{file}: The sum of {column} is missing in {years}, since there is no number for {units}. "
            "Write 0 where that is meant.",
            file=table.file.name,
            column=table.title(header),
            years=listed(spans(sorted(years - complete))),
            units=listed([f"{unit} ({listed(spans(missing))})" for unit, missing in gaps.items() if missing]),
        )
        if not sums:
            raise InputError("{cause} No year is left, so list other units in where.", cause=notice)
        notices.append(notice)
    return sums


def _refuse_named_total(table: InputTable, header: str) -> None:
    """Refuse a unit in the column `header` whose name says that it is the sum of the others."""

    def is_total(row: InputRow) -> bool:
        label = folded(row.cells[header])
        return any([is_sum(label), _WHOLE.fullmatch(label), *map(is_sum, re.split(r"\W+", label))])

    totals = list(filter(is_total, table.rows))
    if 0 < len(totals) < len(table.rows):
        words = "{cell!r} looks like a sum of other rows, which would count twice. Choose either it alone or its parts."
        raise table.error(say(words, cell=totals[0].cells[header]), totals[0], header)


def ratio_error(cause: str) -> InputError:
    """The error for a column that cannot be added up over units, for some `cause`."""
    words = "{cause} Such numbers cannot be added up over units. Use the counts behind them, or take one unit alone."
    return InputError(say(words, cause=cause))


def _refuse_ratio(table: InputTable, header: str, series: NumbersByUnit) -> None:
    """Refuse a column whose cells or whose header say that it holds ratios."""
    if any(row.cells[header].endswith("%") for row in table.rows):
        raise ratio_error(say("The cells are percentages."))
    name = re.sub(r"[_.]", " ", folded(header))
    fractions = any(number % 1 for numbers in series.values() for number in numbers.values())
    if _RATIO.search(name) or (fractions and _RATIO_IF_FRACTIONS.search(name)):
        raise ratio_error(say("The name is that of a ratio or a mean. If it does hold counts, rename it."))


def _refuse_unnamed_total(series: NumbersByUnit, sums: Mapping[int, float]) -> None:
    """Refuse a unit that equals the sum of the others in every year, such as a county among its districts."""
    # Few or small numbers could add up by chance.
    if len(series) < 3 or len(sums) < 3 or sum(sums.values()) < 100:
        return
    for unit, numbers in series.items():
        if all(math.isclose(2 * numbers[year], total) for year, total in sums.items()):
            words = (
                "In every year, {unit} is the sum of the other units, which would count twice. "
                "Choose either it alone or its parts."
            )
            raise InputError(say(words, unit=unit))
