"""Lengthen the solved horizon of an endless path until its reported years stay put."""

from dataclasses import replace

import numpy as np

from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.local_solve import polish, solve_locally
from harvestopt.paths.optimization.prices import settle
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import series
from harvestopt.paths.optimization.terminal import Plan, extended, parameters
from harvestopt.paths.optimization.tolerances import BASIN, BETTER, NEGLIGIBLE, STILL
from harvestopt.progress import report

_LONGEST_TAIL = 3500


def endless_path(study: Study, plan: Plan, years: int) -> Plan:
    """Lengthen the first stage of a path until its first years no longer depend on where it ends."""
    before, stalls = 0.0, 0
    # With no choice, more years cost little, and nothing corrects the end's error along the way.
    weight = BETTER if study.transition.k else STILL
    while plan.years <= years or (
        plan.gap(study) > STILL / 10 and not (plan.is_void or has_faded(plan, years, weight))
    ):
        if plan.years - years > _LONGEST_TAIL or stalls == 2:
            raise SolveError(
                f"{study.title}: the first {years} years still change when {plan.years:,} are solved, so that the "
                "endless plan is not determined. Its value may be infinite. "
                "Raise the discount rate. The command path can also solve for a free end."
            )
        shorter, plan = plan, lengthened(study, plan, max(years + 100, years + 2 * (plan.years - years)))
        if shorter.years > years:
            # The error falls geometrically with the tail, and each tail is at least twice the last.
            moved = movement(shorter, plan, years)[0]
            if moved < STILL or (moved < 1e-3 and moved**3 < STILL * min(before, 1) ** 2):
                break
            stalls, before = stalls + (moved > before / 2 > 0), moved
    # A short horizon overrates a plan that rests nowhere, if it leaves out later costs.
    if plan.others and plan.shortfall(plan.others[0].worth) > BETTER:
        return endless_path(study, replace(plan.others[0], others=plan.others[1:], search=plan.search), years)
    best = plan.search.best_simulated
    if best is not None and plan.shortfall(best) > BETTER:
        raise SolveError(
            f"{study.title}: a simulated plan is worth {best:,.7g}, but the best optimum that IPOPT could confirm is "
            f"worth {plan.worth:,.7g} over a long horizon, and is not reported. Try a higher discount rate. "
            "The command path can also solve for a free end."
        )
    return plan


def left_out(plan: Plan) -> float:
    """About what the years after the horizon would add to the present value of an endless plan with no long run."""
    rho = plan.optimum.instance.frame.problem.rho
    if plan.terminal or rho >= 1:
        return 0.0
    usual = plan.optimum.gains[_kept(plan) : (_kept(plan) + plan.years) // 2].mean()
    return float(rho**plan.years * usual / (1 - rho))


def has_faded(plan: Plan, years: int, weight: float = BETTER) -> bool:
    """Whether a plan that rests nowhere was solved so far past some `years` that its end has at most this `weight`."""
    rho = plan.optimum.instance.frame.problem.rho
    early, late = (np.abs(half).max(axis=0) for half in np.array_split(plan.optimum.trajectory.stocks, 2))
    # With no long run, stocks that keep growing or shrinking can make up for the discounting.
    bounded = plan.terminal is not None or bool(((late <= 2 * early) & (early <= 2 * late)).all())
    return bounded and not plan.settles and rho ** (plan.years - years) <= weight


def lengthened(study: Study, plan: Plan, years: int) -> Plan:
    """A `plan` solved again over more `years`."""
    frame = plan.optimum.instance.frame
    instance = study.path(years, "valued", frame.final)
    report(f"lengthening the horizon to {years:,} years")
    start, kept = lengthened_start(study, plan, years), _kept(plan)
    if not study.transition.k:
        start = replace(start, stocks=simulate(study.transition, NO_CHOICE, study.transition.initial, years).stocks)
    p, z = parameters(instance, plan.terminal), instance.point(start)
    near = polish(instance, z, p, instance.scales(study.sizes, z[: instance.program.n], p), study.sizes, kept - 1)
    faded = has_faded(plan, 0, 1e3 * NEGLIGIBLE)
    if not near and (faded or plan.settles):
        # Let the plan go on as it ends, as one must that repeats no pattern. Faded years need be no maximum.
        ending = extended(plan.optimum.trajectory, plan.years, years, plan.terminal)
        z = instance.point(ending)
        scales = instance.scales(study.sizes, z[: instance.program.n], p)
        near = polish(instance, z, p, scales, study.sizes, plan.years - 1, maximum=not faded)
    outcome = near or solve_locally(instance, start, study.sizes, p, 1e-6, patient=not faded)
    if isinstance(outcome, Attempt) and faded:
        outcome = solve_locally(instance, ending, study.sizes, p, 1e-8, patient=True)
    if isinstance(outcome, Attempt):
        raise study.failure(f"path of {years:,} years", [outcome])
    return replace(plan, optimum=outcome)


def _kept(plan: Plan) -> int:
    """The first years of a plan, which the end of its horizon hardly moves."""
    frame = plan.optimum.instance.frame
    lead = max(frame.problem.last_change, frame.final or 0)
    return (lead + 2 * plan.years) // 3 if plan.terminal else (lead + plan.years) // 2


def lengthened_start(study: Study, plan: Plan, years: int) -> Trajectory:
    """A start for a `plan` over more `years`. If it comes to no rest, the years most like a cycle are put in again."""
    own, kept = settle(plan.optimum)[0].trajectory, _kept(plan)
    gaps = [study.distance(own.stocks[kept], own.stocks[kept - period]) for period in range(1, kept // 2 + 1)]
    period = 1 + int(np.argmin(gaps))
    if plan.settles or period == 1 or gaps[period - 1] > BASIN:
        return extended(own, kept, years, plan.terminal if plan.gap(study) < BASIN else None)
    added = kept - period + np.arange((years - plan.years) // period * period) % period
    dates = np.concatenate([np.arange(kept), added, np.arange(kept, plan.years + period)])[: years + 1]
    by_date = {name: getattr(own, name).take(dates, axis=0, mode="clip") for name in ("stocks", "prices")}
    by_year = {name: getattr(own, name).take(dates[:-1], axis=0, mode="clip") for name in ("controls", "rule_prices")}
    return Trajectory(**by_date, **by_year)


def movement(shorter: Plan, longer: Plan, years: int) -> tuple[float, str, int]:
    """The largest relative change in the first years' values and prices, with its name and year."""
    before, after = (series(plan.optimum, years) for plan in (shorter, longer))
    worst = (0.0, "", 0)
    for name, new in after.items():
        size = np.abs(new) + 1e-2 * np.nanmax(np.abs(new), initial=0) + 1e-300
        change = np.nan_to_num(np.abs(new - before[name]) / size)
        worst = max(worst, (float(change.max()), name, int(change.argmax())))
    return worst
