"""Add up the records of several units by year."""

import math
import re
from collections.abc import Mapping

from harvestopt.errors import InputError
from harvestopt.io.tables.layout import is_sum
from harvestopt.io.tables.source import folded
from harvestopt.io.tables.table import Choice, InputRow, InputTable
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans

Units = Mapping[str, Mapping[int, InputRow]]
"""Each unit's rows by year."""
RATIO_REMEDY = (
    "Such numbers cannot be added up over units. Map the counts behind them, with any effort in the formula, "
    "or give this column a [[table]] of its own with one unit."
)
_WHOLE = re.compile(r"all[ae]?( .*)?|both( .*)?|hel[ae] (landet|riket)|riket|(state|province|nation)-?wide")
_RATIO = re.compile(
    r"%|\b(per|pr|pro)\b(?!\W*(year|season|annum|unit|år|jahr)\b)"
    r"|\b(ratio|rate|percent(age)?|pct|share|proportion|fraction|density|mean|average|avg|median|cpue)\b"
    r"|\b(andel|anteil|pro[csz]ent|medel|gjennomsnitt|täthet|tetthet)"
)
_RATIO_IF_FRACTIONS = re.compile(r"/|\bindex\b")


def split(table: InputTable, year: str, where: Choice) -> tuple[Units, list[Notice]]:
    """The units that `where` lists. With no list, they are those of the column that tells a year's rows apart."""
    headers = [table.find(column) for column, values in where.items() if len(values) > 1]
    found = None if headers else table.unit_column(year)
    headers += [found] if found else []
    for header in headers:
        _refuse_total(table, header)
    groups: dict[tuple[str, ...], list[InputRow]] = {}
    for rows in table.in_years(year).values():
        for row in rows:
            groups.setdefault(tuple(folded(row.cells[header]) for header in headers), []).append(row)
    units = {
        ", ".join(f"{table.title(header)} {rows[0].cells[header]!r}" for header in headers): table.having(rows).by_year(
            year, "To add such rows up too, list their values in where."
        )
        for rows in groups.values()
    }
    for column, values in where.items():
        present = {folded(row.cells[table.find(column)]) for row in table.rows}
        if absent := [value for value in values if folded(value) not in present]:
            raise InputError(
                f"{table.file} has no row for {column} {absent[0]!r} among those chosen, so no sum is complete. "
                "Change where or years."
            )
    words = "{file}: where lists no units, so all are added up: {units}."
    return units, [Notice("all_units", words, file=table.file.name, units=listed(list(units)))] if found else []


def _refuse_total(table: InputTable, header: str) -> None:
    def is_total(row: InputRow) -> bool:
        label = folded(row.cells[header])
        return bool(is_sum(label) or _WHOLE.fullmatch(label) or any(map(is_sum, re.split(r"\W+", label))))

    totals = list(filter(is_total, table.rows))
    if 0 < len(totals) < len(table.rows):
        raise InputError(
            f"{table.place(totals[0], header)}: {totals[0].cells[header]!r} looks like a sum of other rows, which "
            "would count twice. In where, name either it alone or its parts."
        )


def add_up(table: InputTable, units: Units, header: str) -> tuple[dict[int, float], list[Notice]]:
    """A column's sum in each year in which every unit has a number."""
    series = {
        unit: {year: number for year, row in rows.items() if (number := table.number(row, header)) is not None}
        for unit, rows in units.items()
    }
    years = sorted({year for numbers in series.values() for year in numbers})
    gaps = {unit: [year for year in years if year not in numbers] for unit, numbers in series.items()}
    lost = {year for missing in gaps.values() for year in missing}
    sums = {year: math.fsum(numbers[year] for numbers in series.values()) for year in years if year not in lost}
    if len(units) > 1:
        _refuse_ratio(table, header, fractions=any(n % 1 for numbers in series.values() for n in numbers.values()))
        _refuse_unnamed_total(table, header, series, sums)
    if not lost:
        return sums, []
    lacking = listed([f"{unit} ({listed(spans(missing))})" for unit, missing in gaps.items() if missing])
    notice = Notice(
        "incomplete_sum",
        "{file}: The sum of {column} is missing in {years}, since there is no number for {units}. "
        "Write 0 where that is meant.",
        file=table.file.name,
        column=table.title(header),
        years=listed(spans(sorted(lost))),
        units=lacking,
    )
    if not sums:
        raise InputError("{cause} No year is left, so list other units in where.", cause=notice)
    return sums, [notice]


def _refuse_ratio(table: InputTable, header: str, fractions: bool) -> None:
    name = folded(header).replace("_", " ").replace(".", " ")
    if any(row.cells[header].endswith("%") for row in table.rows):
        raise InputError(f"{table.file}, column {table.title(header)}: The cells are percentages. {RATIO_REMEDY}")
    if _RATIO.search(name) or (fractions and _RATIO_IF_FRACTIONS.search(name)):
        raise InputError(
            f"{table.file}, column {table.title(header)}: The name is that of a ratio or a mean. {RATIO_REMEDY} "
            "If it does hold counts, rename it."
        )


def _refuse_unnamed_total(
    table: InputTable, header: str, series: Mapping[str, Mapping[int, float]], sums: Mapping[int, float]
) -> None:
    """Such as a county among its districts. Few or small numbers could add up by chance."""
    if len(series) < 3 or len(sums) < 3 or sum(sums.values()) < 100:
        return
    for unit, numbers in series.items():
        if all(math.isclose(2 * numbers[year], total) for year, total in sums.items()):
            raise InputError(
                f"{table.file}, column {table.title(header)}: In every year, {unit} is the sum of the other units, "
                "which would count twice. In where, name either it alone or its parts."
            )
