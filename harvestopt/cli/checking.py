"""The commands that check and explain prices: check and explain."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option, regimes_option, stand_options
from harvestopt.cli.output import Output, output_options, plot_option
from harvestopt.cli.solving import end_option

if TYPE_CHECKING:
    from harvestopt import Model


@click.command()
@click.option("--years", type=int, metavar="N", help="The length of the path. The default is 30.")
@end_option
@stand_options
@regimes_option
@output_options
@plot_option
@model_options
def check(model: Model, regimes: tuple[str, ...], output: Output, **options: Any) -> None:
    """Hold the shadow prices against the optimality conditions.

    It checks the steady state and a path of every regime, and exits with 1 if a check fails.
    """
    checks = model.check(*regimes, **accepted(model.check, **options))
    output.show(checks)
    if not checks:
        raise click.exceptions.Exit(1)


@click.command()
@click.option("--year", type=click.IntRange(0), metavar="T", help="Explain this year of the path instead.")
@regime_option
@output_options
@plot_option
@model_options
def explain(model: Model, regime: str | None, year: int | None, output: Output) -> None:
    """Split each price of the steady state into its parts.

    It also shows why each stage is spared, thinned or taken whole.
    """
    model.require("explain")
    solution = model.steady_state(regime) if year is None else model.path(regime, years=year + 1)
    output.show(solution.explain(year or 0))


COMMANDS = (check, explain)
