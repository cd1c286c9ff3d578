"""The set of valid duals, where the active constraints are not independent.

The conditions are linear in the duals, so that the valid ones form a polyhedron. A change of the duals must leave
∂L/∂x at 0 for each free variable, and must keep the sign of each bound's dual. The range of one dual takes two linear
programs, which HiGHS solves. Where the polyhedron is a line, the ranges of a whole batch follow from its two ends.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.linear import Pattern
from harvestopt.numerics.kkt.system import State

DEEP = 1e3
"""A dual with no least value is put this many typical sizes below 0."""
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_NONE = np.empty(0, dtype=np.intp)


class _Polyhedra(NamedTuple):
    """The valid changes of the duals at each point of a batch, in units of their scales."""

    active: Mask
    responses: Array
    """The nonzeros that tell how each ∂L/∂x responds to each active constraint's dual, divided by its row's norm."""
    duals: Array
    least: Array
    most: Array
    """How far each level's dual may fall and rise."""
    norms: Array


def _polyhedra(state: State, zeros: Indices = _NONE) -> _Polyhedra:
    """The polyhedra of a `state`, in which the variables `zeros` count as on their lower bound."""
    pattern = state.pattern
    variable = state.is_variable
    at_low, at_high = state.active
    at_low = at_low.copy()
    at_low[:, zeros] = True
    active = at_low | at_high
    unit = np.atleast_2d(state.conditions.scales.duals)
    kept = variable[pattern.rows] & ~variable[pattern.columns] & active[:, pattern.columns]
    values = np.where(kept, state.matrix, 0) * unit[:, pattern.columns] / unit[:, pattern.rows]
    norms = np.maximum(pattern.row_maxima(values), 1e-6)
    duals = state.duals / unit / np.where(variable, norms, 1)
    least = np.where(at_low, -np.inf, np.where(at_high, np.minimum(-duals, 0), 0))
    most = np.where(at_high, np.inf, np.where(at_low, np.maximum(-duals, 0), 0))
    return _Polyhedra(active, values / norms[:, pattern.rows], duals, least, most, norms)


@np.errstate(all="ignore")
def line_ranges(state: State, among: Mask | None = None) -> tuple[Array, Mask]:
    """The (low, high) of every dual of a `state`, and the points at which that is right: their duals lie on a line.

    With `among`, only those variables and constraints count, and the duals of the others are taken as unique.
    """
    pattern = state.pattern
    ranges = np.repeat(state.z[..., None], 2, axis=2)
    if among is None:
        among = np.ones(pattern.size, dtype=bool)
    inside = among[pattern.rows] & among[pattern.columns]
    places = np.cumsum(among) - 1
    block = Pattern(places[pattern.rows[inside]], places[pattern.columns[inside]], among.sum())
    n = among[: state.n].sum()
    if not block.small:
        return ranges, np.zeros(len(ranges), dtype=bool)
    polyhedra = _polyhedra(state)
    active = polyhedra.active[:, among]
    least = polyhedra.least[:, among]
    most = polyhedra.most[:, among]
    responses = block.dense(polyhedra.responses[:, inside])[:, :n, n:]

    # The line runs along the null space of the free variables' responses.
    free = responses * ~active[:, :n, None]
    roots, vectors = np.linalg.eigh(free.transpose(0, 2, 1) @ free + ~active[:, n:, None] * np.eye(free.shape[2]))
    nullity = (roots < 1e-14).sum(axis=1)
    along = vectors[:, :, 0] * (nullity == 1)[:, None]
    moves = np.concatenate([(responses @ along[..., None])[..., 0], along], axis=1)
    moves = np.where(active & (np.abs(moves) > 1e-9), moves, 0)

    # It ends on each side where the first dual would change its sign.
    back = np.where(moves == 0, -np.inf, np.where(moves > 0, least, most) / moves).max(axis=1)
    forth = np.where(moves == 0, np.inf, np.where(moves > 0, most, least) / moves).min(axis=1)
    shifts = (moves * state.conditions.scales.duals[..., among])[:, n:, None]
    steps = np.where(shifts == 0, 0, shifts * np.column_stack([back, forth])[:, None])
    ranges[:, among & ~state.is_variable] += np.sort(steps)
    return ranges, nullity <= 1


