"""Read a number from a solution's JSON document by a typed formula. The text is parsed, never executed."""

import ast
import math
import reprlib
from collections.abc import Mapping
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model.parse import OPERATORS, syntax_tree, unescaped

Document = Mapping[str, Any]
_FUNCTIONS: dict[str, Any] = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "max": max, "min": min, "sum": sum}


def read_out(document: Document, text: str, year: int | None = None) -> float:
    """The value of the formula `text` in a solution's `document`, with each series taken in a `year` if one is given.

    It is NaN where the formula is undefined, or where the solution has no such entry in a list.
    """
    names = {
        **document.get("inputs", {}).get("parameters", {}),
        **document.get("shadow_prices", {}),
        **document.get("values", {}),
    }
    if year is not None:
        years = years_of(document)
        if not years:
            raise InputError(f"The solution has no year {year}. Leave the column year empty.")
        if year >= years:
            raise InputError(f"The solution has no year {year}. Its years are 0 to {years - 1}.")
        # A parameter's last value holds for ever.
        names |= {name: value[: year + 1][-1] for name, value in names.items() if isinstance(value, list)}
    try:
        return _number(_value(syntax_tree(text), {**document, **names}))
    except InputError:
        raise
    except RecursionError as error:
        raise InputError("The formula is nested too deeply. Name a part of it in the model.") from error
    except (ArithmeticError, ValueError, IndexError):
        return math.nan


def years_of(document: Document) -> int:
    """The number of years in a solution's `document`. It is 0 for a steady state, whose values are single numbers."""
    return max((len(value) for value in document.get("values", {}).values() if isinstance(value, list)), default=0)


def _number(value: Any) -> float:
    if value is None or isinstance(value, complex):
        return math.nan
    if isinstance(value, list):
        raise InputError("This is a list of numbers. Fill the column year, or pick one, as in X[0] or max(X).")
    if not isinstance(value, int | float):
        raise InputError(f"{reprlib.repr(value)} is not a number. Name a quantity, a price or objective.")
    return float(value)


def _value(node: ast.expr, names: Document) -> Any:
    """The number, list or mapping that a `node` of a formula comes to."""

    def number(part: ast.expr) -> float:
        return _number(_value(part, names))

    match node:
        case ast.Constant(value=int() | float() as constant):
            return float(constant)
        case ast.Name(id=name):
            return _entry(names, name)
        case ast.Attribute(owner, name) if isinstance(entries := _value(owner, names), Mapping):
            return _entry(entries, name)
        case ast.Subscript(owner, index) if isinstance(listed := _value(owner, names), list):
            if isinstance(index, ast.Slice):
                first, last, step = (int(number(e)) if e else None for e in (index.lower, index.upper, index.step))
                return listed[first:last:step]
            return listed[int(number(index))]
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)](number(left), number(right))
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            return OPERATORS[type(sign)](number(operand))
        case ast.Call(ast.Name(id="exp" | "log" | "sqrt" as name), [argument], []):
            return _FUNCTIONS[name](number(argument))
        case ast.Call(ast.Name(id="min" | "max" | "sum" as name), [_, *_] as arguments, []):
            listed = [_value(argument, names) for argument in arguments]
            if len(listed) == 1:
                listed = listed[0]
            if not isinstance(listed, list):
                raise InputError(f"{name} needs a list, such as a path's values with the column year left empty.")
            numbers = list(map(_number, listed))
            if any(map(math.isnan, numbers)):
                return math.nan
            return _FUNCTIONS[name](numbers)
    part = reprlib.repr(unescaped(ast.unparse(node)))
    raise InputError(f"{part} cannot be read. Use numbers, names, + - * / **, and {', '.join(_FUNCTIONS)}.")


def _entry(entries: Document, name: str) -> Any:
    name = unescaped(name)
    if name not in entries:
        raise InputError(unknown("quantity, price or parameter", name, reversed(list(entries))))
    return entries[name]
