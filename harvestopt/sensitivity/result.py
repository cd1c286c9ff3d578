"""The public face of sensitivities."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from harvestopt.output.result import Shown
from harvestopt.sensitivity.derivatives import Responses
from harvestopt.sensitivity.display import COLUMNS, sensitivity_document, sensitivity_rows, sensitivity_text

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.output.sheet import Sheet


class Sensitivities(Shown):
    """How the objective, each value and each price respond to each parameter."""

    def __init__(self, found: Responses) -> None:
        self._found = found

    @property
    def derivatives(self) -> pd.DataFrame:
        """By name, or by name and year, with a column for each parameter. NaN where `table` shows a kink or a jump."""
        return self._frame(self._found.derivatives)

    @property
    def elasticities(self) -> pd.DataFrame:
        """Shaped like `derivatives`. Also NaN for a number that is 0."""
        return self._frame(self._found.relative(self._found.derivatives))

    @property
    def table(self) -> pd.DataFrame:
        """One row for each number and parameter, with the derivatives from both sides and a status."""
        import pandas as pd

        return pd.DataFrame(list(sensitivity_rows(self._found)), columns=list(COLUMNS)).astype({"year": "Int64"})

    def to_dict(self) -> dict[str, Any]:
        return sensitivity_document(self._found)

    def _sheet(self) -> Sheet:
        from harvestopt.sensitivity.figure import responses_sheet

        return responses_sheet(self._found)

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import responses_html

        return responses_html(self._found)

    def __repr__(self) -> str:
        return sensitivity_text(self._found)

    def _frame(self, numbers: Any) -> pd.DataFrame:
        import pandas as pd

        names, years = zip(*self._found.keys, strict=True)
        index = pd.Index(names, name="name")
        if self._found.result.kind != "steady":
            index = pd.MultiIndex.from_arrays([index, pd.Index(years, dtype="Int64", name="year")])
        return pd.DataFrame(numbers, index=index, columns=pd.Index(list(self._found.parameters), name="parameter"))
