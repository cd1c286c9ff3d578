"""The present value of some years, with the best plan from the herd that they leave as the continuation value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvestopt.diagnosis.limits import broken_at_start
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.modeling.records import Problem
from harvestopt.optimization.record import SolutionRecord
from harvestopt.optimization.solve import best_plan
from harvestopt.optimization.study import Study
from harvestopt.optimization.summary import entries, gain_unit, inputs
from harvestopt.optimization.terminal import Plan
from harvestopt.quotas.rollout import Rollout, in_force
from harvestopt.solvers.compiled import Array
from harvestopt.solvers.ipopt import Settings


@dataclass(frozen=True)
class PresentValue:
    """That of the reported years, and the continuation value of all later ones."""

    during: float
    after: float
    """Discounted to year 0. With no discounting: the sum of all later gains, each less `long_run_gain`."""
    long_run_gain: float = 0.0
    """With no discounting, the long run's yearly gain."""


@dataclass(frozen=True)
class Difference:
    """By how much one trajectory beats another, in present value; with no discounting, in total."""

    during: float | None = None
    """In the reported years."""
    after: float | None = None
    """In all later years, from the herd that is left. None where that has no finite value."""

    @property
    def total(self) -> float | None:
        """None if a part is."""
        return None if self.during is None or self.after is None else self.during + self.after


def discounted(problem: Problem, gains: Array) -> float:
    """Σ ρᵗ·gain, from year 0."""
    return float(gains @ problem.rho ** np.arange(len(gains)))


def value_of_plan(problem: Problem, plan: Plan, years: int) -> PresentValue:
    """The value of an endless plan, split after `years`."""
    during = discounted(problem, plan.optimum.gains[:years])
    long_run_gain = plan.terminal.optimum.value if plan.terminal and not problem.delta else 0.0
    return PresentValue(during, plan.optimum.value - during - long_run_gain * (plan.years - years), long_run_gain)


def value_of_rollout(problem: Problem, settings: Settings, rollout: Rollout) -> PresentValue:
    """The value of a rollout and of the best plan after it. Raises a SolveError if no plan can follow."""
    years = len(rollout.gains)
    later = _from_year(problem, years, rollout.final_stocks)
    for rule in later.rules:
        if broken_at_start(later, rule):
            raise InfeasibleError(f"the herd that is left breaks {rule.name}.")
    study = Study(later, settings)
    low, high = study.transition.stock_bounds(0)
    if ((study.transition.initial < low) | (study.transition.initial > high)).any():
        raise InfeasibleError("the herd that is left is outside its bounds.")
    try:
        rest = _value_of_extinction(study) or value_of_plan(later, best_plan(study, 1, "infinite"), 0)
    except SolveError as error:
        raise type(error)("no plan that obeys the rules was found from the herd that is left.") from error
    return PresentValue(discounted(problem, rollout.gains), problem.rho**years * rest.after, rest.long_run_gain)


@np.errstate(all="ignore")
def _value_of_extinction(study: Study) -> PresentValue | None:
    """The value of no herd, if no control brings one back or adds to the gain. The solver finds no prices there."""
    problem, year, gains = study.problem, study.transition, []
    if year.initial.any():
        return None
    for t in range(problem.last_change + 1):
        (low, high), idle = year.control_bounds(t), year.idle(t)
        moves = [np.clip(idle + size * np.eye(year.k), low, high) for size in (-1e-3, 1e-3, 1.0)]
        after, gain, _ = year.step(year.initial, np.concatenate([[idle], *moves]), t)
        excess = year.step(year.initial, idle, t).excess
        broken = (np.where(year.equalities, excess != 0, excess > 0) & in_force(problem, t)).any()
        possible = (after >= 0).all(axis=1)
        if broken or after[0].any() or (after > 0).any() or not (gain[possible] <= gain[0]).all():
            return None
        gains.append(float(gain[0]))
    *early, lasting = gains
    value = discounted(problem, np.array(early) - lasting)
    return PresentValue(0, value + lasting / (1 - problem.rho)) if problem.delta else PresentValue(0, value, lasting)


def difference(better: PresentValue, worse: PresentValue) -> Difference:
    """With no discounting, two trajectories have a finite difference only if they end at the same yearly gain."""
    one, other = better.long_run_gain, worse.long_run_gain
    same = abs(one - other) <= 1e-7 * max(abs(one), abs(other))
    return Difference(better.during - worse.during, better.after - worse.after if same else None)


def _from_year(problem: Problem, first: int, stocks: dict[str, float]) -> Problem:
    rules = tuple(
        replace(rule, years=(max(span[0] - first, 0), None if span[1] is None else span[1] - first))
        for rule in problem.rules
        if (span := rule.years) != "end" and (span[1] is None or span[1] >= first)
    )
    values = {name: series[first:] or series[-1:] for name, series in problem.values.items()}
    return replace(problem, rules=rules, values=values, initial={name: stocks[name] for name in problem.initial})


def recorded(problem: Problem, rollout: Rollout, call: dict[str, Any], **more: Any) -> SolutionRecord:
    """A rollout as a path's record. Names that the problem lacks are left out."""
    about = entries(problem, {})
    return SolutionRecord(
        kind="path",
        model=problem.spec.name,
        regime=problem.regime.name,
        objective=discounted(problem, rollout.gains),
        unit=gain_unit(problem),
        values={name: rollout.values[name] for name in about},
        final_stocks={name: rollout.final_stocks[name] for name in problem.spec.stocks},
        inputs={**call, **inputs(problem)},
        **{"entries": about, "prices": {}, **more},
    )


def check_start(year: object) -> int:
    """The label of the first year, checked."""
    if isinstance(year, bool) or not isinstance(year, int | np.integer) or not 0 <= year <= 9999:
        raise InputError(f"The start year must be a whole number from 0 to 9999, not {year!r}.")
    return int(year)
