"""The questions that can be put to a problem: its steady state and its path."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from harvestopt.errors import InputError, SolveError, UnboundedError, unknown
from harvestopt.optimization.climb import Optimum
from harvestopt.optimization.cycles import MAX_PERIOD, beats, cycles, is_shaky, merit, recast, rival_cycles
from harvestopt.optimization.paths import Plan, endless_path, free_path, is_reached, opening
from harvestopt.optimization.result import Alternative, Result
from harvestopt.optimization.starts import dies_out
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


def candidates(study: Study) -> Search:
    """As `long_runs`, but a fixed policy that never settles is an error."""
    return long_runs(study) if study.year.k else Search([equilibrium(study)], [], 0)


def only_state_reached(study: Study) -> Optimum | None:
    """The one living steady state, if short paths confirm that the initial stocks lead to it."""
    if "reached" not in study.found:
        living = worthwhile(study, long_runs(study).optima) if study.year.k else []
        study.found["reached"] = living[0] if is_reached(study, living) else None
    return cast(Optimum | None, study.found["reached"])


def _rivals(study: Study) -> list[Optimum]:
    """The cycles that beat the steady state with the largest gain."""
    if "rivals" not in study.found:
        steady = worthwhile(study, long_runs(study).optima) if study.year.k else []
        study.found["rivals"] = rival_cycles(study, steady[0]) if steady else []
    return cast(list[Optimum], study.found["rivals"])


def _opening(study: Study, final: int | None = None) -> Plan:
    if ("opening", final) not in study.found:
        study.found["opening", final] = opening(study, long_runs(study), final, _rivals(study))
    return cast(Plan, study.found["opening", final])


def steady_state(study: Study, period: int = 1) -> Result:
    period = study.check_years(period, "The period", MAX_PERIOD)
    found = candidates(study)
    worth: dict[Optimum, float] = {}
    if period == 1:
        with _naming_decline(study) if study.problem.delta else nullcontext():
            best, worth, warnings = choose(study, found)
        warnings += () if any("cycle" in warning for warning in warnings) else _doubts(study, best)
    else:
        found, warnings = _best_cycles(study, found, period)
        best = found.optima[0]
    others = [o for o in distinct(study, [best, *worth, *found.optima]) if o is not best and not is_extinct(study, o)]
    best = recast(study, best, best.instance.frame.years) or best
    call = {"command": "steady", **({"period": period} if period > 1 else {}), "solver": study.settings.route}
    return summarize(
        best,
        best.instance.frame.years,
        warnings=warnings,
        call=call,
        others=tuple(
            Alternative(o.value, values_of(o, period), worth.get(o)) for o in others if o.instance.frame.years == period
        ),
        starts=found.starts,
        evidence=Evidence(study, Plan(best)),
    )


def _doubts(study: Study, best: Optimum) -> tuple[str, ...]:
    """Under discounting the optimal path has already judged the cycles."""
    rivals = [] if study.problem.delta or not study.year.k else study.found.get("rivals")
    rivals = rival_cycles(study, best, any_will_do=True) if rivals is None else rivals
    if rivals and beats(study, rivals[0], best):
        return (_beaten_by(rivals[0], f"it gains {rivals[0].value:,.7g} a year on average, against {best.value:,.7g}"),)
    if is_shaky(study, best):
        return (
            "This is not a maximum of the dynamic problem: a harvest that varies from year to year gains more. "
            "Try a path, or a cycle of another --period.",
        )
    return ()


def _beaten_by(cycle: Optimum, why: str) -> str:
    years = cycle.instance.frame.years
    return f"A cycle of {years} years is better: {why}. See it with steady --period {years}."


def _best_cycles(study: Study, steady: Search, period: int) -> tuple[Search, tuple[str, ...]]:
    """The cycles whose years repeat within `period`, with the one to report first; and warnings."""
    known, found = [*_rivals(study), *worthwhile(study, steady.optima)], Search([], [], 0)
    if study.year.k:
        count = int(np.clip(1500 // (period * study.width), 2, 12))
        found = cycles(study, period, worthwhile(study, steady.optima)[:2], count)
        if any(failure.status == "unbounded" for failure in steady.failures) and not steady.optima:
            raise study.failure("cycle", steady.failures)
    reached = None
    if study.problem.delta and study.year.k:
        with suppress(SolveError):
            target = _opening(study).target
            reached = target.optimum if target else None
    fitting = [o for o in ([reached] if reached else []) + (known or steady.optima) if not period % len(o.gains)]
    recasts = [each for o in [*fitting, *found.optima] if (each := recast(study, o, period))]
    if not recasts and not study.year.k:
        own = len(steady.optima[0].gains)
        raise SolveError(f"{study.title}: the fixed policy repeats every {own} years. Use --period {own}.")
    if not recasts:
        raise study.failure(f"cycle of {period} years", found.failures)
    optima = distinct(study, recasts)
    optima, starts = worthwhile(study, optima) or optima, steady.starts + found.starts
    if reached and reached in fitting:
        return Search([recasts[0], *optima], [], starts), ()
    judge = reached or next(iter(known), optima[0])
    optima.sort(key=lambda optimum: -merit(study, optimum, judge))
    warnings = _not_reached(reached) if study.problem.delta and study.year.k else _doubts(study, optima[0])
    return Search(optima, [], starts), warnings


def _not_reached(reached: Optimum | None) -> tuple[str, ...]:
    if reached and len(reached.gains) > 1:
        return (_beaten_by(reached, "the optimal path from the initial stocks ends in it"),)
    return ("This meets the optimality conditions, but no optimal path from the initial stocks was found to end here.",)


def choose(study: Study, found: Search) -> tuple[Optimum, dict[Optimum, float], tuple[str, ...]]:
    """The steady state to report, the present value of the way to each, and warnings."""
    if found.optima and not study.year.k:
        return found.optima[0], {}, ()
    fallback = next(iter(worthwhile(study, found.optima)), None)
    if fallback and not study.problem.delta:
        return fallback, {}, ()
    if not study.problem.delta:
        raise study.failure("steady state", found.failures)
    if fallback and ("opening", None) not in study.found and not _rivals(study) and only_state_reached(study):
        return fallback, {}, ()
    try:
        plan = _opening(study)
    except UnboundedError:
        raise
    except SolveError:
        if not fallback and not found.failures:
            raise
        plan = None
    if plan and plan.target and plan.target.period == 1:
        worth = {p.target.optimum: p.optimum.value for p in reversed((plan, *plan.others)) if p.target}
        return plan.target.optimum, worth, ()
    empty = [optimum for optimum in found.optima if is_extinct(study, optimum)]
    if plan and not plan.target and empty:
        far = plan.optimum.course.continued(plan.years // 2, 5000).stocks[-1]
        if study.distance(far, empty[0].course.stocks[0]) < 1e-6:
            return empty[0], {}, ()
    if not fallback and not found.failures:
        raise SolveError(
            f"{study.title}: the best path from the initial stocks settles in no steady state. See the path."
        )
    if not fallback:
        raise study.failure("steady state", found.failures)
    return fallback, {}, _not_reached(plan.target.optimum if plan and plan.target else None)


def best_plan(study: Study, years: int, end: str) -> Plan:
    years = study.check_years(years)
    if end not in ENDS:
        raise InputError(unknown("end", end, ENDS))
    final = years if any(rule.years == "end" for rule in study.problem.rules) else None
    if end == "free":
        return free_path(
            study,
            study.path(years, "free", final),
            [*_rivals(study)[:1], *worthwhile(study, long_runs(study).optima)[:4]] if study.year.k else [],
        )
    with _naming_decline(study):
        return endless_path(study, _opening(study, final), years)


@contextmanager
def _naming_decline(study: Study) -> Iterator[None]:
    """IPOPT's own words mislead where it fails on the last years of a vanishing herd."""
    try:
        yield
    except SolveError as error:
        if type(error) is not SolveError:
            raise
        found, delta = long_runs(study), study.problem.delta
        if dies_out(study.year):
            cause = "even unhunted, the herd dies out, so that no harvest can be sustained"
        elif delta > 0 and study.year.k and not worthwhile(study, found.optima) and _lives_undiscounted(study):
            cause = f"at a discount rate of {100 * delta:g} % a year, no steady state was found that keeps the herd"
        else:
            raise
        raise SolveError(
            f"{study.title}: {cause}. Its endless decline could not be solved. Ask for some years with a free end, "
            "or check the discount rate, survival and fertility."
        ) from error


def _lives_undiscounted(study: Study) -> bool:
    patient = Study(replace(study.problem, spec=replace(study.problem.spec, discount=0.0), delta=0.0), study.settings)
    return any(not is_extinct(patient, optimum) for optimum in long_runs(patient).optima)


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
