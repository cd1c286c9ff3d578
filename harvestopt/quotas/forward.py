"""Run a model forward under given rates and numbers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.modeling.checks import check_number, check_within
from harvestopt.modeling.expressions import leaves, rule_text
from harvestopt.modeling.records import Problem
from harvestopt.quotas.counts import probe, stages_of
from harvestopt.quotas.herd import NOISE, Herd
from harvestopt.quotas.records import Breach, Shortfall
from harvestopt.solvers.compiled import Array
from harvestopt.wording import amount, listed

Policy = Mapping[str, Sequence[float]]
"""Controls and quantities by year. The last number holds for ever."""


@dataclass(frozen=True, eq=False)
class Run:
    values: dict[str, Array]
    gains: Array
    final: dict[str, float]
    shortfalls: tuple[Shortfall, ...] = ()
    breaches: tuple[Breach, ...] = ()


def as_policy(problem: Problem, given: Mapping[str, Any]) -> dict[str, list[float]]:
    spec, policy = problem.spec, {}
    for name, value in given.items():
        if name not in spec.controls and name not in spec.quantities:
            raise InputError(unknown("control or quantity", name, [*spec.controls, *spec.quantities]))
        series = list(value) if np.ndim(value) else [value]
        policy[name] = [check_number(number, name) for number in series]
        if not series:
            raise InputError(f"{name} is an empty list. Give one number, or one for each year.")
        if name in spec.quantities:
            check_within(min(policy[name]), 0, None, name)
    return policy


def assigned(herd: Herd, policy: Policy) -> dict[str, str]:
    """For each control that the policy sets, the name that sets it. A total sets the one control that is left."""
    spec, fixed = herd.problem.spec, herd.problem.regime.fix
    uses = {name: leaves(spec.symbols[name]) & spec.controls.keys() for name in policy}
    found: dict[str, str] = {}
    stocks, light = probe(herd)
    for name in sorted(policy, key=lambda name: len(uses[name])):
        left = uses[name] if len(uses[name]) == 1 else uses[name] - found.keys() - fixed.keys()
        if len(left) != 1:
            cause = f"depends on {listed(sorted(left))}" if left else "depends on no control that is still open"
            raise InputError(f"{name} {cause}, so it does not say what to take. Give one number for each control.")
        (control,) = left
        if control in found:
            raise InputError(f"{found[control]} and {name} both set {control}. Give one of them.")
        less = np.where(np.array(herd.controls) == control, herd.idle(0), light)
        if not np.diff(herd.look(stocks, np.array([less, light]), 0).values[:, herd.column[name]])[0] > 0:
            raise InputError(f"{name} does not rise with {control}, so it counts no animals taken. Give {control}.")
        found[control] = name
    return found


def missing(herd: Herd, policy: Policy) -> list[str]:
    given = {*assigned(herd, policy), *herd.problem.regime.fix}
    return [name for name in herd.controls if name not in given]


@np.errstate(all="ignore")
def run(herd: Herd, policy: Policy, counts: Mapping[str, str], years: int, start: int = 0) -> Run:
    """Controls that the policy leaves out follow the regime. `start` only labels the years in messages."""
    setters, spec = assigned(herd, policy), herd.problem.spec
    follow = [j for j, name in enumerate(herd.controls) if name not in setters]
    takes = {control: name for control, name in setters.items() if name != control}
    totals = {c: name for c, name in takes.items() if len(leaves(spec.symbols[name]) & spec.controls.keys()) > 1}
    groups = [{c: name for c, name in takes.items() if c not in totals}, *({c: name} for c, name in totals.items())]
    stages = stages_of(herd, counts)
    watched = list(dict.fromkeys(takes.get(name) or counts.get(name, name) for name in herd.controls))
    stocks, rows, gains = herd.year.initial, [], []
    shortfalls: list[Shortfall] = []
    breaches: list[Breach] = []
    for t in range(years):
        given = {name: series[min(t, len(series) - 1)] for name, series in policy.items()}
        controls, (low, high) = herd.idle(t), herd.bounds(t)
        for j, name in enumerate(herd.controls):
            if name in given:
                limits = (float(bound) if np.isfinite(bound) else None for bound in (low[j], high[j]))
                check_within(given[name], next(limits), next(limits), f"{name} in year {start + t}")
                controls[j] = given[name]
        for pairs in filter(None, groups):
            controls = herd.solved(stocks, controls, t, pairs, np.array([given[n] for n in pairs.values()]), follow)
        controls = herd.followed(stocks, controls, t, follow)
        asked = dict(zip(herd.names, herd.look(stocks, controls, t).values.tolist(), strict=True)) | given
        controls = np.clip(controls, low, high)
        if over := {c: counts[c] for c, stage in stages.items() if asked[counts[c]] > asked[stage]}:
            controls = herd.solved(stocks, controls, t, over, np.array([asked[stages[c]] for c in over]))
        look = herd.look(stocks, _bearable(herd, stocks, controls, t), t)
        if (
            not (np.isfinite(look.after).all() and np.isfinite(look.gain))
            or _negative(herd, look.after, stocks, t).any()
        ):
            herd_now = listed([f"{name} = {amount(asked[name])}" for name in spec.stocks])
            raise SolveError(
                f"In year {start + t}, at {herd_now}, the gain or a stock is undefined, or a stock turns negative "
                "even with no harvest. Check the equations at that herd, or run fewer years."
            )
        for name in watched:
            taken = float(look.values[herd.column[name]])
            if abs(taken - asked[name]) > 1e-9 * abs(asked[name]):
                shortfalls.append(Shortfall(t, name, asked[name], taken))
            else:
                look.values[herd.column[name]] = asked[name]
        breaches += _breaches(herd, stocks, look.values[herd.n : herd.n + len(low)], t, years)
        rows.append(look.values)
        gains.append(float(look.gain))
        stocks = np.where(herd.year.bounds(t + 1)[0][: herd.n] >= 0, np.maximum(look.after, 0), look.after)
    breaches += _breaches(herd, stocks, herd.idle(years), years, years)
    values = dict(zip(herd.names, np.array(rows).T + 0.0, strict=True))
    final = dict(zip(spec.stocks, stocks.tolist(), strict=True))
    return Run(values, np.array(gains), final, tuple(shortfalls), tuple(breaches))


def _negative(herd: Herd, after: Array, stocks: Array, t: int) -> Any:
    living = herd.year.bounds(t + 1)[0][: herd.n] >= 0
    return np.isnan(after) | (living & (after < -NOISE * np.abs(stocks)))


def _bearable(herd: Herd, stocks: Array, controls: Array, t: int) -> Array:
    """Cut back the controls that take a stock below 0, in proportion, until they just empty it."""
    idle, spec = herd.idle(t), herd.problem.spec
    for j, stock in enumerate(spec.stocks.values()):
        negative = _negative(herd, herd.look(stocks, controls, t).after, stocks, t)
        if not negative.any():
            break
        if negative[j]:
            used = leaves(stock.next)
            step, low, high = np.where([name in used for name in herd.controls], controls - idle, 0), 0.0, 1.0
            base = np.where(step != 0, idle, controls)
            for _ in range(100):
                middle = (low + high) / 2
                after = herd.look(stocks, base + middle * step, t).after
                low, high = (low, middle) if _negative(herd, after, 1e-3 * stocks, t)[j] else (middle, high)
            controls = base + low * step
    return controls


def _breaches(herd: Herd, stocks: Array, controls: Array, t: int, last: int) -> Iterator[Breach]:
    look = herd.look(stocks, controls, t)
    for j in np.flatnonzero(look.broken & herd.holding(t, last)):
        rule = herd.problem.rules[j]
        yield Breach(t, rule.name, rule_text(rule), abs(float(look.excess[j])))
    for name, level, low, high in zip(herd.names, stocks.tolist(), *herd.year.bounds(t), strict=False):
        if (excess := max(low - level, level - high)) > NOISE * abs(level):
            relation = f"{name} >= {low:.12g}" if level < low else f"{name} <= {high:.12g}"
            yield Breach(t, f"the bound of {name}", relation, float(excess))


def spans(years: Sequence[int], start: int) -> str:
    runs = [[start + year for _, year in run] for _, run in groupby(enumerate(years), lambda pair: pair[1] - pair[0])]
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return f"year{'s' * (len(years) > 1)} {listed(parts)}"


def remarks(trajectory: Run, start: int) -> Iterator[str]:
    """One sentence for each quota that could not be taken, and for each rule that is broken."""
    for name in dict.fromkeys(each.name for each in trajectory.shortfalls):
        first, *later = (each for each in trajectory.shortfalls if each.name == name)
        again = f" It cannot be met in {spans([each.year for each in later], start)} either." if later else ""
        quota = f"In year {start + first.year} the quota {name} = {amount(first.asked)}"
        if first.asked > first.taken:
            yield f"{quota} exceeds the {amount(first.taken)} that are there to take. All of them are taken.{again}"
        else:
            yield f"{quota} is below the {amount(first.taken)} that the bounds and the other controls take.{again}"
    for rule, relation in dict.fromkeys((each.rule, each.relation) for each in trajectory.breaches):
        years = [each.year for each in trajectory.breaches if (each.rule, each.relation) == (rule, relation)]
        yield f"The policy breaks {rule} ({relation}) in {spans(years, start)}."
