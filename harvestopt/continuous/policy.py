"""The feedback rule of a continuous problem. Each answer is the first instant of the best path from its stocks.

A wide grid on Euler's steps gives the starts, and shows where the long run may change along a stock.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.bellman.approximation import MAX_STOCKS
from harvestopt.continuous.dynamics import Dynamics
from harvestopt.continuous.euler import instant
from harvestopt.continuous.refinement import converged
from harvestopt.continuous.search import PathSearch
from harvestopt.continuous.solve import figures_of, path
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.feedback.policy.certain.grid_rule import GridRule
from harvestopt.feedback.policy.points import over_points
from harvestopt.feedback.policy.result import FeedbackRule
from harvestopt.feedback.policy.rule import (
    VALUE,
    Answers,
    LongRun,
    OptimalRule,
    Survey,
    Threshold,
    endless,
    omissions,
    refuse_without_rule,
)
from harvestopt.feedback.policy.solve import PolicyRecord, PolicySolver
from harvestopt.model.problem import uses_time
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import is_extinct
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.summary import series
from harvestopt.paths.optimization.tolerances import BASIN, NEAR
from harvestopt.progress import step
from harvestopt.wording import amount

MOST_ROWS = 1000
_RUN = 300
"""The steps for which the grid's rule is run."""
_LINE = 40
"""The number of levels of a stock from which it is run."""
_CLOSE = 1e-6
"""A threshold is located to this share of its stock's size."""
_TIMES = np.array([0.0, 1.0])


