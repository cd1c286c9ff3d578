"""Which steady state or cycle to report, and what speaks against it. A study keeps each search that is made."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from harvestopt.bellman.approximation import FINE
from harvestopt.errors import SolveError, UnboundedError
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.cycles import beats, cycles, fails_frequency_test, merit, recast, rival_cycles
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.multistart import Search, distinct
from harvestopt.paths.optimization.paths import first_stage
from harvestopt.paths.optimization.runaway import cannot_settle, drifting, escaped, outgrown_by, pulse_is_unbounded
from harvestopt.paths.optimization.steady import equilibrium, is_extinct, steady_states, worthwhile
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import SAME


def long_runs(study: Study) -> Search:
    """The steady states that a path could lead to. There may be none."""
    if study.transition.k:
        if "steady" not in study.found:
            study.found["steady"] = steady_states(study)
        return cast(Search, study.found["steady"])
    try:
        return Search([equilibrium(study)], [], 0)
    except SolveError:
        return Search([], [], 0)


def candidates(study: Study) -> Search:
    """As `long_runs`, but a fixed policy that never settles is an error."""
    return long_runs(study) if study.transition.k else Search([equilibrium(study)], [], 0)


def better_cycles(study: Study) -> list[Optimum]:
    """The cycles that beat the steady state with the largest gain."""
    if "rivals" not in study.found:
        steady = worthwhile(study, long_runs(study).optima) if study.transition.k else []
        study.found["rivals"] = rival_cycles(study, steady[0]) if steady else []
    return cast(list[Optimum], study.found["rivals"])


def cycles_for_paths(study: Study) -> list[Optimum]:
    """The cycles to solve a path towards. A fine grid shows them itself, unless the way there counts for nothing."""
    return [] if study.transition.n <= FINE and study.problem.delta else better_cycles(study)


def best_first_stage(study: Study, final: int | None = None, start: Array | None = None) -> Plan:
    """The `first_stage` of the best endless plan, which a steady state and a path share."""
    key = ("first stage", final)
    if key not in study.found or start is not None:
        _refuse_without_long_run(study, long_runs(study))
        if pulse_is_unbounded(study):
            raise study.unbounded("endless path")
        study.found[key] = first_stage(study, long_runs(study), final, cycles_for_paths(study), start)
    return cast(Plan, study.found[key])


def _refuse_without_long_run(study: Study, found: Search) -> None:
    """Without discounting the best long run is the answer. Raise if that is none of those `found`."""
    if study.problem.delta or not study.transition.k or any(each.status == "unbounded" for each in found.failures):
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
    if study.problem.delta:
        failures = [replace(each, status="failed") if each.status == "unbounded" else each for each in failures]
    return study.failure(what, failures)


def doubts(study: Study, best: Optimum) -> tuple[Notice, ...]:
    """Under discounting the optimal path has already judged the cycles."""
    rivals = [] if study.problem.delta or not study.transition.k else study.found.get("rivals")
    rivals = rival_cycles(study, best, any_will_do=True) if rivals is None else rivals
    if rivals and beats(study, rivals[0], best):
        return (_beaten_by(rivals[0], f"it gains {rivals[0].value:,.7g} a year on average, against {best.value:,.7g}"),)
    if fails_frequency_test(study, best):
        words = (
            "This is not a maximum of the dynamic problem: a harvest that varies from year to year gains more. "
            "Try a path, or a cycle of another {period}."
        )
        return (Notice("not_a_maximum", words, period=Option("period", "--period")),)
    return ()


def _beaten_by(cycle: Optimum, why: str) -> Notice:
    years = cycle.instance.frame.years
    advice = Option(f"steady_state(period={years})", f"steady --period {years}")
    words = "A cycle of {years} years is better: {why}. See it with {advice}."
    return Notice("better_cycle", words, years=years, why=why, advice=advice)


def best_cycles(study: Study, steady: Search, period: int) -> tuple[Search, tuple[Notice, ...]]:
    """The cycles whose years repeat within `period`, with the one to report first; and notices."""
    known, found = [*better_cycles(study), *worthwhile(study, steady.optima)], Search([], [], 0)
    _refuse_without_long_run(study, steady)
    if study.transition.k:
        count = int(np.clip(1500 // (period * study.width), 2, 12))
        found = cycles(study, period, worthwhile(study, steady.optima)[:2], count)
        if any(failure.status == "unbounded" for failure in steady.failures) and not steady.optima:
            choose(study, steady)
    reached = None
    if study.problem.delta and study.transition.k:
        with suppress(SolveError):
            reached = _reached(best_first_stage(study))
    fitting = [o for o in ([reached] if reached else []) + (known or steady.optima) if not period % len(o.gains)]
    recasts = [each for o in [*fitting, *found.optima] if (each := recast(study, o, period))]
    if not recasts and not study.transition.k:
        own = len(steady.optima[0].gains)
        words = "{title}: the fixed policy repeats every {own} years. Use {period}."
        raise SolveError(words, title=study.title, own=own, period=Option(f"period={own}", f"--period {own}"))
    if not recasts:
        raise _failure(study, f"cycle of {period} years", found.failures)
    optima = distinct(study, recasts)
    optima, starts = worthwhile(study, optima) or optima, steady.starts + found.starts
    if reached and reached in fitting:
        return Search([recasts[0], *optima], [], starts), ()
    judge = reached or next(iter(known), optima[0])
    optima.sort(key=lambda optimum: -merit(study, optimum, judge))
    notices = _not_reached(reached) if study.problem.delta and study.transition.k else doubts(study, optima[0])
    return Search(optima, [], starts), notices


def _not_reached(reached: Optimum | None) -> tuple[Notice, ...]:
    if reached and len(reached.gains) > 1:
        return (_beaten_by(reached, "the optimal path from the initial stocks ends in it"),)
    words = "This meets the optimality conditions, but no optimal path from the initial stocks was found to end here."
    return (Notice("not_reached", words),)


def _reached(plan: Plan) -> Optimum | None:
    return plan.long_run.optimum if plan.long_run else None


def choose(study: Study, found: Search) -> tuple[Optimum, Plan | None, tuple[Notice, ...]]:
    """The steady state to report, the best plan from the initial stocks if that had a say, and notices.

    Under discounting, steady states are compared by the present value of the way to them.
    """
    if found.optima and not study.transition.k:
        return found.optima[0], None, ()
    fallback = next(iter(worthwhile(study, found.optima)), None)
    if study.problem.has_rivals and fallback and is_extinct(study, fallback):
        # Extinction meets any game's conditions. Only a path can show that the players choose it.
        fallback = None
    elif not study.problem.delta:
        _refuse_without_long_run(study, found)
        if not fallback:
            raise study.failure("steady state", found.failures)
        return fallback, None, ()
    try:
        plan = best_first_stage(study)
    except UnboundedError:
        raise
    except SolveError as error:
        if not fallback and found.failures and not found.optima:
            raise _failure(study, "steady state", found.failures) from None
        if not fallback:
            raise
        words = "This meets the optimality conditions, but whether the best path ends here is not known. {cause}"
        return fallback, None, (Notice("not_reached", words, cause=error.notice),)
    reached = _reached(plan)
    if reached and len(reached.gains) == 1:
        return reached, plan, ()
    stocks = plan.optimum.trajectory.stocks[: 2 * plan.years // 3]
    growing = drifting(study, stocks)
    ahead = any((np.abs(each.trajectory.stocks[0]) > np.abs(stocks[-1]))[growing].all() for each in found.optima)
    if growing.any() and not reached and not ahead:
        raise cannot_settle(study, growing, "the best plan")
    for empty in (optimum for optimum in found.optima if is_extinct(study, optimum)):
        if not reached and study.distance(plan.far_stocks, empty.trajectory.stocks) < SAME:
            return empty, plan, ()
    if fallback:
        return fallback, plan, _not_reached(reached)
    if found.failures and not found.optima:
        raise _failure(study, "steady state", found.failures)
    advice = f"a cycle of {len(reached.gains)} years" if reached else "no steady state"
    raise SolveError(f"{study.title}: the best path from the initial stocks settles in {advice}. See the path.")
