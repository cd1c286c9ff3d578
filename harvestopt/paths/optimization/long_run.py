"""Which steady state or cycle to report, and what speaks against it. A study keeps each search that is made."""

from dataclasses import replace
from functools import partial

import numpy as np

from harvestopt.deadline import was_cut
from harvestopt.errors import CutShortError, InfeasibleError, SolveError, UnboundedError
from harvestopt.model.problem import broken_at_start
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.cycles import (
    LONGEST_CYCLE,
    LONGEST_ORBIT,
    MAX_PERIOD,
    beats,
    cycles,
    fails_frequency_test,
    net_gain,
    rival_cycles,
    with_period,
)
from harvestopt.paths.optimization.destination import is_determined, with_destination
from harvestopt.paths.optimization.edge import best_viable
from harvestopt.paths.optimization.horizon import fluctuates
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import Search, distinct, is_extinct
from harvestopt.paths.optimization.paths import first_stage
from harvestopt.paths.optimization.runaway import cannot_settle, drifting, escaped, outgrown_by, pulse_is_unbounded
from harvestopt.paths.optimization.steady import fixed_policy_long_run, steady_states, worthwhile
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import SAME


def candidates(study: Study) -> Search:
    """The steady states that a path could lead to. A fixed policy that never settles is an error."""
    if not study.has_choice:
        return Search([fixed_policy_long_run(study)], [], 0)
    if "steady" not in study.found:
        study.found["steady"] = steady_states(study)
    return study.found["steady"]


def long_runs(study: Study) -> Search:
    """As `candidates`, but a fixed policy that never settles simply has none."""
    try:
        return candidates(study)
    except SolveError:
        if study.has_choice:
            raise
        return Search([], [], 0)


def better_cycles(study: Study) -> list[Optimum]:
    """The cycles that beat the steady state with the largest gain."""
    if "rivals" not in study.found:
        steady = study.has_choice and worthwhile(study, long_runs(study).optima)
        # Under discounting a path decides, and shows a long cycle by itself.
        longest = LONGEST_ORBIT if study.is_discounted else LONGEST_CYCLE
        study.found["rivals"] = rival_cycles(study, steady[0], longest) if steady else []
    return study.found["rivals"]


def cycles_for_paths(study: Study) -> list[Optimum]:
    """The cycles to solve a path towards. The grid of one stock shows them, unless the way counts for nothing."""
    if study.transition.n == 1 and study.is_discounted:
        return []
    return better_cycles(study)


def best_first_stage(study: Study, final: int | None = None, start: Array | None = None) -> Plan:
    """The `first_stage` of the best endless plan. The study keeps it, so that a steady state and a path share it."""
    key = ("first stage", final)
    if key not in study.found or start is not None:
        # Without discounting, a fixed policy that never settles has no value.
        found = long_runs(study) if study.is_discounted else candidates(study)
        _refuse_without_long_run(study, found)
        if pulse_is_unbounded(study):
            raise study.unbounded("endless path")
        try:
            plan: Plan | SolveError = first_stage(study, found, final, cycles_for_paths(study), start)
        except SolveError as error:
            if isinstance(error, UnboundedError | CutShortError) or not study.may_have_edge:
                raise
            plan = error
        if study.may_have_edge:
            plan = best_viable(study, plan, final)
        assert isinstance(plan, Plan)
        study.has_endless_plan |= plan.settles or plan.rests or not plan.optimum.confirmed or not study.may_have_edge
        study.found[key] = plan
    return study.found[key]


def best_destination(study: Study) -> Plan:
    """The first stage of the best endless plan, with the long run to which it leads. The study keeps it."""
    if "destination" not in study.found:
        study.found["destination"] = with_destination(study, best_first_stage(study))
    return study.found["destination"]


def _refuse_without_long_run(study: Study, found: Search) -> None:
    """Without discounting the best long run is the answer. Raise if that is none of those `found`."""
    if study.is_discounted or not study.has_choice or any(each.status == "unbounded" for each in found.failures):
        return
    for total in study.conserved:
        if np.isnan(total.amount):
            raise SolveError(
                f"{study.title}: the choices of the first years decide {total.text}, which is conserved after them. "
                "Only a discounted path can say where it settles. The command path can also solve for a free end."
            )
    if (growing := outgrown_by(study, next(iter(found.optima), None))).any():
        raise cannot_settle(study, growing, "a plan that beats every steady state")
    if not worthwhile(study, found.optima) and (growing := escaped(study, found.failures)).any():
        raise cannot_settle(study, growing, "ever better plans")


