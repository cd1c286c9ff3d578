"""What moves when one parameter is raised: the parameters defined by it, the initial stocks and the discount rate."""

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
    """The derivatives of a problem's numbers by one parameter, which is shifted alike in all years."""

    problem: Problem
    value: float
    """The parameter's own value, in the long run."""
    parameters: dict[str, Array]
    """The slopes of the parameters that move, by year up to the last change."""
    initial: Array
    rates: Array
    """The slopes of the discount rate, by year up to the last change."""
    totals: tuple[Total, ...] = ()
    """The slopes of the conserved totals' weights and amounts. The amount's is NaN if the conservation ends."""

    def allows(self, side: int, *, cyclic: bool) -> bool:
        """Whether all that moves stays within its bounds when the parameter moves to a `side`, which is −1 or 1.

        The initial stocks do not matter to a `cyclic` solution.
        """
        problem = self.problem

        def is_blocked(value: float, slope: float, bounds: Bounds) -> bool:
            bound = bounds[int(side * slope > 0)]
            return slope != 0 and isinstance(bound, int | float) and value == bound

        rates = list(zip(problem.rates(len(self.rates)), self.rates, strict=True))
        blocked = [is_blocked(rate, slope, (0, None)) for rate, slope in (rates[-1:] if cyclic else rates)]
        for name, slopes in self.parameters.items():
            bounds = problem.spec.parameters[name].bounds
            values = _by_year(problem.values[name], len(slopes))
            blocked += [is_blocked(value, slope, bounds) for value, slope in zip(values, slopes, strict=True)]
        if not cyclic:
            bounds_of_stocks = [stock.bounds for stock in problem.spec.stocks.values()]
            blocked += map(is_blocked, problem.initial.values(), self.initial, bounds_of_stocks)
        return not any(blocked)

    def of(self, instance: Instance) -> Array:
        """The change dp in the parameters of a compiled `instance`, except for those of its end value."""
        index = instance.program.index
        # The extra entry takes the parameters that the instance does not use, whose place is −1.
        dp = np.zeros(len(instance.p) + 1)
        for name, slopes in self.parameters.items():
            places = instance.slots[name]
            if instance.frame.cyclic:
                dp[places] = slopes[-1]
            elif len(places) == 1 and np.ptp(slopes):
                # A constant that would come to vary by year has no place for that in the compiled problem.
                dp[places] = np.nan
            else:
                dp[places] = _by_year(slopes, len(places))
        if not instance.frame.cyclic:
            factors = instance.factors
            dp[instance.initial] = self.initial
            dp[factors] = instance.p[factors] * self.discounting(len(factors))
        for parameter, slope in total_values(instance.own, self.totals, delta=1.0):
            dp[index([parameter])] = slope
        if instance.frame.totals and self.rates[-1] and not self.problem.delta:
            # With any discounting, the rent of a total turns into a price without limit.
            dp[index([instance.own.undiscounted])] = np.nan
        return dp[:-1]

    def discounting(self, dates: int) -> Array:
        """The relative change in the discount factors of the first `dates`. Each year adds d ln ρ = −dδ/(1 + δ)."""
        yearly = _by_year(self.rates, dates - 1) / np.add(1, self.problem.rates(dates - 1))
        return -np.append(0, yearly.cumsum())


def perturbations(study: Study, names: list[str]) -> list[Perturbation]:
    """The perturbation of a `study` by each parameter in `names`, by the chain rule through the formulas."""
    problem = study.problem
    spec = problem.spec
    by_year = [problem.parameters_in(year) for year in range(problem.parameter_years)]

    def partials(expr: Expr) -> dict[str, Array]:
        """The derivatives of a formula by the parameters that it names, by year."""
        used = sorted(leaves(expr))
        if not used:
            return {}
        body = translate([[expr]], parameters=[spec.parameters[name].symbol for name in used])
        gradient = ca.Function("gradient", [body.p], [ca.densify(ca.gradient(body.parts[0], body.p))])
        (slopes,) = call(gradient, [[values[name] for name in used] for values in by_year])
        return dict(zip(used, slopes.T, strict=True))

    def chain_rule(slopes: dict[str, Array], moved: dict[str, Array]) -> Array:
        return sum((slopes[name] * moved[name] for name in slopes if name in moved), np.zeros(len(by_year)))

    formulas = {name: p.value for name, p in spec.parameters.items() if p.is_formula}
    defined = {name: partials(formulas[name]) for name in in_order(formulas, "The parameters")}
    initial = [partials(stock.initial) for stock in spec.stocks.values()]
    discount = partials(spec.discount)
    found = []
    for name in names:
        moved = {name: np.ones(len(by_year))}
        for other, slopes in defined.items():
            if other != name and slopes.keys() & moved.keys():
                moved[other] = chain_rule(slopes, moved)
        stocks = np.array([chain_rule(slopes, moved)[0] for slopes in initial])
        perturbation = Perturbation(problem, by_year[-1][name], moved, stocks, chain_rule(discount, moved))
        found.append(replace(perturbation, totals=_slopes_of_totals(study, perturbation)))
    return found


def _by_year(series: ArrayLike, years: int) -> Array:
    """The first `years` of a `series` whose last value holds for ever."""
    return np.take(series, np.arange(years), mode="clip")


def _slopes_of_totals(study: Study, perturbation: Perturbation) -> tuple[Total, ...]:
    """The conserved totals are found numerically, and so their slopes come from central differences."""
    if not study.totals:
        return ()
    problem = study.problem
    step = _STEP * (abs(perturbation.value) or 1)

    def totals_after(shift: float) -> dict[str, Total]:
        values = dict(problem.values)
        for name, slopes in perturbation.parameters.items():
            values[name] = tuple(_by_year(values[name], len(slopes)) + shift * slopes)
        moved = problem.starting_at(study.transition.initial + shift * perturbation.initial)
        transition = study.transition.retuned(replace(moved, values=values))
        return {total.stock: total for total in conserved_totals(transition, study.sizes)}

    sides = [totals_after(-step), totals_after(step)]
    found = []
    for total in study.totals:
        low, high = (side.get(total.stock, replace(total, weights={}, amount=np.nan)) for side in sides)
        names = {*low.weights, *high.weights}
        weights = {name: (high.weights.get(name, 0) - low.weights.get(name, 0)) / (2 * step) for name in names}
        amount = np.nan
        if names == set(total.weights):
            amount = (high.amount - low.amount) / (2 * step)
        found.append(Total(total.stock, weights, amount))
    return tuple(found)
