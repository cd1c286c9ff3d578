"""The result of `explain`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from harvestopt.output.result import Shown

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.explanation.explain import Reasons
    from harvestopt.output.sheet import Sheet


class Explanation(Shown):
    """Why each price is what it is, and why each stage is shot or spared."""

    def __init__(self, reasons: Reasons) -> None:
        self._reasons = reasons

    @property
    def table(self) -> pd.DataFrame:
        """One row for each part of each price, and of the gain from each control."""
        import pandas as pd

        from harvestopt.explanation.display import COLUMNS, reason_rows

        return pd.DataFrame(reason_rows(self._reasons), columns=list(COLUMNS))

    def to_dict(self) -> dict[str, Any]:
        from harvestopt.explanation.display import reasons_document

        return reasons_document(self._reasons)

    def _sheet(self) -> Sheet:
        from harvestopt.explanation.figure import reasons_sheet

        return reasons_sheet(self._reasons)

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import reasons_html

        return reasons_html(self._reasons)

    def __repr__(self) -> str:
        from harvestopt.explanation.display import reasons_text

        return reasons_text(self._reasons)
