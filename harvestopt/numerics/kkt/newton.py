"""Newton's method on the optimality conditions, with the active set chosen anew at each step."""

from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.kkt.system import Conditions, State

TARGET = 1e-13
ACCEPTED = 1e-9
"""The largest residual of an answer, relative to the size of its row's terms."""
_STEPS = 30
_WILD = 1e6
"""A step of so many times the scale shows a singular matrix."""
_HELD = 6
"""The most steps for which a start keeps its active set."""


@np.errstate(all="ignore")
def newton(conditions: Conditions, z: Array, *, hold: bool = False) -> tuple[State, Mask]:
    """Refine a batch of points. Gives the last state, and which of its points meet the conditions.

    At such a point a variable on its bound is exactly on it, and a slack constraint's dual is exactly 0.
    Each point leaves the batch as soon as it is settled.

    A start that was an optimum at other parameters should `hold` its active set until its error has fallen: before
    that, the signs of its duals mean little, and a bound that is let go too early leads off its branch.
    """
    state = conditions.at(z)
    count = len(state.z)
    ends, live = [], np.arange(count)
    overshoot, before = np.zeros_like(state.z), state.z
    last, stalled = np.full(count, np.inf), np.zeros(count, dtype=int)
    best, first, held = last, last, _sides(state) if hold else overshoot
    for turn in range(_STEPS + 1):
        pinned, target, miss, error = _misses(state, overshoot, held)
        first = first if turn else error
        freed = held.any(axis=1) & ((error <= np.maximum(1e-3 * first, TARGET)) | (turn >= _HELD))
        if freed.any():
            held = held * ~freed[:, None]
            pinned, target, miss, error = _misses(state, overshoot, held)
            best, last = np.where(freed, np.inf, best), np.where(freed, np.inf, last)
        stalled = np.where(error < 0.5 * best, 0, stalled + 1)
        best = np.minimum(best, error)
        close = (error <= ACCEPTED) & ~held.any(axis=1)
        over = (close & ((error <= TARGET) | (error > 0.5 * last))) | (stalled > 8) | (turn == _STEPS)
        if over.all():
            ends.append((live, *_exact(state, pinned, target, close)))
            break
        if over.any():
            ends.append((live[over], *_exact(state[over], pinned[over], target[over], close[over])))
            going: Any = (state, live, pinned, target, miss, error, before, stalled, best, first, held)
            state, live, pinned, target, miss, error, before, stalled, best, first, held = (a[~over] for a in going)

        moved, overshoot = _step(state, pinned, target, miss, np.clip(error * 1e-3, 1e-12, 1e-6)[:, None], 0.5)
        # A point that is good enough is not given up for a singular step.
        singular = ((error <= ACCEPTED) & ~np.isfinite(moved).all(axis=1))[:, None]
        moved = np.where(singular, state.z, moved)
        broken = np.isinf(error)[:, None]
        overshoot = np.where(broken | singular, 0, overshoot)
        moved, before = np.where(broken, (state.z + before) / 2, moved), np.where(broken, before, state.z)
        state, last = state.conditions.at(moved), error

    places, states, solved = zip(*ends, strict=True)
    if len(ends) == 1:
        return states[0], solved[0]
    order = np.argsort(np.concatenate(places))
    parts = zip(*((each.z, each.residual, each.matrix) for each in states), strict=True)
    return State(conditions, *(np.concatenate(part)[order] for part in parts)), np.concatenate(solved)[order]


@np.errstate(all="ignore")
def ascend(conditions: Conditions, z: Array) -> Array:
    """Bring rough starts near to maxima by a few short, damped steps. Newton's own lead to saddles just as well."""
    overshoot = none = np.zeros_like(z)
    for damping in np.geomspace(1, 0.03, 8):
        state = conditions.at(z)
        pinned, target, miss, _ = _misses(state, overshoot, none)
        moved, overshoot = _step(state, pinned, target, miss, np.where(state.is_variable, damping, 1e-6), 0.2)
        z = np.where(np.isfinite(moved), moved, z)
    return z


