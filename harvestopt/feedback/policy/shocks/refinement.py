"""The value function of many stocks, fitted where the stocks go.

One regression cannot be right both on the way to the long run and in it, and an iteration on both at once diverges. So
the long run has one, which solves the Bellman equation, and each year of the approach has its own, by backward
induction. The first level samples the stocks round the best path without chance. Each later level samples those that
the best rule so far visits, with less noise and more ridge functions. The refinement stops when the rule's loss is
bounded within its aim, or when the levels run out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from harvestopt.bellman.approximation import Box, Fitted
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.first_order import YearDerivatives
from harvestopt.bellman.iteration import solve
from harvestopt.bellman.newton import Newton
from harvestopt.bellman.operator import Bellman, scan
from harvestopt.bellman.refinement import Assessed, Refinement, stock_limits
from harvestopt.bellman.regression import FittedIteration, Regression
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.bellman.wide_grid import combinations
from harvestopt.dynamics.feasible import RandomYears
from harvestopt.dynamics.futures import Futures, broken_share
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.dynamics.simulator import Policy, simulate
from harvestopt.feedback.policy.shocks.bound import Appraisal, Bound
from harvestopt.feedback.policy.shocks.first_path import PricedPath
from harvestopt.feedback.policy.shocks.rivals import taking
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.progress import report


class Level(NamedTuple):
    """One step of the refinement. A year of the approach has a third of the long run's nodes and ridges."""

    nodes: int
    ridges: int
    noise: float
    """The standard deviation of the noise on each sampled stock, as a share of it."""


