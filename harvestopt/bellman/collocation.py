"""The optimal rule under shocks, by collocation on a spline round the stocks that are visited.

The method is that of Miranda and Fackler, Applied Computational Economics and Finance, chapter 9. A wide linear grid
first shows where the stocks go. Each level then has more nodes, a quadrature that is adapted to the last level's V, and
a box that grows for as long as V rests on what lies beyond it. The refinement stops when V, the prices and the residual
between the nodes have settled, or when the budget is spent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from harvestopt.bellman.approximation import FINE, Approximation, Box, Fitted, axes_of, nodes_along
from harvestopt.bellman.box_cox import BoxCoxSpline, singular_powers
from harvestopt.bellman.errors import extrapolation_errors, quadrature_error, spread_out, with_slopes
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.first_order import YearDerivatives
from harvestopt.bellman.iteration import PolicyIteration, evaluated, solve
from harvestopt.bellman.linear import LinearGrid
from harvestopt.bellman.newton import Newton, PricedDecision
from harvestopt.bellman.operator import Bellman
from harvestopt.bellman.refinement import Assessed, Refinement, stock_limits
from harvestopt.bellman.schoenberg import SchoenbergSpline, equidistributed
from harvestopt.bellman.spline import graded
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.bellman.wide_grid import WideGrid, box_around, combinations
from harvestopt.dynamics.futures import RARE, Futures, broken_share, sampled_stocks
from harvestopt.dynamics.trajectory import Run
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.progress import report

LEAST_ORDER = 3
"""A quadrature has at least so many nodes for each distribution."""
_MOST_NODES_OF_A_SHOCK = 240
_MOST_NODES = 8000
_LATTICE = 4225
"""The budgets of nodes: for the last level, and for the table of the final rule."""
_FAILURES = 4
"""After so many levels in a row with nothing to compare, one that does not converge ends the refinement."""
_MARGINS = (0.1, 0.7, 2.0)
"""The room round the futures, as shares of their range: the usual room, and more for a start that fails."""
_LEAP = 0.2
"""A move that ends this share of the box's width beyond the box is a leap."""


def tolerance(stocks: int) -> float:
    """The share by which V at the initial stocks may still move, in a model with so many `stocks`."""
    return 1e-5 if stocks == 1 else 1e-3


def _work(stocks: int) -> float:
    """The budget of pairs of a node and an outcome."""
    return 6e5 / stocks


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineSolution(Assessed):
    """The solution at one level."""

    at_anchors: PricedDecision
    """Its decisions at the initial stocks and at some of the wanted ones, by which levels are compared."""
    expectation: Expectation
    """The quadrature that suits its V, for the next solve."""
    penalised: bool
    """Whether its V counts a penalty for broken constraints."""


def residuals(function: ValueFunction, stocks: Array, decision: PricedDecision, year: int = 0) -> Array:
    """|TV − V| at rows of `stocks` with their `decision`, as a share of the largest |V| or yearly gain there."""
    values = function(stocks, year) + function.mean_gain
    return np.abs(decision.value - values) / (function.operator.size([values, decision.gain]).max() or 1.0)


