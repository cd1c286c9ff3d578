"""A fit from start to end: the estimates, what is not determined, and the notices."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from harvestopt.fitting.estimator import Estimator, FitPoint
from harvestopt.fitting.formulation import Key
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.multistart import best_fits
from harvestopt.fitting.posterior import Posterior, Progress, prior_example, sample
from harvestopt.fitting.profile import RISE, IntervalEnd, intervals, standard_errors
from harvestopt.fitting.year import SymbolicYear
from harvestopt.model import settings
from harvestopt.model.records import Spec, StockEstimate
from harvestopt.model.shocks import ignored
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, call
from harvestopt.wording import spans

_ROLES = ("parameter", "stock")
"""Those of the estimates that a model holds."""
_CROWDED = 1.25


@dataclass(frozen=True)
class Estimate:
    """A value with its 95 % profile-likelihood interval."""

    name: str
    role: str
    year: int | None
    value: float
    low: float
    high: float
    determined: bool
    note: str

    @property
    def label(self) -> str:
        """The name, with the year if it has one."""
        return self.name if self.year is None else f"{self.name} in {self.year}"


@dataclass(frozen=True)
class Residual:
    """One record against the fit."""

    year: int
    column: str
    observed: float
    fitted: float
    error: float
    """One standard deviation, in the column's unit; 0 if the column is exact."""
    residual: float
    """Observed less fitted, in standard deviations."""


@dataclass(frozen=True, eq=False)
class FitRecord:
    """All that a fit found."""

    mapping: FitMapping
    estimates: list[Estimate]
    values: Mapping[str, list[float]]
    """From the first record to the year after the last. NaN where a value is not determined, or not yet chosen."""
    residuals: list[Residual]
    chi_square: float
    freedom: int
    notices: Sequence[Notice]
    posterior: Posterior | None = None

    @property
    def adopted(self) -> list[Estimate]:
        """What the parameter table and the fitted model take: the posterior's medians and intervals, if any."""
        if not self.posterior or self.posterior.endless:
            return self.estimates
        found, summary = [], self.posterior.summary
        for estimate in self.estimates:
            (median, low, high), side = summary[estimate.name].values(), self.posterior.bounded.get(estimate.name)
            note = f"not determined: the {side} end comes from a bound, not from the records" if side else ""
            found.append(replace(estimate, value=median, low=low, high=high, determined=not side, note=note))
        return found

    @property
    def title(self) -> tuple[str, str]:
        """The model's name, and what it was fitted to."""
        years = self.mapping.years
        return self.mapping.original.name, f"fitted to {len(self.residuals)} records from {years[0]} to {years[-1]}"

    @property
    def now(self) -> dict[str, float]:
        """Each control's mean over the last three years, where the records determine it."""
        means = {name: float(np.mean(self.values[name][:-1][-3:])) for name in self.mapping.original.controls}
        return {name: mean for name, mean in means.items() if np.isfinite(mean)}

    @property
    def spec(self) -> Spec:
        """The model with the estimates, whose year 0 is the year after the last record."""
        found = {role: {e.name: e.value for e in self.adopted if e.role == role} for role in _ROLES}
        known = {e.name: StockEstimate(e.low, e.year) for e in self.adopted if e.role == "stock"}
        spec = settings.with_parameters(self.mapping.from_present(self.mapping.original), found["parameter"])
        return settings.with_initial(spec, found["stock"], known)


