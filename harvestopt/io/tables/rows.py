"""A table of text cells that remembers where each one came from."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import cached_property
from pathlib import Path

from harvestopt.errors import InputError, unknown
from harvestopt.io.tables import layout, transposed
from harvestopt.io.tables.dates import ORDERS, date_readings, is_dotted, is_in_figures, orders_shown, season_of
from harvestopt.io.tables.numbers import Numbers, is_error, is_missing, is_number, year_of
from harvestopt.io.tables.source import Source, folded, plain
from harvestopt.language import say
from harvestopt.wording import listed


@dataclass(frozen=True)
class InputRow:
    """One row of data, with its cells by header."""

    number: int
    """The row's number in the file, from 1. In a transposed table, it is the number of the file's column."""
    cells: Mapping[str, str]
    origins: Mapping[str, transposed.PlacedCell] = field(default_factory=dict)
    """Where the cells of a transposed table stand in the file."""


@dataclass(frozen=True)
class InputTable:
    """A table with named columns. Its methods take a column's name in any case, and their errors name the cell."""

    source: Source
    titles: tuple[str, ...]
    """The names of the columns as written."""
    rows: tuple[InputRow, ...]
    _positions: Mapping[str, int] = field(repr=False)
    """The position in the file's rows of each of the `headers`."""
    _numbers: Numbers = field(repr=False)
    years_across: bool = False
    """Whether the first column holds the years of a transposed header."""
    _hint: str = field(default="", repr=False)
    """The likelier remedy for a missing column or year, if the table seems to lie on its side."""
    _whole: "InputTable | None" = field(default=None, repr=False)
    _orders: dict[tuple[str, bool], set[str]] = field(default_factory=dict, repr=False)
    """The orders of day, month and year that fit each column's dates, with points and without, once they are known."""

    @cached_property
    def headers(self) -> tuple[str, ...]:
        """The keys of each row's cells: the titles in lower case, unless only case tells two apart."""
        return tuple(self._positions)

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

    def place(self, row: InputRow, column: str = "") -> str:
        """Where a row, or its cell under a header, stands in the file."""
        if row.origins:
            origin = row.origins.get(column) or row.origins[self.headers[0]]
            return self.source.place(origin.row, origin.column)
        titles = dict(zip(self.headers, self.titles, strict=True))
        return self.source.place(row.number, titles.get(column, column))

    def error(self, message: str, row: InputRow, column: str) -> InputError:
        """An error to raise, with the place of a cell before the `message`."""
        return InputError(f"{self.place(row, column)}: {message}")

    def require(self, *columns: str) -> None:
        """Refuse the table unless it has each of the `columns` once."""
        for column in columns:
            alike = [title for title in self.titles if folded(title) == folded(column)]
            if len(alike) > 1:
                raise self.source.error(f"Two columns are called {column!r}. Rename one.")
            if not alike:
                remedy = self._hint or f"One row must name the columns {', '.join(columns)}."
                raise self.source.error(f"{unknown('column', column, self.titles)} {remedy}")

    def refuse_misspelt(self, columns: Sequence[str]) -> None:
        """Refuse a header that resembles an absent one of the optional `columns`. It would be ignored in silence."""
        absent = [column for column in columns if column not in self.headers]
        for header in self.headers:
            if header not in columns and difflib.get_close_matches(header, absent, cutoff=0.75):
                raise self.source.error(unknown("column", header, absent))

    def where(self, column: str, *values: str) -> "InputTable":
        """The table of the rows that have one of these values, whatever its case and spaces. Each must occur."""
        header = self.find(column)
        known = dict.fromkeys(row.cells[header] for row in self.rows)
        present = set(map(folded, known))
        wanted = set(map(folded, values))
        for value in values:
            if folded(value) not in present:
                raise self.source.error(unknown("value", value, known), column=column)
        return self.having(row for row in self.rows if folded(row.cells[header]) in wanted)

    def find(self, name: str) -> str:
        """The header for a name, whatever its case and spaces. An exact match wins."""
        if name in self._positions:
            return name
        alike = [header for header in self.headers if folded(header) == folded(name)]
        if plain(name) in alike:
            return plain(name)
        if len(alike) > 1:
            raise self.source.error(f"The column {name!r} could be {' or '.join(alike)}. Match its case.")
        if not alike:
            raise self.source.error(f"{unknown('column', name, self.titles)} {self._hint}".rstrip())
        return alike[0]

    def decimal(self, row: InputRow, column: str) -> Decimal | None:
        """A cell's number with the digits that were written, or None if it is missing."""
        header = self.find(column)
        if origin := row.origins.get(header):
            return self._numbers.read(origin.text, origin.row, origin.row, origin.column)
        return self._numbers.read(row.cells[header], row.number, self._positions[header], self.title(header))

    def number(self, row: InputRow, column: str) -> float | None:
        """A cell's number, or None if it is missing."""
        number = self.decimal(row, column)
        return None if number is None else float(number)

    def required(self, row: InputRow, column: str, remedy: str = "Give a number.") -> float:
        """A cell's number, which may not be missing."""
        number = self.number(row, column)
        if number is None:
            raise self.error(f"The value is missing. {remedy}", row, column)
        return number

    def year(self, row: InputRow, column: str) -> int | None:
        """The first year of a year, a season or a date's season, or None if it is missing."""
        header = self.find(column)
        text = row.cells[header]
        if is_missing(text):
            return None
        year = year_of(text)
        starts = self.source.settings.get("season_starts")
        if starts or year is None:
            days = self.dates(row, header)
            if days:
                return self._season(row, header, days, starts or "01-01")
        if starts and not (year and not is_number(text) and re.fullmatch(r"\d{4} ?\D ?\d+", text)):
            remedy = self._hint or "Write it as 2020-10-31, or drop season_starts if the column holds seasons."
            raise self.error(f"{text[:60]!r} is not a date, which season_starts needs. {remedy}", row, header)
        if year is not None:
            return year
        if is_number(text) or is_error(text):
            number = self.number(row, header) or 0.0
            if number.is_integer() and 0 < number < 10_000:
                return int(number)
        cause = say("{cell!r} is not a year.", cell=text[:60])
        raise self._yearless(row, header, cause, "Write 2020, 2020/21 or 2020-10-31")

    def dates(self, row: InputRow, column: str) -> dict[str, date]:
        """The dates that a cell may mean, by order of day, month and year.

        The setting `dates` narrows them down, or else the other dates in the column do.
        """
        header = self.find(column)
        text = row.cells[header]
        found = date_readings(text)
        if order := self.source.settings.get("dates"):
            if found and order not in found and is_in_figures(text):
                raise self.error(
                    f"{text!r} is no date with the {ORDERS[order]}. Correct it, or the setting dates.", row, header
                )
            orders = {order}
        else:
            dotted = is_dotted(text)
            if (header, dotted) not in self._orders:
                self._orders[header, dotted] = orders_shown((other.cells[header] for other in self.whole.rows), dotted)
            orders = self._orders[header, dotted]
        return {order: day for order, day in found.items() if order in orders} or found

    def _season(self, row: InputRow, header: str, days: Mapping[str, date], starts: str) -> int:
        """The season in which all the `days` that a cell may mean fall."""
        seasons = {season_of(day, starts) for day in days.values()}
        if len(seasons) > 1:
            years = listed(list(map(str, sorted(seasons))), "or")
            cause = say("{cell!r} could fall in {years}.", cell=row.cells[header], years=years)
            remedy = f"Name the order of day, month and year: {', '.join(f'{{}} for {day}' for day in days.values())}."
            raise self.source.ask(self.place(row, header), cause, remedy, *({"dates": order} for order in days))
        return seasons.pop()

    def _yearless(self, row: InputRow, header: str, cause: str, remedy: str) -> InputError:
        """The error for a `row` with no year under that `header`. Beside the `remedy`, the row can be left out."""
        if self._hint or row.origins:
            return self.error(f"{cause} {self._hint or f'{remedy}, or remove the column.'}", row, header)
        remedy += ", or leave the row out with {}."
        return self.source.ask(self.place(row, header), cause, remedy, {"skip": row.number})

    def in_years(self, column: str) -> dict[int, list[InputRow]]:
        """The rows of each year, in the order of the years."""
        column = self.find(column)
        found: dict[int, list[InputRow]] = {}
        for row in self.rows:
            year = self.year(row, column)
            if year is not None:
                found.setdefault(year, []).append(row)
            elif not all(map(is_missing, row.cells.values())):
                raise self._yearless(row, column, say("The year is missing."), "Fill it")
        return dict(sorted(found.items()))

    def by_year(self, column: str, otherwise: str = "") -> dict[int, InputRow]:
        """The rows in the order of their years. Each must have a year of its own; `otherwise` is one more remedy."""
        column = self.find(column)
        found = self.in_years(column)
        for year, (first, *others) in found.items():
            if not others:
                continue
            second = others[0]
            remedy = self._hint or f"{self._picking(column, first, second)} {otherwise}".rstrip()
            if not first.origins:
                earlier = f"row {first.number}"
            elif first.number != second.number:
                earlier = f"column {first.number}"
            else:
                earlier = "another unit's rows"
                column = self.unit_column(column) or self.headers[1]
            error = self.error(f"The year {year} is also in {earlier}. {remedy}", second, column)
            if not first.origins:
                cause = say("The year {year} is also in row {row}.", year=year, row=first.number)
                answers = {"skip": second.number}, {"skip": first.number}
                error = self.source.ask(self.place(second, column), cause, "", *answers).reworded(str(error))
            raise error
        return {year: rows[0] for year, rows in found.items()}

    def unit_column(self, column: str) -> str | None:
        """The column that seems to name units, such as regions, if the years in `column` repeat."""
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
        """The remedy for two rows of the same year."""
        unit = self.unit_column(column)
        if unit and (self.source.in_mapping or "where" not in self.source.settings):
            remedy = self.source.choosing(self.title(unit), first.cells[unit])
        elif first.origins:
            return "Give each year one column."
        else:
            remedy = f"{self.source.remedy(skip=second.number)} or {self.source.remedy(rows=f'1-{second.number - 1}')}"
        return f"Pick one row for each year, as in {remedy}."
