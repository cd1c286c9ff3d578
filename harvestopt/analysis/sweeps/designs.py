"""The points of a sweep, from ranges, lists or a table of scenarios."""

import re
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import islice
from math import prod
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from harvestopt.analysis.protocol import analysed_kind
from harvestopt.analysis.sweeps.records import INITIAL, Design, with_values
from harvestopt.errors import InputError
from harvestopt.io.tables.numbers import is_number
from harvestopt.io.tables.table import read_table
from harvestopt.model.checks import at, check_number, find
from harvestopt.model.parameter_table import parameter_named
from harvestopt.model.records import Spec
from harvestopt.notices import Option
from harvestopt.numerics.compiled import Array

MAX_POINTS = 100_000_000
MAX_VALUES = 10_000_000
"""The most values of one parameter."""
_FORM = "Write a range as FROM:TO:COUNT, such as 40:400:10, or a list as 50,75."
_LABELS = ("scenario", "name", "label")


def design_of(spec: Spec, vary: Sequence[tuple[Any, Any]], scenarios: Any = None) -> Design:
    """The checked points of a sweep of the model `spec`.

    `vary` has pairs of a parameter or stock and its values. `scenarios` is instead a table's path, or a DataFrame.
    """
    if scenarios is not None and vary:
        raise InputError("A sweep takes parameters to vary or a table of scenarios, not both. Add them to the table.")
    if isinstance(scenarios, str | PathLike):
        return _from_file(spec, Path(scenarios))
    if scenarios is not None:
        return _from_frame(spec, scenarios)
    if not vary:
        raise InputError(
            "Nothing is varied. Give {options}.",
            options=Option("vary= or scenarios=", "--vary NAME=FROM:TO:COUNT or --scenarios FILE"),
        )
    names = _names(spec, [name for name, _ in vary])
    axes = []
    for name, (_, values) in zip(names, vary, strict=True):
        typed = f" ({reprlib.repr(values)})" if isinstance(values, str) else ""
        with at(f"The values of {name}{typed}"):
            axes.append(axis_of(values))
            for end in (axes[-1].min(), axes[-1].max()):
                with_values(spec, {name: float(end)})
        if prod(map(len, axes)) > MAX_POINTS:
            raise InputError(f"A sweep may have at most {MAX_POINTS:,} points. Give the parameters fewer values.")
    return Design(names, tuple(axes))


def _is_variable(spec: Spec, name: Any) -> bool:
    """Whether a sweep can vary what has this `name`."""
    return isinstance(name, str) and (name in spec.parameters or name.removesuffix(INITIAL) in spec.stocks)


def _name(spec: Spec, given: Any) -> str:
    """The name in a sweep of a `given` parameter, or of a given stock's initial value."""
    name = str(getattr(given, "local_name", given))
    if name.removesuffix(INITIAL) not in spec.stocks:
        return find(spec, "parameter", given, spec.parameters).name
    if state := spec.states.get(name.removesuffix(INITIAL)):
        raise InputError(f"{state.name} is a state, and cannot be swept. policy gives the rule at each of its levels.")
    if "years" not in analysed_kind(spec).sweep_options:
        raise InputError(f"{name} is a stock, whose start this kind of model sets itself. Vary a parameter.")
    return name.removesuffix(INITIAL) + INITIAL


def _names(spec: Spec, given: Iterable[Any]) -> tuple[str, ...]:
    names = tuple(_name(spec, name) for name in given)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The parameter {name} is varied twice. Give all its values at once.")
    return names


