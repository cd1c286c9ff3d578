"""From duals to shadow prices: their signs and their ranges.

A shadow price is the gain from loosening a constraint by one unit. Where the duals are not unique, each has a range,
and the price is the end of that range which a small loosening earns.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.multipliers import DEEP, Multipliers
from harvestopt.numerics.kkt.newton import newton
from harvestopt.paths.optimization.empty_stocks import empty_stocks, is_empty, with_best_harvest
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.tolerances import SAME

_UNIQUE = 1e-7
"""A price is unique if its range is narrower than this share of its size."""
_SLOPE = 1e-4
"""An unconfirmed plan has prices where it meets the first-order conditions to this share of their terms."""


def loosening(optimum: Optimum, rows: Indices) -> Array:
    """The direction in which each constraint's bound moves when it is loosened: −1 for a lower bound."""
    conditions = optimum.state.conditions
    return direction(conditions.low[rows], conditions.high[rows], optimum.z[rows])


def direction(low: Array, high: Array, dual: Array) -> Array:
    """The direction of loosening, from a constraint's bounds and its dual: −1 for a lower bound, and 1 otherwise.

    The dual's sign is used only where there are two bounds, since rounding can give a dual of 0 either sign.
    """
    return np.where((low < high) & np.isfinite(low) & (np.isinf(high) | (dual < 0)), -1.0, 1.0)


def valid_duals(optimum: Optimum) -> Multipliers:
    """All the duals of an optimum. With empty stocks, they must be valid for any harvest of a first unit."""
    if optimum.confirmed and is_empty(optimum).any() and empty_stocks(optimum).multipliers.exist:
        return empty_stocks(optimum).multipliers
    return Multipliers(optimum.state)


def shadow_prices(optimum: Optimum, dates: int) -> tuple[dict[str, Array], dict[str, Array]]:
    """The prices of the first dates, and the ranges of those that are not unique.

    A range's lower end is the gain from a small loosening, and so it is the price. The range of an empty stock has no
    upper end, and its price is NaN if a first unit has no finite worth. The optimum must be one from `settle`.
    """
    instance = optimum.instance
    if optimum.slopes is not None:
        return {name: optimum.slopes[priced.rows] + 0.0 for name, priced in instance.prices.items()}, {}
    multipliers = valid_duals(optimum)
    unknown = _without_slope(optimum)
    empty = is_empty(optimum)
    stock_of = dict(zip(instance.equations[empty], instance.stocks[empty].tolist(), strict=True))
    prices = {}
    ranges = {}
    for name, priced in instance.prices.items():
        rows = priced.rows[:dates]
        factor = loosening(optimum, rows) * priced.factor
        rows = np.where(unknown[rows], -1, rows)
        firsts = np.isin(rows, instance.equations[empty])
        duals = multipliers.ranges(np.where(firsts, -1, rows))
        for date in np.flatnonzero(firsts):
            slope = empty_stocks(optimum).slope(stock_of[rows[date]])
            duals[date] = (slope.value, np.inf) if slope else np.nan
        price, ends = priced_within(optimum.z[rows], duals, factor, multipliers.unit[rows])
        missing = (rows < 0) | np.isnan(duals[:, 0])
        price[missing] = ends[missing] = np.nan
        prices[name] = price
        if (ends[:, 0] < ends[:, 1]).any():
            ranges[name] = ends
    return prices, ranges


@np.errstate(all="ignore")
def _without_slope(optimum: Optimum) -> Mask:
    """The duals of an unconfirmed plan that are not known to be slopes of the value.

    A dual is one if the first-order conditions hold from its own year on, as far as discounting lets the years count.
    That of an empty stock is none.
    """
    unknown = np.zeros(len(optimum.z), dtype=bool)
    if optimum.confirmed:
        return unknown
    instance = optimum.instance
    state = optimum.state
    at_low, at_high = state.active
    unexcused = state.duals.clip(np.where(at_low, 0, -np.inf), np.where(at_high, 0, np.inf))
    errors = np.zeros(optimum.frame.dates)
    np.maximum.at(errors, instance.dates, np.abs(unexcused / np.where(state.is_variable, state.size, state.z_scale))[0])
    if optimum.frame.cyclic:
        errors[:] = errors.max()
    elif optimum.frame.end == "valued" and not optimum.p[instance.end_places("end_stiffness")].any():
        # No long run gives the final stocks their prices.
        errors[-1] = 1
    for date in reversed(range(len(errors) - 1)):
        errors[date] = np.maximum(errors[date], optimum.frame.problem.discounting.in_year(date) * errors[date + 1])
    unknown[instance.equations[is_empty(optimum)]] = True
    return unknown | ~(errors[instance.dates] < _SLOPE)


