"""A sweep as CSV, JSON or a table for people. Each is a head, a piece for each chunk, and a tail."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import orjson

from harvestopt.optimization.record import Entry
from harvestopt.output.layout import Row, glossary, page, paragraph, table
from harvestopt.output.notation import numbers
from harvestopt.output.spreadsheet import csv_text
from harvestopt.solutions.document import json_text, strict
from harvestopt.solvers.compiled import Array
from harvestopt.sweeps.records import Design, Rows
from harvestopt.version import __version__

FORMAT = "harvestopt.sweep"
FORMAT_VERSION = 1
SHOWN = 25
_KINDS = 8
"""Of reasons, in the warnings."""


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a sweep before its first row."""

    model: str
    regime: str
    kind: str
    design: Design
    labels: tuple[str, ...]
    """The scenarios' names, if they have any."""
    columns: tuple[str, ...]
    entries: Mapping[str, Entry]
    """For the varied parameters and the columns."""
    inputs: Mapping[str, Any]
    warnings: tuple[str, ...]
    legend: str
    """What a pattern means."""

    @property
    def headers(self) -> list[str]:
        taken = [*self.design.names, "status", *self.columns]
        texts = ["pattern", "reason", *(["scenario"] if self.labels else [])]
        # No name in a model has a dot.
        return [*taken, *(f"sweep.{name}" if name in taken else name for name in texts)]

    def texts(self, start: int, rows: Rows) -> list[Sequence[str]]:
        """The columns that follow the numbers."""
        return [rows.pattern, rows.reason, *([self.labels[start : start + len(rows.status)]] if self.labels else [])]


@dataclass
class Totals:
    """What the chunks so far add up to. Its size does not grow with the number of points."""

    done: int = 0
    failed: int = 0
    switches: list[dict[str, Any]] = field(default_factory=list)
    shown: list[list[Any]] = field(default_factory=list)
    """For each picked row: its number, status, pattern and numbers."""
    remarks: dict[str, list[Any]] = field(default_factory=dict)
    """For each kind of reason: the count, and the first point's number, status and reason."""

    def add(self, note: Mapping[str, Any]) -> None:
        self.done += note["done"]
        self.failed += note["failed"]
        self.switches += note["switches"]
        self.shown += note["shown"]
        for kind, (count, *first) in note["remarks"].items():
            self.remark(kind, count, first)

    def remark(self, kind: str, count: int, first: list[Any]) -> None:
        if kind not in self.remarks and len(self.remarks) >= _KINDS:
            kind = ""
        self.remarks.setdefault(kind, [0, *first])[0] += count


def note_of(layout: Layout, start: int, rows: Rows) -> dict[str, Any]:
    """One chunk's totals, as JSON data."""
    count, total = len(rows.status), len(layout.design)
    totals = Totals(count, count - rows.status.count("optimal"), [strict(asdict(switch)) for switch in rows.switches])
    for number in np.linspace(0, total - 1, min(total, SHOWN)).round().astype(int).tolist():
        if 0 <= (i := number - start) < count:
            totals.shown.append([number, rows.status[i], rows.pattern[i], strict(rows.numbers[i])])
    pairs = list(zip(rows.status, rows.reason, strict=True))
    firsts = {pair: start + i for i, pair in reversed(list(enumerate(pairs)))}
    for (status, reason), times in Counter(pairs).items():
        if reason or status != "optimal":
            kind = status + re.sub(r"[-+]?\d[\d.,e+-]*", "", reason)[:200]
            totals.remark(kind, times, [firsts[status, reason], status, reason])
    return vars(totals)


def piece(layout: Layout, form: str, start: int, rows: Rows) -> tuple[str, dict[str, Any]]:
    """One chunk's text and its totals."""
    return "" if form == "table" else _lines(layout, form, start, rows), note_of(layout, start, rows)


def _lines(layout: Layout, form: str, start: int, rows: Rows) -> str:
    def quoted(texts: Sequence[str]) -> Iterator[str]:
        known = {text: json.dumps(text) if form == "json" else _csv_cell(text) for text in set(texts)}
        return map(known.__getitem__, texts)

    points, figures = (_digits(block, "" if form == "csv" else "null") for block in (rows.points, rows.numbers + 0.0))
    cells = zip(points, quoted(rows.status), figures, *map(quoted, layout.texts(start, rows)), strict=True)
    if form == "csv":
        return "\n".join(map(",".join, cells)) + "\n"
    line = ",\n    {" + ", ".join(f"{json.dumps(name)}: %s" for name in layout.headers) + "}"
    text = "".join(line % (*at.split(","), status, *own.split(","), *texts) for at, status, own, *texts in cells)
    return text if start else text.removeprefix(",")


