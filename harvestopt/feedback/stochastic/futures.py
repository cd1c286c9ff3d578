"""Random futures under a rule: where the stocks go, and what the rule earns."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet, SharePolicy
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.dynamics.trajectory import Run
from harvestopt.numerics.compiled import Array

RARE = 1e-4
"""A constraint may be broken in this share of the years, by draws beyond the extremes of a distribution."""
SLIGHT = 1e-7
"""A smaller violation, as a share of the constraint's terms, is none."""
_EXPLORING, _JUDGING = 250, 1000
"""The numbers of futures."""
_FADED = 1e-3
"""Futures are run until the discount factor has fallen to this, but for the limits below."""
_YEARS = {1: (40, 80), 2: (40, 80), 3: (40, 45), 4: (40, 45)}
"""The least and the most, by the number of stocks."""


@dataclass(frozen=True, eq=False)
class Futures:
    """Arrays are by year, future and name."""

    runs: Run
    violations: Array
    extremes: Array
    """Rows of stocks that extreme outcomes lead to, from some that were visited."""

    @cached_property
    def visited(self) -> Array:
        """Every row of stocks."""
        return self.runs.stocks.reshape(-1, self.runs.stocks.shape[-1])

    @property
    def broken(self) -> float:
        """The share of the years in which a constraint is broken, or an equation undefined."""
        return float((self.violations > SLIGHT).mean())

    def present_values(self, rho: float, final: Array) -> Array:
        """By future, if the final stocks are worth `final`."""
        gains = np.asarray(self.runs.gains)
        return np.asarray(rho ** np.arange(len(gains)) @ gains + rho ** len(gains) * final)

    def sample(self, count: int, first: int, rng: np.random.Generator) -> Array:
        """Rows of stocks from the year `first` on. Early years, which count most, are drawn most often."""
        years, futures = self.runs.stocks.shape[:2]
        dates = first + ((years - first) * rng.random(count) ** 2).astype(int)
        return self.runs.stocks[dates, rng.integers(futures, size=count)]


class Simulator:
    """Runs any rule on the same random numbers.

    Parameters
    ----------
    feasible : FeasibleSet
        With the shocks.
    wanted : array
        Rows of stocks from which the rule must be right too, beside the initial ones.
    seed : int
        Of the random numbers.
    """

    def __init__(self, feasible: FeasibleSet, wanted: Array, seed: int) -> None:
        self.feasible, self.wanted, self.seed = feasible, wanted, seed
        delta = feasible.transition.problem.delta
        fading = ceil(-log(_FADED) / log(1 + delta)) if delta > 1e-9 else np.inf
        self.years = feasible.last_change + int(np.clip(fading, *_YEARS[feasible.transition.n]))

    def explore(self, rule: SharePolicy) -> Futures:
        """Futures from the initial stocks, and the feasible ones from the wanted stocks, to choose a grid by."""
        initial, wanted = self.feasible.transition.initial, self.wanted
        if len(wanted) > _EXPLORING:
            outer = np.concatenate([wanted.argmin(axis=0), wanted.argmax(axis=0)])
            wanted = wanted[np.append(outer, np.linspace(0, len(wanted) - 1, _EXPLORING).astype(int))]
        wanted = wanted.repeat(max(_EXPLORING // (len(wanted) or 1) // 2, 1), axis=0)
        return self._run(rule, np.vstack([np.tile(initial, (_EXPLORING, 1)), wanted]), "exploring", _EXPLORING)

    def judge(self, rule: SharePolicy, count: int = _JUDGING) -> Futures:
        """The first of the same fresh futures from the initial stocks."""
        return self._run(rule, np.tile(self.feasible.transition.initial, (count, 1)), "judging", count)

    @np.errstate(all="ignore")
    def _run(self, rule: SharePolicy, stocks: Array, purpose: str, kept: int) -> Futures:
        """After the first that are `kept`, a future that breaks a constraint is left out."""
        feasible, streams = self.feasible, RandomStreams(self.seed, purpose, 0, len(stocks))
        assert feasible.shocks
        runs, violations = feasible.run(rule, stocks, self.years, sampler=streams)
        sound = (np.arange(len(stocks)) < kept) | ~(violations > SLIGHT).any(axis=0)
        runs = runs.select(sound)
        # A rare outcome can count for much, and may never have been drawn.
        reached = []
        for year in {0, self.years - 1}:
            now = runs.stocks[year, :: max(len(stocks) // 20, 1)]
            move = feasible.move(now, runs.controls[year, :: max(len(stocks) // 20, 1)], year)
            reached += [feasible.realized(now, move, year, row[None]).after for row in feasible.shocks.extremes(year)]
        return Futures(runs, violations[:, sound], np.vstack(reached))
