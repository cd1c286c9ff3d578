"""Numbers and years as people write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property

from harvestopt.errors import InputError
from harvestopt.io.tables.dates import date_readings
from harvestopt.io.tables.source import Line, Sheet

_MISSING = re.compile(
    r"|[-–—−?:]|--+|\.{1,3}|…|(#?n/a|n\.? ?a\.?)( yet)?|<na>|nan|null|none|missing|unknown|no data|n\.?d\.?", re.I
)
_ERROR = re.compile(r"#[A-ZÄÖ/0_]+[!?]|#{3,}|Err:\d+")
_SIGNS = str.maketrans("−–‐‑\u00a0\u202f\u2009’．，％", "----   '.,%")
_FORMS = {
    mark: re.compile(
        rf"([-+]?) ?(\d*|[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\3\d{{3}})*)(?:[{mark}](\d*))?([eE][-+]?\d{{1,4}})? ?(%?)"
    )
    for mark, group in (".,", ",.")
}
_NAMES = {".": "point", ",": "comma"}


class Stored(str):
    """A workbook's number. Its point is a decimal point, whatever the text around it does."""


class Uncomputed(str):
    """A workbook's formula that was saved without its value."""


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def is_error(text: str) -> bool:
    return isinstance(text, Uncomputed) or bool(_ERROR.fullmatch(text))


def is_number(text: str) -> bool:
    return bool(readings(text))


def readings(text: str) -> dict[str, Decimal]:
    """The value under each decimal mark that fits. A Decimal remembers how many digits were written."""
    if isinstance(text, Stored):
        return dict.fromkeys(_FORMS, Decimal(text))
    found = {}
    text = text if text.isascii() else text.translate(_SIGNS)
    for mark, form in _FORMS.items():
        if (match := form.fullmatch(text)) and (match[2] or match[4]):
            sign, whole, group, fraction, power, percent = match.groups("")
            if not (group and power):
                number = Decimal(f"{sign}{whole.replace(group, '')}.{fraction}{power}")
                found[mark] = number.scaleb(-2) if percent else number
    return found


def year_of(text: str) -> int | None:
    """The first year of a year, a season or a date."""
    text = text.translate(_SIGNS)
    if match := re.fullmatch(r"(\d{1,4})(?:[.,]0+)?|(\d{4})([-/.])\d\d?\3\d\d?(?:[ T][\d:.]+Z?)?", text):
        return int(match[1] or match[2])
    if match := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d{4})", text):
        return int(match[2])
    if match := re.fullmatch(r"(\d{4}) ?[-/] ?(\d\d|\d{4})", text):
        return int(match[1]) if str(int(match[1]) + 1).endswith(match[2]) else None
    return None


def calendar_year(text: str) -> int | None:
    """The year of a cell that looks like a year of records, a season or a date, and not like any number."""
    year = year_of(text) or next((day.year for day in date_readings(text).values()), 0)
    return year if 1700 <= year <= 2200 else None


@dataclass(frozen=True)
class Numbers:
    """Reads cells by the decimal mark that their column shows, or else the whole table."""

    sheet: Sheet
    lines: list[Line]
    across: bool = False
    """Whether a series runs along a row. A position is then the row's number."""
    _columns: dict[int, dict[str, str]] = field(default_factory=dict)

    def read(self, text: str, row: int, position: int, column: object) -> Decimal | None:
        source = self.sheet.source

        def refused(cause: str) -> InputError:
            return InputError(f"{source.place(row, column)}: {text[:60]!r} {cause}")

        if isinstance(text, Uncomputed):
            raise refused(
                "is a formula that was saved without its value. Open the workbook, recalculate all of it "
                "(Ctrl+Shift+F9 in LibreOffice), and save it again."
            )
        if is_error(text):
            raise refused("is a spreadsheet's error. Mend the formula, or empty the cell.")
        found = readings(text)
        if not found:
            if is_missing(text):
                return None
            raise refused(f"is not a number. Correct it, or leave the row out with {source.remedy(skip=row)}.")
        if mark := source.settings.get("decimal"):
            if mark not in found:
                raise refused(f"is not a number with a decimal {_NAMES[mark]}. Correct it, or the setting decimal.")
        elif len(set(found.values())) == 1:
            mark = next(iter(found))
            # Beside decimal points, 75,80 may as well be a list or a slip.
            if "." not in found and (other := self._column(position).get(".")):
                raise refused(f"has a decimal comma, but {other} has a point. Use one mark in the whole column.")
        elif len(marks := set(self._column(position)) or self._whole(text)) == 1:
            (mark,) = marks
        else:
            raise refused(
                f"could be {found['.']} or {found[',']}. Name the decimal mark: "
                f"{source.remedy(decimal='.')} for the first, {source.remedy(decimal=',')} for the second."
            )
        number = found[mark]
        if not math.isfinite(number) or (number and not float(number)):
            raise refused("is not a finite number that a computer can hold. Use other units.")
        return number

    def _column(self, position: int) -> dict[str, str]:
        if position not in self._columns:
            cells = ((line.number, cell) for line in self.lines for cell in line.cells[position : position + 1])
            along = ((position, cell) for line in self.lines if line.number == position for cell in line.cells)
            self._columns[position] = _evidence(along if self.across else cells)
        return self._columns[position]

    def _whole(self, text: str) -> set[str]:
        # Programs that put commas between cells write decimal points.
        return self._marks | ({"."} if self.sheet.separator == "," and "." in text else set())

    @cached_property
    def _marks(self) -> set[str]:
        return set(_evidence((line.number, cell) for line in self.lines for cell in line.cells))


def _evidence(cells: Iterable[tuple[int, str]]) -> dict[str, str]:
    """For each decimal mark, the first cell that can be read with no other."""
    marks: dict[str, str] = {}
    for row, text in cells:
        if ("," in text or ("." in text and "." not in marks)) and len(found := readings(text)) == 1:
            marks.setdefault(next(iter(found)), f"{text!r} in row {row}")
    return marks
