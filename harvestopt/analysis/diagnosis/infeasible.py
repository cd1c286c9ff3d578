"""Put the conflicts between limits into words, with the changes that would end them."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from harvestopt.analysis.diagnosis.conflicts import Change, Inquiry
from harvestopt.analysis.diagnosis.elastic import Breach
from harvestopt.analysis.diagnosis.limits import Limit, without
from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.model.problem import broken_at_start
from harvestopt.wording import amount, listed, paragraph, spans

_MOST_TRIED = 3
"""How many of a conflict's limits get remedies of their own. Each remedy costs a solve."""
_MOST_BOUNDS = 6
"""If more bounds than this bind, a list of them tells the reader nothing."""
_MOST_LISTED = 12
_SIMULATED = 400
"""For how many years past the last change an endless fixed policy is run."""
_LOCAL = "The search is local: it can miss a plan, or a smaller change, that no start leads to."


def account(inquiry: Inquiry, conflicts: Sequence[Breach]) -> str:
    """The message on the `conflicts` that an `inquiry` has found: what they are, and what can be changed."""
    lines = _collapse(inquiry)
    retimed = []
    for conflict in conflicts:
        lines += _statement(inquiry, conflict)
        # The other conflicts would block every year.
        rest = without(
            inquiry.limits, [limit for other in conflicts if other is not conflict for limit in other.limits]
        )
        for limit in _tried(conflict):
            if timing := _timing(inquiry, conflict, limit, without(rest, [limit])):
                sentence, change = timing
                lines.append(paragraph(sentence))
                if len(conflicts) == 1 and limit.kind == "rule" and inquiry.is_solved(change):
                    retimed.append(change)
    solved, unsolved = _loosenings(inquiry, conflicts)
    for changes, heading in (
        (solved + retimed, "The smallest changes that would do, each enough by itself and tried by a solve:"),
        (unsolved, "With this change the limits can be met, but no optimum was found:"),
    ):
        if changes:
            lines += ["", heading, *(_remedy(inquiry, change) for change in changes)]
    return "\n".join([*lines, "", paragraph(_LOCAL)])


def _tried(conflict: Breach) -> list[Limit]:
    """The limits that get remedies of their own. Rules that the caller added come first, as the likeliest to change."""
    return sorted(conflict.limits, key=lambda limit: not limit.rule.added)[:_MOST_TRIED]


def _loosenings(inquiry: Inquiry, conflicts: Sequence[Breach]) -> tuple[list[Change], list[Change]]:
    """The loosenings after which an optimum is found, and those after which the limits can be met and yet none is.

    Single limits are tried first. If none is enough, all the rules are loosened together, and then all the limits.
    """
    solved = []
    unsolved = []

    def loosen(limits: list[Limit]) -> None:
        # A rule that the initial stocks break is best loosened to just those stocks.
        exact = bool(inquiry.years) and any(broken_at_start(inquiry.study.problem, limit.rule) for limit in limits)
        failed: list[Change] = []
        for change in islice(inquiry.loosenings(limits, exact_first=exact), 2):
            is_solved = inquiry.is_solved(change)
            if is_solved is None:
                break
            if is_solved:
                solved.append(change)
                if exact:
                    return
                break
            failed.append(change)
        unsolved.extend(failed[:1])

    singles = []
    if len(conflicts) == 1:
        singles = [[limit] for limit in _tried(conflicts[0])]
    for single in singles:
        loosen(single)
    if not solved and not unsolved:
        rules = [limit for limit in inquiry.limits if limit.kind == "rule"]
        if rules not in ([], inquiry.limits, *singles):
            loosen(rules)
        if not solved and inquiry.limits not in singles:
            loosen(inquiry.limits)
    return solved, unsolved


