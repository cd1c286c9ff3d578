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
from harvestopt.management.advice.draws import Draws, draws_of
from harvestopt.management.advice.later import Forecast, LaterYears
from harvestopt.management.advice.limits import Exposure, Limits
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.management.advice.search import QuotaSearch, allowed_quota, lawful
from harvestopt.management.advice.season import Season
from harvestopt.management.quotas.changes import ChangeLimit, limit_notices, read_changes
from harvestopt.management.quotas.scale import scale_notices
from harvestopt.model.checks import controls_in
from harvestopt.model.problem import pose
from harvestopt.model.records import Expr, Problem
from harvestopt.model.shocks import ignored
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.wording import amount, listed, percent

_STEP_ASIDE = 0.2
"""The smaller and the larger quota differ by this share."""


@dataclass(frozen=True, eq=False)
class Choice:
    """One quota, with its risks and its value."""

    name: str
    """One of "recommended", "last year", "smaller", "larger" and "tried"."""
    quota: Mapping[str, float]
    exposure: Exposure
    within_change: bool
    value: float
    """The expected present value. With no discounting, it is counted from each draw's best long run."""
    gain: float
    """Over the recommended quota. NaN where too many draws have no plan after this one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class AdviceRecord:
    """All that `advise` found."""

    request: AdviceRequest
    problem: Problem
    """At the posterior's median."""
    posterior: Posterior
    categories: Mapping[str, Expr]
    choices: Sequence[Choice]
    """The first is the subject: the one that was tried, or else the recommended one."""
    past_kill: Array
    """By draw, year and category."""
    forecast: Forecast
    seed: int
    notices: Sequence[Notice]

    @cached_property
    def bands(self) -> dict[str, dict[str, Array]]:
        """Of the forecast. The present herd has those of the whole posterior."""
        bands = {name: band(values) for name, values in self.forecast.values.items()}
        for name, values in self.posterior.values.items():
            for key, present in band(values[:, -1]).items() if np.isfinite(values[0, -1]) else ():
                bands[name][key][0] = present
        return bands


@dataclass(frozen=True, eq=False)
class _Start:
    """Where the search for a quota starts, and how far it may go."""

    quota: Array
    low: Array
    high: Array
    changes: Mapping[str, ChangeLimit]
    """Those that still hold. A quota that the risks force past them lifts them."""
    notices: Sequence[Notice] = ()
    is_closed: bool = False


def advise(request: AdviceRequest, settings: Settings, count: int, seed: int, progress: Progress) -> AdviceRecord:
    """See `Model.advise`. `count` is the number of draws."""
    count, seed = check_draws(request.mapping, count, seed)
    posterior, notices = _fitted(request, settings, count, seed, progress)
    draws = draws_of(request, posterior, seed)
    season = Season(request, draws)
    if dropped := [name for name in request.tried if name not in season.categories]:
        words = "{option}: {name} follows from the other categories. Give those."
        raise InputError(words, option=Option("tried", "--try"), name=dropped[0])
    past_kill = season.past_kill(posterior)
    limits, changes = _limits(season, draws, np.median(past_kill[:, -1], axis=0))
    if changes and posterior.assumes_last_kill:
        raise InputError(
            f"max_change counts from the kill of {request.year - 1}, which is not recorded. Add it, or drop the limit."
        )
    start = _start(limits, changes)
    progress("Planning the later years", 0, 1)
    start, later = _later_years(limits, start, settings)
    search = QuotaSearch(limits, later, start.low, start.high)
    best = _best_quota(search, start, progress)
    quotas = {"recommended": best, **_alternatives(limits, best)}
    if request.tried:
        tried = [request.tried.get(name, number) for name, number in zip(season.categories, best, strict=True)]
        quotas = {"tried": np.array(tried), **quotas}
    choices = [_choice(name, quota, best, search) for name, quota in quotas.items()]
    forecast = later.forecast(next(iter(quotas.values())), partial(progress, "Forecasting"))
    notices += [*start.notices, *scale_notices(draws.problem), *season.notices, *later.notices]
    notices += _unusual(choices[0], past_kill)
    notices += _notices(request, choices[0], search, forecast, is_closed=start.is_closed)
    notices += limit_notices(start.changes, {}, bool((limits.step == 1).all()))
    return AdviceRecord(
        request=request,
        problem=draws.problem,
        posterior=posterior,
        categories=season.categories,
        choices=choices,
        forecast=forecast,
        past_kill=past_kill,
        seed=seed,
        notices=notices,
    )


