"""The quota that best meets conditions of several ranks: the risks, then the limits on change, then the goals.

The conditions are linearised in the quota, and their weighted squares are minimised. A condition that only limits one
side gets a slack variable, which makes that a problem of non-negative least squares. The weakest term draws the quota
to the recent kill, and so settles whatever the goals leave open.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from harvestopt.numerics.compiled import Array, Mask

GOAL = 1.0
TARGET = 30.0
RISK = 3e4
"""The weights of the conditions, by rank."""
_RECENT = 0.01
_CHANGE = 1e3
_DIFFERENCE = 0.02
"""The step of finite differences, as a share of a usual quota. It spans many draws' kinks."""


@dataclass(frozen=True, eq=False)
class Ranks:
    """How some conditions count. Each array has an entry for each condition, which is met where its gap is 0."""

    weights: Array
    one_sided: Mask
    """Whether a gap below 0 meets it too."""
    quantiles: Array
    """The quantile of its gap over the draws that is to meet it."""

    @classmethod
    def joined(cls, *parts: "Ranks") -> "Ranks":
        """The ranks of several `parts`, one after another."""
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))

    def of(self, gaps: Array) -> Array:
        """Each condition's quantile of some `gaps`, which are by draw and condition."""
        rows = np.ceil(self.quantiles * len(gaps) - 1e-9).astype(int).clip(1, len(gaps)) - 1
        return np.sort(gaps, axis=0)[rows, range(len(rows))]


@np.errstate(all="ignore")
def steered(
    gaps: Callable[[Array], Array], ranks: Ranks, quotas: Array, recent: Array, window: Array, size: Array
) -> Array:
    """One Gauss–Newton step from rows of `quotas`, to those that best meet some conditions.

    Parameters
    ----------
    gaps : callable
        From quotas by trial, row and category to the conditions' gaps by trial, row and condition.
    ranks : Ranks
        How the conditions count.
    quotas, recent : array
        By row and category: where to linearise, and the recent kill.
    window : array
        The least and then the most that each of those may be.
    size : array
        A usual quota.
    """
    rows, k = quotas.shape
    steps = _DIFFERENCE * size
    here, *aside = np.nan_to_num(gaps(quotas + np.vstack([np.zeros(k), np.diag(steps)])[:, None]), posinf=0, neginf=0)
    # In these units, an open choice changes all categories in proportion.
    floored = recent + 0.01 * size
    unit = np.sqrt(floored * floored.sum(axis=1, keepdims=True))
    slopes = np.stack([each - here for each in aside], axis=2) * (unit / steps)[:, None]
    norms = np.linalg.norm(slopes, axis=2)
    # The goals keep their proportions, so that equal relative gaps count alike.
    is_goal = ranks.weights == GOAL
    norms[:, is_goal] = norms[:, is_goal].max(axis=1, keepdims=True, initial=0)
    factors = np.where(norms > 1e-12, ranks.weights / norms, 0)
    identity = np.broadcast_to(np.eye(k), (rows, k, k))
    matrix = np.hstack([slopes * factors[..., None], _RECENT * identity, -_CHANGE * identity, _CHANGE * identity])
    sides = (np.einsum("ijk,ik->ij", slopes, quotas / unit) - here) * factors
    low, high = window / unit
    wanted = np.hstack([sides, _RECENT * recent / unit, -_CHANGE * low, _CHANGE * high.clip(max=1e6)])
    one_sided = np.concatenate([ranks.one_sided, np.repeat([False, True, True], k)])
    return _least_squares(matrix, wanted, one_sided) * unit


def _least_squares(matrix: Array, wanted: Array, one_sided: Mask) -> Array:
    """For each `matrix` A with its `wanted` b, the x ≥ 0 that minimises |Ax − b|. `one_sided` rows may fall short."""
    both = matrix[:, ~one_sided]
    transposed = both.transpose(0, 2, 1)
    x: Any = np.linalg.solve(transposed @ both, transposed @ wanted[:, ~one_sided, None])[..., 0]
    oversteps = (np.einsum("ijk,ik->ij", matrix, x) > wanted)[:, one_sided].any(axis=1) | (x < 0).any(axis=1)
    slack = np.eye(len(one_sided))[:, one_sided]
    for row in np.flatnonzero(oversteps):
        x[row] = nnls(np.hstack([matrix[row], slack]), wanted[row], maxiter=50 * len(one_sided))[0][: x.shape[1]]
    return x
