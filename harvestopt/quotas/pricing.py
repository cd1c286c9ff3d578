"""What each target and limit of a plan costs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.modeling.expressions import rule_text
from harvestopt.modeling.records import Rule
from harvestopt.optimization.prices import settle, shadow_prices
from harvestopt.optimization.record import Series
from harvestopt.optimization.summary import values_of
from harvestopt.optimization.terminal import Plan
from harvestopt.solvers.compiled import Array


@dataclass(frozen=True)
class LimitPrice:
    """The shadow price of a target or a limit: the gain from loosening it by one unit."""

    name: str
    relation: str
    first_binding: int | None
    price_then: float
    """In that year alone, in current value."""
    long_run: float
    """In each year of the long run."""
    all_years: float | None
    """In every year at once, in present value. None where the sum has no end."""
    unique: bool
    """If not, `all_years` is a lower bound."""


def limit_prices(
    transition: Transition, endless: Plan, rules: Sequence[Rule], closed: Mapping[str, str], years: int
) -> Iterator[LimitPrice]:
    """The prices of these rules. `closed` has the controls that a limit holds at 0, with their counts."""
    if not rules and not closed:
        return
    problem = transition.problem
    # The last solved years feel the end of the horizon.
    far = (max(years, problem.last_change) + 2 * endless.years) // 3
    period, optimum = endless.terminal.period if endless.terminal else 1, settle(endless.optimum)[0]
    prices, ranges = shadow_prices(optimum, far + 1)
    ends = {name: ranges.get(name, np.column_stack([price, price])) for name, price in prices.items()}
    limits = [(rule.name, rule_text(rule), rule.lasting, ends[rule.price][:far]) for rule in rules]
    for control, count in closed.items():
        gains = _first_animal(transition, values_of(optimum, far), ends, control, count)
        limits.append((f"hold_{count}", f"{count} <= 0", True, gains))
    for name, relation, lasting, both in limits:
        price = np.nan_to_num(both[:, 0])
        price = np.where(np.abs(price) > 1e-7 * np.abs(price).max(), price, 0)
        # Two limits that bind together have prices from 0 up: loosening one alone gains nothing.
        binding = np.flatnonzero((price != 0) | (both[:, 0] < both[:, 1]))
        long_run = float(price[-period:].mean()) if lasting else 0.0
        total: float | None = None
        if problem.delta or not long_run:
            tail = long_run * problem.rho**far / (1 - problem.rho) if long_run else 0.0
            total = float(price @ problem.rho ** np.arange(far)) + tail
        first, unique = int(binding[0]) if len(binding) else None, not (both[:, 0] < both[:, 1]).any()
        yield LimitPrice(name, relation, first, float(price[first or 0]), long_run, total, unique)


@np.errstate(all="ignore")
def _first_animal(transition: Transition, values: Series, ends: Series, control: str, count: str) -> Array:
    """By year, the least and the most that ∂L/∂count can be, or 0 where it is negative."""
    problem, path = transition.problem, np.array([values[name] for name in transition.names]).T
    gains = np.zeros((len(path), 2))
    step = np.outer([-1e-6, 1e-6], np.array(transition.controls) == control)
    for t, row in enumerate(path):
        herd, controls = row[: transition.n], row[transition.n : transition.n + transition.k] + step
        counted = transition.values(herd, controls, t)[:, transition.names.index(count)]
        taken, after, gain, excess = (part[1] - part[0] for part in (counted, *transition.step(herd, controls, t)))
        stocks = zip(problem.spec.stocks.values(), after, strict=True)
        terms = [problem.rho * move * ends[stock.price][t + 1] for stock, move in stocks if move]
        rules = zip(problem.rules, excess, strict=True)
        terms += [-move * ends[rule.price][t] for rule, move in rules if move and rule.holds_in(t)]
        if taken > 0:
            gains[t] = np.maximum((gain + np.sort(np.reshape(terms, (-1, 2)), axis=1).sum(axis=0)) / taken, 0)
    return gains
