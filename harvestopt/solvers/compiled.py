"""Call a CasADi function on NumPy arrays, for many points at once and without copies."""

from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def call(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Each output's nonzeros. If any argument has one row for each point, so has each output."""
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    batch = next((array.shape[:1] for array in arrays if array.ndim == 2), ())
    inputs = [np.empty((*batch, function.nnz_in(i))) for i in range(len(arrays))]
    outputs = [np.empty((*batch, function.nnz_out(i))) for i in range(function.n_out())]
    if batch == (0,):
        return outputs
    buffer, run = (function.map(batch[0]) if batch > (1,) else function).buffer()
    for i, (target, array) in enumerate(zip(inputs, arrays, strict=True)):
        target[...] = array
        buffer.set_arg(i, target.reshape(-1).data)
    for i, output in enumerate(outputs):
        buffer.set_res(i, output.reshape(-1).data)
    run()
    return outputs


def pattern(sparsity: ca.Sparsity) -> tuple[Indices, Indices]:
    """The row and the column of each nonzero."""
    rows, columns = sparsity.get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)
