"""The command sweep. It writes each chunk as it comes, and holds none."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option, stand_options
from harvestopt.cli.output import Output, outputs, plot_option, say, tell
from harvestopt.cli.solving import end_option
from harvestopt.errors import InputError, SolveError

if TYPE_CHECKING:
    from harvestopt.api.model import Model
    from harvestopt.sweeps.display import Layout
    from harvestopt.sweeps.executor import Executor
    from harvestopt.sweeps.records import Sweeper, SweepRequest
    from harvestopt.sweeps.thinning import Sampled


@click.command()
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    help="A range p=40:400:1000 (from:to:count), or a list p=50,75. Repeat it for a grid.",
)
@click.option("--scenarios", type=Path, metavar="FILE", help="A table: a column a parameter, and a row a point.")
@click.option("--years", type=int, metavar="N", help="Solve a path of N years at each point, not a steady state.")
@end_option
@stand_options
@click.option("--workers", type=int, default=1, metavar="N", help="Compute in N processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on the Dask cluster at this address.")
@click.option("--resume", is_flag=True, help="Go on with an unfinished --output. The same command does so anyway.")
@regime_option
@outputs(resumable=True)
@plot_option
@model_options
def sweep(
    model: Model,
    regime: str | None,
    output: Output,
    vary: tuple[str, ...],
    scenarios: Path | None,
    workers: int,
    scheduler: str | None,
    resume: bool,
    **options: Any,
) -> None:
    """Optima over ranges of parameters, and where the policy switches."""
    from harvestopt.sweeps.display import switch_text, warnings_of
    from harvestopt.sweeps.executor import Executor
    from harvestopt.sweeps.result import prepared
    from harvestopt.sweeps.resuming import check_resumable

    if output.file:
        check_resumable(_draft(output.file) if output.workbook else output.file, output.force)
    elif resume:
        raise InputError("--resume goes on with a file, and none is named. Add --output FILE.")
    executor, given = Executor(workers, scheduler), accepted(model.sweep, **options)
    with _progress("Multistart", None, True):
        request, sweeper, layout = prepared(model, regime, [_pair(item) for item in vary], scenarios, given)
    totals = (_as_workbook if output.workbook else _written)(request, sweeper, layout, executor, output, resume)
    if output.format == "csv":
        for switch in totals.switches:
            tell(f"Switch point at {switch_text(switch)}.")
    for warning in warnings_of(layout, totals):
        tell(f"Warning: {warning}")
    if totals.failed == totals.done:
        raise SolveError("No point of the sweep has an optimum. Try one of them with steady or path, to learn more.")
    if output.plot:
        from harvestopt.sweeps.figure import sweep_sheet

        output.draw(lambda: sweep_sheet(layout, totals.switches, totals.drawn))


def _pair(item: str) -> tuple[str, str]:
    name, _, values = (part.strip() for part in item.partition("="))
    if not name or not values:
        raise InputError(
            f"--vary {item}: a name or its values are missing. Write --vary p=40:400:10 or --vary p=50,75."
        )
    return name, values


def _draft(file: Path) -> Path:
    return file.with_name(f"{file.name}.csv")


def _as_workbook(
    request: SweepRequest, sweeper: Sweeper, layout: Layout, executor: Executor, output: Output, resume: bool
) -> Sampled:
    """A workbook cannot grow, so the rows gather in a CSV file, which can be resumed."""
    from harvestopt.output.workbook import check_size

    check_size(len(request.design) + 1, len(layout.headers))
    with ExitStack() as stack:
        draft = _draft(output.file or Path(stack.enter_context(TemporaryDirectory()), "sweep"))
        totals = _written(
            request, sweeper, layout, executor, Output("csv", draft, output.force, plot=output.plot), resume
        )
        with draft.open(encoding="utf-8", newline="") as lines:
            output.write_workbook(lines)
        draft.unlink()
    return totals


def _written(
    request: SweepRequest, sweeper: Sweeper, layout: Layout, executor: Executor, output: Output, resume: bool
) -> Sampled:
    from harvestopt.sweeps.display import head, piece, tail
    from harvestopt.sweeps.executor import chunks
    from harvestopt.sweeps.resuming import open_resumable
    from harvestopt.sweeps.serialization import fingerprint
    from harvestopt.sweeps.thinning import Sampled, picked, sampled_piece

    form, totals, total = output.format, Sampled(), len(request.design)
    make = partial(sampled_piece, picked(request.design), layout, form) if output.plot else partial(piece, layout, form)
    with ExitStack() as stack:
        file, notes = None, []
        if output.file:
            inputs = fingerprint(
                request, form + " drawn" * bool(output.plot), sweeper.chunk, layout.columns, repr(layout.labels)
            )
            file = stack.enter_context(open_resumable(output.file, inputs, force=output.force, resume=resume))
            notes = file.notes[1:]
        for note in notes:
            totals.add(note)
        if notes:
            tell(f"Resuming {output.file} after {totals.done:,} of {total:,} points.")
        if not (file and file.notes):
            (file.add if file else say)(head(layout, form))
        stream = stack.enter_context(closing(chunks(request, sweeper, executor, make, len(notes))))
        try:
            # A bar would tear rows that go to the same terminal.
            with _progress("Sweeping", total, bool(file) or form == "table" or not sys.stdout.isatty()) as show:
                show(totals.done)
                for text, note in stream:
                    file.add(text, note) if file else say(text)
                    totals.add(note)
                    show(totals.done)
        except KeyboardInterrupt:
            if file:
                tell(f"{totals.done:,} of {total:,} points are saved. Run the same command again to go on.")
            raise
        (file.finish if file else say)(tail(layout, form, totals))
    return totals


@contextmanager
def _progress(doing: str, total: int | None, wanted: bool) -> Iterator[Callable[[int], None]]:
    if not (wanted and sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    console = Console(stderr=True)
    columns = [MofNCompleteColumn(), TimeRemainingColumn()] if total else []
    with Progress(doing, BarColumn(), *columns, console=console, transient=True, redirect_stdout=False) as bar:
        # A kill would leave the cursor hidden.
        console.show_cursor(True)
        task = bar.add_task(doing, total=total)
        yield lambda done: bar.update(task, completed=done)


COMMANDS = (sweep,)
