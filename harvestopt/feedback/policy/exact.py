"""The exact rule. From any stocks the grid's rule gives a start in the right basin, which is polished as a path is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil, log

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.policy.grid_rule import Answers, GridRule, one_of
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.continuation import refine_all
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series, values_of
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, extended, parameters, phases
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, FAR, NEAR, NEGLIGIBLE, SAME, STILL
from harvestopt.progress import report

_BATCH = 128
_LONGEST = 2500
"""The most years that are solved."""

Start = tuple[Trajectory, TerminalCondition | None]


def polished(study: Study, stocks: Array, starts: Sequence[Start], floor: float = 1.0) -> list[Plan | None]:
    """The local optimum from each row of `stocks`, near its start. All `starts` have the same length.

    The horizon grows until its end no longer moves the first year: see `_is_long_enough`, also for `floor`.
    """
    if not starts:
        return []
    years, problem = len(starts[0][0].controls), study.problem
    plans = _solved(study, study.path(years, "valued", None), stocks, starts)
    short = {i: plan for i, plan in enumerate(plans) if plan and not _is_long_enough(study, plan, floor)}
    enough = ceil(-log(NEGLIGIBLE) / log(1 + problem.delta)) if problem.delta > 1e-9 else _LONGEST
    longer = min(3 * years, problem.last_change + min(enough, _LONGEST))
    again: Sequence[Plan | None] = [None] * len(short)
    if longer > years:
        late = _late(study, years)
        starts = [(extended(p.optimum.trajectory, late, longer, p.terminal), p.terminal) for p in short.values()]
        again = polished(study, stocks[list(short)], starts, floor)
    for i, plan in zip(short, again, strict=True):
        plans[i] = plan
    return plans


def _late(study: Study, years: int) -> int:
    return (study.problem.last_change + 2 * years) // 3


def _is_long_enough(study: Study, plan: Plan, floor: float) -> bool:
    """What is left of the way to the long run in a late year acts back on the first one, and fades as it did forward.

    That effect is measured against the whole way, or against `floor` if the way is shorter.
    """
    late, rho = _late(study, plan.years), study.problem.rho
    if rho**plan.years <= NEGLIGIBLE:
        return True
    left, whole = plan.gap(study, late), max(plan.gap(study, year) for year in (0, late // 2, late))
    return bool(left < STILL / 100 or (left < NEAR and rho**late * left**2 <= SAME * whole * max(whole, floor)))


@np.errstate(all="ignore")
def _solved(study: Study, instance: Instance, stocks: Array, starts: Sequence[Start]) -> list[Plan | None]:
    """Newton's method on the whole batch, and IPOPT where that fails or leaves the start's basin."""
    n, terminals = instance.program.n, [terminal for _, terminal in starts]
    ends = {terminal: parameters(instance, terminal) for terminal in set(terminals)}
    p = np.array([ends[terminal] for terminal in terminals])
    p[:, instance.initial] = stocks
    begun = [
        replace(start, stocks=np.vstack([row, start.stocks[1:]]))
        for row, (start, _) in zip(stocks, starts, strict=True)
    ]
    z = np.array([instance.point(start) for start in begun])
    middle = len(z) // 2
    scales = instance.scales(study.sizes, z[middle, :n], p[middle])
    plans: list[Plan | None] = []
    optima = refine_all([instance] * len(z), p, z, scales)
    for i, (start, terminal, found) in enumerate(zip(begun, terminals, optima, strict=True)):
        for barrier in (1e-5, 1e-9):
            if found and study.distance(found.trajectory.stocks, start.stocks) < BASIN:
                break
            outcome = solve_locally(instance, start, study.sizes, p[i], barrier, patient=False)
            if not isinstance(outcome, Optimum) or (found and abs(Plan(found).shortfall(outcome.value)) < BETTER):
                break
            found = found if found and found.value > outcome.value else outcome
        plans.append(Plan(found, terminal) if found else None)
    return plans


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
