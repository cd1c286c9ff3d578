"""Arguments in, one call, output out. Commands import the numerics late, so that --help is quick."""

from harvestopt.interface.cli import browsing, managing, policy, reporting, solving, sweeping  # noqa: F401  (each adds its commands)
from harvestopt.interface.cli.program import main

__all__ = ["main"]
