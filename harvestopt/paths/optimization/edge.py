"""Endless plans on the edge of what is viable.

A floor under a stock that cannot recover from below some level is really a floor at that level, the edge of the
viability kernel. The best plan can rest there, where no stated limit binds and no steady state has prices. A horizon
with a free or a priced end then gives a plan that is doomed after it, by an error that discounting does not shrink.

So the horizon is made to end in some feasible steady state, which is chosen with the plan and valued at its gain for
ever. This is the generalised terminal constraint of economic model predictive control (Fagiano and Teel, 2013). A stock
may only approach its state, and never reach it. It may therefore skip the rest of its way, but only in the direction in
which a free end would take it: that gives up what the plan would gladly use, and never makes good what it has used.
A stock that only accumulates, such as a running total, need not come to rest.

IPOPT solves a short horizon, since the prices of late years grow or fade geometrically. That is lengthened until the
value stops moving.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from harvestopt.deadline import is_late
from harvestopt.dynamics.conservation import accumulating
from harvestopt.dynamics.simulator import simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InfeasibleError, SolveError
from harvestopt.model.problem import lasting
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.candidates import LONGEST_RUN, prolonged, shares_of
from harvestopt.paths.optimization.global_search import MOVES, SHIFTED, GlobalSearch
from harvestopt.paths.optimization.horizon import horizons, lengthened, price_growth
from harvestopt.paths.optimization.local_solve import solve_locally
from harvestopt.paths.optimization.record import SearchSummary
from harvestopt.paths.optimization.replies import is_isolated
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, LEANING, NEAR, SAME, STILL

_TAILS = (12, 1000)
"""The fewest and the most years that are solved after a start has come near to rest."""
_STEP = 1e-5
"""The share of its typical size by which a stock is first moved, for the slope of the value."""
_MOST_SLOPES = 24
"""A model with more stocks than this gets no slopes, since each takes several solves."""
_LAST = 6
"""The last years before a free end, which show where it takes each stock."""


def plan_to_rest(
    study: Study, start: Trajectory, final: int | None = None, longest: int = 120, state: Trajectory | None = None
) -> Plan | Attempt:
    """The local optimum near a `start` whose short horizon ends in a steady state, or the last attempt that failed.

    The rules on the final stocks hold in the year `final`. The tail is at most the `longest`. A start that is doomed
    may lead IPOPT to no steady state, and then ends in a feasible `state`. That would pull any other from its basin.
    """
    late = 2 * len(start.controls) // 3
    is_far = study.distances(start.stocks[:late, None], start.stocks[late]) > BASIN
    lead = max(study.problem.last_change, final or 0, np.flatnonzero(is_far[: late // 2]).max(initial=0))
    for years in horizons(int(lead), _TAILS[0], longest):
        dates = np.arange(years + 1).clip(max=late)
        guess = Trajectory(start.stocks[dates], start.controls[dates[:-1]])
        free = study.path(years, "valued", final)
        ending = solve_locally(free, guess, study.sizes, free.p, 1e-4, patient=False).x[free.stocks[[-_LAST - 1, -1]]]
        drift = (ending[1] - ending[0]) / study.sizes.stocks
        leeway = np.where(accumulating(study.transition, study.sizes), np.nan, np.sign(drift) * (np.abs(drift) > SAME))
        instance = study.path(years, "valued", final, leeway)
        outcome = solve_locally(instance, guess, study.sizes, instance.p, 1e-5, patient=not state)
        if state and isinstance(outcome, Attempt):
            guess.stocks[-2:] = state.stocks
            guess.controls[-1:] = state.controls
            outcome = solve_locally(instance, guess, study.sizes, instance.p, 1e-5)
        if not isinstance(outcome, Attempt):
            return Plan(outcome)
        failure = outcome
    return failure


def _lead(plan: Plan, other: Plan) -> float:
    """By what share one `plan` to rest is better than an `other`. Without discounting, the way breaks a tie."""
    lead = -plan.shortfall(other.worth)
    if plan.problem.delta or abs(lead) > BETTER:
        return lead
    return -plan.shortfall(plan.worth + other.total - plan.total)


def _with_exact_value(study: Study, plan: Plan) -> Plan:
    """A `plan` to rest, over the first horizon that leaves its value as it was, or else the longest that is solved."""
    with suppress(SolveError):
        for years in horizons(plan.years - _TAILS[0], *_TAILS)[1:]:
            shorter = plan
            plan = lengthened(study, plan, years)
            if abs(_lead(plan, shorter)) < BETTER / 10:
                break
    return plan


def slopes_at(study: Study, state: Trajectory, units: Array) -> Array:
    """The slope of the value by each stock at a steady `state` on an edge. It is NaN where it has no finite limit.

    A slope is the limit of the first year's price, in the best plans from ever closer on the side that is viable.
    `units` are the typical prices.
    """
    stay = state.rows([0] * 3)
    (stocks,) = state.stocks
    slopes = np.full(len(stocks), np.nan)

    def price(j: int, step: float) -> float:
        moved = stocks.copy()
        moved[j] += step * study.sizes.stocks[j]
        near = study.of(lasting(study.problem, moved))
        plan = best_resting(near, [plan_to_rest(near, stay, longest=0)])
        return plan.optimum.z[plan.optimum.instance.equations[0, j]] if plan else np.nan

    for j in range(len(stocks) * (len(stocks) <= _MOST_SLOPES)):
        step = _STEP
        if np.isnan(far := price(j, step)):
            step = -_STEP
            far = price(j, step)
        close = price(j, step / 10)
        if abs(close - far) < NEAR * (abs(close) + NEAR * units[j]):
            slopes[j] = close + (close - far) / 9
    return slopes


def _is_sure(study: Study, plan: Plan) -> bool:
    """Whether a `plan` settles in a long run with prices, and so owes nothing to the end of its horizon.

    Without discounting, a long run that is only one of a continuum is no end to which a plan should be drawn.
    """
    if not plan.long_run or price_growth(plan) >= LEANING:
        return False
    # A plan can also rest on an edge that lies close beside such a long run.
    early, late = plan.late_gaps(study)
    if late > max(0.9 * early, SAME):
        return False
    return bool(plan.problem.delta) or is_isolated(plan.long_run.optimum, plan.long_run.optimum.instance.stocks)


def _assured_worth(plan: Plan) -> float:
    """The worth of a `plan` that is not sure, less what it may owe to the end of its horizon."""
    path = plan.optimum.trajectory
    assert path.prices is not None
    if not (plan.optimum.confirmed and plan.problem.delta):
        return plan.worth
    dates = np.arange(plan.years // 2, plan.years)
    capital = np.abs(path.prices * path.stocks)[dates].sum(axis=1)
    if price_growth(plan) < LEANING:
        dates[:] = plan.years
    return plan.worth - 10 * (plan.problem.discounting.factors(dates) * capital).max()


def _starts(search: GlobalSearch, plans: list[Plan]) -> Iterator[Trajectory]:
    """The `plans` that may be doomed, the grid's plan if the best is one of them, and the extremes of harvest."""
    doubtful = [plan for plan in plans if not _is_sure(search.study, plan)]
    is_open = not plans or plans[0] in doubtful
    yield from (plan.optimum.trajectory for plan in doubtful[:2])
    if is_open:
        yield from (each.trajectory for each in (*search.dynamic_programming(), *search.simple_policies(1)))
    corners = np.outer([0, 1], np.ones(search.transition.k))
    initial = np.tile(search.transition.initial, (2, 1))
    runs = simulate(search.feasible, search.feasible.taking(lambda _: corners), initial, search.horizon)
    yield from (runs.select(i) for i in np.flatnonzero(runs.violations.any(axis=0) | is_open))


