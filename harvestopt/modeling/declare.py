"""The calls with which a model file states one year."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from harvestopt.errors import InputError, unknown
from harvestopt.modeling import checks, conditions
from harvestopt.modeling.parameter_table import Namespace, declare_table, read_parameter_table
from harvestopt.modeling.places import caller, here, short
from harvestopt.modeling.problem import validate
from harvestopt.modeling.records import (
    MAX_VARIABLES,
    Bounds,
    Control,
    Declared,
    Expr,
    Parameter,
    Quantity,
    Regime,
    Rule,
    Spec,
    Stock,
)
from harvestopt.modeling.rules import make_rule
from harvestopt.modeling.settings import policy
from harvestopt.modeling.symbols import RHO, ConditionSymbol, parameter_symbol, quantity_symbol, variable_symbol


class Basics:
    """A model in the making. Each declaration replaces the frozen record, so copies are independent."""

    _blank: ClassVar[Spec]
    """The record before any declaration. It names the kind of model."""

    def __init__(self, name: str | None = None) -> None:
        self._spec = replace(self._blank, name="model" if name is None else str(name))

    def __getitem__(self, name: str) -> Expr:
        """The symbol of a parameter, stock, control or quantity."""
        if name not in self:
            raise InputError(unknown("parameter, stock, control or quantity", name, self._spec.symbols))
        return checks.declared(self._spec, name).symbol

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and hasattr(checks.declared(self._spec, name), "symbol")

    def parameter(
        self,
        name: str,
        value: Any,
        *,
        bounds: tuple[float | None, float | None] | None = None,
        source: str = "",
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Expr:
        """Declare a number that users can change: a constant, a list by year, or a formula in parameters."""
        checks.check_new_names(self._spec, name)
        limits = checks.check_bounds(self._spec, bounds, name)
        if not all(limit is None or isinstance(limit, float) for limit in limits):
            raise InputError(f"The bounds of the parameter {name} must be plain numbers or None.")
        value = checks.check_parameter_value(self._spec, name, value, limits)
        symbol = parameter_symbol(name)
        about = notes(unit, doc, label)
        self._put(
            "parameters",
            Parameter(name=name, symbol=symbol, value=value, bounds=limits, source=source, **about),
        )
        return symbol

    def parameters(self, path: str | Path) -> Namespace:
        """Declare the parameters in a table, whose path is relative to the model file."""
        file = _beside_model(path)
        table = read_parameter_table(short(file))
        spec = declare_table(self._spec, table)
        self._spec = replace(spec, tables={**spec.tables, str(path): file})
        return Namespace({row.cells["name"]: self[row.cells["name"]] for row in table.rows})

    def published(self, path: str | Path) -> None:
        """Name the table of published figures for `reproduce`. Its path is relative to the model file."""
        if self._spec.published:
            raise InputError("The model already has a table of published figures. Put them all in one table.")
        self._spec = replace(self._spec, published=(str(path), _beside_model(path)))

    def define(self, name: str, expr: Expr, *, unit: str = "", doc: str = "", label: str = "") -> Expr:
        """Name a quantity, which is then reported and usable in other expressions."""
        checks.check_new_names(self._spec, name)
        symbol = quantity_symbol(name, checks.check_expression(self._spec, expr, f"The quantity {name}"))
        self._put("quantities", Quantity(name=name, symbol=symbol, **notes(unit, doc, label)))
        return symbol

    def discount(self, rate: Expr) -> None:
        """Set the discount rate δ. Next year's money counts 1/(1 + δ)."""
        rate = checks.check_constant(self._spec, rate, "The discount rate")
        if isinstance(rate, float):
            checks.check_within(rate, 0, None, "The discount rate")
        self._spec = replace(self._spec, discount=rate)

    def _variable(self, name: str) -> Expr:
        if len(self._spec.stocks) + len(self._spec.controls) >= MAX_VARIABLES:
            raise InputError(
                f"A model may have at most {MAX_VARIABLES:,} stocks and controls. Merge some of the stages."
            )
        return variable_symbol(name)

    def _put(self, group: str, record: Declared) -> None:
        changes: dict[str, Any] = {group: {**getattr(self._spec, group), record.name: record}}
        self._spec = replace(self._spec, **changes)

    def _validate(self) -> None:
        validate(self._spec)


