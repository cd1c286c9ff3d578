"""Arguments in, one call, output out. Commands import the numerics late, so that --help is quick."""

import click

from harvestopt.cli import (
    browsing,
    checking,
    doctor,
    fitting,
    policy,
    quotas,
    reporting,
    reproducing,
    sensitivity,
    solving,
    sweeping,
)
from harvestopt.cli.program import Program
from harvestopt.version import __version__


@click.group(cls=Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="harvestopt")
def main() -> None:
    """How many animals of each age and sex to hunt, and what each living animal is worth.

    MODEL is a model file, or one of the names that `harvestopt models` lists.
    """


for command in (
    *solving.COMMANDS,
    *policy.COMMANDS,
    *sweeping.COMMANDS,
    *fitting.COMMANDS,
    *quotas.COMMANDS,
    *checking.COMMANDS,
    *sensitivity.COMMANDS,
    *reporting.COMMANDS,
    *reproducing.COMMANDS,
    *browsing.COMMANDS,
    *doctor.COMMANDS,
):
    main.add_command(command)
