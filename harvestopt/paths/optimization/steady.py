"""The search for steady states and cycles."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from harvestopt.dynamics.simulator import NO_CHOICE, simulate
from harvestopt.dynamics.sizes import Sizes, sizes_at
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InfeasibleError, SolveError
from harvestopt.numerics.kkt.curvature import attracts
from harvestopt.numerics.kkt.newton import with_fitted_duals
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.paths.optimization.multistart import Search, distinct, multistart
from harvestopt.paths.optimization.replies import deviation, is_isolated
from harvestopt.paths.optimization.runaway import cannot_settle, crowded_at, drifting
from harvestopt.paths.optimization.starts import extreme_starts, steady_starts
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.paths.optimization.tolerances import BASIN, NEAR, SAME

STARTS = 20
LONGEST_ORBIT = 16
"""The longest cycle that is sought from pulses."""
_LONGEST_SEEN = 50
"""The longest cycle that is recognised in a path."""


def steady_states(study: Study, instance: Instance | None = None) -> Search:
    """The locally optimal steady states; none if the search fails."""
    instance = instance or study.cycle(1)
    count = (
        STARTS
        if study.width <= (40 if study.problem.has_rivals else 100)
        else STARTS // (4 if study.problem.has_rivals else 2)
    )
    found = multistart(study, instance, _starts(study, study.sizes, count))
    if all(is_extinct(study, optimum) for optimum in found.optima) and (far := crowded_at(study)):
        # A start that runs away may only be on its way to a far-off carrying capacity.
        sizes = sizes_at(study.transition, far * study.sizes.stocks)
        more = multistart(study, instance, _starts(study, sizes, count // 2), sizes)
        if any(not is_extinct(study, optimum) for optimum in more.optima):
            found = Search(distinct(study, found.optima + more.optima), more.failures, more.starts)
    # Nothing but extinction may mean that the stocks' size is far from the guess.
    present = float(np.max(np.abs(study.transition.initial) / study.sizes.stocks))
    factors = [present] * (0 < present < 1e-4) + ([1e-3] if study.sizes.settled else [1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e9])
    for factor in factors:
        if any(not is_extinct(study, optimum) for optimum in found.optima) or any(
            f.status in ("unbounded", "runaway") for f in found.failures
        ):
            break
        sizes = sizes_at(study.transition, factor * study.sizes.stocks)
        more = multistart(study, instance, _starts(study, sizes, 3), sizes)
        alive = [optimum for optimum in more.optima if not is_extinct(study, optimum)]
        found = Search(distinct(study, found.optima + alive), found.failures, found.starts + more.starts)
    study.refuse_if_cut_short(found.failures, found.starts)
    if study.problem.delta and len(found.optima) > 1:
        stable = [optimum for optimum in found.optima if is_extinct(study, optimum) or attracts(optimum.state)[0]]
        found = replace(found, optima=stable or found.optima)
    return _equilibria_among(study, found) if study.problem.has_rivals else found


def _starts(study: Study, sizes: Sizes, count: int) -> Iterator[Trajectory]:
    """Players can also settle where all do nothing, or all do much, since each may want to do as the others."""
    if not study.problem.has_rivals:
        return steady_starts(study.transition, sizes, count)
    year = study.plain.transition
    sizes = replace(sizes, stocks=sizes.stocks[: year.n])
    starts = [*steady_starts(year, sizes, count), *extreme_starts(year, sizes)]
    return (for_all_players(study, start) for start in starts)


def for_all_players(study: Study, start: Trajectory) -> Trajectory:
    """A `start` of a game, with each player's copy of its stocks."""
    return replace(start, stocks=np.tile(start.stocks, study.transition.n // start.stocks.shape[1]))


def _equilibria_among(study: Study, found: Search) -> Search:
    """The steady states of a game in which no player gains alone. Of a continuum, that of the largest sum is kept."""
    from harvestopt.paths.optimization.cycles import fails_frequency_test

    kept, refuted, has_continuum = [], [], False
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


def is_extinct(study: Study, optimum: Optimum) -> bool:
    """Whether a steady state or a cycle has nothing left."""
    return study.is_extinct(optimum.trajectory.stocks)


def worthwhile(study: Study, optima: Sequence[Optimum]) -> list[Optimum]:
    """Extinction meets the conditions of most models, and counts only where it gains the most.

    Under discounting a year's gain ranks nothing, so that only a path can show it to be best.
    """
    return [o for i, o in enumerate(optima) if not is_extinct(study, o) or not (i or study.problem.delta)]


def orbit(study: Study, trajectory: Trajectory, at: int) -> Optimum | None:
    """The steady state or cycle that a trajectory has come close to by the year `at`."""
    stocks, periods = trajectory.stocks, range(1, min(_LONGEST_SEEN, at // 3 or 1) + 1)
    recurring = (p for p in periods if study.distance(stocks[at - p : at], stocks[at - 2 * p : at - p]) < NEAR)
    for period in islice(recurring, 2):
        piece, instance = trajectory.rows(slice(at - period, at)), study.cycle(period)
        z = instance.point(piece)
        scales = instance.scales(study.sizes, z[: instance.program.n], instance.p)
        found = refine(instance, z, instance.p, scales, maximum=False)
        lost = not found or study.distance(found.trajectory.stocks, piece.stocks) > BASIN
        if lost and study.distance(stocks[at], stocks[at - period]) < SAME:
            # Wrong prices push a stock that does harm to its bound, or a cycle along a flat direction.
            found = refine(
                instance,
                with_fitted_duals(instance.conditions(instance.p, scales).at(z)),
                instance.p,
                scales,
                maximum=False,
            )
            lost = not found or study.distance(found.trajectory.stocks, piece.stocks) > BASIN
        if lost and piece.prices is None and study.transition.k:
            outcome = solve_locally(instance, piece, study.sizes, instance.p, 1e-5, patient=False)
            found = outcome if isinstance(outcome, Optimum) else None
        # Where the slope at 0 is infinite, a local solve ends just beside it, at a price without meaning.
        refilled = found and (found.trajectory.stocks[:, ~piece.stocks.any(axis=0)] != 0).any()
        if found and not refilled and study.distance(found.trajectory.stocks, piece.stocks) < BASIN:
            repeats = period > 1 and study.distance(found.trajectory.stocks, found.trajectory.stocks[:1]) < SAME
            return orbit(study, found.trajectory.rows([0, 0]), 2) if repeats else found
    return None


@np.errstate(all="ignore")
def equilibrium(study: Study) -> Optimum:
    """Where the initial stocks end up under a regime that leaves no choice."""
    transition, spec = study.transition, study.problem.spec
    low, high = transition.stock_bounds()
    margin = 1e-9 * study.sizes.stocks
    stocks, first = transition.initial, 0
    for years in (study.problem.last_change + 400, 2000, 20_000):
        trajectory = simulate(transition, NO_CHOICE, stocks, years, first)
        outside = (trajectory.stocks < low - margin) | (trajectory.stocks > high + margin)
        if outside.any():
            t, j = np.argwhere(outside)[0]
            raise InfeasibleError(
                f"{study.title}: the fixed policy is infeasible. It takes {list(spec.stocks)[j]} to "
                f"{trajectory.stocks[t, j]:.6g} in year {first + t}, outside its bounds. Fix a smaller harvest."
            )
        if not np.isfinite(trajectory.stocks).all():
            break
        settled = any(
            study.distance(trajectory.stocks[-1], trajectory.stocks[-1 - k]) < SAME for k in range(1, LONGEST_ORBIT + 1)
        )
        if settled or years == 20_000:
            if found := orbit(study, trajectory, years):
                return found
            if settled:
                raise InfeasibleError(
                    f"{study.title}: the problem is infeasible. The stocks settle where they break a rule or a "
                    "bound, and the fixed policy leaves no choice. Change the policy, or drop the rule."
                )
        stocks, first = trajectory.stocks[-1], first + years
    finite = trajectory.stocks[np.isfinite(trajectory.stocks).all(axis=1)]
    if (growing := drifting(study, finite)).any():
        raise cannot_settle(study, growing, "the fixed policy")
    raise SolveError(
        f"{study.title}: under the fixed policy the stocks never settle, so that there is no steady state. "
        "Follow them with a path that has a free end, or add crowding to the model."
    )
