"""What a solution holds, and several steady states side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, TypeVar

from harvestopt.errors import InputError
from harvestopt.io.output.blocks import Block, FigureSheet
from harvestopt.io.output.document import strict
from harvestopt.io.output.frames import pd
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.notices import Notice
from harvestopt.paths.optimization.record import Series, SolutionRecord
from harvestopt.paths.solutions.tables import comparison_blocks, path_comparison_blocks, steady_blocks, yearly_blocks
from harvestopt.version import __version__, document_head

FORMAT = "harvestopt.result"
FORMAT_VERSION = 1


class RecordedResult(Result):
    """What an optimum, a simulation and a quota plan share: the numbers of one `SolutionRecord`."""

    _result: SolutionRecord

    @property
    def objective(self) -> float:
        """One year's gain in a steady state; a cycle's mean gain; or else the discounted sum of the years' gains."""
        return float(self._result.objective)

    @property
    def present_value(self) -> float | None:
        """`objective` plus the value of the optimal plan from the stocks that are left. None if that is not finite."""
        return self._result.present_value

    @property
    def values(self) -> pd.Series | pd.DataFrame:
        """Stocks, controls and quantities: a Series by name for a steady state, else a DataFrame by year.

        Stocks are those at the start of the year.
        """
        return self._frame(self._result.values)

    @property
    def final_stocks(self) -> pd.Series:
        """The stocks that are left after the last year. Empty for a steady state."""
        return pd.Series(dict(self._result.final_stocks), dtype=float)

    def _notices(self) -> Sequence[Notice]:
        return self._result.notices

    def _frame(self, series: Series) -> pd.Series | pd.DataFrame:
        """Some of the record's series as pandas shows them."""
        raise NotImplementedError


class BaseSolution(RecordedResult):
    """The numbers of a steady state, a cycle or a path. `harvestopt.Solution` adds what needs the model."""

    def __init__(self, result: SolutionRecord, version: str = __version__) -> None:
        """`version` is that of the package that computed the result."""
        self._result = result
        self._version = version

    @property
    def model(self) -> str:
        """The model's name."""
        return self._result.model

    @property
    def regime(self) -> str:
        """The regime's name."""
        return self._result.regime

    @property
    def status(self) -> str:
        """It is "optimal", or "feasible" for a plan that could not be confirmed. A failed solve raises."""
        return self._result.status

    @property
    def gains(self) -> dict[str, float]:
        """Each player's part of `objective`. It is empty unless the regime is a game."""
        return dict(self._result.gains)

    @property
    def chosen(self) -> dict[str, float]:
        """The parameters that were chosen by ``choose=``, by name. Otherwise it is empty."""
        return dict(self._result.chosen)

    @property
    def shadow_prices(self) -> pd.Series | pd.DataFrame:
        """The shadow prices in current value, shaped like `values`. NaN in years in which a rule does not hold."""
        return self._frame(self._result.prices)

    @property
    def shadow_price_ranges(self) -> dict[str, list[Any]]:
        """[low, high] for each price that is not unique, by year on a path. None is no end."""
        return self.to_dict()["shadow_price_ranges"]

    @property
    def other_optima(self) -> list[dict[str, Any]]:
        """The other local optima found, each with `objective`, `present_value` and `values`."""
        return [
            {"objective": other.objective, "present_value": other.present_value, "values": self._frame(other.values)}
            for other in self._result.others
        ]

    @property
    def switches(self) -> list[dict[str, Any]]:
        """In continuous time: each `control` and `time` at which one reaches or leaves a bound. Else empty.

        `before` and `after` say where the control is: "lower", "interior" or "upper".
        """
        return [each._asdict() for each in self._result.switches]

    @property
    def mesh_error(self) -> dict[str, float] | None:
        """For a path in continuous time, the errors of its `value`, `stocks`, `prices`, `controls` and `switches`.

        They are shares of those figures, but that of the switches is in years.
        """
        return self._result.mesh_error._asdict() if self._result.mesh_error else None

    @property
    def cuts(self) -> list[list[float]]:
        """A forest's cutting times by round and stand, without the prescribed first ones. Else empty."""
        return [list(times) for times in self._result.cuts]

    @property
    def rotation(self) -> float | None:
        """The one rotation of a forest's plan under the regime fixed. Else None."""
        return self._result.rotation

    @property
    def certificate(self) -> dict[str, Any] | None:
        """`proved`, `bound`, `gap`, `box` and `seconds`; None unless `certify=True` was asked for."""
        return self.to_dict()["certificate"]

    @property
    def final_prices(self) -> pd.Series:
        """The prices of the final stocks, and of the rules on them."""
        return pd.Series(dict(self._result.final_prices), dtype=float)

    @property
    def inputs(self) -> dict[str, Any]:
        """All that was asked: parameters, initial stocks, equations, rules, years and solver."""
        return strict(self._result.inputs)

    def _blocks(self) -> Iterable[Block]:
        if self._result.kind == "steady":
            return steady_blocks(self._result)
        return yearly_blocks(self._result)

    def _rows(self) -> Iterable[Iterable[Cell]]:
        if self._result.kind == "steady":
            return _steady_rows([self._result])
        columns = flat_columns(self._result)
        return [[self._result.clock, *columns], *zip(self._result.dates[:-1], *columns.values(), strict=True)]

    def _document(self) -> dict[str, Any]:
        result = self._result

        def by_name(series: Series) -> Mapping[str, Any]:
            if result.kind == "steady":
                return {name: rows[0] for name, rows in series.items()}
            return series

        return {
            **document_head("result", FORMAT_VERSION),
            "package_version": self._version,
            "kind": result.kind,
            "model": result.model,
            "regime": result.regime,
            "status": result.status,
            "objective": float(result.objective),
            **({"gains": result.gains} if result.gains else {}),
            **({"chosen": result.chosen} if result.chosen else {}),
            "present_value": result.present_value,
            **self._in_time(),
            "unit": result.unit,
            "values": by_name(result.values),
            "shadow_prices": by_name(result.prices),
            "shadow_price_ranges": by_name(result.ranges),
            "final_stocks": result.final_stocks,
            "final_prices": result.final_prices,
            "final_price_ranges": result.final_ranges,
            "other_optima": [
                {"objective": other.objective, "present_value": other.present_value, "values": by_name(other.values)}
                for other in result.others
            ],
            "starts": result.search.starts,
            "search": result.search,
            "certificate": result.certificate,
            "entries": result.entries,
            "inputs": result.inputs,
        }

    def _in_time(self) -> dict[str, Any]:
        """The keys that only a path in continuous time has."""
        times = self._result.times
        if not times:
            return {}
        return {"times": times[:-1], "final_time": times[-1], "switches": self.switches, "mesh_error": self.mesh_error}

    def _sheet(self) -> FigureSheet:
        from harvestopt.paths.solutions.figure import result_sheet

        return result_sheet(self._result)

    def _frame(self, series: Series) -> pd.Series | pd.DataFrame:
        if self._result.kind == "steady":
            return pd.Series({name: values[0] for name, values in series.items()}, dtype=float)
        if self._result.times:
            return pd.DataFrame(dict(series), index=pd.Index(self._result.times[:-1], name="time"), copy=True)
        count = max(map(len, series.values()), default=self._result.length)
        return pd.DataFrame(dict(series), index=pd.RangeIndex(count, name="year"), copy=True)


