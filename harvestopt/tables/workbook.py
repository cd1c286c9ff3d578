"""The lines of one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from dataclasses import replace
from decimal import Decimal
from typing import Any

from harvestopt.errors import HarvestWarning, InputError, unknown
from harvestopt.tables.numbers import Stored, Uncomputed
from harvestopt.tables.source import MAX_BYTES, MAX_CELLS, Line, Sheet, Source, folded, tidy


def read_workbook(source: Source, content: bytes, expected: set[str]) -> Sheet:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that it would lose on saving.
            sheets = _sheets(source, content)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(f"{source.file}: The workbook is damaged ({error}). Save it again as xlsx or CSV.") from error
    if len(sheets) < 2:
        return next(iter(sheets.values()), Sheet(source, []))
    fitting = [
        name
        for name, sheet in sheets.items()
        if any(len(line.filled) > 1 and expected.intersection(map(folded, line.cells)) for line in sheet.lines[:100])
    ]
    tabular = [name for name, sheet in sheets.items() if any(len(line.filled) > 1 for line in sheet.lines)]
    name, *others = fitting or tabular or sheets
    remedy = source.remedy(sheet=name)
    if others:
        raise InputError(f"{source.file}: Several sheets hold data: {', '.join(sheets)}. Name one, as in {remedy}.")
    message = f"{source.file}: Of the sheets {', '.join(sheets)}, only {name} fits and is read. {remedy} says so."
    warnings.warn(message, HarvestWarning, stacklevel=2)
    return replace(sheets[name], source=replace(source, settings={**source.settings, "sheet": name}))


def _sheets(source: Source, content: bytes) -> dict[str, Sheet]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise source.too_large()
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{source.file}: This is an ods file or another archive. Save the table as xlsx or CSV.")
    from openpyxl import load_workbook

    values, formulas = (load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False))
    names = [sheet.title for sheet in values.worksheets]
    if wanted := source.settings.get("sheet"):
        chosen = [name for name in names if folded(name) == folded(wanted)]
        if not chosen:
            raise InputError(f"{source.file}: {unknown('sheet', wanted, names)}")
    else:
        chosen = [name for name in names if values[name].sheet_state == "visible"]
    sheets = {name: _sheet(source, values[name], formulas[name]) for name in chosen}
    return {name: sheet for name, sheet in sheets.items() if sheet.lines}


def _sheet(source: Source, values: Any, formulas: Any) -> Sheet:
    # Some programs state a sheet's size wrongly.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, count = {}, 0
    for number, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        if (count := count + 1 + len(pair[0])) > MAX_CELLS:
            raise source.too_large()
        if any(cells := tuple(map(_text, *pair))):
            rows[number] = cells
    width = max(map(len, rows.values()), default=0)
    if width * len(rows) > MAX_CELLS:
        raise source.too_large()
    # In its streaming mode, openpyxl does not report merged ranges.
    with values._get_source() as xml:
        ranges = re.findall(rb"mergeCell\s+ref=[\"']([A-Z]+(\d+):[A-Z]+(\d+))", xml.read())
    lines = [Line(number, cells + ("",) * (width - len(cells))) for number, cells in rows.items()]
    return Sheet(source, lines, merged=tuple((int(top), int(end), name.decode()) for name, top, end in ranges))


def _text(cell: Any, formula: Any) -> str:
    value = cell.value
    if value is None:
        uncomputed = formula.data_type == "f" and cell.data_type != "str"
        return Uncomputed(getattr(formula.value, "text", formula.value) or "=") if uncomputed else ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value)).removesuffix(" 00:00:00")
    # A published 0.50 is stored as 0.5, and only its format keeps the last digit.
    if shown := re.fullmatch(r"[#,]*0\.(0+)(%?)", cell.number_format or ""):
        padded = f"{value:.{len(shown[1]) + 2 * len(shown[2])}f}"
        if Decimal(padded) == Decimal(repr(value)):
            return Stored(padded)
    return Stored(repr(value).removesuffix(".0"))
