"""Which quotas are allowed: by the stated risks, the animals there, the regime's rules and the limits on change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from harvestopt.management.advice.course import Aim
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.season import Hunt, Season
from harvestopt.management.advice.steering import RISK, Ranks
from harvestopt.management.quotas.changes import read_changes
from harvestopt.management.quotas.system import SLIGHT
from harvestopt.model.checks import controls_in
from harvestopt.model.expressions import rule_text
from harvestopt.numerics.compiled import Array, Mask

_REMEMBERED = 3
"""A kill counts as cut against the largest of so many years before it."""
_GENTLE = "25%"
"""The default limit on change. Whole animals may change by `_FEW` more, so that a small quota can move at all."""
_FEW = 5
_USUAL_SHARE = 0.2
"""The share of the animals that a usual hunt takes, where last year's kill does not say."""


@dataclass(frozen=True)
class Exposure:
    """What one quota risks."""

    chances: Mapping[str, float]
    """By relation, as it was typed: the chance that it is broken."""
    shortfalls: Mapping[str, float]
    """By category: the chance that its quota exceeds the animals there."""
    broken_rules: tuple[str, ...]
    """The rules that it breaks at the posterior's median."""
    within_risks: bool
    """Whether all those chances are accepted."""


class Limits:
    """The limits on a quota. A quota is an array with a number for each category.

    Parameters
    ----------
    season : Season
        The quota's year.
    draws : Draws
        The posterior draws on which the chances are counted.
    past : array
        The kill by year and category, before rounding.
    is_assumed : bool
        Whether last year's kill is not recorded. The default limit on change then has nothing to count from.
    """

    def __init__(self, season: Season, draws: Draws, past: Array, is_assumed: bool) -> None:
        request = season.request
        self._past = past
        last = past[-1]
        self.season = season
        self.herds = season.herds(draws)
        self._median = season.herds(draws.median)
        self._kept: tuple[Aim, Array] | None = None
        self._exposures: dict[bytes, Exposure] = {}

        # A quota is in whole numbers, unless the kill is small and recorded in fractions, as of a million tonnes.
        kills = [each for each in request.mapping.columns if controls_in(request.spec, each.expr_near(request.year))]
        in_fractions = not kills or any(number % 1 for column in kills for number in column.observed.values())
        size = np.where(last > 0, last, _USUAL_SHARE * np.abs(self._median.stocks).sum())
        self.step = step = np.where(in_fractions & (size < 10), 10.0 ** np.floor(np.log10(size) - 2), 1)
        """The least change of each category: 1 for whole animals."""
        self.is_whole = bool((step == 1).all())
        self.last = last = self.rounded(last)
        before = dict(zip(season.categories, last.tolist(), strict=True))
        self._is_share = request.is_measured or not self.is_whole
        self._is_default = np.array([not {"", name} & request.max_change.keys() for name in before])
        default: dict[str, str | None] = {"": _GENTLE if self._is_share else f"{_GENTLE}+{_FEW}"}
        default |= {name: None for name, is_lifted in zip(before, self.lifted([]), strict=True) if is_lifted}
        self.max_change = {**({"": None} if is_assumed else default), **request.max_change}
        """The limits on change as a mapping writes them, by category or under "" for all."""
        self.changes = read_changes(self.max_change, season.categories, before, self.is_whole)
        """By category, the most that it may change."""

        everything = np.array([season.hunt(self._median, 1e30 * row).kill[0] @ row for row in np.eye(len(step))])
        self.everything = everything
        """All that the median herd has in each category."""
        self.size = np.max([last, _USUAL_SHARE * everything, step], axis=0)
        """The size of a usual quota, by which searches are scaled."""
        self.least = np.ceil(season.hunt(self._median, 0 * last).kill[0] / step - SLIGHT) * step + 0.0
        """The smallest quota: a closed season, unless the controls' bounds forbid one."""
        self.low = self.least.copy()
        self.high = np.ceil(5 * np.maximum(everything, last) / step) * step
        """The range of the search, which keeps the limits on change."""
        self.limited = {list(season.categories).index(name): change for name, change in self.changes.items()}
        """The `changes` by the place of their category."""
        for j, change in self.limited.items():
            low, self.high[j] = change.window(last[j], step[j])
            self.low[j] = max(low, self.least[j])

        self._accepted = np.array([risk.most for risk in request.risks] + [request.shortfall] * len(step))
        count = len(self._accepted) + len(season.rules)
        self.ranks = Ranks(
            np.full(count, RISK),
            np.array([True] * len(self._accepted) + [rule.sense != "==" for rule in season.rules]),
            np.append(1 - self._accepted, np.full(len(season.rules), 0.5)),
        )
        """How the `gaps` count."""
        # A rule is measured by what one step of each category does to it, and a risk by its spread over the draws.
        self._one_step = sum(np.abs(self._rule_excess(last + row) - self._rule_excess(last)) for row in np.diag(step))
        spread = np.minimum(np.subtract(*np.quantile(self._risk_excess(last), [0.9, 0.1], axis=0)), 1e20)
        self._spread = np.where(spread > 0, spread, 1)

    def lifted(self, later: Sequence[Array]) -> Mask:
        """By category, whether the default limit on change is lifted after the past kills and some `later` ones.

        It is lifted after a season that was closed or cut by over half, from which it would take years to come back.
        A share alone cannot rise from 0 at all.
        """
        *earlier, last = np.broadcast_arrays(*[*self._past, *later][-1 - _REMEMBERED :])
        usual = np.sum([last, *earlier], axis=-1, keepdims=True).max(axis=0)
        is_cut = last.sum(axis=-1, keepdims=True) < np.maximum(usual / 2, self.step.min() / 2)
        return self._is_default & (is_cut | (self._is_share & (last < self.step / 2)))

    def _risk_excess(self, quota: Array) -> Array:
        """A row for each draw, with a column for each risk and then each category. It is positive where that fails."""
        return self.season.risk_excess(self.herds, self.season.hunt(self.herds, quota))

    def gaps(self, herds: Draws, hunt: Hunt) -> Array:
        """By draw: by how much a `hunt` in some `herds` passes each risk, each category's herd and each rule."""
        return np.hstack([self.season.risk_excess(herds, hunt), self.season.rule_excess(herds, hunt)])

    def gaps_to(self, aim: Aim, quota: Array) -> Array:
        """The share by which a `quota` passes each condition of an `aim`, at that condition's quantile."""
        return aim.ranks.of(np.nan_to_num(aim.gaps(self.herds, self.season.hunt(self.herds, quota))))

    def keep(self, aim: Aim, slack: Array) -> None:
        """From now on, allow only quotas that miss the conditions of an `aim` by no more than their `slack`."""
        self._kept = aim, slack + SLIGHT

    def _off_course(self, quota: Array) -> Array:
        """By how much a `quota` misses each condition that is to be kept."""
        if not self._kept:
            return np.empty(0)
        aim, slack = self._kept
        gaps = self.gaps_to(aim, quota)
        return np.where(aim.ranks.one_sided, gaps, np.abs(gaps)) - slack

    def _rule_excess(self, quota: Array) -> Array:
        return self.season.rule_excess(self._median, self.season.hunt(self._median, quota))[0]

    def _overstep(self, quota: Array) -> Array:
        """By how much each rule is broken. Whole animals can only come near an equality, to within half a step."""
        excess = self._rule_excess(quota)
        return np.where([rule.sense == "==" for rule in self.season.rules], np.abs(excess) - self._one_step / 2, excess)

    def margins(self, quota: Array) -> Array:
        """Numbers of about 1 that vary smoothly with a `quota`, and that are all at least 0 where it is allowed.

        For a risk, it is the quantile of its excess at the accepted chance.
        """
        excess = np.sort(self._risk_excess(quota), axis=0)
        ranks = np.ceil((1 - self._accepted) * len(excess) - SLIGHT).astype(int) - 1
        risks = np.where(ranks < 0, -1, excess[ranks, range(len(ranks))] / self._spread)
        rules = self._overstep(quota) / np.where(self._one_step > 0, self._one_step * (self.size / self.step).max(), 1)
        return -np.concatenate([risks, rules, self._off_course(quota)]).clip(-1e3, 1e3)

    def first_gaps(self, quota: Array) -> Array:
        """The `gaps` of a `quota` in its own year: each risk's quantile, and each rule at the posterior's median."""
        rules = self._rule_excess(quota)
        return self.ranks.of(np.hstack([self._risk_excess(quota), np.tile(rules, (len(self.herds), 1))]))

    def exposure(self, quota: Array) -> Exposure:
        """What a `quota` risks."""
        key = quota.tobytes()
        if key not in self._exposures:
            risks = self.season.request.risks
            chances = (self._risk_excess(quota) > 0).mean(axis=0)
            broken = self._overstep(quota) > SLIGHT * self._one_step
            self._exposures[key] = Exposure(
                chances={risk.text: float(chances[i]) for i, risk in enumerate(risks)},
                shortfalls=dict(zip(self.season.categories, chances[len(risks) :].tolist(), strict=True)),
                broken_rules=tuple(map(rule_text, compress(self.season.rules, broken))),
                within_risks=bool((chances <= self._accepted + SLIGHT).all()),
            )
        return self._exposures[key]

    def allows(self, quota: Array) -> bool:
        """Whether a `quota` keeps the risks and the rules. The limits on change are `low` and `high`."""
        exposure = self.exposure(quota)
        return exposure.within_risks and not exposure.broken_rules and not (self._off_course(quota) > 0).any()

    def is_within_change(self, quota: Array) -> bool:
        """Whether a `quota` keeps the limits on change."""
        return bool(((self.low <= quota) & (quota <= self.high))[list(self.limited)].all())

    def rounded(self, quota: Array) -> Array:
        """A `quota` in the nearest whole steps."""
        return np.round(np.round(quota / self.step) * self.step, 12) + 0.0
