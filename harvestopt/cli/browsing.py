"""The commands that solve nothing: models, show and new."""

from __future__ import annotations

import shlex
from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options, regimes_option
from harvestopt.cli.output import Output, output_options, say

if TYPE_CHECKING:
    from harvestopt import Model


@click.command()
@output_options
def models(output: Output) -> None:
    """List the bundled models."""
    from harvestopt import list_models

    output.show(list_models())


@click.command()
@click.option("--conditions", is_flag=True, help="Show the equations with the derived optimality conditions.")
@regimes_option
@output_options
@model_options
def show(model: Model, regimes: tuple[str, ...], conditions: bool, output: Output) -> None:
    """A model's parameters, equations, rules and regimes.

    As CSV, it gives the parameter table alone. As LaTeX, a yearly model gives its equations and conditions.
    """
    from harvestopt import Forest

    conditions = conditions or (output.format == "latex" and not isinstance(model, Forest))
    output.show(model.describe(*regimes, conditions=conditions))


@click.command()
@click.argument("name")
@click.option("--from", "source", metavar="MODEL", help="The model to copy.")
@click.option("--from-matrix", "matrix", metavar="FILE", help="A projection matrix (row: to; column: from).")
def new(name: str, source: str | None, matrix: str | None) -> None:
    """Write an editable model and its tables: a copy, or one for a projection matrix.

    The model file is NAME.py. Nothing is ever overwritten.
    """
    from harvestopt import new_model

    if (source is None) == (matrix is None):
        raise click.UsageError("Give either --from MODEL or --from-matrix FILE.")
    files, remarks = new_model(name, source=source, matrix=matrix)
    lines = [*(f"Wrote {file}" for file in files), *remarks, f"Try: harvestopt steady {shlex.quote(str(files[0]))}"]
    say("\n".join(lines) + "\n")


COMMANDS = (models, show, new)
