"""The stands of a forest, with every number resolved and checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from harvestopt.continuous.forest.records import by_stand, long_run_value, outside_totals, woods_of
from harvestopt.errors import InputError
from harvestopt.model.checks import at, check_number, check_whole, check_within
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.model.settings import with_parameters

MAX_STANDS = 20
MAX_ROUNDS = 50
_FORM = "Write it as FIRST_CUT:SHARE, such as 3:0.3, or with its own site, as 3:0.3:NAME=VALUE."


@dataclass(frozen=True)
class Stand:
    """A part of the forest whose trees are all cut at once."""

    first_cut: float
    """The time of its prescribed first cut."""
    share: float
    """Its share of the area."""
    site: dict[str, float]
    """The parameters in which it differs from the model."""


def check_problem(problem: Problem) -> None:
    """Refuse a forest's `problem` if it has no discounting, or a parameter that changes over time."""
    if not problem.delta:
        raise InputError(
            "The discount rate is 0, at which a forest that is cut for ever has no finite value. Set a rate above 0."
        )
    for name, values in problem.values.items():
        if len(values) > 1:
            raise InputError(f"The parameter {name} changes by year, and a forest's cannot. Give it one number.")


def check_rounds(rounds: object) -> int:
    """Check the user's number of `rounds`."""
    return check_whole(rounds, 1, MAX_ROUNDS, "rounds")


def stands_of(problem: Problem, given: Iterable[Any] | str | None) -> list[Stand]:
    """Check the stands that are `given`, or else the model file's, against a `problem`.

    Each is text such as `3:0.3:r=0.04`, or (first cut, share), or (first cut, share, {name: value}).
    """
    if given is None:
        given = [[long_run_value(problem, e) for e in pair] for pair in woods_of(problem.spec).stands]
    elif isinstance(given, str):
        given = given.split()
    listed = list(given)
    if not 1 <= len(listed) <= MAX_STANDS:
        raise InputError(f"A forest needs from 1 to {MAX_STANDS} stands, and has {len(listed)}. {_FORM}")
    stands = []
    for count, item in enumerate(listed, 1):
        place = f"Stand {count}"
        if isinstance(item, str):
            place += f" ({item})"
        with at(place):
            stands.append(_stand(problem, *_parts(item)))
    total = sum(stand.share for stand in stands)
    if abs(total - 1) > 1e-6:
        raise InputError(f"The stands' shares of the area add up to {total:.7g}. Change them so that they add up to 1.")
    return stands


def _parts(item: Any) -> tuple[Any, Any, Mapping[str, Any]]:
    """The first cut, the share and the site's parameters of one stand, as the user gave them."""
    try:
        if isinstance(item, str):
            first, share, *site = item.split(":")
            pairs = [part.split("=") for group in site for part in group.split(",")]
            return float(first), float(share), {name.strip(): float(value) for name, value in pairs}
        first, share, *site = item
        return first, share, dict(*site)
    except (TypeError, ValueError):
        raise InputError(f"It cannot be read. {_FORM}") from None


def _stand(problem: Problem, first: Any, share: Any, site: Mapping[str, Any]) -> Stand:
    """Check one stand. Its `site` may set no parameter that the forest as a whole uses."""
    spec = problem.spec
    woods = woods_of(spec)
    first = check_number(first, "Its first cut")
    check_within(first, 0, None, "Its first cut")
    share = check_number(share, "Its share")
    if not 0 < share <= 1:
        raise InputError(f"Its share is {share:g}. Give a share of the area above 0 and at most 1.")
    own = pose(with_parameters(spec, site))
    check_problem(own)
    changed = {name: values[0] for name, values in own.values.items() if values != problem.values[name]}
    quantities = [q.symbol for q in spec.quantities.values() if not by_stand(spec, q.symbol)]
    common = [spec.discount, woods.growth, woods.herd_value, woods.herd_initial, *quantities, *sum(woods.stands, ())]
    shared = [name for expr in common for name in outside_totals(spec, expr) if name in changed]
    if shared:
        raise InputError(f"{min(shared)} holds for the whole forest. Set it as a parameter, not for one stand.")
    return Stand(first, share, changed)
