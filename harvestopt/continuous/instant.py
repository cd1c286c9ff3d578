"""One instant of a forest: its equations for any number of stands, in Pyomo and as numerical functions."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import ConcreteModel, Expression, Param, Reals, Var

from harvestopt.continuous.records import by_stand, woods_of
from harvestopt.continuous.stands import Stand
from harvestopt.model.expressions import substitute
from harvestopt.model.records import Expr, Problem, Spec
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.translate import translate

WHOLE = -1
"""In place of a stand's number: the forest as a whole."""


class StandEquations:
    """Gives a ConcreteModel the parameters and shares of some stands, and writes expressions in them."""

    def __init__(self, model: Any, spec: Spec, count: int) -> None:
        self.model, self.spec, self.woods, self.stands = model, spec, woods_of(spec), range(count)
        model.parameter = Param(
            [WHOLE, *self.stands], list(spec.parameters), initialize=0.0, mutable=True, within=Reals
        )
        model.share = Param(self.stands, initialize=0.0, mutable=True, within=Reals)
        self.inputs = [*model.parameter.values(), *model.share.values()]
        self.own = {name for name, quantity in spec.quantities.items() if by_stand(spec, quantity.symbol)}

    def at(self, stocks: Any = (), herd: Expr = None) -> Any:
        """A function of an expression and a stand. `stocks` has one mapping by name for each stand."""

        @cache
        def quantity(name: str, k: int) -> Expr:
            definition = self.spec.quantities[name].symbol.expr
            summed = name in self.woods.totals
            expr = (
                sum(self.model.share[i] * write(definition, i) for i in self.stands) if summed else write(definition, k)
            )
            named = Expression(expr=expr)
            named.construct()
            return named

        def write(expr: Expr, k: int = WHOLE) -> Expr:
            def replace(name: str) -> Expr:
                if name in self.spec.parameters:
                    return self.model.parameter[k, name]
                if name in self.spec.quantities:
                    return quantity(name, k if name in self.own else WHOLE)
                return herd if name == self.woods.herd else stocks[k][name]

            return substitute(expr, replace)

        return write

    def income(self, write: Any, herd: Expr) -> Expr:
        """The herd's growth less the interest on it. By parts, this has the same present value as the hunt."""
        return write(self.woods.herd_value) * (write(self.woods.growth) - write(self.spec.discount) * herd)


def inputs_of(problem: Problem, stands: Sequence[Stand]) -> Array:
    """The numbers of `StandEquations.inputs`."""
    values = problem.parameters_in(None)
    sites = [values, *(values | dict(stand.site) for stand in stands)]
    return np.array([*(number for site in sites for number in site.values()), *(stand.share for stand in stands)])


class Instant:
    """Functions of the stocks (stand by stand), the herd and the prices, with one row for each time."""

    def __init__(self, spec: Spec, count: int) -> None:
        model = ConcreteModel()
        equations, woods, stands = StandEquations(model, spec, count), woods_of(spec), range(count)
        model.stock, model.herd = Var(stands, list(spec.stocks)), Var()
        write = equations.at([{name: model.stock[k, name] for name in spec.stocks} for k in stands], model.herd)
        self.quantities = [
            (name, k) for name in spec.quantities for k in (stands if name in equations.own else [WHOLE])
        ]
        groups = {
            "rates": [write(stock.next, k) for k in stands for stock in spec.stocks.values()],
            "income": [equations.income(write, model.herd)],
            "revenue": [model.share[k] * write(woods.revenue, k) for k in stands],
            "planted": [write(woods.planted[name], k) for k in stands for name in spec.stocks],
            "mature": [write(stock.initial, k) for k in stands for stock in spec.stocks.values()],
            "quantities": [write(spec.quantities[name].symbol, k) for name, k in self.quantities],
            "positive": [write(expr, k) for expr, _ in woods.positive for k in stands],
        }
        translated = translate(list(groups.values()), [*model.stock.values(), model.herd], equations.inputs)
        parts = dict(zip(groups, translated.parts, strict=True))
        self.size = size = count * len(spec.stocks)
        x, prices = translated.x, ca.SX.sym("prices", size)
        parts["terms"] = ca.vertcat(parts["income"], prices * parts["rates"])
        parts["slopes"] = ca.jacobian(parts["terms"], x).T
        parts["revenue_slopes"] = ca.jacobian(parts["revenue"], x[:size]).T
        arguments = [x[:size], x[size], prices, translated.p]
        self._functions = {name: ca.Function(name, arguments, [ca.densify(part)]) for name, part in parts.items()}

    def __call__(self, what: str, p: Array, stocks: Any = 1.0, herd: Any = 0.0, prices: Any = 0.0) -> Array:
        """`terms` are those of the Hamiltonian, and `slopes` each term's derivatives by the stocks and the herd."""
        herd = np.asarray(herd, dtype=float)
        return call(self._functions[what], stocks, herd[:, None] if herd.ndim else herd, prices, p)[0]
