"""Every policy on the same futures, in batches, and the figures that sum them up."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.executor import Executor, mapped
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.feedback.policy.shocks.notices import OFF_GRID, idle_shocks
from harvestopt.management.risk.control_rule import ControlRule
from harvestopt.management.risk.operating_model import Decide, OperatingModel, Optimal, Strategy
from harvestopt.management.risk.replanning import Replanning
from harvestopt.management.risk.request import RiskRequest
from harvestopt.management.risk.tally import QUANTILES, Tally, tally
from harvestopt.model.expressions import rule_text, text
from harvestopt.model.shocks import replaced_values
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.summary import guessed
from harvestopt.progress import step

_BATCH = 10_000
_CELLS = 2_000_000
"""The most futures, times the names of the model, in one batch."""


@dataclass(frozen=True)
class Batch:
    """Some futures of one policy, by their numbers."""

    policy: int
    first: int
    count: int


def batches(model: OperatingModel, strategies: Sequence[Strategy]) -> list[Batch]:
    """They are of nearly equal size, and do not depend on the workers, so that the results do not either."""
    draws, block, found = model.request.draws, RandomStreams.BLOCK, []
    width = len(model.transition.names) + len(model.transition.parameters())
    for number, strategy in enumerate(strategies):
        slow = isinstance(strategy, Replanning) and model.transition.n > 1 and not model.is_certain
        most = block if slow else int(np.clip(_CELLS // width, block, _BATCH))
        size = block * -(-draws // -(-draws // most) // block)
        found += [Batch(number, first, min(size, draws - first)) for first in range(0, draws, size)]
    return found


def _worker(model: OperatingModel, strategies: Sequence[Strategy]) -> Callable[[int], Tally]:
    every = batches(model, strategies)
    compiled: dict[int, Decide] = {}

    def work(number: int) -> Tally:
        batch = every[number]
        with step(f"batch {number + 1:,} of {len(every):,}"):
            if batch.policy not in compiled:
                compiled[batch.policy] = model.compiled(strategies[batch.policy])
            streams = RandomStreams(model.request.seed, "risk", batch.first, batch.count)
            return tally(model, compiled[batch.policy], streams)

    return work


def _remote_worker(request: RiskRequest, strategies: Sequence[Strategy]) -> Callable[[int], Tally]:
    return _worker(OperatingModel(request), strategies)


def evaluate(model: OperatingModel, strategies: Sequence[Strategy], executor: Executor) -> list[Tally]:
    """A tally for each of the `strategies`."""
    every, tallies = batches(model, strategies), dict[int, Tally]()
    done = mapped(
        _worker(model, strategies), partial(_remote_worker, model.request, strategies), range(len(every)), executor
    )
    for batch, part in zip(every, done, strict=True):
        tallies[batch.policy] = tallies[batch.policy] + part if batch.policy in tallies else part
    return list(tallies.values())


@np.errstate(all="ignore")
def summary(model: OperatingModel, strategy: Strategy, own: Tally, first: Tally) -> dict[str, Any]:
    """A policy's entry in the JSON. Its `difference` is from the `first` policy, future by future."""
    request, names, draws = model.request, model.transition.names, model.request.draws
    chances, rules = own.broken / draws, len(request.problem.rules)
    limits = dict(zip((limit.text for limit in request.limits), chances[rules:].tolist(), strict=True))
    taking, sums, squares = own.variation
    means = sums / taking
    errors = np.sqrt(np.maximum(squares / taking - means**2, 0) / (taking - 1))
    low, high = np.quantile(
        own.present_values,
        [QUANTILES["low"], QUANTILES["high"]],
        method="nearest" if np.isinf(own.present_values).any() else "linear",
    )
    return {
        "name": strategy.name,
        "present_value": {
            **_estimate(own.present_values),
            "sd": _sd(own.present_values),
            "low": float(low),
            "high": float(high),
        },
        "difference": _estimate(own.present_values - first.present_values),
        "chances": limits,
        "chance_errors": {typed: float(np.sqrt(chance * (1 - chance) / draws)) for typed, chance in limits.items()},
        "broken_rules": {name: count / draws for name, _, count in _broken_rules(model, own)},
        "shortfalls": {"chance": own.short[0] / draws, "share_of_years": own.short[1] / draws / request.years},
        "variation": {
            name: {"mean": float(means[j]), "standard_error": float(errors[j])}
            for j, name in enumerate(names)
            if j >= model.transition.n
        },
        "tuned": strategy.tuned if isinstance(strategy, ControlRule) else {},
        "values": {
            name: dict(zip(("mean", *QUANTILES), (own.by_year[:, :, j].T / draws + 0.0).tolist(), strict=True))
            for j, name in enumerate(names)
        },
    }


