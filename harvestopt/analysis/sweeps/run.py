"""Run a sweep: gather its rows in memory, or write them as they come and hold none."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import orjson

from harvestopt.analysis.protocol import analysed_kind
from harvestopt.analysis.sweeps.designs import design_of
from harvestopt.analysis.sweeps.executor import Executor, chunks
from harvestopt.analysis.sweeps.layout import Layout, Totals
from harvestopt.analysis.sweeps.records import Rows, Sweeper, SweepRequest
from harvestopt.analysis.sweeps.result import Sweep, SweepSummary
from harvestopt.analysis.sweeps.resuming import check_resumable, fingerprint, open_resumable
from harvestopt.errors import InputError, unknown
from harvestopt.files import REMEDY, check_target, meant_for, write_text
from harvestopt.io.output.document import json_text
from harvestopt.io.output.result import announced
from harvestopt.io.output.spreadsheet import csv_text
from harvestopt.model.problem import pose
from harvestopt.model.records import Spec
from harvestopt.notices import Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings

MAX_CELLS = 250_000_000
_FORMATS = ("csv", "json", "xlsx", "table", "latex")


def request_of(
    spec: Spec, settings: Settings, regime: str | None, vary: Any, scenarios: Any, keywords: Mapping[str, Any]
) -> SweepRequest:
    """Check a call. Each of the `keywords` is an option of this kind of model's paths, or else a parameter."""
    pairs = list(vary.items()) if isinstance(vary, Mapping) else [] if vary is None else vary
    if not isinstance(pairs, Sequence) or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise InputError('vary must map parameters to their values, as vary={"p": "40:400:10"}.')
    own = analysed_kind(spec).sweep_options
    options = {name: value for name, value in keywords.items() if name in own and value is not None}
    design = design_of(spec, [*pairs, *(pair for pair in keywords.items() if pair[0] not in own)], scenarios)
    return SweepRequest(spec, settings, pose(spec, regime).regime.name, design, options)


def swept(request: SweepRequest, executor: Executor) -> Sweep:
    sweeper = request.sweeper()
    layout, count = Layout.of(request, sweeper), len(request.design)
    if count * len(layout.headers) > MAX_CELLS:
        raise InputError(f"The table would have more than {MAX_CELLS:,} cells. Take fewer points, or use write_sweep.")
    totals, numbers = Totals(), np.empty((len(layout.columns), count))
    status, pattern, reason = list[str](), list[str](), list[str]()
    with closing(chunks(request, sweeper, executor, _as_they_are)) as stream:
        for start, rows in stream:
            numbers[:, start : start + len(rows.status)] = rows.numbers.T + 0.0
            status += rows.status
            pattern += rows.pattern
            reason += rows.reason
            totals.add(Totals.of_chunk(layout.kept, start, rows))
    columns = [*request.design.points(np.arange(count)).T, status, *numbers, pattern, reason, request.design.labels]
    return announced(Sweep(layout, totals, dict(zip(layout.headers, columns, strict=False))), layout.regime)


def _as_they_are(start: int, rows: Rows) -> tuple[int, Rows]:
    return start, rows


