"""Why the advice is what it is, in words."""

import math
import re
from collections.abc import Iterator

import numpy as np

from harvestopt.language import local, say, translated
from harvestopt.management.advice.adviser import Adviser
from harvestopt.model.checks import declared
from harvestopt.model.expressions import leaves, text
from harvestopt.model.records import Expr, Spec
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed, percent, significant


def rough(value: float) -> str:
    """A number in two digits, or in three and whole from 10 on. NaN is blank."""
    if math.isnan(value):
        return ""
    if 10 <= abs(value) < 1e15:
        return say("{number:,.0f}", number=significant(value, 3))
    return say("{number:.2g}", number=value)


def meaning(spec: Spec, name: str) -> str:
    """What the model file calls a `name`, translated if the word is known."""
    record = declared(spec, name)
    return word(record.label or record.doc or name)


def word(own: str) -> str:
    """A model's or a user's `own` word, which is translated if it is known."""
    return own if "{" in own or "}" in own else say(own)


def worded(spec: Spec, expr: Expr) -> str:
    """A formula with the meanings of its stocks and quantities in the place of their names."""
    if isinstance(expr, float):
        return say("{number:,.10g}", number=expr)
    names = leaves(expr, through=False) - spec.parameters.keys()
    if text(expr) in names:
        return meaning(spec, text(expr))
    named = {name: meaning(spec, name) for name in names}
    return re.sub(r"\b[^\W\d]\w*", lambda match: named.get(match[0], match[0]), local(text(expr))).replace("*", " × ")


def numbers_of(adviser: Adviser, quota: Array) -> str:
    """A `quota` in words, as "bulls 40 and cows 30". A single category needs no name."""
    if len(quota) == 1:
        return say("{number:,.10g}", number=quota.item())
    pairs = zip(adviser.season.categories, quota.tolist(), strict=True)
    return listed([say("{name} {number:,.10g}", name=word(name), number=number) for name, number in pairs], most=99)


def reason(adviser: Adviser) -> str:
    """The sentences that say why an `adviser` recommends its quota."""
    found = adviser.recommendation
    if not found:
        return say("No quota can be recommended.")
    if found.room.is_closed:
        return say("Any hunt or catch would add to a risk that is too large already.")
    sentences = [_aim(adviser)]
    if 0 < len(adviser.request.goals) < len(found.quota):
        sentences.append(say("What that leaves open stays near the recent kill."))
    if targets := [target.text for target in adviser.request.targets]:
        sentences.append(say("These targets come first: {targets}.", targets=listed(targets)))
    limits = adviser.limits
    if found.unlimited is not None or adviser.request.regime:
        steps = np.vstack([np.diag(limits.step), -np.diag(limits.step)])
        others = [other for other in found.quota + steps if (other >= limits.least).all()]
        if not all(map(limits.allows, others)):
            sentences.append(say("The quota goes as far as the accepted risks and the rules allow."))
        if limits.is_within_change(found.quota) and not all(map(limits.is_within_change, others)):
            sentences.append(say("The quota changes as much from last year as is allowed."))
    if found.unlimited is not None:
        sentences.append(say("With no limits the quota would be: {quota}.", quota=numbers_of(adviser, found.unlimited)))
    return " ".join(sentences)


def _aim(adviser: Adviser) -> str:
    """The sentence on what the quota aims at."""
    request = adviser.request
    spec = request.spec
    if request.regime:
        regime = spec.regimes[request.regime]
        aim = translated(regime.doc) or say("the largest {gain}", gain=text(regime.maximize))
        return say("The quota has the best expected value for this aim: {aim}.", aim=aim)
    if request.rule:
        fractile = request.goals[0].fractile
        if fractile == 0.5:
            return say("The aim is to follow the rule {rule}, at the middle estimate.", rule=request.rule)
        words = "The aim is to follow the rule {rule}, with a chance of {chance} that its true quota is smaller."
        return say(words, rule=request.rule, chance=percent(fractile))
    if not request.goals:
        return say("The aim is to keep the population as it is now.")
    course = adviser.course
    goals = [
        say("{name} from {now} to {goal}", name=worded(spec, goal.left), now=rough(now), goal=worded(spec, goal.right))
        for goal, now in zip(request.goals, course.start, strict=False)
    ]
    year = request.year + request.within - bool(course.is_hunt[: len(goals)].all())
    return say("The aim is an even course to the goal for {year}: {goals}.", year=year, goals=listed(goals))


def missed_goals(adviser: Adviser) -> Iterator[Notice]:
    """The notice on the goals whose course an `adviser`'s quota misses, if there are any."""
    found = adviser.recommendation
    if not (found and found.missed):
        return
    course = adviser.course
    herds = adviser.limits.herds
    expected = np.nanmedian(course.sides(herds, adviser.season.hunt(herds, found.quota))[0], axis=0)
    wanted = expected - adviser.limits.gaps_to(course, found.quota) * course.size * course.signs
    for number in found.missed:
        yield Notice(
            "goal_missed",
            "The aim is missed for {name}: expect {expected} in {year}, where it needs {wanted}.",
            name=worded(adviser.request.spec, course.goals[number].left),
            expected=rough(expected[number]),
            year=adviser.request.year + (not course.is_hunt[number]),
            wanted=rough(wanted[number]),
        )
