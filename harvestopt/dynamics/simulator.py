"""Run a model forward under a policy."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Step, Transition
from harvestopt.numerics.compiled import Array

Policy: TypeAlias = Callable[[int, Array], Array]
"""From a year and its stocks to the controls."""
Projection: TypeAlias = Callable[[int, Array, Array], Array]
"""From a year, its stocks and those that the equations give next, to the stocks to go on with."""


def constant(controls: Array) -> Policy:
    """The policy that takes the same `controls` in every year."""
    return lambda year, stocks: controls


NO_CHOICE = constant(np.empty(0))
"""The policy of a regime that fixes every control."""


class Year(NamedTuple):
    """One simulated year."""

    stocks: Array
    controls: Array
    parameters: Array
    step: Step
    following: Array
    """The stocks that the next year starts with."""


def each_year(
    transition: Transition,
    policy: Policy,
    stocks: Array,
    years: range,
    project: Projection | None = None,
    draw: Callable[[int], Array] | None = None,
) -> Iterator[Year]:
    """The `years` one by one, of which none is kept. `draw` gives a year's parameters, before the `policy` is called.

    The other arguments are those of `simulate`.
    """
    for year in years:
        parameters = draw(year) if draw else transition.parameters(year)
        controls = np.asarray(policy(year, stocks))
        step = transition.step(stocks, controls, parameters)
        following = project(year, stocks, step.after) if project else step.after
        yield Year(stocks, controls, parameters, step, following)
        stocks = following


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
    for t, year in enumerate(each_year(transition, policy, history[0], range(first, first + years), project)):
        controls[t], gains[t], history[t + 1] = year.controls, year.step.gain, year.following
    return Trajectory(history, controls, gains=gains)
