"""The lines of a text file, whatever its encoding and separator."""

import csv
import io
import re
from collections.abc import Iterator

from harvestopt.io.decoding import decode
from harvestopt.io.tables.numbers import is_number
from harvestopt.io.tables.source import SAMPLE_LINES, Line, Sheet, Source, matches, tidy
from harvestopt.language import say

_SEPARATORS = "\t;|,"
"""In the order that settles a tie: a comma is the likeliest to be part of a cell."""
_GUARD = re.compile(r"^'(?=[-=+@])")
"""The apostrophe that keeps a spreadsheet from running a text as a formula."""
_OTHER_FORMAT = re.compile(r"\s*(%PDF|<[?!]|<html|<table|\{\\rtf|[\[{]\s*[{\"])", re.I)
"""How PDF, XML, HTML, RTF and JSON files start."""


def read_text(source: Source, content: bytes, expected: set[str]) -> Sheet:
    """Split the `content` of a text file into cells. The `expected` column names help to choose the separator."""
    if "sheet" in source.settings:
        raise source.error("This is text, which has no sheets. Leave out the setting sheet.")
    text = re.sub(r"\r*\n|\r", "\n", _decoded(source, content)).lstrip("\ufeff").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text) or _OTHER_FORMAT.match(text):
        raise source.error(say("This is not a table in plain text. Save it as CSV or xlsx."))
    separator = source.settings.get("sep", "")
    # Excel reads a first line such as sep=; as the separator.
    if stated := re.match(r'"?sep=([^"\n])"?[,;\t ]*(?=\n)', text, re.I):
        separator = separator or stated[1]
        text = text[stated.end() :]
    separator = {"tab": "\t", "space": " "}.get(separator, separator) or _separator(text, expected)
    source.check_size(text.count(separator) + text.count("\n"))
    lines = list(_lines(source, text, separator))
    return Sheet(source, _with_row_names(source, lines, text, separator), separator)


def _decoded(source: Source, content: bytes) -> str:
    encoding = source.settings.get("encoding")
    try:
        if encoding:
            return content.decode(encoding)
        return decode(content)
    except LookupError:
        raise source.error(f"There is no encoding {encoding!r}. Try utf-8 or cp1250.") from None
    except UnicodeError:
        cause = say("This is not a table in the encoding that was tried.")
        remedy = "Save it as CSV UTF-8 or xlsx, or name its encoding, as in {}."
        raise source.ask(source.place(), cause, remedy, {"encoding": "cp1250"}) from None


def _separator(text: str, expected: set[str]) -> str:
    """The separator that reveals the most expected names, or else numbers in the most rows."""
    sample = [line.rstrip(" ") for line in text[:100_000].split("\n") if line.strip()][:SAMPLE_LINES]

    def merit(separator: str) -> tuple[int, int, bool]:
        rows = [row for row in csv.reader(sample, delimiter=separator, skipinitialspace=True) if len(row) > 1]
        named = max((matches(expected, row) for row in rows), default=0)
        numeric = sum(any(is_number(tidy(cell)) for cell in row) for row in rows)
        return named, numeric, len(rows) > len(sample) / 2

    best = max(_SEPARATORS, key=merit)
    if any(merit(best)):
        return best
    if _is_spaced(sample) and not matches(expected, sample):
        return " "
    return max(",;\t", key=text.count)


def _is_spaced(sample: list[str]) -> bool:
    """Whether spaces split all the lines alike. R's header is one cell short."""
    lines = (line.strip() for line in sample if not line.startswith("#"))
    widths = list(map(len, csv.reader(lines, delimiter=" ", skipinitialspace=True)))
    return max(widths, default=0) > 1 and set(widths[1:]) in (set(), {widths[0]}, {widths[0] + 1})


def _with_row_names(source: Source, lines: list[Line], text: str, separator: str) -> list[Line]:
    """R's write.table starts each row with its name, and gives that column no heading. Here it gets an empty one.

    A decimal comma also makes every row one cell too long. So the names must be quoted, or else count the rows.
    """
    if len(lines) < 2 or {len(line.cells) for line in lines[1:]} != {len(lines[0].cells) + 1}:
        return lines
    header, *body = lines
    names = [line.cells[0] for line in body]
    quoted = all(line.startswith('"') for line in text.split("\n") if line.strip())
    counting = names == [str(count) for count in range(1, len(lines))]
    are_names = (quoted or (counting and separator != ",")) and len(set(names)) == len(names)
    if not (are_names and any(line.cells[-1] for line in body)):
        return lines
    if not (quoted and counting) and all(is_number(cell) for line in body for cell in line.cells[:2]):
        source.warn(
            "Each row has one cell more than the header. The first is taken for the row's name, as R writes it, so "
            f"that {header.cells[0]} starts with {body[0].cells[1]}. If a heading is missing or a number is split, "
            "mend the file."
        )
    return [Line(header.number, ("", *header.cells)), *body]


def _lines(source: Source, text: str, separator: str) -> Iterator[Line]:
    """The lines that are not blank."""
    if separator == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    else:
        # The csv module refuses spaces after a closing quote.
        text = re.sub(r'(?<=[^\s"]") +(?=[' + re.escape(separator) + r"\n]|$)", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, row in enumerate(reader, 1):
            if any(_swallows_rows(cell, len(row), separator) for cell in row if "\n" in cell):
                raise source.error("A cell runs over the next row. Close its quotes.", number)
            cells = tuple(_GUARD.sub("", tidy(cell)) for cell in row)
            if any(cells):
                yield Line(number, cells)
    except csv.Error as error:
        raise source.error(
            f"The row cannot be read ({error}). Check that its quotes are closed.", number + 1
        ) from error


def _swallows_rows(cell: str, width: int, separator: str) -> bool:
    """Whether a cell of several lines ends like a row of data. Two stray quotes make one cell of all between them."""
    *numbers, _ = cell.rpartition("\n")[2].split(separator)
    return width > 1 and any(map(is_number, numbers))
