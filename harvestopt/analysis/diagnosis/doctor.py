"""What is installed, and what is amiss in a regime's steady state.

IDAES counts the variables and the equations, and finds the operations that may be undefined and the sums of mismatched
terms. Its structural report calls every control problem singular, and its test for cancelling terms fires in every
steady state, where growth equals harvest. Both are left out, with all that needs its compiled extensions.
"""

import io
import os
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import chdir, redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from math import isfinite, isnan
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import ConcreteModel, Constraint, Param, Reals, Var

from harvestopt.errors import InputError, SolveError
from harvestopt.model.expressions import evaluate, leaves, substitute
from harvestopt.model.problem import in_order
from harvestopt.model.records import OWN_BLOCK, Bounds, Expr, Problem
from harvestopt.paths.optimization.local_solve import solve_locally
from harvestopt.paths.optimization.solve import steady_state
from harvestopt.paths.optimization.starts import steady_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.version import __version__

_PACKAGES = ("casadi", "cyipopt", "idaes-pse", "numpy", "pyomo", "scipy")
_EXTREME = 1e12
_MISMATCH = 1e10
_RESIDUAL = 1e-6
_FAR = 1e50
"""This stands for no bound. With ∞, Pyomo's intervals make 0·∞ anything, so that h·X could seem negative."""
_UNDEFINED = (ArithmeticError, ValueError, PyomoException)
"""What Pyomo's interval arithmetic raises for an expression that is defined nowhere within the bounds."""


@dataclass(frozen=True)
class Symptom:
    """One finding of the doctor, about the stock, control, quantity, rule or equation that is named."""

    kind: str
    name: str
    detail: str


@dataclass(frozen=True)
class Diagnosis:
    """What the doctor found in one regime."""

    model: str
    regime: str
    failure: str
    """Why no steady state was found, or "" if one was. After a failure, the findings are at IPOPT's last point."""
    statistics: Mapping[str, int]
    findings: tuple[Symptom, ...]

    @property
    def status(self) -> str:
        """Whether a steady state was found, in one word."""
        return "failed" if self.failure else "optimal"


