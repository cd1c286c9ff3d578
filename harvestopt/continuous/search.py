"""The best plan of a continuous problem, and the steady state to which it leads.

The global search runs on Euler's steps. Each of its plans, and the way to each steady state, is a start for a solve by
collocation, and the optima are ranked on meshes that are fine enough to tell them apart. By the maximum principle the
controls of the best one maximise the Hamiltonian at each time. Where they do so only locally, the better controls are
a new start.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from math import ceil

import numpy as np

from harvestopt.continuous.euler import search_step, stepped
from harvestopt.continuous.hamiltonian import best_controls
from harvestopt.continuous.local_solve import Unsolved, solved_on
from harvestopt.continuous.mesh import first_mesh
from harvestopt.continuous.piecewise import Start, continued, linear
from harvestopt.continuous.plan import MeshPlan, Task
from harvestopt.continuous.refinement import ROUGH, Refined, refined
from harvestopt.deadline import is_late
from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError, SolveError
from harvestopt.model.players import alone
from harvestopt.model.problem import uses_time
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import horizons
from harvestopt.paths.optimization.local_solve import Optimum, refine
from harvestopt.paths.optimization.multistart import Search, living
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.starts import path_starts
from harvestopt.paths.optimization.steady import for_all_players, long_run_near, steady_states
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import BASIN, FAR, NEAR, NEGLIGIBLE, SAME, SMALL
from harvestopt.progress import report

_TAILS = (18, 162)
"""The first and the longest tail after the reported time, in units of 1/δ."""
_RESTARTS = 3
_UNDISCOUNTED = 300
"""The longest unit of a tail, in units of the pace."""


class Dynamics:
    """What the searches of one continuous `problem` share, for any initial stocks: its steps and its steady states.

    `end` is the time of a free end, and `compiled` has the compiled models.
    """

    def __init__(self, problem: Problem, settings: Settings, compiled: Cache | None, end: float | None = None) -> None:
        self.problem = problem
        self.compiled = compiled or Cache()
        self.step = search_step(alone(problem), end)
        self.study = Study(stepped(problem, self.step), settings, self.compiled)

    @cached_property
    def yearly(self) -> Study:
        """The study of steps of one year, whose steady states have the gains and the rules' prices of one year."""
        if self.problem.delta >= 1:
            raise InputError(
                f"{self.problem.title}: the discount rate is {self.problem.delta:g}, and must be below 1 for a plan "
                "that never ends. 4 % is 0.04. If the rate is meant, measure time in a shorter unit."
            )
        study = self.study.of(stepped(replace(self.problem, early_rates=()), 1.0))
        study.sizes = self.study.sizes
        return study

    def _in_years(self, optimum: Optimum) -> Optimum | None:
        """The steady state of the `yearly` study that is the same as an `optimum` of the search's steps."""
        own = optimum.trajectory
        assert own.rule_prices is not None
        instance = self.yearly.cycle(1)
        z = instance.point(replace(own, rule_prices=own.rule_prices / self.step))
        return refine(instance, z, instance.p, instance.scales(self.yearly.sizes, z, instance.p), maximum=False)

    @cached_property
    def found(self) -> Search:
        """The search for steady states. A problem that depends on time has none, and a fixed policy's path shows it."""
        if uses_time(self.problem) or not self.study.has_choice:
            return Search([], [], 0)
        found = steady_states(self.study)
        return replace(found, optima=list(filter(None, map(self._in_years, found.optima))))

    def near(self, row: Trajectory, within: float) -> Optimum | None:
        """The steady state that is `within` some distance of one `row` of a path. A new one is added to those found."""
        if uses_time(self.problem):
            return None
        study = self.yearly

        def gap(state: Optimum) -> float:
            return study.distance(state.trajectory.stocks, row.stocks)

        best = min(self.found.optima, key=gap, default=None)
        if not best or gap(best) > NEAR:
            traces = np.abs(row.stocks) < SMALL * study.sizes.stocks
            new = long_run_near(study, Trajectory(np.where(traces, 0, row.stocks), row.controls), is_periodic=True)
            if new and (not best or study.distance(new.trajectory.stocks, best.trajectory.stocks) > SAME):
                self.found.optima.append(new)
                best = min(self.found.optima, key=gap)
        return best if best and gap(best) < within else None


