"""The operating model: the true system in which the policies are tried, with its shocks and its errors.

Each year the stocks are counted with an error, the policy gives its orders from that count, the shocks are drawn, and
the orders are carried out with an error, as far as the true stocks allow.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from harvestopt.dynamics.shocks import RandomStreams, Shocks
from harvestopt.dynamics.simulator import Policy, each_year
from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import Transition
from harvestopt.management.quotas.counts import counts_of
from harvestopt.management.quotas.system import QuotaSystem
from harvestopt.management.risk.request import RiskRequest
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.distributions import with_moments


@dataclass(eq=False)
class ManagementProcedure:
    """A `Policy` that is to be evaluated. It pickles, so that workers can run it."""

    name: str
    system: QuotaSystem
    """The system that carries out its orders, which knows which of them are quotas."""
    tuned: dict[str, float] = field(default_factory=dict, init=False)
    """The coefficients that are tuned, with their values."""

    warning: ClassVar[tuple[str, str]]
    """The code and the words of the notice about the `years` in which the `policy` was unsure."""
    tolerated: ClassVar[float] = 0
    """The share of such years that needs no notice."""
    is_slow: ClassVar[bool] = False
    """Whether it solves a problem for each future, if there are several stocks."""

    def __call__(self, year: int, observed: Array) -> Array:
        """The orders for rows of `observed` stocks in a `year`. NaN is no answer, and takes nothing."""
        raise NotImplementedError

    def is_unsure(self, observed: Array, orders: Array) -> Mask:
        """For which rows of `observed` stocks its `orders` are no sure answer."""
        return np.any(np.isnan(orders), axis=1)


class OperatingModel:
    """The model as it truly behaves, which the policies do not see.

    Parameters
    ----------
    request : RiskRequest
        The problem, its errors and its limits.
    """

    def __init__(self, request: RiskRequest) -> None:
        self.request = request
        self.problem = problem = request.problem
        self.shocks = Shocks(problem)
        self.transition = Transition(problem, all_controls=True)
        self.counts = counts_of(self.transition, {})
        """For each control that takes animals, the name that counts them."""
        self.system = QuotaSystem(self.transition, self.counts, problem.choices)
        """The system for a policy that chooses the regime's free controls, and gives no quotas."""
        self.watched = self.transition
        """The transition whose rules are the regime's, and then the request's limits."""
        if request.limits:
            rules = (*problem.rules, *(limit.rule for limit in request.limits))
            self.watched = Transition(replace(problem, rules=rules), all_controls=True)
        self.is_certain = self.shocks.are_certain and not any([*request.observe.values(), *request.implement.values()])
        """Whether every future is the same."""


class FutureBatch:
    """A batch of random futures, as a system for the simulator. They can be run once.

    Parameters
    ----------
    model : OperatingModel
        The shocks and the errors.
    system : QuotaSystem
        It carries out the policy's orders.
    streams : RandomStreams
        The random numbers of these futures.
    """

    def __init__(self, model: OperatingModel, system: QuotaSystem, streams: RandomStreams) -> None:
        self.model = model
        self.system = system
        self.streams = streams
        self.initial = np.tile(model.transition.initial, (streams.count, 1))
        self.parameters = model.shocks.means(0)
        """The parameters that were drawn for the latest move."""

    def run(self, policy: Policy, years: int) -> Iterator[Move]:
        """The moves of the first `years` under a `policy`. Their violation marks where it ordered too much."""
        return each_year(self, policy, self.initial, range(years), observe=self.observed)

    def observed(self, year: int, stocks: Array) -> Array:
        """The count of the true `stocks` in a `year`."""
        errors = self.model.request.observe
        if not errors:
            return stocks
        transition = self.model.transition
        return self._with_errors(stocks, transition.names, errors, "count").clip(*transition.stock_bounds(year))

    def move(self, stocks: Array, orders: Array, year: int) -> Move:
        """Draw the shocks of a `year`, and carry out the `orders` at the true `stocks`."""
        model = self.model
        self.parameters = model.shocks.parameters(year, model.shocks.draw(year, self.streams))
        orders = self._with_errors(np.nan_to_num(orders), model.transition.controls, model.request.implement, "hunt")
        return self.system.move(stocks, orders, year, self.parameters)

    def _with_errors(self, values: Array, names: list[str], errors: Mapping[str, float], stream: str) -> Array:
        """Multiply each column of `values` that has one of the `errors` by a lognormal factor with a mean of 1."""
        values = values.copy(order="F")
        for name, sd in errors.items():
            factors = self.streams(f"{stream} of {name}", with_moments("lognormal", 1, sd, (0, None)).sample)
            values[:, names.index(name)] *= factors[:, 0]
        return values