_LEVELS = (Level(360, 0, 0.1), Level(450, 0, 0.08), Level(600, 120, 0.06), Level(1000, 300, 0.04))
_DRIFT = 4
"""The first level's stocks stray from the best path for so many years."""
_RARE = 0.05
_OUTCOMES = 64
"""With more joint outcomes than this, the shocks get a sample in the place of a quadrature."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedSolution(Assessed):
    """The solution at one level."""

    appraisal: Appraisal
    bound: Bound | None = None

    @property
    def rank(self) -> tuple[float, float]:
        """It is higher for a rule that keeps the constraints better, and then for one that surely earns more."""
        least = self.appraisal.value - 2 * self.appraisal.standard_error
        return -round(broken_share(self.appraisal.runs), 3), float(np.nan_to_num(least, nan=-np.inf))


class FittedRefinement(Refinement[Level, FittedSolution]):
    """One problem's way to a rule with a tight bound.

    Parameters
    ----------
    futures : Futures
        The problem and its random numbers. Its feasible set's last change is the first year of the long run.
    path : PricedPath
        The best path without chance.
    settings : Settings
        IPOPT's settings, for the paths that give the bound.
    """

    def __init__(self, futures: Futures, path: PricedPath, settings: Settings) -> None:
        self.futures = futures
        self.path = path
        self.settings = settings
        self.feasible = futures.feasible
        self._functions = YearDerivatives(self.feasible)
        self._expectation = _expectation(futures)
        self._rng = np.random.default_rng(futures.seed)
        self._best: FittedSolution | None = None

    def solution(self) -> FittedSolution:
        """The solution of the highest rank, with its bound. It has none if not even its value is known."""
        list(self.refine(_LEVELS, stock_limits(self.feasible)))
        best = self._best
        assert best
        if best.is_accurate or not best.bound:
            return best
        return replace(best, bound=best.appraisal.bound(self.settings))

    def assess(self, function: ValueFunction, before: FittedSolution | None) -> FittedSolution:
        found = FittedSolution(function=function, appraisal=Appraisal(function, self.futures.seed))
        if not self._best or found.rank > self._best.rank:
            if found.appraisal.is_precise:
                bound = found.appraisal.bound(self.settings, is_final=False)
                found = replace(found, bound=bound, is_accurate=bound.is_tight)
            self._best = found
        return found

    @np.errstate(all="ignore")
    def solve(self, level: Level, box: Box, latest: FittedSolution | None) -> ValueFunction:
        report(f"fitting the rule at {level.nodes:,} stocks")
        late = self.feasible.last_change
        best = self._best
        visited = self._visited(best) if best else self._planned_runs()
        policy = best.function.greedy if best else self._planned
        guide = best.function.of(late) if best else None
        maximiser = self._maximiser(self._sample(visited[late:], visited[late:], late, policy, level), level, guide)
        nodes = maximiser.operator.approximation.nodes
        if guide:
            values = np.column_stack([guide(nodes), guide.derivatives(nodes)[0]])
        else:
            values = np.column_stack([nodes @ self.path.prices, np.tile(self.path.prices, (len(nodes), 1))])
        smaller = level._replace(nodes=level.nodes // 3, ridges=level.ridges // 3)

        def of_year(year: int, later: Fitted) -> Newton:
            before = visited[year - 1 : year]
            return self._maximiser(self._sample(visited[[year]], before, year - 1, policy, smaller), smaller, later)

        method = FittedIteration(3e-4, most_rounds=40, patience=8)
        return solve(maximiser, method, values, [best.function] if best else [], of_year)

    def _visited(self, solution: FittedSolution) -> Array:
        """By year and future, the stocks under a `solution`'s rule, from the initial and the wanted stocks."""
        visited = solution.appraisal.runs.stocks[: self.feasible.last_change + 60]
        wanted = self.futures.wanted
        if not len(wanted):
            return visited
        starts = np.resize(wanted, (max(len(wanted), visited.shape[1] // 2), wanted.shape[1]))
        system = RandomYears(self.feasible, RandomStreams(self.futures.seed, "exploring", 0, len(starts)))
        return np.hstack([visited, simulate(system, solution.function.greedy, starts, len(visited) - 1).stocks])

    def _planned(self, year: int, stocks: Array) -> Array:
        """The policy that takes the same shares of the controls' ranges as the best path without chance."""
        path = self.path
        date = [min(year, len(path.stocks) - 1)]
        return taking(self.feasible, self.feasible.shares(path.stocks[date], path.controls[date], year), year, stocks)

    def _planned_runs(self) -> Array:
        """By year and future: where a few years of chance take the stocks, from the best path without it."""
        stocks = self.path.stocks[
            np.arange(max(self.feasible.last_change + 10, len(self.path.stocks))).clip(max=len(self.path.stocks) - 1)
        ]
        runs = stocks[:, None].repeat(32, axis=1)
        for _ in range(_DRIFT):
            runs[1:] = [self._after(now, year, self._planned) for year, now in enumerate(runs[:-1])]
        return runs

    def _after(self, stocks: Array, year: int, policy: Policy) -> Array:
        """Next year's stocks from rows of `stocks` in a `year`, under a `policy` and random draws.

        Rare events and moves are drawn more often than they happen, since V is asked for after each of them.
        """
        feasible = self.feasible
        move = feasible.move(stocks, policy(year, stocks), year)

        def chances(parameters: Array) -> list[Array]:
            own = feasible.transition.chances_at(stocks, move.controls)(parameters)
            return [np.where(each > 0, each + _RARE, 0) for each in own]

        outcomes = self.futures.shocks.draw(year, lambda _, sample: sample(self._rng, len(stocks)), chances)
        return feasible.realized(stocks, move, year, outcomes).after

    def _sample(self, visited: Array, before: Array, year: int, policy: Policy, level: Level) -> Array:
        """Rows round some `visited` stocks, and those that a `policy` leads to from round those `before`, in a `year`.

        V is asked for at the latter, and must not be extrapolated there.
        """
        count = max(int(level.nodes / combinations(self.feasible) ** 0.5), 4 * self.feasible.transition.dimension)

        def round_(runs: Array, count: int) -> Array:
            rows = np.concatenate(runs)
            return self._noisy(rows[np.resize(self._rng.permutation(len(rows)), count)], level.noise)

        if not len(before):
            return round_(visited, count)
        return np.vstack([round_(visited, count // 2), self._after(round_(before, count // 2), year, policy)])

    def _maximiser(self, sample: Array, level: Level, guide: Fitted | None) -> Newton:
        """The maximiser of a `level`, at a `sample` of stocks. Its ridges follow the prices of a `guide`."""
        feasible = self.feasible
        approximation = Regression(feasible.transition, sample[self._viable(sample)], level.ridges, guide)
        return Newton(Bellman(feasible, approximation, feasible.problem.rho, self._expectation), self._functions)

    def _noisy(self, stocks: Array, noise: float) -> Array:
        """Rows of `stocks`, each moved by a normal `noise` as a share of it. An empty stock may get a little."""
        feasible = self.feasible
        transition = feasible.transition
        usual = np.maximum(np.abs(stocks).mean(axis=0), 0.05 * np.abs(self.path.stocks).mean(axis=0))
        usual = np.maximum(usual, 1e-3 * feasible.sizes.stocks)
        steps, others = noise * self._rng.standard_normal((2, *stocks.shape))
        positive = stocks * np.exp(steps) + 0.2 * usual * np.maximum(others, 0)
        moved = np.where(transition.stock_bounds()[0] >= 0, positive, stocks + steps * usual)
        return np.where(transition.levels > 0, stocks, moved.clip(*stock_limits(feasible)))

    def _viable(self, stocks: Array) -> Mask:
        """From which rows of `stocks` some controls are feasible in the long run. It is all if that leaves too few."""
        feasible = self.feasible
        year = feasible.last_change
        least = np.full(len(stocks), np.inf)
        for shares in scan(9, feasible.transition.k):
            least = np.minimum(least, feasible.step(stocks, shares[None].repeat(len(stocks), 0), year).violation)
        is_kept = (least == 0) & ~feasible.breaks_stock_rule(stocks, year)
        return is_kept | (is_kept.mean() < 0.4)


def _expectation(futures: Futures) -> Expectation:
    """The finest quadrature that has few enough outcomes, or else a sample with the shocks' means and covariances."""
    shocks = futures.shocks
    spec = shocks.problem.spec
    of_draws = np.prod([len(draw.chances) for draw in spec.draws.values()])
    if len(spec.shocks) <= 1:
        return Expectation(shocks, 9, _OUTCOMES // 2)
    for order in (5, 3):
        if shocks.count(order) / of_draws <= _OUTCOMES:
            return Expectation(shocks, order, _OUTCOMES // 2)
    count = max(2 * sum(len(shock.names) for shock in spec.shocks), 24)
    return Expectation(shocks, adapted=[shocks.matched(year, count) for year in range(shocks.last_change + 1)])
