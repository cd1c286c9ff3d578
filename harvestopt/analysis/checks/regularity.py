"""The tests that a point which meets the first-order conditions is a maximum, and that its price ranges are right."""

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.point import SolutionPoint
from harvestopt.numerics.kkt import curvature
from harvestopt.paths.optimization.cycles import frequency_curvature
from harvestopt.paths.optimization.prices import shadow_prices

BEATEN = ("not_a_maximum", "better_cycle", "not_reached")
"""The codes of the notices which say that another plan does better than a steady state."""
_RANGE_TOLERANCE = 1e-6


def is_maximum(point: SolutionPoint) -> Finding:
    """The second-order condition: at a `point`, the gain curves upwards along no change that the constraints allow.

    For a steady state or a cycle, those changes include harvests that oscillate round it.
    """
    if not point.problem.choices:
        return Finding("A maximum", notes=("The regime leaves no choice.",))
    state = point.optimum.state
    largest = curvature.curvature(state)[0]
    notes = []
    if largest > curvature.TOLERANCE:
        notes.append("Along some feasible change the gain curves upwards, so that this is a saddle or a minimum.")
    elif point.cyclic:
        largest = max(largest, frequency_curvature(point.optimum.instance, state, point.problem.rho)[0])
        if largest > curvature.TOLERANCE:
            notes.append("A harvest that varies from year to year gains more than staying here.")
    beaten = [notice for notice in point.result.notices if notice.code in BEATEN]
    return Finding("A maximum", float(largest), curvature.TOLERANCE, notes=(*notes, *beaten))


@np.errstate(invalid="ignore")
def unique_prices(point: SolutionPoint) -> Finding:
    """Compare the reported ranges of a `point` with those of all its valid duals.

    A range is no failure. It is one to hide a range, or to report another price than the range's end.
    """
    prices, ranges = shadow_prices(point.optimum, point.dates)
    residuals = {}
    notes = []
    for name in point.result.prices:
        price, ends = point.reported(name)
        true_price = np.resize(prices[name], point.dates)
        true_ends = np.resize(ranges.get(name, 0), ends.shape)
        has_range = true_ends[:, 0] < true_ends[:, 1]
        true_ends = np.where(has_range[:, None], true_ends, price[:, None])
        # Two ends at infinity are equal, although their difference is NaN.
        gaps = np.where(ends == true_ends, 0, abs(ends - true_ends)).max(axis=1)
        gaps += np.where(has_range, abs(price - true_price), 0)
        residuals[name] = np.where(np.isnan(price), 0, gaps / (abs(price) + point.unit(name)))
        residuals[name][np.flatnonzero(np.isnan(price[:-1]) != np.isnan(true_price[:-1]))] = np.inf
        years = np.flatnonzero(has_range[:-1])
        if years.size:
            low, high = ("no end" if np.isinf(end) else f"{end:,.6g}" for end in true_ends[years[0]])
            when = ":"
            if point.years > 1:
                when = f" in {years.size} of {point.years} years. In year {years[0]}"
            notes.append(f"{name} is not unique{when} its range is from {low} to {high}.")
    return worst("Unique prices", _RANGE_TOLERANCE, residuals, notes)