class Collocation(Refinement[int, SplineSolution]):
    """One problem's way from the wide grid to a spline that is fine enough.

    Parameters
    ----------
    futures : Futures
        The problem, its random numbers, and the stocks at which the rule must be right.
    known : array
        Rows of stocks that a good plan may pass through.
    """

    most_moves = 8

    def __init__(self, futures: Futures, known: Array) -> None:
        self.futures = futures
        self.feasible = feasible = futures.feasible
        self.n = feasible.transition.dimension
        self._work = _work(self.n) / combinations(feasible) ** 0.5
        """The budget for each combination of levels. With many of them, the whole budget is larger."""
        self._functions = YearDerivatives(feasible)
        initial = feasible.transition.initial
        box = box_around(feasible, np.vstack([initial, known, futures.wanted]), 1.5)
        self.wide = WideGrid(feasible, lambda function: futures.explore(function.interpolated)).solution(box)
        starts = np.unique(self.wide.runs.stocks[0], axis=0)
        others = starts[(starts != initial).any(axis=1)]
        self._anchors = np.vstack([initial, others[:: len(others) // 12 + 1], others[-1:]])
        self._trials = self._anchors
        """Stocks that are visited, at which the residual is measured."""
        self._powers = singular_powers(feasible)
        self._failures = 0
        """How often policy iteration has failed on an interpolating spline."""
        self._has_run_out = False
        """Whether the finest interpolating spline was solved, and was not accurate."""
        self._penalised = False
        self._least = Box.of(initial)
        """The box that V is known to rest on, whatever the futures visit."""
        self._guide: Fitted | None = None
        """The latest V that is sound. With one stock, the nodes of Schoenberg's spline follow its bends."""

    @property
    def _overshoots(self) -> bool:
        """Whether to give up interpolating splines. The coarser the grid, the more Schoenberg's loses by its bias."""
        return self._has_run_out or self._failures > 3 * (self.n - 1)

    def approximation(self, box: Box, nodes: int) -> Approximation:
        """The approximation of V on a `box`, with so many `nodes` along each stock."""
        axes = axes_of(self.feasible.transition.levels, box, lambda _, low, high: graded(low, high, nodes))
        if not self._overshoots:
            return BoxCoxSpline(axes, np.where(box.low > 0, self._powers, 1))
        if self._guide and self.n == 1:
            known = self._guide.approximation
            j = known.is_state.argmin()
            values = np.moveaxis(self._guide(known.nodes).reshape(known.shape), j, 0)
            axes[j] = equidistributed(axes[j], known.axes[j], values.reshape(len(values), -1))
        return SchoenbergSpline(axes)

    def solution(self) -> SplineSolution:
        """The last level's solution, unless it is inaccurate and the last interpolating spline's is less so."""
        failures = 0
        interpolating = None
        for found in self.refine(self._levels_of_both_splines(), self._around(self.wide.runs)):
            if not self._overshoots:
                interpolating = found
            failures = failures + 1 if np.isinf(found.change) else 0
            if failures >= _FAILURES and not found.function.converged:
                break
        if self._has_run_out and interpolating and found.change > max(interpolating.change, 10 * tolerance(self.n)):
            found = interpolating
        # With more stocks a finer table is dear, and only a long simulation repays it.
        return replace(found, function=tabulated(found.function)) if self.n <= FINE else found

    def _levels_of_both_splines(self) -> Iterator[int]:
        """The `levels`, and with one stock those of Schoenberg's spline once the interpolating ones have run out.

        A V that no interpolating spline fits has a kink, beside which the spline's slopes swing at every level.
        Schoenberg's converges more slowly, and is tried only if the budget allows two more levels.
        """
        for last in self.levels():
            yield last
        if self.n > 1 or not self.feasible.problem.delta or self._overshoots or (self._powers < 1).any():
            return
        self._has_run_out = True
        further = [nodes for nodes in self.levels() if last <= nodes <= _MOST_NODES / combinations(self.feasible)]
        if len(further) > 2:
            yield from further[:3]

    def levels(self) -> Iterator[int]:
        """The nodes along each stock at each level that the budget allows. There are at least two levels.

        Each has twice the nodes of the last, and at least half as many again along each stock. An interpolating spline
        of one stock stops at 1,025, since its equations are solved as dense ones.
        """
        affordable = nodes_along(self._work / self.futures.shocks.count(LEAST_ORDER), self.n)
        cells = ceil(16 / self.n) * max(2 ** (1 / self.n), 1.5) ** np.arange(9)
        levels = np.unique(np.minimum(cells.astype(int) + 1, nodes_along(_MOST_NODES, self.n))).tolist()
        yield from levels[:2]
        for nodes in levels[2:]:
            if nodes <= affordable and (
                nodes * combinations(self.feasible) ** 0.5 <= 1025
                or (self._overshoots and self.feasible.problem.delta > 0)
            ):
                yield nodes

    def _order(self, nodes: int) -> int:
        """The least order of the quadrature at a level: up to 7, as the `nodes` rise and as the budget allows."""
        orders = range(LEAST_ORDER, min(nodes // 4 + 1, 7) + 1)
        room = self._work / nodes**self.n
        return max((order for order in orders if self.futures.shocks.count(order) <= room), default=LEAST_ORDER)

    def solve(self, level: int, box: Box, latest: SplineSolution | None) -> ValueFunction:
        """Without a sound `latest` solution, the wide grid's may be far off, and a roomier box is more stable."""
        report(f"refining the rule on {level} nodes along each stock")
        if latest and latest.function.converged:
            self._guide = latest.function.of(self.feasible.last_change)
            start = latest.function if latest.penalised == self._penalised else None
            return self._solved(level, box, latest.expectation, start)
        expectation = Expectation(self.feasible.shocks, self._order(level))
        margins = _MARGINS if self.n <= FINE else _MARGINS[1:]
        for margin in margins:
            function = self._solved(level, self._around(self.wide.runs, margin), expectation, None)
            if function.converged:
                break
        return function

    @np.errstate(all="ignore")
    def _solved(self, nodes: int, box: Box, expectation: Expectation, start: ValueFunction | None) -> ValueFunction:
        feasible = self.feasible
        approximation = self.approximation(box, nodes)
        operator = Bellman(feasible, approximation, feasible.problem.rho, expectation)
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
        if not function.converged:
            if (self._powers < 1).any():
                # Policy iteration fails from a rule whose true value is −∞. Living on the interest is a safer start.
                light = np.full((1, feasible.transition.k), 1 / operator.years)
                move = operator.moves(approximation.nodes, light, feasible.last_change)
                function = solve(newton, method, operator.years * newton.node_rewards(move), starts)
            elif not self._overshoots:
                self._failures += 1
                if self._overshoots:
                    # No spline keeps a maximum principle where it is extrapolated, and a full harvest leads there.
                    if self.n == 1 and feasible.problem.delta:
                        floor = stock_limits(feasible).low
                        self._least = Box.of(self._least, np.where(np.isfinite(floor), floor, box.low))
                    return self._solved(nodes, Box.of(box, self._least), expectation, None)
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
        operator = function.operator
        found = SplineSolution(
            function=function,
            at_anchors=decision[np.arange(count)],
            expectation=operator.expectation,
            penalised=self._penalised,
        )
        if not function.converged:
            return found
        limit = tolerance(self.n)
        gain = operator.size(np.abs(decision.gain).mean(), yearly=True)
        # With no discounting, the relative value is compared together with some years of the mean gain.
        now = found.at_anchors.value + operator.years * function.mean_gain
        sizes = np.maximum(operator.size(now), gain or 1)
        # With one stock, nodes are cheap enough to hold the prices to the limit as well as V.
        expectation, missed = self._adapted(function, stocks, (0.05 if self.n == 1 else 0.3) * limit * sizes[0])
        found = replace(found, expectation=expectation)
        if not (before and before.function.converged):
            return replace(found, next_box=self._next_box(function))

        beyond = extrapolation_errors(function, self._anchors) / sizes[:, None, None]
        if (beyond > 0.3 * limit).any() and self.moves < self.most_moves:
            self._least = self._widened(function.box, np.any(beyond > 0.3 * limit, axis=0))
            if (self._least.width > function.box.width).any():
                return replace(found, next_box=self._least)
        moved = np.abs(now - before.at_anchors.value - operator.years * before.function.mean_gain) / sizes
        change = float(max(moved.max(), beyond.sum(axis=(1, 2)).max(), missed / sizes[0]))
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

    @np.errstate(all="ignore")
    def _adapted(self, function: ValueFunction, stocks: Array, tolerance: float) -> tuple[Expectation, float]:
        """The quadrature that suits a `function` at some `stocks`, and the error in V of the one that it has.

        The aim is that V errs by no more than the `tolerance`.
        """
        operator = function.operator
        shocks = self.futures.shocks
        years = operator.years
        nodes = _nodes_along(operator.approximation)
        finer = min([each for each in self.levels() if each > nodes], default=nodes)
        most = min(self._work / finer**self.n, _MOST_NODES_OF_A_SHOCK * shocks.count(LEAST_ORDER) / LEAST_ORDER)
        apart = spread_out(stocks, function.box)
        adapted = [
            shocks.adapted(year, with_slopes(function, apart, year), tolerance / years, self._order(finer), most)
            for year in range(self.feasible.last_change + 1)
        ]
        return Expectation(shocks, adapted=adapted), years * quadrature_error(function, stocks)

    def _widened(self, box: Box, sides: Mask) -> Box:
        """A `box` with some `sides`, by end and stock, moved far out. A positive stock moves on a logarithmic scale."""
        floor, ceiling = stock_limits(self.feasible)
        low, high = box
        is_positive = (low > floor) & np.isfinite(floor)
        factor = np.sqrt(np.where(is_positive, high - floor, 1) / np.where(is_positive, low - floor, 1)).clip(3, 1e3)
        lower = np.where(is_positive, floor + (low - floor) / factor, np.maximum(low - box.width, floor))
        return Box(*np.where(sides, [lower, np.minimum(low + factor * box.width, ceiling)], box))

    def _next_box(self, function: ValueFunction) -> Box | None:
        """Another box, if the `function`'s own futures leave its box or use too little of it."""
        runs = self.futures.explore(function.interpolated)
        if broken_share(runs) > RARE and not self._penalised:
            self._penalised = True
            return function.box
        # The final check takes the worst of 100 other stocks. Where a further level is affordable, many more are tried.
        self._trials = sampled_stocks(runs, 500 if self.n <= FINE else 64)
        if self.n == FINE:
            # V bends most at a floor, which a sample can miss.
            self._trials = np.vstack([self._trials, runs.visited[runs.visited.argmin(axis=0)]])
        roomy = self._around(runs)
        covered = function.box.covers(self._enclosing(runs, _MARGINS[0] / 10)).all()
        # Only the first moves may shrink the box, so that it cannot swing to and fro.
        if self.moves >= (3 if self._penalised else 2):
            return None if covered else Box.of(roomy, function.box)
        return None if covered and (roomy.width > 0.6 * function.box.width).all() else roomy

    def _around(self, runs: Run, margin: float = _MARGINS[0]) -> Box:
        """A box round some `runs`, and round where the wide grid's rule leaps to from within that box.

        Beyond a Skiba point the best choice lies far off, where no extrapolation can value it.
        """
        box = Box.of(self._enclosing(runs, margin), self._least)
        if self.n > FINE:
            return box
        count = nodes_along(400, self.n)
        stocks = LinearGrid(
            axes_of(self.feasible.transition.levels, box, lambda _, low, high: np.linspace(low, high, count))
        ).nodes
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
        return Box(
            *np.where(self.feasible.transition.levels > 0, [floor, ceiling], [low, np.minimum(high + room, ceiling)])
        )


def tabulated(function: ValueFunction) -> ValueFunction:
    """The `function` with a finer table of its controls, as far as the budget allows."""
    spline = function.operator.approximation
    n = spline.dimension
    room = (
        _work(n) / 3 / len(function.choices) / function.operator.expectation.count(0) / combinations(function.feasible)
    )
    count = nodes_along(min(room, _LATTICE), n, most=2049)
    if count <= _nodes_along(function.lattice):
        return function
    levels = function.feasible.transition.levels
    return function.tabulated(
        LinearGrid(axes_of(levels, spline.box, lambda j, *_: spline.line(j, count, spline.box.low)[:, j]))
    )


def _nodes_along(approximation: Approximation) -> int:
    """The nodes of an `approximation` along each stock that is no state."""
    return approximation.shape[approximation.is_state.argmin()]
