"""The result of `sensitivities`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from harvestopt.notices import Notice
from harvestopt.optimization.record import SolutionRecord
from harvestopt.output.blocks import Block
from harvestopt.output.result import Result
from harvestopt.sensitivity.derivatives import STATUSES, differentiate
from harvestopt.sensitivity.tables import sensitivity_blocks
from harvestopt.solvers.compiled import Array
from harvestopt.version import __version__

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.output.sheet import Sheet


class Sensitivities(Result):
    """Comparative statics: how the objective, each value and each price respond to each parameter.

    Its figure shows the largest elasticities. Its warnings are those of the solution.
    """

    def __init__(self, solution: SolutionRecord, parameters: Sequence[str] = ()) -> None:
        self._solution, self._jacobian = solution, differentiate(solution, parameters)

    @property
    def derivatives(self) -> pd.DataFrame:
        """By name, or by name and year, with a column for each parameter. NaN where `table` shows a kink or a jump."""
        return self._frame(self._jacobian.derivatives)

    @property
    def elasticities(self) -> pd.DataFrame:
        """The change in percent when a parameter rises by 1 %. Like `derivatives`, and NaN for a number at 0."""
        return self._frame(self._jacobian.elasticities)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each number and parameter, with the derivatives from ``left`` and ``right``, and a ``status``."""
        import pandas as pd

        header, *rows = self._rows()
        return pd.DataFrame(rows, columns=header).astype({"year": "Int64"})

    def _frame(self, numbers: Array) -> pd.DataFrame:
        import pandas as pd

        names, years = zip(*self._jacobian.keys, strict=True)
        index = pd.Index(names, name="name")
        if self._solution.kind != "steady":
            index = pd.MultiIndex.from_arrays([index, pd.Index(years, dtype="Int64", name="year")])
        columns = pd.Index(list(self._jacobian.parameters), name="parameter")
        return pd.DataFrame(numbers, index=index, columns=columns, copy=True)

    def _blocks(self) -> Iterator[Block]:
        return sensitivity_blocks(self._jacobian)

    def _rows(self) -> Iterator[list[Any]]:
        yield ["name", "year", "parameter", "value", "derivative", "elasticity", "left", "right", "status"]
        jacobian, steady = self._jacobian, self._solution.kind == "steady"
        slopes = np.stack([jacobian.derivatives, jacobian.elasticities, jacobian.left, jacobian.right], axis=2).tolist()
        for i, ((name, year), value) in enumerate(zip(jacobian.keys, jacobian.values.tolist(), strict=True)):
            for parameter, cells, status in zip(jacobian.parameters, slopes[i], jacobian.statuses[i], strict=True):
                yield [name, None if steady else year, parameter, value, *cells, STATUSES[status]]

    def _document(self) -> dict[str, Any]:
        header, *rows = self._rows()
        return {
            "format": "harvestopt.sensitivities",
            "format_version": 1,
            "package_version": __version__,
            "kind": self._solution.kind,
            "model": self._solution.model,
            "regime": self._solution.regime,
            "parameters": self._jacobian.parameters,
            "sensitivities": [dict(zip(header, row, strict=True)) for row in rows],
            "inputs": self._solution.inputs,
        }

    def _sheet(self) -> Sheet:
        from harvestopt.sensitivity.figure import sensitivities_sheet

        return sensitivities_sheet(self._jacobian)

    def _notices(self) -> Sequence[Notice]:
        return self._solution.notices
