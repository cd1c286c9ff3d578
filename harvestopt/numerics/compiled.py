"""Call a CasADi function on NumPy arrays, for many points at once."""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from threading import get_ident
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvestopt.numerics import scipy_package  # noqa: F401

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
MANY = 129
"""From this many points on, NumPy is faster than CasADi."""
IN_CACHE = 8192
"""The most points to work on at once. With more, NumPy's arrays outgrow the processor's cache."""
_ALIKE = "exp log log1p expm1 sqrt sin cos tan sinh cosh tanh fabs sign fmin fmax copysign"
OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _ALIKE.split()},
    # On numbers that all points share, an operator takes a tenth of a ufunc's time.
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_INV: np.reciprocal,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_LE: lambda x, y: 1.0 * (x <= y),
    ca.OP_NOT: lambda x: 1.0 * (x == 0),
    ca.OP_LT: lambda x, y: 1.0 * (x < y),
    ca.OP_EQ: lambda x, y: 1.0 * (x == y),
    ca.OP_AND: lambda x, y: 1.0 * np.logical_and(x, y),
    ca.OP_OR: lambda x, y: 1.0 * np.logical_or(x, y),
    ca.OP_IF_ELSE_ZERO: lambda test, x: np.where(test == 0, 0.0, x),
}
Tape = list[tuple[int, Any, Any, Any]]
"""Each instruction's operation, its one or two sources, and its target."""


def call(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Each output's nonzeros. If any argument has one row for each point, so has each output."""
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    batch = next((array.shape[:1] for array in arrays if array.ndim == 2), ())
    count = batch[0] if batch else 1
    if count >= MANY and (tape := tape_of(function)):
        outputs = [np.empty((count, function.nnz_out(i)), order="F") for i in range(function.n_out())]
        play(tape, [_columns(array, function.nnz_in(i)) for i, array in enumerate(arrays)], outputs)
        return outputs
    block = next((size for size in (1, 4, 16, 32, 64, 96, 128) if count <= size), 256)
    # Kept on the function, the buffers live as long as it does. Each thread has its own.
    buffers, key = vars(function).setdefault("_buffers", {}), (block, get_ident())
    if key not in buffers:
        buffers[key] = _Buffer(function, block)
    if count <= block:
        return [output[:count].copy() if batch else output[0].copy() for output in buffers[key](arrays, count)]
    parts = []
    for first in range(0, count, block):
        rows = min(block, count - first)
        some = [array[first : first + rows] if array.ndim == 2 and len(array) > 1 else array for array in arrays]
        parts.append([output[:rows].copy() for output in buffers[key](some, rows)])
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def specialized(function: ca.Function, *last: Array) -> ca.Function:
    """A scalar `function` with its `last` arguments put in.

    What they alone decide is worked out once, a term that they switch off is gone, and a whole power is a product.
    Where they cancel a division, as a = 0 does in x/(x + a), its limit takes the place of 0/0.
    """
    symbols = function.sx_in()[: -len(last)]
    return ca.Function(function.name(), symbols, function.call([*symbols, *map(ca.SX, last)]), {"cse": True})


def _columns(array: Array, width: int) -> Array:
    """By entry, and then by point. A single number stands for all entries."""
    return (array if array.shape[-1:] == (width,) else np.broadcast_to(array, (*array.shape[:-1], width))).T


class _Buffer:
    """A function bound to arrays for a block of points. Binding takes longer than evaluating, so it is done once."""

    def __init__(self, function: ca.Function, block: int) -> None:
        self.inputs = [np.ones((block, function.nnz_in(i))) for i in range(function.n_in())]
        self.outputs = [np.empty((block, function.nnz_out(i))) for i in range(function.n_out())]
        self.buffer, self.run = (function.map(block) if block > 1 else function).buffer()
        for i, target in enumerate(self.inputs):
            self.buffer.set_arg(i, target.reshape(-1).data)
        for i, output in enumerate(self.outputs):
            self.buffer.set_res(i, output.reshape(-1).data)

    def __call__(self, arrays: list[Array], count: int) -> list[Array]:
        for target, array in zip(self.inputs, arrays, strict=True):
            target[:count] = array
        self.run()
        return self.outputs


def pattern(sparsity: ca.Sparsity) -> tuple[Indices, Indices]:
    """The row and the column of each nonzero."""
    columns = np.repeat(np.arange(sparsity.size2()), np.diff(sparsity.colind()))
    return np.array(sparsity.row(), dtype=np.intp), columns


@lru_cache(maxsize=32)
def tape_of(function: ca.Function) -> Tape | None:
    """A function's instructions. None if it is not scalar, or has an operation that is not listed."""
    if not function.is_a("SXFunction"):
        return None
    codes = [function.instruction_id(k) for k in range(function.n_instructions())]
    if set(codes) - {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, *OPERATIONS}:
        return None
    tape: Tape = []
    for k, code in enumerate(codes):
        sources = (
            [np.float64(function.instruction_constant(k))] if code == ca.OP_CONST else function.instruction_input(k)
        )
        target = function.instruction_output(k)
        tape.append(
            (code, sources[0], sources[1] if len(sources) > 1 else None, target[0] if len(target) == 1 else target)
        )
    return tape


@np.errstate(all="ignore")
def play(tape: Tape, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
    """Fill the outputs, which have a row for each point. The inputs are by entry, and by point unless all share them.

    CasADi runs its instructions one point at a time, and spends most of that time on choosing the next. NumPy takes
    each instruction for all points at once, which is ten times as fast for a few thousand.
    """
    work: dict[int, Any] = {}
    for code, first, second, target in tape:
        if operation := OPERATIONS.get(code):
            work[target] = operation(work[first]) if second is None else operation(work[first], work[second])
        elif code == ca.OP_INPUT:
            work[target] = inputs[first][second]
        elif code == ca.OP_CONST:
            work[target] = first
        else:
            outputs[target[0]][:, target[1]] = work[first]
