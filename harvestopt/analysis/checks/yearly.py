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
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.cycles import MAX_PERIOD
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.progress import step

_CHECKS = (feasible, derived, stated, solved_again, is_maximum, unique_prices, long_enough, no_better_plan)
_LOCAL = (feasible, derived, stated, is_maximum)
_NOT_CONFIRMED = Finding("A maximum", 1.0, 0.0, notes=("The plan could not be confirmed as an optimum.",))
_ON_EDGE = Finding(
    "Derived conditions", notes=("A steady state on an edge has no duals. Those of the path to it are checked.",)
)


def check_yearly(result: SolutionRecord, *, searches: bool = True) -> SolutionChecks:
    """The findings on a `result`, which is a steady state, a cycle or a path.

    Unless it `searches`, the checks that solve the problem again are left out.
    """
    point = SolutionPoint(result)
    if result.status == "feasible":
        findings = [feasible(point), _NOT_CONFIRMED, no_better_plan(point)]
    elif point.optimum.slopes is not None:
        findings = [feasible(point), _ON_EDGE, no_better_plan(point)]
    else:
        findings = [check(point) for check in (_CHECKS if searches else _LOCAL)]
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
            long_run = path.evidence.plan.long_run
            # The cycle in which the path ends is checked beside the steady state.
            for period in sorted({1, long_run.period if long_run and study.has_choice else 1}):
                try:
                    with explained(study):
                        result = solve.steady_state(study, min(period, MAX_PERIOD))
                except SolveError as error:
                    # A regime whose path needs no steady state may lack one.
                    if long_run and period == long_run.period:
                        raise
                    skipped = Finding("Feasible", notes=(str(error),))
                    checked.append(SolutionChecks(path.model, path.regime, "steady", (skipped,)))
                else:
                    checked.append(as_reported(result, check_yearly(result)))
                    drawn.append(result)
            checked.append(check_yearly(path))
            drawn.append(path)
    return Checks([*checked, *more], drawn)


def as_reported(result: SolutionRecord, checks: SolutionChecks) -> SolutionChecks:
    """The `checks` of a `result`, held to what it claims.

    A steady state or a cycle whose notice says that another plan does better is not offered as the best plan. So the
    two checks that ask whether a path would stay in it are skipped where they fail, with that notice. All others count.
    """
    beaten = tuple(notice for notice in result.notices if notice.code in BEATEN)
    findings = list(checks.findings)
    for i, finding in enumerate(findings):
        if beaten and finding.check in ("A maximum", "Solved again") and finding.verdict == "fail":
            findings[i] = Finding(finding.check, notes=beaten)
    return replace(checks, findings=tuple(findings))
