"""The numbers of a result, laid out so that the formulas of its Lagrangian can be evaluated at them."""

import copy
from collections import defaultdict
from collections.abc import Mapping
from typing import Self

import numpy as np

from harvestopt.analysis.protocol import evidence_of
from harvestopt.model.conditions.algebra import Evaluator, formula
from harvestopt.model.conditions.lagrangian import Lagrangian, limit_price
from harvestopt.model.problem import policy_limits
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.kkt.multipliers import Multipliers
from harvestopt.paths.optimization.empty_stocks import is_empty
from harvestopt.paths.optimization.prices import idle_controls, loosening, settle
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.summary import with_copies

_AT_BOUND = 1e-12
"""A value is at a bound if it is nearer to it than this share of itself."""


class SolutionPoint:
    """A yearly model's result as a point at which `now` evaluates formulas.

    For a result of N years, every array has N + 1 *dates*: the reported years, and the start of the year after them.
    A path has only stocks and prices at that last date, so the rest is NaN there. A cycle is back in its first year.

    The numbers are the reported ones, since those are what a user relies on. The solver's own stand in only where the
    report picks one of many values: the ends of several price ranges need not go together, a control that has nothing
    to act on is reported as 0, and an empty stock may have no finite price.
    """

    def __init__(self, result: SolutionRecord, capability: str = "check") -> None:
        evidence = evidence_of(result, capability)
        self.study = evidence.study
        self.plan = evidence.plan
        self.problem = problem = evidence.problem
        self.spec = spec = problem.spec
        self.result = result = with_copies(result, problem)
        self.optimum, self.has_exact_prices = settle(self.plan.optimum)
        instance = self.optimum.instance
        self.cyclic = instance.frame.cyclic
        self.years = len(next(iter(result.values.values())))
        self.dates = dates = self.years + 1
        self.lagrangian = Lagrangian(problem, () if problem.delta else instance.frame.totals)

        rows = {name: priced.rows for name, priced in instance.prices.items()}
        rows.update(zip(spec.stocks, instance.stocks.T, strict=True))
        rows.update(zip(problem.choices, instance.controls.T, strict=True))
        self.rows = defaultdict(lambda: np.full(dates, -1), {name: np.resize(rows[name], dates) for name in rows})
        """Where each price, stock and free control is among the solver's unknowns, by date. It is −1 if nowhere."""
        self.values = {
            name: self._dated(values, result.final_stocks.get(name, np.nan)) for name, values in result.values.items()
        }
        """The reported stocks, controls and quantities."""
        self._empty_rows = instance.equations[is_empty(self.optimum)]
        self.now = Evaluator(self._numbers(), self.lagrangian.definitions)

    def _numbers(self) -> dict[str, Array]:
        """The value of each symbol of the Lagrangian. Next year's price has a prime after its name."""
        instance = self.optimum.instance
        z = self._lowest_duals()
        by_date = [self.problem.parameters_in(None if self.cyclic else date) for date in range(self.dates)]
        given = {name: np.array([values[name] for values in by_date]) for name in self.spec.parameters}
        given |= {name: self.values[name] for name in self.spec.stocks}
        for record in self.spec.priced:
            price, ends = self.reported(record.price)
            rows = self.rows[record.price]
            is_open = (ends[:, 0] < ends[:, 1]) | (np.isnan(price) & self.is_empty(record.price))
            given[record.price] = np.nan_to_num(np.where(is_open, z[rows] * loosening(self.optimum, rows), price))
        for stock in self.spec.stocks.values():
            given[f"{stock.price}'"] = self.following(given[stock.price])
        idle = idle_controls(self.optimum)
        for name in self.problem.choices:
            given[name] = np.where(np.isin(self.rows[name], idle), z[self.rows[name]], self.values[name])
        for name in policy_limits(self.problem):
            limits = {year: instance.own.limit[name, year] for year in instance.model.year}
            given[limit_price(name)] = self._dated(z[instance.program.by_date(limits, self.years)])
        return given

    def _lowest_duals(self) -> Array:
        """The solver's unknowns, with the valid duals that are closest to the reported ends of the price ranges.

        Where a stock is empty, `settle` has chosen the duals already.
        """
        optimum = self.optimum
        if self._empty_rows.size or not (self.result.ranges or self.result.final_ranges):
            return optimum.z
        rows = np.concatenate([self.rows[name] for name in optimum.instance.prices])
        costs = np.zeros(len(optimum.z) + 1)
        costs[rows] = loosening(optimum, rows)
        return Multipliers(optimum.state).lowest(costs[:-1])

    def _dated(self, yearly: Array, final: float = np.nan) -> Array:
        """Add the last date to an array by year. For a path it gets the `final` value."""
        if self.cyclic:
            final = yearly[0]
        return np.append(yearly, final)

    def following(self, values: Array) -> Array:
        """For each date, the next date's entry of `values`."""
        return self._dated(values[1:])

    def with_numbers(self, changes: Mapping[str, Array]) -> Self:
        """A copy in which the symbols that are named in `changes` have other values."""
        twin = copy.copy(self)
        twin.now = Evaluator({**self.now.given, **changes}, self.now.definitions)
        return twin

    def reported(self, name: str) -> tuple[Array, Array]:
        """The reported price of that `name`, and a row (low, high) of its range for each date. NaN if there is none."""
        result = self.result
        price = self._dated(result.prices.get(name, np.full(self.years, np.nan)), result.final_prices.get(name, np.nan))
        ends = np.column_stack([price, price])
        ends[:-1] = result.ranges.get(name, ends[:-1])
        ends[-1] = result.final_ranges.get(name, ends[-1])
        if self.cyclic:
            ends[-1] = ends[0]
        return price, ends

    def is_empty(self, price: str) -> Mask:
        """The dates at which the stock that has this `price` is empty. For a rule's price there are none."""
        return np.isin(self.rows[price], self._empty_rows)

    def level(self, name: str) -> Array:
        """The typical size of a stock or a control. For the `name` of a price, it is the size of its stock or rule."""
        rows = self.rows[name]
        return np.where(rows < 0, 1, self.optimum.scales.levels[rows])

    def unit(self, name: str) -> Array:
        """The typical worth of one unit of the stock, control or rule that `level` measures."""
        return self.optimum.scales.gain / self.level(name)

    def bounds(self, name: str) -> Array:
        """Two rows: the lower and the upper bound of the stock or control of that `name`."""
        ends = np.outer([-np.inf, np.inf], np.ones(self.dates))
        for side, bound in enumerate((self.spec.stocks.get(name) or self.spec.controls[name]).bounds):
            if bound is not None:
                ends[side] = self.now.value(formula(bound))
        if name in self.spec.stocks and not self.cyclic:
            # An initial stock is given, and so its bounds do not bind.
            ends[:, 0] = -np.inf, np.inf
        return ends

    def at_bounds(self, name: str) -> tuple[Mask, Mask]:
        """The dates at which a stock or a free control is at its lower bound, and those at which it is at its upper."""
        low, high = self.bounds(name)
        value = self.now.given[name]
        margin = _AT_BOUND * abs(value)
        return value <= low + margin, value >= high - margin

    def is_inside(self, name: str) -> Mask:
        """The dates at which a stock or a free control is at neither bound."""
        return ~np.logical_or(*self.at_bounds(name))

    def in_year(self, year: int) -> str:
        """The words that name a `year` in a note. A steady state needs none."""
        if self.years == 1:
            return ""
        return f" in year {year}"
