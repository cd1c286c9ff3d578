"""A regime's part in the advice: the value of quotas, the best of them, and what a living animal is worth."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from harvestopt.errors import InfeasibleError, SolveError
from harvestopt.fitting.posterior import Progress
from harvestopt.management.advice.beliefs import compressed, expanded, usual_size
from harvestopt.management.advice.course import Course
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.later import LaterYears
from harvestopt.management.advice.limits import Limits
from harvestopt.management.advice.room import Room, alternatives
from harvestopt.management.advice.search import QuotaSearch
from harvestopt.management.advice.season import Hunt
from harvestopt.management.advice.steering import GOAL, Ranks
from harvestopt.management.quotas.scale import scale_notices
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.wording import percent

_MOST_UNPLANNED = 0.05
"""A quota's gain is unknown if more than this share of the draws have no plan after it."""
_MOST_LEFT_OUT = 0.2
"""Values leave out at most this share of the draws, for want of a plan."""


class Economics:
    """The values of quotas under the request's regime. Raises SolveError if that has no optimum.

    Parameters
    ----------
    limits : Limits
        The quota's year, with its draws.
    room : Room
        The quotas among which to choose, with one near the best.
    settings : Settings
        The options of IPOPT.
    """

    def __init__(self, limits: Limits, room: Room, settings: Settings) -> None:
        self._notices: list[Notice] = []
        self._room = room
        self._start = room.quota
        self.later = self._later_years(limits, settings)
        self._search = QuotaSearch(limits, self.later, room.low, room.high)

    def _later_years(self, limits: Limits, settings: Settings) -> LaterYears:
        """Plan the later years after the room's quota, or else after its smallest.

        A regime that was asked for plans under the targets, and under the limits on change that were stated. If many
        draws then have no plan, those are left out.
        """
        room = self._room
        request = limits.season.request
        stated = request.max_change
        changes = {name: change for name, change in room.changes.items() if name in stated or "" in stated}
        if request.regime and (request.targets or changes):
            quotas = [room.quota]
            if (room.low < room.quota).any() and limits.allows(room.low):
                quotas.append(room.low)
            for quota in quotas:
                with suppress(InfeasibleError):
                    later = LaterYears(limits, request.targets, changes, quota, settings)
                    if np.isnan(later.values(quota)).mean() <= _MOST_LEFT_OUT:
                        self._start = quota
                        return later
            words = (
                "In many draws no plan keeps the targets and max_change in all later years. The values leave them "
                "out. Loosen them under [plan], or put the targets later."
            )
            self._notices.append(Notice("targets_left_out", words))
        later = LaterYears(limits, (), {}, room.quota, settings)
        if not room.is_closed and np.isnan(later.values(room.quota)).mean() > _MOST_LEFT_OUT:
            raise SolveError(
                "In many draws no plan keeps the rules in the later years, so no quota has a value. Loosen them."
            )
        return later

    def best(self, progress: Progress) -> Array:
        """The allowed quota with the best expected value. The search reports to `progress`."""
        search = self._search
        room = self._room
        best = search.run(self._start, partial(progress, "Comparing quotas"))
        # The alternatives are a test of the search, which goes on from any that is allowed and better.
        for other in alternatives(search.limits, best).values():
            allowed = (room.low <= other).all() and (other <= room.high).all() and search.limits.allows(other)
            if allowed and search.value(other) > search.value(best):
                best = search.run(other, partial(progress, "Comparing quotas again"))
        return best

    def value_and_gain(self, quota: Array, other: Array) -> tuple[float, float]:
        """The expected value of a `quota`, and its gain over an `other`. NaN if too many draws have no plan."""
        search = self._search
        if not search.valued:
            search.valued.append(other)
        gains = (self.later.values(quota) - self.later.values(other))[search.counted]
        if not len(gains) or np.isnan(gains).mean() > _MOST_UNPLANNED:
            return np.nan, np.nan
        gain = float(np.nanmean(gains))
        return search.value(other) + gain, gain

    def prices(self, quota: Array) -> Array:
        """By planned draw and stock, the shadow price in the year after a `quota`. Draws with no plan are left out."""
        prices = self.later.aftermath(quota).plans.prices[:, : self.later.herds.stocks.shape[1]]
        return prices[np.isfinite(prices).all(axis=1)]

    def notices(self, quota: Array) -> Iterator[Notice]:
        """The warnings on the value of a `quota`."""
        yield from self._notices
        yield from scale_notices(self.later.middle)
        yield from self.later.notices
        if not self._search.converged:
            yield Notice("search_unfinished", "The search for the best quota did not end. A better one may exist.")
        planned = np.isfinite(self.later.values(quota)) & self._search.counted
        if not planned.all():
            words = (
                "In {share} of the draws no plan was found that keeps the rules, the targets and max_change in all "
                "later years. The values leave those draws out."
            )
            yield Notice("draws_without_plan", words, share=percent(1 - planned.mean()))


class PlannedCourse:
    """The aim of following the best plans of some `later` years after a `quota`.

    The stocks that a future is to have are those of the draws' own plans, regressed on the draws' parameters. The
    course to some `targets` comes before them.
    """

    def __init__(self, later: LaterYears, quota: Array, targets: Course | None) -> None:
        self._targets = [targets] if targets else []
        stocks, kills = later.planned(quota)
        known = np.isfinite(stocks).all(axis=(1, 2))
        if not known.any():
            raise SolveError("No draw has a plan for the later years that keeps the rules. Loosen them.")
        estimates = later.herds.estimates
        self._usual_estimates = usual_size(estimates)
        self._kills = np.median(kills[known], axis=0)
        self._usual = usual_size(later.herds.stocks)
        design = self._design(estimates[known])
        self._slopes = [
            np.linalg.lstsq(design, compressed(each, self._usual), rcond=1e-6)[0]
            for each in stocks[known].swapaxes(0, 1)
        ]
        count = len(self._usual)
        own = Ranks(np.full(count, GOAL), np.zeros(count, dtype=bool), np.full(count, 0.5))
        self.ranks = Ranks.joined(own, *(course.ranks for course in self._targets))

    def _design(self, estimates: Array) -> Array:
        return np.column_stack([np.ones(len(estimates)), compressed(estimates, self._usual_estimates)])

    def gaps(self, herds: Draws, hunt: Hunt) -> Array:
        """By draw, the share by which a `hunt` in some `herds` misses each planned stock, and then each target."""
        planned = expanded(self._design(herds.estimates) @ self._slopes[herds.year], self._usual)
        return np.hstack([(hunt.after - planned) / self._usual, *(each.gaps(herds, hunt) for each in self._targets)])

    def usual(self, year: int, last: Array) -> Array:
        """The median of the plans' kills in a `year`, in the shape of the `last` quotas."""
        return np.broadcast_to(self._kills[year - 1], last.shape)
