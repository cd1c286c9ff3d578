"""A table's file, and the settings that its path may carry, as in `kills.xlsx#sheet=Moose&header=3`."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from harvestopt.errors import InputError, unknown

MAX_BYTES = 50_000_000
"""Of a file, and of what a workbook unpacks to."""
MAX_CELLS = 10_000_000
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


@dataclass(frozen=True)
class Source:
    file: Path
    settings: Mapping[str, str]
    in_mapping: bool = False
    """Whether a mapping names the table, so that a remedy can be one of its keys."""

    @property
    def transposed(self) -> bool:
        return self.settings.get("transpose") == "yes"

    def choosing(self, column: str, value: str) -> str:
        """The remedy that keeps the rows with this value."""
        if self.in_mapping:
            return f"where = {{ {toml_key(column)} = {toml_text(value)} }}"
        return self.remedy(where=f"{column}={value}")

    def remedy(self, **more: object) -> str:
        """The path with more settings, quoted for a shell."""
        if self.in_mapping and more.keys() & {"transpose", "dates"}:
            return f'dates = "{more["dates"]}"' if "dates" in more else "transpose = true"
        if "skip" in more and "skip" in self.settings:
            more["skip"] = f"{self.settings['skip']},{more['skip']}"
        suffix = "&".join(f"{key}={value}" for key, value in {**self.settings, **more}.items())
        return f'"{self.file}#{suffix}"'

    def place(self, row: int, column: object = None) -> str:
        sheet = f", sheet {self.settings['sheet']}" if "sheet" in self.settings else ""
        return f"{self.file}{sheet}, row {row}" + (f", column {column}" if column else "")

    def keeps(self, row: int) -> bool:
        rows, skip = self.settings.get("rows"), self.settings.get("skip")
        return (not rows or _among(row, rows)) and not (skip and _among(row, skip))

    def content(self) -> bytes:
        try:
            with self.file.open("rb") as stream:
                content = stream.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"{self.file}: The table cannot be opened ({cause}). Check the path.") from error
        if len(content) > MAX_BYTES:
            raise self.too_large()
        return content

    def too_large(self) -> InputError:
        return InputError(
            f"{self.file}: A table may take at most {MAX_BYTES // 10**6} MB, also when unpacked, "
            f"and have at most {MAX_CELLS:,} cells. Is this the right file?"
        )


@dataclass(frozen=True, slots=True)
class Line:
    number: int
    cells: tuple[str, ...]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def cell(self, position: int) -> str:
        """Empty beyond the line's end."""
        return self.cells[position] if position < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """The lines that are not blank, before any is taken for a header."""

    source: Source
    lines: list[Line]
    separator: str = ""
    """Empty for a workbook."""
    merged: tuple[tuple[int, int, str], ...] = ()
    """Each merged range's first row, last row and name."""


def split_path(path: str | Path) -> tuple[Path, str]:
    """The file, and its settings with their `#`. A file that exists under the whole name has none."""
    text = os.fspath(path)
    found = None if os.path.exists(text) else re.fullmatch(r"(.+?)(#\w+=.*)", text)
    return (Path(found[1]), found[2]) if found else (Path(text), "")


def source_of(path: str | Path, **defaults: object) -> Source:
    file, suffix = split_path(path)
    settings = {key: str(value) for key, value in defaults.items()}
    given = [item.partition("=")[::2] for item in re.split(r"[&#](?=\w+=)", suffix)[1:]]
    if len(dict(given)) < len(given):
        raise InputError(f"{path}: A setting is given twice. Keep one.")
    settings.update(given)
    for key, value in settings.items():
        if key not in _SETTINGS:
            raise InputError(f"{path}: {unknown('setting', key, _SETTINGS)}")
        if not re.fullmatch(_SETTINGS[key][0], value):
            raise InputError(f"{file}: The setting {key} cannot be {value!r}. Give {_SETTINGS[key][1]}.")
    return Source(file, settings)


def tidy(text: str) -> str:
    """Without stray spaces, including those that cannot be seen."""
    return text.strip() if text.isascii() else re.sub("[\ufeff\u200b\u200e\u200f\u2060]", "", text).strip()


def folded(name: str) -> str:
    return plain(name).lower()


def plain(name: str) -> str:
    return " ".join(normalize("NFC", tidy(name)).split())


def toml_text(text: str) -> str:
    """Any text as a TOML string on one line."""
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_text(name)


def _among(row: int, ranges: str) -> bool:
    parts = (part.partition("-") for part in ranges.split(","))
    return any(int(first) <= row <= (int(last or row) if dash else int(first)) for first, dash, last in parts)
