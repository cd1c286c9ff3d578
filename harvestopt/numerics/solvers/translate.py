"""Pyomo expressions become CasADi expressions.

A long horizon repeats a few shapes of expression thousands of times. Expressions of one shape are
translated together, as vectors, because each call into CasADi costs far more than its arithmetic.
"""

import operator
import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import starmap
from math import inf, nan
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_types, value

from harvestopt.errors import InfeasibleError, InputError
from harvestopt.numerics.solvers.guards import Guards, guarded_operations, operation, parameter_names

_UNARY = "exp expm1 log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_ORDERS = {"<": operator.lt, "<=": operator.le}
_SLACK = 1e-8
"""How far a fixed variable may lie outside its bounds, as for Pyomo's own writer."""


def _larger(a: ca.SX, b: ca.SX) -> ca.SX:
    """The larger of two terms, which is undefined if either is. CasADi's own fmax would give the other one."""
    return ca.if_else(ca.logic_or(a <= b, b <= a), ca.fmax(a, b), nan)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms or [ca.SX(0)]),
    "max": lambda *terms: reduce(_larger, terms),
    "min": lambda *terms: -reduce(_larger, map(operator.neg, terms)),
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
"""CasADi's counterpart of each of Pyomo's operations."""
_OPERATIONS |= guarded_operations(_OPERATIONS)
Tape = list[tuple[str, int] | None]
"""An expression in postfix order: an operation with its number of arguments, or None for a leaf."""


@dataclass(frozen=True)
class Translation:
    """Expressions in CasADi's symbols x and p, whose entries stand for the `variables` and the `parameters`."""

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
    """Translate `groups` of expressions into functions of the columns x and p.

    Parameters
    ----------
    variables, parameters : iterable
        The first entries of x and p, in order. The others follow as they are met. A named expression among the
        `parameters` counts as one symbol.
    aliases : iterable of pairs
        Each is a variable, and the expression that replaces it.
    switches : collection of str
        The names of the parameters that may turn off a singular term. See `guards.py`.
    constant : bool
        Whether parameters and fixed variables become the numbers that they are now, so that a factor of 0 or an
        exponent of 1 drops out.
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

    x = ca.SX.sym("x", len(walker.variables))
    p = ca.SX.sym("p", len(walker.parameters))
    numbers = ca.SX(ca.DM(list(walker.constants)))
    pool = ca.SX.zeros(len(walker.depths))
    pool[[*walker.variables, *walker.parameters, *walker.constants.values()], 0] = ca.vertcat(x, p, numbers)
    # Shallow expressions come first, since the deeper ones use them.
    for (_, tape), members in sorted(walker.shapes.items(), key=lambda item: item[0][0]):
        targets, *leaves = map(list, zip(*members, strict=True))
        pool[targets, 0] = _play(tape, (pool[leaf, 0] for leaf in leaves))
    parts = [pool[root, 0] if root else ca.SX(0, 1) for root in roots]
    return Translation(list(walker.variables.values()), list(walker.parameters.values()), x, p, parts)


def _play(tape: Tape, leaves: Iterator[ca.SX]) -> ca.SX:
    """All the expressions of one shape, from a column for each of their `leaves`."""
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


def _number(node: Any) -> float:
    """The value of a `node` that counts as a number."""
    if node.__class__ not in native_types and node.is_variable_type() and node.value is not None:
        low, high = with_infinities(*node.bounds)
        if not low - _SLACK <= node.value <= high + _SLACK:
            raise InfeasibleError(f"{node.name} is fixed at {node.value:g}, outside its bounds {low:g} and {high:g}.")
    try:
        return float(value(node, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(f"{node} has no value. Give each parameter and each fixed variable a number.") from None


def with_infinities(low: Any, high: Any) -> tuple[Any, Any]:
    """A pair of Pyomo's bounds, with an infinity in place of None."""
    return -inf if low is None else low, inf if high is None else high


def lows_and_highs(bounds: Iterable[tuple[Any, Any]]) -> list[list[Any]]:
    """The lower ends of some pairs of `bounds`, and then the upper ends, with an infinity in place of None."""
    pairs = list(starmap(with_infinities, bounds))
    return [[low for low, _ in pairs], [high for _, high in pairs]]


def _is_one_minus_exp(terms: Sequence[Any]) -> bool:
    """Whether a sum is 1 − exp(u), as in a rate of infection or of mating. For a small u that loses its digits."""
    if len(terms) != 2:
        return False
    one, rest = terms
    return one.__class__ in native_types and one == 1 and operation(rest) == "neg" and operation(rest.args[0]) == "exp"


class _Walker:
    """Numbers each symbol, constant, named expression and root with a *slot*, and sorts the expressions by shape."""

    def __init__(self, aliases: dict[int, Any], constant: bool) -> None:
        self.aliases = aliases
        self.constant = constant
        self.slots: dict[int, int] = {}
        """The slot of each node, by its id."""
        self.depths: list[int] = []
        """For each slot, the length of the longest chain of slots that it is computed from."""
        self.variables: dict[int, Any] = {}
        self.parameters: dict[int, Any] = {}
        self.constants: dict[float, int] = {}
        self.shapes: dict[tuple[int, Any], list[list[int]]] = defaultdict(list)
        """By depth and tape: for each expression, its own slot and then those of its leaves."""

    def add(self, symbol: Any, kind: dict[int, Any]) -> int:
        """Give a slot to a `symbol`, and list it in its `kind`: the variables or the parameters."""
        slot = self.slots[id(symbol)] = self._new(0)
        kind[slot] = symbol
        return slot

    def slot(self, node: Any) -> int:
        """The slot of a `node`, which is walked if it is new."""
        key = id(node)
        if key in self.slots:
            return self.slots[key]
        name = operation(node)
        if self._is_number(node, name):
            number = _number(node)
            if number not in self.constants:
                self.constants[number] = self._new(0)
            return self.constants[number]
        if key in self.aliases:
            slot = self.slot(self.aliases[key])
        elif name == "named":
            slot = self.slot(*node.args)
        elif name:
            tape: Tape = []
            leaves: list[int] = []
            self._record(node, tape, leaves)
            depth = 1 + max((self.depths[leaf] for leaf in leaves), default=0)
            slot = self._new(depth)
            self.shapes[depth, tuple(tape)].append([slot, *leaves])
        elif node.is_variable_type() and not node.fixed:
            return self.add(node, self.variables)
        else:
            return self.add(node, self.parameters)
        self.slots[key] = slot
        return slot

    def _is_number(self, node: Any, name: str) -> bool:
        if node.__class__ in native_types:
            return True
        if not self.constant:
            return not name and node.is_constant()
        return name != "named" and (not node.is_potentially_variable() or (name not in _OPERATIONS and node.is_fixed()))

    def _record(self, node: Any, tape: Tape, leaves: list[int]) -> None:
        """Append a `node` to the `tape`, and the slots of its leaves to the `leaves`."""
        name = operation(node)
        if name in ("", "named") or (self.constant and self._is_number(node, name)):
            leaves.append(self.slot(node))
            tape.append(None)
            return
        args = node.args
        if name == "sum" and _is_one_minus_exp(args):
            self._record(args[1].args[0].args[0], tape, leaves)
            tape += [("expm1", 1), ("neg", 1)]
            return
        for argument in args:
            self._record(argument, tape, leaves)
        tape.append((name, len(args)))

    def _new(self, depth: int) -> int:
        self.depths.append(depth)
        return len(self.depths) - 1
