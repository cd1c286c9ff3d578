"""Skiba points along one stock: where the rule jumps, or its long run changes."""

from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.policy.exact import ExactRule
from harvestopt.feedback.policy.grid_rule import GridRule
from harvestopt.feedback.policy.long_runs import BARRED, Basins
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.optimization.nearby import polished
from harvestopt.paths.optimization.steady import orbit
from harvestopt.paths.optimization.tolerances import NEAR, SAME, SMALL, STILL

MOST = 12
"""Of the thresholds along one stock. Pulses can have endlessly many, and those with the largest jumps are kept."""
_POINTS = 400
_SECTIONS, _ROUNDS = 16, 3
"""Bisection cuts an interval into so many parts at once, so many times."""
_LEAST_JUMP = NEAR / 2
"""A smaller jump in next year's stocks is lost among the steps that the grid itself makes."""


@dataclass(frozen=True)
class Threshold:
    """A level of one stock, with the others at their initial values."""

    stock: str
    value: float
    below: int | None
    """The number of the long run on that side, if it is known."""
    above: int | None
    jumps: bool
    """Whether the controls do. Otherwise only the long run changes."""
    exact: bool
    """Whether it is an exact point of indifference or an exact unstable steady state, and not the grid's estimate."""


def line(rule: GridRule, j: int, count: int = _POINTS) -> Array:
    """Rows of stocks in which the `j`th crosses the grid. An empty stock, which often stays so, is left out."""
    axis = rule.grid.axes[j]
    stocks = np.tile(rule.study.transition.initial, (count, 1))
    stocks[:, j] = np.interp(np.linspace(0.01 * (axis[0] == 0), 1, count), np.linspace(0, 1, len(axis)), axis)
    return stocks


def thresholds(exact: ExactRule, basins: Basins, j: int) -> tuple[list[Threshold], bool]:
    """Those along the `j`th stock in rising order, and whether some were left out."""
    rule, stocks = exact.rule, line(exact.rule, j)
    if stocks.shape[1] > FINE and len(basins.long_runs) < 2:
        return [], False
    numbers, after = basins.of(stocks), rule.move(stocks).after
    steps = rule.gaps(after[1:], after[:-1])
    # A rule that is merely steep takes like steps in the next interval.
    beside = np.pad(steps, 1, mode="reflect")
    jumps = steps > _LEAST_JUMP + 2 * np.maximum(beside[:-2], beside[2:])
    # On a coarse grid the rule jumps everywhere.
    jumps &= (numbers[1:] != BARRED) & (numbers[:-1] != BARRED) & (stocks.shape[1] <= FINE)
    parts = (numbers[1:] != numbers[:-1]) & (numbers[1:] >= 0) & (numbers[:-1] >= 0)
    suspects = np.flatnonzero(jumps | parts)
    found: list[Threshold] = []
    for i in sorted(suspects, key=lambda i: (not parts[i], -steps[i]))[:MOST]:
        ends, jump = _bisected(basins, stocks[i : i + 2], numbers[i] if parts[i] and not jumps[i] else None)
        middle = ends.mean(axis=0)
        level = _indifferent(exact, j, middle, stocks[i : i + 2])
        if level is None and parts[i]:
            # So close to the edge of a basin, both starts may have been on one side of it.
            step = rule.cells(middle[None]) * np.eye(len(middle))[j]
            level = _indifferent(exact, j, middle, (middle + [[-1], [1]] * step).clip(rule.grid.low, rule.grid.high))
        if level is not None:
            jump = True
        elif not (parts[i] and basins.are_apart(ends)):
            continue
        elif (level := _unstable(exact, j, middle)) is not None:
            jump = False
        below, above = (int(number) if number >= 0 else None for number in numbers[i : i + 2])
        value = float(middle[j]) if level is None else level
        if not any(abs(value - other.value) <= SAME * abs(value) for other in found):
            found.append(Threshold(exact.study.transition.names[j], value, below, above, jump, level is not None))
    return sorted(found, key=lambda each: each.value), len(suspects) > MOST and len(found) > 1


def _bisected(basins: Basins, ends: Array, number: int | None) -> tuple[Array, bool]:
    """Two close rows round the edge of a basin, or with no `number` round a jump; and whether the rule jumps."""
    rule = basins.rule
    for _ in range(_ROUNDS):
        stocks = np.linspace(ends[0], ends[1], _SECTIONS + 1)
        after = rule.move(stocks).after
        steps = rule.gaps(after[1:], after[:-1])
        i = steps.argmax() if number is None else np.append(basins.of(stocks[1:-1]) != number, True).argmax()
        ends = stocks[i : i + 2]
    return ends, bool(steps[i] > _LEAST_JUMP)


def _indifferent(exact: ExactRule, j: int, stocks: Array, sides: Array) -> float | None:
    """The level at which the exact plans of two `sides` are worth the same, by Newton's method: ∂V/∂x is the price."""
    study, stocks, grid = exact.study, stocks.copy(), exact.rule.grid
    starts = exact.starts(exact.rule.run(sides, exact.years)[0])
    # With no discounting, only plans with the same long run can be worth the same.
    if study.problem.delta <= 0 and len({terminal and terminal.optimum for _, terminal in starts}) > 1:
        return None
    for _ in range(8):
        plans = [plan for start in starts if (plan := polished(study, stocks[None], [start])[0])]
        if len(plans) < 2:
            return None
        one, other = (plan.optimum.trajectory for plan in plans)
        assert one.prices is not None and other.prices is not None
        kink = one.prices[0, j] - other.prices[0, j]
        if study.distance(one.stocks[1], other.stocks[1]) < SMALL or not kink:
            return None
        step = (plans[0].optimum.value - plans[1].optimum.value) / kink
        stocks[j] -= step
        if not grid.low[j] < stocks[j] < grid.high[j]:
            return None
        if abs(step) <= STILL * max(abs(stocks[j]), SMALL * exact.rule.sizes[j]):
            return float(stocks[j])
        starts = [(plan.optimum.trajectory, plan.terminal) for plan in plans]
    return None


def _unstable(exact: ExactRule, j: int, stocks: Array) -> float | None:
    """The level of the steady state that divides two basins, if it is at these `stocks`."""
    study, rule = exact.study, exact.rule
    if study.transition.n > 1 or study.problem.last_change:
        return None
    rows = np.tile(stocks, (2, 1))
    still = Trajectory(rows, rule.move(rows).controls, rule.prices(rows), np.zeros((2, len(study.problem.rules))))
    found = orbit(study, still, 2)
    return (
        float(found.trajectory.stocks[0, j])
        if found and study.distance(found.trajectory.stocks, stocks) < NEAR
        else None
    )
