"""One year, repeated: the ConcreteModel of a path, a steady state or a cycle."""

import operator
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    Expression,
    Objective,
    Param,
    Reals,
    Set,
    Suffix,
    Var,
    maximize,
    quicksum,
)

from harvestopt.model.expressions import leaves, substitute
from harvestopt.model.problem import policy_limits
from harvestopt.model.records import OWN_BLOCK, Bounds, Expr, Problem, Rule
from harvestopt.model.totals import Total
from harvestopt.paths.formulation.sums import wide_sums
from harvestopt.paths.formulation.totals import declare_totals, surpluses


@dataclass(frozen=True, eq=False)
class Frame:
    """A problem over some years, and what comes after the last of them."""

    problem: Problem
    years: int
    end: Literal["cycle", "free", "valued"]
    """The first year again; nothing but the salvage value; or a value that the block's Params set."""
    final: int | None = None
    """The year at whose start the rules on the final stocks hold."""
    totals: tuple[Total, ...] = ()
    """The conserved totals that a long run, or an endless path with no discounting, is held to."""
    switches: frozenset[str] = frozenset()
    """Parameters that may come to switch off a singular term, besides those that do in this problem."""

    @property
    def cyclic(self) -> bool:
        return self.end == "cycle"

    def holds(self, rule: Rule, year: int) -> bool:
        return rule.lasting if self.cyclic else rule.holds_in(year)

    def __deepcopy__(self, memo: dict[int, object]) -> "Frame":
        return self


def formulate(frame: Frame) -> Any:
    """The model's own names are its components; all else is in the block OWN_BLOCK."""
    problem = frame.problem
    model = ConcreteModel(name=f"{problem.spec.name}_{problem.regime.name}")
    model.year = Set(initialize=range(frame.years))
    own = Block(concrete=True)
    model.add_component(OWN_BLOCK, own)
    own.frame = frame
    own.date = Set(initialize=range(frame.years + (not frame.cyclic)))
    own.stock = Set(initialize=list(problem.spec.stocks))
    own.given = Param(list(problem.regime.given), model.year, initialize=0.0, mutable=True, within=Reals)
    dated = _Dated(model, frame)
    _declare(model, own, frame, dated)
    declare_totals(own, frame.totals, problem.delta)
    _add_rules(model, own, frame, dated)
    own.gain = Expression(model.year, rule=lambda _, t: dated(problem.regime.maximize, t))
    (_close_cycle if frame.cyclic else _close_path)(model, own, frame, dated)
    model.dual = Suffix(direction=Suffix.IMPORT)
    return model


def fixed_points(model: Any) -> list[tuple[Any, Expr]]:
    """Each Param that the decision maker takes as given, with what it equals in an equilibrium."""
    own = model.component(OWN_BLOCK)
    pairs = [(given, model.component(name)[t]) for (name, t), given in own.given.items()]
    if own.component("anchor") is not None:
        surplus = [surpluses(model, own, t) for t in model.year]
        pairs += [(p, model.component(name)[t] - surplus[t].get(name, 0)) for (name, t), p in own.anchor.items()]
    return pairs


class _Dated:
    """Puts one year's components in place of the model's symbols."""

    def __init__(self, model: Any, frame: Frame) -> None:
        self.model, self.frame = model, frame
        self.components: dict[str, Any] = {}
        self.sums: dict[int, str] = {}
        self.built: dict[int, dict[int, Expr]] = defaultdict(dict)
        """For each year, the parts that several equations share."""

    def add(self, name: str, component: Any) -> None:
        self.model.add_component(name, component)
        self.components[name] = component

    def __call__(self, expr: Expr, t: int, *, opened: bool = False) -> Expr:
        """Quantities are written out where they are `opened`, and after the last year."""
        problem = self.frame.problem

        def replace(name: str) -> Expr:
            if (opened or t == self.frame.years) and name in problem.spec.quantities:
                return self(problem.spec.quantities[name].symbol.expr, t, opened=True)
            if name in problem.regime.given:
                return self.model.component(OWN_BLOCK).given[name, t]
            component = self.components[name]
            return component[t] if component.is_indexed() else component

        if opened or t == self.frame.years:
            return substitute(expr, replace)
        return substitute(expr, replace, parts=self.sums, built=self.built[t])

    def bounds(self, bounds: Bounds, t: int) -> Bounds:
        low, high = (None if bound is None else self(bound, t, opened=True) for bound in bounds)
        return low, high


def _declare(model: Any, own: Any, frame: Frame, dated: _Dated) -> None:
    problem, spec = frame.problem, frame.problem.spec
    for name, values in problem.values.items():
        if frame.cyclic or len(values) == 1:
            dated.add(name, Param(initialize=values[-1], mutable=True, within=Reals))
        else:
            by_year = {t: values[min(t, len(values) - 1)] for t in own.date}
            dated.add(name, Param(own.date, initialize=by_year, mutable=True, within=Reals))
    for name, stock in spec.stocks.items():
        # An initial stock is held by its constraint alone, so that its price is unique.
        bounds = {t: dated.bounds(stock.bounds, t) if t or frame.cyclic else (None, None) for t in own.date}
        dated.add(name, Var(own.date, bounds=bounds))
    for name in problem.choices:
        dated.add(name, Var(model.year, bounds={t: dated.bounds(spec.controls[name].bounds, t) for t in model.year}))
    definitions = {**problem.regime.fix, **{name: q.symbol.expr for name, q in spec.quantities.items()}}
    for name in definitions:
        dated.add(name, Expression(model.year, initialize=0.0))
    sums = {f"sum {i}": total for i, total in enumerate(wide_sums(problem))}
    for name, total in sums.items():
        dated.components[name], dated.sums[id(total)] = Var(model.year), name
        own.add_component(name.replace(" ", "_"), dated.components[name])
    own.sums = []
    for name, total in sums.items():
        variable = dated.components[name]
        equations = {t: variable[t] - sum(dated(term, t) for term in total.args) == 0 for t in model.year}
        own.add_component(f"{variable.local_name}_is", equation := Constraint(model.year, rule=equations))
        own.sums += zip(variable.values(), equation.values(), strict=True)
    for name, expr in definitions.items():
        for t, entry in dated.components[name].items():
            entry.set_value(dated(expr, t))


