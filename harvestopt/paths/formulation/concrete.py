"""One year, repeated: the ConcreteModel of a path, a steady state or a cycle.

With the stocks x, the controls u and the discount factor ρ, a path of T years is

    max Σ ρ^t·gain(x_t, u_t) + ρ^T·end(x_T)  subject to  x_0 = initial stocks,  x_(t+1) = next(x_t, u_t),

and to the rules and the bounds. Where the rate changes by year, ρ^t stands for ρ_0·…·ρ_(t−1).
A cycle of T years has x_T = x_0 and the long run's ρ, and a steady state is a cycle of one year. It is

    max (1/T)·Σ gain(x_t, u_t)  subject to  x_(t+1) − ρ·next(x_t, u_t) = (1 − ρ)·anchor_(t+1).

The anchor is a fixed-point parameter. Where it equals x, these are the conditions of the discounted plan, and the
duals are its prices in current value. With no discounting the anchor drops out, and the mean gain is maximised.
"""

from collections import defaultdict
from dataclasses import dataclass
from math import isclose
from typing import Any, Literal
from warnings import warn

from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Set, Suffix, Var, maximize, quicksum, value
from pyomo.core.base.block import ScalarBlock

from harvestopt.errors import HarvestWarning
from harvestopt.model.expressions import leaves, substitute
from harvestopt.model.problem import policy_limits
from harvestopt.model.records import OWN_BLOCK, Bounds, Expr, Problem, Rule
from harvestopt.model.totals import Total
from harvestopt.paths.formulation.sums import wide_sums
from harvestopt.paths.formulation.totals import declare_totals, mutable, surpluses

LASTING_YEARS = 1e5


@dataclass(frozen=True, eq=False)
class Frame:
    """A problem over some years, and what comes after the last of them."""

    problem: Problem
    years: int
    end: Literal["cycle", "free", "valued"]
    """A cycle returns to its first year. A free end has only the salvage value. A valued end has a quadratic value of
    the final stocks, which the block's Params set."""
    final: int | None = None
    """The year at whose start the rules on the final stocks hold."""
    totals: tuple[Total, ...] = ()
    """The conserved totals that a long run, or an endless path with no discounting, is held to."""
    rests: bool = False
    """Whether the last year of a valued end is a steady state, which is chosen with the plan and goes on for ever."""
    switches: frozenset[str] = frozenset()
    """Parameters that may come to switch off a singular term, besides those that do in this problem."""

    @property
    def cyclic(self) -> bool:
        return self.end == "cycle"

    @property
    def dates(self) -> int:
        """The number of dates at which there are stocks. A path has one after its last year."""
        if self.cyclic:
            return self.years
        return self.years + 1

    def holds(self, rule: Rule, year: int) -> bool:
        """Whether a `rule` holds in a `year`. Only the rules that never end hold in a cycle."""
        if self.cyclic:
            return rule.lasting
        return rule.holds_in(year)

    def __deepcopy__(self, memo: dict[int, object]) -> "Frame":
        return self


class OwnBlock(ScalarBlock):
    """The block of a ConcreteModel that holds whatever has no name in the model file."""

    frame: Frame
    sums: list[tuple[Any, Any]]
    """For each wide sum, its Var and the Constraint that defines it. Both are indexed by the year."""
    stated_objective: list[Expr]
    """The objective as it was built, by which an edit is noticed. The list keeps Pyomo from adopting it."""

    is_collocated = False
    """Whether its years stand for the elements of a mesh in continuous time."""

    def is_dated(self, component: Any) -> bool:
        """Whether a `component` of the model is indexed by the year or the date alone."""
        return component.index_set() is self.parent_block().year or component.index_set() is self.date

    def fixed_points(self) -> list[tuple[Any, Expr]]:
        """Each Param that the decision maker takes as given, with what it equals in an equilibrium."""
        model = self.parent_block()
        pairs = [(given, model.component(name)[t]) for (name, t), given in self.given.items()]
        if self.component("anchor") is not None:
            surplus = [surpluses(self, t) for t in model.year]
            pairs += [(p, model.component(name)[t] - surplus[t].get(name, 0)) for (name, t), p in self.anchor.items()]
        return pairs

    def set_discount_factors(self, problem: Problem) -> None:
        """Put in a `problem`'s factors as numbers, if its rate is by year. As products they would grow too long."""
        model = self.parent_block()
        if problem.early_rates or any(model.component(name).is_indexed() for name in leaves(problem.spec.discount)):
            for t, factor in enumerate(problem.discounting.factors(range(len(self.date))).tolist()):
                self.discount_factor[t] = factor

    def after_solve(self) -> None:
        """Warn if one solve by `SolverFactory("harvestopt")` has missed a fixed point."""
        if not all(isclose(*map(value, pair), rel_tol=1e-5, abs_tol=1e-9) for pair in self.fixed_points()):
            message = (
                "This is no equilibrium: one solve leaves what the model takes as given, or the stocks that anchor a "
                "discounted steady state, where they were. Use harvestopt.solve."
            )
            warn(message, HarvestWarning, stacklevel=3)


