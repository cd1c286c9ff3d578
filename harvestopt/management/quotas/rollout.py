"""A schedule of rates and quotas, run forward: what is taken, which quotas fall short, and which rules are broken."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from harvestopt.dynamics.chances import Likeliest
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.trajectory import Move, Run
from harvestopt.dynamics.transition import ROUNDING, Transition
from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.management.quotas.system import SLIGHT, QuotaSystem
from harvestopt.model.checks import check_number, check_whole, check_within, controls_in
from harvestopt.model.expressions import rule_text
from harvestopt.model.records import Problem, Spec
from harvestopt.model.settings import check_option
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.wording import amount, listed, spans

YearlySchedule: TypeAlias = Mapping[str, Sequence[float]]
"""Controls and quantities by year. The last number holds for ever."""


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

    values: Mapping[str, Array]
    gains: Array
    final_stocks: Mapping[str, float]
    shortfalls: Sequence[Shortfall] = ()
    broken_rules: Sequence[BrokenRule] = ()
    unbounded: Sequence[str] = ()
    """The controls that take a quota and have no upper bound. Where their cost has no limit, the gain is NaN."""


def check_start(year: object) -> int:
    """Check the label of the first `year`. It is 0 where the years have no labels."""
    return check_whole(year, 0, 9999, "The start year")


def check_setter(spec: Spec, name: str) -> None:
    """Refuse a `name` that is neither a control nor a quantity, and so cannot set a control."""
    known = [*spec.controls, *spec.quantities]
    if name not in known:
        raise InputError(unknown("control or quantity", name, known))


def as_schedule(spec: Spec, given: Mapping[str, Any]) -> dict[str, list[float]]:
    """Check the number or the numbers that the user has `given` for each name, and make a list of each."""
    schedule = {}
    for name, value in given.items():
        check_setter(spec, name)
        series = value if np.ndim(value) else [value]
        schedule[name] = [check_number(number, name) for number in series]
        if not schedule[name]:
            raise InputError(f"{name} is an empty list. Give one number, or one for each year.")
        if name in spec.quantities:
            check_within(min(schedule[name]), 0, None, name)
        else:
            for number in schedule[name]:
                check_option(spec.controls[name], number, name)
    return schedule


@np.errstate(all="ignore")
def roll_out(
    transition: Transition, schedule: YearlySchedule, counts: Mapping[str, str], years: int, start: int = 0
) -> Rollout:
    """Run a `schedule` for some `years` from the initial stocks. Controls that it leaves out follow the regime.

    `counts` names the count of each control that takes animals. `start` only labels the years in messages.
    """
    system = QuotaSystem(transition, counts, schedule)
    by_year = {name: np.take(schedule[name], range(years), mode="clip") for name in system.setters.values()}
    given = np.reshape(list(by_year.values()), (-1, years)).T
    _check_bounds(transition, by_year, years, start)

    likeliest = Likeliest(system, transition)
    run = simulate(likeliest, lambda t, stocks: system.orders(stocks, given[t], t), transition.initial[None], years)
    _check_defined(system, run, start)

    stocks = run.stocks[:-1, 0]
    controls = run.controls[:, 0]
    parameters = np.array([transition.parameters(t) for t in range(years)])
    values = transition.by_name(stocks, controls, parameters)
    wanted = system.controls(stocks, system.orders(stocks, given, parameters), parameters)
    asked = transition.by_name(stocks, wanted, parameters) | by_year
    shortfalls = []
    for control in transition.controls:
        name = system.quotas.get(control) or counts.get(control, control)
        missed = np.abs(values[name] - asked[name]) > SLIGHT * np.abs(asked[name])
        for t in np.flatnonzero(missed).tolist():
            shortfalls.append(Shortfall(t, name, float(asked[name][t]), float(values[name][t])))
        # A quota that is met is reported as it was given, and not with the rounding errors of its control.
        values[name] = np.where(missed, values[name], asked[name] + 0.0)
    shortfalls.sort(key=lambda shortfall: shortfall.year)

    final_stocks = dict(zip(transition.problem.spec.stocks, run.stocks[-1, 0].tolist(), strict=True))
    broken = list(_broken_rules(transition, run.stocks[:, 0], controls))
    gains = system.known_gains(
        stocks, Move(controls, run.stocks[1:, 0], run.gains[:, 0], run.violations[:, 0]), parameters
    )
    return Rollout(values, gains, final_stocks, shortfalls, broken, system.unbounded)


def _check_bounds(transition: Transition, by_year: Mapping[str, Array], years: int, start: int) -> None:
    """Refuse a control that is given outside its bounds. A quota is capped instead."""
    for t in range(years):
        for name, *bounds in zip(transition.controls, *transition.control_bounds(t), strict=True):
            if name in by_year:
                low, high = (bound if np.isfinite(bound) else None for bound in bounds)
                check_within(by_year[name][t], low, high, f"{name} in year {start + t}")


def _check_defined(system: QuotaSystem, run: Run, start: int) -> None:
    """Refuse a `run` with a year that no cut in the harvest could mend."""
    transition = system.transition
    for t, (herd, taken) in enumerate(zip(run.stocks, run.controls, strict=False)):
        step = transition.step(herd, taken, t)
        if not np.isfinite(np.append(step.after, step.gain)).all() or system.is_overdrawn(herd, step, t).any():
            levels = [f"{name} = {amount(level)}" for name, level in zip(transition.names, herd[0], strict=False)]
            raise SolveError(
                f"In year {start + t}, at {listed(levels)}, the gain or a stock is undefined, or a stock turns "
                "negative even with no harvest. Check the equations at that herd, or run fewer years."
            )


def state_constraints(problem: Problem) -> Mask:
    """Which rules use no control."""
    return np.array([not controls_in(problem.spec, rule.excess) for rule in problem.rules], dtype=bool)


def in_force(problem: Problem, year: int, last: int) -> Mask:
    """Which rules are to be judged in a `year`. In the year `last` only the stocks are known, and no controls."""
    holds = np.array([rule.holds_in(year) or (rule.years == "end" and year == last) for rule in problem.rules], bool)
    if year == last:
        holds &= state_constraints(problem)
    return holds


def _broken_rules(transition: Transition, stocks: Array, controls: Array) -> Iterator[BrokenRule]:
    """The rules and the stocks' bounds that a path breaks. It has one more row of `stocks` than of `controls`."""
    problem = transition.problem
    last = len(controls)
    for t, (herd, taken) in enumerate(zip(stocks, [*controls, transition.idle(last)], strict=True)):
        excesses = np.abs(transition.step(herd, taken, t).excess).tolist()
        for j in np.flatnonzero(transition.broken(herd, taken, t) & in_force(problem, t, last)):
            yield BrokenRule(t, problem.rules[j].name, rule_text(problem.rules[j]), excesses[j])
        for name, level, low, high in zip(problem.spec.stocks, herd, *transition.stock_bounds(t), strict=True):
            for sense, bound, excess in ((">=", low, low - level), ("<=", high, level - high)):
                if excess > ROUNDING * abs(level):
                    yield BrokenRule(t, f"the bound of {name}", f"{name} {sense} {bound:.12g}", float(excess))


