"""The routes to IPOPT that take CasADi's derivatives."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Array, call, pattern
from harvestopt.numerics.solvers.options import FILE, RefusedError
from harvestopt.numerics.solvers.program import Program
from harvestopt.numerics.solvers.request import LIBRARY_CODES, Attempt, Request

_LARGE = 10_000
"""From this many variables on, a solver is not kept for the next run, since its factors take so much memory."""
_QUIET_AND_LEAN = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}


class Scaled:
    """The program as IPOPT sees it: a minimum, with everything divided by its scale.

    Its variables are z, and its parameters q are the program's p followed by the scales.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        p = ca.MX.sym("p", len(program.parameters))
        columns = ca.MX.sym("columns", program.n)
        rows = ca.MX.sym("rows", program.m)
        gain = ca.MX.sym("gain")
        q = ca.vertcat(p, columns, rows, gain)
        z = ca.MX.sym("z", program.n)
        y = ca.MX.sym("y", program.m)
        weight = ca.MX.sym("weight")
        x = columns * z
        stretch = ca.diag(columns)
        f = ca.densify(-program.gain(x, p) / gain)
        g = ca.densify(program.bodies(x, p) / rows)
        self.problem = {"x": z, "p": q, "f": f, "g": g}
        gradient = ca.densify(-columns * program.gradient(x, p) / gain)
        jacobian = ca.diag(1 / rows) @ program.jacobian(x, p) @ stretch
        hessian = -ca.triu(stretch @ program.hessian(x, p, weight / gain, y / rows) @ stretch)
        # CasADi wants f and g before their derivatives, and never reads them.
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [z, q], [0, gradient]),
            "jac_g": ca.Function("jac_g", [z, q], [np.zeros(program.m), jacobian]),
            "hess_lag": ca.Function("hess_lag", [z, q, weight, y], [hessian]),
        }

    def arguments(self, request: Request) -> dict[str, Array]:
        """The scaled start, parameters and bounds of a `request`, by CasADi's names for them."""
        n = self.program.n
        levels = request.scales.levels
        low = request.low / levels
        high = request.high / levels
        q = np.concatenate([request.p, levels, [request.scales.gain]])
        return {"x0": request.x / levels[:n], "p": q, "lbx": low[:n], "ubx": high[:n], "lbg": low[n:], "ubg": high[n:]}


class Bundled(Scaled):
    """The IPOPT inside the casadi wheel."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.solvers: dict[Any, ca.Function] = {}

    def __call__(self, request: Request) -> Attempt:
        key = tuple(request.options.items())
        if key not in self.solvers:
            options = {"ipopt": {**request.options, FILE: request.options_file}, **self.derivatives, **_QUIET_AND_LEAN}
            try:
                self.solvers[key] = ca.nlpsol("ipopt", "ipopt", self.problem, options)
            except RuntimeError as error:
                if "IPOPT initialization" not in str(error) and "option" not in str(error).splitlines()[-1]:
                    raise
                raise RefusedError from None
        solver = self.solvers[key]
        if self.program.n >= _LARGE:
            del self.solvers[key]
        found = solver(**self.arguments(request))
        duals = np.append(found["lam_x"].full(), found["lam_g"].full())
        message = solver.stats()["return_status"].replace("_", " ").lower()
        return request.answer(message, found["x"].full().ravel(), duals)


class Cyipopt(Scaled):
    """The IPOPT library that cyipopt is linked to."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.f, self.g = (
            ca.Function(name, [self.problem["x"], self.problem["p"]], [self.problem[name]]) for name in "fg"
        )

    def __call__(self, request: Request) -> Attempt:
        import cyipopt

        given = self.arguments(request)
        limits = (given[name] for name in ("lbx", "ubx", "lbg", "ubg"))
        with _c_output() as forward:
            callbacks = self._callbacks(given["p"], cyipopt.CyIpoptEvaluationError)
            callbacks.intermediate = lambda *_: forward() or not request.interrupted.is_set()
            problem = cyipopt.Problem(self.program.n, self.program.m, callbacks, *limits)
            try:
                for name, value in {**request.options, FILE: request.options_file}.items():
                    try:
                        problem.add_option(name, float(value) if isinstance(value, float) else value)
                    except TypeError:
                        raise RefusedError from None
                z, found = problem.solve(given["x0"])
            finally:
                problem.close()
        duals = np.append(found["mult_x_U"] - found["mult_x_L"], found["mult_g"])
        return request.answer(LIBRARY_CODES.get(found["status"], f"return status {found['status']}"), z, duals)

    def _callbacks(self, q: Array, undefined: type[Exception]) -> SimpleNamespace:
        """The object whose methods cyipopt calls. They raise `undefined` where a number is not finite."""

        def evaluate(function: ca.Function, z: Array, *more: Any) -> Array:
            numbers = call(function, z, q, *more)[-1]
            if not np.isfinite(numbers).all():
                raise undefined
            return numbers

        gradient, jacobian, hessian = self.derivatives.values()
        # cyipopt refuses a matrix with no entries, so each gets a zero more. It wants the lower triangle.
        spare = [0] if self.program.m else []
        jacobian_places = [np.append(part, spare).astype(int) for part in pattern(jacobian.sparsity_out(1))]
        hessian_places = [np.append(part, 0) for part in reversed(pattern(hessian.sparsity_out(0)))]
        return SimpleNamespace(
            objective=lambda z: evaluate(self.f, z)[0],
            constraints=lambda z: evaluate(self.g, z),
            gradient=lambda z: evaluate(gradient, z),
            jacobian=lambda z: np.append(evaluate(jacobian, z), spare),
            hessian=lambda z, y, weight: np.append(evaluate(hessian, z, weight, y), 0),
            jacobianstructure=lambda: jacobian_places,
            hessianstructure=lambda: hessian_places,
        )


@contextmanager
def _c_output() -> Iterator[Callable[[], Any]]:
    """Catch what C code prints. It goes on to sys.stdout at the end, and whenever the function given is called."""
    flush = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush
    with TemporaryDirectory(prefix="harvestopt-") as folder:
        name = os.path.join(folder, "log")
        with open(name, "wb") as sink, open(name, errors="replace") as source:

            def forward() -> None:
                flush(None)
                sys.stdout.write(source.read())

            flush(None)
            kept = os.dup(1)
            try:
                os.dup2(sink.fileno(), 1)
                yield forward
            finally:
                flush(None)
                os.dup2(kept, 1)
                os.close(kept)
                forward()
