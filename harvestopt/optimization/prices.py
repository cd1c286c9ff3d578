"""From duals to shadow prices: their signs, their ranges, and the worth of an animal of an empty stage."""

from functools import lru_cache

import numpy as np

from harvestopt.kkt.multipliers import Multipliers
from harvestopt.kkt.newton import newton
from harvestopt.optimization.local_solve import Optimum
from harvestopt.solvers.compiled import Array, Indices

_UNIQUE = 1e-7
"""A price is unique if its range is narrower than this share of its size."""


def loosening(optimum: Optimum, rows: Indices) -> Array:
    """The direction in which each constraint's bound moves when it is loosened: −1 for a lower bound."""
    low, high = optimum.state.conditions.low[rows], optimum.state.conditions.high[rows]
    return direction(low, high, optimum.z[rows])


def direction(low: Array, high: Array, dual: Array) -> Array:
    """Only between two bounds does the dual's sign tell which holds. A dual of 0 can have either, by rounding."""
    return np.where((low < high) & np.isfinite(low) & (np.isinf(high) | (dual < 0)), -1.0, 1.0)


def shadow_prices(optimum: Optimum, dates: int) -> tuple[dict[str, Array], dict[str, Array]]:
    """The prices of the first dates, and the ranges of those that are not unique.

    A range's lower end is the gain from a small loosening, and so it is the price.
    """
    instance, multipliers = optimum.instance, Multipliers(optimum.state)
    prices, ranges = {}, {}
    for name, priced in instance.prices.items():
        rows = priced.rows[:dates]
        factor = loosening(optimum, rows) * priced.factor
        price, ends = priced_within(optimum.z[rows], multipliers.ranges(rows), factor, multipliers.unit[rows])
        prices[name], ends[rows < 0] = np.where(rows < 0, np.nan, price), np.nan
        if (ends[:, 0] < ends[:, 1]).any():
            ranges[name] = ends
    return prices, ranges


def priced_within(dual: Array, ranges: Array, factor: Array, unit: Array) -> tuple[Array, Array]:
    """The prices and their ranges, from duals and theirs. `unit` is a dual's typical size."""
    ends = np.sort(ranges * factor[:, None], axis=1)
    loose = ends[:, 1] - ends[:, 0] > _UNIQUE * np.abs(factor) * (np.abs(dual) + unit)
    ends = np.where(loose[:, None], ends, (dual * factor)[:, None])
    ends = np.where(np.abs(ends) < (1e-12 * np.abs(factor) * unit)[:, None], 0.0, ends)
    return np.where(np.isinf(ends[:, 0]), np.where(np.isinf(ends[:, 1]), dual * factor, ends[:, 1]), ends[:, 0]), ends


def idle_controls(optimum: Optimum) -> tuple[Indices, Array]:
    """The controls that act on empty stocks alone, and how each would change those stocks' worth."""
    state, controls = optimum.state, optimum.instance.controls
    pattern, scales = state.pattern, optimum.scales
    idle = controls[(controls >= 0) & state.idle[0, controls]]
    empty = state.vanishing[0] & np.isin(np.arange(pattern.size), optimum.instance.stocks)
    effects = np.where(empty[pattern.columns], state.matrix[0] * scales.levels[pattern.columns], 0)
    return idle, (pattern.row_sums(effects) / scales.duals)[idle]


@lru_cache(maxsize=4)
def settle(optimum: Optimum) -> tuple[Optimum, bool]:
    """Give an empty stage the harvest that one more animal would get, and the least duals that go with it.

    Any rate is optimal for no animals, but only this one values them rightly. Also tells if that succeeded.
    """
    if not (optimum.trajectory.stocks == 0).any():
        return optimum, True
    instance, pattern, conditions = optimum.instance, optimum.state.pattern, optimum.state.conditions
    idle = idle_controls(optimum)[0]
    found, settled = _improved(optimum, optimum.z.copy(), idle)
    if not (instance.frame.cyclic and len(idle) and _is_bottomless(found)):
        return found, settled
    # The worth of an animal has no least value if the idle rates let it multiply without end, or make it break a rule.
    # A full harvest mends the first. For the second, the rates that a rule limits are kept at none, which is a guess.
    ruled = np.isin(idle, pattern.columns[np.isin(pattern.rows, instance.rules)])
    for spared in (ruled & False, ruled)[: 1 + int(ruled.any())]:
        z, low, high = found.z.copy(), conditions.low[idle], conditions.high[idle]
        z[idle] = np.where(spared | np.isinf(high), np.clip(0, low, high), high)
        again, exact = _improved(found, z, idle[~spared])
        if exact and not _is_bottomless(again):
            return again, not spared.any()
    return found, settled


def _is_bottomless(optimum: Optimum) -> bool:
    rows = optimum.instance.equations[optimum.trajectory.stocks == 0]
    return bool(np.isinf(Multipliers(optimum.state).ranges(rows)[:, 0]).any())


def _improved(optimum: Optimum, z: Array, idle: Indices) -> tuple[Optimum, bool]:
    """Policy iteration on some idle controls, from their values in z."""
    instance, conditions = optimum.instance, optimum.state.conditions
    costs = np.zeros(len(optimum.z))
    costs[instance.equations[instance.equations >= 0]] = 1
    steps, before = 2 * optimum.scales.levels[idle], np.zeros(len(idle))
    for turn in range(80):
        state, solved = newton(conditions, z)
        if solved[0]:
            state, solved = newton(conditions, Multipliers(state).lowest(costs))
        if not solved[0]:
            break
        optimum = Optimum(instance, state)
        effects = dict(zip(*idle_controls(optimum), strict=True))
        pulls = np.array([effects.get(control, 0.0) for control in idle])
        pulls = np.where(np.abs(pulls) < 1e-9, 0, np.sign(pulls))
        steps = np.where((pulls * before < 0) & (turn > 20), steps / 2, steps)
        z, before = optimum.z.copy(), pulls
        z[idle] = np.clip(z[idle] + pulls * steps, conditions.low[idle], conditions.high[idle])
        if np.allclose(z[idle], optimum.z[idle], rtol=1e-7, atol=0):
            return optimum, True
    return optimum, False
