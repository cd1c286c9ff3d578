"""The derivatives of a result's numbers by its parameters, from the optimality conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.conditions.point import evidence_of
from harvestopt.errors import InputError, unknown
from harvestopt.kkt.multipliers import Multipliers
from harvestopt.kkt.tangent import Move, Tangent, times
from harvestopt.modeling.records import Spec
from harvestopt.optimization.prices import loosening, settle
from harvestopt.optimization.record import SolutionRecord
from harvestopt.optimization.solve import Evidence
from harvestopt.sensitivity.shifts import Shift, shifts
from harvestopt.solvers.compiled import Array, Indices, Mask

STATUSES = ("smooth", "one-sided", "kink", "jump", "not unique")
SMOOTH, ONE_SIDED, KINK, JUMP, NOT_UNIQUE = range(5)
_CORNERS = 24


@dataclass(frozen=True, eq=False)
class Responses:
    """The arrays have a row for each of the result's numbers, and a column for each parameter."""

    result: SolutionRecord
    parameters: dict[str, float]
    keys: list[tuple[str, int | None]]
    """Each number's name and year. The objective has no year."""
    values: Array
    below: Array
    above: Array
    """The derivatives from the left and from the right; NaN where there is none."""
    statuses: Indices

    @property
    def derivatives(self) -> Array:
        return np.where(self.statuses <= ONE_SIDED, np.where(np.isnan(self.above), self.below, self.above), np.nan)

    def relative(self, derivatives: Array) -> Array:
        """Elasticities. A number that is 0 has none."""
        values = np.where(self.values == 0, np.nan, self.values)
        return derivatives * np.array(list(self.parameters.values())) / values[:, None] + 0.0


def chosen(spec: Spec, asked: Sequence[str]) -> list[str]:
    """The parameters that were asked for, or else all."""
    for name in asked:
        if not isinstance(name, str) or name not in spec.parameters:
            raise InputError(unknown("parameter", name, spec.parameters))
    if not spec.parameters:
        raise InputError("The model has no parameter. Declare the numbers of interest with model.parameter(...).")
    return list(asked or spec.parameters)


def responses(result: SolutionRecord, asked: Sequence[str] = ()) -> Responses:
    evidence = evidence_of(result, "sensitivities")
    problem = evidence.study.problem
    parameters = {name: problem.values[name][-1] for name in chosen(problem.spec, asked)}
    answer = _Answer(result, evidence)
    columns = [
        answer.both_sides(shift, 1 / abs(value) if value else 0.0)
        for shift, value in zip(shifts(problem, list(parameters)), parameters.values(), strict=True)
    ]
    kept = ~np.isnan(answer.values)
    below, above, statuses = (np.transpose(part)[kept] for part in zip(*columns, strict=True))
    keys = [key for key, keep in zip(answer.keys, kept, strict=True) if keep]
    return Responses(result, parameters, keys, answer.values[kept], below, above, statuses)


