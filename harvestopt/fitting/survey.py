"""Find out how a table of records is laid out, with no mapping to say so."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.io.tables import layout
from harvestopt.io.tables.dates import date_readings
from harvestopt.io.tables.numbers import calendar_year, is_missing, is_number, year_of
from harvestopt.io.tables.source import folded, source_of
from harvestopt.io.tables.table import InputTable, read_table
from harvestopt.io.tables.transposed import years_line

_YEAR_NAMES = ("season", "jaktår", "jagdjahr", "year", "år", "aar", "jahr", "date", "dato", "datum")
"""The likeliest first."""


@dataclass(frozen=True)
class Survey:
    """A table's layout. The columns are given by their headers."""

    table: InputTable
    year: str
    units: list[str]
    """The columns that tell the rows of a year apart."""
    animals: bool
    """Whether each row seems to be one animal."""

    def values(self, header: str) -> list[str]:
        """A column's distinct values, whatever their case."""
        cells = [row.cells[header] for row in self.table.rows if row.cells[header]]
        first = {folded(cell): cell for cell in reversed(cells)}
        return [first[key] for key in dict.fromkeys(map(folded, cells))]

    @property
    def dated(self) -> bool:
        return any(map(date_readings, self.values(self.year)))

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last calendar year."""
        years = [calendar_year(cell) or year_of(cell) or 0 for cell in self.values(self.year)]
        return min(years), max(years)

    @property
    def others(self) -> list[str]:
        return [header for header in self.table.headers if header not in (self.year, *self.units)]

    def is_numeric(self, header: str) -> bool:
        cells = [cell for cell in self.values(header) if not is_missing(cell)]
        return sum(map(is_number, cells)) > len(cells) / 2


def survey(path: str | Path) -> Survey:
    source = source_of(path)
    across = "transpose" not in source.settings and years_line(layout.open_sheet(source, set(_YEAR_NAMES)))
    # With rows set, the rows of sums are read too.
    table = read_table(path, expect=_YEAR_NAMES, choice={}, rows="1-", transpose="yes" if across else "no")
    year = _year_column(table)
    table = table.having(row for row in table.rows if calendar_year(row.cells[year]) or year_of(row.cells[year]))
    plain = Survey(table, year, [], animals=False)
    years = Counter(calendar_year(row.cells[year]) or year_of(row.cells[year]) for row in table.rows)
    if max(years.values()) == 1:
        return plain
    if plain.dated and len(plain.values(year)) > len(years):
        return Survey(table, year, [], animals=True)
    units, part = [], table
    while unit := part.unit_column(year):
        units.append(unit)
        part = part.where(unit, Counter(row.cells[unit] for row in part.rows).most_common(1)[0][0])
    distinct = {tuple(row.cells[header] for header in (year, *units)) for row in table.rows}
    found = Survey(table, year, units, animals=False)
    if len(distinct) > 0.9 * len(table.rows) and any(map(found.is_numeric, found.others)):
        return found
    return Survey(table, year, [], animals=True)


def _year_column(table: InputTable) -> str:
    def holds_years(header: str) -> bool:
        read = year_of if folded(header) == "year" else calendar_year
        cells = [row.cells[header] for row in table.rows]
        return sum(read(cell) is not None or bool(date_readings(cell)) for cell in cells) > len(cells) / 2

    def rank(header: str) -> int:
        return next((at for at, name in enumerate(_YEAR_NAMES) if name in folded(header).split()), len(_YEAR_NAMES))

    year = min(filter(holds_years, table.headers), key=rank, default=None)
    if year is None:
        raise InputError(
            f"{table.file}: No column holds years, seasons or dates, and neither does the header. "
            "Add a column year, with cells such as 2020, 2020/21 or 2020-10-31."
        )
    return year
