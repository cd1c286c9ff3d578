"""From one start to one verified local optimum: IPOPT finds it, and Newton's method makes it exact."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, log

import numpy as np

from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.kkt.curvature import TOLERANCE, curvature
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.kkt.system import State
from harvestopt.numerics.solvers.request import Attempt, Scales
from harvestopt.paths.optimization.decay import Decay
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.tolerances import BETTER, SMALL

_TRUSTED = 1e-4
"""IPOPT's answer is kept for the years whose discount factor is above this."""
_LARGEST_VIOLATION = 0.01
"""Of the scaled constraints, in a second try."""
_RUNAWAY = 1e4
_PRICELESS = 1e6
"""Nothing that is there has a price or a marginal gain of this many times its typical size."""
_SWEEPS = 4
"""How often Newton's method gets a new start for a decaying stock."""


@dataclass(frozen=True, eq=False)
class Optimum:
    instance: Instance
    state: State
    attempt: Attempt | None = None
    """The run of IPOPT that led to it, if one did."""

    @property
    def z(self) -> Array:
        return np.asarray(self.state.z[0])

    @property
    def x(self) -> Array:
        return self.z[: self.state.n]

    @property
    def p(self) -> Array:
        return np.asarray(self.state.p[0])

    @property
    def scales(self) -> Scales:
        return self.state.conditions.scales

    @cached_property
    def trajectory(self) -> Trajectory:
        return self.instance.trajectory(self.z)

    @cached_property
    def gains(self) -> Array:
        return self.instance.table(self.x, self.p)[0][:, -1]

    @property
    def end_value(self) -> float:
        return float(self.instance.table(self.x, self.p)[1][-1])

    @cached_property
    def value(self) -> float:
        """A cycle's mean yearly gain, or a path's present value."""
        instance = self.instance
        return instance.program.objective(self.x, self.p) / (
            1 if instance.frame.cyclic else self.p[instance.factors[0]]
        )


def refine(instance: Instance, z: Array, p: Array, scales: Scales, *, maximum: bool = True) -> Optimum | None:
    """The optimum close to z, if Newton's method finds one."""
    state, solved = newton(instance.conditions(p, scales), z)
    return _accepted(instance, state, maximum) if solved[0] else None


def _accepted(instance: Instance, state: State, maximum: bool) -> Optimum | None:
    found = Optimum(instance, state)
    if not np.isfinite(found.value):
        return None
    if instance.frame.cyclic:
        # Next to a point where the slope is infinite, rounding passes for a steady state whose price has no limit.
        rows, duals = instance.equations[found.trajectory.stocks != 0], found.scales.duals
        slopes = np.abs(call(instance.program.gradient, found.x, found.p)[0]) / duals[: state.n]
        if (
            max(np.max(np.abs(found.z[rows]) / duals[rows], initial=0), slopes[found.x != 0].max(initial=0))
            > _PRICELESS
        ):
            return None
    return found if not maximum or curvature(state)[0] <= TOLERANCE else None


def solve_locally(
    instance: Instance, start: Trajectory, sizes: Sizes, p: Array, barrier: float = 1e-2, *, patient: bool = True
) -> Optimum | Attempt:
    """A local optimum, or the attempt that failed.

    A small `barrier` keeps IPOPT close to its start. Once a search has an optimum, it need not be `patient`.
    """
    outcome = _solve(instance, start, sizes, p, barrier, patient, {})
    if isinstance(outcome, Attempt) and outcome.status in ("runaway", "limit", "infeasible") and patient:
        # Along a straight piece, such as a hockey stick's, Newton's step leaps far past the next corner.
        cautious = _solve(instance, start, sizes, p, barrier, False, {"theta_max_fact": _LARGEST_VIOLATION})
        return cautious if isinstance(cautious, Optimum) else outcome
    return outcome


