"""A command's CSV as an xlsx workbook."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

from harvestopt.errors import InputError

MAX_ROWS, MAX_COLUMNS, MAX_TEXT = 1_048_576, 16_384, 32_767
"""Excel's own limits."""
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,15})(\.[0-9]+)?(e[-+]?[0-9]{1,3})?")
_GUARD = re.compile(r"^'(?=\s*[-=+@])")
_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"The result does not fit in a workbook's {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. Write it as CSV."
        )


def workbook_bytes(lines: Iterable[str]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("harvestopt")
    sheet.freeze_panes = "A2"

    def cell(text: str, header: bool) -> Any:
        if len(text) > MAX_TEXT:
            raise csv.Error
        made = WriteOnlyCell(sheet, _ILLEGAL.sub("\ufffd", _GUARD.sub("", text)))
        # Left to itself, openpyxl takes text that starts with = for a formula, and rounds floats to 16 digits.
        made.data_type = "n" if not header and _NUMBER.fullmatch(text) else "s"
        return made

    try:
        for count, row in enumerate(csv.reader(lines), start=1):
            check_size(count, len(row))
            sheet.append([cell(text, count == 1) if text else None for text in row])
        book.save(content := io.BytesIO())
    except csv.Error:
        raise InputError(f"A text is longer than a cell's {MAX_TEXT:,} characters. Write the result as CSV.") from None
    except OSError as error:
        raise InputError(f"Cannot build the workbook: {error.strerror}. Write the result as CSV.") from error
    finally:
        if not sheet.closed:
            sheet.close()
    return content.getvalue()
