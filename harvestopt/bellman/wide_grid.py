"""A rough but global solution of the Bellman equation, on a wide linear grid.

An endless problem is solved by policy iteration on a scan of the controls until V moves by less than 10⁻⁸, and
then for two rounds with a pattern search. The grid grows for as long as its own rule leads to its edge.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.bellman.approximation import FINE, Box, axes_of, nodes_along
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.iteration import PolicyIteration, fixed_point, solve
from harvestopt.bellman.linear import LinearGrid, spaced
from harvestopt.bellman.operator import Bellman, Choice
from harvestopt.bellman.pattern_search import PatternSearch, scanned_count
from harvestopt.bellman.refinement import Assessed, Refinement, stock_limits
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.schedules import Batch, horizon_of
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.trajectory import Run
from harvestopt.numerics.compiled import Array
from harvestopt.progress import report

MARGIN = 1.25
"""The first grid reaches this many times as far as the good plans that are known."""
ALMOST_ONE = 0.9995
"""The discount factor that stands in for a higher one in the long run. The mean gain then outweighs the way there."""
_TRIED = 8e5
"""The budget of controls to try, over all nodes, outcomes and years that differ."""
_CORNERS = 16_384
"""The budget of nodes times the 2ⁿ corners that each interpolation takes, for n stocks."""
_OUTCOMES = 12
"""The budget of outcomes times stocks."""
_RELEASED = 3
"""A stock is released if it settles at so many times its typical size."""
_SMALL = 1e-3
"""A stock below this share of its typical size is measured as if it had that share."""


def box_around(feasible: FeasibleSet, stocks: Array, margin: float) -> Box:
    """A box that reaches a `margin` times as far as some rows of `stocks`, and down to any bound of 0."""
    low, high = Box.of(stocks)
    floor, ceiling = stock_limits(feasible)
    room = (margin - 1) * np.maximum(np.abs(stocks).max(axis=0), _SMALL * feasible.sizes.stocks)
    low = np.where(floor == 0, 0, np.maximum(low - room, floor))
    high = np.maximum(np.minimum(high + room, ceiling), low + 1e-3 * room)
    return Box(*np.where(feasible.transition.levels > 0, [floor, ceiling], [low, high]))


def combinations(feasible: FeasibleSet) -> int:
    """The number of combinations of the levels of a `feasible` set's states. Each has a grid of its own."""
    return int(feasible.transition.levels.clip(1).prod())


