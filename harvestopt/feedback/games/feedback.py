"""The feedback Nash equilibrium that is the limit of those of ever longer games: backward induction from V = 0."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvestopt.errors import SolveError
from harvestopt.feedback.games.stage import Continuation, Play, StageGame
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.spline import SplineGrid
from harvestopt.progress import report

_MOST_YEARS = 600
_SETTLED = 1e-6
"""Backward induction ends when a year more changes V by a constant, to this share of V's range."""
_RESTING = 1e-9
_NUDGE = 1e-3
_KINKED = 3e-3
"""A polynomial that misses the values by this share of their range does not suit them."""


class Run(NamedTuple):
    """The strategies, carried out with the parameters at their means. By year, and then by row."""

    stocks: Array
    controls: Array
    multipliers: Array
    solved: Mask
    rests: Mask
    """By row: whether the stocks have come to rest."""


@dataclass(frozen=True, eq=False)
class Strategies:
    """Each player's value function by year, and so the controls at any stocks."""

    stage: StageGame
    values: list[Continuation]
    """The last holds for all later years."""
    guide: Array
    """The coefficients of year 0's shares of the controls' ranges, as starts."""
    horizon: int
    """The years of backward induction."""

    @property
    def grid(self) -> SplineGrid:
        """The nodes."""
        return self.values[0].grid

    def of(self, year: int) -> Continuation:
        """The value functions at the start of a `year`."""
        return self.values[min(year, len(self.values) - 1)]

    def play(self, stocks: Array, year: int = 0) -> Play:
        """At rows of `stocks`."""
        shares = np.column_stack([self.grid.interpolate(each, stocks) for each in self.guide]).clip(0, 1)
        return self.stage.solve(stocks, self.of(year + 1), year, self.stage.feasible.controls(stocks, shares, year))

    def prices(self, stocks: Array, year: int = 0) -> Array:
        """∂V/∂stock by row, player and stock, from the equilibria of the year on both sides of the stocks."""
        (low, high), n = self.stage.transition.stock_bounds(year), stocks.shape[1]
        steps = _NUDGE * (np.abs(stocks) + 1e-3 * self.stage.sizes.stocks)[:, None] * np.eye(n)
        sides = (stocks[:, None] + np.array([steps, -steps])).clip(low, high)
        up, down = self.play(sides.reshape(-1, n), year).worth.reshape(2, len(stocks), n, -1)
        change = np.where(np.abs(up - down) > 1e-10 * np.abs(up), up - down, 0)
        return np.asarray(change / (sides[0] - sides[1]).sum(axis=2, keepdims=True)).transpose(0, 2, 1)

    def reaches(self, stocks: Array, play: Play, year: int = 0) -> Mask:
        """The rows whose `play` is an equilibrium that leads to stocks on the grid, where V is known."""
        after = self.stage.transition.step(stocks, play.controls, year).after
        return np.asarray(play.solved & self.grid.covers(after))

    def run(self, stocks: Array, years: int, least: int = 0) -> Run:
        """From rows of `stocks` for some `years`, or until all rest after the `least` of them."""
        transition, history, plays = self.stage.transition, [stocks], list[Play]()
        rests, floor = np.zeros(len(stocks), dtype=bool), 1e-3 * self.stage.sizes.stocks
        while len(plays) < years and not (rests.all() and len(plays) >= least):
            t = len(plays)
            steady = t > self.stage.feasible.last_change and not self.stage.feasible.years
            plays.append(plays[-1] if steady and rests.all() else self.play(history[-1], t))
            after = transition.step(history[-1], plays[-1].controls, t).after.clip(*transition.stock_bounds(t + 1))
            rests = steady & ~(np.abs(after - history[-1]) > _RESTING * (np.abs(after) + floor)).any(axis=1)
            history.append(np.where(np.isfinite(after), after, history[-1]))
        controls, _, multipliers, solved = map(np.array, zip(*plays, strict=True))
        return Run(np.array(history), controls, multipliers, solved, rests)


def title_of(game: Problem) -> str:
    """The model and the regime, for a message."""
    return f"{game.spec.name}, regime {game.regime.name}"


def backward_induction(stage: StageGame, grid: SplineGrid, *, smooth: bool = False) -> Strategies:
    """To the stage's free end; or for an endless game, until a year more changes nothing but a constant.

    It gives up at once if the values were to be `smooth`, and are not.
    """
    game, feasible, nodes = stage.game, stage.feasible, grid.nodes
    levels, controls = np.zeros((len(nodes), len(stage.players))), None

    report(f"backward induction on {len(nodes):,} nodes")

    def fitted(values: Array) -> Continuation:
        return Continuation(grid, np.array([grid.fitted(each) for each in values.T]))

    def earlier(year: int) -> Array:
        nonlocal controls
        play = stage.solve(nodes, fitted(levels), year, controls)
        controls = play.controls
        if not np.isfinite(play.worth).all() or play.solved.mean() < 0.6:
            where = ", ".join(f"{n} = {x:.4g}" for n, x in zip(game.spec.stocks, nodes[~play.solved][0], strict=True))
            raise SolveError(
                f"{title_of(game)}: no equilibrium of one year was found at {where}, and at other nodes. "
                "Check that each player's gain is defined there and has a maximum, also in a last year."
            )
        for each in play.worth.T if smooth else ():
            if np.abs(grid.interpolate(grid.fitted(each), nodes) - each).max() > _KINKED * np.ptp(each):
                raise SolveError(f"{title_of(game)}: the players' value functions are not smooth.")
        return play.worth

    horizon, changes = 0, list[float]()
    while not feasible.years:
        before, levels = levels, earlier(feasible.last_change)
        drift, horizon = np.median(levels - before, axis=0), horizon + 1
        spread = np.ptp(levels, axis=0) + 1e-2 * np.abs(drift) + 1e-9 * np.abs(levels).max() + 1e-300
        # A few nodes beside a kink may never settle. The checks judge the stocks that matter.
        changes.append(float(np.quantile(np.abs(levels - before - drift) / spread, 0.98, axis=0).max()))
        if changes[-1] < _SETTLED:
            levels = levels + drift * game.rho / (1 - game.rho) if game.delta else levels - np.median(levels, axis=0)
            break
        if horizon == _MOST_YEARS or horizon - np.argmin(changes) > 40:
            raise SolveError(
                f"{title_of(game)}: backward induction did not converge. After {horizon} years, one more still moves "
                f"the players' values by {changes[-1]:.1g} of their range. The equilibria of finite games may have no "
                "limit: try a path with a free end, or open-loop strategies."
            )
    values = [fitted(levels)]
    for year in reversed(range(feasible.years or feasible.last_change)):
        levels = earlier(year)
        values.append(fitted(levels))
    assert controls is not None
    return Strategies(
        stage, values[::-1], fitted(feasible.shares(nodes, controls, 0)).coefficients, horizon + len(values) - 1
    )
