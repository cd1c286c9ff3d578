"""Read a number from a solution's JSON document by a typed formula. The text is parsed, never executed."""

import ast
import math
import reprlib
from collections.abc import Mapping
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model.parse import OPERATORS, syntax_tree, unescaped

_FUNCTIONS: dict[str, Any] = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "max": max, "min": min, "sum": sum}


def read_out(document: Mapping[str, Any], text: str, year: int | None = None) -> float:
    """NaN where the formula is undefined, or where the solution has no such entry in a list."""
    names = dict(document)
    for name, value in document.get("inputs", {}).get("parameters", {}).items():
        names[name] = value[min(year, len(value) - 1)] if isinstance(value, list) and year is not None else value
    series = {**document.get("shadow_prices", {}), **document.get("values", {})}
    if year is not None:
        years = max((len(value) for value in series.values() if isinstance(value, list)), default=0)
        if year >= years:
            remedy = f"Its years are 0 to {years - 1}." if years else "Leave the column year empty."
            raise InputError(f"The solution has no year {year}. {remedy}")
        series = {name: value[year] if isinstance(value, list) else value for name, value in series.items()}
    try:
        return _number(_value(syntax_tree(text), names | series))
    except InputError:
        raise
    except RecursionError as error:
        raise InputError("The formula is nested too deeply. Name a part of it in the model.") from error
    except (ArithmeticError, ValueError, IndexError):
        return math.nan


def _number(value: Any) -> float:
    if value is None or isinstance(value, complex):
        return math.nan
    if isinstance(value, list):
        raise InputError("This is a list of numbers. Fill the column year, or pick one, as in X[0] or max(X).")
    if not isinstance(value, int | float):
        raise InputError(f"{reprlib.repr(value)} is not a number. Name a quantity, a price or objective.")
    return float(value)


def _value(node: ast.expr, names: Mapping[str, Any]) -> Any:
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
        case ast.Call(ast.Name(id=name), [_, *_] as arguments, []) if name in ("min", "max", "sum"):
            given = [_value(argument, names) for argument in arguments]
            if not isinstance(listed := given if len(given) > 1 else given[0], list):
                raise InputError(f"{name} needs a list, such as a path's values with the column year left empty.")
            numbers = [_number(item) for item in listed]
            return math.nan if any(map(math.isnan, numbers)) else _FUNCTIONS[name](numbers)
    part = reprlib.repr(unescaped(ast.unparse(node)))
    raise InputError(f"{part} cannot be read. Use numbers, names, + - * / **, and {', '.join(_FUNCTIONS)}.")


def _entry(entries: Mapping[str, Any], name: str) -> Any:
    name = unescaped(name)
    if name not in entries:
        raise InputError(unknown("quantity, price or parameter", name, reversed(list(entries))))
    return entries[name]
