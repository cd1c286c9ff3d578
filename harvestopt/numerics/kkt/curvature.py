"""The second-order conditions: at a maximum, the Lagrangian curves upwards in no direction that the constraints allow.

With the Hessian H and the Jacobian A of the active constraints, that holds if H − c·AᵀA has no positive eigenvalue for
a large penalty c (Finsler's lemma). A small matrix is tested by its eigenvalues, a banded one by Cholesky's method,
and any other by the signs of its pivots (Sylvester's law of inertia).
"""

from functools import lru_cache
from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.linear import SYMMETRIC, WIDE, Pattern
from harvestopt.numerics.kkt.newton import linearised
from harvestopt.numerics.kkt.system import State

TOLERANCE = 1e-5
"""The largest scaled curvature of a maximum."""
_PENALTY = 1e9


@np.errstate(all="ignore")
def curvature(state: State, change: Any = 0.0) -> Array:
    """The largest scaled curvature along the active constraints at each point of a `state`; 0 if none is positive.

    The maximiser takes fixed-point parameters as given. A `change`, which may be complex, is first added to the matrix.
    """
    conditions = state.conditions
    pattern = state.pattern
    n = state.n
    active = np.logical_or(*state.active)
    if conditions.has_fixed_points and conditions.at_fixed_point:
        state = state.parameters_given
    rows = pattern.rows
    columns = pattern.columns
    # H is kept for the free variables, and A for the active constraints.
    kept = (columns < n) & ~active[:, columns] & (active[:, rows] != (rows < n))
    # Square roots of the weights make the rows' weighting symmetric again.
    root = np.sqrt(np.atleast_2d(conditions.weights))
    length = np.sqrt(state.give)
    values = np.where(kept, state.matrix + change, 0) * (length / root)[:, columns]
    floor = 1e-6 * conditions.scales.levels / np.sqrt(conditions.scales.gain * conditions.scales.stakes)
    norms = np.maximum(pattern.row_maxima(values), floor / root)
    values *= np.where(state.is_variable, length * root, 1 / norms)[:, rows]
    values = np.nan_to_num(values)
    if not pattern.small:
        largest = np.zeros(len(values))
        for point in np.flatnonzero(~_are_concave(pattern, values, n)):
            largest[point] = _largest(pattern.sparse(values[point]), n)
        return largest
    matrices = pattern.dense(values)
    jacobian = matrices[:, n:, :n]
    penalised = matrices[:, :n, :n] - _PENALTY * jacobian.conj().transpose(0, 2, 1) @ jacobian
    return np.linalg.eigvalsh(penalised).max(axis=1, initial=0)


def attracts(state: State) -> Mask:
    """False where maximising and then updating the fixed-point parameters, in turn, leads away from a `state`.

    Such a point divides two equilibria. There their feedback turns the sign of the Jacobian's determinant.
    """
    pinned = np.logical_or(*state.active) == state.is_variable
    signs = [
        np.linalg.slogdet(state.pattern.dense(linearised(each, pinned, 1e-9))).sign
        for each in (state, state.parameters_given)
    ]
    return signs[0] * signs[1] >= 0


def _are_concave(pattern: Pattern, values: Array, n: int) -> Mask:
    """Where Cholesky's method shows the curvature to be within TOLERANCE. Only banded matrices are tried."""
    if np.iscomplexobj(values) or pattern.wide.any() or not pattern.is_banded:
        return np.zeros(len(values), dtype=bool)
    from scipy.linalg.lapack import dpbtrf

    left, right, own, adding = _penalised(pattern, n)
    terms = np.concatenate([_PENALTY * values[:, left] * values[:, right], -values[:, own]], axis=1)
    bands = np.ascontiguousarray(terms @ adding).reshape(len(values), n, -1)
    bands[:, :, 0] += TOLERANCE
    return np.array([not dpbtrf(band.T, lower=True, overwrite_ab=True)[1] for band in bands])


@lru_cache(maxsize=4)
def _penalised(pattern: Pattern, n: int) -> tuple[Indices, Indices, Indices, Any]:
    """How to form the lower band of penalty·AᵀA − H.

    Gives the pairs of entries of A that share a row, the entries of H, and the matrix that adds both into the band.
    """
    from scipy.sparse import csr_array

    rows = pattern.rows
    columns = pattern.columns
    places = np.argsort(np.argsort(pattern.band[0][:n]))
    entries = np.flatnonzero((rows >= n) & (columns < n))
    members = csr_array((np.ones(len(entries)), (entries, rows[entries])), shape=(len(rows), pattern.size))
    left, right = (members @ members.T).nonzero()
    own = np.flatnonzero((rows < n) & (columns < n))
    down = places[np.append(columns[left], rows[own])]
    across = places[np.append(columns[right], columns[own])]
    lower = down >= across
    width = (down - across).max() + 1
    cells = (across * width + down - across)[lower]
    adding = csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)), shape=(len(cells), n * width))
    paired = lower[: len(left)]
    return left[paired], right[paired], own[lower[len(left) :]], adding


def _largest(matrix: Any, n: int) -> float:
    """The largest eigenvalue, to a factor of two, from the signs of the pivots of shifted matrices.

    A wide row would fill AᵀA. It borders the matrix instead, where it adds one negative pivot.
    """
    from scipy.sparse import block_array, diags_array
    from scipy.sparse.linalg import splu

    jacobian = matrix[n:, :n].tocsr()
    is_wide = np.diff(jacobian.indptr) > WIDE
    narrow = jacobian[~is_wide]
    wide = jacobian[is_wide]
    penalised = _PENALTY * narrow.conj().T @ narrow - matrix[:n, :n]
    if is_wide.any():
        corner = diags_array(np.full(wide.shape[0], -1 / _PENALTY))
        penalised = block_array([[penalised, wide.conj().T], [wide, corner]])
    identity = diags_array((np.arange(penalised.shape[0]) < n).astype(float))
    for shift in TOLERANCE * 2.0 ** np.arange(30):
        factors = splu((penalised + shift * identity).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, **SYMMETRIC)
        if (factors.U.diagonal().real > 0).sum() >= n:
            break
    return float(shift) if shift > TOLERANCE else 0.0
