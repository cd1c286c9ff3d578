"""The first-order (Karush–Kuhn–Tucker) conditions, tested at the reported numbers.

The equations and their derivatives come from the model file by way of SymPy, so that they share no code with the
solver's. Each residual is divided by the size that its terms would have if none cancelled, and so has no unit.
"""

import numpy as np
import sympy as sp

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.point import SolutionPoint
from harvestopt.model.conditions.algebra import Formula, formula
from harvestopt.model.records import Rule
from harvestopt.numerics.compiled import Array

TOLERANCE = 1e-7
_FLOOR = 1e-4
"""Terms that are all smaller than this share of their typical size are measured against that share."""


def feasible(point: SolutionPoint) -> Finding:
    """Primal feasibility: the equations, bounds, rules and objective, recomputed from the numbers of a `point`."""
    problem = point.problem
    values = point.values
    # Here a control that has nothing to act on counts as it is reported.
    point = point.with_numbers({name: values[name] for name in problem.choices})
    now = point.now

    def gap(expr: Formula, reported: Array, floor: Array) -> Array:
        return ((now.value(expr) - reported) / (now.size(expr) + abs(reported) + floor))[:-1]

    def outside_bounds(name: str) -> Array:
        value = values[name]
        return (value - np.clip(value, *point.bounds(name))) / (abs(value) + _FLOOR * point.level(name))

    residuals = {}
    for name, stock in point.spec.stocks.items():
        floor = _FLOOR * point.following(point.level(name))
        residuals[f"next_{name}"] = gap(formula(stock.next), point.following(values[name]), floor)
        residuals[f"bounds of {name}"] = outside_bounds(name)
        if not point.cyclic:
            start = problem.initial[name]
            residuals[f"initial {name}"] = (values[name][0] - start) / (abs(start) + floor[0])
    for name in point.spec.controls:
        residuals[f"bounds of {name}"] = outside_bounds(name)[:-1]
    for name in (*problem.regime.fix, *point.spec.quantities):
        residuals[name] = gap(sp.Symbol(name), values[name], 1e-300 + _FLOOR * abs(values[name][:-1]).max())
    for rule in problem.rules:
        residuals[rule.name] = rule_excess(point, rule)
        if rule.sense != "==":
            residuals[rule.name] = np.maximum(residuals[rule.name], 0)

    gain = formula(problem.regime.maximize)
    weights = problem.discounting.factors(np.arange(point.years))
    if point.cyclic:
        # The objective of a cycle is its mean gain.
        weights[:] = 1 / point.years
    objective, size = (weights @ np.resize(each, point.years) for each in (now.value(gain), now.size(gain)))
    residuals["objective"] = (objective - point.result.objective) / (size + _FLOOR * point.optimum.scales.gain)
    return worst("Feasible", TOLERANCE, residuals)


def rule_excess(point: SolutionPoint, rule: Rule) -> Array:
    """The c of a `rule` c ≤ 0 at a `point`, relative to its terms. It is 0 at the dates when the rule does not hold."""
    holds = point.rows[rule.price] >= 0
    holds[-1] &= rule.years == "end"
    excess = formula(rule.excess)
    size = point.now.size(excess) + _FLOOR * point.level(rule.price)
    return np.where(holds, point.now.value(excess), 0) / np.where(holds, size, 1)


@np.errstate(all="ignore")
def _unexcused(point: SolutionPoint, name: str, slope: Array, size: Array) -> tuple[Array, Array]:
    """The part of the net gain from one more unit that no bound accounts for: in money, and relative to its `size`."""
    at_low, at_high = point.at_bounds(name)
    slope = np.where(at_low, np.maximum(slope, 0), slope)
    slope = np.where(at_high, np.minimum(slope, 0), slope)
    return slope, slope / (size + _FLOOR * point.unit(name))


def miss(point: SolutionPoint, name: str, slope: Array, size: Array) -> tuple[Array, Array]:
    """By how much a stock or a control fails its condition in each year: in money, and relative to its terms.

    `slope` is ∂L/∂name at the `point`, and `size` is the size of its terms. For a stock it should equal the price, and
    for a control 0, but at a bound it may differ to one side.
    """
    if stock := point.spec.stocks.get(name):
        price = point.now.given[stock.price]
        slope = slope - price
        size = size + abs(price)
    amount, relative = _unexcused(point, name, slope, size)
    return amount[:-1], np.where(amount == 0, 0, relative)[:-1]


def derived_miss(point: SolutionPoint, name: str) -> tuple[Array, Array]:
    """The `miss` of the derived condition for the stock or control of that `name`."""
    condition = point.lagrangian.condition(name)
    return miss(point, name, point.now.value(condition), point.now.size(condition))


def derived(point: SolutionPoint) -> Finding:
    """Stationarity, the signs of the rules' prices, complementary slackness and transversality at a `point`."""
    residuals = {stock.price: derived_miss(point, name)[1] for name, stock in point.spec.stocks.items()}
    residuals |= {name: derived_miss(point, name)[1] for name in point.problem.choices}
    for rule in point.problem.rules:
        if rule.sense != "==":
            price = point.now.given[rule.price]
            is_slack = rule_excess(point, rule) < -TOLERANCE
            residuals[rule.price] = np.where(is_slack, price, np.minimum(price, 0)) / point.unit(rule.price)
    if point.optimum.frame.end == "free" and point.years == point.optimum.years:
        residuals |= _transversality(point)
    return worst("Derived conditions", TOLERANCE, residuals)


def _transversality(point: SolutionPoint) -> dict[str, Array]:
    """After a free end, a stock's price is what it adds to the salvage value and to the rules on the final stocks."""
    salvage = point.problem.regime.salvage
    worth = formula(0 if salvage is None else salvage)
    worth -= sum(sp.Symbol(rule.price) * formula(rule.excess) for rule in point.problem.final_rules)
    # Nothing is taken as given after the last year, so every quantity is written out.
    worth = point.lagrangian.opened(worth, wholly=True)
    residuals = {}
    for name, stock in point.spec.stocks.items():
        slope = point.lagrangian.derivative(worth, sp.Symbol(name)) - sp.Symbol(stock.price)
        _, relative = _unexcused(point, name, point.now.value(slope), point.now.size(slope))
        relative[:-1] = 0
        residuals[f"final {stock.price}"] = relative
    return residuals
