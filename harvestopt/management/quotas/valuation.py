"""The present value of some years and of the herd that they leave, against the optimum or carrying on as now."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from harvestopt.analysis.diagnosis.limits import broken_at_start
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.management.quotas.rollout import (
    Rollout,
    YearlySchedule,
    assigned,
    in_force,
    missing,
    roll_out,
    shortfall_notices,
)
from harvestopt.model.checks import check_whole
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import entries, gain_unit, inputs
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.wording import amount, listed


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
    return check_whole(year, 0, 9999, "The start year")


def loss_of(study: Study, rollout: Rollout) -> tuple[Difference, float | None, list[Notice]]:
    """The loss, the present value of the policy followed by the best plan, and notices."""
    problem, years = study.problem, len(rollout.gains)
    try:
        best = value_of_plan(problem, best_plan(study, years, "infinite"), years)
    except SolveError as error:
        template = "The loss is unknown, since there is no optimum to compare with. {cause}"
        return Difference(), None, [Notice("loss_unknown", template, cause=error.notice)]
    try:
        own = value_of_rollout(problem, study.settings, rollout)
    except SolveError as error:
        notice = Notice("loss_unknown", "The whole loss is unknown: {cause}", cause=error.notice)
        return Difference(best.during - discounted(problem, rollout.gains)), None, [notice]
    loss, notices = difference(best, own), []
    if loss.total is None:
        template = (
            "The loss has no finite sum: from the herd that is left, the best long run gains {own} "
            "a year, against {best}. Set a discount rate above 0 to get a present value."
        )
        notices.append(
            Notice("loss_unbounded", template, own=amount(own.long_run_gain), best=amount(best.long_run_gain))
        )
    elif loss.total < -1e-7 * (abs(best.during) + abs(best.after)):
        if rollout.broken_rules:
            cause = "it breaks rules that the optimum obeys"
        elif problem.regime.given:
            cause = f"the regime takes {listed(problem.regime.given)} as given, and an equilibrium is no maximum"
        else:
            cause = "the optimum that was found is only a local one"
        notices.append(Notice("loss_negative", "The policy gains more than the optimum: {cause}.", cause=cause))
    return loss, own.during + own.after if problem.delta else None, notices


@dataclass
class Baseline:
    """A plan against carrying on as now."""

    name: str = ""
    """What carrying on means; empty if that is not known."""
    gain: Difference = field(default_factory=Difference)
    ignores_limits: bool = False
    """Whether `gain` values the herds that are left without the targets and limits."""
    notices: list[Notice] = field(default_factory=list)


def last_quota(problem: Problem, now: YearlySchedule, counts: Mapping[str, str], whole: bool) -> dict[str, float]:
    """Last year's counts. Last year's herd is unknown, so a rate is applied to the present one."""
    if any(len(series) > 1 for series in now.values()):
        raise InputError("Give one number for each name: that of last year.")
    transition = Transition(problem, all_controls=True)
    left_out = missing(transition, now)
    if left_out and not now:
        raise InputError(f"The regime {problem.regime.name} leaves {listed(left_out)} open. Name a fixed policy.")
    filled = {**now, **{name: [float(transition.idle(0)[transition.controls.index(name)])] for name in left_out}}
    values: dict[str, Any] = {**roll_out(transition, filled, counts, 1).values, **now}
    last = {name: float(values[name][0]) for control, name in counts.items() if control not in left_out}
    return {name: float(round(number)) if whole else number for name, number in last.items()}


def against_baseline(
    base: Problem,
    study: Study,
    planned: Rollout,
    value: PresentValue,
    counts: Mapping[str, str],
    usual: Problem | None,
    now: YearlySchedule,
    start: int,
) -> Baseline:
    """Hold a plan and its `value` against the fixed policy of `usual`, or against the schedule `now`.

    `study` has the targets and limits, and `base` does not. If carrying on puts them out of reach, both herds
    that are left are valued without them.
    """
    problem, spec = study.problem, base.spec
    fixed = [name for name, each in spec.regimes.items() if each.fix.keys() == spec.controls.keys()]
    if not usual and not now:
        if len(fixed) != 1 or not base.choices:
            return Baseline()
        usual = pose(spec, fixed[0])
    regime = replace(problem.regime, fix=(usual or base).regime.fix)
    transition = Transition(replace(problem, regime=regime), all_controls=True)
    if left_out := [counts.get(name, name) for name in missing(transition, now)]:
        template, option = "The gain over carrying on as now needs {names} in {now} too.", Option("now=", "--now")
        return Baseline(notices=[Notice("baseline_incomplete", template, names=listed(left_out), now=option)])
    given = ", ".join(f"{name} = {now[name][0]:g}" for name in assigned(transition, now).values())
    found = Baseline(f"regime {usual.regime.name}" if usual else given)
    notices = found.notices
    try:
        carried = roll_out(transition, now, counts, len(planned.gains), start)
        for notice in shortfall_notices(carried, start):
            notices.append(Notice("baseline_shortfall", "Carrying on as now: {notice}", notice=notice))
        if rules := list(dict.fromkeys(each.rule for each in carried.broken_rules)):
            notices.append(Notice("baseline_breaks", "Carrying on as now would break {rules}.", rules=listed(rules)))
        found.gain = Difference(discounted(base, planned.gains - carried.gains))
        try:
            found.gain = difference(value, value_of_rollout(problem, study.settings, carried))
        except SolveError:
            if len(problem.rules) == len(base.rules):
                raise
            found.ignores_limits = True
            found.gain = difference(*(value_of_rollout(base, study.settings, each) for each in (planned, carried)))
    except SolveError as error:
        template = "The whole gain over carrying on as now is unknown: {cause}"
        notices.append(Notice("gain_unknown", template, cause=error.notice))
        return found
    if found.gain.total is None:
        template = "The gain over carrying on as now has no finite sum: the two herds lead to unlike long runs."
        notices.append(Notice("gain_unbounded", template))
    elif found.gain.total < 0 and (found.ignores_limits or carried.broken_rules):
        template = "The plan gains less than carrying on as now, which does not keep all rules, targets and limits."
        notices.append(Notice("gain_negative", template))
    return found
