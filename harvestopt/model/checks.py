"""Check one name, number or expression as it enters a model.

Each `check_` function raises an InputError or returns the clean value. Its argument `what` names the thing in the
message, as in "The parameter K".
"""

import math
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from functools import cache
from itertools import islice
from numbers import Integral, Real
from typing import Any

from pyomo.core import ConcreteModel
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from harvestopt.errors import InputError, unknown
from harvestopt.model.expressions import SMOOTH_FUNCTIONS, kind_of, leaves
from harvestopt.model.records import MAX_YEARS, OWN_BLOCK, Bounds, Expr, Spec
from harvestopt.model.symbols import ConditionSymbol
from harvestopt.notices import Option

MAX_DEPTH = 150
MAX_NODES = 200_000
RESERVED = frozenset({"year", "status", "reason", "objective", "present_value", "dual", OWN_BLOCK})
SMOOTH_REMEDY = (
    "State the limit as a rule or a bound, or use a smooth formula, such as smooth_min(a, b, width) or "
    "smooth_max(a, b, width) from harvestopt."
)


@contextmanager
def at(place: str | Option) -> Iterator[None]:
    """Put `place` in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise error.reworded("{place}: {cause}", place=place, cause=error.notice) from error


def declared(spec: Spec, name: str) -> Any:
    """The parameter, stock, control, quantity or rule of that name, or None."""
    for records in (spec.parameters, spec.stocks, spec.controls, spec.quantities, spec.rules):
        if name in records:
            return records[name]
    return None


def find(spec: Spec, kind: str, name: Any, records: Mapping[str, Any]) -> Any:
    """The one of the `records` that a name, a symbol or the record itself stands for. `kind` names them in an error."""
    key = name
    if not isinstance(name, str):
        key = getattr(name, "name", reprlib.repr(name))
    if key not in records:
        message = unknown(kind, key, records)
        if other := declared(spec, key):
            message += f" {key} is a {type(other).__name__.lower()}."
        raise InputError(message)
    record = records[key] if kind == "player" else declared(spec, key)
    if not (isinstance(name, str) or name is record or name is getattr(record, "symbol", None)):
        raise InputError(f"The {kind} {key} belongs to another model. Give this model's own, or its name.")
    return record


def check_identifier(name: object) -> None:
    """Accept a Python identifier that does not start with an underscore."""
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(
            f"{reprlib.repr(name)} cannot be a name. "
            "Give text that starts with a letter and holds only letters, digits and underscores."
        )


@cache
def _pyomo_names() -> frozenset[str]:
    return frozenset(dir(ConcreteModel()))


def check_new_names(spec: Spec, *names: str) -> None:
    """Accept names that are not reserved, and that no declaration or shadow price of the model has yet."""
    for position, name in enumerate(names):
        check_identifier(name)
        if name in RESERVED or name.startswith("next_"):
            raise InputError(f"The name {name!r} is reserved for harvestopt's own use. Choose another.")
        if name in _pyomo_names():
            raise InputError(f"The name {name!r} is reserved by Pyomo. Choose another.")
        if name in names[:position]:
            raise InputError(f"The name {name!r} is used twice. Give the shadow price a name of its own.")
        if holder := declared(spec, name):
            raise _used_twice(name, f"a {type(holder).__name__.lower()}", holder.place)
        for holder in spec.priced:
            if holder.price == name:
                raise _used_twice(name, f"the shadow price of {holder.name}", holder.place)


def _used_twice(name: str, role: str, place: str) -> InputError:
    if place:
        role += f" ({place})"
    return InputError(f"The name {name!r} is used twice: it is already {role}. Choose another.")


def check_priced_name(spec: Spec, name: str, shadow_price: str | None) -> str:
    """Accept the new names of a stock or a rule and of its price. Returns the price's, by default price_NAME."""
    price = f"price_{name}" if shadow_price is None else shadow_price
    check_new_names(spec, name, price)
    return price


