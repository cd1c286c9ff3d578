"""What `report` gives back."""

from collections.abc import Sequence
from typing import Any

from harvestopt.checks.findings import SolutionChecks
from harvestopt.checks.result import Checks
from harvestopt.notices import Notice
from harvestopt.optimization.record import SolutionRecord


class ReportChecks(Checks):
    """The checks that a report shows. Its `warnings` are those of the whole report."""

    def __init__(
        self, checked: Sequence[SolutionChecks], drawn: Sequence[SolutionRecord], notices: Sequence[Notice]
    ) -> None:
        super().__init__(checked, drawn)
        self._reported = tuple(notices)

    @property
    def failures(self) -> list[str]:
        """A sentence for each check that failed, as the report opens with them."""
        return [
            f"The check “{each.check}” failed for regime {checks.regime} ({checks.kind}). {each.text}".strip()
            for checks in self._checked
            for each in checks.findings
            if each.verdict == "fail"
        ]

    def _notices(self) -> Sequence[Notice]:
        return self._reported

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_reported": self._reported}
