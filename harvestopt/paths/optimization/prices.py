"""From duals to shadow prices: their signs and their ranges."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.multipliers import DEEP, Multipliers
from harvestopt.numerics.kkt.newton import newton
from harvestopt.paths.optimization.empty_stocks import empty_stocks, is_empty, with_best_harvest
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.tolerances import SAME

_UNIQUE = 1e-7
"""A price is unique if its range is narrower than this share of its size."""


def loosening(optimum: Optimum, rows: Indices) -> Array:
    """The direction in which each constraint's bound moves when it is loosened: −1 for a lower bound."""
    low, high = optimum.state.conditions.low[rows], optimum.state.conditions.high[rows]
    return direction(low, high, optimum.z[rows])


def direction(low: Array, high: Array, dual: Array) -> Array:
    """Only between two bounds does the dual's sign tell which holds. A dual of 0 can have either, by rounding."""
    return np.where((low < high) & np.isfinite(low) & (np.isinf(high) | (dual < 0)), -1.0, 1.0)


def valid_duals(optimum: Optimum) -> Multipliers:
    """All the duals of an optimum. With empty stocks: those that are valid for any harvest of a first unit."""
    if is_empty(optimum).any() and empty_stocks(optimum).multipliers.exist:
        return empty_stocks(optimum).multipliers
    return Multipliers(optimum.state)


def shadow_prices(optimum: Optimum, dates: int) -> tuple[dict[str, Array], dict[str, Array]]:
    """The prices of the first dates, and the ranges of those that are not unique.

    A range's lower end is the gain from a small loosening, and so it is the price. The range of an empty stock has no
    upper end, and its price is NaN if a first unit has no finite worth. The optimum must be one from `settle`.
    """
    instance, multipliers, empty = optimum.instance, valid_duals(optimum), is_empty(optimum)
    prices, ranges = {}, {}
    for name, priced in instance.prices.items():
        rows = priced.rows[:dates]
        factor, firsts = loosening(optimum, rows) * priced.factor, np.isin(rows, instance.equations[empty])
        duals = multipliers.ranges(np.where(firsts, -1, rows))
        for date in np.flatnonzero(firsts):
            slope = empty_stocks(optimum).slope(int(instance.stocks[instance.equations == rows[date]][0]))
            duals[date] = (slope.value, np.inf) if slope else np.nan
        price, ends = priced_within(optimum.z[rows], duals, factor, multipliers.unit[rows])
        missing = (rows < 0) | np.isnan(duals[:, 0])
        prices[name], ends[missing] = np.where(missing, np.nan, price), np.nan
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


def idle_controls(optimum: Optimum) -> Indices:
    """The controls that have no effect, because what they act on is empty."""
    controls = optimum.instance.controls
    return np.asarray(controls[(controls >= 0) & optimum.state.idle[0, controls]])


@lru_cache(maxsize=4)
def settle(optimum: Optimum) -> tuple[Optimum, bool]:
    """The same optimum with the controls and the duals that give its prices. Also tells if those prices are exact."""
    optimum = _with_moderate_duals(optimum)
    if not is_empty(optimum).any():
        return _with_long_run_duals(optimum), True
    found, converged = with_best_harvest(optimum)
    return found, converged and empty_stocks(found).is_exact


def _with_duals(optimum: Optimum, z: Array, p: Array | None = None) -> Optimum:
    """The optimum with the duals of z, if they are valid. `p` has other parameters."""
    conditions = optimum.state.conditions
    state, solved = newton(conditions if p is None else replace(conditions, p=p), z)
    moves = np.abs(state.z - optimum.z) / state.z_scale
    return Optimum(optimum.instance, state) if solved[0] and moves[:, : state.n].max() < SAME else optimum


def _with_moderate_duals(optimum: Optimum) -> Optimum:
    """Where a constraint leaves no interior, IPOPT's dual can be so large that the end of its range has no digits.

    Those of the empty stocks come down with the harvest of a first unit.
    """
    for _ in range(2):
        huge = ~optimum.state.is_variable & (np.abs(optimum.z) > DEEP * optimum.scales.duals)
        huge[optimum.instance.equations[is_empty(optimum)]] = False
        if not huge.any():
            break
        costs = np.sign(optimum.z) * huge
        z = Multipliers(optimum.state).lowest(costs)
        lowered = _with_duals(optimum, z)
        if lowered is optimum and (rounded := Multipliers(optimum.state.conditions.at(z))).lp:
            # The rounding errors of the huge duals have given others the wrong sign.
            rounded.forbid_wrong_signs()
            lowered = _with_duals(optimum, rounded.lowest(costs))
        if lowered is optimum:
            break
        optimum = lowered
    return optimum


def _with_long_run_duals(optimum: Optimum) -> Optimum:
    """A path that never leaves its long run has the prices of that long run.

    If it is unstable, as under a cap that binds, the duals of early years only magnify the rounding error of the last.
    """
    instance, z = optimum.instance, optimum.z
    moves = np.abs(z[instance.stocks] - z[instance.stocks[-1]]) / optimum.scales.levels[instance.stocks]
    if instance.frame.end != "valued" or moves.max() > SAME:
        return optimum
    # What is left of the gap to the long run is rounding, and must not draw the stocks back.
    p, own = optimum.state.conditions.p.copy(), instance.own
    p[instance.program.index(own.end_stock.values())] = z[instance.stocks[-1]]
    # The first pass makes the last year's rule prices exact, and the second carries them back.
    for _ in range(2):
        z = np.append(optimum.z, 0)
        z[instance.equations] = p[instance.program.index(own.end_price.values())]
        z[instance.rules] = z[instance.rules[-1]]
        optimum = _with_duals(optimum, z[:-1], p)
    return optimum
