"""A continuous problem as a yearly one, by Radau collocation. One year stands for one element of a mesh.

The year's controls are the stocks and the controls at the element's nodes, and its rules are the collocation equations
and the model's own rules there. Each element has its own width and discount rate. So the ConcreteModel, its compiled
stages, Newton's method and the duals in current value are those of any yearly path.

On a singular arc the Hamiltonian is linear in a control, and the error of the quadrature alone would decide whether
the control chatters. Where it would, the gain is less a penalty on the cubic term of each stock. That term is of
order h³ where the solution is smooth, so that the penalty is of the order of the method's own error.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from pyomo.core import exp

from harvestopt.continuous.euler import parameters_at
from harvestopt.continuous.radau import NODES, ORDER, TO_EDGE, WEIGHTS, defect
from harvestopt.model.expressions import leaves, substitute
from harvestopt.model.open_loop import open_loop
from harvestopt.model.players import by_name, variables_of
from harvestopt.model.records import Control, Expr, Parameter, Problem, Quantity, Rule, Years
from harvestopt.model.structure import Structure
from harvestopt.model.symbols import parameter_symbol, quantity_symbol, variable_symbol
from harvestopt.numerics.compiled import Array

WIDTH = "element.width"
RATE = "element.rate"
INTEREST = "element.interest"
"""The parameters of an element: its width, the continuous discount rate, and the interest over the whole of it."""
FLOW = "element.gain"
"""The quantity that holds the gain at a node."""


def with_limits(problem: Problem) -> Problem:
    """A `problem` as one decision maker's, in which the bounds of each policy that varies are rules."""
    if problem.regime.players:
        problem = open_loop(problem)
    spec = problem.spec
    controls = dict(spec.controls)
    rules = []
    for name, policy in problem.regime.fix.items():
        if leaves(policy) - (spec.parameters.keys() - {spec.time}):
            control = controls[name]
            controls[name] = replace(control, bounds=(None, None))
            for side, sense, bound in zip(("low", "high"), (">=", "<="), control.bounds, strict=True):
                if bound is not None:
                    own: Any = {"name": f"{name}.{side}", "price": f"limit({name}.{side})", "sense": sense}
                    rules.append(Rule(left=control.symbol, right=bound, added=True, **own))
    if not rules:
        return problem
    return replace(problem, spec=replace(spec, controls=controls), rules=(*problem.rules, *rules))


def span_of(problem: Problem, rule: Rule) -> tuple[float, float]:
    """The first and the last time at which a `rule` holds. One with a control holds throughout its last year."""
    assert rule.years != "end"
    first, last = rule.years
    if last is None:
        return first, np.inf
    return first, last + bool(variables_of(problem, rule) & problem.spec.controls.keys())


class _Node:
    """The formulas of a `problem` at the node with this `number`, in copies of its variables and its quantities."""

    def __init__(self, problem: Problem, number: int, time: Expr) -> None:
        spec = problem.spec
        self.spec = spec
        self.suffix = f".{number + 1}"
        self.symbols = {name: variable_symbol(name + self.suffix) for name in (*spec.stocks, *spec.controls)}
        self.symbols[spec.time] = time
        self.quantities: dict[str, Quantity] = {}

    def __call__(self, expr: Expr) -> Expr:
        return None if expr is None else substitute(expr, self._symbol)

    def _symbol(self, name: str) -> Expr:
        if name in self.spec.quantities and name not in self.symbols:
            self.symbols[name] = self.quantity(name, self.spec.quantities[name].symbol.expr)
        return self.symbols[name] if name in self.symbols else self.spec.parameters[name].symbol

    def quantity(self, name: str, expr: Expr) -> Expr:
        name += self.suffix
        self.quantities[name] = Quantity(name=name, symbol=quantity_symbol(name, self(expr)))
        return self.quantities[name].symbol

    def control(self, record: Any) -> Control:
        low, high = map(self, record.bounds)
        return Control(name=record.name + self.suffix, symbol=self.symbols[record.name], bounds=(low, high))

    def rule(self, name: str, excess: Expr, sense: Any) -> Rule:
        name += self.suffix
        return Rule(name=name, left=excess, sense=sense, right=0.0, price=f"price_{name}")


