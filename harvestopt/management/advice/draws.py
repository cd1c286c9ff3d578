"""The posterior's draws as the starting points of a plan."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.fitting.posterior import Posterior
from harvestopt.fitting.year import SymbolicYear
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.model import settings
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices, call

PLANNED = 200
"""So many draws get a plan for the later years. A model of over 8 stocks and controls gets fewer."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Each array has a row for each draw."""

    problem: Problem
    """At the posterior's median."""
    stocks: Array
    """The present ones."""
    estimates: Array
    parameters: Array
    """By draw, year and parameter. The last year holds for ever."""
    last_controls: Array
    factors: Array
    shifts: Array
    """By draw, year and stock: the process errors multiply the stocks by `factors`, and add `shifts`."""

    def __len__(self) -> int:
        return len(self.stocks)

    def __getitem__(self, rows: Indices) -> "Draws":
        return replace(self, **{name: value[rows] for name, value in vars(self).items() if name != "problem"})

    def disturbed(self, stocks: Array, year: int) -> Array:
        """The `stocks` that the equations give after a `year`, with its process errors. None turns negative by them."""
        n, moved = self.factors.shape[2], stocks.copy()
        moved[:, :n] = stocks[:, :n] * self.factors[:, year] + self.shifts[:, year]
        living = [stock.bounds[0] is not None for stock in self.problem.spec.stocks.values()]
        return np.where(np.pad(living, (0, stocks.shape[1] - len(living))) & (stocks >= 0), np.maximum(moved, 0), moved)

    @property
    def median(self) -> "Draws":
        """One draw, of the medians, with no process error."""
        middle: dict[str, Any] = {
            name: np.median(v, axis=0, keepdims=True) for name, v in vars(self).items() if name != "problem"
        }
        middle["factors"], middle["shifts"] = np.ones_like(self.factors[:1]), 0 * self.shifts[:1]
        return replace(self, **middle)

    @property
    def planned(self) -> Indices:
        """A sample that is stratified by the size of the herd, from the smallest to the largest."""
        herd = (self.stocks / np.maximum(np.abs(self.stocks).mean(axis=0), 1e-300)).sum(axis=1)
        width = len(self.problem.spec.stocks) + len(self.problem.choices)
        count = min(max(PLANNED * 8 // max(width, 8), PLANNED // 4), len(self))
        return np.argsort(herd, kind="stable")[((np.arange(count) + 0.5) * len(self) / count).astype(int)]


def draws_of(request: AdviceRequest, posterior: Posterior, seed: int) -> Draws:
    """The present in each draw, with process errors for the years to come."""
    mapping, stocks = request.mapping, posterior.stocks[:, -1]
    medians = dict(zip(mapping.estimated, np.median(posterior.estimates, axis=0).tolist(), strict=True))
    herd = dict(zip(request.spec.stocks, np.median(stocks, axis=0).tolist(), strict=True))
    problem = pose(settings.with_initial(settings.with_parameters(request.spec, medians), herd), request.regime)
    year = SymbolicYear(problem, {}, list(mapping.estimated))
    resolve = year.function([each.symbol for each in problem.spec.parameters.values()])
    years = range(max(map(len, problem.values.values()), default=1))
    parameters = [call(resolve, stocks, 0, posterior.estimates, year.given_in(t))[0] for t in years]
    normals = np.random.default_rng([seed, 1]).normal(size=(len(stocks), request.years, stocks.shape[1]))
    errors = [mapping.priors.process.get(name) for name in herd]
    relative, absolute = ([p.error if p and p.kind == k else 0 for p in errors] for k in ("relative", "absolute"))
    controls = np.array([posterior.values[name][:, -2] for name in problem.spec.controls]).T
    return Draws(
        problem,
        stocks,
        posterior.estimates,
        np.stack(parameters, axis=1),
        controls,
        np.exp(normals * relative),
        normals * absolute,
    )
