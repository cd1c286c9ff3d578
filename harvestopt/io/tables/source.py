"""A table's file, and the settings that its path may carry, as in `kills.xlsx#sheet=Moose&header=3`."""

import json
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from harvestopt.errors import InputError, TableWarning, unknown
from harvestopt.language import say

MAX_BYTES = 50_000_000
"""The largest size of a file, and of what a workbook unpacks to."""
MAX_CELLS = 10_000_000
SAMPLE_LINES = 200
"""How many lines are examined to find the separator and the header."""
_ROWS = (r"\d{1,9}(-\d{0,9})?(,\d{1,9}(-\d{0,9})?)*", "row numbers, as in 3 or 2-20,25")
_SETTINGS = {
    "sheet": (r".+", "a sheet's name"),
    "decimal": (r"[.,]", "a point or a comma"),
    "header": (r"[1-9]\d{0,8}", "a row's number, from 1"),
    "rows": _ROWS,
    "skip": _ROWS,
    "where": (r"[^=]+=.*", "a column and a value, as in where=Area=North"),
    "sep": (r'[^\w"\r\n]|tab|space', "one sign, or the word tab or space"),
    "encoding": (r"[\w-]+", "an encoding's name, such as cp1250"),
    "transpose": (r"yes|no", "yes or no"),
    "dates": (r"dmy|mdy|ymd", "the order of day, month and year: dmy, mdy or ymd"),
    "season_starts": (
        r"(?!02-3|(0[469]|11)-31)(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])",
        'the month and the day, as in "04-01" for 1 April',
    ),
}
"""For each setting, the pattern of its values and their description."""
READER_KEYS = ("sheet", "decimal", "header", "dates", "season_starts", "transpose")
"""The settings that a mapping may also write as keys of a [[table]]."""


@dataclass(frozen=True)
class Source:
    """A table's file with its settings. It words the places and remedies of all messages about the table."""

    file: Path
    settings: Mapping[str, str]
    in_mapping: bool = False
    """Whether a mapping names the table, so that a remedy can be one of its keys."""

    @property
    def transposed(self) -> bool:
        return self.settings.get("transpose") == "yes"

    def choosing(self, column: str, value: str) -> str:
        """What to write to keep only the rows that have this `value` in this `column`."""
        if self.in_mapping:
            return f"where = {{ {toml_key(column)} = {toml_text(value)} }}"
        return self.remedy(where=f"{column}={value}")

    def remedy(self, **more: object) -> str:
        """What to write to get `more` settings: the path with all its settings, quoted, or else a mapping's key."""
        if self.in_mapping and "dates" in more:
            return f'dates = "{more["dates"]}"'
        if self.in_mapping and "transpose" in more:
            return "transpose = true"
        suffix = "&".join(f"{key}={value}" for key, value in {**self.settings, **self._added(more)}.items())
        return f'"{self.file}#{suffix}"'

    def _added(self, more: Mapping[str, object]) -> dict[str, str]:
        """Some `more` settings as text. A row to skip joins those that are skipped already."""
        added = {key: str(value) for key, value in more.items()}
        if "skip" in added and "skip" in self.settings:
            added["skip"] = f"{self.settings['skip']},{added['skip']}"
        return added

    def ask(self, place: str, cause: str, remedy: str, *answers: Mapping[str, object]) -> InputError:
        """An error to raise, for a `cause` at some `place` that each of the `answers` would mend as a setting.

        The `remedy` has a field {} for what to write to get each answer.
        """
        error = InputError(f"{place}: {cause} {remedy.format(*(self.remedy(**each) for each in answers))}")
        error.question = f"{place}: {cause}"
        error.answers = list(map(self._added, answers))
        return error

    def place(self, row: int = 0, column: object = None) -> str:
        """The file; and, if a `row` is given, the sheet, the row and any `column`."""
        parts = {say("sheet"): row and self.settings.get("sheet"), say("row"): row, say("column"): column}
        return ", ".join([str(self.file), *(f"{word} {part}" for word, part in parts.items() if part)])

    def error(self, message: str, row: int = 0, column: object = None) -> InputError:
        """An error to raise, with its place before the `message`."""
        return InputError(f"{self.place(row, column)}: {message}")

    def warn(self, message: str, row: int = 0) -> None:
        """Issue a warning, with its place before the `message`."""
        warnings.warn(f"{self.place(row)}: {message}", TableWarning, stacklevel=3)

    def keeps(self, row: int) -> bool:
        """Whether the settings `rows` and `skip` keep the row of this number."""
        rows = self.settings.get("rows")
        skip = self.settings.get("skip")
        return (not rows or _among(row, rows)) and not (skip and _among(row, skip))

    def content(self) -> bytes:
        """The bytes of the file."""
        try:
            with self.file.open("rb") as stream:
                content = stream.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise self.error(f"The table cannot be opened ({cause}). Check the path.") from error
        self.check_size(len(content), MAX_BYTES)
        return content

    def check_size(self, size: int, limit: int = MAX_CELLS) -> None:
        """Refuse a table that has too many cells, or too many bytes if that is the `limit`."""
        if size > limit:
            raise self.error(
                f"A table may take at most {MAX_BYTES // 10**6} MB, also when unpacked, "
                f"and have at most {MAX_CELLS:,} cells. Is this the right file?"
            )


