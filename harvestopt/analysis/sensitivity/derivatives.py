"""The derivatives of a result's numbers by its parameters, from the optimality conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.analysis.point import evidence_of
from harvestopt.analysis.sensitivity.perturbations import Perturbation, perturbations
from harvestopt.errors import InputError, unknown
from harvestopt.model.records import Spec
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.kkt.multipliers import Multipliers
from harvestopt.numerics.kkt.tangent import Direction, Tangent, times
from harvestopt.paths.optimization.prices import loosening, settle
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import Evidence
from harvestopt.paths.optimization.summary import with_copies

STATUSES = ("smooth", "one-sided", "kink", "jump", "not unique")
SMOOTH, ONE_SIDED, KINK, JUMP, NOT_UNIQUE = range(5)
_CORNERS = 24


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The arrays have a row for each of the result's numbers, and a column for each parameter."""

    solution: SolutionRecord
    parameters: dict[str, float]
    keys: list[tuple[str, int | None]]
    """Each number's name and year. The objective has no year."""
    values: Array
    left: Array
    right: Array
    """The derivatives from the left and from the right; NaN where there is none."""
    statuses: Indices

    @property
    def derivatives(self) -> Array:
        """NaN at a kink or a jump, and for a number that is not unique."""
        return np.where(self.statuses <= ONE_SIDED, np.where(np.isnan(self.right), self.left, self.right), np.nan)

    @property
    def subject(self) -> str:
        """What was differentiated, in words."""
        return "steady state" if self.solution.kind == "steady" else self.solution.kind

    @property
    def elasticities(self) -> Array:
        """A number that is 0 has none."""
        values = np.where(self.values == 0, np.nan, self.values)
        return self.derivatives * np.array(list(self.parameters.values())) / values[:, None] + 0.0


def _chosen(spec: Spec, asked: Sequence[str]) -> list[str]:
    """The parameters that were asked for, or else all."""
    for name in asked:
        if not isinstance(name, str) or name not in spec.parameters:
            raise InputError(unknown("parameter", name, spec.parameters))
    if not spec.parameters:
        raise InputError("The model has no parameter. Declare the numbers of interest with model.parameter(...).")
    return list(asked or spec.parameters)


def differentiate(result: SolutionRecord, asked: Sequence[str] = ()) -> Jacobian:
    """By the implicit function theorem on the KKT conditions, from each side of each parameter."""
    evidence = evidence_of(result, "sensitivities")
    problem = evidence.study.problem
    parameters = {name: problem.values[name][-1] for name in _chosen(problem.spec, asked)}
    linearization = _Linearization(with_copies(result, problem), evidence)
    columns = [
        linearization.both_sides(perturbation.with_totals(evidence.study, abs(value)), 1 / abs(value) if value else 0.0)
        for perturbation, value in zip(perturbations(problem, list(parameters)), parameters.values(), strict=True)
    ]
    kept = ~np.isnan(linearization.values) & [name not in problem.copies for name, _ in linearization.keys]
    left, right, statuses = (np.transpose(part)[kept] for part in zip(*columns, strict=True))
    keys = [key for key, keep in zip(linearization.keys, kept, strict=True) if keep]
    return Jacobian(result, parameters, keys, linearization.values[kept], left, right, statuses)