def with_fitted_duals(state: State) -> Array:
    """One point's unknowns, with the duals of its active constraints moved to fit its variables, by least squares."""
    from scipy.sparse.linalg import lsqr

    z, size, scale, near = state.z[0].copy(), state.row_scale, state.z_scale[0], 1e-9 * state.conditions.scales.levels
    inside = (state.levels[0] > state.conditions.low + near) & (state.levels[0] < state.conditions.high - near)
    rows, duals, pattern = inside & state.is_variable, ~inside & ~state.is_variable, state.pattern
    matrix = pattern.sparse(np.nan_to_num(state.matrix[0] * scale[pattern.columns] / size[pattern.rows]))
    if rows.any():
        steps = lsqr(matrix[rows][:, duals], -(state.residual[0] / size)[rows], atol=1e-14, btol=1e-14)[0]
        z[duals] += steps * scale[duals]
    return z


def _step(state: State, pinned: Mask, target: Array, miss: Array, damping: Array, most: float) -> tuple[Array, Array]:
    """The next point, and how far it was cut back to its bounds. No variable moves by more than `most` of its scale."""
    step = state.pattern.solve(linearised(state, pinned, damping), -miss, state.z_scale)
    if (
        len(step) == 1
        and state.conditions.system.program.fixed_point_count
        and not (np.abs(step) < _WILD * state.z_scale).all()
    ):
        # In a game with linear gains, each year's conditions settle how the next year's effort is shared, and none
        # settle the first's. No damping on the diagonal mends such a matrix.
        step = state.pattern.least_squares(linearised(state, pinned, 0.0)[0], -miss[0], state.z_scale[0])[None]
    reach = np.max(np.abs(step) / state.z_scale, axis=1, where=state.is_variable, initial=most)
    free = np.where(pinned, target, state.z + step * (most / reach)[:, None])
    moved = np.clip(free, *_limits(state))
    return moved, free - moved


def _limits(state: State) -> tuple[Array, Array]:
    """The bounds of the unknowns. A dual has none."""
    variable, conditions = state.is_variable, state.conditions
    return np.where(variable, conditions.low, -np.inf), np.where(variable, conditions.high, np.inf)


def _sides(state: State) -> Array:
    """−1 for a variable on its lower bound or a constraint whose dual presses on it, 1 for the upper, or else 0."""
    low, high = state.conditions.low, state.conditions.high
    sides = np.where(state.is_variable, 1.0 * (state.z >= high) - (state.z <= low), np.sign(state.z))
    return np.asarray(sides * np.isfinite(np.where(sides < 0, low, high)))


def _misses(state: State, overshoot: Array, held: Array) -> tuple[Mask, Array, Array, Array]:
    """The pinned unknowns and their values, each row's miss, and each point's error: infinite where undefined.

    A pinned unknown has a known value: a variable on its bound, or the dual of a slack constraint.
    """
    low, high, variable = state.conditions.low, state.conditions.high, state.is_variable
    probe = np.where(held == 0, state.levels + overshoot + state.give * state.duals, held * np.inf)
    active = (probe <= low) | (probe >= high) | (low == high)
    bound = np.where(probe <= low, low, high)
    pinned, target = (active == variable) | state.idle, np.where(state.idle, state.z, np.where(variable, bound, 0))
    miss = np.where(pinned, state.z - target, state.residual - np.where(variable, 0, bound))
    error = np.max(np.abs(miss) / np.where(pinned, state.z_scale, state.size), axis=1, initial=0)
    error[~np.isfinite(state.residual).all(axis=1) | np.isnan(error)] = np.inf
    return pinned, target, miss, error


def _exact(state: State, pinned: Mask, target: Array, solved: Mask) -> tuple[State, Mask]:
    """Put whatever is within rounding of 0 or a bound exactly there."""
    (floor, ceiling), rounding = _limits(state), state.rounding
    z = np.where(pinned, target, np.where(state.vanishing, 0, state.z))
    z = np.where(z - floor <= rounding, floor, np.where(ceiling - z <= rounding, ceiling, z))
    z = np.where(solved[:, None], z, state.z)
    state = state if np.array_equal(z, state.z) else state.conditions.at(z)
    return state, solved & np.isfinite(state.residual).all(axis=1)


def linearised(state: State, pinned: Mask, damping: Array | float) -> Array:
    """The conditions' Jacobian, in which each pinned unknown has the row of an identity matrix.

    The damping is a proximal term. It keeps the matrix regular where duals or variables are not unique.
    """
    pattern = state.pattern
    values = np.where(pinned[:, pattern.rows], 0, state.matrix)
    proximal = np.where(state.is_variable, 1 / state.give, state.size / state.z_scale)
    values[:, pattern.diagonal] += np.where(pinned, 1, -damping * proximal)
    return values
