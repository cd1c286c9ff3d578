"""The feedback rule of the wide grid. It is quick and global, and only as accurate as the grid is fine."""

from dataclasses import replace

import numpy as np

from harvestopt.bellman.linear import LinearGrid
from harvestopt.bellman.wide_grid import WideGrid, first_box
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.schedules import simple_schedules, simulated
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.trajectory import Move, Run
from harvestopt.feedback.policy.rule import VALUE, Answers
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import SAME

_DOOMED_WITHIN = 1000


class GridRule:
    """The rule of a `study` that is greedy for the value function on a grid round some `known` rows of stocks."""

    def __init__(self, study: Study, known: Array) -> None:
        self.study = study
        self.known = known
        self.feasible = feasible = FeasibleSet(study.transition, study.sizes)
        simple = simulated(feasible, simple_schedules(feasible, np.random.default_rng(0)))
        function = WideGrid(feasible).solution(first_box(feasible, known, simple)).function
        assert isinstance(function.lattice, LinearGrid)
        self.grid = function.lattice
        self.box = function.box
        # Long runs follow the table of the last year, which is therefore made as well as the maximiser can.
        lasting = function.decide(self.grid.nodes, feasible.last_change)
        self.function = replace(function, choices=[*function.choices[:-1], lasting])
        self.sizes = np.minimum(study.sizes.stocks, self.box.width)

    def gaps(self, stocks: Array, others: Array) -> Array:
        """The largest gap between `stocks` and `others` in each row, relative to the larger or to a small stock."""
        size = np.maximum(np.abs(stocks), np.abs(others)) + 0.01 * self.sizes
        return (np.abs(stocks - others) / size).max(axis=-1)

    def line(self, j: int, count: int) -> Array:
        """A `count` of rows in which stock `j` crosses the grid. An empty stock, which often stays so, is left out."""
        return self.grid.line(j, count, self.study.transition.initial, first=0 if self.box.low[j] else 0.01)

    def move(self, stocks: Array) -> Move:
        """Year 0 under the rule, from rows of `stocks`."""
        return self.feasible.move(stocks, self.function.greedy(0, stocks), 0)

    @np.errstate(all="ignore")
    def run(self, stocks: Array, years: int, first: int = 0, greedy: int = 3) -> Run:
        """Some `years` from rows of `stocks` in the year `first`. The rule is interpolated after `greedy` years."""

        def policy(year: int, now: Array) -> Array:
            if year < max(first + greedy, self.feasible.last_change):
                return self.function.greedy(year, now)
            return self.function.interpolated(year, now)

        return simulate(self.feasible, policy, stocks, years, first)

    def worth(self, runs: Run) -> Array:
        """The present value of each of some `runs` from year 0, with the grid's V for what follows them."""
        later = self.function(runs.stocks[-1], len(runs.gains))
        return self.function.operator.discounting.present_value(runs.gains, later)

    @np.errstate(all="ignore")
    def prices(self, stocks: Array, year: int = 0) -> Array:
        """The slopes of a `year`'s V across the cells next to each row of `stocks`."""
        stocks = stocks.clip(*self.box)
        slopes = []
        for j, step in enumerate(np.eye(stocks.shape[1])[:, None] * self.grid.cells(stocks)):
            above, below = np.clip([stocks + step, stocks - step], *self.box)
            slopes.append((self.function(above, year) - self.function(below, year)) / (above - below)[:, j])
        return np.column_stack(slopes)

    def priced(self, runs: Run) -> Run:
        """Some `runs` with the prices along them, from which Newton's method can start."""
        prices = self.prices(runs.visited, self.feasible.last_change)
        rules = np.zeros((*runs.gains.shape, len(self.study.problem.rules)))
        return replace(runs, prices=prices.reshape(runs.stocks.shape), rule_prices=rules)

    def is_barred(self, runs: Run, years: int | None = None) -> Mask:
        """Which `runs` from year 0 break a constraint, in their first `years` if those are given."""
        return (runs.violations[:years] > SAME).any(axis=0) | self.feasible.breaks_stock_rule(runs.stocks[0], 0)

    def answers(self, stocks: Array, years: int) -> Answers:
        """The grid's own figures. Rows of `stocks` from which the rule breaks a constraint in `years` are blank."""
        transition = self.study.transition
        runs = self.run(stocks, years, greedy=3 if len(stocks) > 16 else years)
        # The price of an empty stock may be infinite, and then the first cell's slope says nothing.
        prices = np.where((stocks == 0) & (self.box.low == 0), np.nan, self.prices(stocks))
        names = [*transition.names, *(stock.price for stock in transition.problem.spec.stocks.values())]
        columns = dict(zip(names, np.hstack([transition.values(stocks, runs.controls[0], 0), prices]).T, strict=True))
        if transition.problem.delta > 0:
            columns[VALUE] = self.worth(runs)
        barred = self.is_barred(runs)
        if self.study.may_have_edge:
            # Just beyond an edge, stocks take very long to break a limit.
            barred |= (self.run(runs.stocks[-1], _DOOMED_WITHIN, years, greedy=0).violations > SAME).any(axis=0)
        return Answers(columns, np.full(len(stocks), "grid")).bar(barred, transition.n)
