"""Fill lines of points by cutting each gap in parts. A new point starts from the optima at the gap's two ends."""

from dataclasses import replace

import numpy as np

from harvestopt.analysis.sweeps.branches import Optima
from harvestopt.analysis.sweeps.field import Field
from harvestopt.solvers.compiled import Array, Indices, Mask

_PARTS = 16


def fill(field: Field, anchors: Indices) -> None:
    """Solve all points between the solved `anchors`, which include both ends of every line."""
    place, settled = field.points[:, -1], ~field.valid
    settled[anchors] = True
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
