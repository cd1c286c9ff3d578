"""Blocks as plain text, within the width of a page. Nothing is ever cut, and nothing is markup."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest

from rich.cells import cell_len

from harvestopt.io.output.blocks import Block, Equations, Glossary, Heading, Name, Paragraph, Row, Table, split_columns
from harvestopt.io.output.notation import can_write, described, one_line, with_letter

WIDTH = 80
GAP = "  "
_NARROWEST_NOTE = 24


def render(blocks: Iterable[Block], encoding: str = "utf-8") -> str:
    """The blocks as text. A name gets its Greek letter only if the `encoding` has it."""
    return page(_block(block, encoding) for block in blocks)


def _block(block: Block, encoding: str) -> str:
    match block:
        case Paragraph(indented=True):
            return paragraph(str(block.text), GAP, GAP)
        case Heading() | Paragraph():
            return paragraph(str(block.text))
        case Glossary():
            return _titled(block.title, glossary(block.items))
        case Equations():
            return _titled(block.title, "\n".join(paragraph(line, GAP, 3 * GAP) for line, _ in block.lines))
        case Table():
            rows = _table_rows(block, encoding)
            if block.head:
                # The head goes without its Greek letters where they would split the table.
                plain = [replace(rows[0], cells=block.head[1:]), *rows[1:]]
                rows = min(rows, plain, key=lambda rows: len(_columns(rows)[2]))
            parts = [legend(block.legend), table(rows), "\n".join(paragraph(str(note)) for note in block.notes)]
            return _titled(block.title, page(parts))


def _titled(title: str, body: str) -> str:
    if not title:
        return body
    return f"{paragraph(title[0].upper() + title[1:])}\n{body}"


def _table_rows(block: Table, encoding: str) -> list[Row]:
    """A table's head and rows as they are to be printed.

    Keys that are numbers stand to the right. Others are indented below a title or a group's heading.
    """

    def shown(text: str) -> str:
        if isinstance(text, Name) and can_write(with_letter(text), encoding):
            return with_letter(text)
        return text

    has_index = bool(block.head and block.head[0])
    width = 0
    if has_index and all(row.key.replace(".", "").lstrip("-").isdigit() for row in block.rows):
        width = max(cell_len(shown(row.key)) for row in block.lines)
    indent = GAP if block.title and not has_index else ""
    rows = []
    if block.head:
        key, *cells = map(shown, block.head)
        rows.append(Row(_right(key, width), cells))
    for row in block.rows:
        if row.cells:
            key = row.key
            if not key.startswith(" "):
                key = indent + _right(shown(key), width)
            rows.append(replace(row, key=key, cells=[*map(shown, row.cells)]))
        else:
            if rows:
                rows.append(Row())
            rows.append(row)
            indent = GAP
    return rows


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    """A text wrapped to the page, with one indent for the `first` line and another for the `rest`."""
    lines = textwrap.wrap(
        one_line(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines) or first.rstrip()


def page(parts: Iterable[str]) -> str:
    """The parts that are not empty, with blank lines between."""
    return "\n\n".join(part for part in parts if part)


def glossary(items: Sequence[tuple[str, str]]) -> str:
    """Names, each with its text wrapped beside it."""
    width = min(max((cell_len(name) for name, _ in items), default=0), WIDTH // 3)
    indent = " " * (width + 2 * len(GAP))
    return "\n".join(paragraph(text, GAP + _left(name, width) + GAP, indent) for name, text in items)


def legend(items: Sequence[tuple[str, str]]) -> str:
    """A glossary of the names that have a text, in two columns if it is long and they fit."""
    items = [item for item in items if item[1]]
    half = (len(items) + 1) // 2
    left = glossary(items[:half]).splitlines()
    right = glossary(items[half:]).splitlines()
    width = max(map(cell_len, left), default=0) + len(GAP)
    lines = [(_left(one, width) + two).rstrip() for one, two in zip_longest(left, right, fillvalue="")]
    if half > 2 and max(map(cell_len, lines)) <= WIDTH:
        return "\n".join(lines)
    return glossary(items)


def table(rows: Sequence[Row]) -> str:
    """Rows as aligned text: their keys, right-aligned cells, units and notes.

    Columns that do not fit go to further blocks, and units and notes that do not fit to a list below.
    """
    key, widths, blocks = _columns(rows)
    unit = max(cell_len(one_line(row.unit)) for row in rows)
    tail = unit + len(GAP) if unit else 0
    spare = WIDTH - key - max(sum(widths[i] + len(GAP) for i in block) for block in blocks)
    with_units = tail <= spare
    room = spare - tail - len(GAP)
    longest = max(len(row.note) for row in rows)
    with_notes = len(blocks) == 1 and room >= min(longest, _NARROWEST_NOTE)

    def line(row: Row, block: range) -> str:
        if not row.cells:
            return row.key
        parts = [_left(row.key, key), *(_right(row.cells[i], widths[i]) for i in block)]
        if with_units and unit:
            parts.append(_left(one_line(row.unit), unit))
        start = GAP.join(parts) + GAP
        if with_notes:
            return paragraph(row.note, start, " " * cell_len(start))
        return start.rstrip()

    below = [
        (row.key.strip(), described("" if with_notes else row.note, "" if with_units else row.unit)) for row in rows
    ]
    texts = ["\n".join(line(row, block) for row in rows) for block in blocks]
    return page([*texts, legend(list(dict.fromkeys(below)))])


def _columns(rows: Sequence[Row]) -> tuple[int, list[int], list[range]]:
    """The width of the keys, that of each column, and the runs of columns that fit beside the keys."""
    widths = [max(map(cell_len, column)) for column in zip_longest(*(row.cells for row in rows), fillvalue="")]
    key = max(cell_len(row.key) for row in rows if row.cells)
    return key, widths, split_columns([width + len(GAP) for width in widths], WIDTH - key)


def _left(text: str, width: int) -> str:
    return text + " " * (width - cell_len(text))


def _right(text: str, width: int) -> str:
    return " " * (width - cell_len(text)) + text
