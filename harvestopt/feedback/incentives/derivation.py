"""The payments under which a given steady state meets a regime's first-order conditions.

At a fixed state, the gradient of the regime's Lagrangian is linear in the payments s, in the duals λ of the
constraints, and in the multipliers ν of the bounds:

    ∇L = ∇gain + Σ sᵢ·∇formulaᵢ + Jᵀλ − ν.

So ∇L = 0 is a linear least-squares problem, in which the multiplier of a slack constraint is 0 and that of a binding
one has a known sign. SciPy's bounded-variable least squares solves it in a finite number of steps. A small ridge
penalty on s picks the smallest payments where several sets work.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.incentives.instruments import PaidRegime, gains_of
from harvestopt.model.expressions import evaluate
from harvestopt.model.open_loop import open_loop
from harvestopt.model.problem import pose
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.continuation import from_starts
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.study import Study

_MET = 1e-6
"""The scaled residual up to which a condition is met, or a constraint binds."""
_ON_BOUND = 1e-9
"""The scaled distance up to which a variable is on its bound."""
_RIDGE = 1e-6
"""The weight of the payments' size, beside that of the conditions."""
_STRICT = 1e-3
"""A control on its bound must lose this share of its typical gain by leaving it, so that no tie decides."""


@dataclass(frozen=True, eq=False)
class Derivation:
    """The payments that come nearest to meeting the conditions, and of those the smallest."""

    payments: Array
    obstacle: str = ""
    """Why the payments do not meet the conditions. It is empty if they do."""
    is_unique: bool = True


