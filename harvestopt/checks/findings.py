"""What the checks found, as plain records."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True)
class Finding:
    check: str
    residual: float | None = None
    """The worst one, relative to the size of its terms. None where the check does not apply."""
    tolerance: float | None = None
    name: str = ""
    year: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def verdict(self) -> Literal["pass", "fail", "skipped"]:
        if self.residual is None or self.tolerance is None:
            return "skipped"
        return "pass" if self.residual <= self.tolerance else "fail"


@dataclass(frozen=True)
class Audit:
    """The findings on one result."""

    model: str
    regime: str
    kind: str
    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        return all(finding.verdict != "fail" for finding in self.findings)


def worst(check: str, tolerance: float, residuals: Mapping[str, Any], notes: Iterable[str] = ()) -> Finding:
    """The largest of some residuals, each an array by year. One that is undefined is infinitely bad."""
    largest, place, year = 0.0, "", None
    for name, values in residuals.items():
        values = np.nan_to_num(np.abs(np.atleast_1d(values)), nan=np.inf, posinf=np.inf)
        if values.max(initial=0) > largest:
            largest, place, year = float(values.max()), name, int(values.argmax())
    return Finding(check, largest, tolerance, place, year, tuple(notes))
