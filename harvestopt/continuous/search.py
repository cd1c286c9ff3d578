"""The best plan of a continuous problem, and the steady state to which it leads.

The global search runs on Euler's steps. Each of its plans, and the way to each steady state, is a start for a solve by
collocation, and the optima are ranked on meshes that are fine enough to tell them apart. Where other controls give the
best one's Hamiltonian a higher value, or where a player has a better reply, that is a new start.
"""

from functools import cached_property
from itertools import islice
from math import ceil

import numpy as np

from harvestopt.continuous.dynamics import Dynamics
from harvestopt.continuous.euler import instant, parameters_at, rows_of, stepped
from harvestopt.continuous.hamiltonian import best_controls
from harvestopt.continuous.local_solve import Unsolved, solved_on
from harvestopt.continuous.mesh import errors_of, first_mesh
from harvestopt.continuous.piecewise import Start, continued, linear
from harvestopt.continuous.plan import MeshPlan, Task
from harvestopt.continuous.refinement import ROUGH, Refined, refined
from harvestopt.continuous.replies import better_reply
from harvestopt.deadline import is_late
from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.model.problem import broken_at_start, uses_time
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import horizons
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import living
from harvestopt.paths.optimization.starts import path_starts
from harvestopt.paths.optimization.steady import for_all_players
from harvestopt.paths.optimization.tolerances import BASIN, FAR, NEAR, NEGLIGIBLE, SAME
from harvestopt.progress import report

