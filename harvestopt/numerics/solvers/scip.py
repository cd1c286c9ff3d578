"""An upper bound on a compiled program's maximum over a box, by SCIP's spatial branch and bound.

SCIP stops when its bound is within a given gap of its best point, or at a deadline. It gets the program in scaled
variables, since it stalls when they are far from 1.
"""

import operator
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from math import inf
from threading import Thread
from time import monotonic
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.errors import InputError, SolveError
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.program import Program
from harvestopt.numerics.solvers.request import Scales

_LARGEST = 300
"""A part with more terms than this gets a variable of its own. Written out, nested parts grow exponentially."""
_DEGREE = 3
"""So does a polynomial of a higher degree, whose bounds weaken as it is multiplied out."""
_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


@dataclass(frozen=True, eq=False)
class Outcome:
    """How SCIP's search ended."""

    bound: float
    """It is inf if SCIP has none yet, and -inf if it holds the program to be infeasible."""
    x: Array | None
    """The best point that SCIP knows. It obeys the constraints only to SCIP's tolerance."""
    timed_out: bool


def library() -> Any:
    """The module `pyscipopt`, which is an optional dependency."""
    try:
        import pyscipopt
    except ImportError as error:
        raise InputError(
            'A certificate needs PySCIPOpt, which is missing. Install the extra "certify", or run: '
            "pip install pyscipopt"
        ) from error
    return pyscipopt


def upper_bound(
    program: Program, x: Array, p: Array, box: tuple[Array, Array], scales: Scales, gap: float, deadline: float
) -> Outcome:
    """Search from the incumbent x until the bound is within `gap` times `scales.gain` of the best point.

    The box runs over the variables and then the constraints. The deadline is a reading of `time.monotonic`.
    """
    scip = library().Model()
    scip.hideOutput()
    n = program.n
    levels = scales.levels
    low, high = ((ends / levels).tolist() for ends in box)
    writer = _Writer(scip)
    variables = list(map(writer.variable, x / levels[:n], low, high))
    symbols = ca.SX.sym("x", n)
    # With numbers for p, CasADi folds the constants and drops whatever they multiply by 0.
    gain, *rows = writer.write(ca.vertcat(*program.values(symbols, p)), symbols, variables, levels[:n], x)
    for i, row in enumerate(rows, n):
        writer.constrain(row * (1 / levels[i]), low[i], high[i])
    objective = writer.variable(program.objective(x, p) / scales.gain)
    writer.constrain(gain * (1 / scales.gain) - objective, 0, inf)
    scip.setObjective(objective, "maximize")

    incumbent = scip.createSol()
    for variable, value in writer.incumbent:
        scip.setSolVal(incumbent, variable, value)
    scip.addSol(incumbent)
    scip.setParams(
        {
            "limits/absgap": gap,
            "limits/gap": gap,
            "limits/time": min(max(deadline - monotonic(), 0), 1e20),
            "numerics/feastol": 1e-7,
            # Otherwise SCIP asks its LP solver for tolerances that it lacks, and the solver prints complaints.
            "constraints/nonlinear/tightenlpfeastol": False,
            "propagating/obbt/dualfeastol": 1e-7,
            "misc/catchctrlc": False,
        }
    )
    _optimize(scip)
    bound = scip.getDualbound()
    if scip.isInfinity(abs(bound)):
        bound *= inf
    best = None
    if scip.getNSols():
        best = levels[:n] * [scip.getBestSol()[variable] for variable in variables]
    return Outcome(bound * scales.gain, best, scip.getStatus() == "timelimit")


def _optimize(scip: Any) -> None:
    """SCIP runs in a thread, so that Python still hears Ctrl-C.

    A thread pool would not do: a Ctrl-C during its `submit` leaves SCIP running, with no future to wait for.
    """
    run: Future[None] = Future()

    def work() -> None:
        try:
            run.set_result(scip.optimizeNogil())
        except Exception as error:
            run.set_exception(error)

    thread = Thread(target=work, daemon=True)
    try:
        thread.start()
        while not run.done():
            wait([run], 0.1)
    finally:
        while thread.ident and not run.done():
            scip.interruptSolve()
            wait([run], 0.1)
    if error := run.exception():
        raise SolveError(f"SCIP gave up ({error}). Try a smaller box, or solve without a certificate.") from error


