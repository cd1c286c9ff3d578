"""The best path among controls with options, where nothing is random. A state may go through a certain cycle.

A schedule gives each year's options. With it as parameters by year, the other controls are an ordinary path, which
IPOPT solves. The first schedules are those that repeat, and for few stocks that of a dynamic programme. The best is
then improved by changing, swapping, delaying or advancing one year's options, for as long as that pays. An endless
path is solved up to a year whose weight is a ten-millionth.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import SolutionChecks
from harvestopt.analysis.checks.yearly import check_yearly
from harvestopt.analysis.explanation.marginal_values import MarginalValue, marginal_values, verdict_on
from harvestopt.bellman.approximation import FINE, MAX_STOCKS
from harvestopt.bellman.wide_grid import WideGrid, box_around, greedy_run
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.trajectory import Run, Trajectory
from harvestopt.dynamics.transition import transition_of
from harvestopt.errors import SolveError
from harvestopt.feedback.discrete.records import LONGEST_CYCLE, no_long_run, period_of, record_of
from harvestopt.feedback.policy.rule import endless
from harvestopt.model.checks import check_whole
from harvestopt.model.discrete import by_year, foreseen
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve, summary
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.record import SearchSummary, SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.progress import report

_SEARCHED = 5e-3
_COMPARED = 1e-6
_SOLVED = 1e-7
"""The weight of an endless path's last year: that is searched, that counts in a comparison, and that is solved."""
_WORK = 1_000_000
"""The budget of local solves, times their variables."""
_PHASED = 12
"""Schedules that repeat are tried in several phases up to this period."""
_BETTER = 1e-7


@dataclass(frozen=True, eq=False)
class Candidate:
    """The numbers of the options' combinations by year, with the best path that was found under them."""

    schedule: Indices
    run: Run
    value: float


@dataclass(frozen=True, eq=False)
class Scheduled:
    """The evidence for a result of a `problem`: the `whole` path with its options held, from the year `first`."""

    problem: Problem
    whole: SolutionRecord
    first: int

    def checks(self) -> SolutionChecks:
        """The findings on the path, for the options that were chosen."""
        return replace(check_yearly(self.whole, searches=False), kind="path, for its options")

    def marginal_values(self, result: SolutionRecord, year: int) -> tuple[list[MarginalValue], list[MarginalValue]]:
        """The marginal values of the stocks and of the controls in one `year` of a `result`."""
        spec = self.problem.spec
        check_whole(year, 0, result.length - 1, "The year to explain")
        stocks, controls = marginal_values(self.whole, self.first + year)
        for i, each in enumerate(controls):
            if each.name in self.problem.options:
                controls[i] = replace(
                    each, parts=[], verdict=verdict_on(spec.controls[each.name], [], each.level, 0, 0)
                )
        return [each for each in stocks if each.name not in spec.states], controls


