"""A model's shocks as standardised deviations, so that they apply to a mean and a spread that differ between draws.

A shock whose outcomes are all positive multiplies its mean, and its deviation is that of the factor's logarithm. Any
other shock adds to its mean. The outcomes of a table keep their own scale, since no estimate can change it.
"""

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.dynamics.shocks import Shocks
from harvestopt.model.expressions import evaluate
from harvestopt.model.records import Expr, JointShock, Problem, Shock, Spec
from harvestopt.model.settings import check_means
from harvestopt.numerics.compiled import Array

_SAMPLE = 20_000
"""The draws from which the moments are taken."""


def is_relative(spec: Spec) -> dict[str, bool]:
    """For each parameter of the model `spec` that has a shock, whether that multiplies it."""
    found = {}
    for shock in spec.shocks:
        for name in shock.names:
            if isinstance(shock, JointShock):
                found[name] = min(shock.outcomes[name]) > 0
            else:
                found[name] = shock.distribution in ("lognormal", "gamma")
    return found


def stated_spreads(spec: Spec) -> dict[str, Expr]:
    """The standard deviation of each shock of the model `spec` that has a distribution, by its parameter."""
    return {shock.name: shock.sd for shock in spec.shocks if isinstance(shock, Shock)}


def centre_and_scale(mean: Any, sd: Any, relative: bool) -> tuple[Any, Any]:
    """The mean and the standard deviation of a shock's change to its `mean`, which is in logarithms if `relative`."""
    if not relative:
        return 0.0, sd
    variance = ca.log(1 + (sd / mean) ** 2)
    return -variance / 2, ca.sqrt(variance + 1e-30)


class Deviations:
    """The deviations of a `problem`'s shocks. No table of outcomes may give one of the `estimated` parameters."""

    def __init__(self, problem: Problem, estimated: Collection[str] = ()) -> None:
        check_means(problem.spec, estimated, varied=True)
        self._problem = problem
        self._is_relative = is_relative(problem.spec)
        self._shocks = Shocks(problem) if problem.spec.shocks else None

    def __len__(self) -> int:
        return len(self._is_relative)

    @np.errstate(all="ignore")
    def drawn(self, year: int, rng: np.random.Generator, count: int) -> Array:
        """So many independent draws of a `year`, with a column for each parameter that has a shock."""
        if not self._shocks:
            return np.empty((count, 0))
        outcomes = self._shocks.draw(year, lambda _, sample: sample(rng, count))[:, : len(self)]
        means = self._shocks.means(year)[self._shocks.columns[: len(self)]]
        changes = np.where(list(self._is_relative.values()), np.log(outcomes / means), outcomes - means)
        spreads = stated_spreads(self._problem.spec)
        for j, (name, relative) in enumerate(self._is_relative.items()):
            if name in spreads:
                sd = evaluate(spreads[name], self._problem.parameters_in(year))
                centre, scale = centre_and_scale(float(means[j]), float(sd), relative and bool(means[j]))
                changes[:, j] = (changes[:, j] - centre) / scale
        return np.nan_to_num(changes, posinf=0, neginf=0)

    def moments(self, year: int) -> tuple[Array, Array]:
        """The mean of the deviations of a `year`, and a square root of their covariance."""
        sample = self.drawn(year, np.random.default_rng(0), _SAMPLE)
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
        return sample.mean(axis=0), directions * np.sqrt(variances.clip(min=0))