def _remedy(inquiry: Inquiry, change: Change) -> str:
    """One item of a list, which gives a `change` as it would be typed."""
    steps = []
    for limit in change.limits:
        if limit.shift:
            verb = "move" if limit.rule.sense == "==" else "loosen"
            steps.append(f"{verb} {limit.title} by {amount(abs(limit.shift))}, to {limit}")
        elif limit.rule.years != "end":
            steps.append(f"change the years of {limit.title}, to {limit}")
    if change.years != inquiry.years:
        steps.append(f"plan for {change.years:,} years")
    words = "; and ".join(steps)
    return paragraph(words[0].upper() + words[1:], "  - ")


def _statement(inquiry: Inquiry, conflict: Breach) -> Iterator[str]:
    """The lines that list the limits of a `conflict`, with the years in which they bind."""
    heading = "This cannot be met"
    if len(conflict.limits) > 1:
        heading = "These cannot be met together"
    is_dated = inquiry.years and conflict.horizon
    if not inquiry.years:
        heading += " in a steady state"
    elif not is_dated:
        heading += " for ever"
    yield f"\n{heading}:"
    for limit in conflict.limits[:_MOST_LISTED]:
        place = limit.rule.place and f" ({limit.rule.place})"
        item = f"{limit.title}{place}: {limit}"
        years = conflict.years.get(limit.row)
        if is_dated and years and limit.kind != "policy":
            runs = spans(years)
            if inquiry.end != "free" and years[-1] + 1 >= (conflict.horizon or 0):
                runs[-1] = f"{runs[-1].split()[0]} and later"
            item += f", in {'years' if len(years) > 1 else 'year'} {listed(runs)}"
        yield paragraph(item, "  - ")
    if len(conflict.limits) > _MOST_LISTED:
        yield f"  - and {len(conflict.limits) - _MOST_LISTED:,} more"
    if 0 < len(conflict.bounds) <= _MOST_BOUNDS:
        yield paragraph(f"The nearest plan is held back by {listed(conflict.bounds)}.")


def _timing(inquiry: Inquiry, conflict: Breach, limit: Limit, others: list[Limit]) -> tuple[str, Change] | None:
    """A sentence on when a `limit` of a `conflict` can be met with the `others`, and the change to those years."""
    is_timed = limit.kind == "rule" or (limit.kind == "control bound" and len(conflict.limits) == 1)
    if not (is_timed and inquiry.years and conflict.horizon):
        return None
    later = limit.kind == "rule" and inquiry.postponed(limit, others)
    if later:
        year, change = later
        lasting = limit.rule.lasting
        sentence = f"The first year {'from' if lasting else 'in'} which {limit.title} can be met is year {year}."
        if any(other.kind == "rule" for other in without(conflict.limits, [limit])):
            return sentence, change
        # Before a free end, a late start may work only because few years are left.
        if conflict.initial and (
            inquiry.end != "free" or not lasting or inquiry.elastic(None).can_meet([*others, limit])
        ):
            stocks = listed([f"{name} = {amount(inquiry.study.problem.initial[name])}" for name in conflict.initial])
            return f"The initial stocks make the first years impossible: they are {stocks}. {sentence}", change
        if not lasting:
            return sentence, change
    shorter = limit.row in conflict.years and inquiry.shortened(limit, others, conflict.horizon)
    if shorter:
        year, change = shorter
        return f"The last year up to which {limit.title} can be met is year {year}.", change
    return None


@np.errstate(all="ignore")
def _collapse(inquiry: Inquiry) -> list[str]:
    """The line, if any, that says when a regime with no choice takes a stock out of its bounds."""
    study = inquiry.study
    transition = study.transition
    if transition.k:
        return []
    years = study.problem.last_change + _SIMULATED
    if inquiry.years and inquiry.end == "free":
        years = inquiry.years
    margin = 1e-9 * study.sizes.stocks
    for year, stocks in enumerate(simulate(transition, NO_CHOICE, transition.initial, years).stocks):
        if breach := transition.breach(stocks, year, margin):
            return [paragraph(f"In year {year} the fixed policy takes {breach}.")]
    return []
