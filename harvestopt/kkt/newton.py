"""Newton's method on the optimality conditions, with the active set chosen anew at each step."""

import numpy as np

from harvestopt.kkt.system import Conditions, State
from harvestopt.solvers.compiled import Array, Mask

TARGET = 1e-13
ACCEPTED = 1e-9
"""The largest residual of an answer, relative to the size of its row's terms."""


@np.errstate(all="ignore")
def newton(conditions: Conditions, z: Array, steps: int = 30) -> tuple[State, Mask]:
    """Refine a batch of points. Gives the last state, and which of its points meet the conditions.

    At such a point a variable on its bound is exactly on it, and a slack constraint's dual is exactly 0.
    """
    low, high = conditions.low, conditions.high
    state = conditions.at(z)
    variable = state.is_variable
    floor, ceiling = np.where(variable, low, -np.inf), np.where(variable, high, np.inf)
    overshoot, last, before = np.zeros_like(state.z), np.full(len(state.z), np.inf), state.z
    best, stalled = last, np.zeros(len(last), dtype=int)
    for remaining in range(steps, -1, -1):
        probe = state.levels + overshoot + state.give * state.duals
        active = (probe <= low) | (probe >= high) | (low == high)
        bound = np.where(probe <= low, low, high)
        # A pinned unknown has a known value: a variable on its bound, or the dual of a slack constraint.
        pinned, target = active == variable, np.where(variable, bound, 0)
        pinned, target = pinned | state.idle, np.where(state.idle, state.z, target)
        miss = np.where(pinned, state.z - target, state.residual - np.where(variable, 0, bound))
        error = np.max(np.abs(miss) / np.where(pinned, state.z_scale, state.size), axis=1, initial=0)
        broken = ~np.isfinite(state.residual).all(axis=1) | np.isnan(error)
        error[broken] = np.inf
        done = (error <= TARGET) | ((error <= ACCEPTED) & (error > 0.5 * last))
        stalled = np.where(error < 0.5 * best, 0, stalled + 1)
        best = np.minimum(best, error)
        if (done | (stalled > 8)).all() or not remaining:
            break

        step = state.pattern.solve(linearised(state, pinned, np.clip(error * 1e-3, 1e-12, 1e-6)), -miss, state.z_scale)
        reach = np.max(np.abs(step) / state.z_scale, axis=1, where=variable, initial=0.5)
        free = np.where(pinned, target, state.z + step * (0.5 / reach)[:, None])
        moved = np.clip(free, floor, ceiling)
        overshoot = np.where((done | broken)[:, None], 0, free - moved)
        moved = np.where(broken[:, None], (state.z + before) / 2, moved)
        before = np.where(broken[:, None], before, state.z)
        state, last = conditions.at(np.where(done[:, None], state.z, moved)), np.where(done, 0, error)

    rounding = 1e-13 * np.sqrt(state.give * conditions.scales.gain)
    z = np.where(pinned, target, np.where(state.vanishing, 0, state.z))
    z = np.where(z - floor <= rounding, floor, np.where(ceiling - z <= rounding, ceiling, z))
    z = np.where((error <= ACCEPTED)[:, None], z, state.z)
    state = state if np.array_equal(z, state.z) else conditions.at(z)
    return state, (error <= ACCEPTED) & np.isfinite(state.residual).all(axis=1)


def linearised(state: State, pinned: Mask, damping: Array) -> Array:
    """The conditions' Jacobian, in which each pinned unknown has the row of an identity matrix.

    The damping is a proximal term. It keeps the matrix regular where duals or variables are not unique.
    """
    pattern = state.pattern
    values = np.where(pinned[:, pattern.rows], 0, state.matrix)
    proximal = np.where(state.is_variable, 1 / state.give, state.size / state.z_scale)
    values[:, pattern.diagonal] += np.where(pinned, 1, -damping[:, None] * proximal)
    return values
