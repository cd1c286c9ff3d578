"""Complete a mapping with the priors and the reported names that its model brings."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from harvestopt.errors import InputError
from harvestopt.fitting.columns import ObservedColumn, yearly_kill
from harvestopt.fitting.entries import names_under, section_under
from harvestopt.fitting.priors import process_entries
from harvestopt.language import say
from harvestopt.model.checks import at
from harvestopt.model.expressions import evaluate, leaves
from harvestopt.model.parse import parse_expression
from harvestopt.model.problem import resolve
from harvestopt.model.records import Spec
from harvestopt.model.settings import with_parameters
from harvestopt.wording import listed, significant


def with_defaults(
    spec: Spec, entries: Mapping[str, Any], columns: Sequence[ObservedColumn], process: str
) -> dict[str, Any]:
    """A mapping's `entries`, with the defaults of the model `spec` for all names that the user has left alone.

    `columns` are the mapping's records. `process` is that key if neither the mapping nor the model has it.
    """
    defaults = spec.defaults
    own = {key: dict(section_under(entries, key)) for key in ("parameters", "first_year")}
    own["process"] = dict(process_entries(spec, entries.get("process", {} if defaults.get("process") else process)))
    if not defaults:
        return {**entries, **own}
    given = [*own["parameters"], *names_under(entries, "estimate"), *spec.settings]
    idle = idle_parameters(spec, own["parameters"], given)
    largest = max(yearly_kill(spec, columns).values(), default=0)
    by_kill = []
    for key, found in own.items():
        for name, entry in defaults[key].items():
            centre = entry.get("is") if isinstance(entry, Mapping) else None
            uses = leaves(parse_expression(spec, centre)) if isinstance(centre, str) else set()
            is_covered = key == "first_year" and any(_covers(spec, other, name) for other in found)
            if isinstance(entry, Mapping) and key == "parameters" and _lacks_value(spec, name, found.get(name)):
                found[name] = {"value": _scaled(entry, largest).get("value"), **found[name]}
            if not (name in found or name in spec.settings or is_covered or idle & {name, *uses}):
                with at(f"The model's prior of {name}"):
                    found[name] = _scaled(entry, largest)
                if found[name] is not entry:
                    by_kill.append(name)
    has_size = section_under(entries, "first_year") or any(_measures_size(spec, column) for column in columns)
    if by_kill and not has_size:
        words = (
            "No column measures the size of the population, and the model's prior of {name} is too weak to stand for "
            "one. Add a count from a recent year, or a series of an index such as all animals seen per day."
        )
        raise InputError(say(words, name=by_kill[0]))
    return {**entries, **own, "report": list(dict.fromkeys([*defaults["report"], *names_under(entries, "report")]))}


def _covers(spec: Spec, quantity: str, stock: str) -> bool:
    """Whether a prior of a `quantity` takes the place of that of a `stock`. A herd's does not for its fertility."""
    if quantity not in spec.quantities or stock not in spec.stocks:
        return False
    unit = spec.quantities[quantity].unit
    return stock in leaves(spec.symbols[quantity]) and (not unit or unit == spec.stocks[stock].unit)


def _measures_size(spec: Spec, column: ObservedColumn) -> bool:
    """Whether a `column` of the model `spec` is no kill, and grows with the population, as a ratio does not."""
    first = next(iter(spec.stocks.values()))
    living = [name for name, stock in spec.stocks.items() if stock.unit == first.unit]
    point = dict.fromkeys([*leaves(column.expr_near(0)), *living], 0.3)
    small, large = (evaluate(column.expr_near(0), point | dict.fromkeys(living, size)) for size in (1.0, 2.0))
    return not column.is_exact_kill(spec) and not math.isclose(small, large)


def _lacks_value(spec: Spec, name: str, entry: Any) -> bool:
    """Whether the `entry` of a parameter gives only an error or limits, and no setting gives its `name` a value."""
    return isinstance(entry, Mapping) and "value" not in entry and name not in spec.settings


def _scaled(entry: Any, largest: float) -> Any:
    """A prior's `entry`, with its centre in the records' unit if it is a multiple of the `largest` kill."""
    if not isinstance(entry, Mapping) or not entry.get("per_kill"):
        return entry
    if not largest:
        raise InputError("It is scaled by the kill, and no exact column counts any. Map the kill, or give a prior.")
    scaled = {key: value for key, value in entry.items() if key != "per_kill"}
    return scaled | {key: significant(entry[key] * largest, 3) for key in ("value", "is") if key in entry}


def idle_parameters(spec: Spec, parameters: Mapping[str, Any], given: Sequence[str]) -> set[str]:
    """The parameters with a default prior that the equations ignore, since another is 0. None may be `given`.

    `parameters` are the entries of the mapping's key of that name.
    """
    stated = {name: entry.get("value") if isinstance(entry, Mapping) else entry for name, entry in parameters.items()}
    numbers = {name: value for name, value in stated.items() if name in spec.parameters and value is not None}
    with at("[parameters]"):
        values, initial, _ = resolve(with_parameters(spec, numbers))
    point = {name: series[0] for name, series in values.items()} | initial | dict.fromkeys(spec.controls, 0.1)
    used = set().union(*map(leaves, spec.equations))
    idle = set()
    for name in used.intersection(spec.defaults.get("parameters", ())):
        moved = point | {name: 1.1 * point[name] + 0.01}
        if all(evaluate(each, point) == evaluate(each, moved) for each in spec.equations):
            idle.add(name)
    for name in idle.intersection(given):
        zeros = listed([other for other in values if other in used and not point[other]] or ["another parameter"], "or")
        raise InputError(
            f"{name} has no effect while {zeros} is 0. Set that to 1 under parameters, or leave {name} out."
        )
    return idle
