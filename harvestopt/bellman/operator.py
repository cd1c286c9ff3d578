"""The Bellman operator: (TV)(x) = max over feasible u of E[gain(x, u) + ρ·V(next(x, u))].

`Bellman` values given controls, and a `Maximiser` finds the best ones. Controls are passed as shares of their ranges.
Where no control is feasible, the least violation is taken at a penalty, which keeps V finite.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from math import prod
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from harvestopt.bellman.approximation import Approximation, Fitted
from harvestopt.bellman.expectation import Expectation
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.trajectory import Move
from harvestopt.model.discounting import Discounting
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


class Moves(NamedTuple):
    """The `Move` of each row over all outcomes of a year."""

    controls: Array
    after: Array
    """Next year's stocks, with a row for each outcome."""
    gain: Array
    """The expected gain."""
    violation: Array
    ratios: Array | float = 1.0
    """The likelihood ratio of the events and moves in each outcome."""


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
    """The discount factor of the long run."""
    expectation: Expectation = field(default_factory=Expectation)

    @cached_property
    def discounting(self) -> Discounting:
        """The discount factors of all years."""
        return replace(self.feasible.problem.discounting, rho=self.rho)

    @cached_property
    def rough(self) -> "Bellman":
        """The same operator with few outcomes, for ranking starts."""
        most = (self.expectation.most or _ROUGH) if self.approximation.interpolates else 2
        return replace(self, expectation=replace(self.expectation, most=most))

    @cached_property
    def option_shares(self) -> Array:
        """A row of shares for each combination of the options. It is NaN for the controls that have none."""
        transition = self.feasible.transition
        sides = [np.linspace(0, 1, len(options)) for options in transition.options.values()]
        shares = np.full((prod(map(len, sides)), transition.k), np.nan)
        shares[:, list(transition.options)] = list(product(*sides))
        return shares

    def scanned(self, count: int) -> Array:
        """A `scan` of about a `count` of shares of the other controls, beside every combination of options."""
        combinations = self.option_shares
        is_free = np.isnan(combinations[0])
        free = scan(count if len(combinations) <= 2 else max(2 * count // len(combinations), 9), int(is_free.sum()))
        shares = combinations.repeat(len(free), axis=0)
        shares[:, is_free] = np.tile(free, (len(combinations), 1))
        return shares

    @cached_property
    def _sampled_gains(self) -> Array:
        """The low end, the middle and the high end of the gains that the controls can bring at the nodes."""
        nodes = self.approximation.nodes
        sample = nodes[:: max(len(nodes) // 50, 1) | 1]
        move = self.moves(sample, self.scanned(33), self.feasible.last_change)
        gains = move.gain[move.violation < 1]
        return np.quantile(gains, [0.01, 0.5, 0.99]) if len(gains) else np.zeros(3)

    @cached_property
    def stake(self) -> float:
        """By how much a year's gain can differ. Unlike the gain itself, that does not grow with a constant in it."""
        low, middle, high = self._sampled_gains
        return max(high - low, 1e-7 * abs(middle)) if high > low else abs(middle) or 1.0

    @property
    def years(self) -> float:
        """So many years' gains make up a present value. With no discounting, ten years of the mean gain stand in."""
        return 1 / (1 - self.rho) if self.rho < 1 else 10

    def size(self, amounts: ArrayLike, *, yearly: bool = False) -> Array:
        """The size of some present values, or of `yearly` amounts, as far as the stocks and controls can move them."""
        return np.minimum(np.abs(amounts), self.stake * (1 if yearly else self.years))

    @cached_property
    def penalty(self) -> float:
        """What a violation of 1 costs. It outweighs any gain that the violation could bring."""
        return _PENALTY * self.stake / max(1 - max([self.rho, *self.discounting.early]), 0.01)

    def gain(self, move: Moves) -> Array:
        """The gain of each `move`. Where an equation is undefined, a low gain stands in for it."""
        return np.where(move.violation < 1, move.gain, self._sampled_gains[0])

    def fitted(self, values: Array) -> Fitted:
        """The function that stands for some `values` at the nodes."""
        return Fitted(self.approximation, self.approximation.fit(values))

    def moves(self, stocks: Array, shares: Array, year: int) -> Moves:
        """A `year` for each row of `stocks` under each of its `shares`, which are by row or the same for all.

        The gain is the expected one, and next year's stocks have a row for each outcome.
        """
        shares = np.broadcast_to(shares, (len(stocks), *shares.shape[-2:]))
        # The rows are stored by column, since NumPy is slow along a short last axis.
        stocks = np.repeat(stocks.T, shares.shape[1], axis=1).T
        shares = np.ascontiguousarray(shares.transpose(2, 0, 1)).reshape(-1, len(stocks)).T
        move = self.feasible.step(stocks, shares, year)
        if not self.expectation.shocks:
            return Moves(*move)
        repeated, *parts, outcomes = self.expectation.spread(year, stocks, *move)
        each = self.feasible.realized(repeated, Move(*parts), year, outcomes)
        ratios = self.feasible.ratios(repeated, each.controls, year, outcomes)
        violation = (each.violation * (ratios > 0)).reshape(len(stocks), -1).max(axis=1)
        return Moves(move.controls, each.after, self.expectation.mean(ratios * each.gain, year), violation, ratios)

    def mean_values(self, stocks: Array, controls: Array, year: int) -> Array:
        """Every stock, control and quantity for rows of `stocks` and `controls`. A quantity is its mean in a `year`."""
        transition = self.feasible.transition
        values = transition.values(stocks, controls, year)
        if shocks := self.expectation.shocks:
            first = transition.n + len(transition.problem.spec.controls)
            stocks, controls, outcomes = self.expectation.spread(year, stocks, controls)
            quantities = transition.values(stocks, controls, shocks.parameters(year, outcomes))[:, first:]
            ratios = np.reshape(self.feasible.ratios(stocks, controls, year, outcomes), (-1, 1))
            values[:, first:] = self.expectation.mean(np.where(ratios > 0, ratios * quantities, 0), year)
        return values

    def following(self, move: Moves, year: int) -> Any:
        """The sparse matrix that takes the coefficients of next year's V to its expectation after each `move`."""
        return self.approximation.matrix(move.after, self.expectation.outcomes(year).probabilities, move.ratios)

    def reward(self, move: Moves) -> Array:
        """The gain of each `move`, less the penalty. That starts with a step, so that no slight violation pays."""
        return self.gain(move) - self.penalty * (move.violation + 0.01 * (move.violation > 0))

    def discounted(self, move: Moves, year: int, later: Fitted) -> Array:
        """ρ·E V after each `move` of a `year`, if next year's V is `later`."""
        return self.discounting.in_year(year) * self.expectation.mean(move.ratios * later(move.after), year)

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
        """The best controls at any rows of `stocks`. Calling `starts` gives shares to start from, by row and number."""

    @property
    def stakes(self) -> Array | float:
        """The operator's `stake`, for each player if there are several."""
        return self.operator.stake

    def node_rewards(self, move: Moves) -> Array:
        """What V counts for a `move` from each node."""
        return self.operator.reward(move)
