"""The Bellman operator on a spline, with exact maximisation: the collocation method."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvestopt.bellman.bellman import Bellman, Choice, Quadrature, better
from harvestopt.dynamics.feasible import FeasibleSet, SharePolicy
from harvestopt.dynamics.trajectory import Move
from harvestopt.numerics.compiled import Array, Indices, Mask, call
from harvestopt.numerics.distributions import merged
from harvestopt.numerics.kkt.interior_point import Maximum, maximize
from harvestopt.numerics.spline import SplineGrid

_IMPROVEMENTS, _PATIENCE = 20, 4
"""The most rounds of policy iteration; and the most in a row in which V moves no less than it has before."""
_SCANNED, _ROUGH = 33, 12
"""A scan only gives a start, and takes so many controls and outcomes."""
_AT_ONCE = 100_000
"""The most pairs of stocks and outcomes in one batch."""
_TRUSTED = 0.2
"""So far beyond its edges, as a share of its width, a spline's tangent is taken at its word."""
_FINE = 0.1
"""The fine for a violation, as a share of the penalty that steers the choice within one year."""
_PUSH, _BARRIER = 1e-5, 1e-4
_DENSE = 3000
"""Up to so many nodes, a dense solve takes over where the iterative one fails."""


class Decision(NamedTuple):
    """The best controls at rows of stocks, and what follows from them."""

    shares: Array
    move: Move
    """With the expected gain, and a row of next year's stocks for each outcome."""
    value: Array
    prices: Array
    """∂V/∂stock, by the envelope theorem."""
    multipliers: Array
    """Of the feasible set's constraints."""
    exact: Mask
    """Whether the optimality conditions are met."""

    def at(self, rows: Mask) -> "Decision":
        """Some of the `rows`."""

        def taken(part: Any) -> Any:
            return Move(*map(taken, part)) if part is self.move else part[rows.repeat(len(part) // len(rows))]

        return Decision(*map(taken, self))

    def put(self, rows: Mask, other: "Decision") -> None:
        """Replace some `rows` by those of an `other`."""
        for name, own in self._asdict().items():
            pairs = zip(own, other.move, strict=True) if name == "move" else [(own, getattr(other, name))]
            for part, new in pairs:
                part[rows.repeat(len(part) // len(rows))] = new


class Derivatives:
    """The compiled derivatives of a year under shocks, which the operators of all grids share."""

    def __init__(self, feasible: FeasibleSet) -> None:
        self.feasible, n = feasible, feasible.transition.n
        x, u, p, outcome = feasible.constraints.outcome.sx_in()
        after, gain = feasible.constraints.outcome(x, u, p, outcome)
        slope, bend = ca.SX.sym("slope", n), ca.SX.sym("bend", n, n)
        worth, effects = gain + ca.dot(slope, after), ca.jacobian(after, u)
        hessian, gradient = ca.hessian(worth, u)
        self.of_controls = _dense(
            [x, u, p, outcome, slope, ca.vec(bend)], gradient, hessian + effects.T @ bend @ effects
        )
        self.of_stocks = _dense([x, u, p, outcome, slope], ca.gradient(worth, x))
        x, u, now, then = arguments = feasible.constraints.symbolic.sx_in()
        constraints = feasible.constraints.symbolic(*arguments)[2]
        multipliers = ca.SX.sym("multipliers", constraints.numel())
        weighted = ca.dot(multipliers, constraints)
        self.constraints = _dense(arguments, constraints)
        self.of_constraints = _dense(
            [*arguments, multipliers], ca.jacobian(constraints, u).T, ca.hessian(weighted, u)[0]
        )
        self.pulls = _dense([x, u, now, then, multipliers], ca.gradient(weighted, ca.vertcat(x, u)))
        """∂(multipliers·constraints)/∂(stocks, controls)."""


def _dense(arguments: Sequence[ca.SX], *outputs: ca.SX) -> ca.Function:
    return ca.Function("derivatives", arguments, [ca.densify(output) for output in outputs], {"cse": True})


class SplineBellman(Bellman):
    """The operator for a value function that is a spline. Its maximum is exact, and local but for a scan.

    Parameters
    ----------
    derivatives : Derivatives
        Those of the year.
    grid : SplineGrid
        The nodes.
    quadrature : callable
        From a year to its outcomes.
    fined : bool
        Whether V counts a fine where no control is feasible, so that earlier years keep away from there. It gives V a
        kink, and is wanted only if they would not do so anyway.
    """

    grid: SplineGrid

    def __init__(self, derivatives: Derivatives, grid: SplineGrid, quadrature: Quadrature, fined: bool = False) -> None:
        super().__init__(derivatives.feasible, grid, _SCANNED, quadrature)
        self.rough = Bellman(self.feasible, grid, _SCANNED, cache(lambda year: merged(quadrature(year), _ROUGH)))
        self.derivatives, self.rho = derivatives, derivatives.feasible.transition.problem.rho
        self.fine = _FINE * self.penalty * fined
        self.settled = False
        """Whether policy iteration has converged."""
        self.mean_gain = np.nan
        """With no discounting, V is relative to the initial stocks, and this is the long run's yearly gain."""

    def extrapolation_charge(self, later: Array, stocks: Array) -> tuple[Array, Array, Array]:
        """A charge on rows of `stocks` far beyond the grid, with its first and second derivative along each stock.

        Without it, the maximum seeks out whatever a tangent overrates, and policy iteration can diverge. It steers the
        choice, and is no part of the value.
        """
        grid, width = self.grid, self.grid.high - self.grid.low
        far = (stocks - stocks.clip(grid.low - _TRUSTED * width, grid.high + _TRUSTED * width)) / width
        if not far.any():
            return far[:, 0], far, far
        ranges = np.array([np.ptp(later.reshape(grid.shape), axis=j).mean() for j in range(len(width))])
        return far**2 @ ranges, 2 * ranges * far / width, 2 * ranges * (far != 0) / width**2

    def value_of(self, move: Move, year: int, later: Array) -> Array:
        """What the maximum goes by."""
        return super().value_of(move, year, later) - self.expectation(
            self.extrapolation_charge(later, move.after)[0], year
        )

    def scanned_within(self, stocks: Array, year: int, later: Array) -> Array:
        """The best scanned shares that keep the stocks on the grid: a tangent is no guide to what lies far off."""
        best, scanner = [], self.rough
        for rows in np.array_split(stocks, 1 + len(stocks) * _SCANNED * _ROUGH // (4 * _AT_ONCE)):
            move = scanner._moves(rows, self.scanned, year)
            off = ~self.grid.covers(move.after)
            values = scanner.value_of(move, year, later) - self.penalty * (scanner.expectation(off, year) > 0.1)
            best.append(self.scanned[values.reshape(len(rows), -1).argmax(axis=1)])
        return np.concatenate(best)

    def decide(
        self, stocks: Array, starts: Sequence[Array], year: int, later: Array, barrier: float = _BARRIER
    ) -> Decision:
        """The local maximum at rows of `stocks`, from the best of some `starts` for their shares."""
        parts, shares = [], np.stack(starts, axis=1)
        pairs = len(stocks) * len(self.quadrature(year).probabilities)
        for rows in np.array_split(np.arange(len(stocks)), min(1 + pairs // _AT_ONCE, len(stocks))):
            start = self.best_of(stocks[rows], shares[rows], year, later)
            parts.append(self._polished(stocks[rows], start, year, later, barrier))
        chosen, moves, *rest = zip(*parts, strict=True)
        move = Move(*map(np.concatenate, zip(*moves, strict=True)))
        return Decision(np.concatenate(chosen), move, *map(np.concatenate, rest))

    @np.errstate(all="ignore")
    def _polished(self, stocks: Array, start: Choice, year: int, later: Array, barrier: float) -> Decision:
        programs = OneYear(self, stocks, year, later)
        found = programs.maximum(start.shares, barrier)
        # The method stops just inside a constraint that binds. From just outside, the projection lands exactly on it.
        outward = programs.pulls(found.u, found.multipliers)[:, stocks.shape[1] :] * self.feasible.spans(stocks, year)
        push = np.nan_to_num(_PUSH * outward / np.abs(outward).max(axis=1, keepdims=True, initial=0))
        pushed, plain = (
            self.feasible.shares(stocks, found.u + share * self.feasible.spans(stocks, year), year)
            for share in (push, 0)
        )
        choice = self.best_of(stocks, np.stack([pushed, plain], axis=1), year, later)
        exact = found.converged & (choice.value >= start.value - 1e-9 * (np.abs(start.value) + 1e-6 * self.penalty))
        choice = better(start, Choice(choice.shares, np.where(exact, np.inf, choice.value)))
        move = self._moves(stocks, choice.shares[:, None], year)
        value = (
            move.gain
            - self.fine * move.violation
            + self.rho * self.expectation(self.grid.interpolate(later, move.after), year)
        )
        multipliers = np.where(exact[:, None], found.multipliers, 0)
        prices = programs.prices(move.controls, multipliers)
        exact &= move.violation == 0
        return Decision(choice.shares, move, value, prices, multipliers, exact)

    def _policy_evaluation(self, move: Move, year: int) -> Array:
        """The spline of the value of keeping one rule for ever: V = gain + ρ·E V(next) at the nodes.

        It solves for W = V − g/(1 − ρ), where g is W at the initial stocks. That system stays well conditioned as
        ρ goes to 1, where g is the mean gain.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        grid, size = self.grid, len(self.grid.nodes)
        following = self._following(move, year)
        at_start = grid.matrix(self.feasible.transition.initial[None])

        # Where an empty stock leaves the gain undefined, the linear first cell keeps the penalty from the spline.
        undefined = (move.violation >= 1) & ~grid.nodes.all(axis=1)
        gains = np.where(undefined, -(1 - self.rho) * self.penalty, move.gain - self.fine * move.violation)

        def applied(values: Array) -> Array:
            coefficients = grid.fitted(values)
            return np.asarray(values - self.rho * (following @ coefficients) + at_start @ coefficients)

        failed = True
        if len(grid.axes) > 1:
            system = LinearOperator((size, size), applied, dtype=float)
            values, failed = gmres(system, gains, rtol=1e-9, restart=100, maxiter=4)
            coefficients = grid.fitted(values)
        if failed and size <= _DENSE:
            system = (grid.matrix(grid.nodes) - self.rho * following).toarray() + at_start.toarray()
            try:
                coefficients = np.linalg.solve(system, gains)
            except np.linalg.LinAlgError:
                coefficients = np.linalg.lstsq(system, gains)[0]
        self.mean_gain = float((at_start @ coefficients)[0])
        return np.asarray(coefficients + (self.mean_gain / (1 - self.rho) if self.rho < 1 else -self.mean_gain))

    def solved_from(
        self, starts: Sequence[SharePolicy], tolerance: float, guess: Callable[[Array], Array] | None = None
    ) -> tuple[list[Array], list[Decision]]:
        """By year: the coefficients of the value function, and the decisions at the nodes.

        Parameters
        ----------
        starts : sequence of SharePolicy
            Rules whose shares the maximisation starts from.
        tolerance : float
            Policy iteration ends when V moves by less than this share.
        guess : callable, optional
            The long run's V at rows of stocks. The default is the value of the first start.
        """
        nodes, year = self.grid.nodes, self.feasible.last_change
        known = [start(year, nodes) for start in starts]
        if guess:
            later = self.grid.fitted(guess(nodes))
        else:
            later = self._policy_evaluation(self._moves(nodes, known[0][:, None], year), year)
        values, shares, scanning = self.grid.interpolate(later, nodes), known[0], True
        moves: list[float] = []
        while len(moves) < _IMPROVEMENTS and len(moves) - np.argmin([*moves, np.inf]) <= _PATIENCE:
            tried = known if scanning else []
            # With many controls a scan is too sparse to beat the shares of a good guess.
            if scanning and not (guess and self.feasible.transition.k > 2):
                tried = [*known, self.scanned_within(nodes, year, later)]
            decision = self.decide(nodes, [shares, *tried], year, later, _BARRIER if scanning else _BARRIER / 30)
            shares, later = decision.shares, self._policy_evaluation(decision.move, year)
            before, values = values, self.grid.interpolate(later, nodes)
            moves.append(np.abs(values - before).max())
            size = max(np.median(np.abs(values)), np.abs(decision.move.gain).mean())
            still = moves[-1] <= tolerance * size
            if still and (scanning or sum(moves) <= 30 * tolerance * size):
                self.settled = True
                break
            # The scan is made first, and again to confirm what the local steps have reached, if V has moved much since.
            scanning = still
        functions, decisions = [later], [decision]
        for year in reversed(range(self.feasible.last_change)):
            tried = [*(start(year, nodes) for start in starts), self.scanned_within(nodes, year, functions[-1])]
            decision = self.decide(nodes, tried, year, functions[-1])
            functions.append(self.grid.fitted(decision.value - self.mean_gain * (self.rho == 1)))
            decisions.append(decision)
        return functions[::-1], decisions[::-1]


class OneYear:
    """At each row of stocks: maximise E[gain + ρ·V(next)] over the controls, within the constraints.

    Parameters
    ----------
    operator : SplineBellman
        Its grid and its quadrature.
    stocks : array
        A row for each program.
    year : int
        Whose parameters and rules hold.
    later : array
        The coefficients of next year's V.
    allowance : array, optional
        By how much each constraint is loosened, by row.
    """

    def __init__(
        self, operator: SplineBellman, stocks: Array, year: int, later: Array, allowance: Array | None = None
    ) -> None:
        self.operator, self.stocks, self.year, self.later, self.allowance = operator, stocks, year, later, allowance
        self.feasible, self.functions = operator.feasible, operator.derivatives
        self.outcomes, self.parameters = operator.quadrature(year), self.feasible.parameters(year)
        self.lapsed = self.feasible.lapsed(year)

    def _arguments(self, stocks: Array, controls: Array) -> tuple[Array, ...]:
        """A row for each outcome of each program."""
        count = len(self.outcomes.values)
        outcomes, means = (
            np.tile(self.outcomes.values, (len(stocks), 1)),
            self.feasible.transition.parameters(self.year),
        )
        return stocks.repeat(count, axis=0), controls.repeat(count, axis=0), means, outcomes

    def _mean(self, values: Array) -> Array:
        return self.operator.expectation(values, self.year)

    def values(self, rows: Indices, u: Array) -> tuple[Array, Array]:
        """The expected worth, and the constraints."""
        after, gain = call(self.feasible.constraints.outcome, *self._arguments(self.stocks[rows], u))
        constraints = call(self.functions.constraints, self.stocks[rows], u, *self.parameters)[0]
        constraints -= 0 if self.allowance is None else self.allowance[rows]
        constraints[:, self.lapsed] = 0
        worth = gain[:, 0] + self.operator.rho * self.operator.grid.interpolate(self.later, after)
        return self._mean(worth - self.operator.extrapolation_charge(self.later, after)[0]), constraints

    def _slopes(self, arguments: tuple[Array, ...]) -> tuple[Array, Array]:
        after, rho = call(self.feasible.constraints.outcome, *arguments)[0], self.operator.rho
        slope, bend = self.operator.grid.derivatives(self.later, after)
        _, charge, steepening = self.operator.extrapolation_charge(self.later, after)
        bend = rho * bend.reshape(len(bend), -1)
        bend[:, :: after.shape[1] + 1] -= steepening
        return rho * slope - charge, bend

    def derivatives(self, rows: Indices, u: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """As the interior-point method takes them."""
        arguments, (count, k) = self._arguments(self.stocks[rows], u), u.shape
        gradient, hessian = map(self._mean, call(self.functions.of_controls, *arguments, *self._slopes(arguments)))
        jacobian, curved = call(self.functions.of_constraints, self.stocks[rows], u, *self.parameters, multipliers)
        jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0).reshape(count, multipliers.shape[1], k)
        jacobian[:, self.lapsed] = 0
        return gradient, (hessian - np.nan_to_num(curved, posinf=0, neginf=0)).reshape(count, k, k), jacobian

    def maximum(self, shares: Array, barrier: float = _BARRIER) -> Maximum:
        """The local maximum near some `shares`."""
        feasible, stocks, year = self.feasible, self.stocks, self.year
        start = feasible.step(stocks, shares, year).controls
        if not feasible.transition.k:
            return Maximum(
                start, np.zeros((len(stocks), len(feasible.constraints.equalities))), np.ones(len(stocks), dtype=bool)
            )
        spans = np.minimum(feasible.spans(stocks, year), np.maximum(4 * feasible.sizes.controls, np.abs(start)))
        return maximize(
            self, start, feasible.transition.control_bounds(year), spans, feasible.constraints.equalities, barrier
        )

    def pulls(self, controls: Array, multipliers: Array) -> Array:
        """What the constraints with these `multipliers` take from one more unit of each stock and control."""
        pulls = call(self.functions.pulls, self.stocks, controls, *self.parameters, multipliers)[0]
        return np.where(multipliers.any(axis=1, keepdims=True), pulls, 0)

    def prices(self, controls: Array, multipliers: Array) -> Array:
        """The derivatives of the Lagrangian by the stocks."""
        arguments = self._arguments(self.stocks, controls)
        worth = self._mean(call(self.functions.of_stocks, *arguments, self._slopes(arguments)[0])[0])
        return np.asarray(worth - self.pulls(controls, multipliers)[:, : self.stocks.shape[1]])
