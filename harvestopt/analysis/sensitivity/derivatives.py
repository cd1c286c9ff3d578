"""The derivatives of a result's numbers by its parameters, with no further solve.

At an optimum the active Karush–Kuhn–Tucker conditions F(z, p) = 0 hold, where z has the variables and the duals. By the
implicit function theorem, F_z·dz = −F_p·dp (Fiacco, 1976). Where a constraint is just about to bind or to let go, the
active set depends on the direction of dp, so each parameter is moved both down and up. `Tangent` solves those systems,
and this module turns their solutions into derivatives of the reported numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np

from harvestopt.analysis.protocol import evidence_of
from harvestopt.analysis.sensitivity.perturbations import Perturbation, perturbations
from harvestopt.errors import InputError, unknown
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.multipliers import Multipliers
from harvestopt.numerics.kkt.tangent import Direction, Tangent, times
from harvestopt.paths.optimization.prices import loosening, settle
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import Evidence
from harvestopt.paths.optimization.summary import with_copies

STATUSES = ("smooth", "one-sided", "kink", "jump", "not unique")
SMOOTH, ONE_SIDED, KINK, JUMP, NOT_UNIQUE = range(len(STATUSES))
"""The places in STATUSES. Where the two sides of a derivative differ in status, the later one counts."""
_MOST_CORNERS = 24
_ROUNDING = 1e-11
"""The rounding error of a derivative, as a share of its typical size."""


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The derivatives of a solution. The arrays have a row for each of its numbers, and a column for each parameter."""

    solution: SolutionRecord
    parameters: dict[str, float]
    keys: Sequence[tuple[str, float | None]]
    """Each number's name and year. The objective has no year."""
    values: Array
    left: Array
    right: Array
    """The derivatives from the left and from the right. They are NaN where there is none."""
    statuses: Indices

    @property
    def derivatives(self) -> Array:
        """The derivatives. They are NaN at a kink or a jump, and for a number that is not unique."""
        return np.where(self.statuses <= ONE_SIDED, np.where(np.isnan(self.right), self.left, self.right), np.nan)

    @property
    def elasticities(self) -> Array:
        """The derivatives, times the parameter and divided by the number. They are NaN for a number that is 0."""
        values = np.where(self.values == 0, np.nan, self.values)
        return self.derivatives * list(self.parameters.values()) / values[:, None] + 0.0

    @property
    def subject(self) -> str:
        """What was differentiated, in words."""
        return self.solution.kind.replace("steady", "steady state")

    @property
    def rows(self) -> dict[str, list[int]]:
        """The rows of each name, by year."""
        found: dict[str, list[int]] = {}
        for row, (name, _) in enumerate(self.keys):
            found.setdefault(name, []).append(row)
        return found


def differentiate(result: SolutionRecord, asked: Sequence[str] = ()) -> Jacobian:
    """The derivatives of a `result` by the parameters that are `asked` for, or else by all."""
    evidence = evidence_of(result, "sensitivities")
    problem = evidence.problem
    known = [name for name in problem.spec.parameters if name != problem.spec.time]
    for name in asked:
        if not isinstance(name, str) or name not in known:
            raise InputError(unknown("parameter", name, known))
    if not known:
        raise InputError("The model has no parameter. Declare the numbers of interest with model.parameter(...).")
    if problem.spec.is_continuous:
        return result.evidence.jacobian(result, asked or known)
    parameters = {name: problem.values[name][-1] for name in asked or known}
    linearization = _Linearization(with_copies(result, problem), evidence)
    columns = map(linearization.both_sides, perturbations(evidence.study, list(parameters)))
    keys = linearization.keys
    kept = ~np.isnan(linearization.values) & [name not in problem.copies for name, _ in keys]
    left, right, statuses = (np.transpose(part)[kept] for part in zip(*columns, strict=True))
    return Jacobian(result, parameters, list(compress(keys, kept)), linearization.values[kept], left, right, statuses)


