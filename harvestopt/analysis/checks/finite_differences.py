"""The envelope theorem as a test: a price is the change in the optimum when its constraint is loosened.

In a few years, each stock's equation and each rule is nudged to both sides, and the problem is solved again. Where the
price has a range, the two one-sided slopes must be its ends.
"""

from collections.abc import Iterable

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.checks.nudging import TOLERANCE, one_sided_slope
from harvestopt.analysis.point import SolutionPoint
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.prices import shadow_prices
from harvestopt.paths.optimization.stationary_path import stationary_path

_CHECK = "Solved again"
_VISIBLE = 1e-2
"""The least discount factor at which a nudge stands out from the rounding error of the present value."""
_FEW_PRICES = 20
"""A model with more prices than this has each nudged in fewer years."""


@np.errstate(invalid="ignore")
def solved_again(point: SolutionPoint) -> Finding:
    """Compare each price of a `point` with finite differences of the optimum of the whole solved horizon."""
    path = point.optimum
    dates = point.dates
    lead = 0
    path_ranges: dict[str, Array] = {}
    if point.cyclic:
        # A steady state or a cycle is nudged within a path that stays in it, and in that path's second round. In year
        # 0, a rule on the stocks alone would only repeat the initial stocks.
        stationary = stationary_path(point.study, path)
        if stationary is None:
            return Finding(_CHECK, np.inf, TOLERANCE, notes=("No optimal path stays in this state.",))
        path = stationary
        lead = dates = point.years
        _, path_ranges = shadow_prices(path, 2 * lead)

    residuals = {}
    notes = []
    weights = path.instance.weights
    for name, priced in path.instance.prices.items():
        price, ends = point.reported(name)
        rows = priced.rows[lead : lead + dates]
        years = np.flatnonzero((rows >= 0) & ~np.isnan(price[:dates]))
        if not point.cyclic:
            years = years[(weights[rows[years]] >= _VISIBLE * weights.max()) | (years == 0)]
        residuals[name] = np.zeros(point.dates)
        has_kink = False
        for year in _sample(years, price, ends, len(path.instance.prices)):
            expected = ends[year]
            size = abs(price[year]) + 1e-2 * path.scales.duals[rows[year]]
            is_empty = point.is_empty(name)[year]
            if name in path_ranges and not is_empty:
                # A path has more valid duals than a state that must repeat, so its range may be wider.
                wider = path_ranges[name][lead + year]
                if wider[0] <= expected[0] + TOLERANCE * size and wider[1] >= expected[1] - TOLERANCE * size:
                    expected = wider
            sizes = np.maximum(size, np.nan_to_num(abs(expected), posinf=0))
            sides = zip((1, -1), expected, sizes, strict=True)
            slopes = [one_sided_slope(point.study, path, rows[year], *side) for side in sides]
            gaps = np.where(slopes == expected, 0, (slopes - expected) / sizes)
            if is_empty and not point.has_exact_prices:
                # The price is then reported as an upper bound.
                gaps = np.maximum(gaps, 0)
            residuals[name][year] = abs(gaps).max()
            if not residuals[name][year] <= TOLERANCE:
                notes.append(f"{name} is {price[year]:,.6g}{point.in_year(year)}, but {_in_words(slopes)}.")
            elif expected[0] < expected[1] and not has_kink:
                has_kink = True
                notes.append(f"{name} has a kink{point.in_year(year)}: {_in_words(expected)}.")
    return worst(_CHECK, TOLERANCE, residuals, notes)


def _sample(years: Indices, price: Array, ends: Array, price_count: int) -> list[int]:
    """Of some `years`: the dearest, the first with a range, and in a small model the first, middle and last."""
    if not years.size:
        return []
    picked = {years[abs(price[years]).argmax()], *years[ends[years, 0] < ends[years, 1]][:1]}
    if price_count <= _FEW_PRICES:
        picked.update(years[[0, years.size // 2, -1]])
    return sorted(picked)


def _in_words(slopes: Iterable[float]) -> str:
    """Say what one unit more gains and what one unit less loses."""
    more, less = (
        f"{verb} {slope:,.6g}" if np.isfinite(slope) else "has no solution"
        for verb, slope in zip(("gains", "loses"), slopes, strict=True)
    )
    return f"one unit more {more}, and one less {less}"