def _solve(
    instance: Instance, start: Trajectory, sizes: Sizes, p: Array, barrier: float, patient: bool, own: dict[str, float]
) -> Optimum | Attempt:
    """As `solve_locally`, in one try with some IPOPT options of its `own`."""
    program, n = instance.program, instance.program.n
    z, p = instance.point(start), p.copy()
    scales = instance.scales(sizes, z[:n], p)
    given = program.fixed_point_count * instance.at_fixed_point
    p[:given] = instance.fixed_points(z[:n], p)[:given]
    options = {"mu_init": barrier, "bound_push": barrier, "bound_frac": barrier, "tol": 1e-9} | own
    options |= {
        "max_iter": (200 if instance.frame.cyclic else 1000) if patient else 100,
        "diverging_iterates_tol": 1e7,
    }
    # The problem is scaled already, and the linear solver's own scaling would double its time.
    options |= {"mumps_permuting_scaling": 0, "mumps_scaling": 0}
    if len(instance.sums):
        # QAMD, the ordering that sets wide rows aside.
        options["mumps_pivot_order"] = 6
        # Such problems are large. IPOPT still refines a step, and takes more memory, where it must.
        options |= {"min_refinement_steps": 0, "mumps_mem_percent": 100}
    escapes: list[float] = []
    for _ in range((40 if instance.frame.problem.regime.given else 10) if patient else 4):
        attempt = _in_stages(instance, z[:n], p, scales, options)
        if np.max(np.abs(attempt.x) / scales.levels[:n], initial=0) > _RUNAWAY:
            escapes.append(program.objective(attempt.x, p))
            if len(escapes) == 3:
                feasible = _is_feasible(instance, attempt.x, p, instance.scales(sizes, attempt.x, p))
                # A stock can also run away where it does no harm, or towards a gain that has a limit.
                first, second = np.diff(escapes)
                gaining = second > 0.1 * max(first, abs(escapes[0]) / 100)
                return replace(attempt, status="unbounded" if feasible and gaining else "runaway")
            z[:n] = attempt.x
            scales = instance.scales(sizes, attempt.x, p)
            p[:given] = instance.fixed_points(attempt.x, p)[:given]
            continue
        if attempt.status == "infeasible" or not np.isfinite(attempt.x).all():
            return attempt
        z = np.concatenate([attempt.x, attempt.duals[n:]])
        if escapes and ((nearer := instance.scales(sizes, attempt.x, p)).levels < SMALL * scales.levels).any():
            # The scales of the far-off point would hide any error in this one.
            scales = nearer
            continue
        # Where IPOPT lost its way, decaying stocks are worth mending only for a search that has nothing else.
        hopeful = attempt.status == "optimal" or patient or instance.frame.cyclic
        found = polish(instance, z, p, scales, sizes) if hopeful else refine(instance, z, p, scales)
        if found and not (attempt.status == "optimal" and _has_strayed(found, attempt.x, p)):
            return replace(found, attempt=attempt)
        if attempt.status != "optimal":
            return attempt
        moved = (p[:given] + instance.fixed_points(attempt.x, p)[:given]) / 2
        if np.allclose(moved, p[:given], rtol=1e-4, atol=0) or not _has_fixed_points(instance):
            if options["tol"] < 1e-9:
                break
            # A saddle, or an active set that was not yet clear: step aside and solve more finely.
            low, high = ((bound[:n] - z[:n]) / 2 for bound in instance.bounds(p))
            z[:n] += np.clip(1e-3 * scales.levels[:n] * np.random.default_rng(0).uniform(-1, 1, n), low, high)
            options["tol"] = 1e-12
        p[:given] = moved
    if escapes and not _is_feasible(instance, attempt.x, p, instance.scales(sizes, attempt.x, p)):
        return replace(attempt, status="runaway")
    return replace(attempt, status="unconfirmed", message="its answer does not pass the optimality conditions")


def polish(
    instance: Instance, z: Array, p: Array, scales: Scales, sizes: Sizes, known: int = 0, *, maximum: bool = True
) -> Optimum | None:
    """As `refine`, but a stock far below its typical size is measured by its own size: the other would hide any error.

    The first `known` years of a path are exact already.
    """
    confirm = partial(refine, instance, maximum=maximum)
    if instance.frame.cyclic:
        found = confirm(z, p, scales)
        share = np.max(np.abs(found.trajectory.stocks) / sizes.stocks) if found else 0
        if not (found and 0 < share < SMALL):
            return found
        return confirm(found.z, p, instance.scales(Sizes(share * sizes.stocks, share * sizes.controls), found.x, p))
    decay = Decay(instance, p, sizes, scales)
    if not decay.small(z)[1:].any():
        return confirm(z, p, scales)
    if known and decay.is_present(z):
        # A free end has a pattern of its own, which a simulation would lose.
        if not p[instance.program.index(instance.own.end_stiffness.values())].any():
            found = confirm(z, p, decay.scales(z))
            if found:
                return found
        rough = None
    else:
        rough = confirm(decay.moderated(z), p, scales)
    if rough and not decay.is_present(rough.z):
        return rough
    decay.keep_defined()
    instance = decay.instance
    confirm = partial(refine, instance, maximum=maximum)
    first = start = decay.simulated(rough.z if rough else z, known)
    if not decay.is_present(start):
        return confirm(decay.moderated(start), p, scales) or rough or confirm(z, p, scales)
    for turn in range(_SWEEPS):
        state, solved = newton(instance.conditions(p, decay.scales(start)), start)
        if solved[0]:
            scales_now = decay.scales(state.z[0])
            kept = np.allclose(np.log10(scales_now.levels), np.log10(state.conditions.scales.levels), rtol=0, atol=1)
            if found := _accepted(instance, state, maximum) if kept else confirm(state.z[0], p, scales_now):
                return found
        # Sweeps mend a poor start. From a fair one, Newton's method needs only new scales.
        if turn % 2 and np.isfinite(state.z).all():
            start = decay.simulated(state.z[0], known, hold=False)
        else:
            start = decay.swept(decay.swept(start, known), known)
    if found := rough or confirm(first, p, scales) or (confirm(z, p, scales) if known else None):
        return found
    # An effort whose cost does not fall with the stock keeps no share. IPOPT has seen it well enough.
    start = decay.simulated(z, known, hold=False)
    found = confirm(start, p, decay.scales(start))
    return confirm(found.z, p, decay.scales(found.z)) if found else None


