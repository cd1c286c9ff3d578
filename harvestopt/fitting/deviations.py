"""A model's shocks as deviations from their means, so that they also apply to a mean that differs between draws.

A shock whose outcomes are all positive multiplies its mean, and its deviation is the logarithm of that factor. Any
other shock adds its deviation to its mean.
"""

from collections.abc import Collection

import numpy as np

from harvestopt.dynamics.shocks import Shocks
from harvestopt.model.records import JointShock, Problem, Spec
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


class Deviations:
    """The deviations of a `problem`'s shocks. No table of outcomes may give one of the `estimated` parameters."""

    def __init__(self, problem: Problem, estimated: Collection[str] = ()) -> None:
        check_means(problem.spec, estimated, varied=True)
        self._is_relative = np.array(list(is_relative(problem.spec).values()), dtype=bool)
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
        return np.nan_to_num(np.where(self._is_relative, np.log(outcomes / means), outcomes - means))

    def moments(self, year: int) -> tuple[Array, Array]:
        """The mean of the deviations of a `year`, and a square root of their covariance."""
        sample = self.drawn(year, np.random.default_rng(0), _SAMPLE)
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
        return sample.mean(axis=0), directions * np.sqrt(variances.clip(min=0))