@dataclass(frozen=True)
class SweepWriter:
    """The arguments of `write_sweep` that say where a sweep goes: a head, a piece for each chunk, and a tail."""

    output: Path | Callable[[Any], object] | None
    format: str
    overwrite: bool
    resume: bool
    terminal: bool
    progress: Callable[[int, int], object]

    def write(self, request: SweepRequest, executor: Executor) -> SweepSummary:
        self._check()
        sweeper = request.sweeper()
        write = self._workbook if self.format == "xlsx" else self._text
        return write(request, sweeper, Layout.of(request, sweeper), executor)

    def _check(self) -> None:
        """Refuse what can be refused before the first solve."""
        if self.format not in _FORMATS:
            raise InputError(unknown("format", self.format, _FORMATS))
        if isinstance(self.output, Path):
            is_workbook = self.format == "xlsx"
            check_target(self.output, overwrite=self.overwrite or not is_workbook, remedy=REMEDY)
            check_resumable(_draft(self.output) if is_workbook else self.output, self.overwrite)
        elif self.output is not None and not callable(self.output):
            raise InputError(f"The output is {self.output!r}. Give a path, or a function such as sys.stdout.write.")
        elif self.resume:
            option = Option("Give a path as the output", "Add --output FILE")
            raise InputError("Only a file can be resumed, and none is named. {option}.", option=option)

    def _text(self, request: SweepRequest, sweeper: Sweeper, layout: Layout, executor: Executor) -> SweepSummary:
        totals, count = Totals(), len(request.design)
        with ExitStack() as stack:
            file, notes = None, []
            if isinstance(self.output, Path):
                inputs = fingerprint(request, self.format, sweeper.chunk, layout.columns)
                opening = open_resumable(self.output, inputs, force=self.overwrite, resume=self.resume)
                file = stack.enter_context(opening)
                notes = file.notes

            def send(text: str, note: Any = None) -> None:
                if file:
                    file.add(text, note)
                elif text and callable(self.output):
                    self.output(text)

            # The first note is the head's.
            for note in notes[1:]:
                totals.add(Totals(**note))
            self.progress(totals.done, count)
            if not notes:
                send(_head(layout, self.format))
            piece = partial(_piece, layout, self.format)
            for text, chunk in stack.enter_context(closing(chunks(request, sweeper, executor, piece, len(notes[1:])))):
                send(text, vars(chunk))
                totals.add(chunk)
                self.progress(totals.done, count)
            summary = SweepSummary(layout, totals)
            (file.finish if file else send)(self._tail(layout, summary))
        return summary

    def _tail(self, layout: Layout, summary: SweepSummary) -> str:
        if self.format == "csv":
            return ""
        if self.format == "json":
            head = layout.document
            ending = {key: value for key, value in summary.to_dict().items() if key not in head}
            return "\n  ]," + json_text(ending).removeprefix("{")
        return str(summary.render(self.format, terminal=self.terminal)).removesuffix("\n") + "\n"

    def _workbook(self, request: SweepRequest, sweeper: Sweeper, layout: Layout, executor: Executor) -> SweepSummary:
        """A workbook cannot grow, so the rows gather in a CSV file, which can be resumed."""
        from harvestopt.io.output.workbook import check_size, workbook_bytes

        check_size(len(request.design) + 1, len(layout.headers))
        with TemporaryDirectory() as folder:
            draft = _draft(self.output if isinstance(self.output, Path) else Path(folder, "sweep"))
            summary = replace(self, output=draft, format="csv")._text(request, sweeper, layout, executor)
            file = self.output if isinstance(self.output, Path) else None
            with draft.open(encoding="utf-8", newline="") as lines, meant_for(file):
                content = workbook_bytes(lines)
            if isinstance(self.output, Path):
                write_text(self.output, content, overwrite=self.overwrite, remedy=REMEDY)
            elif self.output:
                self.output(content)
            draft.unlink()
        return summary


def _draft(file: Path) -> Path:
    return file.with_name(f"{file.name}.csv")


def _head(layout: Layout, form: str) -> str:
    if form == "json":
        return json_text(layout.document).removesuffix("\n}\n") + ',\n  "rows": ['
    return csv_text([layout.headers]) if form == "csv" else ""


def _piece(layout: Layout, form: str, start: int, rows: Rows) -> tuple[str, Totals]:
    """One chunk's text and its totals."""
    text = _lines(layout, form, start, rows) if form in ("csv", "json") else ""
    return text, Totals.of_chunk(layout.kept, start, rows)


def _lines(layout: Layout, form: str, start: int, rows: Rows) -> str:
    def quoted(texts: Sequence[str]) -> Iterator[str]:
        known = {text: json.dumps(text) if form == "json" else _csv_cell(text) for text in set(texts)}
        return map(known.__getitem__, texts)

    points, figures = (_digits(block, "" if form == "csv" else "null") for block in (rows.points, rows.numbers + 0.0))
    labels = layout.design.labels[start : start + len(points)]
    last = [rows.pattern, rows.reason, *([labels] if labels else [])]
    cells = zip(points, quoted(rows.status), figures, *map(quoted, last), strict=True)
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
