"""The command that holds a model against its paper."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options, regimes_option
from harvestopt.cli.output import Output, output_options, plot_option
from harvestopt.errors import InputError

if TYPE_CHECKING:
    from harvestopt.api.model import Model


@click.command()
@click.option("--table", type=Path, metavar="FILE", help="Take the figures from this table, not the model's own.")
@regimes_option
@output_options
@plot_option
@partial(model_options, optional=True)
def reproduce(model: Model, table: Path | None, regimes: tuple[str, ...], output: Output) -> None:
    """Published figures beside computed ones.

    Without MODEL, it takes every bundled model that has a table of them. It exits with 1 if a figure neither
    matches nor differs for a recorded reason.
    """
    from harvestopt import load
    from harvestopt.modeling.load import bundled_models
    from harvestopt.output.spreadsheet import csv_text
    from harvestopt.published.display import COLUMNS, figure_rows, reports_text
    from harvestopt.solutions.document import json_text

    models = [model]
    if model._spec.file is None:
        if table or regimes:
            raise InputError("--table and --regime need a model. Add MODEL, or leave them out.")
        solver = model._settings
        bundled = [load(file) for file in bundled_models().values()]
        models = [m.with_solver(solver.route, options=solver.options, log=solver.log) for m in bundled]
        models = [m for m in models if m._spec.published]
    results = [m.reproduce(*regimes, table=table) for m in models]
    reports = [result._report for result in results]
    output.write(
        table=lambda: reports_text(reports),
        json=lambda: json_text([result.to_dict() for result in results]),
        csv=lambda: csv_text([COLUMNS, *(row for report in reports for row in figure_rows(report))]),
    )
    if output.plot:
        from harvestopt.published.figure import reports_sheet

        output.draw(lambda: reports_sheet(reports))
    if not all(results):
        raise click.exceptions.Exit(1)


COMMANDS = (reproduce,)
