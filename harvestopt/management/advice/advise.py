"""Advice from start to end: the fit, the quota, its alternatives and the forecast."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harvestopt.errors import InputError, SolveError
from harvestopt.fitting.columns import yearly_kill
from harvestopt.fitting.estimator import Estimator
from harvestopt.fitting.multistart import best_fits
from harvestopt.fitting.posterior import Posterior, Progress, band, check_draws, sample
from harvestopt.management.advice.adviser import Adviser
from harvestopt.management.advice.limits import Exposure
from harvestopt.management.advice.reason import missed_goals
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.management.advice.room import alternatives
from harvestopt.management.advice.season import Season
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.wording import listed, significant

Bands = dict[str, dict[str, Array]]
"""By name: the ``median``, and the ``low`` and ``high`` ends of the interval, by year."""
Quota = Mapping[str, float]
"""A number for some categories."""


def fitted(
    request: AdviceRequest, tried: Quota, settings: Settings, count: int, seed: int, progress: Progress
) -> Posterior:
    """So many draws from a `seed`. Faults of the `request`, and of a quota to be `tried`, are found before them."""
    mapping = request.mapping
    count, seed = check_draws(mapping, count, seed)
    progress("Fitting", 0, 1)
    estimator = Estimator(mapping, settings)
    fits = best_fits(estimator)
    cells = estimator.cells(fits[0].unknowns)
    last = len(mapping.years) - 1
    point = [
        [cells[estimator.rows[name, year]] for name in names]
        for names, year in ((mapping.spec.stocks, last), (mapping.spec.controls, last), (mapping.estimated, 0))
    ]
    check_tried(Season(request, *map(np.array, point)), tried)
    kills = yearly_kill(mapping.spec, mapping.columns)
    check_last_kill(request, bool(kills) and mapping.years[-1] not in kills)
    return sample(estimator, fits, count, seed, progress)


def check_tried(season: Season, tried: Quota) -> None:
    """Refuse a quota to be `tried` if it names a category that a `season` leaves no choice in."""
    for name in tried:
        if name not in season.categories:
            words = "{option}: {name} follows from the other categories. Give those."
            raise InputError(words, option=Option("tried", "--try"), name=name)


def check_last_kill(request: AdviceRequest, is_missing: bool) -> None:
    """Refuse a `request` that states a limit on change, if the last kill `is_missing`."""
    if is_missing and any(limit is not None for limit in request.max_change.values()):
        raise InputError(
            f"max_change counts from the kill of {request.year - 1}, which is not recorded. Add it, or drop the limit."
        )


def adviser_of(request: AdviceRequest, posterior: Posterior, settings: Settings, progress: Progress) -> Adviser:
    """The adviser for a `request`, unless the draws of its `posterior` mean nothing or leave the herd unknown."""
    if cause := posterior.fault or posterior.unknown_size:
        raise SolveError("No quota can be advised. {cause}", cause=cause)
    check_last_kill(request, posterior.kills.assumes_last)
    return Adviser(request, posterior, settings, progress)


@dataclass(frozen=True, eq=False)
class AssessedQuota:
    """One quota, with its risks."""

    name: str
    """One of "recommended", "last year", "smaller", "larger", "hold" and "tried", or the user's own."""
    numbers: Array
    quota: Mapping[str, float]
    """Those numbers by category, as integers if they are whole."""
    exposure: Exposure
    within_change: bool


