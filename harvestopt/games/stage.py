"""One year of a game at many stocks at once: the Nash equilibrium, if each player has a value function for next year.

A primal-dual interior-point method solves all players' first-order conditions together. A constraint that several
players obey has one multiplier for all of them, which is Rosen's normalised equilibrium. A scan of each player's own
controls then looks for a better reply that lies farther off.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.dynamics.bellman import scan
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.spline import SplineGrid
from harvestopt.dynamics.transition import Transition
from harvestopt.modeling.players import obeys, with_gains
from harvestopt.modeling.records import Problem
from harvestopt.solvers.compiled import Array, Indices, Mask, call

_ITERATIONS = 60
_LEAST_BARRIER = 1e-11
_STIFFNESS = 1e9
"""An equality is held as by a spring of this stiffness, whose rest point its multiplier moves."""
_ROUNDS = 3
"""The most times that a scan may move a player."""
_OUTCOMES = 30


class Continuation(NamedTuple):
    """Each player's value function of next year's stocks."""

    grid: SplineGrid
    coefficients: Array
    """By player."""

    def __call__(self, stocks: Array) -> Array:
        """By row of `stocks` and player."""
        return np.column_stack([self.grid.interpolate(each, stocks) for each in self.coefficients])


class Play(NamedTuple):
    """A row for each row of stocks."""

    controls: Array
    worth: Array
    """By player: the expected gain, and the discounted value of next year's stocks."""
    multipliers: Array
    """Of the rules."""
    solved: Mask


