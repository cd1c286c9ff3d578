"""The best path, to a free end or for ever, by multistart.

Each plan of the global search is a start for a local solve, and so is the way to each known long run. The timing of the
best optimum is then varied, and it is solved again, until that no longer pays or it meets a sufficient condition. The
answer is at least as good as every feasible plan that was seen: if a simulated plan beats every optimum, that plan is
the answer, and is not confirmed.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.bellman.wide_grid import ALMOST_ONE
from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.candidates import Candidate
from harvestopt.paths.optimization.extinction import solve_to_extinction
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import has_faded, horizons, lengthened, lengthened_start
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, polish, solve_locally
from harvestopt.paths.optimization.multistart import Search, distinct, is_extinct
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.replies import until_constant
from harvestopt.paths.optimization.starts import path_starts
from harvestopt.paths.optimization.steady import worthwhile
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.sufficiency import is_sufficient
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, extended, parameters
from harvestopt.paths.optimization.tolerances import BETTER, NEAR, NEGLIGIBLE, SMALL
from harvestopt.paths.optimization.turnpikes import Turnpikes
from harvestopt.paths.optimization.unconfirmed import simulated_plan, unconfirmed
from harvestopt.progress import report

_ROUNDS = 4
"""The most times that the best plan is improved and polished again."""
_INFEASIBLE = 3
"""After the global search, so many local solves that find no feasible plan are believed."""
_FIRST_TAILS = (40, 80)
"""The limits of the first horizon's tail, which within them lasts until the discount factor is a thousandth."""
_LONGEST_TAIL = 720


def free_path(study: Study, instance: Instance, long_runs: Sequence[Optimum], start: Array | None = None) -> Plan:
    """The best plan of an `instance` whose end is free. `start` has the user's own controls by year."""
    search = _search_for(study, long_runs, instance.frame.years, instance.frame.final)
    return search.answer(search.solve(instance, start))


def first_stage(
    study: Study, found: Search, final: int | None = None, rivals: Sequence[Optimum] = (), start: Array | None = None
) -> Plan:
    """The start of the best endless plan, long enough to show which long run it leads to.

    `found` has the steady states, and `rivals` the cycles that beat one. The rules on the final stocks hold in the
    year `final`. `start` has the user's own controls by year.
    """
    problem = study.problem
    living = worthwhile(study, found.optima)[:6]
    if not living and not problem.delta and any(failure.status == "unbounded" for failure in found.failures):
        raise study.unbounded("endless path")
    extinct = [each for each in found.optima if each not in living and is_extinct(study, each)]
    cycles = rivals[:2] if problem.delta else rivals[:1]
    search = _search_for(study, [*cycles, *living, *extinct[:1]], None, final)
    if not living and search.simulations and search.simulations.is_unbounded():
        raise study.unbounded("endless path")
    lead = max(problem.last_change, final or 0)
    first = int(np.clip(problem.years_until(1e-3), *_FIRST_TAILS))
    lengths = horizons(lead, first, _LONGEST_TAIL, problem.years_until(NEGLIGIBLE))
    for years in lengths:
        plans = search.solve(study.path(years, "valued", final), start, is_last=years == lengths[-1])
        if not plans or ((plans[0].settles or plans[0].is_void) and not search.promises_more(plans[0])):
            break
    # Without discounting only a long run gives a plan a value. With it, the last of the horizons leaves little out.
    faded = problem.rho ** (years - lead) <= NEGLIGIBLE
    valued = [
        plan
        for plan in plans
        if plan.has_arrived(study) or (problem.delta and (faded or not plan.terminal) and plan.is_fairly_valued(study))
    ]
    if plans and not valued and not search.best_seen:
        raise SolveError(
            f"{study.title}: no path from the initial stocks reaches a steady state or a cycle, so that the endless "
            "plan has no value. Check the initial stocks, or use a discount rate above 0. "
            "The command path can also solve for a free end."
        )
    return search.answer(valued)


def _search_for(study: Study, long_runs: Sequence[Optimum], years: int | None, final: int | None) -> "PathSearch":
    from harvestopt.paths.optimization.equilibria import EquilibriumSearch

    if study.problem.has_rivals:
        return EquilibriumSearch(study, long_runs, years, final)
    return PathSearch(study, long_runs, years, final)


def held_quantities(optimum: Optimum) -> Array | None:
    """By year, the quantities that the regime takes as given, until they stop changing. None if there are none."""
    instance = optimum.instance
    columns = [instance.names.index(name) for name in instance.frame.problem.regime.given]
    if not columns:
        return None
    return until_constant(instance.table(optimum.x, optimum.p)[0][:, columns])


