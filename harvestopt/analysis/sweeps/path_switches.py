"""Locate the values of one parameter at which the best plan jumps, or its first year's pattern changes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvestopt.analysis.sweeps.path_points import PathFinder, Solved
from harvestopt.analysis.sweeps.path_rows import first_pattern
from harvestopt.analysis.sweeps.records import Switch
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.continuation import are_same, can_follow, gap
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, JUMP

_NARROW = 1e-6
_SHRINKS = 0.8
Bracket = tuple[Solved, Solved]


@dataclass
class Bisection:
    """Between two rows. Both plans are followed to the middle, and the better one takes the place of its end.

    A global search then confirms each jump, or finds a better branch between the two.
    """

    finder: PathFinder
    searches_left: int = 6
    halvings_left: int = 200

    def switches(self, low: Solved, high: Solved) -> Iterator[Switch]:
        """Those between two neighbouring rows."""
        if not (low.plan and high.plan and (can_follow(low.plan) or can_follow(high.plan))):
            return
        # A linear problem jumps at a tie, though the plan on each side leads to that on the other.
        joined = (
            low.on_branch or high.on_branch or (self._apart(low, high) < JUMP and self.finder.are_joined(low, high))
        )
        yield from self.located(low, high, joined=joined)

    def located(self, low: Solved, high: Solved, *, joined: bool = False) -> Iterator[Switch]:
        """Those between two points, which may be known to be `joined` by one branch."""
        for below, above in self._confirmed(low, high, joined=joined):
            name, value = self.finder.request.design.names[0], (below.place + above.place) / 2
            jump = self._jumps(below, above)
            yield Switch(name, value, self.pattern(below.known_plan), self.pattern(above.known_plan), jump)

    @property
    def gave_up(self) -> bool:
        """Whether it ran out of searches or halvings, and so may have left switches out."""
        return self.searches_left < 0 or not self.halvings_left

    def pattern(self, plan: Plan) -> str:
        """What is reported of a `plan`'s controls."""
        return first_pattern(plan.optimum)

    def reported(self, plan: Plan) -> Array:
        """The stocks that are reported of a `plan`."""
        return plan.optimum.trajectory.stocks[: self.finder.years + 1]

    def gap(self, study: Study, one: Plan, other: Plan) -> float:
        """How far apart two plans are."""
        return gap(study, one, other)

    def _confirmed(self, low: Solved, high: Solved, *, joined: bool = False) -> list[Bracket]:
        """The two sides of each switch."""
        found = []
        for sides in list(self._brackets(low, high, joined)):
            if self._apart(*sides) > JUMP:
                worse = min(sides, key=_merit)
                if not (best := self._searched(worse)).plan:
                    continue
                if worse.known_plan.shortfall(best.known_plan.worth) > BETTER:
                    return self._confirmed(low, best) + self._confirmed(best, high)
            found.append(sides)
        return found

    def _jumps(self, below: Solved, above: Solved) -> bool:
        return (
            self.finder.study(below.point).distance(self.reported(below.known_plan), self.reported(above.known_plan))
            > JUMP
        )

    def _brackets(self, low: Solved, high: Solved, joined: bool) -> Iterator[Bracket]:
        if not (low.plan and high.plan) or (joined and self.pattern(low.plan) == self.pattern(high.plan)):
            return
        span = np.ptp(self.finder.request.design.axes[0])
        if high.place - low.place <= _NARROW * max(abs(high.place), 1e-2 * span):
            yield low, high
        elif self.halvings_left:
            self.halvings_left -= 1
            middle, from_low, from_high = self._halved(low, high, joined)
            yield from self._brackets(low, middle, from_low)
            yield from self._brackets(middle, high, from_high)

    def _halved(self, low: Solved, high: Solved, joined: bool) -> tuple[Solved, bool, bool]:
        """The best known plan in the middle, and whether it is on the branch of each end."""
        point = (low.point + high.point) / 2
        one = self.finder.followed(point, low)
        if joined and self._leads(low, one, one) and self._leads(high, one, one):
            return one, True, True
        other = self.finder.followed(point, high)
        best = max(one, other, key=_merit)
        best = best if best.plan else self._searched(best)
        if not best.plan:
            return best, False, False
        # Along a continuous branch, half the way makes less of a difference.
        most = max(JUMP, _SHRINKS * self._apart(low, high))
        from_low, from_high = (
            self._leads(end, followed, best) and self._apart(end, best) < most
            for end, followed in ((low, one), (high, other))
        )
        return best, from_low, from_high

    def _apart(self, one: Solved, other: Solved) -> float:
        return self.gap(self.finder.study(one.point), one.known_plan, other.known_plan)

    def _searched(self, known: Solved) -> Solved:
        self.searches_left -= 1
        return self.finder.searched(known.point) if self.searches_left >= 0 else Solved(known.point)

    def _leads(self, end: Solved, followed: Solved, best: Solved) -> bool:
        """Whether the plan of an `end`, as it was `followed` to the middle, is the `best` there, and still close."""
        if not (followed.plan and best.plan):
            return False
        study = self.finder.study(best.point)
        same = self.gap(study, followed.plan, best.plan) < JUMP or are_same(study, followed.plan, best.plan)
        return same and self.gap(study, end.known_plan, best.plan) < BASIN


def _merit(each: Solved) -> tuple[float, float]:
    return (each.plan.worth, each.plan.optimum.value) if each.plan else (-np.inf, 0)
