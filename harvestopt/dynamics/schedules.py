"""Simple policies, simulated many at once.

Each is a schedule: the controls' shares of their ranges, by year and control. A year's shares are stored by control,
since NumPy is slow along a short last axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.simulator import each_year, simulate
from harvestopt.dynamics.trajectory import Run
from harvestopt.numerics.compiled import Array, Indices

_CELLS = 3e6
"""The most numbers in a batch of simulated trajectories."""
_LEVELS = np.array([0, 1e-3, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1])
_PULSES = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8)
_WAITS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24, 30)
_CAMPAIGNS = (0.2, 0.4, 0.6, 0.8, 1.2, 1.4, 1.6, 1.8, 2, 2.3, 2.6, 3, 3.5, 4, 5, 6, 9, 13)
_PERIODS = (2, 3, 4, 5, 6, 8, 11)
_LONGEST_PULSE = 10
_MOVED = 12
"""So many of a schedule's first pulses are each moved by a year."""


def horizon_of(feasible: FeasibleSet) -> int:
    """The years to simulate: to a `feasible` set's free end, or 40 to 150 past its last change, by the discounting."""
    return feasible.years or feasible.last_change + int(np.clip(feasible.problem.years_until(1e-4), 40, 150))


def _batch_size(feasible: FeasibleSet) -> int:
    width = feasible.transition.n + feasible.transition.k
    return int(np.clip(_CELLS // (horizon_of(feasible) * width), 100, 2000))


@dataclass(frozen=True, eq=False)
class Batch:
    """Simulated schedules."""

    runs: Run
    values: Array
    """The estimated present value of each."""

    @cached_property
    def order(self) -> Indices:
        """The schedules' numbers, with the least violation and then the highest value first."""
        return np.lexsort((-self.values, self.runs.violations.sum(axis=0)))


@np.errstate(all="ignore")
def simulated(feasible: FeasibleSet, schedules: Array, *, whole: bool = True) -> Batch:
    """Run `schedules` by year, number and control from the initial stocks of a `feasible` set.

    Unless they are kept `whole`, only the last year's stocks and controls are, which spares the memory.
    """
    years, count, _ = schedules.shape
    policy = feasible.taking(schedules.__getitem__)
    stocks = np.tile(feasible.transition.initial, (count, 1))
    if whole:
        runs = simulate(feasible, policy, stocks, years)
    else:
        gains, violations = np.empty((2, years, count))
        for year, move in enumerate(each_year(feasible, policy, stocks, range(years))):
            controls, stocks, gains[year], violations[year] = move
        runs = Run(stocks[None], controls[None], gains=gains, violations=violations)
    discounting = feasible.problem.discounting
    gains = runs.gains
    if feasible.years:
        later = feasible.transition.salvage(runs.stocks[-1], feasible.years)
    else:
        # The last gains fade into their mean under a Hann window. A sharp end would favour the pulses just before it.
        window = np.hanning(min(60, years // 2) + 2)[1:-1]
        early, late = np.split(gains, [years - len(window)])
        usual = window @ late / window.sum()
        fading = window.cumsum()[:, None] / window.sum()
        gains = np.vstack([early, late + fading * (usual - late)])
        later = usual / max(1 - discounting.rho, 1e-4)
    return Batch(runs, np.nan_to_num(discounting.present_value(gains, later), nan=-np.inf))


def _patterns(years: int) -> Array:
    """Schedules of one control, with a column each: constant levels, pulses, and a wait before taking all."""
    t = np.arange(years)
    columns = [level + 0.0 * t for level in _LEVELS]
    columns += [np.where(t >= wait, level, 0) for wait in _WAITS[1:] for level in (0.2, 0.5, 1)]
    columns += [1.0 * (t == wait) for wait in _WAITS]
    columns += [np.where(t < count, level, t == count) for count in (1, 2, 3) for level in (0.35, 0.5, 0.65)]
    # A campaign wipes out a pest, or only just takes it below its threshold. Its last year may be a light one.
    columns += [(length - t).clip(0, 1) for length in _CAMPAIGNS]
    phases = [(period, phase) for period in _PERIODS for phase in {0, period // 2, period - 1}]
    columns += [level * (t % period == phase) for period, phase in phases for level in _PULSES]
    return np.column_stack(columns)


def simple_schedules(feasible: FeasibleSet, rng: np.random.Generator) -> Array:
    """Schedules for a `feasible` set, by year, number and control: patterns for all controls, and constant mixtures.

    The mixtures are drawn by `rng`. They spare some stages and take others whole, since optima differ in just that way.
    """
    years = horizon_of(feasible)
    controls = feasible.transition.k
    size = _batch_size(feasible)
    count = min(size, 100 * controls)
    alike = _patterns(years)[..., None]
    if controls < 2:
        return alike.repeat(controls, axis=2)
    mixtures = rng.choice(_LEVELS, (count, controls)) * (rng.random((count, controls)) < rng.random((count, 1)))
    mixtures[: 2 * controls] = np.concatenate([np.eye(controls), 0.3 * np.eye(controls)])[:count]
    schedules = np.empty((years, controls, alike.shape[1] + count)).transpose(0, 2, 1)
    schedules[:, :-count] = alike
    schedules[:, -count:] = mixtures
    if schedules.shape[1] > 2 * size:
        return schedules[:, np.sort(rng.permutation(schedules.shape[1])[: 2 * size])]
    return schedules


def _retimed(shares: Array, at_end: bool) -> Iterator[Array]:
    """A schedule with a year put in or left out, or with a switch to a corner, in each of some years; or in pulses."""
    years = len(shares)
    dates = {year for year in _WAITS if year < years}
    if at_end:
        dates.update(range(max(years - 5, 0), years))
    for year in sorted(dates):
        before, after = np.split(shares, [year])
        yield np.concatenate([before, after[1:], after[-1:]])
        for corner in (np.zeros_like(shares[:1]), np.ones_like(shares[:1])):
            yield np.concatenate([before, corner, after[:-1]])
            yield np.concatenate([before, corner, after[1:]])
            yield np.concatenate([before, corner + 0 * after])
        yield np.concatenate([before, np.ones_like(shares[:1]), 0 * after[1:]])

    # A pulse lies between two years of rest. It comes a year sooner or later, alone or with all that follows it.
    rests = np.flatnonzero(~shares.any(axis=1))
    # The late years stand for all that follow, so that moving one of their pulses would only bias the value.
    for i in np.flatnonzero(np.diff(rests[at_end | (rests < years // 2)]) > 1)[:_MOVED]:
        for end, step in product((rests[i + 1], rests[-1]), (-1, 1)):
            before, during, after = np.split(shares, [rests[i], end + 1])
            yield np.concatenate([before, np.roll(during, step, axis=0), after])

    # The heaviest harvest of the plan's middle years becomes a pulse, with each period and in each phase.
    middle = shares[years // 8 : years // 2 + 1]
    pulse = middle[middle.sum(axis=1).argmax()]
    t = np.arange(years)[:, None]
    for period in range(2, _LONGEST_PULSE + 1):
        for phase in range(period):
            yield pulse * (t % period == phase)


def pulse_starts(shares: Array) -> Indices:
    """The first year of each pulse of a schedule of `shares`. A pulse lies between two years of rest."""
    rests = np.flatnonzero(~shares.any(axis=1))
    return rests[np.flatnonzero(np.diff(rests) > 1)] + 1


def _repeated(shares: Array) -> Iterator[Array]:
    """A schedule in which the years from one pulse to the next repeat: as they are, or with a year more or less."""
    for first, last in pairwise(pulse_starts(shares)[:_MOVED]):
        for cycle in (shares[first:last], shares[first + 1 : last], shares[[first, *range(first, last)]]):
            yield np.concatenate([shares[:first], np.resize(cycle, shares[first:].shape)])


def neighbours(feasible: FeasibleSet, shares: Array, rng: np.random.Generator, *, repeats: bool = False) -> Array:
    """A batch of schedules near one of `shares`, by year, number and control. The first is that one itself.

    They move the timing of pulses and extinctions, for all controls or for one; or give one control a simple pattern.
    Where the `feasible` set has a last year, they do so at that end too. `rng` picks among the many for one control.
    With `repeats`, the years between two pulses may also repeat for ever.
    """
    years, controls = shares.shape
    together = [shares, *_retimed(shares, at_end=bool(feasible.years)), *(_repeated(shares) if repeats else ())]
    patterns = _patterns(years)
    moves = len(together) if controls > 1 else 0
    each = moves + patterns.shape[1]
    picks = rng.permutation(controls * each)[: max(_batch_size(feasible) - len(together), controls)]
    schedules = np.repeat(shares[:, :, None], len(together) + len(picks), axis=2).transpose(0, 2, 1)
    schedules[:, : len(together)] = np.stack(together, axis=1)
    for i, (control, pick) in enumerate(zip(*np.divmod(picks, each), strict=True), len(together)):
        schedules[:, i, control] = together[pick][:, control] if pick < moves else patterns[:, pick - moves]
    return schedules
