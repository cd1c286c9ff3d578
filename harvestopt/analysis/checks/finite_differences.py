"""The envelope theorem as a test: a price is the change in the optimum when its constraint is loosened.

In a few years, each stock's equation and each rule is nudged to both sides, and the problem is solved again. Where the
price has a range, the two one-sided slopes must be its ends.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.checks.nudging import TOLERANCE, one_sided_slope
from harvestopt.analysis.point import SolutionPoint
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import shadow_prices
from harvestopt.paths.optimization.stationary_path import stationary_path

_CHECK = "Solved again"
_VISIBLE = 1e-2
"""The least discount factor at which a nudge stands out from the rounding error of the present value."""
_FEW_PRICES = 20
"""A model with more prices than this has each nudged in fewer years."""


def solved_again(point: SolutionPoint) -> Finding:
    """Compare each price of a `point` with finite differences of the optimum of the whole solved horizon."""
    path = stationary_path(point.study, point.optimum) if point.cyclic else point.optimum
    if path is None:
        return Finding(_CHECK, np.inf, TOLERANCE, notes=("No optimal path stays in this state.",))
    # A path has more valid duals than a state that must repeat, so its price ranges may be wider.
    ranges = shadow_prices(path, 2 * point.years)[1] if point.cyclic else {}
    residuals = {}
    notes = []
    for name in path.instance.prices:
        residuals[name], found = _test_price(point, path, name, ranges.get(name))
        notes += found
    return worst(_CHECK, TOLERANCE, residuals, notes)


@np.errstate(invalid="ignore")
def _test_price(point: SolutionPoint, path: Optimum, name: str, wider: Array | None) -> tuple[Array, list[str]]:
    """The residuals of the price of that `name` by date, and notes on its failures and on its first kink.

    The `path` is nudged. For a steady state or a cycle it is one that stays there, and may have `wider` ranges.
    """
    price, ends = point.reported(name)
    rows = path.instance.prices[name].rows
    if point.cyclic:
        # The path's second round is nudged. In year 0, a rule on the stocks alone would only repeat the initial stocks.
        rows = rows[point.years :]
        is_visible = np.arange(point.dates) < point.years
    else:
        weights = path.instance.weights
        is_visible = weights[rows[: point.dates]] >= _VISIBLE * weights.max()
        is_visible[0] = True
    years = np.flatnonzero(is_visible & (rows[: point.dates] >= 0) & ~np.isnan(price))

    residuals = np.zeros(point.dates)
    notes = []
    has_kink = False
    for year in _sample(years, price, ends, len(path.instance.prices)):
        expected = ends[year]
        size = abs(price[year]) + 1e-2 * path.scales.duals[rows[year]]
        is_empty = point.is_empty(name)[year]
        if wider is not None and not is_empty:
            own = wider[point.years + year]
            if own[0] <= expected[0] + TOLERANCE * size and own[1] >= expected[1] - TOLERANCE * size:
                expected = own
        sizes = np.maximum(size, np.nan_to_num(abs(expected), posinf=0))
        slopes = [*map(partial(one_sided_slope, point.study, path, rows[year]), (1, -1), expected, sizes)]
        gaps = np.where(slopes == expected, 0, (slopes - expected) / sizes)
        if is_empty and not point.has_exact_prices:
            # The price is then reported as an upper bound.
            gaps = np.maximum(gaps, 0)
        residuals[year] = abs(gaps).max()
        if not residuals[year] <= TOLERANCE:
            notes.append(f"{name} is {price[year]:,.6g}{point.in_year(year)}, but {_in_words(slopes)}.")
        elif expected[0] < expected[1] and not has_kink:
            has_kink = True
            notes.append(f"{name} has a kink{point.in_year(year)}: {_in_words(expected)}.")
    return residuals, notes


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
