"""What is kept of a policy's futures: sums and quantiles by year, and one present value for each future."""

from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.management.risk.operating_model import SLIGHT, Decide, OperatingModel
from harvestopt.numerics.compiled import Array
from harvestopt.progress import report

QUANTILES = {"low": 0.025, "median": 0.5, "high": 0.975}


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """All but `present_values` are sums over the futures, so that batches add up."""

    present_values: Array
    by_year: Array
    """By year, statistic and name: the mean and the `QUANTILES`, each times the number of futures."""
    broken: Array
    """By rule and then by limit: the futures in which it is broken in some year."""
    outside: Array
    """By stock: the futures in which it is ever outside its bounds."""
    variation: Array
    """By name: the futures in which it is ever not 0, and the sums of its variation and of that squared."""
    short: Array
    """The futures, and the years, in which less could be taken than was meant."""
    doubtful: float
    """The years in which the policy had no sure answer."""
    overdrawn: float
    """The futures in which a stock fell below 0 even with no harvest."""

    def __add__(self, other: "Tally") -> "Tally":
        sums = {name: value + vars(other)[name] for name, value in vars(self).items() if name != "present_values"}
        return Tally(present_values=np.append(self.present_values, other.present_values), **sums)


@np.errstate(all="ignore")
def tally(model: OperatingModel, decide: Decide, streams: RandomStreams) -> Tally:
    """Run the futures of some `streams` under a policy."""
    transition, request, count = model.transition, model.request, streams.count
    rules, names = transition.problem.rules, len(transition.names)
    strict = np.array([False] * len(request.problem.rules) + [limit.strict for limit in request.limits], dtype=bool)
    worth, by_year = np.zeros(count), np.empty((request.years, 1 + len(QUANTILES), names))
    broken, short = np.zeros((count, len(rules)), dtype=bool), np.zeros(count, dtype=int)
    changes, levels, before = np.zeros((names, count)), np.zeros((names, count)), None
    outside = np.zeros((count, transition.n), dtype=bool)
    overdrawn, doubtful = np.zeros(count, dtype=bool), 0
    for t, season in enumerate(model.seasons(decide, streams, request.years)):
        report(f"{count:,} futures, year {t + 1:,} of {request.years:,}")
        stocks, (controls, following, *_), parameters, step = season[:4]
        worth += request.problem.rho**t * step.gain
        values = np.ascontiguousarray(transition.values(stocks, controls, parameters).T)
        by_year[t] = count * _statistics(values)
        levels += np.abs(values)
        changes += 0 if before is None else np.abs(values - before)
        before = values
        if rules:
            now = np.where(strict, ~(step.excess < 0), transition.broken(stocks, controls, parameters, SLIGHT))
            broken |= now & np.array([rule.holds_in(t) for rule in rules])
        low, high = transition.stock_bounds(t)
        outside |= np.maximum(low - stocks, stocks - high) > SLIGHT * np.abs(stocks)
        worth[np.isnan(following).any(axis=1)] = np.nan
        short += season.short
        doubtful += 0 if season.doubtful is None else int(season.doubtful.sum())
        overdrawn |= (following - step.after > SLIGHT * np.abs(transition.initial).max()).any(axis=1)
    ratios = np.where(levels > 0, changes / (request.years - 1) / (levels / request.years), 0)
    return Tally(
        present_values=worth,
        by_year=by_year,
        broken=broken.sum(axis=0, dtype=float),
        outside=outside.sum(axis=0, dtype=float),
        variation=np.array([(levels > 0).sum(axis=1), ratios.sum(axis=1), (ratios**2).sum(axis=1)]),
        short=np.array([(short > 0).sum(), short.sum()], dtype=float),
        doubtful=doubtful,
        overdrawn=int(overdrawn.sum()),
    )


def _statistics(values: Array) -> Array:
    """Of each row. One sort is quicker than NumPy's search for three quantiles."""
    ordered, places = np.sort(values, axis=1), np.array(list(QUANTILES.values())) * (values.shape[1] - 1)
    below, above = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
    quantiles = np.where(below == above, below, below + places % 1 * (above - below))
    return np.vstack([values.mean(axis=1), np.where(np.isnan(ordered[:, -1:]), np.nan, quantiles).T])
