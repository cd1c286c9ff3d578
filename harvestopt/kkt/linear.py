"""Square matrices that share one pattern: dense and batched when small, sparse when large."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.solvers.compiled import Array, Indices


@dataclass(frozen=True, eq=False)
class Pattern:
    """The nonzeros, row by row. The whole diagonal is among them."""

    rows: Indices
    columns: Indices
    size: int

    @property
    def small(self) -> bool:
        return self.size <= 120

    @cached_property
    def diagonal(self) -> Indices:
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def starts(self) -> Indices:
        return np.searchsorted(self.rows, np.arange(self.size))

    def row_sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def row_maxima(self, values: Array) -> Array:
        return np.maximum.reduceat(np.abs(values), self.starts, axis=-1)

    def dense(self, values: Array) -> Array:
        matrices = np.zeros((*values.shape[:-1], self.size, self.size), dtype=values.dtype)
        matrices[..., self.rows, self.columns] = values
        return matrices

    def sparse(self, values: Array) -> Any:
        from scipy.sparse import csc_array

        kept = values != 0
        return csc_array((values[kept], (self.rows[kept], self.columns[kept])), shape=(self.size, self.size))

    def solve(self, values: Array, right: Array, scale: Array) -> Array:
        """Solve each matrix for its right side, or for its columns of them. NaN where a matrix is singular.

        `scale` holds the typical sizes of the unknowns.
        """
        values = values * scale[:, self.columns]
        norms = np.maximum(self.row_maxima(values), 1e-300)
        values = values / norms[:, self.rows]
        sides = np.atleast_3d(right) / norms[..., None]
        return (self._solve(values, sides) * scale[..., None]).reshape(right.shape)

    def _solve(self, values: Array, sides: Array) -> Array:
        try:
            if self.small:
                return np.asarray(np.linalg.solve(self.dense(values), sides), dtype=float)
            from scipy.sparse.linalg import splu

            return np.array([splu(self.sparse(v)).solve(side) for v, side in zip(values, sides, strict=True)])
        except (np.linalg.LinAlgError, RuntimeError):
            if len(values) == 1:
                return np.full_like(sides, np.nan)
            half = len(values) // 2
            return np.concatenate([self._solve(values[:half], sides[:half]), self._solve(values[half:], sides[half:])])
