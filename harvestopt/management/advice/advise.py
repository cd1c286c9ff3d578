"""Advice from start to end: the fit, the quota, its alternatives and the forecast."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.fitting.diagnostics import misfits
from harvestopt.fitting.estimator import Estimator
from harvestopt.fitting.multistart import best_fits
from harvestopt.fitting.posterior import Posterior, Progress, band, check_draws, sample
from harvestopt.fitting.profile import standard_errors
from harvestopt.management.advice.draws import draws_of
from harvestopt.management.advice.later import Forecast, LaterYears
from harvestopt.management.advice.limits import Exposure, Limits
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.management.advice.search import QuotaSearch, allowed_quota, within_rules
from harvestopt.management.advice.season import Season
from harvestopt.management.quotas.changes import ChangeLimit, limit_notices
from harvestopt.management.quotas.scale import scale_notices, three_digits
from harvestopt.model.problem import pose
from harvestopt.model.records import Expr, Problem
from harvestopt.model.shocks import ignored
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.wording import amount, listed, percent

_STEP_ASIDE = 0.2
"""The smaller and the larger quota differ from the advice by this share."""
_MOST_UNPLANNED = 0.05
"""A quota's gain is unknown if more than this share of the draws have no plan after it."""


@dataclass(frozen=True, eq=False)
class AssessedQuota:
    """One quota, with its risks and its value."""

    name: str
    """One of "recommended", "last year", "smaller", "larger" and "tried"."""
    quota: Mapping[str, float]
    exposure: Exposure
    within_change: bool
    value: float
    """The expected present value. With no discounting, it is counted from each draw's best long run."""
    gain: float
    """The gain over the recommended quota. NaN where too many draws have no plan after this one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class AdviceRecord:
    """All that `advise` found."""

    request: AdviceRequest
    problem: Problem
    """The problem at the posterior's median."""
    posterior: Posterior
    categories: Mapping[str, Expr]
    quotas: Mapping[str, AssessedQuota]
    """The quotas by name, with the `subject` first."""
    subject: AssessedQuota
    """The quota that the advice describes: the one that was tried, or else the recommended one."""
    past_kill: Array
    """The posterior median of the kill, by year and category."""
    forecast: Forecast
    seed: int
    notices: Sequence[Notice]

    @cached_property
    def bands(self) -> dict[str, dict[str, Array]]:
        """The median and the range of each name in the forecast. The present herd has those of the whole posterior."""
        bands = {name: band(values) for name, values in self.forecast.values.items()}
        for name, values in self.posterior.values.items():
            if np.isfinite(values[0, -1]):
                for key, present in band(values[:, -1]).items():
                    bands[name][key][0] = present
        return bands


@dataclass(eq=False)
class _SearchStart:
    """Where the search for a quota starts, and how far it may go."""

    quota: Array
    low: Array
    high: Array
    changes: Mapping[str, ChangeLimit]
    """The limits on change that still hold. A quota that the risks force past them lifts them."""
    notices: list[Notice]
    is_closed: bool = False


def advise(request: AdviceRequest, settings: Settings, count: int, seed: int, progress: Progress) -> AdviceRecord:
    """Answer a `request` from a `count` of posterior draws. `Model.advise` describes the other arguments."""
    count, seed = check_draws(request.mapping, count, seed)
    posterior, notices = _fitted(request, settings, count, seed, progress)
    draws = draws_of(request, posterior, seed)
    season = Season(request, draws.median)
    for name in request.tried:
        if name not in season.categories:
            words = "{option}: {name} follows from the other categories. Give those."
            raise InputError(words, option=Option("tried", "--try"), name=name)
    past_kill = np.median(season.past_kill(posterior), axis=0)
    limits = Limits(season, draws, past_kill[-1])
    if limits.changes and posterior.assumes_last_kill:
        raise InputError(
            f"max_change counts from the kill of {request.year - 1}, which is not recorded. Add it, or drop the limit."
        )

    start = _search_start(limits)
    progress("Planning the later years", 0, 1)
    later = _later_years(limits, start, settings)
    search = QuotaSearch(limits, later, start.low, start.high)
    best = chosen = _best_quota(search, start, progress)
    quotas = {"recommended": best, **_alternatives(limits, best)}
    if request.tried:
        chosen = np.array([request.tried.get(name, best[j]) for j, name in enumerate(season.categories)])
        quotas = {"tried": chosen, **quotas}
    assessed = [_assessed(name, quota, best, search) for name, quota in quotas.items()]
    forecast = later.forecast(chosen, partial(progress, "Forecasting"))

    notices += [*start.notices, *scale_notices(draws.problem), *season.notices, *later.notices]
    notices += _quota_notices(assessed[0], past_kill)
    notices += _search_notices(search, forecast)
    notices += limit_notices(start.changes, {}, limits.is_whole)
    return AdviceRecord(
        request=request,
        problem=draws.problem,
        posterior=posterior,
        categories=season.categories,
        quotas={each.name: each for each in assessed},
        subject=assessed[0],
        forecast=forecast,
        past_kill=past_kill,
        seed=seed,
        notices=notices,
    )


