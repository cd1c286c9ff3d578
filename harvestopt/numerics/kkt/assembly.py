"""The residuals of a program's optimality conditions, and their Jacobian. `system.py` says what they are."""

import casadi as ca
import numpy as np

from harvestopt.numerics.compiled import Array, call, pattern
from harvestopt.numerics.kkt.linear import DENSE, Pattern
from harvestopt.numerics.solvers.program import Program


class Fused:
    """In one CasADi function, which is the quickest for a small `program`."""

    def __init__(self, program: Program) -> None:
        self.program = program
        n, m, k = program.n, program.m, program.fixed_point_count
        z, p, w, at_fixed_point = (
            ca.MX.sym("z", n + m),
            ca.MX.sym("p", len(program.parameters)),
            ca.MX.sym("w", n + m),
            ca.MX.sym("t"),
        )
        x, duals = ca.vertsplit(z, [0, n, n + m])
        first, last = ca.vertsplit(w, [0, n, n + m])
        duals, at = duals * last, p
        if k:
            at = ca.vertcat(ca.if_else(at_fixed_point, program.fixed_point_map(x, p), p[:k, 0]), p[k:, 0])
        jacobian = program.jacobian(x, at)
        left = ca.vertcat(program.hessian(x, at, 1, duals), jacobian)
        if k:
            sx, sy, sp = (ca.SX.sym("s", size) for size in (n, m, len(program.parameters)))
            chain = ca.jacobian(program.rows(sx, sy, sp), sp[:k, 0]) @ ca.jacobian(program.fixed_point_map(sx, sp), sx)
            left += at_fixed_point * ca.Function("chain", [sx, sy, sp], [chain])(x, duals, at)
        right = ca.vertcat(-jacobian.T @ ca.diag(last), ca.MX(m, m))
        divide = ca.vertcat(1 / first, ca.MX.ones(m))
        matrix = ca.diag(divide) @ ca.horzcat(left, right)
        matrix = ca.project(matrix, matrix.sparsity() + ca.Sparsity.diag(n + m))
        self.function = ca.Function("kkt", [z, p, w, at_fixed_point], [divide * program.rows(x, duals, at), matrix.T])
        columns, row_of = pattern(self.function.sparsity_out(1))
        self.pattern = Pattern(row_of, columns, n + m)
        if self.pattern.small:
            self.function = self.function.expand("kkt", {"cse": True})

    def __call__(self, z: Array, p: Array, weights: Array, at_fixed_point: bool) -> list[Array]:
        """The residuals and the Jacobian's nonzeros, for rows of `z`."""
        return call(self.function, z, p, weights, float(at_fixed_point))


class Blockwise:
    """From the derivatives that IPOPT uses too, which spares a large `program` the memory of a function of its own.

    It has no fixed-point parameters.
    """

    def __init__(self, program: Program) -> None:
        self.program, n, size = program, program.n, program.n + program.m
        (down, across), (rows, columns) = pattern(program.hessian.sparsity_out(0)), program.jacobian_pattern
        blocks = [down * size + across, (n + rows) * size + columns, columns * size + n + rows]
        cells = np.sort(np.concatenate([*blocks[1:], blocks[0][down != across], np.arange(size) * (size + 1)]))
        self.pattern = Pattern(cells // size, cells % size, size)
        self._places = [np.searchsorted(cells, block) for block in blocks]

    @np.errstate(all="ignore")
    def __call__(self, z: Array, p: Array, weights: Array, at_fixed_point: bool) -> list[Array]:
        """As for `Fused`."""
        program, n, (curving, sloping, transposed) = self.program, self.program.n, self._places
        x, duals, (rows, columns) = z[:, :n], z[:, n:] * weights[..., n:], program.jacobian_pattern
        (residual,), (slopes,) = call(program.rows, x, duals, p), call(program.jacobian, x, p)
        residual[:, :n] /= weights[..., :n]
        matrix = np.zeros((len(residual), len(self.pattern.rows)))
        matrix[:, curving] = call(program.hessian, x, p, 1.0, duals)[0] / weights[..., self.pattern.rows[curving]]
        matrix[:, sloping] = slopes
        matrix[:, transposed] = -slopes * (weights[..., n + rows] / weights[..., columns])
        return [residual, matrix]


System = Fused | Blockwise


def system_of(program: Program) -> System:
    """The way that suits a `program`."""
    return Fused(program) if program.n + program.m <= DENSE or program.fixed_point_count else Blockwise(program)
