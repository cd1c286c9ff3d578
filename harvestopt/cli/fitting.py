"""The command fit."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options, pairs
from harvestopt.cli.output import Output, output_options, plot_option, tell
from harvestopt.errors import InputError

if TYPE_CHECKING:
    from harvestopt import Model


@click.command()
@output_options
@plot_option
@model_options
@click.argument("mapping", type=Path)
def fit(model: Model, mapping: Path, output: Output) -> None:
    """Estimate parameters and the herd from yearly records.

    MAPPING is a TOML file that says what each column measures. As CSV, the result is a table for --parameters.

    \b
    estimate = ["k"]
    constants = { k = 0.001 }
    [[table]]
    file = "records.csv"
    year = "season"
    [table.columns]
    shot = { is = "Y", error = "exact" }
    seen = { is = "k*X", error = "15%" }
    """
    model.require("fit")
    typed = click.get_current_context().params
    for key, flag in (("rules", "--rule"), ("without", "--without"), ("initial", "--initial")):
        if typed[key]:
            raise InputError(f"{flag} has no meaning for fit, which applies no rule and estimates the stocks. Drop it.")
    result = model.fit(mapping, keep=pairs("--set", typed["settings"]))
    if output.format in ("csv", "xlsx"):
        result = result.summary()
        tell(result.render(terminal=True))
    output.show(result)


COMMANDS = (fit,)
