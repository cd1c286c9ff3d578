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
"""The variables of a program whose solvers are not kept: their factors take more memory than all else."""


class Scaled:
    """The program as IPOPT sees it: a minimum, with everything divided by its scale."""

    def __init__(self, program: Program) -> None:
        self.program = program
        n, m, k = program.n, program.m, len(program.parameters)
        z, q = ca.MX.sym("x", n), ca.MX.sym("p", k + n + m + 1)
        weight, y = ca.MX.sym("weight"), ca.MX.sym("y", m)
        p, columns, rows, gain = ca.vertsplit(q, [0, k, k + n, k + n + m, k + n + m + 1])
        x, stretch = columns * z, ca.diag(columns)
        f, g = ca.densify(-program.gain(x, p) / gain), ca.densify(program.bodies(x, p) / rows)
        hessian = -ca.triu(stretch @ program.hessian(x, p, weight / gain, y / rows) @ stretch)
        self.problem = {"x": z, "p": q, "f": f, "g": g}
        gradient = ca.densify(-columns * program.gradient(x, p) / gain)
        # CasADi wants f and g before their derivatives, and never reads them.
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [z, q], [0, gradient]),
            "jac_g": ca.Function("jac_g", [z, q], [np.zeros(m), ca.diag(1 / rows) @ program.jacobian(x, p) @ stretch]),
            "hess_lag": ca.Function("hess_lag", [z, q, weight, y], [hessian]),
        }

    def arguments(self, request: Request) -> dict[str, Array]:
        n, levels = self.program.n, request.scales.levels
        low, high = request.low / levels, request.high / levels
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
            quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
            lean = {"calc_lam_p": False, "no_nlp_grad": True}
            options = {"ipopt": {**request.options, FILE: request.options_file}, **self.derivatives, **quiet, **lean}
            try:
                self.solvers[key] = ca.nlpsol("ipopt", "ipopt", self.problem, options)
            except RuntimeError as error:
                if "IPOPT initialization" not in str(error) and "option" not in str(error).splitlines()[-1]:
                    raise
                raise RefusedError from None
        solver = self.solvers[key] if self.program.n < _LARGE else self.solvers.pop(key)
        found = solver(**self.arguments(request))
        duals = np.concatenate([found["lam_x"].full().ravel(), found["lam_g"].full().ravel()])
        message = solver.stats()["return_status"].replace("_", " ").lower()
        return request.answer(message, found["x"].full().ravel(), duals)


class Cyipopt(Scaled):
    """The IPOPT library that cyipopt is linked to."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        inputs = [self.problem["x"], self.problem["p"]]
        self.f, self.g = (ca.Function(name, inputs, [self.problem[name]]) for name in "fg")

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
        duals = np.concatenate([found["mult_x_U"] - found["mult_x_L"], found["mult_g"]])
        return request.answer(LIBRARY_CODES.get(found["status"], f"return status {found['status']}"), z, duals)

    def _callbacks(self, q: Array, undefined: type[Exception]) -> SimpleNamespace:
        def evaluate(function: ca.Function, z: Array, *more: Any) -> Array:
            numbers = call(function, z, q, *more)[-1]
            if not np.isfinite(numbers).all():
                raise undefined
            return numbers

        gradient, jacobian, hessian = (self.derivatives[name] for name in ("grad_f", "jac_g", "hess_lag"))
        # cyipopt refuses a matrix with no entries, so each gets a zero more. It wants the lower triangle.
        spare = [0] * bool(self.program.m)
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
