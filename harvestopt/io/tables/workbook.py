"""The lines of one sheet of a workbook."""

import io
import warnings
import zipfile
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from harvestopt.errors import InputError, unknown
from harvestopt.io.tables.cells import Page
from harvestopt.io.tables.source import MAX_BYTES, Line, Sheet, Source, folded, matches
from harvestopt.language import say

_XLS = b"\xd0\xcf\x11\xe0"
SIGNATURES = (b"PK\x03\x04", _XLS)
"""How a workbook's file starts. Both xlsx and ods are zip archives."""


def read_workbook(source: Source, content: bytes, expected: set[str]) -> Sheet:
    """Read the sheet that the settings name, or else the only one that has some of the `expected` column names."""
    parsed, stale = _parsed(source.file, source.settings.get("sheet"), content)
    sheets = {name: replace(sheet, source=source) for name, sheet in parsed.items()}
    if stale:
        source.warn(
            f"The workbook asks to be calculated again, so that its formulas, such as {stale[0]}, may "
            "be out of date. Their saved values are read. Recalculate it in a spreadsheet program, and save it."
        )
    if len(sheets) < 2:
        return next(iter(sheets.values()), Sheet(source, []))
    fitting = [
        name
        for name, sheet in sheets.items()
        if any(len(line.filled) > 1 and matches(expected, line.cells) for line in sheet.lines[:100])
    ]
    tabular = [name for name, sheet in sheets.items() if any(len(line.filled) > 1 for line in sheet.lines)]
    name, *others = fitting or tabular or sheets
    if others:
        cause = say("Several sheets hold data: {names}.", names=tuple(sheets))
        choices = dict.fromkeys([name, *sheets])
        raise source.ask(source.place(), cause, "Name one, as in {}.", *({"sheet": each} for each in choices))
    source.warn(
        f"Of the sheets {', '.join(sheets)}, only {name} fits and is read. {source.remedy(sheet=name)} says so."
    )
    return replace(sheets[name], source=replace(source, settings={**source.settings, "sheet": name}))


@lru_cache(maxsize=4)
def _parsed(file: Path, sheet: str | None, content: bytes) -> tuple[dict[str, Sheet], list[str]]:
    """The `_sheets` of a workbook, and its stale formulas. Parsing takes seconds, and a table is often read again."""
    source = Source(file, {"sheet": sheet} if sheet else {})
    stale: list[str] = []
    try:
        # openpyxl warns of styles that it would lose on saving.
        with warnings.catch_warnings(action="ignore"):
            return _sheets(source, _pages(source, content, stale)), stale
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or its reader.
        words = "The workbook is damaged ({cause}). Save it again as xlsx or CSV."
        raise source.error(say(words, cause=str(error))) from error


def _pages(source: Source, content: bytes, stale: list[str]) -> dict[str, Page]:
    """The workbook's sheets by name, still unread. Only the reader that is needed is imported, since each is slow."""
    if content.startswith(_XLS):
        if "EncryptedPackage".encode("utf-16-le") in content:
            raise source.error(say("The workbook has a password. Save it without one."))
        from harvestopt.io.tables import xls

        return xls.pages(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        source.check_size(sum(member.file_size for member in archive.infolist()), MAX_BYTES)
        names = archive.namelist()
        if "mimetype" in names and b"opendocument.spreadsheet" in archive.read("mimetype"):
            from harvestopt.io.tables import ods

            return ods.pages(source, content, names)
        if "[Content_Types].xml" not in names or b"spreadsheetml" not in archive.read("[Content_Types].xml"):
            raise source.error("This archive is no xlsx or ods workbook. Save the table as one, or as CSV.")
        from harvestopt.io.tables import xlsx

        return xlsx.pages(archive, stale)


def _sheets(source: Source, pages: dict[str, Page]) -> dict[str, Sheet]:
    """Read the sheet that the settings name, or else all visible ones. Empty sheets are left out."""
    chosen = visible = [name for name, page in pages.items() if page.visible]
    if wanted := source.settings.get("sheet"):
        chosen = [name for name in pages if folded(name) == folded(wanted)]
        if not chosen:
            raise source.error(unknown("sheet", wanted, pages))
    sheets = {name: _sheet(source, pages[name]) for name in chosen}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.lines}
    return {name: replace(sheet, names=tuple(visible if wanted else filled)) for name, sheet in filled.items()}


def _sheet(source: Source, page: Page) -> Sheet:
    """Read a page, and pad its rows to one length."""
    from openpyxl.utils import get_column_letter

    rows = {}
    count = 0
    for number, cells in page.rows:
        count += 1 + len(cells)
        source.check_size(count)
        if any(cells):
            rows[number] = cells
    width = max(map(len, rows.values()), default=0)
    source.check_size(width * len(rows))
    lines = [Line(number, cells + ("",) * (width - len(cells))) for number, cells in rows.items()]
    merged = tuple(
        (top, bottom, f"{get_column_letter(left)}{top}:{get_column_letter(right)}{bottom}")
        for left, top, right, bottom in page.merged
    )
    return Sheet(source, lines, merged=merged)
