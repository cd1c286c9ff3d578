"""Try each route to IPOPT on a problem whose answer is known."""

import re
from collections.abc import Mapping
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from pyomo.core import ConcreteModel, Constraint, Objective, Var, maximize, sqrt

from harvestopt.errors import InputError
from harvestopt.numerics.solvers.availability import ROUTES, missing
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import WholeProgram

PROBLEM = "max sqrt(x) subject to x <= 4"
BEST = 4.0
DUAL = 0.25
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Probe:
    """How one route fared: the dual that it gave, the IPOPT that ran, and what to do if it failed."""

    route: str
    status: Literal["ok", "missing", "failed"]
    dual: float | None = None
    version: str = ""
    note: str = ""


def probe_routes(options: Mapping[str, Any], log: bool = False) -> list[Probe]:
    """Try every route with the user's IPOPT `options`. With `log`, IPOPT's log is shown."""
    return [_probe_apart(route, options, log) for route in ROUTES]


def _probe_apart(route: str, options: Mapping[str, Any], log: bool) -> Probe:
    """bundled and cyipopt share the IPOPT library that a process loads first, so each gets a process of its own."""
    if route == "executable" or not find_spec("cyipopt"):
        return probe(route, options, log)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        try:
            return pool.submit(probe, route, options, log).result()
        except BrokenExecutor:
            return Probe(route, "failed", note="It crashed its process. Install it again.")


def probe(route: str, options: Mapping[str, Any], log: bool = False) -> Probe:
    """Try one `route` in this process."""
    if advice := missing(route):
        return Probe(route, "missing", note=advice)
    model = ConcreteModel()
    model.x = Var(bounds=(0, None), initialize=1)
    model.cap = Constraint(expr=model.x <= BEST)
    model.gain = Objective(expr=sqrt(model.x), sense=maximize)
    program = WholeProgram(model)
    # Only the log tells which IPOPT has run. Windows cannot delete it while the solver holds it open.
    with TemporaryDirectory(prefix="harvestopt-", ignore_cleanup_errors=True) as folder:
        file = Path(folder, "log")
        file.touch()
        settings = Settings(route, {"output_file": file, "file_print_level": 5, **options}, log)
        try:
            attempt = Ipopt(program, settings).run(program.start(), program.parameter_values())
        except (InputError, RuntimeError) as error:
            if options and isinstance(error, InputError):
                raise
            return Probe(route, "failed", note=str(error))
        found = re.search(r"version (\S+), running with linear solver (.*?)\.?$", file.read_text(), re.MULTILINE)
    version = ""
    if found:
        version = f"IPOPT {found[1]}, {found[2]}"
    if attempt.status != "optimal":
        return Probe(route, "failed", None, version, f"IPOPT found no optimum ({attempt.message}).")
    x = attempt.x[0]
    dual = float(attempt.duals[-1])
    if abs(x / BEST - 1) <= _TOLERANCE and abs(dual / DUAL - 1) <= _TOLERANCE:
        return Probe(route, "ok", dual, version)
    note = f"It gives x = {x:.7g} and the dual {dual:.7g}, not {BEST:g} and {DUAL:g}. Use another route."
    return Probe(route, "failed", dual, version, note)
