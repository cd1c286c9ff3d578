"""Newton's method on the optimality conditions, with the active set chosen anew at each step.

This is the primal-dual active-set method, which is a semismooth Newton method (Hintermüller, Ito and Kunisch, 2002).
A bound counts as active if the level plus a multiple of its dual lies beyond it. Some unknowns are then pinned: a
variable to its active bound, and the dual of a slack constraint to 0. The conditions are linearised in the others.

A point's error is its largest residual, relative to the terms of that row. It stops when the error is below 10⁻¹³, or
is below 10⁻⁹ and no longer falls. It fails after 30 steps, or after nine in a row that do not halve the error.
"""

from typing import Any, NamedTuple

import numpy as np

from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.kkt.system import Conditions, State

_TARGET = 1e-13
_ACCEPTED = 1e-9
_STEPS = 30
_STALLS = 8
_WILD = 1e6
"""A step of so many times the scale shows a singular matrix."""
_HELD = 6
"""The most steps for which a start keeps its active set."""


class _Residuals(NamedTuple):
    """The conditions under one choice of the active set. Each array has a row for each point."""

    pinned: Mask
    target: Array
    """The values of the pinned unknowns."""
    miss: Array
    """How far each pinned unknown is from its target, and each other unknown's row from holding."""
    error: Array
    """The largest relative miss. It is infinite where the equations are undefined."""


@np.errstate(all="ignore")
def newton(conditions: Conditions, z: Array, *, hold: bool = False) -> tuple[State, Mask]:
    """Solve some `conditions` from each row of `z`. Gives the last state, and which of its points meet them.

    At such a point a variable on its bound is exactly on it, and a slack constraint's dual is exactly 0.
    Each point leaves the batch as soon as it is settled.

    A start that was an optimum at other parameters should `hold` its active set until its error has fallen: before
    that, the signs of its duals mean little, and a bound that is let go too early leads off its branch.
    """
    state = conditions.at(z)
    finished = []
    # Each of these has a row for each point that is still in the batch.
    rows = np.arange(len(state.z))
    before = state.z
    overshoot = np.zeros_like(state.z)
    held = _sides(state) if hold else overshoot
    first = best = last = np.full(len(rows), np.inf)
    stalls = np.zeros(len(rows))
    for turn in range(_STEPS + 1):
        found = _residuals(state, overshoot, held)
        if not turn:
            first = found.error
        freed = held.any(axis=1) & ((found.error <= np.maximum(1e-3 * first, _TARGET)) | (turn >= _HELD))
        if freed.any():
            held = held * ~freed[:, None]
            found = _residuals(state, overshoot, held)
            best, last = np.where(freed, np.inf, [best, last])
        error = found.error
        stalls = np.where(error < 0.5 * best, 0, stalls + 1)
        best = np.minimum(best, error)
        close = (error <= _ACCEPTED) & ~held.any(axis=1)
        over = (close & ((error <= _TARGET) | (error > 0.5 * last))) | (stalls > _STALLS) | (turn == _STEPS)
        if over.any():
            finished.append((rows[over], *_rounded(state[over], found.pinned[over], found.target[over], close[over])))
            if over.all():
                break
            going: Any = (state, rows, before, stalls, best, first, held)
            state, rows, before, stalls, best, first, held = (each[~over] for each in going)
            found = _Residuals(*(each[~over] for each in found))

        last = found.error
        moved, overshoot = _step(state, found, np.clip(last * 1e-3, 1e-12, 1e-6)[:, None], 0.5)
        # A point that is good enough is not given up for a singular step.
        singular = (last <= _ACCEPTED) & ~np.isfinite(moved).all(axis=1)
        moved[singular] = state.z[singular]
        # From where the equations are undefined, a point goes half of the way back.
        undefined = np.isinf(last)
        moved[undefined] = (state.z[undefined] + before[undefined]) / 2
        overshoot[undefined | singular] = 0
        before = np.where(undefined[:, None], before, state.z)
        state = state.conditions.at(moved)

    places, states, solved = zip(*finished, strict=True)
    if len(states) == 1:
        return states[0], solved[0]
    order = np.argsort(np.concatenate(places))
    return State.joined(conditions, states, order), np.concatenate(solved)[order]


@np.errstate(all="ignore")
def ascend(conditions: Conditions, z: Array) -> Array:
    """Bring rough starts `z` near to maxima of some `conditions`, by a few short and damped steps.

    Newton's own steps would lead to saddles just as well.
    """
    overshoot = none_held = np.zeros_like(z)
    for damping in np.geomspace(1, 0.03, 8):
        state = conditions.at(z)
        found = _residuals(state, overshoot, none_held)
        moved, overshoot = _step(state, found, np.where(state.is_variable, damping, 1e-6), 0.2)
        z = np.where(np.isfinite(moved), moved, z)
    return z


