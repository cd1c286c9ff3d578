"""The problems of a sweep's points."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from harvestopt.analysis.sweeps.records import SweepRequest, with_values
from harvestopt.model.expressions import leaves
from harvestopt.model.problem import pose, reposed
from harvestopt.model.records import Problem
from harvestopt.model.settings import with_parameters
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.study import Study

_KEPT = 40


class Studies:
    """The studies of a `request`'s points. They share what is compiled, and the last few keep their searches."""

    def __init__(self, request: SweepRequest) -> None:
        self.request = request
        self.posed = pose(request.spec, request.regime)
        """The problem with the model's own numbers."""
        self._plain = _plain_parameters(self.posed) & set(request.design.names)
        self._reposed = lru_cache(maxsize=1)(self._checked)
        self.compiled = Cache()
        self._kept = lru_cache(maxsize=_KEPT)(self._study)

    def problem(self, point: Array) -> Problem:
        """The problem at a `point`. Raises InputError if its values make no sense together."""
        values = dict(zip(self.request.design.names, point.tolist(), strict=True))
        # Resolving and checking every number would take longer than solving a path between two others.
        plain = {name: values.pop(name) for name in self._plain}
        problem = self._reposed(**values)
        by_year = {name: (value,) for name, value in plain.items()}
        return replace(problem, spec=with_parameters(problem.spec, plain), values={**problem.values, **by_year})

    def _checked(self, /, **values: float) -> Problem:
        return reposed(self.posed, with_values(self.request.spec, values))

    def _study(self, *point: float) -> Study:
        return Study(self.problem(np.array(point)), self.request.settings, self.compiled)

    def __call__(self, point: Array) -> Study:
        """The study at a `point`."""
        return self._kept(*point.tolist())


def _plain_parameters(problem: Problem) -> set[str]:
    """The parameters of a `problem` that are numbers, and that no other number or bound is computed from."""
    spec = problem.spec
    plain = {name for name, each in spec.parameters.items() if not each.is_formula}
    formulas = [spec.discount, *problem.regime.fix.values()]
    formulas += [each.value for name, each in spec.parameters.items() if name not in plain]
    formulas += [each for stock in spec.stocks.values() for each in (stock.initial, *stock.bounds)]
    formulas += [each for control in spec.controls.values() for each in control.bounds]
    return plain.difference(*(leaves(each) for each in formulas if each is not None))
