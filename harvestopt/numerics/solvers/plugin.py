"""`SolverFactory("harvestopt")`: IPOPT for any smooth continuous Pyomo model."""

import re
from collections.abc import Mapping
from typing import Any

from pyomo.opt import OptSolver, SolverFactory, SolverResults

from harvestopt.errors import InputError, unknown
from harvestopt.numerics.solvers.availability import ROUTES, missing

_WITHOUT_EFFECT = [
    "available",
    "column_order",
    "export_defined_variables",
    "export_nonlinear_variables",
    "file_determinism",
    "io_options",
    "keepfiles",
    "linear_presolve",
    "report_timing",
    "row_order",
    "scale_model",
    "select",
    "show_section_timing",
    "skip_trivial_constraints",
    "solnfile",
    "solver_io",
    "suffixes",
    "symbolic_solver_labels",
    "use_signal_handling",
    "warmstart",
]
"""Keywords of Pyomo's `solve` that concern the files which it writes, or that change no answer."""
_AMPL = {"maxit": "max_iter", "outlev": "print_level", "halt_on_ampl_error": None, "wantsol": None, "solver": None}
"""The options that only the ipopt program has, with the library's names for them."""


@SolverFactory.register("harvestopt", doc="IPOPT with exact derivatives from CasADi")
class Plugin(OptSolver):
    """Follows Pyomo's `ipopt` interface, except that a failed solve raises unless `load_solutions=False`.

    A mistake in the model, such as a variable that is fixed outside its bounds, always raises.
    """

    def __init__(self, options: Mapping[str, Any] | None = None, route: str = "bundled", **_: Any) -> None:
        super().__init__(type="harvestopt", options=options)
        self.route = route

    def has_capability(self, cap: str) -> bool:
        return cap in ("linear", "quadratic_objective", "quadratic_constraint")

    def available(self, exception_flag: bool = True) -> bool:
        return self.route in ROUTES and not missing(self.route)

    def version(self) -> tuple[int, ...] | None:
        from harvestopt.numerics.solvers.probe import probe

        if found := re.search(r"(\d+)\.(\d+)\.(\d+)", probe(self.route, {}).version):
            return (*map(int, found.groups()), 0)
        return None

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        logfile: Any = None,
        **others: Any,
    ) -> SolverResults:
        """Solve a model or a block. The arguments are those of Pyomo's `ipopt`."""
        from harvestopt.numerics.solvers.ipopt import Settings
        from harvestopt.numerics.solvers.pyomo_model import solve

        for name in others.keys() - _WITHOUT_EFFECT:
            own = ["tee", "load_solutions", "options", "options_string", "timelimit", "logfile"]
            raise InputError(unknown("keyword of solve", name, [*own, *_WITHOUT_EFFECT]))
        from_string = OptSolver(type=self.type)
        from_string.set_options(options_string)
        chosen: dict[str, Any] = {}
        if timelimit:
            chosen["max_wall_time"] = timelimit
        if logfile:
            chosen |= {"output_file": logfile, "file_print_level": 5}
        for name, value in {**self.options, **(options or {}), **from_string.options}.items():
            if own_name := _AMPL.get(name, name.removeprefix("OF_")):
                chosen[own_name] = value
        return solve(model, Settings(self.route, chosen, tee), load=load_solutions)
