"""The public faces of checks and explanations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from harvestopt.checks import display as checks
from harvestopt.output.result import Shown

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.checks.analytic import Pair
    from harvestopt.checks.findings import Audit
    from harvestopt.optimization.record import SolutionRecord
    from harvestopt.output.sheet import Sheet


class Checks(Shown):
    """The outcome of the checks. It is true if none failed."""

    def __init__(self, audits: Sequence[Audit], results: Callable[[], Sequence[SolutionRecord]] = tuple) -> None:
        self._audits, self._results = tuple(audits), results

    @property
    def passed(self) -> bool:
        return all(audit.passed for audit in self._audits)

    def __bool__(self) -> bool:
        return self.passed

    def assert_passed(self) -> None:
        """Raise an AssertionError that shows each failure."""
        __tracebackhide__ = True
        if not self.passed:
            raise AssertionError(checks.checks_text([audit for audit in self._audits if not audit.passed]))

    @property
    def table(self) -> pd.DataFrame:
        """One row for each check of each result."""
        import pandas as pd

        return pd.DataFrame(checks.check_rows(self._audits), columns=list(checks.COLUMNS))

    def to_dict(self) -> dict[str, Any]:
        return checks.checks_document(self._audits)

    @cached_property
    def _pairs(self) -> list[Pair]:
        from harvestopt.checks.analytic import pairs

        return [pair for result in self._results() for pair in pairs(result)]

    def _sheet(self) -> Sheet:
        from harvestopt.checks.figure import checks_sheet

        return checks_sheet(self._audits[0].model, checks.verdict(self._audits), self._pairs)

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import checks_html

        return checks_html(self._audits)

    def __repr__(self) -> str:
        return checks.checks_text(self._audits)
