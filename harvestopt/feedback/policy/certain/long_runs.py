"""Where the rule leads: its long runs, their basins, and the eigenvalues of the optimal dynamics there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.feedback.policy.certain.exact import ExactRule
from harvestopt.feedback.policy.certain.grid_rule import GridRule
from harvestopt.feedback.policy.rule import LongRun
from harvestopt.model.problem import lasting
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.horizon import SLOPES
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.long_run import best_destination
from harvestopt.paths.optimization.multistart import is_extinct
from harvestopt.paths.optimization.nearby import Start, polished
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition
from harvestopt.paths.optimization.tolerances import BASIN, NEAR, SAME, SMALL

UNKNOWN = -1
"""The number that stands for a long run where none was identified."""
BARRED = -2
"""The number that stands for a long run where no plan is feasible."""
_SEARCHES = 6
"""The most paths that are searched for, to identify what the grid's rule settles in."""
_STAGE = 60
_STAGES = 40
"""The rule is run in stages of so many years, up to so many times, until the range of the stocks stays the same."""
_STEP = 1e-4
"""The share by which a stock is moved, for the slopes of the optimal dynamics."""


class Basins:
    """The long runs of a `grid`'s rule. The first is that of the initial stocks, if it is known.

    The rule is run until it settles. Each place in which it does so is identified by the exact best path from the
    middle of its basin, so that an artefact of the grid is never reported.
    """

    def __init__(self, grid: GridRule) -> None:
        self.grid = grid
        self.study = grid.study
        self.long_runs: list[Optimum | None] = []
        """None stands for stocks that decay towards 0, where the equations have no steady state."""
        self._attractors: list[tuple[Array, int]] = []
        """Rows of stocks that the grid's rule keeps returning to, with the number of their long run."""
        self._searches = 0
        self.initial = self._number(best_destination(self.study))
        for own in self.long_runs:
            self._attractors.append((own.trajectory.stocks if own else 0 * grid.sizes[None], self.initial))

    def _number(self, plan: Plan) -> int:
        """The number of the long run in which a `plan` ends. A new one is added to the list."""
        study = self.study
        found = plan.long_run.optimum if plan.long_run else None
        if not found and not study.is_extinct(plan.far_stocks, SAME):
            return UNKNOWN
        for number, known in enumerate(self.long_runs):
            if all(each is None or is_extinct(study, each) for each in (found, known)):
                return number
            if found and known and len(found.gains) == len(known.gains):
                ends = [np.sort(each.trajectory.stocks, axis=0) for each in (found, known)]
                if study.distance(*ends) < SMALL:
                    return number
        self.long_runs.append(found)
        return len(self.long_runs) - 1

    def _identified(self, stocks: Array) -> int:
        self._searches += 1
        try:
            return self._number(best_destination(self.study.of(self.study.problem.starting_at(stocks))))
        except SolveError:
            return UNKNOWN

    @np.errstate(all="ignore")
    def _settled(self, stocks: Array) -> tuple[Array, Indices]:
        """The last years under the rule, by year and row of `stocks`; and the rows from which it is feasible."""
        grid = self.grid
        year = _STAGE + grid.feasible.last_change
        runs = grid.run(stocks, year, greedy=1)
        barred = grid.is_barred(runs, 1)
        late = runs.stocks[-_STAGE:].copy()
        moving = np.flatnonzero(~barred)
        for _ in range(_STAGES):
            if not len(moving):
                break
            before = late[:, moving]
            runs = grid.run(before[-1], _STAGE, year, greedy=0)
            late[:, moving] = now = runs.stocks[1:]
            barred[moving] = (runs.violations > SAME).mean(axis=0) > 0.5
            change = np.maximum(*(grid.gaps(end(before, axis=0), end(now, axis=0)) for end in (np.min, np.max)))
            # A tiny stock that grows hardly moves, and yet has not settled.
            growing = (np.abs(now).max(axis=0) > (1 + NEAR) * np.abs(before).max(axis=0)).any(axis=1)
            moving = moving[((change > NEAR / 4) | growing) & grid.box.covers(now[-1] / 10)]
        return late, np.flatnonzero(~barred)

    def of(self, stocks: Array) -> Indices:
        """The number of the long run to which each row of `stocks` leads."""
        late, rows = self._settled(stocks)
        numbers = np.full(len(stocks), BARRED)
        numbers[rows] = UNKNOWN
        turn = 0
        while len(rows):
            if turn == len(self._attractors):
                attractor = late[:, rows[len(rows) // 2]]
                members = rows[self._gaps(late[-1, rows], attractor) < BASIN / 2]
                if self._searches >= _SEARCHES or not len(members):
                    break
                middle = members[np.argsort(self._gaps(stocks[members], attractor))[len(members) // 2]]
                self._attractors.append((attractor, self._identified(stocks[middle])))
            attractor, number = self._attractors[turn]
            there = self._gaps(late[-1, rows], attractor) < BASIN / 2
            numbers[rows[there]] = number
            rows = rows[~there]
            turn += 1
        return numbers

    def are_apart(self, stocks: Array) -> bool:
        """Whether two rows of `stocks` settle far from each other, as neighbours in a continuum of long runs do not."""
        late = self._settled(stocks)[0]
        return self._gaps(late[:, 0], late[:, 1]).max() > NEAR

    def _gaps(self, stocks: Array, attractor: Array) -> Array:
        return self.grid.gaps(stocks[:, None], attractor).min(axis=1)


def described(rule: ExactRule, basins: Basins) -> Iterator[LongRun]:
    """The long runs of a `rule`'s `basins`, with their values, prices and eigenvalues."""
    study = rule.study
    problem = study.problem
    if problem.last_change:
        study = study.of(lasting(problem, study.transition.initial))
    for number, optimum in enumerate(basins.long_runs):
        roots = _eigenvalues(rule, study, optimum)
        from_initial = number == basins.initial
        if not optimum:
            empty = {name: np.zeros(1) for name in problem.spec.stocks}
            yield LongRun("extinction", 1, empty, {}, None, roots, from_initial)
            continue
        period = len(optimum.gains)
        prices = series(optimum, period)
        values = {name: prices.pop(name) for name in study.transition.names}
        kind = "steady" if period == 1 else "cycle"
        if is_extinct(study, optimum):
            kind = "extinction"
        yield LongRun(kind, period, values, prices, optimum.value, roots, from_initial)


def _eigenvalues(rule: ExactRule, study: Study, long_run: Optimum | None) -> NDArray[np.complex128] | None:
    """The eigenvalues of ∂x(t + period)/∂x(t) under the exact `rule`, largest first. None if they cannot be found.

    The slopes are one-sided differences of second order, since a long run often lies on a bound. `study` is the problem
    as it is once the parameters and the rules have stopped changing.
    """
    grid = rule.grid
    n = study.transition.n
    terminal = TerminalCondition(long_run) if long_run else None
    centre = terminal.cycle.stocks[0] if terminal else np.zeros(n)
    period = terminal.period if terminal else 1
    is_lasting = np.array([each.lasting for each in rule.study.problem.rules], dtype=bool)
    sizes = np.where(np.abs(centre) > SAME * grid.sizes, np.abs(centre), grid.sizes)

    def starts(stocks: Array) -> list[Start]:
        trajectories: list[Trajectory]
        if terminal and terminal.cycle.stocks.all():
            stay = terminal.cycle.rows(terminal.rows(np.arange(max(rule.years, 3 * period) + 1)).tolist())
            trajectories = [replace(stay.rows(slice(-1)), stocks=stay.stocks, prices=stay.prices)] * len(stocks)
        else:
            trajectories = [start for start, _ in rule.starts(grid.run(stocks, rule.years, grid.feasible.last_change))]
        return [
            (replace(each, rule_prices=np.asarray(each.rule_prices)[:, is_lasting]), terminal) for each in trajectories
        ]

    def slopes(j: int, step: float) -> Array | None:
        stocks = centre + np.outer([step, 2 * step], sizes * np.eye(n)[j])
        plans = polished(study, stocks, starts(stocks), SLOPES)
        moved = [(plan.optimum.trajectory.stocks[period] - centre) / sizes for plan in plans if plan]
        # Where doubling the step does not double the effect, the dynamics have no slope.
        if len(moved) < 2 or np.abs(2 * moved[0] - moved[1]).max() > NEAR * (np.abs(moved[0]).max() + _STEP):
            return None
        return (4 * moved[0] - moved[1]) / (2 * step)

    columns = []
    for j in range(n):
        column = slopes(j, _STEP)
        if column is None:
            # An empty stock has no other side, and a trace of it can be lost in the solver's tolerance.
            column = slopes(j, -_STEP if centre[j] else 100 * _STEP)
        if column is None:
            return None
        columns.append(np.where(np.abs(column) < SAME, 0, column))
    found = np.linalg.eigvals(columns).astype(complex)
    found = np.where(np.abs(found) < SAME, 0, found.round(7))
    return found[np.lexsort((-found.imag, -np.abs(found)))]
