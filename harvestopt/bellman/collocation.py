"""The optimal rule under shocks, by collocation on a spline round the stocks that are visited.

The method is that of Miranda and Fackler, Applied Computational Economics and Finance, chapter 9. A wide linear grid
first shows where the stocks go. Each level then has more nodes and a finer quadrature, and starts from the one before.
The refinement stops when V, the prices and the residual between the nodes have settled, or when the budget is spent.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np

from harvestopt.bellman.approximation import FINE, Approximation, Box, nodes_along
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.first_order import YearDerivatives
from harvestopt.bellman.iteration import PolicyIteration, evaluated, solve
from harvestopt.bellman.linear import LinearGrid
from harvestopt.bellman.newton import Newton, PricedDecision
from harvestopt.bellman.operator import Bellman
from harvestopt.bellman.refinement import Assessed, Refinement, stock_limits
from harvestopt.bellman.spline import Spline, graded
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.bellman.wide_grid import WideGrid, box_around
from harvestopt.dynamics.futures import RARE, Futures, broken_share, sampled_stocks
from harvestopt.dynamics.trajectory import Run
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.progress import report

LEAST_ORDER = 3
"""The last level has at least so many nodes for each distribution."""
_MOST_NODES = 8000
_LATTICE = 4225
"""The budgets of nodes: for the last level, and for the table of the final rule."""
_FAILURES = 4
"""After so many levels in a row with nothing to compare, the refinement is given up."""
_MARGINS = (0.1, 0.7, 2.0)
"""The room round the futures, as shares of their range: the usual room, and more for a start that fails."""
_LEAP = 0.2
"""A move that ends this share of the box's width beyond the box is a leap."""


def tolerance(stocks: int) -> float:
    """The share by which V at the initial stocks may still move, in a model with so many `stocks`."""
    return 1e-5 if stocks == 1 else 1e-3


def _work(stocks: int) -> float:
    """The budget of pairs of a node and an outcome."""
    return 6e5 / max(stocks, 2)


class Level(NamedTuple):
    """The nodes along each stock, and those of each distribution's quadrature."""

    nodes: int
    order: int


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineSolution(Assessed):
    """The solution at one level."""

    at_anchors: PricedDecision
    """Its decisions at the initial stocks and at some of the wanted ones, by which levels are compared."""
    penalised: bool
    """Whether its V counts a penalty for broken constraints."""


def residuals(function: ValueFunction, stocks: Array, decision: PricedDecision, year: int = 0) -> Array:
    """|TV − V| at rows of `stocks` with their `decision`, as a share of the largest |V| or yearly gain there."""
    values = function(stocks, year) + function.mean_gain
    return np.abs(decision.value - values) / (np.abs([values, decision.gain]).max() or 1.0)


