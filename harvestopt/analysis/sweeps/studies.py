"""The problems of a sweep's points."""

from functools import lru_cache

import numpy as np

from harvestopt.analysis.sweeps.records import SweepRequest
from harvestopt.model.problem import pose, reposed
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.study import Study

_KEPT = 40


class Studies:
    """The studies of a `request`'s points. They share what is compiled, and the last few keep their searches."""

    def __init__(self, request: SweepRequest) -> None:
        self.request = request
        self._problem = pose(request.spec, request.regime)
        self._compiled = Cache()
        self._kept = lru_cache(maxsize=_KEPT)(self._study)

    def problem(self, point: Array) -> Problem:
        """The problem at a `point`. Raises InputError if its values make no sense together."""
        return reposed(self._problem, self.request.spec_at(point))

    def _study(self, *point: float) -> Study:
        return Study(self.problem(np.array(point)), self.request.settings, self._compiled)

    def __call__(self, point: Array) -> Study:
        """The study at a `point`."""
        return self._kept(*point.tolist())
