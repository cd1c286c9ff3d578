"""How a solution of the optimality conditions moves when the parameters move one way.

By the implicit function theorem the move dz solves J·dz = −(∂F/∂p)·dp, where F are the conditions and J is their
Jacobian under the active set. A bound that is active with a dual of 0 may hold or be left, so that the derivative is
one-sided. That is a linear complementarity problem, which is solved by turning such bounds until none is wrong.
"""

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
"""The most changes of the active set in one move."""


class Slopes:
    """A program's sparse derivatives at the one point of a `state`.

    `rows`, `low` and `high` are those of the conditions and the bounds in p. `report_x` and `report_p` are those of the
    reported numbers. Fixed-point parameters follow x and the other parameters.
    """

    def __init__(self, state: State) -> None:
        conditions = state.conditions
        n = state.n
        z = _inside(state)
        function = _compiled(conditions.system.program)
        outputs = call(function, z[:n], z[n:] * conditions.weights[n:], state.p[0])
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
    x, y, p = (ca.SX.sym("s", size) for size in (program.n, program.m, len(program.parameters)))
    slopes = [ca.jacobian(each, p) for each in (program.rows(x, y, p), *program.bounds(p))]
    slopes += [ca.jacobian(each(x, p), by) for each in (program.fixed_point_map, program.report) for by in (x, p)]
    return ca.Function("slopes", [x, y, p], slopes)


def _inside(state: State) -> Array:
    """The point, just inside its bounds. There the slopes of h**a at h = 0 have their limits."""
    z = state.z[0]
    inward = np.where(z >= state.conditions.high, -1e-100, 1e-100) * state.conditions.scales.levels
    return np.where(state.is_variable & (z == 0), inward, z)


def times(matrix: Any, vector: Array) -> Array:
    """The product of a `matrix` of slopes and a `vector` of moves. An infinite slope counts only if it moves."""
    moving = np.flatnonzero(vector)
    return matrix[:, moving] @ vector[moving]


@dataclass(frozen=True, eq=False)
class Direction:
    """The derivative of a solution along one move of the parameters."""

    tangent: "Tangent"
    """Where the move starts. Its duals differ from the first ones if those cannot follow."""
    dz: Array
    """The derivative of the unknowns."""
    free: Array
    """A direction in which the solution can move at no cost; 0 where it is unique."""
    unit: float
    """The move's size, as a share of the scales."""
    woken: Mask
    """The idle variables that come to have an effect."""


class Tangent:
    """The conditions, linearised at the one point of a `state`. One factorisation serves all moves of an active set."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.slopes = Slopes(state)
        self.matrix = state.pattern.sparse(state.matrix[0]).tocsr()
        at_low, at_high = (side[0] for side in state.active)
        self.side = at_high.astype(float) - at_low
        """1 on an upper bound and −1 on a lower one; 0 on both or none."""
        self.active = at_low | at_high
        self.idle = state.idle[0]
        self.dual_scale = np.where(state.is_variable, state.size[0], state.conditions.scales.duals)
        self.weak = (self.side != 0) & (np.abs(state.duals[0]) <= _ZERO * self.dual_scale) & ~self.idle
        """The bounds that are active with a dual of 0."""
        self._factored = lru_cache(maxsize=8)(self._factor)

    def _factor(self, key: bytes) -> tuple[Any, Array]:
        """A solver for the pinned unknowns in `key`, and a direction in which its solutions are not unique."""
        state = self.state
        pinned = np.frombuffer(key, dtype=bool)[None]
        shape = state.pattern
        scale = state.z_scale[0]
        exact, damped = (linearised(state, pinned, d)[0] * scale[shape.columns] for d in (0, _DAMPING))
        if self.weak.any():
            # A variable that leaves 0 meets the infinite curvature of h**1.5, which the state holds as 0.
            steep = (state.conditions.at(_inside(state)).matrix - state.matrix)[0, shape.diagonal] * scale
            for values in (exact, damped):
                values[shape.diagonal] += np.where(self.weak & ~pinned[0], steep, 0)
        norms = np.maximum(shape.row_maxima(damped), 1e-300)
        matrix = shape.sparse(exact / norms[shape.rows])
        try:
            inverse = shape.factored(damped / norms[shape.rows])
        except RuntimeError:
            # Along a chain of empty stocks the damping enters a pivot squared, which rounding can make exactly 0.
            inverse = shape.factored((exact + 1e3 * (damped - exact)) / norms[shape.rows])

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
        """The one-sided derivative along `dp`, with the weights held still. None if the solution jumps or ends.

        Each weakly active bound either holds, with a dual of the right sign, or is left on the right side.
        A move that is mere rounding error beside `least`, the inverse of its parameter's size, is measured by that.
        The duals may move to another vertex of their polyhedron so many `pivots` times.
        """
        state = self.state
        slopes = self.slopes
        variable = state.is_variable
        scale = state.z_scale[0]
        levels = state.conditions.scales.levels
        push = times(slopes.rows, dp)
        bound = np.where(self.side > 0, times(slopes.high, dp), times(slopes.low, dp)) * self.active
        sizes = np.concatenate([push / (state.size[0] + state.row_scale), bound / levels])
        unit = float(np.abs(sizes[np.isfinite(sizes)]).max(initial=0))
        if unit <= 1e-13 * least:
            unit = least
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
            if not wrong.any():
                break
            if turn >= 20:
                # Turning one bound at a time, always the first, cannot go round in circles (Murty's rule).
                wrong[wrong.argmax() + 1 :] = False
            held ^= wrong
        else:
            return None
        if np.abs(drift / scale).max() > 1e-2 * np.abs(dz / scale).max() + 1e-3 * unit:
            # The linear system has no solution with these duals.
            other = pivots and self._pivoted(drift)
            return other.move(dp, least, pivots - 1) if other else None
        woken = self.idle & (np.abs(change) > _ZERO * unit * state.row_scale)
        return Direction(self, np.where(np.abs(dz) < 1e-12 * unit * scale, 0, dz), free, unit, woken)

    def _pivoted(self, drift: Array) -> "Tangent | None":
        """Where active constraints come to disagree, their duals run along `drift` until one of them is 0."""
        state = self.state
        variable = state.is_variable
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
