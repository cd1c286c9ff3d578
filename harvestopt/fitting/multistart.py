"""Search for the least-squares fit from many starts, which are the same on every run.

The first starts are constant herds under light and heavy harvests, most of them scaled to the order of magnitude
of the records. Later ones perturb the best fit from those. Every start gets one local solve.
"""

from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from harvestopt.dynamics.sizes import sizes_at, typical_sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.fitting.priors import shock_name
from harvestopt.numerics.compiled import Array, Mask, call

_FACTORS = 10.0 ** np.append(0, np.outer([0.05, 0.1, 0.2, 0.35, 0.5, 1, 1.5, 2, 3, 4, 6], [1, -1]))
"""The factors by which a start is rescaled, from the nearest to 1 outwards."""
_MISSED = 10
"""An exact record is missed if its residual is larger, that is by a thousandth of its column's largest number."""


def best_fits(estimator: Estimator) -> list[FitPoint]:
    """The local minimum of χ² from each start that came to one, with the best first.

    Raises SolveError if no start came to one, or if the best misses an exact record.
    """
    year = Transition(estimator.mapping.problem)
    low, high = year.control_bounds(0)
    # A control whose bounds are more than 1 apart counts animals, and so scales with the herd, as no rate does.
    counts = [name for name, span in zip(year.controls, high - low, strict=True) if not span <= 1]
    herd = [*counts, *estimator.mapping.spec.stocks]
    starts = _first_starts(estimator, year, herd)
    points = list(map(estimator.local_solve, starts))
    first = min(points, key=lambda point: (bool(point.failure), point.chi_square))
    points += map(estimator.local_solve, _later_starts(estimator, first, starts[-1].unknowns, herd))
    solved = [point for point in points if not point.failure]
    if not solved:
        raise SolveError(
            f"No fit was found from {len(points)} starts (IPOPT: {points[0].failure}). Check each column's formula, "
            'give values under [parameters] that suit this herd, and try errors in place of "exact".'
        )
    ranked = sorted(solved, key=attrgetter("chi_square"))
    # Among fits that are equally good the earliest start's is taken, so that rounding does not choose.
    best = next(point for point in solved if point.chi_square < ranked[0].chi_square + 1e-3)
    _check_exact_records(estimator, best)
    ranked.remove(best)
    return [best, *ranked]


def _check_exact_records(estimator: Estimator, best: FitPoint) -> None:
    misses = np.abs(best.residuals) * estimator.exact
    i = misses.argmax()
    if misses[i] > _MISSED:
        column, year = estimator.records[i]
        raise SolveError(
            f"No trajectory of the model was found that matches the exact columns: {column.name} is "
            f"{column.observed[year]:.6g} in {year}, and the nearest fit has {estimator.fitted(best)[0][i]:.6g}. "
            "Check the cell and the formula, give the column an error, or let more controls vary by year."
        )


def _first_starts(estimator: Estimator, year: Transition, herd: list[str]) -> list[FitPoint]:
    """Starts in which every year is the same. `herd` names the unknowns that count animals.

    The last start is not rescaled, and so has the parameters' values from the model and the mapping.
    """
    spec = estimator.mapping.spec
    names = estimator.names
    stocks = typical_sizes(year).stocks / 2
    idle = year.idle(0)
    full_harvest = np.where(year.control_bounds(0)[1] > idle, 1, -1) * sizes_at(year, stocks).controls
    numbers = year.problem.parameters_in(0) | dict(zip(spec.stocks, stocks, strict=True))
    numbers |= dict.fromkeys(map(shock_name, spec.stocks), 1.0)
    parameters = [names == name for name in estimator.mapping.estimated]
    animals = [np.isin(names, herd), *(names == name for name in herd)]
    starts = []
    for share, groups in (
        (0.3, parameters + animals),
        (0.3, animals + parameters),
        (0.08, parameters + animals),
        (0.6, parameters + animals),
        (0.15, animals),
        (0.3, []),
    ):
        numbers.update(zip(spec.controls, idle + share * full_harvest, strict=True))
        starts.append(_rescaled(estimator, np.array([numbers[name] for name in names]), groups))
    return starts


def _later_starts(estimator: Estimator, point: FitPoint, guess: Array, herd: list[str]) -> Iterator[FitPoint]:
    """Starts that differ from a fitted `point` in its parameters."""
    names = estimator.names
    estimated = list(estimator.mapping.estimated)
    # Each parameter may have another local optimum at a far lower or a far higher value.
    for name in estimated:
        for factor in (0.3, 8):
            x = point.unknowns * np.where(names == name, factor, 1)
            yield FitPoint(x.clip(estimator.low, estimator.high), 0 * point.residuals, point.sizes)
    # No factor moves a parameter off 0, so one that came to 0 goes back to its first guess. What drove it
    # there may not hold at another scale, so the herd is made far smaller, and then far larger.
    vanished = np.isin(names, estimated) & (np.abs(point.unknowns) < 1e-6 * np.abs(guess))
    if vanished.any():
        for factor in (0.01, 100):
            x = np.where(vanished, guess, point.unknowns * np.where(np.isin(names, herd), factor, 1))
            yield _rescaled(estimator, x, [(names == name) & ~vanished for name in estimated])


@np.errstate(all="ignore")
def _rescaled(estimator: Estimator, x: Array, groups: list[Mask]) -> FitPoint:
    """A start from the unknowns `x`, brought to the order of magnitude of the records by coordinate descent.

    Each of the `groups` of unknowns is multiplied in turn by the factor with the least cost. The cost counts
    the misfit to the records, the change of the stocks in the first year, and a little for the factors themselves.
    """
    unit = 0.01 * estimator.column_sizes
    x = x.clip(estimator.low, estimator.high)
    moved = np.zeros(len(groups))
    for _ in range(8):
        before = x
        for i, group in enumerate(groups):
            trials = x * np.where(group, _FACTORS[:, None], 1)
            moves = moved[i] + np.log(_FACTORS)
            fitted, following = call(estimator.predict, trials)
            # asinh acts as a logarithm that also takes zeros and negative numbers.
            misfit = np.arcsinh(fitted / unit) - np.arcsinh(estimator.observed / unit)
            drift = np.arcsinh(100 * following / trials[:, estimator.first_stocks]) - np.arcsinh(100)
            drift = np.nan_to_num(drift, posinf=0, neginf=0)
            cost = (misfit**2).mean(axis=1) + (drift**2).mean(axis=1) + 1e-3 * np.abs(moves)
            allowed = ((trials >= estimator.low) & (trials <= estimator.high)).all(axis=1) & np.isfinite(cost)
            choice = np.where(allowed, cost, np.inf).argmin()
            x = trials[choice]
            moved[i] = moves[choice]
        if (x == before).all():
            break
    return FitPoint(x, 0 * estimator.observed, np.where(x == 0, 1.0, np.abs(x)))