class AdviceRecord:
    """An `adviser`'s advice, or in its place a quota that is `tried`, with the alternatives and the forecast.

    The quotas in `beside` join the alternatives, under their names.
    """

    def __init__(self, adviser: Adviser, tried: Quota, beside: Mapping[str, Quota]) -> None:
        for quota in (tried, *beside.values()):
            check_tried(adviser.season, quota)
        self.adviser = adviser
        self.request = adviser.request
        self.posterior = adviser.posterior
        self.categories = adviser.season.categories
        quotas = {"last year": adviser.limits.last}
        if found := adviser.recommendation:
            quotas = {"recommended": found.quota, **alternatives(adviser.limits, found.quota)}
            if adviser.holding is not None:
                quotas["hold"] = adviser.holding
        elif tried.keys() != self.categories.keys():
            assert adviser.failure
            raise adviser.failure
        advised = dict(zip(self.categories, next(iter(quotas.values())), strict=True))
        for name, quota in beside.items():
            if name in (*quotas, "tried"):
                raise InputError(f"The advice has a quota called {name!r} already. Give yours another name.")
            quotas[name] = np.array(list({**advised, **quota}.values()))
        if tried:
            quotas = {"tried": np.array(list({**advised, **tried}.values())), **quotas}
        self.quotas = {name: self.assessed(name, numbers) for name, numbers in quotas.items()}
        """The quotas by name, with the `subject` first."""
        self.subject = next(iter(self.quotas.values()))
        """The quota that is described: the one that was tried, or else the recommended one."""

    def assessed(self, name: str, numbers: Array) -> AssessedQuota:
        """The quota of these `numbers`, under a `name`."""
        limits = self.adviser.limits
        plain = [int(number) if number.is_integer() else number for number in numbers.tolist()]
        quota = dict(zip(self.categories, plain, strict=True))
        return AssessedQuota(name, numbers, quota, limits.exposure(numbers), limits.is_within_change(numbers))

    @cached_property
    def forecast(self) -> tuple[Bands, Bands]:
        """The forecast of each of the model's names, and that of each category's kill.

        What the first quota decides comes from all draws.
        """
        level = self.request.mapping.level
        whole = self.adviser.forecast(self.subject.numbers)
        first = self.adviser.first_year(self.subject.numbers)
        bands = {name: band(values, level) for name, values in whole.values.items()}
        for name, values in first.values.items():
            known = 1 + np.isfinite(values[:, 1]).any()
            for key, numbers in band(values[:, :known], level).items():
                bands[name][key][:known] = numbers
        return bands, {name: band(values, level) for name, values in whole.kill.items()}

    @cached_property
    def herd(self) -> list[str]:
        """The names that describe the herd, with the headline first. Ratios come last, and none is given twice."""
        spec = self.request.spec
        present = {name: self.posterior.values[name][:, -1] for name in self.request.herd}
        names = [
            name
            for name, values in present.items()
            if name in spec.stocks or not any(np.array_equal(values, present[stock]) for stock in spec.stocks)
        ]
        first, *_ = spec.stocks.values()
        smallest = np.median(present[first.name]) / 100

        def is_ratio(name: str) -> bool:
            if first.unit:
                return {**spec.stocks, **spec.quantities}[name].unit != first.unit
            return name not in spec.stocks and bool(np.median(present[name]) < smallest)

        return sorted(names, key=is_ratio)

    @property
    def worth(self) -> dict[str, dict[str, Array]]:
        """The band of each stock's shadow price after the advice. It is empty unless a regime was asked for."""
        found = self.adviser.recommendation
        economics = self.request.regime and found and self.adviser.economics
        if not (found and economics and len(prices := economics.prices(found.quota))):
            return {}
        level = self.request.mapping.level
        return {name: band(each, level) for name, each in zip(self.request.spec.stocks, prices.T, strict=True)}

    @property
    def notices(self) -> list[Notice]:
        """All the warnings."""
        return [*self.adviser.notices, *self._quota_notices()]

    def _quota_notices(self) -> Iterator[Notice]:
        """Warn of a tried quota that is not allowed, and of an advice that misses its goal or is unusual."""
        subject = self.subject
        if subject.name == "tried":
            if not subject.exposure.within_risks:
                yield Notice("risk_exceeded", "The quota that was tried takes a larger risk than is accepted.")
            if subject.exposure.broken_rules:
                words = "The quota that was tried breaks {rules}, at the posterior's median."
                yield Notice("rule_broken", words, rules=listed(subject.exposure.broken_rules))
            return
        yield from missed_goals(self.adviser)
        total = subject.numbers.sum()
        largest = self.adviser.past_kill.sum(axis=1).max()
        if total > 2 * largest + 5 * self.adviser.limits.is_whole:
            words = (
                "The quota is {total:,.6g} in all, and the most that has been taken in a year is {most:,.6g}. It rests "
                "on the model and the priors more than on experience. Check those, or move in steps with max_change."
            )
            yield Notice("unusual_quota", words, total=total, most=significant(largest, 3))
