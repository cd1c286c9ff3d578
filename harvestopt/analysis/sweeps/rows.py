"""The values, prices and harvest patterns of many steady states at once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from harvestopt.analysis.sweeps.parametric import Optima, ParametricProgram
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.kkt.multipliers import line_ranges
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import direction, priced_within, settle, shadow_prices
from harvestopt.paths.optimization.summary import approximate, emptied, priceless, values_of
from harvestopt.paths.optimization.tolerances import SMALL


class SteadyColumns(NamedTuple):
    columns: dict[str, Array]
    """The objective, the values and the prices."""
    ranges: dict[str, Array]
    """For each price a row (low, high), which may be one number twice."""
    notices: dict[int, list[Notice]]
    """Those of `steady` about extinction, by row."""


def steady_columns(program: ParametricProgram, points: Array, best: Optima) -> SteadyColumns:
    instance, problem, conditions = program.instance, program.base.problem, program.conditions(points, best)
    state = conditions.at(best.z)
    table = call(instance.program.report, best.z[:, : state.n], state.p)[0] + 0.0
    columns = {"objective": best.value, **dict(zip(instance.names, table.T, strict=False))}
    ends, simple = line_ranges(state)
    ranges = {}
    for name, priced in instance.prices.items():
        row = priced.rows[0]
        low, high, dual = conditions.low[:, row], conditions.high[:, row], best.z[:, row]
        factor = direction(low, high, dual)
        columns[name], ranges[name] = priced_within(dual, ends[:, row], factor, best.gain / best.levels[:, row])
    empty = (program.stocks(best) == 0).any(axis=1)
    notices = {
        i: list(emptied(problem, {name: columns[name][i : i + 1] for name in problem.spec.stocks}, {}))
        for i in np.flatnonzero(empty).tolist()
    }
    for i in np.flatnonzero(~simple | empty | _idle(program, points, best).any(axis=1)).tolist():
        own = instance.conditions(state.p[i], Scales(best.levels[i], best.gain[i]))
        optimum, settled = settle(Optimum(instance, own.at(best.z[i])))
        prices, loose = shadow_prices(optimum, 1)
        notices.setdefault(i, []).extend([*approximate(problem, settled, loose), *priceless(problem, prices)])
        for name, series in (values_of(optimum, 1) | prices).items():
            columns[name][i] = series[0]
        for name, series in prices.items():
            ranges[name][i] = loose.get(name, series)[0]
    return SteadyColumns(columns, ranges, notices)


def price_range(name: str, low: float, high: float) -> Notice:
    """For a price that is not unique, and has no columns for its range."""
    return Notice("price_range", "{name} has the range {low:.8g} to {high:.8g}.", name=name, low=low, high=high)


def _idle(program: ParametricProgram, points: Array, best: Optima) -> Mask:
    """The controls that have nothing to act on."""
    controls = program.instance.controls[0]
    empty = (np.abs(program.stocks(best)) < SMALL * best.levels[:, program.instance.stocks[0]]).any(axis=1)
    idle = np.zeros((len(best), len(controls)), dtype=bool)
    if empty.any():
        idle[empty] = program.conditions(points, best[empty]).at(best.z[empty]).idle[:, controls]
    return idle


def patterns(program: ParametricProgram, points: Array, best: Optima) -> list[str]:
    conditions, controls = program.conditions(points, best), program.instance.controls[0]
    z, idle = best.z[:, controls], _idle(program, points, best)
    used = (z > conditions.low[:, controls]) & ~idle
    kinds = (used * (1 + (z >= conditions.high[:, controls]))).astype(np.uint8)
    keys = [row.tobytes() for row in kinds]
    names = {key: _pattern(dict(zip(program.base.problem.choices, key, strict=True))) for key in set(keys)}
    return [names[key] for key in keys]


def pattern_of(problem: Problem, low: Array, high: Array, values: Mapping[str, Array]) -> str:
    """Of a result's first year."""
    bounds = zip(problem.choices, low.tolist(), high.tolist(), strict=True)
    kinds = {name: int(values[name][0] > least) * (1 + (values[name][0] >= most)) for name, least, most in bounds}
    return _pattern(kinds)


def _pattern(kinds: Mapping[str, int]) -> str:
    return " ".join(name + "*" * int(kind == 2) for name, kind in kinds.items() if kind) or ("none" if kinds else "")