class PathSearch:
    """The multistart of one path, over one horizon after another.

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

    def __init__(self, study: Study, long_runs: Sequence[Optimum], years: int | None, final: int | None) -> None:
        self.study = study
        self.turnpikes = Turnpikes(study, long_runs)
        self.years = years
        self.final = final
        self.simulations = self._global_search() if study.transition.k else None
        self.seen: list[Candidate] = []
        """The simulated plans, which the answer must match."""
        self.plans: list[Plan] = []
        """The local optima over the present horizon."""
        self.failures: list[Attempt] = []
        self.starts = 0
        self.refined = False
        """Whether a finer grid round the best plan has been tried."""
        self.sufficient = False
        """Whether the best plan meets the sampled sufficient condition."""
        self.refuted = False
        """Whether a path met the conditions of an equilibrium, and yet had a better reply."""

    def _global_search(self, given: Array | None = None) -> GlobalSearch:
        stocks = [each.trajectory.stocks for each in self.turnpikes.long_runs]
        return GlobalSearch(self.study, stocks, self.years, self.final, given)

    def solve(self, instance: Instance, own: Array | None, *, is_last: bool = True) -> list[Plan]:
        """The local optima over an `instance`'s years, with the best first. `own` is the user's start.

        Unless this horizon `is_last`, a plan that does not settle within it is left to the next.
        """
        earlier = self._ranked()
        self.instance = instance
        self.is_last = is_last
        self.plans = []
        self.tried: list[Trajectory] = []
        if not self.simulations:
            self._without_choice()
            return self._ranked()
        if earlier and not earlier[0].terminal:
            # A plan with no long run keeps its trend, which is a better start than any that a grid gives.
            with suppress(SolveError):
                self.plans.append(lengthened(self.study, earlier[0], instance.frame.years))
        self._from_simulations(self.simulations, own, is_first=not earlier)
        for plan in earlier[:2]:
            if plan.terminal and not self._reaches(plan.worth):
                self._polish(lengthened_start(self.study, plan, instance.frame.years), plan.terminal, 1e-5)
        if not earlier:
            self._towards_long_runs()
        if not self.plans:
            self._from_plain_starts()
        self._improve()
        return self._ranked()

    def _terminal_for(self, start: Trajectory) -> TerminalCondition | None:
        return None if self.years else self.turnpikes.for_start(start)

    def _without_choice(self) -> None:
        """Price the only path that there is, with each long run as its end."""
        transition = self.study.transition
        only = simulate(transition, NO_CHOICE, transition.initial, self.instance.frame.years)
        if self.years or not self.turnpikes.terminals:
            self._polish(only, None, 1e-3)
            return
        for terminal in self.turnpikes.terminals:
            self._polish(only, terminal, 1e-3)

    def _from_plain_starts(self) -> None:
        """The last resort, where no simulated plan has led to an optimum."""
        for start in islice(path_starts(self.study.transition, self.study.sizes, self.instance.frame.years), 4):
            if self.plans or sum(each.status == "infeasible" for each in self.failures) >= _INFEASIBLE:
                break
            self._polish(start, self._terminal_for(start), 1e-2)

    def _from_simulations(self, simulations: GlobalSearch, own: Array | None, *, is_first: bool) -> None:
        """Solve from the simulated plans, and from the user's `own`.

        Once there is an optimum, another simulated plan is worth a solve only if it is better, or the grid is coarse.
        """
        years = self.instance.frame.years
        coarse = is_first and self.study.transition.n > FINE
        candidates = [*simulations.dynamic_programming(years), *simulations.simple_policies(2 if coarse else 1)]
        if not (self.years or self.study.problem.delta):
            # For ever and undiscounted, extinction is the last resort. Only the first solve is a patient one.
            candidates.sort(key=lambda each: self.study.is_extinct(each.trajectory.stocks[-1:]))
        users = [] if own is None else [simulations.followed(own, years)]
        candidates += users
        if not self.study.problem.regime.given:
            self.seen += candidates
        for candidate in candidates:
            if coarse or candidate in users or np.isinf(candidate.worth) or not self._reaches(candidate.worth):
                self._from(simulations, candidate)

    def _reaches(self, worth: float) -> bool:
        """Whether the best optimum so far is as good as some `worth`."""
        return bool(self.plans) and self._ranked()[0].shortfall(worth) <= BETTER

    def _towards_long_runs(self) -> None:
        """Solve towards each long run that is not yet reached. Near a Skiba point the grid cannot tell them apart."""
        for terminal in self.turnpikes.terminals:
            if is_extinct(self.study, terminal.optimum) or any(terminal.is_same(plan.long_run) for plan in self.plans):
                continue
            start = terminal.approach(self.study.transition.initial, self.instance.frame.years)
            self._polish(start, None if self.years else terminal, 1e-3)

    def _from(self, simulations: GlobalSearch, candidate: Candidate) -> None:
        """Solve from a simulated plan. If the optimum is worth less, the barrier pushed IPOPT off, and is reduced."""
        start = simulations.continued(candidate, self.instance.frame.years)
        if any(self.study.distance(start.stocks, other.stocks) < SMALL for other in self.tried):
            return
        self.tried.append(start)
        terminal = self._terminal_for(start)
        for barrier in (1e-4, 1e-7, 1e-10):
            count = len(self.plans)
            self._polish(start, terminal, barrier)
            # A plan that has not settled may only lack the years that a longer horizon will give it.
            short = not self.is_last and any(not plan.settles for plan in self.plans[count:])
            comparable = np.isfinite(candidate.worth) and not self.study.problem.regime.given
            if short or not comparable or self._reaches(candidate.worth):
                break

    def _polish(self, start: Trajectory, terminal: TerminalCondition | None, barrier: float, depth: int = 0) -> None:
        """Solve from a start, and again towards any other long run at which the path rests."""
        study = self.study
        instance = self.instance
        self.starts += not depth
        report(f"solving {instance.frame.years:,} years from start {self.starts}")
        has_verdict = self.plans or any(each.status == "infeasible" for each in self.failures)
        patient = not has_verdict or bool(terminal and terminal.period > 1)
        p = parameters(instance, terminal)
        outcome = solve_to_extinction(study, instance, start, p, barrier) or solve_locally(
            instance, start, study.sizes, p, barrier, patient=patient
        )
        if isinstance(outcome, Attempt) and outcome.status == "unconfirmed":
            # Where a corner only just pays, IPOPT cannot tell that it does. The start may lie on it exactly.
            z = instance.point(start)
            scales = instance.scales(study.sizes, z, p)
            outcome = polish(instance, z, p, scales, study.sizes) or outcome
        if isinstance(outcome, Attempt):
            # What is done in the last year has no consequences, so a free end proves no endless problem unbounded.
            if outcome.status == "unbounded" and not (self.years or terminal):
                outcome = replace(outcome, status="runaway")
            self.failures.append(outcome)
            if self.simulations and not study.problem.regime.given and np.isfinite(outcome.x).all():
                self.seen.append(
                    self.simulations.retraced(instance.trajectory(np.append(outcome.x, np.zeros(instance.program.m))))
                )
            return
        self.failures += study.cut_short(outcome.attempt)
        self._keep(outcome, terminal, depth)

    def _keep(self, outcome: Optimum, terminal: TerminalCondition | None, depth: int = 0) -> None:
        """Add an optimum to the plans. If it rests in another long run than its `terminal`, solve towards that one."""
        study = self.study
        plan = Plan(outcome, terminal)
        if self.years:
            self.plans.append(plan)
            return
        late = plan.late_years[1]
        rest = None
        if study.transition.k and (plan.late_gaps(study)[1] >= NEAR or plan.lingers):
            rest = self.turnpikes.at_rest(outcome.trajectory, late)
        if rest and not rest.is_same(terminal) and depth < 2:
            # A path that rests elsewhere, and leaves only because the horizon ends, is not on its way there.
            self._polish(extended(outcome.trajectory, late, plan.years, rest), rest, 1e-6, depth + 1)
            # Its late years may still differ from that long run's. If its end has faded, its value stands as it is.
            if not has_faded(plan, 0, NEGLIGIBLE) or self._reaches(plan.worth):
                return
        self.plans.append(replace(plan, settles=plan.is_settling(study)))

    def _ranked(self) -> list[Plan]:
        """The distinct plans, with the best first. With no discounting, the long run's gain outranks the way there."""
        by_optimum = {plan.optimum: plan for plan in self.plans}
        plans = [by_optimum[optimum] for optimum in distinct(self.study, list(by_optimum))]
        if self.years or self.study.problem.delta:
            return plans
        return sorted(plans, key=lambda plan: -plan.worth if plan.terminal else np.inf)

    def _improve(self) -> None:
        """Move the timing of the best plan for as long as that pays. Under `given`, drop what is no equilibrium."""
        assert self.simulations
        for _ in range(_ROUNDS):
            if not self.plans:
                return
            best = self._ranked()[0]
            if not (best.settles or self.is_last):
                return
            given = held_quantities(best.optimum)
            search = self.simulations if given is None else self._global_search(given)
            trajectory = settle(best.optimum)[0].trajectory
            self.sufficient = is_sufficient(search, trajectory, best.optimum.scales.gain)
            if self.sufficient and not self.beaten_by(best):
                return
            replies = list(self._replies(search, best, given is not None))
            if given is not None:
                if not self._refute(search, best, replies):
                    return
                continue
            self.seen += replies
            for reply in replies:
                self._from(search, reply)
            if best.shortfall(self._ranked()[0].worth) <= BETTER:
                return

    def _refute(self, search: GlobalSearch, plan: Plan, replies: list[Candidate]) -> bool:
        """Whether one of the `replies` beats a `plan`. It is then no equilibrium, and their optima take its place."""
        if not any(plan.shortfall(reply.worth) > BETTER for reply in replies):
            return False
        self.refuted = True
        self._drop(plan)
        for reply in replies:
            self._from(search, reply)
        self._drop(plan)
        return True

    def _drop(self, plan: Plan) -> None:
        self.plans = [each for each in self.plans if abs(plan.shortfall(each.worth)) > BETTER]

    def _replies(self, search: GlobalSearch, plan: Plan, afresh: bool) -> Iterator[Candidate]:
        """Simulated plans that may beat a `plan`. A search with other given quantities must start `afresh`."""
        if afresh:
            yield from search.dynamic_programming()
            yield from search.simple_policies(1)
        elif self.study.transition.n == FINE and not self.refined:
            # The first grid of two stocks is too coarse to time a pulse.
            self.refined = True
            yield search.refined(plan.optimum.trajectory)
        if better := search.improved(plan.optimum.trajectory):
            yield better

    def promises_more(self, plan: Plan) -> bool:
        """Whether a simulated plan seems better than a solved one, as it can by a harvest after the solved horizon."""
        return bool(self.beaten_by(plan))

    @property
    def best_seen(self) -> Candidate | None:
        """The best simulated plan that is feasible and has a value."""
        return max((each for each in self.seen if np.isfinite(each.worth)), key=lambda each: each.worth, default=None)

    def beaten_by(self, plan: Plan) -> Candidate | None:
        """The best simulated plan, if it is worth more than a solved one."""
        best = self.best_seen
        if best and plan.shortfall(best.worth) > BETTER:
            return best
        return None

    def _unconfirmed(self, candidate: Candidate) -> Plan | None:
        """A simulated plan as the answer. None if it turns out to break a constraint in a later year."""
        assert self.simulations
        # A plan that IPOPT was not allowed to finish is no answer.
        self.study.refuse_if_cut_short(self.failures, 1)
        if self.years:
            return Plan(unconfirmed(self.study, self.instance, candidate.trajectory, self.instance.p))
        if self.simulations.is_unbounded():
            raise self.study.unbounded("endless path")
        return simulated_plan(self.study, candidate, self.final)

    def answer(self, plans: list[Plan]) -> Plan:
        """The first of some ranked `plans`, or any simulated plan that beats it, with the others and a summary."""
        study = self.study
        if not plans and self.refuted:
            raise SolveError(
                f"{study.title}: no equilibrium was found. Against each path that meets its conditions, a decision "
                f"maker who takes {', '.join(study.problem.regime.given)} as given has a better plan."
            )
        if self.years and any(each.status == "unbounded" for each in self.failures):
            raise study.failure("path", self.failures)
        others = [other for other in plans if self.years or other.settles or other is plans[0]]
        while (rival := self.best_seen) and (not plans or self.beaten_by(plans[0])):
            if found := self._unconfirmed(rival):
                return replace(found, others=tuple(others), search=self._summary(plans, found))
            self.seen.remove(rival)
        if not plans:
            raise study.failure("path", self.failures)
        return replace(plans[0], others=tuple(others[1:]), search=self._summary(plans, plans[0]), simulated=rival)

    def _summary(self, plans: list[Plan], best: Plan) -> SearchSummary:
        if not self.simulations:
            return SearchSummary()
        function = self.simulations.value_function
        worth = max((each.worth for each in self.seen), default=-np.inf)
        valued = (self.years or self.study.problem.rho <= ALMOST_ONE) and not self.study.problem.regime.given
        summary = SearchSummary(
            method="multistart",
            starts=self.starts,
            cut_short=self.study.refuse_if_cut_short(self.failures, self.starts),
            optima=len(plans),
            policies=self.simulations.simulated,
            best_simulated=worth if np.isfinite(worth) else None,
            sufficient=self.sufficient and best.optimum.confirmed,
        )
        if function:
            summary = replace(summary, method="dynamic programming", grid=function.lattice.shape)
        if function and valued:
            promised = float(function(self.study.transition.initial[None])[0])
            summary = replace(summary, grid_value=promised, grid_excess=best.shortfall(promised))
        return summary
