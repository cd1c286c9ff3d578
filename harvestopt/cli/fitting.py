"""The command fit."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options
from harvestopt.cli.output import Output, output_options, plot_option, tell
from harvestopt.errors import InputError

if TYPE_CHECKING:
    from harvestopt.api.model import Model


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
    from harvestopt.fitting.display import by_year, fit_summary, parameter_rows
    from harvestopt.fitting.mapping import read_mapping
    from harvestopt.output.spreadsheet import csv_text
    from harvestopt.solutions.document import json_text

    model.require("fit")
    typed = click.get_current_context().params
    for key, flag in (("rules", "--rule"), ("without", "--without"), ("initial", "--initial")):
        if typed[key]:
            raise InputError(f"{flag} has no meaning for fit, which applies no rule and estimates the stocks. Drop it.")
    if typed["settings"]:
        names = {item.partition("=")[0].strip() for item in typed["settings"]}
        for name in names.intersection(read_mapping(model._spec, mapping).assigned):
            raise InputError(f"--set {name}: {mapping} sets {name} too, under [parameters]. Keep one of the two.")
    result = model.fit(mapping)
    found = result._found
    output.write(
        table=result.__repr__, json=lambda: json_text(result.to_dict()), csv=lambda: csv_text(parameter_rows(found))
    )
    if output.format not in ("table", "json"):
        tell(fit_summary(found))
        for name, values in by_year(found).items():
            tell(f"Warning: {name} changes by year, so the table lacks it. Add --set {name}={values} where you use it.")
    for warning in result.warnings:
        tell(f"Warning: {warning}")
    output.draw(result._sheet)


COMMANDS = (fit,)
