"""The one-sided slope of a path's optimum by the bound of one constraint, from solving it again.

The bound is moved by a step h, and the slope is (V(h) − V(0))/h, in the money of the constraint's own year. The step is
cut by ten, up to four times, until the slope or its Richardson extrapolation agrees with the one that is expected. The
functions take the optimum as `path`, and the constraint as its `row` among the solver's unknowns.
"""

from dataclasses import replace

import numpy as np

from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization.empty_stocks import empty_stocks, is_empty
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.paths.optimization.prices import loosening, valid_duals
from harvestopt.paths.optimization.study import Study

TOLERANCE = 1e-4
_NUDGE = 1e-6
"""The first step, as a share of the constraint's typical size. A kink or a sharp curve may lie within it."""
_LARGEST_NUDGE = 1e-2
"""The most that this share is raised to, for a decaying stock whose nudge would be lost in rounding."""
_LOST = 1e-10
"""A change in the optimum below this share of the largest discounted gain has too few digits."""
_ROUNDING = 1e-12
"""A rule binds if it is within this share of its terms from its bound."""


def one_sided_slope(study: Study, path: Optimum, row: int, side: int, expected: float, size: float) -> float:
    """The change in the optimum for each unit of loosening, to one `side`: 1 to loosen, and −1 to tighten.

    Of all estimates, it is the nearest to the `expected` slope, and `size` is the scale of their gap. It is NaN if the
    nudged problem has no solution, and the expected slope itself where no nudge could show it.
    """
    first = _first_step(path, row, size)
    if np.isinf(expected) or first > _LARGEST_NUDGE * path.scales.levels[row]:
        return expected
    if side < 0 and _cannot_tighten(path, row, first):
        return expected
    found = before = np.nan
    for step in side * first * 10.0 ** -np.arange(5):
        slope = np.nan
        if again := _nudged(study, path, row, step):
            slope = _change(path, again) / step / path.instance.weights[row]
        for estimate in (slope, slope + (slope - before) / 9):
            if np.isnan(found) or abs(estimate - expected) < abs(found - expected):
                found = estimate
        if abs(found - expected) <= TOLERANCE * size:
            break
        before = slope
    if np.isnan(found) and side < 0 and _has_range_when_empty(path, row, years_later=1):
        # A tighter rule in the year of an extinction leaves a remnant, which may be too faint to solve for.
        return expected
    return found


def _first_step(path: Optimum, row: int, size: float) -> float:
    """The first step. It is large enough to change the optimum by more than its rounding error."""
    instance = path.instance
    largest_gain = abs(path.gains * path.p[instance.factors[:-1]]).max() / instance.weights[row]
    return max(_NUDGE * path.scales.levels[row], _LOST * largest_gain / size)


def _cannot_tighten(path: Optimum, row: int, step: float) -> bool:
    """Whether a stock is too small to lose a `step`, or a rule bears on a year in which a stock is empty."""
    instance = path.instance
    dates, columns = np.nonzero(instance.equations == row)
    if dates.size:
        stock = instance.stocks[:, columns[0]]
        return path.state.conditions.low[stock[-1]] == 0 and step >= path.z[stock[dates[0]]]
    # To tighten that rule, some of the stock must be kept from long before, if that can be done at all.
    return _has_range_when_empty(path, row, years_later=0)


def _has_range_when_empty(path: Optimum, row: int, years_later: int) -> bool:
    """Whether the constraint's dual is not unique, and some stock is empty that many years after its own."""
    date = path.instance.dates[row] + years_later
    return bool(is_empty(path)[date : date + 1].any() and row in valid_duals(path).loose)


def _nudged(study: Study, path: Optimum, row: int, step: float) -> Optimum | None:
    """The optimum with the constraint loosened by a `step`, if one is found.

    The harvest of a tiny stock may be too faint for Newton's method. It is then held as it is, which changes the gain
    only to second order.
    """
    instance = path.instance
    controls = instance.controls.ravel()
    own_stock = (instance.equations == row) & is_empty(path)
    if own_stock.any():
        stock = instance.stocks[own_stock].item()
        empty = empty_stocks(path)
        if step < 0 or not empty.slope(stock):
            return None
        # The stock's bound moves with its equation, so that no earlier year can borrow the unit.
        nudged = instance.nudged([row, stock], step)
        return _polished(path, nudged, empty.with_first_unit(stock, step), row, empty.controls, controls)
    nudged = instance.nudged(row, step * loosening(path, np.array([row]))[0])
    if np.any(path.scales.stakes < 1):
        again = _polished(path, nudged, path.z, row, controls)
    else:
        again = refine(nudged, path.z, path.p, path.scales, maximum=False)
    outcome = again or solve_locally(nudged, path.trajectory, study.sizes, path.p, 1e-8, patient=False)
    if isinstance(outcome, Optimum):
        return outcome
    return _polished(path, nudged, path.z, row)


def _polished(path: Optimum, nudged: Instance, z: Array, row: int, *holds: Indices) -> Optimum | None:
    """Run Newton's method from `z`, first freely and then with each of the `holds` fixed, until a plan is feasible.

    If none is, the start itself may be. A violation does not count if its worth is slight beside that of the nudge.
    """
    conditions = nudged.conditions(path.p, path.scales)
    worth = path.scales.duals * nudged.weights

    def is_feasible(state: State) -> bool:
        violation = abs(state.levels - np.clip(state.levels, conditions.low, conditions.high))[0]
        return violation @ worth < TOLERANCE * abs(nudged.shift[row]) * worth[row]

    for held in (np.arange(0), *holds):
        low = conditions.low.copy()
        high = conditions.high.copy()
        low[held] = high[held] = z[held]
        state, solved = newton(replace(conditions, low=low, high=high), z)
        if solved[0] or is_feasible(state):
            return Optimum(nudged, state)
    start = conditions.at(z)
    if is_feasible(start):
        return Optimum(nudged, start)
    return None


def _change(before: Optimum, after: Optimum) -> float:
    """The change in the present value. It is summed year by year, since a difference of two sums would lose digits."""
    instance = before.instance
    end = after.end_value - before.end_value
    if instance.frame.end == "valued" and not instance.frame.rests:
        # The final stocks count at their prices. The term that draws them to the long run is no part of the problem,
        # and would swamp a nudge that grows.
        stocks = instance.stocks[-1]
        prices = before.z[instance.equations[-1]] + before.state.residual[0, stocks]
        end = prices @ (after.z - before.z)[stocks]
    factors = before.p[instance.factors]
    # Residuals count at the prices from before, since a nudged plan may be only feasible, with duals that mean nothing.
    rounding = (before.z * instance.weights)[before.state.n :] @ (_residuals(after) - _residuals(before))
    return factors @ np.append(after.gains - before.gains, end) - rounding


def _residuals(optimum: Optimum) -> Array:
    """What rounding leaves in the state equations of an `optimum`, and in the rules that bind."""
    state = optimum.state
    levels = state.levels[0]
    gaps = levels - np.array([state.conditions.low, state.conditions.high])
    gaps = gaps[np.abs(gaps).argmin(axis=0), np.arange(len(levels))]
    counts = (np.abs(gaps) <= _ROUNDING * state.size[0]) | (state.conditions.low == state.conditions.high)
    return np.where(counts, gaps, 0)[state.n :]