def check_number(value: object, what: str) -> float:
    """Accept a finite number, also as a NumPy scalar."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if not isinstance(value, Real):
        raise InputError(f"{what} must be a number, not {reprlib.repr(value)}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {number}.")
    return number


def read_share(value: Any, what: str) -> float:
    """Read a `value` from 0 to 1, or a percentage. `what` names it in messages."""
    percent = isinstance(value, str) and value.strip().endswith("%")
    if isinstance(value, str):
        try:
            value = float(value.strip().removesuffix("%"))
        except ValueError:
            raise InputError(f"{what} is {value!r}. Write it as 15% or 0.15.") from None
    if percent:
        value /= 100
    share = check_number(value, what)
    if share < 0 or (share > 1 and not percent):
        raise InputError(f"{what} is {share:g}, and must be a share from 0 to 1, or a percentage. Write 15% or 0.15.")
    return share


def check_whole(value: object, low: int, high: int, what: str) -> int:
    """Accept a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{what} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def check_expression(spec: Spec, expr: object, what: str, *, condition: bool = False) -> Expr:
    """Accept a finite number, or a smooth expression in this model's symbols."""
    if isinstance(expr, RelationalExpression | bool):
        raise InputError(f"{what} is a comparison, where a number is needed. State a comparison as a rule.")
    if isinstance(expr, Real) or getattr(expr, "shape", None) == ():
        return check_number(expr, what)
    if not isinstance(expr, NumericValue):
        raise InputError(f"{what} must be a number or an expression in the model's symbols, not {reprlib.repr(expr)}.")
    waiting = [(expr, 1)]
    for _ in range(MAX_NODES):
        node, depth = waiting.pop()
        kind = kind_of(node.__class__)
        if kind == "number":
            check_number(node, f"Each constant in {what[0].lower()}{what[1:]}")
        elif isinstance(node, ConditionSymbol):
            if not condition:
                raise InputError(f"{what} uses {node.local_name}, which only a condition may use. Leave it out.")
        elif not node.is_expression_type() or node.is_named_expression_type():
            if getattr(declared(spec, node.local_name), "symbol", None) is not node:
                raise InputError(
                    f"{what} uses {node.name}, a symbol of another model. "
                    "Use the symbols that this model's own declarations return."
                )
        elif kind is None or (kind == "function" and node.getname() not in SMOOTH_FUNCTIONS):
            raise InputError(f"{what} uses {node.getname()}, which is not smooth. {SMOOTH_REMEDY}")
        elif depth > MAX_DEPTH:
            break
        else:
            waiting.extend((arg, depth + 1) for arg in node.args)
        if not waiting:
            return expr
    raise InputError(
        f"{what} is too large: the limits are {MAX_DEPTH} levels of nesting and {MAX_NODES:,} terms. "
        "Name a part of it with define."
    )


def check_constant(spec: Spec, expr: object, what: str) -> Expr:
    """Accept a number, or an expression in parameters."""
    expr = check_expression(spec, expr, what)
    if moving := variables_in(spec, expr):
        raise InputError(f"{what} may use parameters only, but it uses {', '.join(sorted(moving))}.")
    return expr


def check_final(spec: Spec, expr: Expr, what: str) -> None:
    """Accept an expression that can be evaluated after the last year, which is one without controls."""
    if controls := controls_in(spec, expr):
        raise InputError(
            f"{what} applies after the last year, when nothing is chosen, but it depends on "
            f"{', '.join(sorted(controls))}. Use stocks and parameters only."
        )


def controls_in(spec: Spec, expr: Expr) -> set[str]:
    """The controls that a formula depends on."""
    return leaves(expr) & spec.controls.keys()


def variables_in(spec: Spec, expr: Expr) -> set[str]:
    """The stocks and controls that a formula depends on."""
    return {name for name in leaves(expr) if name not in spec.parameters}


