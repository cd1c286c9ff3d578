"""The commands that solve nothing: models, show and new."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options, regimes_option
from harvestopt.cli.output import Output, output_options, outputs, say
from harvestopt.errors import InputError
from harvestopt.files import write_all

if TYPE_CHECKING:
    from harvestopt.api.model import Model


@click.command()
@output_options
def models(output: Output) -> None:
    """List the bundled models."""
    from harvestopt import load
    from harvestopt.modeling.load import bundled_models
    from harvestopt.output.layout import glossary
    from harvestopt.output.spreadsheet import csv_text
    from harvestopt.solutions.document import json_text

    specs = {name: load(file)._spec for name, file in bundled_models().items()}
    rows = [(name, " ".join(s.doc.split("\n\n")[0].split()), list(s.regimes)) for name, s in specs.items()]
    output.write(
        table=lambda: glossary([(name, f"{doc} Regimes: {', '.join(names)}.") for name, doc, names in rows]),
        json=lambda: json_text([{"model": name, "doc": doc, "regimes": names} for name, doc, names in rows]),
        csv=lambda: csv_text([("model", "doc", "regimes"), *((n, doc, " ".join(r)) for n, doc, r in rows)]),
    )


@click.command()
@click.option("--conditions", is_flag=True, help="Show the equations with the derived optimality conditions.")
@regimes_option
@outputs("latex")
@model_options
def show(model: Model, regimes: tuple[str, ...], conditions: bool, output: Output) -> None:
    """A model's parameters, equations, rules and regimes.

    As CSV, it gives the parameter table alone. As LaTeX, it gives the equations and conditions.
    """
    from harvestopt.description.describe import describe, description_text, parameters_csv
    from harvestopt.modeling.problem import pose
    from harvestopt.output.spreadsheet import csv_text
    from harvestopt.solutions.document import json_text

    if conditions or output.format == "latex":
        from harvestopt.description.mathematics import conditions_latex, conditions_rows, conditions_text

        problems = [model._study(name).problem for name in regimes or [None]]
        output.write(
            table=lambda: conditions_text(problems),
            latex=lambda: conditions_latex(problems),
            json=lambda: json_text(conditions_rows(problems)),
            csv=lambda: csv_text(
                [("regime", "section", "text", "latex"), *map(dict.values, conditions_rows(problems))]
            ),
        )
        return
    description = describe([pose(model._spec, name) for name in regimes or model._spec.regimes])
    output.write(
        table=lambda: description_text(description),
        json=lambda: json_text(description),
        csv=lambda: parameters_csv(description),
    )


@click.command()
@click.argument("name")
@click.option("--from", "source", metavar="MODEL", help="The model to copy.")
@click.option("--from-matrix", "matrix", metavar="FILE", help="A projection matrix (row: to; column: from).")
def new(name: str, source: str | None, matrix: str | None) -> None:
    """Write an editable model and its tables: a copy, or one for a projection matrix.

    The model file is NAME.py. Nothing is ever overwritten.
    """
    from harvestopt.modeling.copy import copy_model
    from harvestopt.modeling.matrix import model_texts, read_projection

    if (source is None) == (matrix is None):
        raise click.UsageError("Give either --from MODEL or --from-matrix FILE.")
    if Path(name).name.strip() in ("", "..", ".py") or name.endswith("/"):
        raise InputError(f"{name!r} cannot name a model file. Give a name such as my_herd.")
    target = Path(name if name.endswith(".py") else f"{name}.py")
    projection = read_projection(matrix) if matrix else None
    texts = model_texts(projection, target) if projection else copy_model(source or "", target)
    write_all(texts)
    lines = [*(f"Wrote {path}" for path in texts), *(projection.remarks if projection else ())]
    say("\n".join([*lines, f"Try: harvestopt steady {shlex.quote(str(target))}\n"]))


COMMANDS = (models, show, new)
