"""The eight checks of a yearly model's result."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from harvestopt.analysis.checks.better_plan import no_better_plan, no_player_gains
from harvestopt.analysis.checks.findings import Finding, SolutionChecks, worst
from harvestopt.analysis.checks.finite_differences import solved_again
from harvestopt.analysis.checks.first_order import derived, feasible
from harvestopt.analysis.checks.result import Checks
from harvestopt.analysis.checks.stated import stated
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.analysis.point import SolutionPoint
from harvestopt.errors import SolveError
from harvestopt.notices import Notice
from harvestopt.numerics.kkt import curvature
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.cycles import frequency_curvature
from harvestopt.paths.optimization.horizon import has_faded, lengthened
from harvestopt.paths.optimization.prices import idle_controls, shadow_prices
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.stationary_path import stationary_path
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series
from harvestopt.progress import step

_TOLERANCE = 1e-6
BEATEN = ("not_a_maximum", "better_cycle", "not_reached")
"""The notices of a steady state that another plan does better than."""


def check_yearly(result: SolutionRecord) -> SolutionChecks:
    """The findings on one steady state, cycle or path."""
    point = SolutionPoint(result)
    path = stationary_path(point.study, point.optimum) if point.cyclic else point.optimum
    findings = [
        feasible(point),
        derived(point),
        stated(point),
        solved_again(point, path),
        _maximum(point),
        _unique(point),
        _horizon(point),
        no_player_gains(point) if point.problem.has_rivals else no_better_plan(point),
    ]
    if result.kind == "steady":
        findings = [replace(finding, year=None) for finding in findings]
    return SolutionChecks(result.model, result.regime, result.kind, tuple(findings))


def check_regimes(studies: Sequence[Study], years: int, end: str, more: Iterable[SolutionChecks] = ()) -> Checks:
    """Check each regime's path, and its steady state or else the cycle that the path ends in.

    A regime whose path needs no steady state may lack one. The findings in `more` come last.
    """
    checked, drawn = list[SolutionChecks](), list[SolutionRecord]()
    for number, study in enumerate(studies, 1):
        with step(f"checking {study.problem.regime.name}, regime {number} of {len(studies)}"):
            findings, results = _check_regime(study, years, end)
        checked, drawn = checked + findings, drawn + results
    return Checks([*checked, *more], drawn)


def _check_regime(study: Study, years: int, end: str) -> tuple[list[SolutionChecks], list[SolutionRecord]]:
    with explained(study, years, end):
        path = solve.path(study, years, end)
    terminal = path.evidence.plan.long_run
    try:
        with explained(study):
            steady = solve.steady_state(study, terminal.period if terminal and study.transition.k else 1)
            beaten = [notice for notice in steady.notices if notice.code in BEATEN]
            # A steady state that the best path does not end in is not the regime's answer.
            skipped = beaten and not terminal and end == "infinite"
            first, drawn = _skipped(path, *beaten) if skipped else check_yearly(steady), [steady]
    except SolveError as error:
        if terminal:
            raise
        first, drawn = _skipped(path, str(error)), []
    return [first, check_yearly(path)], [*drawn, path]


def _skipped(path: SolutionRecord, *reasons: str | Notice) -> SolutionChecks:
    return SolutionChecks(path.model, path.regime, "steady", (Finding("Feasible", notes=reasons),))


def _maximum(point: SolutionPoint) -> Finding:
    if not point.problem.choices:
        return Finding("A maximum", notes=("The regime leaves no choice.",))
    largest = float(curvature.curvature(point.optimum.state)[0])
    note = "Along some feasible change the gain curves upwards, so that this is a saddle or a minimum."
    if point.cyclic and largest <= curvature.TOLERANCE:
        largest = max(
            largest, float(frequency_curvature(point.optimum.instance, point.optimum.state, point.problem.rho)[0])
        )
        note = "A harvest that varies from year to year gains more than staying here."
    notes = [note] if largest > curvature.TOLERANCE else []
    cycles = [notice for notice in point.result.notices if notice.code in BEATEN]
    return Finding("A maximum", largest, curvature.TOLERANCE, notes=(*notes, *cycles))


@np.errstate(invalid="ignore")
def _unique(point: SolutionPoint) -> Finding:
    """A range is no failure. A result that hides one, or that gives another price than its end, is."""
    dates = point.years + (not point.cyclic)
    prices, ranges = shadow_prices(point.optimum, dates)
    residuals, notes = {}, []
    for name in point.result.prices:
        price, ends = (part[:dates] for part in point.reported(name))
        true = ranges.get(name, ends[:, [0, 0]])
        loose = true[:, 0] < true[:, 1]
        true = np.where(loose[:, None], true, price[:, None])
        gaps = np.where(ends == true, 0, np.abs(ends - true)).max(axis=1) + np.where(
            loose, np.abs(price - prices[name]), 0
        )
        residuals[name] = np.where(np.isnan(price), 0, gaps / (np.abs(price) + point.unit(name)[:dates]))
        residuals[name][: point.years][(np.isnan(price) != np.isnan(prices[name]))[: point.years]] = np.inf
        if (loose := loose[: point.years]).any():
            year = int(loose.argmax())
            low, high = ("no end" if np.isinf(end) else f"{end:,.6g}" for end in true[year])
            when = f" in {loose.sum()} of {point.years} years. In year {year}" if point.years > 1 else ":"
            notes.append(f"{name} is not unique{when} its range is from {low} to {high}.")
    return worst("Unique prices", _TOLERANCE, residuals, notes)


def _horizon(point: SolutionPoint) -> Finding:
    if point.optimum.instance.frame.end != "valued" or point.plan.is_void:
        return Finding("The horizon")
    years = 2 * point.plan.years
    try:
        optimum = lengthened(point.study, point.plan, years).optimum
    except SolveError as error:
        if has_faded(point.plan, point.years):
            words = "A longer horizon could not be solved. Discounting leaves its added years under 1e-6 of the weight."
            return Finding("The horizon", notes=(words,))
        return Finding("The horizon", np.inf, _TOLERANCE, notes=(str(error),))
    longer, residuals = series(optimum, point.years), {}
    for name, old in {**point.result.values, **point.result.prices}.items():
        new = longer[name]
        floor = 1e-2 * np.nanmax(np.abs(new), initial=0) + (
            1e-6 * point.unit(name)[:-1] if name in point.result.prices else 1e-300
        )
        residuals[name] = np.where(np.isnan(old) & np.isnan(new), 0, (new - old) / (np.abs(new) + floor))
    # Any rate is optimal for a stock that cannot be told from 0.
    idle = np.isin(optimum.instance.controls[: point.years], idle_controls(optimum))
    idle |= np.isin(point.optimum.instance.controls[: point.years], idle_controls(point.optimum))
    for name, unused in zip(point.problem.choices, idle.T, strict=True):
        residuals[name][unused] = 0
    prices = point.result.prices
    if all((np.abs(prices[name]) <= _TOLERANCE * point.unit(name)[:-1]).all() for name in prices):
        # Where nothing is scarce, each year only seeks its own highest gain, which many plans can reach.
        gains = (optimum.gains[: point.years] - point.optimum.gains[: point.years]) / optimum.scales.gain
        notes = ("Every price is 0, so that the gains and the prices are compared. Other plans may be as good.",)
        prices = {name: (longer[name] - prices[name]) / point.unit(name)[:-1] for name in prices}
        return worst("The horizon", _TOLERANCE, {"gain": gains, **prices}, notes)
    return worst("The horizon", _TOLERANCE, residuals)
