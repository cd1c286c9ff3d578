"""Locate the values of one parameter at which the best plan jumps, or its first year's pattern changes.

The plans at both ends of a bracket are followed to its middle, and the better one is the plan there. That goes on until
the bracket is narrow. A global search then confirms each jump, or finds a better branch between the two.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from harvestopt.analysis.sweeps.bisection import Bracket, account_for, narrowed
from harvestopt.analysis.sweeps.paths.finder import PathFinder, Solved
from harvestopt.analysis.sweeps.paths.following import are_same, can_follow, gap
from harvestopt.analysis.sweeps.paths.rows import first_pattern
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, JUMP

NARROW = 1e-6
"""The relative width to which a switch is located where each halving solves paths."""
_SHRINKS = 0.8
"""Along a continuous branch, half the way changes the stocks by less than this share of what the whole way does."""


@dataclass
class SwitchSearch:
    """The search for the switches between two neighbouring rows, with a limit on its work."""

    finder: PathFinder
    searches_left: int = 6
    halvings_left: int = 200

    def between_rows(self, low: Solved, high: Solved) -> list[Bracket]:
        """The narrow brackets between the rows `low` and `high`."""
        if not (can_follow(low.plan) or can_follow(high.plan)):
            return []
        joined = low.on_branch or high.on_branch
        # A linear problem jumps at a tie, though the plan on each side leads to that on the other.
        joined = joined or (self._apart(low, high) < JUMP and self.finder.are_joined(low, high))
        return self.located(low, high, joined=joined)

    def located(self, low: Solved, high: Solved, *, joined: bool = False) -> list[Bracket]:
        """The narrow and confirmed brackets between two points, which may be known to be `joined` by one branch."""
        found = []
        design = self.finder.study.request.design
        for bracket in list(narrowed(design, self._bracket(low, high, joined), self._halves)):
            sides = bracket.ends[:2]
            if self._apart(*sides) > JUMP:
                worse = min(sides, key=_merit)
                best = self._searched(worse.point)
                if not best:
                    continue
                if worse.plan.shortfall(best.plan.worth) > BETTER:
                    return self.located(low, best) + self.located(best, high)
            stocks = [self.reported(side.plan) for side in sides]
            found.append(bracket._replace(jump=sides[0].study.distance(*stocks) > JUMP))
        return found

    def is_complete(self, found: list[Bracket], below: str, above: str) -> bool:
        """Whether it had work to spare, and what it `found` explains the change from the pattern `below` to `above`."""
        return self.searches_left >= 0 and self.halvings_left > 0 and account_for(found, below, above)

    def pattern(self, plan: Plan) -> str:
        """The harvest pattern that is reported of a `plan`."""
        return first_pattern(plan.optimum)

    def reported(self, plan: Plan) -> Array:
        """The stocks that are reported of a `plan`."""
        return plan.optimum.trajectory.stocks[: self.finder.years + 1]

    def gap(self, study: Study, one: Plan, other: Plan) -> float:
        """How far apart two plans are."""
        return gap(study, one, other)

    def _bracket(self, low: Solved, high: Solved, joined: bool) -> Iterator[Bracket]:
        """The bracket of two points, unless one branch has `joined` them with one pattern. `located` sets its jump."""
        below = self.pattern(low.plan)
        above = self.pattern(high.plan)
        if not joined or below != above:
            yield Bracket(low.place, high.place, below, above, False, NARROW, (low, high, joined))

    def _halves(self, low: Solved, high: Solved, joined: bool) -> Iterator[Bracket]:
        """The brackets on each side of the best known plan in the middle."""
        if not self.halvings_left:
            return
        self.halvings_left -= 1
        point = (low.point + high.point) / 2
        if joined and (middles := self.finder.interpolated(low, point[None], high)):
            yield from self._bracket(low, middles[0], True)
            yield from self._bracket(middles[0], high, True)
            return
        from_low = self.finder.followed(point, low)
        from_high = self.finder.followed(point, high)
        best = max(filter(None, (from_low, from_high)), key=_merit, default=None) or self._searched(point)
        if best:
            most = max(JUMP, _SHRINKS * self._apart(low, high))
            yield from self._bracket(low, best, self._leads(low, from_low, best) and self._apart(low, best) < most)
            yield from self._bracket(best, high, self._leads(high, from_high, best) and self._apart(high, best) < most)

    def _apart(self, one: Solved, other: Solved) -> float:
        return self.gap(one.study, one.plan, other.plan)

    def _searched(self, point: Array) -> Solved | None:
        """The best plan at a `point` by the whole search, if one is found and the limit allows it."""
        self.searches_left -= 1
        found = self.searches_left >= 0 and self.finder.searched(point)
        return found if isinstance(found, Solved) else None

    def _leads(self, end: Solved, followed: Solved | None, best: Solved) -> bool:
        """Whether the plan of an `end`, as it was `followed` to the middle, is the `best` there, and still close."""
        if not followed:
            return False
        study = best.study
        same = self.gap(study, followed.plan, best.plan) < JUMP or are_same(study, followed.plan, best.plan)
        return same and self.gap(study, end.plan, best.plan) < BASIN


def _merit(solved: Solved) -> tuple[float, float]:
    """With no discounting, the long run's yearly gain comes first, and the way there second."""
    return solved.plan.worth, solved.plan.optimum.value