def _fitted(
    request: AdviceRequest, settings: Settings, count: int, seed: int, progress: Progress
) -> tuple[Posterior, list[Notice]]:
    """Fit the records and draw from the posterior, with the warnings about both."""
    progress("Fitting", 0, 1)
    mapping = request.mapping
    estimator = Estimator(mapping, settings)
    fits = best_fits(estimator)
    posterior = sample(estimator, fits, count, seed, progress)
    if posterior.improper:
        raise SolveError("No quota can be advised. {cause}", cause=posterior.notices[0])
    notices = [*mapping.notices, *misfits(estimator, fits[0], standard_errors(estimator, fits[0])[1])]
    if all(
        process.kind == "absolute" and process.error < 1e-3 * np.median(np.abs(posterior.values[name]))
        for name, process in mapping.priors.process.items()
    ):
        words = (
            "The herd is taken to follow the model exactly, so that the risks are understated. "
            'Give each stock a yearly error, as in process = {{ {stock} = "5%" }}. A bare number is in animals.'
        )
        notices.append(Notice("no_process_error", words, stock=next(iter(request.spec.stocks))))
    return posterior, [*notices, *posterior.notices, *ignored(request.spec)]


def _search_start(limits: Limits) -> _SearchStart:
    """Start from an allowed quota, or else from a closed season. The risks come before the limits on change."""
    quota = allowed_quota(limits, limits.low, limits.high)
    if quota is not None:
        return _SearchStart(quota, limits.low, limits.high, limits.changes, [])
    if limits.changes:
        quota = allowed_quota(limits, limits.least, np.maximum(limits.high, 25 * limits.size), nearest=True)
    if quota is None:
        return _SearchStart(limits.least, limits.least, limits.least, {}, [_closed_season(limits)], is_closed=True)
    words = (
        "No quota within max_change keeps the risks and the rules. This one keeps them, and changes by more. "
        "The later years are planned without that limit."
    )
    notice = Notice("change_exceeded", words)
    return _SearchStart(quota, np.minimum(quota, limits.low), np.maximum(quota, limits.high), {}, [notice])


def _closed_season(limits: Limits) -> Notice:
    """Say what even a closed season fails to keep. If a hunt would do better on that, the limits contradict."""
    closed = limits.exposure(limits.least)
    hunts = [limits.exposure(limits.rounded(times * limits.size)) for times in (0.5, 1, 2, 5)]
    too_risky = {risk.text: risk.most for risk in limits.season.request.risks if closed.chances[risk.text] > risk.most}
    failures = [
        f"{risk} has a risk of {percent(closed.chances[risk])}, against {percent(most)}"
        for risk, most in too_risky.items()
    ]
    failures += [f"the rule {rule} is broken" for rule in closed.broken_rules]
    if too_risky:
        hunt_helps = any(hunt.chances[risk] < closed.chances[risk] - 0.02 for risk in too_risky for hunt in hunts)
    else:
        hunt_helps = any(rule not in hunt.broken_rules for rule in closed.broken_rules for hunt in hunts)
    if hunt_helps:
        raise InfeasibleError(
            f"No quota keeps all the risks and rules together. With no hunt, {listed(failures)}; and a hunt that mends "
            "it breaks another, or exceeds the animals there. Accept a larger risk under [plan], or a larger shortfall."
        )
    words = "Not even a closed season meets the limits: {failures}. The advice is a closed season, which comes nearest."
    return Notice("closed_season", words, failures=listed(failures))


