"""What the searches of one continuous problem share, for any initial stocks: its steps and its steady states."""

from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from harvestopt.continuous.euler import RESOLUTION, search_step, stepped
from harvestopt.continuous.piecewise import Start, continued, linear
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError
from harvestopt.model.players import alone
from harvestopt.model.problem import uses_time
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.cache import Cache
from harvestopt.paths.optimization.local_solve import Optimum, refine_start
from harvestopt.paths.optimization.multistart import Search
from harvestopt.paths.optimization.steady import long_run_near, steady_states
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series
from harvestopt.paths.optimization.tolerances import NEAR, SAME, SMALL

_INSTANT = 1e-7
"""The share of a step that stands for no time at all."""


class Dynamics:
    """A continuous problem on Euler's steps.

    Parameters
    ----------
    problem : Problem
        The regime and its numbers.
    settings : Settings
        How IPOPT is run.
    compiled : Cache, optional
        The compiled models, which problems with one structure can share.
    end : float, optional
        The time of a free end, which the steps divide.
    step : float, optional
        The length of a step. By default it follows the quickest stock.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        compiled: Cache | None = None,
        end: float | None = None,
        step: float | None = None,
    ) -> None:
        if problem.delta >= 1 and not end:
            raise InputError(
                f"{problem.title}: the discount rate is {problem.delta:g}, and must be below 1 for a plan that never "
                "ends. 4 % is 0.04. If the rate is meant, measure time in a shorter unit."
            )
        self.problem = problem
        self.settings = settings
        self.compiled = compiled or Cache()
        self.step = step or search_step(alone(problem), end)
        self.pace = self.step / RESOLUTION
        """The time in which the quickest stock responds."""
        self.study = Study(stepped(problem, self.step), settings, self.compiled)
        self.is_autonomous = not uses_time(problem) and problem.delta < 1
        """Whether the problem can have steady states."""

    def of(self, problem: Problem) -> "Dynamics":
        """The dynamics of a `problem` with other numbers, on the same steps and with the same sizes."""
        other = Dynamics(problem, self.settings, self.compiled, np.inf, self.step)
        other.study.sizes = self.study.sizes
        return other

    @cached_property
    def yearly(self) -> Study:
        """The study of steps of one year, whose steady states have the gains and the rules' prices of one year."""
        study = self.study.of(stepped(replace(self.problem, early_rates=()), 1.0))
        study.sizes = self.study.sizes
        return study

    def state_from(self, row: Trajectory) -> Optimum | None:
        """The steady state of the `yearly` study that is next to one `row` with prices."""
        instance = self.yearly.cycle(1)
        return refine_start(instance, row, self.yearly.sizes, instance.p, maximum=False)

    def empty_prices(self, state: Optimum) -> dict[str, Array]:
        """The prices of the stocks that are empty in a steady `state`, by name.

        A first unit waits for one step before it is harvested, and no step can take more than all of it. So these
        prices alone depend on the step, and are taken from a very short one.
        """
        own = state.trajectory
        names = [each.price for each in compress(state.frame.problem.spec.stocks.values(), own.stocks[0] == 0)]
        if not names:
            return {}
        step = _INSTANT * self.step
        instance = self.study.of(stepped(replace(self.problem, early_rates=()), step)).cycle(1)
        row = replace(own, rule_prices=np.asarray(own.rule_prices) * step)
        found = refine_start(instance, row, self.study.sizes, instance.p, maximum=False)
        prices = series(found, 1) if found else {}
        return {name: prices.get(name, np.full(1, np.nan)) for name in names}

    @cached_property
    def found(self) -> Search:
        """The search for steady states. That of a fixed policy is shown by its path."""
        if not (self.is_autonomous and self.study.has_choice):
            return Search([], [], 0)
        found = steady_states(self.study)
        rows = [each.trajectory for each in found.optima]
        rows = [replace(row, rule_prices=np.asarray(row.rule_prices) / self.step) for row in rows]
        return replace(found, optima=list(filter(None, map(self.state_from, rows))))

    def near(self, row: Trajectory, within: float) -> Optimum | None:
        """The steady state that is `within` some distance of one `row` of a path. A new one is added to those found."""
        if not (self.is_autonomous and np.isfinite(row.stocks).all()):
            return None
        study = self.yearly
        known = self.found.optima

        def gap(state: Optimum, stocks: Array = row.stocks) -> float:
            return study.distance(state.trajectory.stocks, stocks)

        if all(gap(each) > SMALL for each in known):
            is_trace = np.abs(row.stocks) < SMALL * np.minimum(study.sizes.stocks, np.abs(study.transition.initial))
            new = long_run_near(study, Trajectory(np.where(is_trace, 0, row.stocks), row.controls), is_periodic=True)
            if new and gap(new) < NEAR and all(gap(each, new.trajectory.stocks) > SAME for each in known):
                known.append(new)
        return min((each for each in known if gap(each) < within), key=gap, default=None)

    def in_time(self, trajectory: Trajectory) -> Start:
        """A `trajectory` of Euler's steps as a start. A series that decays at its end goes on doing so."""
        times = np.arange(len(trajectory.stocks), dtype=float) * self.step
        return continued(linear(times, trajectory), times[-2], fastest=0)

    def in_steps(self, start: Start, count: int) -> Trajectory:
        """A `start` as a trajectory of a `count` of Euler's steps."""
        times = np.arange(count + 1.0) * self.step
        return Trajectory(start(times).stocks, start(times[:-1] + self.step / 2).controls)
