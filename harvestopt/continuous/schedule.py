"""When to cut each of several stands: the order of the cuts, and the horizon."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harvestopt.continuous.cutting import Cutting, Stretch, Task
from harvestopt.continuous.instant import inputs_of
from harvestopt.continuous.rotation import BAND, ModelCache, Rotation, best_rotation, on_edge
from harvestopt.continuous.stands import Stand
from harvestopt.errors import InputError, SolveError
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices

_TRUSTED = 9.0
"""One solve settles the cuts until δt reaches this. Later ones are solved again from there."""
_TAIL = 8.0
"""A solve goes on for this much more δt, since an error at its end fades with the discounting."""
_MOST_TAIL_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Cut:
    time: float
    stand: int
    prescribed: bool
    before: Stretch | None
    """None where the cut comes together with the one before it."""


@dataclass(frozen=True, eq=False)
class Schedule:
    cuts: tuple[Cut, ...]
    """All that are settled, in their order."""
    after: Stretch
    first: Cutting
    """The solve that starts at time 0, and values the whole future."""
    starts: int


@dataclass(frozen=True, eq=False)
class Planner:
    cache: ModelCache
    problem: Problem
    stands: tuple[Stand, ...]
    rounds: int
    fineness: int = 1
    """Multiplies the number of elements."""
    farness: float = 1.0
    """Multiplies the length of the tail."""

    @cached_property
    def sites(self) -> list[Rotation]:
        return [best_rotation(self.cache, self.problem, stand) for stand in self.stands]

    @cached_property
    def years(self) -> Array:
        return np.array([site.years for site in self.sites])

    @cached_property
    def shares(self) -> Array:
        return np.array([stand.share for stand in self.stands])

    @property
    def fixed(self) -> bool:
        return self.problem.regime.name == "fixed"

    @property
    def base_income(self) -> float:
        return float(self.shares @ [site.cutting.task.base_income for site in self.sites])

    @property
    def is_near_sighted(self) -> bool:
        """Whether the discounting is too weak for the longest tail."""
        return bool(len(self.stands) > 1 and self.problem.delta * _MOST_TAIL_ROUNDS * self.years.max() < 0.75 * _TAIL)

    def schedule(self) -> Schedule:
        due, delta = np.array([stand.first_cut for stand in self.stands]), self.problem.delta
        if np.ptp(due) >= self.years[due.argmin()] or delta * due.max() > _TRUSTED:
            raise InputError(
                f"The first cuts, at {due.min():g} to {due.max():g} years, are too far off. Put them "
                f"within one rotation ({self.years[due.argmin()]:.4g} years), and before year {_TRUSTED / delta:.0f}."
            )
        stocks, ages = np.array([site.mature for site in self.sites]), np.full(len(due), np.inf)
        cuts: list[Cut] = []
        now, first, starts, left = 0.0, None, 0, np.full(len(due), self.rounds)
        while True:
            found, count, reach = self._best(stocks, ages, due, left, first)
            first, starts = first or found, starts or count
            for i, k in enumerate(found.task.order):
                stretch = replace(found.stretches[i], t=now + found.stretches[i].t)
                if not found.closed[i]:
                    self.cache.check_signs(found.task.inputs, stretch.t, stretch.stocks, stretch.herd)
                    if (left <= 0).all() and first:
                        return Schedule(tuple(cuts), stretch, first, starts)
                    if i and found.times[i] > reach and not found.task.prescribed[i]:
                        break
                self._check_cut(found, i)
                time = cuts[-1].time if found.closed[i] and cuts else now + found.times[i]
                cuts.append(Cut(time, k, found.task.prescribed[i], None if found.closed[i] else stretch))
                left[k] -= not found.task.prescribed[i]
            born = {cut.stand: cut.time for cut in cuts}
            now, stocks = cuts[-1].time, stretch.stocks[0]
            ages = np.array([now - born[k] for k in range(len(ages))])

    def _check_cut(self, found: Cutting, i: int) -> None:
        task = found.task
        if task.prescribed[i]:
            return
        band = np.array(task.rotation) if task.rotation else task.band[i]
        blocked = not self.fixed and i > 0 and found.closed[i] and task.prescribed[i - 1]
        if blocked or (band[0] < band[1] and np.abs(found.ages[i] / band - 1).min() < 1e-4):
            raise on_edge(self.cache.spec, found.ages[i])

    def _best(
        self, stocks: Array, ages: Array, due: Array, left: Array, first: Cutting | None
    ) -> tuple[Cutting, int, float]:
        """The best cuts from some stocks, the number of starts, and the time up to which they are settled."""
        delta, mean = self.problem.delta, float(self.shares @ self.years)
        common = float(first.ages[-1]) if first and self.fixed else mean
        steps = np.full(len(ages), common) if self.fixed else self.years
        born = np.where(np.isinf(ages), due, -ages)
        wanted = (born + (np.maximum(left, 0) + 0.3) * steps).max()
        reach = min(wanted, max(_TRUSTED / delta, (born + 1.3 * steps).max()))
        tail = self.farness * np.clip(_TAIL / delta, 2 * steps.max(), _MOST_TAIL_ROUNDS * steps.max())
        tail *= 1.5 if self.fixed and len(set(self.years)) > 1 else 1
        counts = np.ceil((reach + tail - born.max()) / steps - 0.5).astype(int)
        found, failures = list[Cutting](), []
        # Sites that differ little may drift apart, or keep in step.
        for spacing in [steps, *([np.full(len(ages), mean)] if 0 < np.ptp(steps) < 0.06 * mean else [])]:
            task = self._task(stocks, ages, born, spacing, counts)
            if self.fixed:
                task = replace(task, rotation=(common, common) if first else tuple(BAND * mean))
            try:
                found += self._reordered(task, reach)
            except SolveError as error:
                failures.append(error)
        if not found:
            raise failures[0]
        return max(found, key=lambda cutting: cutting.value), len(found) + len(failures), reach

    def _task(self, stocks: Array, ages: Array, born: Array, steps: Array, counts: Array) -> Task:
        sites, uncut = self.sites, np.isinf(ages)
        events = [(born[k], False, k) for k in np.flatnonzero(uncut).tolist()]
        earliest = born.max() if uncut.any() else 0
        events += [
            (max(born[k] + r * steps[k], earliest), True, k) for k, n in enumerate(counts) for r in range(1, n + 1)
        ]
        times, free, order = map(np.array, zip(*sorted(events), strict=True))
        times = times.astype(float)
        for i in np.flatnonzero(free) if not self.fixed else ():
            times[i] = max(times[i], (times[i - 1] if i else 0) + 0.1)
        sizes = np.max([site.cutting.task.sizes for site in sites], axis=0)
        task = replace(
            sites[0].cutting.task,
            inputs=inputs_of(self.problem, self.stands),
            times=times,
            prescribed=~free,
            base_income=self.base_income,
            first_stocks=stocks,
            first_ages=ages,
            guess=lambda k, at: sites[k].stocks_at(at),
            sizes=sizes,
        )
        return self._ordered(task, order)

    def _ordered(self, task: Task, order: Indices) -> Task:
        """After its last cut a stand is paid its own land value, and then counts as mature."""
        last = np.array([k not in order[i + 1 :] for i, k in enumerate(order)])
        planted = np.array([site.cutting.task.restart[0] for site in self.sites])
        mature = np.array([site.mature for site in self.sites])
        worth = self.shares * [site.land_value for site in self.sites]
        return replace(
            task,
            order=order,
            band=BAND * self.years[order, None],
            restart=np.where(last[:, None], mature[order], planted[order]),
            land_value=np.where(last, worth[order], 0),
        )

    def _meshes(self, task: Task, reach: float) -> list[int]:
        """Elements by the root of an interval's length, in a few sizes, so that a sweep compiles few models."""
        gaps, longest = np.diff(task.times, prepend=0), self.years.max()
        full = self.fineness * max(site.elements for site in self.sites)
        quarters = np.clip(np.ceil(4 * np.sqrt(gaps / longest + 0.02)), 1, 4)
        # Past the reach an error counts for less, by the discounting.
        beyond = task.times - gaps - reach
        coarseness = np.where(beyond < 0.5 * longest, 1, 2 + np.digitize(task.delta * beyond, [2.5, 5]))
        empty = (gaps < 1e-9) & (task.prescribed | self.fixed)
        return list(np.where(empty, 0, np.ceil(full * quarters / 4 / coarseness)).astype(int).tolist())

    def _solved(self, task: Task, reach: float, meshes: Sequence[int] | None = None) -> tuple[Cutting, Sequence[int]]:
        """Solve again on a new mesh if an interval has grown far past the length that its mesh was made for."""
        meshes = meshes or self._meshes(task, reach)
        found = self.cache.solve(task, meshes)
        needed = self._meshes(moved := replace(task, times=found.times), reach)
        if any(new > 1.6 * old for new, old, t in zip(needed, meshes, found.times, strict=True) if t < reach):
            meshes = np.maximum(needed, meshes).tolist()
            found = self.cache.solve(moved, meshes)
        return found, meshes

    def _reordered(self, task: Task, reach: float) -> Iterator[Cutting]:
        """A stand that would overtake another looks like a joint cut. So try each such pair in the other order."""
        best, meshes = self._solved(task, reach)
        yield best
        tried: set[tuple[int, int]] = set()
        while not self.fixed and (pairs := [pair for pair in self._joint_pairs(best, reach) if pair not in tried]):
            pair, order = pairs[0], best.task.order.copy()
            tried.add(pair)
            for i in np.flatnonzero(best.closed & ~best.task.prescribed)[::-1]:
                if i and not best.task.prescribed[i - 1] and tuple(order[i - 1 : i + 1]) == pair:
                    order[i - 1 : i + 1] = pair[::-1]
            other, wider = self._solved(self._ordered(replace(best.task, times=best.times), order), reach, meshes)
            yield other if other.value > best.value + 1e-8 * task.sizes[-1] else best
            if other.value > best.value + 1e-8 * task.sizes[-1]:
                best, meshes = other, wider

    def _joint_pairs(self, found: Cutting, reach: float) -> Iterator[tuple[int, int]]:
        order, free = found.task.order.tolist(), ~found.task.prescribed
        for i in range(1, len(order)):
            one, two = (replace(self.stands[k], first_cut=0) for k in order[i - 1 : i + 1])
            if found.closed[i] and free[i - 1] and found.times[i] < reach + self.years.max() and one != two:
                yield order[i - 1], order[i]
