"""From one start to one verified optimum on a given mesh.

IPOPT finds the optimum and Newton's method makes it exact, as for a yearly path. A start that has prices, such as the
plan of a coarser mesh, goes to Newton's method first.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from harvestopt.continuous.collocation import collocated
from harvestopt.continuous.levels import measured
from harvestopt.continuous.piecewise import Start, continued, linear
from harvestopt.continuous.plan import Levels, MeshPlan, Task, by_node, running, within
from harvestopt.continuous.radau import ORDER, WEIGHTS, node_times
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.model.structure import Structure
from harvestopt.model.switches import switches
from harvestopt.numerics.compiled import Array, Mask, call, pattern
from harvestopt.numerics.kkt.central_path import along_central_path
from harvestopt.numerics.kkt.multipliers import Multipliers
from harvestopt.numerics.kkt.newton import ascend
from harvestopt.numerics.solvers.request import Attempt, Scales
from harvestopt.paths.formulation.concrete import Frame
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, accepted, refine
from harvestopt.paths.optimization.terminal import TerminalCondition
from harvestopt.paths.optimization.windows import run_in_windows

_DAMPING = 2.0
"""The penalty is so many times H_ux/f_u, of which a half would just make up for the quadrature."""
_OPTIONS = {"max_iter": 300, "diverging_iterates_tol": 1e9, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
_ASCENTS = 3
_RESCALINGS = 3
_ROUNDS = 12
"""The most runs of IPOPT for one start, where the regime takes something as given."""


@dataclass(frozen=True, eq=False)
class Unsolved(Attempt):
    """An attempt that failed, and a better start if it has shown one."""

    restart: Start | None


class _Prepared(NamedTuple):
    """An instance with its start z and its parameters p."""

    instance: Instance
    z: Array
    p: Array
    scales: Scales
    levels: Levels


def frame_of(task: Task, edges: Array, damping: Array) -> Frame:
    """The yearly frame that stands for a `task` on the mesh with these `edges`, with some `damping`."""
    final = int(np.searchsorted(edges, task.years)) if task.problem.final_rules else None
    problem = collocated(task.asked, edges, damping)
    return Frame(problem, len(edges) - 1, "valued" if task.is_endless else "free", final)


def _instance(task: Task, edges: Array, damping: Array) -> Instance:
    frame = frame_of(task, edges, damping)
    settings = task.settings
    kind = (
        Structure.of(task.asked),
        switches(task.asked),
        frame.end,
        tuple(rule.years for rule in frame.problem.rules),
        tuple(len(series) > 1 for series in frame.problem.values.values()),
        (settings.route, settings.log, *settings.options.items()),
    )
    return task.compiled.instance(kind, frame, settings)


def parameters(instance: Instance, task: Task, terminal: Optimum | None) -> Array:
    """The parameters of an `instance` of a `task`, whose end is valued by a `terminal` steady state if there is one."""
    p = instance.p.copy()
    if terminal:
        values = TerminalCondition(terminal).end_values(0)
        values["end_worth"] = np.array([terminal.value / (task.problem.delta or np.inf)])
        for name, numbers in values.items():
            p[instance.end_places(name)] = numbers
    return p


def sampled(task: Task, edges: Array, start: Start) -> Trajectory:
    """A `start` as a trajectory of the yearly problem that stands for a `task` on the mesh with these `edges`."""
    count = len(edges) - 1
    inner = start(node_times(edges).ravel())
    outer = start(edges)
    stocks = np.vstack([list(task.problem.initial.values()), inner.stocks[ORDER - 1 :: ORDER]])
    controls = np.hstack([inner.stocks, inner.controls]).reshape(count, -1)
    if inner.prices is None or inner.rule_prices is None:
        return Trajectory(stocks, controls)
    widths = np.diff(edges).repeat(ORDER)[:, None]
    duals = np.hstack([inner.prices, inner.rule_prices * widths]) * (WEIGHTS * within(task.problem, edges)).reshape(
        -1, 1
    )
    duals = np.hstack([duals.reshape(count, -1), np.zeros((count, len(task.problem.final_rules)))])
    return Trajectory(stocks, controls, outer.prices, duals)


@np.errstate(all="ignore")
def _damping(instance: Instance, task: Task, z: Array, p: Array, stocks: Array) -> Array:
    """The weights of the penalty in a `task`'s `instance`, by element and stock. The `stocks` have these levels.

    A control that varies within an element gains ½·H_ux·f_u times the square of that variation from the quadrature
    alone. Where that is above 0, the penalty takes it away several times over. It is measured at the point `z`.
    """
    from scipy.sparse import csr_array

    program = instance.program
    x, duals = np.split(z, [program.n])
    (curvatures,) = call(program.hessian, x, p, 1.0, duals * instance.weights[program.n :])
    hessian = csr_array((np.nan_to_num(curvatures), pattern(program.hessian.sparsity_out(0))), shape=(program.n,) * 2)
    jacobian = csr_array((program.slopes(x, p)[1], program.jacobian_pattern), shape=(program.m, program.n))
    nodes, controls = (part[:, 1] for part in by_node(instance.controls, task.problem))
    equations = by_node(running(instance.rules, task.problem), task.problem)[0][:, 1] - program.n
    damping = np.zeros_like(stocks)
    for places in controls.T:
        columns = places.repeat(stocks.shape[1])
        crossed = hessian[nodes.ravel(), columns].reshape(stocks.shape) / instance.weights[nodes] / WEIGHTS[1]
        effects = -jacobian[equations.ravel(), columns].reshape(stocks.shape)
        gain = (crossed * effects).sum(axis=1).clip(0) / (((effects / stocks) ** 2).sum(axis=1) + 1e-300)
        damping += _DAMPING * gain[:, None] * (effects != 0) / stocks**2
    return np.nan_to_num(damping, posinf=0)


def _prepared(task: Task, edges: Array, start: Trajectory, terminal: Optimum | None) -> _Prepared:
    """The problem of a `task` on the mesh with these `edges` and a `terminal` state, ready to solve from a `start`."""
    instance = _instance(task, edges, np.zeros(start.stocks[1:].shape))
    p = parameters(instance, task, terminal)
    given = slice(instance.program.fixed_point_count)
    n = instance.program.n
    z = instance.point(start)
    z[:n] = z[:n].clip(*(bound[:n] for bound in instance.bounds(p)))
    p[given] = held = instance.fixed_points(z[:n], p)
    scales, levels, has_vanished = measured(instance, task, edges, z, p)
    if (damping := _damping(instance, task, z, p, levels.stocks)).any():
        instance = _instance(task, edges, damping)
        p = parameters(instance, task, terminal)
        p[given] = held
    if has_vanished.any():
        instance = _without_vanished(instance, task, has_vanished, z)
    if task.is_endless and not terminal and task.stays_positive.any():
        # With nothing paid for the last stocks, the share that is harvested in the last instant would have no limit.
        instance = copy(instance)
        instance.floors = np.full(len(z), -np.inf)
        last = by_node(instance.controls, task.problem)[0][-1, -1]
        instance.floors[last] = np.where(task.stays_positive, 1e-3 * z[instance.stocks[-2]], -np.inf)
    return _Prepared(instance, z, p, scales, levels)


def _without_vanished(instance: Instance, task: Task, has_vanished: Mask, z: Array) -> Instance:
    """An `instance` of a `task` in which nothing hangs on a stock where it `has_vanished`.

    Its bound is redundant, and would only hold up the nodes of a wide element. A control that acts on nothing else
    keeps the last value that it has at the point `z` before then, and is put to that value in `z`.
    """
    stocks, controls = by_node(instance.controls, task.problem)
    twin = copy(instance)
    twin.own_bounds = np.full((2, len(z)), np.nan)
    twin.own_bounds[0, stocks.swapaxes(1, 2)[has_vanished]] = -np.inf
    idle = task.idle(has_vanished) & np.any(has_vanished, axis=1, keepdims=True)
    for places, is_idle in zip(controls.T, idle.T, strict=True):
        held = places[:, is_idle]
        twin.own_bounds[:, held] = z[held] = z[places[0, max(is_idle.argmax() - 1, 0)]]
    return twin


def solved_on(
    task: Task, edges: Array, start: Start, terminal: Optimum | None, barrier: float = 1e-4
) -> MeshPlan | Attempt:
    """A local optimum of a `task` on the mesh with these `edges`, or the attempt that failed.

    The `terminal` steady state values the end of an endless plan. A small `barrier` keeps IPOPT close to the `start`.
    """
    trajectory = sampled(task, edges, start)
    has_prices = trajectory.prices is not None
    posed = _prepared(task, edges, trajectory, terminal)
    outcome = (has_prices and confirmed(*posed[:-1])) or by_ipopt(*posed, barrier)
    if isinstance(outcome, Attempt):
        return Unsolved(
            **vars(outcome), restart=_restart(task, edges, outcome.x[posed.instance.controls], posed.levels)
        )
    # A point counts only if it meets the conditions by its own levels, and not just by those of its start.
    for _ in range(_RESCALINGS):
        own = _prepared(task, edges, outcome.trajectory, terminal)
        if has_prices and np.abs(np.log(np.column_stack(own.levels) / np.column_stack(posed.levels))).max() < 1:
            break
        first = outcome
        posed = own
        has_prices = True
        outcome = confirmed(*posed[:-1]) or by_ipopt(*posed, 1e-6)
        if isinstance(outcome, Attempt):
            return Unsolved(**vars(outcome), restart=_before_vanishing(task, edges, first))
    return planned(task, edges, outcome, posed.levels, terminal)


def _restart(task: Task, edges: Array, nodes: Array, levels: Levels) -> Start | None:
    """A start from the `nodes` of a failed solve, if a stock has left its `levels` so far that IPOPT lost sight of it.

    The part that IPOPT could see is kept, and goes on with its own trends.
    """
    stocks, _ = by_node(nodes, task.problem)
    with np.errstate(all="ignore"):
        decades = np.log10(np.abs(stocks).max(axis=1) / levels.stocks)
    is_lost = ((decades > 4) | ((decades < -4) & ~task.can_vanish)).any(axis=1)
    lost = int(np.logical_and.accumulate(is_lost[::-1])[::-1].argmax())
    if lost < ORDER or not np.isfinite(nodes).all():
        return None
    return continued(_through(task, edges, nodes), edges[lost - 1])


def _before_vanishing(task: Task, edges: Array, optimum: Optimum) -> Start | None:
    """A start that goes on with the trends of an `optimum` from where it took a stock to have vanished, if it did."""
    places = optimum.instance.controls
    is_gone = np.isinf(optimum.state.conditions.low[by_node(places, task.problem)[0]]) & task.can_vanish
    first = int(is_gone.any(axis=(1, 2)).argmax())
    return continued(_through(task, edges, optimum.x[places]), edges[first - 1]) if first > 1 else None


def _through(task: Task, edges: Array, nodes: Array) -> Start:
    """The start that joins the stocks and the controls at the `nodes` of a mesh with these `edges`."""
    return linear(node_times(edges).ravel(), Trajectory(*map(np.vstack, by_node(nodes, task.problem))))


def confirmed(instance: Instance, z: Array, p: Array, scales: Scales) -> Optimum | None:
    """The optimum close to `z`, by Newton's method: with an active set, or else along the central path."""
    if found := refine(instance, z, p, scales):
        return found
    conditions = instance.conditions(p, scales)
    if state := along_central_path(conditions, z):
        return accepted(instance, state, maximum=True)
    # Where the gain is slightly convex in a control, as beside a switch, Newton's step leads away from its best bound.
    for _ in range(_ASCENTS):
        z = ascend(conditions, z[None])[0]
        if found := refine(instance, z, p, scales):
            return found
    return None


