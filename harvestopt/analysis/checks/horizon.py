"""The test that the reported years of an endless path stay put when the solved horizon is doubled."""

import numpy as np

from harvestopt.analysis.checks.findings import Finding, worst
from harvestopt.analysis.point import SolutionPoint
from harvestopt.errors import SolveError
from harvestopt.paths.optimization.horizon import has_harmless_end, has_slight_end, is_discounted_away, lengthened
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import idle_controls
from harvestopt.paths.optimization.summary import series
from harvestopt.paths.optimization.tolerances import BETTER, STILL

_CHECK = "The horizon"
_TOLERANCE = 1e-6


def long_enough(point: SolutionPoint) -> Finding:
    """Compare the values and prices of a `point` with those of a solved horizon that is twice as long."""
    if point.optimum.instance.frame.end != "valued" or point.plan.is_void:
        return Finding(_CHECK)
    years = point.years
    try:
        longer = lengthened(point.study, point.plan, 2 * point.plan.years, maximum=False)
    except SolveError as error:
        # A plan that comes to rest is feasible for ever, so that only the discounting weighs its end.
        has_rested = point.plan.rests and point.problem.discounting.factors(point.plan.years, years) <= BETTER
        if has_rested or has_slight_end(point.study, point.plan, years):
            note = "A longer horizon could not be solved. Its added years would move these by under 1e-6."
            return Finding(_CHECK, notes=(note,))
        if has_harmless_end(point.study, point.plan, years):
            return Finding(_CHECK, notes=("A longer horizon could not be solved. This one ends in the long run.",))
        return Finding(_CHECK, np.inf, _TOLERANCE, notes=(str(error),))
    finding = _compared(point, longer.optimum)
    is_as_good = abs(point.plan.shortfall(longer.worth)) <= BETTER
    if finding.verdict == "fail" and is_as_good and is_discounted_away(point.plan, years, STILL):
        # Pulses can be timed in many ways that are equally good, and the longer solve may pick another.
        note = "A longer horizon led to another optimum of the same value. Its added years weigh under 1e-8."
        return Finding(_CHECK, notes=(note,))
    return finding


def _compared(point: SolutionPoint, longer: Optimum) -> Finding:
    """The finding on the reported years of a `point`, against those of a `longer` optimum."""
    years = point.years
    again = series(longer, years)
    prices = point.result.prices
    units = {name: point.unit(name)[:-1] for name in prices}

    if all((abs(prices[name]) <= _TOLERANCE * units[name]).all() for name in prices):
        # Where nothing is scarce, each year only seeks its own highest gain, which many plans can reach.
        residuals = {"gain": (longer.gains[:years] - point.optimum.gains[:years]) / longer.scales.gain}
        residuals |= {name: (again[name] - prices[name]) / units[name] for name in prices}
        note = "Every price is 0, so that the gains and the prices are compared. Other plans may be as good."
        return worst(_CHECK, _TOLERANCE, residuals, [note])

    residuals = {}
    for name, old in {**point.result.values, **prices}.items():
        new = again[name]
        floor = 1e-2 * np.nanmax(abs(new), initial=0) + 1e-6 * units.get(name, 0) + 1e-300
        residuals[name] = np.where(np.isnan(old) & np.isnan(new), 0, (new - old) / (abs(new) + floor))
    # Any rate is optimal for a stock that cannot be told from 0.
    for optimum in (longer, point.optimum):
        idle = np.isin(optimum.instance.controls[:years], idle_controls(optimum))
        for name, has_no_effect in zip(point.problem.choices, idle.T, strict=True):
            residuals[name][has_no_effect] = 0
    return worst(_CHECK, _TOLERANCE, residuals)
