"""Tables of CSV as the sheets of an xlsx workbook."""

import csv
import errno
import io
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from tempfile import gettempdir
from typing import Any

from harvestopt.errors import InputError
from harvestopt.files import WriteError

# Excel's own limits.
MAX_ROWS = 1_048_576
MAX_COLUMNS = 16_384
MAX_TEXT = 32_767
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,15})(\.[0-9]+)?(e[-+]?[0-9]{1,3})?")
_GUARD = re.compile(r"^'(?=\s*[-=+@])")
"""The apostrophe with which our CSV keeps a text from being run as a formula. A workbook's text needs none."""
_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_size(rows: int, columns: int) -> None:
    """Refuse a result that has more rows or columns than a sheet can hold."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"The result does not fit in a workbook's {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. Write it as CSV."
        )


def workbook_bytes(lines: Iterable[str]) -> bytes:
    """The file of a workbook whose one sheet holds these `lines` of CSV."""
    return sheets_bytes({"harvestopt": lines})


def sheets_bytes(sheets: Mapping[str, Iterable[str]], width: float | None = None) -> bytes:
    """The file of a workbook with the lines of CSV of some `sheets`, by name. `width` is that of each column."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)

    def cell(sheet: Any, text: str, header: bool) -> Any:
        if not text:
            return None
        if len(text) > MAX_TEXT:
            raise csv.Error
        made = WriteOnlyCell(sheet, _ILLEGAL.sub("\ufffd", _GUARD.sub("", text)))
        # Left to itself, openpyxl takes text that starts with = for a formula, and rounds floats to 16 digits.
        made.data_type = "n" if not header and _NUMBER.fullmatch(text) else "s"
        return made

    try:
        for name, lines in sheets.items():
            sheet = book.create_sheet(name)
            sheet.freeze_panes = "A2"
            sheet.sheet_format.defaultColWidth = width
            for count, row in enumerate(csv.reader(lines), start=1):
                check_size(count, len(row))
                sheet.append([cell(sheet, text, count == 1) for text in row])
        content = io.BytesIO()
        book.save(content)
    except csv.Error:
        raise InputError(f"A text is longer than a cell's {MAX_TEXT:,} characters. Write the result as CSV.") from None
    except Exception as error:
        cause = _disk_failure(error)
        if not cause:
            raise
        remedy = f"A workbook is put together in {gettempdir()}. Make room there, or write the result as CSV."
        raise WriteError("the workbook", cause, remedy) from error
    finally:
        for sheet in book.worksheets:
            # This fails for a sheet that was saved, and once more on a full disk.
            with suppress(Exception):
                sheet.close()
    return content.getvalue()


def _disk_failure(error: Exception) -> str | None:
    """The system's words for an `error` in writing a file, or None if it is another kind of error.

    Where lxml is installed, openpyxl writes with it, and lxml names the system's errors in words such as IO_ENOSPC.
    """
    if isinstance(error, OSError):
        return error.strerror
    code = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
    if type(error).__name__ == "SerialisationError":
        return os.strerror(code)
    return None
