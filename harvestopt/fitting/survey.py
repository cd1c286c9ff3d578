"""Guess how a table of records is laid out, when there is no mapping to say so."""

from collections import Counter
from functools import cached_property
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.io.tables import layout
from harvestopt.io.tables.dates import date_readings
from harvestopt.io.tables.numbers import calendar_year, is_missing, is_number, year_of
from harvestopt.io.tables.source import folded, source_of
from harvestopt.io.tables.table import InputTable, read_table
from harvestopt.io.tables.transposed import years_line

_YEAR_NAMES = ("season", "jaktår", "jagdjahr", "year", "år", "aar", "jahr", "date", "dato", "datum")
"""Words in the header of a column of years, with the likeliest first."""


class TableSurvey:
    """The layout of the table in the file `path`. Columns are given by their headers."""

    def __init__(self, path: str | Path) -> None:
        source = source_of(path)
        across = "transpose" not in source.settings and years_line(layout.open_sheet(source, set(_YEAR_NAMES)))
        # With the setting rows, the reader also takes rows of sums, which it would otherwise refuse.
        table = read_table(path, expect=_YEAR_NAMES, choice={}, rows="1-", transpose="yes" if across else "no")
        self.year = year = _year_column(table)
        self.table = table.having(row for row in table.rows if _year_in(row.cells[year]))
        self.years = {_year_in(cell) for cell in self.values(year)}
        self.dated = any(map(date_readings, self.values(year)))
        """Whether the column of years holds dates."""
        self.units: list[str] = []
        """The columns that tell apart the rows of one year."""
        self.animals = False
        """Whether each row seems to be one animal."""
        if len(self.table.rows) > len(self.years):
            has_days = self.dated and len(self.values(year)) > len(self.years)
            self.animals = has_days or not self._find_units()

    def _find_units(self) -> bool:
        """Set the `units` and return True, if some columns make nearly every row of numbers unique within its year."""
        part = self.table
        while unit := part.unit_column(self.year):
            self.units.append(unit)
            commonest, _ = Counter(row.cells[unit] for row in part.rows).most_common()[0]
            part = part.where(unit, commonest)
        distinct = {tuple(row.cells[header] for header in (self.year, *self.units)) for row in self.table.rows}
        if len(distinct) > 0.9 * len(self.table.rows) and any(map(self.is_numeric, self.others)):
            return True
        self.units.clear()
        return False

    @property
    def others(self) -> list[str]:
        """The columns that hold neither the years nor the units."""
        return [header for header in self.table.headers if header not in (self.year, *self.units)]

    @cached_property
    def numeric(self) -> list[str]:
        """The titles of the `others` that hold numbers."""
        return [self.table.title(header) for header in self.others if self.is_numeric(header)]

    def values(self, header: str) -> list[str]:
        """The distinct values of a column, whatever their case, each as it is first written."""
        first: dict[str, str] = {}
        for row in self.table.rows:
            if cell := row.cells[header]:
                first.setdefault(folded(cell), cell)
        return list(first.values())

    def numbers(self, titles: list[str]) -> list[list[float]]:
        """The rows in which the columns with these `titles` all hold whole numbers, as counts do."""
        headers = {self.table.title(header): header for header in self.others}
        rows = ([row.cells[headers[title]].replace(" ", "") for title in titles] for row in self.table.rows)
        return [list(map(float, cells)) for cells in rows if all(map(str.isdecimal, cells))]

    def is_numeric(self, header: str) -> bool:
        """Whether most of a column's distinct values are numbers."""
        cells = [cell for cell in self.values(header) if not is_missing(cell)]
        return sum(map(is_number, cells)) > len(cells) / 2


def _year_in(cell: str) -> int:
    """The year of a cell that holds a year, a season or a date. It is 0 for any other cell."""
    return calendar_year(cell) or year_of(cell) or 0


def _year_column(table: InputTable) -> str:
    """Among the columns in which most cells are years, seasons or dates, the one with the likeliest header."""

    def holds_years(header: str) -> bool:
        # Any whole number can be a year, but only under the header "year".
        read = year_of if folded(header) == "year" else calendar_year
        cells = [row.cells[header] for row in table.rows]
        return sum(read(cell) is not None or bool(date_readings(cell)) for cell in cells) > len(cells) / 2

    candidates = list(filter(holds_years, table.headers))
    if not candidates:
        raise InputError(
            f"{table.file}: No column holds years, seasons or dates, and neither does the header. "
            "Add a column year, with cells such as 2020, 2020/21 or 2020-10-31."
        )
    named = [header for name in _YEAR_NAMES for header in candidates if name in folded(header).split()]
    return (named or candidates)[0]
