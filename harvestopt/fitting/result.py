"""The result of `fit`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvestopt.fitting import tables
from harvestopt.fitting.estimator import Estimator
from harvestopt.fitting.fit import fit
from harvestopt.fitting.mapping import read_mapping
from harvestopt.fitting.record import FitRecord
from harvestopt.notices import Notice, Option
from harvestopt.output.blocks import Block, Heading
from harvestopt.output.result import Result, announced
from harvestopt.output.spreadsheet import Cell

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.api.model import Model
    from harvestopt.output.sheet import Sheet


class Fit(Result):
    """Parameters and a herd, estimated from yearly records. `Model.fit` makes it.

    As CSV it is a parameter table, which `Model.with_parameters` reads.
    """

    def __init__(self, record: FitRecord, model: Model) -> None:
        self._record, self._model = record, model

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimated parameters, the present stocks and the reported names, by name.

        The columns are ``role``, ``year``, ``value``, the ``low`` and ``high`` ends of the 95 % profile-likelihood
        interval (infinite if it is open), whether the value is ``determined``, and a ``note`` on why not.
        """
        import pandas as pd

        return pd.DataFrame(map(asdict, self._record.estimates)).astype({"year": "Int64"}).set_index("name")

    @property
    def values(self) -> pd.DataFrame:
        """Every stock, control and quantity by year. NaN where the records do not determine it."""
        import pandas as pd

        years = self._record.mapping.years
        return pd.DataFrame(dict(self._record.values), index=pd.Index([*years, years.stop], name="year"))

    @property
    def residuals(self) -> pd.DataFrame:
        """A row for each record: ``year``, ``column``, ``observed``, ``fitted``, ``error`` and ``residual``.

        The error is one standard deviation in the column's unit, and the residual is in such errors.
        """
        import pandas as pd

        return pd.DataFrame(map(asdict, self._record.residuals))

    @property
    def now(self) -> dict[str, float]:
        """Each control's mean over the last three years, where the records determine it. For ``plan(now=...)``."""
        return self._record.now

    @property
    def model(self) -> Model:
        """A copy of the model with the estimates. Its year 0 is the year after the last record."""
        return self._model._with(self._record.spec)

    def summary(self) -> Fit:
        """Give the fit in short, to go with its parameter table.

        Returns
        -------
        Fit
            One that prints only the estimates and what they rest on. It also warns of each parameter that changes
            by year, which the parameter table cannot hold.
        """
        return _FitSummary(self._record, self._model)

    def _blocks(self) -> Iterator[Block]:
        yield Heading(*self._record.title)
        yield from tables.summary_blocks(self._record)
        yield tables.trajectory_table(self._record)
        yield tables.residual_table(self._record)

    def _rows(self) -> Iterator[list[Cell]]:
        return tables.parameter_rows(self._record)

    def _document(self) -> dict[str, Any]:
        return tables.fit_document(self._record)

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> Sheet:
        from harvestopt.fitting.figure import fit_sheet

        return fit_sheet(self._record)


class _FitSummary(Fit):
    def _blocks(self) -> Iterator[Block]:
        return tables.summary_blocks(self._record)

    def _notices(self) -> Sequence[Notice]:
        template, notices = "{name} changes by year, so the table lacks it. Add {setting} where you use it.", []
        for name, values in tables.changing_parameters(self._record).items():
            setting = Option(f"with_parameters({name}=[{values}])", f"--set {name}={values}")
            notices.append(Notice("parameter_left_out", template, name=name, setting=setting))
        return [*notices, *self._record.notices]


def fit_model(model: Model, mapping: str | Path | Mapping[str, Any], keep: Collection[str]) -> Fit:
    """See `Model.fit`."""
    return announced(Fit(fit(Estimator(read_mapping(model._spec, mapping, keep), model._settings)), model))
