"""The command sweep. It writes each chunk of rows as it is solved, so that its memory does not grow."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click

import harvestopt
from harvestopt.errors import SolveError
from harvestopt.interface.cli.loading import model_options
from harvestopt.interface.cli.options import (
    accepted,
    pairs,
    path_options,
    regime_option,
    worker_options,
)
from harvestopt.interface.cli.output import Output, outputs, say, tell, tell_warnings
from harvestopt.interface.cli.program import main
from harvestopt.interface.cli.progress import progress_bar


@main.command()
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    callback=pairs("p=40:400:10 or --vary p=50,75", list),
    help="A range p=40:400:1000 (from:to:count), or a list p=50,75. Repeat it for a grid.",
)
@click.option("--scenarios", type=Path, metavar="FILE", help="A table: a column a parameter, and a row a point.")
@path_options("Solve a path of N years at each point, not a steady state.", rounds=1)
@worker_options
@click.option("--resume", is_flag=True, help="Go on with an unfinished --output. The same command does so anyway.")
@regime_option
@outputs(resumable=True)
@model_options
def sweep(model: harvestopt.Model, output: Output, resume: bool, **options: Any) -> None:
    """Optima over ranges of parameters, and where the policy switches."""
    form = output.format
    # A printed table is made from the summary at the end. All else is written as the rows come.
    prints_summary = not output.file and form in ("table", "latex")
    target: Any = output.file
    with_bar = True
    if not output.file and not prints_summary:
        target = partial(say, form=form)
        # A bar would tear rows that go to the same terminal.
        with_bar = not sys.stdout.isatty()
    with _progress(output.file, with_bar) as progress:
        summary = model.write_sweep(
            target,
            format=form,
            overwrite=output.force,
            resume=resume,
            terminal=True,
            progress=progress,
            **accepted(model.sweep, options),
        )
    if prints_summary:
        output.write(summary)
    if form in ("csv", "xlsx"):
        for switch in summary.to_dict()["switch_points"]:
            tell(_switch_line(**switch))
    tell_warnings(summary)
    if any(notice["code"] == "all_points_failed" for notice in summary.notices):
        raise SolveError("No point of the sweep has an optimum. Try one of them with steady or path, to learn more.")
    output.draw(summary)


def _switch_line(parameter: str, value: float, below: str, above: str, jump: bool) -> str:
    sides = f"[{below or 'none'}] below, [{above or 'none'}] above"
    return f"Switch point at {parameter} = {value:.7g}: {sides}; the stocks {'jump' if jump else 'do not jump'}."


@contextmanager
def _progress(file: Path | None, with_bar: bool) -> Iterator[Callable[[int, int], None]]:
    """Show a terminal how far the sweep has come, and say what a file holds when it is resumed or stopped."""
    saved = ""

    def show(done: int, total: int) -> None:
        nonlocal saved
        is_first = not saved
        saved = f"{done:,} of {total:,} points"
        if is_first and done:
            tell(f"Resuming {file} after {saved}.")
        bar("Sweeping", done, total)

    try:
        with progress_bar(with_bar) as bar:
            yield show
    except KeyboardInterrupt:
        if file and saved:
            tell(f"{saved} are saved. Run the same command again to go on.")
        raise
