"""Turn typed text into expressions and rules. The text is parsed, never executed."""

import ast
import keyword
import math
import operator
import re
import reprlib
from collections.abc import Callable
from typing import Any, Literal

import pyomo.core.expr as pyomo_functions
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from harvestopt.errors import InputError, unknown
from harvestopt.model import smooth
from harvestopt.model.checks import SMOOTH_REMEDY, at, declared
from harvestopt.model.expressions import SMOOTH_FUNCTIONS
from harvestopt.model.records import Expr, Spec

Sense = Literal["<=", ">=", "=="]
MAX_CHARACTERS = 10_000
ONE_RELATION = "A rule needs exactly one of <=, >= and ==. Write a range as two rules."
STRICT = "A rule cannot use <, > or !=, because no optimum may exist then. Use <=, >= or ==."

_SENSES: dict[type, Sense] = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "=="}
OPERATORS: dict[type, Callable[..., Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# No model's name starts with an underscore, so one in front makes a keyword such as lambda a plain name.
_KEYWORD = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b")
_ESCAPED = re.compile(rf"\b_({'|'.join(keyword.kwlist)})\b")
_COMMAS = "Write numbers with a decimal point and no separators, and products with *."


def parse_expression(spec: Spec, text: str, *, kinks: bool = False) -> Expr:
    """A number, or an expression in the model's symbols. With `kinks` it may use min and max, and is for no solver."""
    with at(_quoted(text)):
        return _expression(spec, syntax_tree(text), kinks)


def parse_rule(spec: Spec, text: str) -> tuple[Expr, Sense, Expr, Any]:
    """The left side, sense, right side and years of a `text` such as `X <= 500 @ 5:`. The years may be None."""
    with at(_quoted(text)):
        relation, marked, years = text.partition("@")
        if re.search(r"(?<![<>=!])=(?!=)", relation):
            raise InputError("Write == for an equality, <= for at most and >= for at least.")
        tree = syntax_tree(relation)
        if isinstance(tree, ast.Tuple):
            raise InputError(_COMMAS)
        if not isinstance(tree, ast.Compare) or len(tree.ops) != 1:
            raise InputError(ONE_RELATION)
        sense = _SENSES.get(type(tree.ops[0]))
        if not sense:
            raise InputError(STRICT)
        left = _expression(spec, tree.left)
        right = _expression(spec, tree.comparators[0])
        if marked:
            return left, sense, right, _years(years.strip())
        return left, sense, right, None


def _quoted(text: str) -> str:
    if len(text) > 70:
        text = text[:67] + "..."
    return f"In {text!r}"


def _years(text: str) -> Any:
    if text == "end":
        return text
    if re.fullmatch(r"\d{1,9}", text):
        return int(text), int(text)
    if span := re.fullmatch(r"(\d{0,9})\s*:\s*(\d{0,9})", text):
        return tuple(int(year) if year else None for year in span.groups())
    raise InputError("After @, give the years as 4, 3:7, 5:, :7 or end.")


def unescaped(text: str) -> str:
    """A name from a syntax tree, as it was typed."""
    return _ESCAPED.sub(r"\1", text)


def syntax_tree(text: str) -> ast.expr:
    """Parse a formula. A name that is a keyword of Python gets an underscore in front, which `unescaped` removes."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"The text is longer than {MAX_CHARACTERS:,} characters. Put it in the model file.")
    if "^" in text:
        raise InputError("Write a power with **, not ^.")
    try:
        return ast.parse(_KEYWORD.sub(r"_\1", " ".join(text.split())), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if "%" in text:
            raise InputError("A percentage cannot stand here. For 10 %, write 0.1.") from error
        raise InputError(f"This is not a number or a formula. Check the brackets. {_COMMAS}") from error


def _expression(spec: Spec, tree: ast.expr, kinks: bool = False) -> Expr:
    """Build the expression of a syntax tree, and put any failure of arithmetic into words."""
    try:
        return _build(spec, tree, kinks)
    except InputError:
        raise
    except RecursionError as error:
        raise InputError("The formula is nested too deeply. Name a part of it with define.") from error
    except OverflowError as error:
        raise InputError("A number is too large: the limit is about 1e308.") from error
    except (ZeroDivisionError, ValueError) as error:
        raise InputError("A part is undefined, such as a division by 0 or the log of a negative.") from error


def _build(spec: Spec, node: ast.expr, kinks: bool) -> Expr:
    result: Expr
    match node:
        case ast.Constant(value=int() | float() as number):
            # As floats, 9**9**9 overflows at once instead of filling the memory.
            result = float(number)
        case ast.Name(id=name):
            return _symbol(spec, unescaped(name))
        case ast.Attribute(ast.Name(id=name), level) if name in spec.states:
            spec.states[name].number(unescaped(level))
            return _symbol(spec, f"{name}.{unescaped(level)}")
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            result = OPERATORS[type(op)](_build(spec, left, kinks), _build(spec, right, kinks))
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            result = OPERATORS[type(sign)](_build(spec, operand, kinks))
        case ast.Call(ast.Name(id="min" | "max" as name), arguments, []) if kinks:
            if len(arguments) < 2:
                raise InputError(f"{name} takes two or more values, as in {name}(0, x).")
            kind = MinExpression if name == "min" else MaxExpression
            return kind(tuple(_build(spec, argument, kinks) for argument in arguments))
        case ast.Call(ast.Name(id="smooth_min" | "smooth_max" as name), arguments, keywords):
            arguments = [*arguments, *(each.value for each in keywords)]
            if len(arguments) != 3 or any(each.arg != "width" for each in keywords):
                raise InputError(f"{name} takes two values and a width, as in {name}(X, 100, 5).")
            result = getattr(smooth, name)(*(_build(spec, argument, kinks) for argument in arguments))
        case ast.Call(ast.Name(id="abs" | "min" | "max" | "round" | "ceil" | "floor" as name)):
            raise InputError(f"{name} is not smooth. {SMOOTH_REMEDY}")
        case ast.Call(ast.Name(id=name), [argument], []):
            if name not in SMOOTH_FUNCTIONS:
                raise InputError(unknown("function", name, sorted(SMOOTH_FUNCTIONS)))
            result = getattr(pyomo_functions, name)(_build(spec, argument, kinks))
        case ast.Tuple():
            raise InputError(_COMMAS)
        case _:
            part = reprlib.repr(unescaped(ast.unparse(node)))
            raise InputError(f"{part} is not allowed. Use numbers, names, + - * / **, exp, log and sqrt.")
    if isinstance(result, complex):
        raise ValueError(result)
    if isinstance(result, float) and not math.isfinite(result):
        raise OverflowError(result)
    return result


def _symbol(spec: Spec, name: str) -> Expr:
    record = declared(spec, name)
    if state := spec.states.get(name):
        raise InputError(f"{name} is a state. Name one of its levels, as in {name}.{state.levels[0]}, which is 0 or 1.")
    if hasattr(record, "symbol"):
        return record.symbol
    if name.lower() in ("nan", "inf", "infinity"):
        raise InputError(f"{name} is not a finite number.")
    raise InputError(unknown("parameter, stock, control or quantity", name, spec.symbols))