def fit(estimator: Estimator, draws: int = 0, seed: int = 0, progress: Progress = lambda *_: None) -> FitRecord:
    """Minimise χ², profile each target, and test which yearly values the records determine. Then make any `draws`."""
    mapping, formulation = estimator.mapping, estimator.formulation
    fits, ends = intervals(estimator, best_fits(estimator))
    best = fits[0]
    cells = call(estimator.cells, best.unknowns)[0]
    errors, freedom = standard_errors(estimator, best)
    sizes = _sizes(estimator, best, cells)
    unknown = ~(np.sqrt(RISE) * errors < sizes)
    # Whatever runs away, or decays to nothing, along an open profile is not determined either.
    for end in (end for end in ends if end.kind == "open"):
        unknown |= np.abs(call(estimator.cells, end.point.unknowns)[0] - cells) > 0.95 * sizes
    estimates = []
    for key, low, high in zip(formulation.targets, ends[::2], ends[1::2], strict=True):
        row = estimator.rows[key]
        estimates.append(_estimate(mapping, key, float(cells[row]), low, high, bool(errors[row] > 1e3 * sizes[row])))
        unknown[row] = not estimates[-1].determined

    years = mapping.years
    values: dict[str, list[float]] = defaultdict(lambda: [np.nan] * (len(years) + 1))
    gaps: dict[str, list[int]] = defaultdict(list)
    for (name, t), row in estimator.rows.items():
        if name not in mapping.estimated:
            values[name][t] = np.nan if unknown[row] else float(cells[row])
            gaps[name] += [years[0] + t] * bool(unknown[row] and t < len(years))
    posterior = sample(estimator, fits, draws, seed, progress) if draws else None
    notices = [*mapping.notices, *misfits(estimator, best, freedom), *(posterior.notices if posterior else ())]
    notices += () if posterior and not posterior.endless else _undetermined(mapping, estimates, gaps)
    if len(fits) > 1 and not posterior:
        template = (
            "Another start came to a different fit that is nearly as good (χ² {other:.2f} against {best:.2f}). "
            "The intervals take in both, and perhaps values between them that fit worse."
        )
        notices.append(Notice("other_fit", template, other=fits[1].chi_square, best=best.chi_square))
    notices += ignored(mapping.problem.spec)
    residuals = _residuals(estimator, best)[: sum(len(column.observed) for column in mapping.columns)]
    return FitRecord(mapping, estimates, dict(values), residuals, best.chi_square, freedom, notices, posterior)


def _sizes(estimator: Estimator, best: FitPoint, cells: Array) -> Array:
    """Each name's largest value. One that stays near 0 takes a part of its size at the start."""
    usual = np.nan_to_num(np.abs(call(estimator.cells, best.sizes)[0]), posinf=0)
    name_index = np.unique([name for name, _ in estimator.rows], return_inverse=True)[1]
    largest = np.full(len(cells), 1e-300)
    np.fmax.at(largest, name_index, np.abs(cells))
    return np.where(largest[name_index] > 1e-3 * usual, largest[name_index], 0.1 * usual)


def _estimate(mapping: FitMapping, key: Key, value: float, low: IntervalEnd, high: IntervalEnd, flat: bool) -> Estimate:
    name, t = key
    spec = mapping.original
    roles = {"parameter": spec.parameters, "stock": spec.stocks, "control": spec.controls, "quantity": spec.quantities}
    role = next((role for role, records in roles.items() if name in records), "constant")
    phrases = {
        "open": "the records set no {} limit",
        "bound": "the {} end comes from a bound, not from the records",
        "lost": "the solver could not find the {} end",
    }
    reasons = [phrases[end.kind].format(side) for side, end in (("lower", low), ("upper", high)) if end.kind in phrases]
    if low.kind == high.kind and reasons:
        both = {"open": "the records set no limit", "bound": "both ends come from bounds, not from the records"}
        reasons = [both.get(low.kind, "the solver could find neither end")]
    # Exact records can pin a value, and then no error closes its interval.
    if not flat and high.value - low.value < 1e-2 * abs(value):
        reasons = []
    if flat and not reasons:
        reasons = ["other values fit equally well"]
    year = None if name in mapping.estimated or name in mapping.constant_controls else mapping.years[0] + t
    note = f"not determined: {', and '.join(reasons)}" if reasons else ""
    ends = float(np.minimum(low.value, value)), float(np.maximum(high.value, value))
    return Estimate(name, role, year, value, *ends, not reasons, note)


def _residuals(estimator: Estimator, best: FitPoint) -> list[Residual]:
    fitted = call(estimator.predict, best.unknowns)[0]
    errors = estimator.deviations * np.where(estimator.relative, np.abs(fitted), ~estimator.exact)
    numbers = np.column_stack([estimator.observed, fitted, errors, np.where(estimator.exact, 0, best.residuals)])
    rows = zip(estimator.formulation.records, estimator.columns, numbers.tolist(), strict=True)
    return [Residual(year, column.name, *row) for (_, year), column, row in rows]


