"""When to cut each of several stands, over an endless horizon.

A solve holds the order of the cuts fixed, and starts each stand at the rotation of its own site. It runs for some
rounds past the cuts that are wanted, and then pays each stand its land value. Under discounting, IPOPT settles only
the early cuts to full accuracy, so later ones are solved again from the stocks that have been reached. That is
repeated until every stand has had its rounds. Stands that end up being cut together are also tried in the other order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from harvestopt.continuous.forest.cuts import BAND, CutSequence, Rotation, Stretch
from harvestopt.continuous.forest.instant import inputs_of
from harvestopt.continuous.forest.rotation import ModelCache
from harvestopt.continuous.forest.stands import Stand
from harvestopt.errors import InputError, SolveError
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array

YEARS = 5e-3
"""The most years by which a finer mesh or a longer horizon may move a cut."""
_TRUSTED = 9.0
"""One solve settles the cuts until δt reaches this."""
_TAIL = 8.0
"""A solve goes on for this much more δt, since an error at its end fades with the discounting."""
_MOST_TAIL_ROUNDS = 12
_IN_STEP = 0.06
"""Stands are also started in step if their rotations differ by less than this share."""


@dataclass(frozen=True)
class Cut:
    """One cut of a plan."""

    time: float
    stand: int
    prescribed: bool


@dataclass(frozen=True, eq=False)
class Schedule:
    """The settled part of the best plan."""

    cuts: list[Cut]
    stretches: list[Stretch]
    """The trajectory between the cuts. The last stretch is the one moment just after the last cut."""
    first: CutSequence
    """The solve that starts at time 0, and so values the whole future."""
    starts: int
    """The number of local solves of which `first` is the best."""


@dataclass(frozen=True, eq=False)
class Planner:
    """A forest's problem with its stands, and its best plan. A result keeps it as the evidence for its checks."""

    cache: ModelCache
    problem: Problem
    stands: Sequence[Stand]
    rounds: int = 1
    """The number of cuts of each stand that are wanted, after its prescribed first one."""
    fineness: int = 1
    """A factor on the number of elements."""
    farness: float = 1.0
    """A factor on the length of the tail."""

    @cached_property
    def inputs(self) -> Array:
        """The parameters and the shares of the stands."""
        return inputs_of(self.problem, self.stands)

    @cached_property
    def sites(self) -> list[Rotation]:
        """The best even-aged forest on each stand's site."""
        return [self.cache.rotations(self.problem, stand)[0][0] for stand in self.stands]

    @cached_property
    def years(self) -> Array:
        """The rotation of each of the `sites`."""
        return np.array([site.years for site in self.sites])

    @property
    def fixed(self) -> bool:
        """Whether one rotation must hold for all stands and rounds."""
        return self.problem.regime.name == "fixed"

    @property
    def has_short_tail(self) -> bool:
        """Whether the discounting is so weak that the end of even the longest tail may move the cuts."""
        return len(self.stands) > 1 and self.problem.delta * _MOST_TAIL_ROUNDS * self.years.max() < 0.75 * _TAIL

    @cached_property
    def schedule(self) -> Schedule:
        """The best plan, until every stand has had its rounds."""
        due = np.array([stand.first_cut for stand in self.stands])
        latest = _TRUSTED / self.problem.delta
        if np.ptp(due) >= self.years[due.argmin()] or due.max() > latest:
            raise InputError(
                f"The first cuts, at {due.min():g} to {due.max():g} years, are too far off. Put them "
                f"within one rotation ({self.years[due.argmin()]:.4g} years), and before year {latest:.0f}."
            )
        left = np.full(len(due), self.rounds)
        found, reach, starts = self._best(np.hstack([site.mature for site in self.sites]), due, left)
        schedule = Schedule([], [], found, starts)
        now = 0.0
        while (stocks := self._accept(schedule, found, now, reach, left)) is not None:
            now = schedule.cuts[-1].time
            born = {cut.stand: cut.time - now for cut in schedule.cuts}
            found, reach, _ = self._best(stocks, np.array([born[k] for k in range(len(due))]), left, schedule.first)
        return schedule

    @property
    def rounds_of_cuts(self) -> tuple[tuple[float, ...], ...]:
        """The times of the cuts that are wanted, by round and stand."""
        free = [cut for cut in self.schedule.cuts if not cut.prescribed]
        by_stand = [[float(cut.time) for cut in free if cut.stand == k] for k in range(len(self.stands))]
        return tuple(zip(*by_stand, strict=False))[: self.rounds]

    def _accept(self, schedule: Schedule, found: CutSequence, now: float, reach: float, left: Array) -> Array | None:
        """Add to the `schedule` the cuts within `reach` that were `found` from the time `now`.

        They are counted off the rounds that each stand has `left`. Returns the stocks after the last one that was
        added, from which to solve again; or None if the schedule is complete.
        """
        # A joint cut takes the time of the cut before it, if there is one.
        time = now or found.times[0]
        for i, (t, stocks, herd, prices) in enumerate(found.stretches):
            prescribed = found.prescribed[i]
            if not found.joint[i]:
                t = now + t
                self.cache.check_signs(self.inputs, t, stocks, herd)
                # The time of a cut comes twice, and must be the very same number in both stretches.
                t[0] = schedule.stretches[-1].t[-1] if schedule.stretches else 0
                if (left <= 0).all():
                    schedule.stretches.append(Stretch(t[:1], stocks[:1], herd[:1], prices[:1]))
                    return None
                if i and found.times[i] > reach and not prescribed:
                    break
                t[-1] = time = now + found.times[i]
                schedule.stretches.append(Stretch(t, stocks, herd, prices))
            if not prescribed:
                # A free cut that comes together with a prescribed one would rather have come before it.
                blocked = not self.fixed and i > 0 and found.joint[i] and found.prescribed[i - 1]
                if blocked or found.is_on_edge(i):
                    raise self.cache.edge_error(found.age(i))
                left[found.order[i]] -= 1
            schedule.cuts.append(Cut(time, found.order[i], prescribed))
        return stocks[0]

    def _best(
        self, stocks: Array, born: Array, left: Array, first: CutSequence | None = None
    ) -> tuple[CutSequence, float, int]:
        """The best cuts from some `stocks`, the time up to which they are settled, and the number of local solves.

        Each stand has some rounds `left`, and was last cut at the time `born`. If there is no `first` solve yet,
        `born` has the prescribed first cuts, which are still to come.
        """
        delta = self.problem.delta
        mean = self.years @ [stand.share for stand in self.stands]
        steps = self.years
        rotation = None
        if self.fixed and first:
            steps = np.full(len(born), first.age(-1))
            rotation = np.full(2, first.age(-1))
        elif self.fixed:
            steps = np.full(len(born), mean)
            rotation = BAND * mean
        wanted = (born + (np.maximum(left, 0) + 0.3) * steps).max()
        reach = min(wanted, max(_TRUSTED / delta, (born + 1.3 * steps).max()))
        tail = self.farness * np.clip(_TAIL / delta, 2 * steps.max(), _MOST_TAIL_ROUNDS * steps.max())
        if self.fixed and np.ptp(self.years):
            tail *= 1.5
        counts = np.ceil((reach + tail - born.max()) / steps - 0.5).astype(int)
        spacings = [steps]
        if 0 < np.ptp(steps) < _IN_STEP * mean:
            spacings.append(np.full(len(born), mean))
        found: list[CutSequence] = []
        failures = []
        for spacing in spacings:
            guess = self._guess(stocks, born, spacing, counts, uncut=not first)
            try:
                found += self._reordered(replace(guess, rotation=rotation), reach)
            except SolveError as error:
                failures.append(error)
        if not found:
            raise failures[0]
        return max(found, key=lambda cuts: cuts.value), reach, len(found) + len(failures)

    def _guess(self, stocks: Array, born: Array, steps: Array, counts: Array, uncut: bool) -> CutSequence:
        """A start with `counts` free cuts of each stand, `steps` apart. `uncut` stands get a prescribed one first."""
        events = []
        ages = -born
        if uncut:
            events = [(time, False, k) for k, time in enumerate(born)]
            ages = np.full(len(born), np.inf)
        for k, count in enumerate(counts):
            events += [(max(born[k] + r * steps[k], born.max()), True, k) for r in range(1, count + 1)]
        times, free, order = map(np.array, zip(*sorted(events), strict=True))
        if not self.fixed:
            # Free cuts start a little apart.
            for i in np.flatnonzero(free):
                times[i] = max(times[i], times[:i].max(initial=0) + 0.1)
        return CutSequence(
            inputs=self.inputs,
            sites=self.sites,
            first_stocks=stocks,
            first_ages=ages,
            order=order,
            times=times,
            prescribed=~free,
        )

    def _meshes(self, cuts: CutSequence, reach: float) -> Array:
        """The elements of each interval. They go by the root of its length, in few sizes, so that few are compiled."""
        longest = self.years.max()
        full = self.fineness * max(site.elements for site in self.sites)
        quarters = np.clip(np.ceil(4 * np.sqrt(cuts.gaps / longest + 0.02)), 1, 4)
        # Past the reach an error counts for less, by the discounting.
        beyond = cuts.begun - reach
        coarseness = np.where(beyond < 0.5 * longest, 1, 2 + np.digitize(self.problem.delta * beyond, [2.5, 5]))
        empty = (cuts.gaps < 1e-9) & (cuts.prescribed | self.fixed)
        return np.where(empty, 0, np.ceil(full * quarters / 4 / coarseness)).astype(int)

    def _solved(self, cuts: CutSequence, reach: float, meshes: Array) -> tuple[CutSequence, Array]:
        """Solve on some `meshes`, and again on finer ones if an interval has far outgrown its own."""
        found = self.cache.solve(cuts, meshes.tolist())
        needed = self._meshes(found, reach)
        if (needed > 1.6 * meshes)[found.times < reach].any():
            meshes = np.maximum(needed, meshes)
            found = self.cache.solve(found, meshes.tolist())
        return found, meshes

    def _reordered(self, guess: CutSequence, reach: float) -> Iterator[CutSequence]:
        """The best cuts so far, after each local solve from a `guess`.

        A stand that would overtake another looks like a joint cut, so each such pair is tried in the other order.
        """
        best, meshes = self._solved(guess, reach, self._meshes(guess, reach))
        yield best
        tried = set()
        margin = 1e-8 * max(site.sizes[-1] for site in self.sites)
        while not self.fixed and (pairs := [pair for pair in self._joint_pairs(best, reach) if pair not in tried]):
            pair = pairs[0]
            tried.add(pair)
            order = best.order.copy()
            for i in reversed(range(1, len(order))):
                both = slice(i - 1, i + 1)
                if best.joint[i] and not best.prescribed[both].any() and tuple(order[both]) == pair:
                    order[both] = pair[::-1]
            other, finer = self._solved(replace(best, order=order), reach, meshes)
            if other.value > best.value + margin:
                best = other
                meshes = finer
            yield best

    def _joint_pairs(self, found: CutSequence, reach: float) -> Iterator[tuple[int, int]]:
        """The pairs of stands that differ in share or site, and that are cut together early enough to matter."""
        for i, pair in enumerate(pairwise(found.order), 1):
            one, other = (replace(self.stands[k], first_cut=0) for k in pair)
            is_early = found.times[i] < reach + self.years.max()
            if found.joint[i] and not found.prescribed[i - 1] and is_early and one != other:
                yield pair