def _fitted(
    request: AdviceRequest, settings: Settings, count: int, seed: int, progress: Progress
) -> tuple[Posterior, list[Notice]]:
    progress("Fitting", 0, 1)
    mapping, estimator = request.mapping, Estimator(request.mapping, settings)
    fits = best_fits(estimator)
    posterior = sample(estimator, fits, count, seed, progress)
    if posterior.improper:
        raise SolveError("No quota can be advised. {cause}", cause=posterior.notices[0])
    notices = [*mapping.notices, *misfits(estimator, fits[0], standard_errors(estimator, fits[0])[1])]
    sizes = dict(zip(request.spec.stocks, np.median(np.abs(posterior.stocks), axis=(0, 1)), strict=True))
    if all(p.kind == "absolute" and p.error < 1e-3 * sizes[name] for name, p in mapping.priors.process.items()):
        words = (
            "The herd is taken to follow the model exactly, so that the risks are understated. "
            'Give each stock a yearly error, as in process = {{ {stock} = "5%" }}. A bare number is in animals.'
        )
        notices.append(Notice("no_process_error", words, stock=next(iter(request.spec.stocks))))
    return posterior, [*notices, *posterior.notices, *ignored(request.spec)]


def _limits(season: Season, draws: Draws, last: Array) -> tuple[Limits, dict[str, ChangeLimit]]:
    """A quota is in whole numbers, unless the kill is small and recorded in fractions, as of a million tonnes."""
    request = season.request
    kills = [c for c in request.mapping.columns if controls_in(request.spec, c.expr_near(request.year))]
    fractions = any(not number.is_integer() for column in kills for number in column.observed.values())
    size = np.where(last > 0, last, 0.2 * np.abs(draws.median.stocks).sum())
    step = np.where((fractions or not kills) & (size < 10), 10.0 ** np.floor(np.log10(size) - 2), 1)
    last = np.round(np.round(last / step) * step, 12) + 0.0
    names, before = season.categories, dict(zip(season.categories, last.tolist(), strict=True))
    changes = read_changes(request.max_change, names, before, bool((step == 1).all()))
    return Limits(season, draws, last, step, changes), changes


def _start(limits: Limits, changes: Mapping[str, ChangeLimit]) -> _Start:
    """An allowed quota, or else a closed season. The risks come before max_change."""
    if (quota := allowed_quota(limits, limits.low, limits.high)) is not None:
        return _Start(quota, limits.low, limits.high, changes)
    most = np.maximum(limits.high, 25 * limits.size)
    if changes and (quota := allowed_quota(limits, limits.least, most, nearest=True)) is not None:
        words = (
            "No quota within max_change keeps the risks and the rules. This one keeps them, and changes by more. "
            "The later years are planned without that limit."
        )
        window = np.minimum(quota, limits.low), np.maximum(quota, limits.high)
        return _Start(quota, *window, {}, [Notice("change_exceeded", words)])
    closed = limits.exposure(limits.least)
    hunts = [limits.exposure(limits.rounded(times * limits.size)) for times in (0.5, 1, 2, 5)]
    broken = [risk for risk in limits.season.request.risks if closed.chances[risk.text] > risk.most]
    failures = [f"{r.text} has a risk of {percent(closed.chances[r.text])}, against {percent(r.most)}" for r in broken]
    failures += [f"the rule {rule} is broken" for rule in closed.broken_rules]
    lessens_risk = any(hunt.chances[r.text] < closed.chances[r.text] - 0.02 for r in broken for hunt in hunts)
    keeps_rule = not broken and any(set(closed.broken_rules) - set(hunt.broken_rules) for hunt in hunts)
    if lessens_risk or keeps_rule:
        raise InfeasibleError(
            f"No quota keeps all the risks and rules together. With no hunt, {listed(failures)}; and a hunt that mends "
            "it breaks another, or exceeds the animals there. Accept a larger risk under [plan], or a larger shortfall."
        )
    words = "Not even a closed season meets the limits: {failures}. The advice is a closed season, which comes nearest."
    notice = Notice("closed_season", words, failures=listed(failures))
    return _Start(limits.least, limits.least, limits.least, {}, [notice], is_closed=True)


