"""A table of text cells that remembers where each one came from."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path

from harvestopt.errors import InputError, unknown
from harvestopt.tables import layout
from harvestopt.tables.numbers import Numbers, is_error, is_missing, is_number, year_of
from harvestopt.tables.source import MAX_CELLS, Line, Source, folded, plain, source_of


@dataclass(frozen=True)
class InputRow:
    number: int
    """As a spreadsheet counts, from 1."""
    cells: Mapping[str, str]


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

    @property
    def file(self) -> Path:
        return self.source.file

    def place(self, row: InputRow, column: str | None = None) -> str:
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
                    f"One row must name the columns {', '.join(columns)}."
                )

    def refuse_misspelt(self, columns: Sequence[str]) -> None:
        """Columns of notes are welcome, but a misspelling of one of these would be ignored in silence."""
        absent = [column for column in columns if column not in self.headers]
        for header in self.headers:
            if header not in columns and difflib.get_close_matches(header, absent, cutoff=0.75):
                raise InputError(f"{self.file}: {unknown('column', header, absent)}")

    def where(self, column: str, value: str) -> "InputTable":
        """The table of the rows that have this value, whatever its case and spaces."""
        header = self.find(column)
        rows = tuple(row for row in self.rows if folded(row.cells[header]) == folded(value))
        if not rows:
            known = dict.fromkeys(row.cells[header] for row in self.rows)
            raise InputError(f"{self.file}, column {column}: {unknown('value', value, known)}")
        return replace(self, rows=rows)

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
            raise InputError(f"{self.file}: {unknown('column', name, self.titles)}")
        return alike[0]

    def decimal(self, row: InputRow, column: str) -> Decimal | None:
        """A cell's number with the digits that were written, or None if it is missing."""
        header = self.find(column)
        title = self.titles[self.headers.index(header)]
        return self._numbers.read(row.cells[header], row.number, self._positions[header], title)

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
        """The first year of a year, a season or a date, or None if it is missing."""
        text = row.cells[header := self.find(column)]
        year = year_of(text)
        if year is not None or is_missing(text):
            return year
        if is_number(text) or is_error(text):
            number = self.number(row, header) or 0.0
            if number.is_integer() and 0 < number < 10_000:
                return int(number)
        raise InputError(
            f"{self.place(row, header)}: {text[:60]!r} is not a year. Write 2020 or 2020/21, "
            f"or leave the row out with {self.source.remedy(skip=row.number)}."
        )

    def by_year(self, column: str, rows: Iterable[InputRow] | None = None) -> dict[int, InputRow]:
        """The rows in the order of their years. Each must have a year of its own."""
        column = self.find(column)
        found: dict[int, InputRow] = {}
        for row in self.rows if rows is None else rows:
            year = self.year(row, column)
            if year is None:
                if all(map(is_missing, row.cells.values())):
                    continue
                raise InputError(
                    f"{self.place(row, column)}: The year is missing. "
                    f"Fill it, or leave the row out with {self.source.remedy(skip=row.number)}."
                )
            if (first := found.setdefault(year, row)) is not row:
                raise InputError(
                    f"{self.place(row, column)}: The year {year} is also in row {first.number}. "
                    f"Pick one row for each year, as in {self._picking(first, row)}."
                )
        return dict(sorted(found.items()))

    def _picking(self, first: InputRow, second: InputRow) -> str:
        for header, title in zip(self.headers, self.titles, strict=True):
            text = first.cells[header]
            groups = sum(row.cells[header] == text for row in self.rows) > 1 and not layout.is_figure(text)
            if groups and text != second.cells[header] and "where" not in self.source.settings:
                return self.source.remedy(where=f"{title}={text}")
        return f"{self.source.remedy(skip=second.number)} or {self.source.remedy(rows=f'1-{second.number - 1}')}"


