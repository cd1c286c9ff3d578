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
    """The typical size of each stock and each free control, by which a problem is scaled."""

    stocks: Array
    controls: Array
    settled: bool = False
    """Whether the stocks' sizes are where they settle with no harvest, and so no mere guess."""


@np.errstate(all="ignore")
def typical_sizes(transition: Transition) -> Sizes:
    """The sizes for a `transition`. A stock's size is where it settles with no harvest, or else where it starts."""
    empty = transition.initial == 0
    start = np.abs(transition.initial)
    start[empty] = 1 if empty.all() else np.exp(np.log(start[~empty]).mean())
    low, high = transition.stock_bounds()
    unharvested = simulate(
        transition,
        constant(transition.idle()),
        np.where(empty & (low == 0), start, transition.initial),
        300,
        transition.problem.last_change,
        lambda year, stocks, after: after.clip(low, high),
    )
    middle = np.abs(unharvested.stocks[200:250]).max(axis=0)
    late = np.abs(unharvested.stocks[250:]).max(axis=0)
    settled = np.isfinite(late) & (late < 1.2 * middle) & (late > 0.8 * middle)
    stocks = np.where(settled, late, start)
    # A stock that starts at 0 and that only the controls fill takes its size from their effect.
    most = transition.control_bounds()[1]
    filled = np.abs(transition.step(stocks * ~empty, np.where(np.isfinite(most), most, transition.idle()) / 2).after)
    stocks = np.where(~settled & empty & (low < 0) & (filled > 0), filled, stocks)
    # A stock that the controls would raise far above that level, as loading does a clean lake, is sized by them too.
    raised = _raised(transition, stocks) / 2
    is_raised = raised > 5 * stocks
    sizes = sizes_at(transition, np.where(is_raised, raised, stocks))
    return replace(sizes, settled=bool(np.all(settled & ~is_raised)))


def _raised(transition: Transition, stocks: Array) -> Array:
    """The most that one control raises each of some `stocks` to, at the amount that gains most over two years."""
    raised = np.zeros(transition.n)
    low, high = transition.stock_bounds()
    for _, _, controls, after, gains in _pushed(transition, stocks):
        if (after > 10 * stocks).any():
            worth = np.nan_to_num(gains + transition.step(after, controls).gain, nan=-np.inf)
            # A harvest of more than there is fills nothing, although it can make a competitor or a cubic law soar.
            # It shows in a stock that falls below its bound, or that falls and then rises again.
            has_fallen = np.logical_or.accumulate(after < after[0] - 0.01 * np.abs(after[0]))
            is_overdrawn = (has_fallen & ((after < low) | (after > after[0]))).any(axis=1)
            best = np.where(np.logical_or.accumulate(is_overdrawn), -np.inf, worth).argmax()
            # A best amount that is the last, and no bound, means that these two years set no limit.
            if best < len(worth) - 1:
                raised = np.fmax(raised, np.minimum(after[best], high))
    return raised


@np.errstate(all="ignore")
def sizes_at(transition: Transition, stocks: Array) -> Sizes:
    """The sizes round some `stocks`. A control's size is what it takes to move a stock by half.

    If no amount does that, it is the width of the control's bounds, or else the amount that suits the year's gain.
    """
    span = _spans(transition)
    base = transition.step(stocks, transition.idle()).after
    sizes = np.ones(transition.k)
    for j, amounts, _, after, gains in _pushed(transition, stocks):
        enough = (np.abs(after - base) > 0.5 * stocks).any(axis=1).argmax()
        best = np.nan_to_num(gains, nan=-np.inf).argmax()
        if enough:
            sizes[j] = amounts[enough]
        elif np.isfinite(span[j]):
            sizes[j] = span[j]
        elif 0 < best < len(amounts) - 1:
            sizes[j] = amounts[best]
    return Sizes(stocks, sizes)


def _spans(transition: Transition) -> Array:
    low, high = transition.control_bounds()
    return np.where(high > low, high - low, np.maximum(np.abs(transition.idle()), 1))


def _pushed(transition: Transition, stocks: Array) -> Iterator[tuple[int, Array, Array, Array, Array]]:
    """For each control: its number, amounts up to its span, and the controls, next stocks and gain at each amount."""
    idle = transition.idle()
    span = _spans(transition)
    directions = np.where(transition.control_bounds()[1] > idle, 1, -1)
    for first in range(0, transition.k, _AT_ONCE):
        some = np.arange(first, min(first + _AT_ONCE, transition.k))
        amounts = np.minimum(_POWERS, span[some, None])
        controls = np.tile(idle, (len(some), len(_POWERS), 1))
        controls[np.arange(len(some)), :, some] += amounts * directions[some, None]
        after, gains, _ = transition.step(stocks, controls.reshape(-1, transition.k))
        yield from zip(
            some.tolist(), amounts, controls, np.split(after, len(some)), np.split(gains, len(some)), strict=True
        )
