"""What each target and limit of a plan costs."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from harvestopt.modeling.expressions import rule_text
from harvestopt.modeling.records import Problem, Rule
from harvestopt.optimization.paths import Plan
from harvestopt.optimization.prices import settle, shadow_prices
from harvestopt.optimization.record import Series
from harvestopt.optimization.summary import values_of
from harvestopt.quotas.herd import Herd
from harvestopt.quotas.records import Priced
from harvestopt.solvers.compiled import Array


def priced(
    problem: Problem, endless: Plan, rules: Sequence[Rule], closed: Mapping[str, str], years: int
) -> Iterator[Priced]:
    """`closed` has the controls that a limit holds at 0, with their counts."""
    if not rules and not closed:
        return
    # The last solved years feel the end of the horizon.
    far = (max(years, problem.last_change) + 2 * endless.years) // 3
    period, optimum = endless.terminal.period if endless.terminal else 1, settle(endless.optimum)[0]
    prices, ranges = shadow_prices(optimum, far + 1)
    ends = {name: ranges.get(name, np.column_stack([price, price])) for name, price in prices.items()}
    limits = [(rule.name, rule_text(rule), rule.lasting, ends[rule.price][:far]) for rule in rules]
    for control, count in closed.items():
        gains = _first_animal(Herd(problem), values_of(optimum, far), ends, control, count)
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
        yield Priced(name, relation, first, float(price[first or 0]), long_run, total, unique)


@np.errstate(all="ignore")
def _first_animal(herd: Herd, values: Series, ends: Series, control: str, count: str) -> Array:
    """By year, the least and the most that ∂L/∂count can be, or 0 where it is negative."""
    problem, path = herd.problem, np.array([values[name] for name in herd.names]).T
    gains = np.zeros((len(path), 2))
    step = np.outer([-1e-6, 1e-6], np.array(herd.controls) == control)
    for t, row in enumerate(path):
        look = herd.look(row[: herd.n], row[herd.n : herd.n + len(herd.controls)] + step, t)
        taken, gain, after, excess = (
            part[1] - part[0] for part in (look.values[:, herd.column[count]], look.gain, look.after, look.excess)
        )
        stocks = zip(problem.spec.stocks.values(), after, strict=True)
        terms = [problem.rho * move * ends[stock.price][t + 1] for stock, move in stocks if move]
        rules = zip(problem.rules, excess, strict=True)
        terms += [-move * ends[rule.price][t] for rule, move in rules if move and rule.holds_in(t)]
        if taken > 0:
            gains[t] = np.maximum((gain + np.sort(np.reshape(terms, (-1, 2)), axis=1).sum(axis=0)) / taken, 0)
    return gains
