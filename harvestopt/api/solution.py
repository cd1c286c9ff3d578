"""The public face of a result."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvestopt.checks.result import Checks, check_solution
from harvestopt.files import write_text
from harvestopt.optimization.record import Series, SolutionRecord
from harvestopt.output.result import Shown
from harvestopt.solutions.display import comparison_text, result_text
from harvestopt.solutions.document import json_text, strict, to_document
from harvestopt.solutions.saved import read_result
from harvestopt.version import __version__

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.explanation.result import Explanation
    from harvestopt.output.sheet import Sheet
    from harvestopt.sensitivity.result import Sensitivities


class Solution(Shown):
    """A steady state, a cycle or a path, with its shadow prices in current value.

    Every attribute gives a copy, so a solution never changes.
    """

    def __init__(self, result: SolutionRecord) -> None:
        self._result = result
        self._version = __version__

    @property
    def model(self) -> str:
        return self._result.model

    @property
    def regime(self) -> str:
        return self._result.regime

    @property
    def status(self) -> str:
        """Always "optimal": a failed solve raises."""
        return "optimal"

    @property
    def objective(self) -> float:
        """One year's gain; a cycle's mean gain; or the discounted sum of a path's gains."""
        return float(self._result.objective)

    @property
    def present_value(self) -> float | None:
        """A path's objective plus all that comes after it. None where that has no finite value."""
        return self._result.present_value

    @property
    def values(self) -> pd.Series | pd.DataFrame:
        """Stocks, controls and quantities: by name for a steady state, else by year and name."""
        return self._frame(self._result.values)

    @property
    def shadow_prices(self) -> pd.Series | pd.DataFrame:
        """Shaped like `values`. NaN in the years in which a rule does not hold."""
        return self._frame(self._result.prices)

    @property
    def shadow_price_ranges(self) -> dict[str, list[Any]]:
        """[low, high] for each price that is not unique, by year on a path. None is no end."""
        return self.to_dict()["shadow_price_ranges"]

    @property
    def other_optima(self) -> list[dict[str, Any]]:
        """The other local optima found, each with `objective`, `present_value` and `values`."""
        return [
            {
                "objective": other.objective,
                "present_value": other.present_value,
                "values": self._frame(other.values),
            }
            for other in self._result.others
        ]

    @property
    def cuts(self) -> list[list[float]]:
        """A forest's cutting times by round and stand, without the prescribed first ones. Else empty."""
        return [list(times) for times in self._result.cuts]

    @property
    def rotation(self) -> float | None:
        """The one rotation of a forest's plan under the regime fixed."""
        return self._result.rotation

    @property
    def certificate(self) -> dict[str, Any] | None:
        """`proved`, `bound`, `gap`, `box` and `seconds`; None unless `certify=True` was asked for."""
        return self.to_dict()["certificate"]

    @property
    def warnings(self) -> list[str]:
        return list(self._result.warnings)

    @property
    def final_stocks(self) -> pd.Series:
        """The stocks after a path's last year. Empty for a steady state."""
        return _series(dict(self._result.final_stocks))

    @property
    def final_prices(self) -> pd.Series:
        """The prices of the final stocks, and of the rules on them."""
        return _series(dict(self._result.final_prices))

    @property
    def inputs(self) -> dict[str, Any]:
        """All that was asked: parameters, initial stocks, equations, rules, years and solver."""
        return strict(self._result.inputs)

    def check(self) -> Checks:
        """Hold the prices against the optimality conditions, and against finite differences.

        Returns
        -------
        Checks
            True if no check failed. Its ``assert_passed()`` suits a test.
        """
        return Checks([check_solution(self._result)], [self._result])

    def explain(self, year: int = 0) -> Explanation:
        """Split each price into its parts, and set each control's gain beside its cost.

        Parameters
        ----------
        year : int
            The year of a path or a cycle.

        Returns
        -------
        Explanation
            Print it, plot it, or read its ``table``.
        """
        from harvestopt.explanation.result import Explanation

        return Explanation(self._result, year)

    def sensitivities(self, *parameters: str) -> Sensitivities:
        """Differentiate the objective, the values and the prices, from the optimality conditions.

        Parameters
        ----------
        *parameters : str
            Those to differentiate by. The default is all.

        Returns
        -------
        Sensitivities
            With the DataFrames ``derivatives``, ``elasticities`` and ``table``.
        """
        from harvestopt.sensitivity.result import Sensitivities

        return Sensitivities(self._result, parameters)

    def to_dict(self) -> dict[str, Any]:
        """The data that `save` writes and `--format json` prints."""
        return to_document(self._result, self._version)

    def to_latex(self) -> str:
        """The tables that printing gives, for a document that loads booktabs and longtable."""
        from harvestopt.output.typeset import result_latex

        return result_latex(self._result)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write JSON that `load_solution` reads back exactly."""
        remedy = "Choose another name, or pass overwrite=True."
        write_text(Path(path), json_text(self.to_dict()), overwrite=overwrite, remedy=remedy)

    def _sheet(self) -> Sheet:
        from harvestopt.solutions.figure import result_sheet

        return result_sheet(self._result)

    def _repr_html_(self) -> str:
        from harvestopt.output.notebook import result_html

        return result_html(self._result)

    def __repr__(self) -> str:
        return result_text(self._result)

    def _frame(self, series: Series) -> pd.Series | pd.DataFrame:
        import pandas as pd

        if self._result.kind == "steady":
            return _series({name: values[0] for name, values in series.items()})
        if self._result.kind == "cuts":
            return pd.DataFrame(dict(series), index=pd.Index(self._result.values["t"], name="time"), copy=True)
        years = len(next(iter(series.values() or self._result.values.values())))
        return pd.DataFrame(dict(series), index=pd.RangeIndex(years, name="year"), copy=True)


class Comparison(list[Solution], Shown):
    """A list of steady states that shows them side by side."""

    def _sheet(self) -> Sheet:
        from harvestopt.solutions.figure import comparison_sheet

        return comparison_sheet(self._side_by_side())

    def _side_by_side(self) -> list[SolutionRecord]:
        """Empty if the list was changed to hold anything but steady states."""
        steady = all(isinstance(each, Solution) and each._result.kind == "steady" for each in self)
        return [solution._result for solution in self] if steady else []

    def _repr_html_(self) -> str | None:
        from harvestopt.output.notebook import comparison_html

        return comparison_html(results) if (results := self._side_by_side()) else None

    def __repr__(self) -> str:
        return comparison_text(results) if (results := self._side_by_side()) else super().__repr__()


def load_solution(path: str | os.PathLike[str], regime: str | None = None) -> Solution:
    """Read a saved result. `regime` picks one from a saved comparison."""
    result, version = read_result(Path(path), regime)
    solution = Solution(result)
    solution._version = version
    return solution


def _series(values: dict[str, float]) -> pd.Series:
    import pandas as pd

    return pd.Series(values, dtype=float)
