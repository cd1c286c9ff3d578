"""Square matrices that share one pattern: dense and batched when small, banded or sparse when large.

A matrix is held as the `values` of its nonzeros. A batch has a row of them for each matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask

DENSE = 120
"""Matrices of up to this size are dense."""
WIDE = 20
"""A row with more nonzeros than this is wide, as that of a sum over many stocks is."""
_BAND = 60
"""Up to this half-width a banded solver beats a sparse one."""
_RIDGE = 1e-6
"""Least squares ignores the singular values below this."""
SYMMETRIC: dict[str, Any] = {"options": {"SymmetricMode": True}, "panel_size": 2, "relax": 2}
"""Options for SuperLU. Its usual blocks of columns only cost time and memory, where the factors are this sparse."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of the nonzeros, row by row and from left to right. The whole diagonal is among them."""

    rows: Indices
    columns: Indices
    size: int

    @property
    def small(self) -> bool:
        """Whether the matrices are treated as dense."""
        return self.size <= DENSE

    @cached_property
    def diagonal(self) -> Indices:
        """The nonzeros that lie on the diagonal."""
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def starts(self) -> Indices:
        """The first nonzero of each row."""
        return np.searchsorted(self.rows, np.arange(self.size))

    def row_sums(self, values: Array) -> Array:
        """The sum of the `values` in each row of their matrix."""
        return self._by_row(np.add, values)

    def row_maxima(self, values: Array) -> Array:
        """The largest absolute one of the `values` in each row of their matrix."""
        return self._by_row(np.maximum, np.abs(values))

    def _by_row(self, operation: np.ufunc, values: Array) -> Array:
        """reduceat is slow on short rows. Very many matrices are reduced row by row, and fewer in one padded table."""
        if values.ndim == 2 and len(values) >= 20 * self.size:
            return np.array([operation.reduce(row) for row in np.split(values.T, self.starts[1:])]).T
        if self.wide.any():
            return operation.reduceat(values, self.starts, axis=-1)
        padded = np.concatenate([values.T, np.zeros_like(values.T[:1])])
        return operation.reduce(padded[self._table]).T

    @cached_property
    def _table(self) -> Indices:
        """A column with the nonzeros of each row. Short ones are filled up with −1."""
        table = np.full((np.bincount(self.rows).max(), self.size), -1)
        entries = np.arange(len(self.rows))
        table[entries - self.starts[self.rows], self.rows] = entries
        return table

    def dense(self, values: Array) -> Array:
        """The matrices with these `values`, as arrays."""
        matrices = np.zeros((*values.shape[:-1], self.size, self.size), dtype=values.dtype)
        matrices[..., self.rows, self.columns] = values
        return matrices

    def sparse(self, values: Array) -> Any:
        """The one matrix with these `values`, as SciPy's sparse array."""
        from scipy.sparse import csc_array

        kept = values != 0
        return csc_array((values[kept], (self.rows[kept], self.columns[kept])), shape=(self.size, self.size))

    def solve(self, values: Array, right: Array, scale: Array) -> Array:
        """Solve each matrix of a batch of `values` for its row of `right`. NaN where a matrix is singular.

        `scale` holds the typical sizes of the unknowns.
        """
        values = values * scale[:, self.columns]
        norms = np.maximum(self.row_maxima(values), 1e-300)
        return self._solve(values / norms[:, self.rows], right / norms) * scale

    def least_squares(self, values: Array, right: Array, scale: Array) -> Array:
        """As `solve`, for one matrix that may be singular: the best fit that is shortest in units of `scale`."""
        from scipy.sparse import block_array, eye_array
        from scipy.sparse.linalg import splu

        values = values * scale[self.columns]
        if not (np.isfinite(values).all() and np.isfinite(right).all()):
            return np.full_like(right, np.nan)
        norms = np.maximum(self.row_maxima(values), 1e-300)
        matrix = self.sparse(values / norms[self.rows])
        ridge = _RIDGE * eye_array(self.size)
        factors = splu(block_array([[ridge, matrix], [matrix.T, -ridge]], format="csc"))
        return factors.solve(np.append(right / norms, np.zeros(self.size)))[self.size :] * scale

    @cached_property
    def wide(self) -> Mask:
        """The rows that are wide."""
        return np.bincount(self.rows) > WIDE

    @cached_property
    def order(self) -> Indices:
        """An order of elimination by approximate minimum degree, which puts wide rows and columns late."""
        shape = ca.Sparsity(self.size, self.size, [*self.starts.tolist(), len(self.rows)], self.columns.tolist())
        return np.array((shape + shape.T).amd())

    def factored(self, values: Array) -> Callable[[Array], Array]:
        """A solver for the one matrix with these `values`, whose rows are scaled to 1.

        A wide row that became an early pivot would fill the factors. It is scaled down, to be the last choice.
        """
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        matrix = self.sparse(values)
        if self.size < 1000 or not self.wide.any():
            return splu(matrix).solve
        order = self.order
        shrink = diags_array(np.where(self.wide, 1e-6, 1))
        factors = splu((shrink @ matrix).tocsc()[order][:, order], "NATURAL", 0.01, **SYMMETRIC)

        def solve(right: Array) -> Array:
            found = np.zeros_like(right)
            # Refinement wins back the digits that the choice of pivots costs.
            for _ in range(3):
                found[order] += factors.solve((shrink @ (right - matrix @ found))[order])
            return found

        return solve

    @cached_property
    def band(self) -> tuple[Indices, int]:
        """Each unknown's place in the reverse Cuthill–McKee order, and the half-width of the band that this gives."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        places = np.argsort(reverse_cuthill_mckee(self.sparse(np.ones(len(self.rows))).tocsr()))
        return places, int(np.abs(places[self.rows] - places[self.columns]).max())

    @cached_property
    def is_banded(self) -> bool:
        """Whether the band is narrow. A year is tied only to the next, so that it often is for a path."""
        return np.bincount(self.rows).max() <= 2 * _BAND and self.band[1] <= _BAND

    def _solve_banded(self, values: Array, sides: Array) -> Array:
        from scipy.linalg.lapack import dgbsv

        places, width = self.band
        # LAPACK stores each column of the band with room for the fill of its factors above it.
        cells = 3 * width * places[self.columns] + 2 * width + places[self.rows]
        found = np.empty_like(sides)
        storage = np.empty((self.size, 3 * width + 1))
        for i, (row, side) in enumerate(zip(values, sides[:, np.argsort(places)], strict=True)):
            storage.fill(0)
            storage.ravel()[cells] = row
            *_, solution, singular = dgbsv(width, width, storage.T, side, overwrite_ab=True)
            found[i] = np.nan if singular else solution
        return found[:, places]

    def _solve(self, values: Array, sides: Array) -> Array:
        """One singular matrix fails a whole batch, which is then halved until that matrix stands alone."""
        try:
            if self.small:
                return np.asarray(np.linalg.solve(self.dense(values), sides[..., None])[..., 0], dtype=float)
            if self.is_banded:
                return self._solve_banded(values, sides)
            return np.array([self.factored(v)(side) for v, side in zip(values, sides, strict=True)])
        except (np.linalg.LinAlgError, RuntimeError):
            if len(values) == 1:
                return np.full_like(sides, np.nan)
            half = len(values) // 2
            return np.concatenate([self._solve(values[:half], sides[:half]), self._solve(values[half:], sides[half:])])
