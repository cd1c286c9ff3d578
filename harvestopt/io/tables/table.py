"""Read a file as a table with named columns."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.io.tables import layout, transposed
from harvestopt.io.tables.numbers import Numbers
from harvestopt.io.tables.rows import InputRow, InputTable
from harvestopt.io.tables.source import Line, Sheet, Source, folded, plain, source_of

Choice = Mapping[str, Sequence[str]]
"""For some columns, the values of which a row must have one."""


def read_table(
    path: str | Path, *, expect: Iterable[str] = (), choice: Choice | None = None, **settings: object
) -> InputTable:
    """Read a text file or a workbook.

    Parameters
    ----------
    path : str or path
        The file. It may end in settings, as in ``kills.xlsx#sheet=Moose``.
    expect : iterable of str
        Names that the columns may have. They help to find the sheet, the separator and the header.
    choice : mapping, optional
        A mapping file's `where`. If it is given, even empty, remedies are worded as that file's keys.
    **settings
        Defaults for the settings that the path does not give.
    """
    expected = set(map(folded, expect))
    in_mapping = choice is not None
    choice = choice or {}
    sheet = layout.open_sheet(replace(source_of(path, **settings), in_mapping=in_mapping), expected)
    if sheet.source.transposed:
        return _chosen(_transposed(sheet, expected, wants_years=in_mapping or "year" in expected), choice)
    hint = ""
    if years := transposed.years_line(sheet):
        remedy = sheet.source.remedy(transpose="yes")
        hint = f"The years seem to run across the columns, in row {years.number}. If so, write {remedy}."
    try:
        return replace(_upright(sheet, expected, choice), _hint=hint)
    except InputError as error:
        raise error.reworded(f"{error} {hint}".rstrip()) from error


def _upright(sheet: Sheet, expected: set[str], choice: Choice) -> InputTable:
    """The table of a sheet whose names run along a row."""
    source = sheet.source
    header = layout.header_of(sheet, expected)
    body = _body(sheet, header)
    titles = _titles(source, header, body)
    layout.check_second_header(source, header, body)
    positions = dict(zip(_headers(titles), titles.values(), strict=True))
    rows = (InputRow(line.number, {key: line.cell(at) for key, at in positions.items()}) for line in body)
    filled = tuple(row for row in rows if any(row.cells.values()))
    table = _chosen(InputTable(source, tuple(titles), filled, positions, Numbers(sheet, body)), choice)
    # A sum that is left out, or asked for by name, is no obstacle.
    kept = {row.number for row in table.rows}
    named = {folded(value) for values in choice.values() for value in values}
    lines = [line for line in body if line.number in kept]
    lines = [line for line in lines if not (layout.is_sum(line.filled[0]) and folded(line.filled[0]) in named)]
    layout.check_sums(source, header, lines, expected)
    return table


def _transposed(sheet: Sheet, expected: set[str], wants_years: bool) -> InputTable:
    """The table of a sheet whose names run down a column. If the caller `wants_years`, a header's 2030 is a year."""
    source = sheet.source
    header = transposed.header_of(sheet)
    body = _body(sheet, header)
    if "where" in source.settings:
        expected = expected | {folded(source.settings["where"].partition("=")[0])}
    years_across = wants_years and transposed.has_years(header)
    if years_across:
        turned = transposed.by_unit_and_year(source, header, body, expected)
    else:
        turned = transposed.turned(source, header, body)
    titles = tuple(dict.fromkeys(title for cells in turned for title in cells))
    if len(titles) < 2:
        raise source.error("There are no data to transpose. Check the file and its header.", header.number)
    source.check_size(len(turned) * len(titles))
    headers = dict(zip(titles, _headers(titles), strict=True))
    rows = []
    for cells in turned:
        origins = {headers[title]: cell for title, cell in cells.items()}
        texts = dict.fromkeys(headers.values(), "") | {name: cell.text for name, cell in origins.items()}
        rows.append(InputRow(cells[titles[0]].position, texts, origins))
    positions = {name: at for at, name in enumerate(headers.values())}
    return InputTable(source, titles, tuple(rows), positions, Numbers(sheet, body, across=True), years_across)


def _body(sheet: Sheet, header: Line) -> list[Line]:
    """The checked lines of data below a header."""
    below = [line for line in sheet.lines if line.number > header.number]
    body = layout.body_of(sheet.source, below, len(header.cells))
    sheet.source.check_size(len(body) * len(header.cells))
    layout.check_merged(sheet, [header, *body])
    layout.check_widths(sheet, header, body)
    return body


def _titles(source: Source, header: Line, body: list[Line]) -> dict[str, int]:
    """The position of each named column, by its name as written."""
    names = list(map(plain, header.cells))
    # R and pandas write their rows' labels under no name. Labels that only count the rows say nothing.
    labels = [line.cells[0] for line in body]
    counting = any(labels == [str(start + count) for count in range(len(body))] for start in (0, 1))
    if not names[0] and any(labels) and not counting:
        names[0] = "column 1"
    titles: dict[str, int] = {}
    for position, name in enumerate(names):
        if name in titles:
            raise source.error(
                f"Two columns are called {name!r}. Give each column a name of its own, in one row.", header.number
            )
        if name:
            titles[name] = position
    return titles


def _headers(titles: Collection[str]) -> list[str]:
    """The titles in lower case, except where only case tells them apart."""
    counts = Counter(title.lower() for title in titles)
    return [title if counts[title.lower()] > 1 else title.lower() for title in titles]


def _chosen(table: InputTable, choice: Choice) -> InputTable:
    """The table of the rows that the setting `where` and the `choice` keep."""
    if "where" in table.source.settings:
        table = table.where(*table.source.settings["where"].split("=", 1))
    for column, values in choice.items():
        table = table.where(column, *values)
    return table
