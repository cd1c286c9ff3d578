"""The record of a fit: its estimates, its trajectory and its residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from harvestopt.fitting.mapping import FitMapping
from harvestopt.modeling import settings
from harvestopt.modeling.records import Spec
from harvestopt.notices import Notice


@dataclass(frozen=True)
class Estimate:
    """A value with its 95 % profile-likelihood interval."""

    name: str
    role: str
    year: int | None
    value: float
    low: float
    high: float
    determined: bool
    note: str

    @property
    def label(self) -> str:
        """The name, with the year if it has one."""
        return self.name if self.year is None else f"{self.name} in {self.year}"


@dataclass(frozen=True)
class Residual:
    """One record against the fit."""

    year: int
    column: str
    observed: float
    fitted: float
    error: float
    """One standard deviation, in the column's unit; 0 if the column is exact."""
    residual: float
    """Observed less fitted, in standard deviations."""


@dataclass(frozen=True, eq=False)
class FitRecord:
    """All that a fit found."""

    mapping: FitMapping
    estimates: list[Estimate]
    values: Mapping[str, list[float]]
    """From the first record to the year after the last. NaN where a value is not determined, or not yet chosen."""
    residuals: list[Residual]
    chi_square: float
    freedom: int
    notices: Sequence[Notice]

    @property
    def title(self) -> tuple[str, str]:
        """The model's name, and what it was fitted to."""
        years = self.mapping.years
        return self.mapping.original.name, f"fitted to {len(self.residuals)} records from {years[0]} to {years[-1]}"

    @property
    def now(self) -> dict[str, float]:
        """Each control's mean over the last three years, where the records determine it."""
        means = {name: float(np.mean(self.values[name][:-1][-3:])) for name in self.mapping.original.controls}
        return {name: mean for name, mean in means.items() if np.isfinite(mean)}

    @property
    def spec(self) -> Spec:
        """The model with the estimates, whose year 0 is the year after the last record."""
        spec, passed = self.mapping.original, len(self.mapping.years)
        values = {name: spec.parameters[name].value for name in self.mapping.used if name in spec.parameters}
        later = {name: value[passed:] or value[-1] for name, value in values.items() if isinstance(value, tuple)}
        found = {role: {e.name: e.value for e in self.estimates if e.role == role} for role in ("parameter", "stock")}
        return settings.with_initial(settings.with_parameters(spec, later | found["parameter"]), found["stock"])
