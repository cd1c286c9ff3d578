"""The search for cycles, and whether varying the harvest beats a steady state.

A frequency-domain test tells whether a small oscillation gains. Large pulses can gain even where none does, so short
cycles are also sought by multistart, and long ones from simulated plans.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.curvature import TOLERANCE, curvature
from harvestopt.numerics.kkt.system import State
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine_start, solve_locally
from harvestopt.paths.optimization.multistart import Search, distinct, living, multistart
from harvestopt.paths.optimization.pulses import simulated_cycles
from harvestopt.paths.optimization.starts import cycle_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.sufficiency import is_sufficient
from harvestopt.paths.optimization.terminal import TerminalCondition
from harvestopt.paths.optimization.tolerances import SAME

MAX_PERIOD = 100
"""The longest cycle that can be asked for."""
LONGEST_CYCLE = 300
"""The longest cycle that is sought."""
LONGEST_ORBIT = 16
"""The longest cycle that is sought from pulses round a steady state."""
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
    return (
        study.has_choice
        and optimum.slopes is None
        and frequency_curvature(optimum.instance, optimum.state, study.problem.rho)[0] > TOLERANCE
    )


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
    if optimum.slopes is not None:
        return optimum
    instance = study.cycle(period)
    start = optimum.trajectory.rows(((first + np.arange(period)) % optimum.years).tolist())
    return refine_start(instance, start, study.sizes, instance.p, maximum=False)


def _repeats_sooner(study: Study, cycle: Optimum) -> bool:
    """Whether a `cycle` is only a shorter one, repeated. Its stocks decide, since rates on empty ones are arbitrary."""
    stocks = cycle.trajectory.stocks
    return any(study.distance(stocks, np.roll(stocks, shift, axis=0)) < SAME for shift in range(1, cycle.years))


def cycles(study: Study, period: int, near: Sequence[Optimum], count: int) -> Search:
    """The locally optimal cycles of a `period`, from `count` pulses round each of the long runs `near`."""
    bases: list[Trajectory | None] = [optimum.trajectory for optimum in living(study, near)]
    starts = (
        start for base in bases or [None] for start in cycle_starts(study.transition, study.sizes, period, base, count)
    )
    return multistart(study, study.cycle(period), starts, patience=0 if near else 4)


def rival_cycles(study: Study, steady: Optimum, longest: int) -> list[Optimum]:
    """The cycles of up to the `longest` period that beat a `steady` state, with the best first."""
    is_improvable = fails_frequency_test(study, steady)
    given = study.problem.regime.given
    if given and not is_improvable:
        return []
    worth = partial(net_gain, study, reference=steady)

    def is_rival(found: Optimum) -> bool:
        return not _repeats_sooner(study, found) and bool(given or beats(study, found, steady))

    # No cycle beats a state that maximises its own Lagrangian. As that is only sampled, the shortest is still tried.
    is_large = study.width > 100
    search = GlobalSearch(study, [steady.trajectory.stocks, study.sizes.stocks])
    stay = TerminalCondition(steady).stay(SHORT)
    is_unlikely = not is_improvable and (
        is_large or (not study.problem.last_change and is_sufficient(search, stay, steady.scales.gain))
    )

    # Short cycles are sought for as long as one of the last three periods has done better, or none explains a failed
    # frequency test.
    rivals: list[Optimum] = []
    last = 2 if is_unlikely else SHORT
    for period in range(2, min(2 * SHORT if is_large else LONGEST_ORBIT, longest) + 1):
        count = 6 if (is_improvable or rivals) and not is_large else 2
        for found in filter(is_rival, cycles(study, period, [steady], count).optima):
            if all(worth(found) > worth(rival) for rival in rivals):
                last = max(last, period + 3)
            rivals.append(found)
        last += is_improvable and not rivals
        if period >= last:
            break
    if longest > SHORT and not (given or is_large or is_unlikely):
        for start in simulated_cycles(search, steady, longest):
            if len(start.stocks) > 2:
                rivals += filter(is_rival, _at_best_period(study, start, worth, longest))
    return sorted(distinct(study, rivals), key=worth, reverse=True)


def _at_best_period(study: Study, start: Trajectory, worth: Callable[[Optimum], float], longest: int) -> list[Optimum]:
    """A list with the cycle near a `start` whose `worth` no longer or shorter one beats. It is empty if there is none.

    This is a pattern search. Years are put in or left out just before the one that gains most.
    """

    def solved(start: Trajectory) -> list[Optimum]:
        instance = study.cycle(len(start.stocks))
        outcome = solve_locally(instance, start, study.sizes, instance.p, 1e-6, patient=False)
        return [outcome] if isinstance(outcome, Optimum) else []

    best = solved(start)
    tried = {len(start.stocks)}
    step = len(start.stocks) // 8 + 1
    while best and step:
        (cycle,) = best
        dates = np.roll(np.arange(cycle.years), -cycle.gains.argmax())
        for period in {max(cycle.years - step, 2), min(cycle.years + step, longest)} - tried:
            tried.add(period)
            best += solved(cycle.trajectory.rows(dates.take(range(period), mode="clip").tolist()))
        best = [max(best, key=worth)]
        if cycle in best:
            step //= 2
    return best
