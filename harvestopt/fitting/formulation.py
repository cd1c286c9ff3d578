"""The least-squares problem of a fit, as a ConcreteModel.

The unknowns are the estimated parameters, and the stocks, the controls and the process shocks of every year.
They obey the state equations and the bounds. Each record y, with a standard deviation σ, defines a residual z by

    fitted = y − σ·z,    or by    fitted = y·exp(−σ·z)    if its error is relative.

The objective is weight·χ² − aim, where χ² = Σ z² and the aim is a weighted sum of the targets. A fit has a weight
of 1 and no aim. A profile has a weight of 0, aims at one target, and caps χ².
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from pyomo.core import ConcreteModel, Constraint, ConstraintList, Expression, Objective, Param, Reals, Var, exp

from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.priors import SHOCK_UNIT, shock_name
from harvestopt.model.checks import declared
from harvestopt.model.expressions import evaluate, substitute
from harvestopt.model.records import Bounds, Expr

Key = tuple[str, int]
"""A name, and a year counted from the first record. What is the same in all years has the year 0."""
Dating = Callable[[Expr, int], Expr]
"""Takes an expression in the model's symbols and a year, and writes the expression in that year's unknowns."""
_parameter = partial(Param, initialize=0.0, mutable=True, within=Reals)


def formulate_fit(mapping: FitMapping) -> Any:
    """Build the ConcreteModel of a `mapping`.

    Besides its variables `unknown` (by `Key`) and `residual`, it has these expressions: `fitted`, for each of the
    mapping's records; `following`, for each stock's equation in the first year; and `cell` (by `Key`), for each
    estimated parameter, and for each stock, control and quantity in each year. Each solve sets the Params,
    and the bounds of the two caps.
    """
    spec = mapping.spec
    years = range(len(mapping.years))
    process = mapping.priors.process
    unknowns = [(name, 0) for name in (*mapping.estimated, *mapping.constant_controls)]
    unknowns += [(name, t) for name in spec.stocks for t in range(years.stop + 1)]
    unknowns += [(name, t) for name in (*mapping.yearly_controls, *map(shock_name, process)) for t in years]
    model = ConcreteModel(name=f"{spec.name}_fit")
    model.unknown = Var(unknowns)
    dated = _dating(mapping, model)

    def state_equation(_: Any, name: str, t: int) -> Expr:
        after = dated(spec.stocks[name].next, t)
        if name in process:
            shock = model.unknown[shock_name(name), t]
            if process[name].kind == "relative":
                after = after * shock
            else:
                after = after + SHOCK_UNIT * process[name].error * (shock - 1)
        return model.unknown[name, t + 1] - after == 0

    model.next = Constraint(list(spec.stocks), years, rule=state_equation)
    model.following = Expression(list(spec.stocks), rule=lambda _, name: dated(spec.stocks[name].next, 0))
    cells = [(name, 0) for name in mapping.estimated]
    for name in (*spec.stocks, *spec.controls, *spec.quantities):
        cells += [(name, t) for t in range(mapping.latest(name) + 1)]
    model.cell = Expression(cells, rule=lambda _, name, t: dated(spec.symbols[name], t))
    _add_records(mapping, model, dated)
    _add_limits(mapping, model, dated)
    _add_objective(mapping, model)
    return model


def _dating(mapping: FitMapping, model: Any) -> Dating:
    """Each derived parameter, policy and quantity becomes a named expression, so that a year builds it once."""
    spec = mapping.spec
    model.part = Expression([*spec.parameters, *spec.controls, *spec.quantities], range(len(mapping.years) + 1))

    @cache
    def named(name: str, t: int) -> Expr:
        for key in ((name, t), (name, 0)):
            if key in model.unknown:
                return model.unknown[key]
        if name in mapping.policies:
            formula = mapping.policies[name]
        elif name in spec.quantities:
            formula = spec.quantities[name].symbol.expr
        else:
            formula = spec.parameters[name].value
        if isinstance(formula, tuple):
            formula = mapping.problem.parameters_in(t)[name]
        model.part[name, t] = dated(formula, t)
        return model.part[name, t]

    def dated(expr: Expr, t: int) -> Expr:
        return substitute(expr, lambda name: named(name, t))

    return dated


def _add_records(mapping: FitMapping, model: Any, dated: Dating) -> None:
    """Add each record's fitted value, and the equation that defines its residual."""
    records = mapping.records
    index = range(len(records))
    model.residual = Var(index)
    model.deviation = _parameter(index)
    model.fitted = Expression(index)
    model.record = ConstraintList()
    for i, (column, year) in enumerate(records):
        model.fitted[i] = dated(column.exprs[year], year - mapping.years[0])
        gap = model.deviation[i] * model.residual[i]
        if column.kind == "relative":
            model.record.add(model.fitted[i] - column.observed[year] * exp(-gap) == 0)
        else:
            model.record.add(model.fitted[i] - (column.observed[year] - gap) == 0)


def _add_limits(mapping: FitMapping, model: Any, dated: Dating) -> None:
    """Impose the bounds. A known number bounds a variable directly, and any other bound is a constraint."""
    spec = mapping.spec
    known = spec.parameters.keys() - mapping.estimated.keys()
    model.limit = ConstraintList()

    def is_known(expr: Expr) -> bool:
        return mapping.inputs(expr) <= known

    def limit(name: str, t: int, bounds: Bounds) -> None:
        entry = dated(spec.symbols[name], t)
        for side, sign, bound in zip(("lower", "upper"), (1, -1), bounds, strict=True):
            if bound is None:
                continue
            if entry.is_variable_type() and is_known(bound):
                number = evaluate(bound, mapping.problem.parameters_in(t))
                # A constant control gets a bound from each year, and keeps the tightest.
                earlier = getattr(entry, side)
                if earlier is None or sign * (number - earlier) > 0:
                    setattr(entry, side, number)
            elif not (is_known(mapping.policies.get(name, spec.symbols[name])) and is_known(bound)):
                model.limit.add(sign * (entry - dated(bound, t)) >= 0)

    for name in mapping.used:
        limit(name, 0, mapping.estimated.get(name, spec.parameters[name].bounds))
    for t in range(len(mapping.years) + 1):
        for name in (*spec.stocks, *spec.controls):
            if (name, t) in model.cell:
                limit(name, t, declared(spec, name).bounds)


def _add_objective(mapping: FitMapping, model: Any) -> None:
    """Add the objective, and the caps on χ² and on the aim."""
    model.weight = _parameter()
    model.direction = _parameter(list(mapping.targets))
    model.anchor = _parameter(list(model.unknown))
    model.pull = _parameter(list(model.unknown))
    model.chi_square = Expression(expr=sum(z**2 for z in model.residual.values()))
    model.aim = Expression(expr=sum(model.direction[name] * model.cell[name, t] for name, t in mapping.targets.items()))
    model.misfit_cap = Constraint(expr=model.chi_square <= 1)
    model.aim_cap = Constraint(expr=model.aim <= 1)
    # A faint pull towards the start picks one point where the records leave many equally good.
    proximal = sum((model.pull[key] * (x - model.anchor[key])) ** 2 for key, x in model.unknown.items())
    model.objective = Objective(expr=model.weight * model.chi_square - model.aim + proximal)
