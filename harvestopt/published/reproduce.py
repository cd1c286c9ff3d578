"""Hold a table of published figures against freshly computed ones."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.modeling.checks import at
from harvestopt.published.cases import Cases, computed, is_correct, matches
from harvestopt.published.demonstrate import demonstrate
from harvestopt.published.table import Case, Figure, read_published

Verdict = Literal["matched", "differs", "held", "failed"]


@dataclass(frozen=True)
class Outcome:
    figure: Figure
    computed: float
    verdict: Verdict
    finding: str = ""
    """What the demonstration found, or why the figure fails."""


@dataclass(frozen=True)
class Report:
    model: str
    outcomes: tuple[Outcome, ...]
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(outcome.verdict != "failed" for outcome in self.outcomes)


def reproduce(model: Any, name: str, table: Path, regimes: Sequence[str], only: Sequence[str] = ()) -> Report:
    """`regimes` are those that the model has, with its default first."""
    for regime in only:
        if regime not in regimes:
            raise InputError(unknown("regime", regime, regimes))
    default = next(iter(regimes), "")
    figures = [replace(f, case=replace(f.case, regime=f.case.regime or default)) for f in read_published(table)]
    cases = Cases(model)
    for figure in {figure.case: figure for figure in reversed(figures)}.values():
        if figure.case.regime not in regimes:
            raise InputError(f"{figure.place('regime')}: {unknown('regime', figure.case.regime, regimes)}")
        cases.check(figure)
    figures = [figure for figure in figures if not only or figure.case.regime in only]
    if not figures:
        raise InputError(f"{table}: The table has no figure for {', '.join(only)}. Choose another regime.")
    columns: dict[tuple[str, Case], list[Figure]] = defaultdict(list)
    for figure in figures:
        columns[figure.source, figure.case].append(figure)
    outcomes = tuple(_judge(cases, figure, columns[figure.source, figure.case]) for figure in figures)
    solved = {case: document for case, document in cases.solved.items() if not isinstance(document, SolveError)}
    warnings = [f"{case}: {text}" for case, document in solved.items() for text in document.get("warnings", [])]
    return Report(name, outcomes, tuple(dict.fromkeys(warnings)))


def _judge(cases: Cases, figure: Figure, column: Sequence[Figure]) -> Outcome:
    try:
        with at(figure.place("options") if figure.case.options else figure.row):
            document = cases.solve(figure.case)
    except SolveError as error:
        return Outcome(figure, math.nan, "failed", str(error))
    value = computed(figure, document)
    if math.isnan(value):
        return Outcome(figure, value, "failed", "The quantity is undefined in this solution.")
    if figure.correct is None:
        if matches(figure, value):
            return Outcome(figure, value, "matched")
        return Outcome(figure, value, "failed", "It does not match, and no reason is recorded.")
    if matches(figure, value):
        return Outcome(figure, value, "failed", "It is recorded as a difference, but it matches.")
    if not is_correct(figure, value):
        return Outcome(figure, value, "failed", "It is not the value recorded as correct.")
    if figure.printed is None:
        return Outcome(figure, value, "held")
    shown, finding = demonstrate(cases, figure, column)
    return Outcome(figure, value, "differs" if shown else "failed", finding)
