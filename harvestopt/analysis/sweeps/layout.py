"""A sweep's columns, the few rows that are shown, and what its chunks add up to."""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.analysis.sweeps.records import INITIAL, Chunk, Design, evenly
from harvestopt.analysis.sweeps.rows import SOLVED
from harvestopt.analysis.sweeps.sweeper import Sweeper, stated
from harvestopt.io.output.entry import Entry
from harvestopt.model.records import Spec
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Indices
from harvestopt.version import document_head

_TABLE = 25
_LINE = 2000
_SIDE = 150
"""The most points that are shown in a table, along a line, and along each side of a map."""


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a sweep before its first row."""

    model: str
    regime: str
    kind: str
    design: Design
    columns: tuple[str, ...]
    entries: Mapping[str, Entry]
    """The meaning of the varied parameters, the objective, and each column that the model declares."""
    inputs: Mapping[str, Any]
    """All that was asked, as JSON data."""
    notices: tuple[Notice, ...]
    legend: str
    """What a pattern means."""

    @classmethod
    def of(cls, sweeper: Sweeper) -> "Layout":
        """The layout of a `sweeper`'s rows."""
        request = sweeper.request
        spec = request.spec
        varied = request.design.names
        known = sweeper.entries(sweeper.problem)
        entries = {name: _varied_entry(spec, name) for name in varied}
        entries |= {name: known[name] for name in sweeper.columns if name in known}
        inputs = {
            **request.options,
            "solver": request.settings.route,
            "solver_options": dict(request.settings.options),
            **sweeper.inputs(sweeper.problem),
            "parameters": {name: stated(p.value) for name, p in spec.parameters.items() if name not in varied},
            "discount_rate": stated(spec.discount),
        }
        if "initial" in inputs:
            inputs["initial"] = {name: each for name, each in inputs["initial"].items() if name + INITIAL not in varied}
        described = sweeper.columns, entries, inputs, sweeper.notices, sweeper.legend
        return cls(spec.name, request.regime, sweeper.kind, request.design, *described)

    @cached_property
    def kept(self) -> Indices:
        """The numbers of the points that the table or the figure shows, in order."""
        return np.union1d(shown(self.design), picked(self.design))

    @property
    def headers(self) -> list[str]:
        """The names of all columns of the rows."""
        taken = [*self.design.names, "status", *self.columns]
        texts = ["pattern", "reason"]
        if self.design.labels:
            texts.append("scenario")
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


def _varied_entry(spec: Spec, name: str) -> Entry:
    """What a varied `name` stands for."""
    if parameter := spec.parameters.get(name):
        return Entry("parameter", parameter.unit, parameter.label, parameter.doc)
    stock = spec.stocks[name.removesuffix(INITIAL)]
    return Entry("parameter", stock.unit, doc=f"initial {stock.doc or stock.name}")


def shown(design: Design) -> Indices:
    """The numbers of the points of a `design` that its table shows."""
    return evenly(len(design), _TABLE)


def moving(design: Design) -> list[int]:
    """The axes of a `design` that have more than one value, or else the first."""
    return [i for i, axis in enumerate(design.axes) if axis.min() < axis.max()] or [0]


def picked(design: Design) -> Indices:
    """The numbers of the points of a `design` that its figure shows, in order."""
    axes = moving(design)
    if not design.grid or len(axes) > 2:
        # Even steps would fall in with the grid's own period.
        return np.sort(np.random.default_rng(0).choice(len(design), min(len(design), _LINE), replace=False))
    most = np.ones(len(design.axes), dtype=int)
    most[axes] = _LINE if len(axes) == 1 else _SIDE
    places = [np.argsort(axis)[evenly(len(axis), count)] for axis, count in zip(design.axes, most, strict=True)]
    return np.sort(np.ravel_multi_index(np.ix_(*places), [len(axis) for axis in design.axes]).ravel())


@dataclass
class Totals:
    """What is remembered of the finished chunks.

    Its size is bounded, however many points there are. Its fields are JSON data, so that a journal can hold them.
    """

    done: int = 0
    failed: int = 0
    switches: list[dict[str, Any]] = field(default_factory=list)
    kept: list[list[Any]] = field(default_factory=list)
    """For each kept row: its point's number, status, pattern, and its numbers' bytes in base 64."""
    reasons: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For each code: the count of the rows that have it, and the first one's number, status and words."""

    @classmethod
    def of_chunk(cls, keep: Indices, chunk: Chunk) -> "Totals":
        """The totals of one `chunk`. `keep` has the numbers of the sweep's points whose rows are kept, in order."""
        count = len(chunk.status)
        totals = cls(count, count - sum(map(chunk.status.count, SOLVED)), [asdict(switch) for switch in chunk.switches])
        for number in keep[(chunk.start <= keep) & (keep < chunk.start + count)].tolist():
            i = number - chunk.start
            numbers = b64encode(chunk.numbers[i].astype("<f8").tobytes()).decode()
            totals.kept.append([number, chunk.status[i], chunk.pattern[i], numbers])
        for i, notices in enumerate(chunk.notices):
            if notices:
                totals._count(notices, chunk.start + i, chunk.status[i])
        return totals

    def _count(self, notices: tuple[Notice, ...], number: int, status: str) -> None:
        for code in dict.fromkeys(notice.code for notice in notices):
            if code not in self.reasons:
                own = [notice for notice in notices if notice.code == code]
                words = [" ".join(notice.words(terminal=terminal) for notice in own) for terminal in (False, True)]
                self.reasons[code] = {"count": 0, "first": number, "status": status, "words": words}
            self.reasons[code]["count"] += 1

    def add(self, chunk: "Totals") -> None:
        """Add the totals of the next `chunk`."""
        self.done += chunk.done
        self.failed += chunk.failed
        self.switches += chunk.switches
        self.kept += chunk.kept
        for code, reason in chunk.reasons.items():
            self.reasons.setdefault(code, reason | {"count": 0})["count"] += reason["count"]

    def rows(self, wanted: Indices) -> tuple[tuple[str, ...], tuple[str, ...], Array]:
        """The statuses, patterns and numbers of the `wanted` points, which must be among the kept ones."""
        kept: Mapping[int, Any] = {number: row for number, *row in self.kept}
        statuses, patterns, numbers = zip(*(kept[number] for number in wanted.tolist()), strict=True)
        return statuses, patterns, np.array([np.frombuffer(b64decode(row), "<f8") for row in numbers])

    def notices(self, design: Design) -> Iterator[Notice]:
        """A warning for the points of the `design` that failed, and one for each code among the rows' reasons."""
        if self.failed:
            code = "failed_points" if self.failed < self.done else "all_points_failed"
            words = "No optimum at {failed:,} of {points}. See their status and reason."
            yield Notice(code, words, failed=self.failed, points=counted(self.done))
        for code, reason in self.reasons.items():
            where = design.text(design.point(reason["first"]))
            words = "At {where} ({status}): {reason}"
            if reason["status"] == "optimal":
                words = "At {where}: {reason}"
            if reason["count"] > 1:
                words += " A like reason holds at {others}."
            others = counted(reason["count"] - 1, "more point")
            quoted = Option(*reason["words"])
            yield Notice(code, words, where=where, status=reason["status"], reason=quoted, others=others)


def counted(count: int, noun: str = "point") -> str:
    """A `count` with its `noun`, as "1 point" or "2,000 points"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
