"""Fill lines of points by halving: each new point starts from the optima of the two solved ones beside it."""

from dataclasses import replace

import numpy as np

from harvestopt.analysis.sweeps.branches import Optima
from harvestopt.analysis.sweeps.field import Field
from harvestopt.solvers.compiled import Array, Indices


def fill(field: Field, anchors: Indices) -> None:
    """Solve all points between the solved `anchors`, which include both ends of every line."""
    left, right, place = anchors[:-1], anchors[1:], field.points[:, -1]
    while (open_ := right - left > 1).any():
        left, right = left[open_], right[open_]
        middle, known = (left + right) // 2, field.worth_following()
        share = np.zeros(len(place))
        with np.errstate(all="ignore"):
            share[middle] = np.nan_to_num((place[middle] - place[left]) / (place[right] - place[left]))
        field.settle(middle, _blended(known.copied(left, middle), known.copied(right, middle), share))
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])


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
