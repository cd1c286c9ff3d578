"""All that limits one year's controls, as CasADi functions: the rules, and the bounds of next year's stocks."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.transition import Transition
from harvestopt.numerics.compiled import Array, Indices, pattern

_MOST_BLOCKS = 32


class Block(NamedTuple):
    """The part of the Jacobian in the controls that belongs to some constraints."""

    entries: Indices
    rows: Indices
    """Of each entry, among those constraints."""
    columns: Indices
    by_row: Array
    by_column: Array
    """Each sums the entries."""


class Constraints:
    """Those of a `transition`. With `shocks`, they must hold in the extreme outcomes too."""

    def __init__(self, transition: Transition, shocks: Shocks | None) -> None:
        x, u = ca.SX.sym("x", transition.n), ca.SX.sym("u", transition.k)
        now, then = (ca.SX.sym(name, len(transition.parameters())) for name in ("now", "then"))
        after, gain, excess = transition.symbolic["step"](x, u, now)
        self.on_stocks = ~np.array(ca.which_depends(excess, u, 1, True) or [False] * excess.numel(), dtype=bool)
        ahead = transition.symbolic["step"](after, u, then)[2]
        low, high = (bound[: transition.n] for bound in transition.symbolic["bounds"](then))
        has_low, has_high = (np.flatnonzero(np.isfinite(bound)).tolist() for bound in transition.stock_bounds())
        constraints = ca.vertcat(
            *(ahead[i] if on_stocks else excess[i] for i, on_stocks in enumerate(self.on_stocks)),
            transition.symbolic["policy_excess"](x, u, now),
            *(low[i] - after[i] for i in has_low),
            *(after[i] - high[i] for i in has_high),
        )
        self.floored, self.floors = has_low, constraints.numel() - len(has_high) - np.arange(len(has_low), 0, -1)
        """The stocks that have a lower bound, and the constraints that hold them to it."""
        constraints = ca.vertcat(constraints, ca.SX(-1))
        equalities = np.append(transition.equalities, np.zeros(constraints.numel() - excess.numel(), dtype=bool))
        self.origins = np.arange(constraints.numel())
        """For each constraint, the one that it repeats in an extreme outcome, or else itself. The rules come first."""
        if shocks:
            outcome = ca.SX.sym("outcome", len(shocks.names))
            drawn = transition.symbolic["step"](x, u, shocks.symbolic(now, outcome))
            self.outcome = ca.Function("outcome", [x, u, now, outcome], drawn[:2], {"cse": True})
            """Next year's stocks and the gain, in one outcome of the shocks."""
            both = ca.vertcat(x, u)
            sizes = ca.mtimes(ca.fabs(ca.jacobian(constraints, both)), ca.fabs(both)) + ca.fabs(constraints)
            shares = ca.if_else(constraints > 1e-9 * sizes, constraints / sizes, 0)
            self.drawn = ca.Function("drawn", [x, u, now, then], [ca.densify(shares)], {"cse": True})
            constraints, now = self._in_extremes(shocks, constraints, now)
        constraints, self.equalities = ca.densify(constraints), equalities[self.origins]
        variables, slopes = ca.vertcat(x, u), ca.jacobian(constraints, u)
        terms = ca.densify(ca.mtimes(ca.fabs(ca.jacobian(constraints, variables)), ca.fabs(variables)))
        self.symbolic = ca.Function("step", [x, u, now, then], [after, gain, constraints], {"cse": True})
        """From the stocks, the controls and the `parameters` to next year's stocks, the gain and the constraints."""
        self.slopes = ca.Function("slopes", [x, u, now, then], [terms, slopes], {"cse": True})
        self.has_equalities = bool(self.equalities.any())
        self._pattern, self._blocks = pattern(slopes.sparsity()), dict[bytes, Block]()

    def block(self, constraints: Indices) -> Block:
        """That of some `constraints`, in rising order. A batch seldom breaks more than a few."""
        if not (found := self._blocks.get(constraints.tobytes())):
            entries = np.flatnonzero(np.isin(self._pattern[0], constraints))
            rows, columns = np.searchsorted(constraints, self._pattern[0][entries]), self._pattern[1][entries]
            by_row, by_column = np.eye(len(constraints))[:, rows], np.eye(self.slopes.size1_in(1))[:, columns]
            found = Block(entries, rows, columns, by_row, by_column)
            if len(self._blocks) >= _MOST_BLOCKS:
                self._blocks.clear()
            self._blocks[constraints.tobytes()] = found
        return found

    def _in_extremes(self, shocks: Shocks, constraints: ca.SX, now: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The `constraints`, with the random ones again for each extreme outcome; and `now` with those outcomes."""
        random = [i for i in self.origins.tolist() if ca.depends_on(constraints[i], now[shocks.columns, 0])]
        outcomes = [ca.SX.sym("extreme", len(shocks.names)) for _ in shocks.extremes(0)]
        again = [ca.substitute(constraints[random, 0], now, shocks.symbolic(now, each)) for each in outcomes]
        self.origins = np.append(self.origins, np.array(random * len(outcomes), dtype=np.intp))
        return ca.vertcat(constraints, *again), ca.vertcat(now, *outcomes)


def certain_constraints(transition: Transition) -> Constraints:
    """Those with no shocks. They are compiled once for a `transition` and its copies."""
    if Constraints not in transition.composed:
        transition.composed[Constraints] = Constraints(transition, None)
    found: Constraints = transition.composed[Constraints]
    return found
