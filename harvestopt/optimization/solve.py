"""The questions that can be put to a problem: its steady state and its path."""

from dataclasses import dataclass
from typing import cast

from harvestopt.errors import InputError, SolveError, UnboundedError, unknown
from harvestopt.optimization.climb import Optimum
from harvestopt.optimization.paths import Plan, endless_path, free_path, opening
from harvestopt.optimization.result import Alternative, Result
from harvestopt.optimization.steady import (
    Search,
    distinct,
    equilibrium,
    is_extinct,
    steady_states,
    worthwhile,
)
from harvestopt.optimization.study import Study
from harvestopt.optimization.summary import summarize, values_of

ENDS = ("infinite", "free")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a result was made from."""

    study: Study
    plan: Plan
    """Holds the optimum, which for a steady state or a cycle is that of its own years."""


def long_runs(study: Study) -> Search:
    """The steady states that a path could lead to. There may be none."""
    if study.year.k:
        if "steady" not in study.found:
            study.found["steady"] = steady_states(study)
        return cast(Search, study.found["steady"])
    try:
        return Search([equilibrium(study)], [], 0)
    except SolveError:
        return Search([], [], 0)


def _opening(study: Study, final: int | None = None) -> Plan:
    if ("opening", final) not in study.found:
        study.found["opening", final] = opening(study, long_runs(study), final)
    return cast(Plan, study.found["opening", final])


def steady_state(study: Study) -> Result:
    found = long_runs(study) if study.year.k else Search([equilibrium(study)], [], 0)
    best, worth, warnings = choose(study, found)
    others = [o for o in distinct(study, [best, *worth, *found.optima]) if o is not best and not is_extinct(study, o)]
    return summarize(
        best,
        best.instance.frame.years,
        warnings=warnings,
        call={"command": "steady", "solver": study.settings.route},
        others=tuple(
            Alternative(o.value, values_of(o, 1), worth.get(o)) for o in others if o.instance.frame.years == 1
        ),
        starts=found.starts,
        evidence=Evidence(study, Plan(best)),
    )


def choose(study: Study, found: Search) -> tuple[Optimum, dict[Optimum, float], tuple[str, ...]]:
    """The steady state to report, the present value of the way to each, and warnings."""
    if found.optima and not study.year.k:
        return found.optima[0], {}, ()
    fallback = next(iter(worthwhile(study, found.optima)), None)
    if fallback and not study.problem.delta:
        return fallback, {}, ()
    if not study.problem.delta:
        raise study.failure("steady state", found.failures)
    try:
        plan = _opening(study)
    except UnboundedError:
        raise
    except SolveError:
        plan = None
    if plan and plan.target and plan.target.period == 1:
        worth = {p.target.optimum: p.optimum.value for p in reversed((plan, *plan.others)) if p.target}
        return plan.target.optimum, worth, ()
    if not fallback:
        raise study.failure("steady state", found.failures)
    course = (
        "was found"
        if not plan
        else "settles here"
        if not plan.target
        else f"settles here: it ends in a cycle of {plan.target.period} years"
    )
    return (
        fallback,
        {},
        (f"This state meets the optimality conditions, but no optimal path from the initial stocks {course}.",),
    )


def best_plan(study: Study, years: int, end: str) -> Plan:
    years = study.check_years(years)
    if end not in ENDS:
        raise InputError(unknown("end", end, ENDS))
    final = years if any(rule.years == "end" for rule in study.problem.rules) else None
    if end == "free":
        return free_path(
            study,
            study.path(years, "free", final),
            worthwhile(study, long_runs(study).optima)[:4] if study.year.k else [],
        )
    return endless_path(study, _opening(study, final), years)


def path(study: Study, years: int, end: str) -> Result:
    plan = best_plan(study, years, end)
    valued = end == "free" or study.problem.delta > 0
    others = [other for other in plan.others if other.years >= years]
    return summarize(
        plan.optimum,
        int(years),
        call={"command": "path", "years": int(years), "end": end, "solver": study.settings.route},
        present_value=plan.optimum.value if valued else None,
        others=tuple(_alternative(study, other.optimum, years, valued) for other in others),
        starts=plan.starts if study.year.k else 0,
        evidence=Evidence(study, plan),
    )


def _alternative(study: Study, optimum: Optimum, years: int, valued: bool) -> Alternative:
    objective = sum(gain * study.problem.rho**t for t, gain in enumerate(optimum.gains[:years].tolist()))
    return Alternative(objective, values_of(optimum, years), optimum.value if valued else None)
