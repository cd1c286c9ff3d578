"""A plan that empties every stock, solved over its first years alone.

The empty years leave IPOPT no interior. They cost it hundreds of slow iterations, or make it fail.
"""

from dataclasses import replace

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

    The short optimum is extended by empty years. It must then meet the conditions of every year, at prices at which
    no animal is worth sparing for the later ones.
    """
    frame = instance.frame
    years = _living_years(start) + _SPARE
    if 2 * years > frame.years or frame.final is not None or frame.problem.regime.given:
        return None
    if not (frame.problem.delta or all(total.always for total in study.conserved)):
        return None
    # A valued end that is given no value is a free one, without the salvage value.
    short = study.path(years, "valued", None)
    first = Trajectory(start.stocks[: years + 1], start.controls[:years])
    found = solve_locally(short, first, study.sizes, short.p, barrier, patient=False)
    if not isinstance(found, Optimum) or _living_years(found.trajectory) >= years:
        return None
    own = found.trajectory
    assert own.prices is not None and own.rule_prices is not None
    extended = Trajectory(
        np.concatenate([own.stocks, start.stocks[years + 1 :]]),
        np.concatenate([own.controls, start.controls[years:]]),
        *(np.pad(part, ((0, frame.years - years), (0, 0))) for part in (own.prices, own.rule_prices)),
    )
    z = instance.point(extended)
    whole = polish(instance, z, p, instance.scales(study.sizes, z, p), study.sizes)
    if not whole or _living_years(whole.trajectory) >= years or not empty_stocks(whole).multipliers.exist:
        return None
    # The attempt is that of the short problem, so only its status is of use.
    return replace(whole, attempt=found.attempt)


def _living_years(trajectory: Trajectory) -> int:
    """The first year from which every stock stays at 0."""
    return int(np.flatnonzero(trajectory.stocks.any(axis=1)).max(initial=-1)) + 1
