"""How many years to solve of an endless plan, and how to lengthen a plan that has too few.

An endless plan is solved over T years, with a terminal condition in place of the later ones. By the turnpike property
the error that this causes fades geometrically on its way back from T, and discounting makes it fade faster still. So
the tail, which is the part of the horizon after the years that matter, is tripled until the error is small.

`horizons` is that rule, and gives every horizon that is tried for an endless plan. How small the error must be depends
on what is wanted of the plan:

- Its long run: the search stops when the plan settles.
- Its first year: `is_long_enough` estimates the error from what is left of the way to the long run.
- Many years: `endless_path` measures how far a longer horizon moves them.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import CutShortError, SolveError, UnboundedError
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.local_solve import Optimum, polish, solve_locally
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series
from harvestopt.paths.optimization.terminal import Plan, extended, parameters
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, LEANING, NEAR, NEGLIGIBLE, SAME, SMALL, STILL
from harvestopt.paths.optimization.unconfirmed import at_least_simulated, best_retraced
from harvestopt.progress import report

_GROWTH = 3
_SHORTEST_TAIL = 100
_LONGEST_TAIL = 10_000
"""The limits of the tail after the reported years of `endless_path`."""
_SHORTEST_RESTING = 24
"""The shortest tail of a plan that ends in a steady state of its own, which its end hardly bends."""


class Accuracy(NamedTuple):
    """The error that the end of the horizon may cause in a first year: tolerance · way**power.

    The way is the distance from the first years' stocks to the long run.
    """

    tolerance: float
    power: int


VALUE = Accuracy(NEAR**3, 0)
"""Enough to compare present values."""
CONTROLS = Accuracy(SAME, 1)
"""Enough to report the first year's controls and prices."""
SLOPES = Accuracy(SAME, 2)
"""Enough for finite differences between plans that start very close to the long run."""


def horizons(lead: int, first: int, longest: int, enough: float = inf) -> list[int]:
    """The horizons to try in turn, each of which has `lead` years that matter and then a tail.

    The `first` tail is tripled for as long as it stays within the `longest`. The tails end sooner at a length that
    is `enough`, such as the years after which discounting leaves a gain no weight.
    """
    tails = [first]
    while tails[-1] < (tail := int(min(_GROWTH * tails[-1], enough))) <= longest:
        tails.append(tail)
    return [lead + tail for tail in tails]