def _later_years(limits: Limits, start: _Start, settings: Settings) -> tuple[_Start, LaterYears]:
    """If the later rules are out of reach: after the smallest quota, and then without the targets and max_change."""
    season, draws = limits.season, limits.draws[limits.draws.planned]
    targets = season.request.spec.rules.keys() - season.request.mapping.original.rules.keys()
    if targets or start.changes:
        for quota in [start.quota, *[start.low] * bool((start.low < start.quota).any() and limits.allows(start.low))]:
            with suppress(InfeasibleError):
                later = LaterYears(season, draws, start.changes, quota, settings)
                if np.isnan(later.values(quota)).mean() <= 0.5:
                    return replace(start, quota=quota), later
        words = (
            "In most draws no plan keeps the targets and max_change in all later years. The values and the forecast "
            "leave them out. Loosen them under [plan], or put the targets later."
        )
        start = replace(start, changes={}, notices=[*start.notices, Notice("targets_left_out", words)])
        rules = {name: rule for name, rule in draws.problem.spec.rules.items() if name not in targets}
        regimes = season.request.mapping.original.regimes
        draws = replace(
            draws, problem=pose(replace(draws.problem.spec, rules=rules, regimes=regimes), season.request.regime)
        )
    later = LaterYears(season, draws, {}, start.quota, settings)
    if not start.is_closed and np.isnan(later.values(start.quota)).mean() > 0.5:
        raise SolveError(
            "In most draws no plan keeps the rules in the later years, so no quota has a value. Loosen them."
        )
    return start, later


def _best_quota(search: QuotaSearch, start: _Start, progress: Progress) -> Array:
    if start.is_closed:
        search.valued.append(start.quota)
        return start.quota
    best = search.run(start.quota, partial(progress, "Comparing quotas"))
    # The alternatives are a test of the search.
    for other in _alternatives(search.limits, best).values():
        allowed = (start.low <= other).all() and (other <= start.high).all() and search.limits.allows(other)
        if allowed and search.value(other) > search.value(best):
            best = search.run(other, partial(progress, "Comparing quotas again"))
    return best


def _alternatives(limits: Limits, best: Array) -> dict[str, Array]:
    aside = np.maximum(limits.rounded(_STEP_ASIDE * best), limits.step * (best > 0))
    aside = aside if best.any() else np.maximum(limits.rounded(_STEP_ASIDE * limits.last), limits.step)
    found = {"smaller": np.maximum(best - aside, 0), "larger": best + aside}
    found = {name: lawful(limits, quota, best) for name, quota in found.items() if name != "smaller" or best.any()}
    return {"last year": limits.last, **found}


def _choice(name: str, quota: Array, best: Array, search: QuotaSearch) -> Choice:
    gains = (search.later.values(quota) - search.later.values(best))[search.counted]
    gain = float(np.nanmean(gains)) if len(gains) and np.isnan(gains).mean() <= 0.05 else np.nan
    numbers = [int(number) if number.is_integer() else number for number in quota.tolist()]
    by_category = dict(zip(search.limits.season.categories, numbers, strict=True))
    return Choice(
        name,
        by_category,
        search.limits.exposure(quota),
        search.limits.is_within_change(quota),
        search.value(best) + gain if len(gains) else gain,
        gain,
    )


def _unusual(subject: Choice, past_kill: Array) -> Iterator[Notice]:
    """The records say little of what a much larger hunt does."""
    total, most = sum(subject.quota.values()), float(np.median(past_kill, axis=0).sum(axis=1).max())
    if subject.name == "recommended" and total > 2 * most + 5:
        words = (
            "The quota is {total} in all, and the largest recorded kill is {most}. It rests on the model's prices and "
            "on the priors more than on experience. Check those, or move in steps with max_change under [plan]."
        )
        yield Notice("unusual_quota", words, total=amount(total), most=amount(float(f"{most:.3g}")))


def _notices(
    request: AdviceRequest, subject: Choice, search: QuotaSearch, forecast: Forecast, *, is_closed: bool
) -> Iterator[Notice]:
    if request.tried and not subject.exposure.within_risks:
        yield Notice("risk_exceeded", "The quota that was tried takes a larger risk than is accepted.")
    if request.tried and subject.exposure.broken_rules:
        words = "The quota that was tried breaks {rules}, at the posterior's median."
        yield Notice("rule_broken", words, rules=listed(subject.exposure.broken_rules))
    if not is_closed and not search.converged:
        yield Notice("search_unfinished", "The search for the best quota did not end. A better one may exist.")
    if share := max(1 - search.counted.mean(), forecast.unplanned):
        words = (
            "In {share} of the draws no plan was found that keeps the rules, the targets and max_change in all later "
            "years. The values leave those draws out, and in the forecast they have no hunt."
        )
        yield Notice("draws_without_plan", words, share=percent(share))
