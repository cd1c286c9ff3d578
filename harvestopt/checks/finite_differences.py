"""Each price against finite differences of the optimum: its stock or rule is perturbed to each side and re-solved."""

from collections.abc import Iterable

import numpy as np

from harvestopt.checks.findings import Finding, worst
from harvestopt.conditions.point import SolutionPoint
from harvestopt.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.optimization.prices import loosening, shadow_prices
from harvestopt.solvers.compiled import Array, Indices

TOLERANCE = 1e-4
_STEPS = (1e-6, 1e-7, 1e-8)
"""Shares of the typical size. A smaller one is tried where a kink or a sharp curve lies within the first."""
_VISIBLE = 1e-2
"""The least discount factor at which a nudge stands out from the rounding error of the present value."""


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
            if name in own and own[name][lead + year, 0] <= expected[0] + TOLERANCE * size:
                # A path has more valid duals than a state that must repeat.
                wider = own[name][lead + year]
                expected = wider if wider[1] >= expected[1] - TOLERANCE * size else expected
            slopes = [_slope(point, path, row, side, end, size) for side, end in zip((1, -1), expected, strict=True)]
            gaps = [
                0 if np.isinf(end) else abs(slope - end) / size for slope, end in zip(slopes, expected, strict=True)
            ]
            residuals[name][year] = np.max(gaps)
            when = f" in year {year}" if point.years > 1 else ""
            if not np.max(gaps) <= TOLERANCE:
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
    """The change in the optimum for each unit of loosening on one side, in the money of the row's year."""
    if np.isinf(expected):
        return expected
    instance, found = path.instance, np.nan
    for share in _STEPS:
        step = side * share * path.scales.levels[row]
        nudged = instance.nudged(row, step * loosening(path, np.array([row]))[0])
        near = refine(nudged, path.z, path.p, path.scales, maximum=False)
        again = near or solve_locally(nudged, path.trajectory, point.study.sizes, path.p, 1e-8, patient=False)
        if isinstance(again, Optimum):
            slope = _change(path, again) / step / instance.weights[row]
            found = slope if not abs(found - expected) < abs(slope - expected) else found
        if abs(found - expected) <= TOLERANCE * size:
            break
    return float(found)


def _change(before: Optimum, after: Optimum) -> float:
    """Summed year by year, since the difference of two present values would lose its digits."""
    factors = before.p[before.instance.factors]
    return float(factors[:-1] @ (after.gains - before.gains) + factors[-1] * (after.end_value - before.end_value))
