"""What a sweep is asked, and what it gives back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Protocol

import numpy as np

from harvestopt.analysis.protocol import analysed_kind
from harvestopt.errors import HarvestoptError, InfeasibleError, InputError, UnboundedError
from harvestopt.io.output.entry import Entry
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Spec
from harvestopt.model.settings import with_initial, with_parameters
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.numerics.solvers.ipopt import Settings

INITIAL = ".initial"
"""After a stock's name, it stands for the initial value. No name in a model has a dot."""
FEW = 8
"""With no more points than this, each gets the whole search of a single solve."""
_STATUSES = {InfeasibleError: "infeasible", UnboundedError: "unbounded", InputError: "invalid"}


def with_values(spec: Spec, values: Mapping[str, float]) -> Spec:
    """Set some varied parameters and initial stocks."""
    stocks = {name.removesuffix(INITIAL): value for name, value in values.items() if name.endswith(INITIAL)}
    spec = with_parameters(spec, {name: value for name, value in values.items() if not name.endswith(INITIAL)})
    return with_initial(spec, stocks) if stocks else spec


def failure(error: HarvestoptError) -> Notice:
    """Why a point has no optimum. The code is the row's status."""
    status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), "failed")
    return Notice(status, "{error}", error=" ".join(str(error).split()))


@dataclass(frozen=True, eq=False)
class Design:
    """Every combination of the axes' values, with the last changing fastest; or, if not a `grid`, their rows."""

    names: tuple[str, ...]
    axes: tuple[Array, ...]
    grid: bool = True
    labels: tuple[str, ...] = ()
    """The scenarios' names, if they have any."""

    def __len__(self) -> int:
        return prod(map(len, self.axes)) if self.grid else len(self.axes[0])

    def points(self, numbers: Indices) -> Array:
        shape = [len(axis) for axis in self.axes]
        places = np.unravel_index(numbers, shape) if self.grid else [numbers] * len(shape)
        return np.column_stack([axis[place] for axis, place in zip(self.axes, places, strict=True)])

    @property
    def has_lines(self) -> bool:
        """Whether the last parameter only rises or only falls, while the others stay."""
        steps = np.diff(self.axes[-1])
        return bool((self.grid or len(self.names) == 1) and ((steps > 0).all() or (steps < 0).all()))

    def text(self, point: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, point, strict=True))


@dataclass(frozen=True, eq=False)
class SweepRequest:
    """Everything that a sweep's rows depend on."""

    spec: Spec
    settings: Settings
    regime: str
    design: Design
    options: Mapping[str, Any] = field(default_factory=dict)
    """Those of `path`: years and end, or a forest's rounds and stands. A yearly model with none gives steady states."""

    def sweeper(self, sample: Any = None) -> "Sweeper":
        """Compile the model. `sample` is that of another sweeper of this request."""
        return analysed_kind(self.spec).sweeper(self, sample)

    def posed(self, point: Array) -> Problem:
        return pose(self.spec_at(point), self.regime)

    def spec_at(self, point: Array) -> Spec:
        """The model with the values of a `point`."""
        return with_values(self.spec, dict(zip(self.design.names, point.tolist(), strict=True)))


@dataclass(frozen=True)
class Switch:
    """A value of the one varied parameter at which the harvest pattern changes, or the stocks jump."""

    parameter: str
    value: float
    below: str
    above: str
    jump: bool


def merged(switches: Iterable[Switch], width: float) -> tuple[Switch, ...]:
    """In order, and with those that lie within some `width` of each other as one."""
    found: list[Switch] = []
    for switch in sorted(switches, key=lambda switch: switch.value):
        # Where two patterns tie, every mixture of them does too.
        if found and switch.value - found[-1].value < width:
            last = found.pop()
            switch = replace(switch, below=last.below, jump=last.jump or switch.jump)
        found.append(switch)
    return tuple(switch for switch in found if switch.jump or switch.below != switch.above)


def links(switches: Sequence[Switch], below: str, above: str) -> bool:
    """Whether some rising `switches` lead from the pattern `below` them all to the one `above`."""
    return [below, *(switch.above for switch in switches)] == [*(switch.below for switch in switches), above]


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of one chunk of consecutive points."""

    points: Array
    status: list[str]
    """optimal, infeasible, unbounded, invalid or failed."""
    numbers: Array
    """One column for each of the sweeper's `columns`; NaN where there is none."""
    pattern: list[str]
    """The controls that are above their lower bound. A star marks one on its upper bound."""
    notices: list[tuple[Notice, ...]]
    """Why a point failed, or its warnings."""
    switches: tuple[Switch, ...] = ()

    @property
    def reason(self) -> list[str]:
        return [" ".join(notice.message for notice in own) if own else "" for own in self.notices]


class Sweeper(Protocol):
    """A chunk's rows depend on the request and the chunk's number alone."""

    chunk: int
    """Chunk i holds the points from i·chunk on."""
    kind: str
    """That of the result at each point."""
    legend: str
    """What a pattern means."""

    def entries(self, problem: Problem) -> dict[str, Entry]:
        """What the columns stand for, where the model declares it."""

    def inputs(self, problem: Problem) -> dict[str, Any]:
        """The model's equations, as JSON data."""

    @property
    def columns(self) -> tuple[str, ...]:
        """`objective`, and then the values and the shadow prices."""

    @property
    def sample(self) -> Any:
        """The work that all chunks share. It pickles, and another sweeper of the same request can start from it."""

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Those that concern the whole sweep."""

    def rows(self, number: int) -> Rows: ...
