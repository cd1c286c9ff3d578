"""Each dual beside the value that the optimality conditions give for it, from all the other numbers."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestopt.analysis.checks.first_order import TOLERANCE, miss, rule_excess
from harvestopt.analysis.checks.stated import at_duals, best_reading, readings_of
from harvestopt.analysis.point import SolutionPoint, problem_of
from harvestopt.analysis.protocol import analysed_kind
from harvestopt.io.output.entry import Entry
from harvestopt.model.conditions.algebra import Evaluator
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord

Misses = Mapping[str, Callable[[SolutionPoint], Array]]
"""For each stock and control, by how much its condition fails at a point."""


@dataclass(frozen=True, eq=False)
class Pair:
    """One shadow price over time: the solver's dual, and its analytic values."""

    name: str
    entry: Entry
    regime: str
    kind: str
    t: Array
    dual: Array
    ranges: Array
    analytic: Mapping[str, Array]
    """By the derived and by the stated conditions. NaN where no equation settles the price."""
    axis: str = "year"
    """What `t` is called in a figure."""


def pairs(result: SolutionRecord) -> list[Pair]:
    """The duals of a result of any kind of model."""
    return analysed_kind(problem_of(result).spec).pairs(result)


def yearly_pairs(result: SolutionRecord) -> list[Pair]:
    """The duals of a yearly model's result."""
    point = SolutionPoint(result)
    sources, found = {"derived": _derived(point), "stated": _stated(point)}, []
    for name, reported in result.prices.items():
        values = {source: _implied(point, misses, name) for source, misses in sources.items() if misses}
        values = {source: np.where(np.isnan(reported), np.nan, each) for source, each in values.items()}
        # Within a range, the conditions hold for one consistent choice of duals.
        dual = np.where(np.isnan(reported), np.nan, point.now.given[name])
        ranges, t = point.reported(name)[1][:-1], np.arange(point.years, dtype=float)
        values = {source: each for source, each in values.items() if np.isfinite(each).any()}
        found.append(Pair(name, result.entries[name], result.regime, result.kind, t, dual, ranges, values))
    return found


def _derived(point: SolutionPoint) -> Misses:
    def of(name: str) -> Callable[[SolutionPoint], Array]:
        condition = point.lagrangian.condition(name)
        return lambda at: miss(at, name, at.now.value(condition), at.now.size(condition))[0]

    return {name: of(name) for name in (*point.problem.choices, *point.problem.spec.stocks)}


def _stated(point: SolutionPoint) -> Misses:
    problem = point.problem
    readings = readings_of(problem)

    def of(condition: Any) -> Callable[[SolutionPoint], Array]:
        _, factor, reading = best_reading(point, readings, condition)
        return lambda at: at_duals(at, reading, condition, factor)[0]

    conditions = sorted(problem.conditions, key=lambda condition: condition.of in problem.spec.stocks)
    return {condition.of: of(condition) for condition in conditions if condition.of not in problem.regime.fix}


@np.errstate(all="ignore")
def _implied(point: SolutionPoint, misses: Misses, price: str) -> Array:
    """A stock's price is its own condition. A binding rule's solves the first condition that it enters."""

    def inside(name: str) -> Any:
        (low, high), value = point.bounds(name), point.now.given[name]
        return (value > low + 1e-12 * np.abs(value)) & (value < high - 1e-12 * np.abs(value))

    def priced(value: Any) -> SolutionPoint:
        twin = copy.copy(point)
        twin.now = Evaluator({**point.now.given, price: value}, point.now.definitions)
        return twin

    of, found = point.result.entries[price].of, np.full(point.years, np.nan)
    if of in point.problem.spec.stocks:
        return np.where(inside(of), point.now.given[price] + misses[of](point), np.nan) if of in misses else found
    rule = next(rule for rule in point.problem.rules if rule.price == price)
    if rule.sense != "==":
        found[rule_excess(point, rule, point.now)[:-1] < -TOLERANCE] = 0
    step = np.abs(point.now.given[price]) + point.unit(price)[:-1]
    free, dear = priced(0 * step), priced(step)
    for name, missed in misses.items():
        if (open_ := np.isnan(found) & inside(name)).any():
            # The condition is linear in the price.
            at_0, at_step = missed(free), missed(dear)
            enters = np.abs(at_0 - at_step) > 1e-9 * point.unit(name)[:-1]
            found = np.where(open_ & enters, step * at_0 / (at_0 - at_step), found)
    return found
