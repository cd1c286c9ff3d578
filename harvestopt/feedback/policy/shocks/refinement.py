"""The value function of many stocks, fitted where the stocks go.

There are two starts. One samples the stocks under the best constant shares of the controls, and has one regression for
all years. The other samples round the best path without chance. One regression cannot be right both on a long way to
the long run and in it, so there each year of the approach has its own, by backward induction.

The start that earns more is refined. Each level samples the stocks that the best rule so far visits, with less noise
and more ridge functions. That ends when the rule's loss is bounded within its aim, or when the work is spent.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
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
from harvestopt.dynamics.feasible import FeasibleSet, RandomYears
from harvestopt.dynamics.futures import Futures, broken_share
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.dynamics.simulator import Policy, simulate
from harvestopt.feedback.policy.shocks.appraisal import Appraisal
from harvestopt.feedback.policy.shocks.bound import Bound, Relaxation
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
_FAILURES = 2
"""The work is spent after so many levels in a row that earn no more."""
_YEARS = 60
"""So many years of the long run are sampled."""
_DRIFT = 4
"""The first level's stocks stray from the best path for so many years."""
_RARE = 0.05
"""What is added to each chance in a sample."""
_OUTCOMES = 32
"""With more joint outcomes than this, the shocks get a sample in the place of a quadrature."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedSolution(Assessed):
    """The solution at one level."""

    appraisal: Appraisal
    bound: Bound | None = None

    @property
    def rank(self) -> tuple[bool, float, float]:
        """It is higher for a rule whose value is known, which keeps the constraints, and which surely earns more."""
        least = self.appraisal.value - 2 * self.appraisal.standard_error
        return (
            self.appraisal.is_precise,
            -round(broken_share(self.appraisal.runs), 3),
            float(np.nan_to_num(least, nan=-np.inf)),
        )


def fitted_solution(futures: Futures, shares: Array, path: PricedPath, settings: Settings) -> FittedSolution:
    """The best solution on some `futures`. It has no bound if not even its value is known.

    The starts are the best constant `shares`, and the best `path` without chance. IPOPT's `settings` are for the paths
    that give the bound.
    """
    feasible = futures.feasible
    staged = FeasibleSet(feasible.transition, feasible.sizes, final=path.approach, shocks=feasible.shocks)
    started = []
    for kind, own in ((partial(FromConstantShares, shares), futures), (FromPath, replace(futures, feasible=staged))):
        levels = kind(own, path, settings).refine(_LEVELS, stock_limits(feasible))
        started.append((next(levels), levels))
        if started[-1][0].is_accurate:
            return started[-1][0]
    best, levels = max(started, key=lambda each: each[0].rank)
    failures = 0
    for found in levels:
        failures = 0 if found.rank > best.rank else failures + 1
        best = best if failures else found
        if failures == _FAILURES:
            break
    if best.is_accurate or not best.bound:
        return best
    return replace(best, bound=Relaxation(best.appraisal).bound(settings))


class FittedRefinement(Refinement[Level, FittedSolution]):
    """The levels from one start. The last change of the feasible set is the first year of the long run."""

    def __init__(self, futures: Futures, path: PricedPath, settings: Settings) -> None:
        self.futures = futures
        self.path = path
        self.settings = settings
        self.feasible = futures.feasible
        self._functions = YearDerivatives(self.feasible)
        self._expectation = _expectation(futures)
        self._rng = np.random.default_rng(futures.seed)
        self._best: FittedSolution | None = None

    @abstractmethod
    def start(self) -> tuple[Policy, Array]:
        """The first policy, and the stocks that it visits, by year and future."""

    def assess(self, function: ValueFunction, before: FittedSolution | None) -> FittedSolution:
        found = FittedSolution(function=function, appraisal=Appraisal(function, self.futures.seed))
        if not self._best or found.rank > self._best.rank:
            if found.appraisal.is_precise:
                bound = Relaxation(found.appraisal).bound(self.settings, is_final=False)
                found = replace(found, bound=bound, is_accurate=bound.is_tight)
            self._best = found
        return found

    @np.errstate(all="ignore")
    def solve(self, level: Level, box: Box, latest: FittedSolution | None) -> ValueFunction:
        report(f"fitting the rule at {level.nodes:,} stocks")
        late = self.feasible.last_change
        best = self._best
        policy, visited = (best.function.greedy, self._visited(best)) if best else self.start()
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

        # A change in V may take as many rounds to pass through the stocks as there are ages.
        ages = self.feasible.transition.dimension
        method = FittedIteration(3e-4, most_rounds=30 + ages, patience=max(ages, 8))
        return solve(maximiser, method, values, [best.function] if best else [], of_year)

    def _visited(self, solution: FittedSolution) -> Array:
        """By year and future, the stocks under a `solution`'s rule, from the initial and the wanted stocks."""
        visited = solution.appraisal.runs.stocks[: self.feasible.last_change + _YEARS + 1]
        if not len(self.futures.wanted):
            return visited
        return np.hstack([visited, self._runs(solution.function.greedy, self.futures.wanted, 48)[: len(visited)]])

    def _runs(self, policy: Policy, starts: Array, count: int) -> Array:
        """By year and future, the stocks under a `policy` in at least a `count` of futures from some `starts`."""
        starts = np.resize(starts, (max(len(starts), count), starts.shape[1]))
        system = RandomYears(self.feasible, RandomStreams(self.futures.seed, "exploring", 0, len(starts)))
        return simulate(system, policy, starts, self.feasible.last_change + _YEARS).stocks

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
            # Early years count most, and so come most often.
            years = (len(runs) * self._rng.random(count) ** 2).astype(int)
            return self._noisy(runs[years, np.resize(self._rng.permutation(runs.shape[1]), count)], level.noise)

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


