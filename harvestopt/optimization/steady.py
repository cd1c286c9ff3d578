"""The search for steady states and cycles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import ceil, log

import numpy as np

from harvestopt.dynamics.simulator import NO_CHOICE, constant, simulate
from harvestopt.dynamics.sizes import Sizes, sizes_at
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InfeasibleError, SolveError
from harvestopt.formulation.concrete import policy_limits
from harvestopt.kkt.curvature import attracts
from harvestopt.optimization.instance import Instance
from harvestopt.optimization.local_solve import Optimum, refine, solve_locally
from harvestopt.optimization.starts import steady_starts
from harvestopt.optimization.study import Study
from harvestopt.solvers.compiled import Array, Mask
from harvestopt.solvers.request import Attempt

STARTS = 20
LONGEST_ORBIT = 16


@dataclass(frozen=True, eq=False)
class Search:
    optima: list[Optimum]
    """Distinct, with the best first."""
    failures: list[Attempt]
    starts: int


def search(
    study: Study, instance: Instance, starts: Iterable[Trajectory], sizes: Sizes | None = None, patience: int = 4
) -> Search:
    """Until one succeeds, the first `patience` starts get more iterations."""
    outcomes: list[Optimum | Attempt] = []
    for i, start in enumerate(starts):
        patient = i < patience and not any(isinstance(outcome, Optimum) for outcome in outcomes)
        barrier = (1e-2, 1e-4)[i // 2 % 2]
        outcomes.append(solve_locally(instance, start, sizes or study.sizes, instance.p, barrier, patient=patient))
    failures = [outcome for outcome in outcomes if isinstance(outcome, Attempt)]
    optima = distinct(study, [outcome for outcome in outcomes if isinstance(outcome, Optimum)])
    escapes = [failure for failure in failures if failure.status == "unbounded"]
    if optima and any(
        instance.program.objective(f.x, instance.p) > instance.program.objective(optima[0].x, optima[0].p)
        for f in escapes
    ):
        optima = []
    return Search(optima, failures, len(outcomes))


def steady_states(study: Study, instance: Instance | None = None) -> Search:
    """The locally optimal steady states; none if the search fails."""
    instance = instance or study.cycle(1)
    count = STARTS if study.width <= 100 else STARTS // 2
    found = search(study, instance, steady_starts(study.transition, study.sizes, count))
    # Nothing but extinction may mean that the herd's size is far from the guess.
    present = float(np.max(np.abs(study.transition.initial) / study.sizes.stocks))
    for factor in (*[present] * (0 < present < 1e-4), 1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e9):
        if any(not is_extinct(study, optimum) for optimum in found.optima) or any(
            f.status == "unbounded" for f in found.failures
        ):
            break
        sizes = sizes_at(study.transition, factor * study.sizes.stocks)
        more = search(study, instance, steady_starts(study.transition, sizes, 3), sizes)
        alive = [optimum for optimum in more.optima if not is_extinct(study, optimum)]
        found = Search(distinct(study, found.optima + alive), found.failures, found.starts + more.starts)
    if study.problem.delta and len(found.optima) > 1:
        stable = [optimum for optimum in found.optima if is_extinct(study, optimum) or attracts(optimum.state)[0]]
        found = replace(found, optima=stable or found.optima)
    return found


def is_extinct(study: Study, optimum: Optimum) -> bool:
    return bool(are_empty(study.transition, optimum.trajectory.stocks, study.sizes.stocks).all())


def are_empty(transition: Transition, stocks: Array, sizes: Array) -> Mask:
    """The rows of stocks that are nothing beside both their typical sizes and the present herd."""
    living = transition.stock_bounds()[0] == 0
    empty = stocks < 1e-12 * np.minimum(sizes, np.abs(transition.initial).max() or np.inf)
    return np.asarray(living.any() & empty[:, living].all(axis=1))


def worthwhile(study: Study, optima: Sequence[Optimum]) -> list[Optimum]:
    """Extinction meets the conditions of most models, and counts only where it gains the most.

    Under discounting a year's gain ranks nothing, so that only a path can show it to be best.
    """
    return [o for i, o in enumerate(optima) if not is_extinct(study, o) or not (i or study.problem.delta)]


@np.errstate(all="ignore")
def is_beaten(study: Study, optimum: Optimum, rivals: Sequence[Optimum]) -> bool:
    """Whether it pays to leave a discounted steady state by copying a rival's controls. Then no plan ends there."""
    problem, transition = study.problem, study.transition
    rules = [rule.lasting for rule in problem.rules]
    rivals = [rival for rival in rivals if rival is not optimum]
    exact = any(rule.lasting and rule.sense == "==" for rule in problem.rules)
    if not rivals or problem.delta < 5e-3 or problem.regime.given or exact or policy_limits(problem):
        return False
    controls = np.array([rival.trajectory.controls[0] for rival in rivals])
    stocks, years = np.tile(optimum.trajectory.stocks[0], (len(rivals), 1)), ceil(log(1e6) / log(1 + problem.delta))
    run = simulate(transition, constant(controls), stocks, years, problem.last_change)
    excess = transition.step(run.stocks[:-1].reshape(-1, transition.n), run.controls.reshape(-1, transition.k)).excess
    low, high = transition.stock_bounds()
    sound = (excess[:, rules] <= 0).all(axis=1).reshape(years, -1).all(axis=0)
    sound &= ((low <= run.stocks[1:]) & (run.stocks[1:] <= high)).all(axis=(0, 2))
    ahead = problem.rho ** np.arange(years) @ (np.asarray(run.gains) - optimum.value)
    return bool((sound & (ahead > 1e-3 * optimum.scales.gain / problem.delta)).any())


