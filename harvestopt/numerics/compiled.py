"""Call a CasADi function on NumPy arrays, for one point or for many at once.

A few points are evaluated by CasADi, through buffers that are bound once. For many points, the function's
instructions (its *tape*) are run by NumPy, each for all points together.
"""

import operator
import weakref
from bisect import bisect_left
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
_MANY_REPETITIONS = 800
"""From this many repetitions at all points on, it pays to gather the arguments of a `Repeated` function."""
_BLOCKS = (1, 4, 16, 32, 64, 96, 128, 256)
"""The numbers of points that a buffer can hold."""
_SAME_NAME = "exp log log1p expm1 sqrt sin cos tan sinh cosh tanh fabs floor sign fmin fmax copysign"
OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAME.split()},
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
"""NumPy's counterpart of each of CasADi's operations."""
Tape = list[tuple[Any, ...]]
"""Each instruction's operation, its first source, its second source or None, and its target."""


class Repeated(ca.Function):
    """A function that adds up small ones, which it repeats, as a path repeats its year.

    For many points, `at_once` gives the same outputs sooner: it calls each small function for all its repetitions at
    all the points, which is a batch that NumPy can take. Each of its arguments has a row for each point.
    """

    repetitions: int
    at_once: Callable[[list[Array]], list[Array]]


def call(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Evaluate a `function`, and return the nonzeros of each output.

    If any of the `arguments` has one row for each point, so has each output. The others are shared by all points.
    """
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    counts = [len(array) for array in arrays if array.ndim == 2]
    if not counts:
        return [output[0].copy() for output in _buffer(function, 1).evaluate(arrays, 1)]
    count = counts[0]
    if isinstance(function, Repeated) and count > 1 and count * function.repetitions >= _MANY_REPETITIONS:
        return function.at_once([np.broadcast_to(each, (count, function.nnz_in(i))) for i, each in enumerate(arrays)])
    if count >= MANY and (tape := tape_of(function)):
        outputs = [np.empty((count, function.nnz_out(i)), order="F") for i in range(function.n_out())]
        _play(tape, [_by_entry(array, function.nnz_in(i)) for i, array in enumerate(arrays)], outputs)
        return outputs
    block = _BLOCKS[-1]
    if count <= block:
        return [output[:count].copy() for output in _buffer(function, count).evaluate(arrays, count)]
    parts = []
    for first in range(0, count, block):
        some = [array[first : first + block] if array.ndim == 2 and len(array) > 1 else array for array in arrays]
        parts.append(call(function, *some))
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def specialized(function: ca.Function, *last: Array) -> ca.Function:
    """A scalar `function` with numbers in place of its `last` arguments.

    Whatever depends on those numbers alone is worked out once, a term that they switch off is dropped, and a whole
    power becomes a product. Where they cancel a division, as a = 0 does in x/(x + a), its limit replaces 0/0.
    """
    symbols = function.sx_in()[: -len(last)]
    return ca.Function(function.name(), symbols, function.call([*symbols, *map(ca.SX, last)]), {"cse": True})


def pattern(sparsity: ca.Sparsity) -> tuple[Indices, Indices]:
    """The row and the column of each nonzero."""
    columns = np.repeat(np.arange(sparsity.size2()), np.diff(sparsity.colind()))
    return np.array(sparsity.row(), dtype=np.intp), columns


class _Buffer:
    """A function bound to arrays for a block of points. Binding takes longer than evaluating, so it is done once."""

    def __init__(self, function: ca.Function, block: int) -> None:
        self.inputs = [np.ones((block, function.nnz_in(i))) for i in range(function.n_in())]
        self.outputs = [np.empty((block, function.nnz_out(i))) for i in range(function.n_out())]
        if block > 1:
            function = function.map(block)
        self.buffer, self.run = function.buffer()
        for i, array in enumerate(self.inputs):
            self.buffer.set_arg(i, array.reshape(-1).data)
        for i, array in enumerate(self.outputs):
            self.buffer.set_res(i, array.reshape(-1).data)

    def evaluate(self, arrays: list[Array], count: int) -> list[Array]:
        """The outputs, whose first `count` rows are those of the `arrays`. The next call overwrites them."""
        for target, array in zip(self.inputs, arrays, strict=True):
            target[:count] = array
        self.run()
        return self.outputs


_buffers: dict[tuple[int, int, int], _Buffer] = {}


def _buffer(function: ca.Function, count: int) -> _Buffer:
    """This thread's buffer for at least `count` points. It lives as long as the `function` does."""
    block = _BLOCKS[bisect_left(_BLOCKS, count)]
    key = (id(function), block, get_ident())
    if key not in _buffers:
        _buffers[key] = _Buffer(function, block)
        weakref.finalize(function, _buffers.pop, key)
    return _buffers[key]


@lru_cache(maxsize=32)
def tape_of(function: ca.Function) -> Tape | None:
    """A function's instructions. None if it is not scalar, or has an operation that is not among `OPERATIONS`."""
    if not function.is_a("SXFunction"):
        return None
    tape: Tape = []
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        sources = [*function.instruction_input(k), None]
        target = function.instruction_output(k)
        if code == ca.OP_CONST:
            tape.append((code, np.float64(function.instruction_constant(k)), None, *target))
        elif code == ca.OP_OUTPUT:
            tape.append((code, *sources[:2], target))
        elif code == ca.OP_INPUT or code in OPERATIONS:
            tape.append((code, *sources[:2], *target))
        else:
            return None
    return tape


def _by_entry(array: Array, width: int) -> Array:
    """An argument with a row for each of its `width` entries. A single number stands for all of them."""
    if array.shape[-1:] != (width,):
        array = np.broadcast_to(array, (*array.shape[:-1], width))
    return array.T


@np.errstate(all="ignore")
def _play(tape: Tape, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
    """Fill the `outputs`, which have a row for each point, from `inputs` that have a row for each entry.

    CasADi runs its instructions one point at a time, and spends most of that time on choosing the next. NumPy takes
    each instruction for all points at once, which is ten times as fast for a few thousand.
    """
    work: dict[int, Any] = {}
    for code, first, second, target in tape:
        if operation := OPERATIONS.get(code):
            if second is None:
                work[target] = operation(work[first])
            else:
                work[target] = operation(work[first], work[second])
        elif code == ca.OP_INPUT:
            work[target] = inputs[first][second]
        elif code == ca.OP_CONST:
            work[target] = first
        else:
            outputs[target[0]][:, target[1]] = work[first]
