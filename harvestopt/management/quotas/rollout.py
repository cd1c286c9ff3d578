"""A schedule of rates and numbers of animals, run forward as far as the herd allows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.transition import ROUNDING, Transition
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.management.quotas.controls import controls_for, cut_back, following_regime, nonnegative, overdrawn
from harvestopt.management.quotas.counts import probe, stages_of, values_by_name
from harvestopt.model.checks import check_number, check_within
from harvestopt.model.expressions import leaves, rule_text
from harvestopt.model.records import Problem, Spec
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.wording import amount, listed, spans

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


def assigned(transition: Transition, schedule: Collection[str]) -> dict[str, str]:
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


def quota_groups(spec: Spec, setters: Mapping[str, str]) -> list[dict[str, str]]:
    """The quantities among the `setters` of `assigned`, in the groups that are solved for: totals come last."""
    takes = {control: name for control, name in setters.items() if name != control}
    totals = {c: name for c, name in takes.items() if len(leaves(spec.symbols[name]) & spec.controls.keys()) > 1}
    singles = {control: name for control, name in takes.items() if control not in totals}
    return [*[singles] * bool(singles), *({control: name} for control, name in totals.items())]


def missing(transition: Transition, schedule: Collection[str]) -> list[str]:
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
        self._groups = quota_groups(spec, setters)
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
        for group in self._groups:
            wanted = np.array([given[name] for name in group.values()])
            controls = controls_for(transition, stocks, controls, t, group, wanted, self._follow)
        return following_regime(transition, stocks, controls, t, self._follow)


@dataclass(frozen=True)
class Shortfall:
    """A number that was asked for, and could not be taken."""

    year: int
    name: str
    asked: float
    taken: float


@dataclass(frozen=True)
class BrokenRule:
    """A rule or a stock's bound that is overstepped in one year."""

    year: int
    rule: str
    relation: str
    excess: float


@dataclass(frozen=True, eq=False)
class Rollout:
    """Stocks, controls, quantities and gains over some years, which count from 0."""

    values: dict[str, Array]
    gains: Array
    final_stocks: dict[str, float]
    shortfalls: Sequence[Shortfall] = ()
    broken_rules: Sequence[BrokenRule] = ()


@np.errstate(all="ignore")
def roll_out(
    transition: Transition, schedule: YearlySchedule, counts: Mapping[str, str], years: int, start: int = 0
) -> Rollout:
    """Simulate a schedule from the initial stocks. `start` only labels the years in messages."""

    def floored(t: int, stocks: Array, after: Array) -> Array:
        return np.where(nonnegative(transition, t + 1), np.maximum(after, 0), after)

    policy = SchedulePolicy(transition, schedule, counts, start)
    trajectory = simulate(transition, policy, transition.initial, years, project=floored)
    stocks, parameters = trajectory.stocks, np.array([transition.parameters(t) for t in range(years)])
    rows = transition.values(stocks[:-1], trajectory.controls, parameters) + 0.0
    values, shortfalls = dict(zip(transition.names, rows.T, strict=True)), []
    for t, asked in policy.asked.items():
        for name in policy.quotas:
            if abs(values[name][t] - asked[name]) > 1e-9 * abs(asked[name]):
                shortfalls.append(Shortfall(t, name, asked[name], float(values[name][t])))
            else:
                values[name][t] = asked[name] + 0.0
    controls = [*rows[:, transition.n : transition.n + transition.k], transition.idle(years)]
    broken = [each for t in range(years + 1) for each in _broken_rules(transition, stocks[t], controls[t], t, years)]
    final = dict(zip(transition.problem.spec.stocks, stocks[-1].tolist(), strict=True))
    return Rollout(values, trajectory.gains, final, shortfalls, broken)


def state_constraints(problem: Problem) -> Mask:
    """The rules that no control enters."""
    return np.array([not leaves(rule.excess) & problem.spec.controls.keys() for rule in problem.rules], dtype=bool)


def in_force(problem: Problem, t: int, last: int | None = None) -> Mask:
    """The rules to judge in year t. Of the year `last`, only the stocks are known."""
    holds = np.array([rule.holds_in(t) or (rule.years == "end" and t == last) for rule in problem.rules], dtype=bool)
    return holds & state_constraints(problem) if t == last else holds


def _broken_rules(transition: Transition, stocks: Array, controls: Array, t: int, last: int) -> Iterator[BrokenRule]:
    problem, excesses = transition.problem, transition.step(stocks, controls, t).excess
    for j in np.flatnonzero(transition.broken(stocks, controls, t) & in_force(problem, t, last)):
        yield BrokenRule(t, problem.rules[j].name, rule_text(problem.rules[j]), abs(float(excesses[j])))
    for name, level, low, high in zip(problem.spec.stocks, stocks.tolist(), *transition.stock_bounds(t), strict=True):
        if (excess := max(low - level, level - high)) > ROUNDING * abs(level):
            relation = f"{name} >= {low:.12g}" if level < low else f"{name} <= {high:.12g}"
            yield BrokenRule(t, f"the bound of {name}", relation, float(excess))


def shortfall_notices(rollout: Rollout, start: int) -> Iterator[Notice]:
    """One for each quota that could not be taken."""
    for name in dict.fromkeys(each.name for each in rollout.shortfalls):
        first, *later = (each for each in rollout.shortfalls if each.name == name)
        if first.asked > first.taken:
            code, cause = "quota_above_herd", "exceeds the {taken} that are there to take. All of them are taken."
        else:
            code, cause = "quota_below_least", "is below the {taken} that the bounds and the other controls take."
        data = {"year": start + first.year, "name": name, "asked": amount(first.asked), "taken": amount(first.taken)}
        if later:
            cause += " It cannot be met in {later} either."
            data["later"] = _years_text([start + each.year for each in later])
        yield Notice(code, "In year {year} the quota {name} = {asked} " + cause, **data)


def rule_notices(rollout: Rollout, start: int) -> Iterator[Notice]:
    """One for each rule that is broken."""
    years: dict[tuple[str, str], list[int]] = {}
    for each in rollout.broken_rules:
        years.setdefault((each.rule, each.relation), []).append(start + each.year)
    for (rule, relation), own in years.items():
        template = "The policy breaks {rule} ({relation}) in {years}."
        yield Notice("broken_rule", template, rule=rule, relation=relation, years=_years_text(own))


def _years_text(years: Sequence[int]) -> str:
    return f"year{'s' * (len(years) > 1)} {listed(spans(years))}"
