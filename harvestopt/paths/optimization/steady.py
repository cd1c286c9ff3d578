"""The search for steady states by multistart, and for the long run to which a trajectory leads."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.dynamics.simulator import NO_CHOICE, constant, simulate
from harvestopt.dynamics.sizes import Sizes, sizes_at
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InfeasibleError, SolveError
from harvestopt.numerics.kkt.curvature import attracts
from harvestopt.numerics.kkt.newton import with_fitted_duals
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.cycles import LONGEST_ORBIT, fails_frequency_test
from harvestopt.paths.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.paths.optimization.multistart import Search, distinct, is_extinct, living, multistart
from harvestopt.paths.optimization.replies import deviation, is_isolated
from harvestopt.paths.optimization.runaway import cannot_settle, crowded_at, drifting, is_feasible
from harvestopt.paths.optimization.starts import extreme_starts, steady_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BASIN, NEAR, SAME

STARTS = 20
"""The number of starts for the steady states of a model that is not large."""
_MOST_IDLED = 8
"""The most controls of a steady state that are tried idle, one at a time."""
_SETTLING = 60
"""The years for which the stocks are run under those controls."""
_LONGEST_SEEN = 50
"""The longest cycle that is recognised in a path."""
_LONGEST_RUN = 20_000
"""The years of the last simulation in which a fixed policy may settle."""


def steady_states(study: Study) -> Search:
    """The locally optimal steady states; none if the search fails."""
    count = STARTS
    if study.problem.has_rivals and study.width > 40:
        count //= 4
    elif study.width > 100:
        count //= 2
    found = _search(study, study.sizes, count)
    if not living(study, found.optima):
        found = _at_other_sizes(study, found, count)
    study.refuse_if_cut_short(found.failures, found.starts)
    if found.optima and not study.problem.has_rivals:
        found = _with_idle_controls(study, found)
    if study.is_discounted and len(found.optima) > 1:
        stable = [optimum for optimum in found.optima if is_extinct(study, optimum) or attracts(optimum.state)[0]]
        found = replace(found, optima=stable or found.optima)
    if study.problem.has_rivals:
        return _equilibria_among(study, found)
    return found


def _search(study: Study, sizes: Sizes, count: int) -> Search:
    """A multistart from `count` starts, for stocks and controls of these `sizes`."""
    if not study.problem.has_rivals:
        return multistart(study, study.cycle(1), steady_starts(study.transition, sizes, count), sizes)
    # Players can also settle where all do nothing, or all do much, since each may want to do as the others.
    transition = study.plain.transition
    own = replace(sizes, stocks=sizes.stocks[: transition.n])
    starts = [*steady_starts(transition, own, count), *extreme_starts(transition, own)]
    return multistart(study, study.cycle(1), (for_all_players(study, start) for start in starts), sizes)


@np.errstate(all="ignore")
def _with_idle_controls(study: Study, found: Search) -> Search:
    """The states that were `found`, and those in which all controls are idle, or one more than in the best state.

    A cost that falls due with the first unit of a control makes such a corner an optimum, with a basin too narrow for
    any start beside it. So Newton's method is run from where the stocks settle with those controls exactly idle.
    """
    transition = study.transition
    idle = transition.idle()
    instance = study.cycle(1)
    seen: list[Optimum | None] = []
    while (best := next(iter(living(study, found.optima)), None)) not in seen:
        seen.append(best)
        controls = idle[None]
        if best:
            own = best.trajectory.controls[0]
            controls = np.unique([idle, *np.where(np.diag(own != idle), idle, own)[own != idle][:_MOST_IDLED]], axis=0)
        stocks = np.tile(study.sizes.stocks, (len(controls), 1))
        run = simulate(transition, constant(controls), stocks, _SETTLING, transition.last_change)
        for row in np.flatnonzero(np.isfinite(run.gains[-1] + run.stocks[-1].sum(axis=1))):
            z = instance.point(run.select(row).rows(slice(_SETTLING - 1, _SETTLING)))
            scales = instance.scales(study.sizes, z, instance.p)
            z = with_fitted_duals(instance.conditions(instance.p, scales).at(z))
            corner = refine(instance, z, instance.p, scales)
            if corner and not is_extinct(study, corner):
                found = replace(found, optima=distinct(study, [*found.optima, corner]))
    return found


def _at_other_sizes(study: Study, found: Search, count: int) -> Search:
    """Go on with a search that has `found` no living stock, since the stocks may be far from their guessed size."""

    def scaled(factor: float, count: int) -> Search:
        return _search(study, sizes_at(study.transition, factor * study.sizes.stocks), count)

    # A start that runs away may only be on its way to a far-off carrying capacity.
    if far := crowded_at(study):
        more = scaled(far, count // 2)
        if living(study, more.optima):
            return replace(more, optima=distinct(study, found.optima + more.optima))
    if any(failure.status in ("unbounded", "runaway") for failure in found.failures):
        return found
    factors = [1e-3]
    if not study.sizes.settled:
        factors += [1e3, 1e-6, 1e6, 1e-9, 1e9]
    initial = np.max(np.abs(study.transition.initial) / study.sizes.stocks)
    if 0 < initial < 1e-4:
        factors.insert(0, initial)
    for factor in factors:
        more = scaled(factor, 3)
        optima = distinct(study, found.optima + living(study, more.optima))
        found = Search(optima, found.failures, found.starts + more.starts)
        if living(study, optima):
            break
    return found


def for_all_players(study: Study, start: Trajectory) -> Trajectory:
    """A `start` of a game, with each player's copy of its stocks."""
    return replace(start, stocks=np.tile(start.stocks, study.transition.n // start.stocks.shape[1]))


def _equilibria_among(study: Study, found: Search) -> Search:
    """The steady states of a game in which no player gains alone. Of a continuum, that of the largest sum is kept."""
    kept = []
    refuted = []
    has_continuum = False
    for optimum in found.optima:
        if is_extinct(study, optimum):
            kept.append(optimum)
        elif has_continuum and not is_isolated(optimum):
            continue
        elif fails_frequency_test(study, optimum):
            refuted.append("a player gains by controls that vary from year to year")
        elif reply := deviation(study, Plan(optimum)):
            refuted.append(reply.words)
        else:
            kept.append(optimum)
            has_continuum |= not is_isolated(optimum)
    study.found["refuted"] = refuted
    return replace(found, optima=kept)


def worthwhile(study: Study, optima: Sequence[Optimum]) -> list[Optimum]:
    """The long runs that may be the best, of some ranked `optima`.

    Extinction meets the conditions of most models, and counts only where it gains the most. Under discounting a year's
    gain ranks nothing, so that only a path can show extinction to be best.
    """
    if study.is_discounted:
        return living(study, optima)
    return [*optima[:1], *living(study, optima[1:])]


def orbit(study: Study, trajectory: Trajectory, at: int) -> Optimum | None:
    """The steady state or cycle that a `trajectory` has come close to by the year `at`."""
    stocks = trajectory.stocks
    periods = range(1, min(_LONGEST_SEEN, at // 3 or 1) + 1)
    recurring = (p for p in periods if study.distance(stocks[at - p : at], stocks[at - 2 * p : at - p]) < NEAR)
    for period in islice(recurring, 2):
        piece = trajectory.rows(slice(at - period, at))
        found = long_run_near(study, piece, study.distance(stocks[at], stocks[at - period]) < SAME)
        if not found:
            continue
        own = found.trajectory
        # Where the slope at 0 is infinite, a local solve ends just beside it, at a price without meaning.
        if own.stocks[:, ~piece.stocks.any(axis=0)].any():
            continue
        if period > 1 and study.distance(own.stocks, own.stocks[:1]) < SAME:
            return orbit(study, own.rows([0, 0, 0]), 2)
        return found
    return None


def long_run_near(study: Study, piece: Trajectory, is_periodic: bool) -> Optimum | None:
    """The cycle close to a `piece` of a trajectory, which may be periodic already."""
    instance = study.cycle(len(piece.stocks))
    p = instance.p
    z = instance.point(piece)
    scales = instance.scales(study.sizes, z, p)

    def if_near(found: Optimum | Attempt | None) -> Optimum | None:
        if isinstance(found, Optimum) and study.distance(found.trajectory.stocks, piece.stocks) < BASIN:
            return found
        return None

    found = if_near(refine(instance, z, p, scales, maximum=False))
    if not found and is_periodic:
        # Wrong prices push a stock that does harm to its bound, or a cycle along a flat direction.
        z = with_fitted_duals(instance.conditions(p, scales).at(z))
        found = if_near(refine(instance, z, p, scales, maximum=False))
    if not found and piece.prices is None and study.has_choice:
        found = if_near(solve_locally(instance, piece, study.sizes, p, 1e-5, patient=False))
    return found


@np.errstate(all="ignore")
def fixed_policy_long_run(study: Study) -> Optimum:
    """Where the initial stocks end up under a regime that leaves no choice."""
    transition = study.transition
    low, high = transition.stock_bounds()
    margin = 1e-9 * study.sizes.stocks
    start = transition.initial
    first = 0
    for years in (study.problem.last_change + 400, 2000, _LONGEST_RUN):
        run = simulate(transition, NO_CHOICE, start, years, first)
        if not first:
            starts_feasibly = bool(is_feasible(transition, run))
        stocks = run.stocks
        outside = (stocks < low - margin) | (stocks > high + margin)
        if outside.any():
            t = outside.any(axis=1).argmax()
            raise InfeasibleError(
                f"{study.title}: the fixed policy is infeasible. In year {first + t} it takes "
                f"{transition.breach(stocks[t], None, margin)}. Change the policy."
            )
        if not np.isfinite(stocks).all():
            break
        start = stocks[-1]
        first += years
        has_settled = any(study.distance(start, earlier) < SAME for earlier in stocks[-1 - LONGEST_ORBIT : -1])
        if (has_settled or years == _LONGEST_RUN) and (found := orbit(study, run, years)):
            study.has_endless_plan = starts_feasibly
            return found
        if has_settled:
            raise InfeasibleError(
                f"{study.title}: the problem is infeasible. The stocks settle where they break a rule or a "
                "bound, and the fixed policy leaves no choice. Change the policy, or drop the rule."
            )
    study.has_endless_plan = starts_feasibly
    finite = stocks[np.isfinite(stocks).all(axis=1)]
    if (growing := drifting(study, finite)).any():
        raise cannot_settle(study, growing, "the fixed policy")
    raise SolveError(
        f"{study.title}: under the fixed policy the stocks never settle, so that there is no steady state. "
        "Follow them with a path that has a free end, or add crowding to the model."
    )
