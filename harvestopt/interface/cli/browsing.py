"""The commands that list, state, copy and examine models."""

from __future__ import annotations

import shlex
from typing import Any

import click

import harvestopt
from harvestopt.interface.cli.loading import model_options, optional_model_options
from harvestopt.interface.cli.options import (
    Texts,
    regime_option,
    regimes_option,
)
from harvestopt.interface.cli.output import Output, output_options, say
from harvestopt.interface.cli.program import main


@main.command()
@output_options
def models(output: Output) -> None:
    """List the bundled models."""
    output.show(harvestopt.list_models())


@main.command()
@click.option("--conditions", is_flag=True, help="Show the equations with the derived optimality conditions.")
@regimes_option
@output_options
@model_options
def show(model: harvestopt.Model, regimes: Texts, conditions: bool, output: Output) -> None:
    """A model's parameters, equations, rules and regimes.

    As CSV, it gives the parameter table alone. As LaTeX, a yearly model gives its equations and conditions.
    """
    if output.format == "latex" and not isinstance(model, harvestopt.Forest):
        conditions = True
    output.show(model.describe(*regimes, conditions=conditions))


@main.command()
@click.argument("name")
@click.option("--from", "source", metavar="MODEL", help="The model to copy.")
@click.option("--from-matrix", "matrix", metavar="FILE", help="A projection matrix (row: to; column: from).")
@click.option("--births", metavar="STAGE", multiple=True, help="A stage of the matrix that is born. Can repeat.")
@click.option("--from-records", "records", metavar="TABLE", multiple=True, help="Write a mapping instead. Can repeat.")
def new(name: str, **origin: Any) -> None:
    """Write an editable model and its tables: a copy, or one for a projection matrix.

    The model file is NAME.py. With --from-records it writes only NAME.toml, a mapping to fill in, for the model that
    --from names or else for the ready model that suits the headers. Nothing is ever overwritten.
    """
    origin["records"] = origin["records"] or None
    is_model = origin["records"] is None
    if is_model and (origin["source"] is None) == (origin["matrix"] is None):
        raise click.UsageError("Give either --from MODEL or --from-matrix FILE, or --from-records TABLE.")
    files, remarks = harvestopt.new_model(name, **origin)
    lines = [f"Wrote {file}" for file in files] + remarks
    if is_model:
        lines.append(f"Try: harvestopt steady {shlex.quote(str(files[0]))}")
    say("\n".join(lines) + "\n")


@main.command()
@regime_option
@output_options
@optional_model_options
def doctor(model: harvestopt.Model, regime: str | None, output: Output) -> None:
    """Try the routes to IPOPT, and examine a model.

    With MODEL, it adds IDAES's statistics and diagnostics for one regime's steady state. It exits with 1 if a
    route gives a wrong answer, or if the model has no optimum.
    """
    output.show_verdict(model.doctor(regime))
