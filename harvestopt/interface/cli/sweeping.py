"""The command sweep. It writes each chunk as it comes, and holds none."""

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
from harvestopt.interface.cli.options import accepted, model_options, pairs, path_options, regime_option
from harvestopt.interface.cli.output import Output, outputs, say, tell, tell_warnings
from harvestopt.interface.cli.program import main
from harvestopt.interface.cli.progress import progress_bar


@main.command()
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    help="A range p=40:400:1000 (from:to:count), or a list p=50,75. Repeat it for a grid.",
)
@click.option("--scenarios", type=Path, metavar="FILE", help="A table: a column a parameter, and a row a point.")
@path_options("Solve a path of N years at each point, not a steady state.", rounds=1)
@click.option("--workers", type=int, default=1, metavar="N", help="Compute in N processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on the Dask cluster at this address.")
@click.option("--resume", is_flag=True, help="Go on with an unfinished --output. The same command does so anyway.")
@regime_option
@outputs(plot=True, resumable=True)
@model_options
def sweep(
    model: harvestopt.Model, regime: str | None, output: Output, vary: tuple[str, ...], resume: bool, **options: Any
) -> None:
    """Optima over ranges of parameters, and where the policy switches."""
    form = output.format
    streams = bool(output.file) or form not in ("table", "latex")
    # A bar would tear rows that go to the same terminal.
    with _progress(output.file, with_bar=bool(output.file) or not (streams and sys.stdout.isatty())) as progress:
        summary = model.write_sweep(
            output.file or (partial(say, form=form) if streams else None),
            regime,
            [pairs("--vary", (item,), "p=40:400:10 or --vary p=50,75").popitem() for item in vary],
            format=form,
            overwrite=output.force,
            resume=resume,
            terminal=True,
            progress=progress,
            **accepted(model.sweep, **options),
        )
    if not streams:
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
        is_first, saved = not saved, f"{done:,} of {total:,} points"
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
