"""The sheets of an xlsx workbook, Strict or not."""

import io
import re
import zipfile
from itertools import islice
from typing import Any

from openpyxl.reader.excel import ExcelReader, load_workbook
from openpyxl.utils import range_boundaries
from openpyxl.utils.escape import unescape
from openpyxl.worksheet.cell_range import CellRange

from harvestopt.io.tables.cells import Page, Rows, cell_text
from harvestopt.io.tables.numbers import Uncomputed
from harvestopt.io.tables.source import MAX_CELLS

_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"http://purl.oclc.org/ooxml/officeDocument/": b"http://schemas.openxmlformats.org/officeDocument/2006/",
}
"""The namespaces of Strict files, each with the usual one, which openpyxl knows."""
_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_RECALCULATE = re.compile(rb"<(\w+:)?calcPr\b[^>]*\bfullCalcOnLoad=[\"'](1|true)")


def pages(archive: zipfile.ZipFile, stale: list[str]) -> dict[str, Page]:
    """The sheets by name. As they are read, `stale` gets the places of formulas whose values may be out of date."""
    content = _not_strict(archive)
    formulas = load_workbook(content, read_only=True)
    reader = ExcelReader(content, read_only=True, data_only=True)
    reader.read()
    # Two things are read from the XML itself. openpyxl takes a missing fullCalcOnLoad for true, and in its streaming
    # mode it does not report merged ranges.
    recalculates = _RECALCULATE.search(archive.read(reader.parser.workbook_part_name))
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
    return {
        sheet.title: Page(
            sheet.sheet_state == "visible",
            _rows(sheet, formulas[sheet.title], stale if recalculates else None),
            [range_boundaries(cells.decode()) for cells in _MERGED.findall(archive.read(parts[sheet.title]))],
        )
        for sheet in reader.wb.worksheets
    }


def _not_strict(archive: zipfile.ZipFile) -> io.BytesIO:
    """A copy of a workbook's file with the usual namespaces."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            for strict, usual in _STRICT.items():
                part = part.replace(strict, usual)
            copy.writestr(name, part)
    return content


def _rows(values: Any, formulas: Any, stale: list[str] | None) -> Rows:
    """The rows of one sheet, which is open twice: for its saved `values`, and for its `formulas`.

    `stale` is None unless the workbook asks to be calculated again.
    """
    arrays: dict[tuple[int, int], str] = {}
    """The formula of each cell of an array. In the file, only the array's first cell holds it."""

    def text(place: tuple[int, int], saved: Any, typed: Any) -> str:
        formula = arrays.get(place)
        if typed.data_type == "f":
            formula = getattr(typed.value, "text", typed.value) or "="
        if formula:
            if cells := getattr(typed.value, "ref", None):
                arrays.update(dict.fromkeys(islice(CellRange(cells).cells, MAX_CELLS), formula))
            # A program that cannot calculate saves 0 or nothing, and asks the next one to calculate on loading.
            if (saved.value is None and saved.data_type != "str") or (stale is not None and saved.value in (0, "0")):
                return Uncomputed(formula)
            if stale is not None:
                stale.append(f"{values.title}!{typed.coordinate}")
        if saved.value is None:
            return ""
        if saved.data_type == "s":
            # Excel saves a line break from Windows as _x000D_.
            return cell_text(unescape(saved.value))
        return cell_text(saved.value, saved.number_format or "")

    # Some programs state a sheet's size wrongly.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for number, rows in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        pairs = enumerate(zip(*rows, strict=False), start=1)
        yield number, tuple(text((number, column), *pair) for column, pair in pairs)
