"""The Bellman operator: (TV)(x) = max over feasible u of E[gain(x, u) + ρ·V(next(x, u))].

`Bellman` values given controls, and a `Maximiser` finds the best ones. Controls are passed as shares of their ranges.
Where no control is feasible, the least violation is taken at a penalty, which keeps V finite.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Generic, Self, TypeVar

import numpy as np

from harvestopt.bellman.approximation import Approximation, Fitted
from harvestopt.bellman.expectation import Expectation
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.trajectory import Move
from harvestopt.numerics.compiled import Array, Indices, Mask

_PENALTY = 100
"""A broken constraint costs up to this many times the spread of the yearly gains, for each year that counts."""
_ROUGH = 12
"""The most outcomes by which starts are ranked."""


@dataclass(frozen=True, eq=False)
class Choice:
    """The best controls that were found, with a row for each row of stocks."""

    shares: Array
    value: Array
    """The expected reward, and the discounted value of next year's stocks."""

    def __getitem__(self, rows: Mask | Indices) -> Self:
        return type(self)(*(part[rows] for part in vars(self).values()))

    def __setitem__(self, rows: Mask | Indices, other: Self) -> None:
        for name, part in vars(self).items():
            part[rows] = getattr(other, name)

    def or_better(self, other: "Choice") -> "Choice":
        """Row by row, this choice or the `other`, whichever is worth more."""
        wins = other.value > self.value
        return Choice(np.where(wins[:, None], other.shares, self.shares), np.where(wins, other.value, self.value))


@lru_cache(maxsize=32)
def scan(count: int, controls: int) -> Array:
    """About `count` shares of some `controls`: a lattice with the corners, and for many controls a random sample."""
    side = int((count + 0.5) ** (1 / controls)) if controls else 1
    lattice = np.outer([0.0, 1.0], np.ones(controls))
    if side > 1:
        lattice = np.array(list(product(np.linspace(0, 1, side), repeat=controls)))
    if controls <= 2:
        return lattice
    sample = np.random.default_rng(0).uniform(-0.4, 1.2, (max(count - len(lattice), 0), controls))
    return np.concatenate([lattice, sample.clip(0, 1)])


@dataclass(frozen=True, eq=False)
class Bellman:
    """The right side of the Bellman equation, for given controls."""

    feasible: FeasibleSet
    """The year, its constraints and the kind of end."""
    approximation: Approximation
    rho: float
    expectation: Expectation = field(default_factory=Expectation)

    @cached_property
    def rough(self) -> "Bellman":
        """The same operator with few outcomes, for ranking starts."""
        return replace(self, expectation=replace(self.expectation, most=self.expectation.most or _ROUGH))

    @cached_property
    def penalty(self) -> float:
        """What a violation of 1 costs. It outweighs any gain that the violation could bring."""
        nodes = self.approximation.nodes
        sample = nodes[:: max(len(nodes) // 50, 1) | 1]
        move = self.moves(sample, scan(33, self.feasible.transition.k), self.feasible.last_change)
        gains = move.gain[move.violation < 1]
        spread = np.ptp(np.quantile(gains, [0.01, 0.99])) + np.abs(np.median(gains)) if len(gains) else 0
        return _PENALTY * (spread or 1.0) / max(1 - self.rho, 0.01)

    def fitted(self, values: Array) -> Fitted:
        """The function that stands for some `values` at the nodes."""
        return Fitted(self.approximation, self.approximation.fit(values))

    def moves(self, stocks: Array, shares: Array, year: int) -> Move:
        """A `year` for each row of `stocks` under each of its `shares`, which are by row or the same for all.

        The gain is the expected one, and next year's stocks have a row for each outcome. An undefined gain is 0.
        """
        shares = np.broadcast_to(shares, (len(stocks), *shares.shape[-2:]))
        # The rows are stored by column, since NumPy is slow along a short last axis.
        stocks = np.repeat(stocks.T, shares.shape[1], axis=1).T
        shares = np.ascontiguousarray(shares.transpose(2, 0, 1)).reshape(-1, len(stocks)).T
        move = self.feasible.step(stocks, shares, year)
        if not self.expectation.shocks:
            move.gain[~np.isfinite(move.gain)] = 0
            return move
        repeated, *parts, outcomes = self.expectation.spread(year, stocks, *move)
        each = self.feasible.realized(repeated, Move(*parts), year, outcomes)
        violation = each.violation.reshape(len(stocks), -1).max(axis=1)
        return Move(move.controls, each.after, self.expectation.mean(each.gain, year), violation)

    def mean_values(self, stocks: Array, controls: Array, year: int) -> Array:
        """Every stock, control and quantity for rows of `stocks` and `controls`. A quantity is its mean in a `year`."""
        transition = self.feasible.transition
        values = transition.values(stocks, controls, year)
        if shocks := self.expectation.shocks:
            first = transition.n + len(transition.problem.spec.controls)
            outcomes, probabilities = self.expectation.outcomes(year)
            pairs = zip(shocks.parameters(year, outcomes), probabilities, strict=True)
            values[:, first:] = sum(p * transition.values(stocks, controls, row)[:, first:] for row, p in pairs)
        return values

    def following(self, move: Move, year: int) -> Any:
        """The sparse matrix that takes the coefficients of next year's V to its expectation after each `move`."""
        return self.approximation.matrix(move.after, self.expectation.outcomes(year).probabilities)

    def reward(self, move: Move) -> Array:
        """The gain of each `move`, less the penalty. That starts with a step, so that no slight violation pays."""
        return move.gain - self.penalty * (move.violation + 0.01 * (move.violation > 0))

    def discounted(self, move: Move, year: int, later: Fitted) -> Array:
        """ρ·E V after each `move` of a `year`, if next year's V is `later`."""
        return self.rho * self.expectation.mean(later(move.after), year)

    def best_of(self, stocks: Array, shares: Array, year: int, later: Fitted) -> Choice:
        """The best of some `shares` for each row of `stocks` in a `year`, if next year's V is `later`."""
        move = self.moves(stocks, shares, year)
        values = (self.reward(move) + self.discounted(move, year, later)).reshape(len(stocks), -1)
        best = np.arange(len(stocks)), values.argmax(axis=1)
        return Choice(np.broadcast_to(shares, (*values.shape, shares.shape[-1]))[best], values[best])


AnyChoice = TypeVar("AnyChoice", bound=Choice)


@dataclass(eq=False)
class Maximiser(ABC, Generic[AnyChoice]):
    """A way to find the best controls of one `operator`'s year, when next year's V is given."""

    operator: Bellman

    @abstractmethod
    def at_nodes(self, year: int, later: Fitted, starts: Sequence[Array], thorough: bool) -> AnyChoice:
        """The best controls at the nodes in a `year`, if next year's V is `later`.

        The `starts` are shares that may be near the best. Unless it is to be `thorough`, it may stay near them.
        """

    @abstractmethod
    def at(self, stocks: Array, year: int, later: Fitted, starts: Callable[[], Array]) -> AnyChoice:
        """The same at any rows of `stocks`. If it wants `starts`, that call gives them by row and number."""

    def node_rewards(self, move: Move) -> Array:
        """What V counts for a `move` from each node."""
        return self.operator.reward(move)
