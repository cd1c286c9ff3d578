"""A plan that empties every stock, solved over its first years alone.

The empty years leave IPOPT no interior. They cost it hundreds of slow iterations, or make it fail.
"""

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.empty_stocks import empty_stocks
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, polish, solve_locally
from harvestopt.paths.optimization.study import Study

_SPARE = 4
"""The empty years that are solved too, so that the plan may last a little longer than its start."""


def solve_to_extinction(
    study: Study, instance: Instance, start: Trajectory, p: Array, barrier: float
) -> Optimum | None:
    """The local optimum of a path near a `start` that soon ends empty. None if only the whole horizon can tell.

    It must meet the conditions of every year, at prices at which no animal is worth sparing for the later ones.
    """
    frame, years = instance.frame, _living_years(start) + _SPARE
    if 2 * years > frame.years or frame.final is not None or frame.problem.regime.given:
        return None
    if not (frame.problem.delta or all(total.always for total in study.conserved)):
        return None
    # A valued end that is given no value is a free one, without the salvage value.
    short = study.path(years, "valued", None)
    first = Trajectory(start.stocks[: years + 1], start.controls[:years])
    found = solve_locally(short, first, study.sizes, short.p, barrier, patient=False)
    if not isinstance(found, Optimum) or _living_years(own := found.trajectory) >= years:
        return None
    assert own.prices is not None and own.rule_prices is not None
    z = instance.point(
        Trajectory(
            np.concatenate([own.stocks, start.stocks[years + 1 :]]),
            np.concatenate([own.controls, start.controls[years:]]),
            *(np.pad(part, ((0, frame.years - years), (0, 0))) for part in (own.prices, own.rule_prices)),
        )
    )
    whole = polish(instance, z, p, instance.scales(study.sizes, z[: instance.program.n], p), study.sizes)
    if not whole or _living_years(whole.trajectory) >= years or not empty_stocks(whole).multipliers.exist:
        return None
    # Of the attempt, only how it ended is of use.
    return Optimum(whole.instance, whole.state, found.attempt)


def _living_years(trajectory: Trajectory) -> int:
    """The first year from which every stock stays at 0."""
    return int(np.flatnonzero(trajectory.stocks.any(axis=1)).max(initial=-1)) + 1
