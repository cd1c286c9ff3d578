"""A report: some results of one model, in the order in which a committee needs them."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import escape

from harvestopt.analysis.checks.findings import Finding, SolutionChecks
from harvestopt.analysis.checks.result import Checks, check_solution
from harvestopt.errors import NoRecommendationError, SolveError
from harvestopt.files import REMEDY, check_target, write_text
from harvestopt.interface.report import inputs
from harvestopt.io.output.blocks import Name, Paragraph, Table
from harvestopt.io.output.notation import number
from harvestopt.io.output.page import Bullets, Illustration, PagePart, Passage, render
from harvestopt.io.output.result import announced
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Notice
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.solutions import tables
from harvestopt.paths.solutions.figure import result_sheet

_PRICES = (
    "The shadow price of a stock is what one more unit of it, left alive, adds to all gains from that year on. "
    "A negative price means that it costs more than it brings. "
    "The price of a rule is the gain from loosening it by one unit, and is 0 where the rule does not bind. "
    "Each price is in the money of its own year, and holds for small changes only."
)


class ReportChecks(Checks):
    """The checks that a report shows. Its `warnings` are those of the whole report."""

    def __init__(
        self, checked: Sequence[SolutionChecks], drawn: Sequence[SolutionRecord], notices: Sequence[Notice]
    ) -> None:
        super().__init__(checked, drawn)
        self._reported = tuple(notices)

    @property
    def failures(self) -> list[str]:
        """A sentence for each check that failed, as the report opens with them."""
        return [
            f"The check “{each.check}” failed for regime {checks.regime} ({checks.kind}). {each.text}".strip()
            for checks in self._checked
            for each in checks.findings
            if each.verdict == "fail"
        ]

    def _notices(self) -> Sequence[Notice]:
        return self._reported

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_reported": self._reported}


class Report(ABC):
    """What the reports of all kinds of model share. A subclass finds the results, and words the recommendation."""

    plan_name = "path"
    """What a warning calls a result that is no steady state and no cycle."""
    trajectory: Callable[[SolutionRecord, str], list[Table]] = staticmethod(tables.trajectory)
    """The tables of one role's names over time."""
    sheet = staticmethod(result_sheet)
    """The path's figure."""

    def __init__(self, problem: Problem, original: Spec | None, settings: Settings, **options: Any) -> None:
        """`original` is the model before any `with_…`, and `options` are those of `path`."""
        self.problem, self.original, self.settings, self.options = problem, original or problem.spec, settings, options
        self.path: SolutionRecord | None = None
        self.failure: Notice | None = None
        """Why there is no path."""
        self.long_run: SolutionRecord | None = None
        self.regimes: list[SolutionRecord] = []
        """One result for each regime, to set side by side."""
        self.failed: list[str] = []
        """The regimes that are missing from them."""
        self.gaps: list[Notice] = []
        """Why a result could not be found."""

    @abstractmethod
    def solve(self) -> None:
        """Find each result once."""

    @abstractmethod
    def advice(self, path: SolutionRecord) -> tuple[list[str], list[PagePart]]:
        """The sentences that say what to do, and what follows the warnings."""

    @abstractmethod
    def comparison(self, legend: list[tuple[str, str]]) -> Iterable[PagePart]:
        """The regimes side by side."""

    @contextmanager
    def noting(self, code: str, what: str, regime: str = "") -> Iterator[None]:
        """Go on without a result that cannot be found, and say so. `regime` is one that the comparison then lacks."""
        try:
            yield
        except SolveError as error:
            self.gaps.append(Notice(code, "{what}: {cause}", what=what, cause=error.notice))
            self.failed += [regime] * bool(regime)

    def write(self, target: str | os.PathLike[str], overwrite: bool, command: str | None) -> ReportChecks:
        """Solve, check and write. The file is written even if the regime has no optimum, and then says so."""
        file = Path(target)
        check_target(file, overwrite=overwrite, remedy=REMEDY)
        self.solve()
        results = list(dict.fromkeys(result for result in (self.path, self.long_run, *self.regimes) if result))
        checks = ReportChecks([*map(self.checked, results)], results, [*self._notices(results)])
        write_text(file, self._page(checks, command or self._call(file)), overwrite=overwrite, remedy=REMEDY)
        announced(checks)
        if self.failure:
            error = NoRecommendationError("{cause}", cause=self.failure)
            error.checks = checks
            raise error
        return checks

    def checked(self, result: SolutionRecord) -> SolutionChecks:
        """The findings on one result. A check that cannot be finished fails."""
        try:
            return check_solution(result)
        except SolveError as error:
            unfinished = Finding("The checks run to their end", np.inf, 0.0, notes=(str(error),))
            return SolutionChecks(result.model, result.regime, result.kind, (unfinished,))

    def _notices(self, results: list[SolutionRecord]) -> Iterator[Notice]:
        for result in results:
            kind = {"steady": "steady state", "cycle": "cycle"}.get(result.kind, self.plan_name)
            for each in result.notices:
                yield Notice(each.code, "Regime {regime}, {kind}: {said}", regime=result.regime, kind=kind, said=each)
        yield from {gap.message: gap for gap in self.gaps}.values()

    def _call(self, file: Path) -> str:
        asked = {"regime": self.problem.regime.name, **self.options}
        return (
            f"# In Python, on {self.problem.spec.name} with the parameters, stocks and rules that this report lists.\n"
            f"model.report({file.name!r}, {', '.join(f'{key}={value!r}' for key, value in asked.items())})"
        )

    def _page(self, checks: ReportChecks, command: str) -> str:
        spec, regime, path = self.problem.spec, self.problem.regime, self.path
        sections = {
            "Recommendation": self._recommendation(checks, terminal=command.startswith("harvestopt ")),
            "Regimes": self._regimes(),
            "The path": self.path_section(path) if path else (),
            "Prices": self.prices_section(path) if path else (),
            "Sensitivities": self.sensitivities_section(),
            "Checks": _checks(checks),
            "Parameters": self.parameters_section(),
            "Repeating the run": inputs.provenance(self.problem, self.settings, command),
        }
        about = [spec.doc.partition("\n\n")[0], regime.doc and f"Regime {regime.name} — {regime.doc}"]
        page = render(f"{spec.name}, regime {regime.name}", about, sections)
        if spec.file and spec.file.parent != Path(spec.file.anchor):
            # A message names its place as file:line. The folder is no business of the reader's.
            page = re.sub(re.escape(escape(spec.file.parent)) + r"[/\\](?=[^\s:<]+:\d)", "", page)
        return page

    def _recommendation(self, checks: ReportChecks, *, terminal: bool) -> list[PagePart]:
        """Advice is spelled as the way to repeat the run is."""
        caution = Bullets("caution", "Warnings", [notice.words(terminal=terminal) for notice in checks._notices()])
        if not self.path:
            why = [self.failure.words(terminal=terminal)] if self.failure else []
            return [Bullets("alarm", "There is no recommendation.", [*why, *checks.failures]), caution]
        alarm = Bullets("alarm", "Do not rely on these numbers.", checks.failures)
        lead, rest = self.advice(self.path)
        trust = f"{checks._verdict} They test the solution, and not whether the model is true to nature."
        if self.path.search.method == "dynamic programming":
            trust += " The model has no chance events. Plans were compared over a grid of all the stocks."
        elif self.path.search.starts:
            trust += " The model has no chance events, and the search is local: a better plan is not ruled out."
        return [alarm, *(Passage("lead", line) for line in lead), caution, *rest, Passage("note", trust)]

    def _regimes(self) -> Iterator[PagePart]:
        if self.failed:
            yield Paragraph(f"No optimum was found for {', '.join(self.failed)}. The warnings above say why.")
        if not self.regimes:
            return
        yield Paragraph("A regime says whose gain counts, and which rules hold. Different objectives cannot be ranked.")
        yield from self.comparison([(Name(r.regime), self.problem.spec.regimes[r.regime].doc) for r in self.regimes])
        for result in self.regimes:
            if result is not self.path:
                yield from tables.other_optima(result)

    def path_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        for role in ("control", "stock"):
            if tables := self.trajectory(path, role):
                yield Illustration(f"The {role}s over time.", self.sheet(path), f"{role}s")
                yield from map(condensed, tables)

    def prices_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        yield Paragraph(_PRICES)
        yield Illustration("The shadow prices over time.", self.sheet(path), "prices")
        yield from map(condensed, self.trajectory(path, "price"))

    def sensitivities_section(self) -> Iterable[PagePart]:
        return ()

    def parameters_section(self) -> Iterable[PagePart]:
        return inputs.parameters(self.problem, self.original)


def _checks(checks: ReportChecks) -> Iterator[PagePart]:
    if checks._checked:
        how = "A check passes if its worst residual, relative to the size of its terms, is within the tolerance."
        yield Passage("verdict", how, checks._verdict)
        yield from (block for block in checks._blocks() if isinstance(block, Table))


def condensed(table: Table) -> Table:
    """Years in a row that round to the same numbers share one line."""
    rows = []
    for _, same in groupby(table.rows, lambda row: row.cells):
        first, *rest = same
        rows.append(replace(first, key=f"{first.key}–{rest[-1].key}") if rest else first)
    return replace(table, rows=rows)


def amount(value: float, unit: str = "") -> str:
    """A number as a sentence gives it: four digits, or whole from 1,000 on."""
    digits = f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else number(float(f"{value:.4g}"))
    return f"{digits} {unit}".strip()


def money(value: float, unit: str = "") -> str:
    """An amount, in millions if it is large."""
    return amount(value / 1e6, f"million {unit}") if 1e6 <= abs(value) < 1e15 else amount(value, unit)


def called(result: SolutionRecord, name: str) -> str:
    """The model's own words for a name."""
    return result.entries[name].label or result.entries[name].doc or name
