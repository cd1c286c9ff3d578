"""Walk a model's records without recursion, however deep its expressions are."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from harvestopt.model.expressions import kind_of
from harvestopt.model.symbols import QuantitySymbol


def parts_first(root: Any) -> list[Any]:
    """Every node once, after all of its parts. The root comes last."""
    order = []
    seen = set()
    waiting = [(root, False)]
    while waiting:
        node, finished = waiting.pop()
        if finished:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            waiting.append((node, True))
            waiting.extend((part, False) for part in reversed(opened(node)[1]))
    return order


def opened(node: Any, skipped: frozenset[str] = frozenset()) -> tuple[bytes, Sequence[Any]]:
    """A node's own content as bytes, for a digest, and its parts. A record's fields that are `skipped` are no parts."""
    kind = kind_of(node.__class__)
    if isinstance(node, QuantitySymbol):
        return f"symbol {node.local_name}".encode(), [node.expr]
    if kind == "symbol":
        return f"symbol {node.local_name}".encode(), []
    if kind not in (None, "number"):
        return f"{kind} {node.getname()}".encode(), node.args
    if is_dataclass(node):
        return type(node).__name__.encode(), [getattr(node, f.name) for f in fields(node) if f.name not in skipped]
    if isinstance(node, Mapping):
        return b"mapping", [*node, *node.values()]
    if isinstance(node, list | tuple):
        return b"list", node
    if isinstance(node, np.ndarray):
        return node.tobytes(), []
    return ascii(node).encode(), []
