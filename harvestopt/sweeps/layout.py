"""A sweep's columns, and which of its rows are shown. Those are few, however large the sweep."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.modeling.expressions import text
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Expr, Problem
from harvestopt.notices import Notice
from harvestopt.optimization import summary
from harvestopt.optimization.record import Entry
from harvestopt.solvers.compiled import Indices
from harvestopt.sweeps.records import Design, Sweeper, SweepRequest
from harvestopt.version import __version__

_TABLE, _LINE, _SIDE = 25, 2000, 150
"""The most points in a table, along a line, and along each side of a map."""


class YearlyColumns:
    """What the sweepers of a yearly model say of their columns."""

    kind: str
    legend = "A pattern lists the controls above their lower bound; * marks the upper bound."

    def entries(self, problem: Problem) -> dict[str, Entry]:
        priced: list[Any] = [*problem.spec.stocks.values(), *problem.spec.rules.values()]
        known = summary.entries(problem, {record.price: record.name for record in priced})
        unit = summary.gain_unit(problem)
        return known | {"objective": Entry("quantity", unit if self.kind == "steady" else unit.removesuffix("/year"))}

    def inputs(self, problem: Problem) -> dict[str, Any]:
        initial = {name: _stated(stock.initial) for name, stock in problem.spec.stocks.items()}
        return summary.inputs(problem) | {"initial": initial}


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a sweep before its first row."""

    model: str
    regime: str
    kind: str
    design: Design
    columns: tuple[str, ...]
    entries: Mapping[str, Entry]
    """For the varied parameters, the objective, and each column that the model declares."""
    inputs: Mapping[str, Any]
    """Formulas stay formulas, since their numbers may change from point to point."""
    notices: tuple[Notice, ...]
    legend: str
    """What a pattern means."""

    @classmethod
    def of(cls, request: SweepRequest, sweeper: Sweeper) -> "Layout":
        """For steady states this runs multistart, on which the columns and the notices depend."""
        spec, design, problem = request.spec, request.design, pose(request.spec, request.regime)
        varied = {name: spec.parameters[name] for name in design.names}
        known, columns = sweeper.entries(problem), sweeper.columns
        entries = {name: Entry("parameter", p.unit, p.label, p.doc) for name, p in varied.items()}
        entries |= {name: known[name] for name in columns if name in known}
        inputs = {
            **request.options,
            "solver": request.settings.route,
            "solver_options": dict(request.settings.options),
            **sweeper.inputs(problem),
            "parameters": {name: _stated(p.value) for name, p in spec.parameters.items() if name not in varied},
            "discount_rate": _stated(spec.discount),
        }
        regime = problem.regime.name
        return cls(spec.name, regime, sweeper.kind, design, columns, entries, inputs, sweeper.notices, sweeper.legend)

    @cached_property
    def kept(self) -> Indices:
        """The numbers of the points that the table or the figure shows, in order."""
        return np.union1d(shown(self.design), picked(self.design))

    @property
    def headers(self) -> list[str]:
        taken = [*self.design.names, "status", *self.columns]
        texts = ["pattern", "reason", *(["scenario"] if self.design.labels else [])]
        # No name in a model has a dot.
        return [*taken, *(f"sweep.{name}" if name in taken else name for name in texts)]

    @property
    def document(self) -> dict[str, Any]:
        """The keys of the JSON document that precede the rows."""
        return {
            "format": "harvestopt.sweep",
            "format_version": 1,
            "package_version": __version__,
            "kind": self.kind,
            "model": self.model,
            "regime": self.regime,
            "varied": self.design.names,
            "entries": {name: asdict(entry) for name, entry in self.entries.items()},
            "inputs": self.inputs,
        }


def _stated(value: Expr) -> Any:
    return value if isinstance(value, float | int | tuple) else text(value)


def shown(design: Design) -> Indices:
    """The numbers of the table's points."""
    return np.linspace(0, len(design) - 1, min(len(design), _TABLE)).round().astype(np.intp)


def moving(design: Design) -> list[int]:
    """The parameters that take more than one value, or else the first."""
    return [i for i, axis in enumerate(design.axes) if axis.min() < axis.max()] or [0]


def picked(design: Design) -> Indices:
    """The numbers of the figure's points, in order."""
    axes = moving(design)
    if not design.grid or len(axes) > 2:
        # Even steps would fall in with the grid's own period.
        return np.sort(np.random.default_rng(0).choice(len(design), min(len(design), _LINE), replace=False))
    most = [(_LINE, _SIDE)[len(axes) - 1] if i in axes else 1 for i in range(len(design.axes))]
    places = [
        np.argsort(axis)[np.linspace(0, len(axis) - 1, min(len(axis), count)).round().astype(int)]
        for axis, count in zip(design.axes, most, strict=True)
    ]
    return np.sort(np.ravel_multi_index(np.ix_(*places), [len(axis) for axis in design.axes]).ravel())
