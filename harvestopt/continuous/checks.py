"""Test a result in continuous time against Pontryagin's maximum principle in current value, and against other solves.

With H = g + λ·f − ω·c, where each rule is c ≤ 0: dx/dt = f, dλ/dt = δλ − ∂H/∂x, the controls maximise H, and at a free
end λ is the slope of the salvage value. The derivatives come from SymPy, and the integrals from Gauss's rule between
the nodes, so that neither owes anything to the solver.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from harvestopt.analysis.checks import first_order
from harvestopt.analysis.checks.analytic import Pair
from harvestopt.analysis.checks.findings import Finding, SolutionChecks, worst
from harvestopt.analysis.checks.result import Checks
from harvestopt.analysis.checks.stated import stated_formulas
from harvestopt.continuous import hamiltonian, solved_again
from harvestopt.continuous.collocation import span_of
from harvestopt.continuous.piecewise import Priced
from harvestopt.continuous.point import TimePoint
from harvestopt.continuous.radau import gauss_rule
from harvestopt.continuous.refinement import Refined
from harvestopt.continuous.solve import solved
from harvestopt.errors import InputError, SolveError
from harvestopt.model.conditions.algebra import Formula, formula
from harvestopt.model.players import variables_of
from harvestopt.model.records import Problem, Rule
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.progress import step

TOLERANCE = 1e-3
"""The relative tolerance of a path's conditions at single times."""
INTEGRATED = 1e-4
"""That of its differential equations, in their integrals."""
_FLOOR = 1e-2
"""Terms that are all smaller than this share of their typical size are measured against that share."""
_BINDING = 1e-6
"""A rule binds if its slack is below this share of its terms."""


