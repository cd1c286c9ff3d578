"""The set of valid duals, where the active constraints are not independent."""

from typing import Any

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.linear import Pattern
from harvestopt.numerics.kkt.system import State

DEEP = 1e3
"""A dual with no least value is put this many typical sizes below 0."""
_NONE = np.empty(0, dtype=np.intp)


def _polyhedra(state: State, zeros: Indices = _NONE) -> tuple[Any, ...]:
    """For each point: the active set, each ∂L/∂x's response to each constraint's dual, the duals, and their room.

    All are in units of their scales, and a variable's is divided by its norm, which comes last.
    """
    pattern, variable, (at_low, at_high) = state.pattern, state.is_variable, state.active
    at_low = at_low | np.isin(np.arange(pattern.size), zeros)
    active, unit = at_low | at_high, np.atleast_2d(state.conditions.scales.duals)
    kept = variable[pattern.rows] & ~variable[pattern.columns] & active[:, pattern.columns]
    values = np.where(kept, state.matrix, 0) * unit[:, pattern.columns] / unit[:, pattern.rows]
    norms = np.maximum(pattern.row_maxima(values), 1e-6)
    duals = state.duals / unit / np.where(variable, norms, 1)
    least = np.where(at_low, -np.inf, np.where(at_high, np.minimum(-duals, 0), 0))
    most = np.where(at_high, np.inf, np.where(at_low, np.maximum(-duals, 0), 0))
    return active, values / norms[:, pattern.rows], duals, least, most, norms


@np.errstate(all="ignore")
def line_ranges(state: State, among: Mask | None = None) -> tuple[Array, Mask]:
    """(low, high) for every dual of a batch, and where that holds: at the points whose duals lie on a line.

    With `among`, only those variables and constraints count, and the duals of the others are taken as unique.
    """
    ranges, pattern = np.repeat(state.z[..., None], 2, axis=2), state.pattern
    among = np.ones(pattern.size, dtype=bool) if among is None else among
    inside, places = among[pattern.rows] & among[pattern.columns], np.cumsum(among) - 1
    block, n = (
        Pattern(places[pattern.rows[inside]], places[pattern.columns[inside]], among.sum()),
        among[: state.n].sum(),
    )
    if not block.small:
        return ranges, np.zeros(len(ranges), dtype=bool)
    active, values, _, least, most, _ = _polyhedra(state)
    active, least, most = (np.broadcast_to(each, state.z.shape)[:, among] for each in (active, least, most))
    responses = block.dense(values[:, inside])[:, :n, n:]
    free = responses * ~active[:, :n, None]
    roots, vectors = np.linalg.eigh(free.transpose(0, 2, 1) @ free + ~active[:, n:, None] * np.eye(free.shape[2]))
    nullity = (roots < 1e-14).sum(axis=1)
    along = vectors[:, :, 0] * (nullity == 1)[:, None]
    moves = np.concatenate([(responses @ along[..., None])[..., 0], along], axis=1)
    moves = np.where(active & (np.abs(moves) > 1e-9), moves, 0)
    back = np.where(moves == 0, -np.inf, np.where(moves > 0, least, most) / moves).max(axis=1)
    forth = np.where(moves == 0, np.inf, np.where(moves > 0, most, least) / moves).min(axis=1)
    shifts = (moves * state.conditions.scales.duals[..., among])[:, n:, None]
    ranges[:, among & ~state.is_variable] += np.sort(
        np.where(shifts == 0, 0, shifts * np.stack([back, forth], axis=1)[:, None]), axis=2
    )
    return ranges, nullity <= 1


