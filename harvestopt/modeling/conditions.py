"""An author's hand-derived conditions, and the symbols that only they may use."""

from collections.abc import Iterable
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.modeling.checks import check_expression, find
from harvestopt.modeling.places import here
from harvestopt.modeling.records import Condition, Expr, Spec
from harvestopt.modeling.symbols import ConditionSymbol


def price_symbol(spec: Spec, name: Any) -> Expr:
    """By the price's own name, or by the stock or rule that it prices."""
    priced: list[Any] = [*spec.stocks.values(), *spec.rules.values()]
    key = name if isinstance(name, str) else getattr(name, "local_name", getattr(name, "name", repr(name)))
    record = next((record for record in priced if key in (record.price, record.name)), None)
    if record is None:
        raise InputError(unknown("shadow price", key, [record.price for record in priced]))
    symbol = ConditionSymbol.of(record.price)
    symbol.following = ConditionSymbol.of(f"{record.price}'") if record.name in spec.stocks else None
    return symbol


def derivative_symbol(spec: Spec, quantity: Any, variable: Any) -> Expr:
    above = find(spec, "quantity", quantity, spec.quantities)
    below = find(spec, "stock or control", variable, {**spec.stocks, **spec.controls})
    return ConditionSymbol.of(f"∂{above.name}/∂{below.name}")


def make_condition(spec: Spec, label: Any, of: Any, expr: Expr, regimes: Any) -> Condition:
    if not isinstance(label, str) or not label.strip():
        raise InputError('A condition starts with its label, as in model.condition("(11)", h, ...).')
    key = of.local_name if isinstance(of, ConditionSymbol) else of
    if isinstance(key, str):
        key = next((stock.name for stock in spec.stocks.values() if stock.price == key), key)
    variable = find(spec, "stock, stock's price or control", key, {**spec.stocks, **spec.controls})
    if regimes is not None:
        listed = regimes if isinstance(regimes, Iterable) and not isinstance(regimes, str) else [regimes]
        regimes = tuple(getattr(regime, "name", regime) for regime in listed)
    expr = check_expression(spec, expr, f"The condition {label}", condition=True)
    return Condition(name=label, of=variable.name, expr=expr, regimes=regimes, place=here())
