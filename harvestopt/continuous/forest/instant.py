"""One instant of a forest: its equations for any number of stands, in Pyomo and as numerical functions."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import ConcreteModel, Expression, Param, Reals, Var

from harvestopt.continuous.forest.records import by_stand, woods_of
from harvestopt.continuous.forest.stands import Stand
from harvestopt.model.expressions import substitute
from harvestopt.model.records import Expr, Problem, Spec
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.translate import translate

WHOLE = -1
"""Stands for the forest as a whole, in place of a stand's number."""


def parameter(*index: Any) -> Any:
    """A Pyomo Param over some `index` sets, whose numbers are given at each solve."""
    return Param(*index, initialize=0.0, mutable=True, within=Reals)


class StandEquations:
    """A ConcreteModel of a forest's parameters and variables, in which the model file's expressions can be written.

    Parameters
    ----------
    spec : Spec
        The forest.
    count : int
        The number of stands. Each has its own stocks, its own copy of the parameters, and a share of the area.
    points : sequence
        The indexes of the moments at which there are stocks and a herd.
    """

    def __init__(self, spec: Spec, count: int, points: Sequence[Any]) -> None:
        self.spec = spec
        self.woods = woods_of(spec)
        self.stands = range(count)
        self.model = model = ConcreteModel(name=spec.name)
        model.parameter = parameter([WHOLE, *self.stands], list(spec.parameters))
        model.share = parameter(self.stands)
        model.stock = Var(points, self.stands, list(spec.stocks))
        model.herd = Var(points)
        self.inputs = [*model.parameter.values(), *model.share.values()]
        """The Params whose numbers `inputs_of` gives."""
        self.by_stand = {name for name, quantity in spec.quantities.items() if by_stand(spec, quantity.symbol)}
        """The quantities that have a value for each stand."""
        # The herd's growth, less the interest on it. Integrated by parts, it has the present value of the hunt.
        self.income = self.woods.herd_value * (self.woods.growth - spec.discount * spec.symbols[self.woods.herd])

    def at(self, point: Any) -> Callable[..., Expr]:
        """A function that writes an expression at a `point`, for a stand or by default for the whole forest."""

        @cache
        def quantity(name: str, k: int) -> Expr:
            definition = self.spec.quantities[name].symbol.expr
            if name in self.woods.totals:
                named = Expression(expr=sum(self.model.share[i] * write(definition, i) for i in self.stands))
            else:
                named = Expression(expr=write(definition, k))
            named.construct()
            return named

        def write(expr: Expr, k: int = WHOLE) -> Expr:
            def replace(name: str) -> Expr:
                if name in self.spec.parameters:
                    return self.model.parameter[k, name]
                if name in self.spec.stocks:
                    return self.model.stock[point, k, name]
                if name in self.spec.quantities:
                    return quantity(name, k if name in self.by_stand else WHOLE)
                return self.model.herd[point]

            return substitute(expr, replace)

        return write


def inputs_of(problem: Problem, stands: Sequence[Stand]) -> Array:
    """The numbers of `StandEquations.inputs`, for a `problem` with some `stands`. The shares come last."""
    values = problem.parameters_in(None)
    sites = [values, *(values | stand.site for stand in stands)]
    return np.array([*(number for site in sites for number in site.values()), *(stand.share for stand in stands)])


class Instant:
    """The numerical functions of one instant of the forest `spec`, with `count` stands."""

    def __init__(self, spec: Spec, count: int) -> None:
        equations = StandEquations(spec, count, [0])
        model = equations.model
        woods = equations.woods
        write = equations.at(0)
        self.quantities = []
        """The name and the stand of each column of the function "quantities"."""
        for name in spec.quantities:
            stands = equations.stands if name in equations.by_stand else [WHOLE]
            self.quantities += [(name, k) for k in stands]

        def in_each_stand(exprs: Any) -> list[Expr]:
            return [write(expr, k) for k in equations.stands for expr in exprs]

        groups = {
            "rates": in_each_stand(spec.equations),
            "planted": in_each_stand(woods.planted.values()),
            "mature": in_each_stand([stock.initial for stock in spec.stocks.values()]),
            "income": [write(equations.income)],
            "revenue": [model.share[k] * write(woods.revenue, k) for k in equations.stands],
            "quantities": [write(spec.symbols[name], k) for name, k in self.quantities],
            "positive": [write(expr, k) for expr, _ in woods.positive for k in equations.stands],
        }
        translated = translate(list(groups.values()), [*model.stock.values(), model.herd[0]], equations.inputs)
        parts = dict(zip(groups, translated.parts, strict=True))
        stocks = translated.x[:-1]
        prices = ca.SX.sym("prices", stocks.numel())
        parts["terms"] = ca.vertcat(parts["income"], prices * parts["rates"])
        parts["slopes"] = ca.jacobian(parts["terms"], translated.x).T
        parts["revenue_slopes"] = ca.jacobian(parts["revenue"], stocks).T
        arguments = [stocks, translated.x[-1], prices, translated.p]
        self._functions = {name: ca.Function(name, arguments, [ca.densify(part)]) for name, part in parts.items()}

    def __call__(self, what: str, inputs: Array, stocks: Any = 1.0, herd: Any = 0.0, prices: Any = 0.0) -> Array:
        """Evaluate the function `what` at the numbers from `inputs_of`.

        The `stocks` and their `prices` run stand by stand. If they or the `herd` have a row for each time, so has
        the answer. The functions are:

        - "rates", "planted" and "mature": each stock's rate of change, its value after a cut, and its first value;
        - "income": the herd's; "revenue": what a cut of each stand would pay;
        - "quantities", and "positive": the expressions that must stay above 0, each for every stand;
        - "terms": the terms of the Hamiltonian, which are the income and each stock's price times its rate;
        - "slopes": each term's derivatives by the stocks and the herd; "revenue_slopes": each revenue's by the stocks.
        """
        return call(self._functions[what], stocks, np.expand_dims(herd, -1), prices, inputs)[0]
