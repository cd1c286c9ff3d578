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
    from harvestopt import Model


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
    import harvestopt

    if (table or regimes) and click.get_current_context().params["source"] is None:
        raise InputError("--table and --regime need a model. Add MODEL, or leave them out.")
    reproduction = harvestopt.reproduce(model, *regimes, table=table)
    output.show(reproduction)
    if not reproduction:
        raise click.exceptions.Exit(1)


COMMANDS = (reproduce,)
