"""Pyomo expressions become CasADi expressions.

A long horizon repeats a few shapes of expression thousands of times. Expressions of one shape are
translated together, as vectors, because each call into CasADi costs far more than its arithmetic.
"""

import operator
import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import inf
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types, value
from pyomo.core.expr.relational_expr import NotEqualExpression, RelationalExpression

from harvestopt.errors import InfeasibleError, InputError
from harvestopt.numerics.solvers.guards import Guards, guarded_operations, parameter_names

_UNARY = "exp expm1 log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_ORDERS = {"<": operator.lt, "<=": operator.le}
_SLACK = 1e-8
"""How far a fixed variable may lie outside its bounds, as for Pyomo's own writer."""
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms) if terms else ca.SX(0),
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
    "prod": operator.mul,
    "mon": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "abs": ca.fabs,
    "Expr_if": ca.if_else,
    "==": operator.eq,
    **_ORDERS,
    **{
        f"{first} {second}": lambda low, x, high, a=a, b=b: ca.logic_and(a(low, x), b(x, high))
        for first, a in _ORDERS.items()
        for second, b in _ORDERS.items()
    },
    **{name: getattr(ca, name) for name in _UNARY.split()},
}
_OPERATIONS |= guarded_operations(_OPERATIONS)
Tape = list[tuple[str, int] | None]
"""An expression in postfix order: an operation with its number of arguments, or None for a leaf."""


@dataclass(frozen=True)
class Translation:
    variables: list[Any]
    parameters: list[Any]
    x: ca.SX
    p: ca.SX
    parts: list[ca.SX]
    """One column for each group of expressions."""


def translate(
    groups: Sequence[Sequence[Any]],
    variables: Iterable[Any] = (),
    parameters: Iterable[Any] = (),
    aliases: Iterable[tuple[Any, Any]] = (),
    switches: Collection[str] = (),
    *,
    constant: bool = False,
) -> Translation:
    """Translate groups of expressions into functions of the columns x and p.

    `variables` and `parameters` come first, in their order; the others follow as they are met. A named
    expression among `parameters` is not opened. Each of `aliases` is a variable and what stands in for it.
    The parameters named in `switches` may turn off a term that is singular. With `constant`, parameters and fixed
    variables become the numbers that they are now, so that a factor of 0 or an exponent of 1 drops out.
    """
    walker = _Walker({id(variable): expr for variable, expr in aliases}, constant)
    for variable in variables:
        walker.add(variable, walker.variables)
    for parameter in parameters:
        walker.add(parameter, walker.parameters)
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 100_000))
    try:
        if switches:
            guards = Guards(lambda factor: not parameter_names(factor).isdisjoint(switches), set(walker.slots))
            groups = [[guards(expr) for expr in group] for group in groups]
            walker.aliases = {key: guards(expr) for key, expr in walker.aliases.items()}
        roots = [[walker.slot(expr) for expr in group] for group in groups]
    finally:
        sys.setrecursionlimit(limit)

    x, p = ca.SX.sym("x", len(walker.variables)), ca.SX.sym("p", len(walker.parameters))
    pool = ca.SX.zeros(len(walker.depths))
    pool[[*walker.variables, *walker.parameters, *walker.constants.values()], 0] = ca.vertcat(
        x, p, ca.SX(ca.DM(list(walker.constants)))
    )
    for (_, tape), members in sorted(walker.shapes.items(), key=lambda item: item[0][0]):
        targets, *leaves = map(list, zip(*members, strict=True))
        pool[targets, 0] = _play(tape, (pool[leaf, 0] for leaf in leaves))
    parts = [pool[root, 0] if root else ca.SX(0, 1) for root in roots]
    return Translation(list(walker.variables.values()), list(walker.parameters.values()), x, p, parts)


def _play(tape: Tape, leaves: Any) -> ca.SX:
    stack: list[ca.SX] = []
    for step in tape:
        if step is None:
            stack.append(next(leaves))
            continue
        name, count = step
        if name not in _OPERATIONS:
            raise InputError(f"The model uses {name!r}, which IPOPT cannot differentiate. Use smooth functions.")
        first = len(stack) - count
        stack[first:] = [_OPERATIONS[name](*stack[first:])]
    return stack[0]


