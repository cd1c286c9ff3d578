"""The Bellman operator on a grid, and the value functions and feedback rules that it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.trajectory import Move
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.distributions import Outcomes
from harvestopt.numerics.grid import Grid

Quadrature = Callable[[int], Outcomes]
"""From a year to the outcomes of its shocks."""

MAX_STOCKS = 4
ALMOST_ONE = 0.9995
"""The discount factor that stands in for a higher one in the long run. The mean gain then outweighs the way there."""
_PENALTY = 100
"""A broken constraint costs up to this many times the spread of the yearly gains, for each year that counts."""
_TURNPIKE = 300
"""So many years before a free end, the end no longer moves the rule."""
_REFINED_YEARS = 40
"""Backward induction refines the controls in the first years, which count most, and only scans them later."""


@lru_cache(maxsize=1)
def certain(year: int) -> Outcomes:
    """The quadrature of a problem with no shocks."""
    return Outcomes(np.empty((1, 0)), np.ones(1))


class Choice(NamedTuple):
    """The best controls that were found at some stocks."""

    shares: Array
    value: Array
    """The reward, and the discounted value of next year's stocks."""


class _Table(NamedTuple):
    """The outcome of every scanned control at every node."""

    rewards: Array
    following: Any


@lru_cache(maxsize=32)
def scan(count: int, controls: int) -> Array:
    """About `count` points of the unit cube, with its corners: a lattice, or for many controls a random sample."""
    side = int((count + 0.5) ** (1 / controls)) if controls else 1
    lattice = list(product(np.linspace(0, 1, side), repeat=controls)) if side > 1 else [[0] * controls, [1] * controls]
    more = count - len(lattice) if controls > 2 else 0
    sample = np.random.default_rng(0).uniform(-0.4, 1.2, (max(more, 0), controls)).clip(0, 1)
    return np.concatenate([np.array(lattice, dtype=float), sample])


