"""The least-squares problem of a fit, compiled once, and local solves of it by IPOPT.

IPOPT sees each unknown and each equation divided by its typical size, so that the units of the records do not matter.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestopt.fitting.formulation import Key, formulate_fit
from harvestopt.fitting.mapping import FitMapping
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import WholeProgram
from harvestopt.numerics.solvers.request import Scales
from harvestopt.numerics.solvers.translate import translate

_PULL = 3e-4
"""Moving an unknown from its start by its whole size costs the square of this in χ²."""


@dataclass(frozen=True, eq=False)
class FitPoint:
    """Values of all the unknowns and residuals: a start, or the outcome of a solve."""

    unknowns: Array
    residuals: Array
    sizes: Array
    """The sizes of the unknowns at the first start. They give a scale to an unknown that has come to 0."""
    failure: str = ""
    """IPOPT's message, if it found no optimum."""
    bound_price: float = 0.0
    """The largest gain in the objective for a relative easing of an estimated parameter's bound."""

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residuals @ self.residuals)


class Estimator:
    """The least-squares problem of a `mapping`, ready to be solved from any start with some solver `settings`."""

    def __init__(self, mapping: FitMapping, settings: Settings) -> None:
        self.mapping = mapping
        self._model = model = formulate_fit(mapping)
        self.keys: list[Key] = list(model.unknown)
        """What each unknown stands for. The estimated parameters come first."""
        self.names = np.array([name for name, _ in self.keys])
        self.first_stocks = [self.keys.index((name, 0)) for name in mapping.spec.stocks]
        """The places of the first year's stocks among the unknowns."""
        self.rows = {key: i for i, key in enumerate(model.cell)}
        """The place of each key among the `cells`."""

        self.records = mapping.records
        self.observed = np.array([column.observed[year] for column, year in self.records])
        self.deviations = np.array([column.deviation(year) for column, year in self.records])
        self.column_sizes = np.array([column.size for column, _ in self.records])
        kinds = np.array([column.kind for column, _ in self.records])
        self.exact = kinds == "exact"
        self.relative = kinds == "relative"

        parameters = (model.weight, model.direction, model.anchor, model.pull, model.deviation)
        self._program = program = WholeProgram(
            model,
            variables=[*model.unknown.values(), *model.residual.values()],
            parameters=[each for parameter in parameters for each in parameter.values()],
        )
        self._ipopt = Ipopt(program, settings)
        self.low, self.high = (bound[: len(self.keys)] for bound in call(program.bounds, 0))

        groups = [list(part.values()) for part in (model.fitted, model.following, model.cell)]
        groups.append([equation.body for equation in model.next.values()])
        translated = translate(groups, model.unknown.values())
        x = translated.x
        fitted, following, cells, equations = map(ca.densify, translated.parts)
        self.predict = ca.Function("predict", [x], [fitted, following])
        """From the unknowns to each record's fitted value, and to the stocks that follow from the first year."""
        self.slopes = ca.Function("slopes", [x], [ca.jacobian(part, x) for part in (equations, fitted, cells)])
        """From the unknowns to the Jacobians of the state equations, of the fitted values and of the cells."""
        self._cells = ca.Function("cells", [x], [cells])

    def cells(self, unknowns: Array) -> Array:
        """Each estimated parameter, and each stock, control and quantity by year, at some `unknowns`."""
        return call(self._cells, unknowns)[0]

    def fitted(self, point: FitPoint) -> tuple[Array, Array]:
        """Each record's fitted value at a `point`, and its standard deviation there in the column's own unit."""
        fitted = call(self.predict, point.unknowns)[0]
        return fitted, self.deviations * np.where(self.relative, np.abs(fitted), 1)

    def levels(self, point: FitPoint) -> Array:
        """The scale of each unknown at a `point`, which is the largest value of its name over the years."""
        return np.maximum(largest_by_name(self.keys, point.unknowns), 1e-3 * point.sizes)

    def equation_levels(self, levels: Array) -> Array:
        """The scale of each state equation, which is that of its stock among the unknowns' `levels`."""
        return np.repeat(levels[self.first_stocks], len(self.mapping.years))

    def solve(
        self,
        start: FitPoint,
        aim: dict[str, float] | None = None,
        caps: Sequence[float] = (np.inf, np.inf),
        **options: object,
    ) -> FitPoint:
        """Run IPOPT once from a `start`, with its `options`.

        With no `aim` this minimises χ². Otherwise it maximises the sum of the targets in `aim`, each times its
        weight there. `caps` are the upper bounds on χ² and on that sum.
        """
        program = self._program
        levels = self.levels(start)
        x = np.concatenate([start.unknowns, start.residuals])
        direction = [(aim or {}).get(name, 0) for name in self.mapping.targets]
        p = np.hstack([aim is None, direction, start.unknowns, _PULL / levels, self.deviations])
        low, high = call(program.bounds, p)
        high[program.index([self._model.misfit_cap, self._model.aim_cap])] = caps
        attempt = self._ipopt.run(x, p, (low, high), self._scales(x, p, levels), max_iter=300, **options)
        failure = "" if attempt.status == "optimal" else attempt.message
        estimated = slice(len(self.mapping.estimated))
        bound_price = np.abs(attempt.duals[estimated] * attempt.x[estimated]).max(initial=0)
        unknowns, residuals = np.split(attempt.x, [len(levels)])
        return FitPoint(unknowns, residuals, start.sizes, failure, bound_price)

    def _scales(self, x: Array, p: Array, levels: Array) -> Scales:
        """The scales of the variables and the constraints. A bound that is a constraint takes its steepest term's."""
        program = self._program
        scales = np.ones(program.n + program.m)
        scales[: len(levels)] = levels
        scales[program.index(self._model.next.values())] = self.equation_levels(levels)
        records = np.where(self.relative, np.abs(self.observed), self.column_sizes)
        scales[program.index(self._model.record.values())] = records
        limits = program.index(self._model.limit.values())
        if len(limits):
            rows, columns = program.jacobian_pattern
            steepest = np.zeros(program.m)
            np.maximum.at(steepest, rows, np.nan_to_num(np.abs(call(program.jacobian, x, p)[0])) * scales[columns])
            scales[limits] = np.where(steepest > 0, steepest, 1)[limits - program.n]
        return Scales(scales)

    def local_solve(self, start: FitPoint) -> FitPoint:
        """The local minimum of χ² near a `start`. It is solved again if a scale has moved more than tenfold."""
        for _ in range(3):
            point = self.solve(start)
            drift = np.abs(np.log10(self.levels(point) / self.levels(start))).max()
            if not drift > 1:
                break
            start = point
        return point


def largest_by_name(keys: Iterable[Key], values: Array) -> Array:
    """In place of each of some `values`, the largest absolute value among those whose `keys` have the same name."""
    group = np.unique([name for name, _ in keys], return_inverse=True)[1]
    largest = np.full(len(values), 1e-300)
    np.fmax.at(largest, group, np.abs(values))
    return largest[group]