AnySolution = TypeVar("AnySolution", bound=BaseSolution)


class Comparison(Result, list[AnySolution]):
    """A list of steady states, or of paths, that shows them side by side. Its JSON document is the list of theirs."""

    def _is_side_by_side(self) -> bool:
        """False if the list was emptied, or changed to hold anything but steady states or paths of one length."""
        if not all(isinstance(each, BaseSolution) for each in self):
            return False
        shapes = {(each._result.kind, each._result.length, each._result.times) for each in self}
        return len(shapes) == 1 and shapes.pop()[0] in ("steady", "path")

    @property
    def _has_paths(self) -> bool:
        return self._records()[0].kind == "path"

    def _records(self) -> list[SolutionRecord]:
        if not self._is_side_by_side():
            raise InputError("A comparison shows steady states, or paths of one length. Take others one by one.")
        return [solution._result for solution in self]

    def _blocks(self) -> Iterable[Block]:
        if self._has_paths:
            return path_comparison_blocks(self._records())
        return comparison_blocks(self._records())

    def _rows(self) -> Iterable[Iterable[Cell]]:
        if self._has_paths:
            return _path_rows(self._records())
        return _steady_rows(self._records())

    def _document(self) -> list[Any]:
        return [solution.to_dict() for solution in self]

    def _sheet(self) -> FigureSheet:
        from harvestopt.paths.solutions.figure import comparison_sheet, overlaid_sheet

        if self._has_paths:
            return overlaid_sheet(self._records())
        return comparison_sheet(self._records())

    def _notices(self) -> Sequence[Notice]:
        return [
            Notice(notice.code, "regime {regime}: {notice}", regime=solution.regime, notice=notice)
            for solution in self
            for notice in solution._notices()
        ]

    def _repr_html_(self) -> str | None:
        if self._is_side_by_side():
            return super()._repr_html_()
        return None

    def __repr__(self) -> str:
        if self._is_side_by_side():
            return super().__repr__()
        return list.__repr__(self)


def flat_columns(result: SolutionRecord) -> dict[str, list[float]]:
    """Every value and price, and then the two ends of each range."""
    columns = {name: values.tolist() for name, values in result.figures.items()}
    for name, ends in result.ranges.items():
        # No name in a model has a dot, and no player is called so, so these cannot clash.
        columns[f"{name}.low"], columns[f"{name}.high"] = ends.T.tolist()
    return columns


def _column_names(results: Sequence[SolutionRecord]) -> list[str]:
    """The names of the `flat_columns` of all the results, with the ends of ranges last."""
    names = dict.fromkeys(name for result in results for name in flat_columns(result))
    return sorted(names, key=lambda name: name.endswith((".low", ".high")))


def _figures_by_year(result: SolutionRecord, names: Sequence[str]) -> Iterator[Any]:
    """A row of figures for each year, with None for the `names` that the result lacks."""
    columns = flat_columns(result)
    return zip(*(columns.get(name, repeat(None)) for name in names), strict=False)


def _path_rows(results: Sequence[SolutionRecord]) -> Iterator[list[Cell]]:
    names = _column_names(results)
    yield ["regime", results[0].clock, "objective", "present_value", *names]
    for result in results:
        for year, figures in zip(result.dates, _figures_by_year(result, names), strict=False):
            yield [result.regime, year, result.objective, result.present_value, *figures]


def _steady_rows(results: Sequence[SolutionRecord]) -> Iterator[list[Cell]]:
    names = _column_names(results)
    yield ["regime", "status", "objective", *names]
    for result in results:
        yield [result.regime, result.status, result.objective, *next(_figures_by_year(result, names))]
