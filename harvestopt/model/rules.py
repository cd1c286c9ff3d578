"""Make a checked Rule from a Pyomo relation or from text."""

import linecache
import reprlib
from numbers import Integral
from typing import Any

from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from harvestopt.errors import InputError
from harvestopt.model.checks import check_expression, check_final, check_priced_name, variables_in
from harvestopt.model.expressions import kind_of
from harvestopt.model.parse import ONE_RELATION, STRICT, Sense, parse_rule
from harvestopt.model.places import caller
from harvestopt.model.records import MAX_YEARS, Expr, Rule, Spec, Years

_MIRRORED: dict[Sense, Sense] = {"<=": ">=", ">=": "<=", "==": "=="}


def make_rule(spec: Spec, name: str, relation: Any, years: Any = None, shadow_price: Any = None, **fields: Any) -> Rule:
    """A rule with a stock or a control on its left side. `fields` are further ones of `Rule`."""
    price = check_priced_name(spec, name, shadow_price)
    what = f"The rule {name}"
    if isinstance(relation, str):
        left, sense, right, typed_years = parse_rule(spec, relation)
        if years is None:
            years = typed_years
        elif typed_years is not None:
            raise InputError(f"{what} has its years both after @ and in years=. Give them once.")
    else:
        left, sense, right = _sides(relation, what)
    left = check_expression(spec, left, what)
    right = check_expression(spec, right, what)
    if not variables_in(spec, left):
        left, right = right, left
        sense = _MIRRORED[sense]
        if not variables_in(spec, left):
            raise _no_variable(what)
    rule = Rule(name=name, left=left, sense=sense, right=right, price=price, years=_span(years, what), **fields)
    if rule.years == "end":
        check_final(spec, rule.excess, what)
    return rule


def _no_variable(what: str) -> InputError:
    return InputError(
        f"{what} holds no stock or control, so no plan can affect it. To limit a parameter, give it bounds."
    )


def _sides(relation: Any, what: str) -> tuple[Expr, Sense, Expr]:
    """The left side, the sense and the right side of a Pyomo relation, as it was written."""
    if isinstance(relation, bool):
        raise _no_variable(what)
    if isinstance(relation, RangedExpression):
        raise InputError(f"{what} is a range. {ONE_RELATION}")
    if getattr(relation, "strict", False):
        raise InputError(f"{what} is strict. {STRICT}")
    if not isinstance(relation, EqualityExpression | InequalityExpression):
        raise InputError(f"{what} is not a relation. {ONE_RELATION}")
    left, right = relation.args
    if isinstance(relation, EqualityExpression):
        return left, "==", right
    # Pyomo stores a >= b as b <= a. Only the source tells them apart, and only the display depends on it.
    frame = caller()
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    if (">=" in line) != ("<=" in line):
        mirrored = ">=" in line
    else:
        mirrored = kind_of(right.__class__) == "symbol" and kind_of(left.__class__) != "symbol"
    if mirrored:
        return right, ">=", left
    return left, "<=", right


def _span(years: Any, what: str) -> Years:
    """The checked years of a rule, from any of the forms that `Model.rule` takes."""
    if years is None:
        return 0, None
    if isinstance(years, str) and years == "end":
        return "end"
    pair = (years, years) if isinstance(years, Integral) else years
    if not (
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and all(year is None or (isinstance(year, Integral) and 0 <= int(year) < MAX_YEARS) for year in pair)
    ):
        raise InputError(
            f"{what} cannot hold in the years {reprlib.repr(years)}. Give (first, last), "
            f'each a whole number from 0 to {MAX_YEARS - 1:,} or None, or give "end".'
        )
    first = int(pair[0] or 0)
    if pair[1] is None:
        return first, None
    last = int(pair[1])
    if last < first:
        raise InputError(f"{what} ends in year {last}, before it starts in year {first}. Swap the two.")
    return first, last
