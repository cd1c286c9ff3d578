"""Call a CasADi function on NumPy arrays, for many points at once and without copies."""

from functools import lru_cache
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
