"""One solve of a user's own Pyomo model, with its answer as Pyomo's results."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Objective, Suffix, SymbolMap
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.kernel.block import IBlock
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from harvestopt.errors import InfeasibleError, InputError, SolveError, UnboundedError
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import Program, WholeProgram
from harvestopt.numerics.solvers.request import Attempt, Scales

_ENDINGS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "limit": (SolverStatus.warning, TerminationCondition.maxIterations),
}
_FAILED = (SolverStatus.error, TerminationCondition.internalSolverError)
_SOLUTION_STATUSES = {"optimal": SolutionStatus.optimal, "limit": SolutionStatus.stoppedByLimit}
"""The endings that leave a solution to load."""
_RELAXED = 1e-8
"""IPOPT's own default for how far it oversteps bounds."""


def solve(model: Any, settings: Settings, *, load: bool) -> SolverResults:
    """Solve a `model` or a block. With `load`, the answer is put into it, and a failure raises."""
    is_kernel = isinstance(model, IBlock)
    if not is_kernel and not model.is_constructed():
        raise InputError("The model is abstract. Solve what its create_instance gives.")
    started = time.perf_counter()
    program = WholeProgram(model, constant=True)
    attempt = _attempt(program, settings)
    if load and attempt.status != "optimal":
        error = {"infeasible": InfeasibleError, "unbounded": UnboundedError}.get(attempt.status, SolveError)
        raise error(f"IPOPT found no optimum ({attempt.message}). The model's values are unchanged.")

    results = SolverResults()
    results.problem.number_of_variables = program.n
    results.problem.number_of_constraints = program.m
    solver = results.solver
    solver.name = "harvestopt"
    solver.message = attempt.message
    solver.time = time.perf_counter() - started
    solver.status, solver.termination_condition = _ENDINGS.get(attempt.status, _FAILED)
    if attempt.status not in _SOLUTION_STATUSES:
        return results
    _add_solution(results, program, attempt)
    if is_kernel:
        if load:
            model.load_solution(results.solution(0))
        return results
    # Pyomo's own solvers give a block its `solutions` in the same way.
    if not hasattr(model, "solutions"):
        model.solutions = ModelSolutions(model)
    if load:
        model.solutions.load_from(results)
        results.solution.clear()
        # A model from to_pyomo can tell whether one solve was enough.
        if verify := getattr(model.component("harvestopt"), "after_solve", None):
            verify()
    return results


def _attempt(program: Program, settings: Settings) -> Attempt:
    """Solve with relaxed bounds, and with exact ones if that fails.

    Relaxed bounds keep the duals bounded where the constraints leave no interior. Exact ones keep h**1.5 defined.
    """
    options = dict(settings.options)
    scales = None
    if options.get("nlp_scaling_method") == "user-scaling":
        del options["nlp_scaling_method"]
        scales = _own_scales(program)
    run = partial(Ipopt(program, replace(settings, options=options)).run, program.start(), program.parameter_values())
    attempt = run(None, scales, bound_relax_factor=_RELAXED)
    # A limit on iterations holds for each attempt, but time that is spent is gone.
    is_late = attempt.status == "limit" and "time" in attempt.message
    if is_late or attempt.status in ("optimal", "unbounded") or "bound_relax_factor" in options:
        return attempt
    return run(None, scales)


def _own_scales(program: Program) -> Scales:
    """The scales that the model's `scaling_factor` suffixes give."""
    objective = next(program.model.component_data_objects(Objective, active=True), None)
    parts: list[Any] = [*program.variables, *program.constraints, objective]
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
    """Put an `attempt` into the `results`, in the form that Pyomo's `ipopt` interface gives it."""
    solution = results.solution.add()
    solution.symbol_map = symbols = SymbolMap()
    # Every solver interface hands its map to `solutions.load_from` under this name. Pyomo has no public way.
    results._smap = symbols
    solution.status = _SOLUTION_STATUSES[attempt.status]
    solution.default_variable_value = None
    duals = (program.sign * attempt.duals).tolist()
    for j, (variable, value) in enumerate(zip(program.variables, attempt.x.tolist(), strict=True)):
        symbols.addSymbol(variable, f"v{j}")
        side = "ipopt_zU_out" if attempt.duals[j] > 0 else "ipopt_zL_out"
        solution.variable[f"v{j}"] = {"Value": value, "ipopt_zL_out": 0, "ipopt_zU_out": 0, side: duals[j]}
    for i, constraint in enumerate(program.constraints, program.n):
        symbols.addSymbol(constraint, f"c{i}")
        solution.constraint[f"c{i}"] = {"Dual": duals[i]}