class FromConstantShares(FittedRefinement):
    """The refinement that starts from some constant `shares` of the controls."""

    def __init__(self, shares: Array, futures: Futures, path: PricedPath, settings: Settings) -> None:
        super().__init__(futures, path, settings)
        self._shares = shares

    def start(self) -> tuple[Policy, Array]:
        policy = partial(taking, self.feasible, self._shares)
        return policy, self._runs(policy, np.vstack([self.feasible.transition.initial, self.futures.wanted]), 96)


class FromPath(FittedRefinement):
    """The refinement that starts from the shares along the best path without chance."""

    def start(self) -> tuple[Policy, Array]:
        """Its stocks are where a few years of chance lead from that path."""
        years = max(self.feasible.last_change + 10, len(self.path.stocks))
        runs = self.path.stocks.take(range(years), axis=0, mode="clip")[:, None].repeat(32, axis=1)
        for _ in range(_DRIFT):
            runs[1:] = [self._after(now, year, self._planned) for year, now in enumerate(runs[:-1])]
        return self._planned, runs

    def _planned(self, year: int, stocks: Array) -> Array:
        date = [min(year, len(self.path.stocks) - 1)]
        shares = self.feasible.shares(self.path.stocks[date], self.path.controls[date], year)
        return taking(self.feasible, shares, year, stocks)


def _expectation(futures: Futures) -> Expectation:
    """The finest quadrature that has few enough outcomes, or else a sample with the shocks' means and covariances."""
    shocks = futures.shocks
    spec = shocks.problem.spec
    of_draws = np.prod([len(draw.chances) for draw in spec.draws.values()])
    for order in (7, 5, 3):
        if shocks.count(order) <= _OUTCOMES:
            return Expectation(shocks, order)
    if len(spec.shocks) <= 1 or shocks.count(3) <= _OUTCOMES * of_draws:
        return Expectation(shocks, 3, _OUTCOMES)
    count = max(2 * sum(len(shock.names) for shock in spec.shocks), 24)
    return Expectation(shocks, adapted=[shocks.matched(year, count) for year in range(shocks.last_change + 1)])