def formulate(frame: Frame) -> Any:
    """The ConcreteModel of a `frame`. The model file's names are its components, and all else is in its OwnBlock."""
    return _Builder(frame).model


class _Builder:
    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.problem = problem = frame.problem
        self.spec = problem.spec
        self.model = model = ConcreteModel(name=f"{self.spec.name}_{problem.regime.name}")
        self.own = own = OwnBlock()
        self.components: dict[str, Any] = {}
        """The component that stands for each of the model's symbols, and for each wide sum."""
        self.sum_names: dict[int, str] = {}
        """The name of each wide sum, by the id of its expression."""
        self.built: dict[int, dict[int, Expr]] = defaultdict(dict)
        """For each year, the subexpressions that are built already. Several equations may share them."""

        model.year = Set(initialize=range(frame.years))
        model.add_component(OWN_BLOCK, own)
        own.frame = frame
        own.date = Set(initialize=range(frame.dates))
        own.stock = Set(initialize=list(self.spec.stocks))
        own.given = mutable(list(problem.regime.given), model.year)
        self._declare_parameters_and_variables()
        self._declare_expressions()
        declare_totals(own, frame.totals, problem.delta)
        self._add_rules()
        own.gain = Expression(model.year, rule=lambda _, t: self.in_year(problem.regime.maximize, t))
        if frame.cyclic:
            objective = self._close_cycle()
        else:
            objective = self._close_path()
        model.objective = Objective(expr=objective, sense=maximize)
        own.stated_objective = [model.objective.expr]
        model.dual = Suffix(direction=Suffix.IMPORT)

    def add(self, name: str, component: Any) -> None:
        self.model.add_component(name, component)
        self.components[name] = component

    def in_year(self, expr: Expr, t: int, *, written_out: bool = False) -> Expr:
        """An expression with the components of the year `t` in place of the model's symbols.

        With `written_out`, and after the last year, each quantity is replaced by its definition.
        """
        written_out = written_out or t == self.frame.years

        def replace(name: str) -> Expr:
            if written_out and name in self.spec.quantities:
                return self.in_year(self.spec.quantities[name].symbol.expr, t, written_out=True)
            if name in self.problem.regime.given:
                return self.own.given[name, t]
            component = self.components[name]
            return component[t] if component.is_indexed() else component

        if written_out:
            return substitute(expr, replace)
        return substitute(expr, replace, parts=self.sum_names, built=self.built[t])

    def bounds_in(self, bounds: Bounds, t: int) -> tuple[Expr, ...]:
        return tuple(None if bound is None else self.in_year(bound, t, written_out=True) for bound in bounds)

    def _declare_parameters_and_variables(self) -> None:
        dates = self.own.date
        for name, values in self.problem.values.items():
            if self.frame.cyclic or len(values) == 1:
                self.add(name, mutable(initialize=values[-1]))
            else:
                self.add(name, mutable(dates, initialize={t: values[min(t, len(values) - 1)] for t in dates}))
        for name, stock in self.spec.stocks.items():
            bounds = {t: self.bounds_in(stock.bounds, t) for t in dates}
            if not self.frame.cyclic:
                # An initial stock is held by its constraint alone, so that its price is unique.
                bounds[0] = (None, None)
            self.add(name, Var(dates, bounds=bounds))
        for name in self.problem.choices:
            bounds = {t: self.bounds_in(self.spec.controls[name].bounds, t) for t in self.model.year}
            self.add(name, Var(self.model.year, bounds=bounds))

    def _declare_expressions(self) -> None:
        """Fixed controls, quantities and wide sums may use each other, so all are declared before any is defined."""
        years = self.model.year
        definitions = {**self.problem.regime.fix, **{name: q.symbol.expr for name, q in self.spec.quantities.items()}}
        for name in definitions:
            self.add(name, Expression(years, initialize=0.0))
        sums = wide_sums(self.problem)
        for i, total in enumerate(sums):
            # No name in a model file has a space.
            name = self.sum_names[id(total)] = f"sum {i}"
            self.components[name] = Var(years)
            self.own.add_component(f"sum_{i}", self.components[name])
        self.own.sums = []
        for i, total in enumerate(sums):
            variable = self.components[f"sum {i}"]
            equations = {t: variable[t] - sum(self.in_year(term, t) for term in total.args) == 0 for t in years}
            constraint = Constraint(years, rule=equations)
            self.own.add_component(f"sum_{i}_is", constraint)
            self.own.sums.append((variable, constraint))
        for name, expr in definitions.items():
            for t in years:
                self.components[name][t] = self.in_year(expr, t)

    def _relation(self, rule: Rule, t: int) -> Expr:
        left = self.in_year(rule.left, t)
        right = self.in_year(rule.right, t)
        if rule.sense == "==":
            # Pyomo may swap the sides of a == b, and with them the sign of the dual.
            return left - right == 0
        if rule.sense == "<=":
            return left <= right
        return left >= right

    def _add_rules(self) -> None:
        """The model's rules, and the bounds of the controls that the regime fixes."""
        model = self.model
        for rule in self.problem.rules:
            if rule.years != "end":
                holding = [t for t in model.year if self.frame.holds(rule, t)]
                model.add_component(
                    rule.name, Constraint(model.year, rule={t: self._relation(rule, t) for t in holding})
                )
            elif self.frame.final is not None:
                model.add_component(rule.name, Constraint(expr=self._relation(rule, self.frame.final)))

        limits = policy_limits(self.problem)

        def within(_: Any, name: str, t: int) -> tuple[Expr, Expr, Expr]:
            low, high = self.bounds_in(limits[name], t)
            return low, self.components[name][t], high

        self.own.limit = Constraint(list(limits), model.year, rule=within)

    def _add_state_equations(self, rho: Expr | None = None) -> None:
        """Tie each year's stocks to those of the year before. A discounted cycle has its `rho` and its anchor."""
        years = self.model.year
        own = self.own
        surplus = [surpluses(own, t) for t in years]
        for name, stock in self.spec.stocks.items():
            equations = {}
            for t in years:
                after = (t + 1) % self.frame.dates
                inflow = self.in_year(stock.next, t)
                if name in surplus[t]:
                    inflow = inflow - own.undiscounted * surplus[t][name]
                if rho is not None:
                    inflow = rho * inflow + (1 - rho) * own.anchor[name, after]
                equations[t] = self.components[name][after] - inflow == 0
            self.model.add_component(f"next_{name}", Constraint(years, rule=equations))

    def _close_cycle(self) -> Expr:
        """Add the state equations of a cycle, and return its objective."""
        rho = None
        if self.problem.delta or leaves(self.spec.discount):
            rho = 1 / (1 + self.in_year(self.spec.discount, 0, written_out=True))
            self.own.anchor = mutable(self.own.stock, self.model.year)
        self._add_state_equations(rho)
        return quicksum(self.own.gain.values()) / self.frame.years

    def _close_path(self) -> Expr:
        """Add the initial stocks and the state equations of a path, and return its objective."""
        own = self.own
        # A fixed variable would get no dual from the ipopt program.
        own.initial_stock = mutable(own.stock, initialize=dict(self.problem.initial))
        own.initial = Constraint(
            own.stock, rule=lambda _, name: self.components[name][0] - own.initial_stock[name] == 0
        )
        self._add_state_equations()
        own.end_value = Expression(expr=self._end_value())
        delta = self.in_year(self.spec.discount, 0, written_out=True)
        own.discount_factor = Expression(own.date, rule=lambda _, t: (1 + delta) ** -t)
        own.set_discount_factors(self.problem)
        return sum(own.discount_factor[t] * gain for t, gain in enumerate([*own.gain.values(), own.end_value]))

    def _end_value(self) -> Expr:
        """What the final stocks of a path are worth."""
        own = self.own
        last = self.frame.years
        if self.frame.end == "free":
            salvage = self.problem.regime.salvage
            return 0.0 if salvage is None else self.in_year(salvage, last)
        own.end_worth = mutable()
        own.end_stock = mutable(own.stock)
        own.end_price = mutable(own.stock)
        own.end_stiffness = mutable(own.stock)
        gaps = {name: self.components[name][last] - own.end_stock[name] for name in own.stock}
        terms = (own.end_price[name] * gap - own.end_stiffness[name] * gap**2 / 2 for name, gap in gaps.items())
        if not self.frame.rests:
            return own.end_worth + sum(terms)
        stocks = {name: self.components[name] for name in own.stock}
        own.rest = Constraint(own.stock, rule=lambda _, name: stocks[name][last] - stocks[name][last - 1] == 0)
        delta = self.in_year(self.spec.discount, last)
        # Without discounting the steady state counts for so many years that its gain comes first.
        return own.gain[last - 1] * ((1 + delta) / delta if self.problem.delta else LASTING_YEARS)
