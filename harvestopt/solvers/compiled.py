"""Call a CasADi function on NumPy arrays, for many points at once and without copies."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
_MANY = 256
"""From this many points on, NumPy is faster than CasADi."""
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
    ca.OP_NOT: lambda x: 1.0 * (x == 0),
    ca.OP_IF_ELSE_ZERO: lambda test, x: np.where(test == 0, 0.0, x),
}
Tape = list[tuple[int, Sequence[Any], Sequence[int]]]
"""Each instruction's operation, sources and target."""


def call(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Each output's nonzeros. If any argument has one row for each point, so has each output."""
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    batch = next((array.shape[:1] for array in arrays if array.ndim == 2), ())
    count = batch[0] if batch else 1
    if count >= _MANY and (tape := tape_of(function)):
        outputs = [np.empty((count, function.nnz_out(i)), order="F") for i in range(function.n_out())]
        shapes = [(*array.shape[:-1], function.nnz_in(i)) for i, array in enumerate(arrays)]
        play(tape, list(map(np.broadcast_to, arrays, shapes)), outputs)
        return outputs
    block = next((size for size in (1, 4, 16, 64) if count <= size), 256)
    padded = -(-count // block) * block
    inputs = [np.empty((padded, function.nnz_in(i))) for i in range(len(arrays))]
    outputs = [np.empty((padded, function.nnz_out(i))) for i in range(function.n_out())]
    for target, array in zip(inputs, arrays, strict=True):
        target[:count], target[count:] = array, 1.0
    buffer, run = (_mapped(function, block) if block > 1 else function).buffer()
    for first in range(0, padded, block):
        for i, target in enumerate(inputs):
            buffer.set_arg(i, target[first : first + block].reshape(-1).data)
        for i, output in enumerate(outputs):
            buffer.set_res(i, output[first : first + block].reshape(-1).data)
        run()
    return [output[:count] if batch else output[0] for output in outputs]


@lru_cache(maxsize=64)
def _mapped(function: ca.Function, block: int) -> ca.Function:
    """Mapping takes longer than evaluating, so batches are cut into blocks of a few sizes."""
    return function.map(block)


def pattern(sparsity: ca.Sparsity) -> tuple[Indices, Indices]:
    """The row and the column of each nonzero."""
    rows, columns = sparsity.get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


@lru_cache(maxsize=16)
def tape_of(function: ca.Function) -> Tape | None:
    """A function's instructions. None if it is not scalar, or has an operation that is not listed."""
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
def play(tape: Tape, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
    """Fill the outputs, which have a row for each point. An input that all points share may have no rows.

    CasADi runs its instructions one point at a time, and spends most of that time on choosing the next. NumPy takes
    each instruction for all points at once, which is ten times as fast for a few thousand.
    """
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
