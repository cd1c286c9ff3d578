"""The command report."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option, stand_options
from harvestopt.cli.output import REMEDY, tell
from harvestopt.cli.solving import end_option
from harvestopt.errors import InputError, SolveError

if TYPE_CHECKING:
    from harvestopt.api.model import Model

_TYPED = "harvestopt.typed"


class _Remembering(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_TYPED] = shlex.join(["harvestopt", "report", *args])
        return super().parse_args(ctx, args)


@click.command(cls=_Remembering)
@click.option("--output", "file", type=Path, metavar="FILE.html", required=True, help="Write the report to this file.")
@click.option("--force", is_flag=True, help="Let --output replace a file.")
@click.option("--years", type=int, metavar="N", help="The length of the path. The default is 30.")
@end_option
@stand_options
@regime_option
@model_options
def report(model: Model, regime: str | None, file: Path, force: bool, **options: Any) -> None:
    """One HTML file for a committee, with the recommendation first.

    It exits with 1 if a check fails or the regime has no optimum. The file is still written, and says so.
    """
    from harvestopt.report.build import written

    context = click.get_current_context()
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{file}: a report is HTML. End its name in .html; a browser can print it to PDF.")
    dossier = written(model, file, force, REMEDY, context.meta[_TYPED], regime, **accepted(model.report, **options))
    for warning in dossier.warnings:
        tell(f"Warning: {warning}")
    tell(f"Wrote {file}.")
    for failure in dossier.failed_checks:
        tell(f"Error: {failure}")
    if dossier.failure:
        raise SolveError(dossier.failure)
    if dossier.failed_checks:
        context.exit(1)


COMMANDS = (report,)