def names_used(spec: Spec, exprs: Iterable[Expr]) -> set[str]:
    """Every name that some formulas use, with the quantities through which they use them."""
    found: set[str] = set()
    waiting = list(exprs)
    for expr in waiting:
        new = leaves(expr, through=False) - found
        found |= new
        waiting += [spec.quantities[name].symbol.expr for name in new & spec.quantities.keys()]
    return found


def check_bounds(spec: Spec, bounds: object, name: str) -> Bounds:
    """Accept a pair of numbers or expressions in parameters. An open end, None or infinite, becomes None."""
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"The bounds of {name} must be a pair (low, high), with None for no bound.")

    def checked(bound: object, side: str, open_end: float) -> Expr | None:
        if bound is None or (isinstance(bound, Real) and bound == open_end):
            return None
        return check_constant(spec, bound, f"The {side} bound of {name}")

    low = checked(bounds[0], "lower", -math.inf)
    high = checked(bounds[1], "upper", math.inf)
    if isinstance(low, float) and isinstance(high, float):
        check_order(low, high, name)
    return low, high


def check_order(low: float, high: float, name: str, when: str = "") -> None:
    """Refuse bounds that cross. `when` may name the year."""
    if low > high:
        raise InputError(f"The lower bound of {name}, {low:.12g}, is above its upper bound, {high:.12g}{when}.")


def check_within(value: float, low: float | None, high: float | None, what: str) -> None:
    """Refuse a value outside its bounds, of which None is an open end."""
    if (low is None or value >= low) and (high is None or value <= high):
        return
    if high is None:
        allowed = f"at least {low:.12g}"
    elif low is None:
        allowed = f"at most {high:.12g}"
    else:
        allowed = f"between {low:.12g} and {high:.12g}"
    message = f"{what} is {value:.12g}, but it must be {allowed}."
    if high == 1 and 2 <= value <= 100:
        message += f" For {value:g} %, write {value / 100:g}."
    raise InputError(message)


def check_series(series: tuple[float, ...], name: str, bounds: Bounds) -> None:
    """Refuse a parameter whose value in any year is not finite, or is outside its bounds."""
    for year, number in enumerate(series):
        what = f"The parameter {name}"
        if len(series) > 1:
            what += f" in year {year}"
        check_within(check_number(number, what), *bounds, what)


def check_parameter_value(spec: Spec, name: str, value: Any, bounds: Bounds) -> Any:
    """Accept a number, numbers by year, or an expression in other parameters."""
    what = f"The parameter {name}"
    if isinstance(value, NumericValue):
        return check_constant(spec, value, what)
    if isinstance(value, Mapping | Set):
        raise InputError(f"{what} must be a number, or a list with one number for each year from year 0.")
    if isinstance(value, str | bytes) or not isinstance(value, Iterable) or getattr(value, "shape", 1) == ():
        number = check_number(value, what)
        check_within(number, *bounds, what)
        return number
    items = list(islice(value, MAX_YEARS + 1))
    if not 1 <= len(items) <= MAX_YEARS:
        raise InputError(f"{what} needs between 1 and {MAX_YEARS:,} yearly values.")
    if hasattr(value, "keys") and list(value.keys()) != list(range(len(items))):
        raise InputError(f"{what} is a Series whose index is not the years 0, 1, 2... Reindex it, or give a list.")
    series = tuple(check_number(item, f"{what} in year {year}") for year, item in enumerate(items))
    check_series(series, name, bounds)
    return series


def unused(spec: Spec, name: str) -> str:
    """The name, with as many underscores as it takes to be new to the model."""
    prices = {record.price for record in spec.priced}
    while declared(spec, name) or {name, f"price_{name}"} & prices or declared(spec, f"price_{name}"):
        name += "_"
    return name


def texts(given: Any, what: str) -> list[str]:
    """Accept None, one text or a list of texts, and return a list."""
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    if not isinstance(given, Sequence) or not all(isinstance(item, str) for item in given):
        raise InputError(f"{what} must be text or a list of texts, not {reprlib.repr(given)}.")
    return list(given)
