"""Read, rebuild, evaluate and print expressions in a model's symbols."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache, reduce
from numbers import Real
from typing import Any

import pyomo.core.expr as pyomo_functions
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import NumericConstant

from harvestopt.model.records import Expr, Rule
from harvestopt.model.symbols import ParameterSymbol, QuantitySymbol

SMOOTH_FUNCTIONS = frozenset(
    {"exp", "log", "log10", "sqrt"}
    | {f"{arc}{name}{h}" for arc in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")}
)
_KINDS = (
    ((Real, NumericConstant), "number"),
    ((ParameterSymbol, ScalarVar, QuantitySymbol), "symbol"),
    (numeric_expr.SumExpression, "+"),
    (numeric_expr.ProductExpression, "*"),
    (numeric_expr.DivisionExpression, "/"),
    (numeric_expr.PowExpression, "**"),
    (numeric_expr.NegationExpression, "-"),
    (numeric_expr.UnaryFunctionExpression, "function"),
)
_BINARY = {"*": operator.mul, "/": operator.truediv, "**": operator.pow}


@cache
def kind_of(node_type: type) -> str | None:
    """What a node of this class is, or None if no model may hold one."""
    return next((kind for base, kind in _KINDS if issubclass(node_type, base)), None)


def leaves(expr: Expr, *, through: bool = True) -> set[str]:
    """The names of the parameters, stocks and controls used. `through=False` lists quantities unopened."""
    found = _symbols(expr, through)
    return {name for name, symbol in found.items() if not (through and isinstance(symbol, QuantitySymbol))}


def with_dependants(names: Iterable[str], uses: Mapping[str, set[str]]) -> set[str]:
    """The `names`, and all that depend on them, however indirectly. `uses` has the leaves of each name's formula."""
    found = set(names)
    while more := {name for name, used in uses.items() if used & found} - found:
        found |= more
    return found


def _symbols(expr: Expr, through: bool) -> dict[str, Expr]:
    """The symbols in an expression by name. `through` says whether to look into the definitions of quantities."""
    found: dict[str, Expr] = {}
    waiting = [expr]
    while waiting:
        node = waiting.pop()
        kind = kind_of(node.__class__)
        if kind == "symbol":
            if through and isinstance(node, QuantitySymbol) and node.local_name not in found:
                waiting.append(node.expr)
            found[node.local_name] = node
        elif kind != "number":
            waiting.extend(node.args)
    return found


def substitute(
    expr: Expr,
    replace: Callable[[str], Expr],
    functions: Any = pyomo_functions,
    parts: Mapping[int, str] | None = None,
    built: dict[int, Expr] | None = None,
) -> Expr:
    """Rebuild `expr` with `replace(name)` for each symbol. Quantities are replaced, not opened.

    `functions` is the module that supplies exp, log and the like. `parts` names sums, by their id, that
    are replaced like symbols. `built` remembers, by id, the nodes that are rebuilt already.
    """
    kind = kind_of(expr.__class__)
    if kind == "symbol":
        return replace(expr.local_name)
    if kind == "number":
        return expr
    if parts and id(expr) in parts:
        return replace(parts[id(expr)])
    if built is not None and id(expr) in built:
        return built[id(expr)]
    args = [substitute(arg, replace, functions, parts, built) for arg in expr.args]
    if kind in _BINARY:
        node = _BINARY[kind](*args)
    elif kind == "+":
        node = reduce(operator.add, args or [0])
    elif kind == "-":
        node = -args[0]
    else:
        node = getattr(functions, expr.getname())(args[0])
    if built is not None:
        built[id(expr)] = node
    return node


def evaluate(expr: Expr, values: Mapping[str, float]) -> float:
    """The number that `expr` comes to, or NaN where it is undefined.

    A quantity that `values` lacks is computed from its definition.
    """
    computed: dict[str, float] = {}

    def look_up(name: str) -> float:
        if name in computed:
            return computed[name]
        return float(values[name])

    def number(part: Expr) -> float:
        try:
            return float(substitute(part, look_up, math))
        except (ArithmeticError, ValueError, TypeError):  # TypeError: a power came out complex.
            return math.nan

    def lacking(part: Expr) -> list[Expr]:
        """The quantities in an expression that have no number yet."""
        quantities = (s for s in _symbols(part, through=False).values() if isinstance(s, QuantitySymbol))
        return [s for s in quantities if s.local_name not in values and s.local_name not in computed]

    # Without recursion, since a chain of definitions may be long.
    waiting = lacking(expr)
    while waiting:
        if needed := lacking(waiting[-1].expr):
            waiting += needed
            continue
        quantity = waiting.pop()
        if quantity.local_name not in computed:
            computed[quantity.local_name] = number(quantity.expr)
    return number(expr)


# How tightly a printed expression binds. A part that binds less tightly than its place needs gets brackets.
_SUM = 0
_PRODUCT = 1
_POWER = 2
_ATOM = 3


def text(expr: Expr) -> str:
    """The expression as one would type it, with quantities by name."""
    return _printed(expr)[0]


def rule_text(rule: Rule) -> str:
    """A rule's relation as one would type it."""
    return f"{text(rule.left)} {rule.sense} {text(rule.right)}"


def _printed(expr: Expr) -> tuple[str, int]:
    """The text, and how tightly it binds."""
    kind = kind_of(expr.__class__)
    if kind == "number":
        return f"{float(expr):.12g}", _ATOM
    if kind == "symbol":
        return expr.local_name, _ATOM
    if kind == "function":
        return f"{expr.getname()}({text(expr.args[0])})", _ATOM
    parts = [_printed(arg) for arg in expr.args]
    if kind == "+":
        return (" + ".join(part for part, _ in parts) or "0").replace(" + -", " - "), _SUM
    if kind == "-":
        return "-" + _operand(parts[0], _PRODUCT), _PRODUCT
    if kind == "**":
        return f"{_operand(parts[0], _ATOM)}**{_operand(parts[1], _ATOM)}", _POWER
    left, binding = parts[0]
    if binding < _PRODUCT:
        left = f"({left})"
    if kind == "/":
        return f"{left}/{_operand(parts[1], _POWER)}", _PRODUCT
    right = _operand(parts[1], _PRODUCT)
    # Pyomo stores -x as -1*x, and x/K as 1/K*x.
    if unit := re.fullmatch(r"(-?)1(/.*|)", left):
        return f"{unit[1]}{right}{unit[2]}", _PRODUCT
    return f"{left}*{right}", _PRODUCT


def _operand(part: tuple[str, int], needed: int) -> str:
    """A printed part, in brackets if it is negative or binds less tightly than is `needed`."""
    printed, binding = part
    if binding >= needed and printed[0] != "-":
        return printed
    return f"({printed})"
