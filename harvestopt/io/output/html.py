"""Blocks as HTML, for a notebook or for a page. Every string is text, unless it is `Markup`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from harvestopt.io.output.blocks import Block, Name, Row, Table, split_columns, worded
from harvestopt.io.output.notation import with_letter

_FIRST = 12
_LAST = 3
"""How many of the first and of the last years a notebook shows of a long table."""
_PRINTED_WIDTH = 108
"""The digits that fit across a page of A4. Paper cannot scroll."""
_PADDING = 2
_SHORT = 16
"""A table of no more rows is kept on one page."""


@cache
def environment() -> Environment:
    """The templates in the folder `templates`."""
    return Environment(
        loader=PackageLoader("harvestopt.io.output"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=StrictUndefined,
    )


def render(blocks: Iterable[Block], warnings: Sequence[tuple[str, str]] = ()) -> str:
    """The blocks as one HTML element that needs no style sheet. The labelled warnings follow the first block."""
    body = _filled(blocks, warnings=warnings, styled=False, shown=_shown, split=_whole)
    # The classes keep MathJax from reading two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def styled(*blocks: Block) -> Markup:
    """Part of a page that has the report's style sheet, with its tables split to fit on paper."""
    return Markup(_filled(worded(blocks), warnings=(), styled=True, shown=_typeset, split=_printed))


def abridged(block: Block) -> Block:
    """A long table by year without its middle rows. Any other block stays as it is."""
    if not isinstance(block, Table) or list(block.head[:1]) != ["year"] or len(block.rows) <= 2 * (_FIRST + _LAST):
        return block
    rows = [*block.rows[:_FIRST], Row("…", ["…"] * (len(block.head) - 1)), *block.rows[-_LAST:]]
    note = f"{len(block.rows) - _FIRST - _LAST:,} rows are left out here; print() shows all."
    return replace(block, rows=rows, notes=[*block.notes, note])


def _filled(blocks: Iterable[Block], **context: object) -> str:
    return environment().get_template("blocks.html").render(blocks=blocks, short=_SHORT, **context).strip()


def _whole(table: Table) -> list[range]:
    return [range(len(table.lines[0].cells))]


def _printed(table: Table) -> list[range]:
    """The runs of a table's columns that fit across paper, beside its keys, units and notes."""
    lines = table.lines
    room = _PRINTED_WIDTH - min(24, max(len(row.key) for row in lines))
    if any(row.unit for row in lines):
        room -= 10
    if any(row.note for row in lines):
        room -= 16
    columns = zip(*(row.cells for row in lines), strict=True)
    return split_columns([max(len(_shown(cell)) for cell in column) + _PADDING for column in columns], room)


def _shown(text: str) -> str:
    if isinstance(text, Name):
        return with_letter(text)
    return text.strip()


def _typeset(text: str) -> str:
    """A cell's text with true minus signs."""
    return re.sub(r"(^| )-(?=\d)", r"\1−", _shown(text))