_TAIL = 18
"""The first tail after the reported time lasts so many times 1/δ, or so many times `_SETTLING` if that is shorter."""
_SETTLING = 10
"""In units of the pace."""
_LONGEST = 9
"""The longest tail is so many times as long as the longer of the two."""
_RESTARTS = 3
_ROUNDS = 4
_LATE = 15
"""The last elements of a mesh, whose error is taken for that of its tail."""
_SIMULATED = 200
"""The steps of a start that follow the reported time."""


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
        for rule in problem.rules:
            if broken_at_start(problem, rule):
                raise InfeasibleError(
                    f"{problem.title}: the problem is infeasible. The initial stocks break the rule {rule.name} at "
                    "time 0. Loosen the rule, or let it start later."
                )
        if is_endless and not (problem.delta or dynamics.is_autonomous):
            raise InputError(
                f"{problem.title}: without discounting, an endless plan is valued by its steady state, and a model "
                "that uses the time has none. Set a discount rate, or solve for a free end."
            )
        self.task = Task(
            asked=problem,
            years=years,
            is_endless=is_endless,
            pace=dynamics.pace,
            sizes=self.study.sizes,
            settings=dynamics.settings,
            compiled=dynamics.compiled,
        )
        self.steps = ceil(years / dynamics.step - 1e-9)
        self.plans: list[Refined] = []
        """The different optima. `best` puts the best first."""
        self.failures: list[Attempt] = []
        self.starts = 0
        self.is_complete = True
        """Whether the best plan of the global search has been solved from."""

    @cached_property
    def simulations(self) -> GlobalSearch:
        """The global search on Euler's steps."""
        task = self.task
        long_runs = [each.trajectory.stocks for each in self.dynamics.found.optima]
        final = self.steps if task.problem.final_rules else None
        return GlobalSearch(self.study, long_runs, None if task.is_endless else self.steps, final)

    def explore(self, own: Array | None = None) -> "PathSearch":
        """Solve from all starts, among them a user's `own` controls by year."""
        study = self.study
        transition = study.transition
        in_time = self.dynamics.in_time
        steps = self.steps + _SIMULATED * self.task.is_endless
        if not study.has_choice:
            if not self.solve(in_time(simulate(transition, NO_CHOICE, transition.initial, steps))):
                self.solve(self._integrated())
        elif not study.problem.has_rivals:
            candidates = [*self.simulations.dynamic_programming(), *self.simulations.simple_policies(2)]
            self.is_complete = self.solve(in_time(candidates[0].trajectory)) or candidates[0].worth == -np.inf
            for each in candidates[1:]:
                self.solve(in_time(each.trajectory))
        self.towards_steady_states()
        for start in islice(path_starts(study.plain.transition, study.plain.sizes, steps), 3 * study.has_choice):
            if not self.plans:
                self.solve(in_time(for_all_players(study, start)))
        if own is not None:
            by_step = own.take((self.dynamics.step * np.arange(steps)).astype(int), axis=0, mode="clip")
            run = simulate(transition, lambda step, _: by_step[step], transition.initial, steps)
            self.solve(in_time(run))
        return self

    @np.errstate(all="ignore")
    def _integrated(self) -> Start:
        """The path of a fixed policy by Runge and Kutta's method. Euler's steps make stocks that cycle spiral out."""
        from scipy.integrate import solve_ivp

        problem = self.task.asked
        transition = instant(problem)

        def rates(time: float, stocks: Array) -> Array:
            return transition.step(stocks, np.empty(0), rows_of(parameters_at(problem, np.array([time])))[0]).after

        tolerance = 1e-9 * self.task.sizes.stocks
        run = solve_ivp(rates, (0, self.ends[0]), transition.initial, rtol=1e-5, atol=tolerance)
        return linear(run.t, Trajectory(run.y.T, np.empty((len(run.t), 0))))

    def towards_steady_states(self) -> None:
        """Solve towards each steady state that no plan reaches yet. Near a Skiba point a grid cannot rank them."""
        for state in living(self.study, self.dynamics.found.optima)[: 6 * self.study.has_choice]:
            if all(each.plan.terminal is not state for each in self.plans):
                self.solve(self._approach(state.trajectory))

    def _approach(self, state: Trajectory) -> Start:
        """The start that glides from the initial stocks to a steady `state`."""
        gap = self.study.transition.initial - state.stocks

        def at(times: Array) -> Trajectory:
            stocks = state.stocks + gap * np.exp(-times / self.task.pace)[:, None]
            return Trajectory(stocks, state.controls.repeat(len(times), axis=0))

        return at

    def _inside(self, start: Start) -> Start:
        """A `start` that keeps its stocks away from 0. One of Euler's steps can take a whole stock, as no rate can."""
        least = NEAR * np.abs(self.study.transition.initial) * (self.study.transition.stock_bounds()[0] == 0)

        def at(times: Array) -> Trajectory:
            own = start(times)
            return Trajectory(np.where(least > 0, np.fmax(own.stocks, least), own.stocks), own.controls)

        return at

    @cached_property
    def ends(self) -> list[float]:
        """The ends of the meshes to try in turn."""
        task = self.task
        if not task.is_endless:
            return [task.years]
        settling = _SETTLING * task.pace
        unit, longer = sorted([1 / task.problem.delta if task.problem.delta else 3 * settling, settling])
        return [task.breaks[-1] + unit * tail for tail in horizons(0, _TAIL, ceil(_TAIL * _LONGEST * longer / unit))]

    def solve(self, start: Start) -> bool:
        """Add the optimum near a `start`, unless it is known already. Tells whether there is one."""
        if self.plans and is_late():
            return True
        self.starts += 1
        report(f"solving from start {self.starts}")
        for end in self.ends:
            plan = self.until(start, end)
            if isinstance(plan, Attempt):
                plan = self.until(self._inside(start), end, 1e-2)
            if isinstance(plan, Attempt):
                self.failures.append(plan)
                return False
            if not self.task.is_endless or self._has_harmless_end(plan):
                self._keep(Refined(plan))
                return True
            start = beyond(plan)
        self.failures.append(Attempt("runaway", "its end still counts", np.empty(0), np.empty(0)))
        return False

    def _keep(self, solution: Refined) -> None:
        plan = solution.plan
        times = plan.edges[:-1][plan.weights > 1e-4]
        stocks = plan.path(times).stocks
        if all(self.study.distance(stocks, other.plan.path(times).stocks) > NEAR for other in self.plans):
            self.plans.append(solution)

    def until(self, start: Start, end: float, barrier: float = 1e-4) -> MeshPlan | Attempt:
        """The optimum near a `start` on a first mesh up to an `end`, valued by the steady state that it leads to."""
        task = self.task

        def leads_to(own: Start, within: float) -> Optimum | None:
            rows = own(task.breaks[-1] + (end - task.breaks[-1]) * np.linspace(0.5, 0.6, 16))
            return self.dynamics.near(
                Trajectory(rows.stocks.mean(axis=0)[None], rows.controls.mean(axis=0)[None]), within
            )

        terminal = leads_to(start, FAR if task.problem.delta else np.inf) if task.is_endless else None
        for _ in range(_RESTARTS):
            edges = first_mesh(task, end, start)
            plan = solved_on(task, edges, start, terminal, barrier)
            if not isinstance(plan, Unsolved) or not plan.restart:
                break
            start = plan.restart
        if isinstance(plan, MeshPlan) and task.is_endless:
            reached = leads_to(plan.path, BASIN)
            if reached is not terminal and (reached or task.problem.delta):
                return solved_on(task, edges, plan.path, reached, 1e-6)
        return plan

    def _gap(self, plan: MeshPlan, share: float = 0.6) -> float:
        """How far a `plan` is from its terminal steady state, at some `share` of its tail."""
        if not plan.terminal:
            return np.inf
        lead = plan.task.breaks[-1]
        late = plan.path(lead + (plan.edges[-1] - lead) * share * np.linspace(0.8, 1))
        return self.study.distance(late.stocks, plan.terminal.trajectory.stocks)

    def _has_harmless_end(self, plan: MeshPlan) -> bool:
        """Whether a `plan` has come to its steady state, or what is at stake at its end has been discounted away."""
        late = plan.weights[plan.edges[1:] > (plan.task.breaks[-1] + 2 * plan.edges[-1]) / 3]
        has_faded = late.max() < 2 * NEGLIGIBLE ** (2 / 3)
        # With no steady state nothing is paid for the time after the end, not even a constant in the gain.
        is_paid = plan.terminal or plan.factors[-1] < NEGLIGIBLE * plan.factors[plan.reported]
        return self._gap(plan) < 10 * SAME or bool(plan.has_value and has_faded and is_paid)

    def best(self) -> Refined:
        """The best of the optima, on a mesh that is fine enough to say so. The others follow it in `plans`."""
        refuted = False
        for _ in range(_ROUNDS):
            found = self.plans
            self.plans = []
            for each in sorted((refined(each, ROUGH) for each in found), key=_rank, reverse=True):
                self._keep(each)
            if not self.plans:
                break
            best = self.plans[0]
            if self.task.problem.regime.given:
                if not (start := better_reply(self.dynamics, self.study, best.plan)[1]):
                    return best
                refuted = True
                self.solve(start)
                self.plans.remove(best)
            elif (
                best.chatters
                or not ((start := best_controls(best)) and self.solve(start))
                or len(self.plans) == len(found)
            ):
                return best
        if refuted:
            raise SolveError(
                f"{self.study.title}: no equilibrium was found. Against each path that meets the conditions of one, "
                "a decision maker has a better plan."
            )
        if not self.plans:
            raise self._failure()
        return max(self.plans, key=_rank)

    def _failure(self) -> SolveError:
        study = self.study
        is_searched = self.task.is_endless and study.has_choice and not study.problem.has_rivals
        if is_searched and self.simulations.is_unbounded():
            return study.unbounded("endless path")
        if any(each.status == "runaway" for each in self.failures):
            return SolveError(
                f"{study.title}: the plan settles in no steady state, and its late gains still count, so that the "
                "endless plan is not determined. Its value may be infinite. Raise the discount rate. "
                "The command path can also solve for a free end."
            )
        error = study.failure("path", self.failures)
        starts_empty = (study.transition.initial == 0) & ~self.task.can_vanish
        if starts_empty.any() and uses_time(self.task.problem) and not self.task.problem.rules:
            name = list(self.task.problem.spec.stocks)[starts_empty.argmax()]
            return SolveError(
                f"{study.title}: no path was found. {name} starts at 0, and a mesh cannot follow a steep rise from "
                f"nothing. Give {name} a small initial value."
            )
        return error

    def destination(self, solution: Refined) -> Optimum | None:
        """The steady state to which a `solution` leads, if it leads to one."""
        plan = solution.plan
        for end in [each for each in self.ends if each > plan.edges[-1]]:
            # The wide elements of a tail keep the stocks off their steady state by their own error.
            near = NEAR + 3 * np.median(errors_of(plan, ())[-_LATE:])
            if self._gap(plan) < min(BASIN, max(near, self._gap(plan, 0.3) / 2)):
                return plan.terminal
            longer = self.until(beyond(plan), end)
            if isinstance(longer, Attempt):
                return None
            plan = longer
        return plan.terminal if self._gap(plan) < NEAR else None


def _rank(solution: Refined) -> tuple[float, float]:
    """What a `solution` is ranked by. For ever and without discounting, the gain of its long run comes first."""
    plan = solution.plan
    if plan.has_value or not plan.terminal:
        return 0.0, plan.value
    return plan.terminal.value, plan.value


def beyond(plan: MeshPlan) -> Start:
    """A start for a longer horizon, from the part of a `plan` that its end does not bend."""
    return continued(plan.path, 0.4 * plan.task.breaks[-1] + 0.6 * plan.edges[-1])
