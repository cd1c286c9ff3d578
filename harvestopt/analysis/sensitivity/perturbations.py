"""What moves when one parameter is raised: those defined by it, the initial stocks and the discount rate."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from harvestopt.dynamics.conservation import conserved_totals
from harvestopt.model.expressions import leaves
from harvestopt.model.problem import in_order
from harvestopt.model.records import Bounds, Expr, Problem
from harvestopt.model.totals import Total
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.translate import translate
from harvestopt.paths.formulation.totals import total_values
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.study import Study

_STEP = 1e-4
"""The share of a parameter by which it is moved to find the slopes of the conserved totals."""


@dataclass(frozen=True, eq=False)
class Perturbation:
    """Derivatives by one parameter, which is shifted alike in all years."""

    problem: Problem
    parameters: dict[str, Array]
    """By year, up to the last change."""
    initial: Array
    delta: float
    totals: tuple[Total, ...] = ()
    """The slopes of the conserved totals' weights and amounts. They are NaN for one that is conserved no longer."""

    def allows(self, side: int, *, path: bool) -> bool:
        """Whether all that moves stays within its bounds when the parameter moves to this side."""
        problem, spec = self.problem, self.problem.spec
        moving: list[tuple[float, float, Bounds]] = [(problem.delta, self.delta, (0, None))]
        for name, slopes in self.parameters.items():
            for year, slope in enumerate(slopes):
                moving += [(problem.values[name][: year + 1][-1], slope, spec.parameters[name].bounds)]
        if path:
            moving += zip(problem.initial.values(), self.initial, (s.bounds for s in spec.stocks.values()), strict=True)
        ends = ((value, bounds[int(side * slope > 0)]) for value, slope, bounds in moving if slope)
        return not any(isinstance(end, int | float) and value == end for value, end in ends)

    def of(self, instance: Instance) -> Array:
        """The change in an instance's parameters, but for those of its end value."""
        index, dp = instance.program.index, np.zeros(len(instance.p) + 1)
        for name, slopes in self.parameters.items():
            places = instance.slots[name]
            if instance.frame.cyclic:
                dp[places] = slopes[-1]
            elif len(places) == 1 and np.ptp(slopes):
                # A constant that would come to vary by year has no place for that in the compiled problem.
                dp[places] = np.nan
            else:
                dp[places] = slopes[np.minimum(np.arange(len(places)), len(slopes) - 1)]
        if not instance.frame.cyclic:
            dp[index(instance.own.initial_stock.values())] = self.initial
            dp[instance.factors] = instance.p[instance.factors] * self.discounting(np.arange(len(instance.factors)))
        for parameter, slope in total_values(instance.own, self.totals, delta=1.0):
            dp[index([parameter])] = slope
        if instance.frame.totals and self.delta and not self.problem.delta:
            # The rent of a total turns into a price without limit.
            dp[index([instance.own.undiscounted])] = np.nan
        return dp[:-1]

    def with_totals(self, study: Study, size: float) -> "Perturbation":
        """With the slopes of the totals, by central differences. `size` is the parameter's."""
        if not study.totals:
            return self
        step, slopes = _STEP * (size or 1.0), []
        below, above = (
            {total.stock: total for total in conserved_totals(study.transition.retuned(self._moved(by)), study.sizes)}
            for by in (-step, step)
        )
        for total in study.totals:
            lost = replace(total, weights={}, amount=np.nan)
            low, high = below.get(total.stock, lost), above.get(total.stock, lost)
            weights = {
                name: (high.weights.get(name, 0.0) - low.weights.get(name, 0.0)) / (2 * step)
                for name in {*low.weights, *high.weights}
            }
            amount = (high.amount - low.amount) / (2 * step) if weights.keys() == total.weights.keys() else np.nan
            slopes.append(Total(total.stock, weights, amount))
        return replace(self, totals=tuple(slopes))

    def _moved(self, step: float) -> Problem:
        problem, values = self.problem, dict(self.problem.values)
        for name, slopes in self.parameters.items():
            by_year = np.take(values[name], np.arange(len(slopes)), mode="clip")
            values[name] = tuple((by_year + step * slopes).tolist())
        initial = np.array(list(problem.initial.values())) + step * self.initial
        return replace(problem, values=values, initial=dict(zip(problem.initial, initial.tolist(), strict=True)))

    def discounting(self, years: ArrayLike) -> Array:
        """The relative change in the discount factors: d ln ρ^t = −t·ρ·dδ."""
        return -np.asarray(years, dtype=float) * self.problem.rho * self.delta


def perturbations(problem: Problem, names: list[str]) -> list[Perturbation]:
    """One for each name, by the chain rule through the parameters' formulas."""
    spec, years = problem.spec, range(max(map(len, problem.values.values())))
    by_year = [problem.parameters_in(year) for year in years]

    def partials(expr: Expr) -> dict[str, Array]:
        used = sorted(leaves(expr))
        if not used:
            return {}
        body = translate([[expr]], parameters=[spec.parameters[name].symbol for name in used])
        gradient = ca.Function("gradient", [body.p], [ca.densify(ca.gradient(body.parts[0], body.p))])
        return dict(zip(used, call(gradient, [[year[name] for name in used] for year in by_year])[0].T, strict=True))

    def chain(slopes: dict[str, Array], moved: dict[str, Array]) -> Array:
        return sum((slopes[name] * moved[name] for name in slopes if name in moved), np.zeros(len(years)))

    formulas = {name: p.value for name, p in spec.parameters.items() if not isinstance(p.value, int | float | tuple)}
    defined = {name: partials(formulas[name]) for name in in_order(formulas, "The parameters")}
    initial, discount = [partials(stock.initial) for stock in spec.stocks.values()], partials(spec.discount)
    found = []
    for name in names:
        moved = {name: np.ones(len(years))}
        for other, slopes in defined.items():
            if other != name and slopes.keys() & moved.keys():
                moved[other] = chain(slopes, moved)
        stocks = np.array([chain(slopes, moved)[0] for slopes in initial])
        found.append(Perturbation(problem, moved, stocks, float(chain(discount, moved)[0])))
    return found
