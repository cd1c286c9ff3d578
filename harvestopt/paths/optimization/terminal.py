"""The terminal condition that stands in for transversality: a solved horizon ends on the turnpike."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.kkt.multipliers import DEEP
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import BASIN, NEAR, SMALL

_STIFFNESS = 100


@dataclass(frozen=True, eq=False)
class TerminalCondition:
    """A steady state or a cycle. The year t of a path matches its year t + phase."""

    optimum: Optimum
    phase: int = 0

    @cached_property
    def cycle(self) -> Trajectory:
        return settle(self.optimum)[0].trajectory

    @property
    def period(self) -> int:
        return self.optimum.instance.frame.years

    def rows(self, dates: Indices | int) -> Indices:
        return np.asarray((dates + self.phase) % self.period, dtype=int)

    def is_same(self, other: "TerminalCondition | None") -> bool:
        """Whether an `other` has the same long run, in the same phase."""
        return other is not None and other.optimum is self.optimum and other.phase == self.phase

    def worth(self, date: int) -> float:
        """The present value of staying for ever. With no discounting: what the phase adds to the mean."""
        rho, ahead = self.optimum.instance.frame.problem.rho, np.arange(self.period)
        gains = self.optimum.gains[self.rows(date + ahead)]
        if rho < 1:
            return float(gains @ rho**ahead / (1 - rho**self.period))
        return float(np.cumsum(gains - gains.mean()).mean())

    def end_values(self, years: int) -> dict[str, Array]:
        """The end value: the long run's value, its prices, and a concave term that draws the stocks to it."""
        row, scales = self.rows(years), self.optimum.scales
        levels = scales.levels[self.optimum.instance.stocks[row]]
        assert self.cycle.prices is not None
        # A first unit of an empty stock may have no finite worth. That is no reason to pay without limit for more.
        priceless = self.cycle.prices[row] > DEEP / 2 * scales.duals[self.optimum.instance.equations[row]]
        return {
            "end_worth": np.array([self.worth(years)]),
            "end_stock": self.cycle.stocks[row],
            "end_price": np.where(priceless & (self.cycle.stocks[row] == 0), 0, self.cycle.prices[row]),
            "end_stiffness": _STIFFNESS * bool(self.cycle.controls.size) * scales.gain / levels**2,
        }

    def approach(self, initial: Array, years: int) -> Trajectory:
        """A start that glides from the initial stocks to the long run."""
        dates = np.arange(years + 1)
        stocks = self.cycle.stocks[self.rows(dates)]
        return Trajectory(
            stocks + (initial - stocks[0]) * 0.7 ** dates[:, None], self.cycle.controls[self.rows(dates[:-1])]
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """A path, with its terminal condition."""

    optimum: Optimum
    terminal: TerminalCondition | None = None
    settles: bool = False
    """Whether the path comes to rest in the terminal condition's long run of its own accord."""
    others: tuple["Plan", ...] = ()
    search: SearchSummary = field(default_factory=SearchSummary)

    @property
    def long_run(self) -> TerminalCondition | None:
        """The terminal condition, if the path settles in it."""
        return self.terminal if self.settles else None

    @property
    def years(self) -> int:
        """The length of the solved horizon."""
        return self.optimum.instance.frame.years

    @property
    def worth(self) -> float:
        """The present value; or for an endless plan with no discounting, the long run's yearly gain."""
        undiscounted = not self.optimum.instance.frame.problem.delta
        return self.terminal.optimum.value if self.terminal and undiscounted else self.optimum.value

    @property
    def far_stocks(self) -> Array:
        """One row: where the stocks end up if they go on as in the middle of the horizon, which its end leaves be."""
        return self.optimum.trajectory.continued(self.years // 2, 5000).stocks[-1:]

    @property
    def is_void(self) -> bool:
        """Whether there is never any stock or any gain, so that more years could add nothing."""
        return not (self.optimum.trajectory.stocks.any() or self.optimum.gains.any())

    def shortfall(self, worth: float) -> float:
        """By what share it falls short of another plan's `worth`. The size of a year's gain keeps it finite near 0."""
        gains = np.abs(self.optimum.gains)
        size = abs(self.worth) + 0.1 * gains[: len(gains) // 2 + 1].max() + 1e-3 * self.optimum.scales.gain
        return float((worth - self.worth) / size)

    @property
    def late_years(self) -> tuple[int, int]:
        """A third and two thirds of the way from the last change of a parameter or a rule to the horizon."""
        frame = self.optimum.instance.frame
        lead = max(frame.problem.last_change, frame.final or 0)
        return (2 * lead + self.years) // 3, (lead + 2 * self.years) // 3

    def late_gaps(self, study: Study) -> tuple[float, float]:
        """The largest gap to the long run in the years just before each of the `late_years`."""
        early, late = (max(self.gap(study, t) for t in range(year - 6, year)) for year in self.late_years)
        return early, late

    @property
    def lingers(self) -> bool:
        """A stock that is held at a very low level is near to an empty one, and yet it never gets there."""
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
        return self.shortfall(self.worth + study.problem.rho**self.years * credit) < SMALL

    def gap(self, study: Study, year: int | None = None) -> float:
        """How far the stocks of a `year`, or the final ones, are from the long run."""
        if self.terminal is None:
            return np.inf
        year = self.years if year is None else year
        return study.distance(
            self.optimum.trajectory.stocks[year], self.terminal.cycle.stocks[self.terminal.rows(year)]
        )


def phases(long_runs: Iterable[Optimum]) -> list[TerminalCondition]:
    """A terminal condition for each phase of each of some `long_runs`."""
    return [TerminalCondition(each, phase) for each in long_runs for phase in range(len(each.gains))]


def parameters(instance: Instance, terminal: TerminalCondition | None) -> Array:
    """The instance's parameters when it has this terminal condition. With none, its end is free."""
    p = instance.p.copy()
    for name, values in terminal.end_values(instance.frame.years).items() if terminal else ():
        p[instance.program.index(instance.own.component(name).values())] = values
    return p


def extended(trajectory: Trajectory, kept: int, years: int, terminal: TerminalCondition | None) -> Trajectory:
    """A longer start: the first years of a trajectory, and then the long run. With none, its trends go on."""
    if terminal is None:
        return trajectory.continued(kept, years, keep_end=True)

    def rows(name: str, count: int) -> Array:
        later = getattr(terminal.cycle, name)[terminal.rows(np.arange(kept, count))]
        return np.concatenate([getattr(trajectory, name)[:kept], later])

    stocks = rows("stocks", years + 1)
    # A stock that only approaches 0 goes on decaying.
    decaying = (terminal.cycle.stocks == 0).all(axis=0) & (trajectory.stocks[kept - 3 : kept] > 0).all(axis=0)
    return Trajectory(
        np.where(decaying, trajectory.continued(kept, years).stocks, stocks),
        rows("controls", years),
        rows("prices", years + 1),
        rows("rule_prices", years),
    )
