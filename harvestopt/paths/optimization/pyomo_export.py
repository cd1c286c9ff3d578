"""Hand a ConcreteModel to the user, and solve it when it comes back edited."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core import Objective, value

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError, SolveError
from harvestopt.model.expressions import leaves
from harvestopt.model.problem import pose, shifted
from harvestopt.model.records import OWN_BLOCK, Problem
from harvestopt.model.settings import with_initial, with_parameters
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.formulation.concrete import Frame, OwnBlock, formulate
from harvestopt.paths.formulation.totals import set_totals
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.long_run import choose, long_runs
from harvestopt.paths.optimization.multistart import living, multistart
from harvestopt.paths.optimization.paths import first_stage, free_path
from harvestopt.paths.optimization.record import Alternative, SearchSummary, SolutionRecord
from harvestopt.paths.optimization.solve import check_end
from harvestopt.paths.optimization.starts import path_starts, steady_starts
from harvestopt.paths.optimization.steady import STARTS
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import summarize, values_of
from harvestopt.paths.optimization.terminal import parameters
from harvestopt.paths.optimization.tolerances import SMALL

_BUDGET = 6000
"""The variables of a path times the number of its starts stay within about this."""
_LATER_YEARS = (20, 80)
"""The fewest and the most years that follow an edited path, after the problem's last change."""
_NOTICES = {
    "linear_terminal_value": "The worth of the final stocks does not follow all edits, so that the last years are "
    "approximate.",
    "several_steady_states": "Several steady states meet the conditions. This one gains most in a year; "
    "a path may lead to another.",
    "edited_objective": "The objective was edited. "
    "Prices are its derivatives, divided by the model's own discount factors.",
}


def to_pyomo(study: Study, years: float | None, end: str, *, settles: bool = False) -> Any:
    """The ConcreteModel of a path of some `years` with this kind of `end`, or of a steady state if `years` is None.

    It starts at its optimum where there is one, so that any IPOPT can take it from there. A path that `settles`
    is drawn to its long run by its end, and any other has its final stocks valued at that long run's prices.
    """
    check_end(end)
    if years is None:
        instance = study.cycle(1)
        load(instance, instance.point(next(steady_starts(study.transition, study.sizes, 1))), instance.p)
        with suppress(SolveError):
            best = choose(study, long_runs(study))[0]
            if best.instance is instance:
                load(instance, best.z, best.p)
        return instance.model

    years = study.check_years(years)
    if end == "infinite" and years < (least := len(study.problem.early_rates)):
        raise InputError(
            f"{study.title}: the discount rate changes until year {least}, and the final stocks are valued at the "
            f'long run\'s rate. Ask for at least {least} years, or use end="free".'
        )
    frame = Frame(study.problem, years, "free" if end == "free" else "valued", years)
    instance = Instance.of(formulate(frame), study.settings, edited=True)
    found = long_runs(study)
    if end == "infinite":
        # The rules of single years are the user's to edit, and must not hide the long run.
        lasting = replace(study.problem, rules=tuple(r for r in study.problem.rules if r.years == (0, None)))
        try:
            terminal = first_stage(study, found).terminal
        except SolveError:
            terminal = first_stage(Study(lasting, study.settings), found).terminal
        if terminal is None:
            raise SolveError(f'{study.title}: there is no steady state to value the final stocks by. Use end="free".')
        instance.p = parameters(instance, terminal)
        instance.p[instance.end_places("end_stiffness")] *= settles
    load(instance, instance.point(next(path_starts(study.transition, study.sizes, years))), instance.p)
    with suppress(SolveError):
        best = free_path(study, instance, living(study, found.optima)[:4]).optimum
        load(instance, best.z, best.p)
    return instance.model


def load(instance: Instance, z: Array, p: Array) -> None:
    """Put the variables of `z` into the model, and those parameters of `p` that are not the user's."""
    program = instance.program
    for variable, number in zip(program.variables, z.tolist(), strict=False):
        variable.set_value(number, skip_validation=True)
    for parameter, number in zip(program.parameters, p.tolist(), strict=True):
        if parameter.is_parameter_type() and parameter.parent_block() is instance.own:
            parameter.set_value(number)


