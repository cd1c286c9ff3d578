"""Which lines of a sheet are its header and its data, and whether they fit each other."""

import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import median

from harvestopt.errors import HarvestWarning, InputError
from harvestopt.io.tables.dates import date_readings
from harvestopt.io.tables.numbers import is_error, is_missing, is_number, readings, year_of
from harvestopt.io.tables.source import Line, Sheet, Source, folded
from harvestopt.io.tables.text import read_text
from harvestopt.io.tables.workbook import SIGNATURES, read_workbook

_SUM = re.compile(r"(grand |sub-?)?(sum|summa|summe|total[te]?|totals|i alt|gesamt|insgesamt|yhteensä)\b[ :.]*", re.I)
_NOTE = re.compile(r"\*|(source|note|kilde|källa|quelle)s?\b.*:", re.I)


def open_sheet(source: Source, expected: set[str]) -> Sheet:
    content = source.content()
    sheet = (read_workbook if content.startswith(SIGNATURES) else read_text)(source, content, expected)
    if all(map(is_comment, sheet.lines)):
        raise InputError(f"{source.file}: The table is empty. Its first row must name the columns.")
    return sheet


def is_comment(line: Line) -> bool:
    first = line.filled[0]
    if not first.startswith(("#", "//", "```")):
        return False
    # Cells such as #, #3 and #REF! belong to tables.
    return len(line.filled) == 1 or not (re.fullmatch(r"#\d*", first) or is_error(first) or is_missing(first))


def is_figure(cell: str) -> bool:
    return is_number(cell) or year_of(cell) is not None or bool(date_readings(cell))


def is_sum(label: str) -> bool:
    return bool(_SUM.fullmatch(label))


