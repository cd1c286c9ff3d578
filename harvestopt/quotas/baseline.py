"""Carrying on as now: last year's quota, and what a plan gains over it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.optimization.study import Study
from harvestopt.quotas.rollout import Rollout, roll_out, shortfall_notices
from harvestopt.quotas.schedule import YearlySchedule, assigned, missing
from harvestopt.quotas.valuation import Difference, PresentValue, difference, discounted, value_of_rollout
from harvestopt.wording import listed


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
        notices.append(Notice("gain_unknown", template, cause=str(error)))
        return found
    if found.gain.total is None:
        template = "The gain over carrying on as now has no finite sum: the two herds lead to unlike long runs."
        notices.append(Notice("gain_unbounded", template))
    elif found.gain.total < 0 and (found.ignores_limits or carried.broken_rules):
        template = "The plan gains less than carrying on as now, which does not keep all rules, targets and limits."
        notices.append(Notice("gain_negative", template))
    return found
