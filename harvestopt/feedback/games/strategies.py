"""The strategies of a feedback Nash equilibrium: their prices, and the path that they lead along.

Strategies are a `ValueFunction` with a column for each player, whose maximiser is `Nash`.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from harvestopt.bellman.first_order import Decision, YearDerivatives
from harvestopt.bellman.nash import Nash
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.simulator import each_year
from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.model.players import with_gains
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Mask

Strategies: TypeAlias = ValueFunction[Decision]

_RESTING = 1e-9
"""Stocks that move by less than this share in a year have come to rest."""
_STEP = 1e-3
"""The share by which a stock is moved, for the slopes of the players' values."""


def stage_game(
    game: Problem, years: int | None = None, final: int | None = None, random: bool = False
) -> YearDerivatives:
    """One year of a `game`, compiled. If it is `random`, the shocks are drawn. The rest is as for a `FeasibleSet`."""
    transition = Transition(with_gains(game))
    shocks = Shocks(game) if random else None
    return YearDerivatives(FeasibleSet(transition, typical_sizes(transition), years, final, shocks))


def nash_of(strategies: Strategies) -> Nash:
    """The maximiser of some `strategies`."""
    assert isinstance(strategies.maximiser, Nash)
    return strategies.maximiser


class Play(NamedTuple):
    """The strategies, carried out with the parameters at their means. Arrays are by year, and then by row."""

    stocks: Array
    controls: Array
    multipliers: Array
    exact: Mask
    rests: Mask
    """By row alone: whether the stocks have come to rest."""


def played(strategies: Strategies, stocks: Array, years: int, least: int = 0) -> Play:
    """Some `strategies` from rows of `stocks`, for some `years` or until all rows rest after the `least` of them."""
    feasible = strategies.feasible
    history = [stocks]
    decisions: list[Decision] = []
    rests = np.zeros(len(stocks), dtype=bool)

    def policy(year: int, now: Array) -> Array:
        decisions.append(decisions[-1] if rests.all() else strategies.decide(now, year))
        return decisions[-1].controls

    def within_bounds(year: int, now: Array, after: Array) -> Array:
        after = after.clip(*feasible.transition.stock_bounds(year + 1))
        return np.where(np.isfinite(after), after, now)

    for year, move in enumerate(each_year(feasible.transition, policy, stocks, range(years), within_bounds)):
        if year > feasible.last_change and not feasible.years:
            size = np.abs(move.after) + 1e-3 * feasible.sizes.stocks
            rests = np.all(np.abs(move.after - history[-1]) <= _RESTING * size, axis=1)
        history.append(move.after)
        if rests.all() and year + 1 >= least:
            break
    parts = {name: np.array([vars(each)[name] for each in decisions]) for name in ("controls", "multipliers", "exact")}
    return Play(stocks=np.array(history), rests=rests, **parts)


def stock_prices(strategies: Strategies, stocks: Array, year: int = 0) -> Array:
    """∂V/∂stock in a `year`, by row, player and stock, from the equilibria on both sides of the rows of `stocks`.

    The envelope theorem does not give them, since the other players respond to the stocks.
    """
    feasible = strategies.feasible
    n = stocks.shape[1]
    steps = _STEP * (np.abs(stocks) + 1e-3 * feasible.sizes.stocks)[:, None] * np.eye(n)
    sides = (stocks[:, None] + np.array([steps, -steps])).clip(*feasible.transition.stock_bounds(year))
    up, down = strategies.decide(sides.reshape(-1, n), year).value.reshape(2, len(stocks), n, -1)
    change = np.where(np.abs(up - down) > 1e-9 * nash_of(strategies).stakes + 1e-14 * np.abs(up), up - down, 0)
    return (change / (sides[0] - sides[1]).sum(axis=2, keepdims=True)).transpose(0, 2, 1)


def stays_on_grid(strategies: Strategies, stocks: Array, decision: Decision) -> Mask:
    """The rows of `stocks` whose `decision` of year 0 is an equilibrium that leads to where V is known."""
    return decision.exact & strategies.box.covers(
        strategies.feasible.transition.step(stocks, decision.controls, 0).after
    )
