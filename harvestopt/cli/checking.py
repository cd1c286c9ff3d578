"""The commands that prove and explain prices: check and explain."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option, regimes_option, stand_options
from harvestopt.cli.output import Output, outputs, plot_option, tell
from harvestopt.cli.solving import end_option

if TYPE_CHECKING:
    from harvestopt.api.model import Model


@click.command()
@click.option("--years", type=int, metavar="N", help="The length of the path. The default is 30.")
@end_option
@stand_options
@regimes_option
@outputs("latex")
@plot_option
@model_options
def check(model: Model, regimes: tuple[str, ...], output: Output, **options: Any) -> None:
    """Hold the shadow prices against the optimality conditions.

    It checks the steady state and a path of every regime, and exits with 1 if a check fails.
    """
    from harvestopt.checks.display import COLUMNS, check_rows
    from harvestopt.output.spreadsheet import csv_text
    from harvestopt.output.typeset import checks_latex
    from harvestopt.solutions.document import json_text

    checks = model.check(*regimes, **accepted(model.check, **options))
    output.write(
        table=checks.__repr__,
        json=lambda: json_text(checks.to_dict()),
        csv=lambda: csv_text([COLUMNS, *check_rows(checks._audits)]),
        latex=lambda: checks_latex(checks._audits),
    )
    output.draw(checks._sheet)
    if not checks:
        raise click.exceptions.Exit(1)


@click.command()
@click.option("--year", type=click.IntRange(0), metavar="T", help="Explain this year of the path instead.")
@regime_option
@outputs("latex")
@plot_option
@model_options
def explain(model: Model, regime: str | None, year: int | None, output: Output) -> None:
    """Split each price of the steady state into its parts.

    It also shows why each stage is spared, thinned or taken whole.
    """
    from harvestopt.explanation.display import COLUMNS, reason_rows
    from harvestopt.output.spreadsheet import csv_text
    from harvestopt.output.typeset import reasons_latex
    from harvestopt.solutions.document import json_text

    model.require("explain")
    solution = model.steady_state(regime) if year is None else model.path(regime, years=year + 1)
    for warning in solution.warnings:
        tell(f"Warning: {warning}")
    explanation = solution.explain(year or 0)
    output.write(
        table=explanation.__repr__,
        json=lambda: json_text(explanation.to_dict()),
        csv=lambda: csv_text([COLUMNS, *reason_rows(explanation._reasons)]),
        latex=lambda: reasons_latex(explanation._reasons),
    )
    output.draw(explanation._sheet)


COMMANDS = (check, explain)
