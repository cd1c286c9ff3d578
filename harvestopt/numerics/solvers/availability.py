"""Which routes to IPOPT this installation has, and how to get the others."""

import os
import shutil
import sys
from importlib import import_module
from pathlib import Path

ROUTES = ("bundled", "cyipopt", "executable")


def find_program() -> str | None:
    """The `ipopt` on PATH, or else that of this Python's environment, which need not be activated."""
    beside = [Path(sys.executable).parent, Path(sys.prefix, "Library", "bin")]
    return shutil.which("ipopt") or shutil.which("ipopt", path=os.pathsep.join(map(str, beside)))


def missing(route: str) -> str:
    """What a `route` lacks and how to get it. The text is empty if the route can be used."""
    if route == "executable" and not find_program():
        return _advice("There is no ipopt program on PATH or beside this Python", "ipopt")
    if route == "cyipopt":
        try:
            import_module("cyipopt")
        except (ImportError, OSError, ValueError) as error:  # ValueError: built for another NumPy.
            return _advice(f"The package cyipopt cannot be imported ({error})", "cyipopt")
    return ""


def _advice(cause: str, package: str) -> str:
    return (
        f"{cause}. In a conda environment, get it with `conda install -c conda-forge {package}`, "
        "or create one from the project's environment.yml."
    )
