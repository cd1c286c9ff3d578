"""The result of `check`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.analysis.protocol import analysed_kind, problem_of
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Paragraph, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.result import Result
from harvestopt.paths.optimization.record import SolutionRecord

if TYPE_CHECKING:
    from harvestopt.analysis.checks.analytic import Pair


class Checks(Result):
    """Solutions tested against their optimality conditions. It is true if no check failed.

    Its figure sets each shadow price beside the value that the conditions give for it.
    """

    def __init__(self, checked: Iterable[SolutionChecks], drawn: Iterable[SolutionRecord] = ()) -> None:
        """Keep the findings on the `checked` solutions. The figure shows the prices of those that are `drawn`."""
        self._checked = tuple(checked)
        self._drawn = tuple(drawn)
        self._clock = "time" if any(solution.is_continuous for solution in self._drawn) else "year"

    @property
    def passed(self) -> bool:
        """Whether no check failed. One that does not apply is skipped, and does not fail."""
        return all(checks.passed for checks in self._checked)

    def __bool__(self) -> bool:
        return self.passed

    def assert_passed(self) -> None:
        """Fail a test if a check failed.

        Raises
        ------
        AssertionError
            With the table of each solution that failed a check.
        """
        __tracebackhide__ = True
        if not self.passed:
            failed = [checks for checks in self._checked if not checks.passed]
            raise AssertionError(repr(Checks(failed, self._drawn)))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check of each solution, with its ``verdict``, and its worst ``residual`` and where that is."""
        return self._rows_frame()

    @property
    def _verdict(self) -> str:
        verdicts = [finding.verdict for checks in self._checked for finding in checks.findings]
        made = len(verdicts) - verdicts.count("skipped")
        if self.passed:
            return f"All {made} checks passed."
        return f"{verdicts.count('fail')} of {made} checks FAILED."

    @cached_property
    def _pairs(self) -> list[Pair]:
        return [pair for solution in self._drawn for pair in pairs(solution)]

    def _blocks(self) -> Iterator[Block]:
        yield Heading(self._checked[0].model)
        for checks in self._checked:
            title = f"Checks of regime {checks.regime}: {checks.kind.replace('steady', 'steady state')}"
            yield findings_table(title, checks.findings, self._clock)
        yield Paragraph(self._verdict)

    def _rows(self) -> Iterator[list[Any]]:
        yield ["regime", "kind", "check", "verdict", "residual", "tolerance", "name", "year", "notes"]
        for checks in self._checked:
            for f in checks.findings:
                yield [checks.regime, checks.kind, f.check, f.verdict, f.residual, f.tolerance, f.name, f.year, f.text]

    def _document(self) -> dict[str, Any]:
        return {"model": self._checked[0].model, "passed": self.passed, "checks": self._named_rows()}

    def _sheet(self) -> FigureSheet:
        from harvestopt.analysis.checks.figure import checks_sheet

        return checks_sheet(self._checked[0].model, self._verdict, self._pairs)

    def _state(self) -> dict[str, Any]:
        return {"_checked": self._checked, "_pairs": self._pairs, "_clock": self._clock}


def check_solution(solution: SolutionRecord) -> SolutionChecks:
    """The findings on a `solution` of any kind of model."""
    return analysed_kind(problem_of(solution).spec).check(solution)


def pairs(solution: SolutionRecord) -> list[Pair]:
    """Each dual of a `solution` of any kind of model, beside its analytic values."""
    return analysed_kind(problem_of(solution).spec).pairs(solution)


def findings_table(title: str, findings: Sequence[Finding], clock: str = "year") -> Table:
    """The table of some `findings`, with their notes. The `clock` is what their dates are called."""
    notes = [note for finding in findings for note in finding.notes]
    rows = [_finding_row(finding, clock) for finding in findings]
    return Table(title, ["", "verdict", "residual", "tolerance"], rows, notes=notes)


def _finding_row(finding: Finding, clock: str) -> Row:
    """The row of a table that shows one `finding`."""
    verdict = {"pass": "pass", "fail": "FAIL", "skipped": "n/a"}[finding.verdict]
    where = finding.name
    if finding.year is not None:
        where += f", {clock} {finding.year:g}"
    cells = [verdict, _magnitude(finding.residual), _magnitude(finding.tolerance)]
    return Row(finding.check, cells, note=where and f"worst at {where}")


def _magnitude(value: float | None) -> str:
    if value is None:
        return ""
    if value == 0:
        return "0"
    return f"{value:.0e}"
