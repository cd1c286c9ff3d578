"""Put a conflict, and the changes that end it, into words."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice

import numpy as np

from harvestopt.analysis.diagnosis.conflicts import Conflict, Inquiry, without
from harvestopt.analysis.diagnosis.limits import Limit, broken_at_start
from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.wording import amount, listed, paragraph

_MOST_TRIED = 3
"""How many of a conflict's limits get remedies of their own. Each remedy costs a solve."""
_MOST_BOUNDS = 6
"""A plan that presses against more bounds than this tells nothing by them."""
_MOST_LISTED = 12
_LOCAL = "The search is local: it can miss a plan, or a smaller change, that no start leads to."


def account(inquiry: Inquiry, conflicts: Sequence[Conflict]) -> str:
    lines = list(_collapse(inquiry))
    changes: list[tuple[list[Limit], int | None]] = []
    for conflict in conflicts:
        lines += _statement(inquiry, conflict)
        # Other conflicts would block every year.
        rest = without(inquiry.limits, [x for other in conflicts if other is not conflict for x in other.limits])
        for limit in _tried(conflict) if inquiry.years else ():
            timed = limit.kind == "rule" or (limit.kind == "control bound" and len(conflict.limits) == 1)
            if timed and (timing := _timing(inquiry, conflict, limit, without(rest, [limit]))):
                lines.append(paragraph(timing[0]))
                changes += [([timing[1]], timing[2])] if len(conflicts) == 1 and limit.kind == "rule" else []
    remedies = [_remedy(inquiry, *change) for change in changes if inquiry.solves(*change)]

    singles = [[limit] for limit in _tried(conflicts[0])] if len(conflicts) == 1 else []
    unsolved: list[str] = []
    loosened = [text for loose in singles if (text := _loosening(inquiry, loose, unsolved))]
    if not loosened and not unsolved:
        rules = [limit for limit in inquiry.limits if limit.kind == "rule"]
        for loose in [rules, inquiry.limits] if 0 < len(rules) < len(inquiry.limits) else [inquiry.limits]:
            if loose not in singles and (text := _loosening(inquiry, loose, unsolved)):
                loosened.append(text)
                break
    if remedies := loosened + remedies:
        lines += ["", "The smallest changes that would do, each enough by itself and tried by a solve:", *remedies]
    if unsolved:
        lines += ["", "With this change the limits can be met, but no optimum was found:", *unsolved]
    return "\n".join([*lines, "", paragraph(_LOCAL)])


def _tried(conflict: Conflict) -> list[Limit]:
    """The rules that the caller added come first, as the likeliest to be changed."""
    return sorted(conflict.limits, key=lambda limit: not limit.rule.added)[:_MOST_TRIED]


def _loosening(inquiry: Inquiry, loose: Sequence[Limit], unsolved: list[str]) -> str | None:
    exact = any(broken_at_start(inquiry.study.problem, limit.rule) for limit in loose) and bool(inquiry.years)
    tried = []
    for changed in islice(inquiry.loosenings(loose, exact_first=exact), 2):
        tried.append(_remedy(inquiry, changed, inquiry.years))
        if inquiry.solves(changed, inquiry.years):
            unsolved += [] if exact else tried[:-1]
            return tried[-1]
    unsolved += tried[:1]
    return None


def _remedy(inquiry: Inquiry, changed: Sequence[Limit], years: int | None) -> str:
    steps = []
    for limit in changed:
        if limit.shift:
            verb = "Move" if limit.rule.sense == "==" else "Loosen"
            steps.append(f"{verb} {limit.title} by {amount(abs(limit.shift))}, to {limit}")
        elif limit.rule.years != "end":
            steps.append(f"Change the years of {limit.title}, to {limit}")
    if years != inquiry.years:
        steps.append(f"Plan for {years:,} years")
    first, *more = steps
    return paragraph("; and ".join([first, *(step[0].lower() + step[1:] for step in more)]), "  - ")


