"""How a solution of the optimality conditions moves when the parameters move one way."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csr_array, diags_array

from harvestopt.numerics.compiled import Array, Mask, call, pattern
from harvestopt.numerics.kkt.newton import linearised
from harvestopt.numerics.kkt.system import State
from harvestopt.numerics.solvers.program import Program

_DAMPING = 1e-10
_ZERO = 1e-8
"""A dual, or a step past a bound, is 0 below this share of its scale."""
_TURNS = 200


class Slopes:
    """A program's sparse derivatives at one point. Fixed-point parameters follow x and the other parameters."""

    def __init__(self, state: State) -> None:
        conditions, n = state.conditions, state.n
        z, p = _inside(state), state.p[0]
        function = _compiled(conditions.system.program)
        outputs = call(function, z[:n], z[n:] * conditions.weights[n:], p)
        rows, self.low, self.high, tie_x, tie_p, report_x, report_p = (
            csr_array((values, pattern(function.sparsity_out(i))), shape=function.size_out(i))
            for i, values in enumerate(outputs)
        )
        k = tie_p.shape[0]
        self.rows = diags_array(np.where(state.is_variable, 1 / conditions.weights, 1)) @ (rows + rows[:, :k] @ tie_p)
        self.report_x = report_x + report_p[:, :k] @ tie_x
        self.report_p = report_p + report_p[:, :k] @ tie_p


@lru_cache(maxsize=2)
def _compiled(program: Program) -> ca.Function:
    x, y, p = ca.SX.sym("x", program.n), ca.SX.sym("y", program.m), ca.SX.sym("p", len(program.parameters))
    (low, high), report, fixed_point = program.bounds(p), program.report(x, p), program.fixed_point_map(x, p)
    pairs = [
        (program.rows(x, y, p), p),
        (low, p),
        (high, p),
        (fixed_point, x),
        (fixed_point, p),
        (report, x),
        (report, p),
    ]
    return ca.Function("slopes", [x, y, p], [ca.jacobian(*pair) for pair in pairs])


def _inside(state: State) -> Array:
    """The point, just inside its bounds. There the slopes of h**a at h = 0 have their limits."""
    z, conditions = state.z[0], state.conditions
    inward = np.where(z >= conditions.high, -1e-100, 1e-100) * conditions.scales.levels
    return np.where(state.is_variable & (z == 0), inward, z)


def times(matrix: Any, vector: Array) -> Array:
    """The product, in which an infinite slope counts only if its parameter moves."""
    moving = np.flatnonzero(vector)
    return np.asarray(matrix[:, moving] @ vector[moving])


@dataclass(frozen=True, eq=False)
class Direction:
    tangent: "Tangent"
    """Where the move starts. Its duals differ from the first ones if those cannot follow."""
    dz: Array
    free: Array
    """A direction in which the solution can move at no cost; 0 where it is unique."""
    unit: float
    """The move's size, as a share of the scales."""
    woken: Mask
    """The idle variables that come to have an effect."""