def shortfall_notices(rollout: Rollout, start: int) -> Iterator[Notice]:
    """A notice for each quota of a `rollout` that could not be taken. `start` labels the first year."""
    for name in dict.fromkeys(each.name for each in rollout.shortfalls):
        first, *later = (each for each in rollout.shortfalls if each.name == name)
        words = "In year {year} the quota {name} = {asked} "
        if first.asked > first.taken:
            code = "quota_above_herd"
            words += "exceeds the {taken} that are there to take. All of them are taken."
        else:
            code = "quota_below_least"
            words += "is below the {taken} that the bounds and the other controls take."
        if later:
            words += f" It cannot be met in {years_text([start + each.year for each in later])} either."
        yield Notice(
            code, words, year=start + first.year, name=name, asked=amount(first.asked), taken=amount(first.taken)
        )
    if np.isnan(rollout.gains).any():
        words = (
            "{controls} has no upper bound, and no level of it takes the quota. So its level and its cost are "
            "arbitrary, and no gain or loss is given. Give it a bound in the model file."
        )
        yield Notice("control_unbounded", words, controls=listed(rollout.unbounded))


def rule_notices(rollout: Rollout, start: int) -> Iterator[Notice]:
    """A notice for each rule that a `rollout` breaks. `start` labels the first year."""
    broken: dict[tuple[str, str], list[int]] = {}
    for each in rollout.broken_rules:
        broken.setdefault((each.rule, each.relation), []).append(start + each.year)
    for (rule, relation), years in broken.items():
        words = "The policy breaks {rule} ({relation}) in {years}."
        yield Notice("broken_rule", words, rule=rule, relation=relation, years=years_text(years))


def years_text(years: Sequence[int]) -> str:
    """Some rising `years` in words, such as "year 2027" or "years 0 to 3 and 5"."""
    if len(years) == 1:
        return f"year {years[0]}"
    return f"years {listed(spans(years))}"