def _name(node: Any) -> str:
    """Pyomo's relations have no names of their own."""
    if isinstance(node, NotEqualExpression):
        return "!="
    if not isinstance(node, RelationalExpression):
        return str(node.getname())
    strict = getattr(node, "strict", None)
    return "==" if strict is None else " ".join("<" if each else "<=" for each in np.atleast_1d(strict))


def _number(node: Any) -> float:
    if node.__class__ not in native_types and node.is_variable_type():
        low, high = (
            default if bound is None else bound for bound, default in zip(node.bounds, (-inf, inf), strict=True)
        )
        if node.value is not None and not low - _SLACK <= node.value <= high + _SLACK:
            raise InfeasibleError(f"{node.name} is fixed at {node.value:g}, outside its bounds {low:g} and {high:g}.")
    try:
        return float(value(node, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(f"{node} has no value. Give each parameter and each fixed variable a number.") from None


def _complement_of_exp(node: Any) -> Sequence[Any]:
    """(u,) if a node is 1 − exp(u), as in a rate of infection or of mating. For a small u that loses its digits."""
    if _name(node) != "sum" or len(node.args) != 2 or node.args[0].__class__ not in native_types or node.args[0] != 1:
        return ()
    inner = node.args[1:]
    for name in ("neg", "exp"):
        part = inner[0]
        if part.__class__ in native_types or not part.is_expression_type() or part.is_named_expression_type():
            return ()
        if part.getname() != name:
            return ()
        inner = part.args
    return tuple(inner)


class _Walker:
    """Gives each leaf, named expression and root a slot, and sorts the expressions by shape."""

    def __init__(self, aliases: dict[int, Any], constant: bool) -> None:
        self.aliases, self.constant = aliases, constant
        self.slots: dict[int, int] = {}
        self.depths: list[int] = []
        self.variables: dict[int, Any] = {}
        self.parameters: dict[int, Any] = {}
        self.constants: dict[float, int] = {}
        self.shapes: dict[tuple[int, Any], list[list[int]]] = defaultdict(list)

    def add(self, leaf: Any, kind: dict[int, Any]) -> int:
        slot = self.slots[id(leaf)] = self._new(0)
        kind[slot] = leaf
        return slot

    def slot(self, node: Any) -> int:
        if node.__class__ in native_types or (id(node) not in self.slots and self._is_number(node)):
            number = _number(node)
            if number not in self.constants:
                self.constants[number] = self._new(0)
            return self.constants[number]
        if id(node) in self.slots:
            return self.slots[id(node)]
        if id(node) in self.aliases:
            slot = self.slot(self.aliases[id(node)])
        elif node.is_named_expression_type():
            slot = self.slot(node.expr)
        elif node.is_expression_type():
            tape: Tape = []
            leaves: list[int] = []
            self._record(node, tape, leaves)
            depth = 1 + max((self.depths[leaf] for leaf in leaves), default=0)
            slot = self._new(depth)
            self.shapes[depth, tuple(tape)].append([slot, *leaves])
        else:
            return self.add(node, self.variables if node.is_variable_type() and not node.fixed else self.parameters)
        self.slots[id(node)] = slot
        return slot

    def _is_number(self, node: Any) -> bool:
        if not self.constant:
            return bool(node.is_constant())
        if node.is_named_expression_type():
            return False
        is_smooth = node.is_expression_type() and _name(node) in _OPERATIONS
        return not node.is_potentially_variable() or (not is_smooth and node.is_fixed())

    def _record(self, node: Any, tape: Tape, leaves: list[int]) -> None:
        is_leaf = node.__class__ in native_types or not node.is_expression_type() or node.is_named_expression_type()
        if is_leaf or (self.constant and self._is_number(node)):
            leaves.append(self.slot(node))
            tape.append(None)
            return
        if exponent := _complement_of_exp(node):
            self._record(exponent[0], tape, leaves)
            tape += [("expm1", 1), ("neg", 1)]
            return
        arguments = node.args
        for argument in arguments:
            self._record(argument, tape, leaves)
        tape.append((_name(node), len(arguments)))

    def _new(self, depth: int) -> int:
        self.depths.append(depth)
        return len(self.depths) - 1
