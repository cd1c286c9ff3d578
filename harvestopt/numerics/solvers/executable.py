"""The route to the `ipopt` program. Pyomo writes the problem and reads the answer; the program differentiates."""

import io
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Param, Reals, Suffix, Var
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.opt.plugins.sol import ResultsReader_sol
from pyomo.repn.plugins.nl_writer import NLWriter

from harvestopt.errors import InputError
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.availability import find_program
from harvestopt.numerics.solvers.options import FILE, as_texts
from harvestopt.numerics.solvers.program import Program
from harvestopt.numerics.solvers.request import PROGRAM_CODES, Attempt, Request

_BOUND_DUALS = ("ipopt_zL_out", "ipopt_zU_out")


@dataclass(eq=False)
class Executable:
    """Solves a program that was compiled from a whole ConcreteModel."""

    program: Program

    @cached_property
    def twin(self) -> Any:
        """The program as a minimum, in a ConcreteModel of its own. Requests change it, and never the user's model."""
        program = self.program
        parameters = ComponentSet(program.parameters)
        named = [each for each in program.model.component_data_objects(Expression) if each not in parameters]
        twin = ConcreteModel()
        twin.x = Var(range(program.n))
        twin.p = Param(range(len(parameters)), initialize=0.0, mutable=True, within=Reals)
        twin.named = Expression(range(len(named)), initialize=0.0)
        originals = [*program.variables, *program.parameters, *named]
        copies = [*twin.x.values(), *twin.p.values(), *twin.named.values()]
        copied = ExpressionReplacementVisitor(dict(zip(map(id, originals), copies, strict=True))).walk_expression
        for i, original in enumerate(named):
            twin.named[i] = copied(original.expr)

        twin.low, twin.high = (Param(range(program.m), initialize=0.0, mutable=True) for _ in range(2))
        bodies = [copied(constraint.to_bounded_expression()[1]) for constraint in program.constraints]
        twin.g = Constraint(range(program.m), rule=lambda _, i: (twin.low[i], bodies[i], twin.high[i]))
        # The file format needs a variable, even where a request fixes all of them.
        twin.spare = Var(bounds=(0, 0))
        gain = sum(copied(each.expr) for each in program.model.component_data_objects(Objective, active=True))
        twin.f = Objective(expr=twin.spare - program.sign * gain)
        twin.scaling_factor = Suffix(direction=Suffix.EXPORT)
        return twin

    def __call__(self, request: Request) -> Attempt:
        n = self.program.n
        z = _inside(request)
        duals = np.zeros_like(request.low)
        self._pose(request, z * request.scales.levels[:n])
        with TemporaryDirectory(prefix="harvestopt-") as folder:
            problem = Path(folder, "problem.nl")
            answer = problem.with_suffix(".sol")
            try:
                with problem.open("w", newline="") as file, LoggingIntercept(io.StringIO(), "pyomo"):
                    written = NLWriter().write(self.twin, file, linear_presolve=False, skip_trivial_constraints=False)
            except (ArithmeticError, ValueError, PyomoException):
                return request.answer("invalid number detected", z, duals)
            said = _run(problem, request)
            if not answer.exists():
                return request.answer(_why_no_answer(said, request), z, duals)
            message, solution = _read(answer)

        unsolved = set(range(n))
        for j, variable in enumerate(written.variables):
            if variable is not self.twin.spare and (entry := solution.variable.get(f"v{j}")):
                place = variable.index()
                unsolved.remove(place)
                z[place] = entry["Value"]
                duals[place] = -sum(entry.get(name, 0) for name in _BOUND_DUALS)
        for i, constraint in enumerate(written.constraints):
            duals[n + constraint.index()] = -solution.constraint.get(f"c{i}", {}).get("Dual", 0)
        attempt = request.answer(message, z, duals)
        if fixed := list(unsolved):
            # The program gives no dual for a fixed variable. It is the slope of the Lagrangian.
            attempt.duals[fixed] = call(self.program.rows, attempt.x, attempt.duals[n:], request.p)[0][fixed]
        return attempt

    def _pose(self, request: Request, x: Array) -> None:
        """Give the `twin` the numbers of a `request`, and the start `x`."""
        twin = self.twin
        bounds = np.column_stack([request.low, request.high]).tolist()
        twin.p.store_values(dict(enumerate(request.p.tolist())), check=False)
        for variable, start, (low, high) in zip(twin.x.values(), x.tolist(), bounds, strict=False):
            variable.bounds = (low, high)
            variable.fixed = low == high
            variable.set_value(min(max(start, low), high), skip_validation=True)
        for i, (low, high) in enumerate(bounds[len(x) :]):
            twin.low[i] = low
            twin.high[i] = high
            if low == -np.inf and high == np.inf:
                twin.g[i].deactivate()
            else:
                twin.g[i].activate()
        factors = (1 / np.append(request.scales.levels, request.scales.gain)).tolist()
        twin.scaling_factor.update(zip([*twin.x.values(), *twin.g.values(), twin.f], factors, strict=True))


