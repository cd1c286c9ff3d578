"""A primal-dual interior-point method for many small programs at once: maximise f(u) subject to c(u) ≤ 0.

IPOPT takes milliseconds for each. The Bellman operator has one at every node, and solves them all in one batch.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask

LEAST_BARRIER = 1e-11
STIFFNESS = 1e9
"""An equality is held as by a spring of this stiffness, whose rest point its multiplier moves."""
_FEASIBLE = 1e-9
_ITERATIONS, _HALVINGS = 50, 12


class Programs(Protocol):
    """Each method takes the numbers of some programs, and a row of variables for each."""

    def values(self, rows: Indices, u: Array) -> tuple[Array, Array]:
        """f and c."""

    def derivatives(self, rows: Indices, u: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The gradient of f, the Hessian of f − multipliers·c, and the Jacobian of c."""


class Maximum(NamedTuple):
    """A row for each program."""

    u: Array
    multipliers: Array
    """The gain in f from allowing each c one unit more."""
    converged: Mask


@dataclass
class _Iterate:
    """All is scaled to about 1. The finite bounds are the last constraints."""

    y: Array
    f: Array
    c: Array
    slacks: Array
    multipliers: Array
    barrier: Array


class _Scaled:
    """The programs in units in which the variables, f and each c vary by about 1."""

    def __init__(self, programs: Programs, start: Array, low: Array, high: Array, spans: Array) -> None:
        self.programs, self.start, self.spans, rows = programs, start, spans, np.arange(len(start))
        unit, finite = np.eye(start.shape[1]), np.isfinite([*low, *high])
        self.sides = np.vstack([-unit, unit])[finite]
        room = np.hstack([start - low, high - start]) / np.tile(spans, 2)
        self.room = np.where(np.tile(spans, 2) > 0, room, 1)[:, finite]
        f, c = programs.values(rows, start)
        self.m = c.shape[1]
        gradient, hessian, jacobian = programs.derivatives(rows, start, np.zeros_like(c))
        curved = np.abs(np.einsum("ijj->ij", hessian)) * spans**2
        self.f_unit = (np.abs(gradient) * spans + 0.01 * curved).sum(axis=1) + 1e-13 * np.abs(f) + 1e-300
        slopes = np.einsum("ijk,ik->ij", np.abs(jacobian), spans)
        # No variable moves such a constraint, so that it has no interior to stay in.
        self.c_unit = np.where((slopes > 0) | (c < 0), slopes + np.abs(c), np.inf)

    def u(self, rows: Indices, y: Array) -> Array:
        return self.start[rows] + self.spans[rows] * y

    def values(self, rows: Indices, y: Array) -> tuple[Array, Array]:
        f, c = self.programs.values(rows, self.u(rows, y))
        c = np.where(np.isinf(self.c_unit[rows]), -1, c / self.c_unit[rows])
        return f / self.f_unit[rows], np.hstack([c, y @ self.sides.T - self.room[rows]])

    def unscaled(self, rows: Indices, multipliers: Array) -> Array:
        return multipliers[:, : self.m] * self.f_unit[rows, None] / self.c_unit[rows]

    def derivatives(self, rows: Indices, y: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        gradient, hessian, jacobian = self.programs.derivatives(rows, self.u(rows, y), self.unscaled(rows, multipliers))
        spans, unit = self.spans[rows], self.f_unit[rows, None]
        jacobian = jacobian * spans[:, None] / self.c_unit[rows, :, None]
        sides = np.broadcast_to(self.sides, (len(rows), *self.sides.shape))
        hessian = hessian * spans[:, None] * (spans / unit)[:, :, None]
        return gradient * spans / unit, hessian, np.concatenate([jacobian, sides], axis=1)


@np.errstate(all="ignore")
def maximize(
    programs: Programs, start: Array, bounds: tuple[Array, Array], spans: Array, equalities: Mask, barrier: float = 1e-4
) -> Maximum:
    """The local maximum of each program near its start.

    Parameters
    ----------
    programs : Programs
        The functions.
    start : array
        A row of variables for each program.
    bounds : (array, array)
        The lowest and the highest value of each variable. One that ends at a bound is put exactly on it.
    spans : array
        The typical range of each variable, by row.
    equalities : array of bool
        The constraints that are c(u) = 0.
    barrier : float
        The first weight of the logarithmic barrier. A smaller one stays closer to the start.
    """
    (low, high), inset = bounds, 10 * barrier
    scaled = _Scaled(programs, start.clip(low + inset * spans, high - inset * spans), low, high, spans)
    every, y = np.arange(len(start)), np.zeros_like(start)
    f, c = scaled.values(every, y)
    equal = np.append(equalities, np.zeros(len(scaled.sides), dtype=bool)) & np.ones_like(c, dtype=bool)
    equal[:, : scaled.m] &= np.isfinite(scaled.c_unit)
    slacks = np.where(equal, 0, np.maximum(-c, inset))
    state = _Iterate(y, f, c, slacks, np.where(equal, 0, barrier / slacks), np.full(len(start), barrier))
    converged, rows = np.zeros(len(start), dtype=bool), every[np.isfinite(f + c.sum(axis=1) + scaled.f_unit)]
    for _ in range(_ITERATIONS):
        if not len(rows):
            break
        converged[rows], stuck = _advance(scaled, state, rows, equal[rows])
        rows = rows[~converged[rows] & ~stuck]
    binding = equal | (state.multipliers > state.slacks)
    reached = (binding & converged[:, None])[:, scaled.m :] @ scaled.sides
    u = np.where(reached < 0, low, np.where(reached > 0, high, scaled.u(every, state.y)))
    multipliers = np.nan_to_num(scaled.unscaled(every, np.where(binding, state.multipliers, 0)))
    return Maximum(np.where(np.isfinite(u), u, start), multipliers, converged)


def _advance(scaled: _Scaled, state: _Iterate, rows: Indices, equal: Mask) -> tuple[Mask, Mask]:
    """Take one Newton step. Gives the rows that have converged, and those that cannot go on."""
    slacks, multipliers, barrier = state.slacks[rows], state.multipliers[rows], state.barrier[rows, None]
    gradient, hessian, jacobian = scaled.derivatives(rows, state.y[rows], multipliers)
    residual = state.c[rows] + slacks
    weights = np.where(equal, STIFFNESS, multipliers / slacks)
    pulls = np.where(equal, multipliers, barrier / slacks) + weights * residual
    matrix = jacobian.transpose(0, 2, 1) @ (weights[:, :, None] * jacobian) - hessian
    ascent = gradient - np.einsum("ijk,ij->ik", jacobian, pulls)
    step = _solved(matrix, ascent)
    moved = np.einsum("ijk,ik->ij", jacobian, step)
    target, slack_step = pulls + weights * moved, np.where(equal, 0, -residual - moved)

    length = np.minimum(to_boundary(slacks, slack_step, equal), 1 / np.abs(step).max(axis=1, initial=1))
    penalty = 2 * np.abs(target).max(axis=1, initial=0)
    taken = _line_search(scaled, state, rows, equal, step, slack_step, length, penalty)
    multipliers += to_boundary(multipliers, target - multipliers, equal)[:, None] * (target - multipliers)
    state.multipliers[rows] = multipliers

    # Newton's decrement tells how far the point was from the central path.
    decrement, barrier = np.abs(np.einsum("ij,ij->i", step, ascent)), barrier[:, 0]
    violation = np.abs(state.c[rows] + state.slacks[rows]).max(axis=1, initial=0)
    near = (decrement <= np.where(taken == 1, 30, 1) * barrier) & (violation <= np.maximum(10 * barrier, _FEASIBLE))
    state.barrier[rows] = np.where(near, np.maximum(np.minimum(barrier / 5, barrier**1.5), LEAST_BARRIER), barrier)
    return near & (barrier == LEAST_BARRIER) & (decrement <= barrier), ~(taken > 1e-8) & ~near


def _solved(matrix: Array, ascent: Array) -> Array:
    """Newton's step. Where f curves upwards, the curvature's sign is turned, so that the step still climbs."""
    usable = np.asarray(np.isfinite(matrix).all(axis=(1, 2)))
    matrix = np.where(usable[:, None, None], matrix, 0)
    roots = np.sqrt(np.maximum(np.abs(np.einsum("ijj->ij", matrix)), 1e-12))
    eigenvalues, vectors = np.linalg.eigh(matrix / roots[:, None] / roots[:, :, None])
    along = np.einsum("ijk,ij->ik", vectors, ascent / roots) / np.maximum(np.abs(eigenvalues), 1e-14)
    return np.where(usable[:, None], np.einsum("ijk,ik->ij", vectors, along) / roots, np.nan)


def to_boundary(values: Array, steps: Array, free: Mask) -> Array:
    """The longest share of the steps, up to all, that keeps the values above 0."""
    return np.asarray(np.where((steps < 0) & ~free, -0.9995 * values / steps, 1).min(axis=1, initial=1))


def _line_search(
    scaled: _Scaled,
    state: _Iterate,
    rows: Indices,
    equal: Mask,
    step: Array,
    slack_step: Array,
    length: Array,
    penalty: Array,
) -> Array:
    """Move each row as far along its step as does not lower its merit. Gives the shares of the steps that are taken."""

    def merit(some: Indices, f: Array, c: Array, slacks: Array) -> Array:
        logs = np.log(np.where(equal[some], 1, slacks)).sum(axis=1)
        return np.asarray(f + state.barrier[rows[some]] * logs - penalty[some] * np.abs(c + slacks).sum(axis=1))

    some, taken = np.arange(len(rows)), np.zeros(len(rows))
    before = merit(some, state.f[rows], state.c[rows], state.slacks[rows])
    before -= 1e-14 * (np.abs(state.f[rows]) + 10 * penalty) + 0.1 * state.barrier[rows]
    some = some[np.isfinite(step).all(axis=1)]
    for halvings in range(_HALVINGS):
        if not len(some):
            break
        own, share = rows[some], length[some, None] / 3**halvings
        y = state.y[own] + share * step[some]
        f, c = scaled.values(own, y)
        slacks = state.slacks[own] + share * slack_step[some]
        # A constraint that holds with room to spare needs no residual.
        slacks = np.where(~equal[some] & (-c > slacks / 2), -c, slacks)
        better = merit(some, f, c, slacks) >= before[some]
        done = own[better]
        state.y[done], state.f[done], state.c[done], state.slacks[done] = (
            y[better],
            f[better],
            c[better],
            slacks[better],
        )
        taken[some[better]], some = share[better, 0], some[~better]
    return taken