def axis_of(values: Any) -> Array:
    """The numbers that some `values` stand for: a number, a list, or text such as "40:400:10" or "50,75"."""
    if isinstance(values, str):
        if ":" in values:
            return _range(values)
        # In 0,05 and 1,000 the comma cannot have been meant to start a value.
        if re.search(r",0\d", values):
            raise InputError("A comma starts the next value. Write a decimal point and no thousands separator.")
        return np.array([_number(part, _FORM) for part in values.split(",")])
    if isinstance(values, Real) or getattr(values, "shape", None) == ():
        values = [values]
    if isinstance(values, Mapping | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{reprlib.repr(values)} is not a list of numbers. Give one, or text such as '40:400:10'.")
    if isinstance(values, Sized):
        _check_count(len(values))
    numbers = [check_number(value, "Each") for value in islice(values, MAX_VALUES + 1)]
    _check_count(len(numbers))
    return np.array(numbers)


def _range(text: str) -> Array:
    parts = text.split(":")
    if len(parts) != 3:
        raise InputError(f"A range has three parts. {_FORM}")
    first, last, count = (_number(part, _FORM) for part in parts)
    if not count.is_integer() or count < 1 or (count == 1 and first != last):
        raise InputError(f"The last part is the number of points, a whole number of at least 2, not a step. {_FORM}")
    _check_count(count)
    check_number((abs(first) + abs(last)) * count, "The range times its count")
    # Dividing last gives 0.3 where adding steps gives 0.30000000000000004.
    steps = np.arange(count)
    values = (first * steps[::-1] + last * steps) / max(count - 1, 1)
    values[0] = first
    values[-1] = last
    return np.clip(values, min(first, last), max(first, last))


def _check_count(count: float) -> None:
    if not 1 <= count <= MAX_VALUES:
        raise InputError(f"There are {count:,.0f} values. Give from 1 to {MAX_VALUES:,}.")


def _number(cell: Any, remedy: str = "Give every scenario a number for each parameter.") -> float:
    if isinstance(cell, str):
        try:
            cell = float(cell)
        except ValueError:
            raise InputError(f"{reprlib.repr(cell)} is not a number. {remedy}") from None
    return check_number(cell, "Each value")


def _from_file(spec: Spec, file: Path) -> Design:
    table = read_table(file, expect=(*spec.parameters, *spec.stocks, *_LABELS))
    columns: list[tuple[str, list[Any]]] = []
    headers = {}
    for header, title in zip(table.headers, table.titles, strict=True):
        headers[name := parameter_named(spec, table, title)] = header
        if _is_variable(spec, name):
            columns.append((name, [table.required(row, header) for row in table.rows]))
        else:
            columns.append((name, [row.cells[header] for row in table.rows]))
    return _scenarios(spec, columns, str(table.file), lambda row, name: table.place(table.rows[row], headers[name]))


def _from_frame(spec: Spec, frame: Any) -> Design:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The scenarios must be a table's path or a DataFrame, not {reprlib.repr(frame)}.")
    if any(_is_variable(spec, name) for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [(str(name), column.tolist()) for name, column in frame.items()]
    design = _scenarios(
        spec, columns, "The scenarios", lambda row, column: f"The scenarios, row {frame.index[row]}, column {column}"
    )
    if not design.labels and frame.index.inferred_type == "string":
        return replace(design, labels=tuple(frame.index))
    return design


def _scenarios(
    spec: Spec, columns: list[tuple[str, list[Any]]], source: str, place: Callable[[int, str], str]
) -> Design:
    """The design of a table's named `columns`. For errors, `source` names the table and `place(row, name)` a cell."""
    labels: tuple[str, ...] = ()
    for i, (name, cells) in enumerate(columns):
        if not _is_variable(spec, name) and (name.lower() in _LABELS or _is_text(cells)):
            labels = tuple(map(str, cells))
            del columns[i]
            break
    with at(source):
        names = _names(spec, [name for name, _ in columns])
        if not names or not columns[0][1]:
            raise InputError("There is no scenario. Give one column for each parameter, and one row for each scenario.")
    axes = []
    for own, (name, cells) in zip(names, columns, strict=True):
        axis = np.empty(len(cells))
        try:
            for row, cell in enumerate(cells):
                axis[row] = _number(cell)
            for row in (int(axis.argmin()), int(axis.argmax())):
                with_values(spec, {own: float(axis[row])})
        except InputError as error:
            raise InputError(f"{place(row, name)}: {error}") from error
        axes.append(axis)
    return Design(names, tuple(axes), grid=False, labels=labels)


def _is_text(cells: list[Any]) -> bool:
    """Whether some `cells` hold words and no number. A misspelt parameter's column must not pass for names."""
    has_letters = any(isinstance(cell, str) and re.search(r"[^\W\deE]", cell) for cell in cells)
    return has_letters and not any(is_number(str(cell).strip()) for cell in cells)
