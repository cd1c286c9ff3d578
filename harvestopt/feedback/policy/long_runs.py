"""Where the rule leads: its long runs, their basins, and the eigenvalues of the optimal dynamics there."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from harvestopt.errors import SolveError
from harvestopt.feedback.policy.exact import ExactRule
from harvestopt.feedback.policy.grid_rule import GridRule
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization.horizon import SLOPES
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.long_run import best_first_stage
from harvestopt.paths.optimization.nearby import Start, polished
from harvestopt.paths.optimization.steady import is_extinct
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition
from harvestopt.paths.optimization.tolerances import BASIN, NEAR, SAME, SMALL

UNKNOWN, BARRED = -1, -2
"""In place of a long run's number: none was identified; or no plan is feasible."""
_SEARCHES = 6
"""The most paths that are searched for, to identify what the grid's rule settles in."""
_STAGE, _STAGES = 60, 40
"""The rule is run in stages of so many years, until the range of the stocks stays the same."""
_STEP = 1e-4
"""The share by which a stock is moved, for the slopes of the optimal dynamics."""


class Basins:
    """The long runs of a grid's rule.

    The rule is run until it settles. Each place in which it does so is identified by the exact best path from the
    middle of its basin, so that an artefact of the grid is never reported.

    Parameters
    ----------
    rule : GridRule
        The rule.
    plan : Plan
        The best path from the initial stocks.
    """

    def __init__(self, rule: GridRule, plan: Plan) -> None:
        self.rule, self.study = rule, rule.study
        self.long_runs: list[Optimum | None] = []
        """None stands for stocks that decay towards 0, where the equations have no steady state."""
        self._places: list[tuple[Array, int]] = []
        """Rows of stocks that the grid's rule keeps returning to, with the number of their long run."""
        self._searches = 0
        self.initial = self._number(plan)
        if self.initial != UNKNOWN:
            own = self.long_runs[self.initial]
            self._places.append((own.trajectory.stocks if own else np.zeros((1, len(rule.sizes))), self.initial))

    def _number(self, plan: Plan) -> int:
        """That of the long run in which a `plan` ends."""
        study, found = self.study, plan.long_run.optimum if plan.long_run else None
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
        problem = self.study.problem
        initial = dict(zip(problem.initial, stocks.tolist(), strict=True))
        try:
            return self._number(best_first_stage(self.study.of(replace(problem, initial=initial))))
        except SolveError:
            return UNKNOWN

    @np.errstate(all="ignore")
    def _settled(self, stocks: Array) -> tuple[Array, Indices]:
        """The last years under the rule, by year and row; and the rows from which it is feasible."""
        rule, year = self.rule, _STAGE + self.rule.feasible.last_change
        runs, violations = rule.run(stocks, year, greedy=1)
        barred = rule.is_barred(stocks, runs.controls[0], violations[0])
        late, moving = runs.stocks[-_STAGE:].copy(), np.flatnonzero(~barred)
        for _ in range(_STAGES):
            if not len(moving):
                break
            runs, violations = rule.run(late[-1, moving], _STAGE, year, greedy=0)
            before, now = late[:, moving], runs.stocks[1:]
            late[:, moving], barred[moving] = now, (violations > SAME).mean(axis=0) > 0.5
            change = np.maximum(*(rule.gaps(end(before, axis=0), end(now, axis=0)) for end in (np.min, np.max)))
            # A tiny stock that grows hardly moves, and yet has not settled.
            growing = (np.abs(now).max(axis=0) > (1 + NEAR) * np.abs(before).max(axis=0)).any(axis=1)
            moving = moving[((change > NEAR / 4) | growing) & rule.covers(now[-1] / 10)]
        return late, np.flatnonzero(~barred)

    def of(self, stocks: Array) -> Indices:
        """The number of the long run to which each row of `stocks` leads."""
        late, rows = self._settled(stocks)
        numbers, turn = np.full(len(stocks), BARRED), 0
        numbers[rows] = UNKNOWN
        while len(rows):
            if turn == len(self._places):
                if self._searches >= _SEARCHES:
                    break
                place = late[:, rows[len(rows) // 2]]
                members = rows[self._gaps(late[-1, rows], place) < BASIN / 2]
                if not len(members):
                    break
                middle = members[np.argsort(self._gaps(stocks[members], place))[len(members) // 2]]
                self._places.append((place, self._identified(stocks[middle])))
            place, number = self._places[turn]
            there = self._gaps(late[-1, rows], place) < BASIN / 2
            numbers[rows[there]], rows, turn = number, rows[~there], turn + 1
        return numbers

    def are_apart(self, stocks: Array) -> bool:
        """Whether two rows of `stocks` settle far from each other, as neighbours in a continuum of long runs do not."""
        late = self._settled(stocks)[0]
        return bool(self._gaps(late[:, 0], late[:, 1]).max() > NEAR)

    def _gaps(self, stocks: Array, place: Array) -> Array:
        return np.asarray(self.rule.gaps(stocks[:, None], place).min(axis=1))


def long_run_study(study: Study) -> Study:
    """The problem as it is once the parameters and the rules have stopped changing."""
    problem = study.problem
    if not problem.last_change:
        return study
    rules = tuple(replace(rule, years=(0, None)) for rule in problem.rules if rule.lasting)
    return study.of(replace(problem, rules=rules, values={name: v[-1:] for name, v in problem.values.items()}))


def eigenvalues(exact: ExactRule, study: Study, long_run: Optimum | None) -> NDArray[np.complex128] | None:
    """Those of ∂x(t + period)/∂x(t) under the exact rule, with the largest first. None if they cannot be found.

    The slopes are one-sided differences of second order, since a long run often lies on a bound. `study` is the
    `long_run_study`.
    """
    rule, n = exact.rule, study.transition.n
    terminal = TerminalCondition(long_run) if long_run else None
    centre, period = (terminal.cycle.stocks[0], terminal.period) if terminal else (np.zeros(n), 1)
    lasting = np.array([each.lasting for each in rule.study.problem.rules], dtype=bool)
    years = max(exact.years, 3 * period)
    sizes = np.where(np.abs(centre) > SAME * rule.sizes, np.abs(centre), rule.sizes)

    def column(j: int, step: float) -> Array | None:
        stocks = centre + np.outer([step, 2 * step], sizes * np.eye(n)[j])
        starts: list[Start] = []
        if terminal and terminal.cycle.stocks.all():
            stay = terminal.cycle.rows(terminal.rows(np.arange(years + 1)).tolist())
            starts = [
                (replace(stay, controls=stay.controls[:-1], rule_prices=np.asarray(stay.rule_prices)[:-1]), terminal)
            ] * 2
        else:
            runs = rule.run(stocks, exact.years, rule.feasible.last_change)[0]
            starts = [(start, terminal) for start, _ in exact.starts(runs)]
        starts = [(replace(start, rule_prices=np.asarray(start.rule_prices)[:, lasting]), end) for start, end in starts]
        plans = polished(study, stocks, starts, SLOPES)
        moved = [(plan.optimum.trajectory.stocks[period] - centre) / sizes for plan in plans if plan]
        # Where doubling the step does not double the effect, the dynamics have no slope.
        if len(moved) < 2 or np.abs(2 * moved[0] - moved[1]).max() > NEAR * (np.abs(moved[0]).max() + _STEP):
            return None
        return np.asarray((4 * moved[0] - moved[1]) / (2 * step))

    columns = []
    for j in range(n):
        slopes = column(j, _STEP)
        # An empty stock has no other side, and a trace of it can be lost in the solver's tolerance.
        if slopes is None and (slopes := column(j, -_STEP if centre[j] else 100 * _STEP)) is None:
            return None
        columns.append(np.where(np.abs(slopes) < SAME, 0, slopes))
    found = np.linalg.eigvals(np.array(columns)).astype(complex)
    found = np.where(np.abs(found) < SAME, 0, found.round(7))
    return np.asarray(found[np.lexsort((-found.imag, -np.abs(found)))])