def _digits(block: Array, blank: str) -> list[str]:
    """Each row's numbers in full, with commas between. Python's own formatting would take as long as solving."""
    text = orjson.dumps(np.ascontiguousarray(block), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[2:-2].replace("null", blank).split("],[")


def _csv_cell(text: str) -> str:
    # One row a line, whatever a message holds.
    return csv_text([[" ".join(text.splitlines()), ""]]).removesuffix(",\n")


def head(layout: Layout, form: str) -> str:
    if form == "csv":
        return csv_text([layout.headers])
    if form == "json":
        return json_text(about(layout)).removesuffix("\n}\n") + ',\n  "rows": ['
    what = "steady states" if layout.kind == "steady" else "paths" if layout.kind == "path" else "plans"
    names, count = ", ".join(layout.design.names), _points(len(layout.design))
    return paragraph(f"{layout.model}, regime {layout.regime}: {what} at {count} of {names}") + "\n\n"


def tail(layout: Layout, form: str, totals: Totals, whole: str = "--format csv") -> str:
    if form == "json":
        return "\n  ]," + json_text(ending(layout, totals)).removeprefix("{")
    return "" if form == "csv" else _table(layout, totals, whole) + "\n"


def about(layout: Layout) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "kind": layout.kind,
        "model": layout.model,
        "regime": layout.regime,
        "varied": layout.design.names,
        "entries": {name: asdict(entry) for name, entry in layout.entries.items()},
        "inputs": layout.inputs,
    }


def ending(layout: Layout, totals: Totals) -> dict[str, Any]:
    return {"switch_points": totals.switches, "warnings": warnings_of(layout, totals)}


def warnings_of(layout: Layout, totals: Totals) -> list[str]:
    found = list(layout.warnings)
    if totals.failed:
        found.append(f"No optimum at {totals.failed:,} of {_points(totals.done)}. See their status and reason.")
    for kind, (count, number, status, reason) in totals.remarks.items():
        point = zip(layout.design.names, layout.design.points(np.array([number]))[0], strict=True)
        where = ", ".join(f"{name} = {value:.6g}" for name, value in point)
        where += "" if status == "optimal" else f" ({status})"
        more = f"A like reason holds at {_points(count - 1, 'more ')}." if kind else f"{count - 1:,} more have reasons."
        found.append(f"At {where}: {reason}" + (f" {more}" if count > 1 else ""))
    return found


def switch_text(switch: Mapping[str, Any]) -> str:
    below, above = (switch[side] or "none" for side in ("below", "above"))
    jump = "the stocks jump" if switch["jump"] else "the stocks do not jump"
    return f"{switch['parameter']} = {switch['value']:.7g}: [{below}] below, [{above}] above; {jump}"


def _points(count: int, more: str = "") -> str:
    return f"{count:,} {more}point{'' if count == 1 else 's'}"


def _table(layout: Layout, totals: Totals, whole: str) -> str:
    design = layout.design
    picked, statuses, patterns, figures = zip(*totals.shown, strict=True)
    keys = [
        [name, *(f"{value:.6g}" for value in axis)]
        for name, axis in zip(design.names, design.points(np.array(picked)).T, strict=True)
    ]
    columns = [["status", *statuses]] if set(statuses) != {"optimal"} else []
    for name, column in zip(layout.columns, zip(*figures, strict=True), strict=True):
        wanted = name == "objective" or name not in layout.entries or layout.entries[name].role != "quantity"
        if wanted and any(value is not None for value in column):
            columns.append([name, *numbers(column)])
    if any(patterns) and max(map(len, patterns)) <= 40:
        columns.append(["pattern", *patterns])
    if layout.labels:
        keys, columns = [["scenario", *(" ".join(layout.labels[i].split())[:30] for i in picked)]], keys + columns
    elif len(keys) > 3:
        keys, columns = [["point", *(str(i + 1) for i in picked)]], keys + columns
    keys = [[cell.ljust(max(map(len, key))) for cell in key] for key in keys]
    rows = [Row("  ".join(key[i] for key in keys), [c[i] for c in columns]) for i in range(len(picked) + 1)]
    notes = [
        f"{len(picked)} of {_points(totals.done)} are shown." if len(picked) < totals.done else "",
        f"{_points(totals.failed)} failed." if totals.failed else "No point failed.",
        f"{whole} gives every row and column.",
        layout.legend if any(patterns) else "",
    ]
    switches = ""
    sides = [switch_text(switch).partition(": ")[::2] for switch in totals.switches]
    if totals.switches:
        switches = "Switch points\n" + glossary(sides)
    elif len(design.names) == 1 and design.grid and layout.kind == "steady":
        switches = "No switch point was found."
    return page([table(rows), paragraph(" ".join(notes)), switches])
