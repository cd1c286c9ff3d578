"""The search for cycles, and whether varying the harvest beats a steady state.

A frequency-domain test tells whether a small oscillation gains. Large pulses can gain even where none does, so short
cycles are also sought by multistart.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.curvature import TOLERANCE, curvature
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine_start
from harvestopt.paths.optimization.multistart import Search, distinct, living, multistart
from harvestopt.paths.optimization.starts import cycle_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import SAME

MAX_PERIOD = 100
LONGEST_ORBIT = 16
"""The longest cycle that is sought from pulses."""
SHORT = 4
"""Cycles of up to this many years are always sought."""


def frequency_curvature(instance: Instance, state: State, rho: Array | float, frequencies: int = 12) -> Array:
    """The frequency-domain second-order test, for each steady state or cycle of a batch.

    It gives the largest curvature of the gain along a feasible oscillation: a change that the factor z/√ρ carries
    into the next year, with |z| = 1. Its discounted square neither grows nor fades. The state is a maximum of the
    dynamic problem only if no oscillation gains.
    """
    pattern = state.pattern
    cells = pattern.rows * pattern.size + pattern.columns
    carried = cells.searchsorted((instance.equations * pattern.size + instance.stocks).ravel())
    largest = np.zeros(len(state.z))
    for z in np.exp(1j * np.linspace(0, np.pi / instance.frame.years, frequencies + 1)):
        change = np.zeros(state.matrix.shape, dtype=complex)
        change[:, carried] = (np.sqrt(np.atleast_1d(rho)) * z - 1)[:, None]
        largest = np.maximum(largest, curvature(state, change))
    return largest


def fails_frequency_test(study: Study, optimum: Optimum) -> bool:
    """Whether a small variation from year to year gains more than staying."""
    return study.has_choice and frequency_curvature(optimum.instance, optimum.state, study.problem.rho)[0] > TOLERANCE


def net_gain(study: Study, optimum: Optimum, reference: Optimum) -> float:
    """A long run's mean yearly gain, less the interest on its stocks at the prices of a `reference` long run."""
    assert reference.trajectory.prices is not None
    capital = reference.trajectory.prices.mean(axis=0) @ optimum.trajectory.stocks.mean(axis=0)
    return optimum.value - (1 - study.problem.rho) * capital


def beats(study: Study, optimum: Optimum, reference: Optimum) -> bool:
    """Whether a long run has a larger `net_gain` than the `reference` has, by more than rounding."""
    return net_gain(study, optimum, reference) > net_gain(study, reference, reference) + 1e-7 * reference.scales.gain


def with_period(study: Study, optimum: Optimum, period: int) -> Optimum | None:
    """The years of a long run, repeated or cut to a `period`, and beginning with the one that gains most."""
    first = optimum.gains.argmax()
    if period == optimum.years and not first:
        return optimum
    instance = study.cycle(period)
    start = optimum.trajectory.rows(((first + np.arange(period)) % optimum.years).tolist())
    return refine_start(instance, start, study.sizes, instance.p, maximum=False)


def _repeats_sooner(study: Study, cycle: Optimum) -> bool:
    """Whether a `cycle` is only a shorter one, repeated."""
    stocks = cycle.trajectory.stocks
    controls = cycle.trajectory.controls / study.sizes.controls
    return any(
        study.distance(stocks, np.roll(stocks, shift, axis=0)) < SAME
        and np.abs(controls - np.roll(controls, shift, axis=0)).max() <= SAME
        for shift in range(1, cycle.years)
    )


def cycles(study: Study, period: int, near: Sequence[Optimum], count: int) -> Search:
    """The locally optimal cycles of a `period`, from `count` pulses round each of the long runs `near`."""
    bases: list[Trajectory | None] = [optimum.trajectory for optimum in living(study, near)]
    starts = (
        start for base in bases or [None] for start in cycle_starts(study.transition, study.sizes, period, base, count)
    )
    return multistart(study, study.cycle(period), starts, patience=0 if near else 4)


def rival_cycles(study: Study, steady: Optimum, *, any_will_do: bool = False) -> list[Optimum]:
    """The cycles that beat a `steady` state, with the best first. With `any_will_do`, the first find ends the search.

    Longer periods are tried while one of the last three has done better, or none explains a failed frequency test.
    """
    is_large = study.width > 100
    is_improvable = fails_frequency_test(study, steady)
    given = study.problem.regime.given
    if given and not is_improvable:
        return []
    worth = partial(net_gain, study, reference=steady)
    rivals: list[Optimum] = []
    last = SHORT
    longest = LONGEST_ORBIT
    if is_large:
        longest = 2 * SHORT
        if not is_improvable:
            last = 2
    for period in range(2, longest + 1):
        count = 6 if (is_improvable or rivals) and not is_large else 2
        for found in cycles(study, period, [steady], count).optima:
            if not _repeats_sooner(study, found) and (given or beats(study, found, steady)):
                if all(worth(found) > worth(rival) for rival in rivals):
                    last = max(last, period + 3)
                rivals.append(found)
        if is_improvable and not rivals:
            last += 1
        if period >= last or (rivals and any_will_do):
            break
    return sorted(distinct(study, rivals), key=worth, reverse=True)
