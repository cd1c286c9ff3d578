"""Feasible plans from far and near, by dynamic programming and by simulating many simple policies.

Each is run forward in the exact equations. So its worth is a lower bound on the optimum, and it is a start in a basin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log
from typing import NamedTuple

import numpy as np

from harvestopt.bellman.bellman import MAX_STOCKS, Bellman, Quadrature, ValueFunction, certain
from harvestopt.dynamics.feasible import FeasibleSet, SharePolicy
from harvestopt.dynamics.policies import neighbours, simple_schedules
from harvestopt.dynamics.simulator import each_year
from harvestopt.dynamics.trajectory import Run, Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.grid import Grid, denser, spaced
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import BETTER, FAR, NEAR, RECURRENT, SMALL
from harvestopt.progress import report

FINE = 2
"""With up to this many stocks the grid is fine enough to show cycles."""
_NODES = {1: (1500, 300), 2: (64, 24), 3: (12, 6), 4: (7, 4)}
"""The most and the least along each stock, by the number of stocks."""
_SCANNED = {1: 65, 2: 81}
"""Controls that are scanned at each node, by the number of controls."""
_CELLS = 3e6
"""The most numbers in a batch of simulated trajectories."""
_TRIED = 8e5
"""The controls to try at all nodes, in all the years that differ."""
_MARGIN = 1.25
"""The grid reaches this many times as far as the good plans that are known."""
_DOUBT = 3
"""A plan that does not recur may be running its stocks down. Each later year is taken to lose so many years' gains."""
_DRIFT = 100
"""The stocks are worth at most this many years' gains. It prices the gap that is left where they recur."""
_RUNAWAY = 1e30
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


