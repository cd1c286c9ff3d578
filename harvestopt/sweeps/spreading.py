"""Carry optima to points that may lack them."""

from collections.abc import Callable

import numpy as np

from harvestopt.solvers.compiled import Array, Mask
from harvestopt.sweeps.branches import Branches, Optima


def discovered(branches: Branches, points: Array, starts: Optima, known: Optima) -> Optima:
    """The optima that some starts lead to and that are not yet known. IPOPT takes over where Newton's method fails."""

    def is_near(ours: Optima, theirs: Optima) -> Mask:
        one, two = branches.stocks(ours), branches.stocks(theirs)
        close = (np.abs(one - two) <= 0.1 * np.maximum(np.abs(one), np.abs(two)) + 1e-12).all(axis=1)
        return np.asarray(close & (ours.active == theirs.active))

    reached, failed = branches.follow(points, _unmatched(starts, known, is_near))
    reached += branches.climbed(points, failed[~branches.is_extinct(failed)])
    return _unmatched(reached.distinct(), known, Optima.ties)


def _unmatched(ours: Optima, known: Optima, alike: Callable[[Optima, Optima], Mask]) -> Optima:
    rivals = known.copied(ours.at, np.arange(len(ours)))
    return ours[np.bincount(rivals.at, alike(ours[rivals.at], rivals), len(ours)) == 0]
