"""The stocks at which a rule is asked for, as checked rows. Those that are left out keep their initial values."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.designs import axis_of
from harvestopt.bellman.approximation import Box
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError
from harvestopt.model.checks import at, find
from harvestopt.model.records import State
from harvestopt.numerics.compiled import Array

MAX_ROWS = 10_000
_LARGEST = 1e100


def over_points(transition: Transition, over: Any) -> tuple[list[str], Array]:
    """The stocks that `over` varies, and a row for each combination of their levels."""
    pairs = list(over.items()) if isinstance(over, Mapping) else over or []
    if not isinstance(pairs, list | tuple) or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"over must give levels by stock, such as {{'X': '0:100:11'}}, not {reprlib.repr(over)}.")
    names = _names(transition, (name for name, _ in pairs))
    axes = []
    for name, (_, levels) in zip(names, pairs, strict=True):
        if state := transition.problem.spec.states.get(name):
            axes.append(
                _of_state(state, [each.strip() for each in levels.split(",")] if isinstance(levels, str) else levels)
            )
            continue
        with at(f"The levels of {name}" + (f" ({reprlib.repr(levels)})" if isinstance(levels, str) else "")):
            axes.append(axis_of(levels))
    if (count := prod(map(len, axes))) > MAX_ROWS:
        raise InputError(f"That makes {count:,} rows, and the limit is {MAX_ROWS:,}. Give the stocks fewer levels.")
    if not names:
        return [], np.empty((0, transition.n))
    return names, _rows(transition, names, np.array(list(product(*axes))).T)


def called_points(transition: Transition, ordered: Sequence[Any], named: Mapping[str, Any]) -> tuple[Array, bool]:
    """The rows that the arguments of a call stand for, and whether they were single numbers."""
    spec = transition.problem.spec
    pairs = list(named.items())
    if len(ordered) == 1 and _has_names(ordered[0]):
        # A solution's own table can be passed whole.
        others = {*spec.controls, *spec.quantities} if set(spec.stocks) <= set(map(str, ordered[0].keys())) else ()
        pairs += [(name, levels) for name, levels in ordered[0].items() if str(name) not in others]
    elif ordered:
        stocks = [name for name in spec.stocks if name not in spec.states]
        if len(ordered) == 1 and (len(stocks) > 1 or _numbers(ordered[0]).ndim == 2):
            ordered = list(np.atleast_1d(_numbers(ordered[0])).T)
        if len(ordered) != len(stocks):
            raise InputError(f"Give a level for each of {', '.join(stocks)} in that order, or give them by name.")
        pairs += zip(stocks, ordered, strict=True)
    names = _names(transition, (name for name, _ in pairs))
    columns = [
        _of_state(spec.states[name], levels) if name in spec.states else _numbers(levels)
        for name, (_, levels) in zip(names, pairs, strict=True)
    ]
    lengths = {column.shape for column in columns if column.ndim}
    if len(lengths) > 1 or any(column.ndim > 1 for column in columns):
        raise InputError("Give each stock a number, or a flat list that is as long as the others.")
    return _rows(transition, names, np.broadcast_arrays(*map(np.atleast_1d, columns))), not lengths


def decision_points(transition: Transition, box: Box) -> Array:
    """Rows with about a dozen round levels of the one stock within a `box`, for each of the states' levels in turn."""
    j = int(transition.levels.argmin())
    low, high = box.low[j], box.high[j]
    steps = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10((high - low) / 16))
    step = steps[steps >= (high - low) / 16][0]
    levels = step * np.arange(np.floor(low / step) + 1, np.ceil(high / step))
    rows = np.tile(transition.initial, (len(levels), 1))
    rows[:, j] = levels
    return transition.at_each_level(rows)


def _of_state(state: State, levels: Any) -> Array:
    """The numbers of one or several `levels` of a `state`. Each is a name, or a number as in a result."""
    known = range(1, len(state.levels) + 1)
    numbers = [each if each in known else state.number(each) for each in np.ravel(np.array(levels, dtype=object))]
    return np.reshape(np.array(numbers, dtype=float), np.shape(levels))


def _has_names(stocks: Any) -> bool:
    """A pandas Series may hold one stock's levels, or a level by name."""
    return isinstance(stocks, Mapping) or (hasattr(stocks, "keys") and any(isinstance(k, str) for k in stocks.keys()))  # noqa: SIM118


def _numbers(levels: Any) -> Array:
    try:
        return np.asarray(levels, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"A stock's level must be a number or a list of them, not {reprlib.repr(levels)}.") from None


def _names(transition: Transition, given: Iterable[Any]) -> list[str]:
    spec = transition.problem.spec
    names = [find(spec, "stock", name, spec.stocks).name for name in given]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The stock {name} is given twice. Give all its levels at once.")
    return names


def _rows(transition: Transition, names: Sequence[str], columns: Any) -> Array:
    rows = np.tile(transition.initial, (len(columns[0]) if names else 1, 1))
    low, high = transition.stock_bounds(0)
    for name, levels in zip(names, columns, strict=True):
        j = transition.names.index(name)
        if len(wrong := levels[~(np.abs(levels) < _LARGEST)]):
            raise InputError(f"The stock {name} cannot be {wrong[0]:g}. Give a finite number below {_LARGEST:g}.")
        if len(wrong := levels[(levels < low[j]) | (levels > high[j])]):
            raise InputError(
                f"The stock {name} cannot be {wrong[0]:g}. Give levels within its bounds, {low[j]:g} to {high[j]:g}."
            )
        rows[:, j] = levels
    return rows