class _Batch(NamedTuple):
    """Simulated schedules. Arrays are by year and then by number."""

    runs: Run
    """Its stocks or its controls may be those of the last year alone."""
    violations: Array
    values: Array
    """Estimated present values, by number."""

    @property
    def order(self) -> Indices:
        """The numbers, with the least violation and then the highest value first."""
        return np.lexsort((-self.values, self.violations.sum(axis=0)))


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
        self.study, self.long_runs, self.years, self.seed = study, long_runs, years, seed
        self.transition = study.transition if given is None else Transition(study.problem, given=given)
        self.feasible = FeasibleSet(self.transition, study.sizes, years, final)
        self.rng, self.simulated = np.random.default_rng(seed), 0
        delta = study.problem.delta
        fading = ceil(log(1e4) / log(1 + delta)) if delta > 1e-9 else np.inf
        self.horizon = years or max(study.problem.last_change, final or 0) + int(np.clip(fading, 40, 150))
        self.batch = int(np.clip(_CELLS // (self.horizon * study.width), 100, 2000))

    def _run(self, policy: SharePolicy, count: int, years: int) -> tuple[Run, Array]:
        self.simulated += count
        return self.feasible.run(policy, np.tile(self.transition.initial, (count, 1)), years)

    def _batch(self, schedules: Array) -> _Batch:
        runs, violations = self._run(lambda year, _: schedules[year], schedules.shape[1], len(schedules))
        return _Batch(runs, violations, self._values(np.asarray(runs.gains), runs.stocks[-1]))

    def _outcomes(self, schedules: Array) -> _Batch:
        """As `_batch`, with only the last stocks and controls. With many of them, the others would fill the memory."""
        count, years = schedules.shape[1], range(len(schedules))
        gains, violations = np.empty((2, len(years), count))
        policy = self.feasible.taking(schedules.__getitem__)
        moves = each_year(self.feasible, policy, np.tile(self.transition.initial, (count, 1)), years)
        for year, move in enumerate(moves):
            gains[year], violations[year] = move.gain, move.violation
        self.simulated += count
        last = Run(move.after[None], move.controls[None], gains=gains, violations=violations)
        return _Batch(last, violations, self._values(gains, move.after))

    @np.errstate(all="ignore")
    def _values(self, gains: Array, final: Array) -> Array:
        """Estimated present values, from the `gains` by year and run, and the `final` stocks."""
        rho = self.study.problem.rho
        if self.years:
            later = self.transition.salvage(final, self.years)
        else:
            later = gains[-min(60, len(gains) // 2) :].mean(axis=0) / max(1 - rho, 1e-4)
        return np.asarray(np.nan_to_num(rho ** np.arange(len(gains)) @ gains + rho ** len(gains) * later, nan=-np.inf))

    def _candidate(self, runs: Run, violations: Array, number: int, source: str) -> Candidate:
        gains = np.asarray(runs.gains)[:, number]
        trajectory = runs.select(number)
        worth = -np.inf if violations[:, number].any() else self._worth(trajectory.stocks, gains)
        worth, rho, years = float(np.nan_to_num(worth, nan=-np.inf, neginf=-np.inf)), self.study.problem.rho, len(gains)
        if self.years or rho == 1 or worth == -np.inf:
            return Candidate(trajectory, source, worth, worth)
        estimate = rho ** np.arange(years) @ gains + rho**years * gains[years // 2 :].min(initial=0) / (1 - rho)
        return Candidate(trajectory, source, worth, max(worth, float(estimate)))

    @np.errstate(all="ignore")
    def _worth(self, stocks: Array, gains: Array) -> float:
        """What follows the simulated years is counted with care: as the last years again only if the stocks recur."""
        rho, years = self.study.problem.rho, len(gains)
        value = rho ** np.arange(years) @ gains
        if self.years:
            return float(value + rho**years * self.transition.salvage(stocks[-1], years))
        room = max((years - self.feasible.last_change) // 2, 1)
        gaps = [self.study.distance(stocks[-1], stocks[-1 - period]) for period in range(1, room + 1)]
        period = 1 + int(np.argmin(np.maximum(gaps, 1e-3 * RECURRENT)))
        regrows = (np.abs(stocks[-1]) > (1 + NEAR) * np.abs(stocks[-1 - period]))[
            self.transition.stock_bounds()[0] == 0
        ]
        if regrows.any() or not gaps[period - 1] < RECURRENT:
            # Gains that keep getting worse, as the logarithm of a vanishing harvest does, may cost much more.
            worsening = gains[-1] < min(gains[-room:-1].min(initial=0), 0)
            doubt = _DOUBT * np.abs(gains[-room:]).max() * rho ** (years - room * worsening)
            return float(value - doubt / (1 - rho)) if rho < 1 else -np.inf
        repeated = gains[-period:] - _DRIFT * gaps[period - 1] * np.abs(gains).max()
        if rho == 1:
            return float(repeated.mean())
        return float(value + rho**years * (rho ** np.arange(period) @ repeated) / (1 - rho**period))

    @cached_property
    def _simulated(self) -> tuple[_Batch, list[Candidate]]:
        """The simple policies, with only their last controls, which spares the memory; and the leading ones whole."""
        report("simulating simple policies")
        count = min(self.batch, 100 * self.transition.k)
        schedules = simple_schedules(self.horizon, self.transition.k, count, self.rng)
        if schedules.shape[1] > 2 * self.batch:
            schedules = schedules[:, np.sort(self.rng.permutation(schedules.shape[1])[: 2 * self.batch])]
        batch = self._batch(schedules)
        last = replace(batch.runs, controls=batch.runs.controls[-1:].copy())
        return batch._replace(runs=last), self._leaders(batch)

    @property
    def _simple(self) -> _Batch:
        return self._simulated[0]

    def _leaders(self, batch: _Batch) -> list[Candidate]:
        late, order = batch.runs.stocks[self.horizon // 2 :].mean(axis=0), batch.order
        picked: list[int] = []
        for number in order[: len(order) // 2].tolist():
            if all(self.study.distance(late[number], late[other]) > FAR for other in picked):
                picked.append(number)
            if len(picked) == _LEADERS:
                break
        return [self._candidate(batch.runs, batch.violations, number, "a simple policy") for number in picked]

    @property
    def spread(self) -> float:
        """By how much the yearly gains of the simple policies differ, but for the extremes."""
        gains = np.asarray(self._simple.runs.gains)
        finite = gains[np.isfinite(gains)]
        return float(np.ptp(np.quantile(finite, [0.02, 0.98]))) if len(finite) else 0.0

    def simple_policies(self, count: int) -> list[Candidate]:
        """The best of many simple policies, and runners-up that lead elsewhere: at most `count` in all."""
        assert count <= _LEADERS
        return self._simulated[1][:count]

    def improved(self, trajectory: Trajectory) -> Candidate | None:
        """A plan that beats a `trajectory` by moving the timing of its pulses and extinctions, if one is found."""
        report("moving the plan's timing")
        kept = len(trajectory.controls) if self.years else min(len(trajectory.controls), self.horizon)
        shares, found = self._shares(trajectory, kept), None
        for _ in range(3):
            schedules = neighbours(shares, self.batch, self.rng, at_end=bool(self.years))
            batch = self._outcomes(schedules)
            best, size = batch.order[0], abs(batch.values[0]) + np.abs(np.asarray(batch.runs.gains)[:, 0]).max()
            if not batch.values[best] > batch.values[0] + BETTER * size:
                break
            found = shares = schedules[:, best].copy()
        if found is None:
            return None
        runs, violations, _ = self._batch(found[:, None])
        return self._candidate(runs, violations, 0, "moving a plan's timing")

    def _shares(self, trajectory: Trajectory, years: int) -> Array:
        stocks, controls = trajectory.stocks[:, None], trajectory.controls[:, None]
        return np.concatenate([self.feasible.shares(stocks[t], controls[t], t) for t in range(years)])

    def followed(self, controls: Array, years: int) -> Candidate:
        """The plan with these `controls` by year, whose last row holds for ever. They are cut back where need be."""

        def policy(year: int, stocks: Array) -> Array:
            return self.feasible.shares(stocks, controls[None, min(year, len(controls) - 1)], year)

        return self._candidate(*self._run(policy, 1, max(years, self.horizon)), 0, "the given start")

    def continued(self, candidate: Candidate, years: int) -> Trajectory:
        """A `candidate` over some `years`. Past its own, it repeats the years since its stocks were most alike."""
        own = len(candidate.trajectory.controls)
        if years <= own:
            return Trajectory(candidate.trajectory.stocks[: years + 1], candidate.trajectory.controls[:years])
        stocks, shares = candidate.trajectory.stocks, self._shares(candidate.trajectory, own)
        period = 1 + int(np.argmin([self.study.distance(stocks[-1], stocks[-1 - p]) for p in range(1, own // 2 + 1)]))
        schedule = np.concatenate([shares, shares[own - period + np.arange(years - own) % period]])
        runs = self._run(lambda year, _: schedule[None, year], 1, years)[0]
        return Trajectory(runs.stocks[:, 0], runs.controls[:, 0])

    @np.errstate(all="ignore")
    def sustained(self, period: int) -> float:
        """The highest mean yearly gain of the simulated plans that come to repeat within a `period`; or −∞."""
        runs, violations, _ = self._simple
        plans = [(runs.stocks[:, i], np.asarray(runs.gains)[:, i]) for i in np.flatnonzero(~violations.any(axis=0))]
        ruled = (each.trajectory for each in self.dynamic_programming() if np.isfinite(each.worth))
        best = -np.inf
        for stocks, gains in [*plans, *((each.stocks, np.asarray(each.gains)) for each in ruled)]:
            if period < len(gains) and (gap := self.study.distance(stocks[-1], stocks[-1 - period])) < RECURRENT:
                best = max(best, gains[-period:].mean() - _DRIFT * gap * np.abs(gains).max())
        return float(best)

    @np.errstate(all="ignore")
    def is_unbounded(self) -> bool:
        """Whether a feasible policy's gains outgrow the discounting without end."""
        (runs, violations, _), order = self._simple, self._simple.order
        rho, quarter = self.study.problem.rho, self.horizon // 4
        discounted = np.asarray(runs.gains) * rho ** np.arange(self.horizon)[:, None]
        late, before = discounted[-quarter:].sum(axis=0), discounted[-2 * quarter : -quarter].sum(axis=0)
        growing = order[((late > 1.01 * before) & (before > 0) & ~violations.any(axis=0))[order]]
        if self.years or not len(growing):
            return False
        stocks, year = runs.stocks[-1, growing], self.horizon - 1
        shares = self.feasible.shares(runs.stocks[-2, growing], runs.controls[-1, growing], year)
        last = np.asarray(runs.gains)[-1, growing]
        for _ in range(20):
            more, broken = self.feasible.run(lambda *_: shares, stocks, 200, year)
            stocks, gains = more.stocks[-1], np.asarray(more.gains)[-1]
            going = ~broken.any(axis=0) & (rho**200 * gains > 1.001 * last) & (last > 0)
            if not going.any() or (going & (np.abs(stocks) > _RUNAWAY * self.study.sizes.stocks).any(axis=1)).any():
                break
            last = np.where(going, gains, np.inf)
        return bool(going.any())

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lowest and the highest stocks that matter: those of the long runs and of the better simple policies."""
        runs, order = self._simple.runs, self._simple.order
        good = runs.stocks[:, order[: len(order) // 4]].reshape(-1, self.transition.n)
        known = np.vstack([self.transition.initial, *self.long_runs])
        reach = 30 * np.maximum(self.study.sizes.stocks, np.abs(known).max(axis=0))
        return self.around(np.vstack([known, good.clip(-reach, reach)]), _MARGIN)

    def around(self, stocks: Array, margin: float) -> tuple[Array, Array]:
        """A box round rows of stocks, within their bounds. It reaches down to a bound of 0."""
        low, high = stocks.min(axis=0), stocks.max(axis=0)
        room = (margin - 1) * np.maximum(np.abs(stocks).max(axis=0), SMALL * self.study.sizes.stocks)
        bounds = np.array([self.transition.stock_bounds(year) for year in range(self.transition.last_change + 1)])
        floor, ceiling = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        low = np.where(floor == 0, 0, np.maximum(low - room, floor))
        return low, np.maximum(np.minimum(high + room, ceiling), low + 1e-3 * room)

    def operator(
        self,
        low: Array,
        high: Array,
        feasible: FeasibleSet | None = None,
        quadrature: Quadrature = certain,
        nodes: int = 0,
    ) -> Bellman:
        """That on a grid from `low` to `high`. Under shocks it takes their `feasible` set and `quadrature`.

        `nodes` is the most along each stock, if that is not the usual number.
        """
        n, k = self.transition.n, self.transition.k
        scanned, differing = _SCANNED.get(k, 81), 1 + min(self.feasible.last_change, self.horizon)
        differing *= len(quadrature(0).probabilities)
        most, least = _NODES[n]
        count = int(np.clip((_TRIED / scanned / differing) ** (1 / n), least, nodes or most))
        count += self.seed * max(count // 10, 1)
        ends = zip(low.tolist(), high.tolist(), self.transition.initial.tolist(), strict=True)
        axes = [spaced(a, b, count, finest_at_low=a == 0, through=start) for a, b, start in ends]
        return Bellman(feasible or self.feasible, Grid(axes), scanned, quadrature)

    @cached_property
    def _solved(self) -> tuple[ValueFunction, Candidate]:
        """The grid grows for as long as its own rule leads to its edge."""
        low, high = self.box
        report("dynamic programming")
        for _ in range(4):
            function = self.operator(low, high).solve()
            found = self._ruled(function, self.horizon)
            wanted = self.around(found.trajectory.stocks, 1.02)
            if (wanted[0] >= low).all() and (wanted[1] <= high).all():
                break
            wider = self.around(found.trajectory.stocks, 2.5)
            low, high = np.where(wanted[0] < low, wider[0], low), np.where(wanted[1] > high, wider[1], high)
        return function, found

    @property
    def value_function(self) -> ValueFunction | None:
        """None for a model with too many stocks."""
        return self._solved[0] if self.transition.n <= MAX_STOCKS else None

    def dynamic_programming(self, years: int = 0) -> list[Candidate]:
        """The plan of the grid's feedback rule, over at least some `years`. None for too many stocks."""
        if not (function := self.value_function):
            return []
        return [self._ruled(function, years) if years > self.horizon else self._solved[1]]

    def refined(self, trajectory: Trajectory) -> Candidate:
        """The plan of a second grid, whose nodes lie closest where a `trajectory` goes."""
        assert self.value_function
        first, reached = self.value_function.operator, trajectory.stocks[: self.horizon]
        axes = [denser(axis, levels) for axis, levels in zip(first.grid.axes, reached.T, strict=True)]
        return self._ruled(Bellman(self.feasible, Grid(axes), len(first.scanned)).solve(), self.horizon)

    def _ruled(self, function: ValueFunction, years: int) -> Candidate:
        """Stocks that were met before, with the same future, get the same shares again."""
        close, floor = RECURRENT if self.transition.n <= FINE else 1e-2, SMALL * self.study.sizes.stocks
        known: dict[int, tuple[list[Array], list[Array]]] = {}

        def rule(year: int, stocks: Array) -> Array:
            if year < self.feasible.last_change or year + 1 == self.years:
                return function.rule(year, stocks)
            places, shares = known.setdefault(id(function.of(year + 1)), ([], []))
            gaps = np.abs(np.reshape(places, (-1, stocks.shape[1])) - stocks) / (np.abs(stocks) + floor)
            met = (gaps <= close).all(axis=1)
            if not met.any():
                places.append(stocks[0].copy())
                shares.append(function.rule(year, stocks))
            return shares[met.argmax() if met.any() else -1]

        return self._candidate(*self._run(rule, 1, years), 0, "dynamic programming")
