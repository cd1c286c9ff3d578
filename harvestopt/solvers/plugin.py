"""`SolverFactory("harvestopt")`: IPOPT for any smooth continuous Pyomo model."""

from collections.abc import Mapping
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.opt import SolutionStatus, SolverFactory, SolverResults, SolverStatus, TerminationCondition

from harvestopt.errors import InfeasibleError, SolveError, UnboundedError
from harvestopt.solvers.availability import ROUTES, missing


@SolverFactory.register("harvestopt", doc="IPOPT with exact derivatives from CasADi")
class Plugin:
    """Follows Pyomo's `ipopt` interface, except that a failed solve raises unless `load_solutions=False`."""

    name = "harvestopt"

    def __init__(self, options: Mapping[str, Any] | None = None, route: str = "bundled", **_: Any) -> None:
        self.options = Bunch(**(options or {}))
        self.route = route

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return self.route in ROUTES and not missing(self.route)

    def license_is_valid(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        **_: Any,
    ) -> SolverResults:
        from pyomo.core import SymbolMap

        from harvestopt.solvers.ipopt import Ipopt, Settings
        from harvestopt.solvers.program import Program

        settings = Settings(self.route, {**self.options, **(options or {})}, tee)
        program = Program(model)
        attempt = Ipopt(program, settings).run(program.start(), program.parameter_values())
        solved = attempt.status == "optimal"
        if load_solutions and not solved:
            error = {"infeasible": InfeasibleError, "unbounded": UnboundedError}.get(attempt.status, SolveError)
            raise error(f"IPOPT found no optimum ({attempt.message}). The model's values are unchanged.")

        results = SolverResults()
        results.solver.name = self.name
        results.solver.message = attempt.message
        results.solver.status = SolverStatus.ok if solved else SolverStatus.warning
        # Pyomo has the same words for an optimal, an infeasible and an unbounded problem.
        results.solver.termination_condition = getattr(TerminationCondition, attempt.status, TerminationCondition.other)
        if not solved:
            return results

        results._smap = symbols = SymbolMap()
        solution = results.solution.add()
        solution.status = SolutionStatus.optimal
        solution._cuid = False
        duals = (program.sign * attempt.duals).tolist()
        for j, (variable, value) in enumerate(zip(program.variables, attempt.x.tolist(), strict=True)):
            symbols.addSymbol(variable, f"v{j}")
            side = "ipopt_zU_out" if attempt.duals[j] > 0 else "ipopt_zL_out"
            solution.variable[f"v{j}"] = {"Value": value, "ipopt_zL_out": 0, "ipopt_zU_out": 0, side: duals[j]}
        for i, constraint in enumerate(program.constraints, program.n):
            symbols.addSymbol(constraint, f"c{i}")
            solution.constraint[f"c{i}"] = {"Dual": duals[i]}
        if load_solutions:
            model.solutions.load_from(results)
            results.solution.clear()
            # A model from to_pyomo can tell whether one solve was enough.
            if verify := getattr(model.component("harvestopt"), "after_solve", None):
                verify(model)
        return results
