"""The choice of a quota from one posterior, and all that is needed to describe any other."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harvestopt.errors import HarvestoptError, SolveError
from harvestopt.fitting.fit import notices_on
from harvestopt.fitting.posterior import Posterior, Progress
from harvestopt.management.advice.beliefs import Beliefs, FutureRecords
from harvestopt.management.advice.course import Aim, Course
from harvestopt.management.advice.draws import draws_by_year
from harvestopt.management.advice.economics import Economics, PlannedCourse
from harvestopt.management.advice.forecast import Forecast, Futures, Management, held
from harvestopt.management.advice.goals import Goal
from harvestopt.management.advice.limits import Limits
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.management.advice.room import Room, aimed, on_course, room_of
from harvestopt.management.advice.season import Season
from harvestopt.management.quotas.changes import limit_notices
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.solvers.ipopt import Settings

FUTURES = 500
"""So many draws are followed in the forecast."""
_RECENT = 3
"""The recent kill is the mean of so many years."""
_MULTIPLES = (0, 0.5, 0.75, 1, 1.25, 1.5)
"""The quotas of the decision table, as multiples of the advice."""
_ON_COURSE = 0.01
"""A goal is missed by a gap of more than this share, beside what rounding gives."""


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The quota that is advised."""

    quota: Array
    room: Room
    unlimited: Array | None
    """The quota that the aim alone would give, if the limits keep the advice from it. A regime has none."""
    missed: Sequence[int]
    """The numbers of the course's goals that it misses."""


