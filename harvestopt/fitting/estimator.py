"""A fit's ConcreteModel, compiled once, and one scaled solve of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.formulation import formulate_fit
from harvestopt.fitting.mapping import FitMapping
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import WholeProgram
from harvestopt.numerics.solvers.request import Scales

_PULL = 3e-4
"""Moving an unknown by its whole size costs the square of this in χ²."""


@dataclass(frozen=True, eq=False)
class FitPoint:
    """Values of all the unknowns: a start, or the outcome of a solve."""

    unknowns: Array
    residuals: Array
    sizes: Array
    """Of the unknowns at the start from which the point was reached. They scale those that came to 0."""
    failure: str = ""
    bound_price: float = 0.0
    """The most that the objective gains for each relative easing of an estimated parameter's bound."""

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residuals @ self.residuals)


class Estimator:
    """The least-squares problem of a mapping, ready to be solved from any start."""

    def __init__(self, mapping: FitMapping, settings: Settings) -> None:
        self.mapping, self.formulation = mapping, formulate_fit(mapping)
        formulation, model = self.formulation, self.formulation.model
        self.n = len(formulation.unknowns)
        groups = [formulation.fitted, formulation.following, list(formulation.cells.values())]
        self.program = program = WholeProgram(
            model,
            variables=[*model.unknown.values(), *model.residual.values()],
            outputs=[expr for group in groups for expr in group],
        )
        self.ipopt = Ipopt(program, settings)
        self.places = {
            name: program.index(model.component(name).values())
            for name in ("observed", "deviation", "weight", "direction", "anchor", "pull", "next", "record", "limit")
        }
        self.caps = program.index([model.misfit_cap, model.aim_cap])
        self.names = np.array([name for name, _ in formulation.unknowns])
        self.name_index = np.unique(self.names, return_inverse=True)[1]
        self.rows = {key: i for i, key in enumerate(formulation.cells)}
        self.p = program.parameter_values()
        self.low, self.high = (bound[: self.n] for bound in call(program.bounds, self.p))

        symbols = ca.SX.sym("x", program.n)
        x, edges = symbols[: self.n], np.cumsum([0, *map(len, groups)]).tolist()
        fitted, following, cells = map(ca.densify, ca.vertsplit(program.report(symbols, self.p), edges))
        equations = program.bodies(symbols, self.p)[(self.places["next"] - program.n).tolist()]
        self.predict = ca.Function("predict", [x], [fitted, following])
        self.cells = ca.Function("cells", [x], [cells])
        self.slopes = ca.Function("slopes", [x], [ca.jacobian(part, x) for part in (equations, fitted, cells)])
        self.observe(mapping.columns)

    def observe(self, columns: Sequence[ObservedColumn]) -> None:
        """Take the numbers of columns that have the same formulas and years as those compiled."""
        columns = [*columns, *self.mapping.terms[len(columns) :]]
        self.columns = [columns[i] for i, _ in self.formulation.records]
        self.observed = np.array([columns[i].observed[year] for i, year in self.formulation.records])
        self.deviations = np.array([column.deviation for column in self.columns])
        self.spans = np.array([column.size for column in self.columns])
        self.exact, self.relative = (np.array([c.kind == k for c in self.columns]) for k in ("exact", "relative"))
        self.p[self.places["observed"]], self.p[self.places["deviation"]] = self.observed, self.deviations

    def levels(self, point: FitPoint) -> Array:
        """Each unknown's largest size over the years."""
        largest = np.zeros(self.n)
        np.maximum.at(largest, self.name_index, np.abs(point.unknowns))
        return np.maximum(largest[self.name_index], 1e-3 * point.sizes)

    def equation_levels(self, levels: Array) -> Array:
        """The size of each state equation in each year, which is that of its stock."""
        stocks = [levels[self.names == name][0] for name in self.mapping.problem.spec.stocks]
        return np.repeat(stocks, len(self.mapping.years))

    def solve(
        self,
        start: FitPoint,
        direction: Array | None = None,
        caps: Sequence[float] = (np.inf, np.inf),
        **options: object,
    ) -> FitPoint:
        """Minimise χ²; or go as far in a `direction` among the targets as the `caps` on χ² and on the aim allow."""
        program, places, p = self.program, self.places, self.p.copy()
        levels = self.levels(start)
        p[places["anchor"]], p[places["pull"]] = start.unknowns, _PULL / levels
        if direction is not None:
            p[places["weight"]], p[places["direction"]] = 0.0, direction
        low, high = call(program.bounds, p)
        high[self.caps] = caps
        x = np.concatenate([start.unknowns, start.residuals])
        scales = np.ones(program.n + program.m)
        scales[: self.n], scales[places["next"]] = levels, self.equation_levels(levels)
        scales[places["record"]] = np.where(self.relative, np.abs(self.observed), self.spans)
        if len(places["limit"]):
            rows, columns = program.jacobian_pattern
            steepest = np.zeros(program.m)
            np.maximum.at(steepest, rows, np.nan_to_num(np.abs(call(program.jacobian, x, p)[0])) * scales[columns])
            scales[places["limit"]] = np.where(steepest > 0, steepest, 1)[places["limit"] - program.n]
        attempt = self.ipopt.run(x, p, (low, high), Scales(scales), max_iter=300, **options)
        failure = "" if attempt.status == "optimal" else attempt.message
        estimated = slice(len(self.mapping.estimated))
        bound_price = np.abs(attempt.duals[estimated] * attempt.x[estimated]).max(initial=0)
        return FitPoint(attempt.x[: self.n], attempt.x[self.n :], start.sizes, failure, bound_price)

    def local_solve(self, start: FitPoint) -> FitPoint:
        """The nearest best fit. It is solved again until the scales suit it."""
        for _ in range(3):
            point = self.solve(start)
            drift = np.abs(np.log10(self.levels(point) / self.levels(start))).max()
            if not drift > 1:
                break
            start = point
        return point
