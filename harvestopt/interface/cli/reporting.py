"""The commands that gather evidence for others: report and reproduce."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

import click

import harvestopt
from harvestopt.errors import InputError, NoRecommendationError
from harvestopt.files import check_target
from harvestopt.interface.cli.loading import model_options, optional_model_options
from harvestopt.interface.cli.options import (
    Texts,
    accepted,
    path_options,
    regime_option,
    regimes_option,
    typed,
)
from harvestopt.interface.cli.output import Output, outputs, tell
from harvestopt.interface.cli.program import main

_COMMAND_LINE = "harvestopt.command_line"


class _RecordedCommand(click.Command):
    """A command that keeps its line as it was typed, so that the report can show how to repeat the run."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_COMMAND_LINE] = shlex.join(["harvestopt", "report", *args])
        return super().parse_args(ctx, args)


@main.command(cls=_RecordedCommand)
@click.option("--output", "file", type=Path, metavar="FILE.html", required=True, help="Write the report to this file.")
@click.option("--force", is_flag=True, help="Let --output replace a file.")
@path_options()
@regime_option
@model_options
def report(model: harvestopt.Model, file: Path, force: bool, **options: Any) -> None:
    """One HTML file for a committee, with the recommendation first.

    It exits with 1 if a check fails or the regime has no optimum. The file is still written, and says so.
    """
    context = click.get_current_context()
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{file}: a report is HTML. End its name in .html; a browser can print it to PDF.")
    check_target(file, overwrite=force)
    options = accepted(model.report, options)
    try:
        checks = model.report(file, overwrite=force, command=context.meta[_COMMAND_LINE], **options)
    except NoRecommendationError as error:
        _tell_outcome(error.checks, file)
        raise
    _tell_outcome(checks, file)
    if not checks:
        context.exit(1)


def _tell_outcome(checks: Any, file: Path) -> None:
    tell(f"{checks.render('warnings', terminal=True)}Wrote {file}.")
    for failure in checks.failures:
        tell(f"Error: {failure}")


@main.command()
@click.option("--table", type=Path, metavar="FILE", help="Take the figures from this table, not the model's own.")
@regimes_option
@outputs()
@optional_model_options
def reproduce(model: harvestopt.Model, table: Path | None, regimes: Texts, output: Output) -> None:
    """Published figures beside computed ones.

    Without MODEL, it takes every bundled model that has a table of them. It exits with 1 if a figure neither
    matches nor differs for a recorded reason.
    """
    if (table or regimes) and typed("source") is None:
        raise InputError("--table and --regime need a model. Add MODEL, or leave them out.")
    result = harvestopt.reproduce(model, *regimes, table=table)
    if count := len(result.warnings):
        noun = "warning" if count == 1 else "warnings"
        tell(f"Note: the solutions come with {count:,} {noun}. See them with --format json.")
    output.write(result)
    output.draw(result)
    if not result:
        raise click.exceptions.Exit(1)
