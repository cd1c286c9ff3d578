"""The fits of a retrospective analysis and of a hindcast: each leaves out, or peels, the records of some last years.

The kills stay in, so that a peel also forecasts the years that it lacks. A peel is the mode of its posterior, at the
errors of the whole fit, if the whole fit's mode agrees with its draws. Otherwise it is the median of draws of its own.
"""

from collections.abc import Callable
from math import ceil

import numpy as np

from harvestopt.fitting.density import Density
from harvestopt.fitting.histories import Histories
from harvestopt.fitting.laplace import modes
from harvestopt.fitting.sampler import Chains, run_chains
from harvestopt.numerics.compiled import Array

_MOST_PEELS = 5
_FEWEST_YEARS = 3
"""A peel keeps so many years, and at least half of all."""
_AGREES = 0.25
"""A mode agrees with the draws if it is within this probability of their median."""
_CHAIN = Chains(length=300, number=1, tuning=200)


def peels_of(
    density: Density, draws: Histories, start: Array, rng: np.random.Generator, progress: Callable[[int, int], object]
) -> Histories:
    """The whole fit of a `density` with these `draws`, and then each peel. `start` is near its mode."""
    mapping = density.mapping
    years = len(mapping.years)
    count = min(_MOST_PEELS, years - max(_FEWEST_YEARS, ceil(years / 2)))
    mode = modes(density, [start])[0]
    whole = density.histories(mode[None])[0]
    ranks = [np.mean(draws.values[name][:, -2] < whole.values[name][0, -2]) for name in mapping.herd]
    varies = [np.ptp(draws.values[name][:, -2]) > 0 for name in mapping.herd]
    is_sampled = (np.abs(np.array(ranks) - 0.5)[varies] > _AGREES).any()
    found = [draws if is_sampled else whole]
    for peel in range(1, count + 1):
        progress(peel - 1, count)
        peeled = density.peeled(peel)
        mode = modes(peeled, [mode])[0]
        coordinates = mode[None]
        if is_sampled:
            coordinates, _ = run_chains(peeled, [mode], _CHAIN, rng, lambda *_: None)
        found.append(peeled.histories(coordinates)[0])
    return Histories.medians(found)