def _failure(study: Study, what: str, failures: list[Attempt]) -> SolveError:
    """With discounting, a long run whose gain runs away shows only that growth outpaces the interest rate."""
    if study.is_discounted:
        failures = [replace(each, status="failed") if each.status == "unbounded" else each for each in failures]
    return study.failure(what, failures)


def cycle_notices(study: Study, best: Optimum) -> tuple[Notice, ...]:
    """A notice if a cycle, or a small oscillation, beats the `best` long run."""
    # Under discounting the optimal path has already judged the cycles.
    if study.has_choice and not study.is_discounted:
        rivals = better_cycles(study)
        if rivals and beats(study, rivals[0], best):
            why = f"it gains {rivals[0].value:,.7g} a year on average, against {best.value:,.7g}"
            return (_beaten_by(rivals[0], why),)
    if fails_frequency_test(study, best):
        words = (
            "This is not a maximum of the dynamic problem: a harvest that varies from year to year gains more. "
            "Try a path, or a cycle of another {period}."
        )
        return (Notice("not_a_maximum", words, period=Option("period", "--period")),)
    return ()


def _beaten_by(cycle: Optimum, why: str) -> Notice:
    years = cycle.years
    advice = Option(f"steady_state(period={years})", f"steady --period {years}")
    if years > MAX_PERIOD:
        advice = Option(f"path(years={2 * years})", f"path --years {2 * years}")
    words = "A cycle of {years} years is better: {why}. See it with {advice}."
    return Notice("better_cycle", words, years=years, why=why, advice=advice)


