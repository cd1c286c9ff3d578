"""The terminal condition that stands in for transversality, and a plan that ends in one.

A solved horizon of T years ends on the turnpike: a steady state or a cycle with the stocks x̄, the prices λ and the
value V. The final stocks x are worth V + λ·(x − x̄), less a quadratic term that draws them to x̄. Without that term the
last year's controls would be arbitrary.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.multipliers import DEEP
from harvestopt.paths.formulation.concrete import LASTING_YEARS
from harvestopt.paths.optimization.candidates import Candidate
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import BASIN, EMPTY, NEAR, SMALL, at_stake

_STIFFNESS = 100
"""The weight of the quadratic term, in typical yearly gains for a gap of one typical stock."""
_GLIDE = 0.7
"""The share of its gap to the long run that a guessed approach keeps from one year to the next."""


@dataclass(frozen=True, eq=False)
class TerminalCondition:
    """A steady state or a cycle in which a path ends. The year t of the path matches the cycle's year t + phase."""

    optimum: Optimum
    phase: int = 0

    @cached_property
    def cycle(self) -> Trajectory:
        """The years of the long run, with their prices."""
        return settle(self.optimum)[0].trajectory

    @property
    def period(self) -> int:
        """The number of years in the cycle, which is 1 for a steady state."""
        return self.optimum.years

    def rows(self, dates: Indices | int) -> Indices:
        """The rows of the `cycle` that match some `dates` of the path."""
        return np.asarray((dates + self.phase) % self.period)

    def is_same(self, other: "TerminalCondition | None") -> bool:
        """Whether an `other` has the same long run, in the same phase."""
        return other is not None and other.optimum is self.optimum and other.phase == self.phase

    def worth(self, date: int) -> float:
        """The present value of staying for ever from a `date`. With no discounting: what its phase adds to the mean."""
        rho = self.optimum.frame.problem.rho
        ahead = np.arange(self.period)
        gains = self.optimum.gains[self.rows(date + ahead)]
        if rho < 1:
            return float(gains @ rho**ahead / (1 - rho**self.period))
        return float(np.cumsum(gains - gains.mean()).mean())

    def end_values(self, years: int) -> dict[str, Array]:
        """The values of the Params that state this condition at the end of so many `years`, by name."""
        return self._end_values[years % self.period]

    @cached_property
    def _end_values(self) -> list[dict[str, Array]]:
        instance = self.optimum.instance
        scales = self.optimum.scales
        assert self.cycle.prices is not None
        # A first unit of an empty stock may have no finite worth. That is no reason to pay without limit for more.
        priceless = (self.cycle.prices > DEEP / 2 * scales.duals[instance.equations]) & (self.cycle.stocks == 0)
        # A price that is only rounding would outweigh all else that is at stake in a decaying stock.
        is_rounding = np.abs(self.cycle.prices) < EMPTY * scales.duals[instance.equations]
        prices = np.where(priceless | is_rounding, 0, self.cycle.prices)
        # With no choice, nothing could be drawn to the long run.
        stiffness = _STIFFNESS * scales.gain if self.cycle.controls.size else 0
        return [
            {
                "end_worth": np.array([self.worth(date)]),
                "end_stock": self.cycle.stocks[row],
                "end_price": prices[row],
                "end_stiffness": stiffness / scales.levels[instance.stocks[row]] ** 2,
            }
            for date, row in enumerate(self.rows(np.arange(self.period)))
        ]

    def stay(self, years: int) -> Trajectory:
        """The path that stays in the long run for so many `years`, with its prices."""
        dates = self.cycle.rows(self.rows(np.arange(years + 1)).tolist())
        assert dates.rule_prices is not None
        return replace(dates, controls=dates.controls[:-1], rule_prices=dates.rule_prices[:-1])

    def approach(self, initial: Array, years: int) -> Trajectory:
        """A start of so many `years` that glides from the `initial` stocks to the long run. It has no prices."""
        stay = self.stay(years)
        gaps = (initial - stay.stocks[0]) * _GLIDE ** np.arange(years + 1)[:, None]
        return Trajectory(stay.stocks + gaps, stay.controls)


