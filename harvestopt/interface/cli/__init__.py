"""The command line. Each command reads its arguments, makes one call of the public API, and writes the result.

The numerical libraries are imported only when a command runs, so that --help is quick.
"""

from harvestopt.interface.cli import browsing, managing, reporting, solving, sweeping  # noqa: F401  (each adds its commands)
from harvestopt.interface.cli.program import main

__all__ = ["main"]
