"""Shocks: parameters that are drawn anew each year, after that year's controls are chosen."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from harvestopt.errors import InputError, unknown
from harvestopt.io.tables.numbers import is_error, is_fraction, is_number, readings
from harvestopt.io.tables.table import read_table
from harvestopt.model.checks import at, check_constant, check_number, check_within, find
from harvestopt.model.expressions import leaves, text, with_dependants
from harvestopt.model.parameter_table import parameter_named
from harvestopt.model.records import Expr, JointShock, Shock, Spec
from harvestopt.model.settings import check_means, check_not_drawn, parsed
from harvestopt.notices import Notice
from harvestopt.wording import amount, listed

DISTRIBUTIONS = ("normal", "lognormal", "uniform", "gamma", "beta")
MAX_ROWS = 10_000
"""The most outcomes in one table."""
_ROUNDING = 1e-3
"""Probabilities that were rounded, as three times 0.3333, may miss 1 by this much."""
_LABELS = ("year", "outcome", "scenario", "name", "note", "notes")
"""Columns that only tell the rows apart."""
_CHANCES = re.compile(r"^(p|pr|prob|weights?|odds)$|probab|chance|likel|frequen|sann[so]|wahrsch", re.IGNORECASE)
"""The headings that people give to probabilities."""
Columns = dict[str, list[float]]
"""The outcomes of each parameter, and any probabilities."""
Ignored = dict[str, list[str]]
"""The cells of the other columns, by their headings."""


def with_shock(spec: Spec, parameter: Expr | str, distribution: str, sd: Any, place: str = "") -> Spec:
    """Draw a parameter from a distribution round its value. An earlier shock to it is dropped."""
    name = find(spec, "parameter", parameter, spec.parameters).name
    check_not_drawn(spec, name)
    what = f"The standard deviation of {name}"
    if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
        raise InputError(unknown("distribution", distribution, DISTRIBUTIONS))
    sd = check_constant(spec, parsed(spec, sd, what), what)
    if isinstance(sd, float):
        check_within(sd, 0, None, what)
    shock = Shock(name=name, distribution=distribution, sd=sd, place=place)
    return replace(spec, shocks=(*_without(spec, {name}), shock))


def with_joint_shock(spec: Spec, table: Any) -> Spec:
    """Draw parameters together from the rows of a table. Each takes its mean as its value."""
    if isinstance(table, str | Path):
        source, columns, ignored = _read(spec, table)
    else:
        source, columns, ignored = _given(spec, table)
    weights = None
    if "probability" not in spec.parameters:
        weights = columns.pop("probability", None)
    count = len(next(iter(columns.values()), ()))
    if not count:
        raise InputError(f"{source}: There is no outcome. Give each parameter a column, and each outcome a row.")
    with at(source):
        if not weights:
            _refuse_lost_probabilities(columns, ignored)
        probabilities = _probabilities(weights or [1 / count] * count)
    possible = [row for row, probability in enumerate(probabilities) if probability]
    shock = JointShock(
        name=source,
        # The first name picks the stream of random numbers, which must not depend on the order of the columns.
        outcomes={name: tuple(columns[name][row] for row in possible) for name in sorted(columns)},
        probabilities=tuple(probabilities[row] for row in possible),
        replaced={},
    )
    values = {name: spec.parameters[name].value for name in shock.names}
    shock = replace(shock, replaced={name: value for name, value in values.items() if not shock.has_mean(name, value)})
    spec = replace(spec, shocks=(*_without(spec, set(columns)), shock))
    check_means(spec, spec.settings)
    means = {name: replace(spec.parameters[name], value=shock.mean(name)) for name in shock.replaced}
    return replace(spec, parameters={**spec.parameters, **means})


def _refuse_lost_probabilities(columns: Columns, ignored: Ignored) -> None:
    """Refuse a table with no column `probability`, if another of its `columns` or an `ignored` one seems to be it."""
    for title, cells in ignored.items():
        numbers = [float(max(readings(cell).values(), default=0)) for cell in cells]
        if _CHANCES.search(title) or _add_up(numbers) or any(map(is_fraction, cells)):
            raise InputError(
                f"The column {title} looks like the chances of the rows. Call it probability, and write each as 0.1 or "
                "10%. If the rows are equally likely, delete it."
            )
    for name, numbers in columns.items():
        if len(columns) > 1 and _CHANCES.search(name) and _add_up(numbers):
            raise InputError(
                f"The column {name} could be the parameter {name}, or the chances of the rows. For the chances, call "
                "it probability. For the parameter, add a column probability."
            )


def _add_up(numbers: list[float]) -> bool:
    """Whether some `numbers` could be the rounded probabilities of several outcomes."""
    return abs(sum(numbers) - 1) < 0.02 and max(numbers) < 1


def _without(spec: Spec, names: set[str]) -> Iterator[Shock | JointShock]:
    """The model's shocks, but for those to the parameters of these `names`."""
    for shock in spec.shocks:
        if names.isdisjoint(shock.names):
            yield shock
        elif isinstance(shock, JointShock) and not names.issuperset(shock.names):
            yield replace(shock, outcomes={name: rows for name, rows in shock.outcomes.items() if name not in names})


def _probabilities(weights: list[float]) -> list[float]:
    """Checked probabilities, scaled to add up to exactly 1."""
    if min(weights) < 0:
        raise InputError(f"A probability is {min(weights):g}. Give each a number from 0 to 1.")
    total = math.fsum(weights)
    if abs(total - 1) > _ROUNDING * (1 + 1e-9):
        hint = "Mend them."
        if abs(total - 100) < 1:
            hint = "For 20 %, write 0.2."
        elif total:
            hint = f"Mend them, or divide each by {total:.6g}."
        raise InputError(
            f"The probabilities add up to {total:.6g}, and must add up to 1. {hint} "
            "Without that column, the rows are equally likely."
        )
    return [weight / total for weight in weights]


