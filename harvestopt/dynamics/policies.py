"""Simple policies, many at once. Each is a schedule: the controls' shares of their ranges, by year and control.

A year's shares are stored by control, since NumPy is slow along a short last axis.
"""

from collections.abc import Iterator

import numpy as np

from harvestopt.numerics.compiled import Array

_LEVELS = np.array([0, 1e-3, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1])
_PULSES = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8)
_WAITS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24, 30)
_PERIODS = (2, 3, 4, 5, 6, 8, 11)


def _patterns(years: int) -> Array:
    """Schedules of one control, with a column each: constant levels, pulses, and a wait before taking all."""
    t = np.arange(years)
    columns = [level + 0.0 * t for level in _LEVELS]
    columns += [np.where(t >= wait, level, 0) for wait in _WAITS[1:] for level in (0.2, 0.5, 1)]
    columns += [1.0 * (t == wait) for wait in _WAITS]
    columns += [np.where(t < count, level, t == count) for count in (1, 2, 3) for level in (0.35, 0.5, 0.65)]
    phases = [(period, phase) for period in _PERIODS for phase in {0, period // 2, period - 1}]
    columns += [level * (t % period == phase) for period, phase in phases for level in _PULSES]
    return np.column_stack(columns)


def simple_schedules(years: int, controls: int, count: int, rng: np.random.Generator) -> Array:
    """Schedules by year, number and control: each pattern for all controls at once, and `count` constant mixtures.

    The mixtures spare some stages and take others whole, since optima differ in just that way.
    """
    alike = _patterns(years)[..., None]
    if controls < 2:
        return alike.repeat(controls, axis=2)
    mixtures = rng.choice(_LEVELS, (count, controls)) * (rng.random((count, controls)) < rng.random((count, 1)))
    mixtures[: 2 * controls] = np.concatenate([np.eye(controls), 0.3 * np.eye(controls)])[:count]
    schedules = np.empty((years, controls, alike.shape[1] + count)).transpose(0, 2, 1)
    schedules[:, :-count], schedules[:, -count:] = alike, mixtures
    return schedules


def _retimed(shares: Array, at_end: bool) -> Iterator[Array]:
    """A schedule with a year put in or left out, or with a switch to a corner, in each of some years."""
    years = len(shares)
    dates = {year for year in _WAITS if year < years} | (
        {max(years - back, 0) for back in range(1, 6)} if at_end else set()
    )
    for year in sorted(dates):
        before, after = shares[:year], shares[year:]
        yield np.concatenate([before, after[1:], after[-1:]])
        for corner in (np.zeros_like(shares[:1]), np.ones_like(shares[:1])):
            yield np.concatenate([before, corner, after[:-1]])
            yield np.concatenate([before, corner, after[1:]])
            yield np.concatenate([before, corner + 0 * after])
        yield np.concatenate([before, np.ones_like(shares[:1]), 0 * after[1:]])


def neighbours(shares: Array, count: int, rng: np.random.Generator, *, at_end: bool) -> Array:
    """At most `count` schedules near one of `shares`, by year, number and control. The first is that one itself.

    They move the timing of pulses and extinctions, for all controls or for one; or give one control a simple pattern.
    Where the plan has a last year, they do so `at_end` too.
    """
    years, controls = shares.shape
    together, patterns = [shares, *_retimed(shares, at_end)], _patterns(years)
    moves = len(together) * (controls > 1)
    each = moves + patterns.shape[1]
    picks = rng.permutation(controls * each)[: max(count - len(together), controls)]
    schedules = np.repeat(shares[:, :, None], len(together) + len(picks), axis=2).transpose(0, 2, 1)
    schedules[:, : len(together)] = np.stack(together, axis=1)
    for i, (control, pick) in enumerate(zip(*np.divmod(picks, each), strict=True), len(together)):
        schedules[:, i, control] = together[pick][:, control] if pick < moves else patterns[:, pick - moves]
    return schedules
