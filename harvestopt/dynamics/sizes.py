"""The typical size of each stock and control, found by running the model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.dynamics.simulator import constant, simulate
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array

_POWERS = 10.0 ** np.arange(-20, 20.5, 0.5)
_AT_ONCE = 16
"""Controls that are sized in one batch."""


@dataclass(frozen=True, eq=False)
class Sizes:
    stocks: Array
    controls: Array
    settled: bool = False
    """Whether the stocks' sizes are where they settle with no harvest, and so no mere guess."""


@np.errstate(all="ignore")
def typical_sizes(transition: Transition) -> Sizes:
    """Each stock's size is where it settles with no harvest, or else where it starts."""
    start = np.abs(transition.initial)
    start = np.where(start > 0, start, np.exp(np.log(start[start > 0]).mean()) if start.any() else 1.0)
    low, high, idle = transition.stock_bounds()[0], transition.control_bounds()[1], transition.idle()
    empty = transition.initial == 0
    history = np.abs(_unharvested(transition, np.where(empty, start * (low == 0), transition.initial), 300))
    middle, late = history[200:250].max(axis=0), history[250:].max(axis=0)
    settled = np.isfinite(late) & (late < 1.2 * middle) & (late > 0.8 * middle)
    stocks = np.where(settled, late, start)
    # A stock that starts at 0 and that only the controls fill takes its size from their effect.
    filled = np.abs(transition.step(stocks * ~empty, np.where(np.isfinite(high), high, idle) / 2).after)
    sizes = sizes_at(transition, np.where(~settled & empty & (low < 0) & (filled > 0), filled, stocks))
    return replace(sizes, settled=bool(settled.all()))


def _unharvested(transition: Transition, stocks: Array, years: int) -> Array:
    """The stocks by year with no harvest and the long run's parameters, kept within their bounds."""
    low, high = transition.stock_bounds()
    first, policy = transition.problem.last_change, constant(transition.idle())
    return simulate(transition, policy, stocks, years, first, lambda t, now, after: after.clip(low, high)).stocks


@np.errstate(all="ignore")
def sizes_at(transition: Transition, stocks: Array) -> Sizes:
    """Each control's size is what it takes to move a stock by half, or else what suits the year's gain."""
    (low, high), idle = transition.control_bounds(), transition.idle()
    span = np.where(high > low, high - low, np.maximum(np.abs(idle), 1))
    base = transition.step(stocks, idle)[0]
    sizes = np.empty(transition.k)
    for j, amounts, after, gains in _pushed(transition, stocks, span):
        enough = np.flatnonzero((np.abs(after - base) > 0.5 * stocks).any(axis=1))
        best = np.nan_to_num(gains, nan=-np.inf).argmax()
        otherwise = span[j] if np.isfinite(span[j]) else amounts[best] if 0 < best < len(amounts) - 1 else 1.0
        sizes[j] = amounts[enough[0]] if len(enough) and enough[0] else otherwise
    return Sizes(stocks, sizes)


def _pushed(transition: Transition, stocks: Array, span: Array) -> Iterator[tuple[int, Array, Array, Array]]:
    """For each control: its number, amounts up to its `span`, and next year's stocks and the gain at each amount."""
    idle, high = transition.idle(), transition.control_bounds()[1]
    for first in range(0, transition.k, _AT_ONCE):
        some = np.arange(first, min(first + _AT_ONCE, transition.k))
        amounts, controls = np.minimum(_POWERS, span[some, None]), np.tile(idle, (len(some), len(_POWERS), 1))
        controls[np.arange(len(some)), :, some] += amounts * np.where(high > idle, 1, -1)[some, None]
        after, gains, _ = transition.step(stocks, controls.reshape(-1, transition.k))
        yield from zip(some.tolist(), amounts, np.split(after, len(some)), np.split(gains, len(some)), strict=True)
