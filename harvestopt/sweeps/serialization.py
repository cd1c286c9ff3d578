"""A request as bytes: whole, for a worker; or as a fingerprint, for a resume. Neither recurses."""

import hashlib
import io
import pickle
from typing import Any

from harvestopt.modeling.packing import ModelPickler, opened, parts_first
from harvestopt.sweeps.records import SweepRequest
from harvestopt.version import __version__

_NO_EFFECT = frozenset({"place", "file", "tables", "published", "conditions", "doc", "label", "source", "log"})
"""Fields of the records that no row depends on."""


def pack(request: SweepRequest, *more: Any) -> bytes:
    """One pickle, so that symbols keep their identity."""
    stream = io.BytesIO()
    ModelPickler(stream, pickle.HIGHEST_PROTOCOL).dump((request, *more))
    return stream.getvalue()


def unpack(packed: bytes) -> tuple[Any, ...]:
    return pickle.loads(packed)


def fingerprint(request: SweepRequest, *more: Any) -> str:
    """Changes with any digit of the equations, the parameters, the design, the options or the solver."""
    root = (__version__, request, *more)
    digests: dict[int, bytes] = {}
    for node in parts_first(root):
        own, parts = opened(node, _NO_EFFECT)
        digests[id(node)] = hashlib.sha256(b"".join([own, *(digests[id(part)] for part in parts)])).digest()
    return digests[id(root)].hex()