def _later_years(limits: Limits, start: _SearchStart, settings: Settings) -> LaterYears:
    """Plan the later years after the quota of a `start`.

    If most draws then have no plan, the `start` is moved to the smallest quota. If that does not help either, the
    targets and the limits on change are dropped, and the `start` says so.
    """
    season = limits.season
    request = season.request
    herds = limits.herds[limits.herds.planned]
    original = request.mapping.original
    targets = request.spec.rules.keys() - original.rules.keys()
    if targets or start.changes:
        quotas = [start.quota]
        if (start.low < start.quota).any() and limits.allows(start.low):
            quotas.append(start.low)
        for quota in quotas:
            with suppress(InfeasibleError):
                later = LaterYears(season, herds, start.changes, quota, settings)
                if np.isnan(later.values(quota)).mean() <= 0.5:
                    start.quota = quota
                    return later
        words = (
            "In most draws no plan keeps the targets and max_change in all later years. The values and the forecast "
            "leave them out. Loosen them under [plan], or put the targets later."
        )
        start.notices.append(Notice("targets_left_out", words))
        start.changes = {}
        spec = herds.problem.spec
        rules = {name: rule for name, rule in spec.rules.items() if name not in targets}
        herds = replace(herds, problem=pose(replace(spec, rules=rules, regimes=original.regimes), request.regime))
    later = LaterYears(season, herds, {}, start.quota, settings)
    if not start.is_closed and np.isnan(later.values(start.quota)).mean() > 0.5:
        raise SolveError(
            "In most draws no plan keeps the rules in the later years, so no quota has a value. Loosen them."
        )
    return later


def _best_quota(search: QuotaSearch, start: _SearchStart, progress: Progress) -> Array:
    if start.is_closed:
        search.valued.append(start.quota)
        return start.quota
    best = search.run(start.quota, partial(progress, "Comparing quotas"))
    # The alternatives are a test of the search, which goes on from any that is allowed and better.
    for other in _alternatives(search.limits, best).values():
        allowed = (start.low <= other).all() and (other <= start.high).all() and search.limits.allows(other)
        if allowed and search.value(other) > search.value(best):
            best = search.run(other, partial(progress, "Comparing quotas again"))
    return best


def _alternatives(limits: Limits, best: Array) -> dict[str, Array]:
    """Last year's kill, and a smaller and a larger quota than the `best`. A closed season has no smaller one."""
    alternatives = {"last year": limits.last}
    if best.any():
        aside = np.maximum(limits.rounded(_STEP_ASIDE * best), np.where(best > 0, limits.step, 0))
        alternatives["smaller"] = within_rules(limits, np.maximum(best - aside, 0), best)
    else:
        aside = np.maximum(limits.rounded(_STEP_ASIDE * limits.last), limits.step)
    alternatives["larger"] = within_rules(limits, best + aside, best)
    return alternatives


def _assessed(name: str, quota: Array, best: Array, search: QuotaSearch) -> AssessedQuota:
    limits = search.limits
    gains = (search.later.values(quota) - search.later.values(best))[search.counted]
    value = gain = np.nan
    if len(gains) and np.isnan(gains).mean() <= _MOST_UNPLANNED:
        gain = float(np.nanmean(gains))
        value = search.value(best) + gain
    numbers = [int(number) if number.is_integer() else number for number in quota.tolist()]
    by_category = dict(zip(limits.season.categories, numbers, strict=True))
    return AssessedQuota(name, by_category, limits.exposure(quota), limits.is_within_change(quota), value, gain)


def _quota_notices(subject: AssessedQuota, past_kill: Array) -> Iterator[Notice]:
    """Warn of a tried quota that is not allowed, and of a recommended one that is far beyond the records."""
    total = sum(subject.quota.values())
    largest = past_kill.sum(axis=1).max()
    if subject.name == "tried":
        if not subject.exposure.within_risks:
            yield Notice("risk_exceeded", "The quota that was tried takes a larger risk than is accepted.")
        if subject.exposure.broken_rules:
            words = "The quota that was tried breaks {rules}, at the posterior's median."
            yield Notice("rule_broken", words, rules=listed(subject.exposure.broken_rules))
    elif total > 2 * largest + 5:
        words = (
            "The quota is {total} in all, and the largest recorded kill is {most}. It rests on the model's prices and "
            "on the priors more than on experience. Check those, or move in steps with max_change under [plan]."
        )
        yield Notice("unusual_quota", words, total=amount(total), most=three_digits(largest))


def _search_notices(search: QuotaSearch, forecast: Forecast) -> Iterator[Notice]:
    if not search.converged:
        yield Notice("search_unfinished", "The search for the best quota did not end. A better one may exist.")
    if share := max(1 - search.counted.mean(), forecast.unplanned):
        words = (
            "In {share} of the draws no plan was found that keeps the rules, the targets and max_change in all later "
            "years. The values leave those draws out, and in the forecast they have no hunt."
        )
        yield Notice("draws_without_plan", words, share=percent(share))
