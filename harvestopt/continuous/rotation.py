"""One even-aged forest for ever: its Faustmann rotation and its land value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from harvestopt.continuous.cutting import Collocation, Cutting, Task
from harvestopt.continuous.instant import Instant, inputs_of
from harvestopt.continuous.records import woods_of
from harvestopt.continuous.stands import Stand
from harvestopt.errors import HarvestoptError, InputError, SolveError
from harvestopt.model.expressions import evaluate
from harvestopt.model.records import Problem, Spec
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.numerics.solvers.request import Attempt

BAND = np.array([0.55, 1.6])
"""Ages at a cut are sought within these multiples of a rotation. Far shorter ones are often local optima."""
ELEMENTS = 40
_PRECISE = 5e-4
"""A mesh is fine enough when twice as many elements move the rotation by less than this, in years."""


class ModelCache:
    """The compiled models of one forest, which serve any values of its parameters."""

    def __init__(self, spec: Spec, settings: Settings) -> None:
        self.spec, self.settings = spec, settings
        self.instant = lru_cache(maxsize=None)(partial(Instant, spec))
        self._collocation = lru_cache(maxsize=7)(partial(Collocation, spec, settings=settings))
        self.rotations: dict[tuple[float, ...], Rotation] = {}

    def solve(self, task: Task, meshes: Sequence[int]) -> Cutting:
        found = self._collocation(len(task.first_ages), tuple(meshes)).solve(task)
        if isinstance(found, Attempt):
            raise SolveError(
                f"{self.spec.name}: IPOPT found no optimal cuts ({found.message}). Check that each equation is "
                "smooth, and that the herd pays to keep."
            )
        return found

    def check_signs(
        self, inputs: Array, t: Array, stocks: Array, herd: Array, error: type[HarvestoptError] = SolveError
    ) -> None:
        """Nothing bounds the herd or the stocks while IPOPT works, so their signs are checked afterwards."""
        spec, woods, count = self.spec, woods_of(self.spec), stocks.shape[1]
        margins = self.instant(count)("positive", inputs, stocks.reshape(len(t), -1), herd)
        for j in np.flatnonzero((margins <= 0).any(axis=0)):
            raise error(f"{spec.name}: {woods.positive[j // count][1]}")
        for name, values in {woods.herd: herd, **dict(zip(spec.stocks, stocks.min(axis=1).T, strict=True))}.items():
            if values.min() < -1e-9 * np.abs(values).max():
                cause = "it costs more than it brings in" if name == woods.herd else "it falls faster than it can"
                raise SolveError(
                    f"{spec.name}: the solution has a negative {'herd ' * (name == woods.herd)}{name}, "
                    f"{values.min():.3g} at t = {t[values.argmin()]:.1f}, and is not reported. In the model {cause}. "
                    "Check the rates of growth, damage and discount."
                )


@dataclass(frozen=True, eq=False)
class Rotation:
    cutting: Cutting
    land_value: float
    elements: int
    mature: Array
    others: tuple["Rotation", ...] = ()
    starts: int = 1

    @property
    def years(self) -> float:
        return float(self.cutting.times[0])

    def stocks_at(self, ages: Array) -> Array:
        (stretch,) = self.cutting.stretches
        stocks = np.column_stack([np.interp(ages, stretch.t, column) for column in stretch.stocks[:, 0].T])
        return np.where(np.isinf(ages)[:, None], self.mature, stocks)


def best_rotation(cache: ModelCache, problem: Problem, site: Stand) -> Rotation:
    inputs = inputs_of(problem, [replace(site, share=1)])
    if (key := tuple(inputs.tolist())) not in cache.rotations:
        tasks, mature = _starts(cache, problem, inputs)
        found: list[Rotation] = []
        for task in tasks:
            try:
                found.append(settled(cache, task, ELEMENTS, mature))
            except SolveError:
                if not found:
                    raise
        best, *others = sorted(found, key=lambda rotation: -rotation.land_value)
        others = [other for other in others if abs(other.years - best.years) > 0.01]
        while abs((finer := refined(cache, best)).years - best.years) > _PRECISE:
            if (best := finer).elements > 8 * ELEMENTS:
                raise SolveError(
                    f"{cache.spec.name}: no mesh is fine enough for the equations. Make the steepest smoother."
                )
        (stretch,) = best.cutting.stretches
        cache.check_signs(inputs, stretch.t, stretch.stocks, stretch.herd)
        cache.rotations = dict(list(cache.rotations.items())[-30:])
        cache.rotations[key] = replace(best, others=tuple(others), starts=len(tasks))
    return cache.rotations[key]


def refined(cache: ModelCache, rotation: Rotation) -> Rotation:
    task = replace(rotation.cutting.task, guess=lambda _, ages: rotation.stocks_at(ages))
    return settled(cache, task, 2 * rotation.elements, rotation.mature)


def settled(cache: ModelCache, task: Task, elements: int, mature: Array) -> Rotation:
    """Pay the land value at the cut, and update it by Faustmann's formula for that rotation, until the two agree."""
    for _ in range(30):
        cutting = cache.solve(task, [elements])
        factor = float(np.exp(-task.delta * cutting.times[0]))
        value = (cutting.value - factor * task.land_value[0]) / (1 - factor)
        inside = np.abs(cutting.times[0] / task.band[0] - 1).min() > 1e-4
        if inside and abs(value - task.land_value[0]) < 1e-9 * task.sizes[-1]:
            return Rotation(cutting, value, elements, mature)
        if not 1e-3 < task.delta * cutting.times[0] < 25:
            break
        task = replace(task, times=cutting.times, land_value=np.array([value]), band=BAND * cutting.times[:, None])
    raise on_edge(cache.spec, float(cutting.times[0]))


