"""Find the limits that cannot hold together, and the least changes that end the conflict.

The duals of the elastic problem name the suspects. Each is then dropped in turn, and stays out if the others still
conflict. What is left is an irreducible infeasible set: this is the deletion filter of Chinneck and Dravnieks (1991).
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil, copysign, floor, isfinite, log10

from harvestopt.analysis.diagnosis.elastic import MOST_CELLS, TOLERANCE, Breach, Elastic
from harvestopt.analysis.diagnosis.limits import Limit, applied, separated, without
from harvestopt.errors import InfeasibleError, SolveError
from harvestopt.model.expressions import leaves
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.study import Study

_DELAYS = (8, 40, 100)
"""The numbers of years by which a target is put off, until it can be met."""
_TAILS = (50, 450)
"""The years past the last change for which an endless plan is tried: at first, and if it is known to be doomed."""
_MOST_SUSPECTS = 12
"""A conflict with more suspects than this is not thinned out."""
_MOST_CONFLICTS = 3
_MARGIN = 0.05
"""How far a limit is loosened past the edge of what is possible, if no optimum is found next to that edge."""
_SETTLED = 300
"""The number of years after which the stocks under a fixed policy must meet the rules of their steady state."""


@dataclass(frozen=True)
class Change:
    """Some changed limits, and the number of years that the path then has. That is None for a steady state."""

    limits: list[Limit]
    years: int | None


class Inquiry:
    """Tells which limits of a problem can be met."""

    def __init__(self, study: Study, years: int | None, end: str, tail: int = _TAILS[0]) -> None:
        """Inquire into a `study`'s path with these `years` and this `end`. With no `years`, into its steady state.

        An endless path is tried for at least a `tail` of years past the last change in its rules and parameters.
        """
        self.tail = tail
        self.study = study
        self.years = years
        self.end = end
        dynamics, self.limits = separated(study.problem)
        self._dynamics = Study(dynamics, Settings(study.settings.route))
        self.elastic = cache(partial(Elastic, self._dynamics, self.limits))
        """Gives the elastic problem for some years, or for None, which is the steady state."""

    def _trials(self, limits: list[Limit], years: int | None) -> list[tuple[Elastic, list[Limit]]]:
        """The elastic problems that must all be met for a plan of some `years`, each with its form of the `limits`.

        An endless plan must have a steady state to go to, and must get through its first years.
        """
        trials = []
        if years is None or self.end != "free":
            trials.append((self.elastic(None), limits))
        final = None
        if any(limit.rule.years == "end" for limit in self.limits):
            final = years
        last_change = max(applied(self.study.problem, limits).last_change, final or 0)
        if years:
            # The horizon is rounded up, so that many trials share one compiled problem.
            horizon = 100 * ceil((last_change + self.tail) / 100)
            if self.end == "free" and (years < horizon or years * self._dynamics.width <= MOST_CELLS / 4):
                horizon = years
            trials.append((self.elastic(horizon, final), limits))
        elif not self.study.transition.k:
            # With no choice, the steady state is the one that the initial stocks lead to.
            last = last_change + _SETTLED
            late = [each.during(last, None) if each.kind == "rule" else each for each in limits if each.rule.lasting]
            trials.append((self.elastic(last + 1), late))
        return trials

    def is_possible(self, limits: list[Limit], years: int | None) -> bool:
        """Whether a plan of some `years` is found that meets these `limits`."""
        return all(elastic.can_meet(these) for elastic, these in self._trials(limits, years))

    def conflicts(self) -> list[Breach]:
        """The breaches of some sets of limits that cannot hold together. No two sets share a limit."""
        found: list[Breach] = []
        left = self.limits
        while left and len(found) < _MOST_CONFLICTS:
            conflict = self._conflict(left)
            if conflict is None:
                break
            found.append(conflict)
            left = without(left, conflict.limits)
        return found

    def _conflict(self, limits: list[Limit]) -> Breach | None:
        trials = self._trials(limits, self.years)
        if self.years:
            # A conflict in a path's first years says more than one in its long run.
            trials.reverse()
        for elastic, these in trials:
            breach = elastic.least(these)
            if breach and not breach.is_met:
                breach = _thinned(elastic, breach)
                return replace(breach, limits=[self.limits[limit.row] for limit in breach.limits])
        return None

    def postponed(self, limit: Limit, others: list[Limit]) -> tuple[int, Change] | None:
        """The first year in or from which a rule, the `limit`, can be met with the `others`; and the change to that."""
        assert self.years
        years = first = self.years
        last = None
        if limit.rule.years != "end":
            first, last = limit.rule.years

        def moved_to(year: int) -> Change:
            if limit.rule.years == "end":
                return Change([limit], year)
            moved = [limit.during(year, year if first == last else last)]
            if self.end == "free" and year >= years:
                return Change(moved, year + 1)
            return Change(moved, years)

        def works(year: int) -> bool:
            change = moved_to(year)
            return self.is_possible(others + change.limits, change.years)

        for delay in _DELAYS:
            latest = first + delay
            if last and last > first:
                # A rule for several years keeps its last one.
                latest = min(latest, last)
            if works(latest):
                year = bisect_left(range(latest), True, lo=first + 1, key=works)
                return year, moved_to(year)
        return None

    def shortened(self, limit: Limit, others: list[Limit], horizon: int) -> tuple[int, Change] | None:
        """The last year of a `horizon` up to which a `limit` can be met with the `others`; and the change to that."""
        if limit.rule.years == "end":
            return None
        first, last = limit.rule.years
        if last is None:
            last = horizon

        def fails(year: int) -> bool:
            return not self.is_possible([*others, limit.during(first, year)], self.years)

        if last <= first or fails(first):
            return None
        year = bisect_left(range(last + 1), True, lo=first + 1, key=fails) - 1
        if year == last:
            return None
        return year, Change([limit.during(first, year)], self.years)

    def loosenings(self, loose: Sequence[Limit], *, exact_first: bool) -> Iterator[Change]:
        """The least shifts of the `loose` limits that let all hold, in round numbers, with more and more margin.

        The very edge of what is possible comes last, or first if `exact_first`.
        """
        limits = self.limits
        for trial in range(len(self._trials(limits, self.years))):
            # A trial goes on from just short of the last one's shifts: on their very edge IPOPT has no interior.
            short = [replace(limit, shift=0.99 * limit.shift) for limit in limits]
            elastic, these = self._trials(short, self.years)[trial]
            breach = elastic.least(these, {limit.row for limit in loose})
            if breach is None:
                return
            shifts = breach.shifts.tolist()
            limits = [replace(x, shift=max(x.shift, 0.99 * x.shift + shifts[x.row], key=abs)) for x in limits]
        moved = [limit for limit in limits if limit.shift]
        if not moved:
            return
        margins = [0, _MARGIN, None]
        if exact_first:
            margins = [None, 0, _MARGIN]
        for margin in margins:
            changed = [_rounded(limit, TOLERANCE * elastic.sizes[limit.row], margin) for limit in moved]
            if self.is_possible(without(self.limits, changed) + changed, self.years):
                yield Change(changed, self.years)

    def is_solved(self, change: Change) -> bool | None:
        """Whether the user's own problem, with its gain, has an optimum after a `change`.

        It is None if that only puts off the year in which a limit is broken.
        """
        study = Study(applied(self.study.problem, change.limits), replace(self.study.settings, log=False))
        try:
            if change.years:
                return isfinite(solve.path(study, change.years, self.end).objective)
            return isfinite(solve.steady_state(study).objective)
        except SolveError as error:
            return None if isinstance(error, InfeasibleError) and study.may_have_edge else False


def inquiries(study: Study, years: int | None, end: str, is_infeasible: bool) -> Iterator[Inquiry]:
    """The inquiries to make in turn, until one shows why a `study` has no path of some `years` and `end`.

    With no `years` it lacks a steady state. If the solver has found that it `is_infeasible`, the cause may lie far
    ahead, or on the way to that state.
    """
    if not study.has_endless_plan or (years and end == "free"):
        yield Inquiry(study, years, end)
    if is_infeasible and end != "free" and (years or study.is_discounted):
        yield from (Inquiry(study, years or 1, end, tail) for tail in _TAILS[bool(years) :])


def _thinned(elastic: Elastic, breach: Breach) -> Breach:
    """The deletion filter. The limits that do not bind are dropped together, and then each suspect in turn."""
    suspects = [limit for limit in breach.limits if limit.row in breach.years]
    groups = [without(breach.limits, suspects)]
    if len(suspects) <= _MOST_SUSPECTS:
        groups += [[limit] for limit in reversed(suspects)]
    for dropped in groups:
        rest = without(breach.limits, dropped)
        if dropped and rest:
            smaller = elastic.least(rest)
            if smaller and not smaller.is_met:
                breach = smaller
    return breach


def _rounded(limit: Limit, noise: float, margin: float | None) -> Limit:
    """Round the right side of a shifted `limit`, which is known to within some `noise`.

    It goes to the loose side, since IPOPT needs room: to four digits with a `margin` of 0, and to three with a larger
    one. With None it stays on the edge. If the right side is a formula, the shift alone is rounded.
    """
    base = 0.0
    if not leaves(limit.rule.right, through=False):
        base = float(limit.rule.right)
    edge = base + limit.shift
    if abs(edge) < 10 * noise:
        right = 0.0
    elif margin is None:
        right = round(edge, -floor(log10(noise)))
    else:
        way = copysign(1, limit.shift)
        step = 10.0 ** (floor(log10(abs(edge) - noise)) - (2 if margin else 3))
        right = way * step * ceil((way * edge + margin * abs(edge) + noise) / step)
    return replace(limit, shift=right - base)