class _Linearization:
    """A result's totals, values and prices as one vector, and how that moves."""

    def __init__(self, result: SolutionRecord, evidence: Evidence) -> None:
        optimum = settle(evidence.plan.optimum)[0]
        self.instance = instance = optimum.instance
        if not instance.frame.cyclic:
            # Scales that follow a decaying stock down would make its late prices look like 0.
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
    def both_sides(self, perturbation: Perturbation, least: float) -> tuple[Array, Array, Indices]:
        nothing = np.full(len(self.values), np.nan)
        (left, before, noise), (right, after, more) = (
            self._side(perturbation, side, least)
            if perturbation.allows(side, path=not self.instance.frame.cyclic)
            else (nothing, np.full(len(nothing), ONE_SIDED), nothing)
            for side in (-1, 1)
        )
        kinked = np.abs(right - left) > 1e-6 * np.abs(right) + 1e3 * (noise + more)
        return left, right, np.maximum(np.maximum(before, after), KINK * kinked)

    def _side(self, perturbation: Perturbation, side: int, least: float) -> tuple[Array, Indices, Array]:
        """The derivatives on one side, their statuses, and their rounding errors."""
        dp, count = side * perturbation.of(self.instance), len(self.values)
        moves = (
            [corner.move(dp, least) for corner in self.corners]
            if self._move_end(dp, perturbation, side, least)
            else [None]
        )
        first = moves[0]
        if first is None:
            return np.full(count, np.nan), np.full(count, JUMP), np.zeros(count)
        slopes, state, n = first.tangent.slopes, self.optimum.state, self.optimum.state.n
        discounting = (
            side
            * perturbation.discounting(np.arange(self.instance.frame.years + 1.0))
            * (not self.instance.frame.cyclic)
        )
        values = self._laid_out(times(slopes.report_x, first.dz[:n]) + times(slopes.report_p, dp))
        gains = np.append(self.optimum.gains, self.optimum.end_value)
        values[: self.totals] += self._totals(discounting * gains)
        sizes = self._laid_out(np.nan_to_num(abs(slopes.report_x) @ state.z_scale[0, :n], posinf=0))
        loose = np.abs(self._laid_out(times(slopes.report_x, first.free[:n]))) > 1e-6 * sizes
        # A control that is reported as 0 for want of animals takes its true rate as soon as there are some.
        woken = (
            self._laid_out(times(abs(slopes.report_x), np.where(first.woken[:n], np.abs(self.optimum.x), 0)))
            > 1e-12 * sizes
        )
        marks = np.where(loose, NOT_UNIQUE, np.where(woken | ~np.isfinite(values), JUMP, SMOOTH))

        prices, flags = self._prices(moves, discounting)
        numbers, statuses = np.concatenate([values, prices]), np.concatenate([marks, flags])
        noise = 1e-11 * first.unit * np.concatenate([sizes, state.z_scale[0, self.rows]])
        numbers = np.where(np.abs(numbers) <= noise, 0, side * numbers)
        return np.where(statuses == SMOOTH, numbers, np.nan), statuses, noise

    def _prices(self, moves: Sequence[Direction | None], discounting: Array) -> tuple[Array, Indices]:
        rows, prices = self.rows, np.full(len(self.rows), np.nan)
        statuses = np.full(len(rows), NOT_UNIQUE)
        for corner, move in zip(self.corners, moves, strict=True):
            z = move.tangent.state.z[0] if move else np.full(corner.state.pattern.size, np.inf)
            statuses[self._reported(corner.state.z[0]) & ~self._reported(z)] = JUMP
            if move:
                # The move holds the weights still, but a current value is a dual over its discount factor.
                slopes = (move.dz[rows] - z[rows] * discounting[self.instance.dates[rows]]) * self.signs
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

    def _move_end(self, dp: Array, perturbation: Perturbation, side: int, least: float) -> bool:
        """Let the end value in dp follow its terminal condition. False if that jumps."""
        terminal, instance = self.terminal, self.instance
        if not (terminal and self.far):
            return True
        cycle, last = terminal.optimum.instance, instance.frame.years
        direct = side * perturbation.of(cycle)
        move = self.far.move(direct, least)
        if move is None:
            return False
        slopes, width = move.tangent.slopes, len(cycle.names) + 1
        report = times(slopes.report_x, move.dz[: cycle.program.n]) + times(slopes.report_p, direct)
        rho, ahead, worth = instance.frame.problem.rho, np.arange(terminal.period), 0.0
        if rho < 1:
            # worth = Σ ρ^t·gain_t / (1 − ρ^period)
            rows, again = terminal.rows(last + ahead), rho**terminal.period
            gains = report[width - 1 :: width][rows] + terminal.optimum.gains[rows] * side * perturbation.discounting(
                ahead
            )
            worth = float(
                gains @ rho**ahead + terminal.worth(last) * again * side * perturbation.discounting(terminal.period)
            )
            worth /= 1 - again
        trajectory, row = cycle.trajectory(move.dz), terminal.rows(last)
        assert trajectory.prices is not None
        changes = {"worth": np.array(worth), "stock": trajectory.stocks[row], "price": trajectory.prices[row]}
        for name, change in changes.items():
            dp[instance.program.index(instance.own.component(f"end_{name}").values())] = change
        return True
