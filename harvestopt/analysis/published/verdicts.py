"""Hold published figures against computed ones, and show by computation why one differs."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from harvestopt.analysis.published.cases import TIGHT, Cases, Document, computed, is_correct, matches
from harvestopt.analysis.published.reading import PublishedFigure, items, pairs, read_published, table_of
from harvestopt.analysis.published.readout import read_out
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.model.checks import at
from harvestopt.notices import Notice

Member = TypeVar("Member")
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


def grouped(members: Iterable[Member], key: Callable[[Member], Any]) -> dict[Any, list[Member]]:
    """By their keys, in the order in which those first come."""
    groups: dict[Any, list[Member]] = {}
    for member in members:
        groups.setdefault(key(member), []).append(member)
    return groups


def judge_table(model: Any, given: str | Path | None, only: Sequence[str]) -> tuple[list[JudgedFigure], list[Notice]]:
    """The outcome of each figure of these regimes, or of all, and the notices of the solutions."""
    table, regimes = table_of(model._spec, given), list(model._spec.regimes)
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
    columns = grouped(figures, lambda figure: (figure.source, figure.case))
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
    shown, finding = _demonstrate(cases, figure, column)
    return value, "differs" if shown else "failed", finding


class NotShown(Exception):
    """The computation does not bear the reason out."""


def _demonstrate(cases: Cases, figure: PublishedFigure, column: Sequence[PublishedFigure]) -> tuple[bool, str]:
    """Whether the reason holds, and what was found.

    `column` holds the figures printed for the same case in the same source. A reason must account for them
    all, except those that have a reason of their own.
    """
    if figure.reason not in _DEMONSTRATIONS:
        return True, ""
    covered = [other for other in column if other.printed is not None and other.reason in ("", figure.reason)]
    try:
        with at(figure.place("evidence")):
            return True, _DEMONSTRATIONS[figure.reason](cases, figure, covered)
    except (NotShown, SolveError) as error:
        return False, f"The reason, {figure.reason}, is not borne out. {error}"


def _local_optimum(cases: Cases, figure: PublishedFigure, covered: Sequence[PublishedFigure]) -> str:
    best = cases.solve(figure.case)
    for other in best.get("other_optima", []):
        # Another optimum comes without prices.
        document = {"kind": best.get("kind"), "inputs": best.get("inputs", {}), **other}
        known = [one for one in covered if one is figure or _readable(one, document)]
        if _readable(figure, document) and all(matches(one, computed(one, document)) for one in known):
            return f"Another local optimum matches {_count(known)}. {_worse(document, best)}"
    raise NotShown(f"No other local optimum that was found matches {_count(covered)}.")


def _broken_rule(cases: Cases, figure: PublishedFigure, covered: Sequence[PublishedFigure]) -> str:
    names, rules = items(figure.evidence), cases.solve(figure.case).get("inputs", {}).get("rules", {})
    free = cases.solve(replace(figure.case, without=(*figure.case.without, *names)))
    if absent := [name for name in names if name not in rules]:
        raise NotShown(f"In this case: {unknown('rule', absent[0], rules)}")
    found = _all_match(f"Without {', '.join(names)}", covered, free)
    return " ".join([found, *(_breach(name, rules[name], free) for name in names)])


def _other_parameters(cases: Cases, figure: PublishedFigure, covered: Sequence[PublishedFigure]) -> str:
    parameters = dict(figure.case.parameters) | dict(pairs(figure.evidence))
    other = cases.solve(replace(figure.case, parameters=tuple(parameters.items())))
    return _all_match(f"With {figure.evidence}", covered, other)


def _worse_plan(cases: Cases, figure: PublishedFigure, covered: Sequence[PublishedFigure]) -> str:
    pinned = cases.solve(replace(figure.case, relations=items(figure.evidence)))
    return f"{_all_match(f'With {figure.evidence}', covered, pinned)} {_worse(pinned, cases.solve(figure.case))}"


def _other_formula(cases: Cases, figure: PublishedFigure, covered: Sequence[PublishedFigure]) -> str:
    value = read_out(cases.solve(figure.case), figure.evidence, figure.year)
    found = f"{figure.evidence} comes to {_shown(value)}."
    if not matches(figure, value):
        raise NotShown(found)
    return found


_DEMONSTRATIONS = {
    "local optimum": _local_optimum,
    "broken rule": _broken_rule,
    "other parameters": _other_parameters,
    "worse plan": _worse_plan,
    "other formula": _other_formula,
}


def _readable(figure: PublishedFigure, document: Document) -> bool:
    try:
        computed(figure, document)
    except InputError:
        return False
    return True


def _all_match(how: str, figures: Sequence[PublishedFigure], document: Document) -> str:
    for figure in figures:
        if not matches(figure, value := computed(figure, document)):
            raise NotShown(f"{how}, {figure.quantity} is {_shown(value)}, not {_shown(figure.printed or 0)}.")
    return f"{how}, the solution matches {_count(figures)}."


def _breach(name: str, rule: Document, document: Document) -> str:
    """The first year in which a solution breaks a rule."""
    left, sense, right = re.split(r" (<=|>=|==) ", rule["relation"])
    count = max((len(value) for value in document["values"].values() if isinstance(value, list)), default=0)
    years: Sequence[int | None] = [None]
    if rule["years"] == "end":
        document = {**document, "values": document["final_stocks"]}
    elif count:
        first, last = rule["years"] if document["kind"] == "path" else (0, None)
        years = range(count)[first : None if last is None else last + 1]
    for year in years:
        one, two = read_out(document, left, year), read_out(document, right, year)
        excess = {"<=": one - two, ">=": two - one, "==": abs(one - two)}[sense]
        if excess > TIGHT * max(abs(one), abs(two)):
            when = "" if year is None else f" in year {year}"
            return f"It breaks {rule['relation']}{when}, with {_shown(one)} against {_shown(two)}."
    raise NotShown(f"The solution without {name} obeys that rule.")


def _worse(other: Document, best: Document) -> str:
    key = "objective" if best.get("present_value") is None else "present_value"
    discounted = bool(best.get("inputs", {}).get("discount_rate"))
    if key == "objective" and best.get("kind") in (("steady", "cycle") if discounted else ("path",)):
        raise NotShown("Its objective does not rank these solutions. Record the figure on a path with a present value.")
    found = f"It is worth {_shown(other[key])}, against the optimum's {_shown(best[key])}."
    if not other[key] < best[key] - 1e-8 * abs(best[key]):
        raise NotShown(f"The printed plan is no worse. {found}")
    return found


def _count(figures: Sequence[PublishedFigure]) -> str:
    return "the printed figure" if len(figures) == 1 else f"all {len(figures)} printed figures"


def _shown(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:,.5g}"
