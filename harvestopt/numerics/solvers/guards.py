"""Keep a term that a parameter of 0 switches off from giving 0·∞, in its value or in its derivatives.

A *switch* is a factor or an exponent without variables. While it is 0, a log, root, power or division behind it gets
a harmless argument wherever it is singular. Elsewhere nothing changes, so that derivatives by the switch stay right.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from math import inf
from typing import Any

import casadi as ca
from pyomo.common.numeric_types import native_types

_PRODUCTS = ("prod", "mon")
_SINGULAR = {"sqrt": 0, "log": 0, "log10": 0, "pow": 0, "div": 1, "asin": 0, "acos": 0, "atanh": 0}
"""The operations that can be singular, and in which argument."""
_HARMLESS = 0.5


@dataclass(frozen=True, eq=False)
class Node:
    """An operation, with as much of a Pyomo expression's interface as the translator reads."""

    name: str
    args: tuple[Any, ...]

    def getname(self) -> str:
        return self.name

    def is_constant(self) -> bool:
        return False

    def is_expression_type(self) -> bool:
        return True

    def is_named_expression_type(self) -> bool:
        return self.name == "named"

    @property
    def expr(self) -> Any:
        return self.args[0]


class Guards:
    """Rewrites expressions. What needs no guard is returned as it is.

    Parameters
    ----------
    is_switch : callable
        Whether an expression without variables may be 0. It is asked only if that would matter.
    closed : collection of int
        The ids of named expressions that count as parameters.
    """

    def __init__(self, is_switch: Callable[[Any], bool], closed: Collection[int] = ()) -> None:
        self.is_switch, self.closed = is_switch, closed
        self._traits: dict[int, tuple[Any, bool, bool]] = {}
        self._done: dict[tuple[int, ...], Any] = {}

    def __call__(self, node: Any, switches: tuple[Any, ...] = ()) -> Any:
        """The guarded `node`, as a factor of a term that any of the `switches` can turn off."""
        if not self._is_risky(node):
            return node
        key = (id(node), *map(id, switches))
        if key not in self._done:
            self._done[key] = self._guarded(node, switches)
        return self._done[key]

    def _guarded(self, node: Any, switches: tuple[Any, ...]) -> Any:
        name, args = _name(node), tuple(node.args)
        if name in ("sqrt", "pow") and (split := self._split_root(node, switches)):
            return split
        behind = [switches] * len(args)
        if name in (*_PRODUCTS, "div", "pow"):
            for one, other in {"div": [(0, 1)], "pow": [(1, 0)]}.get(name, [(0, 1), (1, 0)]):
                if self._is_risky(args[other]) or (name not in _PRODUCTS and self._is_singular(node)):
                    behind[other] += tuple(factor for factor in self._factors(args[one]) if self._switches(factor))
        guarded = tuple(self(argument, own) for argument, own in zip(args, behind, strict=True))
        if self._is_singular(node) and (own := behind[_SINGULAR[name]]):
            return Node(f"guarded {name}", (reduce(lambda *pair: Node("prod", pair), own), *guarded))
        return node if all(new is old for new, old in zip(guarded, args, strict=True)) else Node(name, guarded)

    def _split_root(self, node: Any, switches: tuple[Any, ...]) -> Node | None:
        """(w·x)**a as w**a·x**a, with the sign of w moved over to x."""
        base, *exponent = node.args
        factors = self._factors(base) if self._is_singular(node) else []
        switch = next(filter(self._switches, factors), None)
        if switch is None or len(factors) == 1 or any(map(self._varies, exponent)):
            return None
        sign = Node("sign", (switch,))
        factors.pop(next(i for i, factor in enumerate(factors) if factor is switch))
        rest = reduce(lambda *pair: Node("prod", pair), factors, sign)
        outer = Node(_name(node), (Node("prod", (sign, switch)), *exponent))
        inner = self(Node(_name(node), (rest, *exponent)), (*switches, switch))
        return Node("prod", (outer, inner))

    def _factors(self, node: Any) -> list[Any]:
        name = _name(node) if self._args(node) and self._varies(node) else ""
        if name in (*_PRODUCTS, "named"):
            return [factor for argument in node.args for factor in self._factors(argument)]
        if name == "div":
            return [*self._factors(node.args[0]), Node("div", (1, node.args[1]))]
        return [-1, *self._factors(node.args[0])] if name == "neg" else [node]

    def _switches(self, node: Any) -> bool:
        written = node.__class__ not in native_types and not isinstance(node, Node)
        return written and not self._varies(node) and self.is_switch(node)

    def _args(self, node: Any) -> tuple[Any, ...]:
        opened = node.__class__ not in native_types and node.is_expression_type() and id(node) not in self.closed
        return tuple(node.args) if opened else ()

    def _varies(self, node: Any) -> bool:
        return self._traits_of(node)[1]

    def _is_risky(self, node: Any) -> bool:
        return self._traits_of(node)[2]

    def _is_singular(self, node: Any) -> bool:
        name = _name(node)
        if name not in _SINGULAR or not self._varies(node.args[_SINGULAR[name]]):
            return False
        exponent = node.args[-1]
        whole = name == "pow" and exponent.__class__ in native_types and exponent >= 0 and exponent % 1 == 0
        return not whole

    def _traits_of(self, node: Any) -> tuple[Any, bool, bool]:
        """The node, which keeps its id in use; whether it has variables; and whether a part can be singular in them."""
        # Without recursion, since a chain of quantities can be deeper than Python's stack.
        pending = [node]
        while id(node) not in self._traits:
            top = pending[-1]
            args = self._args(top)
            if unseen := [argument for argument in args if id(argument) not in self._traits]:
                pending += unseen
                continue
            if args:
                varies, risky = any(map(self._varies, args)), any(map(self._is_risky, args)) or self._is_singular(top)
            else:
                varies = top.__class__ not in native_types and not isinstance(top, Node) and top.is_variable_type()
                risky = False
            self._traits[id(top)] = (pending.pop(), varies, risky)
        return self._traits[id(node)]


def _name(node: Any) -> str:
    return "named" if node.is_named_expression_type() else str(node.getname())


def parameter_names(node: Any) -> set[str]:
    """Those of the components in an expression without variables."""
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


def _masked(operation: Callable[..., Any], at: int, switch: ca.SX, *args: ca.SX) -> ca.SX:
    """The argument is masked as well as the result, since a reverse sweep would multiply its infinite slope by 0."""
    plain = operation(*args)
    defined = ca.fabs(plain) < inf
    off = ca.logic_and(switch == 0, ca.logic_or(args[at] == 0, ca.logic_not(defined)))
    safe = operation(
        *(ca.if_else(off, _HARMLESS, argument) if i == at else argument for i, argument in enumerate(args))
    )
    # Where it is masked, the result is a constant: 1 for 0**0, or else 0.
    return ca.if_else(off, plain == 1, safe)
