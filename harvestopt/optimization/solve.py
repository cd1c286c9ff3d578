"""The questions that can be put to a problem: its steady state and its path."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

from harvestopt.dynamics.sizes import dies_out
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.modeling.records import Problem
from harvestopt.optimization.cycles import MAX_PERIOD, recast
from harvestopt.optimization.local_solve import Optimum
from harvestopt.optimization.long_run import (
    best_cycles,
    best_first_stage,
    better_cycles,
    candidates,
    choose,
    doubts,
    long_runs,
)
from harvestopt.optimization.paths import Plan, endless_path, free_path
from harvestopt.optimization.record import Alternative, SolutionRecord
from harvestopt.optimization.steady import distinct, is_extinct, worthwhile
from harvestopt.optimization.study import Study
from harvestopt.optimization.summary import summarize, values_of

ENDS = ("infinite", "free")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a result was made from."""

    study: Study
    plan: Plan
    """Holds the optimum, which for a steady state or a cycle is that of its own years."""

    @property
    def problem(self) -> Problem:
        return self.study.problem


def steady_state(study: Study, period: int = 1) -> SolutionRecord:
    period = study.check_years(period, "The period", MAX_PERIOD)
    found = candidates(study)
    worth: dict[Optimum, float] = {}
    if period == 1:
        with _naming_decline(study) if study.problem.delta else nullcontext():
            best, worth, notices = choose(study, found)
        notices += () if any(notice.code == "better_cycle" for notice in notices) else doubts(study, best)
    else:
        found, notices = best_cycles(study, found, period)
        best = found.optima[0]
    others = [o for o in distinct(study, [best, *worth, *found.optima]) if o is not best and not is_extinct(study, o)]
    best = recast(study, best, best.instance.frame.years) or best
    call = {"command": "steady", **({"period": period} if period > 1 else {}), "solver": study.settings.route}
    return summarize(
        best,
        best.instance.frame.years,
        notices=notices,
        call=call,
        others=tuple(
            Alternative(o.value, values_of(o, period), worth.get(o)) for o in others if o.instance.frame.years == period
        ),
        starts=found.starts,
        evidence=Evidence(study, Plan(best)),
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
            [*better_cycles(study)[:1], *worthwhile(study, long_runs(study).optima)[:4]] if study.transition.k else [],
        )
    with _naming_decline(study):
        return endless_path(study, best_first_stage(study, final), years)


@contextmanager
def _naming_decline(study: Study) -> Iterator[None]:
    """IPOPT's own words mislead where it fails on the last years of a vanishing herd."""
    try:
        yield
    except SolveError as error:
        if type(error) is not SolveError:
            raise
        found, delta = long_runs(study), study.problem.delta
        if dies_out(study.transition):
            cause = "even unhunted, the herd dies out, so that no harvest can be sustained"
        elif delta > 0 and study.transition.k and not worthwhile(study, found.optima) and _lives_undiscounted(study):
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


def path(study: Study, years: int, end: str) -> SolutionRecord:
    plan = best_plan(study, years, end)
    valued = end == "free" or study.problem.delta > 0
    others = [other for other in plan.others if other.years >= years]
    return summarize(
        plan.optimum,
        int(years),
        call={"command": "path", "years": int(years), "end": end, "solver": study.settings.route},
        present_value=plan.optimum.value if valued else None,
        others=tuple(_alternative(study, other.optimum, years, valued) for other in others),
        starts=plan.starts if study.transition.k else 0,
        evidence=Evidence(study, plan),
    )


def _alternative(study: Study, optimum: Optimum, years: int, valued: bool) -> Alternative:
    objective = sum(gain * study.problem.rho**t for t, gain in enumerate(optimum.gains[:years].tolist()))
    return Alternative(objective, values_of(optimum, years), optimum.value if valued else None)
