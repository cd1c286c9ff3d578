"""Continue the branches of steady states from the solved points of a sweep to all the others.

A branch is one local optimum as a function of the parameters. A line is a run of points along the last parameter. The
gaps between the solved points of all lines are cut in parts, again and again, so that each round is one large batch.
"""

from dataclasses import replace

import numpy as np

from harvestopt.analysis.sweeps.steady.optima import Optima
from harvestopt.analysis.sweeps.steady.points import PointSet
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.tolerances import BASIN, EMPTY

PARTS = 16
_IDLE_ROUNDS = 20
"""Extending branches stops after so many rounds that found only worse optima."""


def fill_gaps(pointset: PointSet, anchors: Indices) -> None:
    """Solve all points of a `pointset` between the solved `anchors`, which include both ends of every line.

    A new point starts from the optima at the two ends of its gap.
    """
    place = pointset.points[:, -1]
    settled = pointset.among(anchors) | ~pointset.valid
    while not settled.all():
        ends = np.flatnonzero(settled)
        is_gap = np.diff(ends) > 1
        left = ends[:-1][is_gap]
        right = ends[1:][is_gap]
        cuts = left[:, None] + (right - left)[:, None] * np.arange(PARTS) // PARTS
        gap, part = np.nonzero(np.diff(cuts))
        targets = cuts[gap, part + 1]
        share = np.zeros(len(place))
        with np.errstate(all="ignore"):
            share[targets] = np.nan_to_num((place[targets] - place[left[gap]]) / (place[right] - place[left])[gap])
        known = pointset.worth_following()
        starts = _blended(known.copied(left[gap], targets), known.copied(right[gap], targets), share)
        # Beside a point that has failed, a path may fail too, and the other end's choice says too little.
        failed = pointset.valid & pointset.history_dependent & ~pointset.among(known.at)
        starts = starts.unchosen(targets[(failed[left] | failed[right])[gap]])
        # Only the middle of a gap is worth IPOPT's time. Its answer will serve the others.
        middles = cuts[:, PARTS // 2]
        pointset.settle(middles, starts)
        settled[middles] = settled[pointset.optima.at] = True


def _blended(lefts: Optima, rights: Optima, share: Array) -> Optima:
    """The starts from both ends of the gaps, with those of one branch interpolated. `share` is by point.

    Two starts are of one branch if they are close, come from different ends, and alone have their active set.
    """
    both = lefts + rights
    order = np.lexsort((both.active, both.at))
    both = both[order]
    groups = np.flatnonzero(both.is_first | (np.diff(both.active, prepend=0) != 0))
    first = groups[np.diff(groups, append=len(both)) == 2]
    first = first[(order[first] < len(lefts)) & (order[first + 1] >= len(lefts))]
    one = both[first]
    two = both[first + 1]
    size = np.maximum(np.abs(one.z), np.abs(two.z)) + 1e-2 * np.minimum(one.levels, one.gain[:, None] / one.levels)
    close = (np.abs(one.z - two.z) <= BASIN * size).all(axis=1)
    blend = replace(one, z=one.z + share[one.at, None] * (two.z - one.z), chosen=one.chosen | two.chosen)
    return blend[close] + both[~np.isin(np.arange(len(both)), [first[close], first[close] + 1])]


def extend_branches(pointset: PointSet, anchors: Indices) -> None:
    """Test each end of a branch in the filled lines of a `pointset`. If the branch goes on, fill the gaps there again.

    Newton's method can lose a branch where its active set changes. The gaps are those between the `anchors`.
    """
    points = pointset.points
    in_line = (points[1:, :-1] == points[:-1, :-1]).all(axis=1) & pointset.valid[1:] & pointset.valid[:-1]
    fixed = pointset.among(anchors)
    untested = np.ones(len(points), dtype=bool)
    idle_rounds = 0
    while idle_rounds < _IDLE_ROUNDS:
        known = pointset.worth_following()
        active_sets = np.bincount(known.at, known.active + 1, len(points))
        edges = np.flatnonzero(in_line & (np.diff(active_sets) != 0) & (untested[1:] | untested[:-1]))
        starts = known.copied(np.append(edges, edges + 1), np.append(edges + 1, edges))
        new = new_optima(pointset, starts[~pointset.in_full[starts.at]], pointset.optima)
        # Extinction is worth taking up only where the yearly gain decides, and it gains the most.
        best = np.full(len(points), -np.inf)
        np.maximum.at(best, known.at, np.where(pointset.history_dependent[known.at], np.inf, known.value))
        new = new[~pointset.program.is_extinct(new) | (new.value > best[new.at])]
        if not len(new):
            return
        reached = pointset.among(new.at)
        fixed |= reached
        gap = np.cumsum(fixed)
        opened = np.isin(gap, [gap[new.at] - 1, gap[new.at]]) & ~fixed & ~pointset.in_full
        untested = reached | opened
        before = pointset.optima
        renewed = pointset.with_choices(before[reached[before.at]] + new)
        pointset.optima = before[~untested[before.at]] + renewed
        fill_gaps(pointset, np.flatnonzero(~opened))
        idle_rounds += not np.isin(renewed.value[renewed.chosen], new.value).any()


def new_optima(pointset: PointSet, starts: Optima, known: Optima) -> Optima:
    """The optima of a `pointset` that some `starts` lead to, and that are not yet `known`."""
    program = pointset.program
    # A start would only find a known optimum again if it has its active set, and lies well within its basin.
    rivals = known.copied(starts.at, np.arange(len(starts)))
    ours = starts[rivals.at]
    one = program.stocks(ours)
    two = program.stocks(rivals)
    close = np.abs(one - two) <= BASIN / 2 * np.maximum(np.abs(one), np.abs(two)) + EMPTY * program.sizes(ours)
    is_new = np.bincount(rivals.at, close.all(axis=1) & (ours.active == rivals.active), len(starts)) == 0
    reached, failed = pointset.follow(starts[is_new])
    reached += pointset.retried(failed[~program.is_extinct(failed)])
    return reached.besides(known)
