"""Rates and numbers of animals by year, and the policy that takes them as far as the herd allows."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.modeling.checks import check_number, check_within
from harvestopt.modeling.expressions import leaves
from harvestopt.modeling.records import Spec
from harvestopt.quotas.controls import controls_for, cut_back, following_regime, overdrawn
from harvestopt.quotas.counts import probe, stages_of, values_by_name
from harvestopt.solvers.compiled import Array
from harvestopt.wording import amount, listed

YearlySchedule: TypeAlias = Mapping[str, Sequence[float]]
"""Controls and quantities by year. The last number holds for ever."""


def as_schedule(spec: Spec, given: Mapping[str, Any]) -> dict[str, list[float]]:
    """Check a user's numbers, and make a list of each."""
    schedule = {}
    for name, value in given.items():
        if name not in spec.controls and name not in spec.quantities:
            raise InputError(unknown("control or quantity", name, [*spec.controls, *spec.quantities]))
        series = list(value) if np.ndim(value) else [value]
        schedule[name] = [check_number(number, name) for number in series]
        if not series:
            raise InputError(f"{name} is an empty list. Give one number, or one for each year.")
        if name in spec.quantities:
            check_within(min(schedule[name]), 0, None, name)
    return schedule


def assigned(transition: Transition, schedule: YearlySchedule) -> dict[str, str]:
    """For each control that the schedule sets, the name that sets it. A total sets the one control that is left."""
    spec, fixed = transition.problem.spec, transition.problem.regime.fix
    uses = {name: leaves(spec.symbols[name]) & spec.controls.keys() for name in schedule}
    found: dict[str, str] = {}
    stocks, light = probe(transition)
    for name in sorted(schedule, key=lambda name: len(uses[name])):
        left = uses[name] if len(uses[name]) == 1 else uses[name] - found.keys() - fixed.keys()
        if len(left) != 1:
            cause = f"depends on {listed(sorted(left))}" if left else "depends on no control that is still open"
            raise InputError(f"{name} {cause}, so it does not say what to take. Give one number for each control.")
        (control,) = left
        if control in found:
            raise InputError(f"{found[control]} and {name} both set {control}. Give one of them.")
        less = np.where(np.array(transition.controls) == control, transition.idle(0), light)
        if not values_by_name(transition, stocks, light)[name] > values_by_name(transition, stocks, less)[name]:
            raise InputError(f"{name} does not rise with {control}, so it counts no animals taken. Give {control}.")
        found[control] = name
    return found


def missing(transition: Transition, schedule: YearlySchedule) -> list[str]:
    """The controls that neither the schedule nor the regime sets."""
    given = {*assigned(transition, schedule), *transition.problem.regime.fix}
    return [name for name in transition.controls if name not in given]


class SchedulePolicy:
    """Take what a schedule asks, or else all that is there. Controls that it leaves out follow the regime.

    `start` only labels the years in messages.
    """

    def __init__(self, transition: Transition, schedule: YearlySchedule, counts: Mapping[str, str], start: int) -> None:
        self.transition, self.schedule, self.counts, self.start = transition, schedule, counts, start
        setters, spec = assigned(transition, schedule), transition.problem.spec
        takes = {control: name for control, name in setters.items() if name != control}
        totals = {c: name for c, name in takes.items() if len(leaves(spec.symbols[name]) & spec.controls.keys()) > 1}
        singles = {control: name for control, name in takes.items() if control not in totals}
        self._groups = [singles, *({control: name} for control, name in totals.items())]
        self._follow = [j for j, name in enumerate(transition.controls) if name not in setters]
        self._stages = stages_of(transition, counts)
        self.quotas = list(dict.fromkeys(takes.get(name) or counts.get(name, name) for name in transition.controls))
        """The names in which each control's quota is stated."""
        self.asked: dict[int, dict[str, float]] = {}
        """For each year so far, every value as it would be if the whole quota were there to take."""

    def __call__(self, t: int, stocks: Array) -> Array:
        transition, counts = self.transition, self.counts
        given = {name: series[min(t, len(series) - 1)] for name, series in self.schedule.items()}
        controls = self._wanted(t, stocks, given)
        self.asked[t] = asked = values_by_name(transition, stocks, controls, t) | given
        controls = np.clip(controls, *transition.control_bounds(t))
        if over := {c: counts[c] for c, stage in self._stages.items() if asked[counts[c]] > asked[stage]}:
            there = np.array([asked[self._stages[control]] for control in over])
            controls = controls_for(transition, stocks, controls, t, over, there)
        controls = cut_back(transition, stocks, controls, t)
        after, gain, _ = transition.step(stocks, controls, t)
        if not np.isfinite([*after, gain]).all() or overdrawn(transition, after, stocks, t).any():
            herd = listed([f"{name} = {amount(asked[name])}" for name in transition.problem.spec.stocks])
            raise SolveError(
                f"In year {self.start + t}, at {herd}, the gain or a stock is undefined, or a stock turns negative "
                "even with no harvest. Check the equations at that herd, or run fewer years."
            )
        return controls

    def _wanted(self, t: int, stocks: Array, given: Mapping[str, float]) -> Array:
        transition = self.transition
        controls, bounds = transition.idle(t), transition.control_bounds(t)
        for j, name in enumerate(transition.controls):
            if name in given:
                low, high = (float(bound[j]) if np.isfinite(bound[j]) else None for bound in bounds)
                check_within(given[name], low, high, f"{name} in year {self.start + t}")
                controls[j] = given[name]
        for group in filter(None, self._groups):
            wanted = np.array([given[name] for name in group.values()])
            controls = controls_for(transition, stocks, controls, t, group, wanted, self._follow)
        return following_regime(transition, stocks, controls, t, self._follow)
