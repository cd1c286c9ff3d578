"""The command report."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option, stand_options
from harvestopt.cli.output import REMEDY, tell
from harvestopt.cli.solving import end_option
from harvestopt.errors import InputError, NoRecommendationError
from harvestopt.files import check_target

if TYPE_CHECKING:
    from harvestopt import Model
    from harvestopt.report.result import ReportChecks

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
    context = click.get_current_context()
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{file}: a report is HTML. End its name in .html; a browser can print it to PDF.")
    check_target(file, overwrite=force, remedy=REMEDY)
    options = accepted(model.report, **options)
    try:
        checks = model.report(file, regime, overwrite=force, command=context.meta[_TYPED], **options)
    except NoRecommendationError as error:
        _tell_outcome(error.checks, file)
        raise
    _tell_outcome(checks, file)
    if not checks:
        context.exit(1)


def _tell_outcome(checks: ReportChecks, file: Path) -> None:
    tell(f"{checks.render('warnings', terminal=True)}Wrote {file}.")
    for failure in checks.failures:
        tell(f"Error: {failure}")


COMMANDS = (report,)