@dataclass(frozen=True)
class CellGrid:
    """A rectangle of cells with no header. Rows and columns count from 0."""

    source: Source
    cells: tuple[tuple[str, ...], ...]
    _positions: tuple[int, ...] = field(repr=False)
    _numbers: Numbers = field(repr=False)

    @property
    def file(self) -> Path:
        return self.source.file

    def place(self, row: int, column: int | None = None) -> str:
        position = None if column is None else self._positions[column] + 1
        return self.source.place(self._numbers.lines[row].number, position)

    def is_number(self, row: int, column: int) -> bool:
        return is_number(self.cells[row][column])

    def number(self, row: int, column: int) -> float | None:
        position = self._positions[column]
        number = self._numbers.read(self.cells[row][column], self._numbers.lines[row].number, position, position + 1)
        return None if number is None else float(number)


def read_table(path: str | Path, *, expect: Iterable[str] = (), **settings: object) -> InputTable:
    """Read a CSV, TSV or xlsx file. The names in `expect` help to find the header; the path's own `settings` win."""
    expected = set(map(folded, expect))
    page = layout.open_sheet(source_of(path, **settings), expected)
    source, top = page.source, layout.header_of(page, expected)
    body = layout.body_of(page, [line for line in page.lines if line.number > top.number], len(top.cells))
    if len(body) * len(top.cells) > MAX_CELLS:
        raise source.too_large()
    layout.check_merged(page, [top, *body])
    layout.check_widths(page, top, body)
    titles = _titles(source, top, body)
    layout.check_rows(page, top, body, expected)
    cases = Counter(title.lower() for title in titles)
    positions = {title if cases[title.lower()] > 1 else title.lower(): at for title, at in titles.items()}
    rows = tuple(
        InputRow(line.number, {key: line.cells[at] if at < len(line.cells) else "" for key, at in positions.items()})
        for line in body
    )
    rows = tuple(row for row in rows if any(row.cells.values()))
    table = InputTable(source, tuple(positions), tuple(titles), rows, positions, Numbers(page, body))
    return table.where(*source.settings["where"].split("=", 1)) if "where" in source.settings else table


def read_grid(path: str | Path) -> CellGrid:
    """Read a matrix, whose labels may be absent or repeat. Titles and empty rows and columns are dropped."""
    page = layout.open_sheet(source_of(path), set())
    source = page.source
    if "where" in source.settings:
        raise InputError(f"{source.file}: A matrix has no named columns. Pick its rows with the setting rows.")
    lines = [line for line in page.lines if line.number >= int(source.settings.get("header", 1))]
    lines = layout.body_of(page, lines, max((len(line.cells) for line in lines), default=0))
    if not lines:
        raise InputError(f"{source.file}: The settings leave no row. Check them.")
    if any(len(line.filled) > 1 for line in lines):
        while len(lines[0].filled) == 1 and not is_number(lines[0].filled[0]):
            del lines[0]
    layout.check_merged(page, lines)
    width = max(at for line in lines for at, cell in enumerate(line.cells) if cell) + 1
    if len(lines[0].cells) == width - 1 and lines[0].cells[0] and not any(map(is_number, lines[0].cells)):
        # R writes no cell above the rows' labels.
        lines[0] = Line(lines[0].number, ("", *lines[0].cells))
    for line in lines:
        if len(line.cells) < width:
            longest = max(lines, key=lambda other: len(other.cells))
            raise InputError(
                f"{source.place(line.number)}: The row has {len(line.cells)} cells, but row {longest.number} has "
                f"{width}. Give every row the same number, or leave it out with {source.remedy(skip=line.number)}."
            )
    positions = tuple(at for at in range(width) if any(line.cells[at] for line in lines))
    cells = tuple(tuple(line.cells[at] for at in positions) for line in lines)
    return CellGrid(source, cells, positions, Numbers(page, lines))


def _titles(source: Source, top: Line, body: list[Line]) -> dict[str, int]:
    names = list(map(plain, top.cells))
    # R and pandas write their rows' labels under no name. Labels that only count the rows say nothing.
    labels = [line.cells[0] for line in body]
    counting = any(labels == [str(start + count) for count in range(len(body))] for start in (0, 1))
    if not names[0] and any(labels) and not counting:
        names[0] = "column 1"
    titles: dict[str, int] = {}
    for position, name in enumerate(names):
        if name and titles.setdefault(name, position) != position:
            raise InputError(
                f"{source.place(top.number)}: Two columns are called {name!r}. "
                "Give each column a name of its own, in one row."
            )
    return titles