class SteadyProgram:
    """The steady-state problem of a paid regime, compiled once for all payments.

    Parameters
    ----------
    paid : PaidRegime
        The regime and its instruments.
    settings : Settings
        IPOPT's settings.
    target : dict
        Every stock, control and parameter in the steady state that is aimed at. It sets the scales.
    slopes : array or None
        In a feedback game, the derivative of each control's strategy by each stock.

    Attributes
    ----------
    units : array
        The typical size of each payment, at which it pays out as much as the gain.
    """

    def __init__(self, paid: PaidRegime, settings: Settings, target: Mapping[str, float], slopes: Array | None) -> None:
        problem = pose(paid.spec, paid.regime)
        if problem.regime.players:
            problem = open_loop(problem, slopes)
        self.paid = paid
        self.study = Study(problem, settings)
        self.instance = instance = self.study.cycle(1)
        self._slots = instance.program.index(instance.model.component(each.parameter) for each in paid.instruments)
        self._z = instance.point(self.trajectory(target))
        self._scales = instance.scales(self.study.sizes, self._z[: instance.program.n], instance.p)
        points = target, self._typical(0.5)
        amounts = [max(abs(evaluate(each.expr, point)) for point in points) or 1.0 for each in paid.instruments]
        self.units = self._scales.gain / np.array(amounts)

    def trajectory(self, values: Mapping[str, float]) -> Trajectory:
        """The steady state with these `values`. In a game, each player's copy of a stock takes that stock's value."""
        problem = self.study.problem
        stocks = [values[problem.copies.get(name) or name] for name in problem.spec.stocks]
        return Trajectory(np.array([stocks]), np.array([[values[name] for name in problem.choices]]))

    def continued(self, payments: Array, start: Trajectory) -> Optimum | None:
        """The steady state under some `payments` that continues a `start`, or None if none is found."""
        return from_starts(self.study, self.instance, self._parameters(payments[None]), [start], rough=True)[0]

    def derive(self) -> Derivation:
        """Find the payments that make the target meet the first-order conditions."""
        instance = self.instance
        scales = self._scales
        units = self.units
        n = instance.program.n
        count = len(units)
        state = instance.conditions(instance.p, scales).at(self._z)

        # The unknowns are the payments, the constraints' duals and the bounds' multipliers, in their typical sizes.
        # The gradient is linear in them, so a step in each gives its column exactly.
        steps = np.diag(np.append(units, scales.duals[n:]))
        stepped = self._z + np.pad(steps[:, count:], ((0, 0), (n, 0)))
        gradient = state.residual[0, :n] / scales.duals[:n]
        moved = instance.conditions(self._parameters(steps[:, :count]), scales).at(stepped)
        matrix = np.hstack([(moved.residual[:, :n] / scales.duals[:n] - gradient).T, -np.eye(n)])

        def by_unknown(flags: Mask, for_payments: bool) -> Mask:
            """Reorder flags of the variables and then the constraints, to match the unknowns."""
            return np.r_[np.full(count, for_payments), flags[n:], flags[:n]]

        above_low = state.levels[0] - state.conditions.low
        below_high = state.conditions.high - state.levels[0]
        slack = np.where(state.is_variable, _ON_BOUND, _MET) * scales.levels
        may_be_negative = by_unknown(above_low <= slack, True)
        may_be_positive = by_unknown(below_high <= slack, True)
        is_of_bound = by_unknown(state.is_variable, False)
        free = may_be_negative | may_be_positive
        usable = np.isfinite(matrix[:, free]).all(axis=1) & np.isfinite(gradient) & ~state.idle[0, :n]
        matrix = matrix[usable][:, free]
        wanted = -gradient[usable]
        ridge = _RIDGE * np.eye(count, free.sum()) * (units / units.max())[:, None]

        def nearest(centre: Array, margin: float) -> tuple[Array, float]:
            """The payments nearest to `centre` that meet the conditions best, and the largest residual."""
            least = np.where(may_be_negative, -np.inf, margin * is_of_bound)
            most = np.where(may_be_positive, np.inf, -margin * is_of_bound)
            right = np.append(wanted, _RIDGE * centre / units.max())
            found = lsq_linear(np.vstack([matrix, ridge]), right, (least[free], most[free]), "bvls", tol=1e-15).x
            return found[:count] * units, np.abs(matrix @ found - wanted).max()

        margin = _STRICT
        payments, residual = nearest(0 * units, margin)
        if residual > _MET:
            margin = 0.0
            payments, residual = nearest(0 * units, margin)
        # The payments are unique if moving the ridge's centre does not move them.
        nudges = 0.01 * np.diag(units)
        moves = [nearest(payments + nudge, margin)[0] - payments for nudge in (*nudges, *-nudges)]
        payments[np.abs(payments) < 1e-8 * units] = 0
        if obstacle := self._cancelled_gain(payments):
            return Derivation(0 * payments, obstacle)
        obstacle = self._infeasibility(np.flatnonzero((above_low < -slack) | (below_high < -slack)))
        if not obstacle and residual > _MET:
            obstacle = "no payments on these meet all its first-order conditions there. Try one for each control"
        return Derivation(payments, obstacle, bool((np.abs(moves) < 1e-4 * units).all()))

    def _parameters(self, payments: Array) -> Array:
        """A row of the program's parameters for each row of `payments`."""
        p = np.tile(self.instance.p, (len(payments), 1))
        p[:, self._slots] = payments
        return p

    def _typical(self, share: float) -> dict[str, float]:
        """All values in a trial year whose stocks and harvests are some `share` of their typical sizes."""
        plain = self.study.plain
        controls = plain.transition.idle() + 0.6 * share * plain.sizes.controls
        values = plain.transition.values(share * plain.sizes.stocks, controls).tolist()
        return plain.problem.parameters_in(None) | dict(zip(plain.transition.names, values, strict=True))

    def _infeasibility(self, broken: Indices) -> str:
        """Why the regime cannot choose the target, which breaks these bounds and constraints. Empty if it can."""
        program = self.instance.program
        for index in broken[broken >= program.n]:
            name = program.constraints[index - program.n].parent_component().local_name
            if name in self.study.problem.spec.rules:
                return f"that state breaks its rule {name.partition('.')[0]}, which no payment lifts"
        if len(broken):
            return "that state is not open to it, since it fixes other controls"
        return ""

    def _cancelled_gain(self, payments: Array) -> str:
        """Say so if the `payments` take someone's whole gain away. A constant gain meets any condition."""
        points = [self._typical(share) for share in (0.2, 0.45, 0.7)]
        paying = self.paid.parameters(payments)
        for player, gain in gains_of(self.paid.spec.regimes[self.paid.regime]).items():
            unpaid = np.ptp([evaluate(gain, point) for point in points])
            paid = np.ptp([evaluate(gain, point | paying) for point in points])
            if paid < 1e-4 * unpaid:
                return (
                    f"a payment on these quantities only scales the gain of {player or 'the decision maker'}, which "
                    "changes no choice until it takes the whole gain away. Try a payment for each animal that is left"
                )
        return ""
