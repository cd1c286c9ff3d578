"""What is asked of a continuous problem, and a locally optimal plan on one mesh."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from harvestopt.continuous.collocation import FLOW, rates_on, span_of, with_limits
from harvestopt.continuous.euler import instant, parameters_at, rows_of
from harvestopt.continuous.piecewise import Piecewise
from harvestopt.continuous.radau import NODES, ORDER, WEIGHTS
from harvestopt.dynamics.sizes import Sizes
from harvestopt.model.problem import uses_time
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import idle_controls

_TIMES = 2000
"""The times at which a stock is tested for an inflow."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A path of a continuous problem, with all that its solves on different meshes share."""

    asked: Problem
    years: float
    """The end of the reported time."""
    is_endless: bool
    pace: float
    """The time in which the quickest stock responds."""
    sizes: Sizes
    settings: Settings
    compiled: Cache

    @cached_property
    def problem(self) -> Problem:
        """The problem as one decision maker's, with the bounds of its policies as rules."""
        return with_limits(self.asked)

    @cached_property
    def breaks(self) -> Array:
        """The times that every mesh has as edges: 0, the end of the reported time, and each change of the problem."""
        problem = self.problem
        times = [0, self.years]
        for series in (*problem.values.values(), (*problem.early_rates, problem.delta)):
            times += (np.flatnonzero(np.diff(series)) + 1).tolist()
        times += [time for rule in problem.rules if rule.years != "end" for time in span_of(problem, rule)]
        found = np.unique(np.array(times, dtype=float))
        return found[np.isfinite(found) if self.is_endless else found <= self.years]

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """Stocks and controls of typical size, at which no term is 0 by chance."""
        stocks = self.sizes.stocks * np.random.default_rng(0).uniform(0.3, 0.6, len(self.sizes.stocks))
        low, high = instant(self.problem).control_bounds()
        return stocks, np.clip(0.3 * self.sizes.controls, low, high)

    def _without_each(self, share: float) -> Array:
        """By time and by stock, the rates of change and the gain if that stock is this `share` of a typical one."""
        problem = self.problem
        stocks, controls = self.typical
        last = max(self.years, self.breaks[-1]) + 20 / (problem.delta or 1 / self.pace)
        times = np.linspace(0, last, _TIMES if uses_time(problem) or problem.last_change else 1)
        n = len(stocks)
        rows = np.tile(np.where(np.eye(n), share * stocks, stocks), (len(times), 1))
        step = instant(problem).step(rows, controls, rows_of(parameters_at(problem, times.repeat(n))))
        return np.column_stack([step.after, step.gain]).reshape(len(times), n, n + 1)

    @cached_property
    def can_vanish(self) -> Mask:
        """The stocks that can only approach their lower bound of 0, and whose formulas hold a little below it too."""
        is_defined = np.isfinite(self._without_each(-1e-9)).all(axis=(0, 2))
        return self._approach_zero & is_defined

    @cached_property
    def stays_positive(self) -> Mask:
        """The other stocks that can only approach 0, as one does whose logarithm is taken."""
        return self._approach_zero & ~self.can_vanish

    @cached_property
    def _approach_zero(self) -> Mask:
        rates = np.nan_to_num(self._without_each(0).diagonal(axis1=1, axis2=2))
        return (instant(self.problem).stock_bounds()[0] == 0) & (rates == 0).all(axis=0)

    @cached_property
    def quickest(self) -> float:
        """The shortest time in which a control on a bound could move a stock by its size, and at most the pace."""
        stocks, controls = self.typical
        transition = instant(self.problem)
        bounds = [np.where(np.isfinite(each), each, controls) for each in transition.control_bounds()]
        rates = transition.step(np.tile(stocks, (2, 1)), np.array(bounds)).after / stocks
        return 1 / max(np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).max(), 1 / self.pace)

    def idle(self, is_empty: Mask) -> Mask:
        """For each row that tells whether each stock `is_empty`, the controls that then have nothing to act on."""
        transition = instant(self.problem)
        stocks, controls = self.typical
        stocks = stocks * ~is_empty
        base = np.column_stack(transition.step(stocks, controls))
        moved = (transition.step(stocks, each) for each in controls + np.diag(0.1 * self.sizes.controls))
        is_same = np.array([(np.column_stack(each) == base).all(axis=1) for each in moved], dtype=bool)
        return is_same.reshape(-1, len(stocks)).T


