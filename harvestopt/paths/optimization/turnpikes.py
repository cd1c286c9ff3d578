"""The long runs at which paths are seen to rest, and the terminal condition that suits a trajectory."""

from collections.abc import Sequence

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import distinct
from harvestopt.paths.optimization.steady import is_extinct, orbit
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import TerminalCondition, phases
from harvestopt.paths.optimization.tolerances import BASIN, FAR, NEAR, SAME, SMALL

_WINDOW = 16
"""The last years of a start, by which its long run is told."""


class Turnpikes:
    """The steady states and cycles that are known, to which those that trajectories lead to are added.

    Parameters
    ----------
    study : Study
        The problem.
    long_runs : sequence of Optimum
        Those that are known at first.
    """

    def __init__(self, study: Study, long_runs: Sequence[Optimum]) -> None:
        self.study, self.long_runs = study, list(long_runs)

    @property
    def terminals(self) -> list[TerminalCondition]:
        """One for each phase of each long run."""
        return phases(self.long_runs)

    def _gap(self, terminal: TerminalCondition, stocks: Array, dates: Sequence[int]) -> float:
        return float(np.mean([self.study.distance(stocks[t], terminal.cycle.stocks[terminal.rows(t)]) for t in dates]))

    def _are_same(self, known: Optimum, found: Optimum) -> bool:
        """Cycles can gain the same and yet differ, as the age classes of a forest with one rotation do."""
        stocks = found.trajectory.stocks
        gaps = (self._gap(each, stocks, range(len(stocks))) for each in phases([known]))
        return len(distinct(self.study, [known, found])) == 1 and (len(stocks) == 1 or min(gaps) < SAME)

    def at_rest(self, trajectory: Trajectory, year: int) -> TerminalCondition | None:
        """The long run that a `trajectory` has come close to by some `year`, in its phase."""
        if not (found := orbit(self.study, trajectory, year)):
            return None
        alike = (each for each in self.long_runs if len(each.gains) == len(found.gains))
        known = next((each for each in alike if self._are_same(each, found)), None)
        if not known:
            self.long_runs.append(found)
        options = phases([known or found])
        gaps = [self._gap(each, trajectory.stocks, range(year - each.period, year)) for each in options]
        return options[int(np.argmin(gaps))] if min(gaps) < BASIN else None

    def for_start(self, start: Trajectory) -> TerminalCondition | None:
        """The terminal condition that suits the last years of a simulated `start`. None leaves the end free."""
        study, years = self.study, len(start.controls)
        gaps = {each: self._gap(each, start.stocks, range(years - _WINDOW, years + 1)) for each in self.terminals}
        nearest = min(gaps, key=gaps.__getitem__, default=None)
        if nearest and gaps[nearest] < NEAR:
            return nearest
        # A stock that has all but gone, or is small and decays, is empty in the long run, and nothing is taken of it.
        late = np.abs(start.stocks[-_WINDOW:]) / study.sizes.stocks
        gone = (late < SMALL).all(axis=0) | ((late[-1] < NEAR) & (late[1:] < 0.99 * late[:-1]).all(axis=0))
        controls = study.transition.idle() + 0 * start.controls if gone.all() else start.controls
        if rest := self.at_rest(Trajectory(np.where(gone, 0, start.stocks), controls), years):
            return rest
        if not nearest or gaps[nearest] < FAR or not study.problem.delta:
            return nearest
        if is_extinct(study, nearest.optimum):
            falling = (np.abs(start.stocks[-1]) <= 0.9 * np.abs(start.stocks[-_WINDOW])).all()
            return nearest if falling else None
        # A start that rests nowhere is still drawn to a living long run, which spares it the effects of a free end.
        return None if study.is_extinct(start.stocks[-1:], NEAR) else nearest