class ScheduleSearch:
    """The search of one `problem`, with IPOPT's `settings`.

    Parameters
    ----------
    years : int
        The years that are wanted.
    is_free : bool
        Whether the plan ends after them.
    """

    def __init__(self, problem: Problem, settings: Settings, years: int, is_free: bool) -> None:
        self.problem = problem
        self.years = years
        self.is_free = is_free
        self.final = years if problem.final_rules else None
        transition = transition_of(problem)
        self.feasible = FeasibleSet(transition, typical_sizes(transition), years if is_free else None, self.final)
        self.combinations = np.array(list(product(*transition.options.values())))
        self.columns = list(transition.options)
        self.others = [j for j in range(transition.k) if j not in transition.options]
        held = foreseen(problem, [f"{name}.chosen" for name in problem.options])
        fix = {name: held.spec.symbols[f"{name}.chosen"] for name in problem.options}
        regime = replace(held.regime, fix={**held.regime.fix, **fix}, salvage=held.regime.salvage if is_free else None)
        self.study = Study(replace(held, regime=regime), settings)
        self.sizes = replace(self.feasible.sizes, controls=self.feasible.sizes.controls[self.others])
        self.solves = 0

    def _horizon(self, weight: float) -> int:
        """The years that are solved, if later ones of that `weight` are to be left out."""
        if self.is_free:
            return self.years
        start = max(self.problem.last_change, self.final or 0, self.years * (weight == _SOLVED))
        return self.study.check_years(
            start + max(int(self.problem.years_until(weight)), 20), "The horizon, at this discount rate,"
        )

    def _run(self, schedule: Indices, controls: Array) -> Run:
        """The run under a `schedule`, with the other `controls` as near to their rows as is feasible."""
        controls = controls.copy()
        controls[:, self.columns] = self.combinations[schedule]
        initial = self.feasible.transition.initial[None]
        return simulate(self.feasible, lambda year, _: controls[[year]], initial, len(schedule)).select(0)

    def _local(self, run: Run, *, exact: bool) -> tuple[Study, Any]:
        """The study with the options and the levels of a `run`, and the outcome of a local solve from it."""
        names = self.feasible.transition.names
        series = {f"{name}.next": run.stocks[1:, names.index(name)] for name in self.problem.spec.states}
        series |= {
            f"{name}.chosen": run.controls[:, j] for name, j in zip(self.problem.options, self.columns, strict=True)
        }
        study = self.study.of(by_year(self.study.problem, series))
        instance = study.path(len(run.controls), "free", self.final)
        start = Trajectory(run.stocks, run.controls[:, self.others])
        return study, solve_locally(
            instance, start, self.sizes, instance.p, 1e-5 if exact else 1e-2, patient=exact, exact=exact
        )

    @np.errstate(all="ignore")
    def _value(self, run: Run) -> float:
        """What a `run` is worth. It is −∞ if it breaks a constraint."""
        end = self.feasible.transition.salvage(run.stocks[-1], self.years) if self.is_free else 0.0
        return float(self.problem.discounting.present_value(run.gains, end)) if run.violations.max() < 1e-6 else -np.inf

    def _tried(self, schedule: Indices, controls: Array) -> Candidate:
        """The best path near some `controls` under a `schedule`."""
        runs = [self._run(schedule, controls)]
        self.solves += 1
        if self.others:
            report(f"trying schedule {self.solves} of the options")
            study, attempt = self._local(runs[0], exact=False)
            instance = study.path(len(schedule), "free", self.final)
            controls = runs[0].controls.copy()
            controls[:, self.others] = np.nan_to_num(attempt.x[instance.controls])
            runs.append(self._run(schedule, controls))
        best = max(runs, key=self._value)
        return Candidate(schedule, best, self._value(best))

    def _first(self, horizon: int) -> Iterator[Candidate]:
        """The dynamic programme's schedule; and where that is rough or absent, the schedules that repeat."""
        feasible = self.feasible
        transition = feasible.transition
        if transition.dimension <= MAX_STOCKS:
            box = box_around(feasible, np.vstack([transition.initial, feasible.sizes.stocks]), 1.25)
            run = greedy_run(WideGrid(feasible).solution(box).function, horizon).select(0)
            gaps = np.abs(run.controls[:horizon, None, self.columns] - self.combinations).sum(axis=2)
            yield self._tried(gaps.argmin(axis=1), run.controls[:horizon])
        if transition.dimension == 1:
            return
        typical = np.tile(feasible.sizes.stocks, (horizon, 1))
        controls = feasible.controls(typical, np.full((horizon, transition.k), 0.3), 0)
        years = np.arange(horizon)
        last = len(self.combinations) - 1
        for number in range(last + 1):
            yield self._tried(np.full(horizon, number), controls)
        for period in range(2, min(LONGEST_CYCLE, horizon // 2) + 1) if last else ():
            for phase in {0, period // 2, period - 1} if period <= _PHASED else {period - 1}:
                yield self._tried(last * (years % period == phase), controls)

    def _neighbours(self, best: Candidate, year: int) -> Iterator[Candidate]:
        """The paths that change one `year` of the `best`, swap it with the next, or delay or advance all from there."""
        schedule = best.schedule
        rows = np.arange(len(schedule))
        delayed = np.insert(rows, year, year)[:-1]
        advanced = np.append(np.delete(rows, year), rows[-1])
        swapped = rows.copy()
        swapped[year : year + 2] = rows[year : year + 2][::-1]
        seen = {schedule.tobytes()}
        for order, number in [
            (swapped, None),
            (advanced, None),
            *product((rows, delayed), range(len(self.combinations))),
        ]:
            changed = schedule[order]
            # A delay within a run of equal options is that of the run's first year.
            first = schedule[year] if number is None else number
            is_repeat = (order is delayed or order is advanced) and year and schedule[year - 1] == first
            if number is not None:
                changed[year] = number
            if not (is_repeat or changed.tobytes() in seen):
                seen.add(changed.tobytes())
                yield self._tried(changed, best.run.controls[order])

    def best(self) -> Candidate:
        """The best schedule that is found, over the whole horizon of the answer."""
        transition = self.feasible.transition
        whole = self._horizon(_SOLVED)
        is_improved = transition.dimension > 1 and self.columns
        horizon = self._horizon(_COMPARED) if is_improved else whole
        best = max(self._first(horizon), key=lambda each: each.value)
        if is_improved:
            best = self._improved(best)
        if is_improved and not self.is_free:
            # The searched years end as the later ones suit them, and the later ones repeat the searched.
            if (repeated := self._repeated(best, horizon)).value > best.value + _BETTER * abs(best.value):
                best = self._improved(repeated)
            best = self._repeated(best, whole)
        if not np.isfinite(best.value):
            raise SolveError(
                f"{self.problem.title}: no choice of options was found that obeys the state equations, the bounds and "
                "the rules together. Loosen or drop a rule, or add an option."
            )
        return best

    def _improved(self, best: Candidate) -> Candidate:
        """The path at which no neighbour of the `best` is better, or the work is spent."""
        horizon = len(best.schedule)
        budget = self.solves + _WORK // (horizon * self.study.width)
        reach = min(self._horizon(_SEARCHED), horizon)
        unchanged = turn = 0
        while unchanged < reach and self.solves < budget:
            found = max(self._neighbours(best, turn % reach), key=lambda each: each.value, default=best)
            turn += 1
            unchanged += 1
            if found.value > best.value + _BETTER * abs(found.value):
                best = found
                unchanged = 0
        return best

    def _repeated(self, best: Candidate, years: int) -> Candidate:
        """The path over some `years` in which the last searched years of the `best` repeat, as pays most."""
        horizon = len(best.schedule)
        kept = min(self._horizon(_SEARCHED), horizon)
        by_period: dict[bytes, Indices] = {}
        for period in range(1, min(LONGEST_CYCLE, kept) + 1):
            rows = np.append(np.arange(kept), kept - period + np.arange(max(years, horizon) - kept) % period)
            by_period.setdefault(best.schedule[rows].tobytes(), rows)

        def tried(rows: Indices) -> Candidate:
            return self._tried(best.schedule[rows], best.run.controls[rows])

        return tried(max(by_period.values(), key=lambda rows: tried(rows[:horizon]).value)[:years])

    def whole(self, years: int) -> SolutionRecord:
        """The record of the first `years` of the best path, made exact, with its options as fixed controls."""
        study, found = self._local(self.best().run, exact=True)
        if not isinstance(found, Optimum):
            raise study.failure("path under the best options", [found])
        search = SearchSummary(
            method="dynamic programming" if self.feasible.transition.dimension <= MAX_STOCKS else "multistart",
            starts=self.solves,
        )
        call = {"command": "path", "years": years, "end": "free"}
        return summary.summarize(
            found,
            years,
            call=call,
            present_value=found.value,
            search=search,
            evidence=solve.Evidence(study, Plan(found, search=search)),
        )

    def notices(self) -> Iterator[Notice]:
        """What the reader must know of the search."""
        stocks = self.feasible.transition.dimension
        if stocks > FINE:
            words = (
                "With {stocks} stocks, this is the best of {count:,} schedules and paths that were tried, and a better "
                "one may exist."
            )
            yield Notice("local_search", words, stocks=stocks, count=self.solves)
        yield from summary.caveats(self.problem)


def _recorded(
    search: ScheduleSearch, whole: SolutionRecord, rows: slice, call: dict[str, Any], **more: Any
) -> SolutionRecord:
    """The record of some `rows` of the `whole` path of a `search`."""
    notices = [each for each in whole.notices if each.code in ("no_finite_price", "approximate_prices")]
    return record_of(
        search.problem,
        {name: each[rows] for name, each in whole.values.items()},
        {name: each[rows] for name, each in whole.prices.items()},
        whole.evidence.plan.optimum.gains[rows],
        call,
        (*search.notices(), *notices),
        ranges={name: ends[rows] for name, ends in whole.ranges.items() if (ends[rows, 0] < ends[rows, 1]).any()},
        search=whole.search,
        evidence=Scheduled(search.problem, whole, rows.start),
        **more,
    )


def path(problem: Problem, settings: Settings, years: int, end: str) -> SolutionRecord:
    """The best path of a `problem` in its first `years`, with that kind of `end` and IPOPT's `settings`."""
    search = ScheduleSearch(problem, settings, years, end == "free")
    whole = search.whole(years)
    return _recorded(
        search,
        whole,
        slice(0, years),
        {"command": "path", "years": years, "end": end, "solver": settings.route},
        present_value=whole.present_value,
        final_stocks=whole.final_stocks,
        final_prices={
            name: price
            for name, price in whole.final_prices.items()
            if whole.entries[name].of not in problem.spec.states
        },
    )


def long_run(problem: Problem, settings: Settings) -> SolutionRecord:
    """The steady state or the cycle in which the best path of a `problem` ends, with IPOPT's `settings`."""
    years = problem.last_change + 6 * LONGEST_CYCLE
    search = ScheduleSearch(endless(problem), settings, years, False)
    whole = search.whole(years)
    period = period_of(np.column_stack([whole.values[name] for name in problem.spec.stocks]), search.sizes.stocks)
    if not period:
        raise no_long_run(problem)
    first = (years - period) // period * period
    return _recorded(search, whole, slice(first, first + period), {"command": "steady", "solver": settings.route})
