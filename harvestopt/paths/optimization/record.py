"""The record of a result: plain numbers and text, all that is needed to show it or to save it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from harvestopt.io.output.entry import Entry
from harvestopt.notices import Notice

Series: TypeAlias = Mapping[str, NDArray[np.float64]]
"""One array for each name, with one number for each reported year (a steady state has one)."""
Side: TypeAlias = Literal["lower", "interior", "upper"]


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another local optimum."""

    objective: float
    values: Series
    present_value: float | None = None


@dataclass(frozen=True)
class Certificate:
    """No steady state within the box gains more than the bound."""

    proved: bool
    bound: float
    """The upper bound on the gain. It is inf if none was reached."""
    gap: float
    """How far the bound lies above the optimum, as a share of the gain."""
    box: Mapping[str, tuple[float, float]]
    """The range searched, for each stock and each free control."""
    seconds: float


class Switch(NamedTuple):
    """A `time` at which a `control` reaches or leaves a bound, in continuous time."""

    control: str
    time: float
    before: Side
    after: Side
    """Where the control is on each side of that time."""


class MeshError(NamedTuple):
    """The errors of a path in continuous time, as shares of the figures. That of the switches is in years."""

    value: float
    stocks: float
    prices: float
    controls: float
    switches: float


@dataclass(frozen=True, kw_only=True)
class SearchSummary:
    """How an optimum was found, and the figures that say how far to trust it."""

    method: Literal["dynamic programming", "multistart", "none"] = "none"
    """It is "none" for a regime that leaves no choice."""
    starts: int = 0
    """The number of local solves."""
    cut_short: int = 0
    """How many local solves ended at a limit on iterations or time."""
    optima: int | None = None
    """How many different local optima were found."""
    policies: int = 0
    """The number of plans that were simulated in the exact equations."""
    best_simulated: float | None = None
    """The worth of the best feasible plan that was simulated."""
    grid: tuple[int, ...] = ()
    """The number of the grid's nodes along each stock."""
    grid_value: float | None = None
    """The grid's value function at the initial stocks."""
    grid_excess: float | None = None
    """The share by which the grid's value exceeds the answer's. It shows the grid's error."""
    sufficient: bool | None = None
    """Whether a sufficient condition for a global optimum held wherever it was sampled."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SolutionRecord:
    """A steady state, a cycle, a path or a forest's plan, as it is reported."""

    kind: Literal["steady", "cycle", "path", "cuts"]
    """A forest's plan is of the kind cuts. Its series run over `values["t"]`."""
    model: str
    regime: str
    status: Literal["optimal", "feasible"] = "optimal"
    """A feasible plan obeys every constraint, but could not be confirmed as an optimum."""
    objective: float
    unit: str = ""
    """The unit of one year's gain."""
    values: Series
    prices: Series
    """The shadow prices in current value. A rule's price is NaN in the years in which it does not hold."""
    ranges: Series = field(default_factory=dict)
    """For each price that is not unique in some year: a row (low, high) for every year; ±inf for no end."""
    entries: Mapping[str, Entry]
    """The unit and the description of every name in `values`, `prices` and `final_prices`."""
    others: tuple[Alternative, ...] = ()
    search: SearchSummary = SearchSummary()
    notices: tuple[Notice, ...] = ()
    inputs: Mapping[str, Any] = field(default_factory=dict)
    """All that was asked, as JSON data: parameters, initial stocks, equations, rules, years, solver."""
    present_value: float | None = None
    final_stocks: Mapping[str, float] = field(default_factory=dict)
    final_prices: Mapping[str, float] = field(default_factory=dict)
    """Year N's stock prices, and the prices of the rules on the final stocks."""
    final_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    certificate: Certificate | None = None
    cuts: tuple[tuple[float, ...], ...] = ()
    """The times of a forest's cuts, by round and stand."""
    rotation: float | None = None
    gains: Mapping[str, float] = field(default_factory=dict)
    """In a game, each player's part of the objective."""
    times: tuple[float, ...] = ()
    """For a path in continuous time: the time of each row, and last that of the final stocks."""
    switches: tuple[Switch, ...] = ()
    mesh_error: MeshError | None = None
    chosen: Mapping[str, float] = field(default_factory=dict)
    """The parameters that were chosen within a range, with their best values."""
    evidence: Any = field(default=None, repr=False)
    """The solved problem, which checks and explanations need. It is not saved."""

    @property
    def title(self) -> str:
        """The model and the regime, as a heading names them."""
        return f"{self.model}, regime {self.regime}"

    @property
    def money(self) -> str:
        """The unit of a present value."""
        return self.unit.removesuffix("/year")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the notices."""
        return tuple(notice.message for notice in self.notices)

    @property
    def figures(self) -> Series:
        """The values and then the prices."""
        return {**self.values, **self.prices}

    @property
    def length(self) -> int:
        """The number of years, or of a forest's times, that are reported."""
        return len(next(iter(self.values.values())))

    @property
    def is_continuous(self) -> bool:
        """Whether the model states its stocks by their rates of change."""
        return "change" in self.inputs

    @property
    def clock(self) -> str:
        """What the `dates` are called."""
        return "time" if self.times else "year"

    @property
    def dates(self) -> list[float]:
        """The year or the time of each row, and last that of the final stocks."""
        return list(self.times or range(self.length + 1))

    def __getstate__(self) -> dict[str, Any]:
        """The evidence is left out, since it holds ConcreteModels and CasADi's expressions, which do not pickle."""
        return {**vars(self), "evidence": None}
