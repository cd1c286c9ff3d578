"""Show by computation that a published figure differs for the reason that its table records."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from harvestopt.analysis.published.cases import TOLERANCE, Cases, computed, matches
from harvestopt.analysis.published.reading import PublishedFigure, assignments, items
from harvestopt.analysis.published.readout import Document, read_out, years_of
from harvestopt.errors import InputError, unknown


class NotShown(Exception):
    """The computation does not bear the reason out."""


def demonstrate(cases: Cases, figure: PublishedFigure, siblings: Sequence[PublishedFigure]) -> str:
    """Say what bears out the reason of a `figure`, with solutions from `cases`; or raise NotShown.

    The `siblings` are the figures that are printed for the same case in the same source. A reason must account for
    them all, except those that have another reason. A misprint or an unexplained figure has nothing to show.
    """
    covered = [other for other in siblings if other.printed is not None and other.reason in ("", figure.reason)]
    case = figure.case
    evidence = figure.evidence
    best = cases.solve(case)
    match figure.reason:
        case "local optimum":
            return _other_optimum(figure, covered, best)
        case "broken rule":
            names = items(evidence)
            rules = best["inputs"].get("rules", {})
            free = cases.solve(replace(case, without=case.without + names))
            for name in names:
                if name not in rules:
                    raise NotShown(f"In this case: {unknown('rule', name, rules)}")
            found = _all_match(f"Without {', '.join(names)}", covered, free)
            return " ".join([found, *(_breach(name, rules[name], free) for name in names)])
        case "other parameters":
            other = cases.solve(replace(case, parameters=tuple(dict(case.parameters + assignments(evidence)).items())))
            return _all_match(f"With {evidence}", covered, other)
        case "worse plan":
            pinned = cases.solve(replace(case, added_rules=items(evidence)))
            return f"{_all_match(f'With {evidence}', covered, pinned)} {_worse(pinned, best)}"
        case "other formula":
            value = read_out(best, evidence, figure.year)
            found = f"{evidence} comes to {_shown(value)}."
            if not matches(figure, value):
                raise NotShown(found)
            return found
    return ""


def _other_optimum(figure: PublishedFigure, covered: Sequence[PublishedFigure], best: Document) -> str:
    """Find another local optimum beside the `best` that gives the `figure`, and all that it can of the `covered`."""
    for other in best.get("other_optima", []):
        document = {"kind": best["kind"], "inputs": best["inputs"], **other}
        agree = {}
        for each in covered:
            # Another optimum comes without prices, so some figures cannot be read from it.
            with suppress(InputError):
                agree[each] = matches(each, computed(each, document))
        if figure in agree and all(agree.values()):
            return f"Another local optimum matches {_figures(len(agree))}. {_worse(document, best)}"
    raise NotShown(f"No other local optimum that was found matches {_figures(len(covered))}.")


def _all_match(how: str, figures: Sequence[PublishedFigure], document: Document) -> str:
    """Say that the solution in a `document` gives all these `figures`. `how` says how its case was changed."""
    for figure in figures:
        value = computed(figure, document)
        if not matches(figure, value):
            raise NotShown(f"{how}, {figure.quantity} is {_shown(value)}, not {_shown(figure.printed or 0)}.")
    return f"{how}, the solution matches {_figures(len(figures))}."


def _breach(name: str, rule: Document, document: Document) -> str:
    """Say in which year the solution in a `document` first breaks the `rule` of that `name`."""
    left, sense, right = re.split(r" (<=|>=|==) ", rule["relation"])
    years: Sequence[int | None] = range(years_of(document)) or [None]
    if rule["years"] == "end":
        document = {**document, "values": document["final_stocks"]}
        years = [None]
    elif document["kind"] == "path":
        first, last = rule["years"]
        years = years[first : None if last is None else last + 1]
    for year in years:
        a = read_out(document, left, year)
        b = read_out(document, right, year)
        excess = {"<=": a - b, ">=": b - a, "==": abs(a - b)}[sense]
        if excess > TOLERANCE * max(abs(a), abs(b)):
            when = "" if year is None else f" in year {year}"
            return f"It breaks {rule['relation']}{when}, with {_shown(a)} against {_shown(b)}."
    raise NotShown(f"The solution without {name} obeys that rule.")


def _worse(other: Document, best: Document) -> str:
    """Say that the `other` solution is worth less than the `best`."""
    key = "present_value"
    if best.get(key) is None:
        key = "objective"
        # Yearly gains do not rank discounted steady states, nor does the sum of some years rank endless paths.
        unranked = ["path"]
        if best["inputs"].get("discount_rate"):
            unranked = ["steady", "cycle"]
        if best["kind"] in unranked:
            raise NotShown(
                "Its objective does not rank these solutions. Record the figure on a path with a present value."
            )
    found = f"It is worth {_shown(other[key])}, against the optimum's {_shown(best[key])}."
    if not other[key] < best[key] - 1e-8 * abs(best[key]):
        raise NotShown(f"The printed plan is no worse. {found}")
    return found


def _figures(count: int) -> str:
    if count == 1:
        return "the printed figure"
    return f"all {count} printed figures"


def _shown(value: float) -> str:
    return format(value, ",.0f" if abs(value) >= 1e4 else ",.5g")