def priced_within(dual: Array, ranges: Array, factor: Array, unit: Array) -> tuple[Array, Array]:
    """The prices and their ranges, from each `dual` and its range.

    A price is its `factor` times a dual, and `unit` is a dual's typical size. Of a range, the price is the lower end,
    or failing that the upper.
    """
    price = dual * factor
    ends = np.sort(ranges * factor[:, None], axis=1)
    is_loose = ends[:, 1] - ends[:, 0] > _UNIQUE * np.abs(factor) * (np.abs(dual) + unit)
    ends[~is_loose] = price[~is_loose, None]
    ends[np.abs(ends) < (1e-12 * np.abs(factor) * unit)[:, None]] = 0
    for end in ends.T[::-1]:
        price = np.where(np.isinf(end), price, end)
    return price, ends


def idle_controls(optimum: Optimum) -> Indices:
    """The controls that have no effect, because what they act on is empty."""
    controls = optimum.instance.controls
    return controls[(controls >= 0) & optimum.state.idle[0, controls]]


@lru_cache(maxsize=4)
def settle(optimum: Optimum) -> tuple[Optimum, bool]:
    """The same optimum with the controls and the duals that give its prices. Also tells if those prices are exact."""
    if not optimum.confirmed or optimum.slopes is not None:
        return optimum, True
    optimum = _with_moderate_duals(optimum)
    if not is_empty(optimum).any():
        return _with_long_run_duals(optimum), True
    found, converged = with_best_harvest(optimum)
    return found, converged and empty_stocks(found).is_exact


def _with_duals(optimum: Optimum, z: Array, p: Array) -> Optimum:
    """The `optimum` with the duals of `z` at the parameters `p`, or unchanged if those duals are not valid."""
    state, solved = newton(replace(optimum.state.conditions, p=p), z)
    moves = np.abs(state.z - optimum.z) / state.z_scale
    if solved[0] and moves[:, : state.n].max() < SAME:
        return Optimum(optimum.instance, state)
    return optimum


def _with_moderate_duals(optimum: Optimum) -> Optimum:
    """The `optimum` with its huge duals lowered, but for those of empty stocks, which `with_best_harvest` lowers.

    Where a constraint leaves no interior, IPOPT's dual can be so large that the end of its range has no digits.
    """
    conditions = optimum.state.conditions
    for _ in range(2):
        huge = ~optimum.state.is_variable & (np.abs(optimum.z) > DEEP * optimum.scales.duals)
        huge[optimum.instance.equations[is_empty(optimum)]] = False
        if not huge.any():
            break
        costs = np.sign(optimum.z) * huge
        z = Multipliers(optimum.state).lowest(costs)
        lowered = _with_duals(optimum, z, conditions.p)
        if lowered is optimum and (rounded := Multipliers(conditions.at(z))).lp:
            # The rounding errors of the huge duals have given others the wrong sign.
            rounded.forbid_wrong_signs()
            lowered = _with_duals(optimum, rounded.lowest(costs), conditions.p)
        if lowered is optimum:
            break
        optimum = lowered
    return optimum


def _with_long_run_duals(optimum: Optimum) -> Optimum:
    """A path that never leaves its long run has the prices of that long run.

    If it is unstable, as under a cap that binds, the duals of early years only magnify the rounding error of the last.
    """
    instance = optimum.instance
    stocks = optimum.trajectory.stocks
    moves = np.abs(stocks - stocks[-1]) / optimum.scales.levels[instance.stocks]
    if instance.frame.end != "valued" or instance.frame.rests or moves.max() > SAME:
        return optimum
    # What is left of the gap to the long run is rounding, and must not draw the stocks back.
    p = optimum.state.conditions.p.copy()
    p[instance.end_places("end_stock")] = stocks[-1]
    # The first pass makes the last year's rule prices exact, and the second carries them back.
    for _ in range(2):
        z = np.append(optimum.z, 0)
        z[instance.equations] = p[instance.end_places("end_price")]
        z[instance.rules] = z[instance.rules[-1]]
        optimum = _with_duals(optimum, z[:-1], p)
    return optimum
