"""The steady state to which a plan leads: the limit of its own stocks, and not the state to which its end is drawn.

The two are the same where the optimality conditions determine the state. They do not where a stock fades to 0 and takes
the others' prices with it, or where a stock rests wherever it is left: there is then a continuum of steady states. The
limit is extrapolated from the middle of the horizon by Aitken's Δ² process, which is exact for a geometric approach.
The horizon is lengthened until two stretches of years give the same limit.
"""

from dataclasses import replace

import numpy as np

from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.edge import slopes_at
from harvestopt.paths.optimization.horizon import horizons, lengthened
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.replies import is_isolated
from harvestopt.paths.optimization.steady import long_run_near
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan, TerminalCondition
from harvestopt.paths.optimization.tolerances import NEAR, SAME, SMALL, STILL

_LONGEST_TAIL = 2500


def is_determined(long_run: Optimum) -> bool:
    """Whether the optimality conditions of a `long_run` leave its stocks no freedom."""
    return long_run.slopes is None and is_isolated(long_run, long_run.instance.stocks)


def with_destination(study: Study, plan: Plan) -> Plan:
    """A `plan` whose long run is the one to which it leads. It has none if it is not seen to come to rest."""
    end = plan.long_run
    if plan.free_end or study.problem.has_rivals:
        return plan
    # Along a continuum, two steady states that lie close together pass for a cycle.
    is_cycle = bool(end and end.period > 1)
    if end and (study.distance(end.cycle.stocks, end.cycle.stocks[:1]) > NEAR or is_determined(end.optimum)):
        return plan
    longer = plan
    for years in horizons(plan.lead, plan.years - plan.lead, _LONGEST_TAIL):
        try:
            if years > longer.years and plan.optimum.confirmed:
                longer = lengthened(study, longer, years)
        except SolveError:
            break
        if not _calms_down(study, longer):
            break
        if state := _limit_state(study, longer):
            return replace(plan, terminal=TerminalCondition(state), settles=True)
    if plan.rests and (state := _approached(study, longer)):
        return replace(plan, terminal=TerminalCondition(state), settles=True)
    return replace(plan, settles=is_cycle)


def _calms_down(study: Study, plan: Plan) -> bool:
    """Whether each stock of a `plan` is all but still, or moves one way ever more slowly, or swings much less."""
    last = plan.late_years[1]
    first, second, third = last - (last - plan.lead) // 6 * np.arange(3, 0, -1)
    stocks = plan.optimum.trajectory.stocks
    early = np.ptp(stocks[first : second + 1], axis=0)
    late = np.ptp(stocks[third : last + 1], axis=0)
    is_one_way = late == np.abs(stocks[last] - stocks[third])
    is_still = late <= SMALL * np.abs(stocks[last]) + SAME * study.sizes.stocks
    return bool((is_still | (late < np.where(is_one_way, 1, 0.5) * early)).all())


@np.errstate(all="ignore")
def _extrapolated(values: Array) -> Array:
    """For each three rows of `values` in turn, the limit of a geometric sequence; or the last row, if it has none."""
    steps = np.diff(values, axis=0)
    earlier = steps[:-1]
    later = steps[1:]
    limits = np.where(np.abs(later) < np.abs(earlier), values[2:] + later**2 / (earlier - later), values[2:])
    return np.where(np.abs(limits) < SMALL * np.abs(values[2:]), 0, limits)


def _limit(study: Study, plan: Plan) -> tuple[Trajectory, float]:
    """The limit of a `plan` from the years that neither end of its horizon disturbs, and how far it may be off."""
    late = plan.late_years[1]
    dates = late - max((late - plan.lead) // 16, 1) * np.arange(13, -1, -1)
    limits = Trajectory(*(_extrapolated(series[dates.clip(0)]) for series in vars(plan.optimum.trajectory).values()))
    stocks = limits.stocks[:, None]
    doubts = np.maximum(study.distances(stocks[:-2], stocks[1:-1]), study.distances(stocks[1:-1], stocks[2:]))
    # Stocks that stand still for some years may only be waiting.
    doubts[study.distances(stocks[1:-1], stocks[-1:]) > NEAR] = np.inf
    return limits.rows([1 + int(doubts.argmin())]), doubts.min()


def _limit_state(study: Study, plan: Plan) -> Optimum | None:
    """The steady state at the limit of a `plan`, if its horizon is long enough to show it."""
    limit, doubt = _limit(study, plan)
    state = long_run_near(study, limit, is_periodic=True)
    gap = max(doubt, study.distance(state.trajectory.stocks, limit.stocks)) if state else np.inf
    if state and not plan.rests and is_determined(state) and gap < NEAR:
        return state
    if state and gap < SAME:
        # Such a state is only as sure as the plan that picks it.
        return replace(state, confirmed=plan.optimum.confirmed)
    if plan.rests and doubt < STILL:
        return _on_edge(study, limit)
    return None


def _approached(study: Study, plan: Plan) -> Optimum | None:
    """The steady state in which a `plan` ends, if it leads there more slowly than any geometric sequence."""
    limit, doubt = _limit(study, plan)
    end = plan.optimum.trajectory.rows([plan.years - 1])
    if study.distance(limit.stocks, end.stocks) < min(NEAR, 100 * doubt):
        return _on_edge(study, end)
    return None


def _on_edge(study: Study, state: Trajectory) -> Optimum | None:
    """A steady `state` that has no duals. Its prices are the slopes of the value, and 0 for a rule that is slack.

    There is none where the gain is not finite, since a plan can only come ever closer to that.
    """
    instance = study.cycle(1)
    z = instance.point(replace(state, prices=None))
    conditions = instance.conditions(instance.p, instance.scales(study.sizes, z, instance.p))
    if not np.isfinite(Optimum(instance, conditions.at(z)).value):
        return None
    z[instance.program.n :] = np.where(np.logical_or(*conditions.at(z).active)[0], np.nan, 0)[instance.program.n :]
    duals = z.copy()
    duals[instance.equations[0]] = slopes_at(study, state, conditions.scales.duals[instance.equations[0]])
    return Optimum(instance, conditions.at(np.nan_to_num(duals)), slopes=duals)
