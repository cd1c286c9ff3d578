"""Multistart: the best fits, from starts that are the same on every run."""

from collections.abc import Iterator

import numpy as np

from harvestopt.dynamics.sizes import sizes_at, typical_sizes
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.fitting.priors import shock_name
from harvestopt.numerics.compiled import Array, Mask, call

_FACTORS = 10.0 ** np.array([0, *(s * e for e in (0.05, 0.1, 0.2, 0.35, 0.5, 1, 1.5, 2, 3, 4, 6) for s in (1, -1))])
_FAR = 10
"""An exact record is missed if its residual is larger: by a thousandth of its column's largest number."""


def best_fits(estimator: Estimator) -> list[FitPoint]:
    """The fit from each start that came to one, the best first."""
    starts = list(_starts(estimator))
    points = [estimator.local_solve(start) for start in starts]
    first = min(points, key=lambda point: (bool(point.failure), point.chi_square))
    points += [estimator.local_solve(start) for start in _perturbed(estimator, first)]
    points += [estimator.local_solve(start) for start in _revived(estimator, first, starts[-1].unknowns)]
    found = sorted((point for point in points if not point.failure), key=lambda point: point.chi_square)
    if not found:
        raise SolveError(
            f"No fit was found from {len(points)} starts (IPOPT: {points[0].failure}). Check each column's formula, "
            'give values under [parameters] that suit this herd, and try errors in place of "exact".'
        )
    # Of fits that are equally good, the first start's is kept, so that rounding does not choose.
    best = next(point for point in points if not point.failure and point.chi_square < found[0].chi_square + 1e-3)
    missed = np.abs(best.residuals) * estimator.exact
    if missed.max() > _FAR:
        i = int(missed.argmax())
        fitted, year = call(estimator.predict, best.unknowns)[0][i], estimator.formulation.records[i][1]
        raise SolveError(
            f"No trajectory of the model was found that matches the exact columns: {estimator.columns[i].name} is "
            f"{estimator.observed[i]:.6g} in {year}, and the nearest fit has {fitted:.6g}. "
            "Check the cell and the formula, give the column an error, or let more controls vary by year."
        )
    return [best, *(point for point in found if point is not best)]


def _starts(estimator: Estimator) -> Iterator[FitPoint]:
    """A herd that stays the same under a light or a heavy harvest: scaled to the records, and as the model has it."""
    problem, names = estimator.mapping.problem, estimator.names
    spec, year = problem.spec, Transition(problem)
    stocks = typical_sizes(year).stocks / 2
    high, idle = year.control_bounds(0)[1], year.idle(0)
    steps = np.where(high > idle, 1, -1) * sizes_at(year, stocks).controls
    amounts = _amounts(year)
    parameters = [names == name for name in estimator.mapping.estimated]
    herd = [np.isin(names, [*spec.stocks, *amounts]), *(names == name for name in (*amounts, *spec.stocks))]
    for share, groups in (
        (0.3, parameters + herd),
        (0.3, herd + parameters),
        (0.08, parameters + herd),
        (0.6, parameters + herd),
        (0.15, herd),
        (0.3, []),
    ):
        numbers = problem.parameters_in(0) | dict(zip(spec.stocks, stocks, strict=True))
        numbers |= dict(zip(spec.controls, idle + share * steps, strict=True))
        numbers |= dict.fromkeys(map(shock_name, spec.stocks), 1.0)
        x = _rescaled(estimator, np.clip([numbers[name] for name in names], estimator.low, estimator.high), groups)
        yield FitPoint(x, np.zeros(len(estimator.observed)), np.where(x == 0, 1.0, np.abs(x)))


def _amounts(year: Transition) -> list[str]:
    """The controls that count animals, and are no rates."""
    low, high = year.control_bounds(0)
    return [name for name, span in zip(year.problem.spec.controls, high - low, strict=True) if not span <= 1]


def _revived(estimator: Estimator, point: FitPoint, guess: Array) -> Iterator[FitPoint]:
    """Parameters that came to 0, back at their first `guess`, in a far smaller and a far larger herd.

    No factor moves them off 0, and what drove them there may not hold at another scale.
    """
    problem, names = estimator.mapping.problem, estimator.names
    lost = np.isin(names, list(estimator.mapping.estimated)) & (np.abs(point.unknowns) < 1e-6 * np.abs(guess))
    if not lost.any():
        return
    herd = np.isin(names, [*problem.spec.stocks, *_amounts(Transition(problem))])
    for factor in (0.01, 100):
        x = np.where(lost, guess, point.unknowns * np.where(herd, factor, 1)).clip(estimator.low, estimator.high)
        x = _rescaled(estimator, x, [(names == name) & ~lost for name in estimator.mapping.estimated])
        yield FitPoint(x, 0 * point.residuals, np.where(x == 0, 1.0, np.abs(x)))


def _perturbed(estimator: Estimator, point: FitPoint) -> Iterator[FitPoint]:
    """The same trajectory with one parameter far higher or lower, since each may have another local optimum there."""
    for i in range(len(estimator.mapping.estimated)):
        for factor in (0.3, 8):
            x = point.unknowns * np.where(np.arange(estimator.n) == i, factor, 1)
            yield FitPoint(np.clip(x, estimator.low, estimator.high), 0 * point.residuals, point.sizes)


@np.errstate(all="ignore")
def _rescaled(estimator: Estimator, start: Array, groups: list[Mask]) -> Array:
    """Multiply each group of unknowns in turn by the factor that brings the orders of magnitude closest."""
    first = [estimator.formulation.unknowns.index((name, 0)) for name in estimator.mapping.problem.spec.stocks]
    unit = 0.01 * estimator.spans
    x, moved = start, np.zeros(len(groups))
    for _ in range(8):
        before = x
        for i, group in enumerate(groups):
            trials = x * np.where(group, _FACTORS[:, None], 1)
            fitted, following = call(estimator.predict, trials)
            # asinh is a logarithm that bears zeros and signs.
            misfit = ((np.arcsinh(fitted / unit) - np.arcsinh(estimator.observed / unit)) ** 2).mean(axis=1)
            drift = np.nan_to_num(np.arcsinh(100 * following / trials[:, first]) - np.arcsinh(100), posinf=0, neginf=0)
            cost = misfit + (drift**2).mean(axis=1) + 1e-3 * np.abs(moved[i] + np.log(_FACTORS))
            allowed = ((trials >= estimator.low) & (trials <= estimator.high)).all(axis=1) & np.isfinite(cost)
            choice = np.where(allowed, cost, np.inf).argmin()
            x, moved[i] = trials[choice], moved[i] + np.log(_FACTORS[choice])
        if (x == before).all():
            break
    return x
