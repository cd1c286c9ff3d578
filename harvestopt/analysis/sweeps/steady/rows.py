"""The values, prices and harvest patterns of the reported steady states of a set of points."""

from typing import NamedTuple

import numpy as np

from harvestopt.analysis.sweeps.rows import batch_prices, patterns
from harvestopt.analysis.sweeps.steady.optima import Optima
from harvestopt.analysis.sweeps.steady.points import PointSet
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.kkt.multipliers import line_ranges
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import settle, shadow_prices
from harvestopt.paths.optimization.summary import approximate, emptied, unpriced, values_of
from harvestopt.paths.optimization.tolerances import SMALL


class SteadyColumns(NamedTuple):
    """The figures of some steady states. Each array has a row for each state."""

    columns: dict[str, Array]
    """The objective, the values and the prices, by name."""
    ranges: dict[str, Array]
    """For each price its (low, high), which may be one number twice."""
    notices: dict[int, list[Notice]]
    """The warnings that `steady` gives about empty stocks, by row."""


def steady_columns(pointset: PointSet, best: Optima) -> SteadyColumns:
    """The figures of the `best` optima of a `pointset`.

    They are read off the batch, except where a stock is empty or the duals have more than one degree of freedom.
    """
    instance = pointset.program.instance
    problem = instance.frame.problem
    state = pointset.conditions(best).at(best.z)
    (table,) = call(instance.program.report, best.z[:, : state.n], state.p)
    duals, simple = line_ranges(state)
    prices, ranges = batch_prices(instance, state, duals)
    columns = {"objective": best.value, **dict(zip(instance.names, table.T, strict=False)), **prices}
    empty = (pointset.program.stocks(best) == 0).any(axis=1)
    notices: dict[int, list[Notice]] = {}
    by_path = np.isin(best.at, list(pointset.by_path))
    for row in np.flatnonzero(~simple | empty | by_path | _idle(pointset, best).any(axis=1)).tolist():
        optimum, settled = settle(pointset.by_path.get(best.at[row]) or Optimum(instance, state.point(row)))
        values = values_of(optimum, 1)
        prices, loose = shadow_prices(optimum, 1)
        notices[row] = [*emptied(problem, values, {}), *approximate(problem, settled, loose)]
        notices[row] += unpriced(optimum, prices)
        for name, series in (values | prices).items():
            columns[name][row] = series[0]
        for name, series in prices.items():
            ranges[name][row] = loose.get(name, series)[0]
    return SteadyColumns(columns, ranges, notices)


def steady_patterns(pointset: PointSet, best: Optima) -> list[str]:
    """The harvest pattern of each of the `best` optima of a `pointset`."""
    conditions = pointset.conditions(best)
    instance = pointset.program.instance
    low, high, controls = (each[:, instance.controls[0]] for each in (conditions.low, conditions.high, best.z))
    return patterns(instance.frame.problem.choices, np.where(_idle(pointset, best), low, controls), low, high)


def _idle(pointset: PointSet, best: Optima) -> Mask:
    """For each of the `best` optima, the controls that have nothing to act on."""
    program = pointset.program
    controls = program.instance.controls[0]
    empty = (np.abs(program.stocks(best)) < SMALL * program.sizes(best)).any(axis=1)
    idle = np.zeros((len(best), len(controls)), dtype=bool)
    if empty.any():
        idle[empty] = pointset.conditions(best[empty]).at(best.z[empty]).idle[:, controls]
    return idle
