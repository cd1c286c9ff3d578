"""The search for one decision maker's best path: a multistart, and then an iterated local search.

1. **Explore.** Each plan of the global search is a start for a local solve, and so is the way to each known long run.
2. **Match.** If a simulated plan beats every optimum, it is solved again from as close as can be.
3. **Move.** Plans near the best one are simulated, and any that is better is a new start.

The last two steps take turns until the best plan meets a sufficient condition, or no move pays. A problem that falls
into independent parts needs no moves, since each part is searched alone. Where the regime takes quantities as given, a
better plan against them shows that a path is no equilibrium, and that path is dropped.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice

from harvestopt.bellman.approximation import FINE
from harvestopt.bellman.wide_grid import ALMOST_ONE
from harvestopt.deadline import is_late
from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.candidates import Candidate
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import lengthened, lengthened_start
from harvestopt.paths.optimization.incumbents import CLOSE, Incumbents
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import is_extinct
from harvestopt.paths.optimization.parts import Joined, joined
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.replies import until_constant
from harvestopt.paths.optimization.starts import path_starts
from harvestopt.paths.optimization.sufficiency import is_sufficient
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BETTER, SMALL
from harvestopt.wording import listed

_ROUNDS = 9
"""The most turns of matching and moving, for each horizon."""
_INFEASIBLE = 3
"""After the global search, so many local solves that find no feasible plan are believed."""


def held_quantities(optimum: Optimum) -> Array | None:
    """By year, the quantities that the regime takes as given, until they stop changing. None if there are none."""
    instance = optimum.instance
    columns = [instance.names.index(name) for name in instance.frame.problem.regime.given]
    if not columns:
        return None
    return until_constant(instance.table(optimum.x, optimum.p)[0][:, columns])


class PathSearch(Incumbents):
    """The search of a regime without rival players."""

    sufficient = False
    """Whether the best plan meets the sampled sufficient condition."""
    refuted = False
    """Whether a path met the conditions of an equilibrium, and yet had a better reply."""
    by_parts: SearchSummary | None = None
    """The search of the hardest part, once the joined plan of independent parts has been seen."""

    @cached_property
    def _joined(self) -> Joined | None:
        return joined(self.simulations)

    def solve(self, instance: Instance, *, is_last: bool = True) -> None:
        earlier = self.ranked()
        super().solve(instance, is_last=is_last)
        self.tried: list[tuple[Trajectory, float]] = []
        """The simulated plans that have been starts over this horizon, each with its barrier."""
        study = self.study
        years = instance.frame.years
        if not study.has_choice:
            only = simulate(study.transition, NO_CHOICE, study.transition.initial, years)
            if self.years or not self.turnpikes.terminals:
                return self.polish(only, None, 1e-3)
            for terminal in self.turnpikes.terminals:
                self.polish(only, terminal, 1e-3)
            return
        if earlier and not earlier[0].terminal:
            # A plan with no long run keeps its trend, which is a better start than any that a grid gives.
            with suppress(SolveError):
                self.plans.append(lengthened(study, earlier[0], years))
        is_first = not self.starts
        self._explore(is_first)
        for plan in earlier[:2]:
            if plan.terminal and not self.reaches(plan.worth):
                self.polish(lengthened_start(study, plan, years), plan.terminal, 1e-5)
        if is_first:
            self._towards_long_runs()
        if not (self.plans or self.seen):
            self._from_plain_starts()
        self._improve()

    def add_start(self, controls: Array) -> None:
        self._start_from(self.simulations.followed(controls))
        self._improve()

    def _explore(self, is_first: bool) -> None:
        """Solve from the plans of the global search. A fine grid's optimum spares those that it is as good as."""
        study = self.study
        is_coarse = is_first and study.transition.n > FINE
        candidates = self.simulations.simple_policies(2 if is_coarse else 1)
        candidates[:0] = self.simulations.dynamic_programming(self.instance.frame.years)
        if not (self.years or study.problem.delta):
            # For ever and undiscounted, extinction is the last resort. Only the first solve is a patient one.
            candidates.sort(key=lambda each: study.is_extinct(each.trajectory.stocks[-1:]))
        for candidate in candidates:
            self.see(candidate)
            # Once a local solve has done better, only the best simulated plan is worth a longer horizon.
            is_outdone = self.reaches(candidate.worth) or (self.best_seen or candidate).worth > candidate.worth
            if is_coarse or not (is_outdone and (self.plans or not is_first)):
                self._start_from(candidate)

    def _towards_long_runs(self) -> None:
        """Solve towards each long run that is not yet reached. Near a Skiba point the grid cannot tell them apart."""
        for terminal in self.turnpikes.terminals:
            is_reached = any(terminal.is_same(plan.long_run) for plan in self.plans)
            if not (is_reached or is_extinct(self.study, terminal.optimum) or self.has_spent(1 / 3)):
                start = terminal.approach(self.study.transition.initial, self.instance.frame.years)
                self.polish(start, None if self.years else terminal, 1e-3)

    def _from_plain_starts(self) -> None:
        """Where no simulated plan is feasible, IPOPT must find one."""
        for start in islice(path_starts(self.study.transition, self.study.sizes, self.instance.frame.years), 4):
            if self.plans or self.seen or sum(each.status == "infeasible" for each in self.failures) >= _INFEASIBLE:
                break
            self.polish(start, self.terminal_for(start), 1e-2)

    def _start_from(self, candidate: Candidate, barrier: float = 1e-4) -> None:
        """Solve from a simulated plan with IPOPT's first `barrier`, unless that has been done."""
        self.see(candidate)
        start = self.simulations.continued(candidate, self.instance.frame.years)
        tried = (other for other, own in self.tried if own == barrier)
        if all(self.study.distance(start.stocks, other.stocks) >= SMALL for other in tried):
            self.tried.append((start, barrier))
            self.polish(start, self.terminal_for(start), barrier)

    def _improve(self) -> None:
        """Match the best simulated plan, and move the best plan, for as long as that pays."""
        for turn in range(_ROUNDS):
            # A plan that has not settled may only lack the years that a longer horizon will give it.
            if self.plans and not (self.is_last or self.ranked()[0].settles):
                return
            if rival := self.unmatched:
                self._start_from(rival, CLOSE)
            if turn == _ROUNDS - 1 or not (self.plans or self.seen) or is_late() or not self._move():
                return

    def _move(self) -> bool:
        """Start from the simulated plans near the best plan. Tells whether that changed which plan is the best."""
        search = self.simulations
        self.sufficient = False
        if rival := self.unmatched:
            for candidate in self._near(search, rival.trajectory):
                self.see(candidate)
            return self.best_seen is not rival
        best = self.ranked()[0]
        if (given := held_quantities(best.optimum)) is not None:
            search = GlobalSearch(self.study, search.long_runs, self.years, self.final, given)
        trajectory = settle(best.optimum)[0].trajectory
        self.sufficient = is_sufficient(search, trajectory, best.optimum.scales.gain)
        if self.sufficient:
            return False
        if given is not None:
            return self._refute(
                best, [*search.dynamic_programming(), *search.simple_policies(1), *search.moved(trajectory)]
            )
        if not self.years and best.years < search.horizon:
            # A move must pay in the endless plan, and not only up to the end of a short horizon.
            trajectory = lengthened_start(self.study, best, search.horizon)
        for candidate in self._near(search, trajectory):
            # IPOPT's barrier can push a plan of pulses out of a basin that is better than the best.
            for barrier in (1e-4, CLOSE):
                if not self._is_beaten(best):
                    self._start_from(candidate, barrier)
            self.see(candidate)
        # The grid of one stock is fine enough to time its pulses.
        if self.study.transition.n > 1 and not (self.by_parts or self._is_beaten(best)):
            for candidate in search.shifted(trajectory):
                self._start_from(candidate, 1e-6)
                if self._is_beaten(best):
                    break
        return self._is_beaten(best)

    def _is_beaten(self, plan: Plan) -> bool:
        return bool(self.unmatched) or plan.shortfall(self.ranked()[0].worth) > BETTER

    def _near(self, search: GlobalSearch, trajectory: Trajectory) -> Iterator[Candidate]:
        """The simulated plans of a `search` that may beat a `trajectory`."""
        if self._joined:
            self.by_parts = self._joined.search
            yield self._joined.candidate
            return
        if self.study.transition.n == FINE and not search.finer:
            # The first grid of two stocks is too coarse to time a pulse.
            yield search.refined(trajectory)
        yield from search.moved(trajectory)

    def _refute(self, plan: Plan, replies: Sequence[Candidate]) -> bool:
        """Whether one of the `replies` beats a `plan`. It is then no equilibrium, and their optima take its place."""
        if all(plan.shortfall(reply.worth) <= BETTER for reply in replies):
            return False
        self.refuted = True
        for reply in replies:
            self._start_from(reply)
        self.plans = [each for each in self.plans if abs(plan.shortfall(each.worth)) > BETTER]
        return True

    def answer(self) -> Plan:
        if self.refuted and not self.plans:
            raise SolveError(
                f"{self.study.title}: no equilibrium was found. Against each path that meets its conditions, a "
                f"decision maker who takes {listed(self.study.problem.regime.given)} as given has a better plan."
            )
        return super().answer()

    def summary(self, best: Plan) -> SearchSummary:
        study = self.study
        if not study.has_choice:
            return SearchSummary()
        summary = SearchSummary(
            method="multistart",
            starts=self.starts,
            cut_short=study.refuse_if_cut_short(self.failures, self.starts),
            optima=len(self.ranked()),
            policies=self.simulations.simulated,
            best_simulated=max((each.worth for each in self.seen), default=None),
            sufficient=self.sufficient and best.optimum.confirmed,
        )
        if part := self.by_parts:
            return replace(
                summary, method=part.method, grid=part.grid, grid_excess=part.grid_excess, optima=part.optima
            )
        if function := self.simulations.value_function:
            summary = replace(summary, method="dynamic programming", grid=function.lattice.shape)
            if (self.years or study.problem.rho <= ALMOST_ONE) and not study.problem.regime.given:
                promised = float((self.simulations.finer or function)(study.transition.initial[None])[0])
                summary = replace(summary, grid_value=promised, grid_excess=best.shortfall(promised))
        return summary
