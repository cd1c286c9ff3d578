"""Each dual beside the value that the optimality conditions give for it, from all the other numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from harvestopt.analysis.checks.first_order import TOLERANCE, derived_miss, miss, rule_excess
from harvestopt.analysis.checks.stated import stated_conditions
from harvestopt.analysis.point import SolutionPoint
from harvestopt.io.output.entry import Entry
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.record import SolutionRecord

Miss = Callable[[SolutionPoint, str], tuple[Array, Array]]
"""A function that gives `first_order.miss` at a point, for the stock or control that is named."""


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
    """The price by the "derived" and by the "stated" conditions. It is NaN where no equation settles the price."""
    axis: str = "year"
    """The label of `t` in a figure."""


def yearly_pairs(result: SolutionRecord) -> list[Pair]:
    """A pair for each price of a yearly model's `result`."""
    point = SolutionPoint(result)
    stated = {each.condition.of: each for each in stated_conditions(point)}
    variables = [*point.problem.choices, *point.spec.stocks]

    def stated_miss(at: SolutionPoint, name: str) -> tuple[Array, Array]:
        return miss(at, name, *stated[name].slope(at))

    found = []
    for name, reported in result.prices.items():
        implied = {
            "derived": _implied(point, name, variables, derived_miss),
            "stated": _implied(point, name, [each for each in variables if each in stated], stated_miss),
        }
        # Within a range, the conditions hold for one consistent choice of duals, which `now` has.
        dual = point.now.given[name][:-1].copy()
        for values in (dual, *implied.values()):
            values[np.isnan(reported)] = np.nan
        analytic = {source: values for source, values in implied.items() if np.isfinite(values).any()}
        ranges = point.reported(name)[1][:-1]
        years = np.arange(point.years, dtype=float)
        found.append(Pair(name, result.entries[name], result.regime, result.kind, years, dual, ranges, analytic))
    return found


@np.errstate(all="ignore")
def _implied(point: SolutionPoint, price: str, variables: list[str], missed: Miss) -> Array:
    """The `price` that meets the conditions of some `variables`, by year, when all other numbers are as reported.

    A stock's price follows from its own condition. A slack rule's price is 0, and a binding rule's solves the first
    condition that it enters. Only the condition of a variable that is at neither bound is an equation.
    """
    subject = point.result.entries[price].of
    found = np.full(point.years, np.nan)
    if subject in variables:
        implied = point.now.given[price][:-1] + missed(point, subject)[0]
        return np.where(point.is_inside(subject)[:-1], implied, np.nan)
    if subject in point.spec.stocks or not variables:
        return found
    rule = next(rule for rule in point.problem.rules if rule.price == price)
    if rule.sense != "==":
        found[rule_excess(point, rule)[:-1] < -TOLERANCE] = 0
    # A condition is linear in the price, so its misses at two prices give its root.
    step = abs(point.now.given[price]) + point.unit(price)
    trials = [point.with_numbers({price: value}) for value in (0 * step, step)]
    for name in variables:
        unsettled = np.isnan(found) & point.is_inside(name)[:-1]
        if unsettled.any():
            at_0, at_step = (missed(trial, name)[0] for trial in trials)
            enters = abs(at_0 - at_step) > 1e-9 * point.unit(name)[:-1]
            found = np.where(unsettled & enters, step[:-1] * at_0 / (at_0 - at_step), found)
    return found