def is_long_enough(study: Study, plan: Plan, accuracy: Accuracy) -> bool:
    """Whether the end of a `plan`'s horizon leaves its first year within some `accuracy`.

    The gap to the long run that is left in a late year t acts back on the first year, and fades on that way as it did
    forward. So the error is about ρ^t·gap².
    """
    late = plan.late_years[1]
    gap = plan.gap(study, late)
    if study.problem.discounting.factors(plan.years) <= NEGLIGIBLE or gap < STILL / 100:
        return True
    if gap >= NEAR:
        return False
    way = plan.gap(study, np.array([0, late // 2, late]))
    return bool(study.problem.discounting.factors(late) * gap**2 <= accuracy.tolerance * way**accuracy.power)


def endless_path(study: Study, plan: Plan, years: int) -> Plan:
    """Lengthen the first stage of a `plan` until its first `years` no longer depend on where it ends."""
    if plan.optimum.confirmed:
        try:
            longer = _converged(study, plan, years)
        except SolveError as error:
            if isinstance(error, UnboundedError | CutShortError) or not (found := best_retraced(study, plan, years)):
                raise
            return found
        if not longer:
            raise SolveError(
                f"{study.title}: the first {years} years still change when thousands are solved, so that the "
                "endless plan is not determined. Its value may be infinite. "
                "Raise the discount rate. The command path can also solve for a free end."
            )
        plan = longer
    # A short horizon overrates a plan that settles nowhere, if it leaves out later costs.
    if plan.others and plan.shortfall(plan.others[0].worth) > BETTER:
        second = replace(plan.others[0], others=plan.others[1:], search=plan.search, simulated=plan.simulated)
        return endless_path(study, second, years)
    return at_least_simulated(study, plan, years)


def _converged(study: Study, plan: Plan, years: int) -> Plan | None:
    """The `plan` over the first horizon whose end is harmless, or after which its first `years` have stopped moving.

    It is None if there is no such horizon. Raises SolveError if a longer one is needed and cannot be solved.
    """
    if has_harmless_end(study, plan, years):
        return plan
    last_move = 0.0
    stalls = 0
    # Stocks that keep growing can make up for the discounting, so the discount rate does not end these horizons.
    shortest = _SHORTEST_RESTING if plan.rests else _SHORTEST_TAIL
    for horizon in horizons(years, max(shortest, 2 * (plan.years - years)), _LONGEST_TAIL):
        shorter = plan
        try:
            plan = lengthened(study, plan, horizon)
        except SolveError:
            if has_slight_end(study, plan, years):
                return plan
            raise
        if has_harmless_end(study, plan, years):
            return plan
        if shorter.years > years:
            # The error falls geometrically with the tail, and each tail is at least twice the last.
            move = _movement(shorter, plan, years)
            if move < STILL or (move < 1e-3 and move**3 < STILL * min(last_move, 1) ** 2):
                return plan
            if move > last_move / 2 > 0:
                stalls += 1
            last_move = move
        if stalls == 2:
            break
    return None


def has_harmless_end(study: Study, plan: Plan, years: int) -> bool:
    """Whether a `plan` ends after some `years`, and either exactly in its long run or too late to count."""
    if plan.years <= years:
        return False
    # A plan that settled over a shorter horizon can leave its long run again, in late years that weigh nothing.
    if plan.settles and plan.gap(study) >= NEAR and fluctuates(plan):
        return is_discounted_away(plan, years, STILL)
    return plan.gap(study) <= STILL / 10 or plan.is_void or has_faded(plan, years, STILL)


def has_slight_end(study: Study, plan: Plan, years: int) -> bool:
    """Whether the end of a `plan` moves its first `years` by under a millionth, which will do if no more can be solved.

    The error is the weight of the end, times the gap to the long run that is left in the late years.
    """
    gap = np.clip(plan.gap(study, plan.late_years[1]), STILL, 1)
    return plan.years > years and is_discounted_away(plan, years, BETTER / gap)


def _movement(shorter: Plan, longer: Plan, years: int) -> float:
    """The largest relative change in the values and prices of the first `years`, from one horizon to a longer."""
    before = series(shorter.optimum, years)
    largest = 0.0
    for name, new in series(longer.optimum, years).items():
        size = np.abs(new) + 1e-2 * np.nanmax(np.abs(new), initial=0) + 1e-300
        largest = max(largest, np.nan_to_num(np.abs(new - before[name]) / size).max())
    return largest


def with_later_years(plan: Plan) -> Plan:
    """An endless `plan` with no long run, whose value counts its usual gain in each year after the horizon."""
    rho = plan.problem.rho
    if plan.terminal or plan.rests or rho >= 1:
        return plan
    optimum = plan.optimum
    p = optimum.p.copy()
    p[optimum.instance.end_places("end_worth")] = _usual_gain(plan) / (1 - rho)
    state = replace(optimum.state, conditions=replace(optimum.state.conditions, p=p))
    return replace(plan, optimum=replace(optimum, state=state))


def _usual_gain(plan: Plan) -> float:
    return float(plan.optimum.gains[_kept(plan) : (_kept(plan) + plan.years) // 2].mean())


def value_in_doubt(plan: Plan) -> float:
    """About by how much `with_later_years` may err in the present value of a `plan`, whose late gains vary."""
    if plan.terminal or plan.rests or plan.free_end or not (plan.problem.delta and plan.optimum.confirmed):
        return 0.0
    swings = np.abs(plan.optimum.gains[_kept(plan) :] - _usual_gain(plan)).sum()
    return float(plan.problem.discounting.factors(plan.years) * swings)


def has_faded(plan: Plan, years: int, weight: float = BETTER) -> bool:
    """Whether a `plan` settles nowhere, and goes so far past some `years` that its end has at most this `weight`."""
    is_at_rest = plan.settles or (plan.rests and not fluctuates(plan))
    return not is_at_rest and is_discounted_away(plan, years, weight)


def is_discounted_away(plan: Plan, years: int, weight: float) -> bool:
    """Whether the end of a `plan` has at most this `weight` for its first `years`, although stocks or prices grow."""
    early, late = (np.abs(half).max(axis=0) for half in np.array_split(plan.optimum.trajectory.stocks, 2))
    growth = price_growth(plan)
    # With no long run, stocks that keep growing can make up for the discounting, as can those that shrink and get dear.
    # The logarithm of a shrinking harvest does so too, since it grows in size.
    _, second, third, _ = map(np.median, np.array_split(np.abs(plan.optimum.gains), 4))
    may_shrink = growth < LEANING and third <= 1.1 * second
    is_level = (late <= 2 * early) & ((early <= 2 * late) | may_shrink)
    bounded = plan.terminal is not None or bool(is_level.all())
    # Prices that keep growing make up for it too.
    has_weight = plan.problem.discounting.factors(plan.years, years) > weight / max(growth / 10, 1)
    return bounded and not has_weight


def fluctuates(plan: Plan) -> bool:
    """Whether some stock of a `plan` both rises and falls in its late years."""
    stocks = plan.optimum.trajectory.stocks[slice(*plan.late_years)]
    steps = np.diff(stocks, axis=0)
    return bool((np.minimum(steps.max(axis=0), -steps.min(axis=0)) > SMALL * np.abs(stocks).max(axis=0)).any())


def price_growth(plan: Plan) -> float:
    """The factor by which the worth of a `plan`'s stocks at their prices grows in the second half of its horizon."""
    path = plan.optimum.trajectory
    assert path.prices is not None
    capital = np.abs(path.prices * path.stocks).sum(axis=1) + NEGLIGIBLE * plan.optimum.scales.gain
    middle = (plan.lead + plan.years) // 2
    return float(capital[middle:].max() / capital[(plan.lead + middle) // 2 : middle].max())


def lengthened(study: Study, plan: Plan, years: int, *, maximum: bool = True) -> Plan:
    """A `plan` solved again over more `years`. Raises SolveError if no optimum is found.

    Without `maximum`, years that have faded need only meet the first-order conditions.
    """
    instance = study.path(years, "valued", plan.optimum.frame.final, plan.leeway)
    report(f"lengthening the horizon to {years:,} years")
    p = parameters(instance, plan.terminal)

    def by_newton(start: Trajectory, known: int, maximum: bool) -> Optimum | None:
        z = instance.point(start)
        scales = instance.scales(study.sizes, z, p)
        return polish(instance, z, p, scales, study.sizes, known - 1, maximum=maximum)

    start = lengthened_start(study, plan, years)
    if not study.transition.k:
        start = replace(start, stocks=simulate(study.transition, NO_CHOICE, study.transition.initial, years).stocks)
    found = by_newton(start, _kept(plan), maximum=True)
    faded = has_faded(plan, 0, 1e3 * NEGLIGIBLE)
    if not found and (faded or plan.settles):
        # Let the plan go on as it ends, as one must that repeats no pattern.
        ending = extended(plan.optimum.trajectory, plan.years, years, plan.terminal)
        found = by_newton(ending, plan.years, maximum=maximum or not faded)
    outcome = found or solve_locally(instance, start, study.sizes, p, 1e-6, patient=not faded)
    if isinstance(outcome, Attempt) and faded:
        outcome = solve_locally(instance, ending, study.sizes, p, 1e-8, patient=True)
    if isinstance(outcome, Attempt):
        raise study.failure(f"path of {years:,} years", [outcome])
    return with_later_years(replace(plan, optimum=outcome))


def _kept(plan: Plan) -> int:
    """How many of a plan's first years the end of its horizon hardly moves."""
    if plan.terminal:
        return plan.late_years[1]
    return (plan.lead + plan.years) // 2


def lengthened_start(study: Study, plan: Plan, years: int) -> Trajectory:
    """A start for a `plan` over more `years`. If it settles nowhere, the years most like a cycle are repeated."""
    own = settle(plan.optimum)[0].trajectory
    kept = _kept(plan)
    gaps = [study.distance(own.stocks[kept], own.stocks[kept - period]) for period in range(1, kept // 2 + 1)]
    period = 1 + int(np.argmin(gaps))
    if plan.settles or period == 1 or (plan.rests and gaps[0] < NEAR) or min(gaps) > BASIN:
        return extended(own, kept, years, plan.terminal if plan.gap(study) < BASIN else None)
    added = kept - period + np.arange((years - plan.years) // period * period) % period
    dates = np.concatenate([np.arange(kept), added, np.arange(kept, plan.years + period)])[: years + 1]
    by_date = {name: getattr(own, name).take(dates, axis=0, mode="clip") for name in ("stocks", "prices")}
    by_year = {name: getattr(own, name).take(dates[:-1], axis=0, mode="clip") for name in ("controls", "rule_prices")}
    return Trajectory(**by_date, **by_year)
