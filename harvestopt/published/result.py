"""The public face of a comparison with published figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from harvestopt.output.result import Shown
from harvestopt.published import display as reproduction
from harvestopt.published.reproduce import Report

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.output.sheet import Sheet


class Reproduction(Shown):
    """Published figures beside computed ones. It is true if none failed."""

    def __init__(self, report: Report) -> None:
        self._report = report

    @property
    def passed(self) -> bool:
        return self._report.passed

    def __bool__(self) -> bool:
        return self.passed

    @property
    def table(self) -> pd.DataFrame:
        """One row for each figure."""
        import pandas as pd

        return pd.DataFrame(reproduction.figure_rows(self._report), columns=list(reproduction.COLUMNS))

    def to_dict(self) -> dict[str, Any]:
        return reproduction.report_document(self._report)

    def _sheet(self) -> Sheet:
        from harvestopt.published.figure import reports_sheet

        return reports_sheet([self._report])

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import reproduction_html

        return reproduction_html(self._report)

    def __repr__(self) -> str:
        return reproduction.reports_text([self._report])
