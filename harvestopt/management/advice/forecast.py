"""The years ahead in each draw, with its own parameters, shocks and process errors.

In the forecast, each later quota is decided as this year's is, but from what will be known by then. In the decision
table, one quota is held constant.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from harvestopt.dynamics.simulator import Policy, constant, simulate
from harvestopt.dynamics.trajectory import Move
from harvestopt.management.advice.beliefs import Beliefs
from harvestopt.management.advice.course import Aim
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.limits import Limits
from harvestopt.management.advice.season import Herds, Hunt, Season
from harvestopt.management.advice.steering import Ranks, steered
from harvestopt.model.checks import controls_in
from harvestopt.numerics.compiled import Array, Mask

_ROUNDS = 2
"""The Gauss–Newton steps for each later quota."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """The herd and the hunt in each of some futures. Each array is by future and year, from the quota's year on."""

    values: Mapping[str, Array]
    """Each stock, control and quantity. In the year after the last hunt, what depends on a control is NaN."""
    kill: Mapping[str, Array]
    """The number taken in each category."""
    failures: Mask
    """By future and year: whether each stated risk came true, and then whether each category's quota fell short."""


class Futures:
    """The system in which quotas are carried out. It keeps each year's hunt.

    Parameters
    ----------
    season : Season
        The hunt.
    draws : sequence of Draws
        Each year's parameters and chance events.
    """

    def __init__(self, season: Season, draws: Sequence[Draws]) -> None:
        self.season = season
        self._draws = draws
        self._herds: dict[int, Herds] = {}
        self.hunts: list[tuple[Herds, Hunt]] = []

    def herds(self, year: int, stocks: Array) -> Herds:
        """The futures in a `year`, which has these `stocks`."""
        if year not in self._herds:
            self._herds[year] = self.season.herds(replace(self._draws[year], stocks=stocks))
        return self._herds[year]

    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Carry out one `year`'s quotas, which stand in the place of the `controls`."""
        herds = self.herds(year, stocks)
        hunt = self.season.hunt(herds, controls)
        self.hunts.append((herds, hunt))
        return Move(hunt.kill, hunt.after, np.zeros(()), np.zeros(()))

    def run(self, policy: Policy) -> Forecast:
        """All the years under a `policy` that gives the quotas."""
        season = self.season
        spec = season.request.spec
        kills = simulate(self, policy, self._draws[0].stocks, len(self._draws)).controls
        by_year = [season.during(season.values, *each)[0] for each in self.hunts]
        by_year.append(season.after(season.values, *self.hunts[-1])[0])
        values = dict(zip(season.names, np.transpose(by_year), strict=True))
        for name, series in values.items():
            if controls_in(spec, spec.symbols[name]):
                series[:, -1] = np.nan
        failures = np.stack([season.risk_excess(*each) > 0 for each in self.hunts], axis=1)
        return Forecast(values, dict(zip(season.categories, kills.T, strict=True)), failures)


def held(season: Season, draws: Sequence[Draws], quota: Array) -> Forecast:
    """The futures of a `season` with each year's `draws`, if one `quota` is taken in every year."""
    return Futures(season, draws).run(constant(quota))


class Management:
    """The policy that takes a `first` quota, and then steers for an `aim` by each future's estimate.

    A chance cannot be counted within one future. So each condition gets the margin by which, over all futures, its
    quantile in the true herds lies beyond its value in the estimates.

    Parameters
    ----------
    futures : Futures
        The true herds.
    beliefs : Beliefs
        What is known of them.
    limits : Limits
        The risks, the rules and the limits on change.
    """

    def __init__(self, futures: Futures, beliefs: Beliefs, limits: Limits, aim: Aim, first: Array) -> None:
        self._futures = futures
        self._beliefs = beliefs
        self._limits = limits
        self._aim = aim
        self._first = first
        self._ranks = Ranks.joined(aim.ranks, limits.ranks)

    def __call__(self, year: int, stocks: Array) -> Array:
        if not year:
            return self._first
        season = self._limits.season
        true, hunt = self._futures.hunts[-1]
        self._beliefs.learn(true, hunt, stocks)
        believed = self._beliefs.herds
        true = self._futures.herds(year, stocks)
        last = hunt.kill
        window = np.array([np.zeros_like(last), np.full_like(last, np.inf)])
        for j, change in self._limits.limited.items():
            window[:, :, j] = change.window(last[:, j], self._limits.step[j])
        window[1][self._limits.lifted([each.kill for _, each in self._futures.hunts])] = np.inf
        usual = self._aim.usual(year, last)
        # Beyond what is there a quota has no effect, and so no slope.
        trial = season.hunt(believed, usual)
        quotas = trial.kill * np.where(trial.demand < 0.9, 1, 0.5)
        repeated = believed[np.tile(np.arange(len(last)), 1 + last.shape[1])]

        def gaps(trials: Array) -> Array:
            expected = self._gaps(repeated, trials.reshape(len(repeated), -1)).reshape(len(trials), len(last), -1)
            return expected + self._ranks.of(np.nan_to_num(self._gaps(true, trials[0]) - expected[0]))

        for _ in range(_ROUNDS):
            quotas = steered(gaps, self._ranks, quotas, usual, window, self._limits.size)
        return self._limits.rounded(quotas)

    def _gaps(self, herds: Herds, quotas: Array) -> Array:
        hunt = self._limits.season.hunt(herds, quotas)
        return np.hstack([self._aim.gaps(herds, hunt), self._limits.gaps(herds, hunt)])
