"""The ConcreteModel of a fit: the years of the records, with the herd and the chosen parameters unknown.

Each record is an equation with a residual z of its own, in standard deviations, and χ² = Σ z².
The objective is weight·χ² − aim. A fit has no aim; a profile aims at one target and caps χ².
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from pyomo.core import ConcreteModel, Constraint, ConstraintList, Expression, Objective, Param, Reals, Var, exp

from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.priors import SHOCK_UNIT, shock_name
from harvestopt.model.expressions import evaluate, leaves, substitute
from harvestopt.model.records import Bounds, Expr

Key = tuple[str, int]
"""A name, and a year counted from the first record."""


@dataclass(frozen=True, eq=False)
class FitFormulation:
    """The ConcreteModel, and what its parts stand for."""

    model: Any
    unknowns: list[Key]
    """What each of model.unknown stands for."""
    records: list[tuple[int, int]]
    """The place among the mapping's terms, and the calendar year, of each record."""
    fitted: list[Expr]
    following: list[Expr]
    """Next year's stocks, from the first year."""
    cells: dict[Key, Expr]
    """Each stock, control and quantity in each year, and each estimated parameter in year 0."""
    targets: list[Key]
    """The cells that get an interval."""


def formulate_fit(mapping: FitMapping) -> FitFormulation:
    """The state equations of all years and one equation for each record, with χ² to minimise."""
    spec, years = mapping.problem.spec, mapping.years
    last = len(years)
    unknowns = [(name, 0) for name in (*mapping.estimated, *mapping.constant_controls)]
    unknowns += [(name, t) for name in spec.stocks for t in range(last + 1)]
    yearly = [name for name in spec.controls if name not in mapping.policies and name not in mapping.constant_controls]
    unknowns += [(name, t) for name in (*yearly, *map(shock_name, mapping.priors.process)) for t in range(last)]
    model = ConcreteModel(name=f"{spec.name}_fit")
    model.unknown = Var(unknowns)
    model.part = Expression([*spec.parameters, *spec.controls, *spec.quantities], range(last + 1))
    dated = _dating(mapping, model)

    def state_equation(m: Any, name: str, t: int) -> Expr:
        after = dated(spec.stocks[name].next, t)
        if process := mapping.priors.process.get(name):
            shock = m.unknown[shock_name(name), t]
            after = after * shock if process.kind == "relative" else after + SHOCK_UNIT * process.error * (shock - 1)
        return m.unknown[name, t + 1] - after == 0

    model.next = Constraint(list(spec.stocks), range(last), rule=state_equation)
    terms = mapping.terms
    records = [(i, year) for i, column in enumerate(terms) for year in column.observed]
    fitted = [dated(terms[i].exprs[year], year - years[0]) for i, year in records]
    _add_records(model, [terms[i].kind == "relative" for i, _ in records], fitted)
    _add_limits(mapping, model, dated)

    symbols = spec.symbols
    ends = {name: last - bool(leaves(symbols[name]) & spec.controls.keys()) for name in symbols}
    names = [*spec.stocks, *spec.controls, *spec.quantities]
    keys = [*((name, 0) for name in mapping.estimated), *((name, t) for name in names for t in range(ends[name] + 1))]
    cells = {(name, t): dated(symbols[name], t) for name, t in keys}
    wanted = dict.fromkeys([*spec.stocks, *mapping.reported, *mapping.constant_controls])
    targets = [*((name, 0) for name in mapping.estimated), *((name, ends[name]) for name in wanted)]
    _add_objective(model, [cells[key] for key in targets])
    return FitFormulation(
        model, unknowns, records, fitted, [dated(s.next, 0) for s in spec.stocks.values()], cells, targets
    )


def _dating(mapping: FitMapping, model: Any) -> Callable[[Expr, int], Expr]:
    problem, spec = mapping.problem, mapping.problem.spec

    @cache
    def named(name: str, t: int) -> Expr:
        if name in mapping.estimated or name in mapping.constant_controls:
            return model.unknown[name, 0]
        if (name, t) in model.unknown:
            return model.unknown[name, t]
        if name in spec.parameters:
            formula = spec.parameters[name].value
            formula = problem.parameters_in(t)[name] if isinstance(formula, tuple) else formula
        else:
            formula = mapping.policies[name] if name in mapping.policies else spec.quantities[name].symbol.expr
        model.part[name, t] = dated(formula, t)
        return model.part[name, t]

    def dated(expr: Expr, t: int) -> Expr:
        return substitute(expr, lambda name: named(name, t))

    return dated


def _add_records(model: Any, relative: list[bool], fitted: list[Expr]) -> None:
    index = range(len(fitted))
    model.residual = Var(index)
    model.observed = Param(index, initialize=1.0, mutable=True, within=Reals)
    model.deviation = Param(index, initialize=1.0, mutable=True, within=Reals)

    def record(m: Any, i: int) -> Expr:
        gap = m.deviation[i] * m.residual[i]
        return fitted[i] - (m.observed[i] * exp(-gap) if relative[i] else m.observed[i] - gap) == 0

    model.record = Constraint(index, rule=record)


def _add_limits(mapping: FitMapping, model: Any, dated: Callable[[Expr, int], Expr]) -> None:
    """Plain numbers bound a variable. Other bounds, and those of what follows a formula, are constraints."""
    problem, spec, last = mapping.problem, mapping.problem.spec, len(mapping.years)
    model.limit = ConstraintList()

    def moves(expr: Expr) -> bool:
        given = leaves(expr) - mapping.estimated.keys() & spec.parameters.keys()
        formulas = (spec.parameters[name].value for name in given)
        return leaves(expr) != given or any(moves(f) for f in formulas if not isinstance(f, tuple))

    def limit(name: str, t: int, bounds: Bounds) -> None:
        entry = dated(spec.symbols[name], t)
        for side, sign, bound in zip(("lower", "upper"), (1, -1), bounds, strict=True):
            if bound is None:
                continue
            if entry.is_variable_type() and not moves(bound):
                number, held = sign * evaluate(bound, problem.parameters_in(t)), getattr(entry, side)
                setattr(entry, side, sign * (number if held is None else max(number, sign * held)))
            elif moves(mapping.policies.get(name, spec.symbols[name])) or moves(bound):
                model.limit.add(sign * (entry - dated(bound, t)) >= 0)

    for name in mapping.used:
        limit(name, 0, mapping.estimated.get(name, spec.parameters[name].bounds))
    for t in range(last + 1):
        for name, stock in spec.stocks.items():
            limit(name, t, stock.bounds)
        for name, control in spec.controls.items() if t < last else ():
            limit(name, t, control.bounds)


def _add_objective(model: Any, targets: list[Expr]) -> None:
    model.weight = Param(initialize=1.0, mutable=True, within=Reals)
    model.direction = Param(range(len(targets)), initialize=0.0, mutable=True, within=Reals)
    for name in ("anchor", "pull"):
        model.add_component(name, Param(list(model.unknown), initialize=0.0, mutable=True, within=Reals))
    model.chi_square = Expression(expr=sum(z**2 for z in model.residual.values()))
    model.aim = Expression(expr=sum(model.direction[i] * target for i, target in enumerate(targets)))
    # Each solve sets these two caps.
    model.misfit_cap = Constraint(expr=model.chi_square <= 1)
    model.aim_cap = Constraint(expr=model.aim <= 1)
    # A faint proximal term picks one point where the records leave many.
    proximal = sum((model.pull[key] * (x - model.anchor[key])) ** 2 for key, x in model.unknown.items())
    model.objective = Objective(expr=model.weight * model.chi_square - model.aim + proximal)
