"""Find the limits that cannot hold together, and the least changes that end the conflict."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, floor, isfinite, log10

from harvestopt.analysis.diagnosis.elastic import TOLERANCE, Breach, Elastic
from harvestopt.analysis.diagnosis.limits import Limit, applied, opened
from harvestopt.errors import SolveError
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.study import Study

_LATEST = 100
"""The most years by which a target is put off."""
_MOST_CELLS = 40_000
_MOST_SIFTED = 12
_MOST_CONFLICTS = 3
_MARGIN = 0.05
_SETTLED = 300
"""The years after which the stocks under a fixed policy are held to the rules of their steady state."""


@dataclass(frozen=True, eq=False)
class Conflict:
    limits: list[Limit]
    breach: Breach
    horizon: int | None
    """The years that were tried. None if it is the steady state that is impossible."""


class Inquiry:
    """Asks which limits can be met, in a steady state (no `years`) or on a path."""

    def __init__(self, study: Study, years: int | None, end: str) -> None:
        self.study, self.years, self.end = study, years, end
        dynamics, self.limits = opened(study.problem)
        self._bare = Study(dynamics, Settings(study.settings.route))
        self._elastics: dict[tuple[int | None, int | None], Elastic] = {}

    def _trials(self, limits: Sequence[Limit], years: int | None) -> Iterator[tuple[Elastic, Sequence[Limit]]]:
        """An endless plan must get through its first years, and have a steady state to go to."""
        if years is None or self.end != "free":
            yield self._elastic(None, None), limits
        final = years if any(limit.rule.years == "end" for limit in self.limits) else None
        lead = max(applied(self.study.problem, limits).last_change, final or 0)
        if years is None and not self.study.transition.k:
            # With no choice, the steady state is the one that the initial stocks lead to.
            last = lead + _SETTLED
            late = [x.during(last, None) if x.kind == "rule" else x for x in limits if x.rule.lasting]
            yield self._elastic(last + 1, None), late
        elif years is not None:
            horizon = 100 * ceil((lead + 50) / 100)
            if self.end == "free":
                horizon = years if years * self._bare.width <= _MOST_CELLS / 4 else min(years, horizon)
            yield self._elastic(horizon, final), limits

    def _elastic(self, years: int | None, final: int | None) -> Elastic:
        if (years or 1) * self._bare.width > _MOST_CELLS:
            raise SolveError("The problem is too large to diagnose.")
        if (years, final) not in self._elastics:
            self._elastics[years, final] = Elastic(self._bare, self.limits, years, final)
        return self._elastics[years, final]

    def possible(self, limits: Sequence[Limit], years: int | None) -> bool:
        return all(_met(elastic.least(these)) for elastic, these in self._trials(limits, years))

    def sustainable(self, limits: Sequence[Limit]) -> bool:
        return _met(self._elastic(None, None).least(limits))

    def conflicts(self) -> list[Conflict]:
        """Sets of limits that cannot hold together. No two share a limit."""
        found: list[Conflict] = []
        left = self.limits
        while left and len(found) < _MOST_CONFLICTS and (conflict := self._conflict(left)):
            found.append(conflict)
            left = without(left, conflict.limits)
        return found

    def _conflict(self, limits: Sequence[Limit]) -> Conflict | None:
        trials = list(self._trials(limits, self.years))
        for elastic, these in reversed(trials) if self.years else trials:
            breach = elastic.least(these)
            if breach is None or breach.met:
                continue
            # The duals name the suspects. Each is cleared if the others still conflict without it.
            kept = list(these)
            suspects = [limit for limit in these if limit.row in breach.years]
            sifted = [[limit] for limit in reversed(suspects)] if len(suspects) <= _MOST_SIFTED else []
            for cleared in [without(these, suspects), *sifted]:
                rest = without(kept, cleared)
                if 0 < len(rest) < len(kept) and (still := elastic.least(rest)) and not still.met:
                    kept, breach = rest, still
            return Conflict([self.limits[limit.row] for limit in kept], breach, elastic.years)
        return None

    def first_year(self, limit: Limit, others: Sequence[Limit]) -> tuple[Limit, int] | None:
        """A rule put off to the first year in which it can be met, and the years that the path then needs."""
        assert self.years is not None
        years, span = self.years, limit.rule.years

        def later(year: int) -> tuple[Limit, int]:
            if span == "end":
                return limit, year
            moved = limit.during(year, year if span[0] == span[1] else span[1])
            return moved, max(years, year + 1) if self.end == "free" else years

        def works(year: int) -> bool:
            moved, length = later(year)
            return self.possible([*others, moved], length)

        start = years if span == "end" else span[0]
        # A rule for several years keeps its last one.
        room = _LATEST if span == "end" or span[1] is None or span[0] == span[1] else span[1] - start
        for wait in sorted({min(wait, room) for wait in (8, 40, _LATEST)}):
            if works(start + wait):
                return later(_edge(works, start + wait, start))
        return None

    def last_year(self, limit: Limit, others: Sequence[Limit], horizon: int) -> Limit | None:
        """A limit cut short at the last year up to which it can be met."""
        if limit.rule.years == "end":
            return None
        first, last = limit.rule.years

        def works(year: int) -> bool:
            return self.possible([*others, limit.during(first, year)], self.years)

        beyond = horizon if last is None else last
        if beyond <= first or not works(first):
            return None
        year = _edge(works, first, beyond)
        return None if year + 1 == beyond and works(beyond) else limit.during(first, year)

    def loosenings(self, loose: Collection[Limit], *, exact_first: bool = False) -> Iterator[list[Limit]]:
        """The least shifts of these limits that let all hold, in round numbers, with more and more margin."""
        limits, noise = self.limits, [0.0] * len(self.limits)
        for trial in range(len(list(self._trials(limits, self.years)))):
            # A trial goes on from just short of the last one's shifts: on their very edge IPOPT has no interior.
            short = [replace(limit, shift=0.99 * limit.shift) for limit in limits]
            elastic, these = list(self._trials(short, self.years))[trial]
            breach = elastic.least(these, {limit.row for limit in loose})
            if breach is None:
                return
            limits = [replace(x, shift=max(x.shift, 0.99 * x.shift + breach.shifts[x.row], key=abs)) for x in limits]
            noise = (TOLERANCE * elastic.sizes).tolist()
        moved = [limit for limit in limits if limit.shift]
        for margin in ((None, 0.0, _MARGIN) if exact_first else (0.0, _MARGIN, None)) if moved else ():
            changed = [_rounded(limit, noise[limit.row], margin) for limit in moved]
            if self.possible([*without(self.limits, changed), *changed], self.years):
                yield changed

    def solves(self, changed: Sequence[Limit], years: int | None) -> bool:
        """Whether the user's own problem has an optimum after this change."""
        study = Study(applied(self.study.problem, changed), replace(self.study.settings, log=False))
        try:
            result = solve.steady_state(study) if years is None else solve.path(study, years, self.end)
        except SolveError:
            return False
        return isfinite(result.objective)


def without(limits: Sequence[Limit], dropped: Sequence[Limit]) -> list[Limit]:
    rows = {limit.row for limit in dropped}
    return [limit for limit in limits if limit.row not in rows]


def _met(breach: Breach | None) -> bool:
    return breach is not None and breach.met


def _edge(works: Callable[[int], bool], good: int, bad: int) -> int:
    """By bisection, the year that works next to one that does not."""
    while abs(good - bad) > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good


def _rounded(limit: Limit, noise: float, margin: float | None) -> Limit:
    """Four digits, on the loose side of the edge: IPOPT needs room. With no margin, the edge itself."""
    base = limit.number or 0.0
    edge, way = base + limit.shift, 1 if limit.shift > 0 else -1
    if abs(edge) < 10 * noise:
        return replace(limit, shift=-base)
    if margin is None:
        return replace(limit, shift=round(edge, -floor(log10(noise))) - base)
    step = 10.0 ** (floor(log10(abs(edge) - noise)) - (2 if margin else 3))
    return replace(limit, shift=way * step * ceil((way * edge + margin * abs(edge) + noise) / step) - base)