def solve_edited(model: Any, settings: Settings) -> SolutionRecord:
    """Solve a `model` from `to_pyomo` as it is now, by multistart, and leave the optimum and its duals in it."""
    own = getattr(model, OWN_BLOCK, None)
    if not isinstance(own, OwnBlock):
        raise InputError(
            'harvestopt.solve takes a ConcreteModel that to_pyomo made. For any other, use SolverFactory("harvestopt").'
        )
    if own.is_collocated:
        raise InputError(
            "This ConcreteModel is a path in continuous time on a fixed mesh, whose error after an edit is not known. "
            'Solve it with SolverFactory("harvestopt"), or state the edit with with_rule or with_parameters.'
        )
    problem = _as_edited(model, own)
    study = Study(problem, settings)
    frame = replace(own.frame, problem=problem)
    if frame.totals:
        frame = replace(frame, totals=study.totals)
    own.frame = frame
    set_totals(own, frame.totals, problem.delta)
    instance = Instance.of(model, settings, edited=True)
    current = instance.trajectory(np.append(instance.program.start(), np.zeros(instance.program.m)))
    starts = [Trajectory(current.stocks, current.controls)]
    if frame.cyclic:
        starts += steady_starts(study.transition, study.sizes, STARTS)
    else:
        count = np.clip(_BUDGET // (frame.years * study.width), 1, 6)
        starts += islice(path_starts(study.transition, study.sizes, frame.years), count)
    is_exact = False
    if frame.end == "valued":
        with suppress(SolveError):
            starts = _continued(study, instance, starts)
            # In the later years, what is taken as given does not answer to the edits.
            is_exact = not problem.regime.given
    found = multistart(study, instance, starts)
    if not found.optima:
        raise study.failure("steady state" if frame.cyclic else "path", found.failures)
    best, *others = found.optima
    others = living(study, others)

    more: dict[str, Any] = {}
    applies = {
        "linear_terminal_value": frame.end == "valued" and not is_exact,
        "several_steady_states": frame.cyclic and (problem.delta or problem.regime.given) and others,
        "edited_objective": _objective(model).expr is not own.stated_objective[0],
    }
    load(instance, best.z, best.p)
    _load_duals(best)
    if not frame.cyclic:
        more["objective"] = _without_end_value(model, own)
        if study.is_discounted or frame.end == "free":
            more["present_value"] = instance.program.sign * best.value
    return summarize(
        best,
        frame.years,
        notices=tuple(Notice(code, words) for code, words in _NOTICES.items() if applies[code]),
        call={"command": "solve", "solver": settings.route},
        others=tuple(Alternative(other.value, values_of(other, frame.years)) for other in others),
        search=SearchSummary(
            method="multistart",
            starts=found.starts,
            optima=len(found.optima),
            cut_short=study.refuse_if_cut_short(found.failures, found.starts),
        ),
        **more,
    )


def _continued(study: Study, instance: Instance, starts: list[Trajectory]) -> list[Trajectory]:
    """The optima of an edited path from some `starts`, if the unedited model of a `study` goes on after it.

    The later years are joined to the model for this one solve. The `instance` then values its final stocks by the
    tangent to their worth, at the stocks that the best of those optima ends with.
    """
    model = instance.model
    own = instance.own
    last = instance.frame.years
    later = shifted(study.problem, last, own.end_stock.extract_values())
    years = later.last_change + int(np.clip(later.years_until(SMALL), *_LATER_YEARS))
    tail = to_pyomo(study.of(later), years, "infinite", settles=True)
    tail.objective.deactivate()
    first = tail.component(OWN_BLOCK).initial
    for name, row in first.items():
        row.set_value(tail.component(name)[0] - model.component(name)[last] == 0)
    stated = own.end_value.expr
    own.tail = tail
    own.end_value.set_value(tail.objective.expr)
    try:
        joined = Instance.of(model, study.settings, edited=True)
        found = multistart(study, joined, starts)
        if not found.optima:
            raise study.failure("path", found.failures)
        best = found.optima[0]
        load(joined, best.z, best.p)
        worth = value(tail.objective)
    finally:
        own.end_value.set_value(stated)
        own.del_component(tail)
    prices = (best.z * joined.weights)[joined.program.index(first.values())] / study.problem.discounting.factors(last)
    instance.p[instance.end_places("end_worth")] = worth
    instance.p[instance.end_places("end_stock")] = best.trajectory.stocks[last]
    instance.p[instance.end_places("end_price")] = prices
    instance.p[instance.end_places("end_stiffness")] = best.scales.gain / study.sizes.stocks**2
    return [best.trajectory]


def _objective(model: Any) -> Any:
    for objective in model.component_data_objects(Objective, active=True):
        return objective
    raise InputError("The model has no active objective. Activate one.")


def _without_end_value(model: Any, own: OwnBlock) -> float:
    """The objective with an end value of 0. An edited one may hold the end value any number of times."""
    kept = own.end_value.expr
    own.end_value.set_value(0.0)
    try:
        return float(value(_objective(model)))
    finally:
        own.end_value.set_value(kept)


def _as_edited(model: Any, own: OwnBlock) -> Problem:
    """The problem with the model's present Params. Those that are defined by others are brought up to date."""
    problem: Problem = own.frame.problem

    def expected(posed: Problem, name: str) -> list[float]:
        """The numbers that a problem gives the entries of one Param."""
        if own.frame.cyclic:
            return [posed.values[name][-1]]
        return np.take(posed.values[name], range(len(model.component(name))), mode="clip").tolist()

    present = {name: list(map(value, model.component(name).values())) for name in problem.values}
    spec = with_parameters(problem.spec, {name: now for name, now in present.items() if now != expected(problem, name)})
    if not own.frame.cyclic:
        initial = own.initial_stock.extract_values()
        spec = with_initial(spec, {name: now for name, now in initial.items() if now != problem.initial[name]})
    edited = pose(spec, problem.regime.name)
    for name, parameter in spec.parameters.items():
        if not isinstance(parameter.value, tuple) and leaves(parameter.value):
            for entry, number in zip(model.component(name).values(), expected(edited, name), strict=True):
                entry.set_value(number)
    if not own.frame.cyclic:
        own.initial_stock.store_values(dict(edited.initial))
        own.set_discount_factors(edited)
    return edited


def _load_duals(optimum: Optimum) -> None:
    """The `dual` suffix gets what Pyomo's users expect: the objective's own derivatives."""
    instance = optimum.instance
    program = instance.program
    if instance.model.component("dual") is not None:
        duals = program.sign * optimum.z * instance.weights
        instance.model.dual.clear()
        instance.model.dual.update(zip(program.constraints, duals[program.n :].tolist(), strict=True))
