"""The valid duals where some variables are 0 and can only rise, and the optimum's one-sided slopes in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.multipliers import Multipliers
from harvestopt.numerics.kkt.system import State


class Slope(NamedTuple):
    """What a first unit of a variable gains, and what becomes of it."""

    value: float
    """The gain."""
    z: Array
    """The point with the duals at which that gain is attained."""
    response: Array
    """By how much each variable on a bound moves, times its weight over that of the unit."""
    shares: Array
    """For each variant a row: the part of each zero variable's response that is treated as in that variant."""


class OneSidedMultipliers(Multipliers):
    """The duals under which no variant of an optimum gains from a first unit of a variable that is 0.

    A variable that only multiplies zeros can take any value, so that one optimum has many `variants`. The slope of
    the optimum is the most, over them, of the least over the duals (Gauvin and Dubeau's directional derivative).
    Each of the `zeros` has a multiplier ν ≥ 0, and for each variant a row ∂L/∂x + ν ≤ 0.
    """

    def __init__(self, state: State, zeros: Indices, variants: Sequence[State]) -> None:
        super().__init__(state, zeros)
        self.zeros = zeros
        self.lp.addVars(len(zeros), np.zeros(len(zeros)), np.full(len(zeros), np.inf))
        for variant in variants:
            self._add(variant)
        steep = any(np.isposinf(variant.residual[0, zeros]).any() for variant in variants)
        self.exist = not steep and bool(np.isfinite(self._minimum()))
        """False if some first unit gains more than any finite price."""

    def _add(self, variant: State) -> None:
        """Add the rows ∂L/∂x + ν ≤ 0 of one `variant` to the linear program."""
        from scipy.sparse import csr_array

        pattern = self.state.pattern
        zeros = self.zeros
        unit = self.unit
        values = variant.matrix[0] * unit[pattern.columns] / unit[pattern.rows]
        kept = np.isin(pattern.rows, zeros) & np.isin(pattern.columns, self.loose) & (np.abs(values) > 1e-9)
        each = np.arange(len(zeros))
        down = np.append(np.searchsorted(zeros, pattern.rows[kept]), each)
        across = np.append(np.searchsorted(self.loose, pattern.columns[kept]), len(self.loose) + each)
        rows = csr_array((np.append(values[kept], np.ones(len(zeros))), (down, across)))
        # A variant in which the equations are undefined says nothing.
        room = -variant.residual[0, zeros] / unit[zeros]
        most = np.where(np.isfinite(room), room, np.inf)
        self.lp.addRows(
            len(zeros), np.full(len(zeros), -np.inf), most, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def slope(self, variable: int, equation: int) -> Slope | None:
        """The slope for a unit that is added to the bound of a `variable` and to its `equation`, or None if infinite.

        It is the least value of the equation's dual less ν.
        """
        unit = self.unit
        zeros = self.zeros
        with self._costing(np.append(self.loose == equation, (zeros == variable) * -unit[variable] / unit[equation])):
            least = self._minimum()
            if np.isinf(least):
                return None
            # The duals of this program are the changes of the variables.
            moves = -np.array(self.lp.getSolution().row_dual) * unit[equation]
            shares = moves[len(self.rows) :].reshape(-1, len(zeros)) / unit[zeros]
            response = np.zeros_like(unit)
            response[self.rows] = moves[: len(self.rows)] / (unit * self.norms)[self.rows]
            response[zeros] = shares.sum(axis=0)
            return Slope(self.state.z[0, equation] + least * unit[equation], self._point(), response, shares)
