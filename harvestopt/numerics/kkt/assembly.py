"""The residuals of a program's optimality conditions, and their Jacobian. `system.py` says what they are.

With the Lagrangian L, the constraints g, their Jacobian A and the weights w, the Jacobian has the blocks

    [ ∇²L / w_x    −Aᵀ·w_g / w_x ]
    [ A             0            ]
"""

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Array, call, pattern
from harvestopt.numerics.kkt.linear import DENSE, Pattern
from harvestopt.numerics.solvers.program import Program


class Fused:
    """The conditions of a `program` as one CasADi function, which is the quickest way for a small one."""

    def __init__(self, program: Program) -> None:
        self.program = program
        n = program.n
        m = program.m
        z = ca.MX.sym("z", n + m)
        p = ca.MX.sym("p", len(program.parameters))
        weights = ca.MX.sym("weights", n + m)
        at_fixed_point = ca.MX.sym("at_fixed_point")
        x, duals = ca.vertsplit(z, [0, n, n + m])
        of_variables, of_constraints = ca.vertsplit(weights, [0, n, n + m])
        duals *= of_constraints
        given = p
        feedback = ca.MX(n + m, n)
        if k := program.fixed_point_count:
            given = ca.vertcat(ca.if_else(at_fixed_point, program.fixed_point_map(x, p), p[:k, 0]), p[k:, 0])
            feedback = at_fixed_point * _feedback(program, k)(x, duals, given)
        jacobian = program.jacobian(x, given)
        left = ca.vertcat(program.hessian(x, given, 1, duals), jacobian) + feedback
        right = ca.vertcat(-jacobian.T @ ca.diag(of_constraints), ca.MX(m, m))
        divide = ca.vertcat(1 / of_variables, ca.MX.ones(m))
        matrix = ca.diag(divide) @ ca.horzcat(left, right)
        matrix = ca.project(matrix, matrix.sparsity() + ca.Sparsity.diag(n + m))
        # CasADi stores a matrix by column, so that its transpose gives the nonzeros by row.
        outputs = [divide * program.rows(x, duals, given), matrix.T]
        self.function = ca.Function("kkt", [z, p, weights, at_fixed_point], outputs)
        columns, rows = pattern(self.function.sparsity_out(1))
        self.pattern = Pattern(rows, columns, n + m)
        if self.pattern.small:
            self.function = self.function.expand("kkt", {"cse": True})

    def __call__(self, z: Array, p: Array, weights: Array, at_fixed_point: bool) -> list[Array]:
        """The residuals and the Jacobian's nonzeros, for rows of the unknowns `z`, the parameters `p` and `weights`.

        If `at_fixed_point`, the fixed-point parameters follow the variables. If not, they are taken from `p`.
        """
        return call(self.function, z, p, weights, at_fixed_point)


def _feedback(program: Program, k: int) -> ca.Function:
    """How the conditions respond to the variables by way of the first `k` parameters, which are fixed-point ones."""
    x, y, p = (ca.SX.sym("s", size) for size in (program.n, program.m, len(program.parameters)))
    chain = ca.jacobian(program.rows(x, y, p), p[:k, 0]) @ ca.jacobian(program.fixed_point_map(x, p), x)
    return ca.Function("feedback", [x, y, p], [chain])


class Blockwise:
    """The conditions of a `program` with no fixed-point parameters, from the derivatives that IPOPT uses too.

    That spares a large program the memory of a function of its own.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        n = program.n
        size = n + program.m
        down, across = pattern(program.hessian.sparsity_out(0))
        rows, columns = program.jacobian_pattern
        blocks = [down * size + across, (n + rows) * size + columns, columns * size + n + rows]
        cells = np.sort(np.concatenate([*blocks[1:], blocks[0][down != across], np.arange(size) * (size + 1)]))
        self.pattern = Pattern(*np.divmod(cells, size), size)
        self._places = [np.searchsorted(cells, block) for block in blocks]

    @np.errstate(all="ignore")
    def __call__(self, z: Array, p: Array, weights: Array, at_fixed_point: bool) -> list[Array]:
        """As for `Fused`."""
        program = self.program
        n = program.n
        in_hessian, in_jacobian, in_transpose = self._places
        rows, columns = program.jacobian_pattern
        x = z[:, :n]
        duals = z[:, n:] * weights[..., n:]
        (residual,) = call(program.rows, x, duals, p)
        (jacobian,) = call(program.jacobian, x, p)
        (hessian,) = call(program.hessian, x, p, 1.0, duals)
        residual[:, :n] /= weights[..., :n]
        matrix = np.zeros((len(residual), len(self.pattern.rows)), order="F")
        matrix[:, in_hessian] = hessian / weights[..., self.pattern.rows[in_hessian]]
        matrix[:, in_jacobian] = jacobian
        matrix[:, in_transpose] = -jacobian * (weights[..., n + rows] / weights[..., columns])
        return [np.asfortranarray(residual), matrix]


System = Fused | Blockwise


def system_of(program: Program) -> System:
    """The conditions of a `program`, assembled in the way that suits it."""
    if program.n + program.m <= DENSE or program.fixed_point_count:
        return Fused(program)
    return Blockwise(program)