def best_cycles(study: Study, steady: Search, period: int) -> tuple[Search, tuple[Notice, ...]]:
    """The cycles of any length up to a `period`, with the one to report first; and notices.

    `steady` is the search for steady states. A cycle whose length divides the period is repeated to fill it.
    """
    states = worthwhile(study, steady.optima)
    known = states or steady.optima
    _refuse_without_long_run(study, steady)
    found = Search([], [], 0)
    if study.has_choice:
        found = cycles(study, period, states[:2], int(np.clip(1500 // (period * study.width), 2, 12)))
        if any(failure.status == "unbounded" for failure in steady.failures) and not steady.optima:
            choose(study, steady)  # This raises if the problem is unbounded.
        if reference := [*known, *found.optima]:
            known = [*rival_cycles(study, reference[0], period), *known]
    path_decides = study.is_discounted and study.has_choice
    reached = None
    doubts: tuple[Notice, ...] = ()
    if path_decides:
        try:
            reached = _reached(best_destination(study))
        except SolveError as error:
            doubts = _without_path(study, error)
    else:
        known = better_cycles(study) + known
    fitting = [each for each in [reached, *known] if each and each.years <= period]
    lengths = ((each, each.years if period % each.years else period) for each in fitting + found.optima)
    repeated = [cycle for each, years in lengths if (cycle := with_period(study, each, years))]
    if not repeated and not study.has_choice:
        own = steady.optima[0].years
        words = "{title}: the fixed policy repeats every {own} years. Use {period}."
        raise SolveError(words, title=study.title, own=own, period=Option(f"period={own}", f"--period {own}"))
    if not repeated:
        raise _failure(study, f"cycle of up to {period} years", found.failures)
    optima = distinct(study, repeated)
    optima = worthwhile(study, optima) or optima
    starts = steady.starts + found.starts
    if reached in fitting:
        return Search([repeated[0], *optima], [], starts), ()
    optima.sort(key=partial(net_gain, study, reference=reached or (known or optima)[0]), reverse=True)
    if path_decides:
        return Search(optima, [], starts), doubts or _not_reached(reached)
    return Search(optima, [], starts), cycle_notices(study, optima[0])


def _not_reached(reached: Optimum | None) -> tuple[Notice, ...]:
    """The notice for a long run that the best path misses. It has `reached` a cycle, or no long run."""
    if reached:
        return (_beaten_by(reached, "the optimal path from the initial stocks ends in it"),)
    words = (
        "This meets the optimality conditions, but no optimal path from the initial stocks was found to end here: "
        "the best one keeps fluctuating. See the path."
    )
    return (Notice("not_reached", words),)


def _without_path(study: Study, error: SolveError) -> tuple[Notice, ...]:
    """The notice for a long run to which no path was found. The search's `error` is raised unless it stands alone."""
    if isinstance(error, UnboundedError) or not _stands_alone(study):
        raise error
    words = "This meets the optimality conditions, but whether the best path ends here is not known. {cause}"
    return (Notice("not_reached", words, cause=error.notice),)


def _reached(plan: Plan) -> Optimum | None:
    """The long run in which a `plan` settles, if it does."""
    if plan.long_run:
        return plan.long_run.optimum
    return None


def choose(study: Study, found: Search) -> tuple[Optimum, Plan | None, tuple[Notice, ...]]:
    """The steady state to report, the best plan from the initial stocks if that had a say, and notices.

    Under discounting it is the one to which the best plan leads. Another is reported only if that plan keeps
    fluctuating, or if the state is an answer without it: see `_stands_alone`.
    """
    if found.optima and not study.has_choice:
        return found.optima[0], None, ()
    fallback = next(iter(worthwhile(study, found.optima)), None)
    if study.problem.has_rivals and fallback and is_extinct(study, fallback):
        # Extinction meets any game's conditions. Only a path can show that the players choose it.
        fallback = None
    elif not study.is_discounted:
        _refuse_without_long_run(study, found)
        if not fallback:
            raise study.failure("steady state", found.failures)
        return _golden_rule(study, fallback), None, ()
    try:
        plan = best_destination(study)
    except UnboundedError:
        raise
    except SolveError as error:
        if found.failures and not found.optima and not isinstance(error, InfeasibleError):
            raise _failure(study, "steady state", found.failures) from None
        if not fallback:
            raise
        return fallback, None, _without_path(study, error)
    reached = _reached(plan)
    if reached and reached.years == 1:
        return reached, plan, ()
    if fallback and not reached and was_cut():
        return fallback, None, ()
    if not reached:
        stocks = plan.optimum.trajectory.stocks[: 2 * plan.years // 3]
        if (growing := drifting(study, stocks)).any():
            raise cannot_settle(study, growing, "the best plan")
        for each in found.optima:
            if is_extinct(study, each) and study.distance(plan.far_stocks, each.trajectory.stocks) < SAME:
                return each, plan, ()
    if fallback and (reached or study.problem.has_rivals or fluctuates(plan)):
        return fallback, plan, _not_reached(reached)
    raise _unsettled(study, reached)


def _unsettled(study: Study, reached: Optimum | None) -> SolveError:
    """The error for a best path that has `reached` a cycle, or no long run."""
    if was_cut():
        return SolveError(f"{study.title}: no steady state was found within the time limit. Allow more time.")
    advice = f"a cycle of {reached.years} years" if reached else "no steady state"
    return SolveError(f"{study.title}: the best path from the initial stocks settles in {advice}. See the path.")


def _golden_rule(study: Study, best: Optimum) -> Optimum:
    """The `best` steady state without discounting. If an empty stock leaves the others open, the best path decides."""
    if is_left_open(study, best) and not _stands_alone(study):
        reached = _reached(best_destination(study))
        if not reached:
            raise _unsettled(study, None)
        if reached.years == 1 and not beats(study, best, reached):
            return reached
    return best


def is_left_open(study: Study, state: Optimum) -> bool:
    """Whether a steady `state` is one of many alike, of which only the best path can tell the right one."""
    has_cause = study.is_discounted or not state.trajectory.stocks.all()
    return bool(study.has_choice and has_cause and not study.problem.has_rivals and not is_determined(state))


def _stands_alone(study: Study) -> bool:
    """Whether a steady state is an answer without a path to it.

    An equilibrium is. So is the state under a rule that the initial stocks break, since that rule is for the long run.
    """
    problem = study.problem
    return bool(problem.regime.given or any(broken_at_start(problem, rule) for rule in problem.rules))
