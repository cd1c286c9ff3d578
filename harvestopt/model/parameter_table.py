"""Parameters from a table with the columns name, value, unit, doc, source, min and max."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from harvestopt.errors import InputError, unknown
from harvestopt.io.tables.numbers import is_error, is_missing, is_number, year_of
from harvestopt.io.tables.rows import InputRow, InputTable
from harvestopt.io.tables.table import read_table
from harvestopt.model.checks import at, check_bounds, check_new_names, find
from harvestopt.model.records import Expr, Parameter, Spec, StockEstimate
from harvestopt.model.settings import set_value, with_initial, with_settings
from harvestopt.model.symbols import parameter_symbol

_TEXTS = ("unit", "doc", "source", "label")
_COLUMNS = ("name", "value", "min", "max", *_TEXTS)


class Namespace:
    """A table's parameters, as `p.K` or `p["K"]`."""

    def __init__(self, symbols: Mapping[str, Expr]) -> None:
        vars(self).update(symbols)

    def __getitem__(self, name: str) -> Expr:
        if name not in vars(self):
            raise InputError(unknown("parameter", name, vars(self)))
        return vars(self)[name]

    def __getattr__(self, name: str) -> Expr:
        raise AttributeError(unknown("parameter", name, vars(self)))

    def __setattr__(self, name: str, value: object) -> None:
        raise InputError(f"The parameter {name} cannot be assigned to. Change its row in the table.")

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))


def _check_table(table: InputTable) -> None:
    """Refuse a table unless each row has a name of its own and a value."""
    table.require("name", "value")
    table.refuse_misspelt(_COLUMNS)
    seen: dict[str, int] = {}
    for row in table.rows:
        for column in ("name", "value"):
            if not row.cells[column]:
                raise table.error("The cell is empty. Fill it, or delete the row.", row, column)
        name = row.cells["name"]
        if seen.setdefault(name, row.number) != row.number:
            raise table.error(f"{name} is also in row {seen[name]}. Keep one row.", row, "name")


def _value_in(spec: Spec, table: InputTable, row: InputRow) -> float | str:
    """A row's number, or the text of its formula."""
    text = row.cells["value"]
    if text in spec.parameters:
        return text
    if is_number(text) or is_error(text) or is_missing(text):
        return table.required(row, "value")
    # As formulas, 2024-10-12 and 10-20 would be differences.
    if year_of(text) is not None or re.fullmatch(r"[\d.,]+[-–][\d.,]+", text):
        raise table.error(f"{text!r} looks like a date or a range. Give one number.", row, "value")
    if re.search(r"\d,\d", text) and not re.search(r"\w\s*\(", text):
        raise table.error(f"{text!r} is not a number. Write a formula's decimals with a point.", row, "value")
    return text.replace("−", "-")


def parameter_named(spec: Spec, table: InputTable, title: str) -> str:
    """The parameter that a column's title means: by exact case, or else by any. Otherwise the title itself."""
    alike = [name for name in spec.parameters if name.lower() == title.lower()]
    if title in alike or title in spec.stocks or title in spec.controls or not alike:
        return title
    if len(alike) > 1:
        raise table.source.error(f"The column {title} could be {' or '.join(alike)}. Match its case.")
    return alike[0]


def declare_table(spec: Spec, path: Path) -> Spec:
    """Add a parameter to the model for each row of the table at `path`."""
    table = read_table(path, expect=("name", "value"))
    _check_table(table)
    # All symbols come first, so that a value may use a parameter from a later row.
    parameters = dict(spec.parameters)
    spec = replace(spec, parameters=parameters)
    for row in table.rows:
        name = row.cells["name"]
        with at(table.place(row, "name")):
            check_new_names(spec, name)
        limits = [_limit(table, row, column) for column in ("min", "max")]
        place = table.place(row)
        with at(place):
            bounds = check_bounds(spec, limits, name)
        texts = {column: row.cells.get(column, "") for column in _TEXTS}
        symbol = parameter_symbol(name)
        parameters[name] = Parameter(name=name, symbol=symbol, value=0.0, bounds=bounds, place=place, **texts)
    for row in table.rows:
        name = row.cells["name"]
        value = _value_in(spec, table, row)
        with at(table.place(row, "value")):
            parameters[name] = set_value(spec, parameters[name], value)
    return spec


