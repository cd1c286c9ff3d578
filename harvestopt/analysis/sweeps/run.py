"""Run a sweep: gather its rows in memory, or write them as they come and hold none."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from harvestopt.analysis.protocol import analysed_kind
from harvestopt.analysis.sweeps.designs import design_of
from harvestopt.analysis.sweeps.executor import Executor, mapped
from harvestopt.analysis.sweeps.layout import Layout, Totals
from harvestopt.analysis.sweeps.records import Chunk, SweepRequest
from harvestopt.analysis.sweeps.result import Sweep, SweepSummary
from harvestopt.analysis.sweeps.resuming import ResumableFile, check_resumable, fingerprint, open_resumable
from harvestopt.analysis.sweeps.sweeper import Sweeper
from harvestopt.analysis.sweeps.text import Csv, Json, Text
from harvestopt.errors import InputError, unknown
from harvestopt.files import REMEDY, check_target, meant_for, write_text
from harvestopt.io.output.result import announced
from harvestopt.model.problem import pose
from harvestopt.model.records import Spec
from harvestopt.model.settings import check_means
from harvestopt.notices import Option
from harvestopt.numerics.solvers.ipopt import Settings

MAX_CELLS = 250_000_000
_TEXTS = {"csv": Csv, "json": Json, "xlsx": Csv, "table": Text, "latex": Text}


def request_of(
    spec: Spec, settings: Settings, regime: str | None, vary: Any, scenarios: Any, keywords: Mapping[str, Any]
) -> SweepRequest:
    """Check the arguments of `sweep`, and give what they ask of the model `spec` with the solver's `settings`.

    Each of the `keywords` is an option of this kind of model's paths, or else a parameter to vary.
    """
    pairs = [] if vary is None else vary
    if isinstance(pairs, Mapping):
        pairs = list(pairs.items())
    if not isinstance(pairs, Sequence) or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise InputError('vary must map parameters to their values, as vary={"p": "40:400:10"}.')
    own = analysed_kind(spec).sweep_options
    options = {name: value for name, value in keywords.items() if name in own and value is not None}
    design = design_of(spec, [*pairs, *(pair for pair in keywords.items() if pair[0] not in own)], scenarios)
    check_means(spec, design.names, varied=True)
    return SweepRequest(spec, settings, pose(spec, regime).regime.name, design, options)


def sweeper_of(request: SweepRequest, sample: Any = None) -> Sweeper:
    """Compile the model of a `request`. `sample` is that of another sweeper of the same request."""
    return analysed_kind(request.spec).sweeper(request, sample)


def _chunks(
    sweeper: Sweeper, executor: Executor, finish: Callable[[Chunk], Any], first: int = 0
) -> closing[Generator[Any, None, None]]:
    """What `finish` makes of each chunk from the `first` on. The workers run it too, so it must pickle."""
    numbers = range(first, -(-len(sweeper.design) // sweeper.chunk))
    prepare = partial(_work_from, sweeper.request, sweeper.sample, finish)
    return closing(mapped(lambda number: finish(sweeper.rows(number)), prepare, numbers, executor))


def _work_from(request: SweepRequest, sample: Any, finish: Callable[[Chunk], Any]) -> Callable[[int], Any]:
    """A worker's own function from the number of a chunk to its result."""
    sweeper = sweeper_of(request, sample)
    return lambda number: finish(sweeper.rows(number))


def swept(request: SweepRequest, executor: Executor) -> Sweep:
    """All the rows of a `request`, solved where the `executor` says and held in memory."""
    sweeper = sweeper_of(request)
    layout = Layout.of(sweeper)
    design = request.design
    if len(design) * len(layout.headers) > MAX_CELLS:
        raise InputError(f"The table would have more than {MAX_CELLS:,} cells. Take fewer points, or use write_sweep.")
    totals = Totals()
    numbers = np.empty((len(layout.columns), len(design)))
    status: list[str] = []
    pattern: list[str] = []
    reason: list[str] = []
    with _chunks(sweeper, executor, copy) as chunks:
        for chunk in chunks:
            numbers[:, chunk.start : chunk.start + sweeper.chunk] = chunk.numbers.T
            status += chunk.status
            pattern += chunk.pattern
            reason += chunk.reason
            totals.add(Totals.of_chunk(layout.kept, chunk))
    columns = [*design.points(np.arange(len(design))).T, status, *numbers, pattern, reason, design.labels]
    return announced(Sweep(layout, totals, dict(zip(layout.headers, columns, strict=False))), layout.regime)


