"""A schedule run forward: its trajectory, the quotas that could not be taken, and the rules that it broke."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.transition import ROUNDING, Transition
from harvestopt.modeling.expressions import leaves, rule_text
from harvestopt.modeling.records import Problem
from harvestopt.notices import Notice
from harvestopt.quotas.controls import nonnegative
from harvestopt.quotas.schedule import SchedulePolicy, YearlySchedule
from harvestopt.solvers.compiled import Array, Mask
from harvestopt.wording import amount, listed, spans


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
    return Rollout(values, np.asarray(trajectory.gains), final, shortfalls, broken)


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
