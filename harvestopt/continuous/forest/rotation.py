"""One even-aged forest for ever: its rotation and its land value, after Faustmann (1849).

Let W(V) be the greatest present value of one rotation, if the land is sold for V at the cut. The land value is the
root of W(V) − V. By the envelope theorem the slope of W is exp(−δT), where T is the best age at the cut, so Newton's
method finds that root. It stops when V moves by less than 10⁻⁹ of its size. The mesh is then doubled until that
moves T by less than 0.0005 years.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from harvestopt.continuous.forest.cuts import CutSequence, Rotation, Stretch
from harvestopt.continuous.forest.cutting import CutSolver
from harvestopt.continuous.forest.instant import Instant, inputs_of
from harvestopt.continuous.forest.records import long_run_value, woods_of
from harvestopt.continuous.forest.stands import Stand
from harvestopt.errors import HarvestoptError, InputError, SolveError
from harvestopt.model.records import Problem, Spec
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings

ELEMENTS = 40
"""The number of collocation elements with which a rotation is first solved."""
_PRECISE = 5e-4
"""A mesh is fine enough when twice as many elements move the rotation by less than this, in years."""
_MOST_STARTS = 3


class ModelCache:
    """The compiled models of the forest `spec`, which serve any values of its parameters, and its recent rotations."""

    def __init__(self, spec: Spec, settings: Settings) -> None:
        self.spec = spec
        self.settings = settings
        self.instant = lru_cache(maxsize=None)(partial(Instant, spec))
        """Gives the `Instant` for a number of stands."""
        self._solver = lru_cache(maxsize=7)(partial(CutSolver, spec, settings=settings))
        self._rotations = lru_cache(maxsize=31)(partial(_local_optima, self))

    def solve(self, cuts: CutSequence, meshes: Sequence[int]) -> CutSequence:
        """The locally best times for some `cuts`, whose intervals get `meshes` elements."""
        return self._solver(len(cuts.sites), tuple(meshes)).solve(cuts)

    def rotations(self, problem: Problem, stand: Stand) -> tuple[list[Rotation], int]:
        """The locally best rotations on the site of a `stand`, with the best first, and the number of starts."""
        inputs = inputs_of(problem, [replace(stand, share=1)])
        herd = long_run_value(problem, woods_of(self.spec).herd_initial)
        return self._rotations(tuple(inputs), problem.delta, abs(herd) or 1.0)

    def check_signs(
        self, inputs: Array, t: Array, stocks: Array, herd: Array, error: type[HarvestoptError] = SolveError
    ) -> None:
        """Refuse a trajectory in which the `herd` or the `stocks` are negative, since no bound holds them in a solve.

        An expression that the model file says must be positive raises the given `error`.
        """
        spec = self.spec
        woods = woods_of(spec)
        by_stand = stocks.reshape(len(t), -1, len(spec.stocks))
        count = by_stand.shape[1]
        margins = self.instant(count)("positive", inputs, stocks, herd)
        for j in np.flatnonzero((margins <= 0).any(axis=0)):
            raise error(f"{spec.name}: {woods.positive[j // count][1]}")
        series = [(f"herd {woods.herd}", herd, "it costs more than it brings in")]
        for name, values in zip(spec.stocks, by_stand.min(axis=1).T, strict=True):
            series.append((name, values, "it falls faster than it can"))
        for name, values, cause in series:
            if values.min() < -1e-9 * np.abs(values).max():
                raise SolveError(
                    f"{spec.name}: the solution has a negative {name}, {values.min():.3g} at "
                    f"t = {t[values.argmin()]:.1f}, and is not reported. In the model {cause}. "
                    "Check the rates of growth, damage and discount."
                )

    def edge_error(self, age: float) -> SolveError:
        """The error for a cut at an `age` that is the least or the greatest one searched."""
        return SolveError(
            f"{self.spec.name}: a rotation of {age:.4g} years is on the edge of the band that is searched, so that it "
            "is no optimum. It may pay to cut at once or never. Check the revenue, the discount rate and the first "
            "cuts."
        )


def _local_optima(cache: ModelCache, inputs: tuple, delta: float, herd: float) -> tuple[list[Rotation], int]:
    """Solve from each first guess, and refine the mesh of the best. `herd` is the herd's typical size."""
    guesses = _first_guesses(cache, np.array(inputs), delta, herd)
    found = [_faustmann(cache, guesses[0])]
    for guess in guesses[1:]:
        with suppress(SolveError):
            found.append(_faustmann(cache, guess))
    best, *others = sorted(found, key=lambda rotation: -rotation.land_value)
    others = [other for other in others if abs(other.years - best.years) > 0.01]
    while True:
        finer = refined(cache, best)
        if abs(finer.years - best.years) <= _PRECISE:
            break
        if finer.elements > 8 * ELEMENTS:
            raise SolveError(
                f"{cache.spec.name}: no mesh is fine enough for the equations. Make the steepest smoother."
            )
        best = finer
    cache.check_signs(best.inputs, *best.stretch[:3])
    return [best, *others], len(guesses)