def misfits(estimator: Estimator, best: FitPoint, freedom: int) -> Iterator[Notice]:
    """What speaks against the `best` fit, whose residuals have so many degrees of `freedom`."""
    yield from _crowded_start(estimator, best)
    residuals, chi_square = _residuals(estimator, best), best.chi_square
    worst = max(residuals, key=lambda residual: abs(residual.residual))
    where = "{column} in {year} lies {errors:.1f} errors from the fit"
    data = {"column": worst.column, "year": worst.year, "errors": abs(worst.residual)}
    if chdtrc(max(freedom, 1), chi_square) < 0.01:
        yield Notice(
            "poor_fit",
            "The residuals are {ratio:.1f} times as large as the stated errors allow; " + where + ". Either the "
            "errors are too small or the model does not suit the records, so the intervals are too narrow.",
            ratio=float(np.sqrt(chi_square / max(freedom, 1))),
            **data,
        )
    elif abs(worst.residual) > 4:
        yield Notice("outlier", where + ". Check that record.", **data)
    elif not freedom:
        template = "The unknowns can match every record, so small residuals do not show that the model is right."
        yield Notice("saturated_fit", template)


@np.errstate(all="ignore")
def _crowded_start(estimator: Estimator, best: FitPoint) -> Iterator[Notice]:
    """A first year far above what the land carries lets a fit explain any decline, without the hunt."""
    mapping, spec = estimator.mapping, estimator.mapping.problem.spec
    found = dict(zip(estimator.formulation.unknowns, best.unknowns.tolist(), strict=True))
    year = SymbolicYear(mapping.problem, {}, list(mapping.estimated))
    step = year.function([stock.next for stock in spec.stocks.values()])
    first, estimates = ([found[name, 0] for name in names] for names in (spec.stocks, mapping.estimated))
    unit = next(iter(spec.stocks.values())).unit
    herd, run = np.array([stock.unit == unit for stock in spec.stocks.values()]), step.mapaccum(400)
    # A herd far past its capacity may crash. A capacity is where two smaller ones both end up.
    runs = (run(np.divide(first, times), 0, estimates, year.given_in(0)).full() for times in (4, 10))
    capacity, other = (stocks[herd, 300:].sum(axis=0).max() for stocks in runs)
    ratio = np.sum(first, where=herd) / capacity
    if _CROWDED < ratio < 100 and np.isclose(other, capacity, rtol=0.02):
        yield Notice(
            "implausible_first_year",
            "The fitted herd of {year} is {ratio:.1f} times what the model carries with no hunt. That is implausible, "
            "and may bias every estimate. Say what is known of that year, as in {example}.",
            year=mapping.years[0],
            ratio=float(ratio),
            example=prior_example(mapping, next(iter(spec.stocks))),
        )


def _undetermined(mapping: FitMapping, estimates: list[Estimate], gaps: Mapping[str, list[int]]) -> Iterator[Notice]:
    for estimate in estimates:
        if not estimate.determined:
            yield Notice("undetermined_estimate", "{name} is {note}.", name=estimate.label, note=estimate.note)
    if any(not e.determined and e.role in _ROLES for e in estimates):
        yield Notice(
            "undetermined_model",
            "The parameter table and the fitted model hold one of many values that fit for what is not determined. "
            "Give a prior, as in {example}; a count of the herd, or fewer unknowns, may also settle it.",
            example=prior_example(mapping, next(e.name for e in estimates if not e.determined and e.role in _ROLES)),
        )
    names = [
        name if len(gaps[name]) == len(mapping.years) else f"{name} ({', '.join(spans(gaps[name]))})"
        for name in (*mapping.original.stocks, *mapping.original.controls)
        if gaps[name]
    ]
    if names:
        yield Notice(
            "undetermined_values",
            "The records do not determine these by year: {names}. "
            "Map more columns, or give controls a formula under [controls].",
            names=", ".join(names),
        )
