"""The exact rule. From any stocks the grid's rule gives a start in the right basin, which is polished as a path is."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.dynamics.trajectory import Run
from harvestopt.errors import SolveError
from harvestopt.feedback.policy.certain.grid_rule import GridRule
from harvestopt.feedback.policy.rule import VALUE, Answers, OptimalRule, known_stocks
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.long_run import best_destination, best_first_stage, long_runs
from harvestopt.paths.optimization.nearby import Start, polished
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series, values_of
from harvestopt.paths.optimization.terminal import Plan, extended, phases
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, FAR, NEAR
from harvestopt.progress import report

_BATCH = 128
_SEARCHES = 10
"""The most rows of one call that get the whole search of `path`, since the grid's plan could not be polished."""


def first_horizon(study: Study) -> int:
    """The years to solve at first in a `study`. A free end's pattern is found on a short horizon, and extended."""
    stage = best_first_stage(study)
    return stage.years if stage.terminal else min(stage.years, study.problem.last_change + 70)


def start_of_best_path(study: Study) -> Start:
    """The best path of a `study`, as a start for the plans from other stocks."""
    stage = best_first_stage(study)
    years = first_horizon(study)
    return extended(stage.optimum.trajectory, min(stage.years, years) * 2 // 3, years, stage.terminal), stage.terminal


def searched(study: Study, stocks: Array) -> Plan | None:
    """The plan that the whole search of `path` finds in a `study` from other `stocks`, if it finds one."""
    with suppress(SolveError):
        return best_plan(study.of(study.problem.starting_at(stocks)), 1, "infinite")
    return None


class ExactRule(OptimalRule):
    """The best plan from any stocks within a grid.

    Parameters
    ----------
    grid : GridRule
        It gives the starts.
    long_runs : sequence of Optimum
        The steady states and cycles that a plan can end in.
    """

    def __init__(self, grid: GridRule, long_runs: Sequence[Optimum]) -> None:
        self.grid = grid
        self.function = grid.function
        self.study = grid.study
        self.long_runs = long_runs
        self.terminals = phases(long_runs)
        self.years = first_horizon(grid.study)
        self.follows_path = False
        """Whether every plan also starts from the best path of the initial stocks, which the grid has missed."""

    def widened(self, stocks: Array) -> "ExactRule":
        wider = ExactRule(GridRule(self.study, np.vstack([self.grid.known, stocks])), self.long_runs)
        wider.follows_path = self.follows_path
        return wider

    def starts(self, runs: Run) -> list[Start]:
        """Each of the grid's `runs`, with the long run that its last years are closest to, if any is close."""
        runs = self.grid.priced(runs)
        dates = np.arange(self.years + 1)[-16:]
        gaps = [
            self.grid.gaps(runs.stocks[dates], each.cycle.stocks[each.rows(dates), None]).mean(axis=0)
            for each in self.terminals
        ]
        far = np.full(runs.stocks.shape[1], FAR if self.study.problem.delta else np.inf)
        terminals = [*self.terminals, None]
        return [(runs.select(i), terminals[nearest]) for i, nearest in enumerate(np.argmin([*gaps, far], axis=0))]

    def _rivals(self, runs: Run) -> Iterator[tuple[int, Start]]:
        """The grid can put stocks on the wrong side of a Skiba point. These are starts on the other side, by row."""
        grid = self.grid
        stocks = runs.stocks[0]
        count, n = stocks.shape
        if self.follows_path:
            yield from enumerate([start_of_best_path(self.study)] * count)
        if n > FINE:
            if len(self.long_runs) > 1:
                for terminal in self.terminals:
                    yield from ((i, (terminal.approach(row, self.years), terminal)) for i, row in enumerate(stocks))
            return
        steps = 2 * np.vstack([np.eye(n), -np.eye(n)])[:, None] * grid.grid.cells(stocks)
        lowest = np.minimum(stocks, grid.box.low + steps.max(axis=0) / 2)
        near = (stocks + steps).clip(lowest, grid.box.high).reshape(-1, n)
        rows = np.tile(np.arange(count), 2 * n)
        apart = grid.gaps(grid.move(near).after, runs.stocks[1, rows]) > 3 * grid.gaps(near, stocks[rows]) + NEAR / 4
        if apart.any():
            yield from zip(rows[apart].tolist(), self.starts(grid.run(near[apart], self.years)), strict=True)

    def plans(self, stocks: Array) -> list[Plan | None]:
        """The best plan from each row of `stocks`. None where no optimum is confirmed that is as good as the grid's."""
        problem = self.study.problem
        runs = self.grid.run(stocks, self.years)
        barred = self.grid.is_barred(runs, 1)
        tried = [(i, start) for i, start in (*enumerate(self.starts(runs)), *self._rivals(runs)) if not barred[i]]
        rows = [i for i, _ in tried]
        # What follows the simulated years is known only from the grid, and may be overrated.
        later = problem.discounting.factors(self.years) * self.function(runs.stocks[-1], self.years)
        assured = self.grid.worth(runs) - BASIN * np.abs(later)
        assured[runs.violations.any(axis=0) | (problem.delta <= 0)] = -np.inf
        found: list[list[Plan]] = [[] for _ in stocks]
        for i, plan in zip(rows, polished(self.study, stocks[rows], [start for _, start in tried]), strict=True):
            if plan and plan.shortfall(assured[i]) <= BETTER:
                found[i].append(plan)
        return [max(plans, key=lambda plan: (plan.worth, plan.optimum.value), default=None) for plans in found]

    def first_year(self, stocks: Array, *, priced: bool = True) -> Answers:
        """The first year of the exact plan from each row of `stocks`, or else the grid's figures."""
        answers = Answers.blank(len(stocks))
        searches = 0
        for first in range(0, len(stocks), _BATCH):
            report(f"solving from point {first + 1:,} of {len(stocks):,}")
            for i, plan in enumerate(self.plans(stocks[first : first + _BATCH]), first):
                # An empty stock may have no finite price, and then no search confirms its plan.
                if not plan and searches < _SEARCHES and stocks[i].all() and not self.grid.move(stocks[[i]]).violation:
                    plan = searched(self.study, stocks[i])
                    searches += 1
                if plan and plan.optimum.confirmed:
                    columns = (series if priced else values_of)(plan.optimum, 1)
                    if self.study.problem.delta > 0:
                        columns[VALUE] = np.array([plan.optimum.value])
                    answers.put([i], Answers(columns, np.array(["exact"])))
        rest = answers.status != "exact"
        if rest.any():
            answers.put(rest, self.grid.answers(stocks[rest], self.years))
        answers.columns.update(zip(self.study.problem.spec.stocks, stocks.T, strict=True))
        return answers


def exact_rule(study: Study, wanted: Array) -> ExactRule:
    """The rule of a `study` for some `wanted` rows of stocks, with no search for its basins."""
    terminal = best_destination(study).terminal
    ends = list(long_runs(study).optima)
    if terminal and terminal.optimum not in ends:
        ends.append(terminal.optimum)
    return ExactRule(GridRule(study, np.vstack([known_stocks(study), wanted])), ends)