class Multipliers:
    """All the duals that satisfy the conditions at one point: a polyhedron round the state's own.

    The conditions of the variables in `zeros` are left out, for a subclass to state.
    """

    def __init__(self, state: State, zeros: Indices = _NONE) -> None:
        self.state = state
        self.unit = state.conditions.scales.duals
        parts = (part[0] for part in _polyhedra(state, zeros))
        active, self.values, self._duals, self.least, self.most, self.norms = parts
        self.loose = np.flatnonzero(self._loose(active))
        self.lp: Any = self._program(zeros) if len(self.loose) or len(zeros) else None

    def ranges(self, wanted: Indices) -> Array:
        """A row (low, high) for the dual of each wanted constraint."""
        ranges = np.repeat(self.state.z[0, wanted, None], 2, axis=1)
        for row in np.flatnonzero(np.isin(wanted, self.loose)):
            column = int(np.searchsorted(self.loose, wanted[row]))
            for end, sign in enumerate((1.0, -1.0)):
                self.lp.changeColCost(column, sign)
                ranges[row, end] += sign * self._minimum() * self.unit[wanted[row]]
            self.lp.changeColCost(column, 0.0)
        return ranges

    def forbid_wrong_signs(self) -> None:
        """Hold every dual to its right sign. By default it may keep the state's wrong one, taken for rounding."""
        self.least = np.where(np.isfinite(self.least) & np.isinf(self.most), -self._duals, self.least)
        self.most = np.where(np.isfinite(self.most) & np.isinf(self.least), -self._duals, self.most)
        loose = self.loose
        self.lp.changeColsBounds(len(loose), np.arange(len(loose)), self.least[loose], self.most[loose])
        for place, row in enumerate(self.rows):
            self.lp.changeRowBounds(place, self.least[row], self.most[row])

    def lowest(self, costs: Array) -> Array:
        """The point z whose duals have the least cost, in units of their scales.

        Where the cost has no least value, no dual is taken further past 0 than DEEP.
        """
        z = self.state.z[0].copy()
        if not len(self.loose):
            return z
        columns, unit, costs = np.arange(len(self.loose)), self.unit[self.loose], costs[self.loose]
        least, most = self.least[self.loose], self.most[self.loose]
        self.lp.changeColsCost(len(columns), columns, costs)
        if self._minimum() > -(DEEP**2):
            z = self._point()
        else:
            floor = np.where(costs > 0, np.clip(-DEEP - z[self.loose] / unit, least, 0), least)
            ceiling = np.where(costs < 0, np.clip(DEEP - z[self.loose] / unit, 0, most), most)
            self.lp.changeColsBounds(len(columns), columns, floor, ceiling)
            z = self._point() if np.isfinite(self._minimum()) else z
            self.lp.changeColsBounds(len(columns), columns, least, most)
        self.lp.changeColsCost(len(columns), columns, np.zeros(len(columns)))
        return z

    def _point(self) -> Array:
        """The point z with the duals of the last minimum."""
        z = self.state.z[0].copy()
        z[self.loose] += np.array(self.lp.getSolution().col_value[: len(self.loose)]) * self.unit[self.loose]
        return z

    def _loose(self, active: Mask) -> Mask:
        """The duals that can move without disturbing a free variable's condition.

        They are what is left of an arbitrary vector that is projected on that null space.
        """
        pattern, variable = self.state.pattern, self.state.is_variable
        entries = np.flatnonzero((self.values != 0) & ~active[pattern.rows])
        rows, columns, values = pattern.rows[entries], pattern.columns[entries], self.values[entries]
        if pattern.wide.any() and _is_triangular(rows, columns, values, active & ~variable):
            return np.zeros_like(active)
        matrix = np.zeros_like(self.values)
        matrix[entries] = values
        matrix[np.searchsorted(pattern.rows * pattern.size + pattern.columns, columns * pattern.size + rows)] = values
        matrix[pattern.diagonal] = np.where(variable, -1e-8, 1e-8)
        vector = np.where(active & ~variable, np.random.default_rng(0).uniform(1, 2, pattern.size), 0)[None]
        for _ in range(2):
            vector = np.where(variable, 0, pattern.solve(matrix[None], 1e-8 * vector, np.ones_like(vector)))
            if np.abs(vector).max() < 1e-9:
                break
        return np.asarray(np.abs(vector[0]) > 1e-9)

    def _program(self, zeros: Indices) -> Any:
        import highspy

        pattern = self.state.pattern
        kept = np.isin(pattern.columns, self.loose) & ~np.isin(pattern.rows, zeros)
        entries = np.flatnonzero(kept & (np.abs(self.values) > 1e-9))
        rows, starts = np.unique(pattern.rows[entries], return_index=True)
        self.rows = rows
        columns = np.searchsorted(self.loose, pattern.columns[entries])
        lp = highspy.Highs()
        for option, setting in {"output_flag": False, "presolve": "off"}.items():
            lp.setOptionValue(option, setting)
        for option in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
            lp.setOptionValue(option, 1e-9)
        lp.addVars(len(self.loose), self.least[self.loose], self.most[self.loose])
        lp.addRows(len(rows), self.least[rows], self.most[rows], len(entries), starts, columns, self.values[entries])
        return lp

    def _minimum(self) -> float:
        """−∞ if there is none: the program is unbounded, or else has no valid duals at all."""
        import highspy

        # The primal simplex is quick from the last basis, but can take a very long step for an endless one.
        for strategy in (4, 1):
            self.lp.setOptionValue("simplex_strategy", strategy)
            self.lp.run()
            if self.lp.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return float(self.lp.getObjectiveValue())
            self.lp.clearSolver()
        return -np.inf


def _is_triangular(rows: Indices, columns: Indices, values: Array, unknown: Mask) -> bool:
    """Whether the duals follow one after another, each from a row in which it is the last unknown.

    Wide rows make a factorisation slow, and this spares most of them.
    """
    unknown, strong = unknown.copy(), np.abs(values) > 1e-6
    for _ in range(2000):
        settled = columns[(np.bincount(rows, minlength=len(unknown))[rows] == 1) & strong]
        if not len(settled):
            break
        unknown[settled] = False
        left = unknown[columns]
        rows, columns, strong = rows[left], columns[left], strong[left]
    return not unknown.any()
