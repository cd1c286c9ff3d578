"""`plan`: the quota for the next years, which is the start of the best endless plan, in whole animals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.io.output.result import announced
from harvestopt.management.quotas.baseline import against_baseline, last_quota
from harvestopt.management.quotas.changes import (
    LEEWAY,
    ChangeLimit,
    limit_notices,
    read_changes,
    with_changes,
    with_targets,
)
from harvestopt.management.quotas.counts import counts_of, is_measure, stated_counts
from harvestopt.management.quotas.estimates import low_notices, year_notices
from harvestopt.management.quotas.limit_prices import limit_prices
from harvestopt.management.quotas.result import QuotaPlan, recorded
from harvestopt.management.quotas.rollout import Rollout, as_schedule, check_start, roll_out, state_constraints
from harvestopt.management.quotas.rounding import rounded
from harvestopt.management.quotas.scale import scale_notices
from harvestopt.management.quotas.valuation import PresentValue, value_of_plan, value_of_rollout
from harvestopt.model.checks import at, declared, unused
from harvestopt.model.discrete import refuse_discrete
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Rule, Spec
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import values_of
from harvestopt.paths.optimization.terminal import Plan

MOST_YEARS = 200
_MARGINS = (0.5, 1.5, 4.0)
"""The room, in animals of each stage, that is left in the rules on stocks when rounding fails without it."""
_FAR = 2.0
"""A whole quota is far from the unrounded one if they differ by this many animals."""
_SMALL_HERD = 10
"""Stocks with no unit that sum to less than this are not taken to be numbers of animals."""


def plan(
    spec: Spec,
    settings: Settings,
    regime: str | None,
    years: int,
    targets: Sequence[str],
    max_change: Any,
    now: Any,
    count: Mapping[str, Any] | None,
    whole: bool | None,
    start_year: int | None,
) -> QuotaPlan:
    """Plan a quota for a model. `Model.plan` describes the arguments."""
    start = check_start(start_year or 0)
    spec, stated = stated_counts(spec, count or {})
    if isinstance(targets, str):
        targets = [targets]
    base = pose(spec, regime)
    refuse_game(base, "plan")
    refuse_discrete(base, "plan")
    years = Study(base, settings).check_years(years, limit=MOST_YEARS)
    counts = counts_of(Transition(base, all_controls=True), stated, strict=True)
    if not counts:
        words = "No control takes animals, so there is no quota. Name a count with {count}, or use path."
        raise InputError(words, count=Option("count=", "--count"))
    notices: list[Notice] = []
    if whole is None:
        notices += _reasons_not_to_round(base, counts)
        whole = not notices

    usual = None
    schedule = {}
    last = {}
    with at(Option("now", "--now")):
        if isinstance(now, str):
            usual = pose(spec, now)
        elif now is not None:
            schedule = as_schedule(spec, dict(now))
        if usual or schedule:
            last = last_quota(usual or base, schedule, counts, whole)
    changes = read_changes(max_change, counts.values(), last, whole)
    problem = with_changes(pose(with_targets(spec, targets, years, start), regime), changes, counts, years)

    study = Study(problem, settings)
    transition = Transition(problem, all_controls=True)
    try:
        with explained(study, years):
            best = solve.path(study, years, "infinite")
    except InfeasibleError as error:
        more = _limits_to_blame(changes, whole=False)
        if start:
            more += f"\nYear 0 is {start}."
        raise InfeasibleError("{cause}{more}", cause=error.notice, more=more) from error
    endless: Plan = best.evidence.plan
    value = best_value = value_of_plan(problem, endless, years)
    if whole:
        rollout, value = _in_whole_animals(study, transition, endless.optimum, counts, changes, years)
    else:
        rollout = Rollout(best.values, endless.optimum.gains[:years], best.final_stocks)
    cost = (best_value - value).total
    present_value = None
    if best.present_value is not None and cost is not None:
        present_value = best.present_value - cost

    baseline = against_baseline(base, study, rollout, value, counts, usual, schedule, start)
    notices += year_notices(spec, start)
    notices += scale_notices(base)
    notices += low_notices(transition, rollout, counts)
    notices += limit_notices(changes, rollout.values, whole)
    notices += (_with_start_year(notice, start) for notice in best.notices)
    notices += baseline.notices

    # The stocks that hold last year's quotas are not reported, and nor are their prices.
    memories = [stock for name, stock in problem.spec.stocks.items() if name not in spec.stocks]
    hidden = {name for stock in memories for name in (stock.name, stock.price)}

    def shown(named: Mapping[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in named.items() if name not in hidden}

    call = {
        "command": "plan",
        "years": years,
        "solver": settings.route,
        "targets": list(targets),
        "now": schedule or now,
        "max_change": {name: vars(change) for name, change in changes.items()},
    }
    record = replace(
        recorded(base, rollout, call, notices, present_value),
        entries=shown(best.entries),
        prices=shown(best.prices),
        ranges=shown(best.ranges),
        search=best.search,
    )
    added = [rule for rule in problem.rules if rule.name not in spec.rules]
    closed = {control: name for control, name in counts.items() if name in changes and changes[name].closed}
    limits = list(limit_prices(transition, endless, added, closed, years))
    leeway = problem.values.get(unused(spec, LEEWAY), ())
    return announced(QuotaPlan(record, start, counts, whole, cost, baseline, limits, leeway), record.regime)


def _with_start_year(notice: Notice, start: int) -> Notice:
    """A notice of the optimum counts its years from 0, so say which year that is."""
    if start and notice.code == "full_harvest" and notice.data["when"]:
        return Notice(notice.code, notice.template + " (Year 0 is {start}.)", **notice.data, start=start)
    return notice


def _limits_to_blame(changes: Mapping[str, ChangeLimit], whole: bool) -> str:
    """Lines for an error, on the limits that may have caused it."""
    return "".join(f"\n{notice.words(terminal=True)}" for notice in limit_notices(changes, {}, whole))


def _reasons_not_to_round(problem: Problem, counts: Mapping[str, str]) -> Iterator[Notice]:
    """A notice if the `counts` do not look like numbers of animals."""
    spec = problem.spec
    units = [unit for name in counts.values() if (unit := declared(spec, name).unit)]
    units = units or [stock.unit for stock in spec.stocks.values() if stock.unit]
    if units and all(map(is_measure, units)):
        cause = f"it is in {units[0]}, and not in animals"
    elif not units and sum(problem.initial.values()) < _SMALL_HERD:
        cause = f"the stocks have no unit, and sum to less than {_SMALL_HERD}"
    else:
        return
    words = "The quota is not rounded: {cause}. To round it, add {whole}."
    yield Notice("not_rounded", words, cause=cause, whole=Option("whole=True", "--whole"))


def _in_whole_animals(
    study: Study,
    transition: Transition,
    optimum: Optimum,
    counts: Mapping[str, str],
    changes: Mapping[str, ChangeLimit],
    years: int,
) -> tuple[Rollout, PresentValue]:
    """A whole quota that obeys every rule when it is run and from whose end the plan can go on, with its value.

    The `optimum` is rounded first. If that fails, or if whole steps lag behind a limit on `changes`, an optimum that
    allows for whole steps is rounded. If that fails too, so are optima with more and more room in the rules on stocks.
    """
    problem = study.problem
    margins: list[float | None] = [None]
    if changes:
        margins.append(0.0)
    if state_constraints(problem).any():
        margins += _MARGINS
    found: list[tuple[Rollout, PresentValue]] = []
    obstacle = ""
    for margin in margins:
        if found and margin:
            break
        guide = optimum
        if margin is not None:
            try:
                tighter = _tightened(transition, optimum, changes, years, margin)
                guide = solve.best_plan(Study(tighter, study.settings), years, "infinite").optimum
            except SolveError:
                break
        try:
            aim = values_of(settle(guide)[0], years + 1)
            rollout = roll_out(transition, rounded(transition, aim, counts, changes, years), counts, years)
            if rollout.broken_rules or rollout.shortfalls:
                raise SolveError("the nearest breaks a rule when it is run again.")
            found.append((rollout, value_of_rollout(problem, study.settings, rollout)))
        except SolveError as error:
            obstacle = obstacle or str(error)
            continue
        if all(np.abs(rollout.values[name] - aim[name][:years]).max() < _FAR for name in changes):
            break
    if found:
        return max(found, key=lambda pair: (pair[1] - found[0][1]).total or 0.0)
    raise SolveError(
        "{title}: a plan exists in fractions of animals, but none was found in whole animals: {obstacle} "
        "Loosen a target or a limit, write an equality as a range, or see the plan with {unrounded}.{causes}",
        title=study.title,
        obstacle=obstacle,
        unrounded=Option("whole=False", "--unrounded"),
        causes=_limits_to_blame(changes, whole=True),
    )


def _tightened(
    transition: Transition, optimum: Optimum, changes: Mapping[str, ChangeLimit], years: int, margin: float
) -> Problem:
    """The problem with a `margin` of animals in the rules on stocks, and each quota within reach of whole steps."""
    problem = transition.problem
    # Each row adds one animal to one stock, but for the last.
    herds = optimum.trajectory.stocks[years] + np.eye(transition.n + 1, transition.n)
    excess = transition.step(herds, transition.idle(years), years).excess
    rooms = margin * np.nan_to_num(np.abs(excess[:-1] - excess[-1]).sum(axis=0))
    rules = []
    for rule, on_stocks, room in zip(problem.rules, state_constraints(problem), rooms.tolist(), strict=True):
        span = rule.years
        if span != "end":
            # The stocks of year 0 are given.
            span = (max(span[0], 1), span[1])
        if on_stocks and rule.sense != "==" and span[1] != 0:
            rule = replace(rule, right=rule.right + (room if rule.sense == ">=" else -room), years=span)
        rules.append(rule)

    planned = values_of(optimum, years)
    for name, change in changes.items():
        for t, sense, level in _whole_steps(change, planned[name]):
            key = unused(problem.spec, f"whole_step_{len(rules)}")
            left = problem.spec.symbols[name]
            rules.append(Rule(name=key, left=left, sense=sense, right=float(level), price=f"price_{key}", years=(t, t)))
    spec = replace(problem.spec, rules={**problem.spec.rules, **{rule.name: rule for rule in rules}})
    return replace(problem, spec=spec, rules=tuple(rules))


def _whole_steps(change: ChangeLimit, planned: Array) -> Iterator[tuple[int, Any, float]]:
    """The year, sense and level of each limit on how far whole steps can reach, where the `planned` quota nears it."""
    if change.last is None or change.held:
        return
    low = high = change.last
    for t, quota in enumerate(planned):
        low = change.window(low)[0]
        high = change.window(high)[1]
        if low == high:
            yield t, "==", low
            continue
        if low and quota < low + _FAR:
            yield t, ">=", low
        if quota > high - _FAR:
            yield t, "<=", high
