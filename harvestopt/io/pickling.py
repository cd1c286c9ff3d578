"""Pickle objects that hold Pyomo expressions."""

import io
import pickle
from typing import Any

from pyomo.core.expr import SumExpression


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Pyomo's sums share one list of terms with every longer sum that was built from them.
        if isinstance(obj, SumExpression):
            return type(obj), (list(obj.args),)
        return NotImplemented


def pickled(obj: Any) -> bytes:
    """One pickle of `obj`, in which symbols keep their identity. `pickle.loads` reads it."""
    stream = io.BytesIO()
    _Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(obj)
    return stream.getvalue()
