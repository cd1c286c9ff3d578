"""From one start to one verified local optimum.

IPOPT (Wächter and Biegler, 2006) finds the optimum, and Newton's method on the optimality conditions makes it exact. A
point counts only once Newton's method has converged on it, and its curvature shows it to be a maximum.

Where the program has fixed-point parameters, IPOPT takes them as given. They are then moved halfway to the values that
its answer implies, and it is run again, until Newton's method can solve for the fixed point with all the rest.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.kkt.curvature import TOLERANCE, curvature
from harvestopt.numerics.kkt.multipliers import DEEP
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.kkt.system import State
from harvestopt.numerics.solvers.request import Attempt, Scales
from harvestopt.paths.formulation.concrete import Frame
from harvestopt.paths.optimization.decay import Decay
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.tolerances import BETTER, SMALL, at_stake
from harvestopt.paths.optimization.windows import run_in_windows

_LARGEST_VIOLATION = 0.01
"""The most by which a cautious run of IPOPT may break the scaled constraints on its way."""
_RUNAWAY = 1e4
"""A variable that ends at this many times its scale has run away."""
_ESCAPES = 3
"""After running away this often, each time with new scales, a solve is given up."""
_PRICELESS = 1e6
"""No stock above 0 has a price, and no variable above 0 a marginal gain, of this many times its typical size."""
_STEPS = 500_000
"""A patient solve of a path gets so many iterations times variables, within limits."""
_TOLERANCE = 1e-9
"""IPOPT's tolerance, unless a point that it called optimal has failed the conditions."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point that meets the optimality conditions of an instance: a path, a steady state or a cycle."""

    instance: Instance
    state: State
    attempt: Attempt | None = None
    """The run of IPOPT that led to it, if one did."""
    confirmed: bool = True
    """If not, the point is only known to be feasible, and its duals are a fit."""
    slopes: Array | None = None
    """A steady state on the edge of what is viable has no duals. These stand in their places, or NaN where none can."""

    @property
    def z(self) -> Array:
        """The variables, and then the constraints' duals in current value."""
        return self.state.z[0]

    @property
    def x(self) -> Array:
        """The variables."""
        return self.z[: self.state.n]

    @property
    def p(self) -> Array:
        """The parameters, with the fixed-point parameters at their equilibrium values."""
        return self.state.p[0]

    @property
    def scales(self) -> Scales:
        """The typical sizes against which the conditions were measured."""
        return self.state.conditions.scales

    @property
    def frame(self) -> Frame:
        """The problem, its horizon and its end."""
        return self.instance.frame

    @property
    def years(self) -> int:
        """A path's solved horizon, or a cycle's period."""
        return self.frame.years

    @cached_property
    def trajectory(self) -> Trajectory:
        """The stocks, controls and duals by year."""
        return self.instance.trajectory(self.z)

    @cached_property
    def gains(self) -> Array:
        """Each year's gain, undiscounted."""
        return self.instance.table(self.x, self.p)[0][:, -1]

    @property
    def end_value(self) -> float:
        """What a path's final stocks are worth, undiscounted."""
        return float(self.instance.table(self.x, self.p)[1][-1])

    @cached_property
    def value(self) -> float:
        """A cycle's mean yearly gain, or a path's present value."""
        objective = self.instance.program.objective(self.x, self.p)
        if self.frame.cyclic:
            return objective
        return objective / self.p[self.instance.factors[0]]


def refine(instance: Instance, z: Array, p: Array, scales: Scales, *, maximum: bool = True) -> Optimum | None:
    """The optimum close to `z` at the parameters `p`, if Newton's method finds one.

    Without `maximum`, any point that meets the first-order conditions will do.
    """
    conditions = instance.conditions(p, scales)
    state, solved = newton(conditions, z)
    empty = instance.stocks[1:][z[instance.stocks[1:]] == 0]
    if not solved[0] and len(empty):
        # The bound of a stock that its equation empties is redundant, and keeps going in and out of the active set.
        low = conditions.low.copy()
        low[empty] = -np.inf
        state, solved = newton(replace(conditions, low=low), z)
        solved &= (state.z[0, empty] >= conditions.low[empty]).all()
        state = conditions.at(state.z)
    if not solved[0]:
        return None
    return accepted(instance, _with_shallow_duals(instance, state), maximum)


def _with_shallow_duals(instance: Instance, state: State) -> State:
    """A solved `state` in which no empty stock has a dual that is far below 0.

    A pest that is wiped out would multiply, so that its dual can grow without limit on its way back from the end. Any
    low value is valid, but rounding errors of that size would swamp the prices of the years in which it still lived.
    """
    z = state.z[0].copy()
    rows = instance.equations[1:]
    floor = np.where(z[instance.stocks[1:]] == 0, -DEEP * state.conditions.scales.duals[instance.equations[0]], -np.inf)
    if not (z[rows] < DEEP * floor).any():
        return state
    z[rows] = np.maximum(z[rows], floor)
    shallow, solved = newton(state.conditions, z)
    return shallow if solved[0] else state


