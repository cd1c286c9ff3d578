"""The route to the `ipopt` program. Pyomo writes the problem and reads the answer; the program differentiates."""

import io
import os
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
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


class Executable:
    def __init__(self, program: Program) -> None:
        self.program = program

    @cached_property
    def twin(self) -> Any:
        """The program as a minimum in components of its own, which take each request in place of the user's."""
        program, twin = self.program, ConcreteModel()
        twin.x = Var(range(program.n))
        twin.p = Param(range(len(program.parameters)), initialize=0.0, mutable=True, within=Reals)
        stand_ins = {id(old): new for old, new in zip(program.variables, twin.x.values(), strict=True)}
        stand_ins |= {id(old): new for old, new in zip(program.parameters, twin.p.values(), strict=True)}
        named = [e for e in program.model.component_data_objects(Expression) if id(e) not in stand_ins]
        twin.named = Expression(range(len(named)), initialize=0.0)
        stand_ins |= {id(old): new for old, new in zip(named, twin.named.values(), strict=True)}
        copied = ExpressionReplacementVisitor(stand_ins).walk_expression
        for old, new in zip(named, twin.named.values(), strict=True):
            new.set_value(None if old.expr is None else copied(old.expr))

        twin.low, twin.high = (Param(range(program.m), initialize=0.0, mutable=True) for _ in range(2))
        bodies = [copied(constraint.to_bounded_expression()[1]) for constraint in program.constraints]
        twin.g = Constraint(range(program.m), rule=lambda _, i: (twin.low[i], bodies[i], twin.high[i]))
        # The file format needs a variable, even where a request fixes all of them.
        twin.spare = Var(bounds=(0, 0))
        gain = sum(copied(o.expr) for o in program.model.component_data_objects(Objective, active=True))
        twin.f = Objective(expr=twin.spare - program.sign * gain)
        twin.scaling_factor = Suffix(direction=Suffix.EXPORT)
        return twin

    def __call__(self, request: Request) -> Attempt:
        program, levels = self.program, request.scales.levels
        z, duals = _inside(request), np.zeros(len(levels))
        self._pose(request, z * levels[: program.n])
        with TemporaryDirectory(prefix="harvestopt-") as folder:
            problem, answer = Path(folder, "problem.nl"), Path(folder, "problem.sol")
            try:
                with problem.open("w", newline="") as file, LoggingIntercept(io.StringIO(), "pyomo"):
                    written = NLWriter().write(self.twin, file, linear_presolve=False, skip_trivial_constraints=False)
            except (ArithmeticError, ValueError, PyomoException):
                return request.answer("invalid number detected", z, duals)
            said = _run(problem, request)
            if not answer.exists():
                return request.answer(_why_not(said, request), z, duals)
            message, solution = _read(answer)

        free = np.zeros(program.n, dtype=bool)
        for j, variable in enumerate(written.variables):
            if variable is not self.twin.spare and (entry := solution.variable.get(f"v{j}")):
                place = variable.index()
                free[place], z[place] = True, entry["Value"]
                duals[place] = -sum(entry.get(name, 0) for name in _BOUND_DUALS)
        for i, constraint in enumerate(written.constraints):
            duals[program.n + constraint.index()] = -solution.constraint.get(f"c{i}", {}).get("Dual", 0)
        attempt = request.answer(message, z, duals)
        if not free.all():
            attempt.duals[: program.n][~free] = self._slopes(attempt, request.p)[~free]
        return attempt

    def _pose(self, request: Request, x: Array) -> None:
        twin, n = self.twin, self.program.n
        low, high = request.low.tolist(), request.high.tolist()
        twin.p.store_values(dict(enumerate(request.p.tolist())), check=False)
        for j, variable in twin.x.items():
            variable.bounds, variable.fixed = (low[j], high[j]), low[j] == high[j]
            variable.set_value(low[j] if variable.fixed else float(x[j]), skip_validation=True)
        for i, constraint in twin.g.items():
            twin.low[i], twin.high[i] = low[n + i], high[n + i]
            (constraint.deactivate if (low[n + i], high[n + i]) == (-np.inf, np.inf) else constraint.activate)()
        factors = (1 / np.append(request.scales.levels, request.scales.gain)).tolist()
        twin.scaling_factor.update(zip([*twin.x.values(), *twin.g.values(), twin.f], factors, strict=True))

    @np.errstate(all="ignore")
    def _slopes(self, attempt: Attempt, p: Array) -> Array:
        """The Lagrangian's gradient, which is the dual of a fixed variable. The program gives none."""
        program = self.program
        rows, columns = program.jacobian_pattern
        terms = call(program.jacobian, attempt.x, p)[0] * attempt.duals[program.n :][rows]
        return np.asarray(call(program.gradient, attempt.x, p)[0] - np.bincount(columns, terms, program.n))


def _inside(request: Request) -> Array:
    """The scaled start, off its bounds. IPOPT moves it too, but the program aborts first on the slope of √0."""
    n = len(request.x)
    z, low, high = (part[:n] / request.scales.levels[:n] for part in (request.x, request.low, request.high))
    push = min(request.options.get(name, 1e-2) for name in ("bound_push", "bound_frac")) * np.minimum(high - low, 1)
    return np.asarray(np.clip(z, low + push, high - push))


def _run(problem: Path, request: Request) -> str:
    """Run the program, and give what it has said."""
    options, program = problem.with_name("ipopt.opt"), find_program() or "ipopt"
    own = "".join(f"{name} {text}\n" for name, text in as_texts(request.options).items())
    options.write_bytes(own.encode() + (Path(request.options_file).read_bytes() if request.options_file else b""))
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


def _why_not(said: str, request: Request) -> str:
    """Why the program has left no answer."""
    # Asked for a library that it cannot load, it ends well and says nothing.
    quit_early = said.endswith("exit status 0") and (request.options_file or "linear_solver" in request.options)
    if quit_early or re.search("OPTION_INVALID|Error in second Initialize", said):
        return "invalid option"
    if "can't evaluate" in said:
        return "invalid number detected"
    last = [line.strip() for line in said.splitlines() if line.strip() and "ipopt.opt" not in line][-2:]
    return f"the ipopt program left no answer: {'; '.join(last)}"


def _read(answer: Path) -> tuple[str, Any]:
    """Pyomo calls an acceptable point optimal and drops a diverging one, so it is not shown the result's code."""
    before, _, after = answer.read_text().partition("\nobjno ")
    line, _, suffixes = after.partition("\n")
    answer.write_text(f"{before}\nobjno 0 0\n{suffixes}")
    code = int(line.split()[1]) if line else -1
    solution = ResultsReader_sol()(str(answer), suffixes=["dual", *_BOUND_DUALS]).solution(0)
    return PROGRAM_CODES.get(code, before.strip().partition("\n")[0]), solution
