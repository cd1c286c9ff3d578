"""Run a model forward under a policy."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.solvers.compiled import Array

Policy: TypeAlias = Callable[[int, Array], Array]
"""From a year and its stocks to the controls."""
Projection: TypeAlias = Callable[[int, Array, Array], Array]
"""From a year, its stocks and those that the equations give next, to the stocks to go on with."""


def constant(controls: Array) -> Policy:
    """The policy that takes the same `controls` in every year."""
    return lambda year, stocks: controls


NO_CHOICE = constant(np.empty(0))
"""The policy of a regime that fixes every control."""


def simulate(
    transition: Transition, policy: Policy, stocks: Array, years: int, first: int = 0, project: Projection | None = None
) -> Trajectory:
    """The trajectory under a policy, with its yearly gains.

    Parameters
    ----------
    transition : Transition
        The model's year.
    policy : Policy
        Called once for each year, in order.
    stocks : array
        Those of the first year. With a row for each of many runs, the trajectory's arrays are by year, run and name.
    years : int
        How many years to run.
    first : int
        The first year. From the problem's `last_change` on, the parameters are those of the long run.
    project : Projection, optional
        Keeps the stocks where they are wanted, such as within their bounds.
    """
    runs = stocks.shape[:-1]
    history = np.empty((years + 1, *stocks.shape))
    controls, gains = np.empty((years, *runs, transition.k)), np.empty((years, *runs))
    history[0] = stocks
    for t, year in enumerate(range(first, first + years)):
        controls[t] = policy(year, history[t])
        after, gains[t], _ = transition.step(history[t], controls[t], year)
        history[t + 1] = project(year, history[t], after) if project else after
    return Trajectory(history, controls, gains=gains)
