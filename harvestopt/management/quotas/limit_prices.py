"""What each target and each limit on change costs: its shadow price in the endless plan, before rounding."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.management.quotas.valuation import discounted
from harvestopt.model.expressions import rule_text
from harvestopt.model.records import Problem, Rule
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.prices import settle, shadow_prices
from harvestopt.paths.optimization.record import Series
from harvestopt.paths.optimization.summary import values_of
from harvestopt.paths.optimization.terminal import Plan

_NEGLIGIBLE = 1e-7
"""A price below this share of the limit's largest one counts as 0."""


@dataclass(frozen=True)
class LimitPrice:
    """The shadow price of a target or a limit: the gain from loosening it by one unit."""

    name: str
    relation: str
    first_binding: int | None
    """The first year in which the limit binds. None if it never does."""
    price_then: float
    """The gain from loosening it in that year alone, in current value."""
    long_run: float
    """The same gain in each year of the long run."""
    all_years: float | None
    """The present value of loosening it in every year at once. None where that sum has no end."""
    unique: bool
    """Whether the price is unique. If not, `all_years` is a lower bound."""


def limit_prices(
    transition: Transition, endless: Plan, rules: Sequence[Rule], closed: Mapping[str, str], years: int
) -> Iterator[LimitPrice]:
    """The prices of some `rules` in an `endless` plan, of which so many `years` are reported.

    `closed` has the controls that a limit holds at 0, with their counts. They have no rule, but get a price too.
    A plan that is not confirmed has none of these prices.
    """
    if not (rules or closed) or not endless.optimum.confirmed:
        return
    problem = transition.problem
    # The last years that were solved feel the end of the horizon, and are left out.
    trusted = (max(years, problem.last_change) + 2 * endless.years) // 3
    period = endless.terminal.period if endless.terminal else 1
    optimum = settle(endless.optimum)[0]
    prices, ranges = shadow_prices(optimum, trusted + 1)
    ranges = {name: np.column_stack([price, price]) for name, price in prices.items()} | ranges
    for rule in rules:
        yield _summed_up(problem, rule.name, rule_text(rule), ranges[rule.price][:trusted], period, rule.lasting)
    for control, count in closed.items():
        gains = _gain_of_first_animal(transition, values_of(optimum, trusted), ranges, control, count)
        yield _summed_up(problem, f"hold_{count}", f"{count} <= 0", gains, period, lasting=True)


def _summed_up(problem: Problem, name: str, relation: str, ranges: Array, period: int, lasting: bool) -> LimitPrice:
    """Sum up a limit's price from its `ranges`, the least and the most that it can be in each year.

    If the limit is `lasting`, the last `period` years stand for the long run.
    """
    price = np.nan_to_num(ranges[:, 0])
    price[np.abs(price) <= _NEGLIGIBLE * np.abs(price).max()] = 0
    ambiguous = ranges[:, 0] < ranges[:, 1]
    # Two limits that bind together have prices from 0 up: loosening one alone gains nothing.
    binding = np.flatnonzero((price != 0) | ambiguous).tolist()
    first = min(binding, default=None)
    long_run = float(price[-period:].mean()) if lasting else 0.0
    all_years = None
    if not long_run:
        all_years = discounted(problem, price)
    elif problem.delta:
        all_years = float(problem.discounting.present_value(price, long_run / (1 - problem.rho)))
    return LimitPrice(name, relation, first, float(price[first or 0]), long_run, all_years, not ambiguous.any())


@np.errstate(all="ignore")
def _gain_of_first_animal(transition: Transition, values: Series, ranges: Series, control: str, count: str) -> Array:
    """By year, the least and the most that ∂L/∂count can be, or 0 where it is negative.

    L is the Lagrangian along the path of these `values`, with its prices anywhere in their `ranges`. The derivatives
    with respect to the `control` are central differences.
    """
    problem = transition.problem
    path = np.array([values[name] for name in transition.names]).T
    nudges = np.outer([-1e-6, 1e-6], np.isin(transition.controls, control))
    gains = np.zeros((len(path), 2))
    for t, row in enumerate(path):
        herd = row[: transition.n]
        controls = row[transition.n : transition.n + transition.k] + nudges
        counted = transition.by_name(herd, controls, t)[count]
        taken, after, gain, excess = (more - less for less, more in (counted, *transition.step(herd, controls, t)))
        for stock, change in zip(problem.spec.stocks.values(), after, strict=True):
            if change:
                gain += np.sort(problem.discounting.in_year(t) * change * ranges[stock.price][t + 1])
        for rule, change in zip(problem.rules, excess, strict=True):
            if change and rule.holds_in(t):
                gain += np.sort(-change * ranges[rule.price][t])
        if taken > 0:
            gains[t] = np.maximum(gain / taken, 0)
    return gains
