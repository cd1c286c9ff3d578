"""From a plan on a coarse mesh to the answer of continuous time.

The mesh is refined until the present value, the stocks, the prices, the controls and the times of the switches stop
moving. The result states their last move as its error. That is the error of the mesh before, which is larger.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from harvestopt.continuous.junctions import FAINT, IDLE, Arc, Junction, arcs_of, convex_switches, junctions_of
from harvestopt.continuous.local_solve import solved_on
from harvestopt.continuous.mesh import finer, has_cusp, has_lump, noise, stretched
from harvestopt.continuous.piecewise import Priced, Side
from harvestopt.continuous.plan import MeshPlan
from harvestopt.continuous.radau import NODES
from harvestopt.errors import SolveError
from harvestopt.model.problem import uses_time
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.record import MeshError, Switch
from harvestopt.progress import report

AIM = MeshError(value=1e-6, stocks=1e-5, prices=1e-5, controls=1e-4, switches=1e-4)
"""The moves at which the refinement stops. That of the switches is in units of the task's pace."""
ROUGH = MeshError(value=1e-5, stocks=1e-2, prices=np.inf, controls=np.inf, switches=np.inf)
"""Enough to rank plans, and to tell where they lead."""
_ACCEPTED = 10
"""If no finer mesh can be solved, an error of so many times the aim will do."""
_FIRST_ERROR = 3e-5
"""The first finer mesh aims at this error in each element, and each later one at a tenth of the last."""
_ROUNDS = 14
_MOST_VARIABLES = 100_000
_MOST_ELEMENTS = 8000
_PROBES = 60


@dataclass(frozen=True, eq=False)
class Refined:
    """A `plan`, the one on the mesh `before` its own, and the number of `rounds` in which its mesh was refined."""

    plan: MeshPlan
    before: "Refined | None" = None
    rounds: int = 0

    @cached_property
    def arcs(self) -> list[Arc]:
        """The runs of elements with one active set."""
        return arcs_of(self.plan)

    @cached_property
    def junctions(self) -> list[Junction]:
        """Where one arc gives way to the next."""
        return junctions_of(self.plan, self.arcs)

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        """Each time within the reported ones at which a control reaches or leaves a bound."""
        task = self.plan.task
        words: dict[int, Any] = {-1: "lower", 0: "interior", 1: "upper"}
        found: list[Switch] = []
        for j, name in enumerate(task.problem.choices):
            for each in self.junctions:
                before, after = each.before.sides[j], each.after.sides[j]
                if before != after and IDLE not in (before, after) and each.time < task.years:
                    switch = Switch(name, each.time, words[before], words[after])
                    if found and _is_overshoot(found[-1], switch, task.pace):
                        found[-1] = found[-1]._replace(after=switch.after)
                    else:
                        found.append(switch)
        return tuple(sorted(found, key=lambda switch: switch.time))

    def at(self, times: Array, side: Side = "right") -> Priced:
        """The trajectory at some `times`, on one `side` of a jump. A price that is not determined is NaN."""
        plan = self.plan
        path = plan.path
        own = path(times, side)
        elements = path.elements_of(times, side)
        n = own.stocks.shape[1]
        low, high = (
            np.concatenate(plan.by_node(bound[plan.optimum.instance.controls]), axis=2)[elements]
            for bound in (plan.optimum.state.conditions.low, plan.optimum.state.conditions.high)
        )
        # A bound that is the same at all nodes holds between them too.
        values = np.hstack([own.stocks, own.controls]).clip(
            np.where(np.ptp(np.nan_to_num(low), axis=1), -np.inf, low[:, 0]),
            np.where(np.ptp(np.nan_to_num(high), axis=1), np.inf, high[:, 0]),
        )
        is_unknown = plan.loose | np.hstack([has_cusp(plan), has_lump(plan)])
        prices = np.where(is_unknown[elements], np.nan, np.hstack([own.prices, own.rule_prices]))
        return Priced(values[:, :n], values[:, n:], prices=prices[:, :n], rule_prices=prices[:, n:])

    def start(self, times: Array) -> Priced:
        """The trajectory at some `times` as a start for another mesh. Each arc's controls last up to its junctions."""
        path = self.plan.path
        own = path(times)
        for each in self.junctions:
            low, high = path.edges[[each.before.last, each.after.first]]
            own.controls[(low < times) & (times <= each.time)] = path.controls[each.before.last - 1, -1]
            own.controls[(each.time < times) & (times <= high)] = path.controls[each.after.first, 0]
        return own

    def is_inside_arc(self, times: Array) -> Mask:
        """Which `times` are not next to a junction."""
        is_inside = np.ones(len(times), dtype=bool)
        for each in self.junctions:
            low, high = self.plan.edges[[each.before.last - 1, each.after.first + 1]]
            is_inside &= (times <= low) | (times >= high)
        return is_inside

    def is_clear(self, times: Array) -> Mask:
        """Which `times` are neither next to a junction, nor on an element so narrow that rounding moves a control."""
        is_wide = noise(self.plan)[self.plan.path.elements_of(times)] < 1e-6
        return (is_wide | (times == 0)) & self.is_inside_arc(times)

    @cached_property
    def error(self) -> MeshError:
        """How far the figures have moved from the mesh before."""
        if not self.before:
            return MeshError(*[np.inf] * 5)
        return movement(self.before, self)

    @cached_property
    def chatters(self) -> bool:
        """Whether the controls switch to and fro to avoid the values in between, so that faster would be better."""
        plan = self.plan
        # Seasons switch a control for ever, but not at one element in four.
        return convex_switches(plan) > max(8, uses_time(plan.task.problem) * (plan.weights > FAINT).sum() / 4)

    def meets(self, aim: MeshError, factor: float = 1) -> bool:
        """Whether the error is within some `factor` times an `aim`."""
        limits = aim._replace(switches=aim.switches * self.plan.task.pace)
        return bool((np.array(self.error) <= factor * np.array(limits)).all())


