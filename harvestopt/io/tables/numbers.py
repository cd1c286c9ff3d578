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
from harvestopt.language import say

_MISSING = re.compile(
    r"|[-–—−?:]|--+|\.{1,3}|…|(#?n/a|n\.? ?a\.?)( yet)?|<na>|nan|null|none|missing|unknown|no data|n\.?d\.?", re.I
)
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/.]*[!?]|#{3,}|[^\W\d]+\.?\s?:\s?5\d\d")
"""A spreadsheet's errors in any language, as #DIV/0!, #WERT!, and LibreOffice's Err:502 or Fehler:502."""
_FRACTION = re.compile(
    r"(\D{0,7}\d\d? ?(/|⁄|:|in|of|out of|av|von) ?\d+|\D{0,7}[\d.,]+ ?(%|pct|per ?cent|pro[scz]ent)|[¼-¾⅐-⅞])", re.I
)
_SIGNS = str.maketrans("−–‐‑\u00a0\u202f\u2009’．，％", "----   '.,%")
_FORMS = {
    mark: re.compile(
        rf"([-+]?) ?(\d*|[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\3\d{{3}})*)(?:[{mark}](\d*))?([eE][-+]?\d{{1,4}})? ?(%?)"
    )
    for mark, group in (".,", ",.")
}
"""The pattern of a number for each decimal mark: sign, whole part, thousands separator, fraction, exponent and %."""
_NAMES = {".": "point", ",": "comma"}


class Stored(str):
    """A workbook's number. Its point is a decimal point, whatever the text around it does."""


class Uncomputed(str):
    """A workbook's formula that was saved without its value."""


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or says that its value is unknown."""
    return bool(_MISSING.fullmatch(text))


def is_error(text: str) -> bool:
    """Whether a cell is a spreadsheet's error, such as #DIV/0!, or a formula without a value."""
    return isinstance(text, Uncomputed) or bool(_ERROR.fullmatch(text))


def is_number(text: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(readings(text))


def is_fraction(text: str) -> bool:
    """Whether a cell is a share in a form such as 1/10, 1 in 10, about 10 % or ½."""
    return bool(_FRACTION.fullmatch(text))


def readings(text: str) -> dict[str, Decimal]:
    """The value under each decimal mark that fits. A Decimal remembers how many digits were written."""
    if isinstance(text, Stored):
        return dict.fromkeys(_FORMS, Decimal(text))
    found = {}
    if not text.isascii():
        text = text.translate(_SIGNS)
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text):
            sign, whole, group, fraction, power, percent = match.groups("")
            if (whole or fraction) and not (group and power):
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
    season = re.fullmatch(r"(\d{4}) ?[-/] ?(\d\d|\d{4})", text)
    if season and str(int(season[1]) + 1).endswith(season[2]):
        return int(season[1])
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
    """Whether the table is transposed. Each series then runs along a row, and its position is the row's number."""
    _evidence: dict[int, dict[str, str]] = field(default_factory=dict)
    """The evidence for the decimal marks in each series that has been asked about, by position."""

    def read(self, text: str, row: int, position: int, column: object) -> Decimal | None:
        """The number in a cell's `text`, or None if it is missing.

        `position` is that of the cell's series. `row` and `column` name the cell in an error.
        """
        source = self.sheet.source

        def refused(cause: str) -> InputError:
            return source.error(f"{text[:60]!r} {cause}", row, column)

        if isinstance(text, Uncomputed):
            raise refused(
                "is a formula that was saved without its value. Open the workbook, recalculate all of it "
                "(Ctrl+Shift+F9 in LibreOffice), and save it again."
            )
        if is_error(text):
            raise refused(say("is a spreadsheet's error. Mend the formula, or empty the cell."))
        found = readings(text)
        if not found:
            if is_missing(text):
                return None
            cause = say("{cell!r} is not a number.", cell=text[:60])
            remedy = "Correct it, or leave the row out with {}."
            raise source.ask(source.place(row, column), cause, remedy, {"skip": row})
        if mark := source.settings.get("decimal"):
            if mark not in found:
                raise refused(f"is not a number with a decimal {_NAMES[mark]}. Correct it, or the setting decimal.")
        elif len(set(found.values())) == 1:
            mark = next(iter(found))
            # Beside decimal points, 75,80 may as well be a list or a slip.
            if "." not in found and (other := self._marks_in(position).get(".")):
                raise refused(f"has a decimal comma, but {other} has a point. Use one mark in the whole column.")
        else:
            marks = set(self._marks_in(position)) or self._marks_in_table(text)
            if len(marks) != 1:
                words = "{cell!r} could be {first} or {second}."
                cause = say(words, cell=text[:60], first=str(found["."]), second=str(found[","]))
                remedy = "Name the decimal mark: {} for the first, {} for the second."
                raise source.ask(source.place(row, column), cause, remedy, {"decimal": "."}, {"decimal": ","})
            (mark,) = marks
        number = found[mark]
        if not math.isfinite(number) or (number and not float(number)):
            raise refused("is not a finite number that a computer can hold. Use other units.")
        return number

    def _marks_in(self, position: int) -> dict[str, str]:
        """The decimal marks that one series shows, each with a cell that shows it."""
        if position not in self._evidence:
            if self.across:
                cells = [(position, cell) for line in self.lines if line.number == position for cell in line.cells]
            else:
                cells = [(line.number, line.cell(position)) for line in self.lines]
            self._evidence[position] = _marks_shown(cells)
        return self._evidence[position]

    def _marks_in_table(self, text: str) -> set[str]:
        # Programs that put commas between cells write decimal points.
        if self.sheet.separator == "," and "." in text:
            return self._all_marks | {"."}
        return self._all_marks

    @cached_property
    def _all_marks(self) -> set[str]:
        return set(_marks_shown((line.number, cell) for line in self.lines for cell in line.cells))


def _marks_shown(cells: Iterable[tuple[int, str]]) -> dict[str, str]:
    """For each decimal mark, the first cell that can be read with no other."""
    marks: dict[str, str] = {}
    for row, text in cells:
        # The cheap test comes first, since most cells can show nothing new.
        if "," in text or ("." in text and "." not in marks):
            found = list(readings(text))
            if len(found) == 1:
                marks.setdefault(found[0], f"{text!r} in row {row}")
    return marks