def distinct(study: Study, optima: Sequence[Optimum]) -> list[Optimum]:
    """Optima with one value are one, even where a flat direction lets them differ."""
    kept: list[Optimum] = []
    for optimum in optima:
        if not any(_ties(optimum, other) and not _lie_apart(study, optimum, other) for other in kept):
            kept.append(optimum)
    return sorted(kept, key=lambda optimum: -optimum.value)


def _ties(one: Optimum, other: Optimum) -> bool:
    return bool(are_tied(one.value, other.value, other.scales.gain))


def are_tied(values: Array | float, others: Array | float, gain: Array | float) -> Mask:
    """Which values differ by rounding alone. `gain` is their typical size."""
    return np.asarray(np.abs(values - others) <= 1e-10 * (np.abs(others) + gain))


def _lie_apart(study: Study, one: Optimum, other: Optimum) -> bool:
    """Whether no flat direction joins two discounted steady states of equal gain. The way there then decides."""
    if not (study.problem.delta and all(o.instance.frame.cyclic and len(o.gains) == 1 for o in (one, other))):
        return False
    gap = study.distance(one.trajectory.stocks, other.trajectory.stocks)
    if gap < 1e-2 or is_extinct(study, one) or is_extinct(study, other):
        return False
    middle = refine(one.instance, (one.z + other.z) / 2, one.p, one.scales)
    ends = (one.trajectory.stocks, other.trajectory.stocks)
    return not (
        middle and _ties(middle, one) and min(study.distance(middle.trajectory.stocks, e) for e in ends) > gap / 10
    )


def orbit(study: Study, trajectory: Trajectory, at: int) -> Optimum | None:
    """The steady state or cycle that a trajectory has come close to by the year `at`."""
    for period in range(1, min(LONGEST_ORBIT, at // 2) + 1):
        if study.distance(trajectory.stocks[at - period : at], trajectory.stocks[at - 2 * period : at - period]) > 0.02:
            continue
        piece = trajectory.rows(slice(at - period, at))
        instance = study.cycle(period)
        z = instance.point(piece)
        found = refine(
            instance,
            z,
            instance.p,
            instance.scales(study.sizes, z[: instance.program.n], instance.p),
            maximum=False,
        )
        if found and study.distance(found.trajectory.stocks, piece.stocks) < 0.2:
            repeats = period > 1 and study.distance(found.trajectory.stocks, found.trajectory.stocks[:1]) < 1e-6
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
            study.distance(trajectory.stocks[-1], trajectory.stocks[-1 - k]) < 1e-7 for k in range(1, LONGEST_ORBIT + 1)
        )
        if settled or years == 20_000:
            if found := orbit(study, trajectory, years):
                return found
            if settled:
                raise InfeasibleError(
                    f"{study.title}: the problem is infeasible. The herd settles where it breaks a rule or a "
                    "bound, and the fixed policy leaves no choice. Change the policy, or drop the rule."
                )
        stocks, first = trajectory.stocks[-1], first + years
    raise SolveError(
        f"{study.title}: under the fixed policy the stocks never settle, so that there is no steady state. "
        "Follow them with a path that has a free end, or add crowding to the model."
    )
