"""The refinement of a value function's box and nodes.

The Bellman equation is solved at ever finer levels. At each level the box moves, and the equation is solved again,
for as long as the solution's own rule leads the stocks elsewhere. The refinement stops at the first level that is
accurate, which is judged against the level before, or when the levels run out.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from harvestopt.bellman.approximation import Box
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.dynamics.feasible import FeasibleSet


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessed:
    """A solution at one level, with what is known of its quality."""

    function: ValueFunction
    change: float = np.inf
    """By what share it differs from the level before. It is infinite if the two cannot be compared."""
    is_accurate: bool = False
    next_box: Box | None = None
    """The box on which the level should be solved again, if any."""


Level = TypeVar("Level")
AnyAssessed = TypeVar("AnyAssessed", bound=Assessed)


class Refinement(ABC, Generic[Level, AnyAssessed]):
    """A subclass says how a level is solved, and how a solution is assessed."""

    most_moves = 6
    """The most times that the box moves in one refinement."""
    moves = 0

    @abstractmethod
    def solve(self, level: Level, box: Box, latest: AnyAssessed | None) -> ValueFunction:
        """The solution at a `level` on a `box`. The `latest` solution, if there is one, may serve as a start."""

    @abstractmethod
    def assess(self, function: ValueFunction, before: AnyAssessed | None) -> AnyAssessed:
        """Hold a `function` against its own runs, and against the solution at the level `before`."""

    def refine(self, levels: Iterable[Level], box: Box) -> Iterator[AnyAssessed]:
        """The solution at each of the `levels`, from a first `box`, up to the first that is accurate."""
        before = None
        self.moves = 0
        for level in levels:
            found = self.assess(self.solve(level, box, before), before)
            while found.next_box and self.moves < self.most_moves:
                self.moves += 1
                found = self.assess(self.solve(level, found.next_box, found), before)
            yield found
            if found.is_accurate:
                return
            before = found
            box = found.function.box


def stock_limits(feasible: FeasibleSet) -> Box:
    """The widest bounds that the stocks of a `feasible` set have in any year."""
    transition = feasible.transition
    return Box.of(*(transition.stock_bounds(year) for year in range(transition.last_change + 1)))
