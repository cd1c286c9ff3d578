"""Carrying on as now: last year's quota, and what a plan gains over keeping to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError
from harvestopt.management.quotas.rollout import Rollout, YearlySchedule, roll_out, shortfall_notices
from harvestopt.management.quotas.system import setters_of, unset_controls
from harvestopt.management.quotas.valuation import Difference, PresentValue, discounted, value_of_rollout
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Notice, Option
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed


@dataclass
class Baseline:
    """A plan against carrying on as now."""

    name: str = ""
    """What carrying on means, in words. Empty if that is not known."""
    gain: Difference = field(default_factory=Difference)
    ignores_limits: bool = False
    """Whether the `gain` values the herds that are left without the targets and limits."""
    notices: list[Notice] = field(default_factory=list)


def fixed_regimes(spec: Spec) -> list[str]:
    """The regimes of a model that fix every control."""
    return [name for name, regime in spec.regimes.items() if regime.fix.keys() == spec.controls.keys()]


def last_quota(problem: Problem, now: YearlySchedule, counts: Mapping[str, str], whole: bool) -> dict[str, float]:
    """Last year's number of each of the `counts` that `now` or the regime sets, rounded if they are `whole`.

    Last year's herd is unknown, so a rate is applied to the present one.
    """
    if any(len(series) > 1 for series in now.values()):
        raise InputError("Give one number for each name: that of last year.")
    transition = Transition(problem, all_controls=True)
    unset = unset_controls(transition, now)
    if unset and not now:
        raise InputError(f"The regime {problem.regime.name} leaves {listed(unset)} open. Name a fixed policy.")
    idle = {name: [level] for name, level in zip(transition.controls, transition.idle(0), strict=True) if name in unset}
    values: dict[str, Any] = {**roll_out(transition, {**now, **idle}, counts, 1).values, **now}
    last = {name: values[name][0] for control, name in counts.items() if control not in unset}
    return {name: float(round(number) if whole else number) for name, number in last.items()}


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
    """Hold a plan against carrying on as now, where each is followed by the best plan from the herd that it leaves.

    If carrying on puts the targets and limits out of reach, both herds are valued without them.

    Parameters
    ----------
    base, study
        The problem without the targets and limits, and with them.
    planned, value
        The plan's years, and its present value.
    counts : dict
        The count of each control that takes animals.
    usual, now
        What carrying on means: a regime with a fixed policy, or else last year's numbers. With neither, it is the
        model's regime with a fixed policy, if there is just one.
    start : int
        The label of the first year.
    """
    problem = study.problem
    if not usual and not now:
        fixed = fixed_regimes(base.spec)
        if len(fixed) != 1 or not base.choices:
            return Baseline()
        usual = pose(base.spec, fixed[0])
    regime = replace(problem.regime, fix=(usual or base).regime.fix)
    transition = Transition(replace(problem, regime=regime), all_controls=True)
    if unset := [counts.get(name, name) for name in unset_controls(transition, now)]:
        words = "The gain over carrying on as now needs {names} in {now} too."
        return Baseline(
            notices=[Notice("baseline_incomplete", words, names=listed(unset), now=Option("now=", "--now"))]
        )

    given = ", ".join(f"{name} = {now[name][0]:g}" for name in setters_of(transition, now).values())
    baseline = Baseline(f"regime {usual.regime.name}" if usual else given)
    notices = baseline.notices
    try:
        carried = roll_out(transition, now, counts, len(planned.gains), start)
        for notice in shortfall_notices(carried, start):
            notices.append(Notice("baseline_shortfall", "Carrying on as now: {notice}", notice=notice))
        if rules := list(dict.fromkeys(each.rule for each in carried.broken_rules)):
            notices.append(Notice("baseline_breaks", "Carrying on as now would break {rules}.", rules=listed(rules)))
        # This part is known even if the herds that are left cannot be valued.
        baseline.gain = Difference(discounted(base, planned.gains - carried.gains))
        try:
            baseline.gain = value - value_of_rollout(problem, study.settings, carried)
        except SolveError:
            if len(problem.rules) == len(base.rules):
                raise
            baseline.ignores_limits = True
            value = value_of_rollout(base, study.settings, planned)
            baseline.gain = value - value_of_rollout(base, study.settings, carried)
    except SolveError as error:
        words = "The whole gain over carrying on as now is unknown: {cause}"
        notices.append(Notice("gain_unknown", words, cause=error.notice))
        return baseline
    if baseline.gain.total is None:
        words = "The gain over carrying on as now has no finite sum: the two herds lead to unlike long runs."
        notices.append(Notice("gain_unbounded", words))
    elif baseline.gain.total < 0 and (baseline.ignores_limits or carried.broken_rules):
        words = "The plan gains less than carrying on as now, which does not keep all rules, targets and limits."
        notices.append(Notice("gain_negative", words))
    return baseline