def _is_doomed(search: GlobalSearch, start: Trajectory) -> bool:
    """Whether a `start` breaks a constraint, if it goes on for very long as it does after two thirds of its years."""
    first = search.transition.initial[None]
    run = simulate(search.feasible, lambda year, _: start.controls[None, year], first, 2 * len(start.controls) // 3)
    run = prolonged(search.study, search.feasible, run.select(0), LONGEST_RUN)
    # Stocks that grow for ever only overflow.
    in_sight = (np.abs(run.stocks[:-1]) < search.study.sizes.stocks / SAME).all(axis=1)
    return bool(run.violations[in_sight].any())


def has_edge(study: Study) -> bool:
    """Whether some simulated plans keep the constraints for ever, and others come to stocks from which they cannot."""
    search = GlobalSearch(study, [])
    plans = [search.followed(study.transition.idle()[None]), *search.simple_policies(3)]
    return search.meets_edge and not all(_is_doomed(search, each.trajectory) for each in plans)


def best_resting(study: Study, outcomes: Iterable[Plan | Attempt]) -> Plan | None:
    """The best of the plans to rest among some `outcomes`, with its exact value."""
    tried: list[Plan] = []
    best = None
    for plan in outcomes:
        if isinstance(plan, Plan) and all(abs(_lead(plan, other)) > STILL for other in tried):
            tried.append(plan)
            exact = _with_exact_value(study, plan)
            # Values that agree as closely as they are known go to the plan that came to rest sooner.
            if not best or _lead(exact, best) > np.sign(exact.years - best.years) * BETTER / 10:
                best = exact
    return best


def _retimed(search: GlobalSearch, plan: Plan) -> Iterator[Trajectory]:
    """A `plan` with each of its first pulses, and all that follows it, a year later and a year sooner.

    They keep the plan's stocks and are not simulated, since the same shares would miss the edge or cross it.
    """
    own = plan.optimum.trajectory
    shares = shares_of(search.feasible, own)
    is_pulse = np.any((np.vstack([0 * shares[0], shares[:-1]]) < SAME) & (shares > NEAR), axis=1)
    dates = np.arange(plan.years + 1)
    for year in np.flatnonzero(is_pulse[: 2 * plan.years // 3])[:SHIFTED]:
        rows = np.insert(dates, year, year)
        later = Trajectory(own.stocks[rows], own.controls[rows[:-1]])
        later.controls[year] = search.transition.idle(year)
        yield later
        if year:
            rows = np.delete(dates, year - 1)
            yield Trajectory(own.stocks[rows], own.controls[rows[:-1]])


def _best_timed(search: GlobalSearch, plan: Plan) -> Plan:
    """A `plan` to rest, with its pulses moved while that pays. A grid keeps clear of an edge, and so mistimes them."""
    study = search.study
    for _ in range(MOVES):
        outcomes = (plan_to_rest(study, start, search.feasible.final, 0) for start in _retimed(search, plan))
        moved = None if is_late() else best_resting(study, outcomes)
        if not moved or _lead(moved, plan) <= BETTER:
            break
        plan = moved
    return plan


def _is_outdone(study: Study, plan: Plan, resting: Plan) -> bool:
    """Whether a `resting` plan takes the place of another `plan`. It does at a tie, unless the other one is sure."""
    if _is_sure(study, plan):
        return plan.shortfall(resting.worth) > BETTER
    return resting.shortfall(_assured_worth(plan)) <= BETTER


def best_viable(study: Study, found: Plan | SolveError, final: int | None) -> Plan:
    """The best viable plan, of the endless ones that a search has `found` and those that come to rest on an edge.

    If the search has failed and there is no such plan, its error is raised. `final` is as for `plan_to_rest`.
    """
    plans = [found, *found.others] if isinstance(found, Plan) else []
    if plans and _is_sure(study, plans[0]) and (plans[0].search.sufficient or not study.is_discounted):
        return plans[0]
    search = GlobalSearch(study, [plan.optimum.trajectory.stocks[: plan.years // 2] for plan in plans], final=final)
    starts = list(_starts(search, plans))
    in_time = (start for start in starts if start is starts[0] or not is_late())
    state = search.stillest()
    outcomes = [plan_to_rest(study, start, final, state=state) for start in in_time]
    resting = best_resting(study, outcomes)
    if not resting:
        is_open = not (plans and (_is_sure(study, plans[0]) or plans[0].simulated))
        is_barred = is_open and all(isinstance(each, Attempt) and each.status == "infeasible" for each in outcomes)
        if is_barred and all(_is_doomed(search, start) for start in starts):
            raise InfeasibleError(
                f"{study.title}: the problem is infeasible. No plan was found that obeys the rules and the bounds for "
                "ever. Loosen or drop a rule."
            )
        if isinstance(found, SolveError):
            raise found
        return found
    resting = _best_timed(search, resting)
    best = next((plan for plan in plans if not _is_outdone(study, plan, resting)), resting)
    if best is found:
        return best
    others = tuple(plan for plan in plans if _is_sure(study, plan) and plan.worth < best.worth)
    summary = SearchSummary(method="multistart", starts=len(outcomes))
    if plans:
        summary = replace(plans[0].search, grid_excess=None, sufficient=False)
        summary = replace(summary, starts=summary.starts + len(outcomes))
    return replace(best, others=others, search=summary, simulated=next((plan.simulated for plan in plans), None))
