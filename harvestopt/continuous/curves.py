"""A path at so many times that straight lines between them show it, with its jumps."""

from dataclasses import replace

import numpy as np

from harvestopt.continuous.solve import figures_of
from harvestopt.paths.optimization.record import SolutionRecord

_POINTS = 400
_GAP = 2e-4
"""A jump is drawn between the values at this share of the whole time before and after it."""


def curves(result: SolutionRecord) -> SolutionRecord:
    """A path's `result` with rows from time 0 to the final time, wherever its figure needs one."""
    solution = result.evidence.solution
    plan = solution.plan
    end = result.times[-1]
    gap = _GAP * end
    junctions = np.array([each.time for each in solution.junctions])
    breaks = plan.task.breaks
    times = np.union1d(np.linspace(0, end, _POINTS), plan.edges)
    # The mesh may place a jump a little to either side of its junction.
    times = times[(np.abs(times[:, None] - junctions) > gap).all(axis=1)]
    times = np.unique(np.hstack([times, junctions - gap, junctions + gap, breaks - gap, breaks]))
    # The figures may jump at the final time too, and those before it belong to the path.
    times = np.append(times[(times >= 0) & (times < end - gap)], end * (1 - 1e-9))
    values, prices = figures_of(solution, times)
    return replace(
        result,
        values={name: values[name] for name in result.values},
        prices={name: prices[name] for name in result.prices},
        times=(*times.tolist(), end),
    )
