"""The room that the risks and the limits on change leave for a quota, and the quota within it that is on course."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from harvestopt.errors import InfeasibleError
from harvestopt.language import say
from harvestopt.management.advice.course import Aim
from harvestopt.management.advice.limits import Limits
from harvestopt.management.advice.search import allowed_quota, neighbours, within_rules
from harvestopt.management.advice.steering import Ranks, steered
from harvestopt.management.quotas.changes import ChangeLimit
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed, percent

_STEP_ASIDE = 0.2
"""The smaller and the larger quota differ from the advice by this share."""
_ROUNDS = 12
"""The most Gauss–Newton steps."""


@dataclass(frozen=True, eq=False)
class Room:
    """An allowed `quota`, and the least and the most of each category."""

    quota: Array
    low: Array
    high: Array
    changes: Mapping[str, ChangeLimit]
    """The limits on change that still hold. A quota that the risks force past them lifts them."""
    notices: Sequence[Notice] = ()
    is_closed: bool = False
    """Whether no quota is allowed, and a closed season comes nearest."""


def room_of(limits: Limits) -> Room:
    """The room within some `limits`. The risks come before the limits on change."""
    quota = allowed_quota(limits, limits.low, limits.high)
    if quota is not None:
        return Room(quota, limits.low, limits.high, limits.changes)
    if limits.changes:
        quota = allowed_quota(limits, limits.least, np.maximum(limits.high, 25 * limits.size), nearest=True)
    if quota is None:
        return Room(limits.least, limits.least, limits.least, {}, [_closed_season(limits)], is_closed=True)
    words = "To keep the risks and the rules, the advice changes by more than is allowed in a year."
    return Room(
        quota, np.minimum(quota, limits.low), np.maximum(quota, limits.high), {}, [Notice("change_exceeded", words)]
    )


def _closed_season(limits: Limits) -> Notice:
    """Say what even a closed season fails to keep. If a hunt would do better on that, the limits contradict."""
    closed = limits.exposure(limits.least)
    hunts = [limits.exposure(limits.rounded(times * limits.size)) for times in (0.5, 1, 2, 5)]
    too_risky = {risk.text: risk.most for risk in limits.season.request.risks if closed.chances[risk.text] > risk.most}
    failures = [
        say(
            "{risk} has a risk of {chance}, against {most}",
            risk=risk,
            chance=percent(closed.chances[risk]),
            most=percent(most),
        )
        for risk, most in too_risky.items()
    ]
    failures += [say("the rule {rule} is broken", rule=rule) for rule in closed.broken_rules]
    if too_risky:
        hunt_helps = any(hunt.chances[risk] < closed.chances[risk] - 0.02 for risk in too_risky for hunt in hunts)
    else:
        hunt_helps = any(rule not in hunt.broken_rules for rule in closed.broken_rules for hunt in hunts)
    if hunt_helps or not failures:
        conflict = Notice(
            "conflicting_limits",
            "No quota keeps all the risks and rules together. With nothing taken, {failures}; and a quota that mends "
            "it breaks another, or takes more than there is. Accept a larger risk, or a larger shortfall.",
            failures=listed(failures or [say("a bound is broken")]),
        )
        raise InfeasibleError("{cause}", cause=conflict)
    words = "Not even a closed season meets the limits: {failures}. The advice is a closed season, which comes nearest."
    return Notice("closed_season", words, failures=listed(failures))


def aimed(limits: Limits, aim: Aim, recent: Array, room: Room | None = None) -> Array:
    """The quota, in fractions, that best meets an `aim` near the `recent` kill: in a `room`, or with no `limits`."""
    ranks = Ranks.joined(aim.ranks, limits.ranks) if room else aim.ranks
    window = np.array([room.low, room.high] if room else [limits.least, limits.everything])

    def gaps(trials: Array) -> Iterator[Array]:
        for (quota,) in trials:
            own = limits.gaps_to(aim, quota)
            yield np.append(own, limits.first_gaps(quota)) if room else own

    quota = (room.quota if room else np.minimum(recent, limits.everything / 2))[None]
    for _ in range(_ROUNDS):
        before = quota
        quota = steered(
            lambda trials: np.array(list(gaps(trials)))[:, None],
            ranks,
            quota,
            recent[None],
            window[:, None],
            limits.size,
        )
        if (np.abs(quota - before) < np.maximum(0.1 * limits.step, 1e-3 * limits.size)).all():
            break
    return quota[0].clip(*window)


def on_course(limits: Limits, aim: Aim, recent: Array, room: Room) -> Array:
    """The allowed whole quota in a `room` that is nearest to the `aimed` one."""
    if room.is_closed:
        return room.quota
    best = aimed(limits, aim, recent, room)
    # A chance is a step function, which a linear step can overshoot. The room's own quota is known to be allowed.
    for share in (0, 0.005, 0.02, 0.05, 0.1, 0.25, 0.5):
        centre = best + share * (room.quota - best)
        near = neighbours(limits, centre, room.low, room.high)
        for quota in near[np.argsort(np.linalg.norm((near - centre) / limits.step, axis=1))[:30]]:
            if limits.allows(quota):
                return quota
    return room.quota


def alternatives(limits: Limits, best: Array) -> dict[str, Array]:
    """Last year's kill, and a smaller and a larger quota than the `best`. A closed season has no smaller one."""
    found = {"last year": limits.last}
    if best.any():
        aside = np.maximum(limits.rounded(_STEP_ASIDE * best), np.where(best > 0, limits.step, 0))
        found["smaller"] = within_rules(limits, np.maximum(best - aside, 0), best)
    else:
        aside = np.maximum(limits.rounded(_STEP_ASIDE * limits.last), limits.step)
    found["larger"] = within_rules(limits, best + aside, best)
    return found
