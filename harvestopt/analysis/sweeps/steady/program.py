"""The steady state as a parametric program: compiled once, and evaluated at many points of a sweep at a time."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.analysis.sweeps.records import INITIAL
from harvestopt.analysis.sweeps.steady.optima import Optima
from harvestopt.analysis.sweeps.studies import Studies
from harvestopt.dynamics.conservation import conserved_totals
from harvestopt.errors import InputError
from harvestopt.model.records import Problem
from harvestopt.model.switches import switches
from harvestopt.model.totals import Total
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.kkt.curvature import TOLERANCE, attracts, curvature
from harvestopt.numerics.kkt.system import Conditions, State
from harvestopt.numerics.solvers.request import Scales
from harvestopt.numerics.solvers.translate import translate
from harvestopt.paths.formulation.concrete import Frame, formulate
from harvestopt.paths.formulation.totals import places, total_values
from harvestopt.paths.optimization.instance import Instance
from harvestopt.paths.optimization.local_solve import Optimum

_REMEMBERED = 20_000
"""The most points whose conserved totals are kept. That is enough for a few chunks."""


class ParametricProgram:
    """The steady state of a sweep's studies, at any values of the varied parameters."""

    def __init__(self, study: Studies) -> None:
        self.design = study.request.design
        self.study = study
        self.base = self.study(self.design.point(0))
        """The study of the first point."""
        self.instance = self._for_all_points()
        self.has_choice = bool(self.base.transition.k)
        self.needs_paths = False
        """Whether some point has had a state that only its own path can give."""
        self._resolve = self._resolver()
        program = self.instance.program
        self._slots = program.index(map(self.instance.model.component, self.base.problem.values))
        self._total_slots = program.index(each for each, _ in total_values(self.instance.own, (), 0))
        self._totals = lru_cache(maxsize=_REMEMBERED)(self._total_values)
        self._hash = np.random.default_rng(0).integers(2**40, size=(2, len(self.instance.order)))
        self.none = self.gathered(0, [])

    def _resolver(self) -> ca.Function:
        """The function from a point to the long-run value of every parameter, and to the discount rate."""
        problem = self.base.problem
        parameters = problem.spec.parameters.values()
        plain = [each for each in parameters if not each.is_formula]
        derived = [(each.symbol, each.value) for each in parameters if each.is_formula]
        outputs = [[each.symbol for each in parameters], [problem.spec.discount]]
        formulas = translate(outputs, (), [each.symbol for each in plain], derived)
        point = ca.SX.sym("point", len(self.design.names))
        varied = dict(zip(self.design.names, ca.vertsplit(point), strict=True))
        values = ca.vertcat(ca.SX(), *(varied.get(each.name, problem.values[each.name][-1]) for each in plain))
        parts = [ca.densify(ca.substitute(part, formulas.p, values)) for part in formulas.parts]
        return ca.Function("resolve", [point], parts)

    def _for_all_points(self) -> Instance:
        """An instance with room for the totals and the switches that some values of a parameter bring, such as 0."""
        base = self.base
        corners = [self.design.point(0), self.design.point(len(self.design) - 1)]
        points = [
            np.where(np.arange(len(corner)) == j, value, corner)
            for j, axis in enumerate(self.design.axes)
            for value in {axis.min(), axis.max(), *axis[(axis == 0) | (axis == 1)].tolist()}
            for corner in corners
        ]
        totals = base.totals
        names = switches(base.problem)
        for point in np.unique(points, axis=0):
            with suppress(InputError):
                problem = self.study.problem(point)
                totals += self._totals_of(problem)
                names |= switches(problem)
        if places(totals) == places(base.totals) and names == switches(base.problem):
            return base.cycle(1)
        frame = Frame(base.problem, 1, "cycle", totals=totals, switches=names)
        return Instance.of(formulate(frame), base.settings).retuned(base.problem, base.totals)

    def _totals_of(self, problem: Problem) -> tuple[Total, ...]:
        """The conserved totals of a `problem` that its initial stocks decide."""
        totals = conserved_totals(self.base.transition.retuned(problem), self.base.sizes)
        return tuple(total for total in totals if not np.isnan(total.amount))

    def _total_values(self, *point: float) -> list[float]:
        """The values at a `point` of the instance's Params for conserved totals."""
        problem = self.base.problem
        with suppress(InputError):
            problem = self.study.problem(np.array(point))
        return [number for _, number in total_values(self.instance.own, self._totals_of(problem), problem.delta)]

    def retuned(self, point: Array) -> Instance:
        """The instance with the numbers of one `point`."""
        problem = self.study.problem(point)
        if not len(self._total_slots):
            return self.instance.retuned(problem)
        return self.instance.retuned(problem, self._totals_of(problem))

    def parameters(self, points: Array) -> tuple[Array, Array]:
        """For each of the `points`: a row with the long-run value of every parameter, and the discount rate."""
        values, delta = call(self._resolve, points)
        return values, delta[:, 0]

    def is_valid(self, points: Array) -> Mask:
        """The `points` whose parameters, initial stocks and discount rate are within their bounds."""
        spec = self.base.problem.spec
        values, delta = self.parameters(points)
        # A missing bound becomes NaN, which no value is beyond.
        low, high = np.array([each.bounds for each in spec.parameters.values()], dtype=float).reshape(-1, 2).T
        valid: Mask = (np.isfinite(values) & ~(values < low) & ~(values > high)).all(axis=1) & (delta >= 0)
        if self.base.problem.early_rates:
            valid &= delta > 0
        for name, column in zip(self.design.names, points.T, strict=True):
            if name.endswith(INITIAL):
                low, high = self.base.transition.stock_bounds(values)
                i = list(spec.stocks).index(name.removesuffix(INITIAL))
                valid &= (low[:, i] <= column) & (column <= high[:, i])
        return valid

    def is_history_dependent(self, points: Array) -> Mask:
        """The `points` at which the path from the initial stocks picks the steady state, and not the yearly gain."""
        return (self.parameters(points)[1] > 0) | (self.needs_paths or not self.has_choice)

    def conditions(self, points: Array, optima: Optima) -> Conditions:
        """The optimality conditions for each row of `optima`, whose numbers are those of the `points`."""
        points = points[optima.at]
        p = np.tile(self.instance.p[:, None], len(points)).T
        used = self._slots >= 0
        p[:, self._slots[used]] = self.parameters(points)[0][:, used]
        if len(self._total_slots) and len(points):
            p[:, self._total_slots] = [self._totals(*point) for point in points.tolist()]
        return self.instance.conditions(p, Scales(np.asfortranarray(optima.levels), optima.gain[:, None]))

    def gathered(self, at: int, found: Sequence[Optimum], chosen: Optimum | None = None) -> Optima:
        """The optima that were `found` at the point numbered `at`, of which one may be `chosen`."""
        size = len(self.instance.order)
        return Optima(
            np.full(len(found), at),
            np.reshape([each.z for each in found], (-1, size)),
            np.reshape([each.scales.levels for each in found], (-1, size)),
            np.array([each.scales.gain for each in found]),
            np.array([each.value for each in found]),
            np.array([self.active_set(each.state)[0] for each in found], dtype=np.int64),
            np.array([each is chosen for each in found], dtype=bool),
        )

    def active_set(self, state: State) -> Any:
        """A hash of the active set at each point of a `state`."""
        at_low, at_high = state.active
        return at_low @ self._hash[0] + at_high @ self._hash[1]

    def stocks(self, optima: Optima) -> Array:
        """A row of stocks for each of the `optima`."""
        return optima.z[:, self.instance.stocks[0]]

    def sizes(self, optima: Optima) -> Array:
        """A row of the stocks' typical sizes for each of the `optima`."""
        return optima.levels[:, self.instance.stocks[0]]

    def is_extinct(self, optima: Optima) -> Mask:
        """Which of the `optima` have no stock left."""
        return self.base.are_empty(self.stocks(optima), self.sizes(optima))

    def is_sound(self, points: Array, state: State) -> Mask:
        """Where a `state` at the `points` is a maximum, and is not the divide between the basins of two others.

        Under a fixed policy: where it attracts the stocks.
        """
        values, delta = self.parameters(points)
        if not self.has_choice:
            return self.base.transition.is_stable(state.z[:, self.instance.stocks[0]], values)
        sound = curvature(state) <= TOLERANCE
        if delta.any():
            sound &= attracts(state) | (delta == 0)
        return sound
