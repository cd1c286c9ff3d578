"""A nonlinear program that CasADi has compiled: its functions and their exact sparse derivatives.

Every program is held as

    max f(x, p)  subject to  low(p) ≤ (x, g(x, p)) ≤ high(p).

The *levels* are the variables x and then the constraints' bodies g. Vectors of bounds, scales and duals run over the
levels, and a dual is d(maximum)/d(bound).

The first entries of p may be *fixed-point parameters*. The maximiser takes each as given, and in an equilibrium it
equals an expression in x and p.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core import Block, Constraint, Expression, Objective, Param, Suffix, Var, maximize, value
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject

from harvestopt.errors import InputError
from harvestopt.numerics.compiled import Array, Indices, call, pattern
from harvestopt.numerics.solvers.translate import translate, with_infinities


class Stage:
    """A ConcreteModel, or a part of one such as a year, in CasADi's symbols.

    Parameters
    ----------
    objective : expression
        Its term of the objective.
    constraints, outputs : sequence
        Its constraints, and the expressions that it reports.
    variables, parameters, switches, constant
        These are as for `translate`.
    fixed_points : sequence of expressions
        What the first `parameters` equal in an equilibrium.
    sign : int
        It is −1 if the objective is minimised.
    is_whole : bool
        Whether it is the only stage. If not, it bounds only the listed `variables`, and other stages bound the rest.
    """

    def __init__(
        self,
        objective: Any,
        constraints: Sequence[Any],
        outputs: Sequence[Any],
        variables: Sequence[Any],
        parameters: Iterable[Any],
        switches: Collection[str],
        fixed_points: Sequence[Any] = (),
        *,
        constant: bool = False,
        sign: int = 1,
        is_whole: bool = False,
    ) -> None:
        relations = [constraint.to_bounded_expression() for constraint in constraints]
        groups = [outputs, [objective], [body for _, body, _ in relations], fixed_points]
        body = translate(groups, variables, parameters, switches=switches, constant=constant)
        self.report, objective, self.g, self.fixed_point = body.parts
        self.f = sign * objective

        # The stages' bounds are added up, so a variable of another stage gets bounds of 0 here.
        limits: list[Any] = [(0, 0)] * len(body.variables)
        for i, variable in enumerate(body.variables if is_whole else variables):
            if not variable.is_continuous():
                raise InputError(f"{variable.name} is not continuous, as IPOPT needs. Fix it, or relax it.")
            limits[i] = with_infinities(variable.lower, variable.upper)
        limits += [with_infinities(low, high) for low, _, high in relations]
        sides = [[pair[side] for pair in limits] for side in (0, 1)]
        bounds = translate(sides, parameters=body.parameters, constant=constant)

        self.x = body.x
        self.p = ca.vertcat(body.p, bounds.p[len(body.parameters) :, 0])
        self.y = ca.SX.sym("y", len(constraints))
        self.weight = ca.SX.sym("weight")
        self.bounds = ca.substitute(bounds.parts, [bounds.p], [self.p])
        self.symbols = {"x": self.x, "p": self.p, "g": self.y, "one": self.weight}
        """The symbol that a function takes for each space."""
        self.members = {"x": body.variables, "p": bounds.parameters, "g": list(constraints)}
        """The Pyomo components of each space."""
        self.functions: dict[str, Any] = {}
        """What a `StagedProgram` has compiled of this stage, and every later one reuses."""


class Part(NamedTuple):
    """One result of a function in one stage, with the spaces that its rows and its columns run over.

    A space is "x", "p", "g", "levels", "report", or "one" for a single entry. A column is dense, and a matrix sparse.
    """

    matrix: ca.SX
    rows: str = "one"
    columns: str = "one"


class Program(ABC):
    """The functions of a program. Each is compiled when it is first used."""

    model: Any
    variables: list[Any]
    parameters: list[Any]
    constraints: list[Any]
    n: int
    """The number of variables."""
    m: int
    """The number of constraints."""
    sign = 1
    """It is −1 if the model's own objective is minimised, and so is −f."""
    fixed_point_count = 0
    fixed_point_map: ca.Function
    """What the fixed-point parameters equal in an equilibrium, from x and p."""

    @abstractmethod
    def index(self, components: Iterable[Any]) -> Indices:
        """The places of variables and constraints among the levels, or of parameters in p; −1 for one not in use."""

    @abstractmethod
    def by_date(self, entries: Mapping[int, Any], count: int) -> Indices:
        """The `index` of a component's `entries` for the first `count` dates; −1 where it has none."""

    @abstractmethod
    def _compile(self, name: str, parts: Callable[[Stage], list[Part]], spaces: Sequence[str] = "xp") -> ca.Function:
        """The function of a vector for each of some `spaces`, whose results are the `parts` summed over the stages."""

    def parameter_values(self) -> Array:
        """The p that the model holds now."""
        return np.array([value(parameter) for parameter in self.parameters], dtype=float)

    def start(self) -> Array:
        """The x that the model holds now."""
        return np.array([variable.value or 0.0 for variable in self.variables], dtype=float)

    def objective(self, x: Array, p: Array) -> float:
        """The number f(x, p)."""
        return float(call(self.gain, x, p)[0][0])

    def levels(self, x: Array, p: Array) -> Array:
        """The numbers x and then g(x, p)."""
        return np.append(x, call(self.values, x, p)[1])

    def slopes(self, x: Array, p: Array) -> list[Array]:
        """The numbers of the `gradient` and the nonzeros of the `jacobian`, with 0 for any that is not finite."""
        return [np.nan_to_num(call(each, x, p)[0], posinf=0, neginf=0) for each in (self.gradient, self.jacobian)]

    @cached_property
    def values(self) -> ca.Function:
        """f and g, from x and p."""
        return self._compile("values", lambda s: [Part(s.f), Part(s.g, "g")])

    @cached_property
    def gain(self) -> ca.Function:
        """f alone. IPOPT's line search asks for f and g separately."""
        return self._compile("gain", lambda s: [Part(s.f)])

    @cached_property
    def bodies(self) -> ca.Function:
        """g alone."""
        return self._compile("bodies", lambda s: [Part(s.g, "g")])

    @cached_property
    def report(self) -> ca.Function:
        """The outputs, from x and p."""
        return self._compile("report", lambda s: [Part(s.report, "report")])

    @cached_property
    def bounds(self) -> ca.Function:
        """The lower and the upper bounds of the levels, from p."""
        return self._compile("bounds", lambda s: [Part(side, "levels") for side in s.bounds], "p")

    @cached_property
    def gradient(self) -> ca.Function:
        """∂f/∂x, from x and p."""
        return self._compile("gradient", lambda s: [Part(ca.gradient(s.f, s.x), "x")])

    @cached_property
    def jacobian(self) -> ca.Function:
        """∂g/∂x, from x and p."""
        return self._compile("jacobian", lambda s: [Part(ca.jacobian(s.g, s.x), "g", "x")])

    @cached_property
    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        """The row and the column of each nonzero of the `jacobian`."""
        return pattern(self.jacobian.sparsity_out(0))

    @cached_property
    def hessian(self) -> ca.Function:
        """The Hessian of weight·f − y·g, from x, p, the weight and y."""

        def parts(s: Stage) -> list[Part]:
            return [Part(ca.hessian(s.weight * s.f - ca.dot(s.y, s.g), s.x)[0], "x", "x")]

        return self._compile("hessian", parts, ("x", "p", "one", "g"))

    @cached_property
    def rows(self) -> ca.Function:
        """The gradient of the Lagrangian f − y·g, and then g, from x, y and p."""

        def parts(s: Stage) -> list[Part]:
            return [Part(ca.vertcat(ca.gradient(s.f - ca.dot(s.y, s.g), s.x), s.g), "levels")]

        return self._compile("rows", parts, "xgp")