def _refuse_many(source: str, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"{source}: There are {count:,} outcomes, and the limit is {MAX_ROWS:,}. Merge rows that are alike, "
            "and give them a probability."
        )


def _outcome(spec: Spec, name: str, value: Any) -> float:
    number = check_number(value, f"Each outcome of {name}")
    if name in spec.parameters:
        check_within(number, *spec.parameters[name].bounds, f"An outcome of {name}")
    return number


def _read(spec: Spec, path: str | Path) -> tuple[str, Columns, Ignored]:
    """The name of a file of outcomes, and its columns."""
    table = read_table(path, expect=(*spec.parameters, "probability"))
    _refuse_many(str(table.file), len(table.rows))
    columns: Columns = {}
    ignored = {}
    for header, title in zip(table.headers, table.titles, strict=True):
        cells = [row.cells[header] for row in table.rows]
        if header == "probability":
            name = "probability"
        else:
            name = parameter_named(spec, table, title)
        if name in columns:
            raise table.source.error(f"Two columns give {name}. Keep one.")
        if name in spec.parameters or name == "probability":
            columns[name] = []
            for row in table.rows:
                number = table.required(row, header)
                with at(table.place(row, header)):
                    columns[name].append(_outcome(spec, name, number))
        # Columns of notes are welcome, but a misspelt parameter would stay certain in silence.
        elif header not in _LABELS and any(is_number(cell) or is_error(cell) for cell in cells):
            known = unknown("parameter", title, [*spec.parameters, "probability"])
            raise table.source.error(f"{known} A column of labels can be called year or note.", column=title)
        elif any(cells):
            ignored[title] = cells
    return table.file.name, columns, ignored


def _given(spec: Spec, table: Any) -> tuple[str, Columns, Ignored]:
    """A name for a dict or a DataFrame of outcomes, and its columns."""
    source = "The table of outcomes"
    columns = {}
    ignored = {}
    if not hasattr(table, "items"):
        raise InputError(f"{source} must be a file, a DataFrame, or a dict with a list for each parameter.")
    for name, column in table.items():
        is_text = hasattr(column, "__len__") and len(column) and all(isinstance(cell, str) for cell in column)
        if (name in _LABELS or is_text) and name not in (*spec.parameters, "probability"):
            ignored[str(name)] = list(map(str, np.ravel(column)))
            continue
        if name != "probability":
            name = find(spec, "parameter", name, spec.parameters).name
        if isinstance(column, str | Mapping) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
            raise InputError(f"{source}: Give {name} a list, with a number for each outcome.")
        _refuse_many(source, len(column))
        columns[name] = [_outcome(spec, name, value) for value in column]
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"{source}: The columns differ in length. Give each a number for every outcome.")
    return source, columns, ignored


def shocked(spec: Spec) -> list[str]:
    """The parameters that are drawn."""
    return [name for shock in spec.shocks for name in shock.names]


def random_parameters(spec: Spec) -> set[str]:
    """The parameters that are drawn, and those whose formulas follow them."""
    return following(spec, {*shocked(spec), *spec.draws})


def following(spec: Spec, names: set[str]) -> set[str]:
    """The parameters of these `names`, and those whose formulas follow them."""
    formulas = {name: leaves(p.value) for name, p in spec.parameters.items() if not isinstance(p.value, tuple)}
    return with_dependants(names, formulas)


def described(spec: Spec) -> list[dict[str, Any]]:
    """The shocks as JSON data."""
    return list(map(_described, spec.shocks))


def _described(shock: Shock | JointShock) -> dict[str, Any]:
    if isinstance(shock, JointShock):
        outcomes = {name: list(rows) for name, rows in shock.outcomes.items()}
        return {"outcomes": outcomes, "probabilities": list(shock.probabilities)}
    sd = shock.sd if isinstance(shock.sd, float) else text(shock.sd)
    return {"parameter": shock.name, "distribution": shock.distribution, "sd": sd}


def in_words(shock: Mapping[str, Any]) -> tuple[str, str]:
    """The parameters of a shock from `described`, and how they are drawn."""
    if "outcomes" in shock:
        return ", ".join(shock["outcomes"]), f"from a table of {len(shock['probabilities']):,} outcomes"
    return shock["parameter"], f"{shock['distribution']}, with a standard deviation of {shock['sd']}"


def replaced_values(spec: Spec) -> Iterator[Notice]:
    """A notice for each parameter whose value was replaced by its mean in a table of outcomes, and still is."""
    for shock in spec.shocks:
        if not isinstance(shock, JointShock):
            continue
        for name, before in shock.replaced.items():
            if name in shock.names and shock.has_mean(name, spec.parameters[name].value):
                if isinstance(before, tuple):
                    was = "its values by year"
                else:
                    was = text(before)
                words = "The outcomes of {name} have a mean of {mean}, which replaces {was}."
                yield Notice("shock_mean", words, name=name, mean=amount(shock.mean(name)), was=was)


def ignored(spec: Spec) -> Iterator[Notice]:
    """The notices for an answer that leaves the model's shocks out."""
    yield from replaced_values(spec)
    if spec.shocks:
        words = "This answer leaves out the shocks to {names}, and takes their values as certain. See policy and risk."
        yield Notice("shocks_ignored", words, names=listed(shocked(spec)))