class StageGame:
    """The year of a game.

    Parameters
    ----------
    game : Problem
        A regime with players.
    years : int, optional
        The length of a game with a free end. None for an endless one.
    final : int, optional
        The year at whose start the rules on the final stocks hold.
    random : bool
        Whether the model's shocks are drawn.
    """

    def __init__(self, game: Problem, years: int | None = None, final: int | None = None, random: bool = False) -> None:
        self.game, self.players = game, game.regime.players
        self.transition = year = Transition(with_gains(game))
        self.sizes, self.shocks = typical_sizes(year), Shocks(game) if random else None
        self.feasible = FeasibleSet(year, self.sizes, years, final, self.shocks)
        self.owns = np.array([np.isin(year.controls, player.controls) for player in self.players])
        """By player and control."""
        holders = np.ones((len(self.feasible.origins), len(self.players)), dtype=bool)
        for i in np.flatnonzero(self.feasible.origins < len(game.rules)):
            holders[i] = [obeys(game.spec, player, game.rules[self.feasible.origins[i]]) for player in self.players]
        self.holders = holders
        """By constraint and player."""
        self._compile()

    def _compile(self) -> None:
        year, count = self.transition, len(self.players)
        x, u, p = year.symbolic["step"].sx_in()
        after, gains = year.symbolic["step"](x, u, p)[0], year.symbolic["values"](x, u, p)[-count:]
        self._outcome = ca.Function("outcome", [x, u, p], [after, gains], {"cse": True})
        slopes, bends = ca.SX.sym("slopes", year.n, count), ca.SX.sym("bends", year.n**2, count)
        effects, gradient, jacobian = ca.jacobian(after, u), ca.SX(year.k, 1), ca.SX(year.k, year.k)
        for i, own in enumerate(self.owns):
            hessian, slope = ca.hessian(gains[i] + ca.dot(slopes[:, i], after), u)
            mine = ca.diag(ca.sparsify(ca.DM(1.0 * own)))
            gradient += mine @ slope
            jacobian += mine @ (hessian + effects.T @ ca.reshape(bends[:, i], year.n, year.n) @ effects)
        outputs = [ca.densify(gradient), ca.densify(jacobian.T)]
        self._conditions = ca.Function("conditions", [x, u, p, ca.vec(slopes), ca.vec(bends)], outputs, {"cse": True})
        x, u, now, then = arguments = self.feasible.symbolic.sx_in()
        constraints = self.feasible.symbolic(*arguments)[2]
        multipliers, reach = ca.SX.sym("multipliers", constraints.numel()), 1.0 * self.holders @ self.owns
        normals = ca.jacobian(constraints, u)
        pulls = (normals * ca.sparsify(ca.DM(reach))).T @ multipliers
        outputs = [ca.densify(normals.T), ca.densify(ca.jacobian(pulls, u).T)]
        self._normals = ca.Function("normals", [x, u, now, then, multipliers], outputs, {"cse": True})
        self._reach = np.vstack([reach, np.ones((2 * year.k, year.k))])

    def outcomes(self, year: int) -> tuple[Array, Array]:
        """The parameters in each outcome of a `year`, and their probabilities."""
        if not self.shocks:
            return self.transition.parameters(year)[None], np.ones(1)
        order = max((order for order in range(2, 10) if self.shocks.count(order) <= _OUTCOMES), default=2)
        found = self.shocks.quadrature(year, order)
        return self.shocks.parameters(year, found.values), found.probabilities

    def drawn(self, stocks: Array, controls: Array, year: int) -> tuple[Array, Array, Array]:
        """The stocks, the controls and the parameters, with a row for each outcome of each row."""
        parameters = self.outcomes(year)[0]
        if len(parameters) == 1:
            return stocks, controls, parameters[0]
        return (
            stocks.repeat(len(parameters), axis=0),
            controls.repeat(len(parameters), axis=0),
            np.tile(parameters, (len(stocks), 1)),
        )

    def mean(self, values: Array, year: int) -> Array:
        """Over the outcomes of each row."""
        probabilities = self.outcomes(year)[1]
        return np.asarray(probabilities @ values.reshape(len(values) // len(probabilities), len(probabilities), -1))

    def step(self, stocks: Array, controls: Array, year: int) -> tuple[Array, Array]:
        """Next year's stocks in each outcome, and each player's expected gain."""
        after, gains = call(self._outcome, *self.drawn(stocks, controls, year))
        return after.clip(*self.transition.stock_bounds(year + 1)), self.mean(gains, year)

    def excess(self, stocks: Array, controls: Array, year: int) -> Array:
        """Of each constraint. One that does not apply is −1."""
        excess = call(self.feasible.symbolic, stocks, controls, *self.feasible.parameters(year))[2]
        excess[:, self.feasible.lapsed(year)] = -1
        return excess

    @np.errstate(all="ignore")
    def deviations(self, stocks: Array, controls: Array, player: int, year: int, count: int) -> tuple[Array, Mask]:
        """About `count` other controls of one `player`, by row and number; and which of them that player may choose."""
        own = self.owns[player]
        lattice = scan(count, int(own.sum()))
        shares = np.zeros((len(lattice), len(own)))
        shares[:, own] = lattice
        rows, others = stocks.repeat(len(shares), axis=0), controls.repeat(len(shares), axis=0)
        trials = np.where(own, self.feasible.controls(rows, np.tile(shares, (len(stocks), 1)), year), others)
        return trials.reshape(len(stocks), len(shares), -1), self.allows(rows, trials, player, year).reshape(
            len(stocks), -1
        )

    def allows(self, stocks: Array, controls: Array, player: int, year: int) -> Mask:
        """Which rows keep a `player`'s constraints."""
        excess = self.excess(stocks, controls, year)
        excess = np.where(self.feasible.equalities & (excess != -1), np.abs(excess), excess)
        return np.asarray((excess[:, self.holders[:, player]] <= 0).all(axis=1))

    @np.errstate(all="ignore")
    def solve(self, stocks: Array, later: Continuation, year: int, start: Array | None = None) -> Play:
        """The equilibrium at each row of `stocks`, near the controls `start` unless a player has a better reply."""
        light = self.feasible.controls(stocks, np.full((len(stocks), self.transition.k), 0.2 / len(self.players)), year)
        play = self._local(stocks, light if start is None else start, later, year, 1e-2 if start is None else 1e-5)
        if start is not None and len(rows := np.flatnonzero(~play.solved)):
            _put(play, rows, self._local(stocks[rows], light[rows], later, year, 1e-2))
        rows = np.arange(len(stocks))
        for _ in range(_ROUNDS):
            moved, controls = np.zeros(len(rows), dtype=bool), play.controls[rows]
            for i in np.flatnonzero(self.owns.any(axis=1)).tolist():
                trials, allowed = self.deviations(
                    stocks[rows], play.controls[rows], i, year, 9 * int(self.owns[i].sum())
                )
                after, gains = self.step(
                    stocks[rows].repeat(trials.shape[1], axis=0), trials.reshape(-1, trials.shape[2]), year
                )
                worth = (
                    gains[:, i]
                    + self.game.rho * self.mean(later.grid.interpolate(later.coefficients[i], after), year)[:, 0]
                )
                worth = np.where(allowed, np.nan_to_num(worth.reshape(allowed.shape), nan=-np.inf), -np.inf)
                size = np.abs(play.worth[rows, i]) + 1e-3 * np.abs(gains[:, i][np.isfinite(gains[:, i])]).mean()
                better = worth.max(axis=1) > play.worth[rows, i] + 1e-7 * size
                controls[better] = np.where(
                    self.owns[i], trials[better, worth.argmax(axis=1)[better]], controls[better]
                )
                moved |= better
            if not len(rows := rows[moved]):
                return play
            _put(play, rows, self._local(stocks[rows], controls[moved], later, year, 1e-5))
        play.solved[rows] = False
        return play

    def _first_order(self, stocks: Array, controls: Array, later: Continuation, year: int) -> tuple[Array, Array]:
        """The slope of each control's owner's worth, and its Jacobian."""
        arguments, k = self.drawn(stocks, controls, year), self.transition.k
        after = call(self._outcome, *arguments)[0]
        slopes, bends = zip(
            *(later.grid.derivatives(self.game.rho * each, np.nan_to_num(after)) for each in later.coefficients),
            strict=True,
        )
        found = call(self._conditions, *arguments, np.hstack(slopes), np.hstack([b.reshape(len(b), -1) for b in bends]))
        return self.mean(found[0], year), self.mean(found[1], year).reshape(-1, k, k)

    def _local(self, stocks: Array, start: Array, later: Continuation, year: int, first_barrier: float) -> Play:
        """In units in which the controls, the worth and each constraint vary by about 1."""
        (low, high), k, spans = (
            self.transition.control_bounds(year),
            self.transition.k,
            self.feasible.spans(stocks, year),
        )
        spans, parameters = np.maximum(spans, 1e-300), self.feasible.parameters(year)
        u = start.clip(low + 10 * first_barrier * spans, high - 10 * first_barrier * spans)
        for _ in range(40):
            if not (
                undefined := ~np.isfinite(
                    self.step(stocks, u, year)[1].sum(axis=1) + self.excess(stocks, u, year).sum(axis=1)
                )
            ).any():
                break
            u[undefined] = (0.7 * u + 0.3 * self.transition.idle(year))[undefined]
        own, sides = len(self.holders), np.vstack([-np.eye(k), np.eye(k)])
        applies = np.append(~np.isin(range(own), self.feasible.lapsed(year)), np.isfinite([*low, *high]))
        equal = np.append(self.feasible.equalities, np.zeros(2 * k, dtype=bool)) & applies

        def normals_at(rows: Indices, multipliers: Array) -> tuple[Array, Array]:
            normals, curved = (
                np.nan_to_num(a, posinf=0, neginf=0)
                for a in call(self._normals, stocks[rows], u[rows], *parameters, multipliers)
            )
            normals = np.hstack([normals.reshape(len(rows), own, k), np.broadcast_to(sides, (len(rows), 2 * k, k))])
            return normals * applies[:, None] * spans[rows, None], curved.reshape(-1, k, k)

        def excess_at(rows: Indices, controls: Array) -> Array:
            return np.where(
                applies, np.hstack([self.excess(stocks[rows], controls, year), low - controls, controls - high]), -1
            )

        rows = every = np.arange(len(stocks))
        gradient, jacobian = self._first_order(stocks, u, later, year)
        unit = (np.abs(gradient) * spans + 0.01 * np.abs(np.einsum("ijj->ij", jacobian)) * spans**2).max(
            axis=1
        ) + 1e-300
        reach, c = np.abs(normals_at(every, np.zeros(own))[0]).sum(axis=2), excess_at(every, u)
        # No control moves such a constraint, so that it has no interior to stay in.
        c_unit, idle = reach + np.abs(c) + 1e-300, reach == 0
        c, equal = np.where(idle, -1, c / c_unit), equal & ~idle
        slacks, barrier = np.where(equal, 0, np.maximum(-c, first_barrier)), np.full(len(stocks), first_barrier)
        duals, solved = np.where(equal, 0, first_barrier / slacks), np.zeros(len(stocks), dtype=bool)
        for turn in range(_ITERATIONS):
            s, m, fixed, mu = slacks[rows], duals[rows], equal[rows], barrier[rows, None]
            if turn:
                gradient, jacobian = self._first_order(stocks[rows], u[rows], later, year)
            normals, curved = normals_at(rows, (np.where(idle[rows], 0, m) * unit[rows, None] / c_unit[rows])[:, :own])
            normals, scale = normals / c_unit[rows, :, None], spans[rows] / unit[rows, None]
            felt = (normals * self._reach).transpose(0, 2, 1)
            weights, residual = np.where(fixed, _STIFFNESS, m / s), c[rows] + s
            pulls = np.where(fixed, m, mu / s) + weights * residual
            matrix = (
                felt @ (weights[:, :, None] * normals) + (curved - jacobian) * scale[:, :, None] * spans[rows, None]
            )
            ascent = gradient * scale - np.einsum("ikj,ij->ik", felt, pulls)
            step = self._newton_step(matrix, ascent)
            moved = np.einsum("ijk,ik->ij", normals, step)
            target, slack_step = pulls + weights * moved, np.where(fixed, 0, -residual - moved)
            length = np.minimum(_to_boundary(s, slack_step, fixed), 0.25 / np.abs(step).max(axis=1, initial=0.25))
            for _ in range(12):
                trial = u[rows] + length[:, None] * step * spans[rows]
                excess = excess_at(rows, trial)
                if (
                    defined := np.isfinite(excess.sum(axis=1) + self.step(stocks[rows], trial, year)[1].sum(axis=1))
                ).all():
                    break
                length = np.where(defined, length, length / 2.2)
            u[rows[defined]], c[rows[defined]] = (
                trial[defined],
                np.where(idle[rows], -1, excess / c_unit[rows])[defined],
            )
            s = s + length[:, None] * slack_step
            slacks[rows] = np.where(~fixed & (-c[rows] > s / 2), -c[rows], s)
            duals[rows] = m + _to_boundary(m, target - m, fixed)[:, None] * (target - m)
            decrement, mu = np.abs(step * ascent).sum(axis=1), mu[:, 0]
            near = (decrement <= 30 * mu) & (np.abs(c[rows] + slacks[rows]).max(axis=1) <= np.maximum(10 * mu, 1e-9))
            solved[rows] = near & (mu == _LEAST_BARRIER)
            barrier[rows] = np.where(near, np.maximum(np.minimum(mu / 10, mu**1.5), _LEAST_BARRIER), mu)
            if not len(rows := rows[~solved[rows] & defined]):
                break
        binding = (equal | (duals > slacks)) & ~idle & solved[:, None]
        u = np.where(binding[:, own : own + k], low, np.where(binding[:, own + k :], high, u))
        after, gains = self.step(stocks, u, year)
        multipliers = np.where(binding, duals * unit[:, None] / c_unit, 0)[:, : len(self.game.rules)]
        worth = gains + self.game.rho * self.mean(later(np.nan_to_num(after)), year)
        return Play(u, worth, multipliers, solved & np.isfinite(worth).all(axis=1))

    def _newton_step(self, matrix: Array, ascent: Array) -> Array:
        """Where a player's worth curves upwards in their own controls, that sign is turned, so that the step climbs."""
        matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
        roots = np.sqrt(np.maximum(np.abs(np.einsum("ijj->ij", matrix)), 1e-12))
        matrix = matrix / roots[:, None] / roots[:, :, None]
        for own in self.owns[self.owns.any(axis=1)]:
            block = (slice(None), *np.ix_(own, own))
            values, vectors = (
                np.linalg.eigh(matrix[block]) if own.sum() > 1 else (matrix[block][:, 0], 1 + 0 * matrix[block])
            )
            matrix[block] = (vectors * (np.abs(values) + 1e-12)[:, None]) @ vectors.transpose(0, 2, 1)
        return np.asarray(np.linalg.solve(matrix, np.nan_to_num(ascent / roots)[:, :, None])[:, :, 0] / roots)


def _to_boundary(values: Array, steps: Array, free: Mask) -> Array:
    """The longest share of the steps, up to all, that keeps the values above 0."""
    return np.asarray(np.where((steps < 0) & ~free, -0.995 * values / steps, 1).min(axis=1, initial=1))


def _put(play: Play, rows: Indices, other: Play) -> None:
    for own, new in zip(play, other, strict=True):
        own[rows] = new