class _Answer:
    """A result's totals, values and prices as one vector, and how that moves."""

    def __init__(self, result: SolutionRecord, evidence: Evidence) -> None:
        optimum = settle(evidence.plan.optimum)[0]
        self.instance = instance = optimum.instance
        if not instance.frame.cyclic:
            # Scales that follow a dwindling herd down would make its late prices look like 0.
            scales = instance.scales(evidence.study.sizes, optimum.x, optimum.p)
            optimum = replace(optimum, state=replace(optimum.state.conditions, scales=scales).at(optimum.z))
        self.optimum = optimum
        self.terminal = evidence.plan.terminal
        self.far = Tangent(settle(self.terminal.optimum)[0].state) if self.terminal else None
        self.years = years = len(next(iter(result.values.values())))
        totals = {"objective": result.objective}
        if result.present_value is not None and "present_value" not in result.entries:
            totals["present_value"] = result.present_value
        self.totals = len(totals)
        series = {**{name: result.values[name] for name in instance.names}, **result.prices}
        self.keys: list[tuple[str, int | None]] = [(name, None) for name in totals]
        self.keys += [(name, year) for name in series for year in range(years)]
        self.values = np.concatenate([list(totals.values()), *series.values()])
        self.rows = np.concatenate([instance.prices[name].rows[:years] for name in result.prices])
        self.signs = loosening(optimum, self.rows)
        self.prices = self.values[-len(self.rows) :]
        self.corners = self._corners(result)

    def _reported(self, z: Array) -> Mask:
        """Which prices have their reported values at z."""
        gaps = np.abs(z[self.rows] * self.signs - self.prices)
        return ~(gaps > 1e-7 * self.optimum.state.z_scale[0, self.rows])

    def _corners(self, result: SolutionRecord) -> list[Tangent]:
        """Sets of valid duals, among which each price that is not unique is at its reported end."""
        state = self.optimum.state
        if not result.ranges:
            return [Tangent(state)]
        ends = np.concatenate([result.ranges.get(name, np.zeros((self.years, 2))) for name in result.prices])
        ways = np.where(np.isfinite(ends[:, 0]), 1, np.where(np.isfinite(ends[:, 1]), -1, 0)) * self.signs
        ways *= (ends[:, 0] < ends[:, 1]) * np.linspace(2, 1, len(ways))
        multipliers, corners, stuck = Multipliers(state), list[Tangent](), False
        while not corners or (ways.any() and len(corners) < _CORNERS):
            wanted, costs = np.flatnonzero(ways)[: 1 if stuck else None], np.zeros(state.pattern.size)
            costs[self.rows[wanted]] = ways[wanted]
            z = multipliers.lowest(costs)
            corners.append(Tangent(state.conditions.at(z)))
            stuck = not self._reported(z)[wanted].any()
            ways[self._reported(z)] = 0
        return corners

    @np.errstate(all="ignore")
    def both_sides(self, shift: Shift, least: float) -> tuple[Array, Array, Indices]:
        nothing = np.full(len(self.values), np.nan)
        (below, before, noise), (above, after, more) = (
            self._side(shift, side, least)
            if shift.allows(side, path=not self.instance.frame.cyclic)
            else (nothing, np.full(len(nothing), ONE_SIDED), nothing)
            for side in (-1, 1)
        )
        kinked = np.abs(above - below) > 1e-6 * np.abs(above) + 1e3 * (noise + more)
        return below, above, np.maximum(np.maximum(before, after), KINK * kinked)

    def _side(self, shift: Shift, side: int, least: float) -> tuple[Array, Indices, Array]:
        """The derivatives on one side, their statuses, and their rounding errors."""
        dp, count = side * shift.of(self.instance), len(self.values)
        moves = (
            [corner.move(dp, least) for corner in self.corners] if self._move_end(dp, shift, side, least) else [None]
        )
        first = moves[0]
        if first is None:
            return np.full(count, np.nan), np.full(count, JUMP), np.zeros(count)
        slopes, state, n = first.tangent.slopes, self.optimum.state, self.optimum.state.n
        fading = side * shift.fading(np.arange(self.instance.frame.years + 1.0)) * (not self.instance.frame.cyclic)
        values = self._laid_out(times(slopes.report_x, first.dz[:n]) + times(slopes.report_p, dp))
        gains = np.append(self.optimum.gains, self.optimum.end_value)
        values[: self.totals] += self._totals(fading * gains)
        sizes = self._laid_out(np.nan_to_num(abs(slopes.report_x) @ state.z_scale[0, :n], posinf=0))
        loose = np.abs(self._laid_out(times(slopes.report_x, first.free[:n]))) > 1e-6 * sizes
        # A control that is reported as 0 for want of animals takes its true rate as soon as there are some.
        woken = (
            self._laid_out(times(abs(slopes.report_x), np.where(first.woken[:n], np.abs(self.optimum.x), 0)))
            > 1e-12 * sizes
        )
        marks = np.where(loose, NOT_UNIQUE, np.where(woken | ~np.isfinite(values), JUMP, SMOOTH))

        prices, flags = self._prices(moves, fading)
        numbers, statuses = np.concatenate([values, prices]), np.concatenate([marks, flags])
        noise = 1e-11 * first.unit * np.concatenate([sizes, state.z_scale[0, self.rows]])
        numbers = np.where(np.abs(numbers) <= noise, 0, side * numbers)
        return np.where(statuses == SMOOTH, numbers, np.nan), statuses, noise

    def _prices(self, moves: Sequence[Move | None], fading: Array) -> tuple[Array, Indices]:
        rows, prices = self.rows, np.full(len(self.rows), np.nan)
        statuses = np.full(len(rows), NOT_UNIQUE)
        for corner, move in zip(self.corners, moves, strict=True):
            z = move.tangent.state.z[0] if move else np.full(corner.state.pattern.size, np.inf)
            statuses[self._reported(corner.state.z[0]) & ~self._reported(z)] = JUMP
            if move:
                # The move holds the weights still, but a current value is a dual over its discount factor.
                slopes = (move.dz[rows] - z[rows] * fading[self.instance.dates[rows]]) * self.signs
                prices = np.where(np.isnan(prices) & self._reported(z) & (move.free[rows] == 0), slopes, prices)
        return prices, np.where(np.isnan(prices), statuses, SMOOTH)

    def _laid_out(self, report: Array) -> Array:
        """The totals and the values, from numbers in the order of the program's report."""
        years, width = self.instance.frame.years, len(self.instance.names) + 1
        table = report[: years * width].reshape(years, width)
        return np.concatenate([self._totals(np.append(table[:, -1], report[-1])), table[: self.years, :-1].T.ravel()])

    def _totals(self, gains: Array) -> Array:
        """The objective and the present value, from each year's gain and then the end value."""
        if self.instance.frame.cyclic:
            return np.array([gains[:-1].mean()])
        worth = gains * self.instance.frame.problem.rho ** np.arange(len(gains))
        return np.array([worth[: self.years].sum(), worth.sum()][: self.totals])

    def _move_end(self, dp: Array, shift: Shift, side: int, least: float) -> bool:
        """Let the end value in dp follow the long run that it is tied to. False if that jumps."""
        terminal, instance = self.terminal, self.instance
        if not (terminal and self.far):
            return True
        cycle, last = terminal.optimum.instance, instance.frame.years
        direct = side * shift.of(cycle)
        move = self.far.move(direct, least)
        if move is None:
            return False
        slopes, width = move.tangent.slopes, len(cycle.names) + 1
        report = times(slopes.report_x, move.dz[: cycle.program.n]) + times(slopes.report_p, direct)
        rho, ahead, worth = instance.frame.problem.rho, np.arange(terminal.period), 0.0
        if rho < 1:
            # worth = Σ ρ^t·gain_t / (1 − ρ^period)
            rows, again = terminal.rows(last + ahead), rho**terminal.period
            gains = report[width - 1 :: width][rows] + terminal.optimum.gains[rows] * side * shift.fading(ahead)
            worth = float(gains @ rho**ahead + terminal.worth(last) * again * side * shift.fading(terminal.period))
            worth /= 1 - again
        trajectory, row = cycle.trajectory(move.dz), terminal.rows(last)
        assert trajectory.prices is not None
        changes = {"worth": np.array(worth), "stock": trajectory.stocks[row], "price": trajectory.prices[row]}
        for name, change in changes.items():
            dp[instance.program.index(instance.own.component(f"end_{name}").values())] = change
        return True
