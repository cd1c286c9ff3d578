"""A forest's cuts and the times between them as a ConcreteModel, by Radau collocation.

Which stand each cut takes is a matter of Params, and which times are free a matter of bounds. So one model serves
every order of cuts, every lag and both regimes.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Param, Reals, Set, Var, exp, maximize

from harvestopt.continuous.instant import StandEquations
from harvestopt.model.records import Expr, Spec
from harvestopt.numerics.compiled import Array

ORDER = 3
NODES = np.array(ca.collocation_points(ORDER, "radau"))
SLOPES, _, WEIGHTS = (np.array(part).squeeze() for part in ca.collocation_coeff(NODES.tolist()))
"""SLOPES[i, j] is the part of an element's point i in the derivative at its node j. Point 0 is its left edge."""


def grid(elements: int) -> tuple[Array, Array]:
    """An interval's points from 0 to 1, and the width of each element. A young stand changes fastest."""
    edges = np.linspace(0, 1, elements + 1) ** 2
    widths = np.diff(edges)
    return np.append(0, edges[:-1, None] + widths[:, None] * NODES), widths


def collocate(spec: Spec, count: int, meshes: Sequence[int]) -> tuple[Any, StandEquations]:
    """Interval i has meshes[i] elements, and ends with cut i. Time counts from the start of interval 0."""
    model = ConcreteModel(name=spec.name)
    equations, stands, names = StandEquations(model, spec, count), range(count), list(spec.stocks)
    woods, constant, cuts = equations.woods, equations.at(), range(len(meshes))
    model.point = Set(initialize=[(i, j) for i in cuts for j in range(ORDER * meshes[i] + 1)])
    model.node = Set(initialize=[(i, j) for i, j in model.point if j])
    for name, index in {
        "taken": (cuts, stands),
        "restart": (cuts, stands, names),
        "land_value": (cuts,),
        "first_stock": (stands, names),
        "first_age": (stands,),
        "base_income": (),
    }.items():
        model.add_component(name, Param(*index, initialize=0.0, mutable=True, within=Reals))
    model.stock, model.herd = Var(model.point, stands, names), Var(model.node)
    model.gap, model.time, model.rotation = Var(cuts), Var(cuts), Var()
    model.age = Expression(cuts, stands, initialize=0.0)
    delta = constant(spec.discount)

    def stocks(i: int, j: int) -> list[dict[str, Expr]]:
        return [{name: model.stock[i, j, k, name] for name in names} for k in stands]

    starts, changes, gains = {}, {}, []
    for i, elements in enumerate(meshes):
        (points, widths), begun = (part.tolist() for part in grid(elements)), model.time[i - 1] if i else 0
        for k in stands:
            kept = 1 - model.taken[i - 1, k] if i else 1
            model.age[i, k] = kept * (model.age[i - 1, k] if i else model.first_age[k]) + model.gap[i]
            for name in names:
                before = model.stock[i - 1, ORDER * meshes[i - 1], k, name] if i else model.first_stock[k, name]
                planted = model.restart[i - 1, k, name] if i else 0
                starts[i, k, name] = model.stock[i, 0, k, name] - kept * before - planted == 0
        for j in range(1, len(points)):
            (element, node), herd = divmod(j - 1, ORDER), model.herd[i, j]
            write, length = equations.at(stocks(i, j), herd), widths[element] * model.gap[i]
            for k in stands:
                for name, stock in spec.stocks.items():
                    terms = enumerate(SLOPES[:, node].tolist(), ORDER * element)
                    slope = sum(weight * model.stock[i, at, k, name] for at, weight in terms)
                    changes[i, j, k, name] = slope - length * write(stock.next, k) == 0
            factor = float(WEIGHTS[node]) * length * exp(-delta * (begun + points[j] * model.gap[i]))
            gains.append(factor * (equations.income(write, herd) - model.base_income))
        write = equations.at(stocks(i, len(points) - 1))
        paid = sum(model.taken[i, k] * model.share[k] * write(woods.revenue, k) for k in stands)
        gains.append(exp(-delta * model.time[i]) * (paid + model.land_value[i]))
    model.start = Constraint(cuts, stands, names, rule=starts)
    model.change = Constraint(model.node, stands, names, rule=changes)
    model.clock = Constraint(
        cuts, rule={i: model.time[i] - (model.time[i - 1] if i else 0) - model.gap[i] == 0 for i in cuts}
    )
    ages = {i: sum(model.taken[i, k] * model.age[i, k] for k in stands) - model.rotation == 0 for i in cuts}
    model.age_at_cut = Constraint(cuts, rule=ages)
    model.objective = Objective(expr=sum(gains), sense=maximize)
    return model, equations
