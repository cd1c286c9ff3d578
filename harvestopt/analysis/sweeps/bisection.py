"""Bisection along the varied parameter: to fill the gap between two solved points, and to locate a switch.

Neither is a search for a root. What is compared at the two ends of an interval is a whole solution, an interval can
hold several switches, and each new solution starts from those at the ends.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from harvestopt.analysis.sweeps.records import Design, Switch

T = TypeVar("T")


def filled(
    left: T, points: Any, right: T, at_once: Callable[[T, Any, T], Sequence[T] | None], alone: Callable[[T, Any, T], T]
) -> list[T]:
    """The solutions at a sequence of `points` that lie between the solutions `left` and `right`.

    `at_once(left, points, right)` is the quick way, and gives None where it cannot be trusted. The middle point is then
    solved by `alone(left, point, right)`, and each half is filled in the same way.
    """
    if not len(points):
        return []
    if found := at_once(left, points, right):
        return list(found)
    half = len(points) // 2
    middle = alone(left, points[half], right)
    before = filled(left, points[:half], middle, at_once, alone)
    return [*before, middle, *filled(middle, points[half + 1 :], right, at_once, alone)]


class Bracket(NamedTuple):
    """An interval of the one varied parameter that may hold a switch."""

    low: float
    high: float
    below: str
    above: str
    """The harvest patterns at its two ends."""
    jump: bool
    """Whether the stocks at its two ends are far apart."""
    tolerance: float
    """It is narrow enough when its width is this share of the parameter's size."""
    ends: tuple[Any, ...]
    """The arguments from which its parts are found, such as the solutions at its ends."""

    def switch(self, design: Design) -> Switch:
        """The switch in its middle, in a sweep of this `design`."""
        return Switch(design.names[0], (self.low + self.high) / 2, self.below, self.above, self.jump)


def narrowed(design: Design, brackets: Iterable[Bracket], parts: Callable[..., Iterable[Bracket]]) -> Iterator[Bracket]:
    """Split the `brackets` until all are narrow. `parts(*ends)` gives those parts of one that may hold a switch."""
    for bracket in brackets:
        size = max(abs(bracket.high), 1e-2 * np.ptp(design.axes[0]))
        if bracket.high - bracket.low <= bracket.tolerance * size:
            yield bracket
        else:
            yield from narrowed(design, parts(*bracket.ends), parts)


def account_for(brackets: Sequence[Bracket], below: str, above: str) -> bool:
    """Whether some rising `brackets` lead from the pattern `below` them all to the one `above`, with no gap."""
    return [below, *(each.above for each in brackets)] == [*(each.below for each in brackets), above]
