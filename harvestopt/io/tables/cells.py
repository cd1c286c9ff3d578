"""What the readers of xlsx, xls and ods give: sheets of cells, as text."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from harvestopt.io.tables.numbers import Stored
from harvestopt.io.tables.source import tidy

Rows = Iterator[tuple[int, tuple[str, ...]]]
"""Each row's number, from 1, and its cells."""
Merged = list[tuple[int, int, int, int]]
"""Each merged range's first column, first row, last column and last row, from 1."""


class Page(NamedTuple):
    """One sheet, of which nothing is read until its rows are asked for."""

    visible: bool
    rows: Rows
    merged: Merged
    """For an ods file, the list is complete only once the rows have been read."""


def cell_text(value: object, number_format: str = "") -> str:
    """A cell's `value` as text. A published 0.50 is stored as 0.5, and only its `number_format` keeps the 0."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value)).removesuffix(" 00:00:00")
    if shown := re.fullmatch(r"[#,]*0\.(0+)(%?)", number_format):
        padded = f"{value:.{len(shown[1]) + 2 * len(shown[2])}f}"
        if Decimal(padded) == Decimal(repr(value)):
            return Stored(padded)
    return Stored(repr(value).removesuffix(".0"))
