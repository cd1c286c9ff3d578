"""A ConcreteModel, compiled once: its functions and their exact sparse derivatives.

Every program is held as a maximum of f(x, p), subject to low(p) ≤ (x, g(x, p)) ≤ high(p). Vectors of bounds,
scales and duals run over the variables and then the constraints. A dual is d(maximum)/d(bound).
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from math import inf
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import Block, Constraint, Expression, Objective, Param, Suffix, Var, maximize, value
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject

from harvestopt.errors import InputError
from harvestopt.numerics.compiled import Array, Indices, call, pattern
from harvestopt.numerics.solvers.translate import translate


def _refuse_unknown_components(model: Any) -> None:
    """A disjunction, an arc or the like constrains the model only once a transformation has written it out."""
    from pyomo.core.kernel import block, constraint, expression, objective, parameter, suffix, variable

    known = {Block, Constraint, Expression, Objective, Param, Suffix, Var, block.IBlock, constraint.IConstraint}
    known |= {expression.IExpression, objective.IObjective, parameter.IParameter, suffix.ISuffix, variable.IVariable}
    for kind in sorted(model.collect_ctypes(active=True) - known, key=lambda each: each.__name__):
        if issubclass(kind, ActiveComponent | ICategorizedObject):
            for part in model.component_data_objects(kind, active=True):
                raise InputError(
                    f"IPOPT cannot take the {kind.__name__} {part.name}. Apply the Pyomo transformation that turns it "
                    "into constraints, or deactivate it."
                )


def limits_of(variables: Iterable[Any], constraints: Iterable[Any]) -> list[list[Any]]:
    """The lower bounds of some `variables` and `constraints`, and their upper ones."""
    limits = [*((v.lower, v.upper) for v in variables), *(c.to_bounded_expression()[::2] for c in constraints)]
    return [[-inf if low is None else low for low, _ in limits], [inf if high is None else high for _, high in limits]]


class Program:
    def __init__(
        self,
        model: Any,
        *,
        variables: Iterable[Any] = (),
        parameters: Iterable[Any] = (),
        outputs: Sequence[Any] = (),
        fixed_points: Sequence[tuple[Any, Any]] = (),
        switches: Collection[str] = (),
        constant: bool = False,
    ) -> None:
        """Compile `model`, with `outputs` to report.

        Each of `fixed_points` is a fixed-point parameter and an expression. The maximiser takes the Param as given,
        and in an equilibrium the two are equal. `switches` and `constant` are as for `translate`.
        """
        _refuse_unknown_components(model)
        objective = self._read(model)
        bodies = [constraint.to_bounded_expression()[1] for constraint in self.constraints]
        given = [parameter for parameter, _ in fixed_points]
        groups = [outputs, [objective], bodies, [e for _, e in fixed_points]]
        body = translate(groups, variables, [*given, *parameters], switches=switches, constant=constant)
        self._bound(body.variables, body.parameters, constant=constant)
        self.x = body.x
        self.p = ca.vertcat(body.p, ca.SX.sym("p", len(self.parameters) - len(body.parameters)))
        report, objective, self.g, self.fixed_point = body.parts
        self.f = self.sign * objective
        self.values = ca.Function("values", [self.x, self.p], [self.f, self.g])
        self.report = ca.Function("report", [self.x, self.p], [report])
        self.fixed_point_map = ca.Function("fixed_point_map", [self.x, self.p], [self.fixed_point])

    def _read(self, model: Any) -> Any:
        """Take the model's constraints and its sense. Gives its objective."""
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"The model has {len(objectives)} active objectives. Deactivate all but one.")
        self.model = model
        self.sign = 1 if objectives and objectives[0].sense == maximize else -1
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self.objective_component = next(iter(objectives), None)
        return objectives[0].expr if objectives else 0

    def _bound(self, variables: list[Any], parameters: list[Any], *, constant: bool = False) -> None:
        """Compile the bounds, which may add to the `parameters`."""
        for variable in variables:
            if not variable.is_continuous():
                raise InputError(f"{variable.name} is not continuous, as IPOPT needs. Fix it, or relax it.")
        edges = translate(limits_of(variables, self.constraints), parameters=parameters, constant=constant)
        self.variables, self.parameters = variables, edges.parameters
        self.n, self.m = len(variables), len(self.constraints)
        self.shifts = np.zeros(self.n + self.m, dtype=np.intp)
        """By how many dates each variable and constraint comes after the model's own. See `StagedProgram`."""
        self.bounds = ca.Function("bounds", [edges.p], edges.parts)
        self._places = {id(c): i for i, c in enumerate([*self.variables, *self.constraints])}
        self._places |= {id(parameter): i for i, parameter in enumerate(self.parameters)}

    def index(self, components: Iterable[Any]) -> Indices:
        """The places of variables and constraints among the bounds, or of parameters in p; -1 if unused."""
        return np.array([self._places.get(id(component), -1) for component in components], dtype=np.intp)

    def by_date(self, entries: Mapping[int, Any], count: int) -> Indices:
        """The `index` of a component's `entries` for the first `count` dates; -1 where it has none."""
        return self.index(entries[date] if date in entries else None for date in range(count))  # noqa: SIM401

    def parameter_values(self) -> Array:
        return np.array([value(parameter) for parameter in self.parameters], dtype=float)

    def start(self) -> Array:
        return np.array([variable.value or 0.0 for variable in self.variables], dtype=float)

    def objective(self, x: Array, p: Array) -> float:
        return float(call(self.gain, x, p)[0][0])

    @cached_property
    def gain(self) -> ca.Function:
        """The first of the `values`. IPOPT's line search asks for each by itself."""
        return ca.Function("gain", [self.x, self.p], [ca.densify(self.f)])

    @cached_property
    def bodies(self) -> ca.Function:
        """The second of the `values`."""
        return ca.Function("bodies", [self.x, self.p], [self.g])

    @cached_property
    def gradient(self) -> ca.Function:
        return ca.Function("gradient", [self.x, self.p], [ca.densify(ca.gradient(self.f, self.x))])

    @cached_property
    def jacobian(self) -> ca.Function:
        return ca.Function("jacobian", [self.x, self.p], [ca.jacobian(self.g, self.x)])

    @cached_property
    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return pattern(self.jacobian.sparsity_out(0))

    @cached_property
    def hessian(self) -> ca.Function:
        """The Hessian of weight·f − y·g."""
        weight, y = ca.SX.sym("weight"), ca.SX.sym("y", self.m)
        matrix, _ = ca.hessian(weight * self.f - ca.dot(y, self.g), self.x)
        return ca.Function("hessian", [self.x, self.p, weight, y], [matrix])

    @cached_property
    def rows(self) -> ca.Function:
        """The gradient of f − y·g, and then g."""
        y = ca.SX.sym("y", self.m)
        rows = ca.vertcat(ca.gradient(self.f - ca.dot(y, self.g), self.x), self.g)
        return ca.Function("rows", [self.x, y, self.p], [ca.densify(rows)])
