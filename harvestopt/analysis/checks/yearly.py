"""The eight checks of a yearly model's result, and the solutions of a regime on which `check` runs them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from harvestopt.analysis.checks.better_plan import no_better_plan
from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.analysis.checks.finite_differences import solved_again
from harvestopt.analysis.checks.first_order import derived, feasible
from harvestopt.analysis.checks.horizon import long_enough
from harvestopt.analysis.checks.regularity import BEATEN, is_maximum, unique_prices
from harvestopt.analysis.checks.result import Checks
from harvestopt.analysis.checks.stated import stated
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.analysis.point import SolutionPoint
from harvestopt.errors import SolveError
from harvestopt.notices import Notice
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.progress import step

_CHECKS = (feasible, derived, stated, solved_again, is_maximum, unique_prices, long_enough, no_better_plan)
_NOT_CONFIRMED = Finding("A maximum", 1.0, 0.0, notes=("The plan could not be confirmed as an optimum.",))


def check_yearly(result: SolutionRecord) -> SolutionChecks:
    """The findings on a `result`, which is a steady state, a cycle or a path."""
    point = SolutionPoint(result)
    if result.status == "feasible":
        findings = [feasible(point), _NOT_CONFIRMED, no_better_plan(point)]
    else:
        findings = [check(point) for check in _CHECKS]
    if result.kind == "steady":
        findings = [replace(finding, year=None) for finding in findings]
    return SolutionChecks(result.model, result.regime, result.kind, tuple(findings))


def check_regimes(studies: Sequence[Study], years: int, end: str, more: Iterable[SolutionChecks] = ()) -> Checks:
    """Check the long run and the path of each regime in `studies`.

    The path has that many `years` and that `end`. The findings in `more` are listed last.
    """
    checked = []
    drawn: list[SolutionRecord] = []
    for number, study in enumerate(studies, 1):
        with step(f"checking {study.problem.regime.name}, regime {number} of {len(studies)}"):
            with explained(study, years, end):
                path = solve.path(study, years, end)
            findings, solved = _check_long_run(study, path, end)
            checked += [findings, check_yearly(path)]
            drawn += [*solved, path]
    return Checks([*checked, *more], drawn)


def _check_long_run(study: Study, path: SolutionRecord, end: str) -> tuple[SolutionChecks, list[SolutionRecord]]:
    """Solve and check the steady state, or the cycle that the `path` ends in. The list holds that solution, if any.

    A regime whose path needs no steady state may lack one.
    """
    long_run = path.evidence.plan.long_run
    period = 1
    if long_run and study.transition.k:
        period = long_run.period
    try:
        with explained(study):
            steady = solve.steady_state(study, period)
            beaten = [notice for notice in steady.notices if notice.code in BEATEN]
            if beaten and not long_run and end == "infinite":
                # A steady state that the best path does not end in is not the regime's answer.
                return _skipped(path, *beaten), [steady]
            return check_yearly(steady), [steady]
    except SolveError as error:
        if long_run:
            raise
        return _skipped(path, str(error)), []


def _skipped(path: SolutionRecord, *reasons: str | Notice) -> SolutionChecks:
    return SolutionChecks(path.model, path.regime, "steady", (Finding("Feasible", notes=reasons),))
