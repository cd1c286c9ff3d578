"""The lines of a text file, whatever its encoding and separator."""

import csv
import io
import re
import warnings
from collections.abc import Iterator

from harvestopt.errors import HarvestWarning, InputError
from harvestopt.io.decoding import decode
from harvestopt.io.tables.numbers import is_number
from harvestopt.io.tables.source import MAX_CELLS, Line, Sheet, Source, folded, tidy

_SEPARATORS = "\t;|,"
"""In the order that settles a tie: a comma is the likeliest to be part of a cell."""
_GUARD = re.compile(r"^'(?=[-=+@])")
"""What keeps a spreadsheet from running a text as a formula."""


def read_text(source: Source, content: bytes, expected: set[str]) -> Sheet:
    if "sheet" in source.settings:
        raise InputError(f"{source.file}: This is text, which has no sheets. Leave out the setting sheet.")
    text = re.sub(r"\r*\n|\r", "\n", _decoded(source, content)).lstrip("\ufeff").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text) or re.match(r"\s*(%PDF|<[?!]|<html|<table|\{\\rtf|[\[{]\s*[{\"])", text, re.I):
        raise InputError(f"{source.file}: This is not a table in plain text. Save it as CSV or xlsx.")
    separator = source.settings.get("sep", "")
    if stated := re.match(r'"?sep=([^"\n])"?[,;\t ]*(?=\n)', text, re.I):
        separator, text = separator or stated[1], text[stated.end() :]
    separator = {"tab": "\t", "space": " "}.get(separator, separator) or _separator(text, expected)
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise source.too_large()
    return Sheet(source, _with_row_names(source, list(_lines(source, text, separator)), text, separator), separator)


def _decoded(source: Source, content: bytes) -> str:
    encoding = source.settings.get("encoding")
    try:
        return content.decode(encoding) if encoding else decode(content)
    except LookupError:
        raise InputError(f"{source.file}: There is no encoding {encoding!r}. Try utf-8 or cp1250.") from None
    except UnicodeError:
        raise InputError(
            f"{source.file}: This is not a table in the encoding that was tried. Save it as CSV UTF-8 or xlsx, "
            f"or name its encoding, as in {source.remedy(encoding='cp1250')}."
        ) from None


def _separator(text: str, expected: set[str]) -> str:
    sample = [line.rstrip(" ") for line in text[:100_000].split("\n") if line.strip()][:200]

    def merit(separator: str) -> tuple[int, int, int]:
        reader = csv.reader(sample, delimiter=separator, skipinitialspace=True)
        rows = [row for row in reader if len(row) > 1]
        named = max((len(expected.intersection(map(folded, row))) for row in rows), default=0)
        return named, sum(any(is_number(tidy(cell)) for cell in row) for row in rows), len(rows) > len(sample) / 2

    best = max(_SEPARATORS, key=merit)
    if any(merit(best)):
        return best
    rows = csv.reader(
        (line.strip() for line in sample if not line.startswith("#")), delimiter=" ", skipinitialspace=True
    )
    first, *widths = [*map(len, rows)] or [1]
    if (
        set(widths) in (set(), {first}, {first + 1})
        and max([first, *widths]) > 1
        and not expected.intersection(map(folded, sample))
    ):
        return " "
    return max(",;\t", key=text.count)


def _with_row_names(source: Source, lines: list[Line], text: str, separator: str) -> list[Line]:
    """R's write.table starts each row with its name, and gives that column no heading. Here it gets an empty one.

    A decimal comma also makes every row one cell too long. So the names must be quoted, or else count the rows.
    """
    if len(lines) < 2 or {len(line.cells) for line in lines[1:]} != {len(lines[0].cells) + 1}:
        return lines
    header, *body = lines
    names = [line.cells[0] for line in body]
    quoted = all(line.startswith('"') for line in text.split("\n") if line.strip())
    counts = [str(count) for count in range(1, len(body) + 1)]
    counting = separator != "," and names == counts
    if (quoted or counting) and len(set(names)) == len(names) and any(line.cells[-1] for line in body):
        is_plain = quoted and names == counts
        if not is_plain and all(is_number(cell) for line in body for cell in line.cells[:2]):
            message = (
                f"{source.file}: Each row has one cell more than the header. The first is taken for the row's name, as "
                f"R writes it, so that {header.cells[0]} starts with {body[0].cells[1]}. If a heading is missing or a "
                "number is split, mend the file."
            )
            warnings.warn(message, HarvestWarning, stacklevel=2)
        return [Line(header.number, ("", *header.cells)), *body]
    return lines


def _lines(source: Source, text: str, separator: str) -> Iterator[Line]:
    text = re.sub(r'(?<=[^\s"]") +(?=[' + re.escape(separator) + r"\n]|$)", "", text) if separator != " " else text
    stream = (line.strip() + "\n" if separator == " " else line for line in io.StringIO(text))
    number = 0
    try:
        for number, cells in enumerate(csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=True), 1):
            for cell in cells:
                # Two stray quotes make one cell of all the rows between them.
                if "\n" in cell and len(cells) > 1:
                    *_, last = parts = cell.split("\n")
                    swallowed = any(part.count(separator) >= len(cells) - 1 for part in parts[1:])
                    if (swallowed or separator in last) and any(map(is_number, last.split(separator)[:-1])):
                        raise InputError(f"{source.place(number)}: A cell runs over the next row. Close its quotes.")
            if any(stripped := tuple(_GUARD.sub("", tidy(cell)) for cell in cells)):
                yield Line(number, stripped)
    except csv.Error as error:
        raise InputError(
            f"{source.place(number + 1)}: The row cannot be read ({error}). Check that its quotes are closed."
        ) from error
