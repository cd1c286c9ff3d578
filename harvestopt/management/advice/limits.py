"""Which quotas are allowed: by the stated risks, the animals there, the regime's rules and the limits on change."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.season import Season
from harvestopt.management.quotas.changes import ChangeLimit
from harvestopt.model.expressions import rule_text
from harvestopt.numerics.compiled import Array

_SLACK = 1e-9


@dataclass(frozen=True)
class Exposure:
    """What one quota risks."""

    chances: Mapping[str, float]
    """By relation, as it was typed."""
    shortfalls: Mapping[str, float]
    """By category: the chance that its quota exceeds the animals there."""
    broken_rules: tuple[str, ...]
    """At the posterior's median."""
    within_risks: bool


class Limits:
    """The limits on a quota.

    Parameters
    ----------
    season : Season
        The hunt.
    draws : Draws
        All of them.
    last : array
        Last year's kill, by category.
    step : array
        The least change of each category: 1 for whole animals.
    changes : dict
        By category, the most that it may change.
    """

    def __init__(
        self, season: Season, draws: Draws, last: Array, step: Array, changes: Mapping[str, ChangeLimit]
    ) -> None:
        self.season, self.draws, self.last, self.step = season, draws, last, step
        self._median, request = draws.median, season.request
        self._most, self._median_most = season.most(draws), season.most(self._median)
        everything = [
            season.hunt(self._median, self._median_most, 1e30 * row).kill[0] @ row for row in np.eye(len(step))
        ]
        self.size = np.maximum(np.maximum(last, 0.2 * np.array(everything)), step)
        """That of a usual quota."""
        least = season.hunt(self._median, self._median_most, 0 * last).kill[0]
        self.least = np.ceil(least / step - _SLACK) * step + 0.0
        """A closed season, unless the controls' bounds forbid one."""
        self.low, self.high = self.least.copy(), np.ceil(5 * np.maximum(everything, last) / step) * step
        for j, name in enumerate(season.categories):
            if change := changes.get(name):
                room = change.share * last[j] + change.number + _SLACK
                self.low[j] = max(np.ceil((last[j] - room) / step[j]) * step[j], self.low[j])
                self.high[j] = np.floor((last[j] + room) / step[j]) * step[j]
        self._limited = np.array([name in changes for name in season.categories])
        self._allowed = np.array([*(risk.most for risk in request.risks), *[request.shortfall] * len(step)])
        self._equal = np.array([rule.sense == "==" for rule in season.rules], dtype=bool)
        # A rule is measured by what one step of each category does to it, and a risk by its spread.
        self._one_step = sum(np.abs(self._rule_excess(last + row) - self._rule_excess(last)) for row in np.diag(step))
        self._spread = np.minimum(np.subtract(*np.quantile(self._excess(last), [0.9, 0.1], axis=0)), 1e20)
        self._spread = np.where(self._spread > 0, self._spread, 1)
        self._known: dict[bytes, Exposure] = {}

    def _excess(self, quota: Array) -> Array:
        hunt = self.season.hunt(self.draws, self._most, quota)
        return np.hstack([self.season.risk_excess(self.draws, hunt), hunt.demand - 1])

    def _rule_excess(self, quota: Array) -> Array:
        return np.asarray(
            self.season.rule_excess(self._median, self.season.hunt(self._median, self._median_most, quota))[0]
        )

    def _overstep(self, quota: Array) -> Array:
        """Whole animals can only come near an equality."""
        excess = self._rule_excess(quota)
        return np.where(self._equal, np.abs(excess) - self._one_step / 2, excess)

    def margins(self, quota: Array) -> Array:
        """Numbers of about 1 that vary smoothly with a `quota`, and that are all at least 0 where it is allowed."""
        excess = np.sort(self._excess(quota), axis=0)
        worst = np.ceil((1 - self._allowed) * len(excess) - _SLACK).astype(int) - 1
        risks = np.where(worst < 0, -1, excess[worst, range(len(worst))] / self._spread)
        rules = self._overstep(quota) / np.where(self._one_step > 0, self._one_step * (self.size / self.step).max(), 1)
        return np.asarray(-np.clip(np.append(risks, rules), -1e3, 1e3))

    def exposure(self, quota: Array) -> Exposure:
        """What a `quota` risks."""
        if (key := quota.tobytes()) not in self._known:
            chances, risks = (self._excess(quota) > 0).mean(axis=0), self.season.request.risks
            broken = self._overstep(quota) > _SLACK * self._one_step
            self._known[key] = Exposure(
                dict(zip((risk.text for risk in risks), chances.tolist(), strict=False)),
                dict(zip(self.season.categories, chances[len(risks) :].tolist(), strict=True)),
                tuple(rule_text(rule) for rule, bad in zip(self.season.rules, broken, strict=True) if bad),
                bool((chances <= self._allowed + _SLACK).all()),
            )
        return self._known[key]

    def allows(self, quota: Array) -> bool:
        """Whether a `quota` keeps the risks and the rules. The limits on change are `low` and `high`."""
        return self.exposure(quota).within_risks and not self.exposure(quota).broken_rules

    def is_within_change(self, quota: Array) -> bool:
        """Whether a `quota` keeps max_change."""
        return bool(((self.low <= quota) & (quota <= self.high))[self._limited].all())

    def rounded(self, quota: Array) -> Array:
        """The nearest whole steps."""
        return np.asarray(np.round(np.round(quota / self.step) * self.step, 12) + 0.0)
