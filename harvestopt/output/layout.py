"""Lay out plain text within the width of a page. Nothing is ever cut, and nothing is markup."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from rich.cells import cell_len

WIDTH = 80
GAP = "  "
_NARROWEST_NOTE = 24


@dataclass(frozen=True)
class Row:
    """One row of a table. A row with only a key is a heading."""

    key: str = ""
    cells: Sequence[str] = ()
    unit: str = ""
    note: str = ""


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    lines = textwrap.wrap(
        _one_line(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines) or first.rstrip()


def page(parts: Iterable[str]) -> str:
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
    left, right = glossary(items[:half]).splitlines(), glossary(items[half:]).splitlines()
    width = max(map(cell_len, left), default=0) + len(GAP)
    lines = [(_left(one, width) + two).rstrip() for one, two in zip_longest(left, right, fillvalue="")]
    return "\n".join(lines) if half > 2 and max(map(cell_len, lines)) <= WIDTH else glossary(items)


def table(rows: Sequence[Row]) -> str:
    """Keys, right-aligned cells, units and notes.

    Columns that do not fit go to further blocks, and units and notes that do not fit to a list below.
    """
    widths = [max(map(cell_len, column)) for column in zip_longest(*(r.cells for r in rows), fillvalue="")]
    key = max(cell_len(row.key) for row in rows if row.cells)
    unit = max(cell_len(_one_line(row.unit)) for row in rows)
    tail = unit + len(GAP) if unit else 0
    blocks = _blocks(widths, WIDTH - key)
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
            parts.append(_left(_one_line(row.unit), unit))
        start = GAP.join(parts) + GAP
        return paragraph(row.note, start, " " * cell_len(start)) if with_notes else start.rstrip()

    below = [
        (row.key.strip(), described("" if with_notes else row.note, "" if with_units else row.unit)) for row in rows
    ]
    texts = ["\n".join(line(row, block) for row in rows) for block in blocks]
    return page([*texts, legend(below)])


def described(note: str, unit: str) -> str:
    return f"{note} [{unit}]".strip() if unit else note


def _blocks(widths: Sequence[int], room: int) -> list[range]:
    starts, used = [0], 0
    for index, width in enumerate(widths):
        used += width + len(GAP)
        if used > room and index > starts[-1]:
            starts.append(index)
            used = width + len(GAP)
    return [range(*ends) for ends in zip(starts, [*starts[1:], len(widths)], strict=True)]


def _one_line(text: str) -> str:
    return "".join(char for char in " ".join(text.split()) if char.isprintable())


def _left(text: str, width: int) -> str:
    return text + " " * (width - cell_len(text))


def _right(text: str, width: int) -> str:
    return " " * (width - cell_len(text)) + text