class WholeProgram(Program):
    """The program of any `model`, compiled as a single stage.

    `outputs` are expressions to report. Each of `fixed_points` is a fixed-point parameter and the expression that it
    equals. The other arguments are as for `translate`.
    """

    def __init__(
        self,
        model: Any,
        *,
        variables: Sequence[Any] = (),
        parameters: Iterable[Any] = (),
        outputs: Sequence[Any] = (),
        fixed_points: Sequence[tuple[Any, Any]] = (),
        switches: Collection[str] = (),
        constant: bool = False,
    ) -> None:
        _refuse_unknown_components(model)
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"The model has {len(objectives)} active objectives. Deactivate all but one.")
        if not any(each.sense == maximize for each in objectives):
            self.sign = -1
        self.model = model
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self._stage = stage = Stage(
            sum(each.expr for each in objectives),
            self.constraints,
            outputs,
            variables,
            [*(given for given, _ in fixed_points), *parameters],
            switches,
            [expr for _, expr in fixed_points],
            constant=constant,
            sign=self.sign,
            is_whole=True,
        )
        self.variables = stage.members["x"]
        self.parameters = stage.members["p"]
        self.n = len(self.variables)
        self.m = len(self.constraints)
        self.fixed_point_count = len(fixed_points)
        self.fixed_point_map = ca.Function("fixed_point_map", [stage.x, stage.p], [stage.fixed_point])
        spaces = (self.variables + self.constraints, self.parameters)
        self._places = {id(member): i for members in spaces for i, member in enumerate(members)}

    def index(self, components: Iterable[Any]) -> Indices:
        return np.array([self._places.get(id(component), -1) for component in components], dtype=np.intp)

    def by_date(self, entries: Mapping[int, Any], count: int) -> Indices:
        return self.index(map(dict(entries.items()).get, range(count)))

    def _compile(self, name: str, parts: Callable[[Stage], list[Part]], spaces: Sequence[str] = "xp") -> ca.Function:
        results = [ca.densify(part.matrix) if part.columns == "one" else part.matrix for part in parts(self._stage)]
        return ca.Function(name, [self._stage.symbols[space] for space in spaces], results)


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
