"""What a sweep is asked, and what it gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from harvestopt.errors import HarvestoptError, InfeasibleError, InputError, UnboundedError
from harvestopt.model.records import Spec
from harvestopt.model.settings import with_initial, with_parameters
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.solvers.ipopt import Settings

INITIAL = ".initial"
"""After a stock's name, this stands for its initial value. No name in a model has a dot."""
FEW = 8
"""With no more points than this, each gets the whole search of a single solve."""
_STATUSES = {InfeasibleError: "infeasible", UnboundedError: "unbounded", InputError: "invalid"}


def with_values(spec: Spec, values: Mapping[str, float]) -> Spec:
    """The model `spec` with other `values` of some parameters and initial stocks, by their names in a sweep."""
    stocks = {name.removesuffix(INITIAL): value for name, value in values.items() if name.endswith(INITIAL)}
    spec = with_parameters(spec, {name: value for name, value in values.items() if not name.endswith(INITIAL)})
    if not stocks:
        return spec
    return with_initial(spec, stocks)


def failure(error: HarvestoptError) -> Notice:
    """The `error` of a point as the reason why it has no optimum. The notice's code is the row's status."""
    return Notice(_STATUSES.get(type(error), "failed"), "{error}", error=" ".join(str(error).split()))


def evenly(count: int, most: int) -> Indices:
    """At `most` so many of the numbers below `count`, evenly spread and with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


@dataclass(frozen=True, eq=False)
class Design:
    """The points of a sweep. They are numbered from 0."""

    names: tuple[str, ...]
    """The varied parameters and initial stocks."""
    axes: tuple[Array, ...]
    """The values of each name."""
    grid: bool = True
    """Whether the points are every combination of the values, the last changing fastest. If not, they are the rows."""
    labels: tuple[str, ...] = ()
    """The scenarios' names, if they have any."""

    def __len__(self) -> int:
        return prod(map(len, self.axes)) if self.grid else len(self.axes[0])

    def points(self, numbers: Indices) -> Array:
        """A row of values for each of the points with these `numbers`."""
        if not self.grid:
            return np.column_stack([axis[numbers] for axis in self.axes])
        places = np.unravel_index(numbers, [len(axis) for axis in self.axes])
        return np.column_stack([axis[place] for axis, place in zip(self.axes, places, strict=True)])

    def point(self, number: int) -> Array:
        """The values of the point with this `number`."""
        return self.points(np.array([number])).ravel()

    @property
    def has_lines(self) -> bool:
        """Whether the last parameter only rises or only falls, while the others stay."""
        steps = np.diff(self.axes[-1])
        return bool((self.grid or len(self.names) == 1) and ((steps > 0).all() or (steps < 0).all()))

    def text(self, point: Array) -> str:
        """A `point` in words, as "p = 50, K = 1000"."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, point, strict=True))


@dataclass(frozen=True, eq=False)
class SweepRequest:
    """Everything that a sweep's rows depend on."""

    spec: Spec
    settings: Settings
    regime: str
    design: Design
    options: Mapping[str, Any] = field(default_factory=dict)
    """The arguments of `path` that were given: years and end, or a forest's rounds and stands."""


@dataclass(frozen=True)
class Switch:
    """A value of the one varied parameter at which the harvest pattern changes, or the stocks jump."""

    parameter: str
    value: float
    below: str
    above: str
    """The patterns on its two sides."""
    jump: bool


def merged(switches: Iterable[Switch], width: float) -> list[Switch]:
    """The `switches` in rising order, with any that lie within some `width` of each other as one."""
    found: list[Switch] = []
    for switch in sorted(switches, key=lambda switch: switch.value):
        # Where two patterns tie, every mixture of them does too.
        if found and switch.value - found[-1].value < width:
            last = found.pop()
            switch = replace(switch, below=last.below, jump=last.jump or switch.jump)
        found.append(switch)
    return [switch for switch in found if switch.jump or switch.below != switch.above]


@dataclass(frozen=True, eq=False)
class Chunk:
    """The rows of some consecutive points. Each field but the first and the last has an entry for each point."""

    start: int
    """The number of the first point."""
    status: list[str]
    """optimal, infeasible, unbounded, invalid or failed."""
    numbers: Array
    """One column for each of the sweeper's `columns`; NaN where there is no number. None is −0."""
    pattern: list[str]
    """The controls that are above their lower bound. A star marks one on its upper bound."""
    notices: list[tuple[Notice, ...]]
    """Why the point failed, or its warnings."""
    switches: list[Switch]

    @property
    def reason(self) -> list[str]:
        """The notices of each row as one text."""
        return [" ".join(notice.message for notice in own) if own else "" for own in self.notices]