def planned(task: Task, edges: Array, optimum: Optimum, levels: Levels, terminal: Optimum | None) -> MeshPlan:
    """The plan of an `optimum`. Duals that are not unique, as on an empty stock, are put as near to 0 as can be."""
    multipliers = Multipliers(optimum.state)
    is_loose = np.isin(np.arange(len(optimum.z) + 1), multipliers.loose)
    if len(multipliers.loose):
        z = multipliers.lowest(np.sign(optimum.z))
        optimum = replace(optimum, state=optimum.state.conditions.at(z))
    loose = is_loose[running(optimum.instance.rules, task.problem)].reshape(len(edges) - 1, ORDER, -1).any(axis=1)
    if len(task.can_vanish) == 1 and not task.can_vanish[0]:
        # With one stock no price holds another up, so that the lowest are the gains from a little more.
        loose[:] = False
    # The controls that act on a stock which has vanished are not determined, and so neither is its price.
    if task.problem.choices:
        nodes = by_node(optimum.instance.controls, task.problem)[0][:, 0]
        loose[:, : nodes.shape[1]] |= np.isinf(optimum.state.conditions.low[nodes]) & task.can_vanish
    return MeshPlan(task, edges, optimum, levels, terminal, loose)


def by_ipopt(
    instance: Instance, z: Array, p: Array, scales: Scales, levels: Levels, barrier: float
) -> Optimum | Attempt:
    """Run IPOPT until Newton's method confirms its answer: again with a finer tolerance, or with new fixed points."""
    n = instance.program.n
    x = z[:n]
    if not np.isfinite(levels.money).all():
        return Attempt("runaway", "its figures overflow", x, z[n:])
    p = p.copy()
    given = slice(instance.program.fixed_point_count if instance.at_fixed_point else 0)
    options = _OPTIONS | dict.fromkeys(("mu_init", "bound_push", "bound_frac"), barrier)
    for tolerance in [1e-9] * _ROUNDS if given.stop else (1e-9, 1e-12):
        attempt = run_in_windows(instance, x, p, scales, options | {"tol": tolerance}, levels.money / scales.gain)
        x = attempt.x
        if attempt.status in ("infeasible", "unbounded") or not np.isfinite(x).all():
            return attempt
        if found := confirmed(instance, np.append(x, attempt.duals[n:]), p, scales):
            return replace(found, attempt=attempt)
        if attempt.status != "optimal":
            return attempt
        p[given] = (p[given] + instance.fixed_points(x, p)[given]) / 2
    return replace(attempt, status="unconfirmed", message="its answer does not pass the optimality conditions")
