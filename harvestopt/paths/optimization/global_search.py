"""Feasible plans from far and near, by dynamic programming and by simulating many simple policies.

Each is run forward in the exact equations. So its worth is a lower bound on the optimum, and it is a start in a basin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harvestopt.bellman.approximation import MAX_STOCKS, Box
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.linear import LinearGrid, denser
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.bellman.wide_grid import WideGrid, first_box, greedy_run, solved_on
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.schedules import Batch, horizon_of, neighbours, simple_schedules, simulated
from harvestopt.dynamics.simulator import Policy, simulate
from harvestopt.dynamics.trajectory import Run, Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import BETTER, FAR, NEAR, RECURRENT
from harvestopt.progress import report

_DOUBT = 3
"""A plan that does not recur may be running its stocks down. Each later year is taken to lose so many years' gains."""
_DRIFT = 100
"""The stocks are worth at most this many years' gains. It prices the gap that is left where they recur."""
_RUNAWAY = 1e30
_BY_GRID = "dynamic programming"
_LEADERS = 3
"""The most simple policies that become starts."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A simulated plan."""

    trajectory: Run
    source: str
    """How it was found, in words."""
    worth: float
    """At least this can be had: the present value, or for an endless plan with no discounting the mean yearly gain.
    It is −∞ if the plan breaks a constraint."""
    estimate: float
    """No less than `worth`, and no bound: after the simulated years it counts no gains, and the late losses again."""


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

    def _run(self, policy: Policy, years: int) -> Run:
        return simulate(self.feasible, policy, self.transition.initial[None], years)

    def _candidate(self, runs: Run, source: str, number: int | None = None) -> Candidate:
        """The plan with some `number` in a batch of `runs`; or without one, the plan of a new batch of one."""
        if number is None:
            self.simulated += 1
        run = runs.select(number or 0)
        rho = self.study.problem.rho
        worth = -np.inf if run.violations.any() else float(np.nan_to_num(self._worth(run), nan=-np.inf, neginf=-np.inf))
        if self.years or rho == 1 or worth == -np.inf:
            return Candidate(run, source, worth, worth)
        late_losses = run.gains[len(run.gains) // 2 :].min(initial=0) / (1 - rho)
        return Candidate(run, source, worth, max(worth, float(run.present_values(rho, late_losses))))

    def _gaps(self, stocks: Array, longest: int) -> list[float]:
        """How far the last of some `stocks` are from those of 1, 2, … years before, up to the `longest` period."""
        return [self.study.distance(stocks[-1], stocks[-1 - period]) for period in range(1, longest + 1)]

    @np.errstate(all="ignore")
    def _worth(self, run: Run) -> Array | float:
        """What follows the simulated years is counted with care: as the last years again only if the stocks recur."""
        rho = self.study.problem.rho
        stocks = run.stocks
        gains = run.gains
        if self.years:
            return run.present_values(rho, self.transition.salvage(stocks[-1], len(gains)))
        room = max((len(gains) - self.feasible.last_change) // 2, 1)
        gaps = self._gaps(stocks, room)
        period = 1 + int(np.argmin(np.maximum(gaps, 1e-3 * RECURRENT)))
        regrows = (np.abs(stocks[-1]) > (1 + NEAR) * np.abs(stocks[-1 - period])) & (
            self.transition.stock_bounds()[0] == 0
        )
        if gaps[period - 1] < RECURRENT and not regrows.any():
            repeated = gains[-period:] - _DRIFT * gaps[period - 1] * np.abs(gains).max()
            if rho == 1:
                return repeated.mean()
            return run.present_values(rho, rho ** np.arange(period) @ repeated / (1 - rho**period))
        if rho >= 1:
            return -np.inf
        # Gains that keep getting worse, as the logarithm of a vanishing harvest does, may cost much more.
        worsening = gains[-1] < gains[-room:-1].min(initial=0)
        first_lost = len(gains) - room if worsening else len(gains)
        loss = _DOUBT * np.abs(gains[-room:]).max() * rho**first_lost
        return run.present_values(rho) - loss / (1 - rho)

    @cached_property
    def _simulated(self) -> tuple[Batch, list[Candidate]]:
        """The simple policies, with only their last controls, which spares the memory; and the leading ones whole."""
        report("simulating simple policies")
        batch = simulated(self.feasible, simple_schedules(self.feasible, self.rng))
        self.simulated += len(batch.values)
        late = batch.runs.stocks[self.horizon // 2 :].mean(axis=0)
        leaders: list[int] = []
        for number in batch.order[: len(batch.order) // 2].tolist():
            if all(self.study.distance(late[number], late[other]) > FAR for other in leaders):
                leaders.append(number)
            if len(leaders) == _LEADERS:
                break
        lean = replace(batch, runs=replace(batch.runs, controls=batch.runs.controls[-1:].copy()))
        return lean, [self._candidate(batch.runs, "a simple policy", number) for number in leaders]

    @property
    def _simple(self) -> Batch:
        return self._simulated[0]

    @property
    def spread(self) -> float:
        """By how much the yearly gains of the simple policies differ, but for the extremes."""
        finite = self._simple.runs.gains[np.isfinite(self._simple.runs.gains)]
        return float(np.ptp(np.quantile(finite, [0.02, 0.98]))) if len(finite) else 0.0

    def simple_policies(self, count: int) -> list[Candidate]:
        """The best of many simple policies, and runners-up that lead elsewhere: at most `count` in all."""
        assert count <= _LEADERS
        return self._simulated[1][:count]

    def improved(self, trajectory: Trajectory) -> Candidate | None:
        """A plan that beats a `trajectory` by moving the timing of its pulses and extinctions, if one is found."""
        report("moving the plan's timing")
        first = self._shares(trajectory)
        if not self.years:
            first = first[: self.horizon]
        shares = first
        for _ in range(3):
            schedules = neighbours(self.feasible, shares, self.rng)
            batch = simulated(self.feasible, schedules, whole=False)
            self.simulated += len(batch.values)
            size = abs(batch.values[0]) + np.abs(batch.runs.gains[:, 0]).max()
            if not batch.values[batch.order[0]] > batch.values[0] + BETTER * size:
                break
            shares = schedules[:, batch.order[0]].copy()
        if shares is first:
            return None
        return self._candidate(simulated(self.feasible, shares[:, None]).runs, "moving a plan's timing")

    def _shares(self, trajectory: Trajectory) -> Array:
        pairs = enumerate(zip(trajectory.stocks[:, None], trajectory.controls[:, None], strict=False))
        return np.concatenate([self.feasible.shares(stocks, controls, year) for year, (stocks, controls) in pairs])

    def followed(self, controls: Array, years: int) -> Candidate:
        """The plan with these `controls` by year, whose last row holds for ever, over at least some `years`.

        The controls are cut back where need be.
        """

        def policy(year: int, stocks: Array) -> Array:
            shares = self.feasible.shares(stocks, controls[None, min(year, len(controls) - 1)], year)
            return self.feasible.controls(stocks, shares, year)

        return self._candidate(self._run(policy, max(years, self.horizon)), "the given start")

    def continued(self, candidate: Candidate, years: int) -> Trajectory:
        """A `candidate` over some `years`. Past its own, it repeats the years since its stocks were most alike."""
        run = candidate.trajectory
        own = len(run.controls)
        if years > own:
            period = 1 + int(np.argmin(self._gaps(run.stocks, own // 2)))
            dates = np.append(np.arange(own), own - period + np.arange(years - own) % period)
            run = simulated(self.feasible, self._shares(run)[dates, None]).runs.select(0)
            self.simulated += 1
        return Trajectory(run.stocks[: years + 1], run.controls[:years])

    @np.errstate(all="ignore")
    def sustained(self, period: int) -> float:
        """The highest mean yearly gain of the simulated plans that come to repeat within a `period`; or −∞."""
        simple = self._simple.runs
        runs = [simple.select(i) for i in np.flatnonzero(~simple.violations.any(axis=0))]
        runs += [each.trajectory for each in self.dynamic_programming() if np.isfinite(each.worth)]
        best = -np.inf
        if period < self.horizon:
            for run in runs:
                gap = self.study.distance(run.stocks[-1], run.stocks[-1 - period])
                if gap < RECURRENT:
                    best = max(best, run.gains[-period:].mean() - _DRIFT * gap * np.abs(run.gains).max())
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

    @property
    def value_function(self) -> ValueFunction | None:
        """The wide grid's solution. None for a model with too many stocks."""
        return self._solved[0] if self.transition.n <= MAX_STOCKS else None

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
        return self._candidate(greedy_run(solved_on(self.feasible, LinearGrid([*axes]), Expectation())), _BY_GRID)
