"""The sheets of an xlsx workbook, Strict or not."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import range_boundaries
from openpyxl.worksheet.cell_range import CellRange

from harvestopt.io.tables.cells import Merged, Page, cell_text
from harvestopt.io.tables.numbers import Uncomputed
from harvestopt.io.tables.source import MAX_CELLS

_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"http://purl.oclc.org/ooxml/officeDocument/": b"http://schemas.openxmlformats.org/officeDocument/2006/",
}
"""The namespaces of Strict files, and those that openpyxl knows."""


def pages(archive: zipfile.ZipFile, stale: list[str]) -> dict[str, Page]:
    """By name. `stale` gets the places of the formulas whose saved value may be out of date, as they are read."""
    content, recalculates = io.BytesIO(), False
    with zipfile.ZipFile(content, "w") as plain:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            for strict, usual in _STRICT.items():
                part = part.replace(strict, usual)
            plain.writestr(name, part)
            # openpyxl takes a missing fullCalcOnLoad for true.
            recalculates |= bool(re.search(rb"<(\w+:)?calcPr\b[^>]*\bfullCalcOnLoad=[\"'](1|true)", part))
    values, formulas = (load_workbook(content, read_only=True, data_only=only) for only in (True, False))
    found = {}
    for sheet in values.worksheets:
        merged: Merged = []
        rows = _rows(sheet, formulas[sheet.title], merged, stale if recalculates else None)
        found[sheet.title] = Page(sheet.sheet_state == "visible", rows, merged)
    return found


def _rows(values: Any, formulas: Any, merged: Merged, stale: list[str] | None) -> Iterator[tuple[int, tuple[str, ...]]]:
    arrays: dict[tuple[int, int], str] = {}
    """The cells of array formulas. Only the first of each holds the formula."""

    def text(place: tuple[int, int], cell: Any, own: Any) -> str:
        formula = (getattr(own.value, "text", own.value) or "=") if own.data_type == "f" else arrays.get(place)
        if formula and (cells := getattr(own.value, "ref", None)):
            arrays.update(dict.fromkeys(islice(CellRange(cells).cells, MAX_CELLS), formula))
        if formula:
            # A program that cannot calculate saves 0 or nothing, and asks the next one to calculate on loading.
            if (cell.value is None and cell.data_type != "str") or (stale is not None and cell.value in (0, "0")):
                return Uncomputed(formula)
            if stale is not None:
                stale.append(f"{values.title}!{own.coordinate}")
        return "" if cell.value is None else cell_text(cell.value, cell.number_format or "")

    # Some programs state a sheet's size wrongly.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for number, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        yield number, tuple(text((number, i), *both) for i, both in enumerate(zip(*pair, strict=False), start=1))
    # In its streaming mode, openpyxl does not report merged ranges.
    with values._get_source() as xml:
        ranges = re.findall(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", xml.read())
    merged += [range_boundaries(each.decode()) for each in ranges]