def _has_strayed(found: Optimum, x: Array, p: Array) -> bool:
    """Whether Newton's method has left IPOPT's optimum `x` for a worse one, as it can along a flat direction."""
    instance, objective = found.instance, found.instance.program.objective
    if _has_fixed_points(instance):
        before, after = (
            np.abs(point[instance.stocks] / found.scales.levels[instance.stocks]) for point in (x, found.x)
        )
        return bool(before.max() > SMALL and not after.any())
    size = abs(objective(x, p)) + found.scales.gain * instance.weights.max()
    return bool(objective(found.x, p) < objective(x, p) - 100 * BETTER * size)


def _has_fixed_points(instance: Instance) -> bool:
    problem = instance.frame.problem
    return bool(problem.regime.given or (instance.frame.cyclic and problem.delta))


def _is_feasible(instance: Instance, x: Array, p: Array, scales: Scales) -> bool:
    low, high = instance.bounds(p)
    levels, margin = np.concatenate([x, call(instance.program.values, x, p)[1]]), 1e-6 * scales.levels
    return bool(((low - margin <= levels) & (levels <= high + margin)).all())


def _in_stages(instance: Instance, x: Array, p: Array, scales: Scales, options: Mapping[str, float]) -> Attempt:
    """Late years weigh less than IPOPT's tolerance, so solve again from each year at which trust runs out.

    The duals that come back are in current value.
    """
    frame = instance.frame
    delta = 0 if frame.cyclic else frame.problem.delta
    trusted = ceil(-log(_TRUSTED) / log(1 + delta)) if delta > 1e-12 else frame.years
    # Years that hardly count are left out of a stage. If that spoils a far-off rule, they are kept.
    for reach in (2 * trusted, frame.years):
        moved, duals = x, np.zeros(len(instance.order))
        for first in range(0, frame.years, trusted):
            window, bounds, live = _stage(instance, moved, p, first, min(first + reach, frame.years))
            unit = replace(scales, gain=scales.gain * (instance.weights[instance.dates == first].max(initial=0) or 1))
            attempt = instance.ipopt.run(moved, window, bounds, unit, **options)
            moved, duals = attempt.x, np.where(live, attempt.duals / instance.weights, duals)
            if attempt.status != "optimal" and not attempt.has_stalled:
                break
        if attempt.status != "infeasible" or not first or reach >= frame.years:
            break
    return replace(attempt, duals=duals)


def _stage(instance: Instance, x: Array, p: Array, first: int, last: int) -> tuple[Array, tuple[Array, Array], Mask]:
    """The parameters, bounds and live levels of the problem in which only years first to last − 1 are open."""
    program, n, order = instance.program, instance.program.n, instance.order
    low, high = instance.bounds(p)
    whole = last == instance.frame.years
    live = ((order > first) | (first == 0)) & ((order <= last) | whole)
    low[:n], high[:n] = np.where(live[:n], low[:n], x), np.where(live[:n], high[:n], x)
    rows, columns = program.jacobian_pattern
    movable = np.bincount(rows, (low < high)[columns], program.m) > 0
    # A constraint that nothing can move leaves IPOPT no interior. One that is broken stays, to be reported.
    g, margin = (
        call(program.values, x, p)[1],
        1e-9 * np.abs(np.nan_to_num([low[n:], high[n:]], posinf=0, neginf=0)).max(axis=0),
    )
    broken = ((g < low[n:] - margin) | (g > high[n:] + margin)) & (first == 0)
    live[n:] = (movable | broken) & ((order[n:] <= last) | whole)
    low[n:], high[n:] = np.where(live[n:], low[n:], -np.inf), np.where(live[n:], high[n:], np.inf)
    window = p.copy()
    window[instance.factors[:first]] = 0
    window[instance.factors[last + whole :]] = 0
    return window, (low, high), live
