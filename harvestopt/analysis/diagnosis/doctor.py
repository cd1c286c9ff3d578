"""What is installed, and what IDAES finds in a regime's steady state.

IDAES's structural report calls every control problem singular, and its test for cancelling terms fires in every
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
from unittest.mock import patch

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import ConcreteModel, Constraint, Param, Reals, Var

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError, SolveError
from harvestopt.model.expressions import evaluate, leaves, substitute
from harvestopt.model.problem import in_order
from harvestopt.model.records import OWN_BLOCK, Expr, Problem
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.solve import steady_state
from harvestopt.paths.optimization.starts import steady_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.version import __version__

_PACKAGES = ("casadi", "cyipopt", "idaes-pse", "numpy", "pyomo", "scipy")
_EXTREME = 1e12
_MISMATCH = 1e10
_RESIDUAL = 1e-6
_FAR = 1e50
"""Stands for no bound. Pyomo's intervals make 0·∞ anything, so that h·X could seem negative."""


@dataclass(frozen=True)
class Issue:
    kind: str
    name: str
    detail: str


@dataclass(frozen=True)
class Diagnosis:
    model: str
    regime: str
    failure: str
    """Why no steady state was found; empty if one was. The findings are then at the point where IPOPT gave up."""
    statistics: Mapping[str, int]
    findings: tuple[Issue, ...]


