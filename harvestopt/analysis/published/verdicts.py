"""Judge each published figure against the computed one."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from harvestopt.analysis.published.cases import TOLERANCE, Cases, computed, matches
from harvestopt.analysis.published.reading import PublishedFigure, read_published
from harvestopt.analysis.published.reasons import NotShown, demonstrate
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.model.checks import at
from harvestopt.model.places import short
from harvestopt.notices import Notice, Option

Member = TypeVar("Member")
_VERDICTS = ("matched", "differs", "held", "failed")
"""A figure "differs" for a recorded reason. One that is not printed is "held" to the value recorded as correct."""


@dataclass(frozen=True)
class JudgedFigure:
    """A published figure beside the computed one."""

    model: str
    figure: PublishedFigure
    computed: float
    verdict: str
    finding: str
    """What bears out the figure's reason, or why the figure fails."""


def counted(outcomes: Sequence[JudgedFigure]) -> dict[str, int]:
    """How many of the `outcomes` have each verdict."""
    return {verdict: sum(outcome.verdict == verdict for outcome in outcomes) for verdict in _VERDICTS}


def grouped(members: Iterable[Member], key: Callable[[Member], Any]) -> dict[Any, list[Member]]:
    """The `members` by their `key`, in the order in which the keys first come."""
    groups: dict[Any, list[Member]] = {}
    for member in members:
        groups.setdefault(key(member), []).append(member)
    return groups


def judge_table(model: Any, table: str | Path | None, only: Sequence[str]) -> tuple[list[JudgedFigure], list[Notice]]:
    """Judge the figures in a `table`, or else in the public `model`'s own. Also give the notices of the solutions.

    If `only` names some regimes, the other regimes' figures are checked for mistakes, but not solved.
    """
    spec = model._spec
    if table is None:
        if spec.published is None:
            raise InputError(
                "The model {name} has no table of published figures. "
                'Add model.published("figures.csv") to its file, or give one with {table}.',
                name=spec.name,
                table=Option("table=", "--table"),
            )
        table = short(spec.published[1])
    for regime in only:
        if regime not in spec.regimes:
            raise InputError(unknown("regime", regime, spec.regimes))
    figures = read_published(Path(table), next(iter(spec.regimes), ""))
    cases = Cases(model)
    for first, *_ in grouped(figures, lambda figure: figure.case).values():
        cases.check(first)
    figures = [figure for figure in figures if not only or figure.case.regime in only]
    if not figures:
        raise InputError(f"{table}: The table has no figure for {', '.join(only)}. Choose another regime.")
    siblings = grouped(figures, lambda figure: (figure.source, figure.case))
    outcomes = [
        JudgedFigure(spec.name, each, *_judge(cases, each, siblings[each.source, each.case])) for each in figures
    ]
    return outcomes, list(cases.notices.values())


def _judge(cases: Cases, figure: PublishedFigure, siblings: Sequence[PublishedFigure]) -> tuple[float, str, str]:
    """The computed value of a `figure`, the verdict and the finding. `demonstrate` explains the `siblings`."""
    place = figure.row
    if figure.case.options:
        place = figure.place("options")
    try:
        with at(place):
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
    # A correct value of 0 has no size of its own, so it borrows that of the last printed digit.
    if abs(value - figure.correct) > TOLERANCE * (abs(figure.correct) or figure.digit or TOLERANCE):
        return value, "failed", "It is not the value recorded as correct."
    if figure.printed is None:
        return value, "held", ""
    try:
        with at(figure.place("evidence")):
            return value, "differs", demonstrate(cases, figure, siblings)
    except (NotShown, SolveError) as error:
        return value, "failed", f"The reason, {figure.reason}, is not borne out. {error}"