class _Linearization:
    """A result's numbers as one vector, and how that vector moves with a parameter.

    First come the totals, which are the objective and perhaps the present value. The values by name and year follow,
    and then the prices.
    """

    def __init__(self, result: SolutionRecord, evidence: Evidence) -> None:
        optimum, _ = settle(evidence.plan.optimum)
        self.instance = instance = optimum.instance
        self.frame = instance.frame
        if not self.frame.cyclic:
            # Scales that follow a decaying stock down would make its late prices look like 0.
            scales = instance.scales(evidence.study.sizes, optimum.x, optimum.p)
            optimum = replace(optimum, state=replace(optimum.state.conditions, scales=scales).at(optimum.z))
        self.optimum = optimum
        self.scale = optimum.state.z_scale[0]
        self.terminal = evidence.plan.terminal
        if self.terminal:
            self.long_run = Tangent(settle(self.terminal.optimum)[0].state)

        totals = {"objective": result.objective}
        if result.present_value is not None and "present_value" not in result.entries:
            totals["present_value"] = result.present_value
        self.total_count = len(totals)
        series = {**{name: result.values[name] for name in instance.names}, **result.prices}
        self.years = len(series[instance.names[0]])
        self.keys: list[tuple[str, int | None]] = [*product(totals, [None]), *product(series, range(self.years))]
        self.values = np.hstack([*totals.values(), *series.values()])
        self.rows = np.concatenate([instance.prices[name].rows[: self.years] for name in result.prices])
        """The constraint whose dual gives each price."""
        self.signs = loosening(optimum, self.rows)
        self.prices = self.values[-len(self.rows) :]
        self.corners = self._corners(result)

    def _is_reported(self, z: Array) -> Mask:
        """Which prices have their reported values among the duals of `z`."""
        return ~(abs(z[self.rows] * self.signs - self.prices) > 1e-7 * self.scale[self.rows])

    def _corners(self, result: SolutionRecord) -> list[Tangent]:
        """The linearisations at some corners of the set of valid duals.

        A price with a range gets the derivative of the end that is reported. No one corner need have all prices at
        those ends, so corners are added until each price is at its end in one of them.
        """
        state = self.optimum.state
        if not result.ranges:
            return [Tangent(state)]
        low, high = np.concatenate([result.ranges.get(name, np.zeros((self.years, 2))) for name in result.prices]).T
        # To reach its reported end, a price is pushed down, or up if it has no lower end. Earlier ones count more.
        pushes = np.select([np.isfinite(low), np.isfinite(high)], [1, -1]) * self.signs * np.linspace(2, 1, len(low))
        waiting = np.flatnonzero(pushes * (low < high))
        pushed = waiting
        multipliers = Multipliers(state)
        corners = []
        for _ in range(_MOST_CORNERS):
            costs = np.zeros(len(self.scale))
            costs[self.rows[pushed]] = pushes[pushed]
            z = multipliers.lowest(costs)
            corners.append(Tangent(state.conditions.at(z)))
            reached = self._is_reported(z)
            waiting = waiting[~reached[waiting]]
            if not waiting.size:
                break
            # Prices that hold each other back are pushed one at a time.
            pushed = waiting if reached[pushed].any() else waiting[:1]
        return corners

    @np.errstate(all="ignore")
    def both_sides(self, perturbation: Perturbation) -> tuple[Array, Array, Indices]:
        """The derivatives from the left and from the right, and their statuses."""
        sides = [self._one_side(perturbation, side) for side in (-1, 1)]
        (left, right), statuses, errors = zip(*sides, strict=True)
        is_kink = abs(right - left) > 1e-6 * abs(right) + 1e3 * sum(errors)
        return left, right, np.max([*statuses, np.where(is_kink, KINK, SMOOTH)], axis=0)

    def _one_side(self, perturbation: Perturbation, side: int) -> tuple[Array, Indices, Array]:
        """The derivatives to one `side`, which is −1 or 1, with their statuses and their rounding errors."""
        count = len(self.values)
        undefined = np.full(count, np.nan)
        if not perturbation.allows(side, cyclic=self.frame.cyclic):
            return undefined, np.full(count, ONE_SIDED), undefined
        # A move that is mere rounding error is measured against the inverse of the parameter's size.
        least = 1 / abs(perturbation.value or np.inf)
        dp = side * perturbation.of(self.instance)
        moves = []
        if self._move_end_value(dp, perturbation, side, least):
            moves = [corner.move(dp, least) for corner in self.corners]
        if not (moves and moves[0]):
            return undefined, np.full(count, JUMP), undefined
        move = moves[0]
        discounting = np.zeros(self.frame.years + 1)
        if not self.frame.cyclic:
            discounting = side * perturbation.discounting(len(discounting))

        # The variables, and so the values, are the same in every corner.
        n = self.optimum.state.n
        by_variables = move.tangent.slopes.report_x
        values = self._laid_out(_report_change(move, dp))
        values[: self.total_count] += self._totals(discounting * np.append(self.optimum.gains, self.optimum.end_value))
        sizes = self._laid_out(np.nan_to_num(abs(by_variables) @ self.scale[:n], posinf=0))
        is_open = abs(self._laid_out(times(by_variables, move.free[:n]))) > 1e-6 * sizes
        # A control that is reported as 0 for want of animals takes its true rate as soon as there are some.
        jumps = self._laid_out(times(abs(by_variables), move.woken[:n] * abs(self.optimum.x))) > 1e-12 * sizes
        statuses = np.select([is_open, jumps | ~np.isfinite(values)], [NOT_UNIQUE, JUMP], SMOOTH)

        prices, price_statuses = self._price_changes(moves, discounting)
        changes = np.append(values, prices)
        statuses = np.append(statuses, price_statuses)
        errors = _ROUNDING * move.unit * np.append(sizes, self.scale[self.rows])
        derivatives = np.where(abs(changes) <= errors, 0, side * changes)
        return np.where(statuses == SMOOTH, derivatives, np.nan), statuses, errors

    def _price_changes(self, moves: Sequence[Direction | None], discounting: Array) -> tuple[Array, Indices]:
        """Each price's change, from the first corner whose move starts at the reported price; and its status."""
        rows = self.rows
        changes = np.full(len(rows), np.nan)
        statuses = np.full(len(rows), NOT_UNIQUE)
        for corner, move in zip(self.corners, moves, strict=True):
            jumps = self._is_reported(corner.state.z[0])
            if move:
                z = move.tangent.state.z[0]
                stays = self._is_reported(z)
                jumps &= ~stays
                # The move keeps the discount factors fixed, but a current value is a dual over its discount factor.
                slopes = (move.dz[rows] - z[rows] * discounting[self.instance.dates[rows]]) * self.signs
                changes = np.where(np.isnan(changes) & stays & (move.free[rows] == 0), slopes, changes)
            statuses[jumps] = JUMP
        return changes, np.where(np.isnan(changes), statuses, SMOOTH)

    def _laid_out(self, report: Array) -> Array:
        """The totals and the values, from a program's `report`. That has a row for each year, with the gain last."""
        years = self.frame.years
        table = report[: years * (len(self.instance.names) + 1)].reshape(years, -1)
        return np.append(self._totals(np.append(table[:, -1], report[-1])), table[: self.years, :-1].T)

    def _totals(self, gains: Array) -> Array:
        """The objective and the present value, from `gains` that hold each year's gain and then the end value."""
        if self.frame.cyclic:
            return gains[:-1].mean(keepdims=True)
        worth = gains * self.frame.problem.discounting.factors(np.arange(len(gains)))
        return np.array([worth[: self.years].sum(), worth.sum()][: self.total_count])

    def _move_end_value(self, dp: Array, perturbation: Perturbation, side: int, least: float) -> bool:
        """Put into `dp` how an endless path's end value follows its long run. It is False if the long run jumps."""
        terminal = self.terminal
        if not terminal:
            return True
        cycle = terminal.optimum.instance
        cycle_dp = side * perturbation.of(cycle)
        move = self.long_run.move(cycle_dp, least)
        if move is None:
            return False
        last = self.frame.years
        rho = self.frame.problem.rho
        worth = 0.0
        if rho < 1:
            # With the period P, differentiate worth = Σ ρ^t·gain(t) + ρ^P·worth, where t runs from 0 to P − 1.
            ahead = np.arange(terminal.period + 1)
            rows = terminal.rows(last + ahead[:-1])
            width = len(cycle.names) + 1
            gain_changes = _report_change(move, cycle_dp)[width - 1 :: width][rows]
            flows = np.append(terminal.optimum.gains[rows], terminal.worth(last))
            changes = np.append(gain_changes, 0) - flows * side * ahead * rho * perturbation.rates[-1]
            worth = changes @ rho**ahead / (1 - rho**terminal.period)
        row = terminal.rows(last)
        own = self.instance.own
        places = self.instance.program.index([own.end_worth, *own.end_stock.values(), *own.end_price.values()])
        dp[places] = np.hstack([worth, move.dz[cycle.stocks[row]], move.dz[cycle.equations[row]]])
        return True


def _report_change(move: Direction, dp: Array) -> Array:
    """The change in a program's report, when its parameters change by `dp` and its variables follow the `move`."""
    slopes = move.tangent.slopes
    return times(slopes.report_x, move.dz[: move.tangent.state.n]) + times(slopes.report_p, dp)
