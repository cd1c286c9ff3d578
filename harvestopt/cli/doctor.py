"""The command that examines the installation and a model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options, regime_option
from harvestopt.cli.output import Output, output_options

if TYPE_CHECKING:
    from harvestopt import Model


@click.command()
@regime_option
@output_options
@partial(model_options, optional=True)
def doctor(model: Model, regime: str | None, output: Output) -> None:
    """Try the routes to IPOPT, and examine a model.

    With MODEL, it adds IDAES's statistics and diagnostics for one regime's steady state. It exits with 1 if a
    route gives a wrong answer, or if the model has no optimum.
    """
    diagnostics = model.doctor(regime)
    output.show(diagnostics)
    if not diagnostics:
        raise click.exceptions.Exit(1)


COMMANDS = (doctor,)