def on_edge(spec: Spec, age: float) -> SolveError:
    return SolveError(
        f"{spec.name}: a rotation of {age:.4g} years is on the edge of the band that is searched, so that it is no "
        "optimum. It may pay to cut at once or never. Check the revenue, the discount rate and the first cuts."
    )


@np.errstate(all="ignore")
def _starts(cache: ModelCache, problem: Problem, inputs: Array) -> tuple[list[Task], Array]:
    """Let a stand grow under the herd that suits a mature forest, and start at each age at which a cut pays best."""
    from scipy.integrate import cumulative_trapezoid, solve_ivp
    from scipy.optimize import minimize_scalar

    instant, delta, name = cache.instant(1), problem.delta, cache.spec.name
    planted, mature = instant("planted", inputs), instant("mature", inputs)
    size = abs(evaluate(woods_of(cache.spec).herd_initial, problem.parameters_in(None))) or 1.0
    cache.check_signs(inputs, np.zeros(2), np.array([[planted], [mature]]), np.full(2, size), InputError)
    best = minimize_scalar(lambda m: -instant("income", inputs, mature, m)[0], bracket=(size / 2, size), tol=1e-12)
    if not best.success or not np.isfinite(best.fun) or abs(best.x) > 1e12 * size:
        raise SolveError(f"{name}: the herd's income has no maximum in a mature forest. Add crowding to its growth.")
    herd, base = float(best.x), -float(best.fun)
    cache.check_signs(inputs, np.zeros(1), mature[None, None], np.array([herd]))

    ages = np.linspace(0, 1, 1500) ** 2 * min(20 / delta, 3000)
    for company in (herd, herd / 10):
        grown = solve_ivp(
            lambda _, x, m=company: instant("rates", inputs, x, m), ages[[0, -1]], planted, "LSODA", ages, rtol=1e-7
        )
        if grown.success and (grown.y >= 0).all():
            break
    stocks, ages = grown.y.T, grown.t
    factors, revenue = np.exp(-delta * ages), instant("revenue", inputs, stocks)[:, 0]
    income = cumulative_trapezoid((instant("income", inputs, stocks, herd)[:, 0] - base) * factors, ages, initial=0)
    values = np.nan_to_num((income + revenue * factors) / (1 - factors), nan=-np.inf, posinf=-np.inf)
    peaks = [i for i in range(2, len(ages) - 1) if values[i - 1] < values[i] > values[i + 1]]
    peaks = sorted(peaks, key=lambda i: -values[i])[:3]
    if not peaks or values[peaks[0]] < values.max() - 1e-9 * abs(values.max()) or values[peaks[0]] <= values[-1]:
        raise on_edge(cache.spec, ages[values.argmax()])

    def task(i: int) -> Task:
        levels = np.abs(stocks[: i + 1]).max(axis=0)
        money = max(abs(values[i]), abs(revenue[i]) * factors[i])
        return Task(
            inputs=inputs,
            delta=delta,
            order=np.zeros(1, dtype=np.intp),
            times=ages[[i]],
            prescribed=np.zeros(1, dtype=bool),
            band=BAND * ages[[i], None],
            restart=planted[None],
            land_value=values[[i]],
            base_income=base,
            first_stocks=planted[None],
            first_ages=np.zeros(1),
            guess=lambda _, at: np.column_stack([np.interp(at, ages, column) for column in stocks.T]),
            sizes=np.array([*np.where(levels > 0, levels, 1), herd or size, ages[i] / 10, money or 1]),
            herd=company,
        )

    return [task(i) for i in peaks], mature
