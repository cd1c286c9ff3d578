"""One solve of a user's own Pyomo model, with its answer as Pyomo's results."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Suffix, SymbolMap
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.kernel.block import IBlock
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from harvestopt.errors import InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import Program
from harvestopt.numerics.solvers.request import Attempt, Scales

_ENDINGS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "limit": (SolverStatus.warning, TerminationCondition.maxIterations),
}
_RELAXED = 1e-8
"""IPOPT's own default for how far it oversteps bounds."""


def solve(model: Any, settings: Settings, *, load: bool) -> SolverResults:
    """Solve a `model` or a block. If its answer is to be `load`ed into it, a failure raises."""
    if not isinstance(model, IBlock) and not model.is_constructed():
        raise InputError("The model is abstract. Solve what its create_instance gives.")
    started, program = time.perf_counter(), Program(model, constant=True)
    attempt = _attempt(program, settings)
    if load and attempt.status != "optimal":
        error = {"infeasible": InfeasibleError, "unbounded": UnboundedError}.get(attempt.status, SolveError)
        raise error(f"IPOPT found no optimum ({attempt.message}). The model's values are unchanged.")

    results = SolverResults()
    results.problem.number_of_variables, results.problem.number_of_constraints = program.n, program.m
    solver, failed = results.solver, (SolverStatus.error, TerminationCondition.internalSolverError)
    solver.name, solver.message, solver.time = "harvestopt", attempt.message, time.perf_counter() - started
    solver.status, solver.termination_condition = _ENDINGS.get(attempt.status, failed)
    if attempt.status in ("optimal", "limit"):
        _add_solution(results, program, attempt)
        if not isinstance(model, IBlock) and not hasattr(model, "solutions"):
            model.solutions = ModelSolutions(model)
    if load and isinstance(model, IBlock):
        model.load_solution(results.solution(0))
    elif load:
        model.solutions.load_from(results)
        results.solution.clear()
        # A model from to_pyomo can tell whether one solve was enough.
        if verify := getattr(model.component("harvestopt"), "after_solve", None):
            verify(model)
    return results


def _attempt(program: Program, settings: Settings) -> Attempt:
    """Relaxed bounds keep duals bounded where the constraints leave no interior. Exact ones keep h**1.5 defined."""
    x, p, scales, options = program.start(), program.parameter_values(), None, dict(settings.options)
    if options.get("nlp_scaling_method") == "user-scaling":
        del options["nlp_scaling_method"]
        scales = _own_scales(program)
    ipopt = Ipopt(program, replace(settings, options=options))
    if "bound_relax_factor" in options:
        return ipopt.run(x, p, None, scales)
    attempt = ipopt.run(x, p, None, scales, bound_relax_factor=_RELAXED)
    # A limit on iterations holds for each attempt, but time that is spent is gone.
    is_late = attempt.status == "limit" and "time" in attempt.message
    return attempt if is_late or attempt.status in ("optimal", "unbounded") else ipopt.run(x, p, None, scales)


def _own_scales(program: Program) -> Scales:
    """Those of the model's `scaling_factor` suffixes."""
    parts: list[Any] = [*program.variables, *program.constraints, program.objective_component]
    factors = np.ones(len(parts))
    for suffix in reversed(list(program.model.component_data_objects(Suffix, active=True))):
        if suffix.local_name == "scaling_factor":
            for i, part in enumerate(parts):
                whole = part.parent_component() if hasattr(part, "parent_component") else part
                factors[i] = suffix.get(part, suffix.get(whole, factors[i]))
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise InputError("A scaling_factor is not a positive number. Mend it, or leave out nlp_scaling_method.")
    return Scales(1 / factors[:-1], 1 / factors[-1])


def _add_solution(results: SolverResults, program: Program, attempt: Attempt) -> None:
    solution = results.solution.add()
    results._smap = solution.symbol_map = symbols = SymbolMap()
    solution.status = SolutionStatus.optimal if attempt.status == "optimal" else SolutionStatus.stoppedByLimit
    solution._cuid, solution.default_variable_value = False, None
    duals = (program.sign * attempt.duals).tolist()
    for j, (variable, value) in enumerate(zip(program.variables, attempt.x.tolist(), strict=True)):
        symbols.addSymbol(variable, f"v{j}")
        side = "ipopt_zU_out" if attempt.duals[j] > 0 else "ipopt_zL_out"
        solution.variable[f"v{j}"] = {"Value": value, "ipopt_zL_out": 0, "ipopt_zU_out": 0, side: duals[j]}
    for i, constraint in enumerate(program.constraints, program.n):
        symbols.addSymbol(constraint, f"c{i}")
        solution.constraint[f"c{i}"] = {"Dual": duals[i]}
