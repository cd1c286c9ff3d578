"""The long runs at which paths are seen to rest, and the terminal condition that suits a trajectory."""

from collections.abc import Sequence

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import distinct, is_extinct
from harvestopt.paths.optimization.steady import orbit
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import TerminalCondition, phases
from harvestopt.paths.optimization.tolerances import BASIN, FAR, NEAR, SAME, SMALL

_WINDOW = 16
"""The number of last years of a start that show its long run."""


class Turnpikes:
    """The known steady states and cycles. One that a trajectory is seen to lead to is added.

    Parameters
    ----------
    study : Study
        The problem.
    long_runs : sequence of Optimum
        The steady states and cycles that are known at first.
    """

    def __init__(self, study: Study, long_runs: Sequence[Optimum]) -> None:
        self.study = study
        self.long_runs = list(long_runs)

    @property
    def terminals(self) -> list[TerminalCondition]:
        """A terminal condition for each phase of each long run."""
        return phases(self.long_runs)

    def _gap(self, terminal: TerminalCondition, stocks: Array, dates: Sequence[int]) -> float:
        """The mean distance of the `stocks` from a long run, at some `dates`."""
        return float(np.mean([self.study.distance(stocks[t], terminal.cycle.stocks[terminal.rows(t)]) for t in dates]))

    def _are_same(self, known: Optimum, found: Optimum) -> bool:
        """Whether two long runs are one. They can gain the same and yet differ, as forests with one rotation do."""
        if len(known.gains) != len(found.gains):
            return False
        stocks = found.trajectory.stocks
        gaps = (self._gap(each, stocks, range(len(stocks))) for each in phases([known]))
        return len(distinct(self.study, [known, found])) == 1 and min(gaps) < (SAME if found.years > 1 else NEAR / 2)

    def at_rest(self, trajectory: Trajectory, year: int) -> TerminalCondition | None:
        """The long run that a `trajectory` has come close to by some `year`, in its phase."""
        found = orbit(self.study, trajectory, year)
        if not found:
            return None
        known = [each for each in self.long_runs if self._are_same(each, found)]
        if not known:
            self.long_runs.append(found)
        options = phases(known[:1] or [found])
        gaps = [self._gap(each, trajectory.stocks, range(year - each.period, year)) for each in options]
        if min(gaps) < BASIN:
            return options[int(np.argmin(gaps))]
        return None

    def for_start(self, start: Trajectory) -> TerminalCondition | None:
        """The terminal condition that suits the last years of a simulated `start`. None leaves the end free."""
        study = self.study
        years = len(start.controls)
        gaps = {each: self._gap(each, start.stocks, range(years - _WINDOW, years + 1)) for each in self.terminals}
        nearest = min(gaps, key=gaps.__getitem__, default=None)
        if nearest and gaps[nearest] < NEAR:
            return nearest
        if rest := self.at_rest(self._without_traces(start), years):
            return rest
        if not nearest or gaps[nearest] < FAR or not study.problem.delta:
            return nearest
        if is_extinct(study, nearest.optimum):
            suits = bool((np.abs(start.stocks[-1]) <= 0.9 * np.abs(start.stocks[-_WINDOW])).all())
        else:
            # A start that rests nowhere is still drawn to a living long run, which spares it the effects of a free end.
            suits = not study.is_extinct(start.stocks[-1:], NEAR)
        return nearest if suits else None

    def _without_traces(self, start: Trajectory) -> Trajectory:
        """A `start` in which each stock that has all but gone, or is small and decays, is empty."""
        late = np.abs(start.stocks[-_WINDOW:]) / self.study.sizes.stocks
        gone = (late < SMALL).all(axis=0) | ((late[-1] < NEAR) & (late[1:] < 0.99 * late[:-1]).all(axis=0))
        controls = start.controls
        if gone.all():
            controls = np.broadcast_to(self.study.transition.idle(), controls.shape)
        return Trajectory(np.where(gone, 0, start.stocks), controls)