def _operations() -> dict[str, Callable[..., Any]]:
    """SCIP's counterpart of each of CasADi's operations, by name."""
    scip = library()

    def power(base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float):
            return scip.scip.buildGenExprObj(base) ** exponent
        if isinstance(base, float):
            return scip.exp(exponent * float(np.log(base)))
        return scip.exp(exponent * scip.log(base))

    return {
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
        **{name: getattr(scip, name) for name in ("exp", "log", "sqrt", "sin", "cos")},
        "div": operator.truediv,
        "inv": lambda a: 1 / a,
        "expm1": lambda a: scip.exp(a) - 1,
        "twice": lambda a: 2 * a,
        "sq": lambda a: power(a, 2.0),
        "pow": power,
        "constpow": power,
        "fabs": abs,
        # Only the guards compare, to mask the points at which a term is singular. A bound needs no mask.
        "eq": lambda a, b: 0.0,
        "lt": lambda a, b: 1.0,
        "not": lambda a: float(not a),
        "and": lambda a, b: float(a and b),
        "or": lambda a, b: float(a or b),
        "if_else_zero": lambda test, a: a if test else 0.0,
    }


def _finite(bound: float) -> float | None:
    """SCIP wants None for an infinite bound."""
    if abs(bound) == inf:
        return None
    return bound


class _Writer:
    """Writes CasADi expressions into a SCIP model, and keeps each variable's value at the incumbent."""

    def __init__(self, scip: Any) -> None:
        self.scip = scip
        self.incumbent: list[tuple[Any, float]] = []

    def variable(self, value: float, low: float = -inf, high: float = inf) -> Any:
        """Add a variable, whose `value` is that at the incumbent."""
        variable = self.scip.addVar(lb=_finite(low), ub=_finite(high))
        self.incumbent.append((variable, float(value)))
        return variable

    def constrain(self, expr: Any, low: float, high: float) -> None:
        """Add the constraint low ≤ expr ≤ high."""
        if low > -inf or high < inf:
            lib = library()
            self.scip.addCons(lib.ExprCons(lib.Expr() + expr, _finite(low), _finite(high)))

    def write(self, column: ca.SX, symbols: ca.SX, variables: list[Any], levels: Array, x: Array) -> list[Any]:
        """The `column`'s entries, with each of `symbols` replaced by its level times its variable."""
        tape = ca.Function("tape", [symbols], [ca.cse(column)])
        operations = _operations()
        nodes = tape.instructions_sx()
        entries: list[Any] = [0.0] * column.numel()
        # Each of CasADi's registers holds an expression, and the number of its terms.
        work: dict[int, tuple[Any, int]] = {}
        for k in range(tape.n_instructions()):
            name = _NAMES[tape.instruction_id(k)]
            sources = tape.instruction_input(k)
            target = tape.instruction_output(k)[-1]
            if name == "const":
                work[target] = tape.instruction_constant(k), 1
            elif name == "input":
                work[target] = float(levels[sources[1]]) * variables[sources[1]], 1
            elif name == "output":
                entries[target] = work[sources[0]][0]
            elif name in operations:
                arguments, counts = zip(*(work[source] for source in sources), strict=True)
                expr = operations[name](*arguments)
                count = max(sum(counts), len(getattr(expr, "terms", ())))
                if count > _LARGEST or (hasattr(expr, "terms") and expr.degree() > _DEGREE):
                    at = call(ca.Function("part", [symbols], [nodes[k]]), [x, levels, levels / 2])[0][:, 0]
                    size = float(np.abs(at[np.isfinite(at)]).max(initial=0)) or 1.0
                    part = self.variable(at[0] / size)
                    self.constrain(expr * (1 / size) - part, 0, 0)
                    expr = size * part
                    count = 1
                work[target] = expr, count
            else:
                raise InputError(
                    f"The model uses {name}, which SCIP lacks, so that there can be no certificate. "
                    "Write it with powers, exp, log, sqrt, sin or cos."
                )
        return entries
