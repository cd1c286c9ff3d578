"""A set of points, and what is known at each: its optima and the one to report, or why there is none."""

from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.errors import HarvestoptError, InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.optimization import long_run
from harvestopt.optimization.local_solve import Optimum
from harvestopt.optimization.starts import steady_starts
from harvestopt.optimization.steady import STARTS, distinct, search
from harvestopt.optimization.study import Study
from harvestopt.solvers.compiled import Array, Indices, Mask
from harvestopt.sweeps.branches import Branches, Optima

_STATUSES = {InfeasibleError: "infeasible", UnboundedError: "unbounded", InputError: "invalid"}


def failure(error: HarvestoptError) -> tuple[str, str]:
    """A row's status and reason."""
    return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), "failed"), " ".join(
        str(error).split()
    )


class Field:
    def __init__(self, branches: Branches, points: Array) -> None:
        self.branches, self.points, self.optima = branches, points, branches.none
        self.failures: dict[int, tuple[str, str]] = {}
        self.warnings: dict[int, tuple[str, ...]] = {}
        self.ruled = np.zeros(len(points), dtype=bool)
        """Where `steady` itself has been asked."""
        self.has_twins = False
        """Whether a search has found discounted states that differ in their stocks and not in their gain."""
        self.judged, self.valid = branches.is_judged(points), branches.is_valid(points)
        for at in np.flatnonzero(~self.valid).tolist():
            self.refereed(at)

    def searched(self, at: int, starts: range = range(STARTS)) -> Optima:
        """The optima from some of the starts of `steady`."""
        try:
            study = self.branches.study(self.points[at])
            if not self.branches.has_choice:
                return self.refereed(at)
            if len(starts) == STARTS:
                found = long_run.long_runs(study)
            else:
                trajectories = islice(steady_starts(study.transition, study.sizes, STARTS), starts.start, starts.stop)
                found = search(study, study.cycle(1), trajectories, patience=0)
                found = replace(
                    found, optima=[o for o in found.optima if self.branches.is_sound(self.points[[at]], o.state)[0]]
                )
            if not found.optima:
                raise study.failure("steady state", found.failures)
        except (InputError, SolveError) as error:
            self.failures.setdefault(at, failure(error))
            return self.branches.none
        return self._gathered(study, at, found.optima)

    def refereed(self, at: int) -> Optima:
        """Whatever `steady` finds at a point, with its choice."""
        self.ruled[at] = True
        try:
            study = self.branches.study(self.points[at])
            found = long_run.candidates(study)
            if only := long_run.only_state_reached(study):
                return self.branches.gathered(at, found.optima, only)
            best, _, self.warnings[at] = long_run.choose(study, found)
            if len(best.gains) > 1:
                raise SolveError(f"{study.title}: the herd settles in a cycle of {len(best.gains)} years.")
        except (InputError, SolveError) as error:
            self.failures[at] = failure(error)
            return self.branches.none
        return self._gathered(study, at, [best, *(other for other in found.optima if other is not best)], best)

    def _gathered(self, study: Study, at: int, optima: list[Optimum], chosen: Optimum | None = None) -> Optima:
        found = self.branches.gathered(at, optima, chosen)
        self.has_twins |= len(distinct(study, optima)) > len(found.distinct())
        return found

    def settle(self, targets: Indices, starts: Optima) -> None:
        """Solve some points from starts, and choose at each.

        Where Newton's method fails, IPOPT takes over if a target lacks an heir to its neighbours' choice.
        A point with starts that is no target is settled only if Newton's method leaves no doubt.
        """
        targets, starts = targets[self.valid[targets]], starts[self.valid[starts.at]]
        found, failed = self.branches.follow(self.points, starts)
        heirless = ~self.among(found.at[found.chosen])
        found += self.branches.climbed(self.points, failed[failed.chosen & (heirless & self.among(targets))[failed.at]])
        for at in targets[~self.among(found.at)[targets]].tolist():
            found += self.searched(at, range(4 if at in starts.at else 2))
            if at not in found.at and at in starts.at and self.failures[at][0] == "failed":
                found += self.refereed(at)
        found = self._marked(found.distinct())
        clear = self.among(found.at[found.chosen]) & ~heirless
        self.optima += self._decided(found[(clear | self.among(targets))[found.at]])

    def among(self, numbers: Indices) -> Mask:
        return np.bincount(numbers, minlength=len(self.points)) > 0

    def chosen(self, found: Optima) -> Optima:
        return self._decided(self._marked(found))

    def _marked(self, found: Optima) -> Optima:
        """The best yearly gain; or, where the initial stocks decide, the heir of the neighbours' one choice."""
        size, living = len(self.points), ~self.branches.is_extinct(found)
        heirs, rivals = (np.bincount(found.at, flags, size)[found.at] for flags in (found.chosen, living))
        heir = np.where(heirs == 0, living & (rivals == 1), found.chosen & (heirs == 1))
        return replace(found, chosen=np.where(self.judged[found.at], heir, np.diff(found.at, prepend=-1) != 0))

    def _decided(self, found: Optima) -> Optima:
        for at in np.flatnonzero(self.among(found.at) & ~self.among(found.at[found.chosen])).tolist():
            found = self.overruled(found, at)
        return found

    def overruled(self, found: Optima, at: int) -> Optima:
        ruling = self.refereed(at)
        kept = replace(found, chosen=found.chosen & (found.at != at))
        return (kept + ruling).distinct() if len(ruling) else kept[kept.at != at]

    @property
    def reported(self) -> Optima:
        best = self.optima[self.optima.chosen]
        return best[np.argsort(best.at)]

    def worth_following(self) -> Optima:
        """An empty range meets the conditions of most models, and is followed only where it is reported."""
        return self.optima[self.optima.chosen | ~self.branches.is_extinct(self.optima)]
