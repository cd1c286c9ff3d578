"""One run of IPOPT on one order of cuts, and the trajectory that its values and duals give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from harvestopt.continuous.collocation import NODES, ORDER, WEIGHTS, collocate, grid
from harvestopt.model.records import Spec
from harvestopt.numerics.compiled import Array, Indices, Mask
from harvestopt.numerics.solvers.ipopt import Ipopt, Settings
from harvestopt.numerics.solvers.program import WholeProgram
from harvestopt.numerics.solvers.request import Attempt, Scales

JOINT = 1e-4
"""The least gap between two free cuts, in years. Cuts this close are one. With no gap the herd has no weight."""
_TO_EDGE = np.linalg.inv(np.vander(NODES))[-1]
_CORRECTION = np.polyval(np.poly(1 - NODES), NODES) / NODES.prod()


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """Cuts in a given order. Arrays have one row for each cut, and times count from the first stocks."""

    inputs: Array
    delta: float
    order: Indices
    """The stand that each cut takes."""
    times: Array
    """Where the search starts."""
    prescribed: Mask
    band: Array
    """The least and the greatest age at each cut."""
    rotation: tuple[float, float] | None = None
    """The limits of one rotation for all cuts, if there is to be one."""
    restart: Array
    land_value: Array
    """Paid at a stand's last cut, for all that comes after."""
    base_income: float
    first_stocks: Array
    first_ages: Array
    """Infinite for a stand that has never been cut."""
    guess: Callable[[int, Array], Array]
    """A stand's stocks at some ages."""
    sizes: Array
    """Of each stock, the herd, a span of time and a sum of money."""
    herd: float


@dataclass(frozen=True, eq=False)
class Stretch:
    """From just after one cut to just before the next. Stocks and prices are by time, stand and name."""

    t: Array
    stocks: Array
    herd: Array
    prices: Array


@dataclass(frozen=True, eq=False)
class Cutting:
    task: Task
    value: float
    times: Array
    ages: Array
    stretches: tuple[Stretch, ...]

    @property
    def closed(self) -> Mask:
        """Which cuts come together with the one before."""
        return np.asarray(np.diff(self.times, prepend=0) < 10 * JOINT)


