"""The duality checks in expectation. The conditions are derived by SymPy, and share no derivatives with the solver."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.checks.first_order import TOLERANCE
from harvestopt.analysis.checks.stated import stated_conditions
from harvestopt.bellman.collocation import residuals
from harvestopt.bellman.errors import quadrature_error
from harvestopt.bellman.newton import PricedDecision
from harvestopt.dynamics.futures import RARE, SLIGHT, broken_share, sampled_stocks
from harvestopt.dynamics.trajectory import Run
from harvestopt.feedback.policy.shocks.rule import KINK, SplineRule
from harvestopt.model.conditions.algebra import Evaluator, Formula
from harvestopt.model.conditions.lagrangian import Lagrangian, limit_price
from harvestopt.model.problem import policy_limits
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array

_STANDARD_ERRORS = 4
"""A simulated value may miss by so many. Chance alone then fails one check in 16,000."""
_RIVALLED = 250
"""The number of futures on which the wide grid's rule is tried."""


def _slope_tolerance(problem: Problem) -> float:
    """The tolerance of the conditions. A slope is less accurate than the spline, and more stocks have wider cells."""
    stocks = len(problem.spec.stocks)
    return 1e-3 if stocks == 1 else 1e-2 * (1 + (stocks - 2) ** 2)


class ExpectedPoint:
    """Decisions at rows of stocks, laid out for the Lagrangian. Arrays are by row and outcome.

    Parameters
    ----------
    lagrangian : Lagrangian
        The Lagrangian of the rule's problem.
    rule : SplineRule
        It gives next year's prices.
    stocks : array
        The rows.
    decision : PricedDecision
        What is checked.
    year : int
        The year of the rows.
    usual : float
        The mean size of a year's gain in the futures. It gives the slopes a scale where the rows gain nothing.
    """

    def __init__(
        self, lagrangian: Lagrangian, rule: SplineRule, stocks: Array, decision: PricedDecision, year: int, usual: float
    ) -> None:
        function = rule.function
        self.problem = problem = rule.feasible.problem
        self.rule = rule
        self.year = year
        self.lagrangian = lagrangian
        self.gain = function.operator.size(max(np.abs(decision.gain).mean(), usual), yearly=True)
        outcomes, self.probabilities = function.operator.expectation.outcomes(year)
        shape = (len(stocks), len(outcomes))
        variables = [*problem.spec.stocks, *problem.choices]
        given: dict[str, Any] = problem.parameters_in(year)
        given.update(zip(rule.futures.shocks.names, outcomes.T, strict=True))
        given.update(zip(variables, np.hstack([stocks, decision.controls]).T[:, :, None], strict=True))
        after = function.operator.moves(stocks, decision.shares[:, None], year).after
        # The envelope theorem gives no price where the conditions have no solution, as at an empty stock.
        table = function.table(year + 1)
        slopes = function.of(year + 1).derivatives(function.lattice.nodes)[0]
        following = function.lattice.evaluate(np.where(table.exact[:, None], table.prices, slopes), after)
        for j, stock in enumerate(problem.spec.stocks.values()):
            given[stock.price] = decision.prices[:, j, None]
            given[f"{stock.price}'"] = following[:, j].reshape(shape)
        given |= {each.price: 0.0 for each in problem.spec.rules.values()}
        given |= {limit_price(control): 0.0 for control in policy_limits(problem)}
        others = decision.multipliers.copy()
        for i in np.flatnonzero(~rule.feasible.constraints.on_stocks):
            given[problem.rules[i].price] = decision.multipliers[:, i, None]
            others[:, i] = 0
        self.now = Evaluator(
            {name: np.broadcast_to(value, shape) for name, value in given.items()}, lagrangian.definitions
        )
        costs = rule.newton.programs(stocks, year, function.of(year + 1)).costs(decision.controls, others)
        self.costs = dict(zip(variables, costs.T, strict=True))
        """What the limits on next year's stocks take from a unit. The Lagrangian has no term for them."""

    def mean(self, values: Array) -> Array:
        """The expectation of some `values`, by row."""
        return (values + np.zeros_like(self.probabilities)) @ self.probabilities

    @np.errstate(all="ignore")
    def miss(self, name: str, slope: Array, size: Array) -> float:
        """By how much the `slope` E ∂L/∂`name` fails its condition, relative to the `size` of its terms.

        It is the mean over the rows, as Euler-equation errors are reported. V has no slope at a kink, so that a few
        rows miss however fine the grid is.
        """
        transition = self.rule.feasible.transition
        level = self.now.given[name][:, 0]
        slope = self.mean(slope) - self.costs[name]
        size = self.mean(size) + np.abs(self.costs[name])
        if stock := self.problem.spec.stocks.get(name):
            price = self.now.given[stock.price][:, 0]
            typical = self.rule.function.box.high[transition.names.index(name)]
            slope -= price
            size += np.abs(price)
        else:
            j = transition.controls.index(name)
            low, high = transition.control_bounds(self.year)
            typical = self.rule.feasible.sizes.controls[j]
            slope = np.where(level <= low[j] + 1e-12 * typical, np.maximum(slope, 0), slope)
            slope = np.where(level >= high[j] - 1e-12 * typical, np.minimum(slope, 0), slope)
        return np.abs(np.where(slope == 0, 0, slope / (size + 0.01 * self.gain / abs(typical)))).mean()

    def miss_of(self, name: str, condition: Formula) -> float:
        """The `miss` of the formula of a `name`'s `condition`."""
        return self.miss(name, self.now.value(condition), self.now.size(condition))


