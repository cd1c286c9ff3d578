"""Which lines of a sheet are its header and its data, and whether they fit each other."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import median

from harvestopt.io.tables.dates import date_readings
from harvestopt.io.tables.numbers import is_error, is_fraction, is_missing, is_number, readings, year_of
from harvestopt.io.tables.source import SAMPLE_LINES, Line, Sheet, Source, folded, matches
from harvestopt.io.tables.text import read_text
from harvestopt.io.tables.workbook import SIGNATURES, read_workbook
from harvestopt.language import say

_SUM = re.compile(r"(grand |sub-?)?(sum|summa|summe|total[te]?|totals|i alt|gesamt|insgesamt|yhteensä)\b[ :.]*", re.I)
_NOTE = re.compile(r"\*|(source|note|kilde|källa|quelle)s?\b.*:", re.I)
_SUM_TOLERANCE = 0.005
"""The share by which a sum of rounded numbers may miss their total."""


def open_sheet(source: Source, expected: set[str]) -> Sheet:
    """Read a text file or a workbook. The `expected` column names, folded, help to choose a separator or a sheet."""
    content = source.content()
    read = read_workbook if content.startswith(SIGNATURES) else read_text
    sheet = read(source, content, expected)
    if all(map(is_comment, sheet.lines)):
        raise source.error(say("The table is empty. Its first row must name the columns."))
    return sheet


def is_comment(line: Line) -> bool:
    """Whether a line starts with #, // or the fence of a Markdown block."""
    first = line.filled[0]
    if not first.startswith(("#", "//", "```")):
        return False
    # Cells such as #, #3 and #REF! belong to tables.
    return len(line.filled) == 1 or not (re.fullmatch(r"#\d*", first) or is_error(first) or is_missing(first))


def is_figure(cell: str) -> bool:
    """Whether a cell is a number, a year or a date."""
    return is_number(cell) or year_of(cell) is not None or bool(date_readings(cell))


def is_sum(label: str) -> bool:
    """Whether a label is a word for a total, in one of the languages that are known."""
    return bool(_SUM.fullmatch(label))