class Collocation:
    """A compiled model, and where things are in it."""

    def __init__(self, spec: Spec, count: int, meshes: Sequence[int], settings: Settings) -> None:
        with PauseGC():
            self.model, equations = collocate(spec, count, meshes)
            self.program = WholeProgram(self.model, parameters=equations.inputs)
        self.ipopt, self.meshes, self.shape = Ipopt(self.program, settings), np.array(meshes), (count, len(spec.stocks))
        self.places = {
            c.local_name: self.program.index(c.values()) for c in self.model.component_objects() if hasattr(c, "values")
        }
        self.edges = np.cumsum([0, *(ORDER * self.meshes + 1)])
        self.interval = np.repeat(np.arange(len(meshes)), ORDER * self.meshes + 1)
        self.points = np.concatenate([grid(elements)[0] for elements in meshes])
        self.is_node = self.points > 0

    def solve(self, task: Task) -> Cutting | Attempt:
        x, p, scales = self._start(task), self._parameters(task), self._scales(task)
        options = {"mu_init": 1e-4, "bound_push": 1e-4, "max_iter": 150, "mumps_permuting_scaling": 0}
        # While a gap closes, its herd loses all weight. So the herd is put right first, at the times of the start.
        stages = [(replace(task, prescribed=task.order >= 0), 1e-5, JOINT)] * (len(task.order) > 1)
        for least in ([], [0.3, 0.03, 0.003]):
            start = x
            for stage, tolerance, gap in [*stages, *((task, 1e-7, gap) for gap in least), (task, 1e-10, JOINT)]:
                attempt = self.ipopt.run(start, p, self._bounds(stage, gap), scales, tol=tolerance, **options)
                start = attempt.x if attempt.status == "optimal" else start
            if attempt.status == "optimal" or task.rotation or not stages:
                break
        if attempt.status != "optimal":
            return attempt
        times = attempt.x[self.places["time"]]
        stretches = tuple(self._stretches(task, attempt, times))
        return Cutting(task, self.program.objective(attempt.x, p), times, _ages(task, times)[1], stretches)

    def _filled(self, size: int, default: float, **parts: Any) -> Array:
        vector = np.full(size + 1, default)
        for name, values in parts.items():
            vector[self.places[name]] = np.ravel(values)
        return vector[:-1]

    def _parameters(self, task: Task) -> Array:
        taken = np.eye(self.shape[0])[task.order]
        p = self._filled(
            len(self.program.parameters),
            0.0,
            taken=taken,
            restart=taken[..., None] * task.restart[:, None],
            land_value=task.land_value,
            first_stock=task.first_stocks,
            first_age=np.nan_to_num(task.first_ages, posinf=0),
            base_income=task.base_income,
        )
        p[: len(task.inputs)] = task.inputs
        return p

    def _bounds(self, task: Task, least_gap: float) -> tuple[Array, Array]:
        """The herd and the stocks get none: in a closed gap the barrier would centre them, and fake a joint cut."""
        size, gaps = self.program.n + self.program.m, np.diff(task.times, prepend=0)
        ends = []
        for side, endless in enumerate((-np.inf, np.inf)):
            rotation = task.rotation[side] if task.rotation else 0
            free_gap = least_gap if not side and not task.rotation else endless
            ages = np.where(task.prescribed, endless, 0 if task.rotation else task.band[:, side])
            bound = self._filled(size, 0.0, age_at_cut=ages)
            bound[: self.program.n] = self._filled(
                self.program.n, endless, gap=np.where(task.prescribed, gaps, free_gap), rotation=rotation
            )
            ends.append(bound)
        return ends[0], ends[1]

    def _start(self, task: Task) -> Array:
        gaps = np.diff(task.times, prepend=0)
        ages = _ages(task, task.times)[0][self.interval] + (self.points * gaps[self.interval])[:, None]
        stocks = np.stack([task.guess(k, ages[:, k]) for k in range(self.shape[0])], axis=1)
        rotation = _ages(task, task.times)[1][-1] if task.rotation else 0
        return self._filled(self.program.n, task.herd, stock=stocks, gap=gaps, time=task.times, rotation=rotation)

    def _scales(self, task: Task) -> Scales:
        """Late intervals weigh little, so they are measured in units that grow by the root of the discounting."""
        *stocks, herd, span, money = task.sizes
        growth = np.exp(task.delta * np.append(0, task.times[:-1]) / 2)
        levels = growth[:, None, None] * np.broadcast_to(stocks, self.shape)
        nodes = self.interval[self.is_node]
        parts = dict.fromkeys(("gap", "time", "clock", "age_at_cut"), span * growth)
        parts |= {
            "stock": levels[self.interval],
            "start": levels,
            "change": levels[nodes],
            "herd": herd * growth[nodes],
        }
        return Scales(self._filled(self.program.n + self.program.m, span, **parts), money)

    def _stretches(self, task: Task, attempt: Attempt, times: Array) -> Any:
        """A node's dual, over its quadrature weight, is the price there in present value."""
        stocks = attempt.x[self.places["stock"]].reshape(-1, *self.shape)
        prices = np.empty((len(self.points), *self.shape))
        duals = attempt.duals[self.places["change"]].reshape(-1, ORDER, *self.shape)
        inner = duals / WEIGHTS[:, None, None]
        # An element's prices are far more exact at its left edge. The next element's left edge corrects the rest.
        jumps = np.roll(np.tensordot(inner, _TO_EDGE, (1, 0)), -1, axis=0) - inner[:, -1]
        # The price of a stand that is cut has no next element.
        jumps[np.cumsum(self.meshes) - 1, task.order] = jumps[-1] = 0
        prices[self.is_node] = (inner + jumps[:, None] * _CORRECTION[:, None, None]).reshape(-1, *self.shape)
        prices[~self.is_node] = attempt.duals[self.places["start"]].reshape(-1, *self.shape)
        herd = np.full(len(self.points), np.nan)
        herd[self.is_node] = attempt.x[self.places["herd"]]
        begun = np.append(0, times[:-1])
        t = begun[self.interval] + self.points * (times - begun)[self.interval]
        prices *= np.exp(task.delta * t)[:, None, None]
        for first, last in zip(self.edges, self.edges[1:], strict=False):
            if last - first > 1:
                herd[first] = herd[first + 1 : first + 1 + ORDER] @ _TO_EDGE
            yield Stretch(*(part[first:last] for part in (t, stocks, herd, prices)))


def _ages(task: Task, times: Array) -> tuple[Array, Array]:
    """Every stand's age at the start of each interval, and the age of the stand that each cut takes."""
    born, begun = -task.first_ages, np.append(0, times[:-1])
    ages = np.empty((len(times), len(born)))
    for i, k in enumerate(task.order):
        ages[i] = begun[i] - born
        born[k] = times[i]
    return ages, ages[np.arange(len(times)), task.order] + times - begun
