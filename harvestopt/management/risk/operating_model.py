"""The operating model: the true system in which the policies are tried, with its shocks and its errors.

Each year the stocks are counted with an error, the policy gives its orders from that count, the shocks are drawn, and
the orders are carried out with an error, as far as the true stocks allow.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from harvestopt.dynamics.chances import check_chances
from harvestopt.dynamics.feasible import feasible_set
from harvestopt.dynamics.shocks import RandomStreams, Shocks
from harvestopt.dynamics.simulator import Policy, each_year
from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import Transition
from harvestopt.management.quotas.controls import nonnegative
from harvestopt.management.quotas.counts import counts_of
from harvestopt.management.quotas.system import SLIGHT, QuotaSystem
from harvestopt.management.risk.request import RiskRequest
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.distributions import with_moments

_GONE = 1e-9
"""A stock below this share of its usual size is gone."""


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
        if problem.spec.draws:
            check_chances(feasible_set(replace(problem, regime=replace(problem.regime, fix={}))))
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
        self._strict = [False] * len(problem.rules) + [limit.strict for limit in request.limits]
        self.usual = usual = typical_sizes(self.transition).stocks
        initial = self.transition.initial
        # A stock that starts as such a trace, as an invader may, is measured against its start.
        usual = np.where((initial > 0) & (initial < _GONE * usual), initial, usual)
        self.least = np.where(nonnegative(self.transition, problem.last_change), _GONE * usual, -np.inf)
        """The least of each stock that is not gone."""

    def without_traces(self, stocks: Array) -> Array:
        """Rows of `stocks`, with 0 for each that is gone."""
        return np.where((stocks < self.least) & (stocks > 0), 0, stocks)

    def breaches(self, stocks: Array, controls: Array, year: int, parameters: Array) -> tuple[Mask, Array]:
        """Which of the regime's rules and then of the limits are broken in a `year`, and their excess."""
        arguments = self.without_traces(stocks), controls, parameters
        excess = self.watched.step(*arguments).excess
        broken = np.where(self._strict, ~(excess < 0), self.watched.broken(*arguments, SLIGHT))
        return broken & self.watched.holding(year), excess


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
    copies : int
        How many rows in a run each future has, for as many trials of a rule.
    """

    def __init__(self, model: OperatingModel, system: QuotaSystem, streams: RandomStreams, copies: int = 1) -> None:
        self.model = model
        self.system = system
        self.streams = streams
        self.copies = copies
        self.initial = np.tile(model.transition.initial, (streams.count * copies, 1))
        self.parameters = model.shocks.means(0)
        """The parameters that were drawn for the latest move."""

    def run(self, policy: Policy, counts: Sequence[int] | Indices) -> Iterator[Move]:
        """The moves under a `policy`. Their violation marks where it ordered too much.

        `counts` has the number of futures in each year, which may fall: the first ones then go on.
        """

        def going_on(year: int, stocks: Array, after: Array) -> Array:
            self.streams.count = counts[min(year + 1, len(counts) - 1)]
            return after[: self.streams.count * self.copies]

        return each_year(self, policy, self.initial, range(len(counts)), going_on, self.observed)

    def _draw(self, name: str, sample: Callable[[np.random.Generator, int], Array]) -> Array:
        return self.streams(name, sample).repeat(self.copies, axis=0)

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
        orders = self._with_errors(np.nan_to_num(orders), model.transition.controls, model.request.implement, "hunt")
        chances = None
        if model.problem.spec.draws:
            chances = model.transition.chances_at(stocks, self.system.move(stocks, orders, year).controls)
        self.parameters = model.shocks.parameters(year, model.shocks.draw(year, self._draw, chances))
        move = self.system.move(stocks, orders, year, self.parameters)
        move = move._replace(gain=self.system.known_gains(stocks, move, self.parameters))
        left = model.without_traces(move.after)
        if (left == move.after).all():
            return move
        # Where the model is undefined at 0, as under a logarithm, the trace stays. The limits still count it as gone.
        step = model.transition.step(left, move.controls, self.parameters)
        defined = np.isfinite(step.gain + step.after.sum(axis=1))
        return move._replace(after=np.where(defined[:, None], left, move.after))

    def _with_errors(self, values: Array, names: list[str], errors: Mapping[str, float], stream: str) -> Array:
        """Multiply each column of `values` that has one of the `errors` by a lognormal factor with a mean of 1."""
        values = values.copy(order="F")
        for name, sd in errors.items():
            factors = self._draw(f"{stream} of {name}", with_moments("lognormal", 1, sd, (0, None)).sample)
            values[:, names.index(name)] *= factors[:, 0]
        return values
