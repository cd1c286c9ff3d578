"""Run each policy on the same futures, in batches, and keep only sums: memory does not grow with draws times years."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from harvestopt.analysis.sweeps.executor import Executor, mapped
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.management.quotas.system import SLIGHT
from harvestopt.management.risk.operating_model import FutureBatch, ManagementProcedure, OperatingModel
from harvestopt.numerics.compiled import Array
from harvestopt.progress import report, step

QUANTILES = {"low": 0.025, "median": 0.5, "high": 0.975}
_MOST_FUTURES = 10_000
"""The most futures in one batch."""
_MOST_CELLS = 2_000_000
"""The most futures, times the names of the model, in one batch."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """What is kept of a policy's futures. All but `present_values` are sums over them, so that batches add up."""

    present_values: Array
    """One for each future."""
    by_year: Array
    """By year, statistic and name: the mean and the `QUANTILES`, each times the number of futures."""
    broken: Array
    """By rule and then by limit: the futures in which it is broken in some year."""
    outside: Array
    """By stock: the futures in which it is ever outside its bounds."""
    variation: Array
    """Three rows by name: the futures in which it is ever not 0, and the sums of its variation and of that squared."""
    short_futures: int
    short_years: int
    """The futures, and the years of all futures, in which less could be taken than was ordered."""
    unsure_years: int
    """The years in which the policy had no sure answer."""
    negative_futures: int
    """The futures in which a stock fell below 0 even with no harvest."""

    def __add__(self, other: "Tally") -> "Tally":
        sums = {name: value + vars(other)[name] for name, value in vars(self).items() if name != "present_values"}
        return Tally(present_values=np.append(self.present_values, other.present_values), **sums)


def evaluate(model: OperatingModel, policies: Sequence[ManagementProcedure], executor: Executor) -> list[Tally]:
    """A tally for each of the `policies`. The batches do not depend on the `executor`, so the results do not either."""
    batches = [(policy, futures) for policy in policies for futures in _batches(model, policy)]
    prepare = partial(_worker, model, batches)
    tallies: dict[ManagementProcedure, Tally] = {}
    for (policy, _), part in zip(batches, mapped(prepare(), prepare, range(len(batches)), executor), strict=True):
        tallies[policy] = tallies[policy] + part if policy in tallies else part
    return list(tallies.values())


def _batches(model: OperatingModel, policy: ManagementProcedure) -> list[range]:
    """The numbers of the futures in each batch. The batches are nearly equal, and start at whole blocks."""
    transition = model.transition
    draws = model.request.draws
    block = RandomStreams.BLOCK
    most = np.clip(_MOST_CELLS // (len(transition.names) + len(transition.parameters())), block, _MOST_FUTURES)
    if policy.is_slow and transition.n > 1 and not model.is_certain:
        most = block
    size = block * ceil(draws / ceil(draws / most) / block)
    return [range(draws)[first : first + size] for first in range(0, draws, size)]


def _worker(model: OperatingModel, batches: Sequence[tuple[ManagementProcedure, range]]) -> Callable[[int], Tally]:
    def work(number: int) -> Tally:
        policy, futures = batches[number]
        with step(f"batch {number + 1:,} of {len(batches):,}"):
            return _tally(model, policy, RandomStreams(model.request.seed, "risk", futures.start, len(futures)))

    return work


@np.errstate(all="ignore")
def _tally(model: OperatingModel, policy: ManagementProcedure, streams: RandomStreams) -> Tally:
    """Run a `policy` on the futures of some `streams`."""
    transition = model.watched
    years = model.request.years
    count = streams.count
    unsure = []

    def counting_policy(year: int, observed: Array) -> Array:
        orders = policy(year, observed)
        unsure.append(policy.is_unsure(observed, orders).sum())
        return orders

    present_values, short, negative = np.zeros((3, count))
    levels, changes = np.zeros((2, len(transition.names), count))
    broken = np.zeros((count, len(transition.problem.rules)), dtype=bool)
    outside = np.zeros((count, transition.n), dtype=bool)
    by_year = []
    last_values = None
    futures = FutureBatch(model, policy.system, streams)
    stocks = futures.initial
    for t, move in enumerate(futures.run(counting_policy, [count] * years)):
        report(f"{count:,} futures, year {t + 1:,} of {years:,}")
        present_values += model.problem.rho**t * move.gain
        present_values[np.isnan(move.after).any(axis=1)] = np.nan
        short += move.violation

        arguments = stocks, move.controls, futures.parameters
        values = np.ascontiguousarray(transition.values(*arguments).T)
        by_year.append(count * _statistics(values))
        levels += np.abs(values)
        if last_values is not None:
            changes += np.abs(values - last_values)
        last_values = values

        unfloored = transition.step(*arguments).after
        negative += (move.after - unfloored > SLIGHT * np.abs(transition.initial).max()).any(axis=1)
        if transition.problem.rules:
            broken |= model.breaches(stocks, move.controls, t, futures.parameters)[0]
        low, high = transition.stock_bounds(t)
        outside |= np.maximum(low - stocks, stocks - high) > SLIGHT * np.abs(stocks)
        stocks = move.after

    # The average annual variation is the mean change from year to year, as a share of the mean level.
    variation = np.where(levels > 0, changes / (years - 1) / (levels / years), 0)
    return Tally(
        present_values=present_values,
        by_year=np.array(by_year),
        broken=broken.sum(axis=0),
        outside=outside.sum(axis=0),
        variation=np.sum([levels > 0, variation, variation**2], axis=2),
        short_futures=int(np.count_nonzero(short)),
        short_years=int(short.sum()),
        unsure_years=sum(unsure),
        negative_futures=int(np.count_nonzero(negative)),
    )


def _statistics(values: Array) -> Array:
    """The mean and the `QUANTILES` of each row. One sort is quicker than NumPy's search for three quantiles."""
    ordered = np.sort(values, axis=1)
    places = np.array(list(QUANTILES.values())) * (values.shape[1] - 1)
    below = ordered[:, np.floor(places).astype(int)]
    above = ordered[:, np.ceil(places).astype(int)]
    quantiles = np.where(below == above, below, below + places % 1 * (above - below))
    # NaN is sorted last, and leaves a row with no quantiles.
    quantiles[np.isnan(ordered[:, -1])] = np.nan
    return np.vstack([values.mean(axis=1), quantiles.T])