def derived(points: list[ExpectedPoint]) -> Finding:
    """At some `points`, a price equals the marginal gain plus ρ times the expected next price, and no control gains."""
    problem = points[0].problem
    stocks = problem.spec.stocks
    misses = {}
    for name in (*stocks, *problem.choices):
        condition = points[0].lagrangian.condition(name)
        shown = stocks[name].price if name in stocks else name
        misses[shown] = [point.miss_of(name, condition) for point in points]
    found = replace(worst("Derived conditions", _slope_tolerance(problem), misses), year=None)
    if found.verdict != "fail" or len(points) < 2:
        return found
    first = max(each[0] for each in misses.values())
    return replace(found, notes=(f"At the initial stocks they miss by {first:.1e}.",))


def stated(points: list[ExpectedPoint]) -> Finding:
    """The author's conditions at some `points`, in expectation. A wrong formula fails even if the numbers hide it."""
    problem = points[0].problem
    if not problem.conditions:
        return Finding("Stated conditions", notes=("The model file states none for this regime.",))
    misses: dict[str, list[float]] = {}
    notes = []
    for match in stated_conditions(points[0]):
        condition = match.condition
        own = misses.setdefault(condition.name, [])
        if match.error > TOLERANCE:
            own.append(np.inf)
            notes.append(f"{condition.name} ({condition.place}) is not the derived formula. {match.difference()}")
        if condition.of not in problem.regime.fix:
            for point in points:
                size = point.now.size(point.lagrangian.condition(condition.of))
                own.append(point.miss(condition.of, match.slope(point)[0], size))
    return replace(worst("Stated conditions", _slope_tolerance(problem), misses, notes), year=None)


class Trial:
    """A `rule` on fresh futures from the initial stocks. With no discounting, its values are mean yearly gains."""

    def __init__(self, rule: SplineRule) -> None:
        function = rule.function
        self.rule = rule
        self.runs = rule.futures.judge(function.interpolated)
        self.earned = self._earned(self.runs, self.runs.stocks[-1])
        """What the rule earns in each future."""
        self.promised = function.mean_gain
        if rule.feasible.problem.delta:
            self.promised = float(function.decide(self.runs.stocks[0, :1]).value[0])
        self._usual = np.abs(self.runs.gains).mean()
        size = max(abs(self.promised), self._usual)
        self.size = float(function.operator.size(size, yearly=not rule.feasible.problem.delta)) or 1.0
        """The size of a value, or of a year's gain if that is larger."""
        self._tolerance = max(rule.tolerance, KINK)

    def _earned(self, runs: Run, final: Array) -> Array:
        """The value of each of some `runs`. What follows them is counted by V at their `final` stocks."""
        function = self.rule.function
        years = len(runs.gains)
        values = runs.present_values(function.operator.rho, function(final, years))
        return (values - function(runs.stocks[0])) / years if function.operator.rho == 1 else values

    @staticmethod
    def standard_error(values: Array) -> float:
        """The standard error of the mean of some `values`."""
        return float(values.std(ddof=1) / np.sqrt(len(values)))

    def _sampled(self, check: str, miss: float, values: Array) -> Finding:
        """The finding on a `miss` that is the mean of some random `values`."""
        noise = _STANDARD_ERRORS * self.standard_error(values) / self.size
        return Finding(check, float(miss / self.size), noise + self._tolerance)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Every check of the rule, at its initial stocks and at a sample of those that its futures visit."""
        rule = self.rule
        late = rule.feasible.last_change
        lagrangian = Lagrangian(rule.feasible.problem)
        points = []
        largest = 0.0
        for year, stocks in ((0, self.runs.stocks[0, :1]), (late, sampled_stocks(self.runs, 100, late))):
            decision = rule.function.decide(stocks, year)
            largest = float(residuals(rule.function, stocks, decision, year).max(initial=largest))
            # At an empty stock a slope may be infinite, and any rate is as good as another.
            filled = (np.abs(stocks) > 1e-5 * np.abs(rule.function.box.high)).all(axis=1)
            rows = np.flatnonzero(filled & rule.resolves(stocks, cells=3))[:40]
            if len(rows):
                points.append(ExpectedPoint(lagrangian, rule, stocks[rows], decision[rows], year, self._usual))
        years = rule.function.operator.years if rule.feasible.problem.delta else 1
        empty = ("The stocks are empty wherever they were sampled.",)
        conditions = [Finding(check, notes=empty) for check in ("Derived conditions", "Stated conditions")]
        if points:
            conditions = [derived(points), stated(points)]
        return (
            self._feasible(),
            *conditions,
            Finding("Bellman residual", largest, self._tolerance),
            Finding("Expectation", quadrature_error(rule.function, stocks) * years / self.size, self._tolerance),
            self._sampled("Simulated value", abs(self.earned.mean() - self.promised), self.earned),
            self._no_better_rule(),
        )

    def _feasible(self) -> Finding:
        found = Finding("Feasible", broken_share(self.runs), RARE)
        if found.verdict != "fail":
            return found
        violations = self.runs.violations
        note = (
            f"In {(violations > SLIGHT).any(axis=0).sum():,} of {violations.shape[1]:,} futures, the rule breaks a "
            f"constraint or leaves an equation undefined. The worst miss is {violations.max():.1e} of its terms."
        )
        return replace(found, notes=(note,))

    def _no_better_rule(self) -> Finding:
        """The wide grid's rule meets the same draws. The spline must not have lost what that rule had found."""
        rival = self.rule.futures.judge(self.rule.wide.interpolated, _RIVALLED)
        if broken_share(rival) > RARE:
            return Finding("No better plan", notes=("The rule of the wide grid breaks a constraint, and is no rival.",))
        leads = self._earned(rival, rival.stocks[-1].clip(*self.rule.function.box)) - self.earned[:_RIVALLED]
        return self._sampled("No better plan", max(leads.mean(), 0), leads)