def refine_start(
    instance: Instance, start: Trajectory, sizes: Sizes, p: Array, *, maximum: bool = True
) -> Optimum | None:
    """As `refine`, from a trajectory as the `start`, with the scales that the typical `sizes` give there."""
    z = instance.point(start)
    return refine(instance, z, p, instance.scales(sizes, z, p), maximum=maximum)


def accepted(instance: Instance, state: State, maximum: bool) -> Optimum | None:
    """The optimum at a `state` that meets the first-order conditions, unless it is spurious or no `maximum`."""
    found = Optimum(instance, state)
    if not np.isfinite(found.value):
        return None
    if instance.frame.cyclic:
        # Next to a point where the slope is infinite, rounding passes for a steady state whose price has no limit.
        (gradient,) = call(instance.program.gradient, found.x, found.p)
        sizes = np.abs(np.append(gradient, found.z[state.n :])) / found.scales.duals
        in_use = np.append(np.flatnonzero(found.x), instance.equations[found.trajectory.stocks != 0])
        if (sizes[in_use] > _PRICELESS).any():
            return None
    if maximum and not curvature(state)[0] <= TOLERANCE:
        return None
    return found


def by_newton_alone(instance: Instance, start: Trajectory, sizes: Sizes, p: Array) -> Optimum | None:
    """The optimum of a path that is close to a `start` and no worse, without IPOPT.

    A start that has no prices gets its costates. The other arguments are those of `solve_locally`.
    """
    z = instance.point(start)
    scales = instance.scales(sizes, z, p)
    if start.prices is None:
        z = Decay(instance, p, sizes, scales).with_costates(z)
    found = polish(instance, z, p, scales, sizes)
    if found and not _has_strayed(found, z[: instance.program.n], p):
        return found
    return None


def solve_locally(
    instance: Instance,
    start: Trajectory,
    sizes: Sizes,
    p: Array,
    barrier: float = 1e-2,
    *,
    patient: bool = True,
    exact: bool = True,
) -> Optimum | Attempt:
    """A local optimum of an `instance` at the parameters `p`, or the attempt that failed.

    `sizes` are the typical stocks and controls. A small `barrier` keeps IPOPT close to the `start`. A solve that is not
    `patient` gives up sooner, which suits a search that has an optimum already. Unless it is to be `exact`, the answer
    is one attempt of IPOPT, whose value is right to about eight digits.
    """
    if not exact:
        z = instance.point(start)
        options = _options(instance, barrier, patient) | {"tol": 1e-8}
        return run_in_windows(instance, z[: instance.program.n], p, instance.scales(sizes, z, p), options)
    outcome = _solve(instance, start, sizes, p, patient, _options(instance, barrier, patient))
    if isinstance(outcome, Attempt) and outcome.status in ("runaway", "limit", "infeasible") and patient:
        # Along a straight piece, such as a hockey stick's, Newton's step leaps far past the next corner.
        cautious = _options(instance, barrier, False) | {"theta_max_fact": _LARGEST_VIOLATION}
        if isinstance(found := _solve(instance, start, sizes, p, False, cautious), Optimum):
            return found
    return outcome