def _broken_rules(model: OperatingModel, own: Tally) -> Iterator[tuple[str, str, float]]:
    """The regime's yearly rules, and the bounds that are broken: each with its relation and its number of futures."""
    problem = model.request.problem
    for rule, count in zip(problem.rules, own.broken.tolist(), strict=False):
        if rule.years != "end":
            yield rule.name, rule_text(rule), count
    for (name, stock), count in zip(problem.spec.stocks.items(), own.outside.tolist(), strict=True):
        if count:
            ends = zip((">=", "<="), stock.bounds, strict=True)
            yield f"the bound of {name}", ", ".join(f"{name} {s} {text(b)}" for s, b in ends if b is not None), count


def _sd(values: Array) -> float:
    if len(values) < 2:
        return np.nan
    return float(values.std(ddof=1)) if np.ptp(values) else 0.0


def _estimate(values: Array) -> dict[str, float]:
    return {"mean": float(values.mean()), "standard_error": _sd(values) / len(values) ** 0.5}


def remarks(model: OperatingModel) -> Iterator[Notice]:
    """What holds for all policies."""
    problem = model.request.problem
    yield from (*replaced_values(problem.spec), *guessed(problem), *idle_shocks(problem))
    if model.is_certain:
        yield Notice("no_randomness", "No shock or error has any spread, so that every future is the same.")


def doubts(model: OperatingModel, strategy: Strategy, own: Tally) -> Iterator[Notice]:
    """What the reader must know of one policy's futures."""
    request, name = model.request, strategy.name

    def percent(count: float, years: int = 1) -> str:
        return f"{100 * count / request.draws / years:.3g} %"

    if own.short[0]:
        words = (
            "Under {policy}, the hunt asks for more than there is to take in {years} of the years, and in {futures} of "
            "the futures. It then takes what there is."
        )
        yield Notice(
            "quota_above_herd",
            words,
            policy=name,
            years=percent(own.short[1], request.years),
            futures=percent(own.short[0]),
        )
    for rule, relation, count in _broken_rules(model, own):
        if count:
            words = "Under {policy}, {rule} ({relation}) is broken in {futures} of the futures."
            yield Notice("broken_rule", words, policy=name, rule=rule, relation=relation, futures=percent(count))
    if own.overdrawn:
        words = (
            "Under {policy}, a stock falls below 0 even with no harvest in {futures} of the futures. It is set to 0."
        )
        yield Notice("negative_stock", words, policy=name, futures=percent(own.overdrawn))
    if undefined := int((~np.isfinite(own.present_values)).sum()):
        words = (
            "Under {policy}, the gain or a stock is not finite in {futures} of the futures, so that there is no mean."
        )
        yield Notice("undefined_value", words, policy=name, futures=percent(undefined))
    years = percent(own.doubtful, request.years)
    if isinstance(strategy, Optimal) and own.doubtful > OFF_GRID * request.draws * request.years:
        words = (
            "In {years} of the years the stocks are off the grid of the optimal rule, or too small for it. Its "
            "controls are rough there, and so are the chances and the figures of those years."
        )
        yield Notice("off_grid", words, years=years)
    elif isinstance(strategy, Replanning) and own.doubtful:
        words = "Under {policy}, no plan obeys the rules in {years} of the years. The season is then closed."
        yield Notice("no_plan", words, policy=name, years=years)
    elif isinstance(strategy, ControlRule) and own.doubtful:
        words = "A formula of {policy} is undefined in {years} of the years. It then takes nothing."
        yield Notice("undefined_rule", words, policy=name, years=years)
