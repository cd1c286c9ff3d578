"""Each price against finite differences of the optimum: its stock or rule is perturbed to each side and re-solved."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.point import SolutionPoint
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization.empty_stocks import empty_stocks, is_empty
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.paths.optimization.prices import loosening, shadow_prices, valid_duals

TOLERANCE = 1e-4
_NUDGE = 1e-6
"""A share of the typical size. Smaller ones are tried where a kink or a sharp curve lies within it."""
_LARGEST = 1e-2
"""The most that the share is raised to, for a decaying stock whose nudge would be lost in rounding."""
_VISIBLE = 1e-2
"""The least discount factor at which a nudge stands out from the rounding error of the present value."""
_LOST = 1e-10
"""A change below this share of the largest discounted gain has too few digits."""


def solved_again(point: SolutionPoint, path: Optimum | None) -> Finding:
    """`path` is the solved horizon, or for a steady state or a cycle a path that stays in it."""
    if path is None:
        return Finding("Solved again", np.inf, TOLERANCE, notes=("No optimal path stays in this state.",))
    instance, residuals, notes = path.instance, {}, []
    # In year 0 a rule on the stocks alone would only repeat the initial stocks.
    lead = point.years if point.cyclic else 0
    own = shadow_prices(path, lead + point.years)[1] if point.cyclic else {}
    for name, priced in instance.prices.items():
        price, ends = point.reported(name)
        residuals[name], kinked = np.zeros(point.years + 1), False
        for year in _years(point, path, priced.rows[lead:], price, ends):
            row, expected = int(priced.rows[lead + year]), ends[year]
            size = abs(price[year]) + 1e-2 * path.scales.duals[row]
            if (
                name in own
                and not point.empty(name)[year]
                and own[name][lead + year, 0] <= expected[0] + TOLERANCE * size
            ):
                # A path has more valid duals than a state that must repeat.
                wider = own[name][lead + year]
                expected = wider if wider[1] >= expected[1] - TOLERANCE * size else expected
            sizes = np.maximum(size, np.abs(np.where(np.isfinite(expected), expected, 0)))
            slopes = [_slope(point, path, row, *each) for each in zip((1, -1), expected, sizes, strict=True)]
            gaps = [0 if a == b else (a - b) / scale for a, b, scale in zip(slopes, expected, sizes, strict=True)]
            is_upper_bound = point.empty(name)[year] and not point.exact
            residuals[name][year] = np.max(np.maximum(gaps, 0) if is_upper_bound else np.abs(gaps))
            when = f" in year {year}" if point.years > 1 else ""
            if not residuals[name][year] <= TOLERANCE:
                notes.append(f"{name} is {price[year]:,.6g}{when}, but {_both_sides(slopes)}.")
            elif expected[0] < expected[1] and not kinked:
                kinked = True
                notes.append(f"{name} has a kink{when}: {_both_sides(expected)}.")
    return worst("Solved again", TOLERANCE, residuals, notes)


def _both_sides(slopes: Iterable[float]) -> str:
    more, less = (f"{slope:,.6g}" if np.isfinite(slope) else "" for slope in slopes)
    gained = f"one unit more gains {more}" if more else "one unit more has no solution"
    return f"{gained}, and one less {f'loses {less}' if less else 'has no solution'}"


def _years(point: SolutionPoint, path: Optimum, rows: Indices, price: Array, ends: Array) -> list[int]:
    """The first, a middle and the last year that can be seen, the dearest, and the first with a range."""
    weights = path.instance.weights
    last = point.years + (not point.cyclic)
    years = [t for t in range(min(last, len(rows))) if rows[t] >= 0 and not np.isnan(price[t])]
    years = [t for t in years if weights[int(rows[t])] >= _VISIBLE * weights.max() or point.cyclic or not t]
    if not years:
        return []
    picked = [max(years, key=lambda t: abs(price[t])), *[t for t in years if ends[t, 0] < ends[t, 1]][:1]]
    if len(path.instance.prices) <= 20:
        picked += [years[0], years[len(years) // 2], years[-1]]
    return sorted(set(picked))


def _slope(point: SolutionPoint, path: Optimum, row: int, side: int, expected: float, size: float) -> float:
    """The change in the optimum for each unit of loosening on one side, in the money of the row's year.

    It is the `expected` one where no nudge can show it.
    """
    first = 0 if np.isinf(expected) else _first_step(path, row, side, size)
    if not first:
        return expected
    found = before = np.nan
    for step in side * first * 10.0 ** -np.arange(5):
        again = _nudged(point, path, row, step)
        slope = _change(path, again) / step / path.instance.weights[row] if again else np.nan
        # Richardson extrapolation takes out the curvature.
        for estimate in (slope, slope + (slope - before) / 9):
            if np.isnan(found) or abs(estimate - expected) < abs(found - expected):
                found = estimate
        if abs(found - expected) <= TOLERANCE * size:
            break
        before = slope
    # A tighter rule in the year of an extinction leaves a remnant, which may be too faint to solve for.
    remnant = side < 0 and is_empty(path)[path.instance.dates[row] + 1 :][:1].any() and row in valid_duals(path).loose
    return expected if remnant and np.isnan(found) else float(found)


def _first_step(path: Optimum, row: int, side: int, size: float) -> float:
    """The size of the first nudge, or 0 if none can be seen. The level of a decaying stock follows it down."""
    instance, level = path.instance, path.scales.levels[row]
    stakes = np.abs(path.gains * path.p[instance.factors[:-1]]).max() / instance.weights[row]
    step = max(_NUDGE * level, _LOST * stakes / size)
    date, column = instance.dates[row], (instance.equations == row).any(axis=0)
    if side < 0 and column.any():
        stock, low = instance.stocks[date, column][0], path.state.conditions.low[instance.stocks[-1, column][0]]
        blocked = low == 0 and step >= path.z[stock]
    else:
        # To tighten a rule where a stock is empty, some must be kept from long before, if that can be done at all.
        blocked = side < 0 and is_empty(path)[date].any() and row in valid_duals(path).loose
    return 0 if blocked or step > _LARGEST * level else float(step)


def _nudged(point: SolutionPoint, path: Optimum, row: int, step: float) -> Optimum | None:
    """The optimum with one constraint loosened by a step.

    The harvest of a tiny stock may be too faint to polish. It is then held as it is, which changes the gain only to
    second order.
    """
    instance, controls = path.instance, path.instance.controls.ravel()
    for stock in instance.stocks[(instance.equations == row) & is_empty(path)].tolist():
        empty = empty_stocks(path)
        if step < 0 or not empty.slope(stock):
            return None
        # The stock's bound moves with its equation, so that no earlier year can borrow the unit.
        nudged, z = instance.nudged([row, stock], step), empty.with_first_unit(stock, step)
        return _polished(path, nudged, z, row, [controls[:0], empty.controls, controls])
    nudged = instance.nudged(row, step * loosening(path, np.array([row]))[0])
    if np.any(path.scales.stakes < 1):
        near = _polished(path, nudged, path.z, row, [controls[:0], controls])
    else:
        near = refine(nudged, path.z, path.p, path.scales, maximum=False)
    again = near or solve_locally(nudged, path.trajectory, point.study.sizes, path.p, 1e-8, patient=False)
    return again if isinstance(again, Optimum) else _polished(path, nudged, path.z, row, [controls[:0]])


def _polished(path: Optimum, nudged: Instance, z: Array, row: int, holds: Iterable[Indices]) -> Optimum | None:
    """Newton's method with each set of variables held in turn, until it gives a feasible plan; or else the start.

    An excess does not count where too little is at stake to matter beside the nudge.
    """
    conditions, worth = nudged.conditions(path.p, path.scales), path.scales.duals * nudged.weights

    def is_feasible(state: State) -> bool:
        excess = np.abs(state.levels - np.clip(state.levels, conditions.low, conditions.high))[0]
        return bool(excess @ worth < TOLERANCE * abs(nudged.shift[row]) * worth[row])

    for held in holds:
        low, high = conditions.low.copy(), conditions.high.copy()
        low[held] = high[held] = z[held]
        state, solved = newton(replace(conditions, low=low, high=high), z)
        if solved[0] or is_feasible(state):
            return Optimum(nudged, state)
    start = conditions.at(z)
    return Optimum(nudged, start) if is_feasible(start) else None


def _slack(optimum: Optimum) -> float:
    """The worth of what rounding leaves of the equations' residuals."""
    state, rows = optimum.state, optimum.instance.equations.ravel()
    return float((optimum.z * optimum.instance.weights)[rows] @ (state.residual[0] - state.conditions.low)[rows])


def _change(before: Optimum, after: Optimum) -> float:
    """Summed year by year, since the difference of two present values would lose its digits.

    The end of a solved horizon counts at its prices. The term that draws the stocks to the long run is no part of the
    problem, and would swamp a nudge that grows.
    """
    instance, end = before.instance, after.end_value - before.end_value
    if instance.frame.end == "valued":
        stocks = instance.stocks[-1]
        slopes = before.z[instance.equations[-1]] + before.state.residual[0, stocks]
        end = slopes @ (after.z[stocks] - before.z[stocks])
    factors = before.p[instance.factors]
    return float(factors[:-1] @ (after.gains - before.gains) + factors[-1] * end) - _slack(after) + _slack(before)
