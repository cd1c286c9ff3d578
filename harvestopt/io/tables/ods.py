"""The sheets of an OpenDocument workbook."""

import io
import re
from itertools import repeat
from typing import Any

from odfdo import Document

from harvestopt.io.tables.cells import Merged, Page, Rows, cell_text
from harvestopt.io.tables.numbers import Uncomputed, is_error
from harvestopt.io.tables.source import Source

_SPREADSHEETS = re.compile("office|gnumeric|calligra|excel", re.IGNORECASE)
"""The programs that calculate. A library saves a formula with 0 or nothing as its value."""


def pages(source: Source, content: bytes, parts: list[str]) -> dict[str, Page]:
    """The sheets by name. Of the file's `parts`, only content.xml must be there."""
    document = Document(io.BytesIO(content))
    found = {}
    calculated = "meta.xml" in parts and bool(_SPREADSHEETS.search(document.meta.generator or ""))
    hidden = document.content.xpath("//style:style[style:table-properties/@table:display='false']/@style:name")
    for table in document.body.tables:
        merged: Merged = []
        rows = _rows(source, table, merged, calculated)
        found[str(table.name)] = Page(table.style not in hidden, rows, merged)
    return found


def _rows(source: Source, table: Any, merged: Merged, calculated: bool) -> Rows:
    """The rows of a sheet. Its merged ranges are added to `merged` on the way.

    The file has equal neighbouring rows and cells once, with a count. Empty ones reach to the sheet's far edges, and
    so are counted but never built.
    """
    number = 1
    for row in table.get_elements("descendant::table:table-row"):
        cells: list[str] = []
        column = 1
        for cell in row.get_elements("table:table-cell|table:covered-table-cell"):
            count = _count(cell, "columns-repeated")
            across = _count(cell, "columns-spanned")
            down = _count(cell, "rows-spanned")
            if across * down > 1:
                merged.append((column, number, column + across - 1, number + down - 1))
            if text := _text(cell, calculated):
                source.check_size(column + count)
                cells += [""] * (column - 1 - len(cells)) + [text] * count
            column += count
        count = _count(row, "rows-repeated")
        if cells:
            yield from enumerate(repeat(tuple(cells), count), number)
        number += count


def _count(element: Any, what: str) -> int:
    return max(int(element.get_attribute_string(f"table:number-{what}") or 1), 1)


def _text(cell: Any, calculated: bool) -> str:
    """A cell's text. `calculated` says whether the program that saved it can compute formulas."""
    attribute = cell.get_attribute_string
    kind = attribute("office:value-type")
    shown = "\n".join(line.inner_text for line in cell.get_elements("text:p"))
    if formula := attribute("table:formula"):
        # An error is saved with the value 0, and only its text tells it from a number.
        if is_error(shown) or shown.startswith("#"):
            return shown
        is_placeholder = not calculated and float(attribute("office:value") or bool(shown)) == 0
        if is_placeholder or (not kind and not cell.get_elements("text:p")):
            return Uncomputed(formula.removeprefix("of:"))
    if kind in ("float", "percentage", "currency"):
        digits = re.fullmatch(r"-?\d+[.,](\d+)\s?(%?)", shown)
        value = float(attribute("office:value"))
        if digits and value % 1:
            return cell_text(value, f"0.{'0' * len(digits[1])}{digits[2]}")
        return cell_text(value)
    if kind == "date":
        return cell_text(attribute("office:date-value").replace("T", " "))
    if kind == "boolean":
        return cell_text(attribute("office:boolean-value") == "true")
    return cell_text(shown)
