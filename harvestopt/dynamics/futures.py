"""Random futures under a rule: where the stocks go, and what the rule earns."""

from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet, RandomYears
from harvestopt.dynamics.shocks import RandomStreams, Shocks
from harvestopt.dynamics.simulator import Policy, simulate
from harvestopt.dynamics.trajectory import Run
from harvestopt.numerics.compiled import Array

RARE = 1e-4
"""A constraint may be broken in this share of the years, by draws beyond the extremes of a distribution."""
SLIGHT = 1e-7
"""A smaller violation, as a share of the constraint's terms, is none."""
_EXPLORING = 250
"""The number of futures from the initial stocks by which a box is chosen."""


@dataclass(frozen=True, eq=False)
class Futures:
    """Runs any policy on the same random numbers."""

    feasible: FeasibleSet
    wanted: Array
    """Rows of stocks from which the rule must be right too, beside the initial ones."""
    seed: int

    @property
    def shocks(self) -> Shocks:
        """The shocks that are drawn."""
        assert self.feasible.shocks
        return self.feasible.shocks

    def explore(self, policy: Policy) -> Run:
        """Futures under a `policy` from the initial stocks, and the feasible ones from the wanted stocks."""
        wanted = self.wanted
        if len(wanted) > _EXPLORING:
            spaced = np.linspace(0, len(wanted) - 1, _EXPLORING).astype(int)
            wanted = wanted[np.concatenate([wanted.argmin(axis=0), wanted.argmax(axis=0), spaced])]
        wanted = wanted.repeat(max(_EXPLORING // (len(wanted) or 1) // 2, 1), axis=0)
        runs = self._run(policy, np.vstack([self._initial(_EXPLORING), wanted]), "exploring")
        kept = np.all(runs.violations <= SLIGHT, axis=0)
        kept[:_EXPLORING] = True
        return runs.select(kept)

    def judge(self, policy: Policy, count: int = 1000) -> Run:
        """The first `count` of some fresh futures under a `policy`, from the initial stocks."""
        return self._run(policy, self._initial(count), "judging")

    def _initial(self, count: int) -> Array:
        return np.tile(self.feasible.transition.initial, (count, 1))

    @np.errstate(all="ignore")
    def _run(self, policy: Policy, stocks: Array, purpose: str) -> Run:
        """Futures last until the discount factor has fallen to 10⁻³, but from 40 to 80 years; with many stocks, 45."""
        feasible = self.feasible
        years = np.clip(feasible.problem.years_until(1e-3), 40, 80 if stocks.shape[1] <= 2 else 45)
        system = RandomYears(feasible, RandomStreams(self.seed, purpose, 0, len(stocks)))
        return simulate(system, policy, stocks, feasible.last_change + int(years))

    @np.errstate(all="ignore")
    def extremes(self, runs: Run) -> Array:
        """Rows of stocks that extreme outcomes lead to from some of the `runs`. They may never have been drawn."""
        step = max(runs.stocks.shape[1] // 20, 1)
        reached = []
        for year in {0, len(runs.gains) - 1}:
            now = runs.stocks[year, ::step]
            move = self.feasible.move(now, runs.controls[year, ::step], year)
            reached += [self.feasible.realized(now, move, year, row[None]).after for row in self.shocks.extremes(year)]
        return np.vstack(reached)


def broken_share(runs: Run) -> float:
    """The share of the years of some `runs` in which a constraint is broken, or an equation undefined."""
    return float((runs.violations > SLIGHT).mean())


def sampled_stocks(runs: Run, count: int, first: int = 0) -> Array:
    """A `count` of rows of stocks of some `runs`, from the year `first` on. Early years count most, and come often."""
    rng = np.random.default_rng(0)
    years, futures = runs.stocks.shape[:2]
    dates = first + ((years - first) * rng.random(count) ** 2).astype(int)
    return runs.stocks[dates, rng.integers(futures, size=count)]
