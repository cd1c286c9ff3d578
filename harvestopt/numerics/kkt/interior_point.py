"""A primal-dual interior-point method for many small programs at once: maximise f(u) subject to c(u) ≤ 0.

IPOPT takes milliseconds for each program. The Bellman operator has one at every node, and solves them in one batch.

The method takes Newton steps on the optimality conditions with a logarithmic barrier, whose weight falls as the
iterate nears the central path (Fiacco and McCormick; see Nocedal and Wright, Numerical Optimization, chapter 19). A
program has converged when the weight is 10⁻¹¹ and Newton's decrement is below it. It fails after 50 steps.

A program may be a game, in which each player maximises their own f over their own variables. A constraint that
several players obey then has one multiplier for all of them, which gives Rosen's normalised equilibrium. No one
function rises in a game, so that short steps take the place of the line search.
"""

from typing import NamedTuple, Protocol

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask

_LEAST_BARRIER = 1e-11
_STIFFNESS = 1e9
"""The weight of the quadratic penalty on an equality, as in the augmented Lagrangian method."""
_FEASIBLE = 1e-9
_ITERATIONS = 50
_BACKTRACKS = 12
_LONGEST_IN_GAME = 0.25
"""The most that a player moves a variable in one step, as a share of its span."""


class Programs(Protocol):
    """Each method takes the numbers of some programs, and a row of variables for each."""

    @property
    def owners(self) -> Mask:
        """By player and variable, whether the player chooses it. A plain program has one player."""

    @property
    def reach(self) -> Array:
        """By constraint and variable, 1 if the variable's owner obeys the constraint, and otherwise 0."""

    def values(self, rows: Indices, u: Array) -> tuple[Array, Array]:
        """The objective f and the constraints c. In a game, f only tells where all players' gains are defined."""

    def derivatives(self, rows: Indices, u: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The gradient of f, the Hessian of f − multipliers·c, and the Jacobian of c.

        In a game, each variable's row of the gradient and the Hessian is that of its owner's Lagrangian.
        """


class Maximum(NamedTuple):
    """The solutions, with a row for each program."""

    u: Array
    multipliers: Array
    """The gain in f from allowing each c one unit more."""
    converged: Mask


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
        A row of variables for each program. It is best a little inside the bounds.
    bounds : (array, array)
        The lowest and the highest value of each variable. One that ends at a bound is put exactly on it.
    spans : array
        The typical range of each variable, by row.
    equalities : array of bool
        The constraints that are c(u) = 0.
    barrier : float
        The first weight of the logarithmic barrier. A smaller one stays closer to the start.
    """
    iterate = _Iterate(programs, start, bounds, spans, equalities, barrier)
    converged = np.zeros(len(start), dtype=bool)
    rows = np.flatnonzero(np.isfinite(iterate.f + iterate.c.sum(axis=1) + iterate.f_units.sum(axis=1)))
    for _ in range(_ITERATIONS):
        if not len(rows):
            break
        converged[rows], stuck = iterate.advance(rows)
        rows = rows[~converged[rows] & ~stuck]
    binding = iterate.equal | (iterate.multipliers > iterate.slacks)
    # The barrier holds each variable off its bounds. Without it, Newton's step either reaches a bound or stops short.
    own = slice(len(equalities), None)
    pulls = np.where(converged[:, None], iterate.multipliers[:, own], 0) / (iterate.bends @ np.abs(iterate.sides.T))
    reached = (converged[:, None] & (pulls > iterate.slacks[:, own])) @ iterate.sides
    u = np.select([reached < 0, reached > 0], [*bounds], start + spans * (iterate.y + pulls @ iterate.sides))
    multipliers = np.nan_to_num(iterate.unscaled(slice(None), np.where(binding, iterate.multipliers, 0)))
    return Maximum(np.where(np.isfinite(u), u, start), multipliers, converged)


class _Iterate:
    """The state of all programs, in units in which the variables y, f and each c vary by about 1.

    The finite bounds are the last constraints. The arguments are those of `maximize`.
    """

    def __init__(
        self,
        programs: Programs,
        start: Array,
        bounds: tuple[Array, Array],
        spans: Array,
        equalities: Mask,
        barrier: float,
    ) -> None:
        self.programs = programs
        self.start = start
        self.spans = spans
        self.is_game = len(programs.owners) > 1
        rows = np.arange(len(start))
        finite = np.isfinite(bounds).ravel()
        identity = np.eye(start.shape[1])
        self.sides = np.vstack([-identity, identity])[finite]
        room = np.hstack([start - bounds[0], bounds[1] - start]) / np.tile(spans, 2)
        self.room = np.where(np.tile(spans, 2) > 0, room, 1)[:, finite]

        f, c = programs.values(rows, start)
        gradient, hessian, jacobian = programs.derivatives(rows, start, np.zeros_like(c))
        curvature = np.abs(np.einsum("ijj->ij", hessian)) * spans**2
        changes = (np.abs(gradient) * spans + 0.01 * curvature) @ programs.owners.T @ programs.owners
        self.f_units = changes + 1e-13 * np.abs(f)[:, None] + 1e-300
        """For each variable, the unit of its owner's f. Players may count their gains in different money."""
        # A multiplier is measured in the smallest unit of the players whom it costs.
        reach = programs.reach * (jacobian != 0)
        self.price_unit = np.where(reach, self.f_units[:, None], self.f_units.max(axis=1)[:, None, None]).min(axis=2)
        reach = programs.reach * self.price_unit[:, :, None] / self.f_units[:, None]
        self.reach = np.pad(reach, [(0, 0), (0, len(self.sides)), (0, 0)], constant_values=1)
        slopes = np.einsum("ijk,ik->ij", np.abs(jacobian), spans)
        # A constraint that binds and that no variable moves has no interior to stay in. Its unit switches it off.
        self.c_unit = np.where((slopes > 0) | (c < 0), slopes + np.abs(c), np.inf)

        self.y = np.zeros_like(start)
        self.f, self.c = self._scaled(rows, self.y, f, c)
        self.equal = np.pad(equalities & (slopes > 0), [(0, 0), (0, len(self.sides))])
        self.slacks = np.where(self.equal, 0, np.maximum(-self.c, 10 * barrier))
        self.multipliers = np.where(self.equal, 0, barrier / self.slacks)
        self.barrier = np.full(len(start), barrier)
        self.bends = np.ones_like(start)
        """By how much the Lagrangian curves downwards along each variable, but at least 1."""

    def _scaled(self, rows: Indices, y: Array, f: Array, c: Array) -> tuple[Array, Array]:
        c = np.where(np.isinf(self.c_unit[rows]), -1, c / self.c_unit[rows])
        return f / self.f_units[rows, 0], np.hstack([c, y @ self.sides.T - self.room[rows]])

    def unscaled(self, rows: Indices | slice, multipliers: Array) -> Array:
        """Some `multipliers` of the programs' own constraints, in the programs' own units."""
        return multipliers[:, : self.c_unit.shape[1]] * self.price_unit[rows] / self.c_unit[rows]

    def _derivatives(self, rows: Indices) -> tuple[Array, Array, Array]:
        spans = self.spans[rows]
        u = self.start[rows] + spans * self.y[rows]
        gradient, hessian, jacobian = self.programs.derivatives(rows, u, self.unscaled(rows, self.multipliers[rows]))
        scale = spans / self.f_units[rows]
        jacobian = jacobian * spans[:, None] / self.c_unit[rows, :, None]
        sides = np.broadcast_to(self.sides, (len(rows), *self.sides.shape))
        return gradient * scale, hessian * spans[:, None] * scale[:, :, None], np.concatenate([jacobian, sides], axis=1)

    def advance(self, rows: Indices) -> tuple[Mask, Mask]:
        """Take one Newton step in some `rows`. Gives those that have converged, and those that cannot go on."""
        slacks = self.slacks[rows]
        multipliers = self.multipliers[rows]
        barrier = self.barrier[rows]
        equal = self.equal[rows]
        gradient, hessian, jacobian = self._derivatives(rows)
        self.bends[rows] = np.fmax(-np.einsum("ijj->ij", hessian), 1)

        # The slacks and the multipliers are eliminated, which leaves one small linear system in the variables.
        residual = self.c[rows] + slacks
        weights = np.where(equal, _STIFFNESS, multipliers / slacks)
        forces = np.where(equal, multipliers, barrier[:, None] / slacks) + weights * residual
        obeyed = (jacobian * self.reach[rows]).transpose(0, 2, 1)
        ascent = gradient - np.einsum("ikj,ij->ik", obeyed, forces)
        step = _newton_step(obeyed @ (weights[:, :, None] * jacobian) - hessian, ascent, self.programs.owners)
        moved = np.einsum("ijk,ik->ij", jacobian, step)
        target = forces + weights * moved
        slack_step = np.where(equal, 0, -residual - moved)

        longest = _LONGEST_IN_GAME if self.is_game else 1
        length = np.minimum(_to_boundary(slacks, slack_step, equal), longest / np.abs(step).max(1, initial=longest))
        taken = self._line_search(rows, step, slack_step, length, 2 * np.abs(target).max(axis=1, initial=0))
        multiplier_step = target - multipliers
        self.multipliers[rows] += _to_boundary(multipliers, multiplier_step, equal)[:, None] * multiplier_step

        # Newton's decrement tells how far the point was from the central path.
        decrement = np.abs((step * ascent) @ self.programs.owners.T).sum(axis=1)
        violation = np.abs(self.c[rows] + self.slacks[rows]).max(axis=1, initial=0)
        near = (decrement <= np.where(taken == 1, 30, 1) * barrier) & (violation <= np.maximum(10 * barrier, _FEASIBLE))
        self.barrier[rows] = np.where(near, np.maximum(np.minimum(barrier / 5, barrier**1.5), _LEAST_BARRIER), barrier)
        return near & (barrier == _LEAST_BARRIER) & (decrement <= barrier), ~(taken > 1e-8) & ~near

    def _line_search(self, rows: Indices, step: Array, slack_step: Array, length: Array, penalty: Array) -> Array:
        """Move each row as far along its step as does not lower its merit. Gives the shares of the steps taken.

        The merit is f with the barrier, less a `penalty` on infeasibility. In a game it only has to be defined.
        """

        def merit(some: Indices, f: Array, c: Array, slacks: Array) -> Array:
            logs = np.log(np.where(self.equal[rows[some]], 1, slacks)).sum(axis=1)
            return f + self.barrier[rows[some]] * logs - penalty[some] * np.abs(c + slacks).sum(axis=1)

        least = merit(np.arange(len(rows)), self.f[rows], self.c[rows], self.slacks[rows])
        least -= 1e-14 * (np.abs(self.f[rows]) + 10 * penalty) + 0.1 * self.barrier[rows]
        if self.is_game:
            least[:] = -np.inf
        taken = np.zeros(len(rows))
        some = np.flatnonzero(np.isfinite(step).all(axis=1))
        for backtracks in range(_BACKTRACKS):
            if not len(some):
                break
            own = rows[some]
            share = length[some, None] / 3**backtracks
            y = self.y[own] + share * step[some]
            f, c = self._scaled(own, y, *self.programs.values(own, self.start[own] + self.spans[own] * y))
            slacks = self.slacks[own] + share * slack_step[some]
            # A constraint that holds with room to spare needs no residual.
            slacks = np.where(~self.equal[own] & (-c > slacks / 2), -c, slacks)
            accepted = merit(some, f, c, slacks) > least[some]
            for state, trial in ((self.y, y), (self.f, f), (self.c, c), (self.slacks, slacks)):
                state[own[accepted]] = trial[accepted]
            taken[some[accepted]] = share[accepted, 0]
            some = some[~accepted]
        return taken


def _newton_step(matrix: Array, ascent: Array, owners: Mask) -> Array:
    """Solve matrix·step = ascent by row. The step is NaN where the matrix is not finite.

    Where a player's f curves upwards in their own variables, that curvature's sign is turned, so that the step climbs.
    """
    usable = np.all(np.isfinite(matrix), axis=(1, 2))
    matrix = np.where(usable[:, None, None], matrix, 0)
    roots = np.sqrt(np.maximum(np.abs(np.einsum("ijj->ij", matrix)), 1e-12))
    matrix = matrix / roots[:, None] / roots[:, :, None]
    for own in owners:
        block = (slice(None), *np.ix_(own, own))
        if own.sum() > 1:
            values, vectors = np.linalg.eigh(matrix[block])
            matrix[block] = (vectors * (np.abs(values) + 1e-14)[:, None]) @ vectors.transpose(0, 2, 1)
        else:
            matrix[block] = np.abs(matrix[block]) + 1e-14
    step = np.linalg.solve(matrix, (ascent / roots)[:, :, None])[:, :, 0] / roots
    return np.where(usable[:, None], step, np.nan)


def _to_boundary(values: Array, steps: Array, free: Mask) -> Array:
    """The longest share of the `steps`, up to all, that keeps those `values` above 0 that are not `free`."""
    return np.where((steps < 0) & ~free, -0.9995 * values / steps, 1).min(axis=1, initial=1)
