"""Starts for cycles of any length, from simulated pulses and from the plan of the wide grid."""

from collections.abc import Iterator

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import BETTER, NEAR

_DEPTHS = np.array([0.15, 0.3, 0.5, 0.65, 0.8, 0.9, 0.97, 1])
"""The shares of its range that a control takes in the year of a pulse."""
_PERIODS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 100])
_MOST_ALONE = 4
"""With up to so many controls, each is also pulsed alone."""


@np.errstate(all="ignore")
def simulated_cycles(search: GlobalSearch, rival: Optimum, longest: int) -> list[Trajectory]:
    """A `search`'s cycles of up to the `longest` period that may lead to one that beats a `rival` long run.

    They are ranked by their mean gain, less the interest on the stocks at the rival's prices. A period is worth a start
    if its best pulse beats those of the periods beside it, which none does where varying the harvest only loses.
    """
    study = search.study
    near = rival.trajectory
    assert near.prices is not None
    interest = (1 - study.problem.rho) * near.prices.mean(axis=0)
    feasible = search.feasible
    first = feasible.last_change
    k = study.transition.k
    pulsed = np.ones((1, k), dtype=bool)
    if 1 < k <= _MOST_ALONE:
        pulsed = np.vstack([pulsed, np.eye(k, dtype=bool)])
    usual = feasible.shares(near.stocks[:1], near.controls[:1], first)
    periods = np.unique(np.minimum(_PERIODS, longest))
    period, depth, which = (each.ravel() for each in np.meshgrid(periods, _DEPTHS, range(len(pulsed)), indexing="ij"))

    def shares(year: int) -> Array:
        return np.where(pulsed[which], (depth * ((year - first) % period == 0))[:, None], usual)

    years = periods[-1] + max(periods[-1], 40)
    runs = simulate(feasible, feasible.taking(shares), np.tile(study.sizes.stocks, (len(period), 1)), years, first)
    net = np.where(runs.violations > 0, np.nan, runs.gains - runs.stocks[:-1] @ interest)
    means = np.sum(net, axis=0, where=np.arange(years)[:, None] >= years - period) / period
    means = np.nan_to_num(means, nan=-np.inf).reshape(len(periods), -1)
    best = means.max(axis=1)
    rises = np.diff(best) > BETTER * rival.scales.gain
    starts = []
    # Ever rarer pulses may only approach the rival's own gain.
    ends_well = best[-1] > rival.value - near.stocks.mean(axis=0) @ interest
    for i in 1 + np.flatnonzero(rises & ~np.append(rises[1:], not ends_well)):
        run = runs.select(i * means.shape[1] + means[i].argmax())
        starts.append(Trajectory(run.stocks[-1 - periods[i] : -1], run.controls[-periods[i] :]))
    if study.transition.n <= FINE:
        for plan in search.dynamic_programming(first + 2 * longest):
            starts += _last_round(study, plan.trajectory, longest)
    return starts


def _last_round(study: Study, run: Trajectory, longest: int) -> Iterator[Trajectory]:
    """The last years of a `run`, if they repeat those before them with a period from 2 to the `longest`."""
    stocks = run.stocks[:-1]
    for period in range(1, longest + 1):
        compared = max(period, longest // 2)
        if study.distance(stocks[-compared:], stocks[-compared - period : -period]) < NEAR:
            if period > 1:
                yield Trajectory(stocks[-period:], run.controls[-period:])
            return