def wide_lines(lines: Sequence[Line]) -> list[Line]:
    """The lines that fill more than half as many cells as a usual line of data. Titles and notes do not."""
    usual = median(len(line.filled) for line in lines[len(lines) // 2 :])
    return [line for line in lines if len(line.filled) > usual / 2]


def header_of(sheet: Sheet, expected: set[str]) -> Line:
    """The line that names the columns: the one that the setting `header` gives, or else the likeliest."""
    source = sheet.source
    if given := source.settings.get("header"):
        for line in sheet.lines:
            if line.number == int(given):
                return line
        raise source.error("The row is empty. Set header to the row that names the columns.", int(given))
    lines = [line for line in sheet.lines if not is_comment(line) and source.settings.get("skip") != str(line.number)]
    lines = lines[:SAMPLE_LINES] or sheet.lines
    header = _likeliest_header(lines, expected)
    answer = {"header": header.number}
    if all(is_figure(cell) or is_missing(cell) for cell in header.filled):
        cause = say("The row holds numbers, not the columns' names.")
        raise source.ask(source.place(header.number), cause, "Add a row of names, or point to it, as in {}.", answer)
    for line in lines:
        if line.number < header.number and len(line.filled) >= len(header.filled) and _has_data(line):
            cause = say("The row looks like data, but the columns are named below it.")
            raise source.ask(source.place(line.number), cause, "Move it, or ignore it with {}.", answer)
    return header


def _likeliest_header(lines: Sequence[Line], expected: set[str]) -> Line:
    """The line with the most expected names, or else the first wide one."""
    wide = wide_lines(lines)
    first = wide[0]
    # A label that is followed by figures alone starts a row of data.
    worded = [line for line in lines if len(line.filled) == 1 or not all(map(is_figure, line.filled[1:]))]
    named = [line for line in worded if matches(expected, line.cells)]
    header = max(named, key=lambda line: (matches(expected, line.cells), line in wide), default=first)
    # A banner above the table may share one word with the columns below it.
    is_banner = header.number < first.number and "" in header.cells and matches(expected, header.cells) < 2
    if is_banner and not any(map(is_figure, first.cells)):
        return first
    return header


def body_of(source: Source, lines: Sequence[Line], width: int) -> list[Line]:
    """The `lines` of a table with `width` columns, without comments, footnotes and what the settings leave out."""
    body = []
    for line in lines:
        if not source.keeps(line.number):
            continue
        if not is_comment(line):
            body.append(line)
        elif len(line.cells) == width and _has_data(line):
            source.warn("The row starts like a comment, and is left out.", line.number)
    end = len(body)
    while width > 1 and end > 1 and _is_prose(body[end - 1]):
        end -= 1
    # Prose at the foot is a note only from an empty row on, or from a word such as "Source:".
    for index in range(end, len(body)):
        if body[index].number > body[index - 1].number + 1 or _NOTE.match(body[index].filled[0]):
            return body[:index]
    return body


def check_merged(sheet: Sheet, lines: Iterable[Line]) -> None:
    """Refuse merged cells that start or end in one of the `lines`."""
    numbers = {line.number for line in lines}
    for first, last, name in sheet.merged:
        if first in numbers or last in numbers:
            words = "The cells {name} are merged. Unmerge them, and fill each of them."
            raise sheet.source.error(say(words, name=name), first)


def check_widths(sheet: Sheet, header: Line, body: Sequence[Line]) -> None:
    """Refuse a row with a cell too many or too few, since that moves its neighbours to other columns."""
    source = sheet.source
    width = header.width
    uniform = len(body) > 2 and len({len(line.cells) for line in body}) == 1
    full = [line for line in body if len(line.cells) >= width][:1000]
    doubtful = []
    for line in body:
        cells = line.cells
        _check_headed(source, header, line, is_first=line is body[0])
        if len(cells) > len(header.cells) and sheet.separator == "," and not uniform:
            _check_decimal_commas(source, header, line)
        if len(cells) < width and is_figure(cells[-1]):
            # Whether the full rows have a figure in the first column that this row lacks.
            others = [is_figure(other.cells[len(cells)]) for other in full]
            if all(others) and (others or uniform) and (len(cells) < 2 or is_figure(cells[-2]) or len(others) > 2):
                cause = say("The row has {count} cells, and the header {width}.", count=len(cells), width=width)
                remedy = "Add the rest, even if empty, or leave it out with {}."
                raise source.ask(source.place(line.number), cause, remedy, {"skip": line.number})
            if any(others):
                doubtful.append(line.number)
    if doubtful:
        source.warn(say("The row is short. The cells that it lacks are taken to be its last."), doubtful[0])


def _check_headed(source: Source, header: Line, line: Line, is_first: bool) -> None:
    """Refuse anything beyond the header's end, and a number under an empty heading. The first column needs none."""
    for position, cell in enumerate(line.cells):
        is_unheaded = position and cell and not header.cell(position)
        if is_unheaded and (position >= len(header.cells) or is_number(cell) or is_fraction(cell)):
            cause = say("Name the column, and quote any cell that holds the separator.")
            if is_first and len(line.filled) > 2 and not any(map(is_figure, line.cells)):
                cause = say("The header seems to take two rows. Give each column one name, in one row.")
            message = say("{cell!r} is under no heading. {cause}", cell=cell, cause=cause)
            raise source.error(message, line.number, position + 1)


def _check_decimal_commas(source: Source, header: Line, line: Line) -> None:
    """Refuse a long row in which a decimal comma may have split a number in two."""
    for left, right in pairwise(line.cells):
        if left.lstrip("-").isdigit() and right[:1].isdigit():
            raise source.error(
                f"The row has {len(line.cells)} cells, and the header {len(header.cells)}. "
                f"If {left},{right} is one number, put it in double quotes; if not, drop the last comma.",
                line.number,
            )


def check_second_header(source: Source, header: Line, body: Sequence[Line]) -> None:
    """Refuse a repeat of the header, and a first row with words, such as units, above several columns of figures."""
    for line in body:
        words = 0
        if line is body[0] and not any(is_figure(cell) or is_error(cell) for cell in line.cells):
            words = sum(not is_missing(cell) and _is_numeric(body, at, line) for at, cell in enumerate(line.cells))
        if line.cells == header.cells or words > 1:
            cause = say("The row looks like a second header.")
            remedy = f"If row {header.number} names each column, leave this one out with {{}}."
            raise source.ask(source.place(line.number), cause, remedy, {"skip": line.number})


def check_sums(source: Source, header: Line, body: Sequence[Line], expected: set[str]) -> None:
    """Refuse a row of sums among the data, unless the settings have chosen the rows."""
    if {"rows", "where"} & source.settings.keys():
        return
    for line in body:
        label = line.filled[0]
        if not is_sum(label):
            continue
        position = line.cells.index(label)
        title = header.cells[position]
        if folded(title) not in expected or _is_numeric(body, position, line) or _adds_up(line, body):
            cause = say("{label!r} looks like a row of sums.", label=label)
            labels = [other.cell(position) for other in body]
            if title and labels.count(label) > 1 and labels.count(labels[0]) > 1:
                remedy = f"Pick one unit, as in {source.choosing(title, labels[0])}"
                raise source.error(f"{cause} {remedy}, or keep it with {source.remedy(rows='1-')}.", line.number)
            remedy = "Leave it out with {}, or keep it with {}."
            raise source.ask(source.place(line.number), cause, remedy, {"skip": line.number}, {"rows": "1-"})


def _is_numeric(body: Sequence[Line], position: int, ignored: Line) -> bool:
    """Whether most values in a column are figures, apart from that of the `ignored` line."""
    cells = [line.cell(position) for line in body[:SAMPLE_LINES] if line is not ignored]
    return sum(map(is_figure, cells)) > sum(not is_missing(cell) for cell in cells) / 2


def _adds_up(total: Line, body: Sequence[Line]) -> bool:
    """Whether a cell is the sum of the rest of its column. That tells a sum from a row whose name is Total."""
    for position, cell in enumerate(total.cells):
        column = [readings(line.cell(position)) for line in body if line is not total]
        for mark, value in readings(cell).items():
            if value and abs(sum(found.get(mark, 0) for found in column) / value - 1) < _SUM_TOLERANCE:
                return True
    return False


def _has_data(line: Line) -> bool:
    return any(map(is_number, line.filled[1:]))


def _is_prose(line: Line) -> bool:
    return " " in line.filled[0] and len(line.filled) <= 2 and not any(map(is_figure, line.cells))
