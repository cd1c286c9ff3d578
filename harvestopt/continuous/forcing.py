"""A mesh that sees what a model's formulas do with the time, such as a season or a spill.

An event between two nodes leaves no trace in a solution, and so no error estimate can find it. The formulas are
therefore scanned on a far finer grid, at fixed stocks and controls.
"""

import numpy as np

from harvestopt.continuous.euler import instant, parameters_at, rows_of
from harvestopt.continuous.plan import Task
from harvestopt.continuous.radau import WEIGHTS, node_times
from harvestopt.model.problem import uses_time
from harvestopt.numerics.compiled import Array

_SCANNED = 200_000
"""The number of times at which the formulas are evaluated."""
_TOLERANCE = 1e-6
"""The share of a formula's discounted integral by which one element may be off."""
_MOST_ELEMENTS = 3000


@np.errstate(all="ignore")
def following_time(task: Task, edges: Array) -> Array:
    """Some `edges`, with each element halved until its nodes integrate the formulas of a `task` in time."""
    problem = task.problem
    if not uses_time(problem):
        return edges
    transition = instant(problem)

    def formulas(times: Array) -> Array:
        """The discounted rates of change, gain, rules and bounds, with a row for each of some `times`."""
        parameters = rows_of(parameters_at(problem, times))
        columns = np.column_stack([*transition.step(*task.typical, parameters), *transition.bounds(parameters)])
        interest = np.maximum(times - task.years, 0) * problem.delta
        return np.nan_to_num(columns, posinf=0, neginf=0) * np.exp(-interest)[:, None]

    grid = np.union1d(np.linspace(0, edges[-1], _SCANNED), edges)
    parts = formulas((grid[1:] + grid[:-1]) / 2) * np.diff(grid)[:, None]
    sums = np.vstack([0 * parts[0], parts.cumsum(axis=0)])
    allowed = _TOLERANCE * np.abs(parts).sum(axis=0)
    while len(edges) < _MOST_ELEMENTS:
        widths = np.diff(edges)
        scanned = np.diff([np.interp(edges, grid, column) for column in sums.T]).T
        at_nodes = formulas(node_times(edges).ravel()).reshape(len(widths), len(WEIGHTS), -1)
        misses = np.abs(np.einsum("e,p,epk->ek", widths, WEIGHTS, at_nodes) - scanned)
        is_coarse = (misses > allowed).any(axis=1) & (widths > 4 * edges[-1] / _SCANNED)
        if not is_coarse.any():
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[is_coarse])
    return edges
