"""IPOPT over a long discounted horizon, in overlapping windows of years.

Late years weigh less than IPOPT's tolerance, so that it would call almost any plan optimal there. Its answer is
therefore kept only for the years that it can see. The problem is then solved again from the first year after those,
with the earlier years fixed and money valued at that year, until the horizon is reached.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from harvestopt.deadline import is_late, seconds_left
from harvestopt.model.discounting import Discounting
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.request import Attempt, Scales
from harvestopt.paths.optimization.instance import Instance

_TRUSTED = 1e-4
"""IPOPT's answer is kept for the years whose discount factor is above this."""


def run_in_windows(
    instance: Instance, x: Array, p: Array, scales: Scales, options: Mapping[str, float], stakes: Array | None = None
) -> Attempt:
    """Run IPOPT with some `options` from the start `x`. The duals that come back are in current value.

    `stakes` has for each year the share of the scales' gain that is at stake in it, where that is not 1.
    """
    years = instance.frame.years
    stakes = np.ones(years) if stakes is None else stakes
    edges = [0, years]
    # The steady state in which a horizon must end bears on its first year, however little it weighs.
    if not (instance.frame.cyclic or instance.frame.rests):
        edges = _edges(instance.frame.problem.discounting, stakes)
        if seconds_left() < np.inf:
            options = {**options, "max_cpu_time": max(seconds_left(), 1e-3)}
    # Years that hardly count are left out of a window. If that spoils a far-off rule, a second pass keeps them.
    for ahead in (2, len(edges)):
        moved = x
        duals = np.zeros(len(instance.order))
        unfinished = None
        for i, first in enumerate(edges[:-1]):
            parameters, bounds, is_open = _window(instance, moved, p, first, edges[min(i + ahead, len(edges) - 1)])
            weight = instance.weights[instance.dates == first].max(initial=0) or 1
            weight *= stakes[first : edges[i + 1]].max()
            attempt = instance.ipopt.run(
                moved, parameters, bounds, replace(scales, gain=scales.gain * weight), **options
            )
            moved = attempt.x
            duals = np.where(is_open, attempt.duals / instance.weights, duals)
            if attempt.status == "optimal" or attempt.has_stalled:
                continue
            # IPOPT can spend its iterations on late years that are not concave, which the next window solves anyway.
            if attempt.status != "limit" or unfinished or is_late():
                break
            unfinished = attempt
        if attempt.status != "infeasible" or not first or ahead >= len(edges) - 1:
            break
    return replace(unfinished or attempt, x=moved, duals=duals)


def _edges(discounting: Discounting, stakes: Array) -> list[int]:
    """The first year of each window, and last the horizon. `stakes` has an entry for each year."""
    edges = [0]
    while (first := edges[-1]) < len(stakes):
        worth = discounting.factors(np.arange(first, len(stakes)), first) * stakes[first:]
        edges.append(first + 1 + int(np.flatnonzero(worth > _TRUSTED * worth.max()).max()))
    return edges


def _window(instance: Instance, x: Array, p: Array, first: int, last: int) -> tuple[Array, tuple[Array, Array], Mask]:
    """The parameters, the bounds and the open levels of the problem of the years from `first` to `last` − 1.

    The variables of all other years are fixed at `x`, and their gains count for nothing.
    """
    program = instance.program
    n = program.n
    p = p.copy()
    levels = program.levels(x, p)
    low, high = instance.bounds(p)
    is_open = np.ones(len(levels), dtype=bool)
    if last < instance.frame.years:
        is_open = instance.order <= last
        p[instance.factors[last:]] = 0
    if first:
        is_open[:n] &= instance.order[:n] > first
        p[instance.factors[:first]] = 0
    low[:n] = np.where(is_open[:n], low[:n], x)
    high[:n] = np.where(is_open[:n], high[:n], x)

    # A constraint that nothing can move leaves IPOPT no interior, and is dropped.
    rows, columns = program.jacobian_pattern
    is_kept = np.bincount(n + rows, (low < high)[columns], len(levels)) > 0
    if not first:
        # One that is broken from the start stays, so that IPOPT reports it.
        margin = 1e-9 * np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max(axis=0)
        is_kept |= (levels < low - margin) | (levels > high + margin)
    is_open[n:] &= is_kept[n:]
    low[n:][~is_open[n:]] = -np.inf
    high[n:][~is_open[n:]] = np.inf
    return p, (low, high), is_open
