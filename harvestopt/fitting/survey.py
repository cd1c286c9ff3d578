"""Guess how a table of records is laid out, when there is no mapping to say so."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.io.output.spreadsheet import csv_text
from harvestopt.io.tables import layout
from harvestopt.io.tables.dates import date_readings
from harvestopt.io.tables.numbers import calendar_year, is_missing, is_number, year_of
from harvestopt.io.tables.source import folded, source_of
from harvestopt.io.tables.table import InputRow, InputTable, read_table
from harvestopt.io.tables.transposed import years_line
from harvestopt.language import say

Where = Mapping[str, Sequence[str]]
"""For some columns, the values of which a row must have one."""
_YEAR_NAMES = ("season", "jaktår", "jagdjahr", "year", "år", "aar", "jahr", "date", "dato", "datum")
"""Words in the header of a column of years, with the likeliest first."""
_KIND_NAMES = re.compile(r"\b(sex|age|class|kind|kjønn|alder|kön|ålder|kategori|category)")
_FEW_VALUES = 12
"""A column of text with at most so many values, such as sex or age, can sort the animals into kinds."""


class Survey:
    """The layout of a table of records, as far as its cells show it. Columns are given by their headers as written.

    Parameters
    ----------
    path : str or path
        The file. It may end in settings, as in ``kills.xlsx#sheet=Moose``.
    year : str, optional
        The column of years. The default is the likeliest.
    **settings
        Defaults for the settings that the path does not give.

    Attributes
    ----------
    file : Path
        The file, without its settings.
    sheets : list of str
        The visible sheets, if it is a workbook.
    settings : dict
        The settings under which it was read, with the ``sheet`` and ``transpose`` that were found.
    titles : list of str
        The columns.
    year : str
        The column of years.
    years : list of int
        The years that have a row.
    dated : bool
        Whether the column of years holds dates.
    units : list of str
        The columns that tell apart the rows of one year, such as the area.
    animals : bool
        Whether each row seems to be one animal.
    """

    ERRORS = "standard errors"
    """The role of a column that has the relative standard errors of its namesake in another table."""

    def __init__(self, path: str | Path, year: str | None = None, **settings: str) -> None:
        source = source_of(path, **settings)
        expected = [folded(year)] if year else _YEAR_NAMES
        sheet = layout.open_sheet(source, set(expected))
        # With the setting rows, the reader also takes rows of sums, which it would otherwise refuse.
        defaults = {"rows": "1-", "transpose": "yes" if years_line(sheet) and not year else "no"}
        table = read_table(path, expect=expected, choice={}, **defaults | settings)
        self._year = table.find(year) if year and not table.years_across else _year_column(table)
        self._table = table.having(row for row in table.rows if _year_in(row.cells[self._year]))
        if not self._table.rows:
            raise source.error(say("No row has a year in {column}. Choose another column.", column=year))
        self.file = table.file
        self.sheets = list(sheet.names)
        self.settings = dict(table.source.settings)
        self.titles = list(table.titles)
        self.year = table.title(self._year)
        self.years = sorted(set(map(self._year_of, self._table.rows)))
        self.dated = any(map(date_readings, self.values(self._year)))
        self.units: list[str] = []
        self.animals = False
        if len(self._table.rows) > len(self.years):
            has_days = self.dated and len(self.values(self._year)) > len(self.years)
            self.animals = has_days or not self._find_units()

    def _find_units(self) -> bool:
        """Set the `units` and return True, if some columns make nearly every row of numbers unique within its year."""
        part = self._table
        headers = []
        while unit := part.unit_column(self._year):
            headers.append(unit)
            commonest, _ = Counter(row.cells[unit] for row in part.rows).most_common()[0]
            part = part.where(unit, commonest)
        self.units = list(map(part.title, headers))
        distinct = {tuple(row.cells[header] for header in (self._year, *headers)) for row in self._table.rows}
        if len(distinct) > 0.9 * len(self._table.rows) and any(map(self._is_numeric, self._others)):
            return True
        self.units.clear()
        return False

    @property
    def _others(self) -> list[str]:
        """The columns that hold neither the years nor the units."""
        return [title for title in self.titles if title not in (self.year, *self.units)]

    @cached_property
    def numeric(self) -> list[str]:
        """The columns of numbers, apart from the years and the units."""
        return list(filter(self._is_numeric, self._others))

    @cached_property
    def categorical(self) -> list[str]:
        """The columns of text that have a few values, such as sex or area, apart from the units."""
        words = [title for title in self._others if title not in self.numeric]
        return [title for title in words if 1 < len(self.values(title)) <= _FEW_VALUES]

    def values(self, column: str) -> list[str]:
        """The distinct values of a `column`, whatever their case, each as it is first written."""
        header = self._table.find(column)
        first: dict[str, str] = {}
        for cell in dict.fromkeys(row.cells[header] for row in self._table.rows):
            if cell:
                first.setdefault(folded(cell), str(cell))
        return list(first.values())

    def labels(self, column: str) -> dict[str, str]:
        """A label for each of the `values` of a `column`. A code gets the name that another column gives it."""
        codes = self.values(column)
        header = self._table.find(column)
        texts = [self._table.find(title) for title in self._others if title not in self.numeric]
        for other in texts if self._is_numeric(column) else ():
            pairs = {(row.cells[header], row.cells[other]) for row in self._table.rows if row.cells[other]}
            names = dict(pairs)
            if len(pairs) == len(names) and names.keys() >= set(codes) and len(set(names.values())) > len(codes) / 2:
                return {code: f"{names[code]} ({code})" for code in sorted(codes, key=names.__getitem__)}
        return {code: code for code in codes}

    def kinds(self, columns: Sequence[str] | None = None) -> dict[str, dict[str, str]]:
        """The kinds of animal that some `columns` tell apart, each by its label and with its cells.

        The default is the `categorical` columns whose headers speak of sex or age, or else the first two.
        """
        if columns is None:
            named = [title for title in self.categorical if _KIND_NAMES.search(folded(title))]
            columns = named or self.categorical[:2]
        headers = list(map(self._table.find, columns))
        found = {}
        for cells in dict.fromkeys(tuple(row.cells[header] for header in headers) for row in self._table.rows):
            label = " ".join(folded(cell) or "?" for cell in cells) or "all"
            found[label] = dict(zip(columns, map(str, cells), strict=True))
        return dict(sorted(found.items()))

    def rows(self, where: Where | None = None, *, parsed: bool = False) -> list[tuple[int, dict[str, str]]]:
        """The year and the cells of each row that the choice `where` keeps, in the order of the years.

        If they are `parsed`, numbers stand as they are read: with a decimal point, and no separator of thousands.
        """
        table = self._table
        for column, values in (where or {}).items():
            table = table.where(column, *values)
        found = [
            (self._year_of(row), self._with_points(row) if parsed else self._titled(row.cells)) for row in table.rows
        ]
        return sorted(found, key=lambda pair: pair[0])

    def with_rows(self, rows: Iterable[Mapping[str, str]]) -> str:
        """The table as CSV with decimal points, and with the cells of some `rows` put in.

        Each of the `rows` has the year and the units. It changes the row that has the same, or else is added.
        """

        def key(cells: Mapping[str, str]) -> tuple[object, ...]:
            return _year_in(cells[self.year]), *(folded(cells[unit]) for unit in self.units)

        written = list(map(self._with_points, self._table.rows))
        known = {key(cells): cells for cells in written}
        for cells in rows:
            if key(cells) in known:
                known[key(cells)].update({title: cells[title] for title in cells.keys() - {self.year}})
            else:
                written.append(dict(cells))
        return csv_text([self.titles, *([cells.get(title, "") for title in self.titles] for cells in written)])

    def _year_of(self, row: InputRow) -> int:
        """The year of a `row`. If the start of the season is set, a date has the year in which its season starts."""
        if "season_starts" in self._table.source.settings:
            with suppress(InputError):
                return self._table.year(row, self._year) or 0
        return _year_in(row.cells[self._year])

    def _titled(self, cells: Mapping[str, str]) -> dict[str, str]:
        return dict(zip(self.titles, map(str, cells.values()), strict=True))

    def _with_points(self, row: InputRow) -> dict[str, str]:
        """The cells of a `row`, with a decimal point in each number. One that cannot be read stays as it is."""
        cells = self._titled(row.cells)
        for title in self.numeric:
            with suppress(InputError):
                if (number := self._table.decimal(row, title)) is not None:
                    cells[title] = f"{number.scaleb(2):f}%" if cells[title].endswith("%") else f"{number:f}"
        return cells

    def _counts(self, columns: Sequence[str]) -> list[list[float]]:
        """The rows in which some `columns` all hold whole numbers."""
        headers = list(map(self._table.find, columns))
        rows = ([row.cells[header].replace(" ", "") for header in headers] for row in self._table.rows)
        return [list(map(float, cells)) for cells in rows if all(map(str.isdecimal, cells))]

    def _is_numeric(self, column: str) -> bool:
        """Whether most of a column's distinct values are numbers."""
        cells = [cell for cell in self.values(column) if not is_missing(cell)]
        return sum(map(is_number, cells)) > len(cells) / 2


def _year_in(cell: str) -> int:
    """The year of a cell that holds a year, a season or a date. It is 0 for any other cell."""
    return calendar_year(cell) or year_of(cell) or 0


def _year_column(table: InputTable) -> str:
    """Among the columns in which most cells are years, seasons or dates, the one with the likeliest header."""

    def holds_years(header: str) -> bool:
        # Any whole number can be a year, but only under the header "year".
        read = year_of if folded(header) == "year" else calendar_year
        cells = Counter(row.cells[header] for row in table.rows)
        years = sum(count for cell, count in cells.items() if read(cell) is not None or date_readings(cell))
        return years > len(table.rows) / 2

    candidates = list(filter(holds_years, table.headers))
    if not candidates:
        words = (
            "No column holds years, seasons or dates, and neither does the header. "
            "Add a column year, with cells such as 2020, 2020/21 or 2020-10-31."
        )
        raise table.source.error(say(words))
    named = [header for name in _YEAR_NAMES for header in candidates if name in folded(header).split()]
    return (named or candidates)[0]
