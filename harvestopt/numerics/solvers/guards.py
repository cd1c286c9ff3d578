"""Keep a term that a parameter of 0 switches off from giving 0·∞, in its value or in its derivatives.

An example is w·√x at w = 0 and x = 0. A *switch* is a factor or an exponent without variables, such as that w. While
it is 0, a log, root, power or division behind it gets a harmless argument wherever it is singular. Elsewhere nothing
changes, so that the derivatives with respect to the switch stay right.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from math import inf
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.relational_expr import NotEqualExpression, RelationalExpression

_PRODUCTS = ("prod", "mon")
_SINGULAR = {"sqrt": 0, "log": 0, "log10": 0, "pow": 0, "div": 1, "asin": 0, "acos": 0, "atanh": 0}
"""The operations that can be singular, and in which argument."""
_SWITCHING = {"div": [(0, 1)], "pow": [(1, 0)]} | dict.fromkeys(_PRODUCTS, ((0, 1), (1, 0)))
"""For each operation: the arguments that can be a switch, each with the argument that it then turns off."""
_HARMLESS = 0.5
"""An argument at which none of those operations is singular."""


@dataclass(frozen=True, eq=False)
class Node:
    """An operation in a rewritten expression. Its arguments are other nodes, or parts of the Pyomo expression."""

    name: str
    args: tuple[Any, ...]


def operation(node: Any) -> str:
    """The name of a `node`'s operation: "named" for a named expression, and empty for a number or a symbol."""
    if node.__class__ is Node:
        return node.name
    if node.__class__ in native_types or not node.is_expression_type():
        return ""
    if node.is_named_expression_type():
        return "named"
    if not isinstance(node, RelationalExpression):
        return str(node.getname())
    # Pyomo's relations have no names of their own.
    if isinstance(node, NotEqualExpression):
        return "!="
    if not hasattr(node, "strict"):
        return "=="
    return " ".join("<" if strict else "<=" for strict in np.atleast_1d(node.strict))


class _Traits(NamedTuple):
    node: Any
    """The node itself is kept, so that no other object takes its id."""
    varies: bool
    """Whether it has variables."""
    is_risky: bool
    """Whether some part of it can be singular in its variables."""