class Tangent:
    """The conditions, linearised at one point. One factorisation serves all moves with the same active set."""

    def __init__(self, state: State) -> None:
        self.state, conditions = state, state.conditions
        self.slopes, self.matrix = Slopes(state), state.pattern.sparse(state.matrix[0]).tocsr()
        at_low, at_high = (side[0] for side in state.active)
        self.side = at_high.astype(float) - at_low
        """1 on an upper bound and −1 on a lower one; 0 on both or none."""
        self.active, self.idle = at_low | at_high, state.idle[0]
        self.dual_scale = np.where(state.is_variable, state.size[0], conditions.scales.duals)
        self.weak = (self.side != 0) & (np.abs(state.duals[0]) <= _ZERO * self.dual_scale) & ~self.idle
        self._factored = lru_cache(maxsize=8)(self._factor)

    def _factor(self, key: bytes) -> tuple[Any, Array]:
        """A solver for the pinned unknowns in `key`, and a direction in which its solutions are not unique."""
        state, pinned = self.state, np.frombuffer(key, dtype=bool)[None]
        shape, scale = state.pattern, state.z_scale[0]
        exact, damped = (linearised(state, pinned, d)[0] * scale[shape.columns] for d in (0, _DAMPING))
        if self.weak.any():
            # A variable that leaves 0 meets the infinite curvature of h**1.5, which the state holds as 0.
            steep = (state.conditions.at(_inside(state)).matrix - state.matrix)[0, shape.diagonal] * scale
            for values in (exact, damped):
                values[shape.diagonal] += np.where(self.weak & ~pinned[0], steep, 0)
        norms = np.maximum(shape.row_maxima(damped), 1e-300)
        matrix, inverse = shape.sparse(exact / norms[shape.rows]), shape.factored(damped / norms[shape.rows])

        def solve(right: Array, start: Array) -> tuple[Array, Array]:
            """Refinement removes the damping. Its last correction stays large where there is no solution."""
            for _ in range(6):
                correction = inverse(right / norms - matrix @ start)
                start = start + correction
            return start * scale, correction * scale

        free = solve(np.zeros(shape.size), np.random.default_rng(0).uniform(1, 2, shape.size))[0]
        return solve, np.where(np.abs(free) > 1e-5 * scale, free, 0)

    @np.errstate(all="ignore")
    def move(self, dp: Array, least: float = 0.0, pivots: int = _TURNS) -> Direction | None:
        """The one-sided derivative along dp, with the weights held still. None if the solution jumps or ends.

        Each weakly active bound either holds, with a dual of the right sign, or is left on the right side.
        A move that is mere rounding error beside `least`, the inverse of its parameter's size, is measured by that.
        """
        state, slopes = self.state, self.slopes
        variable, scale, levels = state.is_variable, state.z_scale[0], state.conditions.scales.levels
        push = times(slopes.rows, dp)
        bound = np.where(self.side > 0, times(slopes.high, dp), times(slopes.low, dp)) * self.active
        sizes = np.concatenate([push / (state.size[0] + state.row_scale), bound / levels])
        unit = float(np.abs(sizes[np.isfinite(sizes)]).max(initial=0))
        unit = unit if unit > 1e-13 * least else least
        held = self.active & ~self.weak
        for turn in range(_TURNS):
            pinned = (held == variable) | self.idle
            right = np.where(pinned, bound * variable, bound * ~variable - push)
            if not np.isfinite(right).all():
                return None
            solve, free = self._factored(pinned.tobytes())
            dz, drift = solve(right, np.zeros(len(right)))
            change = self.matrix @ dz + push
            past = self.side * (np.where(variable, dz, change) - bound) / levels
            pull = self.side * np.where(variable, change, dz) / self.dual_scale
            wrong = self.weak & (np.where(held, -pull, past) > _ZERO * unit)
            endless = np.abs(drift / scale).max() > 1e-2 * np.abs(dz / scale).max() + 1e-3 * unit
            if not wrong.any():
                break
            # Turning one bound at a time, always the first, cannot go round in circles.
            held = held ^ (wrong if turn < 20 else np.arange(len(wrong)) == wrong.argmax())
        else:
            return None
        if not endless:
            woken = self.idle & (np.abs(change) > _ZERO * unit * state.row_scale)
            return Direction(self, np.where(np.abs(dz) < 1e-12 * unit * scale, 0, dz), free, unit, woken)
        other = self._pivoted(drift) if pivots else None
        return other.move(dp, least, pivots - 1) if other else None

    def _pivoted(self, drift: Array) -> "Tangent | None":
        """Where active constraints come to disagree, their duals run along `drift` until one of them is 0."""
        state, variable = self.state, self.state.is_variable
        shares = np.abs(drift / state.z_scale[0])
        if shares[variable].max() > 1e-4 * shares.max():
            return None
        drift = np.where(variable | (shares < 1e-7 * shares.max()), 0, drift)
        falling = -self.side * np.where(variable, self.matrix @ drift, drift)
        blocking = (falling > 1e-7 * shares.max() * self.dual_scale) & ~self.weak
        if not blocking.any():
            return None
        length = (np.abs(state.duals[0]) / falling)[blocking].min()
        return Tangent(state.conditions.at(state.z[0] + length * drift))
