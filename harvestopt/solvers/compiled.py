"""Call a CasADi function on NumPy arrays, for many points at once."""

from threading import get_ident
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvestopt.solvers.tape import play, tape_of

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
_MANY = 256
"""From this many points on, NumPy is faster than CasADi."""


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
    rows, columns = sparsity.get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
