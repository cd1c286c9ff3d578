"""The chances of a model's events and moves: the likeliest moves, and the test that each is a chance."""

from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet, RandomYears
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.dynamics.simulator import System, simulate
from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError
from harvestopt.model.discrete import ROUNDED
from harvestopt.model.expressions import leaves
from harvestopt.model.records import Draw
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed

_RUNS = 250
_YEARS = 60


@dataclass(frozen=True)
class Likeliest:
    """A `system` whose `transition`'s states move to their likeliest levels. A tie goes to the first level."""

    system: System
    transition: Transition

    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Run one year for one row of `stocks`."""
        transition = self.transition
        spec = transition.problem.spec
        move = self.system.move(stocks, controls, year)
        if not spec.draws:
            return move
        chances = transition.chances_at(stocks[0], move.controls[0])(transition.parameters(year))
        after = move.after.copy()
        for draw, own in zip(spec.draws.values(), chances, strict=True):
            if draw.of in spec.states:
                j = transition.names.index(draw.of)
                successors = spec.states[draw.of].successors[round(stocks[0, j]) - 1]
                after[0, j] = 1 + min(np.compress(own[: len(successors)] >= own.max() - 1e-12, successors))
        return move._replace(after=after)


@np.errstate(all="ignore")
def check_chances(feasible: FeasibleSet) -> None:
    """Raise an InputError if a chance leaves 0 to 1, or a row does not add up to 1, along some run of a `feasible` set.

    The runs take all sizes of harvest, each for some years on end, and start from every combination of levels.
    """
    transition = feasible.transition
    shocks = feasible.shocks
    if not (shocks and transition.problem.spec.draws):
        return
    rng = np.random.default_rng(0)
    years = feasible.last_change + _YEARS
    shares = rng.uniform(-0.3, 1.15, (years // 10 + 1, _RUNS, transition.k)).clip(0, 1) ** 2
    shares[:, : _RUNS // 10] = 0
    starts = np.resize(transition.at_each_level(transition.initial[None]), (_RUNS, transition.n))
    streams = RandomStreams(0, "chances", 0, _RUNS)
    runs = simulate(RandomYears(feasible, streams), feasible.taking(lambda year: shares[year // 10]), starts, years)
    is_reached = np.ones(_RUNS, dtype=bool)
    for year, (stocks, controls) in enumerate(zip(runs.stocks, runs.controls, strict=False)):
        parameters = shocks.parameters(year, shocks.draw(year, streams, transition.chances_at(stocks, controls)))
        is_defined = np.isfinite(np.column_stack(transition.step(stocks, controls, parameters)[:2])).all(axis=1)
        is_reached &= is_defined & ((runs.violations[year] == 0) | (runs.violations[year] == 1))
        chances = transition.chances_at(stocks, controls)(parameters)
        for draw, table in zip(transition.problem.spec.draws.values(), chances, strict=True):
            is_sound = ((table > -1e-9) & (table < 1 + 1e-9)).all(axis=1) & (np.abs(table.sum(axis=1) - 1) <= ROUNDED)
            for row in np.flatnonzero(is_reached & ~is_sound)[:1]:
                raise _unsound(feasible, draw, table[row], stocks[row], controls[row])


def _unsound(feasible: FeasibleSet, draw: Draw, chances: Array, stocks: Array, controls: Array) -> InputError:
    """The error for the `chances` of a `draw` at some `stocks` and `controls`."""
    spec = feasible.problem.spec
    point = dict(zip([*spec.stocks, *feasible.transition.controls], [*stocks, *controls], strict=True))
    used = set().union(*map(leaves, draw.chances))
    place = [
        f"{name} = {spec.states[name].level(value) if name in spec.states else format(value, '.4g')}"
        for name, value in point.items()
        if name in used
    ]
    where = f" at {listed(place)}, which can be reached" if place else ""
    remedy = "Keep it from 0 to 1 with a form such as 1 - exp(-rate), or limit the controls."
    if draw.of == draw.name:
        fault = f"The chance of {draw.of} is {chances[1]:.4g}"
    elif ((chances >= 0) & (chances <= 1)).all():
        fault = f"The chances of the next level of {draw.of} add up to {chances.sum():.4g}"
        remedy = "Each row of its transition must add up to 1."
    else:
        fault = f"A chance of the next level of {draw.of} is {chances[np.argmax(~(np.abs(chances - 0.5) <= 0.5))]:.4g}"
    return InputError(f"{draw.place}: {fault}{where}. {remedy}")