def _options(instance: Instance, barrier: float, patient: bool) -> dict[str, float]:
    """IPOPT's options for a local solve."""
    options = dict.fromkeys(("mu_init", "bound_push", "bound_frac"), barrier)
    options |= {"tol": _TOLERANCE, "max_iter": 100, "diverging_iterates_tol": 1e7}
    if patient:
        options["max_iter"] = 200 if instance.frame.cyclic else int(np.clip(_STEPS // instance.program.n, 300, 1000))
    # The problem is scaled already, and the linear solver's own scaling would double its time.
    options |= {"mumps_permuting_scaling": 0, "mumps_scaling": 0}
    if len(instance.sums):
        # Order 6 is QAMD, which sets wide rows aside. Such problems are large, so IPOPT refines a step and takes more
        # memory only where it must.
        options |= {"mumps_pivot_order": 6, "min_refinement_steps": 0, "mumps_mem_percent": 100}
    return options


def _solve(
    instance: Instance, start: Trajectory, sizes: Sizes, p: Array, patient: bool, options: dict[str, float]
) -> Optimum | Attempt:
    """Run IPOPT until its answer is confirmed: again with new scales, new fixed points or a finer tolerance."""
    n = instance.program.n
    z = instance.point(start)
    p = p.copy()
    scales = instance.scales(sizes, z, p)
    given = slice(instance.program.fixed_point_count if instance.at_fixed_point else 0)
    p[given] = instance.fixed_points(z[:n], p)[given]
    rounds = 4
    if patient:
        rounds = 40 if instance.frame.problem.regime.given else 10
    escapes: list[float] = []  # The objective, each time that the variables ran away.
    for _ in range(rounds):
        attempt = run_in_windows(instance, z[:n], p, scales, options)
        x = attempt.x
        if np.max(np.abs(x) / scales.levels[:n], initial=0) > _RUNAWAY:
            escapes.append(instance.program.objective(x, p))
            if len(escapes) == _ESCAPES:
                # A stock can also run away where it does no harm, or towards a gain that has a limit.
                first, second = np.diff(escapes)
                is_unbounded = second > 0.1 * max(first, abs(escapes[0]) / 100) and _is_feasible(instance, x, p, sizes)
                return replace(attempt, status="unbounded" if is_unbounded else "runaway")
            z[:n] = x
            scales = instance.scales(sizes, x, p)
            p[given] = instance.fixed_points(x, p)[given]
            continue
        if attempt.status == "infeasible" or not np.isfinite(x).all():
            return attempt
        z = np.append(x, attempt.duals[n:])
        if escapes:
            nearer = instance.scales(sizes, x, p)
            if (nearer.levels < SMALL * scales.levels).any():
                # The scales of the far-off point would hide any error in this one.
                scales = nearer
                continue

        has_converged = attempt.status == "optimal"
        if has_converged or patient or instance.frame.cyclic:
            found = polish(instance, z, p, scales, sizes)
        else:
            # Where IPOPT lost its way, decaying stocks are worth mending only for a search that has nothing else.
            found = refine(instance, z, p, scales)
        if found and not (has_converged and _has_strayed(found, x, p)):
            return replace(found, attempt=attempt)
        if not has_converged:
            return attempt

        moved = (p[given] + instance.fixed_points(x, p)[given]) / 2
        if np.allclose(moved, p[given], rtol=1e-4, atol=0) or not _has_fixed_points(instance):
            if options["tol"] < _TOLERANCE:
                break
            # This is a saddle, or its active set was not yet clear. So step aside, and solve more finely.
            room = ((bound[:n] - x) / 2 for bound in instance.bounds(p))
            z[:n] += np.clip(1e-3 * scales.levels[:n] * np.random.default_rng(0).uniform(-1, 1, n), *room)
            options["tol"] = 1e-12
        p[given] = moved
    if escapes and not _is_feasible(instance, x, p, sizes):
        return replace(attempt, status="runaway")
    return replace(attempt, status="unconfirmed", message="its answer does not pass the optimality conditions")


def polish(
    instance: Instance, z: Array, p: Array, scales: Scales, sizes: Sizes, known: int = 0, *, maximum: bool = True
) -> Optimum | None:
    """As `refine`, but a stock far below its typical size is measured by its own size.

    Measured by the typical `sizes`, any error in such a stock would pass. The first `known` years of a path are exact
    already.
    """
    confirm = partial(refine, instance, maximum=maximum)
    if instance.frame.cyclic:
        found = confirm(z, p, scales)
        if found and 0 < (share := np.max(np.abs(found.trajectory.stocks) / sizes.stocks)) < SMALL:
            return confirm(found.z, p, instance.scales(Sizes(share * sizes.stocks, share * sizes.controls), found.x, p))
        return found
    decay = Decay(instance, p, sizes, scales)
    rough = None
    if not (known and decay.is_present(z)):
        rough = confirm(decay.moderated(z), p, scales)
        if not decay.small(z)[1:].any() or (rough and not decay.is_present(rough.z)):
            return rough
    decay.keep_defined()
    for start in decay.starts(rough.z if rough else z, known):
        # A point counts only if it meets the conditions by its own scales, and not just by those of its start.
        near = refine(decay.instance, start, p, decay.scales(start), maximum=False)
        if found := near and refine(decay.instance, near.z, p, decay.scales(near.z), maximum=maximum):
            return found
    # By the typical scales the optimum is exact but for the stocks that are too small to count.
    return confirm(z, p, scales) if known and not rough else rough


def _has_strayed(found: Optimum, x: Array, p: Array) -> bool:
    """Whether Newton's method has left IPOPT's optimum `x` for a worse one, as it can along a flat direction."""
    instance = found.instance
    if _has_fixed_points(instance):
        # The objective does not rank fixed points. Only a fall into extinction counts as straying.
        stocks = instance.stocks
        return np.abs(x[stocks] / found.scales.levels[stocks]).max() > SMALL and not found.x[stocks].any()
    before = instance.program.objective(x, p)
    size = at_stake(before, found.scales.gain * instance.weights.max(), instance.frame.years)
    return instance.program.objective(found.x, p) < before - 100 * BETTER * size


def _has_fixed_points(instance: Instance) -> bool:
    problem = instance.frame.problem
    return bool(problem.regime.given or (instance.frame.cyclic and problem.delta))


def _is_feasible(instance: Instance, x: Array, p: Array, sizes: Sizes) -> bool:
    low, high = instance.bounds(p)
    levels = instance.program.levels(x, p)
    margin = 1e-6 * instance.scales(sizes, x, p).levels
    return bool(((low - margin <= levels) & (levels <= high + margin)).all())