def _is_overshoot(one: Switch, other: Switch, pace: float) -> bool:
    """Whether `one` switch to the opposite bound and an `other` right after it only make up for a mesh's error.

    A rapid approach that misses a singular arc by a hair loses next to nothing, and then has to come back.
    """
    is_brief = one.control == other.control and other.time - one.time < _ACCEPTED * AIM.switches * pace
    return is_brief and other.after == "interior" and "interior" not in (one.before, one.after)


@np.errstate(all="ignore")
def movement(coarse: Refined, fine: Refined) -> MeshError:
    """How far the figures of the reported time differ between a `coarse` and a `fine` solution."""
    plan = fine.plan
    task = plan.task
    probes = np.linspace(0, task.years, _PROBES)
    edges = coarse.plan.edges[: coarse.plan.reported + 1]
    probes = np.concatenate([probes, edges[:-1] + 0.4 * np.diff(edges)])
    # Between the two times of one junction the solutions differ by a whole jump.
    is_inside = coarse.is_inside_arc(probes) & fine.is_inside_arc(probes)
    is_clear = coarse.is_clear(probes) & fine.is_clear(probes)
    old, new = (solution.at(probes) for solution in (coarse, fine))
    elements = plan.path.elements_of(probes)
    stocks, controls, capital, _ = (level[elements] for level in plan.levels)

    def largest(before: Array, after: Array, levels: Array, kept: Mask) -> float:
        gaps = np.abs(after - before) / np.maximum(np.abs(after), 0.1 * levels)
        return float(np.nan_to_num(gaps[kept]).max(initial=0))

    # An arc that ends within the aim of the start is found on some meshes only.
    was, now = ([each for each in own.switches if each.time > AIM.switches * task.pace] for own in (coarse, fine))
    switches = np.inf
    if [each._replace(time=0) for each in was] == [each._replace(time=0) for each in now]:
        switches = max((abs(one.time - other.time) for one, other in zip(was, now, strict=True)), default=0.0)
    for each in fine.junctions:
        if each.is_bang_bang and each.time < task.years:
            # A switch may lie anywhere before the first node of the element beside it.
            switches = max(switches, float(NODES[0] * plan.path.widths[each.after.first]))
    return MeshError(
        value=abs(plan.value - coarse.plan.value) / plan.stake,
        stocks=largest(old.stocks, new.stocks, stocks, np.ones_like(is_clear)),
        prices=largest(old.prices, new.prices, capital / stocks, is_inside),
        controls=largest(old.controls, new.controls, 10 * controls, is_clear),
        switches=switches,
    )


