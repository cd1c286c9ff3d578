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
    """The worst residual, relative to the size of its terms. It is None where the check does not apply."""
    tolerance: float | None = None
    name: str = ""
    year: float | None = None
    notes: tuple[str | Notice, ...] = ()

    @property
    def text(self) -> str:
        """The notes as one string, for JSON and CSV."""
        return " ".join(note.message if isinstance(note, Notice) else note for note in self.notes)

    @property
    def verdict(self) -> Literal["pass", "fail", "skipped"]:
        """Whether the residual is within the tolerance. A check that does not apply is skipped."""
        if self.residual is None or self.tolerance is None:
            return "skipped"
        if self.residual <= self.tolerance:
            return "pass"
        return "fail"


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
    """The finding of a `check`: the largest of its `residuals`, against its `tolerance` and with its `notes`.

    Each residual has a name, and is a number or an array by year. A NaN counts as infinitely large.
    """
    largest = 0.0
    place = ""
    year = None
    for name, values in residuals.items():
        sizes = np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf)
        if sizes.max(initial=0) > largest:
            largest = float(sizes.max())
            place = name
            year = int(sizes.argmax())
    return Finding(check, largest, tolerance, place, year, tuple(notes))
