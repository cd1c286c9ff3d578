"""What the checks found, as plain records."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from harvestopt.notices import Notice


@dataclass(frozen=True)
class Finding:
    """The outcome of one check, with the name and the year of its worst residual."""

    check: str
    residual: float | None = None
    """The worst one, relative to the size of its terms. None where the check does not apply."""
    tolerance: float | None = None
    name: str = ""
    year: float | None = None
    notes: tuple[str | Notice, ...] = ()

    @property
    def text(self) -> str:
        """The notes, as documents hold them."""
        return " ".join(note.message if isinstance(note, Notice) else note for note in self.notes)

    @property
    def verdict(self) -> Literal["pass", "fail", "skipped"]:
        """A check that does not apply is skipped."""
        if self.residual is None or self.tolerance is None:
            return "skipped"
        return "pass" if self.residual <= self.tolerance else "fail"


@dataclass(frozen=True)
class SolutionChecks:
    """The findings on one solution."""

    model: str
    regime: str
    kind: str
    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(finding.verdict != "fail" for finding in self.findings)


def worst(check: str, tolerance: float, residuals: Mapping[str, Any], notes: Iterable[str] = ()) -> Finding:
    """The largest of some residuals, each an array by year. One that is undefined is infinitely bad."""
    largest, place, year = 0.0, "", None
    for name, values in residuals.items():
        values = np.nan_to_num(np.abs(np.atleast_1d(values)), nan=np.inf, posinf=np.inf)
        if values.max(initial=0) > largest:
            largest, place, year = float(values.max()), name, int(values.argmax())
    return Finding(check, largest, tolerance, place, year, tuple(notes))
