"""The public face of a fit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvestopt.errors import HarvestWarning
from harvestopt.fitting.display import fit_document, fit_text
from harvestopt.fitting.estimator import Estimator
from harvestopt.fitting.fit import Fitted, fit
from harvestopt.fitting.mapping import read_mapping
from harvestopt.output.result import Shown

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.api.model import Model
    from harvestopt.output.sheet import Sheet


class Fit(Shown):
    """Parameters and a herd, estimated from yearly records."""

    def __init__(self, found: Fitted, model: Model) -> None:
        self._found, self._model = found, model

    @property
    def estimates(self) -> pd.DataFrame:
        """By name: role, year, value, the 95 % interval's low and high, determined, and a note on why not."""
        import pandas as pd

        return pd.DataFrame(map(asdict, self._found.estimates)).astype({"year": "Int64"}).set_index("name")

    @property
    def values(self) -> pd.DataFrame:
        """Every stock, control and quantity by year. NaN where the records do not determine it."""
        import pandas as pd

        years = self._found.evidence.years
        return pd.DataFrame(dict(self._found.values), index=pd.Index([*years, years.stop], name="year"))

    @property
    def residuals(self) -> pd.DataFrame:
        """One row for each record: year, column, observed, fitted, error and residual."""
        import pandas as pd

        return pd.DataFrame(map(asdict, self._found.residuals))

    @property
    def now(self) -> dict[str, float]:
        """Each control's mean over the last three years, where the records determine it."""
        return self._found.now

    @property
    def warnings(self) -> list[str]:
        return list(self._found.warnings)

    @property
    def model(self) -> Model:
        """The model with the estimates, and with the present herd as its initial stocks."""
        return self._model._with(self._found.spec)

    def to_dict(self) -> dict[str, Any]:
        return fit_document(self._found)

    def _sheet(self) -> Sheet:
        from harvestopt.fitting.figure import fit_sheet

        return fit_sheet(self._found)

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import fit_html

        return fit_html(self._found)

    def __repr__(self) -> str:
        return fit_text(self._found)


def fitted(model: Model, mapping: str | Path | Mapping[str, Any]) -> Fit:
    found = fit(Estimator(read_mapping(model._spec, mapping), model._settings))
    for message in found.warnings:
        warnings.warn(message, HarvestWarning, stacklevel=3)
    return Fit(found, model)
