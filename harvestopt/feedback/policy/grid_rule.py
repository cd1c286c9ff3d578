"""The feedback rule of the grid. It is quick and global, and only as accurate as the grid is fine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harvestopt.dynamics.trajectory import Move, Run, Trajectory
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import SAME

_CHUNK = 2000
"""The most stocks at which the operator is applied at once."""


class Answers(NamedTuple):
    """The first year of the best plan from each of some stocks. All is NaN where no plan is feasible."""

    values: Array
    """A column for each of the transition's `names`."""
    present_values: Array
    prices: dict[str, Array]
    status: NDArray[np.str_]
    """"exact"; "grid" where no exact optimum was confirmed; or "infeasible"."""


class GridRule:
    """The rule that is greedy for the value function on a grid round some `known` rows of stocks."""

    def __init__(self, study: Study, known: Sequence[Array]) -> None:
        function = GlobalSearch(study, known).value_function
        assert function
        self.study, self.known, self.function = study, list(known), function
        self.grid, self.feasible = function.operator.grid, function.operator.feasible
        self.sizes = np.minimum(study.sizes.stocks, self.grid.high - self.grid.low)
        self._shares: dict[int, Array] = {}

    def gaps(self, stocks: Array, others: Array) -> Array:
        """The largest gap along the last axis, relative to the larger stock or to a small typical one."""
        size = np.maximum(np.abs(stocks), np.abs(others)) + 0.01 * self.sizes
        return np.asarray((np.abs(stocks - others) / size).max(axis=-1))

    def covers(self, stocks: Array) -> Mask:
        """Which rows of `stocks` lie within the grid."""
        return np.asarray(((self.grid.low <= stocks) & (stocks <= self.grid.high)).all(axis=-1))

    def cells(self, stocks: Array) -> Array:
        """The width of the grid's cell along each stock, at each row."""
        axes = zip(self.grid.axes, stocks.T, strict=True)
        return np.column_stack([np.diff(axis)[np.searchsorted(axis[1:-1], levels)] for axis, levels in axes])

    def greedy(self, stocks: Array, year: int) -> Array:
        """The best shares of the controls' ranges."""
        chunks = np.array_split(stocks, -(-len(stocks) // _CHUNK))
        return np.concatenate([self.function.rule(year, chunk) for chunk in chunks])

    def _interpolated(self, stocks: Array, year: int) -> Array:
        year = min(year, self.feasible.last_change)
        if year < self.feasible.last_change and len(stocks) < len(self.grid.nodes):
            return self.greedy(stocks, year)
        if year not in self._shares:
            self._shares[year] = self.greedy(self.grid.nodes, year)
        return np.asarray(self.grid.matrix(stocks) @ self._shares[year])

    def move(self, stocks: Array, year: int = 0) -> Move:
        """One year under the rule."""
        return self.feasible.step(stocks, self.greedy(stocks, year), year)

    @np.errstate(all="ignore")
    def run(self, stocks: Array, years: int, first: int = 0, greedy: int = 3) -> tuple[Run, Array]:
        """Trajectories, and their violations. After some `greedy` years, the shares at the nodes are interpolated."""

        def policy(year: int, now: Array) -> Array:
            return self.greedy(now, year) if year < first + greedy else self._interpolated(now, year)

        return self.feasible.run(policy, stocks, years, first)

    def worth(self, runs: Run) -> Array:
        """The present value of each of some `runs` from year 0, with the grid's V for what follows them."""
        gains, rho = np.asarray(runs.gains), self.function.operator.rho
        years = len(gains)
        return np.asarray(rho ** np.arange(years) @ gains + rho**years * self.function(runs.stocks[-1], years))

    @np.errstate(all="ignore")
    def prices(self, stocks: Array, year: int = 0) -> Array:
        """The slopes of V across the neighbouring cells."""
        grid, slopes = self.grid, []
        stocks = stocks.clip(grid.low, grid.high)
        for j, step in enumerate(np.eye(len(grid.axes))[:, None] * self.cells(stocks)):
            above, below = np.minimum(stocks + step, grid.high), np.maximum(stocks - step, grid.low)
            slopes.append((self.function(above, year) - self.function(below, year)) / (above - below)[:, j])
        return np.column_stack(slopes)

    def priced(self, runs: Trajectory) -> Trajectory:
        """Some `runs` with the prices along them, from which Newton's method can start."""
        prices = self.prices(runs.stocks.reshape(-1, runs.stocks.shape[-1]), self.feasible.last_change)
        rules = np.zeros((*runs.controls.shape[:2], len(self.study.problem.rules)))
        return replace(runs, prices=prices.reshape(runs.stocks.shape), rule_prices=rules)

    def is_barred(self, stocks: Array, controls: Array, violation: Array) -> Mask:
        """Where year 0 breaks a constraint under the best `controls`, or the stocks themselves break a rule."""
        transition = self.study.transition
        holds = np.array([rule.holds_in(0) for rule in self.study.problem.rules], dtype=bool)
        broken = transition.broken(stocks, controls, 0) & holds & self.feasible.constraints.on_stocks
        return np.asarray((violation > SAME) | broken.any(axis=1))

    def answers(self, stocks: Array, years: int) -> Answers:
        """The grid's own figures. Stocks from which the rule breaks a constraint within some `years` have none."""
        runs, violations = self.run(stocks, years, greedy=3 if len(stocks) > 16 else years)
        values = self.study.transition.values(stocks, runs.controls[0], 0)
        present_values, prices = self.worth(runs), self.prices(stocks)
        barred = self.is_barred(stocks, runs.controls[0], violations.max(axis=0))
        values[barred, stocks.shape[1] :] = present_values[barred] = prices[barred] = np.nan
        # The price of an empty stock may be infinite, and then the first cell's slope says nothing.
        prices[(stocks == 0) & (self.grid.low == 0)] = np.nan
        if self.study.problem.delta <= 0:
            present_values[:] = np.nan
        names = [stock.price for stock in self.study.problem.spec.stocks.values()]
        return Answers(
            values, present_values, dict(zip(names, prices.T, strict=True)), np.where(barred, "infeasible", "grid")
        )


def one_of(runs: Trajectory, number: int) -> Trajectory:
    """One trajectory of a batch."""
    parts = (runs.stocks, runs.controls, runs.prices, runs.rule_prices)
    return Trajectory(*(None if part is None else part[:, number] for part in parts))  # type: ignore[arg-type]