def _inside(request: Request) -> Array:
    """The scaled start, moved off its bounds. IPOPT would move it too, but the program aborts first at √0."""
    n = len(request.x)
    z, low, high = (part[:n] / request.scales.levels[:n] for part in (request.x, request.low, request.high))
    push = min(request.options.get(name, 1e-2) for name in ("bound_push", "bound_frac")) * np.minimum(high - low, 1)
    return np.clip(z, low + push, high - push)


def _run(problem: Path, request: Request) -> str:
    """Run the program on the file `problem`, and return what it has printed."""
    program = find_program() or "ipopt"
    options = problem.with_name("ipopt.opt")
    content = "".join(f"{name} {text}\n" for name, text in as_texts(request.options).items()).encode()
    if request.options_file:
        content += Path(request.options_file).read_bytes()
    options.write_bytes(content)
    try:
        child = subprocess.Popen(
            [program, str(problem), "-AMPL"],
            # Threads cost a problem this sparse far more than they save.
            env={"OMP_NUM_THREADS": "1", **os.environ, "ipopt_options": f'{FILE}="{options}"'},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
    except OSError as error:
        raise InputError(f"Cannot run {program}: {error.strerror}. Install it again, or use another solver.") from None
    lines = []
    with child:
        try:
            for line in child.stdout or ():
                sys.stdout.write(line)
                lines.append(line)
        except BaseException:
            child.kill()
            raise
    return "".join(lines) + f"\nexit status {child.returncode}"


def _why_no_answer(said: str, request: Request) -> str:
    """The return status of a program that has left no answer, from what it has `said`."""
    # Asked for a library that it cannot load, it ends well and says nothing.
    quit_early = said.endswith("exit status 0") and (request.options_file or "linear_solver" in request.options)
    if quit_early or re.search("OPTION_INVALID|Error in second Initialize", said):
        return "invalid option"
    if "can't evaluate" in said:
        return "invalid number detected"
    last = [line.strip() for line in said.splitlines() if line.strip() and "ipopt.opt" not in line][-2:]
    return f"the ipopt program left no answer: {'; '.join(last)}"


def _read(answer: Path) -> tuple[str, Any]:
    """The return status and the solution in the file `answer`.

    Pyomo calls an acceptable point optimal and drops a diverging one, so the status code is hidden from it.
    """
    before, _, after = answer.read_text().partition("\nobjno ")
    line, _, suffixes = after.partition("\n")
    answer.write_text(f"{before}\nobjno 0 0\n{suffixes}")
    code = int(line.split()[1]) if line else -1
    solution = ResultsReader_sol()(str(answer), suffixes=["dual", *_BOUND_DUALS]).solution(0)
    return PROGRAM_CODES.get(code, before.strip().partition("\n")[0]), solution
