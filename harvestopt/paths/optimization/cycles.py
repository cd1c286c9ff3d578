"""The search for cycles, and whether varying the harvest beats a steady state."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.curvature import TOLERANCE, curvature
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine
from harvestopt.paths.optimization.multistart import Search, distinct, multistart
from harvestopt.paths.optimization.starts import cycle_starts
from harvestopt.paths.optimization.steady import LONGEST_ORBIT, is_extinct
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import SAME

MAX_PERIOD = 100
SHORT = 4
"""Cycles of up to this many years are always sought."""


def frequency_curvature(instance: Instance, state: State, rho: Array | float, frequencies: int = 12) -> Array:
    """The frequency-domain second-order test, for each steady state or cycle of a batch.

    It gives the largest curvature of the gain along a feasible oscillation: a change that the factor z/√ρ carries
    into the next year, with |z| = 1. Its discounted square neither grows nor fades. The state is a maximum of the
    dynamic problem only if no oscillation gains.
    """
    pattern, period = state.pattern, instance.frame.years
    carried = np.searchsorted(
        pattern.rows * pattern.size + pattern.columns, (instance.equations * pattern.size + instance.stocks).ravel()
    )
    largest = np.zeros(len(state.z))
    for z in np.exp(1j * np.linspace(0, np.pi / period, frequencies + 1)):
        change = np.zeros(state.matrix.shape, dtype=complex)
        change[:, carried] = (np.sqrt(np.atleast_1d(rho)) * z - 1)[:, None]
        largest = np.maximum(largest, curvature(state, change))
    return largest


def fails_frequency_test(study: Study, optimum: Optimum) -> bool:
    """Whether a small variation from year to year gains more than staying."""
    return bool(
        study.transition.k and frequency_curvature(optimum.instance, optimum.state, study.problem.rho)[0] > TOLERANCE
    )


def merit(study: Study, optimum: Optimum, judge: Optimum) -> float:
    """The mean yearly gain, less the interest on the stocks at the judge's prices."""
    assert judge.trajectory.prices is not None
    capital = judge.trajectory.prices.mean(axis=0) @ optimum.trajectory.stocks.mean(axis=0)
    return float(optimum.value - (1 - study.problem.rho) * capital)


def beats(study: Study, optimum: Optimum, judge: Optimum) -> bool:
    return merit(study, optimum, judge) > merit(study, judge, judge) + 1e-7 * judge.scales.gain


def recast(study: Study, optimum: Optimum, period: int) -> Optimum | None:
    """The same years, repeated or cut to `period`, and beginning with the one that gains most."""
    first, own = int(optimum.gains.argmax()), optimum.instance.frame.years
    if period == own and not first:
        return optimum
    instance = study.cycle(period)
    z = instance.point(optimum.trajectory.rows(((first + np.arange(period)) % own).tolist()))
    return refine(
        instance, z, instance.p, instance.scales(study.sizes, z[: instance.program.n], instance.p), maximum=False
    )


def least_period(study: Study, optimum: Optimum) -> int:
    stocks, controls = optimum.trajectory.stocks, optimum.trajectory.controls / study.sizes.controls
    return next(
        shift
        for shift in range(1, len(stocks) + 1)
        if study.distance(stocks, np.roll(stocks, shift, axis=0)) < SAME
        and np.allclose(controls, np.roll(controls, shift, axis=0), rtol=0, atol=SAME)
    )


def cycles(study: Study, period: int, near: Sequence[Optimum], count: int) -> Search:
    """The locally optimal cycles of a period, from `count` pulses round each of some long runs."""
    bases: list[Trajectory | None] = [optimum.trajectory for optimum in near if not is_extinct(study, optimum)]
    starts = chain.from_iterable(
        cycle_starts(study.transition, study.sizes, period, base, count) for base in bases or [None]
    )
    return multistart(study, study.cycle(period), starts, patience=0 if near else 4)


def rival_cycles(study: Study, judge: Optimum, *, any_will_do: bool = False) -> list[Optimum]:
    """The cycles that beat a steady state, with the best first.

    Longer periods are tried while one of the last three has done better, or none explains a failed frequency test.
    """
    large = study.width > 100
    improvable = fails_frequency_test(study, judge)
    if study.problem.regime.given and not improvable:
        return []
    rivals: list[Optimum] = []
    period, last = 1, 2 if large and not improvable else SHORT
    while period < min(last, 2 * SHORT if large else LONGEST_ORBIT) and not (rivals and any_will_do):
        period += 1
        count = 6 if (improvable or rivals) and not large else 2
        for found in cycles(study, period, [judge], count).optima:
            if least_period(study, found) == period and (study.problem.regime.given or beats(study, found, judge)):
                if all(merit(study, found, judge) > merit(study, rival, judge) for rival in rivals):
                    last = max(last, period + 3)
                rivals.append(found)
        last += improvable and not rivals
    return sorted(distinct(study, rivals), key=lambda rival: -merit(study, rival, judge))