class Multipliers:
    """All the duals that satisfy the conditions at the one point of a `state`: a polyhedron round its own.

    The conditions of the variables in `zeros` are left out, for a subclass to state.
    """

    def __init__(self, state: State, zeros: Indices = _NONE) -> None:
        self.state = state
        self.unit = state.conditions.scales.duals
        parts = (part[0] for part in _polyhedra(state, zeros))
        active, self.values, self._duals, self.least, self.most, self.norms = parts
        self.loose = np.flatnonzero(self._loose(active))
        """The constraints whose duals are not unique. The changes of those are the columns of the linear program."""
        self.lp: Any = self._program(zeros) if len(self.loose) or len(zeros) else None

    def ranges(self, wanted: Indices) -> Array:
        """A row (low, high) for the dual of each of the `wanted` constraints."""
        ranges = np.repeat(self.state.z[0, wanted, None], 2, axis=1)
        for row in np.flatnonzero(np.isin(wanted, self.loose)):
            column = int(np.searchsorted(self.loose, wanted[row]))
            for end, sign in enumerate((1.0, -1.0)):
                self.lp.changeColCost(column, sign)
                ranges[row, end] += sign * self._minimum() * self.unit[wanted[row]]
            self.lp.changeColCost(column, 0.0)
        # The simplex method cannot tell an end that is very far off from none, and its verdict would vary by chance.
        sizes = self.unit[wanted, None] + np.abs(self.state.z[0, wanted, None])
        return np.where(np.abs(ranges) > DEEP**2 * sizes, np.copysign(np.inf, ranges), ranges)

    def forbid_wrong_signs(self) -> None:
        """Hold every dual to its right sign. By default it may keep the state's wrong one, taken for rounding."""
        self.least = np.where(np.isfinite(self.least) & np.isinf(self.most), -self._duals, self.least)
        self.most = np.where(np.isfinite(self.most) & np.isinf(self.least), -self._duals, self.most)
        self._bound(self.least[self.loose], self.most[self.loose])
        for place, row in enumerate(self.rows):
            self.lp.changeRowBounds(place, self.least[row], self.most[row])

    def lowest(self, costs: Array) -> Array:
        """The point z whose duals have the least sum of `costs`, in units of their scales.

        Where the cost has no least value, no dual is taken further past 0 than DEEP.
        """
        z = self.state.z[0].copy()
        if not len(self.loose):
            return z
        costs = costs[self.loose]
        with self._costing(costs):
            if self._minimum() > -(DEEP**2):
                return self._point()
            duals = self._duals[self.loose]
            least = self.least[self.loose]
            most = self.most[self.loose]
            floor = np.where(costs > 0, np.clip(-DEEP - duals, least, 0), least)
            ceiling = np.where(costs < 0, np.clip(DEEP - duals, 0, most), most)
            self._bound(floor, ceiling)
            if np.isfinite(self._minimum()):
                z = self._point()
            self._bound(least, most)
        return z

    @contextmanager
    def _costing(self, costs: Array) -> Iterator[None]:
        """Give the first columns of the linear program some `costs`, for a while."""
        columns = np.flatnonzero(costs)
        self.lp.changeColsCost(len(columns), columns, costs[columns])
        yield
        self.lp.changeColsCost(len(columns), columns, np.zeros(len(columns)))

    def _bound(self, least: Array, most: Array) -> None:
        self.lp.changeColsBounds(len(least), np.arange(len(least)), least, most)

    def _point(self) -> Array:
        """The point z with the duals of the last minimum."""
        z = self.state.z[0].copy()
        z[self.loose] += np.array(self.lp.getSolution().col_value[: len(self.loose)]) * self.unit[self.loose]
        return z

    def _loose(self, active: Mask) -> Mask:
        """The duals that can move without disturbing a free variable's condition.

        They are what is left of an arbitrary vector that is projected on that null space.
        """
        pattern = self.state.pattern
        variable = self.state.is_variable
        entries = np.flatnonzero((self.values != 0) & ~active[pattern.rows])
        rows = pattern.rows[entries]
        columns = pattern.columns[entries]
        values = self.values[entries]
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
        return np.abs(vector[0]) > 1e-9

    def _program(self, zeros: Indices) -> Any:
        """The linear program with no costs. It has a row for each variable whose ∂L/∂x a loose dual moves."""
        import highspy

        pattern = self.state.pattern
        kept = np.isin(pattern.columns, self.loose) & ~np.isin(pattern.rows, zeros)
        entries = np.flatnonzero(kept & (np.abs(self.values) > 1e-9))
        rows, starts = np.unique(pattern.rows[entries], return_index=True)
        self.rows = rows
        columns = np.searchsorted(self.loose, pattern.columns[entries])
        lp = highspy.Highs()
        for option, setting in _OPTIONS.items():
            lp.setOptionValue(option, setting)
        lp.addVars(len(self.loose), self.least[self.loose], self.most[self.loose])
        lp.addRows(len(rows), self.least[rows], self.most[rows], len(entries), starts, columns, self.values[entries])
        return lp

    def _minimum(self) -> float:
        """The linear program's least cost. It is −∞ if the program is unbounded, or has no valid duals at all."""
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
    unknown = unknown.copy()
    strong = np.abs(values) > 1e-6
    for _ in range(2000):
        settled = columns[(np.bincount(rows, minlength=len(unknown))[rows] == 1) & strong]
        if not len(settled):
            break
        unknown[settled] = False
        left = unknown[columns]
        rows = rows[left]
        columns = columns[left]
        strong = strong[left]
    return not unknown.any()
