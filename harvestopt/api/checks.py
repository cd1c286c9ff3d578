"""The public faces of checks and explanations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from harvestopt.presentation import checks

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.analysis.explain import Reasons
    from harvestopt.analysis.findings import Audit


class Checks:
    """The outcome of the checks. It is true if none failed."""

    def __init__(self, audits: Sequence[Audit]) -> None:
        self._audits = tuple(audits)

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

    def __repr__(self) -> str:
        return checks.checks_text(self._audits)


class Explanation:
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

    def __repr__(self) -> str:
        from harvestopt.presentation.reasons import reasons_text

        return reasons_text(self._reasons)
