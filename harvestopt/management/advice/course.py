"""The even course to some goals: what each year's hunt is to achieve."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from harvestopt.fitting.histories import Histories
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.goals import Goal, check_size
from harvestopt.management.advice.season import Hunt, Season
from harvestopt.management.advice.steering import GOAL, TARGET, Ranks
from harvestopt.model.checks import controls_in
from harvestopt.numerics.compiled import Array, call


class Aim(Protocol):
    """What the quotas steer for."""

    ranks: Ranks

    def gaps(self, herds: Draws, hunt: Hunt) -> Array:
        """By draw and condition, the share by which a `hunt` in some `herds` misses its year's aim."""

    def usual(self, year: int, last: Array) -> Array:
        """The quotas near which an open choice is to stay in a `year`, after rows of `last` ones."""


class Course:
    """The aim of some `goals`. Each hunt closes an equal part of the way to each, and a part of any deviation from it.

    Parameters
    ----------
    season : Season
        The hunt.
    goals : sequence of Goal
        Those on the stocks alone are about the herd that a hunt leaves, and the others about the hunt's own year.
    posterior : Histories
        The draws, from whose medians the course starts.
    """

    def __init__(self, season: Season, goals: Sequence[Goal], posterior: Histories) -> None:
        self.season = season
        self.goals = goals
        sides = [goal.left for goal in goals], [goal.right for goal in goals]
        self._sides = season.year.function(*sides)
        spec = season.request.spec
        self.is_hunt = np.array([bool(controls_in(spec, goal.left - goal.right)) for goal in goals], dtype=bool)
        """Which goals are about the hunt itself, as a fishing pressure is."""
        self.signs = np.array([-1 if goal.sense == ">=" else 1 for goal in goals])
        """Each gap is this sign times the left side less the right."""
        self._within = np.array([goal.within for goal in goals])
        self._until = np.array([goal.until for goal in goals])
        self.ranks = Ranks(
            np.array([TARGET if goal.rule else GOAL for goal in goals]),
            np.array([goal.sense != "==" for goal in goals], dtype=bool),
            np.array([1 - goal.fractile for goal in goals]),
        )

        # A goal about the hunt starts from last year's.
        past = posterior.year.function(*sides)
        years = len(posterior.mapping.years)
        last, present = (np.array(call(past, *posterior.point(t))) for t in (years - 1, years))
        left, right = np.nan_to_num(np.where(self.is_hunt, last, present))
        self.start = np.median(left, axis=0)
        """The median of each goal's left side now."""
        self._first_gap = np.median(left - right, axis=0)
        size = np.maximum(np.abs(self.start), np.abs(np.median(right, axis=0)))
        self.size = np.where(size > 0, size, 1)
        """What each gap is a share of."""
        for goal, now in zip(goals, self.start, strict=True):
            check_size(goal, now)

    def sides(self, herds: Draws, hunt: Hunt) -> Array:
        """The left and then the right side of each goal after a `hunt` in some `herds`, by draw and goal."""
        return np.where(
            self.is_hunt, self.season.during(self._sides, herds, hunt), self.season.after(self._sides, herds, hunt)
        )

    def gaps(self, herds: Draws, hunt: Hunt) -> Array:
        """By draw and goal, the share by which a `hunt` in some `herds` misses the course."""
        year = herds.year
        left, right = self.sides(herds, hunt)
        planned, following = (self._first_gap * np.maximum(1 - t / self._within, 0) for t in (year, year + 1))
        gap = np.broadcast_to(planned, left.shape)
        if year:
            gap = np.where(self.is_hunt, gap, np.subtract(*self.season.during(self._sides, herds, hunt)))
        remaining = np.maximum(self._within - year, [goal.pace for goal in self.goals])
        allowed = following + (gap - planned) * (1 - 1 / remaining)
        allowed = np.where(self.ranks.one_sided & (self.signs * allowed < 0), 0, allowed)
        return self.signs * (left - right - allowed) / self.size * (year < self._until)

    def usual(self, year: int, last: Array) -> Array:
        """The `last` quotas themselves."""
        return last