def header_of(sheet: Sheet, expected: set[str]) -> Line:
    source = sheet.source
    if given := source.settings.get("header"):
        for line in sheet.lines:
            if line.number == int(given):
                return line
        raise InputError(f"{source.place(int(given))}: The row is empty. Set header to the row that names the columns.")
    lines = [line for line in sheet.lines if not is_comment(line) and source.settings.get("skip") != str(line.number)]
    lines = lines[:200] or sheet.lines
    usual = median(len(line.filled) for line in lines[len(lines) // 2 :])
    wide = [line for line in lines if len(line.filled) > usual / 2]

    def merit(line: Line) -> tuple[int, bool]:
        return len(expected.intersection(map(folded, line.cells))), len(line.filled) > usual / 2

    named = [line for line in lines if merit(line)[0] and not all(map(is_figure, line.filled[1:] or ["a"]))]
    header = max(named, key=merit) if named else wide[0]
    if not merit(header)[1] and wide[0].number > header.number and not any(map(is_figure, wide[0].cells)):
        # A banner may share a word with the columns below it.
        header = wide[0] if len(header.cells) > len(header.filled) and merit(header)[0] < 2 else header
    if all(is_figure(cell) or is_missing(cell) for cell in header.filled):
        raise InputError(
            f"{source.place(header.number)}: The row holds numbers, not the columns' names. "
            f"Add a row of names, or point to it, as in {source.remedy(header=header.number)}."
        )
    for line in lines:
        if line.number < header.number and len(line.filled) >= len(header.filled) and _has_data(line):
            raise InputError(
                f"{source.place(line.number)}: The row looks like data, but the columns are named below it. "
                f"Move it, or ignore it with {source.remedy(header=header.number)}."
            )
    return header


def body_of(sheet: Sheet, lines: Sequence[Line], width: int) -> list[Line]:
    """The lines without comments, notes at the foot, and the rows that the settings leave out."""
    source, body = sheet.source, []
    for line in lines:
        if not source.keeps(line.number):
            continue
        if not is_comment(line):
            body.append(line)
        elif len(line.cells) == width and _has_data(line):
            _warn(f"{source.place(line.number)}: The row starts like a comment, and is left out.")
    end = len(body)
    while width > 1 and end > 1 and _is_prose(body[end - 1]):
        end -= 1
    for index in range(end, len(body)):
        if body[index].number > body[index - 1].number + 1 or _NOTE.match(body[index].filled[0]):
            return body[:index]
    return body


def check_merged(sheet: Sheet, lines: Iterable[Line]) -> None:
    numbers = {line.number for line in lines}
    for first, last, name in sheet.merged:
        if first in numbers or last in numbers:
            raise InputError(
                f"{sheet.source.place(first)}: The cells {name} are merged. Unmerge them, and fill each of them."
            )


def check_widths(sheet: Sheet, header: Line, body: Sequence[Line]) -> None:
    """A cell too many or too few moves its neighbours to other columns."""
    source, width = sheet.source, len(header.cells)
    named = max(position for position, title in enumerate(header.cells) if title) + 1
    uniform = len(body) > 2 and len({len(line.cells) for line in body}) == 1
    full = [line for line in body if len(line.cells) >= named][:1000]
    doubtful = []
    for line in body:
        cells = line.cells
        for position, cell in enumerate(cells):
            headed = position < width and (header.cells[position] or position == 0)
            if cell and not headed and (position >= width or is_number(cell)):
                cause = "Name the column, and quote any cell that holds the separator."
                if line is body[0] and len(line.filled) > 2 and not any(map(is_figure, cells)):
                    cause = "The header seems to take two rows. Give each column one name, in one row."
                raise InputError(f"{source.place(line.number, position + 1)}: {cell!r} is under no heading. {cause}")
        if len(cells) > width and sheet.separator == "," and not uniform:
            for left, right in pairwise(cells):
                if left.lstrip("-").isdigit() and right[:1].isdigit():
                    raise InputError(
                        f"{source.place(line.number)}: The row has {len(cells)} cells, and the header {width}. "
                        f"If {left},{right} is one number, put it in double quotes; if not, drop the last comma."
                    )
        if len(cells) < named and is_figure(cells[-1]):
            below = [is_figure(other.cells[len(cells)]) for other in full]
            if all(below) and (below or uniform) and (len(cells) < 2 or is_figure(cells[-2]) or len(below) > 2):
                raise InputError(
                    f"{source.place(line.number)}: The row has {len(cells)} cells, and the header {named}. "
                    f"Add the rest, even if empty, or leave it out with {source.remedy(skip=line.number)}."
                )
            if any(below):
                doubtful.append(line.number)
    if doubtful:
        _warn(f"{source.place(doubtful[0])}: The row is short. The cells that it lacks are taken to be its last.")


def check_second_header(sheet: Sheet, header: Line, body: Sequence[Line]) -> None:
    source = sheet.source
    for line in body:
        second = line is body[0] and not any(is_figure(cell) or is_error(cell) for cell in line.cells)
        if line.cells == header.cells or (
            second and sum(not is_missing(cell) and _numeric(body, at, line) for at, cell in enumerate(line.cells)) > 1
        ):
            raise InputError(
                f"{source.place(line.number)}: The row looks like a second header. "
                f"If row {header.number} names each column, leave this one out with {source.remedy(skip=line.number)}."
            )


def check_sums(sheet: Sheet, header: Line, body: Sequence[Line], expected: set[str]) -> None:
    """Refuse sums among the data."""
    source = sheet.source
    for line in body:
        label = line.filled[0]
        if is_sum(label) and not {"rows", "where"} & source.settings.keys():
            position = line.cells.index(label)
            title = header.cells[position]
            if folded(title) not in expected or _numeric(body, position, line) or _adds_up(line, body):
                remedy = f"Leave it out with {source.remedy(skip=line.number)}"
                labels = [cell for other in body for cell in other.cells[position : position + 1]]
                if title and labels.count(label) > 1 and labels.count(labels[0]) > 1:
                    remedy = f"Pick one unit, as in {source.choosing(title, labels[0])}"
                raise InputError(
                    f"{source.place(line.number)}: {label!r} looks like a row of sums. {remedy}, "
                    f"or keep it with {source.remedy(rows='1-')}."
                )


def _numeric(body: Sequence[Line], position: int, but: Line) -> bool:
    cells = [cell for line in body[:200] if line is not but for cell in line.cells[position : position + 1]]
    return sum(map(is_figure, cells)) > sum(not is_missing(cell) for cell in cells) / 2


def _adds_up(total: Line, body: Sequence[Line]) -> bool:
    """Whether a cell is the sum of the rest of its column. That tells a sum from a row whose name is Total."""
    for position, cell in enumerate(total.cells):
        column = [readings(text) for line in body if line is not total for text in line.cells[position : position + 1]]
        for mark, value in readings(cell).items():
            if value and abs(sum(found.get(mark, 0) for found in column) / value - 1) < 0.005:
                return True
    return False


def _has_data(line: Line) -> bool:
    return any(map(is_number, line.filled[1:]))


def _is_prose(line: Line) -> bool:
    return " " in line.filled[0] and len(line.filled) <= 2 and not any(map(is_figure, line.cells))


def _warn(message: str) -> None:
    warnings.warn(message, HarvestWarning, stacklevel=3)
