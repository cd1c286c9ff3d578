"""The routes to IPOPT that take CasADi's derivatives."""

from typing import Any

import casadi as ca
import numpy as np

from harvestopt.errors import InputError
from harvestopt.solvers.compiled import Array
from harvestopt.solvers.ipopt import Attempt, Request, Status
from harvestopt.solvers.program import Program

_STATUSES: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Feasible_Point_Found": "optimal",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
}


class Scaled:
    """The program as IPOPT sees it: a minimum, with everything divided by its scale."""

    def __init__(self, program: Program) -> None:
        self.program = program
        n, m, k = program.n, program.m, len(program.parameters)
        z, q = ca.MX.sym("x", n), ca.MX.sym("p", k + n + m + 1)
        weight, y = ca.MX.sym("weight"), ca.MX.sym("y", m)
        p, columns, rows, gain = ca.vertsplit(q, [0, k, k + n, k + n + m, k + n + m + 1])
        x, stretch = columns * z, ca.diag(columns)
        f, g = program.values(x, p)
        f, g = -f / gain, g / rows
        hessian = -ca.triu(stretch @ program.hessian(x, p, weight / gain, y / rows) @ stretch)
        self.problem = {"x": z, "p": q, "f": f, "g": g}
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [z, q], [f, -columns * program.gradient(x, p) / gain]),
            "jac_g": ca.Function("jac_g", [z, q], [g, ca.diag(1 / rows) @ program.jacobian(x, p) @ stretch]),
            "hess_lag": ca.Function("hess_lag", [z, q, weight, y], [hessian]),
        }

    def arguments(self, request: Request) -> dict[str, Array]:
        n, levels = self.program.n, request.scales.levels
        low, high = request.low / levels, request.high / levels
        q = np.concatenate([request.p, levels, [request.scales.gain]])
        return {
            "x0": request.x / levels[:n],
            "p": q,
            "lbx": low[:n],
            "ubx": high[:n],
            "lbg": low[n:],
            "ubg": high[n:],
        }

    def attempt(self, request: Request, status: Status, message: str, z: Array, duals: Array) -> Attempt:
        n, levels = self.program.n, request.scales.levels
        x = np.clip(z * levels[:n], request.low[:n], request.high[:n])
        return Attempt(status, message, x, duals * request.scales.gain / levels)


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
            options = {"ipopt": dict(request.options), **self.derivatives, **quiet, **lean}
            self.solvers[key] = ca.nlpsol("ipopt", "ipopt", self.problem, options)
        solver = self.solvers[key]
        try:
            found = solver(**self.arguments(request))
        except RuntimeError as error:
            if "option" not in str(error).lower():
                raise
            raise InputError(f"IPOPT refuses an option: {str(error).splitlines()[-1]}") from None
        message = solver.stats()["return_status"]
        duals = np.concatenate([found["lam_x"].full().ravel(), found["lam_g"].full().ravel()])
        status = _STATUSES.get(message, "failed")
        return self.attempt(request, status, message.replace("_", " ").lower(), found["x"].full().ravel(), duals)