class PathSearch:
    """The search for the best plan of some `dynamics`, of which so many `years` are reported.

    The plan `is_endless`, or ends freely after those years. It starts from other `stocks` if those are given.
    """

    def __init__(self, dynamics: Dynamics, years: float, is_endless: bool, stocks: Array | None = None) -> None:
        self.dynamics = dynamics
        problem = dynamics.problem
        self.study = dynamics.study
        if stocks is not None:
            problem = problem.starting_at(stocks)
            self.study = dynamics.study.of(stepped(problem, dynamics.step))
            self.study.sizes = dynamics.study.sizes
        self.task = Task(
            asked=problem,
            years=years,
            is_endless=is_endless,
            pace=dynamics.step / 0.3,
            sizes=self.study.sizes,
            settings=self.study.settings,
            compiled=dynamics.compiled,
        )
        self.steps = ceil(years / dynamics.step - 1e-9)
        self.plans: list[Refined] = []
        """The different optima, with the best first."""
        self.failures: list[Attempt] = []
        self.starts = 0
        if is_endless and not problem.delta and uses_time(problem):
            raise InputError(
                f"{problem.title}: without discounting, an endless plan is valued by its steady state, and a model that "
                "uses the time has none. Set a discount rate, or solve for a free end."
            )

    @cached_property
    def simulations(self) -> GlobalSearch:
        """The global search on Euler's steps."""
        task = self.task
        long_runs = [each.trajectory.stocks for each in self.dynamics.found.optima]
        final = self.steps if task.problem.final_rules else None
        return GlobalSearch(self.study, long_runs, None if task.is_endless else self.steps, final)

    def in_time(self, trajectory: Trajectory) -> Start:
        """A `trajectory` of Euler's steps as a start."""
        times = self.dynamics.step * np.arange(len(trajectory.stocks))
        return continued(linear(times, trajectory), times[-2], fastest=0)

    def approach(self, state: Optimum) -> Start:
        """The start that glides from the initial stocks to a steady `state`."""
        own = state.trajectory
        gap = self.study.transition.initial - own.stocks

        def at(times: Array) -> Trajectory:
            stocks = own.stocks + gap * np.exp(-times / self.task.pace)[:, None]
            return Trajectory(stocks, own.controls.repeat(len(times), axis=0))

        return at

    def explore(self, own: Array | None = None) -> "PathSearch":
        """Solve from all starts, among them a user's `own` controls by year."""
        study = self.study
        years = self.steps if not self.task.is_endless else self.steps + 200
        runs: list[Trajectory] = []
        if not study.has_choice:
            runs = [simulate(study.transition, NO_CHOICE, study.transition.initial, years)]
        elif not study.problem.has_rivals:
            candidates = [*self.simulations.dynamic_programming(), *self.simulations.simple_policies(2)]
            runs = [each.trajectory for each in candidates]
        for run in runs:
            self.solve(self.in_time(run))
        self.towards_steady_states()
        plain = path_starts(study.plain.transition, study.plain.sizes, years)
        for start in islice(plain, 3 * study.has_choice):
            if not self.plans:
                self.solve(self.in_time(for_all_players(study, start)))
        if own is not None:
            steps = (self.dynamics.step * np.arange(ceil(len(own) / self.dynamics.step))).astype(int)
            run = simulate(study.transition, lambda t, _: own[steps[min(t, len(steps) - 1)]], study.transition.initial, years)
            self.solve(self.in_time(run))
        return self

    def towards_steady_states(self) -> None:
        """Solve towards each steady state that no plan reaches yet. Near a Skiba point a grid cannot rank them."""
        if self.study.has_choice and (self.task.is_endless or self.task.years > 5 * self.task.pace):
            for state in living(self.study, self.dynamics.found.optima)[:6]:
                if all(each.plan.terminal is not state for each in self.plans):
                    self.solve(self.approach(state))

    def _late(self, start: Start, end: float, share: float) -> Trajectory:
        """The mean stocks and controls of a `start`, at some `share` of the way from the last change to the `end`."""
        lead = self.task.breaks[-1]
        rows = start(lead + (end - lead) * share * np.linspace(0.9, 1, 16))
        return Trajectory(rows.stocks.mean(axis=0)[None], rows.controls.mean(axis=0)[None])

    def _ends(self) -> list[float]:
        """The ends of the meshes to try in turn."""
        task = self.task
        if not task.is_endless:
            return [task.years]
        unit = min(1 / (task.problem.delta or 1e-300), _UNDISCOUNTED * task.pace)
        return [task.breaks[-1] + unit * tail for tail in horizons(0, *_TAILS)]

    def solve(self, start: Start) -> None:
        """Add the optimum near a `start`, unless it is known already."""
        if self.plans and is_late():
            return
        self.starts += 1
        report(f"solving from start {self.starts}")
        task = self.task
        for end in self._ends():
            plan = self._until(start, end)
            if isinstance(plan, Attempt):
                self.failures.append(plan)
                return
            if not task.is_endless or self._has_harmless_end(plan):
                break
            start = _continued(plan)
        else:
            self.failures.append(Attempt("runaway", "its end still counts", plan.optimum.x, plan.optimum.z))
            return
        if all(self._distance(plan, other.plan) > NEAR for other in self.plans):
            self.plans.append(Refined(plan))

    def _until(self, start: Start, end: float) -> MeshPlan | Attempt:
        """The optimum near a `start` on a first mesh up to an `end`, valued by the steady state that it leads to."""
        task = self.task
        terminal = None
        if task.is_endless:
            terminal = self.dynamics.near(self._late(start, end, 0.6), FAR if task.problem.delta else np.inf)
        for _ in range(_RESTARTS):
            edges = first_mesh(task, end, start)
            plan = solved_on(task, edges, start, terminal)
            if not isinstance(plan, Unsolved) or not plan.restart:
                break
            start = plan.restart
        if isinstance(plan, MeshPlan) and task.is_endless:
            reached = self.dynamics.near(self._late(plan.path, end, 0.6), BASIN)
            if reached and reached is not terminal:
                return solved_on(task, edges, plan.path, reached, 1e-6)
        return plan

    def gap(self, plan: MeshPlan, share: float = 0.6) -> float:
        """How far a `plan` is from its terminal steady state, at some `share` of its tail."""
        if not plan.terminal:
            return np.inf
        late = plan.path(plan.task.breaks[-1] + (plan.edges[-1] - plan.task.breaks[-1]) * share * np.linspace(0.8, 1))
        return self.study.distance(late.stocks, plan.terminal.trajectory.stocks)

    def _has_harmless_end(self, plan: MeshPlan) -> bool:
        """Whether a `plan` has come to its steady state, or what is at stake at its end has been discounted away."""
        lead = plan.task.breaks[-1]
        late = plan.weights[plan.edges[:-1] > (lead + 2 * plan.edges[-1]) / 3]
        return self.gap(plan) < SAME or bool(plan.has_value and late.max() < 2 * NEGLIGIBLE ** (2 / 3))

    def _distance(self, plan: MeshPlan, other: MeshPlan) -> float:
        times = plan.edges[:-1][plan.weights > 1e-4]
        return self.study.distance(plan.path(times).stocks, other.path(times).stocks)

    def rank(self, solution: Refined) -> tuple[float, float]:
        """What a `solution` is ranked by. For ever and without discounting, the gain of its long run comes first."""
        plan = solution.plan
        if plan.has_value or not plan.terminal:
            return 0.0, plan.value
        return plan.terminal.value, plan.value

    def best(self) -> Refined:
        """The best of the optima, on a mesh that is fine enough to say so. The others follow it in `plans`."""
        for _ in range(4):
            if len(self.plans) > 1:
                self.plans = [refined(each, ROUGH) for each in self.plans]
            self.plans.sort(key=self.rank, reverse=True)
            if not self.plans:
                raise self._failure()
            best = self.plans[0]
            if not (start := best_controls(best)):
                break
            self.solve(start)
            if max(self.plans, key=self.rank) is best:
                break
        return self.plans[0]

    def _failure(self) -> SolveError:
        study = self.study
        if self.task.is_endless and study.has_choice and not study.problem.has_rivals and self.simulations.is_unbounded():
            return study.unbounded("endless path")
        if any(each.status == "runaway" for each in self.failures):
            return SolveError(
                f"{study.title}: the plan settles in no steady state, and its late gains still count, so that the "
                "endless plan is not determined. Its value may be infinite. Raise the discount rate. "
                "The command path can also solve for a free end."
            )
        return study.failure("path", self.failures)

    def destination(self, solution: Refined) -> Optimum | None:
        """The steady state to which a `solution` leads, if it leads to one."""
        plan = solution.plan
        for end in self._ends()[1:]:
            if self.gap(plan) < NEAR or self.gap(plan) < min(BASIN, self.gap(plan, 0.3) / 2):
                return plan.terminal
            if end > plan.edges[-1]:
                longer = self._until(_continued(plan), end)
                if isinstance(longer, Attempt):
                    return None
                plan = longer
        return plan.terminal if self.gap(plan) < NEAR else None

    def summary(self) -> SearchSummary:
        """How the best plan was found."""
        study = self.study
        if not study.has_choice:
            return SearchSummary()
        summary = SearchSummary(
            method="multistart",
            starts=self.starts,
            optima=len(self.plans),
            cut_short=study.refuse_if_cut_short(self.failures, self.starts),
        )
        if study.problem.has_rivals:
            return summary
        summary = replace(summary, policies=self.simulations.simulated)
        if function := self.simulations.value_function:
            return replace(summary, method="dynamic programming", grid=function.lattice.shape)
        return summary


def _continued(plan: MeshPlan) -> Start:
    """A start for a longer horizon, from the part of a `plan` that its end does not bend."""
    return continued(plan.path, 0.4 * plan.task.breaks[-1] + 0.6 * plan.edges[-1])
