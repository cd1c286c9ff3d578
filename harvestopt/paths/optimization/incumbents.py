"""What a search for a path has found so far, and the local solve that adds to it.

No plan is ever lost. A local solve either confirms an optimum, or leaves a point whose shares are run again in the
exact equations, which makes it a simulated plan. The answer is the best of both kinds.

The work is bounded by counts. The starts are few, and it is the solves that fail that take long. So once the failures
have used up a budget of variables, IPOPT is run no more.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from harvestopt.deadline import is_late, was_cut
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.candidates import Candidate
from harvestopt.paths.optimization.empty_stocks import empty_stocks, is_empty
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import has_faded, with_later_years
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, by_newton_alone, solve_locally
from harvestopt.paths.optimization.multistart import distinct
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, extended, parameters
from harvestopt.paths.optimization.tolerances import BETTER, NEAR, NEGLIGIBLE
from harvestopt.paths.optimization.turnpikes import Turnpikes
from harvestopt.paths.optimization.unconfirmed import simulated_plan, unconfirmed
from harvestopt.progress import report

CLOSE = 1e-9
"""IPOPT's first barrier for a start that is nearly optimal. A larger one would push its late years out of the basin."""
_BUDGET = 20_000
"""The variables that all failed solves may have together."""
_FAILURES = 6
"""So many solves may fail however large they are."""


