"""The Bellman iteration: the fixed point V = TV of the long run, and backward induction for the years before it.

Each round applies the maximiser at the nodes, and a `Method` then updates V. The iteration has converged when V
moves by less than the method's tolerance in a round whose maximum was sought thoroughly. It is given up after the
method's most rounds, or when V has not moved less than before for as many rounds as its patience.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from harvestopt.bellman.approximation import Fitted
from harvestopt.bellman.operator import AnyChoice, Choice, Maximiser
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.numerics.compiled import Array

_TURNPIKE = 300
"""So many years before a free end, the end no longer moves the rule."""


class Update(NamedTuple):
    """V at the nodes after one round."""

    values: Array
    change: float
    """By what share the round moved V."""
    mean_gain: float = 0.0
    """With no discounting, the yearly gain in the long run. V is then relative to the initial stocks."""


@dataclass(frozen=True)
class Method(ABC):
    """How V is updated after each maximisation, and when the iteration stops."""

    tolerance: float
    most_rounds: int
    patience: int
    may_diverge: ClassVar[bool] = False
    """Whether an iteration that diverges ends with its last round that moved V about as little as any."""

    @abstractmethod
    def update(self, maximiser: Maximiser, choice: Choice, values: Array) -> Update:
        """The next V, after the `maximiser` has made a `choice` for the V that has these `values` at the nodes."""


class PolicyIteration(Method):
    """Howard's method: the next V is the value of keeping the chosen controls for ever."""

    def update(self, maximiser: Maximiser, choice: Choice, values: Array) -> Update:
        operator = maximiser.operator
        rho = operator.rho

        def change(other: Array, mean_gain: float = 0) -> float:
            """Each node is measured by its own V, the typical V or a year's gain, whichever is largest."""
            sizes = operator.size(other)
            least = max(
                np.median(sizes), (1 - rho) * sizes.mean(), float(operator.size(mean_gain, yearly=True)), 1e-300
            )
            return (np.abs(other - values) / np.maximum(sizes, least)).max()

        # T is a contraction, so that its fixed point lies within |TV − V|/(1 − ρ) of V.
        if change(choice.value) < self.tolerance * (1 - rho):
            return Update(values, 0)
        found, mean_gain = evaluated(maximiser, choice.shares, values)
        return Update(found, change(found, mean_gain), mean_gain)


def evaluated(maximiser: Maximiser, shares: Array, guess: Array) -> tuple[Array, float]:
    """The value at a `maximiser`'s nodes of keeping some `shares` for ever, and the mean gain as in `Update`.

    The solve starts from a `guess`.
    """
    operator = maximiser.operator
    year = operator.feasible.last_change
    initial = operator.feasible.transition.initial
    move = operator.moves(operator.approximation.nodes, shares[:, None], year)
    rewards = maximiser.node_rewards(move)
    values = operator.approximation.policy_value(rewards, operator.following(move, year), operator.rho, initial, guess)
    if operator.rho < 1:
        return values, 0.0
    mean_gain = float(operator.fitted(values)(initial[None])[0])
    return values - mean_gain, mean_gain


class ValueIteration(Method):
    """The next V is TV, so that the fixed point is the limit of ever longer horizons. That picks a game's equilibrium.

    V has settled when a year more changes it only by a constant. The rest of that geometric series is then added, as
    in MacQueen's bounds; with no discounting, V is taken relative to its median.
    """

    def update(self, maximiser: Maximiser, choice: Choice, values: Array) -> Update:
        rho = maximiser.operator.rho
        found = choice.value
        drift = np.median(found - values, axis=0)
        level = np.median(found, axis=0)
        size = np.ptp(found, axis=0) + 1e-2 * maximiser.stakes
        # A few nodes beside a kink may never settle. The checks judge the stocks that matter.
        change = np.quantile(np.abs(found - values - drift) / size, 0.98, axis=0).max()
        if change > self.tolerance:
            return Update(found, change)
        return Update(found + drift * rho / (1 - rho) if rho < 1 else found - level, change)


@dataclass(frozen=True)
class FixedPoint(Generic[AnyChoice]):
    """Where the iteration ended."""

    last: Update
    choice: AnyChoice
    rounds: int
    converged: bool


def fixed_point(
    maximiser: Maximiser[AnyChoice], method: Method, values: Array, starts: Sequence[Array] = ()
) -> FixedPoint[AnyChoice]:
    """The long run's V by a `maximiser` and a `method`, from its first `values` and some shares as `starts`."""
    operator = maximiser.operator
    changes: list[float] = []
    best = None
    tried = starts
    thorough = True
    while True:
        choice = maximiser.at_nodes(operator.feasible.last_change, operator.fitted(values), tried, thorough)
        last = method.update(maximiser, choice, values)
        values = last.values
        changes.append(last.change)
        still = last.change <= method.tolerance
        # The first round is thorough. Another confirms what the local rounds reach, if V has moved much since.
        converged = still and (thorough or sum(changes) <= 30 * method.tolerance)
        stalled = len(changes) - np.argmin(changes) > method.patience
        if not (best and method.may_diverge) or converged or last.change < 3 * min(changes):
            best = FixedPoint(last, choice, len(changes), converged)
        if converged or (stalled and not still) or len(changes) >= method.most_rounds:
            return best
        thorough = still
        tried = [choice.shares, *starts] if thorough else [choice.shares]


def solve(
    maximiser: Maximiser[AnyChoice],
    method: Method,
    values: Array,
    starts: Sequence[ValueFunction] = (),
    of_year: Callable[[int, Fitted], Maximiser[AnyChoice]] | None = None,
) -> ValueFunction[AnyChoice]:
    """The value function of every year.

    Parameters
    ----------
    maximiser : Maximiser
        It holds the operator.
    method : Method
        It updates V in the long run. A problem with a free end has no use for it.
    values : array
        At the nodes: V after a free end, or else a first guess of the long run's V.
    starts : sequence of ValueFunction
        Other solutions, whose controls the maximiser starts from.
    of_year : callable, optional
        From a year before the long run and next year's V, it gives a maximiser with that year's own nodes.
    """
    operator = maximiser.operator
    feasible = operator.feasible

    def known(year: int, nodes: Array) -> list[Array]:
        return [start.starts(year, nodes)[:, 1] if of_year else start.shares(year, nodes) for start in starts]

    choices = []
    long_run = None
    mean_gain = 0.0
    if not feasible.years:
        long_run = fixed_point(maximiser, method, values, known(feasible.last_change, operator.approximation.nodes))
        values, _, mean_gain = long_run.last
        choices.append(long_run.choice)
    by_year = [operator.fitted(values)]
    for year in reversed(range(feasible.years or feasible.last_change)):
        if feasible.last_change <= year < (feasible.years or 0) - _TURNPIKE:
            choices.append(choices[-1])
            by_year.append(by_year[-1])
            continue
        own = of_year(year, by_year[-1]) if of_year else maximiser
        approximation = own.operator.approximation
        tried = [each.shares for each in choices[-1:]]
        if of_year:
            tried = [tried[0][by_year[-1].approximation.weights(approximation.nodes)[0][0]]]
        choices.append(own.at_nodes(year, by_year[-1], [*tried, *known(year, approximation.nodes)], True))
        by_year.append(own.operator.fitted(approximation.targets(choices[-1], mean_gain)))
    return ValueFunction(
        maximiser,
        by_year[::-1],
        operator.approximation.lattice(),
        choices[::-1],
        mean_gain,
        long_run.rounds if long_run else 0,
        long_run.last.change if long_run else 0,
        not long_run or long_run.converged,
    )