class Guards:
    """Rewrites expressions so that their switches work. An expression that needs no guard is returned as it is.

    Parameters
    ----------
    is_switch : callable
        Says whether an expression without variables may be 0. It is asked only where the answer matters.
    closed : collection of int
        The ids of the named expressions that count as parameters.
    """

    def __init__(self, is_switch: Callable[[Any], bool], closed: Collection[int] = ()) -> None:
        self.is_switch = is_switch
        self.closed = closed
        self._known: dict[int, _Traits] = {}
        self._done: dict[tuple[int, ...], Any] = {}

    def __call__(self, node: Any, switches: tuple[Any, ...] = ()) -> Any:
        """The guarded `node`, as a factor of a term that any of the `switches` can turn off."""
        if not self._traits(node).is_risky:
            return node
        key = (id(node), *map(id, switches))
        if key not in self._done:
            self._done[key] = self._split_root(node, switches) or self._guarded(node, switches)
        return self._done[key]

    def _guarded(self, node: Any, switches: tuple[Any, ...]) -> Any:
        name = operation(node)
        args = node.args
        is_singular = self._is_singular(node)
        switches_of = [switches] * len(args)
        for one, other in _SWITCHING.get(name, ()):
            if is_singular or self._traits(args[other]).is_risky:
                switches_of[other] += tuple(filter(self._can_switch, self._factors(args[one])))
        guarded = tuple(map(self, args, switches_of))
        if is_singular and (own := switches_of[_SINGULAR[name]]):
            return Node(f"guarded {name}", (_product(own), *guarded))
        if all(map(operator.is_, guarded, args)):
            return node
        return Node(name, guarded)

    def _split_root(self, node: Any, switches: tuple[Any, ...]) -> Node | None:
        """Write (w·x)**a as w**a·x**a, with the sign of w moved over to x. None for any other `node`."""
        name = operation(node)
        if name not in ("sqrt", "pow") or not self._is_singular(node):
            return None
        base, *exponent = node.args
        factors = self._factors(base)
        places = [i for i, factor in enumerate(factors) if self._can_switch(factor)]
        if not places or len(factors) == 1 or any(self._traits(each).varies for each in exponent):
            return None
        switch = factors.pop(places[0])
        sign = Node("sign", (switch,))
        outer = Node(name, (_product([sign, switch]), *exponent))
        inner = Node(name, (_product([sign, *factors]), *exponent))
        return _product([outer, self(inner, (*switches, switch))])

    def _factors(self, node: Any) -> list[Any]:
        """The factors whose product is the `node`. One without variables is not split further."""
        name = operation(node)
        if not self._traits(node).varies:
            return [node]
        if name in (*_PRODUCTS, "named"):
            return [factor for argument in node.args for factor in self._factors(argument)]
        if name == "div":
            return [*self._factors(node.args[0]), Node("div", (1, node.args[1]))]
        if name == "neg":
            return [-1, *self._factors(node.args[0])]
        return [node]

    def _can_switch(self, node: Any) -> bool:
        return _is_pyomo(node) and not self._traits(node).varies and self.is_switch(node)

    def _is_singular(self, node: Any) -> bool:
        """Whether the `node`'s own operation can be singular in its variables. A whole power cannot."""
        name = operation(node)
        if name not in _SINGULAR or not self._traits(node.args[_SINGULAR[name]]).varies:
            return False
        exponent = node.args[-1]
        return not (name == "pow" and exponent.__class__ in native_types and exponent >= 0 and exponent % 1 == 0)

    def _traits(self, node: Any) -> _Traits:
        # This uses no recursion, since a chain of quantities can be deeper than Python's stack.
        pending = [node]
        while id(node) not in self._known:
            top = pending[-1]
            if not operation(top) or id(top) in self.closed:
                self._known[id(top)] = _Traits(pending.pop(), _is_pyomo(top) and top.is_variable_type(), False)
            elif unseen := [argument for argument in top.args if id(argument) not in self._known]:
                pending += unseen
            else:
                parts = list(map(self._traits, top.args))
                is_risky = any(part.is_risky for part in parts) or self._is_singular(top)
                self._known[id(top)] = _Traits(pending.pop(), any(part.varies for part in parts), is_risky)
        return self._known[id(node)]


def _is_pyomo(node: Any) -> bool:
    return node.__class__ not in native_types and node.__class__ is not Node


def _product(factors: Iterable[Any]) -> Any:
    return reduce(lambda *pair: Node("prod", pair), factors)


def parameter_names(node: Any) -> set[str]:
    """The names of the components in an expression without variables."""
    if node.__class__ in native_types or node.is_constant():
        return set()
    if node.is_expression_type():
        return set().union(*map(parameter_names, node.args))
    return {node.parent_component().local_name}


def guarded_operations(operations: Mapping[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    """What the nodes that `Guards` adds stand for, in terms of the plain `operations`."""
    return {
        "sign": lambda x: 1 - 2 * (x < 0),
        **{f"guarded {name}": partial(_masked, operations[name], at) for name, at in _SINGULAR.items()},
    }


def _masked(function: Callable[..., Any], at: int, switch: ca.SX, *args: ca.SX) -> ca.SX:
    """A `function` that is constant where the `switch` is 0 and its argument number `at` is singular.

    The argument is masked as well as the result, since a reverse sweep would multiply its infinite slope by 0.
    """
    plain = function(*args)
    is_defined = ca.fabs(plain) < inf
    off = ca.logic_and(switch == 0, ca.logic_or(args[at] == 0, ca.logic_not(is_defined)))
    safe = list(args)
    safe[at] = ca.if_else(off, _HARMLESS, args[at])
    # The constant is 1 for 0**0, or else 0.
    return ca.if_else(off, plain == 1, function(*safe))
