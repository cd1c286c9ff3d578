"""The residuals of a fit, and the warnings when they are too large for the errors of the records."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.fitting.histories import Histories
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.year import SymbolicYear
from harvestopt.language import say
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array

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


def posterior_residuals(posterior: Histories) -> list[Residual]:
    """The residual of each record, at the medians of a `posterior`."""
    found = []
    for column in posterior.mapping.columns:
        fitted = np.median(posterior.fitted_to(column), axis=0)
        errors = np.median(posterior.errors_of(column), axis=0) * (np.abs(fitted) if column.kind == "relative" else 1)
        scaled = np.array([errors, np.median(posterior.residuals(column), axis=0)]) * (column.kind != "exact")
        rows = zip(column.observed.items(), fitted.tolist(), *scaled.tolist(), strict=True)
        found += [Residual(year, column.name, observed, *numbers) for (year, observed), *numbers in rows]
    return found


def misfits(estimator: Estimator, best: FitPoint, freedom: int) -> Iterator[Notice]:
    """The warnings on the `best` fit, whose residuals have so many degrees of `freedom`."""
    mapping = estimator.mapping
    yield from _crowded_start(mapping, best.unknowns[estimator.first_stocks], best.unknowns[: len(mapping.estimated)])
    large = list(_large_residuals(residuals_at(estimator, best), np.array([best.chi_square]), freedom or 1))
    yield from large
    if not (large or freedom):
        words = "The unknowns can match every record, so small residuals do not show that the model is right."
        yield Notice("saturated_fit", words)


def posterior_misfits(posterior: Histories) -> Iterator[Notice]:
    """As `misfits`, for a `posterior`. Each draw has its own χ², which makes the test a posterior predictive one."""
    mapping = posterior.mapping
    yield from _crowded_start(
        mapping, np.median(posterior.stocks[:, 0], axis=0), np.median(posterior.estimates, axis=0)
    )
    if residuals := [posterior.residuals(column) for column in mapping.inexact_columns]:
        squares = np.hstack(residuals) ** 2
        yield from _large_residuals(posterior_residuals(posterior), squares.sum(axis=1), squares.shape[1])


def _large_residuals(residuals: list[Residual], chi_squares: Array, freedom: int) -> Iterator[Notice]:
    """Warn if some `chi_squares` with so many degrees of `freedom` are too large, or if one of the `residuals` is."""
    worst = max(residuals, key=lambda residual: abs(residual.residual))
    where = say(
        "{column} in {year} lies {errors:.1f} errors from the fit",
        column=worst.column,
        year=worst.year,
        errors=abs(worst.residual),
    )
    if chdtrc(freedom, chi_squares).mean() < _SIGNIFICANCE:
        words = (
            "The residuals are {ratio:.1f} times as large as the stated errors allow; {where}. Either the errors are "
            "too small or the model does not suit the records, so the intervals are too narrow."
        )
        yield Notice("poor_fit", words, ratio=(np.median(chi_squares) / freedom) ** 0.5, where=where)
    elif abs(worst.residual) > _OUTLIER:
        yield Notice("outlier", "{where}. Check that record.", where=where)


def _crowded_start(mapping: FitMapping, first: Array, estimates: Array) -> Iterator[Notice]:
    """Warn of a `first` year far above the carrying capacity, by which a fit can explain a decline without the hunt."""
    stocks = list(mapping.spec.stocks.values())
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
            "The fitted stock of {year} is {ratio:.1f} times what the model carries with no harvest. That is "
            "implausible, and may bias every estimate. Say what is known of that year, as in {example}.",
            year=mapping.years[0],
            ratio=ratio,
            example=mapping.prior_example(stocks[0].name),
        )