def first_box(feasible: FeasibleSet, known: Array, simple: Batch) -> Box:
    """A box round the initial stocks, some `known` rows of stocks, and the best quarter of some `simple` policies.

    It also takes in where any feasible policy lets a stock settle far above its unharvested size, as the removal of a
    competitor can. Such a policy may be poor, although the best plan leads there.
    """
    good = simple.runs.stocks[:, simple.order[: len(simple.order) // 4]].reshape(-1, feasible.transition.n)
    stocks = simple.runs.stocks[:, ~simple.runs.violations.any(axis=0)]
    late = stocks[-1]
    is_released = (late > _RELEASED * feasible.sizes.stocks) & (late < 1.2 * stocks[3 * len(stocks) // 4])
    released = np.where(is_released & (feasible.transition.stock_bounds()[0] == 0), late, feasible.transition.initial)
    known = np.vstack([feasible.transition.initial, known, released])
    reach = 30 * np.maximum(feasible.sizes.stocks, np.abs(known).max(axis=0))
    return box_around(feasible, np.vstack([known, good.clip(-reach, reach)]), MARGIN)


def solved_on(feasible: FeasibleSet, grid: LinearGrid, expectation: Expectation) -> ValueFunction[Choice]:
    """The value function of a `feasible` set on one `grid`, with some `expectation`."""
    rho = feasible.problem.rho if feasible.years else min(feasible.problem.rho, ALMOST_ONE)
    operator = Bellman(feasible, grid, rho, expectation)
    search = PatternSearch(operator, refines=bool(feasible.years))
    if feasible.years:
        values = feasible.transition.salvage(grid.nodes, feasible.years)
        values = np.where(np.isfinite(values), values, -operator.penalty)
    else:
        scanning = PolicyIteration(1e-8, most_rounds=100, patience=100)
        values = fixed_point(search, scanning, np.zeros(len(grid.nodes))).last.values
        search.refines = True
    found = solve(search, PolicyIteration(0, most_rounds=2, patience=2), values)
    # A new maximiser lets go of the scanned year, which is large.
    return replace(found, maximiser=PatternSearch(operator))


def greedy_run(function: ValueFunction, years: int = 0) -> Run:
    """The run of a `function`'s greedy rule from the initial stocks, over at least some `years`, as a batch of one.

    Stocks that were met before, with the same future, get the same shares again.
    """
    feasible = function.feasible
    close = 1e-4 if feasible.transition.dimension <= FINE else 1e-2
    floor = _SMALL * feasible.sizes.stocks
    memory: dict[object, list[tuple[Array, Array]]] = {}

    def policy(year: int, stocks: Array) -> Array:
        if year < feasible.last_change or year + 1 == feasible.years:
            return function.greedy(year, stocks)
        met = memory.setdefault(function.of(year + 1), [])
        places = np.reshape([place for place, _ in met], (-1, len(floor)))
        same = np.all(np.abs(places - stocks) <= close * (np.abs(stocks) + floor), axis=1)
        if not same.any():
            met.append((stocks[0].copy(), function.decide(stocks, year).shares))
        return feasible.controls(stocks, met[np.append(same, True).argmax()][1], year)

    return simulate(feasible, policy, feasible.transition.initial[None], max(years, horizon_of(feasible)))


@dataclass(frozen=True, eq=False, kw_only=True)
class WideSolution(Assessed):
    """The wide grid's solution, with the runs of its rule."""

    runs: Run


@dataclass
class WideGrid(Refinement[int, WideSolution]):
    """The refinement that only moves the box of a linear grid. Its one level is the nodes along each stock."""

    feasible: FeasibleSet
    explore: Callable[[ValueFunction], Run] = greedy_run
    """It runs a solution's rule, to show where the stocks go."""
    most_moves = 3

    def solution(self, box: Box, seed: int = 0) -> WideSolution:
        """The solution from a first `box`. Another `seed` gives other nodes."""
        report("dynamic programming")
        feasible = self.feasible
        n = feasible.transition.dimension
        differing = 1 + min(feasible.last_change, horizon_of(feasible))
        total = _TRIED / scanned_count(feasible.transition.k) / differing / self._expectation().count(0)
        total /= combinations(feasible)
        # Under shocks the grid only has to show where a spline is needed.
        if feasible.shocks:
            most = nodes_along(_CORNERS / 2 ** (n + 1.1), n, 6, 600)
        else:
            most = nodes_along(_CORNERS / 2**n, n, 7, 1500)
        count = nodes_along(total, n, nodes_along(_CORNERS / 7 / 2**n, n, 4, 300), most)
        (found,) = self.refine([count + seed * max(count // 10, 1)], box)
        return found

    def _expectation(self) -> Expectation:
        shocks = self.feasible.shocks
        if not shocks:
            return Expectation()
        most = _OUTCOMES // self.feasible.transition.dimension
        order = max((order for order in (3, 7) if shocks.count(order) <= 3 * most), default=2)
        return Expectation(shocks, order, most)

    def solve(self, level: int, box: Box, latest: WideSolution | None) -> ValueFunction:
        transition = self.feasible.transition
        grid = LinearGrid(
            axes_of(transition.levels, box, lambda j, low, high: spaced(low, high, level, transition.initial[j]))
        )
        return solved_on(self.feasible, grid, self._expectation())

    def assess(self, function: ValueFunction, before: WideSolution | None) -> WideSolution:
        runs = self.explore(function)
        tail = 1e-3 if self.feasible.shocks else 0
        visited = np.quantile(runs.visited, [tail, 1 - tail], axis=0)
        needed = box_around(self.feasible, visited, 1.02)
        if function.box.covers(needed).all():
            return WideSolution(function=function, runs=runs)
        low, high = function.box
        wider = box_around(self.feasible, visited, 2.5)
        box = Box(np.where(needed.low < low, wider.low, low), np.where(needed.high > high, wider.high, high))
        return WideSolution(function=function, runs=runs, next_box=box)
