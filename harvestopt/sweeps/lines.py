"""Fill lines of points by cutting each gap in parts. A new point starts from the optima at the gap's two ends."""

from dataclasses import replace

import numpy as np

from harvestopt.solvers.compiled import Array, Indices, Mask
from harvestopt.sweeps.branches import Optima
from harvestopt.sweeps.field import Field
from harvestopt.sweeps.spreading import discovered

_PARTS = 16
_IDLE = 20
"""Mending stops after so many rounds that found only worse optima."""


def fill(field: Field, anchors: Indices) -> None:
    """Solve all points between the solved `anchors`, which include both ends of every line."""
    place, settled = field.points[:, -1], field.among(anchors) | ~field.valid
    while not settled.all():
        left, right = _gaps(settled)
        cuts = left[:, None] + (right - left)[:, None] * np.arange(_PARTS) // _PARTS
        gap, part = np.nonzero(np.diff(cuts))
        targets, known = cuts[gap, part + 1], field.worth_following()
        share = np.zeros(len(place))
        with np.errstate(all="ignore"):
            share[targets] = np.nan_to_num((place[targets] - place[left[gap]]) / (place[right] - place[left])[gap])
        starts = _blended(known.copied(left[gap], targets), known.copied(right[gap], targets), share)
        # Only the middle of a gap is worth IPOPT's time. Its answer will serve the others.
        middles = cuts[:, _PARTS // 2]
        field.settle(middles, starts)
        settled[middles] = settled[field.optima.at] = True


def mend(field: Field, anchors: Indices) -> None:
    """Test each end of a branch in filled lines. If it goes on after all, fill the gaps there again.

    Newton's method can lose a branch where its active set changes.
    """
    points, size = field.points, len(field.points)
    in_line = (points[1:, :-1] == points[:-1, :-1]).all(axis=1) & field.valid[1:] & field.valid[:-1]
    fixed, untested, idle = field.among(anchors), np.ones(size, dtype=bool), 0
    while idle < _IDLE:
        known = field.worth_following()
        kinds = np.bincount(known.at, known.active + 1, size)
        edges = np.flatnonzero(in_line & (np.diff(kinds) != 0) & (untested[1:] | untested[:-1]))
        starts = known.copied(np.append(edges, edges + 1), np.append(edges + 1, edges))
        news = discovered(field.branches, points, starts[~field.ruled[starts.at]], field.optima)
        best = np.full(size, -np.inf)
        np.maximum.at(best, known.at, np.where(field.judged[known.at], np.inf, known.value))
        news = news[~field.branches.is_extinct(news) | (news.value > best[news.at])]
        if not len(news):
            return
        reached, before = field.among(news.at), field.optima
        fixed |= reached
        gap = np.cumsum(fixed)
        opened = np.isin(gap, [gap[news.at] - 1, gap[news.at]]) & ~fixed & ~field.ruled
        untested, renewed = reached | opened, field.chosen((before[reached[before.at]] + news).distinct())
        field.optima = before[~untested[before.at]] + renewed
        fill(field, np.flatnonzero(~opened))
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
    close = (np.abs(one.z - two.z) <= 0.2 * size).all(axis=1) & ~from_right[first] & from_right[first + 1]
    first, one, two = first[close], one[close], two[close]
    blend = replace(one, z=one.z + share[one.at, None] * (two.z - one.z), chosen=one.chosen | two.chosen)
    return blend + both[~np.isin(np.arange(len(both)), [first, first + 1])]
