"""The simulator: a policy run forward, for one set of stocks or for a batch.

Each year the policy chooses controls from what is observed of the stocks, and the system moves on. Three parts can be
swapped: the `Policy`, the `System` with its shocks and limits, and what is observed.
"""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeAlias

import numpy as np

from harvestopt.dynamics.trajectory import Move, Run
from harvestopt.numerics.compiled import Array

Policy: TypeAlias = Callable[[int, Array], Array]
"""A feedback rule: from a year and its stocks to the controls, with a row for each row of stocks.

The simulator calls it once for each year, in order, so that a policy may remember the earlier years.
"""
Observation: TypeAlias = Callable[[int, Array], Array]
"""From a year and its true stocks to the stocks that the policy sees."""
Projection: TypeAlias = Callable[[int, Array, Array], Array]
"""From a year, its stocks and those that the equations give next, to the stocks to go on with."""


class System(Protocol):
    """What a policy acts on. A `Transition` is the plain equations, and a `FeasibleSet` also keeps the constraints."""

    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Run one `year` from the `stocks`, as near to the wanted `controls` as the system allows."""


def constant(controls: Array) -> Policy:
    """The policy that takes the same `controls` in every year."""
    return lambda year, stocks: controls


NO_CHOICE = constant(np.empty(0))
"""The policy of a regime that fixes every control."""


def each_year(
    system: System,
    policy: Policy,
    stocks: Array,
    years: range,
    project: Projection | None = None,
    observe: Observation | None = None,
) -> Iterator[Move]:
    """The moves of some `years`, one by one and without keeping them.

    With `observe`, the policy sees what that function makes of the stocks. The other arguments are those of `simulate`.
    """
    for year in years:
        seen = observe(year, stocks) if observe else stocks
        move = system.move(stocks, policy(year, seen), year)
        if project:
            move = move._replace(after=project(year, stocks, move.after))
        yield move
        stocks = move.after


def simulate(
    system: System, policy: Policy, stocks: Array, years: int, first: int = 0, project: Projection | None = None
) -> Run:
    """The trajectory under a policy, with its yearly gains and violations.

    Parameters
    ----------
    system : System
        The model's year.
    policy : Policy
        It chooses the controls.
    stocks : array
        The stocks of the first year. With a row for each of many runs, the result's arrays are by year, run and name.
    years : int
        How many years to run.
    first : int
        The first year. From the problem's `last_change` on, the parameters are those of the long run.
    project : Projection, optional
        Keeps the stocks where they are wanted, such as within their bounds.
    """
    shape = (years, *stocks.shape[:-1])
    history = np.empty((years + 1, *stocks.shape))
    history[0] = stocks
    controls = np.empty((*shape, 0))
    gains = np.empty(shape)
    violations = np.empty(shape)
    for t, move in enumerate(each_year(system, policy, history[0], range(first, first + years), project)):
        if t == 0:
            controls = np.empty((*shape, move.controls.shape[-1]))
        controls[t], history[t + 1], gains[t], violations[t] = move
    return Run(history, controls, gains=gains, violations=violations)
