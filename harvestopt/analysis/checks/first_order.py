"""The checks that put a result into the model's own equations and their derivatives."""

from typing import Any

import numpy as np
import sympy as sp

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.point import FLOOR, SolutionPoint
from harvestopt.model.conditions.algebra import Evaluator, Formula, formula
from harvestopt.model.records import Rule
from harvestopt.numerics.compiled import Array

TOLERANCE = 1e-7


def feasible(point: SolutionPoint) -> Finding:
    """Primal feasibility: the equations, bounds and rules, recomputed from the reported numbers."""
    problem, result, spec = point.problem, point.result, point.problem.spec
    # Here an idle control counts as it is reported.
    now = Evaluator({**point.now.given, **{c: result.values[c] for c in problem.choices}}, point.now.definitions)

    def gap(expr: Formula, reported: Any, floor: Any = 1e-300) -> Array:
        return np.asarray((now.value(expr) - reported) / (now.size(expr) + np.abs(reported) + floor))

    residuals: dict[str, Any] = {}
    for name, stock in spec.stocks.items():
        after, floor = point.after.given[name], FLOOR * point.level(name)[1:]
        low, high = point.bounds(name, point.after)
        residuals[f"next_{name}"] = gap(formula(stock.next), after, floor)
        residuals[f"bounds of {name}"] = np.append(0, (after - np.clip(after, low, high)) / (np.abs(after) + floor))
        if not point.cyclic:
            start = problem.initial[name]
            residuals[f"initial {name}"] = (result.values[name][0] - start) / (abs(start) + floor[0])
    for name in spec.controls:
        value = result.values[name]
        outside = value - np.clip(value, *point.bounds(name))
        residuals[f"bounds of {name}"] = outside / (np.abs(value) + FLOOR * point.level(name)[:-1])
    for name in (*problem.regime.fix, *spec.quantities):
        residuals[name] = gap(sp.Symbol(name), result.values[name], 1e-300 + FLOOR * np.abs(result.values[name]).max())
    for rule in problem.rules:
        excess = rule_excess(point, rule, now)
        residuals[rule.name] = excess if rule.sense == "==" else np.maximum(excess, 0)
    gain = formula(problem.regime.maximize)
    weights = np.full(point.years, 1 / point.years) if point.cyclic else problem.rho ** np.arange(point.years)
    size = np.sum(weights * now.size(gain)) + FLOOR * point.optimum.scales.gain
    residuals["objective"] = (np.sum(weights * now.value(gain)) - result.objective) / size
    return worst("Feasible", TOLERANCE, residuals)


def rule_excess(point: SolutionPoint, rule: Rule, now: Evaluator) -> Array:
    """By year through the one after the last, relative to its terms; 0 where the rule does not hold."""
    rows = np.append(point.rows.get(rule.price, []), [-1] * (point.years + 1))[: point.years + 1]
    numbers, expr = point.after if rule.years == "end" else now, formula(rule.excess)
    value, size = (np.broadcast_to(each, point.years) for each in (numbers.value(expr), numbers.size(expr)))
    value, size = np.append(value, value[-1]), np.append(size, size[-1])
    holds = (rows >= 0) & ((np.arange(point.years + 1) == point.years) == (rule.years == "end"))
    return np.where(holds, value / (size + FLOOR * point.level(rule.price)), 0)


def miss(point: SolutionPoint, name: str, slope: Array, size: Array) -> tuple[Array, Array]:
    """By how much ∂L/∂name fails its condition: in money, and relative to its terms."""
    if stock := point.problem.spec.stocks.get(name):
        price = point.now.given[stock.price]
        slope, size = slope - price, size + np.abs(price)
    unmet = point.unmet(name, slope)
    with np.errstate(all="ignore"):
        return unmet, np.where(unmet == 0, 0, unmet / (size + FLOOR * point.unit(name)[:-1]))


def derived(point: SolutionPoint) -> Finding:
    """The KKT conditions of the derived Lagrangian: stationarity, signs and complementary slackness."""
    problem, now = point.problem, point.now
    residuals: dict[str, Any] = {}
    for name in (*problem.spec.stocks, *problem.choices):
        condition = point.lagrangian.condition(name)
        shown = problem.spec.stocks[name].price if name in problem.spec.stocks else name
        residuals[shown] = miss(point, name, now.value(condition), now.size(condition))[1]
    for rule in problem.rules:
        if rule.sense != "==":
            price = np.append(now.given[rule.price], point.after.given[rule.price][-1])
            slack = rule_excess(point, rule, now) < -TOLERANCE
            residuals[rule.price] = np.where(slack, price, np.minimum(price, 0)) / point.unit(rule.price)
    if point.optimum.instance.frame.end == "free":
        residuals |= _final(point)
    return worst("Derived conditions", TOLERANCE, residuals)


def _final(point: SolutionPoint) -> dict[str, Array]:
    """Transversality: after a free end, a stock is worth what it adds to the salvage value and to the final rules."""
    problem, after = point.problem, point.after
    ending = [sp.Symbol(rule.price) * formula(rule.excess) for rule in problem.rules if rule.years == "end"]
    salvage = problem.regime.salvage
    # Nothing is taken as given after the last year.
    worth = point.lagrangian.opened(formula(0 if salvage is None else salvage) - sp.Add(*ending), wholly=True)
    residuals = {}
    for name, stock in problem.spec.stocks.items():
        slope = point.lagrangian.derivative(worth, sp.Symbol(name)) - sp.Symbol(stock.price)
        relative = point.unmet(name, after.value(slope), after) / (after.size(slope) + FLOOR * point.unit(name)[1:])
        residuals[f"final {stock.price}"] = np.append(np.zeros(point.years), relative[-1])
    return residuals