def refined(cache: ModelCache, rotation: Rotation) -> Rotation:
    """A `rotation` solved again with twice as many elements."""
    return _faustmann(cache, replace(rotation, elements=2 * rotation.elements))


def _faustmann(cache: ModelCache, guess: Rotation) -> Rotation:
    """The locally best rotation near a `guess`. The band of ages follows each step of Newton's method."""
    from scipy.optimize import root_scalar

    cut = CutSequence(
        inputs=guess.inputs,
        sites=[guess],
        first_stocks=guess.planted,
        first_ages=np.zeros(1),
        order=np.array([0]),
        times=np.array([guess.years]),
        prescribed=np.array([False]),
    )

    def excess(land_value: float) -> tuple[float, float]:
        nonlocal cut
        site = replace(guess, years=cut.times[0], land_value=land_value)
        cut = cache.solve(replace(cut, sites=[site]), [guess.elements])
        discounting = guess.delta * cut.times[0]
        if not 1e-3 < discounting < 25:
            raise cache.edge_error(cut.times[0])
        return cut.value - land_value, np.expm1(-discounting)

    found = root_scalar(excess, x0=guess.land_value, fprime=True, xtol=1e-9 * guess.sizes[-1], maxiter=30)
    if not found.converged or cut.is_on_edge(0):
        raise cache.edge_error(cut.times[0])
    return replace(guess, years=float(cut.times[0]), land_value=float(found.root), stretch=cut.stretches[0])


def _mature_herd(cache: ModelCache, inputs: Array, mature: Array, size: float) -> tuple[float, float]:
    """The herd whose income is greatest when the stocks are `mature`, and that income. `size` is a typical herd."""
    from scipy.optimize import minimize_scalar

    instant = cache.instant(1)
    best = minimize_scalar(lambda herd: -instant("income", inputs, mature, herd)[0], (size / 2, size), tol=1e-12)
    if not best.success or not np.isfinite(best.fun) or abs(best.x) > 1e12 * size:
        raise SolveError(
            f"{cache.spec.name}: the herd's income has no maximum in a mature forest. Add crowding to its growth."
        )
    cache.check_signs(inputs, np.zeros(1), mature, np.array([best.x]))
    return best.x, -best.fun


@np.errstate(all="ignore")
def _first_guesses(cache: ModelCache, inputs: Array, delta: float, size: float) -> list[Rotation]:
    """Let a stand grow under a constant herd, and take the ages at which Faustmann's land value has a peak."""
    from scipy.integrate import cumulative_trapezoid, solve_ivp

    instant = cache.instant(1)
    planted = instant("planted", inputs)
    mature = instant("mature", inputs)
    cache.check_signs(inputs, np.zeros(2), np.array([planted, mature]), np.full(2, size), InputError)
    herd, base_income = _mature_herd(cache, inputs, mature, size)
    ages = np.linspace(0, 1, 1500) ** 2 * min(20 / delta, 3000)
    # The herd that suits a mature forest may destroy a young one. A tenth of it is then tried.
    for browsing in (herd, herd / 10):
        grown = solve_ivp(
            lambda _, x, m=browsing: instant("rates", inputs, x, m), ages[[0, -1]], planted, "LSODA", ages, rtol=1e-7
        )
        if grown.success and (grown.y >= 0).all():
            break
    stocks = grown.y.T
    ages = grown.t
    factors = np.exp(-delta * ages)
    revenue = instant("revenue", inputs, stocks)[:, 0] * factors
    income = instant("income", inputs, stocks, herd)[:, 0] - base_income
    income = cumulative_trapezoid(income * factors, ages, initial=0)
    values = np.nan_to_num((income + revenue) / (1 - factors), nan=-np.inf, posinf=-np.inf)
    peaks = [i for i in range(2, len(ages) - 1) if values[i - 1] < values[i] > values[i + 1]]
    highest = values[peaks].max(initial=-np.inf)
    if highest < values.max() - 1e-9 * abs(values.max()) or highest <= values[-1]:
        raise cache.edge_error(ages[values.argmax()])
    guesses = []
    for i in sorted(peaks, key=lambda i: -values[i])[:_MOST_STARTS]:
        money = max(abs(values[i]), abs(revenue[i]))
        sizes = np.array([*np.abs(stocks[: i + 1]).max(axis=0), herd or size, ages[i] / 10, money])
        guess = Rotation(
            inputs=inputs,
            delta=delta,
            years=ages[i],
            land_value=values[i],
            base_income=base_income,
            planted=planted,
            mature=mature,
            stretch=Stretch(ages, stocks, 0 * ages, 0 * stocks),
            herd=browsing,
            sizes=np.where(sizes > 0, sizes, 1),
            elements=ELEMENTS,
        )
        guesses.append(guess)
    return guesses