@lru_cache(maxsize=8)
def _element(structure: Structure) -> Problem:
    """One element of the problems of a `structure`, with no numbers of its own yet.

    Its choices are the stocks and then the free controls of each node in turn. Its rules are the collocation equations
    and then the model's rules of each node in turn, and last those on the final stocks.
    """
    problem = with_limits(structure.problem)
    spec = problem.spec
    regime = problem.regime
    names = [WIDTH, RATE, INTEREST, *(f"{name}.damping" for name in spec.stocks)]
    own = {name: parameter_symbol(name) for name in names}
    width = own[WIDTH]
    # The model's own symbol of the time stands for the left edge.
    nodes = [_Node(problem, i, spec.symbols[spec.time] + place * width) for i, place in enumerate(NODES.tolist())]
    points = {name: [stock.symbol, *(node.symbols[name] for node in nodes)] for name, stock in spec.stocks.items()}
    rules = []
    gain = 0.0
    for i, node in enumerate(nodes):
        for name, stock in spec.stocks.items():
            rules.append(node.rule(f"{name}.change", defect(points[name], i, width, node(stock.next)), "=="))
        for rule in problem.rules:
            if rule.years != "end":
                rules.append(node.rule(rule.name, node(rule.excess), "==" if rule.sense == "==" else "<="))
        weight = float(WEIGHTS[i]) * width * exp(-own[RATE] * float(NODES[i]) * width)
        gain += weight * node.quantity(FLOW, regime.maximize)
    for name, (edge, *inner) in points.items():
        cubic = sum(weight * point for weight, point in zip(TO_EDGE.tolist(), inner, strict=True)) - edge
        gain -= own[f"{name}.damping"] * cubic**2

    def at_edge(name: str) -> Expr:
        """What a name stands for after the last element, where no quantity has a copy."""
        if name in spec.quantities:
            return substitute(spec.quantities[name].symbol.expr, at_edge)
        return spec.symbols[name]

    for rule in problem.final_rules:
        sense: Any = "==" if rule.sense == "==" else "<="
        rules.append(replace(rule, left=substitute(rule.excess, at_edge), sense=sense, right=0.0))
    joint = replace(
        regime,
        maximize=gain,
        rules=None,
        fix={name + node.suffix: node(policy) for node in nodes for name, policy in regime.fix.items()},
        given=tuple(node(spec.symbols[name]).local_name for node in nodes for name in regime.given),
        salvage=None if regime.salvage is None else substitute(regime.salvage, at_edge),
    )
    controls = [node.control(each) for node in nodes for each in (*spec.stocks.values(), *spec.controls.values())]
    yearly = replace(
        spec,
        is_continuous=False,
        parameters={**spec.parameters, **by_name(Parameter(name=n, symbol=s, value=0.0) for n, s in own.items())},
        stocks={name: replace(each, bounds=(None, None), next=points[name][-1]) for name, each in spec.stocks.items()},
        controls=by_name(controls),
        quantities={name: quantity for node in nodes for name, quantity in node.quantities.items()},
        rules=by_name(rules),
        regimes=by_name([joint]),
        conditions=(),
        discount=own[INTEREST],
    )
    zeros = {name + node.suffix: None for node in nodes for name, equal in problem.copies.items() if equal is None}
    return replace(problem, spec=yearly, regime=joint, rules=tuple(rules), copies=zeros)


def rates_on(problem: Problem, edges: Array) -> Array:
    """The continuous discount rate of a `problem` in each element between some `edges`."""
    return np.take((*problem.early_rates, problem.delta), edges[:-1].astype(int), mode="clip")


def collocated(asked: Problem, edges: Array, damping: Array) -> Problem:
    """The yearly problem that stands for the `asked` one on the mesh with these `edges`.

    Every time at which a parameter or a rule changes must be an edge. `damping` has the weight of the penalty, by
    element and stock.
    """
    element = _element(Structure.of(asked))
    problem = with_limits(asked)
    widths = np.diff(edges)
    rates = rates_on(problem, edges)
    interest = np.expm1(rates * widths)
    by_element = {WIDTH: widths, RATE: rates, INTEREST: interest}
    by_element |= {f"{name}.damping": column for name, column in zip(problem.spec.stocks, damping.T, strict=True)}
    for name, series in parameters_at(problem, edges).items():
        if len(problem.values[name]) > 1 or name == problem.spec.time:
            by_element[name] = series

    spans: dict[str, Years | None] = {}
    for rule in problem.rules:
        if rule.years not in ("end", (0, None)):
            first, last = np.searchsorted(edges, span_of(problem, rule)).tolist()
            for node in range(ORDER):
                # A rule on the stocks alone holds from the very start of its span, which is the node before it.
                is_early = node == ORDER - 1 and not variables_of(problem, rule) & problem.spec.controls.keys()
                spans[f"{rule.name}.{node + 1}"] = (max(first - is_early, 0), last - 1)
    return replace(
        element,
        rules=tuple(replace(rule, years=spans.get(rule.name) or rule.years) for rule in element.rules),
        values={**problem.values, **{name: tuple(series.tolist()) for name, series in by_element.items()}},
        initial=problem.initial,
        delta=float(interest[-1]),
        early_rates=tuple(interest[:-1].tolist()),
    )
