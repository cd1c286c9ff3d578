"""What a course is worth, with the herd that it leaves valued by the best plan from there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.diagnosis.limits import broken_at_start
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.modeling.records import Problem
from harvestopt.notices import Notice
from harvestopt.optimization.paths import Plan
from harvestopt.optimization.record import SolutionRecord
from harvestopt.optimization.solve import best_plan
from harvestopt.optimization.study import Study
from harvestopt.optimization.summary import entries, gain_unit, inputs
from harvestopt.quotas.forward import Run
from harvestopt.quotas.records import Difference
from harvestopt.solvers.compiled import Array
from harvestopt.solvers.ipopt import Settings


@dataclass(frozen=True)
class Worth:
    during: float
    after: float
    """Discounted to year 0. With no discounting: the sum of all later gains, each less `pace`."""
    pace: float = 0.0
    """With no discounting, the long run's yearly gain."""


def discounted(problem: Problem, gains: Array) -> float:
    return float(gains @ problem.rho ** np.arange(len(gains)))


def worth_of_plan(problem: Problem, plan: Plan, years: int) -> Worth:
    during = discounted(problem, plan.optimum.gains[:years])
    pace = plan.terminal.optimum.value if plan.terminal and not problem.delta else 0.0
    return Worth(during, plan.optimum.value - during - pace * (plan.years - years), pace)


def worth_of_run(problem: Problem, settings: Settings, trajectory: Run) -> Worth:
    """Raises a SolveError if no plan can follow the course."""
    years = len(trajectory.gains)
    later = _from_year(problem, years, trajectory.final)
    for rule in later.rules:
        if broken_at_start(later, rule):
            raise InfeasibleError(f"the herd that is left breaks {rule.name}.")
    study = Study(later, settings)
    low, high = (bound[: study.transition.n] for bound in study.transition.bounds(0))
    if ((study.transition.initial < low) | (study.transition.initial > high)).any():
        raise InfeasibleError("the herd that is left is outside its bounds.")
    try:
        rest = _empty_range(study) or worth_of_plan(later, best_plan(study, 1, "infinite"), 0)
    except SolveError as error:
        raise type(error)("no plan that obeys the rules was found from the herd that is left.") from error
    return Worth(discounted(problem, trajectory.gains), problem.rho**years * rest.after, rest.pace)


@np.errstate(all="ignore")
def _empty_range(study: Study) -> Worth | None:
    """The worth of no herd, if no control brings one back or adds to the gain. The solver finds no prices there."""
    problem, year, gains = study.problem, study.transition, []
    if year.initial.any():
        return None
    for t in range(problem.last_change + 1):
        low, high = (bound[year.n :] for bound in year.bounds(t))
        idle = np.clip(0, low, high)
        moves = [np.clip(idle + size * np.eye(year.k), low, high) for size in (-1e-3, 1e-3, 1.0)]
        after, gain, _ = year.step(year.initial, np.concatenate([[idle], *moves]), t)
        excess = year.step(year.initial, idle, t).excess
        broken = any(
            r.holds_in(t) and (c != 0 if r.sense == "==" else c > 0) for r, c in zip(problem.rules, excess, strict=True)
        )
        possible = (after >= 0).all(axis=1)
        if broken or after[0].any() or (after > 0).any() or not (gain[possible] <= gain[0]).all():
            return None
        gains.append(float(gain[0]))
    *early, lasting = gains
    worth = discounted(problem, np.array(early) - lasting)
    return Worth(0, worth + lasting / (1 - problem.rho)) if problem.delta else Worth(0, worth, lasting)


def difference(better: Worth, worse: Worth) -> Difference:
    """With no discounting, two courses have a finite difference only if they end at the same yearly gain."""
    same = abs(better.pace - worse.pace) <= 1e-7 * max(abs(better.pace), abs(worse.pace))
    return Difference(better.during - worse.during, better.after - worse.after if same else None)


def _from_year(problem: Problem, first: int, stocks: dict[str, float]) -> Problem:
    rules = tuple(
        replace(rule, years=(max(span[0] - first, 0), None if span[1] is None else span[1] - first))
        for rule in problem.rules
        if (span := rule.years) != "end" and (span[1] is None or span[1] >= first)
    )
    values = {name: series[first:] or series[-1:] for name, series in problem.values.items()}
    return replace(problem, rules=rules, values=values, initial={name: stocks[name] for name in problem.initial})


def recorded(problem: Problem, trajectory: Run, call: dict[str, Any], **more: Any) -> SolutionRecord:
    """A course as a path's record. Names that the problem lacks are left out."""
    about = entries(problem, {})
    more["notices"] = tuple(Notice("quota", "{text}", text=text) for text in more.pop("warnings", ()))
    return SolutionRecord(
        kind="path",
        model=problem.spec.name,
        regime=problem.regime.name,
        objective=discounted(problem, trajectory.gains),
        unit=gain_unit(problem),
        values={name: trajectory.values[name] for name in about},
        final_stocks={name: trajectory.final[name] for name in problem.spec.stocks},
        inputs={**call, **inputs(problem)},
        **{"entries": about, "prices": {}, "starts": 0, **more},
    )


def check_start(year: object) -> int:
    if isinstance(year, bool) or not isinstance(year, int | np.integer) or not 0 <= year <= 9999:
        raise InputError(f"The start year must be a whole number from 0 to 9999, not {year!r}.")
    return int(year)
