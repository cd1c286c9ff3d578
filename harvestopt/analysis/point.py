"""The numbers of a result, laid out for its Lagrangian."""

from typing import Any

import numpy as np

from harvestopt.errors import InputError
from harvestopt.model.conditions.algebra import Evaluator, formula
from harvestopt.model.conditions.lagrangian import Lagrangian, limit_price
from harvestopt.model.problem import policy_limits
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.multipliers import Multipliers
from harvestopt.paths.optimization.empty_stocks import is_empty
from harvestopt.paths.optimization.prices import idle_controls, loosening, settle
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import Evidence
from harvestopt.paths.optimization.summary import with_copies

FLOOR = 1e-4
"""Terms that are all smaller than this share of their typical size are measured against that share."""


def problem_of(result: SolutionRecord) -> Problem:
    """The problem that a result solves, for any kind of model."""
    if result.evidence is None:
        raise InputError(
            "This solution was loaded from a file or a pickle, or comes from an edited ConcreteModel, so that no model "
            "file states its conditions. Solve it from the model, with your edits as with_rule or with_parameters."
        )
    return result.evidence.problem


def evidence_of(result: SolutionRecord, capability: str = "explain") -> Evidence:
    """A yearly model's optimum. Another kind of model refuses the capability."""
    spec = problem_of(result).spec
    if problem_of(result).regime.is_feedback_game:
        raise InputError(
            f"{capability} has no meaning for {result.regime}, a game with feedback strategies: its prices come from "
            "each player's value function, and not from a Lagrangian. Use sweep, or the open-loop game."
        )
    spec.kind.require(spec, capability)
    return result.evidence


class SolutionPoint:
    """The reported numbers are the ones that count.

    The solver's own stand in only where the report picks from many: the ends of several ranges need not go
    together, a control that has nothing to act on is reported as 0, and an empty stock may have no finite price.
    """

    def __init__(self, result: SolutionRecord) -> None:
        evidence = evidence_of(result)
        result = with_copies(result, evidence.problem)
        self.result, self.study, self.plan = result, evidence.study, evidence.plan
        self.problem = problem = self.study.problem
        optimum, self.exact = settle(self.plan.optimum)
        self.optimum = optimum
        instance, spec = optimum.instance, problem.spec
        self.cyclic, self.years = instance.frame.cyclic, len(next(iter(result.values.values())))
        self.lagrangian = Lagrangian(problem, () if problem.delta else instance.frame.totals)

        self.rows: dict[str, Indices] = {
            name: priced.rows[: self.years + 1] for name, priced in instance.prices.items()
        }
        self.rows |= dict(zip(spec.stocks, instance.stocks[: self.years + 1].T, strict=True))
        self.rows |= dict(zip(problem.choices, instance.controls[: self.years].T, strict=True))
        z = self._lowest_duals()
        self.duals = {name: z[self.rows[name]] * loosening(optimum, self.rows[name]) for name in instance.prices}

        dates = [None] * (self.years + 1) if self.cyclic else range(self.years + 1)
        by_year = [problem.parameters_in(date) for date in dates]
        dated = {name: np.array([year[name] for year in by_year]) for name in spec.parameters}
        dated |= {name: self._through_end(result.values[name], result.final_stocks.get(name)) for name in spec.stocks}
        priced: list[Any] = [*spec.stocks.values(), *spec.rules.values()]
        dated |= {record.price: self._price(record.price) for record in priced}
        given = {name: values[:-1] for name, values in dated.items()}
        given |= {f"{stock.price}'": dated[stock.price][1:] for stock in spec.stocks.values()}
        idle = idle_controls(optimum)
        for name in problem.choices:
            given[name] = np.where(np.isin(self.rows[name], idle), z[self.rows[name]], result.values[name])
        for name in policy_limits(problem):
            limits = {t: instance.own.limit[name, t] for t in instance.model.year}
            given[limit_price(name)] = z[instance.program.by_date(limits, self.years)]
        self.now = Evaluator(given, self.lagrangian.definitions)
        self.after = Evaluator({name: values[1:] for name, values in dated.items()}, self.lagrangian.definitions)

    def _lowest_duals(self) -> Array:
        """The valid duals that are closest to the reported ends of the ranges. With empty stocks, those of `settle`."""
        if is_empty(self.optimum).any() or not (self.result.ranges or self.result.final_ranges):
            return self.optimum.z
        costs = np.zeros(len(self.optimum.z) + 1)
        for name in self.optimum.instance.prices:
            costs[self.rows[name]] = loosening(self.optimum, self.rows[name])
        return Multipliers(self.optimum.state).lowest(costs[:-1])

    def _through_end(self, values: Array, final: float | None) -> Array:
        return np.append(values, values[0] if self.cyclic else np.nan if final is None else final)

    def reported(self, name: str) -> tuple[Array, Array]:
        """A price through the year after the last, and its range. NaN where there is none."""
        result = self.result
        price = self._through_end(result.prices.get(name, np.full(self.years, np.nan)), result.final_prices.get(name))
        ends = np.column_stack([price, price])
        ends[:-1] = result.ranges.get(name, ends[:-1])
        ends[-1] = ends[0] if self.cyclic else result.final_ranges.get(name, ends[-1])
        return price, ends

    def _price(self, name: str) -> Array:
        price, ends = self.reported(name)
        if name in self.duals:
            chosen = (ends[:, 0] < ends[:, 1]) | (np.isnan(price) & self.empty(name))
            price = np.where(chosen, np.resize(self.duals[name], self.years + 1), price)
        return np.nan_to_num(price)

    def empty(self, price: str) -> Mask:
        """The years, through the one after the last, in which this is the price of an empty stock."""
        equations = self.optimum.instance.equations[is_empty(self.optimum)]
        return np.resize(np.isin(self.rows[price], equations), self.years + 1)

    def level(self, name: str) -> Array:
        """The typical size of a stock or a control, or of what a price is the price of, by year."""
        rows = self.rows.get(name, np.full(self.years, -1))
        return np.resize(np.where(rows < 0, 1, self.optimum.scales.levels[rows]), self.years + 1)

    def unit(self, name: str) -> Array:
        """The typical worth of one unit of it."""
        return np.asarray(self.optimum.scales.gain / self.level(name))

    def bounds(self, name: str, numbers: Evaluator | None = None) -> tuple[Array, Array]:
        spec = self.problem.spec
        low, high = (
            np.full(self.years, end if bound is None else (numbers or self.now).value(formula(bound)))
            for bound, end in zip((spec.stocks.get(name) or spec.controls[name]).bounds, (-np.inf, np.inf), strict=True)
        )
        if name in spec.stocks and not self.cyclic and numbers is None:
            # An initial stock is given, not bounded.
            low[0], high[0] = -np.inf, np.inf
        return low, high

    def unmet(self, name: str, slope: Array, numbers: Evaluator | None = None) -> Array:
        """The part of the gain from one more unit that no bound excuses."""
        low, high = self.bounds(name, numbers)
        value = (numbers or self.now).given[name]
        margin = 1e-12 * np.abs(value)
        slope = np.where(value <= low + margin, np.maximum(slope, 0), slope)
        return np.where(value >= high - margin, np.minimum(slope, 0), slope)
