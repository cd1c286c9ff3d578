"""Newton's method along the central path of the optimality conditions, for a start that is near an optimum.

On a singular arc the dual of a control's bound is nearly 0 for a long way, and a choice of the active set at each step
can go round in circles. A primal-dual interior-point method makes no such choice (Nocedal and Wright, 2006, ch. 19).
Each finite bound has a gap and a multiplier, whose product is held at μ times what is at stake in that row. Since the
rows are in current value, μ can fall far below IPOPT's tolerance in all years alike.
"""

import numpy as np

from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.newton import linearised
from harvestopt.numerics.kkt.system import Conditions, State

_FIRST = 1e-8
_LAST = 1e-22
"""The first and the last μ."""
_ACCEPTED = 1e-9
_STEPS = 80
_SIGNS = np.array([[1.0], [-1.0]])
"""How the gaps to the lower and to the upper bound move with a level."""


@np.errstate(all="ignore")
def along_central_path(conditions: Conditions, z: Array) -> State | None:
    """The point near `z` that meets some `conditions`, with each level that its bound holds exactly on it; or None."""
    scales = conditions.scales
    bounds = np.array([conditions.low, conditions.high])
    is_fixed = conditions.low == conditions.high
    is_bound = np.isfinite(bounds) & ~is_fixed
    is_variable = np.arange(len(z)) < conditions.system.program.n
    stakes = scales.levels * scales.duals
    push = np.minimum(np.sqrt(_FIRST) * scales.levels, (conditions.high - conditions.low) / 4)
    z = np.where(is_variable, z.clip(conditions.low + push, conditions.high - push), z)
    state = conditions.at(z)
    gaps = np.where(is_bound, np.maximum(_SIGNS * (state.levels - bounds), push), 1)
    multipliers = np.where(is_bound, np.maximum(-_SIGNS * state.duals, _FIRST * stakes / gaps), 0)
    share = 0.0
    for _ in range(_STEPS):
        levels = state.levels[0]
        duals = state.duals[0]
        products = (gaps * multipliers / stakes)[is_bound]
        slack = np.where(is_bound & ~is_variable, _SIGNS * (levels - bounds) - gaps, 0)
        unbalanced = np.where(is_fixed, levels - conditions.low, duals + (_SIGNS * multipliers).sum(axis=0))
        errors = np.where(is_variable | is_fixed, unbalanced, np.abs(slack).sum(axis=0)) / state.size[0]
        if not np.isfinite(errors).all():
            return None
        if np.abs(errors).max() < _ACCEPTED and products.max(initial=0) < 100 * _LAST:
            is_held = is_bound & (gaps / scales.levels < multipliers / scales.duals)
            on_bounds = np.select(is_held.tolist(), bounds, z)
            return conditions.at(np.where(is_variable, on_bounds, z * (is_held.any(axis=0) | is_fixed)))

        # After a short step the point is far from the path, and μ falls little.
        mu = stakes * max(products.mean() * max((1 - share) ** 2, 0.005) if products.size else 0, _LAST)
        stiffness = (multipliers / gaps).sum(axis=0)
        wanted = -duals - (_SIGNS * is_bound * (mu - multipliers * slack) / gaps).sum(axis=0)
        matrix = linearised(state, (is_fixed & is_variable)[None], 1e-12)
        matrix[0, state.pattern.diagonal] -= np.where(is_fixed, 0, np.where(is_variable, stiffness, 1 / stiffness))
        right = np.where(is_fixed, -unbalanced, np.where(is_variable, wanted, -wanted / stiffness))
        step = state.pattern.solve(matrix, right[None], state.z_scale)[0]
        moves = np.where(is_variable, step, (step - wanted) / stiffness)
        gap_steps = np.where(is_bound, _SIGNS * moves + slack, 0)
        multiplier_steps = np.where(is_bound, (mu - multipliers * gap_steps) / gaps - multipliers, 0)
        falls = np.concatenate([-gap_steps / gaps, -multiplier_steps / multipliers])[np.vstack([is_bound, is_bound])]
        reach = np.abs(step / state.z_scale[0])[is_variable]
        share = min(1, 0.999 / falls.max(initial=1e-300), 1 / reach.max())
        gaps = gaps + share * gap_steps
        multipliers = multipliers + share * multiplier_steps
        z = z + share * step
        z = np.where(is_variable, z.clip(*bounds), z)
        state = conditions.at(z)
    return None
