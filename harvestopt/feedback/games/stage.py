"""One year of a game at many stocks at once: the Nash equilibrium, if each player has a value function for next year.

All players' first-order conditions are solved together. A scan of each player's own controls then looks for a better
reply that lies farther off.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.bellman.bellman import scan
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.feedback.games.interior_point import InteriorPoint
from harvestopt.model.players import obeys, with_gains
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices, Mask, call
from harvestopt.numerics.spline import SplineGrid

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
        holders = np.ones((len(self.feasible.constraints.origins), len(self.players)), dtype=bool)
        for i in np.flatnonzero(self.feasible.constraints.origins < len(game.rules)):
            holders[i] = [
                obeys(game, player, game.rules[self.feasible.constraints.origins[i]]) for player in self.players
            ]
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
        x, u, now, then = arguments = self.feasible.constraints.symbolic.sx_in()
        constraints = self.feasible.constraints.symbolic(*arguments)[2]
        multipliers, reach = ca.SX.sym("multipliers", constraints.numel()), 1.0 * self.holders @ self.owns
        normals = ca.jacobian(constraints, u)
        pulls = (normals * ca.sparsify(ca.DM(reach))).T @ multipliers
        outputs = [ca.densify(normals.T), ca.densify(ca.jacobian(pulls, u).T)]
        self._normals = ca.Function("normals", [x, u, now, then, multipliers], outputs, {"cse": True})
        self.reach = reach
        """By constraint and control: whether its owner obeys it."""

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
        excess = call(self.feasible.constraints.symbolic, stocks, controls, *self.feasible.parameters(year))[2]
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
        excess = np.where(self.feasible.constraints.equalities & (excess != -1), np.abs(excess), excess)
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

    def first_order(self, stocks: Array, controls: Array, later: Continuation, year: int) -> tuple[Array, Array]:
        """The slope of each control's owner's worth, and its Jacobian."""
        arguments, k = self.drawn(stocks, controls, year), self.transition.k
        after = call(self._outcome, *arguments)[0]
        slopes, bends = zip(
            *(later.grid.derivatives(self.game.rho * each, np.nan_to_num(after)) for each in later.coefficients),
            strict=True,
        )
        found = call(self._conditions, *arguments, np.hstack(slopes), np.hstack([b.reshape(len(b), -1) for b in bends]))
        return self.mean(found[0], year), self.mean(found[1], year).reshape(-1, k, k)

    def normals(self, stocks: Array, controls: Array, multipliers: Array, year: int) -> tuple[Array, Array]:
        """The constraints' Jacobian; and that of what they take, at some `multipliers`, from each control's owner."""
        found = call(self._normals, stocks, controls, *self.feasible.parameters(year), multipliers)
        normals, curved = (np.nan_to_num(part, posinf=0, neginf=0) for part in found)
        return normals.reshape(len(stocks), -1, self.transition.k), curved.reshape(len(stocks), -1, self.transition.k)

    def _local(self, stocks: Array, start: Array, later: Continuation, year: int, barrier: float) -> Play:
        controls, multipliers, solved = InteriorPoint(self, stocks, later, year, start, barrier).solve()
        after, gains = self.step(stocks, controls, year)
        worth = gains + self.game.rho * self.mean(later(np.nan_to_num(after)), year)
        return Play(controls, worth, multipliers[:, : len(self.game.rules)], solved & np.isfinite(worth).all(axis=1))


def _put(play: Play, rows: Indices, other: Play) -> None:
    for own, new in zip(play, other, strict=True):
        own[rows] = new
