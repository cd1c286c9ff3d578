"""The best plans along a line of points: searched at its ends and where the branch changes, and followed between.

Two solved points lie on one branch if their plans are close, and each leads to the other. The points between are then
solved at once. Any other gap is searched in its middle, again and again.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.analysis.sweeps.bisection import filled
from harvestopt.analysis.sweeps.paths.following import are_same, between, followed, gap, gaps, less_sure
from harvestopt.analysis.sweeps.records import failure
from harvestopt.analysis.sweeps.screening import can_confirm, is_beaten, is_best
from harvestopt.analysis.sweeps.studies import Studies
from harvestopt.errors import InputError, SolveError
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.local_solve import Optimum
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
    """A point of the sweep, with its plan."""

    point: Array
    plan: Plan
    study: Study
    """A study by whose typical sizes its stocks are measured: its own, or that of a point nearby on its branch."""
    on_branch: bool = False
    """Whether it lies on one branch with both of its neighbours."""
    origin: Optimum | None = None
    """The optimum of another point from which its plan was followed, if it was."""

    @property
    def place(self) -> float:
        """The value of the last parameter, along which a line runs."""
        return float(self.point[-1])


Outcome = Solved | Notice
"""A solved point, or else the reason why the point has no plan."""


@dataclass(frozen=True)
class PathFinder:
    """The plans of one sweep, at any points."""

    study: Studies
    years: int
    """How many years are reported. With 0, an endless plan is solved only for long enough to show its long run."""
    end: str
    """As for `path`."""

    def searched(self, point: Array, near: Iterable[Outcome] = ()) -> Outcome:
        """A `point` by the whole search of `path`, unless the plan of a point `near` leads to one that is the best."""
        try:
            study = self.study(point)
            for other in near:
                if isinstance(other, Solved) and can_confirm(study.problem):
                    found = self.followed(point, other)
                    if found and is_best(study, found.plan):
                        search = SearchSummary(method=found.plan.search.method, sufficient=True)
                        return replace(found, plan=replace(found.plan, search=search))
            if not self.years:
                return Solved(point, best_first_stage(study), study)
            return Solved(point, solve.best_plan(study, self.years, self.end), study)
        except (InputError, SolveError) as error:
            return failure(error)

    def followed(self, point: Array, source: Solved) -> Solved | None:
        """The local optimum at a `point` that continues the plan of a `source`, or None if none is found."""
        if np.array_equal(point, source.point):
            return source
        with suppress(InputError, SolveError):
            study = self.study(point)
            if plan := followed(study, source.plan, self.years):
                return Solved(point, plan, study, origin=source.plan.optimum)
        return None

    def are_joined(self, left: Solved, right: Solved) -> bool:
        """Whether the plan of each of two points leads to that of the other."""
        for source, target in ((left, right), (right, left)):
            if target.origin is source.plan.optimum:
                continue
            found = self.followed(target.point, source)
            if not (found and are_same(target.study, found.plan, target.plan)):
                return False
        return True

    def filled(self, left: Outcome, points: Array, right: Outcome) -> list[Outcome]:
        """The best plans at the `points` between `left` and `right`."""
        return filled(left, points, right, self._on_branch, lambda low, point, high: self.searched(point, (low, high)))

    def _on_branch(self, left: Outcome, points: Array, right: Outcome) -> Sequence[Solved] | None:
        """The `points` between two others, if all lie on one smooth branch that no tested plan beats."""
        if not (isinstance(left, Solved) and isinstance(right, Solved)):
            return None
        study = left.study
        if not (gap(study, left.plan, right.plan) < BASIN and self.are_joined(left, right)):
            return None
        try:
            line = filled(left, points, right, self.interpolated, self._continued)
        except (InputError, SolveError):
            return None
        if not _is_smooth(study, [left, *line, right]):
            return None
        if study.transition.k and not (left.plan.search.sufficient and right.plan.search.sufficient):
            tested = line[len(line) // (2 * _TESTED) :: -(-len(line) // _TESTED)]
            if any(is_beaten(self.study(each.point), each.plan) for each in tested):
                return None
        return line

    def interpolated(self, left: Solved, points: Array, right: Solved) -> list[Solved]:
        """The `points` between two others of one branch, in one batch. There are none unless all are found."""
        shares = (points[:, -1] - left.place) / (right.place - left.place)
        plans = between(left.study, left.plan, right.plan, list(map(self.study.problem, points)), shares)
        return [Solved(*pair, left.study, on_branch=True) for pair in zip(points, plans, strict=False)]

    def _continued(self, left: Solved, point: Array, right: Solved) -> Solved:
        """One `point` of a branch by itself. It is close enough to the `left` one to share its typical sizes."""
        study = left.study.of(self.study.problem(point))
        study.sizes = left.study.sizes
        plan = followed(study, left.plan, self.years)
        if not plan:
            raise SolveError("The branch ends between the two points.")
        return Solved(point, replace(plan, search=less_sure(left.plan, right.plan)), study, on_branch=True)


def _is_smooth(study: Study, line: Sequence[Solved]) -> bool:
    """Whether no step between the neighbours in a `line` looks like a jump."""
    steps = gaps(study, *(each.plan for each in line))
    widths = np.abs(np.diff([each.place for each in line]))
    return bool(((steps <= JUMP) | (steps <= _STEEP * steps.sum() * widths / widths.sum())).all())
