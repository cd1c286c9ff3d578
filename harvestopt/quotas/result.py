"""The public faces of a simulated policy and a planned quota."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from harvestopt.errors import HarvestWarning
from harvestopt.output.result import Shown
from harvestopt.quotas.display import outlook_document, outlook_text
from harvestopt.quotas.records import Outlook

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.output.sheet import Sheet


class _ByYear(Shown):
    def __init__(self, outlook: Outlook) -> None:
        self._outlook = outlook
        for message in outlook.result.warnings:
            warnings.warn(f"{outlook.result.regime}: {message}", HarvestWarning, stacklevel=3)

    @property
    def values(self) -> pd.DataFrame:
        """Stocks, controls and quantities by year."""
        return self._frame(self._outlook.result.values)

    @property
    def final_stocks(self) -> pd.Series:
        import pandas as pd

        return pd.Series(dict(self._outlook.result.final_stocks), dtype=float)

    @property
    def objective(self) -> float:
        """The discounted sum of these years' gains."""
        return self._outlook.result.objective

    @property
    def present_value(self) -> float | None:
        """With the optimal plan from the herd that is left. None where that has no finite value."""
        return self._outlook.result.present_value

    @property
    def warnings(self) -> list[str]:
        return list(self._outlook.result.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The data that `--format json` prints."""
        return outlook_document(self._outlook)

    def _sheet(self) -> Sheet:
        from harvestopt.solutions.figure import outlook_sheet

        return outlook_sheet(self._outlook)

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import outlook_html

        return outlook_html(self._outlook)

    def __repr__(self) -> str:
        return outlook_text(self._outlook)

    def _frame(self, series: Mapping[str, Any]) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(dict(series), index=pd.Index(self._outlook.years, name="year"), copy=True)

    def _records(self, key: str, columns: str) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.to_dict()[key], columns=columns.split())


class Simulation(_ByYear):
    """A given policy, run forward."""

    @property
    def loss(self) -> float | None:
        """Against the optimum, with the herd that is left. None, with a warning, where it has no finite value."""
        return self._outlook.loss.total

    @property
    def shortfalls(self) -> pd.DataFrame:
        """One row for each quota that could not be taken."""
        return self._records("shortfalls", "year name asked taken")

    @property
    def broken_rules(self) -> pd.DataFrame:
        """One row for each rule and year."""
        return self._records("broken_rules", "year rule relation excess")


class QuotaPlan(_ByYear):
    """The quota for the next years, and the herd under it."""

    @property
    def quota(self) -> pd.DataFrame:
        return self._frame(self.to_dict()["quota"])

    @property
    def rounding_cost(self) -> float | None:
        return self._outlook.loss.total

    @property
    def gain(self) -> float | None:
        """Over carrying on as now, with the herds that are left. None where it is unknown."""
        return self._outlook.gain.total

    @property
    def shadow_prices(self) -> pd.DataFrame:
        """Those of the plan before rounding, in current value."""
        return self._frame(self._outlook.result.prices)

    @property
    def limits(self) -> pd.DataFrame:
        """The price of each target and limit."""
        columns = "name relation first_binding price_then long_run all_years unique"
        return self._records("limits", columns).astype({"first_binding": "Int64"}).set_index("name")
