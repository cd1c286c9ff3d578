"""Feasible plans from far and near, by dynamic programming and by simulating many simple policies.

Each is run forward in the exact equations. So its worth is a lower bound on the optimum, and it is a start in a basin.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from harvestopt.bellman.approximation import MAX_STOCKS, Box
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.linear import LinearGrid, denser
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.bellman.wide_grid import WideGrid, first_box, greedy_run, solved_on
from harvestopt.deadline import is_late
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.schedules import Batch, horizon_of, neighbours, pulse_starts, simple_schedules, simulated
from harvestopt.dynamics.simulator import Policy, simulate
from harvestopt.dynamics.trajectory import Run, Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.candidates import DRIFT, Candidate, prolonged, shares_of, valued
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, FAR, RECURRENT, SAME, at_stake
from harvestopt.progress import report

_RUNAWAY = 1e30
_BY_GRID = "dynamic programming"
MOVES = 8
"""The most moves of the timing in a row."""
SHIFTED = 2
"""The number of pulses that are shifted."""
_LEADERS = 3
"""The most simple policies that become starts."""


def _breaks_a_limit(runs: Run) -> bool:
    """Whether any of the `runs` breaks a rule or a bound. A violation of 1 marks an undefined term, such as log(0)."""
    return bool(((runs.violations > 0) & (runs.violations < 1)).any())


class GlobalSearch:
    """The simulated plans of one problem.

    Parameters
    ----------
    study : Study
        The problem.
    long_runs : sequence of arrays
        Rows of stocks that a good plan may pass through.
    years : int, optional
        The length of a plan with a free end. None for an endless one.
    final : int, optional
        The year at whose start the rules on the final stocks hold.
    given : array, optional
        By year, the quantities that the regime takes as given.
    seed : int
        Another seed gives other policies and another grid.
    """

    def __init__(
        self,
        study: Study,
        long_runs: Sequence[Array],
        years: int | None = None,
        final: int | None = None,
        given: Array | None = None,
        seed: int = 0,
    ) -> None:
        self.study = study
        self.long_runs = long_runs
        self.years = years
        self.seed = seed
        self.transition = study.transition if given is None else Transition(study.problem, given=given)
        self.feasible = FeasibleSet(self.transition, study.sizes, years, final)
        self.horizon = horizon_of(self.feasible)
        self.rng = np.random.default_rng(seed)
        self.simulated = 0
        """The number of plans that have been simulated."""
        self.finer: ValueFunction | None = None
        """The solution on a second grid, once there is one."""

    def _run(self, policy: Policy, years: int) -> Run:
        return simulate(self.feasible, policy, self.transition.initial[None], years)

    def _candidate(self, runs: Run, source: str) -> Candidate:
        """The plan of a new batch of `runs` that has only one."""
        self.simulated += 1
        return valued(self.study, self.feasible, runs.select(0), source)

    @cached_property
    def _simulated(self) -> tuple[Batch, list[Run]]:
        """The simple policies, with only their last controls, which spares the memory; and the leading ones whole."""
        report("simulating simple policies")
        batch = simulated(self.feasible, simple_schedules(self.feasible, self.rng))
        self.simulated += len(batch.values)
        if not (self.years or self.study.problem.regime.given):
            self.study.may_have_edge |= _breaks_a_limit(batch.runs)
        late = batch.runs.stocks[self.horizon // 2 :].mean(axis=0)
        leaders: list[int] = []
        for number in batch.order[: len(batch.order) // 2].tolist():
            if all(self.study.distance(late[number], late[other]) > FAR for other in leaders):
                leaders.append(number)
            if len(leaders) == _LEADERS:
                break
        lean = replace(batch, runs=replace(batch.runs, controls=batch.runs.controls[-1:].copy()))
        return lean, list(map(batch.runs.select, leaders))

    @property
    def _simple(self) -> Batch:
        return self._simulated[0]

    @property
    def meets_edge(self) -> bool:
        """Whether a simple policy comes to stocks from which it cannot keep to the constraints."""
        return _breaks_a_limit(self._simple.runs)

    @cached_property
    def spread(self) -> float:
        """By how much the yearly gains of the simple policies differ, but for the extremes."""
        finite = self._simple.runs.gains[np.isfinite(self._simple.runs.gains)]
        return float(np.ptp(np.quantile(finite, [0.02, 0.98]))) if len(finite) else 0.0

    def stillest(self) -> Trajectory | None:
        """The last year of the feasible simple policy whose stocks move least by then, if any is feasible."""
        runs = self._simple.runs
        feasible = np.flatnonzero(~runs.violations.any(axis=0))
        if not len(feasible):
            return None
        number = feasible[
            self.study.distances(runs.stocks[-2, feasible, None], runs.stocks[-1, feasible, None]).argmin()
        ]
        return Trajectory(runs.stocks[-2:-1, number], runs.controls[-1:, number])

    def simple_policies(self, count: int) -> list[Candidate]:
        """The best of many simple policies, and runners-up that lead elsewhere: at most `count` in all."""
        assert count <= _LEADERS
        return [valued(self.study, self.feasible, run, "a simple policy") for run in self._simulated[1][:count]]

    def moved(self, trajectory: Trajectory) -> list[Candidate]:
        """The plans that beat a `trajectory` by moving the timing of its pulses and extinctions, if any are found.

        A repeat changes the last years, by which all later ones are valued, and may only seem better. So the plan that
        the other moves lead to is kept as well.
        """
        report("moving the plan's timing")
        first = shares_of(self.feasible, trajectory)[: self.horizon]
        schedules = [first, self._climbed(first, repeats=False)]
        if len(pulse_starts(schedules[-1])) > 1:
            schedules.append(self._climbed(schedules[-1], repeats=True))
        runs = (simulated(self.feasible, new[:, None]).runs for old, new in pairwise(schedules) if new is not old)
        return [self._candidate(each, "moving a plan's timing") for each in runs]

    def _climbed(self, shares: Array, *, repeats: bool) -> Array:
        """The schedule that the best moves lead to from some `shares`; or those very shares, if no move pays."""
        years = min(len(shares), self.study.problem.years_until(1 / np.e))
        for _ in range(MOVES):
            schedules = neighbours(self.feasible, shares, self.rng, repeats=repeats)
            batch = simulated(self.feasible, schedules, whole=False)
            self.simulated += len(batch.values)
            own = batch.values[0]
            if not batch.values[batch.order[0]] > own + BETTER * at_stake(own, self.spread, years) or is_late():
                break
            shares = schedules[:, batch.order[0]].copy()
        return shares

    def shifted(self, trajectory: Trajectory) -> Iterator[Candidate]:
        """A `trajectory` with each of its first pulses, and all that follows it, a little sooner and later.

        Such a plan may be better only once the sizes of its pulses are optimised again, so none is passed over.
        """
        shares = shares_of(self.feasible, trajectory)
        pulses = np.flatnonzero(np.any((shares[:-1] < SAME) & (shares[1:] > BASIN), axis=1))[:SHIFTED]
        dates = np.arange(len(shares))
        for before, wait in zip(pulses, np.diff(pulses, prepend=0), strict=True):
            # After a long wait a single year changes little.
            for step in sorted({1, 1 + wait // 20}, reverse=True):
                sooner = np.where(dates > before - step, dates + step, dates)
                later = np.where(dates > before, np.maximum(dates - step, before), dates)
                for rows in (sooner, later):
                    yield self._taking(shares.take(rows, axis=0, mode="clip"), "moving a plan's timing")

    def retraced(self, trajectory: Trajectory) -> Candidate:
        """The plan that takes the shares of a `trajectory` from IPOPT, which need not quite obey the equations."""
        return self._taking(shares_of(self.feasible, trajectory), "IPOPT")

    def _taking(self, shares: Array, source: str) -> Candidate:
        """The plan that takes the `shares` of a solved horizon by year. `source` says how it was found."""
        if not self.years:
            # The last third is bent by the end of the horizon.
            shares = shares[: (self.feasible.last_change + 2 * len(shares)) // 3]
        shares = np.where(np.abs(shares - shares.round()) < SAME, shares.round(), shares).clip(0, 1)
        return self._candidate(simulated(self.feasible, shares[:, None]).runs, source)

    def followed(self, controls: Array) -> Candidate:
        """The plan with these `controls` by year, whose last row holds for ever. They are cut back where need be."""

        def policy(year: int, stocks: Array) -> Array:
            shares = self.feasible.shares(stocks, controls[None, min(year, len(controls) - 1)], year, np.inf)
            return self.feasible.controls(stocks, shares, year)

        return self._candidate(self._run(policy, self.years or len(controls) + self.horizon), "the given start")

    def continued(self, candidate: Candidate, years: int) -> Trajectory:
        """A `candidate` over some `years`. Past its own, it repeats the years since its stocks were most alike."""
        run = prolonged(self.study, self.feasible, candidate.trajectory, years)
        return Trajectory(run.stocks[: years + 1], run.controls[:years])

    @np.errstate(all="ignore")
    def sustained(self, period: int) -> float:
        """The highest mean yearly gain of the simulated plans that come to repeat within a `period`; or −∞."""
        simple = self._simple.runs
        runs = [simple.select(i) for i in np.flatnonzero(~simple.violations.any(axis=0))]
        runs += [each.trajectory for each in self.dynamic_programming() if np.isfinite(each.worth)]
        best = -np.inf
        periods = np.arange(1, min(period, self.horizon // 2) + 1)
        for run in runs:
            gaps = self.study.distances(run.stocks[-1], run.stocks[-1 - periods, None])
            means = run.gains[-periods].cumsum() / periods - DRIFT * gaps * np.abs(run.gains).max()
            best = means.max(initial=best, where=gaps < RECURRENT)
        return float(best)

    @np.errstate(all="ignore")
    def is_unbounded(self) -> bool:
        """Whether a feasible policy's gains outgrow the discounting without end."""
        runs = self._simple.runs
        rho = self.study.problem.rho
        quarter = self.horizon // 4
        discounted = runs.gains * rho ** np.arange(self.horizon)[:, None]
        before = discounted[-2 * quarter : -quarter].sum(axis=0)
        growing = (discounted[-quarter:].sum(axis=0) > 1.01 * before) & (before > 0) & ~runs.violations.any(axis=0)
        if self.years or not growing.any():
            return False
        # Each such policy keeps its last shares, until its gains stop growing or its stocks have run away.
        runs = runs.select(growing)
        shares = self.feasible.shares(runs.stocks[-2], runs.controls[-1], self.horizon - 1)
        last = runs.gains[-1]
        for _ in range(20):
            runs = simulate(
                self.feasible, self.feasible.taking(lambda _: shares), runs.stocks[-1], 200, self.horizon - 1
            )
            growing = ~runs.violations.any(axis=0) & (rho**200 * runs.gains[-1] > 1.001 * last) & (last > 0)
            if not growing.any() or (np.abs(runs.stocks[-1, growing]) > _RUNAWAY * self.study.sizes.stocks).any():
                break
            last = np.where(growing, runs.gains[-1], np.inf)
        return bool(growing.any())

    @cached_property
    def box(self) -> Box:
        """The stocks that matter: those of the long runs and of the better simple policies."""
        return first_box(self.feasible, np.vstack([self.transition.initial, *self.long_runs]), self._simple)

    @cached_property
    def _solved(self) -> tuple[ValueFunction, Candidate]:
        found = WideGrid(self.feasible).solution(self.box, self.seed)
        return found.function, self._candidate(found.runs, _BY_GRID)

    @cached_property
    def value_function(self) -> ValueFunction | None:
        """The wide grid's solution. None for a model with too many stocks, or if the time is up."""
        return None if self.transition.n > MAX_STOCKS or is_late() else self._solved[0]

    def dynamic_programming(self, years: int = 0) -> list[Candidate]:
        """The plan of the grid's feedback rule, over at least some `years`. There is none for too many stocks."""
        if not self.value_function:
            return []
        if years > self.horizon:
            return [self._candidate(greedy_run(self.value_function, years), _BY_GRID)]
        return [self._solved[1]]

    def refined(self, trajectory: Trajectory) -> Candidate:
        """The plan of a second grid, whose nodes lie closest where a `trajectory` goes."""
        axes = map(denser, self._solved[0].lattice.axes, trajectory.stocks[: self.horizon].T)
        self.finer = solved_on(self.feasible, LinearGrid([*axes]), Expectation())
        return self._candidate(greedy_run(self.finer), _BY_GRID)
