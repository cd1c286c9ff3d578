"""A forest's cuts and the intervals between them as a ConcreteModel, by Radau collocation.

With the cuts at the times tᵢ, the model maximises

    ∫ exp(−δt)·(the herd's income − its income in a mature forest) dt + Σ exp(−δtᵢ)·(revenue + land value)ᵢ

subject to the stocks' differential equations. Each interval is scaled to [0, 1], so that its length is a variable.
It is split into the elements of `radau`.

Params say which stand each cut takes, and bounds say which times are free. So one model serves every order of
cuts, every lag and both regimes.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from pyomo.core import ConstraintList, Expression, Objective, Var, exp, maximize

from harvestopt.continuous.forest.instant import StandEquations, parameter
from harvestopt.continuous.radau import ORDER, WEIGHTS, defect, node_times
from harvestopt.model.records import Spec
from harvestopt.numerics.compiled import Array


def grid(elements: int) -> tuple[Array, Array]:
    """The points from 0 to 1 of an interval with so many `elements`, and the width of each element.

    The first elements are the narrowest, since a young stand changes fastest.
    """
    edges = np.linspace(0, 1, elements + 1) ** 2
    return np.append(0, node_times(edges)), np.diff(edges)


def collocate(spec: Spec, count: int, meshes: Sequence[int]) -> StandEquations:
    """Build the model of the forest `spec` with `count` stands. Interval i has meshes[i] elements, and ends in cut i.

    The points of all intervals are numbered in one series, and time counts from the first.
    """
    equations = StandEquations(spec, count, range(ORDER * sum(meshes) + len(meshes)))
    model = equations.model
    stands = equations.stands
    cuts = range(len(meshes))
    stocks = list(product(stands, spec.stocks))
    model.taken = parameter(cuts, stands)  # It is 1 for the stand that a cut takes, and otherwise 0.
    model.restart = parameter(cuts, stocks)
    model.land_value = parameter(cuts)
    model.first_stock = parameter(stocks)
    model.first_age = parameter(stands)
    model.base_income = parameter()
    model.gap = Var(cuts)
    model.time = Var(cuts)
    model.rotation = Var()
    model.age = Expression(cuts, stands)
    model.start = ConstraintList()
    model.change = ConstraintList()
    model.clock = ConstraintList()
    model.age_at_cut = ConstraintList()
    delta = equations.at(0)(spec.discount)

    # These four say how each interval starts: its first point, its time, and the stands' stocks and ages.
    first = 0
    begun = 0
    carried = model.first_stock
    ages = model.first_age
    gains = []
    for i, elements in enumerate(meshes):
        points, widths = (part.tolist() for part in grid(elements))
        for key in stocks:
            model.start.add(model.stock[first, key] - carried[key] == 0)
        for j in range(1, len(points)):
            element, node = divmod(j - 1, ORDER)
            write = equations.at(first + j)
            length = widths[element] * model.gap[i]
            edge = first + ORDER * element
            for k, name in stocks:
                cubic = [model.stock[point, k, name] for point in range(edge, edge + ORDER + 1)]
                model.change.add(defect(cubic, node, length, write(spec.stocks[name].next, k)) == 0)
            factor = float(WEIGHTS[node]) * length * exp(-delta * (begun + points[j] * model.gap[i]))
            gains.append(factor * (write(equations.income) - model.base_income))

        last = first + len(points) - 1
        write = equations.at(last)
        paid = sum(model.taken[i, k] * model.share[k] * write(equations.woods.revenue, k) for k in stands)
        gains.append(exp(-delta * model.time[i]) * (paid + model.land_value[i]))
        for k in stands:
            model.age[i, k] = ages[k] + model.gap[i]
        model.clock.add(model.time[i] - begun - model.gap[i] == 0)
        model.age_at_cut.add(sum(model.taken[i, k] * model.age[i, k] for k in stands) - model.rotation == 0)

        first = last + 1
        begun = model.time[i]
        kept = [1 - model.taken[i, k] for k in stands]
        carried = {(k, name): kept[k] * model.stock[last, k, name] + model.restart[i, k, name] for k, name in stocks}
        ages = [kept[k] * model.age[i, k] for k in stands]
    model.objective = Objective(expr=sum(gains), sense=maximize)
    return equations
