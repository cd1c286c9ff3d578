"""The search for the best path, to a free end or for ever."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from math import ceil, log

import numpy as np

from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.optimization.instance import Instance
from harvestopt.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.optimization.prices import settle
from harvestopt.optimization.starts import path_starts
from harvestopt.optimization.steady import Search, distinct, is_beaten, is_extinct, orbit, search, worthwhile
from harvestopt.optimization.study import Study
from harvestopt.optimization.summary import series
from harvestopt.optimization.terminal import TerminalCondition, extended, parameters
from harvestopt.solvers.request import Attempt

_REACHED = 0.05
_STILL = 1e-8
"""Reported years have stopped moving when a longer horizon changes them by less than this share."""
_LONGEST_TAIL = 3500


@dataclass(frozen=True, eq=False)
class Plan:
    """A path, with its terminal condition."""

    optimum: Optimum
    terminal: TerminalCondition | None = None
    starts: int = 1
    others: tuple["Plan", ...] = ()

    @property
    def years(self) -> int:
        return self.optimum.instance.frame.years

    def gap(self, study: Study) -> float:
        """How far the final stocks are from the long run."""
        if self.terminal is None:
            return np.inf
        return study.distance(
            self.optimum.trajectory.stocks[-1], self.terminal.cycle.stocks[self.terminal.rows(self.years)]
        )


def _terminals(destinations: Sequence[Optimum]) -> list[TerminalCondition]:
    return [TerminalCondition(each, phase) for each in destinations for phase in range(each.instance.frame.years)]


def _own_starts(study: Study, years: int) -> Iterator[Trajectory]:
    """As many starts that need no long run as the problem's size allows."""
    if not study.transition.k:
        return iter([simulate(study.transition, NO_CHOICE, study.transition.initial, years)])
    return islice(path_starts(study.transition, study.sizes, years), int(np.clip(3000 // (years * study.width), 1, 6)))


def free_path(study: Study, instance: Instance, destinations: Sequence[Optimum]) -> Plan:
    years = instance.frame.years
    guided = [
        terminal.approach(study.transition.initial, years)
        for terminal in _terminals(destinations)
        if study.transition.k
    ]
    found = search(study, instance, chain(guided, _own_starts(study, years)))
    if not found.optima:
        raise study.failure("path", found.failures)
    return Plan(found.optima[0], None, found.starts, tuple(map(Plan, found.optima[1:])))


def first_stage(study: Study, found: Search, final: int | None = None, rivals: Sequence[Optimum] = ()) -> Plan:
    """The start of the best endless plan, long enough to show which long run it leads to.

    `rivals` are the cycles that beat a steady state.
    """
    problem = study.problem
    lead = max(problem.last_change, final or 0)
    tail = int(np.clip(ceil(log(1e3) / log(1 + problem.delta)), 40, 200)) if problem.delta > 1e-9 else 100
    destinations = worthwhile(study, found.optima)[:6]
    destinations = [each for each in destinations if not is_beaten(study, each, destinations)] or destinations
    destinations = [*rivals[: 2 if problem.delta else 1], *destinations]
    # An end in a long run needs no time to fade.
    tail = min(tail, 80) if destinations else tail
    for years in (lead + tail, lead + 3 * tail, lead + 9 * tail):
        instance = study.path(years, "valued", final)
        plans, failures, destinations = _race(study, instance, destinations)
        if not plans:
            raise study.failure("path", failures)
        # With no discounting the long run's yearly gain comes first, and the way there second.
        ending = [plan for plan in plans if plan.terminal]
        ending.sort(
            key=lambda plan: (
                0 if problem.delta or not plan.terminal else -plan.terminal.optimum.value,
                -plan.optimum.value,
            )
        )
        arrived = [plan for plan in ending if plan.gap(study) < _REACHED]
        if not ending or (arrived and arrived[0] is ending[0]):
            break
    count = len(plans) + len(failures)
    if arrived:
        best, *others = (
            next(plan for plan in arrived if plan.optimum is optimum) for optimum in _unlike(study, arrived)
        )
        return replace(best, starts=count, others=tuple(others))
    if any(failure.status == "unbounded" for failure in found.failures) and not problem.delta:
        raise study.failure("endless path", found.failures)
    free = [plan for plan in plans if not plan.terminal]
    if free and problem.delta:
        best = max(free, key=lambda plan: plan.optimum.value)
        if _outgrows_discounting(study, best.optimum):
            raise study.unbounded("endless path")
        return replace(best, starts=count)
    raise SolveError(
        f"{study.title}: no path from the initial stocks reaches a steady state or a cycle, so that the endless "
        "plan has no value. Check the initial stocks, use a discount rate above 0, or end the path freely."
    )


def is_reached(study: Study, living: Sequence[Optimum]) -> bool:
    """Whether there is just one living steady state, and the better of two free-ended paths lingers at it."""
    if len(living) != 1 or study.problem.last_change > 20:
        return False
    instance = study.path(50, "free", None)
    found = search(study, instance, islice(_own_starts(study, 50), 2), patience=0).optima
    return bool(found) and study.distance(found[0].trajectory.stocks[24:26], living[0].trajectory.stocks) < 0.02


def _outgrows_discounting(study: Study, optimum: Optimum) -> bool:
    """Whether the stocks have run away, and the last years hold most of the present value."""
    worth = optimum.gains * study.problem.rho ** np.arange(len(optimum.gains))
    escaped = (np.abs(optimum.trajectory.stocks) / study.sizes.stocks).max() > 1e3
    return bool(escaped and worth[-len(worth) // 4 :].sum() > worth.sum() / 2 > 0)


def _unlike(study: Study, plans: Sequence[Plan]) -> list[Optimum]:
    kept = distinct(study, [plan.optimum for plan in plans])
    return [plan.optimum for plan in plans if plan.optimum in kept]


def _race(
    study: Study, instance: Instance, destinations: list[Optimum]
) -> tuple[list[Plan], list[Attempt], list[Optimum]]:
    """Solve towards each destination, and towards any other at which one of the paths lingers."""
    years, problem = instance.frame.years, study.problem
    middle = (max(problem.last_change, instance.frame.final or 0) + years) // 2
    plans: list[Plan] = []
    failures: list[Attempt] = []
    destinations = list(destinations)

    def run(start: Trajectory, terminal: TerminalCondition | None, barrier: float = 1e-2) -> None:
        patient = not plans or bool(terminal and terminal.period > 1 and barrier < 1e-2)
        outcome = solve_locally(instance, start, study.sizes, parameters(instance, terminal), barrier, patient=patient)
        if isinstance(outcome, Attempt):
            failures.append(outcome)
            return
        rest = orbit(study, outcome.trajectory, middle) if study.transition.k else None
        # A path that rests elsewhere, and leaves only because the horizon ends, is not on its way to the long run.
        if not (rest and terminal and len(distinct(study, [rest, terminal.optimum])) > 1):
            plans.append(Plan(outcome, terminal))
        if rest and len(destinations) < 10 and len(distinct(study, [*destinations, rest])) > len(destinations):
            destinations.append(rest)
            for each in _terminals([rest]):
                if study.distance(each.cycle.stocks[each.rows(middle)], outcome.trajectory.stocks[middle]) < 0.2:
                    run(extended(outcome.trajectory, middle, years, each), each, 1e-5)

    own = list(_own_starts(study, years))
    for terminal in _terminals(destinations):
        run(terminal.approach(study.transition.initial, years) if study.transition.k else own[0], terminal, 1e-3)
    best = TerminalCondition(destinations[0]) if destinations else None
    guided = len(failures)
    for i, start in enumerate(own if study.transition.k or not plans else []):
        if plans and len(failures) - guided >= 2:
            break
        # A free end lets a discounted path find a long run that the search has missed, such as extinction.
        run(start, None if problem.delta and i < 2 else best)
    if any(failure.status == "unbounded" for failure in failures):
        plans.clear()
    return plans, failures, destinations


def endless_path(study: Study, plan: Plan, years: int) -> Plan:
    """Lengthen the first stage of a path until its first years no longer depend on where it ends."""
    before = 0.0
    while plan.years < years + 1 or plan.gap(study) > _STILL / 10:
        if plan.years - years > _LONGEST_TAIL:
            raise SolveError(
                f"{study.title}: the first {years} years still change when {plan.years:,} are solved, so that the "
                "endless plan is not determined. Its value may be infinite. "
                "Raise the discount rate, or end the path freely."
            )
        shorter, plan = plan, lengthened(study, plan, max(years + 100, years + 2 * (plan.years - years)))
        if shorter.years > years:
            # The error falls geometrically with the tail, and each tail is at least twice the last.
            moved = movement(shorter, plan, years)[0]
            if moved < _STILL or (moved < 1e-3 and moved**3 < _STILL * before**2):
                break
            before = moved
    return plan


def lengthened(study: Study, plan: Plan, years: int) -> Plan:
    frame = plan.optimum.instance.frame
    instance = study.path(years, "valued", frame.final)
    lead = max(study.problem.last_change, frame.final or 0)
    trajectory, kept = settle(plan.optimum)[0].trajectory, (lead + 2 * plan.years) // 3
    # A herd that only approaches extinction goes on declining.
    decaying = not plan.terminal or (is_extinct(study, plan.terminal.optimum) and trajectory.stocks[kept].any())
    start = extended(trajectory, kept, years, None if decaying else plan.terminal)
    if not study.transition.k:
        start = replace(start, stocks=simulate(study.transition, NO_CHOICE, study.transition.initial, years).stocks)
    p, z = parameters(instance, plan.terminal), instance.point(start)
    near = refine(instance, z, p, instance.scales(study.sizes, z[: instance.program.n], p, decaying=bool(decaying)))
    outcome = near or solve_locally(instance, start, study.sizes, p, 1e-5)
    if isinstance(outcome, Attempt):
        raise study.failure(f"path of {years:,} years", [outcome])
    return replace(plan, optimum=outcome)


def movement(shorter: Plan, longer: Plan, years: int) -> tuple[float, str, int]:
    """The largest relative change in the first years' values and prices, with its name and year."""
    before, after = (series(plan.optimum, years) for plan in (shorter, longer))
    worst = (0.0, "", 0)
    for name, new in after.items():
        size = np.abs(new) + 1e-2 * np.nanmax(np.abs(new), initial=0) + 1e-300
        change = np.nan_to_num(np.abs(new - before[name]) / size)
        worst = max(worst, (float(change.max()), name, int(change.argmax())))
    return worst