class Adviser:
    """The advice on a `request` from a `posterior`. The choice of the quota reports to `progress`.

    If no quota can be recommended, the `recommendation` is None, and the `failure` says why.
    """

    def __init__(self, request: AdviceRequest, posterior: Posterior, settings: Settings, progress: Progress) -> None:
        self.request = request
        self.posterior = posterior
        self.settings = settings
        self._draws = draws_by_year(request, posterior, posterior.seed)
        median = self._draws[0].median
        self.season = Season(request, median.stocks[0], median.last_controls[0], median.estimates[0])
        self.past_kill = np.median(self.season.past_kill(posterior), axis=0)
        """The posterior median of the kill, by year and category."""
        self.limits = Limits(self.season, self._draws[0], self.past_kill, posterior.kills.assumes_last)
        self._recent = self.past_kill[-_RECENT:].mean(axis=0)

        symbols = request.spec.symbols
        stocks = zip(request.spec.stocks, median.stocks[0].tolist(), strict=True)
        self._holding = [Goal(text=name, left=symbols[name], right=now, pace=np.inf) for name, now in stocks]
        self.course = Course(self.season, [*(request.goals or self._holding), *request.targets], posterior)
        """The goals or the rule, or else that of holding the herd; and then the targets."""
        self._aim: Aim = self.course
        self.recommendation: Recommendation | None = None
        self.failure: SolveError | None = None
        self.holding: Array | None = None
        """Beside a regime's advice, the quota that would hold the herd."""
        try:
            self.recommendation = self._by_value(progress) if request.regime else self._by_course(room_of(self.limits))
        except SolveError as error:
            self.failure = error

    def _by_course(self, room: Room) -> Recommendation:
        """The quota in a `room` that is nearest to the course."""
        limits = self.limits
        quota = on_course(limits, self.course, self._recent, room)
        ideal = aimed(limits, self.course, self._recent)
        is_limited = (np.abs(ideal - quota) > np.maximum(limits.step, 0.005 * ideal)).any()
        # The stocks are held only as nearly as the categories allow, so that only a limit can miss that goal.
        is_stated = np.array([goal not in self._holding for goal in self.course.goals])
        misses = self._misses(quota) - np.where(is_stated, 0, self._misses(ideal))
        rounding = sum(np.abs(self._misses(quota + step) - self._misses(quota)) for step in np.diag(limits.step))
        missed = np.flatnonzero(misses > _ON_COURSE + rounding).tolist()
        return Recommendation(quota, room, limits.rounded(ideal) if is_limited else None, missed)

    def _misses(self, quota: Array) -> Array:
        gaps = self.limits.gaps_to(self.course, quota)
        return np.where(self.course.ranks.one_sided, np.maximum(gaps, 0), np.abs(gaps))

    def _by_value(self, progress: Progress) -> Recommendation:
        """The quota with the best expected value. If none keeps the targets' course, it is the nearest to that."""
        limits = self.limits
        room = room_of(limits)
        self.holding = on_course(limits, Course(self.season, self._holding, self.posterior), self._recent, room)
        # A plan finds its own way to a target that names a later year.
        due = [target for target in self.request.targets if not target.is_dated or target.within == 1]
        found = Recommendation(room.quota, room, None, [])
        if due:
            self.course = Course(self.season, due, self.posterior)
            found = replace(self._by_course(room), unlimited=None)
            if not found.missed:
                limits.keep(self.course, self._misses(found.quota))
        progress("Planning the later years", 0, 1)
        economics = self.economics = Economics(limits, replace(room, quota=found.quota), self.settings)
        if not (room.is_closed or found.missed):
            found = replace(found, quota=economics.best(progress))
        with suppress(SolveError):
            self._aim = PlannedCourse(economics.later, found.quota, self.course if due else None)
        return found

    @cached_property
    def economics(self) -> Economics | None:
        """The values of quotas: under the regime that was asked for, or else the model's first if it has an optimum."""
        found = self.recommendation
        if not found or not self.request.valued_by:
            return None
        try:
            return Economics(self.limits, replace(found.room, quota=found.quota, low=found.quota), self.settings)
        except HarvestoptError:
            return None

    def value_and_gain(self, quota: Array) -> tuple[float, float]:
        """The expected value of a `quota`, and its gain over the advice. NaN where they are not known."""
        if not (self.recommendation and self.economics):
            return np.nan, np.nan
        return self.economics.value_and_gain(quota, self.recommendation.quota)

    def forecast(self, quota: Array) -> Forecast:
        """The futures after a first `quota`, if each later one is decided as the advice is, from simulated records."""
        rows, records = self._followed
        draws = [each[rows] for each in self._draws]
        futures = Futures(self.season, draws)
        beliefs = Beliefs(self.season, draws[0], records, self.posterior.seed)
        return futures.run(Management(futures, beliefs, self.limits, self._aim, quota))

    @cached_property
    def _followed(self) -> tuple[Indices, FutureRecords]:
        rows = self._draws[0].stratified(FUTURES)
        return rows, FutureRecords(self.season, self.posterior, rows)

    def first_year(self, quota: Array) -> Forecast:
        """The year of a `quota` in all draws."""
        return held(self.season, self._draws[:1], quota)

    @cached_property
    def decisions(self) -> list[tuple[Array, Forecast]]:
        """A range of quotas round the advice, each with its futures if it is held constant."""
        limits = self.limits
        usual = limits.last
        if self.recommendation and self.recommendation.quota.any():
            usual = self.recommendation.quota
        quotas = np.unique(limits.rounded(np.outer(_MULTIPLES, usual if usual.any() else limits.size)), axis=0)
        return [(quota, held(self.season, self._draws, quota)) for quota in quotas]

    @cached_property
    def notices(self) -> list[Notice]:
        """The warnings that hold for any quota."""
        notices = [*notices_on(self.posterior), *self._exact_model(), *self.season.notices]
        notices += limit_notices(self.limits.changes, {}, self.limits.is_whole)
        if self.failure:
            notices.append(
                Notice("no_recommendation", "No quota can be recommended. {cause}", cause=self.failure.notice)
            )
        if found := self.recommendation:
            notices += found.room.notices
            if self.request.regime and self.economics:
                notices += self.economics.notices(found.quota)
        return notices

    def _exact_model(self) -> Iterator[Notice]:
        """The warning on a model with neither a shock nor a process error to speak of."""
        spec = self.request.spec
        if not spec.shocks and all(
            process.kind == "absolute" and process.error < 1e-3 * np.median(np.abs(self.posterior.values[name]))
            for name, process in self.request.mapping.priors.process.items()
        ):
            words = (
                "The population is taken to follow the model exactly, so that the risks are understated. "
                'Write process = "estimate", or give each stock a yearly error, as in process = {{ {stock} = "5%" }}.'
            )
            yield Notice("no_process_error", words, stock=next(iter(spec.stocks)))
