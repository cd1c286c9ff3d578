"""Show by computation that a printed figure differs for the reason that its table records."""

import re
from collections.abc import Sequence
from dataclasses import replace

from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.modeling.checks import at
from harvestopt.published.cases import TIGHT, Cases, Document, computed, matches
from harvestopt.published.reading import PublishedFigure, items, pairs
from harvestopt.published.readout import read_out


class NotShown(Exception):
    """The computation does not bear the reason out."""


def demonstrate(cases: Cases, figure: PublishedFigure, column: Sequence[PublishedFigure]) -> tuple[bool, str]:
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
