"""Tables that lie on their side: the names run down a column, and the years across the header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from harvestopt.io.tables import layout
from harvestopt.io.tables.numbers import calendar_year, is_number
from harvestopt.io.tables.source import SAMPLE_LINES, Line, Sheet, Source, folded, plain

YEAR = "year"
"""The column that the header's years become."""
NUMBER = "number"
"""The column of all the numbers, for a reader that asks for it: the rows then name units, and not measures."""


@dataclass(frozen=True)
class PlacedCell:
    """A cell's text, with its row and its column's heading in the file."""

    text: str
    row: int
    column: str
    position: int
    """The number of the file's column, from 1."""


def years_line(sheet: Sheet) -> Line | None:
    """The first line whose figures are years in order, and that reaches further than those above it."""
    widest = 0
    for line in sheet.lines[:SAMPLE_LINES]:
        if not layout.is_comment(line):
            years = [calendar_year(cell) or 0 for cell in line.cells if layout.is_figure(cell)]
            directions = {first < second for first, second in pairwise(years) if first != second}
            if line.width > widest and all(years) and len(directions) == 1:
                return line
            widest = max(widest, line.width)
    return None


def header_of(sheet: Sheet) -> Line:
    """The line whose cells become the first column."""
    if "header" in sheet.source.settings:
        return layout.header_of(sheet, set())
    lines = [line for line in sheet.lines[:SAMPLE_LINES] if not layout.is_comment(line)] or sheet.lines
    return years_line(sheet) or layout.wide_lines(lines)[0]


def has_years(header: Line) -> bool:
    """Whether a header has figures, and all of them are calendar years."""
    figures = list(filter(layout.is_figure, header.cells))
    return bool(figures) and all(map(calendar_year, figures))


def turned(source: Source, header: Line, body: Sequence[Line]) -> list[dict[str, PlacedCell]]:
    """A row for each column after the first, which holds the names."""
    first, *others = (at for at in range(len(header.cells)) if any(line.cell(at) for line in (header, *body)))
    for at in others:
        if layout.is_sum(header.cells[at]):
            raise source.error(f"{header.cells[at]!r} looks like a column of sums. Remove it.", header.number, at + 1)
    lines = {plain(header.cells[first]) or "column 1": header}
    for line in body:
        _enter(source, lines, plain(line.cell(first)), line)
    return [{name: _cell(header, line, at) for name, line in lines.items()} for at in others]


def by_unit_and_year(
    source: Source, header: Line, body: Sequence[Line], expected: set[str]
) -> list[dict[str, PlacedCell]]:
    """A row for each year and unit, such as a region.

    One column of labels names the measures, such as shot and seen, which become columns. The others name the unit.
    """
    start = next(at for at, title in enumerate(header.cells) if calendar_year(title))
    # A heading with a digit in it, such as 2024*, is kept so that it is refused and not lost.
    years = [at for at, title in enumerate(header.cells) if at >= start and re.search(r"\d", title)]
    labels = [at for at in range(len(header.cells)) if at not in years and _is_label(header, body, at, start, expected)]
    body = _filled_down(body, [at for at in labels if at < start])
    measure = _measure(header, body, labels, expected)
    labels = [at for at in labels if at != measure and not _describes(header, body, at, measure, expected)]
    units: dict[tuple[str, ...], dict[str, Line]] = {}
    spellings: dict[str, str] = {}
    titles = {at: plain(header.cells[at]) or f"column {at + 1}" for at in labels}
    for line in body:
        if any(line.cell(at) for at in years):
            lines = units.setdefault(tuple(folded(line.cell(at)) for at in labels), {})
            name = NUMBER if measure is None else plain(line.cell(measure))
            # Case tells names apart within a unit, but not from one unit to the next.
            if name not in spellings.values() and spellings.get(folded(name)) not in lines:
                name = spellings.setdefault(folded(name), name)
            _enter(source, lines, name, line)
    names = [YEAR, *titles.values(), *{name for lines in units.values() for name in lines}]
    if twice := [name for name in names if names.count(name) > 1]:
        raise source.error(f"Once transposed, two columns are called {twice[0]!r}. Rename the label.")
    return [
        {YEAR: _cell(header, header, at)}
        | {title: _cell(header, next(iter(lines.values())), at) for at, title in titles.items()}
        | {name: _cell(header, line, at) for name, line in lines.items()}
        for lines in units.values()
        for at in years
    ]


def _is_label(header: Line, body: Sequence[Line], at: int, start: int, expected: set[str]) -> bool:
    """Whether the column `at` holds labels.

    Labels stand before the first year, which is at `start`. A later column counts if it has an expected name, or if
    it is text and the years come first.
    """
    title = header.cells[at]
    cells = {folded(line.cell(at)) for line in body} - {""}
    if not cells or at < start:
        return bool(cells) and not layout.is_sum(title)
    return bool(expected & {folded(title), *cells}) or not (start or any(map(is_number, cells)))


def _filled_down(body: Sequence[Line], labels: Sequence[int]) -> list[Line]:
    """Fill empty labels from above, since an outer label is often written only in the first of its rows.

    The last column of labels is never filled. A new label clears those to its right.
    """
    lines = []
    above = dict.fromkeys(labels[:-1], "")
    for line in body:
        is_new = False
        for at in above:
            is_new = is_new or bool(line.cell(at))
            if is_new:
                above[at] = line.cell(at)
        lines.append(Line(line.number, tuple(above.get(at, cell) for at, cell in enumerate(line.cells))))
    return lines


def _measure(header: Line, body: Sequence[Line], labels: Sequence[int], expected: set[str]) -> int | None:
    """The column of labels that names the measures, or None if the caller wants all the numbers in one column.

    It is the one with the most expected names. Failing that, it is the last one with varied text whose heading is not
    itself expected.
    """

    def merit(at: int) -> tuple[int, bool, bool, bool, int]:
        cells = {folded(line.cell(at)) for line in body}
        free = folded(header.cells[at]) not in expected
        return len(expected & cells), free, len(cells) > 1, not any(map(is_number, cells)), at

    best = max(labels, key=merit, default=None)
    if best is None or merit(best)[0]:
        return best
    if NUMBER in expected:
        return None
    # The best column may only describe another, as one of units of measurement does.
    for at in labels:
        if folded(header.cells[at]) not in expected and _describes(header, body, best, at, expected):
            return at
    return best


def _describes(header: Line, body: Sequence[Line], at: int, measure: int | None, expected: set[str]) -> bool:
    """Whether a column only says more of each measure, such as its unit of measurement."""
    if measure is None or folded(header.cells[at]) in expected:
        return False
    pairs = {(folded(line.cell(measure)), folded(line.cell(at))) for line in body}
    return len(pairs) == len(dict(pairs))


def _enter(source: Source, lines: dict[str, Line], name: str, line: Line) -> None:
    """Add a line to the `lines` under a `name`, which must be new."""
    remedy = f"or leave it out with {source.remedy(skip=line.number)}."
    if not name:
        raise source.error(f"The row has no name. Give it one, {remedy}", line.number)
    if name in lines:
        raise source.error(
            f"{name!r} is also in row {lines[name].number}. Give the row a name or a unit of its own, {remedy}",
            line.number,
        )
    lines[name] = line


def _cell(header: Line, line: Line, at: int) -> PlacedCell:
    return PlacedCell(line.cell(at), line.number, header.cells[at] or str(at + 1), at + 1)
