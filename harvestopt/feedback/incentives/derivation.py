"""The payments that make a given state meet a regime's first-order conditions.

At that state the conditions are linear in the payments and in the regime's shadow prices. So a payment makes up for the
difference between what the regime's prices and the target's put on a choice.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.incentives.instruments import PaidRegime
from harvestopt.model.expressions import evaluate
from harvestopt.model.open_loop import open_loop
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.paths.optimization.study import Study

_MET = 1e-6
_SMALL = 1e-6
"""The weight of the payments' size, beside that of the conditions."""
_STRICT = 1e-3
"""A control on its bound loses this share of its typical gain by leaving it, so that no tie decides."""


@dataclass(frozen=True, eq=False)
class Derivation:
    """The payments that come nearest to meeting the conditions, and of those the smallest."""

    payments: Array
    obstacle: str
    """Why they do not meet them. Empty if they do."""
    is_unique: bool


class SteadyProgram:
    """A paid regime's steady state, compiled once.

    Parameters
    ----------
    paid : PaidRegime
        The regime and its instruments.
    settings : Settings
        For IPOPT.
    reactions : array, optional
        In a feedback game, by control and stock: the slopes of the players' strategies.
    """

    def __init__(self, paid: PaidRegime, settings: Settings, reactions: Array | None = None) -> None:
        problem = paid.at(np.zeros(len(paid.instruments)))
        self.paid, self.study = (
            paid,
            Study(open_loop(problem, reactions) if problem.regime.players else problem, settings),
        )
        self.instance = self.study.cycle(1)
        parameters = (self.instance.model.component(each.parameter) for each in paid.instruments)
        self._slots = self.instance.program.index(parameters)

    def _parameters(self, payments: Array) -> Array:
        p = np.tile(self.instance.p, (*payments.shape[:-1], 1))
        p[..., self._slots] = payments
        return p

    def _trajectory(self, values: Mapping[str, float]) -> Trajectory:
        problem = self.study.problem
        stocks = [values[problem.copies.get(name) or name] for name in problem.spec.stocks]
        return Trajectory(np.array([stocks]), np.array([[values[name] for name in problem.choices]]))

    def near(self, payments: Array, start: Optimum | Mapping[str, float]) -> Optimum | None:
        """The steady state under some `payments` that continues a `start`."""
        p = self._parameters(payments)
        if isinstance(start, Optimum) and (found := refine(self.instance, start.z, p, start.scales)):
            return None if self.study.is_extinct(found.trajectory.stocks) else found
        trajectory = start.trajectory if isinstance(start, Optimum) else self._trajectory(start)
        outcome = solve_locally(self.instance, trajectory, self.study.sizes, p, 1e-4, patient=False)
        return outcome if isinstance(outcome, Optimum) else None

    def units(self, values: Mapping[str, float]) -> Array:
        """The typical size of each payment: that at which it is as large as the gain."""
        z = self.instance.point(self._trajectory(values))
        gain = self.instance.scales(self.study.sizes, z[: self.instance.program.n], self.instance.p).gain
        typical = self._typical(0.5)
        return np.array(
            [
                gain / (max(abs(evaluate(each.expr, point)) for point in (values, typical)) or 1.0)
                for each in self.paid.instruments
            ]
        )

    def _typical(self, share: float) -> dict[str, float]:
        plain = self.study.plain
        stocks, controls = share * plain.sizes.stocks, plain.transition.idle() + 0.6 * share * plain.sizes.controls
        values = plain.transition.values(stocks, controls).tolist()
        return plain.problem.parameters_in(None) | dict(zip(plain.transition.names, values, strict=True))

    def derive(self, target: Mapping[str, float]) -> Derivation:
        """For a `target` with every stock, control and parameter."""
        instance, n, count = self.instance, self.instance.program.n, len(self._slots)
        z = instance.point(self._trajectory(target))
        scales, units = instance.scales(self.study.sizes, z[:n], instance.p), self.units(target)
        state = instance.conditions(instance.p, scales).at(z)
        levels, low, high = state.levels[0], state.conditions.low, state.conditions.high
        slack = np.where(state.is_variable, 1e-9, _MET) * scales.levels
        at_low, at_high = levels <= low + slack, levels >= high - slack

        # The columns: each payment, each dual, and each bound's multiplier, all at their typical sizes.
        steps = np.diag(np.append(units, scales.duals[n:]))
        moved = instance.conditions(self._parameters(steps[:, :count]), scales).at(
            z + np.pad(steps[:, count:], ((0, 0), (n, 0)))
        )
        base = state.residual[0, :n] / scales.duals[:n]
        matrix = np.hstack([(moved.residual[:, :n] / scales.duals[:n] - base).T, -np.eye(n)])
        order = np.r_[n : len(levels), :n]
        free = np.append(np.ones(count, dtype=bool), (at_low | at_high)[order])
        usable = np.isfinite(matrix[:, free]).all(axis=1) & np.isfinite(base) & ~state.idle[0, :n]

        def nearest(centre: Array, margin: float) -> tuple[Array, Array]:
            room = margin * (order < n)
            least, most = np.where(at_low[order], -np.inf, room), np.where(at_high[order], np.inf, -room)
            bounds = [np.append(np.full(count, end), ends)[free] for end, ends in ((-np.inf, least), (np.inf, most))]
            pull = _SMALL * np.eye(count, free.sum()) * (units / units.max())[:, None]
            rows = matrix[usable][:, free]
            found = lsq_linear(
                np.vstack([rows, pull]),
                np.append(-base[usable], pull[:, :count] @ (centre / units)),
                bounds,
                "bvls",
                1e-15,
            ).x
            return found[:count] * units, np.abs(rows @ found + base[usable])

        margin = 0.0 if nearest(0 * units, _STRICT)[1].max() > _MET else _STRICT
        payments, misses = nearest(0 * units, margin)
        moves = [
            nearest(payments + step, margin)[0] - payments
            for step in 0.01 * np.vstack([np.diag(units), -np.diag(units)])
        ]
        payments = np.where(np.abs(payments) < 1e-8 * units, 0, payments)
        if obstacle := self._cancelled(payments):
            return Derivation(0 * payments, obstacle, True)
        obstacle = self._barred(np.flatnonzero((levels < low - slack) | (levels > high + slack)))
        if not obstacle and misses.max() > _MET:
            obstacle = "no payments on these meet all its first-order conditions there. Try one for each control"
        return Derivation(payments, obstacle, bool((np.abs(moves) < 1e-4 * units).all()))

    def _barred(self, broken: Indices) -> str:
        program, problem = self.instance.program, self.study.problem
        names = [program.constraints[i - program.n].parent_component().local_name for i in broken if i >= program.n]
        if rules := [name.partition(".")[0] for name in names if name in problem.spec.rules]:
            return f"that state breaks its rule {rules[0]}, which no payment lifts"
        return "that state is not open to it, since it fixes other controls" if len(broken) else ""

    def _cancelled(self, payments: Array) -> str:
        """A gain of 0 everywhere meets any condition, and decides nothing."""
        regime = self.paid.spec.regimes[self.paid.regime]
        names = [each.parameter for each in self.paid.instruments]
        points = [self._typical(share) for share in (0.2, 0.45, 0.7)]
        for who, gain in [(each.name, each.maximize) for each in regime.players] or [
            ("the decision maker", regime.maximize)
        ]:
            unpaid, paid = (
                np.ptp([evaluate(gain, point | dict(zip(names, each, strict=True))) for point in points])
                for each in (0 * payments, payments)
            )
            if paid < 1e-4 * unpaid:
                return (
                    f"a payment on these quantities only scales the gain of {who}, which changes no choice until it "
                    "takes the whole gain away. Try a payment for each animal that is left"
                )
        return ""
