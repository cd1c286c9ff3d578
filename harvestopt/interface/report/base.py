"""What the reports on all kinds of model share: the order of their sections, the checks and the warnings."""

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
from harvestopt.files import check_target, write_text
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
    """The base of a report. A subclass finds the results, and words the recommendation.

    Parameters
    ----------
    problem : Problem
        The regime that is recommended.
    original : Spec or None
        The model before any `with_…` method changed it, if one did.
    settings : Settings
        IPOPT's settings.
    **options
        The arguments of the model's method `path`.
    """

    plan_name = "path"
    """What a warning calls a result that is no steady state and no cycle."""
    trajectory: Callable[[SolutionRecord, str], list[Table]] = staticmethod(tables.trajectory)
    """Gives the tables over time of a result's stocks, controls, quantities or prices."""
    sheet = staticmethod(result_sheet)
    """Gives the figure of a path."""

    path: SolutionRecord | None = None
    failure: Notice | None = None
    """Why there is no path."""
    long_run: SolutionRecord | None = None

    def __init__(self, problem: Problem, original: Spec | None, settings: Settings, **options: Any) -> None:
        self.problem = problem
        self.original = original or problem.spec
        self.settings = settings
        self.options = options
        self.regimes: list[SolutionRecord] = []
        """One result for each regime, to set side by side."""
        self.failed: list[str] = []
        """The regimes for which no such result was found."""
        self.omissions: list[Notice] = []
        """For each result that is left out, why it could not be found."""

    @abstractmethod
    def solve(self) -> None:
        """Find the path, the long run and the result of each regime."""

    @abstractmethod
    def advice(self, path: SolutionRecord) -> tuple[list[str], list[PagePart]]:
        """The opening sentences, which say what to do; and the details that follow the warnings."""

    @abstractmethod
    def comparison(self, legend: list[tuple[str, str]]) -> Iterable[PagePart]:
        """The regimes side by side."""

    @contextmanager
    def optional(self, code: str, what: str, regime: str = "") -> Iterator[None]:
        """Go on without a result that cannot be found, and say so. The comparison then lacks any `regime`."""
        try:
            yield
        except SolveError as error:
            self.omissions.append(Notice(code, "{what}: {cause}", what=what, cause=error.notice))
            if regime:
                self.failed.append(regime)

    def write(self, target: str | os.PathLike[str], overwrite: bool, command: str | None) -> ReportChecks:
        """Solve, check and write. The file is written even if the regime has no optimum, and then says so."""
        file = Path(target)
        check_target(file, overwrite=overwrite)
        self.solve()
        results = list(dict.fromkeys(filter(None, [self.path, self.long_run, *self.regimes])))
        checks = ReportChecks([*map(self.checked, results)], results, [*self._notices(results)])
        write_text(file, self._page(checks, command or self._call(file)), overwrite=overwrite)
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
        yield from {notice.message: notice for notice in self.omissions}.values()

    def _call(self, file: Path) -> str:
        """How to repeat the run in Python."""
        asked = {"regime": self.problem.regime.name, **self.options}
        return (
            f"# In Python, on {self.problem.spec.name} with the parameters, stocks and rules that this report lists.\n"
            f"model.report({file.name!r}, {', '.join(f'{key}={value!r}' for key, value in asked.items())})"
        )

    def _page(self, checks: ReportChecks, command: str) -> str:
        spec = self.problem.spec
        regime = self.problem.regime
        sections = {
            "Recommendation": self._recommendation(checks, terminal=command.startswith("harvestopt ")),
            "Regimes": self._regimes(),
            "The path": self.path_section(self.path) if self.path else (),
            "Prices": self.prices_section(self.path) if self.path else (),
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
        """The first section. With `terminal`, the advice in its warnings names flags and not arguments."""
        said = checks._said(terminal)
        caution = Bullets("caution", "Warnings", [words for label, words in said if label == "Warning"])
        remarks = Bullets("plain", "Notes", [words for label, words in said if label == "Note"])
        if self.failure:
            why = [self.failure.words(terminal=terminal), *checks.failures]
            return [Bullets("alarm", "There is no recommendation.", why), caution, remarks]
        assert self.path
        alarm = Bullets("alarm", "Do not rely on these numbers.", checks.failures)
        lead, rest = self.advice(self.path)
        trust = f"{checks._verdict} They test the solution, and not whether the model is true to nature."
        if self.path.search.method == "dynamic programming":
            trust += " The plan allows for no chance events. Plans were compared over a grid of all the stocks."
        elif self.path.search.starts:
            trust += " The plan allows for no chance events, and the search is local: a better plan is not ruled out."
        return [alarm, *(Passage("lead", line) for line in lead), caution, *rest, remarks, Passage("note", trust)]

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

    def condensed(self, result: SolutionRecord, role: str) -> list[Table]:
        """The tables of `trajectory`, in which successive years that round to the same numbers share one line."""
        condensed = []
        for table in self.trajectory(result, role):
            rows = []
            for _, same in groupby(table.rows, lambda row: row.cells):
                first, *rest = same
                if rest:
                    first = replace(first, key=f"{first.key}–{rest[-1].key}")
                rows.append(first)
            condensed.append(replace(table, rows=rows))
        return condensed

    def path_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        for role in ("control", "stock"):
            if over_time := self.condensed(path, role):
                yield Illustration(f"The {role}s over time.", self.sheet(path), f"{role}s")
                yield from over_time

    def prices_section(self, path: SolutionRecord) -> Iterator[PagePart]:
        yield Paragraph(_PRICES)
        yield Illustration("The shadow prices over time.", self.sheet(path), "prices")
        yield from self.condensed(path, "price")

    def sensitivities_section(self) -> Iterable[PagePart]:
        return ()

    def parameters_section(self) -> Iterable[PagePart]:
        return inputs.parameters(self.problem, self.original)


def _checks(checks: ReportChecks) -> Iterator[PagePart]:
    if checks._checked:
        how = "A check passes if its worst residual, relative to the size of its terms, is within the tolerance."
        yield Passage("verdict", how, checks._verdict)
        yield from (block for block in checks._blocks() if isinstance(block, Table))


def rounded(value: float, unit: str = "") -> str:
    """A number as a sentence gives it: four digits, or whole from 1,000 on."""
    digits = number(float(f"{value:.4g}"))
    if 1e3 <= abs(value) < 1e15:
        digits = f"{value:,.0f}"
    return f"{digits} {unit}".strip()


def money(value: float, unit: str = "") -> str:
    """An amount, in millions if it is large."""
    if 1e6 <= abs(value) < 1e15:
        return rounded(value / 1e6, f"million {unit}")
    return rounded(value, unit)


def label(result: SolutionRecord, name: str) -> str:
    """The model's own words for a name."""
    entry = result.entries[name]
    return entry.label or entry.doc or name