def on_mesh(solution: Refined, edges: Array) -> Refined | None:
    """A `solution` solved again on the mesh with these `edges`, if that can be done."""
    plan = solution.plan
    report(f"solving on {len(edges) - 1:,} elements")
    outcome = solved_on(plan.task, edges, solution.start, plan.terminal, 1e-6)
    if isinstance(outcome, Attempt):
        return None
    return Refined(outcome, replace(solution, before=None), solution.rounds + 1)


def aligned(solution: Refined, tolerance: float = 1e-3, rounds: int = 2) -> Refined:
    """A `solution` whose junctions are edges of its mesh, to some `tolerance` as a share of an element.

    The mesh keeps its number of elements, and is moved in at most so many `rounds`.
    """
    for _ in range(rounds * bool(solution.junctions)):
        plan = solution.plan
        edges = stretched(plan.edges, plan.task, solution.junctions)
        if (np.abs(edges - plan.edges)[1:] < tolerance * plan.path.widths).all():
            break
        found = on_mesh(solution, edges)
        if not (found and found.junctions):
            break
        solution = replace(solution, plan=found.plan)
    return solution


def refined(solution: Refined, aim: MeshError) -> Refined:
    """A `solution` on a mesh that is fine enough for an `aim`, or on the finest that could be solved."""
    plan = solution.plan
    most = min(_MOST_ELEMENTS, _MOST_VARIABLES * len(plan.edges) // plan.optimum.instance.program.n)
    for _ in range(_ROUNDS):
        if solution.meets(aim) or solution.chatters:
            break
        edges = finer(solution.plan, solution.arcs, solution.junctions, _FIRST_ERROR / 10**solution.rounds)
        if len(edges) > most or not (found := on_mesh(solution, edges)):
            break
        solution = aligned(found)
    return solution


def converged(solution: Refined) -> Refined:
    """A `solution` as accurate as a result must be. Raises SolveError if continuous time has no such limit."""
    first = solution.plan
    solution = refined(solution, AIM)
    if solution.meets(AIM, _ACCEPTED):
        return solution
    plan = solution.plan
    problem = plan.task.asked
    peaks, earlier = (np.abs(each.path.controls[: each.reported]).max(axis=(0, 1)) for each in (plan, first))
    for j in np.flatnonzero(peaks > np.minimum(10 * earlier, 1e3 * plan.task.sizes.controls)):
        time = plan.edges[np.abs(plan.path.controls[: plan.reported, :, j]).max(axis=1).argmax()]
        name = plan.task.problem.choices[j]
        raise SolveError(
            f"{problem.title}: {name} grows without limit at time {time:.3g} as the mesh gets finer. The best plan "
            f"would move the stocks in an instant, which no rate can. Give {name} a bound, or a rising marginal cost."
        )
    if solution.chatters:
        raise SolveError(
            f"{problem.title}: the gain is convex in a control, which would have to switch ever faster, so that no "
            "plan is the best. Check the gain, or state the model with model.next, whose steps set the pace."
        )
    raise SolveError(
        f"{problem.title}: the plan still changes on the finest mesh that could be solved, of {len(plan.edges) - 1:,} "
        "elements, so that it is not known in continuous time. The usual cause is a control whose cost is linear and "
        "whose bound is far above its usual level. Lower that bound, or add a small quadratic cost."
    )