def versions() -> dict[str, str]:
    """The versions of Python, of harvestopt and of the installed packages on which its answers depend."""
    found = {"harvestopt": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def diagnose(study: Study) -> Diagnosis:
    """Solve the steady state of a `study`, and examine it. If there is none, examine the point where IPOPT gives up."""
    problem = study.problem
    failure = ""
    try:
        point = {name: float(series[0]) for name, series in steady_state(study).values.items()}
    except (SolveError, InputError) as error:
        point = _last_point(study)
        failure = str(error)
    statistics = _statistics(study.cycle(1).model)
    year = _SteadyYear(problem, point)
    findings = [*year.undefined(), *year.broken(), *year.risks(), *_unused(problem), *year.sizes(), *year.at_bounds()]
    if statistics["degrees_of_freedom"] < 0:
        names = [rule.name for rule in problem.rules if rule.sense == "==" and rule.lasting]
        detail = f"is an equality (such rules: {len(names)}; free controls: {len(problem.choices)})"
        findings += [Symptom("overdetermined", name, detail) for name in names]
    return Diagnosis(problem.spec.name, problem.regime.name, failure, statistics, tuple(findings))


def _last_point(study: Study) -> dict[str, float]:
    """The stocks and free controls at which IPOPT gives up from the first start; or that start, if they are NaN."""
    instance = study.cycle(1)
    start = next(steady_starts(study.transition, study.sizes, 1))
    x = solve_locally(instance, start, study.sizes, instance.p).x
    if not np.isfinite(x).all():
        x = instance.point(start)
    numbers = x[np.append(instance.stocks, instance.controls)].tolist()
    return dict(zip([*study.problem.spec.stocks, *study.problem.choices], numbers, strict=True))


@cache
def _idaes() -> Any:
    """The module `idaes.core.util`, imported so that the user sees none of its side effects.

    Importing IDAES makes ~/.idaes, reads ./idaes.conf, edits PATH and other variables of the environment, and ties its
    log to standard output.
    """
    environment = os.environ.copy()
    try:
        with TemporaryDirectory(prefix="harvestopt-") as folder, chdir(folder), redirect_stdout(io.StringIO()):
            os.environ["IDAES_DATA"] = folder
            import_module("idaes.core.util.model_statistics")
            return import_module("idaes.core.util")
    finally:
        os.environ.clear()
        os.environ.update(environment)


def _statistics(model: Any) -> dict[str, int]:
    count = _idaes().model_statistics
    variables = count.number_unfixed_variables(model)
    equalities = count.number_activated_equalities(model)
    return {
        "variables": variables,
        "equalities": equalities,
        "inequalities": count.number_activated_inequalities(model),
        # IDAES's own figure leaves out a control that is in no equality.
        "degrees_of_freedom": variables - equalities,
    }


def _unused(problem: Problem) -> Iterator[Symptom]:
    """The free controls that affect nothing."""
    used = set().union(*map(leaves, problem.formulas))
    for name in reversed(in_order(problem.regime.fix, "The fixed policies")):
        if name in used:
            used |= leaves(problem.regime.fix[name])
    for name in problem.choices:
        if name not in used:
            yield Symptom("unused", name, "is in no state equation, rule or gain, so that its value is arbitrary")


class _SteadyYear:
    """A steady state as a Pyomo model in which each quantity is a variable, so that IDAES reports it by its name."""

    def __init__(self, problem: Problem, point: Mapping[str, float]) -> None:
        """Build the year of a `problem` at a `point`, which has at least the stocks and the free controls."""
        self.problem = problem
        spec = problem.spec
        self.model = ConcreteModel()
        self.values = {**problem.parameters_in(None), **point}
        for name in spec.parameters:
            self.model.add_component(name, Param(initialize=self.values[name], mutable=True, within=Reals))
        self.free = [*spec.stocks, *problem.choices]
        for name in self.free:
            self._add(name, spec.variables[name].bounds)

        defined = {**problem.regime.fix, **{name: q.symbol.expr for name, q in spec.quantities.items()}}
        order = in_order(defined, "The quantities and fixed policies", through=False)
        self.formulas = {name: defined[name] for name in order}
        for name, formula in self.formulas.items():
            self.values[name] = evaluate(formula, self.values)
            try:
                self._add(name, compute_bounds_on_expr(substitute(formula, self.model.component)))
            except _UNDEFINED:
                self._add(name, (None, None))
        self.relations: dict[str, tuple[Expr, str, Expr]] = {}
        for name, stock in spec.stocks.items():
            self.relations[f"next_{name}"] = (stock.next, "==", stock.symbol)
            self.formulas[f"next_{name}"] = stock.next
        for rule in problem.rules:
            if rule.lasting:
                self.relations[rule.name] = (rule.left, rule.sense, rule.right)
                self.formulas[rule.name] = rule.excess
        self.formulas["objective"] = problem.regime.maximize

        # IDAES examines only constraints, so each formula becomes one. Its index is the formula's place.
        varying = {i: formula for i, formula in enumerate(self.formulas.values()) if leaves(formula)}
        rows = {i: (None, substitute(formula, self.model.component), 0) for i, formula in varying.items()}
        self.model.add_component(OWN_BLOCK, Constraint(list(rows), rule=rows))
        self.toolbox = _idaes().DiagnosticsToolbox(
            self.model, warn_for_evaluation_error_at_bounds=True, constraint_term_mismatch_tolerance=_MISMATCH
        )

    def _add(self, name: str, bounds: Bounds) -> None:
        ends = [-_FAR, _FAR]
        for side, bound in enumerate(bounds):
            if bound is not None:
                ends[side] = evaluate(bound, self.values)
        variable = Var(bounds=tuple(ends))
        self.model.add_component(name, variable)
        variable.set_value(self.values[name], skip_validation=True)

    def _listed_by(self, display: Any) -> list[tuple[str, str]]:
        """The names of the formulas that a `display` method of IDAES's toolbox lists, with what it says of each."""
        stream = io.StringIO()
        display(stream=stream)
        names = list(self.formulas)
        lines = re.findall(rf"^\s*{OWN_BLOCK}\[(\d+)\]: (.*)", stream.getvalue(), re.MULTILINE)
        return [(names[int(row)], text) for row, text in lines]

    def undefined(self) -> Iterator[Symptom]:
        """The formulas that cannot be evaluated, although all that they use can."""
        for name, formula in self.formulas.items():
            used = {other: self.values[other] for other in sorted(leaves(formula, through=False))}
            if all(map(isfinite, used.values())) and not isfinite(evaluate(formula, self.values)):
                where = ", ".join(f"{other} = {number:.6g}" for other, number in used.items())
                yield Symptom("undefined", name, f"cannot be evaluated at {where}")

    def broken(self) -> Iterator[Symptom]:
        """The state equations and the rules that do not hold."""
        for name, (left, sense, right) in self.relations.items():
            a = evaluate(left, self.values)
            b = evaluate(right, self.values)
            excess = {"<=": a - b, ">=": b - a, "==": abs(a - b)}[sense]
            # Each side may be a difference of far larger terms.
            variables = leaves(left - right, through=False).difference(self.problem.values)
            largest = max((abs(self.values[other]) for other in variables), default=0)
            if excess > _RESIDUAL * max(abs(a), abs(b)) + 1e-9 * largest:
                yield Symptom("broken", name, f"needs {a:.7g} {sense} {b:.7g}")

    def risks(self) -> Iterator[Symptom]:
        """The operations that may be undefined somewhere within the bounds."""
        try:
            for name, text in dict.fromkeys(self._listed_by(self.toolbox.display_potential_evaluation_errors)):
                # A number of 1e30 or more comes from _FAR.
                yield Symptom("evaluation_risk", name, re.sub(r"[\d.]+e\+([3-9]\d|\d{3})\b", "inf", text))
        except _UNDEFINED as error:
            yield Symptom("evaluation_risk", self.problem.spec.name, f"an equation is defined nowhere ({error})")

    def sizes(self) -> Iterator[Symptom]:
        """The values that are huge or tiny, and the sums whose terms differ hugely."""
        for name, number in self.values.items():
            if name not in self.problem.values and (abs(number) > _EXTREME or 0 < abs(number) < 1 / _EXTREME):
                yield Symptom("extreme_value", name, f"is {number:.6g}")
        if not any(isnan(evaluate(formula, self.values)) for formula in self.formulas.values()):
            for name, _ in self._listed_by(self.toolbox.display_constraints_with_mismatched_terms):
                yield Symptom("mismatched_terms", name, f"adds terms that differ by a factor of over {_MISMATCH:.0e}")

    def at_bounds(self) -> Iterator[Symptom]:
        """The stocks and the free controls that are at a bound."""
        for name in self.free:
            low, high = self.model.component(name).bounds
            if self.values[name] <= low + 1e-300:
                yield Symptom("at_bound", name, f"is at its lower bound of {low:.6g}")
            elif self.values[name] >= high - 1e-300:
                yield Symptom("at_bound", name, f"is at its upper bound of {high:.6g}")
