"""Carrying on as now: last year's quota, and what a plan gains over it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from harvestopt.errors import InputError, SolveError
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Problem
from harvestopt.optimization.study import Study
from harvestopt.quotas.forward import Policy, Run, assigned, missing, remarks, run
from harvestopt.quotas.herd import Herd
from harvestopt.quotas.records import Difference
from harvestopt.quotas.worth import Worth, difference, discounted, worth_of_run
from harvestopt.wording import listed


def last_quota(herd: Herd, now: Policy, counts: Mapping[str, str], whole: bool) -> dict[str, float]:
    """Last year's herd is unknown, so a rate is applied to the present one."""
    if any(len(series) > 1 for series in now.values()):
        raise InputError("Give one number for each name: that of last year.")
    left_out = missing(herd, now)
    if left_out and not now:
        raise InputError(f"The regime {herd.problem.regime.name} leaves {listed(left_out)} open. Name a fixed policy.")
    filled = {**now, **{name: [float(herd.idle(0)[herd.controls.index(name)])] for name in left_out}}
    values: dict[str, Any] = {**run(herd, filled, counts, 1).values, **now}
    last = {name: float(values[name][0]) for control, name in counts.items() if control not in left_out}
    return {name: float(round(number)) if whole else number for name, number in last.items()}


def gain_over_now(
    base: Problem,
    study: Study,
    trajectory: Run,
    worth: Worth,
    counts: Mapping[str, str],
    usual: Problem | None,
    now: Policy,
    start: int,
) -> tuple[Difference, str, bool, list[str]]:
    """The gain; what it is measured against; whether it leaves out the targets and limits; and warnings.

    `study` has the targets and limits, and `base` does not. If carrying on puts them out of reach, both herds
    that are left are valued without them.
    """
    problem, spec = study.problem, base.spec
    fixed = [name for name, each in spec.regimes.items() if each.fix.keys() == spec.controls.keys()]
    if not usual and not now:
        if len(fixed) != 1 or not base.choices:
            return Difference(), "", False, []
        usual = pose(spec, fixed[0])
    herd = Herd(replace(problem, regime=replace(problem.regime, fix=(usual or base).regime.fix)))
    if left_out := [counts.get(name, name) for name in missing(herd, now)]:
        return Difference(), "", False, [f"The gain over carrying on as now needs {listed(left_out)} in --now too."]
    given = ", ".join(f"{name} = {now[name][0]:g}" for name in assigned(herd, now).values())
    baseline, notes = f"regime {usual.regime.name}" if usual else given, []
    gain, unlimited = Difference(), False
    try:
        carried = run(herd, now, counts, len(trajectory.gains), start)
        notes += [f"Carrying on as now: {remark}" for remark in remarks(replace(carried, breaches=()), start)]
        if broken := list(dict.fromkeys(each.rule for each in carried.breaches)):
            notes.append(f"Carrying on as now would break {listed(broken)}.")
        gain = Difference(discounted(base, trajectory.gains - carried.gains))
        try:
            gain = difference(worth, worth_of_run(problem, study.settings, carried))
        except SolveError:
            if len(problem.rules) == len(base.rules):
                raise
            unlimited = True
            gain = difference(*(worth_of_run(base, study.settings, each) for each in (trajectory, carried)))
    except SolveError as error:
        return gain, baseline, unlimited, [*notes, f"The whole gain over carrying on as now is unknown: {error}"]
    if gain.total is None:
        notes.append("The gain over carrying on as now has no finite sum: the two herds lead to unlike long runs.")
    elif gain.total < 0 and (unlimited or carried.breaches):
        notes.append("The plan gains less than carrying on as now, which does not keep all rules, targets and limits.")
    return gain, baseline, unlimited, notes
