"""A request as bytes: whole, for a worker; or as a fingerprint, for a resume. Neither recurses."""

import hashlib
import io
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from harvestopt.modeling.expressions import kind_of
from harvestopt.modeling.symbols import QuantitySymbol
from harvestopt.sweeps.records import SweepRequest
from harvestopt.version import __version__

_NO_EFFECT = frozenset({"place", "file", "tables", "published", "conditions", "doc", "label", "source", "log"})
"""Fields of the records that no row depends on."""


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Pyomo's sums share one list of terms with every longer sum that was built from them.
        return (type(obj), (list(obj.args),)) if kind_of(obj.__class__) == "+" else NotImplemented


def pack(request: SweepRequest, *more: Any) -> bytes:
    """One pickle, so that symbols keep their identity. Each part precedes its users, so none is deep."""
    stream = io.BytesIO()
    _Pickler(stream, pickle.HIGHEST_PROTOCOL).dump((_parts_first(request.spec), request, *more))
    return stream.getvalue()


def unpack(packed: bytes) -> tuple[Any, ...]:
    return pickle.loads(packed)[1:]


def fingerprint(request: SweepRequest, *more: Any) -> str:
    """Changes with any digit of the equations, the parameters, the design, the options or the solver."""
    root = (__version__, request, *more)
    digests: dict[int, bytes] = {}
    for node in _parts_first(root):
        own, parts = _opened(node, _NO_EFFECT)
        digests[id(node)] = hashlib.sha256(b"".join([own, *(digests[id(part)] for part in parts)])).digest()
    return digests[id(root)].hex()


def _parts_first(root: Any) -> list[Any]:
    order, seen, waiting = [], set(), [(root, False)]
    while waiting:
        node, finished = waiting.pop()
        if finished:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            waiting.append((node, True))
            waiting.extend((part, False) for part in reversed(_opened(node)[1]))
    return order


def _opened(node: Any, skipped: frozenset[str] = frozenset()) -> tuple[bytes, Sequence[Any]]:
    """What a node says itself, and its parts."""
    kind = kind_of(node.__class__)
    if kind == "symbol":
        return f"symbol {node.local_name}".encode(), [node.expr] if isinstance(node, QuantitySymbol) else []
    if kind not in (None, "number"):
        return f"{kind} {node.getname()}".encode(), node.args
    if is_dataclass(node):
        return type(node).__name__.encode(), [getattr(node, f.name) for f in fields(node) if f.name not in skipped]
    if isinstance(node, Mapping):
        return b"mapping", [*node, *node.values()]
    if isinstance(node, list | tuple):
        return b"list", node
    return node.tobytes() if isinstance(node, np.ndarray) else ascii(node).encode(), []
