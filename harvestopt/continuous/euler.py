"""A continuous problem as a yearly one, by Euler's method. The global search and the steady states come from it.

A step of length h has the gain h·g and the discount factor 1 − δh, and moves the stocks by h·f/(1 − δh). Whatever h
is, its steady states, their prices and their value g/δ are exactly those of continuous time. Its paths have an error
of order h, and serve only as starts.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from math import ceil

import casadi as ca
import numpy as np

from harvestopt.dynamics.sizes import typical_sizes
from harvestopt.dynamics.transition import Transition, transition_of
from harvestopt.model.problem import uses_time
from harvestopt.model.records import Expr, Parameter, Problem, Regime, Rule
from harvestopt.model.structure import Structure
from harvestopt.model.symbols import parameter_symbol
from harvestopt.numerics.compiled import Array, call

STEP = "time.step"
"""The name of the parameter h. No name in a model file has a dot."""
_SYMBOL = parameter_symbol(STEP)
RESOLUTION = 0.3
"""A step is this share of the time in which the quickest stock responds."""
_MOST_DISCOUNTING = 0.1
"""The most that δh may be."""
_STEPS = (40, 200)
"""The fewest and the most steps to a free end. The most are also those for which changes over time are followed."""


@lru_cache(maxsize=16)
def _formulas(structure: Structure) -> tuple[dict[str, Expr], Regime, Expr]:
    """The next stocks, the regime and the discount rate of one step, which problems of one `structure` share."""
    spec = structure.problem.spec
    regime = structure.problem.regime
    interest = spec.discount * _SYMBOL
    following = {name: stock.symbol + _SYMBOL / (1 - interest) * stock.next for name, stock in spec.stocks.items()}
    players = tuple(replace(player, maximize=_SYMBOL * player.maximize) for player in regime.players)
    regime = replace(regime, maximize=_SYMBOL * regime.maximize, players=players)
    return following, regime, interest / (1 - interest)


def stepped(problem: Problem, step: float) -> Problem:
    """The yearly problem in which one year stands for a `step` of a continuous `problem`."""
    following, regime, discount = _formulas(Structure.of(problem))
    spec = problem.spec
    count = min(ceil(problem.last_change / step) + 1, _STEPS[1])
    if uses_time(problem):
        count = _STEPS[1]
    times = step * np.arange(count)
    # The last step that is followed has the values of the long run.
    years = np.append(times[:-1], max(times[-1], problem.last_change)).astype(int)

    def by_step(series: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(np.take(series, years[: count if len(series) > 1 else 1], mode="clip").tolist())

    def in_steps(rule: Rule) -> Rule:
        if rule.years == "end":
            return rule
        first, last = (None if year is None else min(ceil(year / step), count) for year in rule.years)
        return replace(rule, years=(first or 0, last))

    values = {name: by_step(series) for name, series in problem.values.items()} | {STEP: (step,)}
    if uses_time(problem):
        values[spec.time] = tuple(times.tolist())
    *early, delta = (step * rate / (1 - step * rate) for rate in by_step((*problem.early_rates, problem.delta)))
    yearly = replace(
        spec,
        is_continuous=False,
        parameters={**spec.parameters, STEP: Parameter(name=STEP, symbol=_SYMBOL, value=step)},
        stocks={name: replace(stock, next=following[name]) for name, stock in spec.stocks.items()},
        regimes={regime.name: regime},
        discount=discount if problem.delta or not isinstance(spec.discount, float) else 0.0,
        time="",
    )
    return replace(
        problem,
        spec=yearly,
        regime=regime,
        rules=tuple(map(in_steps, problem.rules)),
        values=values,
        delta=delta,
        early_rates=tuple(early),
    )


def instant(problem: Problem) -> Transition:
    """One instant of a continuous `problem`, as a transition whose next stocks are the rates of change."""
    return transition_of(replace(problem, spec=replace(problem.spec, is_continuous=False)))


def parameters_at(problem: Problem, times: Array) -> dict[str, Array]:
    """The parameters of a `problem` at some `times`. One that is given by year holds from that year's start."""
    years = np.floor(times).astype(int)
    values = {name: np.take(series, years, mode="clip") for name, series in problem.values.items()}
    return values | {problem.spec.time: times}


def rows_of(parameters: Mapping[str, Array]) -> Array:
    """Some `parameters` by time, as a transition takes them."""
    return np.column_stack(list(parameters.values()))


def search_step(problem: Problem, end: float | None) -> float:
    """A step that follows the stocks of a `problem` with one decision maker, and divides any free `end`.

    How quickly the stocks respond is measured with no harvest: up to where they start, and to where they settle.
    """
    transition = instant(problem)
    x, u, p = transition.symbolic["step"].sx_in()
    slopes = ca.Function("slopes", [x, u, p], [ca.densify(ca.jacobian(transition.symbolic["step"](x, u, p)[0], x))])

    def quickest(stocks: Array) -> float:
        (matrix,) = call(slopes, np.outer([0.25, 0.5, 1], stocks), transition.idle(0), transition.parameters(0))
        matrix = np.nan_to_num(matrix, posinf=0, neginf=0).reshape(-1, transition.n, transition.n)
        return float(np.abs(np.linalg.eigvals(matrix)).max())

    discounting = max((*problem.early_rates, problem.delta)) * RESOLUTION / _MOST_DISCOUNTING
    first = max(quickest(transition.initial), discounting)
    step = RESOLUTION / (first or 1)
    # A step that is too long for the settled stocks makes them swing, and so shows itself.
    for _ in range(2):
        stocks = typical_sizes(transition_of(stepped(problem, step))).stocks
        step = RESOLUTION / (max(first, quickest(stocks)) or 1)
    if end:
        return min(end / int(np.clip(ceil(end / step), *_STEPS)), RESOLUTION / (discounting or 1e-300))
    return step
