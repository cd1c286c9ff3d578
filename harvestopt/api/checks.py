"""The public faces of checks and explanations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from harvestopt.api.shown import Shown
from harvestopt.presentation import checks

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.analysis.checks.analytic import Pair
    from harvestopt.analysis.checks.findings import Audit
    from harvestopt.analysis.explain import Reasons
    from harvestopt.optimization.result import Result
    from harvestopt.presentation.figures.sheet import Sheet


class Checks(Shown):
    """The outcome of the checks. It is true if none failed."""

    def __init__(self, audits: Sequence[Audit], results: Callable[[], Sequence[Result]] = tuple) -> None:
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
        from harvestopt.analysis.checks.analytic import pairs

        return [pair for result in self._results() for pair in pairs(result)]

    def _sheet(self) -> Sheet:
        from harvestopt.presentation.figures.prices import checks_sheet

        return checks_sheet(self._audits[0].model, checks.verdict(self._audits), self._pairs)

    def _repr_html_(self) -> str:
        from harvestopt.presentation.notebook import checks_html

        return checks_html(self._audits)

    def __repr__(self) -> str:
        return checks.checks_text(self._audits)


class Explanation(Shown):
    """Why each price is what it is, and why each stage is shot or spared."""

    def __init__(self, reasons: Reasons) -> None:
        self._reasons = reasons

    @property
    def table(self) -> pd.DataFrame:
        """One row for each part of each price, and of the gain from each control."""
        import pandas as pd

        from harvestopt.presentation.reasons import COLUMNS, reason_rows

        return pd.DataFrame(reason_rows(self._reasons), columns=list(COLUMNS))

    def to_dict(self) -> dict[str, Any]:
        from harvestopt.presentation.reasons import reasons_document

        return reasons_document(self._reasons)

    def _sheet(self) -> Sheet:
        from harvestopt.presentation.figures.prices import reasons_sheet

        return reasons_sheet(self._reasons)

    def _repr_html_(self) -> str:
        from harvestopt.presentation.notebook import reasons_html

        return reasons_html(self._reasons)

    def __repr__(self) -> str:
        from harvestopt.presentation.reasons import reasons_text

        return reasons_text(self._reasons)
