"""Follow a plan and its long run to other parameters: from one point to another, or to all points between two."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harvestopt.errors import SolveError
from harvestopt.model.records import Problem
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.continuation import from_start, interpolated
from harvestopt.paths.optimization.horizon import endless_path, lengthened
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import are_tied, is_extinct
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, parameters
from harvestopt.paths.optimization.tolerances import JUMP, STILL


def gaps(study: Study, *plans: Plan) -> Array:
    """How far each of some `plans` is from the next. The last third of endless ones is left out: their end bends it."""
    dates = 1 + (plans[0].free_end or 2 * min(plan.years for plan in plans) // 3)
    stocks = np.array([plan.optimum.z[plan.optimum.instance.stocks[:dates]] for plan in plans])
    return study.distances(stocks[:-1], stocks[1:])


def gap(study: Study, one: Plan, other: Plan) -> float:
    """How far apart the stocks of two plans are."""
    return float(gaps(study, one, other)[0])


def are_same(study: Study, one: Plan, other: Plan) -> bool:
    """Whether two plans of a problem are one local optimum, which a flat direction may let differ."""
    tied = one.years == other.years and are_tied(one.optimum.value, other.optimum.value, one.optimum.scales.gain)
    return bool(tied) or gap(study, one, other) < JUMP


def can_follow(plan: Plan) -> bool:
    """Whether a `plan` can be followed. The value of an endless one that settles nowhere depends on its horizon."""
    return plan.optimum.confirmed and bool(plan.free_end or plan.long_run)


def followed(study: Study, plan: Plan, years: int = 0) -> Plan | None:
    """The local optimum of a `study` that continues a `plan` of other numbers, or None if none is found.

    An endless plan is solved for long enough to report so many `years`, and raises SolveError if it cannot be. The new
    plan keeps the summary of the given one's search.
    """
    if not can_follow(plan):
        return None
    terminal = None
    if plan.terminal:
        cycle = study.cycle(plan.terminal.period)
        extinct = is_extinct(study, plan.terminal.optimum)
        # Extinction that the best path leads to need be no maximum among steady states.
        long_run = from_start(study, cycle, cycle.p, plan.terminal.cycle, maximum=not extinct)
        if not long_run or is_extinct(study, long_run) != extinct:
            return None
        terminal = TerminalCondition(long_run, plan.terminal.phase)
    instance = study.path(plan.years, "valued" if terminal else "free", plan.optimum.frame.final)
    optimum = from_start(study, instance, parameters(instance, terminal), plan.optimum.trajectory)
    if not optimum:
        return None
    found = Plan(optimum, terminal, plan.settles, search=less_sure(plan))
    if terminal and (not found.is_settling(study) or found.lingers):
        return None
    if years and not _ends_as_near(study, found, plan):
        return endless_path(study, found, years)
    return found


def between(study: Study, one: Plan, other: Plan, problems: Sequence[Problem], shares: Array) -> list[Plan]:
    """The plans of some `problems`, which lie these `shares` of the way from `one` plan to a close `other`.

    All are solved at once, and there are none unless all are found. `study` is that of either plan.
    """
    try:
        years = max(one.years, other.years)
        one, other = (_over(study, plan, years) for plan in (one, other))
    except SolveError:
        return []
    if not _are_alike(one.optimum, other.optimum) or any(_shape(each) != _shape(one.problem) for each in problems):
        return []
    terminals: list[TerminalCondition | None] = [None] * len(problems)
    if one.terminal and other.terminal:
        ends = [one.terminal.optimum, other.terminal.optimum]
        if one.terminal.phase != other.terminal.phase or not _are_alike(*ends):
            return []
        cycles = [ends[0].instance.retuned(problem) for problem in problems]
        p = np.array([each.p for each in cycles])
        long_runs = interpolated(study, ends, cycles, p, shares, maximum=not is_extinct(study, ends[0]))
        if not long_runs:
            return []
        terminals = [TerminalCondition(each, one.terminal.phase) for each in long_runs]
    instances = [one.optimum.instance.retuned(problem) for problem in problems]
    p = np.array(list(map(parameters, instances, terminals)))
    optima = interpolated(study, [one.optimum, other.optimum], instances, p, shares)
    search = less_sure(one, other)
    plans = [Plan(*pair, one.settles, search=search) for pair in zip(optima, terminals, strict=False)]
    if all(_ends_as_near(study, plan, one, other) for plan in plans):
        return plans
    return []


def _over(study: Study, plan: Plan, years: int) -> Plan:
    """A `plan` over so many `years`, which are at least its own."""
    if plan.years == years:
        return plan
    return lengthened(study.of(plan.problem), plan, years)


def less_sure(*plans: Plan) -> SearchSummary:
    """The summary of the least conclusive search among some `plans`. It holds for a plan that is followed from them."""
    searches = (plan.search for plan in plans)
    search = max(searches, key=lambda each: (not each.sufficient, each.optima or 0, each.cut_short))
    return replace(search, best_simulated=None)


def _ends_as_near(study: Study, plan: Plan, *others: Plan) -> bool:
    """Whether a `plan` ends about as near to its long run as `others` whose horizon is known to be long enough."""
    return not plan.terminal or plan.gap(study) <= max(STILL / 10, *(2 * other.gap(study) for other in others))


def _shape(problem: Problem) -> tuple[int, ...]:
    """What of a problem's numbers decides the unknowns and the parameters of its program."""
    return problem.delta == 0, *map(len, problem.values.values())


def _are_alike(one: Optimum, other: Optimum) -> bool:
    """Whether one program serves both optima, and their scales are close if both have decaying stocks."""
    layouts = set()
    for each in (one, other):
        frame = each.frame
        if frame.totals or np.isfinite(each.instance.floors).any():
            return False
        layouts.add((frame.years, switches(frame.problem), _shape(frame.problem)))
    decaying = not any(np.isscalar(each.scales.stakes) for each in (one, other))
    if len(layouts) > 1 or not decaying:
        return len(layouts) == 1
    ratios = np.append(one.scales.levels / other.scales.levels, one.scales.duals / other.scales.duals)
    return bool((np.abs(np.log10(ratios)) < 1).all())
