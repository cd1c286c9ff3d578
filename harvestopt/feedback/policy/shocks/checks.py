"""The duality checks in expectation. The conditions are derived by SymPy, and share no derivatives with the solver."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import sympy as sp

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.checks.first_order import TOLERANCE
from harvestopt.analysis.checks.stated import NONE_STATED, stated_conditions
from harvestopt.bellman.newton import PricedDecision
from harvestopt.feedback.policy.shocks.rule import GreedyRule
from harvestopt.model.conditions.algebra import Evaluator, Formula, formula
from harvestopt.model.conditions.lagrangian import Lagrangian, limit_price
from harvestopt.model.problem import policy_limits
from harvestopt.numerics.compiled import Array


def _slope_tolerance(rule: GreedyRule) -> float:
    """The tolerance of the conditions. A slope is less accurate than V, and more stocks have wider cells.

    Options give V a kink wherever the choice changes.
    """
    stocks = rule.feasible.transition.dimension
    if not rule.function.lattice.interpolates:
        return 5e-2
    if stocks == 1:
        return 1e-2 if rule.feasible.transition.options else 1e-3
    return 1e-2 * (1 + (stocks - 2) ** 2)


def _next_prices(rule: GreedyRule, stocks: Array, year: int) -> Array:
    """The prices at rows of `stocks` in a `year`, from the lattice if they can be read between its nodes."""
    function = rule.function
    is_read = function.lattice.interpolates and not rule.feasible.transition.options
    table = function.table(year) if is_read else function.decide(stocks, year)
    # The envelope theorem gives no price where the conditions have no solution, as at an empty stock.
    slopes = function.of(year).derivatives(function.lattice.nodes if is_read else stocks)[0]
    prices = np.where(table.exact[:, None], table.prices, slopes)
    return function.lattice.evaluate(prices, stocks) if is_read else prices


class ExpectedPoint:
    """Decisions at rows of stocks, laid out for the Lagrangian. Arrays are by row and outcome.

    Parameters
    ----------
    lagrangian : Lagrangian
        The Lagrangian of the rule's problem.
    rule : GreedyRule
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
        self, lagrangian: Lagrangian, rule: GreedyRule, stocks: Array, decision: PricedDecision, year: int, usual: float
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
        following = _next_prices(rule, after, year + 1)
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
        later = function.operator.discounting.in_year(year) * function(after, year + 1).reshape(shape)
        self._worth = self.now.value(formula(problem.regime.maximize)) + later
        self._chances = [[formula(each) for each in draw.chances] for draw in problem.spec.draws.values()]
        self._ratios = self._of_drawn(self._chances)

    def _of_drawn(self, formulas: list[list[Formula]]) -> list[Array]:
        """For each event and move: that one of its `formulas` which belongs to the value drawn, times their number."""
        found = []
        for name, own in zip(self.problem.spec.draws, formulas, strict=True):
            drawn = self.now.given[name]
            found.append(len(own) * np.select([drawn == m for m in range(len(own))], [*map(self.now.value, own)]))
        return found

    def mean(self, values: Array) -> Array:
        """The expectation of some `values`, by row."""
        weights = self.probabilities * prod(self._ratios)
        return np.where(weights > 0, weights * values, 0).sum(axis=-1)

    def safety(self, name: str) -> Array | float:
        """By row, what one more unit of a stock or a control is worth through the chances."""
        if not self._chances:
            return 0.0
        variable = sp.Symbol(name)
        slopes = self._of_drawn([[self.lagrangian.derivative(each, variable) for each in own] for own in self._chances])
        ratios = self._ratios
        slope = sum(own * prod(ratios[:i] + ratios[i + 1 :]) for i, own in enumerate(slopes))
        return np.where(slope != 0, slope * self._worth, 0) @ self.probabilities

    @np.errstate(all="ignore")
    def miss(self, name: str, slope: Array, size: Array) -> float:
        """By how much the `slope` E ∂L/∂`name` fails its condition, relative to the `size` of its terms.

        It is the mean over the rows, as Euler-equation errors are reported. V has no slope at a kink, so that a few
        rows miss however fine the grid is.
        """
        transition = self.rule.feasible.transition
        level = self.now.given[name][:, 0]
        safety = self.safety(name)
        slope = self.mean(slope) + safety - self.costs[name]
        size = self.mean(size) + np.abs(safety) + np.abs(self.costs[name])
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


def _misses(points: list[ExpectedPoint]) -> dict[str, list[float]]:
    """By the name of each stock's price and of each control, how far its condition fails at some `points`.

    A fitted rule's controls are left out. Where the gain is flat they may be far off at no cost, as its bound shows.
    """
    problem = points[0].problem
    stocks = problem.spec.stocks
    names = [*stocks, *(problem.choices if points[0].rule.function.lattice.interpolates else ())]
    misses = {}
    for name in (name for name in names if name not in problem.discrete):
        condition = points[0].lagrangian.condition(name)
        misses[stocks[name].price if name in stocks else name] = [point.miss_of(name, condition) for point in points]
    return misses


def derived(points: list[ExpectedPoint]) -> Finding:
    """At some `points`, a price equals the marginal gain plus ρ times the expected next price, and no control gains."""
    misses = _misses(points)
    found = replace(worst("Derived conditions", _slope_tolerance(points[0].rule), misses), year=None)
    if found.verdict != "fail" or len(points) < 2:
        return found
    first = max(each[0] for each in misses.values())
    return replace(found, notes=(f"At the initial stocks they miss by {first:.1e}.",))


def stated(points: list[ExpectedPoint]) -> Finding:
    """The author's conditions at some `points`, in expectation. A wrong formula fails even if the numbers hide it."""
    problem = points[0].problem
    if not problem.conditions:
        return NONE_STATED
    misses: dict[str, list[float]] = {}
    notes = []
    for match in stated_conditions(points[0]):
        condition = match.condition
        own = misses.setdefault(condition.name, [])
        if match.error > TOLERANCE:
            own.append(np.inf)
            notes.append(f"{condition.name} ({condition.place}) is not the derived formula. {match.difference()}")
        if condition.of not in (*problem.regime.fix, *problem.discrete):
            for point in points:
                size = point.now.size(point.lagrangian.condition(condition.of))
                own.append(point.miss(condition.of, match.slope(point)[0], size))
    return replace(worst("Stated conditions", _slope_tolerance(points[0].rule), misses, notes), year=None)