def _statement(inquiry: Inquiry, conflict: Conflict) -> Iterator[str]:
    breach, alone = conflict.breach, len(conflict.limits) == 1
    steady = conflict.horizon is None or inquiry.years is None
    where = "" if not steady else " for ever" if inquiry.years else " in a steady state"
    yield ""
    yield f"This cannot be met{where}:" if alone else f"These cannot be met together{where}:"
    for limit in conflict.limits[:_MOST_LISTED]:
        place = f" ({limit.rule.place})" if limit.rule.place else ""
        years = [] if steady or limit.kind == "policy" else breach.years.get(limit.row, [])
        open_end = conflict.horizon if inquiry.end != "free" else None
        yield paragraph(f"{limit.title}{place}: {limit}" + (f", in {_spans(years, open_end)}" if years else ""), "  - ")
    if len(conflict.limits) > _MOST_LISTED:
        yield f"  - and {len(conflict.limits) - _MOST_LISTED:,} more"
    if 0 < len(breach.bounds) <= _MOST_BOUNDS:
        yield paragraph(f"The nearest plan is held back by {listed(breach.bounds)}.")


def _timing(
    inquiry: Inquiry, conflict: Conflict, limit: Limit, others: Sequence[Limit]
) -> tuple[str, Limit, int | None] | None:
    """When a rule can be met: a sentence, the rule with those years, and the years that the path needs."""
    name, years = limit.title, conflict.breach.years.get(limit.row, [])
    if conflict.horizon is None:
        return None
    if limit.kind == "rule" and (later := inquiry.first_year(limit, others)):
        moved, length = later
        first = length if moved.rule.years == "end" else moved.rule.years[0]
        sentence = (
            f"The first year {'in' if not moved.rule.lasting else 'from'} which {name} can be met is year {first}."
        )
        rivals = any(x.kind == "rule" for x in without(conflict.limits, [limit]))
        if conflict.breach.initial and not rivals and (inquiry.end != "free" or _lasts(inquiry, limit, others)):
            stocks = listed([f"{x} = {amount(inquiry.study.problem.initial[x])}" for x in conflict.breach.initial])
            return f"The initial stocks make the first years impossible: they are {stocks}. {sentence}", moved, length
        if rivals or not limit.rule.lasting:
            return sentence, moved, length
    if years and (shorter := inquiry.last_year(limit, others, conflict.horizon)):
        return f"The last year up to which {name} can be met is year {shorter.rule.years[1]}.", shorter, inquiry.years
    return None


def _lasts(inquiry: Inquiry, limit: Limit, others: Sequence[Limit]) -> bool:
    """Before a free end, a late start may work only because few years are left."""
    return not limit.rule.lasting or inquiry.sustainable([*others, limit])


def _spans(years: Sequence[int], open_end: int | None) -> str:
    runs = [[year for _, year in run] for _, run in groupby(enumerate(years), lambda pair: pair[1] - pair[0])]
    spans = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    if open_end and years[-1] >= open_end - 1:
        spans[-1] = f"{runs[-1][0]} and later"
    return f"year{'s' * (len(years) > 1)} {listed(spans)}"


@np.errstate(all="ignore")
def _collapse(inquiry: Inquiry) -> Iterator[str]:
    """Where a regime with no choice takes a stock out of its bounds."""
    study = inquiry.study
    year = study.transition
    if year.k:
        return
    years = inquiry.years if inquiry.years and inquiry.end == "free" else study.problem.last_change + 400
    for t, stocks in enumerate(simulate(year, NO_CHOICE, year.initial, years).stocks):
        (low, high), margin = year.bounds(t), 1e-9 * study.sizes.stocks
        for j in np.flatnonzero((stocks < low - margin) | (stocks > high + margin)):
            name = list(study.problem.spec.stocks)[j]
            yield paragraph(f"The fixed policy takes {name} to {amount(stocks[j])} in year {t}, outside its bounds.")
            return