class Incumbents:
    """The plans of one search, over one horizon after another. A subclass chooses the starts.

    Parameters
    ----------
    study : Study
        The problem.
    long_runs : sequence of Optimum
        The steady states and cycles that are known. Any at which a path is seen to rest is added.
    years : int or None
        The length of a path whose end is free. It is None for an endless path.
    final : int or None
        The year in which the rules on the final stocks hold.
    """

    instance: Instance
    """The path that is being solved."""
    is_last: bool
    """Whether no longer horizon will follow. Otherwise a plan that does not settle is left to the next."""

    def __init__(self, study: Study, long_runs: Sequence[Optimum], years: int | None, final: int | None) -> None:
        self.study = study
        self.turnpikes = Turnpikes(study, long_runs)
        self.years = years
        self.final = final
        self.plans: list[Plan] = []
        """The local optima over the present horizon."""
        self.seen: list[Candidate] = []
        """The simulated plans that have a value."""
        self.failures: list[Attempt] = []
        self.starts = 0

    def solve(self, instance: Instance, *, is_last: bool = True) -> None:
        """Seek the local optima over the years of an `instance`, which may be the last horizon."""
        self.instance = instance
        self.is_last = is_last
        self.plans = []

    def add_start(self, controls: Array) -> None:
        """Go on from the user's own `controls` by year."""
        raise NotImplementedError

    def summary(self, best: Plan) -> SearchSummary:
        """How the `best` plan was found."""
        raise NotImplementedError

    @cached_property
    def simulations(self) -> GlobalSearch:
        """The global search, which supplies simulated plans."""
        stocks = [each.trajectory.stocks for each in self.turnpikes.long_runs]
        return GlobalSearch(self.study, stocks, self.years, self.final)

    def see(self, candidate: Candidate) -> None:
        """Remember a simulated plan. Where quantities are given, a higher worth makes no plan the answer."""
        if np.isfinite(candidate.worth) and not self.study.problem.regime.given:
            self.seen.append(candidate)

    def ranked(self) -> list[Plan]:
        """The distinct optima, with the best first. With no discounting, the long run's gain outranks the way there."""
        by_optimum = {plan.optimum: plan for plan in self.plans}
        plans = [by_optimum[optimum] for optimum in distinct(self.study, list(by_optimum))]
        if self.years or self.study.problem.delta:
            return plans
        return sorted(plans, key=lambda plan: -plan.worth if plan.terminal else np.inf)

    def reaches(self, worth: float) -> bool:
        """Whether the best optimum is as good as some `worth`."""
        return bool(self.plans) and self.ranked()[0].shortfall(worth) <= BETTER

    @property
    def best_seen(self) -> Candidate | None:
        """The best simulated plan."""
        return max(self.seen, key=lambda each: each.worth, default=None)

    @property
    def unmatched(self) -> Candidate | None:
        """The best simulated plan, unless an optimum is as good."""
        best = self.best_seen
        return None if best and self.reaches(best.worth) else best

    def has_spent(self, share: float = 1) -> bool:
        """Whether there is a plan in hand, and the time is up or some `share` of the budget is gone."""
        if not (self.plans or self.seen):
            return False
        variables = sum(len(each.x) for each in self.failures)
        return is_late() or (len(self.failures) >= share * _FAILURES and variables >= share * _BUDGET)

    def terminal_for(self, start: Trajectory) -> TerminalCondition | None:
        """The long run in which the solve from a `start` is to end."""
        return None if self.years else self.turnpikes.for_start(start)

    def polish(self, start: Trajectory, terminal: TerminalCondition | None, barrier: float, depth: int = 0) -> None:
        """Solve from a `start` towards a `terminal` long run, with IPOPT's first `barrier`.

        Newton's method is tried alone where IPOPT would do harm: it drifts away from a start that is nearly optimal,
        and stocks that are mostly empty leave it no interior. `depth` counts the solves that have led to this one.
        """
        if (self.plans or self.seen) and is_late():
            return
        study = self.study
        instance = self.instance
        if not depth:
            self.starts += 1
        report(f"solving {instance.frame.years:,} years from start {self.starts}")
        p = parameters(instance, terminal)
        if barrier <= CLOSE or start.prices is not None or np.mean(start.stocks == 0) > 0.5:
            found = by_newton_alone(instance, start, study.sizes, p)
            # The conditions at an empty stock can hold, although a remnant would be worth sparing.
            if found and (not is_empty(found).any() or empty_stocks(found).multipliers.exist):
                return self.keep(found, terminal, depth)
        if self.has_spent():
            return
        has_verdict = self.plans or any(each.status == "infeasible" for each in self.failures)
        patient = not has_verdict or barrier <= CLOSE or bool(terminal and terminal.period > 1)
        outcome = solve_locally(instance, start, study.sizes, p, barrier, patient=patient)
        if isinstance(outcome, Optimum):
            self.failures += study.cut_short(outcome.attempt)
            return self.keep(outcome, terminal, depth)
        # What is done in the last year has no consequences, so a free end proves no endless problem unbounded.
        if outcome.status == "unbounded" and not (self.years or terminal):
            outcome = replace(outcome, status="runaway")
        self.failures.append(outcome)
        if not study.problem.regime.given:
            self.see(self.simulations.retraced(Trajectory(outcome.x[instance.stocks], outcome.x[instance.controls])))

    def keep(self, optimum: Optimum, terminal: TerminalCondition | None, depth: int = 0) -> None:
        """Add an `optimum` to the plans. If it rests in another long run than its `terminal`, solve towards that."""
        study = self.study
        plan = Plan(optimum, terminal)
        if self.years:
            self.plans.append(plan)
            return
        late = plan.late_years[1]
        rest = None
        if study.has_choice and (plan.late_gaps(study)[1] >= NEAR or plan.lingers):
            rest = self.turnpikes.at_rest(optimum.trajectory, late)
        if rest and not rest.is_same(terminal) and depth < 2:
            # A path that rests elsewhere, and leaves only because the horizon ends, is not on its way there.
            self.polish(extended(optimum.trajectory, late, plan.years, rest), rest, 1e-6, depth + 1)
            if self.reaches(plan.worth):
                return
            # Its late years may still differ from that long run's. If its end has faded, its value stands as it is.
            if not has_faded(plan, 0, NEGLIGIBLE):
                return self.see(self.simulations.retraced(optimum.trajectory))
        self.plans.append(with_later_years(replace(plan, settles=plan.is_settling(study))))

    def answer(self) -> Plan:
        """The best optimum, or any simulated plan that beats it; with the other optima, and a summary."""
        study = self.study
        if self.years and any(each.status == "unbounded" for each in self.failures):
            raise study.failure("path", self.failures)
        plans = self.ranked()
        plans = plans[:1] + [other for other in plans[1:] if self.years or other.settles]
        while rival := self.unmatched:
            # The simulator lets a rule pass where it is undefined, as a ratio of empty stocks is. An answer cannot.
            found = self._unconfirmed(rival)
            if found and not np.isnan(found.optimum.state.levels[0, found.optimum.state.n :]).any():
                return replace(found, others=tuple(plans), search=self.summary(found))
            self.seen.remove(rival)
        if not plans and was_cut():
            raise SolveError(f"{study.title}: no feasible plan was found within the time limit. Allow more time.")
        if not plans:
            raise study.failure("path", self.failures)
        best, *others = plans
        return replace(best, others=tuple(others), search=self.summary(best), simulated=self.best_seen)

    def _unconfirmed(self, candidate: Candidate) -> Plan | None:
        """A simulated plan as the answer. None if it turns out to break a constraint in a later year."""
        # A plan that the user's limits kept IPOPT from finishing is no answer.
        self.study.refuse_if_cut_short(self.failures, 1)
        if self.years:
            return Plan(unconfirmed(self.study, self.instance, candidate.trajectory, self.instance.p))
        if self.simulations.is_unbounded():
            raise self.study.unbounded("endless path")
        return simulated_plan(self.study, candidate, self.final)