@dataclass(frozen=True, eq=False)
class Plan:
    """A locally optimal path, with its terminal condition if it has one."""

    optimum: Optimum
    terminal: TerminalCondition | None = None
    settles: bool = False
    """Whether the path comes to rest in the terminal condition's long run of its own accord."""
    others: tuple["Plan", ...] = ()
    """The other local optima that the search found, with the best first."""
    search: SearchSummary = field(default_factory=SearchSummary)
    simulated: Candidate | None = None
    """The best simulated plan that the search saw. If the optimum is not confirmed, it is this plan."""

    @property
    def problem(self) -> Problem:
        """The problem that it solves."""
        return self.optimum.frame.problem

    @property
    def long_run(self) -> TerminalCondition | None:
        """The terminal condition, if the path settles in it."""
        return self.terminal if self.settles else None

    @property
    def years(self) -> int:
        """The length of the solved horizon."""
        return self.optimum.years

    @property
    def free_end(self) -> int | None:
        """The year in which the plan ends, or None if it is endless."""
        return self.years if self.optimum.frame.end == "free" else None

    @property
    def rests(self) -> bool:
        """Whether its horizon ends in a steady state of its own choosing, as that of a plan on an edge must."""
        return self.optimum.frame.rests

    @property
    def leeway(self) -> Array | None:
        """If it `rests`: for each stock, the sign of the jump that it may make to that state."""
        return self.optimum.instance.leeway

    @property
    def worth(self) -> float:
        """The present value; or for an endless plan with no discounting, the long run's yearly gain."""
        if self.simulated and not self.optimum.confirmed:
            return self.simulated.worth
        if self.terminal and not self.problem.delta:
            return self.terminal.optimum.value
        if self.rests and not self.problem.delta:
            return float(self.optimum.gains[-1])
        return self.optimum.value

    @property
    def total(self) -> float:
        """The present value; or with no discounting, the sum of all gains, each less the long run's."""
        if self.problem.delta or not (self.terminal or self.rests):
            return self.optimum.value
        return self.optimum.value - self.worth * (self.years + LASTING_YEARS * self.rests)

    @property
    def far_stocks(self) -> Array:
        """One row with the stocks that are reached in the end, if the trend in the middle of the horizon goes on."""
        return self.optimum.trajectory.continued(self.years // 2, 5000).stocks[-1:]

    @property
    def is_void(self) -> bool:
        """Whether there is never any stock or any gain, so that more years could add nothing."""
        return not (self.optimum.trajectory.stocks.any() or self.optimum.gains.any())

    def shortfall(self, worth: float) -> float:
        """By what share it falls short of another plan's `worth`. The size of a year's gain keeps it finite near 0."""
        gains = np.abs(self.optimum.gains)
        years = 1.0
        if self.free_end or self.problem.delta:
            years = min(self.years, self.problem.years_until(1 / np.e))
        size = abs(self.worth) + 0.1 * gains[: len(gains) // 2 + 1].max()
        return float((worth - self.worth) / at_stake(size, self.optimum.scales.gain, years))

    @property
    def lead(self) -> int:
        """The year from which no parameter or rule changes any more."""
        return max(self.problem.last_change, self.optimum.frame.final or 0)

    @property
    def late_years(self) -> tuple[int, int]:
        """The years a third and two thirds of the way from the `lead` to the horizon."""
        return (2 * self.lead + self.years) // 3, (self.lead + 2 * self.years) // 3

    def late_gaps(self, study: Study) -> list[float]:
        """The largest gap to the long run in the years just before each of the two `late_years`."""
        return [max(self.gap(study, t) for t in range(year - 6, year)) for year in self.late_years]

    @property
    def lingers(self) -> bool:
        """Whether a stock that is empty in the long run stays at a low level, which is near to 0 but not on its way."""
        soon, late = self.optimum.trajectory.stocks[list(self.late_years)]
        return bool(self.terminal and (~self.terminal.cycle.stocks.any(axis=0) & (late > soon / 2)).any())

    def is_settling(self, study: Study) -> bool:
        """Whether the stocks approach the long run well before the terminal condition draws them to it."""
        early, late = self.late_gaps(study)
        return (late < NEAR or late < min(BASIN, early / 2)) and self.has_arrived(study)

    def has_arrived(self, study: Study) -> bool:
        """Whether the final stocks are near the long run, and what its prices credit for the rest is slight."""
        return self.gap(study) < NEAR and self.is_fairly_valued(study)

    def is_fairly_valued(self, study: Study) -> bool:
        """Whether the terminal condition credits little for final stocks beyond those of its long run."""
        if not self.terminal or not study.problem.delta:
            return True
        ends = self.terminal.end_values(self.years)
        credit = ends["end_price"] @ (self.optimum.trajectory.stocks[-1] - ends["end_stock"])
        return self.shortfall(self.worth + study.problem.discounting.factors(self.years) * credit) < SMALL

    def gap(self, study: Study, year: Indices | int | None = None) -> float:
        """How far the stocks of a `year` or of several are from the long run. By default they are the final ones."""
        if self.terminal is None:
            return np.inf
        year = self.years if year is None else year
        long_run = self.terminal.cycle.stocks[self.terminal.rows(year)]
        return study.distance(self.optimum.trajectory.stocks[year], long_run)


def phases(long_runs: Iterable[Optimum]) -> list[TerminalCondition]:
    """A terminal condition for each phase of each of some `long_runs`."""
    return [TerminalCondition(each, phase) for each in long_runs for phase in range(len(each.gains))]


def parameters(instance: Instance, terminal: TerminalCondition | None) -> Array:
    """The parameters of an `instance` that has a `terminal` condition. With none, its end is free."""
    p = instance.p.copy()
    if terminal:
        for name, values in terminal.end_values(instance.frame.years).items():
            p[instance.end_places(name)] = values
    return p


def extended(trajectory: Trajectory, kept: int, years: int, terminal: TerminalCondition | None) -> Trajectory:
    """A start of so many `years`: the first `kept` years of a `trajectory`, and then the `terminal` long run.

    With no long run, the trajectory's own trends go on.
    """
    if terminal is None:
        return trajectory.continued(kept, years, keep_end=True)
    stay = terminal.stay(years)
    stocks, *others = (
        np.concatenate([getattr(trajectory, name)[:kept], getattr(stay, name)[kept:]])
        for name in ("stocks", "controls", "prices", "rule_prices")
    )
    # A stock that only approaches 0 goes on decaying.
    decaying = (terminal.cycle.stocks == 0).all(axis=0) & (trajectory.stocks[kept - 3 : kept] > 0).all(axis=0)
    if decaying.any():
        stocks = np.where(decaying, trajectory.continued(kept, years).stocks, stocks)
    return Trajectory(stocks, *others)
