"""Carrying on as now: last year's quota, and what a plan gains over it."""

from collections.abc import Mapping
from dataclasses import replace

from harvestopt.analysis.quotas.forward import Policy, Run, assigned, missing, remarks, run
from harvestopt.analysis.quotas.herd import Herd
from harvestopt.analysis.quotas.records import Difference
from harvestopt.analysis.quotas.worth import difference, discounted, worth_of_run
from harvestopt.analysis.wording import listed
from harvestopt.errors import InputError, SolveError
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Problem
from harvestopt.solvers.ipopt import Settings


def last_quota(herd: Herd, now: Policy, counts: Mapping[str, str], whole: bool) -> dict[str, float]:
    """Last year's herd is unknown, so a rate is applied to the present one."""
    if any(len(series) > 1 for series in now.values()):
        raise InputError("Give one number for each name: that of last year.")
    left_out = missing(herd, now)
    if left_out and not now:
        raise InputError(f"The regime {herd.problem.regime.name} leaves {listed(left_out)} open. Name a fixed policy.")
    filled = {**now, **{name: [float(herd.idle(0)[herd.controls.index(name)])] for name in left_out}}
    values = {**run(herd, filled, counts, 1).values, **now}
    last = {name: float(values[name][0]) for control, name in counts.items() if control not in left_out}
    return {name: float(round(number)) if whole else number for name, number in last.items()}


def gain_over_now(
    base: Problem,
    settings: Settings,
    course: Run,
    counts: Mapping[str, str],
    usual: Problem | None,
    now: Policy,
    start: int,
) -> tuple[Difference, str, list[str]]:
    """The gain, what it is measured against, and warnings.

    Both herds that are left are valued without the targets and limits, which carrying on may put out of reach.
    """
    spec = base.spec
    fixed = [name for name, each in spec.regimes.items() if each.fix.keys() == spec.controls.keys()]
    if not usual and not now:
        if len(fixed) != 1 or not base.choices:
            return Difference(), "", []
        usual = pose(spec, fixed[0])
    herd = Herd(replace(base, regime=replace(base.regime, fix=(usual or base).regime.fix)))
    if left_out := [counts.get(name, name) for name in missing(herd, now)]:
        return Difference(), "", [f"The gain over carrying on as now needs {listed(left_out)} in --now too."]
    given = ", ".join(f"{name} = {now[name][0]:g}" for name in assigned(herd, now).values())
    baseline, notes, gain = f"regime {usual.regime.name}" if usual else given, [], Difference()
    try:
        carried = run(herd, now, counts, len(course.gains), start)
        notes += [f"Carrying on as now: {remark}" for remark in remarks(carried, start)]
        gain = Difference(discounted(base, course.gains - carried.gains))
        gain = difference(worth_of_run(base, settings, course), worth_of_run(base, settings, carried))
    except SolveError as error:
        return gain, baseline, [*notes, f"The whole gain over carrying on as now is unknown: {error}"]
    if gain.total is None:
        notes.append("The gain over carrying on as now has no finite sum: the two herds lead to unlike long runs.")
    return gain, baseline, notes
