"""Read a file as a table with named columns, or as a grid of cells."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.io.tables import layout, transposed
from harvestopt.io.tables.numbers import Numbers, is_number
from harvestopt.io.tables.rows import Choice, InputRow, InputTable
from harvestopt.io.tables.source import MAX_CELLS, Line, Sheet, Source, folded, plain, source_of

__all__ = ["CellGrid", "Choice", "InputRow", "InputTable", "read_grid", "read_table"]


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
        if column is None and self.source.transposed:
            return f"{self.file}, column {self._positions[row] + 1}"
        number, position = self._origin(row, column or 0)
        return self.source.place(number, None if column is None else position + 1)

    def _origin(self, row: int, column: int) -> tuple[int, int]:
        """A cell's row number and position in the file."""
        row, column = (column, row) if self.source.transposed else (row, column)
        return self._numbers.lines[row].number, self._positions[column]

    def is_number(self, row: int, column: int) -> bool:
        return is_number(self.cells[row][column])

    def number(self, row: int, column: int) -> float | None:
        line, position = self._origin(row, column)
        number = self._numbers.read(self.cells[row][column], line, position, position + 1)
        return None if number is None else float(number)


def read_table(
    path: str | Path, *, expect: Iterable[str] = (), choice: Choice | None = None, **settings: object
) -> InputTable:
    """Read a text file or a workbook. The names in `expect` help to find the header; the path's own `settings` win.

    `choice` is a mapping's `where`. If it is given, even empty, remedies are worded as a mapping's keys.
    """
    expected = set(map(folded, expect))
    page = layout.open_sheet(replace(source_of(path, **settings), in_mapping=choice is not None), expected)
    if page.source.transposed:
        return _chosen(_transposed(page, expected, dated=choice is not None or "year" in expected), choice or {})
    hint = ""
    if years := transposed.years_line(page):
        remedy = page.source.remedy(transpose="yes")
        hint = f"The years seem to run across the columns, in row {years.number}. If so, write {remedy}."
    try:
        top = layout.header_of(page, expected)
        body = _body(page, top)
        titles = _titles(page.source, top, body)
        layout.check_second_header(page, top, body)
        positions = dict(zip(_headers(titles), titles.values(), strict=True))
        rows = (InputRow(line.number, {key: line.cell(at) for key, at in positions.items()}) for line in body)
        filled = tuple(row for row in rows if any(row.cells.values()))
        table = InputTable(page.source, tuple(positions), tuple(titles), filled, positions, Numbers(page, body))
        table = _chosen(table, choice or {})
        # A sum that is left out, or asked for by name, is no obstacle.
        kept = {row.number for row in table.rows}
        named = {folded(value) for values in (choice or {}).values() for value in values if layout.is_sum(value)}
        lines = [line for line in body if line.number in kept and folded(line.filled[0]) not in named]
        layout.check_sums(page, top, lines, expected)
    except InputError as error:
        raise InputError(f"{error} {hint}".rstrip()) from error
    return replace(table, _hint=hint)


def _body(page: Sheet, top: Line) -> list[Line]:
    body = layout.body_of(page, [line for line in page.lines if line.number > top.number], len(top.cells))
    if len(body) * len(top.cells) > MAX_CELLS:
        raise page.source.too_large()
    layout.check_merged(page, [top, *body])
    layout.check_widths(page, top, body)
    return body


def _headers(titles: Collection[str]) -> list[str]:
    cases = Counter(title.lower() for title in titles)
    return [title if cases[title.lower()] > 1 else title.lower() for title in titles]


def _chosen(table: InputTable, choice: Choice) -> InputTable:
    if "where" in table.source.settings:
        table = table.where(*table.source.settings["where"].split("=", 1))
    for column, values in choice.items():
        table = table.where(column, *values)
    return table


def _transposed(page: Sheet, expected: set[str], dated: bool) -> InputTable:
    """`dated` says that the reader wants years, and so that a header's 2030 is no mere name."""
    source, top = page.source, transposed.header_of(page)
    body = _body(page, top)
    if "where" in source.settings:
        expected = expected | {folded(source.settings["where"].partition("=")[0])}
    dated = dated and transposed.has_years(top)
    turned = transposed.by_unit_and_year(source, top, body, expected) if dated else transposed.turned(source, top, body)
    titles = tuple(dict.fromkeys(title for cells in turned for title in cells))
    if len(titles) < 2:
        raise InputError(f"{source.place(top.number)}: There are no data to transpose. Check the file and its header.")
    if len(turned) * len(titles) > MAX_CELLS:
        raise source.too_large()
    headers, rows = dict(zip(titles, _headers(titles), strict=True)), []
    for cells in turned:
        origins = {headers[title]: cell for title, cell in cells.items()}
        texts = dict.fromkeys(headers.values(), "") | {header: cell.text for header, cell in origins.items()}
        rows.append(InputRow(origins[headers[titles[0]]].position, texts, origins))
    positions = {header: at for at, header in enumerate(headers.values())}
    return InputTable(source, tuple(positions), titles, tuple(rows), positions, Numbers(page, body, True), dated)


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
    if source.transposed:
        cells = tuple(zip(*cells, strict=True))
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