def _add_rules(model: Any, own: Any, frame: Frame, dated: _Dated) -> None:
    def relation(rule: Rule, t: int) -> Expr:
        left, right = dated(rule.left, t), dated(rule.right, t)
        # Pyomo may swap the sides of a == b, and with them the sign of the dual.
        return (
            left - right == 0 if rule.sense == "==" else {"<=": operator.le, ">=": operator.ge}[rule.sense](left, right)
        )

    for rule in frame.problem.rules:
        if rule.years != "end":
            by_year = {t: relation(rule, t) for t in model.year if frame.holds(rule, t)}
            model.add_component(
                rule.name, Constraint(model.year, rule=lambda _, t, r=by_year: r.get(t, Constraint.Skip))
            )
        elif frame.final is not None:
            model.add_component(rule.name, Constraint(expr=relation(rule, frame.final)))

    limits = policy_limits(frame.problem)

    def within(_: Any, name: str, t: int) -> tuple[Expr, Expr, Expr]:
        low, high = dated.bounds(limits[name], t)
        return low, dated.components[name][t], high

    own.limit = Constraint(list(limits), model.year, rule=within)


def _next_stocks(model: Any, own: Any, frame: Frame, dated: _Dated, t: int) -> dict[str, Expr]:
    """What the year t leaves of each stock. With no discounting, any surplus of a conserved total is taken out."""
    after = {name: dated(stock.next, t) for name, stock in frame.problem.spec.stocks.items()}
    return after | {name: after[name] - own.undiscounted * gap for name, gap in surpluses(model, own, t).items()}


def _close_cycle(model: Any, own: Any, frame: Frame, dated: _Dated) -> None:
    """Maximise the gain subject to x' − ρ·next(x, h) = (1 − ρ)·anchor.

    Where the anchor equals x', these are the conditions of the discounted plan, and the duals are its prices.
    """
    problem = frame.problem
    discounted = bool(problem.delta or leaves(problem.spec.discount))
    rho = 1 / (1 + dated(problem.spec.discount, 0, opened=True))
    if discounted:
        own.anchor = Param(own.stock, model.year, initialize=0.0, mutable=True, within=Reals)
    following = [_next_stocks(model, own, frame, dated, t) for t in model.year]
    for name in problem.spec.stocks:
        equations = {}
        for t in model.year:
            after = (t + 1) % frame.years
            inflow = following[t][name]
            if discounted:
                inflow = rho * inflow + (1 - rho) * own.anchor[name, after]
            equations[t] = dated.components[name][after] - inflow == 0
        model.add_component(f"next_{name}", Constraint(model.year, rule=equations))
    model.objective = Objective(expr=quicksum(own.gain.values()) / frame.years, sense=maximize)


def _close_path(model: Any, own: Any, frame: Frame, dated: _Dated) -> None:
    problem, last = frame.problem, frame.years
    stocks = {name: dated.components[name] for name in problem.spec.stocks}
    # A fixed variable would get no dual from the ipopt program.
    own.initial_stock = Param(own.stock, initialize=dict(problem.initial), mutable=True, within=Reals)
    own.initial = Constraint(own.stock, rule=lambda _, name: stocks[name][0] - own.initial_stock[name] == 0)
    following = [_next_stocks(model, own, frame, dated, t) for t in model.year]
    for name in stocks:
        equations = {t: stocks[name][t + 1] - following[t][name] == 0 for t in model.year}
        model.add_component(f"next_{name}", Constraint(model.year, rule=equations))

    if frame.end == "valued":
        own.end_worth = Param(initialize=0.0, mutable=True, within=Reals)
        for name in ("end_stock", "end_price", "end_stiffness"):
            own.add_component(name, Param(own.stock, initialize=0.0, mutable=True, within=Reals))
        gaps = {name: stock[last] - own.end_stock[name] for name, stock in stocks.items()}
        terms = (own.end_price[name] * gap - own.end_stiffness[name] * gap**2 / 2 for name, gap in gaps.items())
        own.end_value = Expression(expr=own.end_worth + sum(terms))
    else:
        salvage = problem.regime.salvage
        own.end_value = Expression(expr=0.0 if salvage is None else dated(salvage, last))
    delta = dated(problem.spec.discount, 0, opened=True)
    own.discount_factor = Expression(own.date, rule=lambda _, t: (1 + delta) ** -t)
    gains = [*own.gain.values(), own.end_value]
    model.objective = Objective(expr=sum(own.discount_factor[t] * gain for t, gain in enumerate(gains)), sense=maximize)
