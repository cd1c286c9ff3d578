"""Natural-parameter continuation: an optimum at one point is the start for Newton's method at the next.

A branch is one local optimum as a function of the parameters. A line is a run of points along the last parameter.
"""

from dataclasses import replace

import numpy as np

from harvestopt.analysis.sweeps.parametric import Optima, ParametricProgram
from harvestopt.analysis.sweeps.points import PointSet
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.paths.optimization.tolerances import BASIN, EMPTY

_PARTS = 16
_IDLE = 20
"""Extending branches stops after so many rounds that found only worse optima."""


def fill_gaps(pointset: PointSet, anchors: Indices) -> None:
    """Solve all points between the solved `anchors`, which include both ends of every line.

    Each gap is cut in parts, and a new point starts from the optima at the gap's two ends.
    """
    place, settled = pointset.points[:, -1], pointset.among(anchors) | ~pointset.valid
    while not settled.all():
        left, right = _gaps(settled)
        cuts = left[:, None] + (right - left)[:, None] * np.arange(_PARTS) // _PARTS
        gap, part = np.nonzero(np.diff(cuts))
        targets, known = cuts[gap, part + 1], pointset.worth_following()
        share = np.zeros(len(place))
        with np.errstate(all="ignore"):
            share[targets] = np.nan_to_num((place[targets] - place[left[gap]]) / (place[right] - place[left])[gap])
        starts = _blended(known.copied(left[gap], targets), known.copied(right[gap], targets), share)
        # Beside a point that has failed, a path may fail too, and the other end's choice says too little.
        failed = pointset.valid & pointset.history_dependent & ~pointset.among(known.at)
        starts = starts.unchosen(targets[(failed[left] | failed[right])[gap]])
        # Only the middle of a gap is worth IPOPT's time. Its answer will serve the others.
        middles = cuts[:, _PARTS // 2]
        pointset.settle(middles, starts)
        settled[middles] = settled[pointset.optima.at] = True


def extend_branches(pointset: PointSet, anchors: Indices) -> None:
    """Test each end of a branch in filled lines. If it goes on after all, fill the gaps there again.

    Newton's method can lose a branch where its active set changes.
    """
    points, size = pointset.points, len(pointset.points)
    in_line = (points[1:, :-1] == points[:-1, :-1]).all(axis=1) & pointset.valid[1:] & pointset.valid[:-1]
    fixed, untested, idle = pointset.among(anchors), np.ones(size, dtype=bool), 0
    while idle < _IDLE:
        known = pointset.worth_following()
        kinds = np.bincount(known.at, known.active + 1, size)
        edges = np.flatnonzero(in_line & (np.diff(kinds) != 0) & (untested[1:] | untested[:-1]))
        starts = known.copied(np.append(edges, edges + 1), np.append(edges + 1, edges))
        news = new_optima(pointset.program, points, starts[~pointset.in_full[starts.at]], pointset.optima)
        best = np.full(size, -np.inf)
        np.maximum.at(best, known.at, np.where(pointset.history_dependent[known.at], np.inf, known.value))
        news = news[~pointset.program.is_extinct(news) | (news.value > best[news.at])]
        if not len(news):
            return
        reached, before = pointset.among(news.at), pointset.optima
        fixed |= reached
        gap = np.cumsum(fixed)
        opened = np.isin(gap, [gap[news.at] - 1, gap[news.at]]) & ~fixed & ~pointset.in_full
        untested, renewed = reached | opened, pointset.chosen((before[reached[before.at]] + news).distinct())
        pointset.optima = before[~untested[before.at]] + renewed
        fill_gaps(pointset, np.flatnonzero(~opened))
        idle += not np.isin(renewed.value[renewed.chosen], news.value).any()


def _gaps(settled: Mask) -> tuple[Indices, Indices]:
    ends = np.flatnonzero(settled)
    wide = np.diff(ends) > 1
    return ends[:-1][wide], ends[1:][wide]


def _blended(lefts: Optima, rights: Optima, share: Array) -> Optima:
    """Two close optima with one active set are of one branch, and give one start between them."""
    both = lefts + rights
    order = np.lexsort((both.active, both.at))
    both, from_right = both[order], order >= len(lefts)
    same = np.concatenate([[False], (np.diff(both.at) == 0) & (np.diff(both.active) == 0), [False, False]])
    first = np.flatnonzero((same[1:-2] & ~same[:-3] & ~same[2:-1])[: len(both)]) if len(both) > 1 else order[:0]
    one, two = both[first], both[first + 1]
    size = np.maximum(np.abs(one.z), np.abs(two.z)) + 1e-2 * np.minimum(one.levels, one.gain[:, None] / one.levels)
    close = (np.abs(one.z - two.z) <= BASIN * size).all(axis=1) & ~from_right[first] & from_right[first + 1]
    first, one, two = first[close], one[close], two[close]
    blend = replace(one, z=one.z + share[one.at, None] * (two.z - one.z), chosen=one.chosen | two.chosen)
    return blend + both[~np.isin(np.arange(len(both)), [first, first + 1])]


def new_optima(program: ParametricProgram, points: Array, starts: Optima, known: Optima) -> Optima:
    """The optima that some starts lead to and that are not yet known. IPOPT takes over where Newton's method fails."""
    reached, failed = program.follow(points, starts[~_are_near(program, starts, known)])
    reached += program.solved_locally(points, failed[~program.is_extinct(failed)])
    return reached.besides(known)


def _are_near(program: ParametricProgram, starts: Optima, known: Optima) -> Mask:
    """Which `starts` lie well within the basin of a `known` optimum of their point, and have its active set."""
    rivals = known.copied(starts.at, np.arange(len(starts)))
    ours = starts[rivals.at]
    one, two, levels = program.stocks(ours), program.stocks(rivals), ours.levels[:, program.instance.stocks[0]]
    close = (np.abs(one - two) <= BASIN / 2 * np.maximum(np.abs(one), np.abs(two)) + EMPTY * levels).all(axis=1)
    return np.bincount(rivals.at, close & (ours.active == rivals.active), len(starts)) > 0
