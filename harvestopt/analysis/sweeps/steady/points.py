"""A set of points, and what is known at each: its steady states and the one to report, or why there is none.

Without discounting, the state with the best yearly gain is reported. With it, or under a fixed policy, the path from
the initial stocks decides. A point then takes over its neighbours' choice if they agree, and is solved in full if not.
Where the optimality conditions do not determine the state, there is no branch, and each point needs its own path.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.analysis.sweeps.records import failure
from harvestopt.analysis.sweeps.screening import is_reached
from harvestopt.analysis.sweeps.steady.optima import Optima
from harvestopt.analysis.sweeps.steady.program import ParametricProgram
from harvestopt.dynamics.sizes import Sizes
from harvestopt.errors import InputError, SolveError
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.system import Conditions
from harvestopt.paths.optimization import long_run
from harvestopt.paths.optimization.continuation import by_ipopt, by_newton
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import multistart
from harvestopt.paths.optimization.starts import steady_starts
from harvestopt.paths.optimization.steady import STARTS


class PointSet:
    """Some `points` of a parametric `program`, numbered from 0, with the optima that have been found so far."""

    def __init__(self, program: ParametricProgram, points: Array) -> None:
        self.program = program
        self.points = points
        self.optima = program.none
        self.failures: dict[int, Notice] = {}
        self.notices: dict[int, tuple[Notice, ...]] = {}
        self.in_full = np.zeros(len(points), dtype=bool)
        """The points that have had the whole search of `steady`, with its choice."""
        self.by_path: dict[int, Optimum] = {}
        """By point, each state that only its own path can give. It says nothing about the neighbours."""
        self.history_dependent = program.is_history_dependent(points)
        self.valid = program.is_valid(points)
        for at in np.flatnonzero(~self.valid).tolist():
            self._solved_in_full(at)

    def among(self, numbers: Indices) -> Mask:
        """For each point, whether it is one of these `numbers`."""
        return np.bincount(numbers, minlength=len(self.points)) > 0

    def conditions(self, optima: Optima) -> Conditions:
        """The optimality conditions for each row of `optima`."""
        return self.program.conditions(self.points, optima)

    @property
    def reported(self) -> Optima:
        """The chosen optimum of each point that has one, in the points' order."""
        best = self.optima[self.optima.chosen]
        return best[np.argsort(best.at)]

    def worth_following(self) -> Optima:
        """The optima to continue. Extinction meets the conditions of most models, and counts only where reported."""
        optima = self.optima
        return optima[(optima.chosen | ~self.program.is_extinct(optima)) & ~np.isin(optima.at, list(self.by_path))]

    def corrected(self, starts: Optima) -> tuple[Optima, Mask, Mask]:
        """Where Newton's method ends from the `starts`, which of those are optima, and which fell into extinction."""
        program = self.program
        points = self.points[starts.at]
        state, value, sound, collapsed = by_newton(
            program.base, program.instance, self.conditions(starts), starts.z, maximum=False
        )
        reached = replace(starts, z=state.z, value=value, active=program.active_set(state))
        was_extinct = program.is_extinct(starts)
        is_extinct = program.is_extinct(reached)
        # Extinction that the best path leads to need be no maximum among steady states.
        exempt = starts.chosen & was_extinct & is_extinct & program.has_choice & program.is_history_dependent(points)
        tested = sound & ~exempt
        if tested.any():
            sound[tested] = program.is_sound(points[tested], state[tested])
        return replace(reached, chosen=starts.chosen & (was_extinct == is_extinct)), sound, collapsed

    def follow(self, starts: Optima) -> tuple[Optima, Optima]:
        """The optima that continue the branches of the `starts` by Newton's method, and the starts that have none."""
        if not len(starts):
            return starts, starts
        reached, sound, collapsed = self.corrected(starts)
        sound &= ~collapsed
        return reached[sound], starts[~sound]

    def retried(self, starts: Optima) -> Optima:
        """The optima that IPOPT reaches from `starts` on which Newton's method has failed."""
        program = self.program
        found = program.none
        if not program.has_choice:
            return found
        for row, (at, was_extinct) in enumerate(zip(starts.at, program.is_extinct(starts), strict=True)):
            instance = program.retuned(self.points[at])
            sizes = Sizes(starts.levels[row, instance.stocks[0]], starts.levels[row, instance.controls[0]])
            start = replace(instance.trajectory(starts.z[row]), prices=None)
            optimum = by_ipopt(program.base, instance, instance.p, start, rough=True, sizes=sizes)
            if optimum and program.is_sound(self.points[[at]], optimum.state)[0]:
                one = program.gathered(at, [optimum])
                found += replace(one, chosen=starts.chosen[row] & (program.is_extinct(one) == was_extinct))
        return found

    def searched(self, at: int, starts: range = range(STARTS)) -> Optima:
        """The optima at the point numbered `at`, from some of the `starts` of `steady`. None of them is chosen."""
        if not self.program.has_choice:
            return self._solved_in_full(at)
        try:
            study = self.program.study(self.points[at])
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

    def _solved_in_full(self, at: int) -> Optima:
        """Whatever `steady` finds at the point numbered `at`, with its choice."""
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
        if long_run.is_left_open(study, best):
            self.by_path[at] = best
            self.program.needs_paths = True
        return self.program.gathered(at, [best, *(other for other in found.optima if other is not best)], best)

    def with_full_solve(self, found: Optima, at: int) -> Optima:
        """The optima that were `found`, with the answer of `steady` at the point numbered `at`."""
        solved = self._solved_in_full(at)
        if not len(solved):
            return found[found.at != at]
        return (found.unchosen(at) + solved).distinct()

    def settle(self, targets: Indices, starts: Optima) -> None:
        """Solve the points `targets` from some `starts`, and choose an optimum at each.

        Where Newton's method fails, IPOPT takes over if a target lacks a continuation of its neighbours' choice.
        A point that has starts and is no target is settled only if Newton's method leaves no doubt.
        """
        is_target = self.among(targets) & self.valid
        starts = starts[self.valid[starts.at]]
        found, failed = self.follow(starts)
        broken = ~self._has_chosen(found) | self._one_sided(starts, found)
        found += self.retried(failed[failed.chosen & (broken & is_target)[failed.at]])
        for at in np.flatnonzero(is_target & ~self.among(found.at)).tolist():
            found += self.searched(at, range(4 if at in starts.at else 2))
            if at not in found.at and not self.in_full[at] and (at in starts.at or self.program.needs_paths):
                found += self._solved_in_full(at)
        found = self._marked(found.unchosen(np.flatnonzero(self._one_sided(starts, found))).distinct())
        clear = self._has_chosen(found) & ~broken
        self.optima += self._decided(found[(clear | is_target)[found.at]])

    def with_choices(self, found: Optima) -> Optima:
        """The distinct ones of the optima that were `found`, with one chosen at each point."""
        return self._decided(self._marked(found.distinct()))

    def _has_chosen(self, optima: Optima) -> Mask:
        return self.among(optima.at[optima.chosen])

    def _one_sided(self, starts: Optima, found: Optima) -> Mask:
        """The points whose neighbours chose extinction and a living state, of which only one was continued."""

        def has_both(optima: Optima) -> Mask:
            extinct = self.program.is_extinct(optima)
            return self.among(optima.at[optima.chosen & extinct]) & self.among(optima.at[optima.chosen & ~extinct])

        return self.history_dependent & has_both(starts) & ~has_both(found)

    def _marked(self, found: Optima) -> Optima:
        """Choose the best yearly gain; or, where the initial stocks decide, the neighbours' one choice."""
        follows = found.chosen & (np.bincount(found.at, found.chosen, len(self.points))[found.at] == 1)
        return replace(found, chosen=np.where(self.history_dependent[found.at], follows, found.is_first))

    def _decided(self, found: Optima) -> Optima:
        """Choose by the path from the initial stocks, at each point that has optima and no choice yet."""
        for at in np.flatnonzero(self.among(found.at) & ~self._has_chosen(found)).tolist():
            living = (found.at == at) & ~self.program.is_extinct(found)
            if living.sum() == 1 and not self.is_left_open(found[living]) and self._is_reached(found[living]):
                found = replace(found, chosen=found.chosen | living)
            else:
                found = self.with_full_solve(found, at)
        return found

    def _optimum(self, one: Optima) -> Optimum:
        return Optimum(self.program.instance, self.conditions(one).at(one.z).point(0))

    def is_left_open(self, one: Optima) -> bool:
        """Whether `one` state is of a continuum, in which only the best path can tell the right one."""
        return long_run.is_left_open(self.program.study(self.points[one.at[0]]), self._optimum(one))

    def _is_reached(self, only: Optima) -> bool:
        """Whether the best plan from the initial stocks plainly leads to a point's `only` state besides extinction."""
        try:
            study = self.program.study(self.points[only.at[0]])
            return self.program.has_choice and is_reached(study, self._optimum(only))
        except (InputError, SolveError):
            return False
