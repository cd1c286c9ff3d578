"""The best plans along a line of points: searched at its ends and where the branch changes, and followed between."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from harvestopt.analysis.sweeps.records import failure
from harvestopt.analysis.sweeps.studies import Studies
from harvestopt.errors import InputError, SolveError
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.continuation import (
    are_same,
    between,
    can_confirm,
    followed,
    gap,
    is_beaten,
    is_best,
    less_sure,
)
from harvestopt.paths.optimization.long_run import best_first_stage
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BASIN, JUMP

_TESTED = 10
"""So many rows of a gap are tested against simulated plans, unless both its ends meet the sufficient condition."""
_STEEP = 4
"""A step between neighbours may be a jump if it is this many times as steep as the mean."""


@dataclass(frozen=True, eq=False)
class Solved:
    """A point, with its plan or else the reason why it has none."""

    point: Array
    plan: Plan | None = None
    failure: Notice | None = None
    on_branch: bool = False
    """Whether it lies on one branch with both of its neighbours."""

    @property
    def known_plan(self) -> Plan:
        """The plan of a point that is known to have one."""
        assert self.plan
        return self.plan

    @property
    def place(self) -> float:
        """Along the line."""
        return float(self.point[-1])


class PathFinder:
    """The plans of one request, at any points.

    Parameters
    ----------
    study : Studies
        Those of the request.
    years : int
        How many are reported. With 0, an endless plan is solved only for long enough to show its long run.
    end : str
        As for `path`.
    """

    def __init__(self, study: Studies, years: int, end: str) -> None:
        self.study, self.request, self.years, self.end = study, study.request, years, end

    def searched(self, point: Array, near: Iterable[Solved] = ()) -> Solved:
        """By the whole search of `path`, unless the plan of a point `near` leads to one that is surely the best."""
        try:
            study = self.study(point)
            for other in near if can_confirm(study.problem) else ():
                if other.plan and (plan := followed(study, other.plan, self.years)) and is_best(study, plan):
                    return Solved(
                        point, replace(plan, search=SearchSummary(method=plan.search.method, sufficient=True))
                    )
            return Solved(
                point, solve.best_plan(study, self.years, self.end) if self.years else best_first_stage(study)
            )
        except (InputError, SolveError) as error:
            return Solved(point, failure=failure(error))

    def followed(self, point: Array, source: Solved) -> Solved:
        """The local optimum that continues the plan of a `source`. It has no plan if none is found."""
        try:
            return Solved(point, source.plan and followed(self.study(point), source.plan, self.years))
        except InputError:
            return Solved(point)

    def are_joined(self, left: Solved, right: Solved) -> bool:
        """Whether the plan of each leads to that of the other."""
        for source, target in ((left, right), (right, left)):
            plan = target.plan and self.followed(target.point, source).plan
            if not (plan and target.plan and are_same(self.study(target.point), plan, target.plan)):
                return False
        return True

    def filled(self, left: Solved, points: Array, right: Solved) -> list[Solved]:
        """The `points` between two solved ones. A gap that is not one smooth branch is searched in its middle."""
        if not len(points):
            return []
        if found := self._on_branch(left, points, right):
            return found
        half = len(points) // 2
        middle = self.searched(points[half], (left, right))
        return [*self.filled(left, points[:half], middle), middle, *self.filled(middle, points[half + 1 :], right)]

    def _on_branch(self, left: Solved, points: Array, right: Solved) -> list[Solved] | None:
        if not (left.plan and right.plan):
            return None
        study = self.study(left.point)
        if not (gap(study, left.plan, right.plan) < BASIN and self.are_joined(left, right)):
            return None
        try:
            problems = list(map(self.study.problem, points))
        except InputError:
            return None
        line = self._continued(study, left, points, problems, right)
        if not (line and _is_smooth(study, [left, *line, right])):
            return None
        if study.transition.k and not (left.plan.search.sufficient and right.plan.search.sufficient):
            tested = line[len(line) // (2 * _TESTED) :: -(-len(line) // _TESTED)]
            if any(is_beaten(self.study(each.point), each.known_plan) for each in tested):
                return None
        return line

    def _continued(
        self, study: Study, left: Solved, points: Array, problems: list[Problem], right: Solved
    ) -> list[Solved] | None:
        """In one batch. If that leaves a point out, the middle one is followed alone, and each half is tried again."""
        if not problems:
            return []
        shares, half = (points[:, -1] - left.place) / (right.place - left.place), len(points) // 2
        if all(plans := between(study, left.known_plan, right.known_plan, problems, shares)):
            return [Solved(point, plan, on_branch=True) for point, plan in zip(points, plans, strict=True)]
        if not (plan := plans[half] or self.followed(points[half], left).plan):
            return None
        middle = Solved(
            points[half], replace(plan, search=less_sure(left.known_plan, right.known_plan)), on_branch=True
        )
        before = self._continued(study, left, points[:half], problems[:half], middle)
        after = self._continued(study, middle, points[half + 1 :], problems[half + 1 :], right)
        return None if before is None or after is None else [*before, middle, *after]


def _is_smooth(study: Study, line: Sequence[Solved]) -> bool:
    steps = np.array([gap(study, one.known_plan, other.known_plan) for one, other in pairwise(line)])
    widths = np.abs(np.diff([each.place for each in line]))
    return bool(((steps <= JUMP) | (steps <= _STEEP * steps.sum() * widths / widths.sum())).all())
