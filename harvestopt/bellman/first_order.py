"""The first-order conditions of one year at many stocks, for one decision maker or for several players.

At each row of stocks, each player maximises E[their gain + ρ·their V(next)] over their own controls, within the
constraints that they obey. The interior-point method solves all rows in one batch.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.bellman.approximation import Fitted
from harvestopt.bellman.operator import Bellman, Choice
from harvestopt.dynamics.constraints import compiled
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.model.players import obeys
from harvestopt.numerics.compiled import Array, Indices, Mask, call
from harvestopt.numerics.kkt.interior_point import Maximum, maximize


@dataclass(frozen=True, eq=False)
class Decision(Choice):
    """A choice that the first-order conditions were solved for."""

    controls: Array
    multipliers: Array
    """The multipliers of the feasible set's constraints."""
    exact: Mask
    """Whether the conditions are met."""


class YearDerivatives:
    """The compiled derivatives of a `feasible` set's year, which the operators of all grids share.

    If its regime has players, their gains must be its last quantities.
    """

    def __init__(self, feasible: FeasibleSet) -> None:
        self.feasible = feasible
        transition = feasible.transition
        problem = feasible.problem
        players = problem.regime.players
        origins = feasible.constraints.origins
        self.owners = np.ones((1, transition.k), dtype=bool)
        """By player and control, whether the player chooses it."""
        self.obeys = np.ones((len(origins), len(players) or 1), dtype=bool)
        """By constraint and player, whether the player obeys it."""
        arguments, parameters = feasible.constraints.in_outcome()
        x, u, *_ = arguments
        after, gains, _ = transition.symbolic["step"](x, u, parameters)
        if players:
            gains = transition.symbolic["values"](x, u, parameters)[-len(players) :]
            self.owners = np.array([np.isin(transition.controls, player.controls) for player in players])
            for i, rule in enumerate(problem.rules):
                self.obeys[origins == i] = [obeys(problem, player, rule) for player in players]
        self.reach = 1.0 * self.obeys @ self.owners
        self.outcome = compiled(arguments, after, gains)

        # The gradient and the Hessian of each player's ρ·V at next year's stocks enter as arguments.
        slopes = ca.SX.sym("slopes", transition.n, len(self.owners))
        bends = ca.SX.sym("bends", transition.n**2, len(self.owners))
        # Where a chance depends on the stocks or the controls, V itself counts too: it is the tangent's intercept.
        intercept = ca.SX.sym("intercept", int(bool(problem.spec.draws)))
        ratio = transition.symbolic["ratio"](x, u, parameters)
        worths = ratio * (gains + slopes.T @ after + ca.sum1(intercept))
        effects = ca.jacobian(after, u)
        gradient = ca.SX(transition.k, 1)
        hessian = ca.SX(transition.k, transition.k)
        for i, own in enumerate(self.owners):
            second, first = ca.hessian(worths[i], u)
            own_rows = ca.diag(ca.sparsify(ca.DM(1.0 * own)))
            gradient += own_rows @ first
            hessian += own_rows @ (second + ratio * effects.T @ ca.reshape(bends[:, i], transition.n, -1) @ effects)
        self.of_controls = compiled([*arguments, ca.vec(slopes), intercept, ca.vec(bends)], gradient, hessian.T)
        self.of_stocks = compiled([*arguments, ca.vec(slopes), intercept], ca.jacobian(worths, x))
        self.of_both = compiled([*arguments, ca.vec(slopes), intercept], ca.jacobian(worths, ca.vertcat(x, u)))

        x, u, *_ = arguments = feasible.constraints.symbolic.sx_in()
        constraints = feasible.constraints.symbolic(*arguments)[2]
        multipliers = ca.SX.sym("multipliers", constraints.numel())
        jacobian = ca.jacobian(constraints, u)
        costs = (jacobian * ca.sparsify(ca.DM(self.reach))).T @ multipliers
        self.constraints = compiled(arguments, constraints)
        self.of_constraints = compiled([*arguments, multipliers], jacobian.T, ca.jacobian(costs, u).T)
        self.costs = compiled([*arguments, multipliers], ca.gradient(multipliers.T @ constraints, ca.vertcat(x, u)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.feasible,)


class YearPrograms:
    """The programs of one year, as the interior-point method takes them.

    Parameters
    ----------
    operator : Bellman
        It gives the expectation and the discount factor.
    functions : YearDerivatives
        The compiled derivatives of the operator's year.
    stocks : array
        A row for each program.
    year : int
        The year whose parameters and rules hold.
    later : Fitted
        Next year's V, with a column for each player if there are several.
    """

    def __init__(self, operator: Bellman, functions: YearDerivatives, stocks: Array, year: int, later: Fitted) -> None:
        self.operator = operator
        self.functions = functions
        self.stocks = stocks
        self.year = year
        self.later = later
        self.rho = operator.discounting.in_year(year)
        self.feasible = operator.feasible
        self.owners = functions.owners
        self.reach = functions.reach
        self.allowance = np.zeros((len(stocks), len(self.reach)))
        """By how much each constraint is loosened, by row."""
        self._parameters = self.feasible.parameters(year)

    def in_outcomes(self, rows: Indices | slice, controls: Array) -> list[Array]:
        """The arguments of the compiled functions, with a row for each outcome of each program."""
        stocks, controls, outcomes = self.operator.expectation.spread(self.year, self.stocks[rows], controls)
        return [stocks, controls, self.feasible.transition.parameters(self.year), outcomes]

    def mean(self, values: Array) -> Array:
        """The expectation of `values` that have a row for each outcome."""
        return self.operator.expectation.mean(values, self.year)

    def outcome(self, rows: Indices | slice, controls: Array) -> list[Array]:
        """Next year's stocks and each player's gain, by outcome, in some `rows` under their `controls`."""
        return call(self.functions.outcome, *self.in_outcomes(rows, controls))

    def excess(self, rows: Indices, controls: Array) -> Array:
        """Each constraint's excess in some `rows` under their `controls`. It is 0 for one that does not apply."""
        excess = call(self.functions.constraints, self.stocks[rows], controls, *self._parameters)[0]
        excess -= self.allowance[rows]
        excess[:, self.feasible.lapsed(self.year)] = 0
        return excess

    def values(self, rows: Indices, u: Array) -> tuple[Array, Array]:
        """The expected worth and the constraints' excess in some `rows`, under their controls `u`."""
        after, gains = self.outcome(rows, u)
        worth = gains.sum(axis=1)
        if len(self.owners) == 1:
            worth += self.rho * self.later(after)
        if self.feasible.problem.spec.draws:
            stocks, controls, _, outcomes = self.in_outcomes(rows, u)
            worth *= self.feasible.ratios(stocks, controls, self.year, outcomes)
        return self.mean(worth), self.excess(rows, u)

    def tangents(self, arguments: list[Array]) -> list[Array]:
        """The gradient, any intercept and the Hessian of ρ·V at next year's stocks, by row of the `arguments`."""
        after = call(self.functions.outcome, *arguments)[0]
        slopes, bends = (self.rho * part.reshape(len(after), -1) for part in self.later.derivatives(after))
        intercept = np.empty((len(after), 0))
        if self.feasible.problem.spec.draws:
            intercept = (self.rho * self.later(after) - np.einsum("ij,ij->i", slopes, after))[:, None]
        return [slopes, intercept, bends]

    def derivatives(self, rows: Indices, u: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The worth's gradient, the Lagrangian's Hessian and the constraints' Jacobian, in the controls `u`."""
        arguments = self.in_outcomes(rows, u)
        gradient, hessian = map(self.mean, call(self.functions.of_controls, *arguments, *self.tangents(arguments)))
        found = call(self.functions.of_constraints, self.stocks[rows], u, *self._parameters, multipliers)
        jacobian, curvature = (np.nan_to_num(part, posinf=0, neginf=0) for part in found)
        jacobian = jacobian.reshape(*multipliers.shape, u.shape[1])
        jacobian[:, self.feasible.lapsed(self.year)] = 0
        return gradient, (hessian - curvature).reshape(*u.shape, u.shape[1]), jacobian

    def maximum(self, start: Array, barrier: float) -> Maximum:
        """The solution near the controls `start`. A smaller first weight of the `barrier` stays closer to them."""
        feasible = self.feasible
        rows = np.arange(len(start))
        if feasible.transition.k == len(feasible.transition.options):
            return Maximum(start, np.zeros_like(self.allowance), np.ones(len(start), dtype=bool))
        spans = feasible.spans(self.stocks, self.year)
        spans = np.minimum(spans, np.maximum(4 * feasible.sizes.controls, np.abs(start)))
        low, high = bounds = feasible.transition.control_bounds(self.year)
        start = start.clip(low + 10 * barrier * spans, high - 10 * barrier * spans)
        if len(self.owners) > 1:
            # Players' starts are not projected, and together they may take more than there is.
            for _ in range(40):
                worth, excess = self.values(rows, start[rows])
                rows = rows[~np.isfinite(worth + excess.sum(axis=1))]
                if not len(rows):
                    break
                start[rows] = 0.7 * start[rows] + 0.3 * feasible.transition.idle(self.year)
        return maximize(self, start, bounds, spans, feasible.constraints.equalities, barrier)

    def costs(self, controls: Array, multipliers: Array) -> Array:
        """What the constraints with these `multipliers` take from one more unit of each stock and then each control."""
        costs = call(self.functions.costs, self.stocks, controls, *self._parameters, multipliers)[0]
        return np.where(multipliers.any(axis=1, keepdims=True), costs, 0)

    def prices(self, controls: Array, multipliers: Array) -> Array:
        """∂V/∂stock for one decision maker, by the envelope theorem: the Lagrangian's slope at these `controls`."""
        arguments = self.in_outcomes(slice(None), controls)
        worth = self.mean(call(self.functions.of_stocks, *arguments, *self.tangents(arguments)[:2])[0])
        return worth - self.costs(controls, multipliers)[:, : self.stocks.shape[1]]