@dataclass(frozen=True)
class SweepWriter:
    """The arguments of `write_sweep` that say where a sweep goes, and how."""

    output: Path | Callable[[Any], object] | None
    format: str
    overwrite: bool
    resume: bool
    terminal: bool
    progress: Callable[[int, int], object]

    def write(self, request: SweepRequest, executor: Executor) -> SweepSummary:
        """Solve a `request` where the `executor` says, and write its rows as they come."""
        self._check()
        sweeper = sweeper_of(request)
        if self.format == "xlsx":
            return self._workbook(sweeper, Layout.of(sweeper), executor)
        return self._text(sweeper, Layout.of(sweeper), executor)

    def _check(self) -> None:
        """Refuse what can be refused before the first solve."""
        if self.format not in _TEXTS:
            raise InputError(unknown("format", self.format, _TEXTS))
        if isinstance(self.output, Path):
            is_workbook = self.format == "xlsx"
            check_target(self.output, overwrite=self.overwrite or not is_workbook, remedy=REMEDY)
            check_resumable(_draft(self.output) if is_workbook else self.output, self.overwrite)
        elif self.output is not None and not callable(self.output):
            raise InputError(f"The output is {self.output!r}. Give a path, or a function such as sys.stdout.write.")
        elif self.resume:
            option = Option("Give a path as the output", "Add --output FILE")
            raise InputError("Only a file can be resumed, and none is named. {option}.", option=option)

    def _text(self, sweeper: Sweeper, layout: Layout, executor: Executor) -> SweepSummary:
        text = _TEXTS[self.format](layout, self.format, self.terminal)
        totals = Totals()
        with self._opened(sweeper) as file:
            # The first note is the head's, and each later one has the totals of a chunk that is written already.
            for note in file.notes[1:]:
                totals.add(Totals(**note))
            self.progress(totals.done, len(layout.design))
            if not file.notes:
                file.add(text.head())
            with _chunks(sweeper, executor, partial(_piece, text), len(file.notes[1:])) as pieces:
                for piece, more in pieces:
                    file.add(piece, vars(more))
                    totals.add(more)
                    self.progress(totals.done, len(layout.design))
            summary = SweepSummary(layout, totals)
            file.finish(text.tail(summary))
        return summary

    def _opened(self, sweeper: Sweeper) -> AbstractContextManager["ResumableFile | _Stream"]:
        if not isinstance(self.output, Path):
            return nullcontext(_Stream(self.output))
        inputs = fingerprint(sweeper.request, self.format, sweeper.chunk, sweeper.columns)
        return open_resumable(self.output, inputs, force=self.overwrite, resume=self.resume)

    def _workbook(self, sweeper: Sweeper, layout: Layout, executor: Executor) -> SweepSummary:
        """A workbook cannot grow, so the rows gather in a CSV file, which can be resumed."""
        from harvestopt.io.output.workbook import check_size, workbook_bytes

        check_size(len(layout.design) + 1, len(layout.headers))
        file = self.output if isinstance(self.output, Path) else None
        with TemporaryDirectory() as folder:
            draft = _draft(file or Path(folder, "sweep"))
            summary = replace(self, output=draft, format="csv")._text(sweeper, layout, executor)
            with draft.open(encoding="utf-8", newline="") as lines, meant_for(file):
                content = workbook_bytes(lines)
            if file:
                write_text(file, content, overwrite=self.overwrite, remedy=REMEDY)
            elif callable(self.output):
                self.output(content)
            draft.unlink()
        return summary


@dataclass(frozen=True)
class _Stream:
    """A function that takes each piece of text, or None, in place of a file. It has nothing to resume."""

    write: Callable[[str], object] | None
    notes = ()

    def add(self, text: str, note: Any = None) -> None:
        if text and self.write:
            self.write(text)

    finish = add


def _draft(file: Path) -> Path:
    """The CSV file in which the rows of a workbook gather."""
    return file.with_name(f"{file.name}.csv")


def _piece(text: Text, chunk: Chunk) -> tuple[str, Totals]:
    """One chunk's text and its totals."""
    return text.rows(chunk), Totals.of_chunk(text.layout.kept, chunk)