class TimeRule(OptimalRule):
    """The best plan of some `dynamics` from any stocks. The grid covers some `known` rows of them."""

    def __init__(self, dynamics: Dynamics, known: Array) -> None:
        self.dynamics = dynamics
        self.grid = None
        study = dynamics.study
        if study.transition.n <= MAX_STOCKS:
            states = [each.trajectory.stocks for each in dynamics.found.optima]
            self.grid = GridRule(
                study, np.vstack([known, *states, study.sizes.stocks.clip(*study.transition.stock_bounds(0))])
            )
            self.function = self.grid.function

    def covers(self, stocks: Array, year: int = 0) -> Mask:
        return np.ones(len(stocks), dtype=bool)

    def widened(self, stocks: Array) -> "TimeRule":
        return self

    def search(self, stocks: Array) -> PathSearch:
        """The search for the best plan from one row of `stocks`, once it has solved from its starts."""
        search = PathSearch(self.dynamics, 1.0, True, stocks)
        if self.grid and self.grid.box.covers(stocks[None])[0]:
            search.solve(self.dynamics.in_time(self.grid.run(stocks[None], _RUN).select(0)))
            search.towards_steady_states()
        return search if search.plans else search.explore()

    def first_year(self, stocks: Array, *, priced: bool = True, passed: type[SolveError] = InfeasibleError) -> Answers:
        """The answers at rows of `stocks`. A row is blank if its search ends in an error that is to be `passed`."""
        if len(stocks) > MOST_ROWS:
            raise InputError(f"In continuous time each row is a search for a path. Ask for at most {MOST_ROWS:,} rows.")
        names = list(self.dynamics.problem.spec.stocks)
        answers = Answers.blank(len(stocks))
        for i, row in enumerate(stocks):
            try:
                with step(f"point {i + 1} of {len(stocks)}"):
                    solution = converged(self.search(row).best())
            except passed:
                continue
            except SolveError as error:
                where = ", ".join(f"{name} = {amount(level)}" for name, level in zip(names, row, strict=True))
                raise type(error)("The rule stopped at {where}.\n{cause}", where=where, cause=error.notice) from error
            values, prices = figures_of(solution, _TIMES[:1])
            worth = solution.plan.value if solution.plan.has_value else np.nan
            answers.put([i], Answers({**values, **prices, VALUE: np.array([worth])}, np.array(["exact"])))
        answers.columns.update(zip(names, stocks.T, strict=True))
        return answers

    def overview(self, stocks: Array) -> Answers:
        return self.first_year(stocks, passed=SolveError)

    def _destination(self, stocks: Array) -> tuple[Optimum | None, PathSearch | None]:
        """The steady state to which the best plan from one row of `stocks` leads, and the search that says so."""
        try:
            search = self.search(stocks)
            return search.destination(search.best()), search
        except SolveError:
            return None, None

    def basins(self, j: int) -> list[tuple[Array, Optimum]]:
        """Rows along the stock `j`, each with its long run: the two ends, and each side of a change on the grid."""
        assert self.grid
        rows = self.grid.line(j, _LINE)
        runs = self.grid.run(rows, _RUN, greedy=1)
        rows = rows[is_open := ~self.grid.is_barred(runs, 1)]
        late = zip(runs.stocks[-16:, is_open].mean(axis=0), runs.controls[-16:, is_open].mean(axis=0), strict=True)
        ends = [self.dynamics.near(Trajectory(stocks[None], controls[None]), BASIN) for stocks, controls in late]
        # The grid shows only where to look, and the exact plans decide.
        places = [i for i, end in enumerate(ends) if i in (0, len(ends) - 1) or not ends[i - 1] is end is ends[i + 1]]
        found = [(rows[i], self._destination(rows[i])[0]) for i in places[:: 1 + len(places) // 12]]
        return [(row, state) for row, state in found if state]

    def threshold(
        self, j: int, below: tuple[Array, Optimum], above: tuple[Array, Optimum]
    ) -> tuple[float, bool] | None:
        """The level of the stock `j` at which the long run changes, between a row `below` and one `above`.

        Also tells whether the controls jump there. They do where plans to both long runs are worth the same, which
        Newton's method finds, since a value's slope is the price. Otherwise the interval is halved.
        """
        row = below[0].copy()
        low, high = below[0][j], above[0][j]
        level = (low + high) / 2
        close = _CLOSE * min(max(abs(low), abs(high)), 10 * self.dynamics.study.sizes.stocks[j])
        known: dict[Optimum | None, Any] = {}
        while high - low > close:
            row[j] = level
            try:
                search = self.search(row)
                for start in known.values():
                    search.solve(start.path)
                state = search.destination(search.best())
            except SolveError:
                return None
            plans = {each.plan.terminal: each.plan for each in reversed(search.plans)}
            known |= {end: plan for end, plan in plans.items() if end in (below[1], above[1])}
            if state is below[1]:
                low = level
            elif state is above[1]:
                high = level
            else:
                # The plan stays at the unstable steady state that divides the two, or hardly leaves it.
                is_unstable = state and self.dynamics.study.distance(state.trajectory.stocks, row) < NEAR
                return (float(state.trajectory.stocks[0, j]), False) if state and is_unstable else None
            level = (low + high) / 2
            if below[1] in plans and above[1] in plans and self.dynamics.problem.delta:
                one, other = plans[below[1]], plans[above[1]]
                move = (other.value - one.value) / (one.path.prices[0, 0, j] - other.path.prices[0, 0, j])
                if abs(move) < 10 * close:
                    return float(row[j] + move), True
                if low < row[j] + move < high:
                    level = row[j] + move
        return float(level), False


def eigenvalues(problem: Problem, state: Optimum) -> Any:
    """The rates at which the optimal dynamics of a `problem` approach a steady `state`, with the slowest first.

    They are the stable half of the eigenvalues of the equations of the stocks and the costates. There are none where a
    rule binds, or where a control is singular and so brings a stock back in a finite time.
    """
    own = state.trajectory
    assert own.prices is not None and own.rule_prices is not None
    transition = instant(problem)
    n = transition.n
    x, u, p = transition.symbolic["step"].sx_in()
    rates, gain, _ = transition.symbolic["step"](x, u, p)
    prices = ca.SX.sym("prices", n)
    curvature = ca.densify(ca.hessian(gain + ca.dot(prices, rates), ca.vertcat(x, prices, u))[0])
    point = (own.stocks[0], own.controls[0], transition.parameters(), own.prices[0])
    hessian = call(ca.Function("curvature", [x, u, p, prices], [curvature]), *point)[0].reshape(
        2 * n + transition.k, -1
    )
    low, high = transition.control_bounds()
    free = 2 * n + np.flatnonzero((low < own.controls[0]) & (own.controls[0] < high))
    among = hessian[np.ix_(free, free)]
    if (
        own.rule_prices.any()
        or not np.isfinite(hessian).all()
        or np.linalg.matrix_rank(among if free.size else 0) < free.size
    ):
        return None
    reduced = hessian[: 2 * n, : 2 * n] - hessian[: 2 * n, free] @ np.linalg.solve(among, hessian[free, : 2 * n])
    system = np.vstack([reduced[n:], problem.delta * np.eye(2 * n)[n:] - reduced[:n]])
    return np.sort(np.linalg.eigvals(system).astype(complex).round(9))[:n][::-1]


class TimePolicySolver(PolicySolver):
    """The way to the rule of one continuous `problem`, with IPOPT's `settings`."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        refuse_without_rule(problem)
        self.asked = problem
        self.problem = endless(problem)
        self.transition = instant(self.problem)
        self.dynamics = Dynamics(self.problem, settings)

    def first_year(self, problem: Problem | None = None) -> SolutionRecord:
        return path(PathSearch(self.dynamics, 1.0, True).explore(), _TIMES)

    def certain_rule(self, record: PolicyRecord) -> TimeRule:
        return TimeRule(self.dynamics, np.vstack([self.transition.initial, record.points]))

    def solve(self, over: Any, seed: int) -> tuple[OptimalRule, PolicyRecord]:
        names, points = over_points(self.transition, over)
        first = self.first_year()
        search = first.evidence.search
        reached = search.destination(search.plans[0])
        rule = TimeRule(self.dynamics, np.vstack([self.transition.initial, points]))
        ends = [reached] if reached else []
        thresholds = []
        notices = [*first.notices, *self._omissions()]
        for j, name in enumerate(self.problem.spec.stocks if rule.grid and self.dynamics.is_autonomous else ()):
            basins = rule.basins(j)
            ends = list(dict.fromkeys([*ends, *(state for _, state in basins)]))
            for below, above in pairwise(basins):
                if below[1] is not above[1] and self._are_apart(below[1], above[1], j):
                    found = rule.threshold(j, below, above)
                    level, jumps = found or ((below[0][j] + above[0][j]) / 2, False)
                    thresholds.append(
                        Threshold(name, level, ends.index(below[1]), ends.index(above[1]), jumps, bool(found))
                    )
                    if not found:
                        words = "The threshold of {name} is only known to lie between {low:.4g} and {high:.4g}."
                        notices.append(
                            Notice("approximate_threshold", words, name=name, low=below[0][j], high=above[0][j])
                        )
        mean_gain = None if self.problem.delta or not reached else reached.value
        survey = Survey(
            initial=Answers.of_path(first),
            mean_gain=mean_gain,
            thresholds=thresholds,
            long_runs=[self._long_run(state, state is reached) for state in ends],
            accuracy={
                "grid": rule.grid_ranges() if rule.grid else {},
                "present_value": first.present_value,
                "mesh_error": first.mesh_error and first.mesh_error._asdict(),
            },
            notices=tuple(notices),
        )
        rows = rule.answers(points)
        return rule, PolicyRecord(
            has_shocks=False,
            is_compared=False,
            certain=first,
            certain_gain=mean_gain,
            survey=survey,
            over=names,
            points=points,
            rows=rows,
            certain_rows=rows,
            decisions=None,
            notices=(*notices, *rows.notices),
        )

    def _are_apart(self, one: Optimum, other: Optimum, j: int) -> bool:
        """Whether two long runs are no neighbours in a continuum, as they are where the stock `j` is conserved."""
        return (
            not self.dynamics.study.conserved
            and self.dynamics.study.distance(one.trajectory.stocks, other.trajectory.stocks) > NEAR
        )

    def _omissions(self) -> Iterator[Notice]:
        yield from omissions(self.asked)
        if uses_time(self.problem):
            yield Notice(
                "first_year_rule", "The model uses the time. This is the rule at time 0, and later ones differ."
            )

    def _long_run(self, state: Optimum, from_initial: bool) -> LongRun:
        prices = series(state, 1) | self.dynamics.empty_prices(state)
        values = {name: prices.pop(name) for name in self.transition.names}
        kind = "extinction" if is_extinct(self.dynamics.yearly, state) else "steady"
        return LongRun(kind, 1, values, prices, state.value, eigenvalues(self.problem, state), from_initial)


class TimeFeedbackRule(FeedbackRule):
    """The `FeedbackRule` of a model in continuous time. Its controls are rates at the instant of the stocks."""

    @cached_property
    def _solver(self) -> PolicySolver:
        return TimePolicySolver(self._problem, self._settings)
