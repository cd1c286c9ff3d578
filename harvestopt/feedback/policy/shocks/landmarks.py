"""Where a rule under shocks jumps, and where it leads if every draw happens to be the mean."""

from collections.abc import Iterator

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.feedback.policy.rule import VALUE, LongRun, Threshold
from harvestopt.feedback.policy.shocks.rule import GreedyRule
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.tolerances import NEAR, RECURRENT, SAME

_STARTS = 40
"""About so many nodes are starts in the search for long runs."""
_STAGE = 30
_STAGES = 11
"""The rule is run in stages of so many years, up to so many times, until the stocks rest."""
_MOST = 6
"""The most long runs that are listed."""
_STEP = 1e-4
"""The share of the grid's width by which a stock is moved, for the slopes of the dynamics."""
_JUMP = 0.01
"""A smaller gap in next year's stocks, as a share of the grid's width, is not sought."""


def _gaps(rule: GreedyRule, stocks: Array, others: Array) -> Array:
    return (np.abs(stocks - others) / rule.function.box.width).max(axis=-1)


def _resting(rule: GreedyRule, stocks: Array) -> Array:
    """For each row of `stocks`, where the rule comes to rest; NaN if it does not, or not on the grid."""
    for visited, end in rule.stages(stocks, _STAGE, _STAGES):
        *_, before, last = visited
        gaps = _gaps(rule, last, before)
        rests = (gaps < RECURRENT) & rule.covers(last, end)
        if (gaps < SAME).all():
            break
    return np.where(rests[:, None], last, np.nan)


def long_runs(rule: GreedyRule) -> list[LongRun]:
    """The risky steady states of a `rule`: its steady states in a run of years whose draws are all the means."""
    approximation = rule.function.operator.approximation
    starts = rule.feasible.transition.initial[None]
    if approximation.interpolates:
        starts = np.vstack([starts, approximation.nodes[:: len(approximation.nodes) // _STARTS | 1]])
    ends = _resting(rule, starts)
    found: list[int] = []
    for i in np.flatnonzero(np.isfinite(ends).all(axis=1)).tolist():
        if len(found) < _MOST and not (_gaps(rule, ends[found], ends[i]) < NEAR).any():
            found.append(i)
    return [_long_run(rule, ends[i], from_initial=i == 0) for i in found]


def _long_run(rule: GreedyRule, stocks: Array, *, from_initial: bool) -> LongRun:
    """Newton's method takes the resting point of the interpolated rule to that of the exact one."""
    year = rule.feasible.last_change
    width = rule.function.box.width
    transition = rule.feasible.transition
    floor = transition.stock_bounds(year)[0]
    identity = np.eye(len(stocks))
    stocks = np.where(stocks - floor < SAME * width, floor, stocks)
    for _ in range(3):
        rows = np.vstack([stocks, stocks + _STEP * width * identity])
        after = transition.step(rows, rule.function.decide(rows, year).controls, year).after
        slopes = np.nan_to_num((after[1:] - after[0]).T / (_STEP * width))
        step = np.linalg.lstsq(identity - slopes, after[0] - stocks, rcond=1e-6)[0]
        if not SAME / 100 < np.abs(step / width).max() < NEAR:
            break
        stocks = np.maximum(stocks + step, floor)
    stocks = np.where(np.abs(stocks) < 1e-9 * width, 0, stocks)
    roots = np.linalg.eigvals(slopes[transition.levels == 0][:, transition.levels == 0]).astype(complex)
    roots[np.abs(roots) < _STEP] = 0
    prices = rule.first_year(stocks[None], year=year).columns
    values = {name: prices.pop(name) for name in transition.names if name in prices}
    prices.pop(VALUE, None)
    gain = float(rule.function.decide(stocks[None], year).gain[0])
    kind = "extinction" if (floor == 0).any() and not stocks[floor == 0].any() else "steady"
    return LongRun(kind, 1, values, prices, gain, roots[np.argsort(-np.abs(roots))], from_initial)


def thresholds(rule: GreedyRule, runs: list[LongRun]) -> Iterator[Threshold]:
    """The levels of each stock at which two choices are worth the same, so that the `rule` jumps.

    `runs` are its long runs. The grid of three or four stocks is too coarse to place a jump.
    """
    transition = rule.feasible.transition
    if transition.dimension > FINE or not rule.function.lattice.interpolates:
        return
    names = transition.names[: transition.n]
    places = np.reshape([[each.values[name][0] for name in names] for each in runs], (-1, len(names)))
    for j, name in enumerate(names):
        if transition.levels[j]:
            continue
        rows = rule.function.operator.approximation.line(
            j, 257 if transition.dimension == 1 else 33, transition.initial
        )
        decision = rule.function.decide(rows)
        after = transition.step(rows, decision.controls, 0).after
        gaps = _gaps(rule, after[1:], after[:-1])
        beside = np.pad(gaps, 1, constant_values=np.inf)
        is_feasible = decision.violation[1:] + decision.violation[:-1] == 0
        suspects = np.flatnonzero((gaps > np.maximum(_JUMP, 3 * np.minimum(beside[2:], beside[:-2]))) & is_feasible)
        for i in suspects[: 2 * _MOST]:
            level = _indifferent(rule, rows[i : i + 2], decision.shares[i : i + 2], j)
            if level is not None:
                near = [_gaps(rule, places, end) < NEAR for end in _resting(rule, after[i : i + 2])]
                below, above = (int(each.argmax()) if each.any() else None for each in near)
                yield Threshold(name, level, below, above, jumps=True, exact=True)


def _indifferent(rule: GreedyRule, ends: Array, shares: Array, j: int) -> float | None:
    """The level between two `ends` at which their own best `shares` are worth the same, by Newton's method.

    It is None if the two choices run into one: the rule is then only steep.
    """
    both = np.tile(ends.mean(axis=0), (2, 1))
    for _ in range(4):
        decision = rule.newton.polished(both, shares[:, None], 0, rule.function.of(1), 1e-7)
        shares = decision.shares
        slope = decision.prices[1, j] - decision.prices[0, j]
        is_kink = slope * rule.function.box.width[j] > SAME * rule.function.operator.stake
        if _gaps(rule, *rule.feasible.transition.step(both, decision.controls, 0).after) < _JUMP or not is_kink:
            return None
        both[:, j] = np.clip(both[0, j] - (decision.value[1] - decision.value[0]) / slope, *ends[:, j])
    return float(both[0, j])
