"""The sheets of an xls workbook, as Excel wrote them until 2003."""

import io
from typing import Any

import xlrd

from harvestopt.io.tables.cells import Page, Rows, cell_text


def pages(content: bytes) -> dict[str, Page]:
    """The sheets by name."""
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    return {
        sheet.name: Page(
            not sheet.visibility,
            _rows(book, sheet),
            [(left + 1, top + 1, right, bottom) for top, bottom, left, right in sheet.merged_cells],
        )
        for sheet in book.sheets()
    }


def _rows(book: Any, sheet: Any) -> Rows:
    def text(cell: Any) -> str:
        match cell.ctype:
            case xlrd.XL_CELL_ERROR:
                return str(xlrd.error_text_from_code.get(cell.value, "#VALUE!"))
            case xlrd.XL_CELL_DATE:
                return cell_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
            case xlrd.XL_CELL_BOOLEAN:
                return cell_text(bool(cell.value))
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return cell_text(cell.value, (style and style.format_str) or "")

    return enumerate((tuple(map(text, row)) for row in sheet.get_rows()), start=1)
