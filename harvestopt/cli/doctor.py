"""The command that examines the installation and a model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import click

from harvestopt.cli.options import model_options, regime_option
from harvestopt.cli.output import Output, output_options

if TYPE_CHECKING:
    from harvestopt.api.model import Model


@click.command()
@regime_option
@output_options
@partial(model_options, optional=True)
def doctor(model: Model, regime: str | None, output: Output) -> None:
    """Try the routes to IPOPT, and examine a model.

    With MODEL, it adds IDAES's statistics and diagnostics for one regime's steady state. It exits with 1 if a
    route gives a wrong answer, or if the model has no optimum.
    """
    from harvestopt.diagnosis.display import doctor_csv, doctor_data, doctor_text
    from harvestopt.diagnosis.doctor import diagnose, versions
    from harvestopt.solutions.document import json_text
    from harvestopt.solvers.probe import probe_routes

    diagnosis = diagnose(model._study(regime)) if model._spec.regimes else None
    probes = probe_routes({}) if diagnosis else probe_routes(model._settings.options, model._settings.log)
    report = (versions(), probes, diagnosis)
    output.write(
        table=lambda: doctor_text(*report),
        json=lambda: json_text(doctor_data(*report)),
        csv=lambda: doctor_csv(*report),
    )
    if any(probe.status == "failed" for probe in probes) or (diagnosis and diagnosis.failure):
        raise click.exceptions.Exit(1)


COMMANDS = (doctor,)
