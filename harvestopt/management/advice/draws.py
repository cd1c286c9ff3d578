"""The posterior's draws of the present herd, as the starting points of a plan."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from harvestopt.fitting.posterior import Posterior
from harvestopt.fitting.year import SymbolicYear
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.model import settings
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices, Mask, call

PLANNED = 200
"""So many draws get a plan for the later years."""
_WIDTH = 8
"""A model with more stocks and controls than this gets fewer, down to a quarter."""


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the herd and the parameters at the start of the quota's year. Each array has a row for each draw."""

    problem: Problem
    """The problem at the posterior's median."""
    stocks: Array
    estimates: Array
    """The estimated parameters."""
    parameters: Array
    """Every parameter, by draw, year and name. The last year holds for ever."""
    last_controls: Array
    """Every control in the last year of the records."""
    factors: Array
    shifts: Array
    """By draw, year and stock: the process errors multiply the stocks by `factors`, and add `shifts`."""

    def __len__(self) -> int:
        return len(self.stocks)

    def __getitem__(self, rows: Indices) -> Self:
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    def disturbed(self, stocks: Array, year: int) -> Array:
        """The `stocks` that the equations give after a `year`, with its process errors.

        The errors turn no living stock negative, and leave any columns after the herd's own as they are.
        """
        herd, others = np.hsplit(stocks, [self.stocks.shape[1]])
        moved = herd * self.factors[:, year] + self.shifts[:, year]
        return np.hstack([np.where(living(self.problem) & (herd >= 0), np.maximum(moved, 0), moved), others])

    @property
    def median(self) -> "Draws":
        """One draw that has the median of each number, and no process error."""
        middle = {name: np.median(array, axis=0, keepdims=True) for name, array in self._arrays().items()}
        middle["factors"][:] = 1
        middle["shifts"][:] = 0
        return Draws(self.problem, **middle)

    @property
    def planned(self) -> Indices:
        """The draws that get a plan: a sample stratified by the size of the herd, from the smallest to the largest."""
        herd = (self.stocks / np.maximum(np.abs(self.stocks).mean(axis=0), 1e-300)).sum(axis=1)
        width = len(self.problem.spec.stocks) + len(self.problem.choices)
        count = min(np.clip(PLANNED * _WIDTH // width, PLANNED // 4, PLANNED), len(self))
        return np.argsort(herd, kind="stable")[((np.arange(count) + 0.5) * len(self) / count).astype(int)]


def living(problem: Problem) -> Mask:
    """Which stocks of a `problem` have a lower bound, as animals do."""
    return np.array([stock.bounds[0] is not None for stock in problem.spec.stocks.values()])


def draws_of(request: AdviceRequest, posterior: Posterior, seed: int) -> Draws:
    """The present in each draw of a `posterior`, with process errors from a `seed` for the years of a `request`."""
    mapping = request.mapping
    stocks = posterior.stocks[:, -1]
    medians = dict(zip(mapping.estimated, np.median(posterior.estimates, axis=0).tolist(), strict=True))
    herd = dict(zip(request.spec.stocks, np.median(stocks, axis=0).tolist(), strict=True))
    problem = pose(settings.with_initial(settings.with_parameters(request.spec, medians), herd), request.regime)

    # The parameters that are formulas follow each draw's estimates.
    year = SymbolicYear(problem, {}, mapping.estimated)
    resolve = year.function(year.symbols(*problem.values))
    years = range(problem.parameter_years)
    parameters = [call(resolve, stocks, 0, posterior.estimates, year.given_in(t))[0] for t in years]

    errors = {"relative": np.zeros(len(herd)), "absolute": np.zeros(len(herd))}
    for name, process in mapping.priors.process.items():
        errors[process.kind][list(herd).index(name)] = process.error
    normals = np.random.default_rng([seed, 1]).normal(size=(len(stocks), request.years, len(herd)))
    return Draws(
        problem=problem,
        stocks=stocks,
        estimates=posterior.estimates,
        parameters=np.stack(parameters, axis=1),
        last_controls=np.column_stack([posterior.values[name][:, -2] for name in problem.spec.controls]),
        factors=np.exp(normals * errors["relative"]),
        shifts=normals * errors["absolute"],
    )