class Declarations(Basics):
    """The calls that state one year."""

    def stock(
        self,
        name: str,
        initial: Expr,
        *,
        bounds: Bounds | None = (0, None),
        shadow_price: str | None = None,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Expr:
        """Declare a state, counted at the start of the year."""
        price = f"price_{name}" if shadow_price is None else shadow_price
        checks.check_new_names(self._spec, name, price)
        initial = checks.check_constant(self._spec, initial, f"The initial stock {name}")
        limits = checks.check_bounds(self._spec, bounds, name)
        symbol = self._variable(name)
        about = notes(unit, doc, label)
        self._put("stocks", Stock(name=name, symbol=symbol, initial=initial, bounds=limits, price=price, **about))
        return symbol

    def control(
        self, name: str, bounds: Bounds | None = (0, 1), *, unit: str = "", doc: str = "", label: str = ""
    ) -> Expr:
        """Declare a yearly decision. None is no bound."""
        checks.check_new_names(self._spec, name)
        limits = checks.check_bounds(self._spec, bounds, name)
        symbol = self._variable(name)
        self._put("controls", Control(name=name, symbol=symbol, bounds=limits, **notes(unit, doc, label)))
        return symbol

    def next(self, stock: Expr | str, expr: Expr) -> None:
        """State next year's stock."""
        record = checks.find(self._spec, "stock", stock, self._spec.stocks)
        if record.next is not None:
            raise InputError(f"The stock {record.name} already has a next. Give each stock one equation.")
        expr = checks.check_expression(self._spec, expr, f"Next year's {record.name}")
        self._put("stocks", replace(record, next=expr))

    def rule(
        self,
        name: str,
        relation: Any,
        *,
        years: Any = None,
        shadow_price: str | None = None,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Rule:
        """Require a relation: every year, in `years=(first, last)`, or of the final stocks ("end")."""
        rule = make_rule(self._spec, name, relation, years, shadow_price, **notes(unit, doc, label))
        self._put("rules", rule)
        return rule

    def regime(
        self,
        name: str,
        maximize: Expr,
        *,
        rules: Iterable[Rule | str] | None = None,
        fix: Mapping[str, Expr] | None = None,
        given: Iterable[Expr | str] = (),
        salvage: Expr | None = None,
        compare: bool = True,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Regime:
        """Say whose yearly gain counts, under which rules and fixed policies. The first is the default."""
        spec = self._spec
        checks.check_identifier(name)
        if name in spec.regimes:
            raise InputError(f"The regime {name} is already declared ({spec.regimes[name].place}). Rename one.")
        if not isinstance(fix, Mapping | None):
            raise InputError('fix must map names of controls to policies, as in fix={"h": 0.2}.')
        if salvage is not None:
            salvage = checks.check_expression(spec, salvage, f"The salvage value of {name}")
            checks.check_final(spec, salvage, f"The salvage value of {name}")
        regime = Regime(
            name=name,
            maximize=checks.check_expression(spec, maximize, f"The gain of {name}"),
            rules=None if rules is None else self._names("rule", rules, spec.rules),
            fix={control: policy(spec, control, value) for control, value in (fix or {}).items()},
            given=self._names("quantity", given, spec.quantities),
            salvage=salvage,
            compare=bool(compare),
            **notes(unit, doc, label),
        )
        self._put("regimes", regime)
        return regime

    def price(self, name: Expr | Rule | str) -> Expr:
        """A shadow price, for conditions. `.next` of a stock's price is next year's."""
        return conditions.price_symbol(self._spec, name)

    @property
    def rho(self) -> Expr:
        """The discount factor 1/(1 + δ), for conditions."""
        return ConditionSymbol.of(RHO)

    def derivative(self, quantity: Expr | str, variable: Expr | str) -> Expr:
        """The derivative of a quantity by a stock or a control, for conditions."""
        return conditions.derivative_symbol(self._spec, quantity, variable)

    def condition(
        self, label: str, of: Expr | str, expr: Expr, *, regimes: Iterable[Regime | str] | str | None = None
    ) -> None:
        """State a hand-derived condition for `check`: ∂L/∂h for a control, or what a stock's price equals."""
        condition = conditions.make_condition(self._spec, label, of, expr, regimes)
        self._spec = replace(self._spec, conditions=(*self._spec.conditions, condition))

    def _names(self, kind: str, items: Any, records: Mapping[str, Declared]) -> tuple[str, ...]:
        """Names given as text may be declared later, so they are looked up when the model is whole."""
        # A scalar Pyomo symbol is iterable too.
        if isinstance(items, str) or hasattr(items, "name") or not isinstance(items, Iterable):
            items = [items]
        names = (i if isinstance(i, str) else checks.find(self._spec, kind, i, records).name for i in items)
        return tuple(dict.fromkeys(names))


def notes(unit: str, doc: str, label: str) -> dict[str, Any]:
    texts = {"unit": unit, "doc": doc, "label": label}
    for key, note in texts.items():
        if not isinstance(note, str):
            raise InputError(f"{key} must be text, not {note!r}. Put it in quotes.")
    return {**texts, "place": here()}


def _beside_model(path: str | Path) -> Path:
    return (Path(caller().f_globals.get("__file__", "")).parent / path).resolve()
