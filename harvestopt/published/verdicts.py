"""Hold a table of published figures against freshly computed ones."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, get_args

from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.modeling.checks import at
from harvestopt.notices import Notice
from harvestopt.published.cases import Cases, computed, is_correct, matches
from harvestopt.published.reading import Case, PublishedFigure, read_published
from harvestopt.published.reasons import demonstrate

Verdict = Literal["matched", "differs", "held", "failed"]


@dataclass(frozen=True)
class JudgedFigure:
    """A published figure beside the computed one."""

    model: str
    figure: PublishedFigure
    computed: float
    verdict: Verdict
    finding: str
    """What the demonstration found, or why the figure fails."""


def counted(outcomes: Sequence[JudgedFigure]) -> dict[str, int]:
    """How many have each verdict."""
    return {verdict: sum(outcome.verdict == verdict for outcome in outcomes) for verdict in get_args(Verdict)}


def judge_table(model: Any, table: Path, only: Sequence[str] = ()) -> tuple[list[JudgedFigure], list[Notice]]:
    """The outcome of each figure of these regimes, or of all, and the notices of the solutions."""
    regimes = list(model._spec.regimes)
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
    columns: dict[tuple[str, Case], list[PublishedFigure]] = defaultdict(list)
    for figure in figures:
        columns[figure.source, figure.case].append(figure)
    outcomes = [JudgedFigure(model._spec.name, f, *_judge(cases, f, columns[f.source, f.case])) for f in figures]
    return outcomes, list(cases.notices.values())


def _judge(cases: Cases, figure: PublishedFigure, column: Sequence[PublishedFigure]) -> tuple[float, Verdict, str]:
    try:
        with at(figure.place("options") if figure.case.options else figure.row):
            document = cases.solve(figure.case)
    except SolveError as error:
        return math.nan, "failed", str(error)
    value = computed(figure, document)
    if math.isnan(value):
        return value, "failed", "The quantity is undefined in this solution."
    if figure.correct is None:
        if matches(figure, value):
            return value, "matched", ""
        return value, "failed", "It does not match, and no reason is recorded."
    if matches(figure, value):
        return value, "failed", "It is recorded as a difference, but it matches."
    if not is_correct(figure, value):
        return value, "failed", "It is not the value recorded as correct."
    if figure.printed is None:
        return value, "held", ""
    shown, finding = demonstrate(cases, figure, column)
    return value, "differs" if shown else "failed", finding
