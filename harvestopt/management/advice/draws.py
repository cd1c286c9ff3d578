"""The posterior's draws of the present herd, and the chance events that await each of them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from harvestopt.fitting.deviations import Deviations
from harvestopt.fitting.histories import Histories
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.numerics.compiled import Array, Indices


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the herd and the parameters at the start of one year. Each array has a row for each draw."""

    year: int
    """It counts from the quota's year."""
    stocks: Array
    estimates: Array
    """The estimated parameters."""
    last_controls: Array
    """Every control in the last year of the records."""
    deviations: Array
    """The deviations of the year's shocks."""
    growth: Array
    shifts: Array
    """The year's process errors multiply each stock by the exponential of its `growth`, and add its shift."""

    def __len__(self) -> int:
        return len(self.stocks)

    def __getitem__(self, rows: Indices) -> Self:
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "year"}

    @property
    def calm(self) -> Self:
        """These draws with no shock and no process error."""
        return replace(self, **{name: 0 * getattr(self, name) for name in ("deviations", "growth", "shifts")})

    @property
    def median(self) -> Self:
        """One calm draw that has the median of each number."""
        medians: dict[str, Any] = {name: np.median(each, axis=0)[None] for name, each in self._arrays().items()}
        return replace(self, **medians).calm

    def stratified(self, count: int) -> Indices:
        """At most `count` rows: a sample stratified by the size of the herd, from the smallest to the largest."""
        herd = (self.stocks / np.maximum(np.abs(self.stocks).mean(axis=0), 1e-300)).sum(axis=1)
        count = min(count, len(self))
        return np.argsort(herd, kind="stable")[((np.arange(count) + 0.5) * len(self) / count).astype(int)]


def draws_by_year(request: AdviceRequest, posterior: Histories, seed: int) -> list[Draws]:
    """For each year of a `request`: the draws of a `posterior`, with that year's chance events from a `seed`.

    All have the present stocks, since the later ones depend on the quotas.
    """
    spec = request.spec
    stocks = posterior.stocks[:, -1]
    last_controls = np.column_stack([posterior.values[name][:, -2] for name in spec.controls])
    errors = {"relative": np.zeros(stocks.shape), "absolute": np.zeros(stocks.shape)}
    for name, process in request.mapping.priors.process.items():
        errors[process.kind][:, list(spec.stocks).index(name)] = posterior.targets.get(f"process.{name}", process.error)
    shocks = Deviations(request.problem)
    found = []
    for year in range(request.years):
        rng = np.random.default_rng([seed, 1, year])
        normals = rng.normal(size=stocks.shape)
        events = shocks.drawn(year, rng, len(stocks)), normals * errors["relative"], normals * errors["absolute"]
        found.append(Draws(year, stocks, posterior.estimates, last_controls, *events))
    return found