class Levels(NamedTuple):
    """The sizes against which errors are measured, with a row for each element. They follow a stock that decays."""

    stocks: Array
    controls: Array
    capital: Array
    """What is at stake in each stock."""
    money: Array
    """What is at stake in all, with the controls' gains over the time in which the stocks respond."""


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """The `optimum` of a `task` on the mesh with these `edges`."""

    task: Task
    edges: Array
    optimum: Optimum
    levels: Levels
    terminal: Optimum | None
    """The steady state whose value and prices stand in for the time after the mesh."""
    loose: Mask = field(repr=False)
    """By element and by the stocks and then the rules, the prices that are not unique."""

    @cached_property
    def discounting(self) -> Array:
        """By element and node, the discount factor from the element's left edge."""
        return within(self.task.problem, self.edges)

    @cached_property
    def factors(self) -> Array:
        """The discount factor at each edge."""
        return np.exp(-np.append(0, np.cumsum(rates_on(self.task.problem, self.edges) * np.diff(self.edges))))

    def by_node(self, table: Any) -> tuple[Any, Any]:
        """The columns of an instance's `table` of controls or of rules, by element and node: the stocks', the rest."""
        return by_node(table, self.task.problem)

    @cached_property
    def path(self) -> Piecewise:
        """The stocks, the free controls and the prices in current value."""
        optimum = self.optimum
        z = optimum.z.copy()
        if not self.task.problem.has_rivals:
            # A control that has nothing to act on counts as no harvest.
            idle = idle_controls(optimum)
            z[idle] = np.clip(0, optimum.state.conditions.low[idle], optimum.state.conditions.high[idle])
        own = optimum.instance.trajectory(z)
        assert own.prices is not None and own.rule_prices is not None
        stocks, controls = self.by_node(own.controls)
        duals = self.by_node(running(own.rule_prices, self.task.problem))
        prices, rule_prices = (part / (WEIGHTS * self.discounting)[..., None] for part in duals)
        return Piecewise(
            self.edges,
            np.concatenate([own.stocks[:-1, None], stocks], axis=1),
            controls,
            np.concatenate([own.prices[:-1, None], prices], axis=1),
            rule_prices / np.diff(self.edges)[:, None, None],
        )

    def integral(self, flows: Array) -> Array:
        """The present value of some `flows` by element and node, for each element."""
        return (flows * self.discounting) @ WEIGHTS * np.diff(self.edges) * self.factors[:-1]

    def quantity(self, name: str) -> Array:
        """The values of the quantity of that `name`, by element and node."""
        instance = self.optimum.instance
        table, _ = instance.table(self.optimum.x, self.optimum.p)
        return table[:, [instance.names.index(f"{name}.{node + 1}") for node in range(ORDER)]]

    def price_at_edge(self, rule: str, time: float) -> float:
        """The price of the collocated `rule` of that name which holds at one `time`, an edge, in current value."""
        instance = self.optimum.instance
        rows = next(each.rows for each in instance.prices.values() if each.of == rule)
        row = rows.max()
        return float(
            self.optimum.z[row] * self.factors[instance.dates[row]] / np.interp(time, self.edges, self.factors)
        )

    @cached_property
    def gains(self) -> Array:
        """The present value of each element's gains."""
        return self.integral(self.quantity(FLOW))

    @property
    def reported(self) -> int:
        """The number of elements within the reported time."""
        return int(np.searchsorted(self.edges, self.task.years))

    @property
    def has_value(self) -> bool:
        """Whether the plan has a present value, as an endless one without discounting has not."""
        return bool(self.task.problem.delta or not self.task.is_endless)

    @cached_property
    def value(self) -> float:
        """The present value; or for ever without discounting, the sum of all gains beyond those of the long run."""
        value = float(self.gains.sum() + self.factors[-1] * self.optimum.end_value)
        if self.has_value or not self.terminal:
            return value
        return value - self.terminal.value * float(self.factors[:-1] @ np.diff(self.edges))

    @property
    def stake(self) -> float:
        """The size of the value as far as choices can move it, which a constant in the gain does not inflate."""
        money = float((self.levels.money * self.factors[:-1]).max())
        return min(abs(self.value), money) + 1e-3 * money

    @cached_property
    def weights(self) -> Array:
        """For each element, how much an error in it counts for the reported time."""
        worth = self.factors[:-1] * self.levels.money
        return np.minimum(worth / worth[: self.reported].min(), 1)


def within(problem: Problem, edges: Array) -> Array:
    """The discount factor of a `problem` from the left edge of each element between some `edges` to each node."""
    return np.exp(-np.outer(rates_on(problem, edges) * np.diff(edges), NODES))


def by_node(table: Any, problem: Problem) -> tuple[Any, Any]:
    """A `table` of the collocated `problem`'s controls or rules, by element and node: the stocks' part, the rest."""
    table = table.reshape(len(table), ORDER, -1)
    count = len(problem.spec.stocks)
    return table[..., :count], table[..., count:]


def running(table: Any, problem: Problem) -> Any:
    """A `table` of the collocated `problem`'s rules, without those on the final stocks."""
    return table[:, : table.shape[1] - len(problem.final_rules)]
