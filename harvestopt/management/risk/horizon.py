"""What a policy is worth over all years, and not only over those that are reported.

The worth is the annuity (1 − ρ) Σ ρᵗ gain(t): the constant yearly gain with the same present value. With no
discounting it is the mean gain in the long run. The futures are cut off in some year, whose gain stands for all later
ones. The worth is a mean over such cuts in the later half of a horizon, with weights that rise and fall smoothly, so
that chance and cycles average out. The horizon is lengthened while early and late cuts disagree on the gain or a stock.

Late years weigh little, and so are run on fewer futures. That adds to the standard error, and brings no bias.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.management.risk.operating_model import FutureBatch, ManagementProcedure, OperatingModel
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.progress import report

_SLIGHT_WEIGHT = 1e-3
_SETTLED = 1e-4
"""A drift that could move the worth by a smaller share needs no longer horizon."""
_UNKNOWN = 1e-2
"""If the drift of the gain could move the worth by a larger share, the worth is unknown."""


class Worth(NamedTuple):
    """What one policy is worth."""

    later: Array
    """By future: the part of the annuity that the reported years do not give."""
    drift: Array
    """For the gain and then each stock: the share by which its annuity differs between an early and a late cut."""

    @property
    def is_settled(self) -> bool:
        """Whether a longer horizon would change nothing that matters."""
        return not (self.drift > _SETTLED).any()

    @property
    def is_known(self) -> bool:
        """Whether the worth is finite, and hardly depends on the horizon."""
        return bool(np.isfinite(self.later).all() and not self.drift[0] > _UNKNOWN)


class Horizon:
    """The weights of so many `years` of a `model`."""

    def __init__(self, model: OperatingModel, years: int) -> None:
        self.model = model
        self.years = years
        self.factors = model.problem.rho ** np.arange(years)
        self.weights = self._cut_between(years // 2, years)
        """The weight of each year's gain in the annuity."""
        self._change = self.weights - self._cut_between(years // 4, years // 2)
        self._throughout = self._cut_between(0, years)

    def _cut_between(self, first: int, end: int) -> Array:
        """The weights of an annuity that is cut off between two years. The chance of each cut is Hann's window."""
        cuts = np.pad(np.hanning(end - first), (first, self.years - end))
        cuts /= cuts.sum()
        going_on = cuts[::-1].cumsum()[::-1] - cuts
        return self.factors * ((1 - self.model.problem.rho) * going_on + cuts)

    def counts(self, most: int, fewest: int, budget: float) -> Indices:
        """How many futures to run in each year: in proportion to its discount factor, and a `budget` in all."""
        counts = self.factors * min(most, budget / self.factors.sum())
        return counts.clip(fewest).clip(max=1 if self.model.is_certain else most).astype(int)

    @np.errstate(all="ignore")
    def worth(self, policy: ManagementProcedure, purpose: str, counts: Indices) -> Worth:
        """Run a `policy` on the futures that are drawn for a `purpose`, with these `counts` of them by year."""
        model = self.model
        weights = self.weights.copy()
        reported = slice(model.request.years)
        weights[reported] -= (1 - model.problem.rho) * self.factors[reported]
        later = np.zeros(counts[0])
        moved = np.zeros((counts[-1], 1 + model.transition.n))
        size = np.zeros(moved.shape[1])
        futures = FutureBatch(model, policy.system, RandomStreams(model.request.seed, purpose, 0, counts[0]))
        for t, move in enumerate(futures.run(policy, counts)):
            report(f"all years of {policy.name[:30]}, year {t + 1:,} of {self.years:,}")
            later += weights[t] * spread(move.gain, len(later))
            values = np.column_stack([move.gain[: len(moved)], move.after[: len(moved)]])
            moved += self._change[t] * values
            size += self._throughout[t] * np.abs(values).mean(axis=0)
        # A drift counts only where chance cannot explain it.
        error = moved.std(axis=0) / np.sqrt(max(len(moved) - 1, 1))
        return Worth(later, (np.abs(moved.mean(axis=0)) - 4 * error) / size)


def spread(values: Array, count: int) -> Array:
    """The `values` of the first futures as `count` of them, with the same mean and the same standard error."""
    mean = values.mean()
    return mean + np.pad((values - mean) * count / len(values), (0, count - len(values)))


def horizons(model: OperatingModel, usual: int = 250) -> Iterator[Horizon]:
    """Ever longer horizons, which cover the reported years.

    The first ends where the discount factor has become slight, or else after the `usual` years and well after the
    problem's last change.
    """
    problem = model.problem
    years = np.count_nonzero(problem.rho ** np.arange(max(usual, 4 * problem.last_change)) > _SLIGHT_WEIGHT)
    for factor in (1, 4, 16):
        yield Horizon(model, factor * max(int(years), model.request.years, 24))


@np.errstate(all="ignore")
def worth_by_future(model: OperatingModel, policies: Sequence[ManagementProcedure], reported: Array) -> Array:
    """A row for each of the `policies`: the present value of all years, or with no discounting the mean gain.

    `reported` has the present values of the reported years, with a column for each future. A policy whose worth is
    unknown gets NaN.
    """
    request = model.request
    rho = model.problem.rho
    is_slow = any(policy.is_slow for policy in policies)
    for horizon in horizons(model, 100 if is_slow else 250):
        # The later years get about as much work as the reported ones. A few futures cost as much as a thousand,
        # unless a policy solves a problem for each.
        fewest = 10 if is_slow else 250_000 // horizon.years + 10
        counts = horizon.counts(min(request.draws, 10_000), fewest, request.draws * request.years)
        counts = counts.clip(max=counts[request.years - 1])
        worths = [horizon.worth(policy, "risk", counts) for policy in policies]
        if all(worth.is_settled for worth in worths):
            break
    later = np.array([spread(worth.later, request.draws) for worth in worths])
    later[[not worth.is_known for worth in worths]] = np.nan
    if rho == 1:
        return later
    return reported + later / (1 - rho)
