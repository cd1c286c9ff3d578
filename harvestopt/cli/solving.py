"""The commands that solve: compare, steady and path."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option, regimes_option, stand_options
from harvestopt.cli.output import Output, output_options, plot_option
from harvestopt.errors import InputError

if TYPE_CHECKING:
    from harvestopt import Model

end_option = click.option(
    "--end",
    type=click.Choice(["infinite", "free"]),
    help="infinite (the default): the plan never ends. free: nothing counts after year N-1.",
)


@click.command()
@regimes_option
@output_options
@plot_option
@model_options
def compare(model: Model, regimes: tuple[str, ...], output: Output) -> None:
    """The regimes' steady states side by side."""
    comparison = model.compare(*dict.fromkeys(regimes))
    if not comparison:
        names = ", ".join(model.describe().to_dict()["regimes"])
        raise InputError(f"Every regime has compare=False. Pick some with --regime: {names}.")
    output.show(comparison)


@click.command()
@click.option("--period", type=int, metavar="N", help="The best N-year cycle.")
@click.option("--certify", is_flag=True, help="Prove with SCIP that no undiscounted steady state in a box gains more.")
@click.option("--time-limit", type=float, metavar="S", help="Seconds for the proof (default 60).")
@click.option("--box", type=float, metavar="F", help="The proof covers F times the herd's size (default 10).")
@regime_option
@output_options
@plot_option
@model_options
def steady(model: Model, regime: str | None, output: Output, **options: Any) -> None:
    """One regime's optimal steady state."""
    solution = model.steady_state(regime, **accepted(model.steady_state, **options))
    output.show(solution)
    if solution.certificate and not solution.certificate["proved"]:
        click.get_current_context().exit(1)


@click.command()
@click.option("--years", type=int, metavar="N", help="Report years 0 to N-1. A yearly model needs it.")
@click.option("--start", metavar="FILE", help="Also start from this plan: a table of the controls by year.")
@end_option
@stand_options
@regime_option
@output_options
@plot_option
@model_options
def path(model: Model, regime: str | None, output: Output, **options: Any) -> None:
    """The best plan from the initial stocks: year by year, or a forest's cuts."""
    given = accepted(model.path, **options)
    if "years" not in given and "years" in inspect.signature(model.path).parameters:
        raise click.UsageError("Missing option '--years'.")
    output.show(model.path(regime, **given))


COMMANDS = (compare, steady, path)