def _limit(table: InputTable, row: InputRow, column: str) -> float | None:
    """The bound in an optional column. Unlike other numbers, it may be infinite."""
    cell = row.cells.get(column, "")
    if re.fullmatch(r"[-+]?inf(inity)?", cell, re.I):
        return float(cell)
    if not cell:
        return None
    return table.number(row, column)


def with_parameter_table(spec: Spec, path: str | Path) -> Spec:
    """Set parameters and initial stocks from the columns name and value, or parameters from a row for each year."""
    table = read_table(path, expect=("name", "value", "year"))
    if "year" in table.headers and not {"name", "value"} <= set(table.headers):
        return _with_years(spec, table)
    _check_table(table)
    if not table.rows:
        raise table.source.error("The table sets nothing. Add a row for each parameter.")
    for row in table.rows:
        name = row.cells["name"]
        if name in spec.stocks:
            values = {name: _value_in(spec, table, row)}
            estimates = _estimate_in(table, row)
            with at(table.place(row, "value")):
                spec = with_initial(spec, values, estimates)
        else:
            with at(table.place(row, "name")):
                find(spec, "parameter", name, spec.parameters)
            values = {name: _value_in(spec, table, row)}
            with at(table.place(row, "value")):
                spec = with_settings(spec, values)
        if row.cells.get("note", "").startswith("not determined"):
            spec = replace(spec, guesses=spec.guesses | {name})
    return spec


def _estimate_in(table: InputTable, row: InputRow) -> dict[str, StockEstimate]:
    """What a stock's row says of its interval and its year, by the stock's name. Empty if it says nothing."""
    low = row.cells.get("low", "")
    least = None
    if is_number(low) or low.lower() == "-inf":
        least = _limit(table, row, "low")
    year = _year_in(row.cells)
    if least is None and year is None:
        return {}
    return {row.cells["name"]: StockEstimate(least, year)}


def _year_in(cells: Mapping[str, str]) -> int | None:
    """The year at whose start a fitted stock holds. The tables of release 1 give it only in words."""
    year = year_of(cells.get("year", ""))
    if year is not None:
        return year
    if noted := re.search(r"for the start of (\d+)", cells.get("note", "")):
        return int(noted[1])
    if fitted := re.search(r"fit to \d+ to (\d+)", cells.get("source", "")):
        return int(fitted[1]) + 1
    return None


def _with_years(spec: Spec, table: InputTable) -> Spec:
    """Set parameters by year, from a table with a column for each and a row for each year."""
    rows = table.by_year("year")
    for (last, above), (year, row) in pairwise(rows.items()):
        if year != last + 1:
            raise table.error(f"The year {last + 1} is missing. Give every year a row.", row, "year")
        if row.number < above.number:
            raise table.error("The first row is year 0. Sort the rows by rising year.", above, "year")
    columns: dict[str, str] = {}
    for header, title in zip(table.headers, table.titles, strict=True):
        name = parameter_named(spec, table, title)
        if name in columns:
            raise table.source.error(f"Two columns set the parameter {name}. Keep one.")
        if name in spec.parameters:
            columns[name] = header
        # Columns of notes are welcome, but a misspelt parameter would keep its old value in silence.
        elif header != "year" and any(is_number(row.cells[header]) for row in table.rows):
            raise table.source.error(unknown("parameter", title, spec.parameters), column=title)
    if not (columns and rows):
        raise table.source.error("The table sets nothing. Give each parameter a column, and each year a row.")
    for name, header in columns.items():
        series = [table.required(row, header) for row in rows.values()]
        for row, number in zip(rows.values(), series, strict=True):
            with at(table.place(row, header)):
                set_value(spec, spec.parameters[name], number)
        with at(table.source.place(column=name)):
            spec = with_settings(spec, {name: series})
    return spec
