"""A set of points, and what is known at each: its optima and the one to report, or why there is none."""

from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.analysis.sweeps.parametric import Optima, ParametricProgram
from harvestopt.analysis.sweeps.records import failure
from harvestopt.analysis.sweeps.screening import is_reached
from harvestopt.errors import InputError, SolveError
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.optimization import long_run
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import multistart
from harvestopt.paths.optimization.starts import steady_starts
from harvestopt.paths.optimization.steady import STARTS


class PointSet:
    """Points of a sweep, numbered from 0, with the optima found so far."""

    def __init__(self, program: ParametricProgram, points: Array) -> None:
        self.program, self.points, self.optima = program, points, program.none
        self.failures: dict[int, Notice] = {}
        self.notices: dict[int, tuple[Notice, ...]] = {}
        self.in_full = np.zeros(len(points), dtype=bool)
        """Where `steady` itself has been asked."""
        self.history_dependent, self.valid = program.is_history_dependent(points), program.is_valid(points)
        for at in np.flatnonzero(~self.valid).tolist():
            self.solved_in_full(at)

    def searched(self, at: int, starts: range = range(STARTS)) -> Optima:
        """The optima from some of the starts of `steady`."""
        try:
            study = self.program.study(self.points[at])
            if not self.program.has_choice:
                return self.solved_in_full(at)
            if len(starts) == STARTS:
                found = long_run.long_runs(study)
            else:
                trajectories = islice(steady_starts(study.transition, study.sizes, STARTS), starts.start, starts.stop)
                found = multistart(study, study.cycle(1), trajectories, patience=0)
                sound = [each for each in found.optima if self.program.is_sound(self.points[[at]], each.state)[0]]
                found = replace(found, optima=sound)
            if not found.optima:
                raise study.failure("steady state", found.failures)
        except (InputError, SolveError) as error:
            self.failures.setdefault(at, failure(error))
            return self.program.none
        return self.program.gathered(at, found.optima)

    def solved_in_full(self, at: int) -> Optima:
        """Whatever `steady` finds at a point, with its choice."""
        self.in_full[at] = True
        try:
            study = self.program.study(self.points[at])
            found = long_run.candidates(study)
            best, _, self.notices[at] = long_run.choose(study, found)
            if len(best.gains) > 1:
                raise SolveError(f"{study.title}: the stocks settle in a cycle of {len(best.gains)} years.")
        except (InputError, SolveError) as error:
            self.failures[at] = failure(error)
            return self.program.none
        return self.program.gathered(at, [best, *(other for other in found.optima if other is not best)], best)

    def settle(self, targets: Indices, starts: Optima) -> None:
        """Solve some points from starts, and choose at each.

        Where Newton's method fails, IPOPT takes over if a target lacks a continuation of its neighbours' choice.
        A point with starts that is no target is settled only if Newton's method leaves no doubt.
        """
        targets, starts = targets[self.valid[targets]], starts[self.valid[starts.at]]
        found, failed = self.program.follow(self.points, starts)
        broken = ~self.among(found.at[found.chosen]) | self._one_sided(starts, found)
        retried = failed[failed.chosen & (broken & self.among(targets))[failed.at]]
        found += self.program.solved_locally(self.points, retried)
        for at in targets[~self.among(found.at)[targets]].tolist():
            found += self.searched(at, range(4 if at in starts.at else 2))
            if at not in found.at and at in starts.at and self.failures[at].code == "failed":
                found += self.solved_in_full(at)
        found = self._marked(found.unchosen(np.flatnonzero(self._one_sided(starts, found))).distinct())
        clear = self.among(found.at[found.chosen]) & ~broken
        self.optima += self._decided(found[(clear | self.among(targets))[found.at]])

    def _one_sided(self, starts: Optima, found: Optima) -> Mask:
        """Where the paths of a point's neighbours chose extinction and a living state, and only one was continued."""

        def has_both(optima: Optima) -> Mask:
            extinct = self.program.is_extinct(optima)
            return self.among(optima.at[optima.chosen & extinct]) & self.among(optima.at[optima.chosen & ~extinct])

        return self.history_dependent & has_both(starts) & ~has_both(found)

    def among(self, numbers: Indices) -> Mask:
        return np.bincount(numbers, minlength=len(self.points)) > 0

    def chosen(self, found: Optima) -> Optima:
        return self._decided(self._marked(found))

    def _marked(self, found: Optima) -> Optima:
        """The best yearly gain; or, where the initial stocks decide, the continuation of the neighbours' one choice."""
        follows = found.chosen & (np.bincount(found.at, found.chosen, len(self.points))[found.at] == 1)
        is_first = np.diff(found.at, prepend=-1) != 0
        return replace(found, chosen=np.where(self.history_dependent[found.at], follows, is_first))

    def _decided(self, found: Optima) -> Optima:
        for at in np.flatnonzero(self.among(found.at) & ~self.among(found.at[found.chosen])).tolist():
            living = (found.at == at) & ~self.program.is_extinct(found)
            if living.sum() == 1 and self._is_reached(found[living]):
                found = replace(found, chosen=found.chosen | living)
            else:
                found = self.with_full_solve(found, at)
        return found

    def _is_reached(self, only: Optima) -> bool:
        """Whether the best plan from the initial stocks plainly leads to a point's `only` state besides extinction."""
        program = self.program
        if not program.has_choice:
            return False
        try:
            conditions = program.conditions(self.points, only)
            own = program.instance.conditions(conditions.p[0], Scales(only.levels[0], only.gain[0]))
            return is_reached(program.study(self.points[only.at[0]]), Optimum(program.instance, own.at(only.z[0])))
        except (InputError, SolveError):
            return False

    def with_full_solve(self, found: Optima, at: int) -> Optima:
        solved = self.solved_in_full(at)
        kept = found.unchosen(np.array([at]))
        return (kept + solved).distinct() if len(solved) else kept[kept.at != at]

    @property
    def reported(self) -> Optima:
        best = self.optima[self.optima.chosen]
        return best[np.argsort(best.at)]

    def worth_following(self) -> Optima:
        """Extinction meets the conditions of most models, and is followed only where it is reported."""
        return self.optima[self.optima.chosen | ~self.program.is_extinct(self.optima)]
