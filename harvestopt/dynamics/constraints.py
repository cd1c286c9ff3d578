"""All that limits one year's controls, as CasADi functions: the rules, and the bounds of next year's stocks."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.dynamics.shocks import Shocks
from harvestopt.dynamics.transition import Transition, term_sizes
from harvestopt.numerics.compiled import Array, Indices, pattern

_MOST_BLOCKS = 32


class JacobianBlock(NamedTuple):
    """The entries of the Jacobian in the controls that belong to some constraints."""

    entries: Indices
    rows: Indices
    """The place of each entry's constraint among those of the block."""
    columns: Indices
    by_row: Array
    by_column: Array
    """The matrices that sum the entries by row and by column."""


class Constraints:
    """The constraints c ≤ 0 or c = 0 on one year's controls.

    The regime's rules come first. Then come the bounds of fixed policies, those of next year's stocks, and one that
    always holds, so that there is at least one.

    Parameters
    ----------
    transition : Transition
        The model's year.
    shocks : Shocks, optional
        With them, each constraint that they move is repeated for each of their extreme outcomes.
    """

    def __init__(self, transition: Transition, shocks: Shocks | None) -> None:
        self._step = transition.symbolic["step"]
        self._ratio = transition.symbolic["ratio"]
        self._shocks = shocks
        x, u, now = self._step.sx_in()
        then = ca.SX.sym("then", now.numel())
        after, gain, excess = self._step(x, u, now)
        self.on_stocks = ~np.array(ca.which_depends(excess, u, 1, True) or [False] * excess.numel(), dtype=bool)
        """For each rule, whether it is on the stocks alone. Then it is next year's stocks that must obey it."""
        ahead = self._step(after, u, then)[2]
        low, high = transition.symbolic["bounds"](then)
        is_limited = np.isfinite(transition.stock_bounds()) & (transition.levels == 0)
        self.floored, capped = (np.flatnonzero(side).tolist() for side in is_limited)
        rules = ca.vertcat(
            *(ahead[i] if on_stocks else excess[i] for i, on_stocks in enumerate(self.on_stocks)),
            transition.symbolic["policy_excess"](x, u, now),
        )
        self.floors = rules.numel() + np.arange(len(self.floored))
        """The constraints that hold the `floored` stocks to their lower bounds."""
        constraints = ca.vertcat(
            rules, *(low[i] - after[i] for i in self.floored), *(after[i] - high[i] for i in capped), ca.SX(-1)
        )
        self.origins = np.arange(constraints.numel())
        """For each constraint, the one that it repeats in an extreme outcome, or else itself."""
        if shocks:
            sizes = term_sizes(constraints, x, u) + ca.fabs(constraints)
            self.drawn = compiled([x, u, now, then], ca.if_else(constraints > 1e-9 * sizes, constraints / sizes, 0))
            """The excess of each original constraint as a share of its terms, for the parameters of one draw."""
            constraints, now = self._in_extremes(shocks, constraints, now)
        self.equalities = np.isin(self.origins, np.flatnonzero(transition.equalities))
        self.has_equalities = self.equalities.any()
        self.symbolic = compiled([x, u, now, then], after, gain, constraints)
        """From the stocks, the controls and two years' parameters to next year's stocks, the gain and each c."""
        slopes = ca.jacobian(constraints, u)
        self.slopes = ca.Function("slopes", [x, u, now, then], [term_sizes(constraints, x, u), slopes], {"cse": True})
        self._pattern = pattern(slopes.sparsity())
        self._blocks: dict[bytes, JacobianBlock] = {}

    def in_outcome(self) -> tuple[list[ca.SX], ca.SX]:
        """Symbols for the stocks, the controls, the mean parameters and one outcome; and the parameters in it."""
        x, u, means = self._step.sx_in()
        if not self._shocks:
            return [x, u, means, ca.SX.sym("outcome", 0)], means
        outcome = ca.SX.sym("outcome", len(self._shocks.names))
        return [x, u, means, outcome], self._shocks.symbolic(means, outcome)

    @cached_property
    def outcome(self) -> ca.Function:
        """From the arguments of `in_outcome` to next year's stocks and the gain."""
        arguments, parameters = self.in_outcome()
        return compiled(arguments, *self._step(*arguments[:2], parameters)[:2])

    @cached_property
    def ratio(self) -> ca.Function:
        """From the arguments of `in_outcome` to the likelihood ratio of its events and moves."""
        arguments, parameters = self.in_outcome()
        return compiled(arguments, self._ratio(*arguments[:2], parameters))

    def block(self, constraints: Indices) -> JacobianBlock:
        """The block of some `constraints`, in rising order. A batch seldom breaks more than a few."""
        key = constraints.tobytes()
        if key not in self._blocks:
            if len(self._blocks) >= _MOST_BLOCKS:
                self._blocks.clear()
            entries = np.flatnonzero(np.isin(self._pattern[0], constraints))
            rows = np.searchsorted(constraints, self._pattern[0][entries])
            columns = self._pattern[1][entries]
            by_row = np.eye(len(constraints))[:, rows]
            by_column = np.eye(self.slopes.size1_in(1))[:, columns]
            self._blocks[key] = JacobianBlock(entries, rows, columns, by_row, by_column)
        return self._blocks[key]

    def _in_extremes(self, shocks: Shocks, constraints: ca.SX, now: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The `constraints`, with the random ones again for each extreme outcome; and `now` with those outcomes."""
        random = [i for i in self.origins.tolist() if ca.depends_on(constraints[i], now[shocks.columns, 0])]
        outcomes = [ca.SX.sym("extreme", len(shocks.names)) for _ in shocks.extremes(0)]
        again = [ca.substitute(constraints[random, 0], now, shocks.symbolic(now, each)) for each in outcomes]
        self.origins = np.append(self.origins, np.array(random * len(outcomes), dtype=np.intp))
        return ca.vertcat(constraints, *again), ca.vertcat(now, *outcomes)


def compiled(arguments: list[ca.SX], *outputs: ca.SX) -> ca.Function:
    """The function from some `arguments` to dense `outputs`, in which common terms are worked out once."""
    return ca.Function("year", arguments, [ca.densify(output) for output in outputs], {"cse": True})


def certain_constraints(transition: Transition) -> Constraints:
    """The constraints with no shocks. They are compiled once for a `transition` and its copies."""
    if Constraints not in transition.composed:
        transition.composed[Constraints] = Constraints(transition, None)
    return transition.composed[Constraints]
