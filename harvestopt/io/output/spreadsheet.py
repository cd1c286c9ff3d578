"""Rows as CSV, with every digit."""

import csv
import io
import math
from collections.abc import Iterable
from typing import TypeAlias

Cell: TypeAlias = str | float | None


def csv_text(rows: Iterable[Iterable[Cell]]) -> str:
    """The text of a CSV file. A number that is not finite is left empty."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(cell) for cell in row] for row in rows)
    return text.getvalue()


def _cell(cell: Cell) -> Cell:
    if isinstance(cell, str):
        # A spreadsheet would run such text as a formula.
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{cell}"
        return cell
    if cell is None or not math.isfinite(cell):
        return None
    return cell
