"""The steady state as a parametric program: its local optima at many points at once, by Newton's method."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from math import inf
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.analysis.sweeps.records import INITIAL, SweepRequest
from harvestopt.analysis.sweeps.studies import Studies
from harvestopt.dynamics.conservation import conserved_totals
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError
from harvestopt.model.records import Problem
from harvestopt.model.switches import switches
from harvestopt.model.totals import Total
from harvestopt.numerics.compiled import Array, Indices, Mask, call
from harvestopt.numerics.kkt.curvature import TOLERANCE, attracts, curvature
from harvestopt.numerics.kkt.newton import newton
from harvestopt.numerics.kkt.system import Conditions, State
from harvestopt.numerics.solvers.request import Scales
from harvestopt.numerics.solvers.translate import translate
from harvestopt.paths.formulation.concrete import Frame, formulate
from harvestopt.paths.formulation.totals import places, total_values
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.multistart import ranking

_REMEMBERED = 20_000
"""The most points whose conserved totals are kept: those of a few chunks."""


@dataclass(frozen=True, eq=False)
class Optima:
    """One row for each optimum, or for each start from which one is sought."""

    at: Indices
    """The number of its point."""
    z: Array
    levels: Array
    gain: Array
    value: Array
    active: Any
    """A hash of the active set."""
    chosen: Mask
    """Whether it is the one to report; for a start, whether it comes from such a one."""

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: Any) -> "Optima":
        return Optima(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "Optima") -> "Optima":
        return Optima(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def copied(self, sources: Indices, targets: Indices) -> "Optima":
        """The optima of each source, as starts at its target."""
        order = np.argsort(self.at, kind="stable")
        first, last = (np.searchsorted(self.at[order], sources, side) for side in ("left", "right"))
        counts = last - first
        rows = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return replace(self[order[rows]], at=np.repeat(targets, counts))

    def unchosen(self, points: Indices) -> "Optima":
        """The same, with no choice made at some points."""
        return replace(self, chosen=self.chosen & ~np.isin(self.at, points))

    def besides(self, known: "Optima") -> "Optima":
        """The distinct ones that are not yet `known`."""
        both = known + self
        kept = ranking(both.at, both.value, both.gain, np.append(np.full(len(known), -1), ~self.chosen))
        return both[kept[kept >= len(known)]]

    def distinct(self) -> "Optima":
        """By point, with the best first. Of those with one value, a chosen one is kept."""
        return self[ranking(self.at, self.value, self.gain, ~self.chosen)]


class ParametricProgram:
    """One compiled steady state, at any values of the varied parameters."""

    def __init__(self, request: SweepRequest) -> None:
        self.request, self.study = request, Studies(request)
        names, first = request.design.names, request.design.points(np.zeros(1, dtype=np.intp))[0]
        self.base = self.study(first)
        self.instance, spec = self._for_all_points(), self.base.problem.spec
        self.has_choice = bool(self.base.transition.k)
        parameters = list(spec.parameters.values())
        derived = [(each.symbol, each.value) for each in parameters if not isinstance(each.value, int | float | tuple)]
        plain = [each for each in parameters if isinstance(each.value, int | float | tuple)]
        outputs = [[each.symbol for each in parameters], [spec.discount]]
        resolved = translate(outputs, (), [each.symbol for each in plain], derived)
        self._resolve = ca.Function("resolve", [resolved.p], [ca.densify(part) for part in resolved.parts])
        self._plain = np.array([self.base.problem.values[each.name][-1] for each in plain])
        self._given = [j for j, name in enumerate(names) if name in spec.parameters]
        self._varied = [[each.name for each in plain].index(names[j]) for j in self._given]
        """The columns of a point that are parameters, and their places among the plain ones."""
        bounds = [each.bounds for each in parameters]
        self._low = np.array([-inf if low is None else low for low, _ in bounds])
        self._high = np.array([inf if high is None else high for _, high in bounds])
        self._slots = self.instance.program.index(map(self.instance.model.component, spec.parameters))
        self._total_slots = self.instance.program.index(each for each, _ in total_values(self.instance.own, (), 0))
        self._totals: dict[bytes, list[float]] = {}
        self._hash = np.random.default_rng(0).integers(2**40, size=(2, len(self.instance.order)))
        self.none = self.gathered(0, [])

    def _for_all_points(self) -> Instance:
        """An instance with room for the totals and the switches that some values of a parameter bring, such as 0."""
        design, base = self.request.design, self.base
        ends = design.points(np.array([0, len(design) - 1]))
        points = [
            np.where(np.arange(len(end)) == j, value, end)
            for j, axis in enumerate(design.axes)
            for value in {axis.min(), axis.max(), *axis[(axis == 0) | (axis == 1)].tolist()}
            for end in ends
        ]
        totals, names = list(base.totals), switches(base.problem)
        for point in np.unique(points, axis=0):
            with suppress(InputError):
                problem = self.study.problem(point)
                totals, names = [*totals, *self._totals_of(problem)], names | switches(problem)
        if places(totals) == places(base.totals) and names == switches(base.problem):
            return base.cycle(1)
        frame = Frame(base.problem, 1, "cycle", totals=tuple(totals), switches=names)
        return Instance.of(formulate(frame), base.settings).retuned(base.problem, base.totals)

    def _totals_of(self, problem: Problem) -> tuple[Total, ...]:
        totals = conserved_totals(self.base.transition.retuned(problem), self.base.sizes)
        return tuple(total for total in totals if not np.isnan(total.amount))

    def _total_values(self, point: Array) -> list[float]:
        """The values at a point of the instance's Params for conserved totals."""
        key = point.tobytes()
        if key not in self._totals:
            if len(self._totals) > _REMEMBERED:
                self._totals.clear()
            problem = self.base.problem
            with suppress(InputError):
                problem = self.study.problem(point)
            pairs = total_values(self.instance.own, self._totals_of(problem), problem.delta)
            self._totals[key] = [number for _, number in pairs]
        return self._totals[key]

    def _retuned(self, point: Array) -> Instance:
        problem = self.study.problem(point)
        return self.instance.retuned(problem, self._totals_of(problem) if len(self._total_slots) else ())

    def parameters(self, points: Array) -> tuple[Array, Array]:
        """Every parameter in the long run, and the discount rate."""
        plain = np.tile(self._plain[:, None], len(points)).T
        plain[:, self._varied] = points[:, self._given]
        values, delta = call(self._resolve, plain)
        return values, delta[:, 0]

    def is_valid(self, points: Array) -> Mask:
        values, delta = self.parameters(points)
        within = (self._low <= values) & (values <= self._high) & np.isfinite(values)
        valid = within.all(axis=1) & (delta >= 0)
        if len(self._given) < points.shape[1]:
            low, high = self.base.transition.stock_bounds(values)
            for j, name in enumerate(self.request.design.names):
                if name.endswith(INITIAL):
                    i = list(self.base.problem.initial).index(name.removesuffix(INITIAL))
                    valid &= (low[:, i] <= points[:, j]) & (points[:, j] <= high[:, i])
        return np.asarray(valid)

    def is_history_dependent(self, points: Array) -> Mask:
        """Where the way from the initial stocks picks the state, and not the yearly gain."""
        return np.asarray((self.parameters(points)[1] > 0) | (not self.has_choice))

    def conditions(self, points: Array, optima: Optima) -> Conditions:
        p, used = np.tile(self.instance.p[:, None], len(optima)).T, self._slots >= 0
        p[:, self._slots[used]] = self.parameters(points[optima.at])[0][:, used]
        if len(self._total_slots) and len(optima):
            p[:, self._total_slots] = [self._total_values(point) for point in points[optima.at]]
        return self.instance.conditions(p, Scales(np.asfortranarray(optima.levels), optima.gain[:, None]))

    def gathered(self, at: int, found: Sequence[Optimum], chosen: Optimum | None = None) -> Optima:
        size = len(self.instance.order)
        return Optima(
            np.full(len(found), at, dtype=np.intp),
            np.reshape([each.z for each in found], (-1, size)),
            np.reshape([each.scales.levels for each in found], (-1, size)),
            np.array([each.scales.gain for each in found], dtype=float),
            np.array([each.value for each in found], dtype=float),
            np.array([self._active(each.state)[0] for each in found], dtype=np.int64),
            np.array([each is chosen for each in found], dtype=bool),
        )

    def _active(self, state: State) -> Any:
        return sum(side @ weights for side, weights in zip(state.active, self._hash, strict=True))

    def stocks(self, optima: Optima) -> Array:
        return optima.z[:, self.instance.stocks[0]]

    def is_extinct(self, optima: Optima) -> Mask:
        return self.base.are_empty(self.stocks(optima), optima.levels[:, self.instance.stocks[0]])

    def follow(self, points: Array, starts: Optima) -> tuple[Optima, Optima]:
        """The verified optima that continue the starts' branches, and the starts that lead to none."""
        if not len(starts):
            return starts, starts
        reached, sound = self.solved(points, starts)
        # Newton's method can lose its way, and extinction is always there to end at.
        before, after = self.is_extinct(starts), self.is_extinct(reached)
        sound &= before | ~after
        reached = replace(reached, chosen=reached.chosen & (before == after))
        return reached[sound], starts[~sound]

    def solved(self, points: Array, starts: Optima) -> tuple[Optima, Mask]:
        """Where Newton's method ends from each start, and whether that is an optimum."""
        state, sound = newton(self.conditions(points, starts), starts.z, hold=True)
        value = call(self.instance.program.values, state.z[:, : state.n], state.p)[0][:, 0]
        sound &= np.isfinite(value)
        reached = replace(starts, z=state.z, value=value, active=self._active(state))
        # Extinction that the best path leads to need be no maximum among steady states.
        exempt = starts.chosen & self.is_extinct(starts) & self.is_extinct(reached) & self.has_choice
        tested = sound & ~(exempt & self.is_history_dependent(points[starts.at])) if exempt.any() else sound.copy()
        if tested.any():
            sound[tested] = self.is_sound(points[starts.at[tested]], state if tested.all() else state[tested])
        return reached, sound

    def is_sound(self, points: Array, state: State) -> Mask:
        """A maximum, and no divide between two states. Under a fixed policy: a state that attracts the stocks."""
        values, delta = self.parameters(points)
        if not self.has_choice:
            return self.base.transition.is_stable(state.z[:, self.instance.stocks[0]], values)
        sound = curvature(state) <= TOLERANCE
        return np.asarray(sound & (attracts(state) | (delta == 0)) if delta.any() else sound)

    def solved_locally(self, points: Array, starts: Optima) -> Optima:
        """The optima that IPOPT reaches from some starts."""
        found, instance, extinct = self.none, self.instance, self.is_extinct(starts)
        for row, at in enumerate(starts.at.tolist() if self.has_choice else []):
            z, levels, own = starts.z[row], starts.levels[row], self._retuned(points[at])
            sizes = Sizes(levels[instance.stocks[0]], levels[instance.controls[0]])
            start = Trajectory(z[instance.stocks], z[instance.controls])
            outcome = solve_locally(own, start, sizes, own.p, 1e-4, patient=False)
            if isinstance(outcome, Optimum) and self.is_sound(points[[at]], outcome.state)[0]:
                one = self.gathered(at, [outcome])
                found += replace(one, chosen=starts.chosen[row] & (self.is_extinct(one) == extinct[row]))
        return found