class MaximumPrinciple:
    """The conditions of a `result`. Each of its methods gives relative residuals by name, with one for each time."""

    def __init__(self, result: SolutionRecord) -> None:
        self.solution: Refined | None = result.evidence.solution
        if self.solution:
            plan = self.solution.plan
            times = np.union1d(plan.edges[: plan.reported + 1], result.times)
            self.point = TimePoint(result, times)
            between, self.weights = gauss_rule(times)
            self.between = TimePoint(result, between.ravel(), self.point.lagrangian)
        else:
            self.point = TimePoint(result, np.zeros(1))
        self.problem = self.point.problem

    def integrals(self, expr: Formula) -> Array:
        """The integral of a formula from each time to the next."""
        values = np.broadcast_to(self.between.now.value(expr), self.between.times.shape)
        return np.asarray((values.reshape(self.weights.shape) * self.weights).sum(axis=1))

    def misses(self, name: str, rate: Formula) -> Array:
        """By how much the stock or the price of that `name` moves more than its `rate` says, up to each time."""
        if not self.solution:
            return -self.point.now.value(rate) * self.point.pace + np.zeros(1)
        return np.append(0, np.diff(self.point.now.given[name]) - self.integrals(rate))

    def _size(self, name: str, rate: Formula, typical: Array) -> Array:
        """What the `misses` of a `name` with this `rate` and this `typical` size are measured against."""
        now = self.point.now
        return np.abs(now.given[name]) + 0.1 * typical + (0 if self.solution else now.size(rate) * self.point.pace)

    def _added_up(self, misses: Array, sizes: Array) -> Array:
        return np.cumsum(np.nan_to_num(misses / sizes))

    def excess(self, rule: Rule) -> Array:
        """The c of a `rule` c ≤ 0, relative to its terms. It is 0 at the times at which the rule does not hold."""
        point = self.point
        holds: Mask | bool = rule.lasting
        if self.solution:
            end = point.times[-1]
            first, last = (end, end) if rule.years == "end" else span_of(self.problem, rule)
            holds = ((first <= point.times) & (point.times < min(last, end))) | (
                (first == last) & (point.times == first)
            )
        excess = formula(rule.excess)
        size = point.now.size(excess)
        return np.where(holds, point.now.value(excess) / (size + _FLOOR * np.max(size) + 1e-300), 0)

    def feasible(self) -> dict[str, Array]:
        """The stocks follow their equations, the bounds and the rules hold, and the reported formulas add up."""
        point = self.point
        result = point.result
        residuals = {}
        for name, stock in point.spec.stocks.items():
            rate = formula(stock.next)
            misses = self.misses(name, rate)
            if self.solution:
                misses[0] = point.now.given[name][0] - self.problem.initial[name]
            residuals[f"change in {name}"] = np.cumsum(misses / self._size(name, rate, point.levels[name]))
        for name, level in point.levels.items():
            value = point.now.given[name]
            residuals[f"bounds of {name}"] = (value - value.clip(*point.bounds(name))) / level
        for rule in self.problem.rules:
            residuals[rule.name] = self.excess(rule).clip(None if rule.sense == "==" else 0, np.inf) * self.is_clear
        reported = np.isin(point.times, result.times[:-1] or [0])
        for name in (*self.problem.regime.fix, *point.spec.quantities):
            value, size = (each(sp.Symbol(name)) + 0 * point.times for each in (point.now.value, point.now.size))
            residuals[name] = np.zeros(point.dates)
            residuals[name][reported] = (value[reported] - result.values[name]) / (size[reported] + 1e-300)
        gain = formula(self.problem.regime.maximize)
        objective = point.now.value(gain)
        size = point.now.size(gain) + point.flow[0]
        if self.solution:
            interest = np.append(0, self.integrals(formula(point.spec.discount)).cumsum())
            flows = self.between.now.value(gain) * np.exp(-np.interp(self.between.times, point.times, interest))
            objective = flows @ self.weights.ravel()
            size = np.abs(flows) @ self.weights.ravel() + _FLOOR * point.flow[0] * point.pace
        return residuals | {"objective": np.ravel((objective - result.objective) / size)}

    def costate_misses(self, name: str) -> Array:
        """The `misses` of the price of the stock of that `name`. On a bound, the price may jump to one side."""
        point = self.point
        misses = self.misses(point.spec.stocks[name].price, point.lagrangian.condition(name))
        at_low, at_high = (np.convolve(each, [1, 1, 1], "full")[1:-1] > 0 for each in point.at_bounds(name))
        return misses.clip(np.where(at_low, 0, -np.inf), np.where(at_high, 0, np.inf))

    def costates(self) -> dict[str, Array]:
        """The prices follow the costate equations, wherever they are given."""
        point = self.point
        return {
            stock.price: self._added_up(
                self.costate_misses(name), self._size(stock.price, point.lagrangian.condition(name), point.units[name])
            )
            for name, stock in point.spec.stocks.items()
        }

    @property
    def is_clear(self) -> Mask:
        """The times that are not next to a junction, where a control may be on its way from one arc to the other."""
        if not self.solution:
            return np.ones(1, dtype=bool)
        return self.solution.is_clear(self.point.times)

    @np.errstate(all="ignore")
    def controls(self) -> dict[str, Array]:
        """∂H/∂u is 0 or presses the control against a bound; and a rule has a price only where it binds."""
        point = self.point
        residuals = {}
        for name in self.problem.choices:
            condition = point.lagrangian.condition(name)
            at_low, at_high = point.at_bounds(name)
            slope = np.clip(point.now.value(condition), np.where(at_low, 0, -np.inf), np.where(at_high, 0, np.inf))
            residuals[name] = slope / (point.now.size(condition) + _FLOOR * point.flow / point.levels[name])
        for rule in self.problem.rules:
            if rule.sense != "==" and rule.years != "end":
                worth = point.now.given[rule.price] * point.now.size(formula(rule.excess)) / point.flow
                residuals[rule.price] = np.where(self.excess(rule) < -TOLERANCE, worth, np.minimum(worth, 0))
        has_prices = np.isfinite([point.now.given[each] for each in point.now.given]).all(axis=0)
        return {name: np.where(self.is_clear & has_prices, each, 0) for name, each in residuals.items()}

    def transversality(self) -> dict[str, Array]:
        """At a free end, a stock's price is what it adds to the salvage value and to the rules on the final stocks.

        A bound or another rule on the stocks that binds then has a lump that is not reported, and so is fitted here.
        """
        from scipy.optimize import nnls

        point = self.point
        end = point.times[-1]
        stocks = point.spec.stocks
        final = point.result.final_prices
        worth = formula(0 if self.problem.regime.salvage is None else self.problem.regime.salvage)
        worth -= sum(final[rule.price] * formula(rule.excess) for rule in self.problem.final_rules)

        def slopes(expr: Formula) -> Array:
            expr = point.lagrangian.opened(expr, wholly=True)
            derivatives = (point.lagrangian.derivative(expr, sp.Symbol(name)) for name in stocks)
            return np.array([np.ravel(point.now.value(each))[-1] for each in derivatives], dtype=float)

        normals = [np.zeros(len(stocks))]
        for name, unit in zip(stocks, np.eye(len(stocks)), strict=True):
            normals += [sign * unit for sign, is_at in zip((-1, 1), point.at_bounds(name), strict=True) if is_at[-1]]
        for rule in self.problem.rules:
            if rule.years == "end" or variables_of(self.problem, rule) & point.spec.controls.keys():
                continue
            first, last = span_of(self.problem, rule)
            excess = formula(rule.excess)
            if first <= end <= last and np.ravel(point.now.value(excess) + _BINDING * point.now.size(excess))[-1] >= 0:
                normals += [sign * slopes(excess) for sign in ((1, -1) if rule.sense == "==" else (1,))]
        wanted = slopes(worth)
        sizes = np.abs(wanted) + [point.units[name][-1] for name in stocks]
        misses = np.nan_to_num((wanted - [final[stock.price] for stock in stocks.values()]) / sizes)
        lumps = np.nan_to_num(normals / sizes).T
        misses -= lumps @ nnls(lumps, misses)[0]
        return {stock.price: (point.times == end) * miss for stock, miss in zip(stocks.values(), misses, strict=True)}

    def maximum(self) -> Finding:
        """No sampled controls give the Hamiltonian a higher value."""
        check = "The Hamiltonian's maximum"
        point = self.point
        given = point.now.given
        if self.solution:
            moments = hamiltonian.moments_of(self.solution)._replace(capital_gains=None)
        else:
            groups = (point.spec.stocks, self.problem.choices, [each.price for each in point.spec.stocks.values()])
            stocks, controls, prices = (np.array([[given[name][0] for name in names]]) for names in groups)
            row = Priced(stocks, controls, prices=prices, rule_prices=np.empty(0))
            levels = np.array([[point.levels[name][0] for name in self.problem.choices]])
            moments = hamiltonian.Moments(np.array([float(self.problem.last_change)]), row, levels, point.flow)
        is_bound = not self.solution and any(np.any(point.at_bounds(name)) for name in point.spec.stocks)
        if self.problem.regime.given or is_bound or not moments.rows.controls.size:
            return Finding(check)
        gaps, _ = hamiltonian.sampled_gaps(self.problem, moments)
        return self.finding(check, hamiltonian.TOLERANCE, {"the controls": gaps}, moments.times)

    def finding(
        self, check: str, tolerance: float, residuals: Mapping[str, Array], times: Array | None = None
    ) -> Finding:
        """The finding of a `check` from its `residuals` at some `times`. A steady state has no error of a mesh."""
        if not self.solution:
            return replace(worst(check, first_order.TOLERANCE if times is None else tolerance, residuals), year=None)
        found = worst(check, tolerance, residuals)
        if found.year is None:
            return found
        return replace(found, year=round(float((self.point.times if times is None else times)[int(found.year)]), 2))


