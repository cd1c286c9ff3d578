"""Solve what a report needs, each thing once, and write it."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from harvestopt.checks.findings import Finding, SolutionChecks
from harvestopt.checks.result import Checks, check_solution
from harvestopt.description.describe import describe
from harvestopt.diagnosis.doctor import versions
from harvestopt.diagnosis.failures import explained
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import HarvestWarning, SolveError
from harvestopt.explanation.result import Explanation
from harvestopt.files import check_target, write_text
from harvestopt.forest import solve as forest
from harvestopt.modeling.expressions import evaluate
from harvestopt.modeling.problem import pose
from harvestopt.optimization import solve
from harvestopt.optimization.record import SolutionRecord
from harvestopt.optimization.study import Study
from harvestopt.quotas.counts import counts_of
from harvestopt.report.dossier import Benchmark, Dossier
from harvestopt.report.page import report_html
from harvestopt.sensitivity.result import Sensitivities
from harvestopt.solvers.probe import probe

_SAME = 1e-4
"""Two steady states that are closer than this, relative to their stocks, are one."""


def report(model: Any, path: str | os.PathLike[str], overwrite: bool, regime: str | None, **options: Any) -> Checks:
    if isinstance(stands := options.get("stands"), Iterable) and not isinstance(stands, str):
        options["stands"] = list(stands)
    file = Path(path)
    asked = {"regime": pose(model._spec, regime).regime.name, **options}
    call = f"model.report({file.name!r}, {', '.join(f'{key}={value!r}' for key, value in asked.items())})"
    call = f"# In Python, on {model._spec.name} with the parameters, stocks and rules that this report lists.\n{call}"
    dossier = written(model, file, overwrite, "Choose another name, or pass overwrite=True.", call, regime, **options)
    for message in dossier.warnings:
        warnings.warn(message, HarvestWarning, stacklevel=3)
    if dossier.failure:
        raise SolveError(dossier.failure)
    return Checks(dossier.audits, dossier.results)


def written(
    model: Any, file: Path, overwrite: bool, remedy: str, call: str, regime: str | None, **options: Any
) -> Dossier:
    """A report is written even if the regime has no optimum, and then says so."""
    check_target(file, overwrite=overwrite, remedy=remedy)
    dossier = Dossier(problem=pose(model._spec, regime), original=model._original or model._spec, call=call)
    (_forest if "rounds" in model._spec.kind.sweep_options else _yearly)(model, dossier, **options)
    dossier.audits += map(_audited, dossier.results)
    dossier.provenance = list(_provenance(model, dossier))
    write_text(file, report_html(dossier), overwrite=overwrite, remedy=remedy)
    return dossier


@contextmanager
def _noting(dossier: Dossier, what: str, regime: str = "") -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        dossier.gaps.append(f"{what}: {error}")
        dossier.failed += [regime] * bool(regime)


def _steady(study: Study, period: int = 1) -> SolutionRecord:
    with explained(study):
        return solve.steady_state(study, period)


def _path(study: Study, years: int, end: str) -> SolutionRecord:
    with explained(study, years, end):
        return solve.path(study, years, end)


def _yearly(model: Any, dossier: Dossier, years: int = 30, end: str = "infinite") -> None:
    problem, main = dossier.problem, dossier.problem.regime.name
    names = [name for name, regime in problem.spec.regimes.items() if regime.compare or name == main] or [main]
    studies = {name: Study(problem, model._settings) if name == main else model._study(name) for name in names}
    try:
        dossier.path = _path(studies[main], years, end)
    except SolveError as error:
        dossier.failure = str(error)
    for name, study in studies.items():
        with _noting(dossier, f"No steady state was found for regime {name}", name):
            dossier.regimes.append(_steady(study))
    if not dossier.path:
        return
    _long_run(dossier, studies[main], dossier.path)
    dossier.counts = (
        counts_of(Transition(problem, all_controls=True), {}, strict=False) if problem.spec.controls else {}
    )
    for result in dossier.regimes:
        if problem.choices and not (study := studies[result.regime]).problem.choices:
            dossier.benchmarks.append(_benchmark(dossier, study, result, years, end))
    subject = dossier.long_run if dossier.long_run and dossier.reached else dossier.path
    with _noting(dossier, "The prices could not be split into parts"):
        dossier.explanation = Explanation(subject, 0)
    if problem.spec.parameters:
        with _noting(dossier, "There are no sensitivities"):
            dossier.sensitivities = Sensitivities(subject)


def _long_run(dossier: Dossier, study: Study, path: SolutionRecord) -> None:
    far = next((result for result in dossier.regimes if result.regime == path.regime), None)
    target = path.evidence.plan.terminal
    if target and target.period > 1 and not (far and far.kind == "cycle"):
        with _noting(dossier, "The cycle that the path ends in was not found again"):
            far = _steady(study, target.period)
    dossier.long_run = far
    if far and target:
        stocks = np.array([far.values[name].mean() for name in study.problem.spec.stocks])
        dossier.reached = study.distance(stocks, target.cycle.stocks[: target.period].mean(axis=0)) < _SAME


def _benchmark(dossier: Dossier, study: Study, steady: SolutionRecord, years: int, end: str) -> Benchmark:
    own, other = dossier.problem.regime, study.problem
    parameters = other.parameters_in(None)
    gains = [
        evaluate(own.maximize, parameters | dict(zip(steady.values, year, strict=True)))
        for year in zip(*steady.values.values(), strict=True)
    ]
    measured = replace(other, regime=replace(other.regime, maximize=own.maximize, salvage=own.salvage))
    worth = None
    if other.delta or end == "free":
        with _noting(dossier, f"The fixed policy {other.regime.name} has no path to compare with"):
            worth = _path(Study(measured, study.settings), years, end).present_value
    return Benchmark(other, float(np.mean(gains)), worth)


def _forest(model: Any, dossier: Dossier, rounds: int = 2, stands: Any = None) -> None:
    cache, problem = model._cache(), dossier.problem
    try:
        dossier.path = forest.path(cache, problem, rounds, stands)
        dossier.regimes.append(dossier.path)
    except SolveError as error:
        dossier.failure = str(error)
    for name in problem.spec.regimes:
        if name != problem.regime.name:
            with _noting(dossier, f"No plan was found for regime {name}", name):
                dossier.regimes.append(forest.path(cache, pose(problem.spec, name), rounds, stands))
    with _noting(dossier, "The even-aged forest has no best rotation"):
        dossier.long_run = forest.steady_state(cache, problem)


def _audited(result: SolutionRecord) -> SolutionChecks:
    try:
        return check_solution(result)
    except SolveError as error:
        unfinished = Finding("The checks run to their end", np.inf, 0.0, notes=(str(error),))
        return SolutionChecks(result.model, result.regime, result.kind, (unfinished,))


def _provenance(model: Any, dossier: Dossier) -> Iterator[tuple[str, str]]:
    spec, settings = dossier.problem.spec, model._settings
    yield "Versions", ", ".join(f"{name} {version}" for name, version in versions().items())
    options = ", ".join(f"{name}={value}" for name, value in settings.options.items()) or "default options"
    yield "Solver", "; ".join(filter(None, [probe(settings.route, {}).version, f"route {settings.route}", options]))
    for file in filter(None, [spec.file, *spec.tables.values()]):
        with suppress(OSError):
            yield f"SHA-256 of {file.name}", hashlib.sha256(file.read_bytes()).hexdigest()
    equations = json.dumps(describe([dossier.problem]), sort_keys=True)
    yield "SHA-256 of the equations and values, as solved", hashlib.sha256(equations.encode()).hexdigest()
