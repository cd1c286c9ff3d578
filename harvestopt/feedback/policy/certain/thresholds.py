"""Skiba points along one stock: where the rule jumps, or its long run changes.

The grid's rule is scanned along the stock, and each suspect interval is scanned more finely. Newton's method then
moves a jump to where the exact plans of its two sides are worth the same.
"""

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.policy.certain.exact import ExactRule
from harvestopt.feedback.policy.certain.long_runs import BARRED, Basins
from harvestopt.feedback.policy.rule import Threshold
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.nearby import polished
from harvestopt.paths.optimization.steady import orbit
from harvestopt.paths.optimization.tolerances import NEAR, SAME, SMALL, STILL

MOST = 12
"""The most thresholds along one stock. Pulses can have endlessly many, and those with the largest jumps are kept."""
_POINTS = 400
_SECTIONS = 16
_ROUNDS = 3
"""A suspect interval is cut into so many sections, so many times."""
_LEAST_JUMP = NEAR / 2
"""A smaller jump in next year's stocks is lost among the steps that the grid itself makes."""


def thresholds(rule: ExactRule, basins: Basins, j: int) -> tuple[list[Threshold], bool]:
    """The thresholds of a `rule` and its `basins` along stock `j`, in rising order; and whether some were left out."""
    grid = rule.grid
    stocks = grid.line(j, _POINTS)
    is_fine = stocks.shape[1] <= FINE
    if not is_fine and len(basins.long_runs) < 2:
        return [], False
    numbers = basins.of(stocks)
    lower = np.minimum(numbers[1:], numbers[:-1])
    parts = (numbers[1:] != numbers[:-1]) & (lower >= 0)
    after = grid.move(stocks).after
    steps = grid.gaps(after[1:], after[:-1])
    # A rule that is merely steep takes like steps in the next interval. On a coarse grid it jumps everywhere.
    beside = np.pad(steps, 1, mode="reflect")
    jumps = (steps > _LEAST_JUMP + 2 * np.maximum(beside[:-2], beside[2:])) & (lower != BARRED) & is_fine
    suspects = np.flatnonzero(jumps | parts)
    found: list[Threshold] = []
    for i in sorted(suspects, key=lambda i: (not parts[i], -steps[i]))[:MOST]:
        ends, jump = _narrowed(basins, stocks[i : i + 2], None if jumps[i] else numbers[i])
        middle = ends.mean(axis=0)
        level = _indifferent(rule, j, middle, stocks[i : i + 2])
        if level is None and parts[i]:
            # So close to the edge of a basin, both starts may have been on one side of it.
            step = grid.grid.cells(middle[None]) * np.eye(len(middle))[j]
            level = _indifferent(rule, j, middle, (middle + [[-1], [1]] * step).clip(*grid.box))
        if level is not None:
            jump = True
        elif parts[i] and basins.are_apart(ends):
            level = _unstable(rule, middle)
            jump = jump and level is None
        else:
            continue
        below, above = (int(number) if number >= 0 else None for number in numbers[i : i + 2])
        value = float(middle[j]) if level is None else level
        if not any(abs(value - other.value) <= SAME * abs(value) for other in found):
            found.append(Threshold(rule.study.transition.names[j], value, below, above, jump, level is not None))
    return sorted(found, key=lambda each: each.value), len(suspects) > MOST and len(found) > 1


def _narrowed(basins: Basins, ends: Array, number: int | None) -> tuple[Array, bool]:
    """Two close rows round the edge of a basin, or with no `number` round a jump; and whether the rule jumps."""
    for _ in range(_ROUNDS):
        stocks = np.linspace(ends[0], ends[1], _SECTIONS + 1)
        after = basins.grid.move(stocks).after
        steps = basins.grid.gaps(after[1:], after[:-1])
        i = steps.argmax() if number is None else np.append(basins.of(stocks[1:-1]) != number, True).argmax()
        ends = stocks[i : i + 2]
    return ends, bool(steps[i] > _LEAST_JUMP)


def _indifferent(rule: ExactRule, j: int, stocks: Array, sides: Array) -> float | None:
    """The level at which the exact plans of two `sides` are worth the same, by Newton's method: ∂V/∂x is the price."""
    study = rule.study
    stocks = stocks.copy()
    starts = rule.starts(rule.grid.run(sides, rule.years))
    # With no discounting, only plans with the same long run can be worth the same.
    if study.problem.delta <= 0 and len({terminal and terminal.optimum for _, terminal in starts}) > 1:
        return None
    for _ in range(8):
        plans = list(filter(None, (polished(study, stocks[None], [start])[0] for start in starts)))
        if len(plans) < 2:
            return None
        one, other = (plan.optimum.trajectory for plan in plans)
        assert one.prices is not None and other.prices is not None
        kink = one.prices[0, j] - other.prices[0, j]
        if study.distance(one.stocks[1], other.stocks[1]) < SMALL or not kink:
            return None
        step = (plans[0].optimum.value - plans[1].optimum.value) / kink
        stocks[j] -= step
        if not rule.grid.box.low[j] < stocks[j] < rule.grid.box.high[j]:
            return None
        if abs(step) <= STILL * max(abs(stocks[j]), SMALL * rule.grid.sizes[j]):
            return float(stocks[j])
        starts = [(plan.optimum.trajectory, plan.terminal) for plan in plans]
    return None


def _unstable(rule: ExactRule, stocks: Array) -> float | None:
    """The level of the steady state that divides two basins of a single stock, if it is at these `stocks`."""
    study = rule.study
    if study.transition.n > 1 or study.problem.last_change:
        return None
    rows = np.tile(stocks, (3, 1))
    rule_prices = np.zeros((3, len(study.problem.rules)))
    found = orbit(study, Trajectory(rows, rule.grid.move(rows).controls, rule.grid.prices(rows), rule_prices), 2)
    if found and study.distance(found.trajectory.stocks, stocks) < NEAR:
        return float(found.trajectory.stocks[0, 0])
    return None
