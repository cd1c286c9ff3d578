"""Advice from start to end: the fit, the quota, its alternatives and the forecast."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from harvestopt.advice.draws import Draws, draws_of
from harvestopt.advice.later import Forecast, LaterYears
from harvestopt.advice.limits import Exposure, Limits
from harvestopt.advice.request import AdviceRequest
from harvestopt.advice.search import QuotaSearch, allowed_quota, lawful
from harvestopt.advice.season import Season
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.fitting.estimator import Estimator
from harvestopt.fitting.fit import misfits
from harvestopt.fitting.multistart import best_fits
from harvestopt.fitting.posterior import Posterior, Progress, band, check_draws, sample
from harvestopt.fitting.profile import standard_errors
from harvestopt.modeling.expressions import leaves
from harvestopt.modeling.records import Expr, Problem
from harvestopt.modeling.shocks import ignored
from harvestopt.notices import Notice, Option
from harvestopt.quotas.changes import ChangeLimit, limit_notices, read_changes
from harvestopt.quotas.scale import scale_notices
from harvestopt.solvers.compiled import Array
from harvestopt.solvers.ipopt import Settings
from harvestopt.wording import listed, percent

_STEP_ASIDE = 0.2
"""The smaller and the larger quota differ by this share."""


@dataclass(frozen=True, eq=False)
class Choice:
    """One quota, with its risks and its value."""

    name: str
    """One of "recommended", "last year", "smaller", "larger" and "tried"."""
    quota: Mapping[str, float]
    exposure: Exposure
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
    start, window, doubts = _start(limits, changes)
    progress("Planning the later years", 0, 1)
    later = LaterYears(season, draws[draws.planned], changes, limits.last * 0 if start is None else start, settings)
    search = QuotaSearch(limits, later, *window)
    if start is None:
        search.valued.append(best := 0 * limits.last)
    else:
        if np.isnan(later.values(start)).mean() > 0.5:
            raise SolveError(
                "In most draws no plan was found for the later years, so no quota has a value. "
                "Loosen the targets or max_change under [plan]."
            )
        best = search.run(start, partial(progress, "Comparing quotas"))
        # The alternatives are a test of the search.
        for other in _alternatives(limits, best).values():
            inside = (window[0] <= other).all() and (other <= window[1]).all() and limits.allows(other)
            if inside and search.value(other) > search.value(best):
                best = search.run(other, partial(progress, "Comparing quotas again"))
    quotas = {"recommended": best, **_alternatives(limits, best)}
    if request.tried:
        tried = [request.tried.get(name, number) for name, number in zip(season.categories, best, strict=True)]
        quotas = {"tried": np.array(tried), **quotas}
    choices = [_choice(name, quota, best, search) for name, quota in quotas.items()]
    forecast = later.forecast(next(iter(quotas.values())), partial(progress, "Forecasting"))
    notices += [*doubts, *scale_notices(draws.problem), *season.notices, *later.notices]
    notices += _notices(request, choices[0], search, forecast, is_closed=start is None)
    notices += limit_notices(changes, {}, bool((limits.step == 1).all()))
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
    if posterior.endless:
        raise SolveError("No quota can be advised. {cause}", cause=posterior.notices[0])
    notices = [*mapping.notices, *misfits(estimator, fits[0], standard_errors(estimator, fits[0])[1])]
    if not mapping.priors.process:
        words = (
            "The herd is taken to follow the model exactly, so that the risks are understated. "
            'Give each stock a yearly error, as in process = {{ {stock} = "5%" }}.'
        )
        notices.append(Notice("no_process_error", words, stock=next(iter(request.spec.stocks))))
    return posterior, [*notices, *posterior.notices, *ignored(request.spec)]


def _limits(season: Season, draws: Draws, last: Array) -> tuple[Limits, dict[str, ChangeLimit]]:
    """A quota is in whole numbers, unless the kill is small and recorded in fractions, as of a million tonnes."""
    request = season.request
    kills = [c for c in request.mapping.columns if leaves(c.expr_near(request.year)) & request.spec.controls.keys()]
    fractions = any(not number.is_integer() for column in kills for number in column.observed.values())
    size = np.where(last > 0, last, 0.2 * np.abs(draws.median.stocks).sum())
    step = np.where((fractions or not kills) & (size < 10), 10.0 ** np.floor(np.log10(size) - 2), 1)
    last = np.round(np.round(last / step) * step, 12) + 0.0
    names, before = {name: name for name in season.categories}, dict(zip(season.categories, last.tolist(), strict=True))
    changes = read_changes(request.max_change, names, before, bool((step == 1).all()))
    return Limits(season, draws, last, step, changes), changes


def _start(
    limits: Limits, changes: Mapping[str, ChangeLimit]
) -> tuple[Array | None, tuple[Array, Array], list[Notice]]:
    """An allowed quota, or None for a closed season; and the range to search. The risks come before max_change."""
    window, wide = (limits.low, limits.high), (0 * limits.low, np.maximum(limits.high, 25 * limits.size))
    if (start := allowed_quota(limits, *window)) is not None:
        return start, window, []
    if changes and (start := allowed_quota(limits, *wide)) is not None:
        words = "No quota within max_change keeps the risks and the rules. This one keeps them, and changes by more."
        return start, (np.minimum(start, window[0]), np.maximum(start, window[1])), [Notice("change_exceeded", words)]
    closed, usual = limits.exposure(0 * limits.last), limits.exposure(limits.rounded(limits.size))
    broken = [risk for risk in limits.season.request.risks if closed.chances[risk.text] > risk.most]
    failures = [f"{r.text} has a risk of {percent(closed.chances[r.text])}, against {percent(r.most)}" for r in broken]
    failures += [f"the rule {rule} is broken" for rule in closed.broken_rules]
    hunting_helps = any(usual.chances[risk.text] < closed.chances[risk.text] for risk in broken)
    if hunting_helps or (not broken and set(closed.broken_rules) - set(usual.broken_rules)):
        raise InfeasibleError(
            f"No quota keeps all the risks and rules together. With no hunt, {listed(failures)}; and a hunt that mends "
            "it breaks another, or exceeds the animals there. Accept a larger risk under [plan], or a larger shortfall."
        )
    words = "Not even a closed season meets the limits: {failures}. The advice is a closed season, which comes nearest."
    return None, window, [Notice("closed_season", words, failures=listed(failures))]


def _alternatives(limits: Limits, best: Array) -> dict[str, Array]:
    aside = np.maximum(limits.rounded(_STEP_ASIDE * best), limits.step * ((best > 0) | (not best.any())))
    found = {"smaller": np.maximum(best - aside, 0), "larger": best + aside}
    found = {name: lawful(limits, quota, best) for name, quota in found.items() if name != "smaller" or best.any()}
    return {"last year": limits.last, **found}


def _choice(name: str, quota: Array, best: Array, search: QuotaSearch) -> Choice:
    gains = (search.later.values(quota) - search.later.values(best))[search.counted]
    gain = float(np.nanmean(gains)) if len(gains) and np.isnan(gains).mean() <= 0.05 else np.nan
    numbers = [int(number) if number.is_integer() else number for number in quota.tolist()]
    by_category = dict(zip(search.limits.season.categories, numbers, strict=True))
    return Choice(
        name, by_category, search.limits.exposure(quota), search.value(best) + gain if len(gains) else gain, gain
    )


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
