"""The residuals of a least-squares fit, and the tests that warn when the model does not suit the records."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.fitting.year import SymbolicYear
from harvestopt.notices import Notice

_SIGNIFICANCE = 0.01
"""A fit is poor if the stated errors would give so large a χ² with less than this probability."""
_OUTLIER = 4
"""A record is an outlier if it lies more than so many standard deviations from the fit."""
_CROWDED = 1.25
"""A first year's herd is implausible if it is more than so many times the carrying capacity."""


@dataclass(frozen=True)
class Residual:
    """One record against the fit."""

    year: int
    column: str
    observed: float
    fitted: float
    error: float
    """One standard deviation, in the column's unit. It is 0 if the column is exact."""
    residual: float
    """The record less its fitted value, in standard deviations."""


def residuals_at(estimator: Estimator, point: FitPoint) -> list[Residual]:
    """The residual at a `point` of each record, and then of each prior."""
    fitted, errors = estimator.fitted(point)
    numbers = np.column_stack([estimator.observed, fitted, errors, point.residuals])
    numbers[estimator.exact, 2:] = 0
    rows = zip(estimator.records, numbers.tolist(), strict=True)
    return [Residual(year, column.name, *row) for (column, year), row in rows]


def misfits(estimator: Estimator, best: FitPoint, freedom: int) -> Iterator[Notice]:
    """The warnings on the `best` fit, whose residuals have so many degrees of `freedom`."""
    yield from _crowded_start(estimator, best)
    worst = max(residuals_at(estimator, best), key=lambda residual: abs(residual.residual))
    where = "{column} in {year} lies {errors:.1f} errors from the fit"
    data = {"column": worst.column, "year": worst.year, "errors": abs(worst.residual)}
    if chdtrc(freedom or 1, best.chi_square) < _SIGNIFICANCE:
        yield Notice(
            "poor_fit",
            "The residuals are {ratio:.1f} times as large as the stated errors allow; " + where + ". Either the "
            "errors are too small or the model does not suit the records, so the intervals are too narrow.",
            ratio=(best.chi_square / (freedom or 1)) ** 0.5,
            **data,
        )
    elif abs(worst.residual) > _OUTLIER:
        yield Notice("outlier", where + ". Check that record.", **data)
    elif not freedom:
        words = "The unknowns can match every record, so small residuals do not show that the model is right."
        yield Notice("saturated_fit", words)


def _crowded_start(estimator: Estimator, best: FitPoint) -> Iterator[Notice]:
    """Warn of a first year far above the carrying capacity, by which a fit can explain any decline without the hunt."""
    mapping = estimator.mapping
    stocks = list(mapping.spec.stocks.values())
    first = best.unknowns[estimator.first_stocks]
    estimates = best.unknowns[: len(mapping.estimated)]
    year = SymbolicYear(mapping.problem, {}, mapping.estimated)
    unhunted = year.function([stock.next for stock in stocks]).mapaccum(400)
    herd = [stock.unit == stocks[0].unit for stock in stocks]
    # A herd far above its capacity may crash, so the capacity is taken to be where two smaller herds both end up.
    runs = (unhunted(first / times, 0, estimates, year.given_in(0)).full() for times in (4, 10))
    with np.errstate(all="ignore"):
        capacity, other = (run[herd, 300:].sum(axis=0).max() for run in runs)
        ratio = float(first[herd].sum() / capacity)
    if _CROWDED < ratio < 100 and np.isclose(other, capacity, rtol=0.02):
        yield Notice(
            "implausible_first_year",
            "The fitted herd of {year} is {ratio:.1f} times what the model carries with no hunt. That is implausible, "
            "and may bias every estimate. Say what is known of that year, as in {example}.",
            year=mapping.years[0],
            ratio=ratio,
            example=mapping.prior_example(stocks[0].name),
        )
