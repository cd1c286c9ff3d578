"""A batch of futures under one policy: the count, the decision, the draw and the hunt, year by year."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from harvestopt.dynamics.shocks import RandomStreams, Shocks
from harvestopt.dynamics.simulator import each_year
from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import ROUNDING, Step, Transition
from harvestopt.feedback.policy.shocks.rule import SplineRule
from harvestopt.management.quotas.controls import controls_for, cut_back, nonnegative, overdrawn, reduced
from harvestopt.management.quotas.counts import counts_of, stages_of
from harvestopt.management.risk.control_rule import CompiledRule, ControlRule, Intent
from harvestopt.management.risk.replanning import Replanner, Replanning
from harvestopt.management.risk.request import RiskRequest
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.distributions import with_moments

SLIGHT = 1e-9
"""A quota or a limit that is missed by less than this share is met."""


@dataclass(frozen=True, eq=False)
class Optimal:
    """The feedback rule of `policy`."""

    name: str
    rule: SplineRule

    def __call__(self, year: int, observed: Array) -> Intent:
        transition = self.rule.feasible.transition
        chosen = self.rule.feasible.move(observed, self.rule.function.interpolated(year, observed), year).controls
        return Intent(transition.every_control(observed, chosen, year), {}, ~self.rule.resolves(observed))


Strategy: TypeAlias = ControlRule | Replanning | Optimal
"""A policy in a form that pickles."""
Decide: TypeAlias = Callable[[int, Array], Intent]


class Season(NamedTuple):
    """One year of a batch."""

    stocks: Array
    move: Move
    parameters: Array
    step: Step
    observed: Array
    doubtful: Mask | None
    short: Mask
    """Where less could be taken than was meant."""


class OperatingModel:
    """The model as it truly behaves, which the policies do not see.

    Parameters
    ----------
    request : RiskRequest
        The problem, its errors and its limits.
    """

    def __init__(self, request: RiskRequest) -> None:
        problem, self.request = request.problem, request
        self.shocks, plain = Shocks(problem), Transition(problem, all_controls=True)
        self.counts = counts_of(plain, {}, strict=False)
        """By control, the name that counts what it takes."""
        self._stages = stages_of(plain, self.counts)
        watched = replace(problem, rules=(*problem.rules, *(limit.rule for limit in request.limits)))
        self.transition = Transition(watched, all_controls=True) if request.limits else plain
        """Its rules are the regime's, and then the limits."""

    @property
    def is_certain(self) -> bool:
        """Whether every future is the same."""
        return self.shocks.are_certain and not any([*self.request.observe.values(), *self.request.implement.values()])

    def compiled(self, strategy: Strategy) -> Decide:
        """The `strategy` as a function."""
        if isinstance(strategy, ControlRule):
            return CompiledRule(strategy, self.transition)
        return Replanner(self.request.problem, strategy.settings) if isinstance(strategy, Replanning) else strategy

    def seasons(self, decide: Decide, streams: RandomStreams, years: int) -> Iterator[Season]:
        """The first `years` of the futures that the `streams` stand for."""
        futures = _Futures(self, decide, streams)
        initial = np.tile(self.transition.initial, (streams.count, 1))
        for _ in each_year(futures, futures.decided, initial, range(years), observe=futures.observed):
            yield futures.season

    def carried_out(
        self, decide: Decide, intent: Intent, slips: Array | None, stocks: Array, year: int, parameters: Array
    ) -> tuple[Array, Mask]:
        """The controls that take what was meant, times the `slips`, or else what there is; and where that is less."""
        transition, columns = self.transition, self.transition.names.index
        slips = np.ones((1, transition.k)) if slips is None else slips
        meant, short = intent.controls * slips, np.zeros(len(stocks), dtype=bool)
        if isinstance(decide, CompiledRule) and intent.quotas:
            takers = {name: transition.controls.index(c) for group in decide.groups for c, name in group.items()}
            quotas = {name: number * slips[:, takers[name]] for name, number in intent.quotas.items()}
            meant = decide.taking(stocks, meant, parameters, quotas)
            taken = transition.values(stocks, meant, parameters)
            for name, number in quotas.items():
                short |= taken[:, columns(name)] < (1 - SLIGHT) * number
        controls = meant.clip(*transition.control_bounds(year))
        if self._stages:
            values, counts = transition.values(stocks, controls, parameters), {c: self.counts[c] for c in self._stages}
            asked, there = (values[:, [*map(columns, names.values())]] for names in (counts, self._stages))
            if (over := np.asarray((asked > there).any(axis=1))).any():
                least = controls_for(transition, stocks, controls, parameters, counts, np.minimum(asked, there))
                controls = np.where(over[:, None], least, controls)
        after, gain, _ = transition.step(stocks, controls, parameters)
        if np.isnan(gain).any() or overdrawn(transition, after, stocks, year).any():
            controls = self._defined(stocks, cut_back(transition, stocks, controls, year, parameters), year, parameters)
        return controls, short | (meant - controls > SLIGHT * np.abs(meant)).any(axis=1)

    def _defined(self, stocks: Array, controls: Array, year: int, parameters: Array) -> Array:
        """A gain that is undefined, as the root of what is left, also means that more is taken than there is."""
        step = self.transition.step
        if len(rows := np.flatnonzero(np.isnan(step(stocks, controls, parameters).gain))):
            own, every = (
                parameters[rows] if parameters.ndim == 2 else parameters,
                np.ones(controls.shape[1], dtype=bool),
            )
            idle = self.transition.idle(year)
            controls[rows] = reduced(
                idle, controls[rows], every, lambda trial: np.isnan(step(stocks[rows], trial, own).gain)
            )
        return controls


@dataclass
class _Futures:
    """The system in which a policy's decisions are carried out, with the errors and shocks of some `streams`."""

    model: OperatingModel
    decide: Decide
    streams: RandomStreams

    def observed(self, year: int, stocks: Array) -> Array:
        transition = self.model.transition
        miscount = _factors(self.streams, "count of", transition.names[: transition.n], self.model.request.observe)
        return stocks if miscount is None else (stocks * miscount).clip(*transition.stock_bounds(year))

    def decided(self, year: int, observed: Array) -> Array:
        self._observed = observed
        self._intent = self.decide(year, observed)
        return self._intent.controls

    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        model = self.model
        parameters = model.shocks.parameters(year, model.shocks.draw(year, self.streams))
        slips = _factors(self.streams, "hunt of", model.transition.controls, model.request.implement)
        controls, short = model.carried_out(self.decide, self._intent, slips, stocks, year, parameters)
        after, gain, _ = step = model.transition.step(stocks, controls, parameters)
        # What rounding leaves of a stock that is taken whole would grow back.
        after = np.where(nonnegative(model.transition, year + 1) & (after <= ROUNDING * np.abs(stocks)), 0, after)
        move = Move(controls, after, gain, np.zeros(()))
        self.season = Season(stocks, move, parameters, step, self._observed, self._intent.doubtful, short)
        return move


def _factors(streams: RandomStreams, kind: str, names: list[str], errors: Mapping[str, float]) -> Array | None:
    """Lognormal factors with a mean of 1, by future and name. None if no name has an error."""
    if not errors:
        return None
    factors = np.ones((streams.count, len(names)))
    for name, sd in errors.items():
        factors[:, names.index(name)] = streams(f"{kind} {name}", with_moments("lognormal", 1, sd, (0, None)).sample)[
            :, 0
        ]
    return factors
