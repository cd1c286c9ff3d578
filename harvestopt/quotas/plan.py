"""The quota for the next years: the start of the endless plan, in whole animals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harvestopt.diagnosis.failures import explained
from harvestopt.errors import InfeasibleError, InputError, SolveError
from harvestopt.modeling.checks import at, declared
from harvestopt.modeling.problem import pose
from harvestopt.modeling.records import Problem, Rule, Spec
from harvestopt.optimization import solve
from harvestopt.optimization.local_solve import Optimum
from harvestopt.optimization.paths import Plan
from harvestopt.optimization.prices import settle
from harvestopt.optimization.study import Study
from harvestopt.optimization.summary import values_of
from harvestopt.quotas import changes as changing
from harvestopt.quotas.baseline import gain_over_now, last_quota
from harvestopt.quotas.changes import Change
from harvestopt.quotas.counts import counts_of, is_measure, stated_counts, unused
from harvestopt.quotas.forward import Run, as_policy, run
from harvestopt.quotas.herd import Herd
from harvestopt.quotas.pricing import priced
from harvestopt.quotas.records import Outlook
from harvestopt.quotas.rounding import rounded
from harvestopt.quotas.worth import Worth, check_start, difference, recorded, worth_of_plan, worth_of_run
from harvestopt.solvers.ipopt import Settings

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
) -> Outlook:
    start, (spec, stated) = check_start(start_year or 0), stated_counts(spec, count or {})
    targets = [targets] if isinstance(targets, str) else targets
    base = pose(spec, regime)
    years, herd = Study(base, settings).check_years(years, limit=MOST_YEARS), Herd(base)
    counts = counts_of(herd, stated, strict=True)
    if not counts:
        raise InputError("No control takes animals, so there is no quota. Name a count with --count, or use path.")
    warnings = list(_not_animals(base, counts)) if whole is None else []
    whole = not warnings if whole is None else whole
    with at("--now"):
        usual = pose(spec, now) if isinstance(now, str) else None
        policy = {} if usual else as_policy(base, dict(() if now is None else now))  # type: ignore[arg-type]
        last = last_quota(Herd(usual) if usual else herd, policy, counts, whole) if usual or policy else {}
    changes = changing.read_changes(max_change, counts, last, whole)
    problem = changing.with_changes(
        pose(changing.with_targets(spec, targets, years, start), regime), changes, counts, years
    )
    study = Study(problem, settings)
    try:
        with explained(study, years):
            best = solve.path(study, years, "infinite")
    except InfeasibleError as error:
        notes = [*changing.remarks(changes, dict.fromkeys(changes, ()), False), *[f"Year 0 is {start}."] * bool(start)]
        raise InfeasibleError("\n".join([str(error), *notes])) from error
    endless: Plan = best.evidence.plan
    worth = best_worth = worth_of_plan(problem, endless, years)
    if whole:
        trajectory, worth = _in_whole_animals(study, endless.optimum, counts, changes, years)
    else:
        trajectory = Run(dict(best.values), endless.optimum.gains[:years], dict(best.final_stocks))
    cost = difference(best_worth, worth)
    warnings += changing.remarks(changes, trajectory.values, whole)
    gain, baseline, unlimited, notes = gain_over_now(base, study, trajectory, worth, counts, usual, policy, start)
    hidden = {problem.spec.stocks[name].price for name in problem.spec.stocks.keys() - spec.stocks.keys()}
    hidden |= problem.spec.stocks.keys() - spec.stocks.keys()
    call = {"command": "plan", "years": years, "solver": settings.route, "targets": list(targets), "now": policy or now}
    prices, ranges = dict(best.prices), dict(best.ranges)
    result = recorded(
        base,
        trajectory,
        call | {"max_change": {name: vars(change) for name, change in changes.items()}},
        entries={name: entry for name, entry in best.entries.items() if name not in hidden},
        prices={name: price for name, price in prices.items() if name not in hidden},
        ranges={name: ends for name, ends in ranges.items() if name not in hidden},
        warnings=(*warnings, *(_relabelled(each, start) for each in best.warnings), *notes),
        starts=best.starts,
        present_value=None if best.present_value is None or cost.total is None else best.present_value - cost.total,
    )
    added = [rule for rule in problem.rules if rule.name not in spec.rules]
    closed = {control: name for control, name in counts.items() if name in changes and changes[name].closed}
    return Outlook(
        kind="plan",
        result=result,
        start_year=start,
        counts=counts,
        loss=cost,
        whole=whole,
        gain=gain,
        baseline=baseline,
        unlimited=unlimited,
        leeway=next((series for name, series in problem.values.items() if name not in spec.parameters), ()),
        limits=tuple(priced(problem, endless, added, closed, years)),
    )


def _relabelled(warning: str, start: int) -> str:
    return f"{warning} (Year 0 is {start}.)" if start and " in year" in warning else warning


def _not_animals(problem: Problem, counts: Mapping[str, str]) -> Iterator[str]:
    records = [declared(problem.spec, name) for name in counts.values()]
    units = [record.unit for record in records if record.unit]
    units = units or [stock.unit for stock in problem.spec.stocks.values() if stock.unit]
    if units and all(map(is_measure, units)):
        yield f"The quota is not rounded: it is in {units[0]}, and not in animals. To round it, add --whole."
    elif not units and sum(problem.initial.values()) < 10:
        yield "The quota is not rounded: the stocks have no unit, and sum to less than 10. To round it, add --whole."


def _in_whole_animals(
    study: Study, optimum: Optimum, counts: dict[str, str], changes: Mapping[str, Change], years: int
) -> tuple[Run, Worth]:
    """A quota that obeys every rule when it is run, and from whose end the plan can go on."""
    problem, herd, obstacle = study.problem, Herd(study.problem), ""
    found: list[tuple[Run, Worth]] = []
    for margin in (None, *[0.0] * bool(changes), *(_MARGINS if herd.on_stocks.any() else ())):
        if found and margin:
            break
        try:
            guide = optimum
            if margin is not None:
                careful = Study(_tightened(herd, optimum, changes, years, margin), study.settings)
                guide = solve.best_plan(careful, years, "infinite").optimum
        except SolveError:
            break
        try:
            aim = values_of(settle(guide)[0], years + 1)
            trajectory = run(herd, rounded(herd, aim, counts, changes, years), counts, years)
            if trajectory.breaches or trajectory.shortfalls:
                raise SolveError("the nearest breaks a rule when it is run again.")
            found.append((trajectory, worth_of_run(problem, study.settings, trajectory)))
        except SolveError as error:
            obstacle = obstacle or str(error)
            continue
        # Whole steps can lag behind a limit. The other quotas should then make up for it.
        if all(np.abs(trajectory.values[name] - aim[name][:years]).max() < _FAR for name in changes):
            break
    if found:
        return max(found, key=lambda pair: difference(pair[1], found[0][1]).total or 0.0)
    stuck = "".join(f"\n{note}" for note in changing.remarks(changes, dict.fromkeys(changes, ()), True))
    raise SolveError(
        f"{study.title}: a plan exists in fractions of animals, but none was found in whole animals: {obstacle} "
        f"Loosen a target or a limit, write an equality as a range, or see the plan with --unrounded.{stuck}"
    )


def _tightened(herd: Herd, optimum: Optimum, changes: Mapping[str, Change], years: int, margin: float) -> Problem:
    """With room to spare in the rules on stocks, and each quota within what whole steps can reach."""
    problem, rules = herd.problem, []
    stocks = optimum.trajectory.stocks[years]
    excess = herd.look(stocks + np.eye(herd.n + 1, herd.n), herd.idle(years), years).excess
    one_animal = np.nan_to_num(np.abs(excess[:-1] - excess[-1]).sum(axis=0))
    for rule, on_stocks, step in zip(problem.rules, herd.on_stocks, one_animal.tolist(), strict=True):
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