def _findings(result: SolutionRecord) -> Iterator[Finding]:
    conditions = MaximumPrinciple(result)
    yield conditions.finding("Feasible", INTEGRATED, conditions.feasible())
    yield conditions.finding("Costate equations", INTEGRATED, conditions.costates())
    yield conditions.finding("The controls", TOLERANCE, conditions.controls())
    yield conditions.maximum()
    yield stated_formulas(conditions.point)
    if solution := conditions.solution:
        if not solution.plan.task.is_endless:
            yield conditions.finding("Transversality", INTEGRATED, conditions.transversality())
        yield from solved_again.findings(result)


def check_in_time(result: SolutionRecord) -> SolutionChecks:
    """The findings on a steady state or a path in continuous time."""
    return SolutionChecks(result.model, result.regime, result.kind, tuple(_findings(result)))


def check_problems(problems: Sequence[Problem], settings: Settings, compiled: Cache, years: float, end: str) -> Checks:
    """Check the steady state of each of some `problems` that has one, and its path of some `years` to this `end`."""
    checked = []
    drawn = []
    for problem in problems:
        with step(f"checking {problem.regime.name}"):
            results = [solved(problem, settings, compiled, years, end)]
            try:
                results.insert(0, solved(problem, settings, compiled))
            except (InputError, SolveError) as error:
                skipped = Finding("Feasible", notes=(error.notice,))
                checked.append(SolutionChecks(problem.spec.name, problem.regime.name, "steady", (skipped,)))
            checked += map(check_in_time, results)
            drawn += results
    return Checks(checked, drawn)


def pairs_in_time(result: SolutionRecord) -> list[Pair]:
    """Each stock's price in a `result`, beside its costate equation as integrated back from the last time."""
    conditions = MaximumPrinciple(result)
    point = conditions.point
    reported = np.isin(point.times, result.times[:-1] or [0])
    pairs = []
    for name, stock in point.spec.stocks.items():
        misses = np.nan_to_num(conditions.costate_misses(name))
        dual = result.prices[stock.price]
        implied = dual + (misses.sum() - misses.cumsum() * bool(result.times))[reported]
        ranges = result.ranges.get(stock.price, np.column_stack([dual, dual]))
        entry = result.entries[stock.price]
        times = point.times[reported]
        pairs.append(
            Pair(
                stock.price,
                entry,
                result.regime,
                result.kind,
                times,
                dual,
                ranges,
                {"derived": implied},
                "time (years)",
            )
        )
    return pairs