class Collocation(Refinement[Level, SplineSolution]):
    """One problem's way from the wide grid to a spline that is fine enough.

    Parameters
    ----------
    futures : Futures
        The problem, its random numbers, and the stocks at which the rule must be right.
    known : array
        Rows of stocks that a good plan may pass through.
    """

    def __init__(self, futures: Futures, known: Array) -> None:
        self.futures = futures
        self.feasible = feasible = futures.feasible
        self.n = feasible.transition.n
        self._functions = YearDerivatives(feasible)
        initial = feasible.transition.initial
        box = box_around(feasible, np.vstack([initial, known, futures.wanted]), 1.5)
        self.wide = WideGrid(feasible, lambda function: futures.explore(function.interpolated)).solution(box)
        starts = np.unique(self.wide.runs.stocks[0], axis=0)
        others = starts[(starts != initial).any(axis=1)]
        self._anchors = np.vstack([initial, others[:: len(others) // 12 + 1], others[-1:]])
        self._trials = self._anchors
        """Stocks that are visited, at which the residual is measured."""
        self._penalised = False

    def approximation(self, box: Box, nodes: int) -> Approximation:
        """The approximation of V on a `box`, with so many `nodes` along each stock."""
        return Spline([graded(low, high, nodes) for low, high in zip(*box, strict=True)])

    def solution(self) -> SplineSolution:
        """The last level's solution."""
        failures = 0
        for found in self.refine(self.levels(), self._around(self.wide.runs)):
            failures = failures + 1 if np.isinf(found.change) else 0
            if failures == _FAILURES:
                break
        # With more stocks a finer table is dear, and only a long simulation repays it.
        return replace(found, function=tabulated(found.function)) if self.n <= FINE else found

    def levels(self) -> list[Level]:
        """The levels that the budget allows.

        Each has twice the nodes of the last, and at least half as many again along each stock. Each also has a
        higher order than the last, or the quadrature's error would go unseen.
        """
        shocks = self.futures.shocks
        most = nodes_along(_MOST_NODES, self.n, most=1025)
        cells = float(ceil(16 / self.n))
        levels: list[Level] = []
        while not levels or levels[-1].nodes < most:
            nodes = min(int(cells) + 1, most)
            order = max(nodes // 4 + 1, len(levels) + LEAST_ORDER)
            while order > 1 and shocks.count(order) * nodes**self.n > _work(self.n):
                order -= 1
            levels.append(Level(nodes, order))
            cells *= max(2 ** (1 / self.n), 1.5)
        if shocks.count(1) == shocks.count(2):
            # Tables are used whole, so that the order only tells whether a level is within the budget.
            return levels[:2] + [level for level in levels[2:] if level.order > 1]
        last = max([1, *(i for i, level in enumerate(levels) if level.order > i + 1)])
        kept = [Level(levels[last].nodes, max(levels[last].order, LEAST_ORDER))]
        for nodes, order in reversed(levels[:last]):
            kept.insert(0, Level(nodes, max(min(order, kept[0].order - 1), 1)))
        return kept

    def solve(self, level: Level, box: Box, latest: SplineSolution | None) -> ValueFunction:
        """Without a sound `latest` solution, the wide grid's may be far off, and a roomier box is more stable."""
        report(f"refining the rule on {level.nodes} nodes along each stock")
        if latest and latest.function.converged:
            return self._solved(level, box, latest.function if latest.penalised == self._penalised else None)
        for margin in _MARGINS[self.n > FINE :]:
            function = self._solved(level, self._around(self.wide.runs, margin), None)
            if function.converged:
                break
        return function

    @np.errstate(all="ignore")
    def _solved(self, level: Level, box: Box, start: ValueFunction | None) -> ValueFunction:
        feasible = self.feasible
        approximation = self.approximation(box, level.nodes)
        operator = Bellman(feasible, approximation, feasible.problem.rho, Expectation(feasible.shocks, level.order))
        # With many controls a scan is too sparse to beat the shares of a good start.
        newton = Newton(operator, self._functions, self._penalised, scans=not start or feasible.transition.k <= 2)
        starts = [self.wide.function]
        if start:
            guess = start(approximation.nodes, feasible.last_change)
            starts.insert(0, start)
        else:
            shares = self.wide.function.shares(feasible.last_change, approximation.nodes)
            guess = evaluated(newton, shares, np.zeros(len(shares)))[0]
        method = PolicyIteration(tolerance(self.n) / (10 if start else 3), most_rounds=20, patience=4)
        function = solve(newton, method, guess, starts)
        if not all(np.isfinite(each.coefficients).all() for each in function.by_year):
            raise SolveError(
                f"{feasible.problem.title}: no finite value function was found under the shocks. Check that the gain "
                "and the equations are defined in every outcome, and that the stocks cannot grow without end."
            )
        return function

    def assess(self, function: ValueFunction, before: SplineSolution | None) -> SplineSolution:
        """The futures are run at the first sound level, and again before a level is taken as accurate."""
        count = len(self._anchors)
        stocks = np.vstack([self._anchors, self._trials])
        decision = function.decide(stocks)
        found = SplineSolution(function=function, at_anchors=decision[np.arange(count)], penalised=self._penalised)
        if not function.converged:
            return found
        if not (before and before.function.converged):
            return replace(found, next_box=self._next_box(function))

        limit = tolerance(self.n)
        gain = np.abs(decision.gain).mean()
        # With no discounting, the relative value is compared together with ten years of the mean gain.
        now, then = (each.at_anchors.value + 10 * each.function.mean_gain for each in (found, before))
        change = float((np.abs(now - then) / np.maximum(np.abs(now), gain or 1)).max())
        # With one stock a level costs little, and one more rules out an agreement by chance.
        value_stays = change < limit and (self.n > 1 or before.change < 10 * limit)
        # V depends on the rule only to the second order, and can settle before the controls and the prices do.
        prices = decision.prices[0] * function.box.width
        moved = np.abs(prices - before.at_anchors.prices[0] * function.box.width).sum()
        prices_stay = moved <= min(10 * limit, 3e-3) * (np.abs(prices).sum() + 1e-3 * gain)
        # One stock's tolerance settles the controls anyway, and with more than two a further level is too dear.
        shares_stay = self.n != FINE or np.allclose(decision.shares[0], before.at_anchors.shares[0], 0, limit)
        fits = residuals(function, stocks, decision).max() <= max(limit, 5e-5)
        if not (value_stays and prices_stay and shares_stay and fits):
            return replace(found, change=change)
        return replace(found, change=change, is_accurate=True, next_box=self._next_box(function))

    def _next_box(self, function: ValueFunction) -> Box | None:
        """Another box, if the `function`'s own futures leave its box or use too little of it."""
        runs = self.futures.explore(function.interpolated)
        if broken_share(runs) > RARE and not self._penalised:
            self._penalised = True
            return function.box
        self._trials = sampled_stocks(runs, 64)
        roomy = self._around(runs)
        covered = function.box.covers(self._enclosing(runs, _MARGINS[0] / 10)).all()
        # Only the first moves may shrink the box, so that it cannot swing to and fro.
        if self.moves >= 2 + self._penalised:
            return None if covered else Box.of(roomy, function.box)
        return None if covered and (roomy.width > 0.6 * function.box.width).all() else roomy

    def _around(self, runs: Run, margin: float = _MARGINS[0]) -> Box:
        """A box round some `runs`, and round where the wide grid's rule leaps to from within that box.

        Beyond a Skiba point the best choice lies far off, where no extrapolation can value it.
        """
        box = self._enclosing(runs, margin)
        if self.n > FINE:
            return box
        stocks = LinearGrid(np.linspace(*box, nodes_along(400, self.n), axis=1)).nodes
        for year in {0, self.feasible.last_change}:
            move = self.feasible.move(stocks, self.wide.function.interpolated(year, stocks), year)
            leaps = (np.abs(move.after - move.after.clip(*box)) > _LEAP * box.width).any(axis=1)
            box = Box.of(box, move.after[leaps & (move.violation == 0)])
        return box

    def _enclosing(self, runs: Run, margin: float) -> Box:
        """The box of some `runs` and of where extreme outcomes lead from them, with a `margin` within the bounds."""
        sizes = self.feasible.sizes.stocks
        stocks = np.vstack([runs.visited, self.futures.extremes(runs)]).clip(-1e9 * sizes, 1e9 * sizes)
        low, high = Box.of(stocks)
        floor, ceiling = stock_limits(self.feasible)
        room = margin * np.maximum.reduce([high - low, 0.2 * np.abs(stocks).max(axis=0), 1e-6 * sizes])
        # A value function may have no finite value at the floor, so that the margin goes only a part of the way there.
        low = low - np.minimum(room, min(3 * margin, 0.7) * (low - floor))
        low = np.where((low > 0) & (floor == 0), np.maximum(low, 1e-9 * high), low)
        return Box(low, np.minimum(high + room, ceiling))


def tabulated(function: ValueFunction) -> ValueFunction:
    """The `function` with a finer table of its controls, as far as the budget allows."""
    spline = function.operator.approximation
    n = len(spline.axes)
    room = _work(n) / 3 / len(function.choices) / function.operator.expectation.count(0)
    count = nodes_along(min(room, _LATTICE), n, most=2049)
    if count <= function.lattice.shape[0]:
        return function
    return function.tabulated(LinearGrid([spline.line(j, count, spline.box.low)[:, j] for j in range(n)]))
