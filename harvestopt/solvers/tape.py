"""Play a scalar CasADi function on whole columns of points.

CasADi runs its instructions one point at a time, and spends most of that time on choosing the next. NumPy takes each
instruction for all points at once, which is ten times as fast for a few thousand.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

_ALIKE = "exp log log1p expm1 sqrt sin cos tan sinh cosh tanh fabs sign fmin fmax copysign"
OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _ALIKE.split()},
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_LE: lambda x, y: 1.0 * (x <= y),
    ca.OP_LT: lambda x, y: 1.0 * (x < y),
    ca.OP_EQ: lambda x, y: 1.0 * (x == y),
    ca.OP_AND: lambda x, y: 1.0 * np.logical_and(x, y),
    ca.OP_OR: lambda x, y: 1.0 * np.logical_or(x, y),
    ca.OP_NOT: lambda x: 1.0 * (x == 0),
    ca.OP_IF_ELSE_ZERO: lambda test, x: np.where(test == 0, 0.0, x),
}
Tape = list[tuple[int, Sequence[Any], Sequence[int]]]
"""Each instruction's operation, sources and target."""


@lru_cache(maxsize=16)
def tape_of(function: ca.Function) -> Tape | None:
    """None if the function is not scalar, or has an operation that is not listed."""
    if not function.is_a("SXFunction"):
        return None
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    if set(codes) - {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, *OPERATIONS}:
        return None
    return [
        (
            code,
            [np.float64(function.instruction_constant(k))] if code == ca.OP_CONST else function.instruction_input(k),
            function.instruction_output(k),
        )
        for k, code in enumerate(codes)
    ]


@np.errstate(all="ignore")
def play(tape: Tape, inputs: Sequence[NDArray[np.float64]], outputs: Sequence[NDArray[np.float64]]) -> None:
    """Fill the outputs, which have a row for each point. An input that all points share may have no rows."""
    work: dict[int, Any] = {}
    for code, sources, target in tape:
        if code == ca.OP_OUTPUT:
            outputs[target[0]][:, target[1]] = work[sources[0]]
        elif code == ca.OP_INPUT:
            work[target[0]] = inputs[sources[0]][..., sources[1]]
        elif code == ca.OP_CONST:
            work[target[0]] = sources[0]
        else:
            work[target[0]] = OPERATIONS[code](*(work[source] for source in sources))
