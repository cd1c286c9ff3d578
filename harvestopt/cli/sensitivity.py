"""The command sensitivity."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from harvestopt.cli.options import accepted, model_options, regime_option
from harvestopt.cli.output import Output, output_options, plot_option
from harvestopt.cli.solving import end_option
from harvestopt.errors import InputError, unknown

if TYPE_CHECKING:
    from harvestopt import Model


@click.command()
@click.option("--parameter", "names", metavar="NAME", multiple=True, help="Take only this parameter. Can repeat.")
@click.option("--period", type=int, metavar="N", help="Take the best N-year cycle.")
@click.option("--years", type=int, metavar="N", help="Take years 0 to N-1 of the path.")
@end_option
@regime_option
@output_options
@plot_option
@model_options
def sensitivity(model: Model, regime: str | None, names: tuple[str, ...], output: Output, **options: Any) -> None:
    """How the steady state responds to each parameter.

    It gives exact derivatives and elasticities of the objective, the values and the prices.
    """
    model.require("sensitivities")
    # A misspelt name should not cost a solve.
    known = model.describe().to_dict()["parameters"] if names else ()
    for name in names:
        if name not in known:
            raise InputError(unknown("parameter", name, known))
    on_path = options["years"] is not None
    if options["period" if on_path else "end"] is not None:
        raise click.UsageError("Give --years, with or without --end, for a path; or --period alone for a cycle.")
    method = model.path if on_path else model.steady_state
    solution = method(regime, **accepted(method, **options))
    output.show(solution.sensitivities(*names))


COMMANDS = (sensitivity,)