class Bellman:
    """(TV)(x) = max over feasible u of E[gain(x, u) + ρ·V(next(x, u))], with V interpolated on a grid.

    The maximum is taken over a scan of the controls' ranges, and refined by a pattern search. Where no control is
    feasible the least violation is taken at a penalty, which keeps V finite.

    Parameters
    ----------
    feasible : FeasibleSet
        The year, its constraints and the kind of end.
    grid : Grid
        The nodes.
    scanned : int
        About how many controls to scan at each node.
    quadrature : callable, optional
        From a year to its outcomes, if the feasible set has shocks.
    """

    def __init__(self, feasible: FeasibleSet, grid: Grid, scanned: int, quadrature: Quadrature = certain) -> None:
        self.quadrature, self.rough = quadrature, self
        """The last is the same operator with few outcomes, for ranking starts."""
        self.shares: list[Array] = []
        """Of a solved endless problem: the best shares at the nodes, by year. The last hold for all later years."""
        self.feasible, self.grid, self.scanned = feasible, grid, scan(scanned, feasible.transition.k)
        rho = feasible.transition.problem.rho
        self.rho = rho if feasible.years else min(rho, ALMOST_ONE)
        sample = grid.nodes[:: max(len(grid.nodes) // 50, 1) | 1]
        move = self._moves(sample, self.scanned, feasible.last_change)
        gains = move.gain[move.violation < 1]
        spread = np.ptp(np.quantile(gains, [0.01, 0.99])) + np.abs(np.median(gains)) if len(gains) else 0
        self.penalty = _PENALTY * (spread or 1.0) / max(1 - self.rho, 0.01)

    def _moves(self, stocks: Array, shares: Array, year: int) -> Move:
        """One row for each row of stocks and each of its shares, which are by row or the same for all.

        The gain is the expected one, and next year's stocks have a row for each outcome.
        """
        shares = np.broadcast_to(shares, (len(stocks), *shares.shape[-2:]))
        # By column, since NumPy is slow along a short last axis.
        stocks = np.repeat(stocks.T, shares.shape[1], axis=1).T
        shares = np.ascontiguousarray(shares.transpose(2, 0, 1)).reshape(-1, len(stocks)).T
        move = self.feasible.step(stocks, shares, year)
        np.nan_to_num(move.gain, copy=False, posinf=0, neginf=0)
        outcomes = self.quadrature(year).values
        if not outcomes.size:
            return move
        each = Move(*(part.repeat(len(outcomes), axis=0) for part in move))
        each = self.feasible.realized(
            stocks.repeat(len(outcomes), axis=0), each, year, np.tile(outcomes, (len(stocks), 1))
        )
        violation = each.violation.reshape(len(stocks), -1).max(axis=1)
        return Move(move.controls, each.after, self.expectation(each.gain, year), violation)

    def expectation(self, values: Array | Mask, year: int) -> Array:
        """The mean over each run of rows, of which there is one for each outcome of a `year`."""
        probabilities = self.quadrature(year).probabilities
        runs = values.reshape(len(values) // len(probabilities), len(probabilities), *values.shape[1:])
        return np.asarray(np.einsum("ij...,j->i...", runs, probabilities))

    def _following(self, move: Move, year: int) -> Any:
        return self.grid.matrix(move.after, self.quadrature(year).probabilities)

    def value_of(self, move: Move, year: int, later: Array) -> Array:
        """The reward, and the discounted expectation of next year's value function `later`."""
        return self._reward(move) + self.rho * self.expectation(self.grid.interpolate(later, move.after), year)

    def _reward(self, move: Move) -> Array:
        # The step keeps a slight violation from ever paying.
        return move.gain - self.penalty * (move.violation + 0.01 * (move.violation > 0))

    def _table(self, year: int) -> _Table:
        move = self._moves(self.grid.nodes, self.scanned, year)
        return _Table(self._reward(move).reshape(len(self.grid.nodes), -1), self._following(move, year))

    def _scan(self, table: _Table, later: Array) -> tuple[Indices, Array]:
        values = table.rewards + self.rho * (table.following @ later).reshape(table.rewards.shape)
        return values.argmax(axis=1), values.max(axis=1)

    def _scanned(self, table: _Table, later: Array) -> Choice:
        best, values = self._scan(table, later)
        return Choice(self.scanned[best], values)

    def best_of(self, stocks: Array, shares: Array, year: int, later: Array) -> Choice:
        """The best of some `shares` for each row of `stocks`, if next year's value function is `later`."""
        values = self.value_of(self._moves(stocks, shares, year), year, later).reshape(len(stocks), -1)
        rows, best = np.arange(len(stocks)), values.argmax(axis=1)
        return Choice(shares[best] if shares.ndim == 2 else shares[rows, best], values[rows, best])

    def refined(self, stocks: Array, choice: Choice, year: int, later: Array, stencil: Array, rounds: int) -> Choice:
        """A better `choice`, from a `stencil` of offsets in [−1, 1] that shrinks in each of some `rounds`."""
        controls = max(stencil.shape[1], 1)
        radius = min(1 / max(len(self.scanned) ** (1 / controls) - 1, 1), 0.3)
        shrinking = min(2 / len(stencil) ** (1 / controls), 0.6)
        for _ in range(rounds):
            trial = self.best_of(stocks, (choice.shares[:, None] + radius * stencil).clip(0, 1), year, later)
            choice, radius = better(choice, trial), radius * shrinking
        return choice

    def greedy(self, stocks: Array, year: int, later: Array, rounds: int = 2) -> Choice:
        """The operator at any rows of `stocks`, with its controls refined for some `rounds`."""
        controls = self.feasible.transition.k
        count = 250 if len(stocks) <= 16 else 81
        choice = self.best_of(stocks, scan(max(count, len(self.scanned)), controls), year, later)
        return self.refined(stocks, choice, year, later, _stencil(count, controls), rounds + (controls > 2))

    def _improved(self, table: _Table, later: Array, year: int, known: Array | None = None) -> Choice:
        """The operator at the nodes. `known` shares are tried beside the scan."""
        choice, nodes = self._scanned(table, later), self.grid.nodes
        if known is not None:
            choice = better(choice, self.best_of(nodes, known[:, None], year, later))
        axes = np.eye(self.feasible.transition.k)
        stencil = 0.5 * np.concatenate([axes, -axes] if len(axes) else [np.empty((1, 0))])
        return self.refined(nodes, choice, year, later, stencil, 4)

    def _evaluated(self, rewards: Array, following: Any, guess: Array) -> Array:
        """The value of keeping one policy for ever: V = reward + ρ·P·V."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import bicgstab, spsolve

        system = eye_array(len(rewards), format="csr") - self.rho * following
        if len(self.grid.axes) > 2:
            # Factors fill in too much on a grid of three or four stocks.
            residual = rewards - system @ guess
            change, failed = bicgstab(system, residual, rtol=1e-7, maxiter=300)
            if not failed:
                return np.asarray(guess + change)
        return np.asarray(spsolve(system.tocsc(), rewards))

    def policy_iteration(self, refinements: int = 2) -> Array:
        """The long run's value function V = TV, by Howard's method: on the scan, and then on refined controls."""
        year, nodes = self.feasible.last_change, self.grid.nodes
        table, rows = self._table(year), np.arange(len(nodes))
        values = np.zeros(len(nodes))
        for turn in range(100):
            best, improved = self._scan(table, values)
            if turn and (improved - values <= 1e-8 * (np.abs(values) + np.abs(np.median(values)))).all():
                break
            values = self._evaluated(
                table.rewards[rows, best], table.following[rows * len(self.scanned) + best], values
            )
        shares = None
        for _ in range(refinements):
            shares = self._improved(table, values, year, shares).shares
            move = self._moves(nodes, shares[:, None], year)
            values = self._evaluated(self._reward(move), self._following(move, year), values)
            self.shares = [shares]
        return values

    def backward_induction(self, last: Array, years: int) -> list[Array]:
        """The value functions of years 0 to `years`, from the `last` of them."""
        values, table, steady = [last], None, self.feasible.last_change
        for year in reversed(range(years)):
            if steady <= year < years - _TURNPIKE:
                values.append(values[-1])
                continue
            if table is None or not steady <= year < years - 2:
                table = self._table(year)
            refine = year < _REFINED_YEARS and len(self.grid.axes) <= 2
            choice = self._improved(table, values[-1], year) if refine else self._scanned(table, values[-1])
            values.append(choice.value)
            if not self.feasible.years:
                self.shares.insert(0, choice.shares)
        return values[::-1]

    def solve(self, refinements: int = 2) -> "ValueFunction":
        """The value function of every year. `refinements` are the rounds of policy iteration on refined controls."""
        feasible = self.feasible
        if not feasible.years:
            return ValueFunction(
                self, self.backward_induction(self.policy_iteration(refinements), feasible.last_change)
            )
        salvage = feasible.transition.salvage(self.grid.nodes, feasible.years)
        salvage = np.where(np.isfinite(salvage), salvage, -self.penalty)
        return ValueFunction(self, self.backward_induction(salvage, feasible.years))


@lru_cache(maxsize=32)
def _stencil(count: int, controls: int) -> Array:
    """Offsets in [−1, 1]. With many controls, each leaves half of them where they are, as on a bound."""
    if controls <= 2:
        return 2 * scan(count, controls) - 1
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (count, controls)) * (rng.random((count, controls)) < 0.5)


def better(one: Choice, other: Choice) -> Choice:
    """The better of two choices, row by row."""
    wins = other.value > one.value
    return Choice(np.where(wins[:, None], other.shares, one.shares), np.where(wins, other.value, one.value))


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """V by year on a grid, and the feedback rule that is greedy for it."""

    operator: Bellman
    values: list[Array]
    """The last holds for all later years."""

    def of(self, year: int) -> Array:
        """The values at the nodes at the start of a `year`."""
        return self.values[min(year, len(self.values) - 1)]

    def __call__(self, stocks: Array, year: int = 0) -> Array:
        """V at rows of `stocks`."""
        return self.operator.grid.interpolate(self.of(year), stocks)

    def rule(self, year: int, stocks: Array) -> Array:
        """The best shares in a `year` for rows of `stocks`: a policy for `FeasibleSet.run`."""
        return self.operator.greedy(stocks, year, self.of(year + 1)).shares
