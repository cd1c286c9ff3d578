"""The record of a simulated policy or a planned quota: plain numbers and text."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from harvestopt.optimization.record import SolutionRecord


@dataclass(frozen=True)
class Shortfall:
    """A number that was asked for, and could not be taken."""

    year: int
    name: str
    asked: float
    taken: float


@dataclass(frozen=True)
class Breach:
    year: int
    rule: str
    relation: str
    excess: float


@dataclass(frozen=True)
class Difference:
    """By how much one course beats another, in present value; with no discounting, in total."""

    during: float | None = None
    """In the reported years."""
    after: float | None = None
    """In all later years, from the herd that is left. None where that has no finite value."""

    @property
    def total(self) -> float | None:
        return None if self.during is None or self.after is None else self.during + self.after


@dataclass(frozen=True)
class Priced:
    """The gain from loosening a target or a limit by one unit."""

    name: str
    relation: str
    first_binding: int | None
    price_then: float
    """In that year alone, in current value."""
    long_run: float
    """In each year of the long run."""
    all_years: float | None
    """In every year at once, in present value. None where the sum has no end."""
    unique: bool
    """If not, `all_years` is a lower bound."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlook:
    kind: Literal["simulation", "plan"]
    result: SolutionRecord
    """The series, with their entries and the warnings. Here and in the other fields, years count from 0."""
    start_year: int
    counts: Mapping[str, str]
    """For each control that takes animals, the name that counts them."""
    shortfalls: tuple[Shortfall, ...] = ()
    breaches: tuple[Breach, ...] = ()
    loss: Difference = Difference()
    """Against the optimum. For a plan, this is what rounding costs."""
    whole: bool = False
    gain: Difference = Difference()
    baseline: str = ""
    """What `gain` is measured against."""
    unlimited: bool = False
    """Whether `gain` values the herds that are left without the targets and limits."""
    limits: tuple[Priced, ...] = ()
    leeway: tuple[float, ...] = ()
    """By year, what is added to a bare percentage."""

    @property
    def years(self) -> range:
        return range(self.start_year, self.start_year + len(next(iter(self.result.values.values()))))
