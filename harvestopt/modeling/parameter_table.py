"""Parameters from a table with the columns name, value, unit, doc, source, min and max."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.modeling.checks import at, check_bounds, check_new_names, check_parameter_value
from harvestopt.modeling.parse import parse_expression
from harvestopt.modeling.records import Expr, Parameter, Spec
from harvestopt.modeling.symbols import parameter_symbol
from harvestopt.tables.numbers import is_error, is_missing, is_number, year_of
from harvestopt.tables.table import InputRow, InputTable, read_table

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


def read_parameter_table(path: str | Path) -> InputTable:
    table = read_table(path, expect=("name", "value"))
    check_parameter_table(table)
    return table


def check_parameter_table(table: InputTable) -> None:
    table.require("name", "value")
    absent = [column for column in _COLUMNS if column not in table.headers]
    for header in table.headers:
        # Columns of notes are welcome, but a misspelt max would drop a check in silence.
        if header not in _COLUMNS and difflib.get_close_matches(header, absent, cutoff=0.75):
            raise InputError(f"{table.file}: {unknown('column', header, absent)}")
    seen: dict[str, int] = {}
    for row in table.rows:
        for column in ("name", "value"):
            if not row.cells[column]:
                raise InputError(f"{table.place(row, column)}: The cell is empty. Fill it, or delete the row.")
        name = row.cells["name"]
        if seen.setdefault(name, row.number) != row.number:
            raise InputError(f"{table.place(row, 'name')}: {name} is also in row {seen[name]}. Keep one row.")


def value_in(spec: Spec, table: InputTable, row: InputRow) -> float | str:
    """A row's number, or the text of its formula."""
    text = row.cells["value"]
    if text in spec.parameters:
        return text
    if is_number(text) or is_error(text) or is_missing(text):
        return required_number(table, row, "value")
    # As formulas, 2024-10-12 and 10-20 would be differences.
    if year_of(text) is not None or re.fullmatch(r"[\d.,]+[-–][\d.,]+", text):
        raise InputError(f"{table.place(row, 'value')}: {text!r} looks like a date or a range. Give one number.")
    if re.search(r"\d,\d", text) and not re.search(r"\w\s*\(", text):
        raise InputError(
            f"{table.place(row, 'value')}: {text!r} is not a number. Write a formula's decimals with a point."
        )
    return text.replace("−", "-")


def required_number(table: InputTable, row: InputRow, column: str) -> float:
    number = table.number(row, column)
    if number is None:
        raise InputError(f"{table.place(row, column)}: The value is missing. Give a number.")
    return number


def parameter_named(spec: Spec, table: InputTable, title: str) -> str:
    """The parameter that a column's title means: by exact case, or else by any. Otherwise the title itself."""
    alike = [name for name in spec.parameters if name.lower() == title.lower()]
    if title in alike or title in spec.stocks or title in spec.controls or not alike:
        return title
    if len(alike) > 1:
        raise InputError(f"{table.file}: The column {title} could be {' or '.join(alike)}. Match its case.")
    return alike[0]


def set_value(spec: Spec, parameter: Parameter, value: Any) -> Parameter:
    """The parameter with another value, which may be text."""
    if isinstance(value, str):
        with at(f"The parameter {parameter.name}"):
            value = parse_expression(spec, value)
    return replace(parameter, value=check_parameter_value(spec, parameter.name, value, parameter.bounds))


def declare_table(spec: Spec, table: InputTable) -> Spec:
    # All symbols come first, so that a value may use a parameter from a later row.
    parameters = dict(spec.parameters)
    spec = replace(spec, parameters=parameters)
    for row in table.rows:
        name = row.cells["name"]
        with at(table.place(row, "name")):
            check_new_names(spec, name)
        limits = [_limit(table, row, column) for column in ("min", "max")]
        with at(table.place(row)):
            bounds = check_bounds(spec, limits, name)
        texts = {column: row.cells.get(column, "") for column in _TEXTS}
        parameters[name] = Parameter(
            name=name,
            symbol=parameter_symbol(name),
            value=0.0,
            bounds=bounds,
            place=table.place(row),
            **texts,
        )
    for row in table.rows:
        name, value = row.cells["name"], value_in(spec, table, row)
        with at(table.place(row, "value")):
            parameters[name] = set_value(spec, parameters[name], value)
    return spec


def _limit(table: InputTable, row: InputRow, column: str) -> float | None:
    cell = row.cells.get(column, "")
    if re.fullmatch(r"[-+]?inf(inity)?", cell, re.I):
        return float(cell)
    return table.number(row, column) if cell else None