def with_fitted_duals(state: State) -> Array:
    """The unknowns of a `state` of one point, with the duals of its active constraints fitted by least squares."""
    conditions = state.conditions
    pattern = state.pattern
    z = state.z[0].copy()
    scale = state.z_scale[0]
    near = 1e-9 * conditions.scales.levels
    inside = (state.levels[0] > conditions.low + near) & (state.levels[0] < conditions.high - near)
    rows = inside & state.is_variable
    duals = ~inside & ~state.is_variable
    values = np.nan_to_num(state.matrix * scale[pattern.columns] / state.row_scale[pattern.rows], posinf=0, neginf=0)
    wanted = -np.nan_to_num(state.residual[0] / state.row_scale, posinf=0, neginf=0)[rows]
    if pattern.small:
        z[duals] += np.linalg.lstsq(pattern.dense(values)[0][rows][:, duals], wanted, rcond=None)[0] * scale[duals]
    elif rows.any():
        from scipy.sparse.linalg import lsqr

        z[duals] += lsqr(pattern.sparse(values[0])[rows][:, duals], wanted, atol=1e-14, btol=1e-14)[0] * scale[duals]
    return z


def linearised(state: State, pinned: Mask, damping: Array | float) -> Array:
    """The Jacobian of a `state`'s conditions, in which each `pinned` unknown has the row of an identity matrix.

    The `damping` is a proximal term. It keeps the matrix regular where duals or variables are not unique.
    """
    pattern = state.pattern
    values = np.where(pinned[:, pattern.rows], 0, state.matrix)
    proximal = np.where(state.is_variable, state.conditions.scales.curvature / state.give, state.size / state.z_scale)
    values[:, pattern.diagonal] += np.where(pinned, 1, -damping * proximal)
    return values


def _step(state: State, found: _Residuals, damping: Array, most: float) -> tuple[Array, Array]:
    """The next point, and how far it was cut back to its bounds. No variable moves by more than `most` of its scale."""
    scale = state.z_scale
    step = state.pattern.solve(linearised(state, found.pinned, damping), -found.miss, scale)
    if len(step) == 1 and state.conditions.has_fixed_points and not (np.abs(step) < _WILD * scale).all():
        # In a game with linear gains, each year's conditions settle how the next year's effort is shared, and none
        # settle the first's. No damping on the diagonal mends such a matrix.
        step[0] = state.pattern.least_squares(linearised(state, found.pinned, 0.0)[0], -found.miss[0], scale[0])
    reach = np.max(np.abs(step) / scale, axis=1, where=state.is_variable, initial=most)
    free = np.where(found.pinned, found.target, state.z + step * (most / reach)[:, None])
    moved = np.clip(free, *_limits(state))
    return moved, free - moved


def _limits(state: State) -> tuple[Array, Array]:
    """The bounds of the unknowns. A dual has none."""
    conditions = state.conditions
    return np.where(state.is_variable, conditions.low, -np.inf), np.where(state.is_variable, conditions.high, np.inf)


def _sides(state: State) -> Array:
    """−1 for a variable on its lower bound or a constraint whose dual presses on it, 1 for the upper, or else 0."""
    low = state.conditions.low
    high = state.conditions.high
    sides = np.where(state.is_variable, 1.0 * (state.z >= high) - (state.z <= low), np.sign(state.z))
    return np.where(np.isfinite(np.where(sides < 0, low, high)), sides, 0)


def _residuals(state: State, overshoot: Array, held: Array) -> _Residuals:
    """Choose the active set. The last step's `overshoot` of a bound counts towards it, and the `held` sides stay."""
    low = state.conditions.low
    high = state.conditions.high
    variable = state.is_variable
    probe = np.where(held == 0, state.levels + overshoot + state.give * state.duals, held * np.inf)
    active = (probe <= low) | (probe >= high) | (low == high)
    bound = np.where(probe <= low, low, high)
    pinned = (active == variable) | state.idle
    target = np.where(state.idle, state.z, np.where(variable, bound, 0))
    miss = np.where(pinned, state.z - target, state.residual - np.where(variable, 0, bound))
    error = np.max(np.abs(miss) / np.where(pinned, state.z_scale, state.size), axis=1, initial=0)
    error[~np.isfinite(state.residual).all(axis=1) | np.isnan(error)] = np.inf
    return _Residuals(pinned, target, miss, error)


def _rounded(state: State, pinned: Mask, target: Array, solved: Mask) -> tuple[State, Mask]:
    """At the `solved` points, put whatever is within rounding of 0 or a bound exactly there."""
    floor, ceiling = _limits(state)
    z = np.where(pinned, target, np.where(state.vanishing, 0, state.z))
    z = np.where(z - floor <= state.rounding, floor, np.where(ceiling - z <= state.rounding, ceiling, z))
    z = np.where(solved[:, None], z, state.z)
    if not np.array_equal(z, state.z):
        state = state.conditions.at(z)
    return state, solved & np.isfinite(state.residual).all(axis=1)
