"""A table of text cells that remembers where each one came from."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from pathlib import Path

from harvestopt.errors import InputError, unknown
from harvestopt.io.tables import layout, transposed
from harvestopt.io.tables.dates import ORDERS, date_readings, is_dotted, is_in_figures, orders_shown, season_of
from harvestopt.io.tables.numbers import Numbers, is_error, is_missing, is_number, year_of
from harvestopt.io.tables.source import Source, folded, plain

Choice = Mapping[str, Sequence[str]]
"""For some columns, the values of which a row must have one."""


@dataclass(frozen=True)
class InputRow:
    number: int
    """As a spreadsheet counts, from 1. In a transposed table it is that of the file's column."""
    cells: Mapping[str, str]
    origins: Mapping[str, transposed.Cell] = field(default_factory=dict)
    """Where the cells of a transposed table stand in the file."""


@dataclass(frozen=True)
class InputTable:
    source: Source
    headers: tuple[str, ...]
    """The keys of each row's cells: in lower case, unless only case tells two columns apart."""
    titles: tuple[str, ...]
    """The headers as written."""
    rows: tuple[InputRow, ...]
    _positions: Mapping[str, int] = field(repr=False)
    _numbers: Numbers = field(repr=False)
    years_across: bool = False
    """Whether the first column holds the years of a transposed header."""
    _hint: str = field(default="", repr=False)
    """The likelier remedy for a missing column or year, if the table seems to lie on its side."""
    _whole: "InputTable | None" = field(default=None, repr=False)
    _orders: dict[tuple[str, bool], set[str]] = field(default_factory=dict, repr=False)

    @property
    def file(self) -> Path:
        return self.source.file

    @property
    def whole(self) -> "InputTable":
        """The table before any rows were chosen."""
        return self._whole or self

    def title(self, column: str) -> str:
        """A column's header as written."""
        return self.titles[self.headers.index(self.find(column))]

    def having(self, rows: Iterable[InputRow]) -> "InputTable":
        """The table of some of the rows."""
        return replace(self, rows=tuple(rows), _whole=self.whole)

    def place(self, row: InputRow, column: str | None = None) -> str:
        if row.origins:
            origin = row.origins.get(column or "") or row.origins[self.headers[0]]
            return self.source.place(origin.row, origin.column)
        titles = dict(zip(self.headers, self.titles, strict=True))
        return self.source.place(row.number, titles.get(column or "", column))

    def require(self, *columns: str) -> None:
        for column in columns:
            alike = [title for title in self.titles if folded(title) == folded(column)]
            if len(alike) > 1:
                raise InputError(f"{self.file}: Two columns are called {column!r}. Rename one.")
            if not alike:
                raise InputError(
                    f"{self.file}: {unknown('column', column, self.titles)} "
                    + (self._hint or f"One row must name the columns {', '.join(columns)}.")
                )

    def refuse_misspelt(self, columns: Sequence[str]) -> None:
        """Columns of notes are welcome, but a misspelling of one of these would be ignored in silence."""
        absent = [column for column in columns if column not in self.headers]
        for header in self.headers:
            if header not in columns and difflib.get_close_matches(header, absent, cutoff=0.75):
                raise InputError(f"{self.file}: {unknown('column', header, absent)}")

    def where(self, column: str, *values: str) -> "InputTable":
        """The table of the rows that have one of these values, whatever its case and spaces. Each must occur."""
        header = self.find(column)
        known = dict.fromkeys(row.cells[header] for row in self.rows)
        present, wanted = set(map(folded, known)), set(map(folded, values))
        for value in values:
            if folded(value) not in present:
                raise InputError(f"{self.file}, column {column}: {unknown('value', value, known)}")
        return self.having(row for row in self.rows if folded(row.cells[header]) in wanted)

    def find(self, name: str) -> str:
        """The header for a name, whatever its case and spaces. An exact match wins."""
        if name in self._positions:
            return name
        alike = [header for header in self.headers if folded(header) == folded(name)]
        if plain(name) in alike:
            return plain(name)
        if len(alike) > 1:
            raise InputError(f"{self.file}: The column {name!r} could be {' or '.join(alike)}. Match its case.")
        if not alike:
            raise InputError(f"{self.file}: {unknown('column', name, self.titles)} {self._hint}".rstrip())
        return alike[0]

    def decimal(self, row: InputRow, column: str) -> Decimal | None:
        """A cell's number with the digits that were written, or None if it is missing."""
        header = self.find(column)
        if origin := row.origins.get(header):
            return self._numbers.read(origin.text, origin.row, origin.row, origin.column)
        return self._numbers.read(row.cells[header], row.number, self._positions[header], self.title(header))

    def number(self, row: InputRow, column: str) -> float | None:
        number = self.decimal(row, column)
        return None if number is None else float(number)

    def required(self, row: InputRow, column: str, remedy: str = "Give a number.") -> float:
        """A cell's number, which may not be missing."""
        number = self.number(row, column)
        if number is None:
            raise InputError(f"{self.place(row, column)}: The value is missing. {remedy}")
        return number

    def year(self, row: InputRow, column: str) -> int | None:
        """The first year of a year, a season or a date's season, or None if it is missing."""
        text = row.cells[header := self.find(column)]
        if is_missing(text):
            return None
        year, starts = year_of(text), self.source.settings.get("season_starts")
        if (starts or year is None) and (days := self.dates(row, header)):
            return self._season(row, header, days, starts or "01-01")
        if starts and not re.fullmatch(r"\d{4} ?\D ?\d+", text if year and not is_number(text) else ""):
            raise InputError(
                f"{self.place(row, header)}: {text[:60]!r} is not a date, which season_starts needs. "
                + (self._hint or "Write it as 2020-10-31, or drop season_starts if the column holds seasons.")
            )
        if year is not None:
            return year
        if is_number(text) or is_error(text):
            number = self.number(row, header) or 0.0
            if number.is_integer() and 0 < number < 10_000:
                return int(number)
        remedy = self._hint or f"Write 2020, 2020/21 or 2020-10-31, or {self._leaving_out(row)}."
        raise InputError(f"{self.place(row, header)}: {text[:60]!r} is not a year. {remedy}")

    def dates(self, row: InputRow, column: str) -> dict[str, date]:
        """What a cell's date may be, by order of day, month and year, given the setting or else its column."""
        text = row.cells[header := self.find(column)]
        found = date_readings(text)
        if order := self.source.settings.get("dates"):
            if found and order not in found and is_in_figures(text):
                raise InputError(
                    f"{self.place(row, header)}: {text!r} is no date with the {ORDERS[order]}. "
                    "Correct it, or the setting dates."
                )
            orders = {order}
        else:
            if (key := (header, is_dotted(text))) not in self._orders:
                self._orders[key] = orders_shown((other.cells[header] for other in self.whole.rows), key[1])
            orders = self._orders[key]
        return {order: day for order, day in found.items() if order in orders} or found

    def _season(self, row: InputRow, header: str, days: Mapping[str, date], starts: str) -> int:
        seasons = {season_of(day, starts) for day in days.values()}
        if len(seasons) > 1:
            ways = ", ".join(f"{self.source.remedy(dates=order)} for {day}" for order, day in days.items())
            years = " or ".join(map(str, sorted(seasons)))
            raise InputError(
                f"{self.place(row, header)}: {row.cells[header]!r} could fall in {years}. "
                f"Name the order of day, month and year: {ways}."
            )
        return seasons.pop()

    def _leaving_out(self, row: InputRow) -> str:
        return "remove the column" if row.origins else f"leave the row out with {self.source.remedy(skip=row.number)}"

    def in_years(self, column: str) -> dict[int, list[InputRow]]:
        """The rows of each year, in the order of the years."""
        column = self.find(column)
        found: dict[int, list[InputRow]] = {}
        for row in self.rows:
            if (year := self.year(row, column)) is not None:
                found.setdefault(year, []).append(row)
            elif not all(map(is_missing, row.cells.values())):
                remedy = self._hint or f"Fill it, or {self._leaving_out(row)}."
                raise InputError(f"{self.place(row, column)}: The year is missing. {remedy}")
        return dict(sorted(found.items()))

    def by_year(self, column: str, otherwise: str = "") -> dict[int, InputRow]:
        """The rows in the order of their years. Each must have a year of its own; `otherwise` is one more remedy."""
        column, found = self.find(column), self.in_years(column)
        for year, (first, *others) in found.items():
            if others:
                place, earlier = self.place(others[0], column), f"row {first.number}"
                if first.origins and first.number != others[0].number:
                    earlier = f"column {first.number}"
                elif first.origins:
                    unit = self.unit_column(column) or self.headers[1]
                    place, earlier = self.place(others[0], unit), "another unit's rows"
                remedy = self._hint or f"{self._picking(column, first, others[0])} {otherwise}".rstrip()
                raise InputError(f"{place}: The year {year} is also in {earlier}. {remedy}")
        return {year: rows[0] for year, rows in found.items()}

    def unit_column(self, column: str) -> str | None:
        """The column that seems to name the units, if the years in `column` repeat."""
        crowded = [rows for rows in self.in_years(column).values() if len(rows) > 1]
        most = max(map(len, crowded), default=0)
        for header in self.headers:
            counts = Counter(row.cells[header] for row in self.rows)
            differing = sum(len({row.cells[header] for row in rows}) > 1 for rows in crowded)
            repeated = [text for text, count in counts.items() if count > 1 and text]
            if header == self.find(column) or not repeated or differing <= len(crowded) / 2:
                continue
            # Units that are numbers differ from counts in that the same few come back each year.
            if not all(map(layout.is_figure, repeated)) or (len(repeated) > 1 and len(counts) <= 1.5 * most):
                return header
        return None

    def _picking(self, column: str, first: InputRow, second: InputRow) -> str:
        unit = self.unit_column(column)
        if unit and (self.source.in_mapping or "where" not in self.source.settings):
            remedy = self.source.choosing(self.title(unit), first.cells[unit])
        elif first.origins:
            return "Give each year one column."
        else:
            remedy = f"{self.source.remedy(skip=second.number)} or {self.source.remedy(rows=f'1-{second.number - 1}')}"
        return f"Pick one row for each year, as in {remedy}."