@dataclass(frozen=True, slots=True)
class Line:
    """A row of a file that is not blank."""

    number: int
    """As a spreadsheet counts, from 1."""
    cells: tuple[str, ...]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return max(count for count, cell in enumerate(self.cells, 1) if cell)

    def cell(self, position: int) -> str:
        """The cell at a `position` from 0, which is empty beyond the line's end."""
        if position < len(self.cells):
            return self.cells[position]
        return ""


@dataclass(frozen=True)
class Sheet:
    """The lines that are not blank, before any is taken for a header."""

    source: Source
    lines: list[Line]
    separator: str = ""
    """The character between the cells of a text file. A workbook has none."""
    merged: tuple[tuple[int, int, str], ...] = ()
    """Each merged range's first row, last row and name."""
    names: tuple[str, ...] = ()
    """The names of the visible sheets of its workbook."""


def split_path(path: str | Path) -> tuple[Path, str]:
    """The file, and its settings with their `#`. A file that exists under the whole name has none."""
    text = os.fspath(path)
    found = re.fullmatch(r"(.+?)(#\w+=.*)", text)
    if found and not os.path.exists(text):
        return Path(found[1]), found[2]
    return Path(text), ""


def source_of(path: str | Path, **defaults: object) -> Source:
    """The file and the checked settings of a `path`, whose own settings win over the `defaults`."""
    file, suffix = split_path(path)
    settings = {key: str(value) for key, value in defaults.items()}
    if isinstance(defaults.get("transpose"), bool):
        settings["transpose"] = "yes" if defaults["transpose"] else "no"
    given = [item.partition("=")[::2] for item in re.split(r"[&#](?=\w+=)", suffix)[1:]]
    if len(dict(given)) < len(given):
        raise InputError(f"{path}: A setting is given twice. Keep one.")
    settings.update(given)
    for key, value in settings.items():
        if key not in _SETTINGS:
            raise InputError(f"{path}: {unknown('setting', key, _SETTINGS)}")
        pattern, description = _SETTINGS[key]
        if not re.fullmatch(pattern, value):
            raise InputError(f"{file}: The setting {key} cannot be {value!r}. Give {description}.")
    return Source(file, settings)


def tidy(text: str) -> str:
    """A cell's text without spaces at its ends, and without the characters that cannot be seen."""
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f\u2060]", "", text)
    return text.strip()


def plain(name: str) -> str:
    """A name with single spaces, and with each accented letter as one character."""
    return " ".join(normalize("NFC", tidy(name)).split())


def folded(name: str) -> str:
    """A name in the form in which names are compared: plain, and in lower case."""
    return plain(name).lower()


def matches(expected: set[str], cells: Iterable[str]) -> int:
    """How many of the `expected` names, which are folded, occur among the `cells`."""
    return len(expected.intersection(map(folded, cells)))


def toml_text(text: str) -> str:
    """Any text as a TOML string on one line."""
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    """A name as a TOML key, in quotes only if it needs them."""
    if re.fullmatch(r"[A-Za-z0-9_-]+", name):
        return name
    return toml_text(name)


def _among(row: int, ranges: str) -> bool:
    """Whether a `row` is in one of the `ranges`, such as 3,5-7,20-."""
    spans = (part.split("-") for part in ranges.split(","))
    return any(int(span[0]) <= row <= int(span[-1] or row) for span in spans)
