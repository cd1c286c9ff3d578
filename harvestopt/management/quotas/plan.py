"""The quota for the next years: the start of the endless plan, in whole animals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.io.output.result import announced
from harvestopt.management.quotas.changes import (
    ChangeLimit,
    limit_notices,
    limit_prices,
    read_changes,
    with_changes,
    with_targets,
)
from harvestopt.management.quotas.counts import counts_of, is_measure, stated_counts
from harvestopt.management.quotas.estimates import low_notices, year_notices
from harvestopt.management.quotas.result import QuotaPlan
from harvestopt.management.quotas.rollout import Rollout, as_schedule, roll_out, state_constraints
from harvestopt.management.quotas.rounding import rounded
from harvestopt.management.quotas.scale import scale_notices
from harvestopt.management.quotas.valuation import (
    PresentValue,
    against_baseline,
    check_start,
    difference,
    last_quota,
    recorded,
    value_of_plan,
    value_of_rollout,
)
from harvestopt.model.checks import at, declared, unused
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import pose
from harvestopt.model.records import Problem, Rule, Spec
from harvestopt.notices import Notice, Option
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import values_of
from harvestopt.paths.optimization.terminal import Plan

MOST_YEARS = 200
_MARGINS = (0.5, 1.5, 4.0)
"""In animals of each stage."""
_FAR = 2.0
"""Animals between a whole quota and its guide."""


def plan(
    spec: Spec,
    settings: Settings,
    regime: str | None,
    years: int,
    targets: Sequence[str],
    max_change: Any,
    now: Mapping[str, float] | str | None,
    count: Mapping[str, Any] | None,
    whole: bool | None,
    start_year: int | None,
) -> QuotaPlan:
    """See `Model.plan`."""
    start, (spec, stated) = check_start(start_year or 0), stated_counts(spec, count or {})
    targets = [targets] if isinstance(targets, str) else targets
    base = pose(spec, regime)
    refuse_game(base, "plan")
    years = Study(base, settings).check_years(years, limit=MOST_YEARS)
    counts = counts_of(Transition(base, all_controls=True), stated, strict=True)
    if not counts:
        words = "No control takes animals, so there is no quota. Name a count with {count}, or use path."
        raise InputError(words, count=Option("count=", "--count"))
    notices = list(_not_animals(base, counts)) if whole is None else []
    whole = not notices if whole is None else whole
    with at(Option("now", "--now")):
        usual = pose(spec, now) if isinstance(now, str) else None
        schedule = {} if usual else as_schedule(spec, dict(() if now is None else now))  # type: ignore[arg-type]
        last = last_quota(usual or base, schedule, counts, whole) if usual or schedule else {}
    changes = read_changes(max_change, counts, last, whole)
    problem = with_changes(pose(with_targets(spec, targets, years, start), regime), changes, counts, years)
    study, transition = Study(problem, settings), Transition(problem, all_controls=True)
    try:
        with explained(study, years):
            best = solve.path(study, years, "infinite")
    except InfeasibleError as error:
        calendar = f"\nYear 0 is {start}." if start else ""
        raise InfeasibleError("{cause}{more}", cause=error.notice, more=_causes(changes, False) + calendar) from error
    endless: Plan = best.evidence.plan
    value = best_value = value_of_plan(problem, endless, years)
    if whole:
        rollout, value = _in_whole_animals(study, transition, endless.optimum, counts, changes, years)
    else:
        rollout = Rollout(dict(best.values), endless.optimum.gains[:years], dict(best.final_stocks))
    cost = difference(best_value, value).total
    notices += [*year_notices(spec, start), *scale_notices(base), *low_notices(transition, rollout, counts)]
    notices += limit_notices(changes, rollout.values, whole)
    notices += (_dated(notice, start) for notice in best.notices)
    baseline = against_baseline(base, study, rollout, value, counts, usual, schedule, start)
    hidden = {problem.spec.stocks[name].price for name in problem.spec.stocks.keys() - spec.stocks.keys()}
    hidden |= problem.spec.stocks.keys() - spec.stocks.keys()
    call = {"command": "plan", "years": years, "solver": settings.route, "targets": list(targets)}
    record = recorded(
        base,
        rollout,
        call | {"now": schedule or now, "max_change": {name: vars(change) for name, change in changes.items()}},
        entries={name: entry for name, entry in best.entries.items() if name not in hidden},
        prices={name: price for name, price in best.prices.items() if name not in hidden},
        ranges={name: ends for name, ends in best.ranges.items() if name not in hidden},
        notices=(*notices, *baseline.notices),
        search=best.search,
        present_value=None if best.present_value is None or cost is None else best.present_value - cost,
    )
    added = [rule for rule in problem.rules if rule.name not in spec.rules]
    closed = {control: name for control, name in counts.items() if name in changes and changes[name].closed}
    limits = list(limit_prices(transition, endless, added, closed, years))
    leeway = next((series for name, series in problem.values.items() if name not in spec.parameters), ())
    return announced(QuotaPlan(record, start, counts, whole, cost, baseline, limits, leeway), record.regime)


def _dated(notice: Notice, start: int) -> Notice:
    """A notice of the optimum that names years counts them from 0."""
    if start and notice.code == "full_harvest" and notice.data["when"]:
        return Notice(notice.code, notice.template + " (Year 0 is {start}.)", **notice.data, start=start)
    return notice


def _causes(changes: Mapping[str, ChangeLimit], whole: bool) -> str:
    """Lines for an error, on the limits that may be to blame."""
    return "".join(f"\n{notice.words(terminal=True)}" for notice in limit_notices(changes, {}, whole))


def _not_animals(problem: Problem, counts: Mapping[str, str]) -> Iterator[Notice]:
    records = [declared(problem.spec, name) for name in counts.values()]
    units = [record.unit for record in records if record.unit]
    units = units or [stock.unit for stock in problem.spec.stocks.values() if stock.unit]
    if units and all(map(is_measure, units)):
        cause = f"it is in {units[0]}, and not in animals"
    elif not units and sum(problem.initial.values()) < 10:
        cause = "the stocks have no unit, and sum to less than 10"
    else:
        return
    template = "The quota is not rounded: {cause}. To round it, add {whole}."
    yield Notice("not_rounded", template, cause=cause, whole=Option("whole=True", "--whole"))


def _in_whole_animals(
    study: Study,
    transition: Transition,
    optimum: Optimum,
    counts: dict[str, str],
    changes: Mapping[str, ChangeLimit],
    years: int,
) -> tuple[Rollout, PresentValue]:
    """A quota that obeys every rule when it is run, and from whose end the plan can go on."""
    problem, obstacle = study.problem, ""
    found: list[tuple[Rollout, PresentValue]] = []
    for margin in (None, *[0.0] * bool(changes), *(_MARGINS if state_constraints(problem).any() else ())):
        if found and margin:
            break
        try:
            guide = optimum
            if margin is not None:
                careful = Study(_tightened(transition, optimum, changes, years, margin), study.settings)
                guide = solve.best_plan(careful, years, "infinite").optimum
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
        # Whole steps can lag behind a limit. The other quotas should then make up for it.
        if all(np.abs(rollout.values[name] - aim[name][:years]).max() < _FAR for name in changes):
            break
    if found:
        return max(found, key=lambda pair: difference(pair[1], found[0][1]).total or 0.0)
    raise SolveError(
        "{title}: a plan exists in fractions of animals, but none was found in whole animals: {obstacle} "
        "Loosen a target or a limit, write an equality as a range, or see the plan with {unrounded}.{causes}",
        title=study.title,
        obstacle=obstacle,
        unrounded=Option("whole=False", "--unrounded"),
        causes=_causes(changes, True),
    )


def _tightened(
    transition: Transition, optimum: Optimum, changes: Mapping[str, ChangeLimit], years: int, margin: float
) -> Problem:
    """With room to spare in the rules on stocks, and each quota within what whole steps can reach."""
    problem, rules = transition.problem, []
    stocks = optimum.trajectory.stocks[years]
    excess = transition.step(stocks + np.eye(transition.n + 1, transition.n), transition.idle(years), years).excess
    one_animal = np.nan_to_num(np.abs(excess[:-1] - excess[-1]).sum(axis=0))
    for rule, on_stocks, step in zip(problem.rules, state_constraints(problem), one_animal.tolist(), strict=True):
        span = rule.years if rule.years == "end" else (max(rule.years[0], 1), rule.years[1])
        if on_stocks and rule.sense != "==" and span[1] != 0:
            right = rule.right + margin * step * (1 if rule.sense == ">=" else -1)
            rule = replace(rule, right=right, years=span)
        rules.append(rule)
    planned = values_of(optimum, years)
    for name, change in changes.items():
        low = high = change.last
        for t in range(0 if change.last is None or change.held else years):
            low, high = change.window(low)[0], change.window(high)[1]
            near = {">=": low} if planned[name][t] < low + _FAR and low else {}
            near |= {"<=": high} if planned[name][t] > high - _FAR else {}
            sides: Any = {"==": low} if low == high else near
            for sense, level in sides.items():
                key, left = unused(problem.spec, f"whole_step_{len(rules)}"), problem.spec.symbols[name]
                rules.append(
                    Rule(name=key, left=left, sense=sense, right=float(level), price=f"price_{key}", years=(t, t))
                )
    spec = replace(problem.spec, rules={**problem.spec.rules, **{rule.name: rule for rule in rules}})
    return replace(problem, spec=spec, rules=tuple(rules))
