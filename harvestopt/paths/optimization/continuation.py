"""Follow a local optimum to other parameters or initial stocks: one problem at a time, or a batch between two."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError, SolveError
from harvestopt.model.records import Problem
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.kkt.curvature import TOLERANCE, curvature
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.solvers.request import Scales
from harvestopt.paths.formulation.totals import places
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.horizon import endless_path, lengthened
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, polish, solve_locally
from harvestopt.paths.optimization.multistart import are_tied
from harvestopt.paths.optimization.paths import held_quantities
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.runaway import pulse_is_unbounded
from harvestopt.paths.optimization.steady import is_extinct
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.sufficiency import is_sufficient
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition, parameters
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, JUMP, STILL

_ENTRIES = 150_000
"""Of all the matrices in one batch. With more, the arrays outgrow the processor's cache."""


@np.errstate(all="ignore")
def refine_all(
    instances: Sequence[Instance], p: Array, z: Array, scales: Scales, *, hold: bool = False, maximum: bool = True
) -> list[Optimum | None]:
    """As `refine`, with a row of p and of z for each of some `instances` of one program. `hold` is as for `newton`."""
    found: list[Optimum | None] = []
    count = max(_ENTRIES // len(instances[0].system.pattern.rows), 8)
    for rows in np.array_split(np.arange(len(z)), -(-len(z) // count)):
        weights = np.array([instances[i].weights for i in rows])
        state, solved = newton(replace(instances[0].conditions(p[rows], scales), weights=weights), z[rows], hold=hold)
        if maximum and solved.any():
            solved[solved] = curvature(state if solved.all() else state[solved]) <= TOLERANCE
        optima = (Optimum(instances[i], state.point(j)) if solved[j] else None for j, i in enumerate(rows))
        found += [each if each and np.isfinite(each.value) else None for each in optima]
    return found


def gap(study: Study, one: Plan, other: Plan) -> float:
    """How far apart two plans' stocks are, in the years that the end of an endless one's horizon leaves be."""
    years = min(one.years, other.years)
    dates = 1 + (years if one.optimum.instance.frame.end == "free" else 2 * years // 3)
    return study.distance(one.optimum.trajectory.stocks[:dates], other.optimum.trajectory.stocks[:dates])


def are_same(study: Study, one: Plan, other: Plan) -> bool:
    """Whether two plans of a problem are one local optimum, which a flat direction may let differ."""
    tied = one.years == other.years and are_tied(one.optimum.value, other.optimum.value, one.optimum.scales.gain)
    return bool(tied) or gap(study, one, other) < JUMP


def can_follow(plan: Plan) -> bool:
    """The value of an endless `plan` that settles nowhere depends on the horizon that its own search picks."""
    return plan.optimum.instance.frame.end == "free" or bool(plan.long_run)


def followed(study: Study, plan: Plan, years: int = 0) -> Plan | None:
    """The local optimum of a `study` that continues a `plan` of other numbers, if one is found.

    An endless plan is solved for long enough to report so many `years`. It keeps the `search` of the given one.
    """
    frame, terminal = plan.optimum.instance.frame, None
    if not can_follow(plan):
        return None
    with suppress(InputError, SolveError):
        if plan.terminal:
            instance, extinct = study.cycle(plan.terminal.period), is_extinct(study, plan.terminal.optimum)
            rest = _near(study, instance, plan.terminal.cycle, instance.p, maximum=not extinct)
            if not rest or is_extinct(study, rest) != extinct:
                return None
            terminal = TerminalCondition(rest, plan.terminal.phase)
        instance = study.path(frame.years, "valued" if terminal else "free", frame.final)
        if not (optimum := _near(study, instance, plan.optimum.trajectory, parameters(instance, terminal))):
            return None
        found = Plan(optimum, terminal, plan.settles, search=replace(plan.search, best_simulated=None))
        if not terminal:
            return found
        if found.is_settling(study) and not found.lingers:
            return found if not years or _is_as_near(study, found, plan) else endless_path(study, found, years)
    return None


def _is_as_near(study: Study, plan: Plan, *others: Plan) -> bool:
    """Whether a `plan` ends about as near to its long run as `others` whose horizon is known to be long enough."""
    return plan.gap(study) <= max(STILL / 10, *(2 * other.gap(study) for other in others))


def _near(study: Study, instance: Instance, start: Trajectory, p: Array, *, maximum: bool = True) -> Optimum | None:
    """By Newton's method; and by IPOPT too if that fails, or leaves the basin of the `start`."""
    z = instance.point(start)
    found = polish(
        instance, z, p, instance.scales(study.sizes, z[: instance.program.n], p), study.sizes, maximum=maximum
    )
    if found and study.distance(found.trajectory.stocks, start.stocks) < BASIN:
        return found
    outcome = solve_locally(instance, start, study.sizes, p, 1e-5, patient=False)
    return outcome if isinstance(outcome, Optimum) else found


def between(study: Study, one: Plan, other: Plan, problems: Sequence[Problem], shares: Array) -> list[Plan | None]:
    """The plans of some `problems`, which lie these `shares` of the way from `one` plan to a close `other`.

    All are solved at once, from starts on the line between the two. `study` is that of either.
    """
    found: list[Plan | None] = [None] * len(problems)
    try:
        years = max(one.years, other.years)
        one, other = (e if e.years == years else lengthened(study.of(_problem(e)), e, years) for e in (one, other))
    except (InputError, SolveError):
        return found
    rows = [i for i, problem in enumerate(problems) if _shape(problem) == _shape(_problem(one))]
    if not (rows and _are_alike(one.optimum, other.optimum)):
        return found
    terminals: dict[int, TerminalCondition | None] = dict.fromkeys(rows)
    if one.terminal and other.terminal:
        ends = one.terminal.optimum, other.terminal.optimum
        if one.terminal.phase != other.terminal.phase or not _are_alike(*ends):
            return found
        instances = [ends[0].instance.retuned(problems[i]) for i in rows]
        p = np.array([each.p for each in instances])
        rests = _interpolated(study, *ends, instances, p, shares[rows], maximum=not is_extinct(study, ends[0]))
        terminals = {i: TerminalCondition(r, one.terminal.phase) for i, r in zip(rows, rests, strict=True) if r}
    if not (rows := list(terminals)):
        return found
    instances = [one.optimum.instance.retuned(problems[i]) for i in rows]
    p = np.array([parameters(each, terminals[i]) for i, each in zip(rows, instances, strict=True)])
    search = less_sure(one, other)
    for i, optimum in zip(
        rows, _interpolated(study, one.optimum, other.optimum, instances, p, shares[rows]), strict=True
    ):
        plan = optimum and Plan(optimum, terminals[i], one.settles, search=search)
        found[i] = plan if plan and (not plan.terminal or _is_as_near(study, plan, one, other)) else None
    return found


def less_sure(one: Plan, other: Plan) -> SearchSummary:
    """The search whose doubts hold for a plan between `one` and the `other`."""
    search = max(one.search, other.search, key=lambda each: (not each.sufficient, each.optima or 0, each.cut_short))
    return replace(search, best_simulated=None)


def _problem(plan: Plan) -> Problem:
    return plan.optimum.instance.frame.problem


def _shape(problem: Problem) -> tuple[object, ...]:
    """What of a problem's numbers decides which compiled model it needs."""
    return switches(problem), problem.delta == 0, *map(len, problem.values.values())


def layout(optimum: Optimum) -> tuple[object, ...]:
    """Equal for the optima of one structure whose unknowns and parameters are in the same places."""
    frame = optimum.instance.frame
    return frame.years, frame.end, frame.final, places(frame.totals), *_shape(frame.problem)


def _are_alike(one: Optimum, other: Optimum) -> bool:
    """Whether one program and one set of scales serve both. Those of a decaying stock follow its size."""
    if layout(one) != layout(other) or one.instance.frame.totals:
        return False
    if any(np.isfinite(each.instance.floors).any() for each in (one, other)):
        return False
    decaying = not all(np.isscalar(each.scales.stakes) for each in (one, other))
    ratios = np.append(one.scales.levels / other.scales.levels, one.scales.duals / other.scales.duals)
    return not decaying or bool((np.abs(np.log10(ratios)) < 1).all())


def _interpolated(
    study: Study,
    one: Optimum,
    other: Optimum,
    instances: Sequence[Instance],
    p: Array,
    shares: Array,
    *,
    maximum: bool = True,
) -> list[Optimum | None]:
    """The optima near the line between two others. The smaller of their scales is the stricter test."""
    z, scales = one.z + shares[:, None] * (other.z - one.z), min(one.scales, other.scales, key=lambda each: each.gain)
    found, stocks = refine_all(instances, p, z, scales, maximum=maximum), one.instance.stocks
    return [
        e if e and study.distance(e.z[stocks], row[stocks]) < BASIN else None for e, row in zip(found, z, strict=True)
    ]


def is_beaten(study: Study, plan: Plan) -> bool:
    """Whether a simple policy, or the same `plan` with another timing, is worth more."""
    frame, trajectory = plan.optimum.instance.frame, plan.optimum.trajectory
    years = frame.years if frame.end == "free" else None
    search = GlobalSearch(study, [trajectory.stocks], years, frame.final, held_quantities(plan.optimum))
    rivals = [*search.simple_policies(1), search.improved(trajectory)]
    return any(plan.shortfall(each.worth) > BETTER for each in rivals if each)


def can_confirm(problem: Problem) -> bool:
    """The sufficient condition is tested in only some years, which must speak for the others."""
    alike = not problem.last_change and all(rule.lasting for rule in problem.rules)
    return alike and bool(problem.choices) and not problem.regime.given


def is_best(study: Study, plan: Plan) -> bool:
    """Whether a `plan` meets the sampled sufficient condition, and no simple policy beats it. See `can_confirm`."""
    frame = plan.optimum.instance.frame
    years, trajectory = frame.years if frame.end == "free" else None, settle(plan.optimum)[0].trajectory
    search = GlobalSearch(study, [trajectory.stocks, study.sizes.stocks], years)
    if not years and (pulse_is_unbounded(study) or search.is_unbounded()):
        return False
    unbeaten = all(plan.shortfall(each.worth) <= BETTER for each in search.simple_policies(1))
    return unbeaten and is_sufficient(search, trajectory, plan.optimum.scales.gain)