def versions() -> dict[str, str]:
    found = {"harvestopt": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def diagnose(study: Study) -> Diagnosis:
    problem, failure = study.problem, ""
    try:
        point = {name: float(series[0]) for name, series in steady_state(study).values.items()}
    except (SolveError, InputError) as error:
        point, failure = _last_point(study), str(error)
    statistics = _statistics(study.cycle(1).model)
    year = _Year(problem, point)
    findings = [*year.undefined(), *year.broken(), *year.risks(), *_idle(problem), *year.sizes(), *year.at_bounds()]
    if statistics["degrees_of_freedom"] < 0:
        names = [rule.name for rule in problem.rules if rule.sense == "==" and rule.lasting]
        detail = f"is an equality (such rules: {len(names)}; free controls: {len(problem.choices)})"
        findings += [Issue("overdetermined", name, detail) for name in names]
    return Diagnosis(problem.spec.name, problem.regime.name, failure, statistics, tuple(findings))


def _last_point(study: Study) -> dict[str, float]:
    """The stocks and free controls at which IPOPT gives up from the first start."""
    instance, start = study.cycle(1), next(steady_starts(study.transition, study.sizes, 1))
    outcome = solve_locally(instance, start, study.sizes, instance.p)
    if isinstance(outcome, Optimum):
        start = outcome.trajectory
    elif np.isfinite(outcome.x).all():
        start = Trajectory(outcome.x[instance.stocks], outcome.x[instance.controls])
    names = [*study.problem.spec.stocks, *study.problem.choices]
    return dict(zip(names, [*start.stocks[0].tolist(), *start.controls[0].tolist()], strict=True))


@cache
def _idaes() -> Any:
    """Importing IDAES makes ~/.idaes, reads ./idaes.conf, edits PATH and ties its log to standard output."""
    folder = TemporaryDirectory(prefix="harvestopt-")
    with folder, chdir(folder.name), patch.dict(os.environ, IDAES_DATA=folder.name), redirect_stdout(io.StringIO()):
        import_module("idaes.core.util.model_statistics")
        return import_module("idaes.core.util")


def _statistics(model: Any) -> dict[str, int]:
    count = _idaes().model_statistics
    variables, equalities = count.number_unfixed_variables(model), count.number_activated_equalities(model)
    return {
        "variables": variables,
        "equalities": equalities,
        "inequalities": count.number_activated_inequalities(model),
        # IDAES's own figure leaves out a control that is in no equality.
        "degrees_of_freedom": variables - equalities,
    }


def _idle(problem: Problem) -> Iterator[Issue]:
    spec = problem.spec
    roots = [problem.regime.maximize, *(s.next for s in spec.stocks.values()), *(r.excess for r in problem.rules)]
    used = set().union(*map(leaves, roots))
    for name in reversed(in_order(problem.regime.fix, "The fixed policies")):
        used |= leaves(problem.regime.fix[name]) if name in used else set()
    for name in problem.choices:
        if name not in used:
            yield Issue("unused", name, "is in no state equation, rule or gain, so that its value is arbitrary")
    for rule in problem.rules:
        if leaves(rule.excess) <= spec.parameters.keys():
            yield Issue("unused", rule.name, "has no stock or control in it")


class _Year:
    """A steady state in which each quantity is a variable, so that IDAES names it and does not write it out."""

    def __init__(self, problem: Problem, point: Mapping[str, float]) -> None:
        self.problem, spec = problem, problem.spec
        self.model = model = ConcreteModel()
        self.values = {**problem.parameters_in(None), **point}
        for name in spec.parameters:
            model.add_component(name, Param(initialize=self.values[name], mutable=True, within=Reals))
        records: dict[str, Any] = {**spec.stocks, **{name: spec.controls[name] for name in problem.choices}}
        for name, record in records.items():
            low, high = (None if bound is None else evaluate(bound, self.values) for bound in record.bounds)
            self._add(name, low, high)
        self.free = list(records)

        defined = {**problem.regime.fix, **{name: q.symbol.expr for name, q in spec.quantities.items()}}
        self.formulas: dict[str, Expr] = {}
        for name in in_order(defined, "The quantities and fixed policies", through=False):
            self.formulas[name] = defined[name]
            self.values[name] = evaluate(defined[name], self.values)
            try:
                self._add(name, *compute_bounds_on_expr(self._own(defined[name])))
            except (ArithmeticError, ValueError, PyomoException):
                self._add(name, None, None)
        rules = [rule for rule in problem.rules if rule.lasting]
        self.sides = {f"next_{name}": (stock.next, "==", stock.symbol) for name, stock in spec.stocks.items()}
        self.sides |= {rule.name: (rule.left, rule.sense, rule.right) for rule in rules}
        self.formulas |= {f"next_{name}": stock.next for name, stock in spec.stocks.items()}
        self.formulas |= {rule.name: rule.excess for rule in rules} | {"objective": problem.regime.maximize}

        # IDAES reads constraints, and reports them by name.
        self.names = list(self.formulas)
        varying = {i: f for i, f in enumerate(self.formulas.values()) if leaves(f)}
        self.rows = Constraint(list(varying), rule=lambda _, i: (None, self._own(varying[i]), 0))
        model.add_component(OWN_BLOCK, self.rows)
        self.toolbox = _idaes().DiagnosticsToolbox(
            model, warn_for_evaluation_error_at_bounds=True, constraint_term_mismatch_tolerance=_MISMATCH
        )

    def _add(self, name: str, low: float | None, high: float | None) -> None:
        bounds = (-_FAR if low is None else low, _FAR if high is None else high)
        self.model.add_component(name, variable := Var(bounds=bounds))
        variable.set_value(self.values[name], skip_validation=True)

    def _own(self, expr: Expr) -> Expr:
        return substitute(expr, self.model.component)

    def _shown(self, display: Any) -> Iterator[tuple[str, str]]:
        """The equations that one of the toolbox's displays lists, with what it says of each."""
        display(stream=(stream := io.StringIO()))
        for row, text in re.findall(rf"^\s*{OWN_BLOCK}\[(\d+)\]: (.*)", stream.getvalue(), re.MULTILINE):
            yield self.names[int(row)], text

    def undefined(self) -> Iterator[Issue]:
        """The equations that cannot be evaluated, although all that they use can."""
        for name, formula in self.formulas.items():
            used = {other: self.values[other] for other in sorted(leaves(formula, through=False))}
            if all(map(isfinite, used.values())) and not isfinite(evaluate(formula, self.values)):
                where = ", ".join(f"{other} = {number:.6g}" for other, number in used.items())
                yield Issue("undefined", name, f"cannot be evaluated at {where}")

    def broken(self) -> Iterator[Issue]:
        for name, (left, sense, right) in self.sides.items():
            a, b = evaluate(left, self.values), evaluate(right, self.values)
            excess = {"<=": a - b, ">=": b - a, "==": abs(a - b)}[sense]
            # Each side may be a difference of far larger terms.
            terms = [
                abs(self.values[other]) for other in leaves(left - right, through=False) - self.problem.values.keys()
            ]
            if excess > _RESIDUAL * max(abs(a), abs(b)) + 1e-9 * max(terms, default=0):
                yield Issue("broken", name, f"needs {a:.7g} {sense} {b:.7g}")

    def risks(self) -> Iterator[Issue]:
        try:
            for name, text in dict.fromkeys(self._shown(self.toolbox.display_potential_evaluation_errors)):
                yield Issue("evaluation_risk", name, re.sub(r"[\d.]+e\+([3-9]\d|\d{3})\b", "inf", text))
        except (ArithmeticError, ValueError, PyomoException) as error:
            yield Issue("evaluation_risk", self.problem.spec.name, f"an equation is defined nowhere ({error})")

    def sizes(self) -> Iterator[Issue]:
        for name, number in self.values.items():
            if name not in self.problem.values and (abs(number) > _EXTREME or 0 < abs(number) < 1 / _EXTREME):
                yield Issue("extreme_value", name, f"is {number:.6g}")
        if not any(isnan(evaluate(formula, self.values)) for formula in self.formulas.values()):
            for name, _ in self._shown(self.toolbox.display_constraints_with_mismatched_terms):
                yield Issue("mismatched_terms", name, f"adds terms that differ by a factor of over {_MISMATCH:.0e}")

    def at_bounds(self) -> Iterator[Issue]:
        near = _idaes().model_statistics.variables_near_bounds_set(self.model, abs_tol=1e-300, rel_tol=0)
        for name in self.free:
            if (variable := self.model.component(name)) in near:
                ends = {"lower": variable.lb, "upper": variable.ub}
                _, side = min((abs(variable.value - end), side) for side, end in ends.items())
                yield Issue("at_bound", name, f"is at its {side} bound of {ends[side]:.6g}")
