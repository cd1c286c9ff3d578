"""Where a rule under shocks jumps, and where it leads if every draw happens to be the mean."""

from collections.abc import Iterator

import numpy as np

from harvestopt.bellman.collocation import Decision
from harvestopt.feedback.policy.solve import LongRun
from harvestopt.feedback.policy.thresholds import Threshold
from harvestopt.feedback.stochastic.answers import answers
from harvestopt.feedback.stochastic.rule import SplineRule
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.optimization.tolerances import NEAR, RECURRENT, SAME

_STARTS, _STAGE, _YEARS, _MOST = 40, 30, 300, 6
_STEP = 1e-4
"""The share of the grid's width by which a stock is moved, for the slopes of the dynamics."""
_JUMP = 0.01
"""A smaller gap in next year's stocks, as a share of the grid's width, is not sought."""


def line(rule: SplineRule, j: int, count: int) -> Array:
    """Rows along stock j across the grid, with the others at their initial values."""
    rows, axis = np.tile(rule.transition.initial, (count, 1)), rule.grid.axes[j]
    rows[:, j] = np.interp(np.linspace(0, len(axis) - 1, count), np.arange(len(axis)), axis)
    return rows


def _gaps(rule: SplineRule, stocks: Array, others: Array) -> Array:
    return np.asarray((np.abs(stocks - others) / (rule.grid.high - rule.grid.low)).max(axis=-1))


def _next(rule: SplineRule, stocks: Array, decision: Decision, year: int) -> Array:
    return rule.transition.step(stocks, decision.move.controls, year).after


def _resting(rule: SplineRule, stocks: Array) -> Array:
    """For each row of `stocks`, where the rule comes to rest; NaN if it does not, or not on the grid."""
    runs, first = stocks[None], 0
    for years in (rule.feasible.last_change + _STAGE, *[_STAGE] * (_YEARS // _STAGE)):
        runs, first = rule.feasible.run(rule.table, runs[-1], years, first)[0].stocks, first + years
        if (_gaps(rule, runs[-1], runs[-2]) < SAME).all():
            break
    rests = (_gaps(rule, runs[-1], runs[-2]) < RECURRENT) & rule.grid.covers(runs[-1])
    return np.where(rests[:, None], runs[-1], np.nan)


def long_runs(rule: SplineRule) -> list[LongRun]:
    """The risky steady states: those of the rule, in a run of years whose draws are all the means."""
    nodes = rule.grid.nodes
    ends = _resting(rule, np.vstack([rule.transition.initial, nodes[:: len(nodes) // _STARTS | 1]]))
    found: list[int] = []
    for i in np.flatnonzero(np.isfinite(ends).all(axis=1)).tolist():
        if len(found) < _MOST and not (_gaps(rule, ends[found], ends[i]) < NEAR).any():
            found.append(i)
    return [_long_run(rule, ends[i], from_initial=i == 0) for i in found]


def _long_run(rule: SplineRule, stocks: Array, *, from_initial: bool) -> LongRun:
    """Newton's method takes the table's resting point to the exact rule's."""
    year, width, transition = rule.feasible.last_change, rule.grid.high - rule.grid.low, rule.transition
    floor, unit = transition.stock_bounds(year)[0], np.eye(len(stocks))
    stocks = np.where(stocks - floor < SAME * width, floor, stocks)
    for _ in range(3):
        rows = np.vstack([stocks, stocks + _STEP * width * unit])
        after = _next(rule, rows, rule.decide(rows, year), year)
        slopes = (after[1:] - after[0]).T / (_STEP * width)
        step = np.linalg.lstsq(unit - np.nan_to_num(slopes), after[0] - stocks, rcond=1e-6)[0]
        if not SAME / 100 < np.abs(step / width).max() < NEAR:
            break
        stocks = np.maximum(stocks + step, floor)
    stocks = np.where(np.abs(stocks) < 1e-9 * width, 0, stocks)
    first, roots = answers(rule, stocks[None], year), np.linalg.eigvals(np.nan_to_num(slopes)).astype(complex)
    roots[np.abs(roots) < _STEP] = 0
    gain = float(rule.decide(stocks[None], year).move.gain[0])
    values = dict(zip(transition.names, first.values.T, strict=True))
    kind = "extinction" if (floor == 0).any() and not stocks[floor == 0].any() else "steady"
    return LongRun(kind, 1, values, first.prices, gain, roots[np.argsort(-np.abs(roots))], from_initial)


def thresholds(rule: SplineRule, runs: list[LongRun]) -> Iterator[Threshold]:
    """The levels of each stock at which two choices are worth the same, so that the rule jumps.

    The grid of three or four stocks is too coarse to place one.
    """
    names = list(rule.transition.problem.spec.stocks)
    places = np.reshape([[each.values[name][0] for name in names] for each in runs], (-1, len(names)))
    for j, name in enumerate(names if len(names) <= FINE else ()):
        rows = line(rule, j, 257 if len(names) == 1 else 33)
        decision = rule.decide(rows)
        after = _next(rule, rows, decision, 0)
        gaps = _gaps(rule, after[1:], after[:-1])
        beside = np.minimum(np.append(gaps[1:], np.inf), np.append(np.inf, gaps[:-1]))
        sound = (decision.move.violation[1:] == 0) & (decision.move.violation[:-1] == 0)
        for i in np.flatnonzero((gaps > _JUMP) & (gaps > 3 * beside) & sound)[: 2 * _MOST]:
            level = _indifferent(rule, rows[i : i + 2], decision.shares[i : i + 2], j)
            if level is not None:
                near = [_gaps(rule, places, end) < NEAR for end in _resting(rule, after[i : i + 2])]
                below, above = (int(each.argmax()) if each.any() else None for each in near)
                yield Threshold(name, level, below, above, jumps=True, exact=True)


def _indifferent(rule: SplineRule, ends: Array, shares: Array, j: int) -> float | None:
    """Between two rows with their own best `shares`. None if the two choices run into one: the rule is only steep."""
    stocks = ends.mean(axis=0)
    for _ in range(4):
        both = np.array([stocks, stocks])
        decision = rule.operator.decide(both, [shares], 0, rule.function.of(1), 1e-7)
        after, shares = _next(rule, both, decision, 0), decision.shares
        lead, slope = decision.value[1] - decision.value[0], decision.prices[1, j] - decision.prices[0, j]
        if _gaps(rule, after[0], after[1]) < _JUMP or not slope > 0:
            return None
        stocks[j] = np.clip(stocks[j] - lead / slope, *ends[:, j])
    return float(stocks[j])
