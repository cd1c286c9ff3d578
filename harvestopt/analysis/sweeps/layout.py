"""A sweep's columns, the few rows that are shown, and what its chunks add up to."""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.records import INITIAL, Design, Rows, Sweeper, SweepRequest
from harvestopt.io.output.document import strict
from harvestopt.io.output.entry import Entry
from harvestopt.model.expressions import text
from harvestopt.model.problem import pose
from harvestopt.model.records import Declared, Expr, Problem, Spec
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.paths.optimization import summary
from harvestopt.version import document_head

_TABLE, _LINE, _SIDE = 25, 2000, 150
"""The most points in a table, along a line, and along each side of a map."""


class YearlyColumns:
    """What the sweepers of a yearly model say of their columns."""

    kind: str
    legend = "A pattern lists the controls above their lower bound; * marks the upper bound."

    def entries(self, problem: Problem) -> dict[str, Entry]:
        known = summary.entries(problem, {record.price: record.name for record in problem.spec.priced})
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
        varied = {name: _declared(spec, name) for name in design.names}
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
        if "initial" in inputs:
            inputs["initial"] = {name: each for name, each in inputs["initial"].items() if name + INITIAL not in varied}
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
            **document_head("sweep"),
            "kind": self.kind,
            "model": self.model,
            "regime": self.regime,
            "varied": self.design.names,
            "entries": {name: asdict(entry) for name, entry in self.entries.items()},
            "inputs": self.inputs,
        }


def _declared(spec: Spec, name: str) -> Declared:
    """What a varied `name` stands for."""
    if name in spec.parameters:
        return spec.parameters[name]
    stock = spec.stocks[name.removesuffix(INITIAL)]
    return Declared(name=name, unit=stock.unit, doc=f"initial {stock.doc or stock.name}")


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


@dataclass
class Totals:
    """Its size is bounded, however many points there are. Its fields are JSON data, so that a journal can hold them."""

    done: int = 0
    failed: int = 0
    switches: list[dict[str, Any]] = field(default_factory=list)
    kept: list[list[Any]] = field(default_factory=list)
    """For each kept row: its point's number, status, pattern, and its numbers' bytes in base 64."""
    reasons: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For each code: the count of the rows that have it, and the first one's number, status and words."""

    @classmethod
    def of_chunk(cls, keep: Indices, start: int, rows: Rows) -> "Totals":
        """`start` is the number of the chunk's first point, and `keep` are those of the rows to keep, in order."""
        count = len(rows.status)
        totals = cls(count, count - rows.status.count("optimal"), [strict(asdict(switch)) for switch in rows.switches])
        for i in (keep[(start <= keep) & (keep < start + count)] - start).tolist():
            numbers = b64encode((rows.numbers[i] + 0.0).astype("<f8").tobytes()).decode()
            totals.kept.append([start + i, rows.status[i], rows.pattern[i], numbers])
        for i, notices in enumerate(rows.notices):
            for code in dict.fromkeys(notice.code for notice in notices) if notices else ():
                if code not in totals.reasons:
                    own = [notice for notice in notices if notice.code == code]
                    words = [" ".join(notice.words(terminal=t) for notice in own) for t in (False, True)]
                    totals.reasons[code] = {"count": 0, "first": start + i, "status": rows.status[i], "words": words}
                totals.reasons[code]["count"] += 1
        return totals

    def add(self, chunk: "Totals") -> None:
        self.done += chunk.done
        self.failed += chunk.failed
        self.switches += chunk.switches
        self.kept += chunk.kept
        for code, reason in chunk.reasons.items():
            self.reasons.setdefault(code, reason | {"count": 0})["count"] += reason["count"]

    def rows(self, wanted: Indices) -> tuple[tuple[str, ...], tuple[str, ...], Array]:
        """The statuses, patterns and numbers of some of the kept rows."""
        kept: Mapping[int, Any] = {number: row for number, *row in self.kept}
        statuses, patterns, numbers = zip(*(kept[number] for number in wanted.tolist()), strict=True)
        return statuses, patterns, np.array([np.frombuffer(b64decode(row), "<f8") for row in numbers])

    def notices(self, design: Design) -> Iterator[Notice]:
        """One for the points that failed, and one for each code among the rows' reasons."""
        if self.failed:
            code = "failed_points" if self.failed < self.done else "all_points_failed"
            words = "No optimum at {failed:,} of {points}. See their status and reason."
            yield Notice(code, words, failed=self.failed, points=counted(self.done))
        for code, reason in self.reasons.items():
            where = design.text(design.points(np.array([reason["first"]]))[0])
            words = "At {where}: {reason}" if reason["status"] == "optimal" else "At {where} ({status}): {reason}"
            if reason["count"] > 1:
                words += " A like reason holds at {others}."
            others, quoted = counted(reason["count"] - 1, "more point"), Option(*reason["words"])
            yield Notice(code, words, where=where, status=reason["status"], reason=quoted, others=others)


def counted(count: int, noun: str = "point") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
