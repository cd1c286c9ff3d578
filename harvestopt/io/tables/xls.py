"""The sheets of an xls workbook, as Excel wrote them until 2003."""

import io
import struct
from contextlib import suppress
from typing import Any

import xlrd
from xlrd.compdoc import CompDoc

from harvestopt.io.tables.cells import Page, Rows, cell_text
from harvestopt.io.tables.numbers import Uncomputed

_START = 0x809
_FORMULA = 0x6
"""The codes of the records that start a sheet, and that hold a formula."""
_WORKSHEET = 0x10
"""The kind of sheet that has cells."""
Places = set[tuple[int, int, int]]
"""The numbers of some cells' sheet, row and column, from 0."""


def pages(content: bytes) -> dict[str, Page]:
    """The sheets by name."""
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    formulas = _formulas_of_a_library(content)
    return {
        sheet.name: Page(
            not sheet.visibility,
            _rows(book, sheet, formulas),
            [(left + 1, top + 1, right, bottom) for top, bottom, left, right in sheet.merged_cells],
        )
        for sheet in book.sheets()
    }


def _formulas_of_a_library(content: bytes) -> Places:
    """The cells with formulas, unless a spreadsheet program saved the file. Those add a summary; libraries do not.

    xlrd does not tell a formula from its value, so the records are read here: each has a code, a length and its data.
    """
    document = CompDoc(content, logfile=io.StringIO())
    places: Places = set()
    if document.get_named_stream("\x05SummaryInformation"):
        return places
    records = io.BytesIO(document.get_named_stream("Workbook"))
    sheet = -1
    while len(head := records.read(4)) == 4:
        code, length = struct.unpack("<HH", head)
        first, second = struct.unpack_from("<HH", records.read(length) + bytes(4))
        if code == _START and second == _WORKSHEET:
            sheet += 1
        elif code == _FORMULA:
            places.add((sheet, first, second))
    return places


def _rows(book: Any, sheet: Any, formulas: Places) -> Rows:
    def text(row: int, column: int) -> str:
        cell = sheet.cell(row, column)
        # A library saves a formula with 0 or nothing as its value.
        if not cell.value and (sheet.number, row, column) in formulas:
            return Uncomputed("=…")
        match cell.ctype:
            case xlrd.XL_CELL_ERROR:
                return str(xlrd.error_text_from_code.get(cell.value, "#VALUE!"))
            case xlrd.XL_CELL_DATE:
                # A number such as 20210928 may have a date's format, and lie beyond the calendar.
                with suppress(OverflowError):
                    return cell_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
            case xlrd.XL_CELL_BOOLEAN:
                return cell_text(bool(cell.value))
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return cell_text(cell.value, (style and style.format_str) or "")

    for row in range(sheet.nrows):
        yield row + 1, tuple(text(row, column) for column in range(sheet.row_len(row)))
