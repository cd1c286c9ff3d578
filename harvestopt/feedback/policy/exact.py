"""The exact rule. From any stocks the grid's rule gives a start in the right basin, which is polished as a path is."""

from collections.abc import Iterator, Sequence

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.policy.grid_rule import Answers, GridRule, one_of
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.nearby import Start, polished
from harvestopt.paths.optimization.summary import series, values_of
from harvestopt.paths.optimization.terminal import Plan, phases
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, FAR, NEAR
from harvestopt.progress import report

_BATCH = 128


class ExactRule:
    """The best plan from any stocks within a grid.

    Parameters
    ----------
    rule : GridRule
        It gives the starts.
    long_runs : sequence of Optimum
        The steady states and cycles that a plan can end in.
    years : int
        The first horizon to try.
    """

    def __init__(self, rule: GridRule, long_runs: Sequence[Optimum], years: int) -> None:
        self.rule, self.study, self.long_runs, self.years = rule, rule.study, list(long_runs), years
        self.terminals = phases(long_runs)

    def starts(self, runs: Trajectory) -> list[Start]:
        """Each of the grid's `runs`, with the long run that its last years are closest to, if any is close."""
        runs, dates = self.rule.priced(runs), np.arange(self.years + 1)[-16:]
        far = np.full(runs.stocks.shape[1], FAR if self.study.problem.delta else np.inf)
        gaps = [
            self.rule.gaps(runs.stocks[dates], each.cycle.stocks[each.rows(dates), None]).mean(axis=0)
            for each in self.terminals
        ]
        terminals = [*self.terminals, None]
        return [(one_of(runs, i), terminals[nearest]) for i, nearest in enumerate(np.argmin([*gaps, far], axis=0))]

    def _rivals(self, stocks: Array, runs: Trajectory) -> Iterator[tuple[int, Start]]:
        """The grid can put stocks on the wrong side of a Skiba point. These are starts on the other side, by row."""
        rule, n = self.rule, stocks.shape[1]
        if n > FINE:
            for terminal in self.terminals if len(self.long_runs) > 1 else ():
                yield from ((i, (terminal.approach(row, self.years), terminal)) for i, row in enumerate(stocks))
            return
        steps = 2 * np.vstack([np.eye(n), -np.eye(n)])[:, None] * rule.cells(stocks)
        near = (stocks + steps).clip(np.minimum(stocks, rule.grid.low + steps.max(axis=0) / 2), rule.grid.high)
        near, rows = near.reshape(-1, n), np.tile(np.arange(len(stocks)), 2 * n)
        apart = rule.gaps(rule.move(near).after, runs.stocks[1, rows]) > 3 * rule.gaps(near, stocks[rows]) + NEAR / 4
        if apart.any():
            yield from zip(rows[apart].tolist(), self.starts(rule.run(near[apart], self.years)[0]), strict=True)

    def plans(self, stocks: Array) -> list[Plan | None]:
        """For each row of `stocks`. None where no optimum is confirmed that is as good as the grid's own plan."""
        runs, violations = self.rule.run(stocks, self.years)
        barred = self.rule.is_barred(stocks, runs.controls[0], violations[0])
        tried = [
            (i, start) for i, start in (*enumerate(self.starts(runs)), *self._rivals(stocks, runs)) if not barred[i]
        ]
        rows = [i for i, _ in tried]
        best: list[Plan | None] = [None] * len(stocks)
        for i, plan in zip(rows, polished(self.study, stocks[rows], [start for _, start in tried]), strict=True):
            best[i] = max(
                filter(None, (best[i], plan)), key=lambda each: (each.worth, each.optimum.value), default=None
            )
        if self.study.problem.delta <= 0:
            return best
        # What follows the simulated years is known only from the grid, and may be overrated.
        later = self.study.problem.rho**self.years * self.rule.function(runs.stocks[-1], self.years)
        assured = np.where(violations.any(axis=0), -np.inf, self.rule.worth(runs) - BASIN * np.abs(later))
        return [p if p and p.shortfall(worth) <= BETTER else None for p, worth in zip(best, assured, strict=True)]

    def answers(self, stocks: Array, *, priced: bool = True) -> Answers:
        """The first year from each row of `stocks`: exact, or else the grid's. Prices are found only if `priced`."""
        names, count = self.study.transition.names, len(stocks)
        blank = np.full((count, len(names)), np.nan)
        answers = Answers(blank, np.full(count, np.nan), {}, np.full(count, "infeasible"))
        for first in range(0, count, _BATCH):
            report(f"solving from point {first + 1:,} of {count:,}")
            for i, plan in enumerate(self.plans(stocks[first : first + _BATCH]), first):
                if not plan:
                    continue
                found = (series if priced else values_of)(plan.optimum, 1)
                answers.values[i], answers.status[i] = [found.pop(name)[0] for name in names], "exact"
                answers.present_values[i] = plan.optimum.value if self.study.problem.delta > 0 else np.nan
                for name, price in found.items():
                    answers.prices.setdefault(name, np.full(count, np.nan))[i] = price[0]
        if (rest := answers.status != "exact").any():
            rough = self.rule.answers(stocks[rest], self.years)
            answers.values[rest], answers.present_values[rest] = rough.values, rough.present_values
            answers.status[rest] = rough.status
            for name, prices in rough.prices.items():
                answers.prices.setdefault(name, np.full(count, np.nan))[rest] = prices
        answers.values[:, : stocks.shape[1]] = stocks
        return answers
