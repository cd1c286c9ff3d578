"""A table of text cells that remembers where each one came from."""

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from harvestopt.errors import InputError, unknown

MAX_BYTES = 50_000_000


@dataclass(frozen=True)
class Row:
    number: int
    """As a spreadsheet counts, from 1."""
    cells: Mapping[str, str]


@dataclass(frozen=True)
class Table:
    file: Path
    headers: tuple[str, ...]
    """In lower case, without surrounding spaces."""
    rows: tuple[Row, ...]

    def place(self, row: Row, column: str | None = None) -> str:
        return f"{self.file}, row {row.number}" + (f", column {column}" if column else "")

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.headers:
                raise InputError(
                    f"{self.file}: {unknown('column', column, self.headers)} "
                    f"The first row must name the columns {', '.join(columns)}, with commas between them."
                )


def read_table(path: str | Path) -> Table:
    """Read a comma-separated file whose first row names the columns. Blank rows are skipped."""
    file = Path(path)
    lines = _lines(file)
    if not lines:
        raise InputError(f"{file}: The table is empty. Its first row must name the columns.")
    (first, titles), *body = lines
    headers = [title.lower() for title in titles]
    named = tuple(header for header in headers if header)
    for header in named:
        if named.count(header) > 1:
            raise InputError(f"{file}, row {first}: Two columns are called {header!r}. Rename one.")
    rows = []
    for number, cells in body:
        for position, cell in enumerate(cells):
            if cell and not (position < len(headers) and headers[position]):
                raise InputError(
                    f"{file}, row {number}, column {position + 1}: {cell!r} is under no heading. "
                    "Write decimals with a point, and put text that holds a comma in double quotes."
                )
        filled = dict(zip(headers, cells, strict=False))
        rows.append(Row(number, {header: filled.get(header, "") for header in named}))
    return Table(file, named, tuple(rows))


def _lines(file: Path) -> list[tuple[int, list[str]]]:
    lines = []
    number = 0
    try:
        reader = csv.reader(io.StringIO(_text(file), newline=""), skipinitialspace=True, strict=True)
        for number, cells in enumerate(reader, start=1):
            if any(stripped := [cell.strip() for cell in cells]):
                lines.append((number, stripped))
    except csv.Error as error:
        raise InputError(
            f"{file}, row {number + 1}: The row cannot be read ({error}). Check that its quotes are closed."
        ) from error
    return lines


def _text(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError(f"{file}: A table may take at most {MAX_BYTES // 10**6} MB. Is this the right file?")
        return content.decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"{file}: The table cannot be opened ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{file}: This is not UTF-8 text. Save the table as CSV UTF-8.") from error
