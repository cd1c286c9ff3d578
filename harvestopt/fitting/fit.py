"""A fit from start to end: the best fit, its intervals, what the records leave open, and any posterior draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from harvestopt.errors import SolveError
from harvestopt.fitting.diagnostics import diagnose, failures
from harvestopt.fitting.estimator import Estimator, FitPoint, largest_by_name
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.misfits import Residual, misfits, posterior_misfits, posterior_residuals, residuals_at
from harvestopt.fitting.multistart import best_fits
from harvestopt.fitting.posterior import Posterior, Progress, sample
from harvestopt.fitting.profile import IntervalEnd, intervals, rise, standard_errors
from harvestopt.model import settings
from harvestopt.model.checks import declared
from harvestopt.model.records import Spec, StockEstimate
from harvestopt.model.shocks import ignored, replaced_values, shocked
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed, spans

MODEL_ROLES = ("parameter", "stock")
"""The roles of the estimates that a fitted model and a parameter table can hold."""
_ONE_END = {
    "open": "the records set no {} limit",
    "bound": "the {} end comes from a bound, not from the records",
    "lost": "the solver could not find the {} end",
}
"""Why a value is not determined, by the kind of one end of its interval."""
_BOTH_ENDS = {
    "open": "the records set no limit",
    "bound": "both ends come from bounds, not from the records",
    "lost": "the solver could find neither end",
}
"""Why a value is not determined, if both ends of its interval are of the same kind."""


@dataclass(frozen=True)
class Estimate:
    """A value with its interval."""

    name: str
    role: str
    """One of "parameter", "constant", "stock", "control" and "quantity"."""
    year: int | None
    """The calendar year, or None for what is the same in all years."""
    value: float
    low: float
    high: float
    determined: bool
    note: str
    """The reason why the value is not determined."""

    @property
    def label(self) -> str:
        """The name, with the year if it has one."""
        return self.name if self.year is None else f"{self.name} in {self.year}"


@dataclass(frozen=True, eq=False)
class FitRecord:
    """All that a fit found."""

    mapping: FitMapping
    estimates: list[Estimate]
    """The best fit of each target, with its profile-likelihood interval. Estimated errors leave no χ² to profile, and
    these figures, the `values` and the `residuals` are then the posterior's."""
    values: Mapping[str, list[float]]
    """Each stock, control and quantity from the first record to the present. NaN is not determined, or not chosen."""
    residuals: list[Residual]
    chi_square: float
    freedom: int | None
    """The residuals' degrees of freedom."""
    notices: Sequence[Notice]
    posterior: Posterior | None

    @property
    def adopted(self) -> list[Estimate]:
        """The estimates for the parameter table and the fitted model. A sound posterior replaces the best fit."""
        if not self.posterior or self.posterior.fault:
            return self.estimates
        return _posterior_estimates(self.posterior)

    @property
    def title(self) -> tuple[str, str]:
        """The model's name, and what it was fitted to."""
        mapping = self.mapping
        span = f"from {mapping.years[0]} to {mapping.last_recorded}"
        return mapping.spec.name, f"fitted to {len(self.residuals)} records {span}"

    @property
    def now(self) -> dict[str, float]:
        """Each control's mean over the last three years, where the records determine it."""
        means = {name: float(np.mean(self.values[name][-4:-1])) for name in self.mapping.spec.controls}
        return {name: mean for name, mean in means.items() if np.isfinite(mean)}

    @property
    def spec(self) -> Spec:
        """The model with the adopted estimates. Its year 0 is the year after the last record."""
        parameters = {e.name: e.value for e in self.adopted if e.role == "parameter"}
        spec = settings.with_parameters(self.mapping.from_present(self.mapping.original), parameters)
        for e in self.adopted:
            if e.role == "stock":
                spec = settings.with_initial(spec, {e.name: e.value}, {e.name: StockEstimate(e.low, e.year)})
        return spec


def fit(estimator: Estimator, draws: int | None, seed: int, progress: Progress) -> FitRecord:
    """Fit the mapping of an `estimator`, with so many posterior `draws`, if any, from a `seed`."""
    progress("Fitting", 0, 1)
    mapping = estimator.mapping
    fits = best_fits(estimator)
    posterior = sample(estimator, fits, draws, seed, progress) if draws else None
    if not (posterior and mapping.errors):
        return _profiled(estimator, fits, posterior)
    if posterior.fault:
        raise SolveError("The errors cannot be estimated. {cause}", cause=posterior.fault)
    return of_posterior(posterior)


def of_posterior(posterior: Posterior) -> FitRecord:
    """The record of a fit that rests on its `posterior` alone."""
    values = {name: np.median(by_year, axis=0).tolist() for name, by_year in posterior.values.items()}
    residuals = posterior_residuals(posterior)
    chi_square = sum(each.residual**2 for each in residuals)
    estimates = _posterior_estimates(posterior)
    return FitRecord(
        posterior.mapping, estimates, values, residuals, chi_square, None, notices_on(posterior), posterior
    )


def notices_on(posterior: Posterior) -> list[Notice]:
    """All the warnings on a `posterior` and on its records."""
    mapping = posterior.mapping
    found = [*failures(diagnose(posterior)), *mapping.notices, *posterior_misfits(posterior), *posterior.notices]
    return [*found, *replaced_values(mapping.spec)]


def _posterior_estimates(posterior: Posterior) -> list[Estimate]:
    """The median and the interval of each target in a `posterior`."""
    estimates = []
    summary = posterior.summary
    for name in posterior.mapping.targets:
        side = posterior.bounded.get(name)
        note = f"not determined: {_ONE_END['bound'].format(side)}" if side else ""
        median, low, high = summary[name].values()
        estimates.append(Estimate(name, *_role_and_year(posterior.mapping, name), median, low, high, not side, note))
    return estimates


def _role_and_year(mapping: FitMapping, name: str) -> tuple[str, int | None]:
    record = declared(mapping.original, name)
    role = type(record).__name__.lower() if record else "constant"
    if name in (*mapping.estimated, *mapping.constant_controls):
        return role, None
    return role, mapping.years[0] + mapping.targets[name]


def _profiled(estimator: Estimator, fits: list[FitPoint], posterior: Posterior | None) -> FitRecord:
    """Profile each target from some local `fits`, and test which yearly values the records determine."""
    mapping = estimator.mapping
    fits, ends = intervals(estimator, fits)
    best = fits[0]
    cells = estimator.cells(best.unknowns)
    errors, freedom = standard_errors(estimator, best)
    sizes = _cell_sizes(estimator, cells, best.sizes)
    determined = np.sqrt(rise(mapping.level)) * errors < sizes
    for end in ends.values():
        # Whatever runs away, or decays to nothing, along an open profile is not determined either.
        if end.kind == "open":
            determined[np.abs(estimator.cells(end.point.unknowns) - cells) > 0.95 * sizes] = False
    estimates = []
    for name, t in mapping.targets.items():
        row = estimator.rows[name, t]
        is_flat = errors[row] > 1e3 * sizes[row]
        estimates.append(_estimate(mapping, name, float(cells[row]), ends[name, -1], ends[name, 1], is_flat))
        determined[row] = estimates[-1].determined
    values: dict[str, list[float]] = {}
    for (name, t), row in estimator.rows.items():
        if name not in mapping.estimated:
            by_year = values.setdefault(name, [np.nan] * (len(mapping.years) + 1))
            if determined[row]:
                by_year[t] = float(cells[row])

    notices = [*mapping.notices, *misfits(estimator, best, freedom)]
    if posterior:
        notices += [*posterior.notices, *failures(diagnose(posterior))]
    if not posterior or posterior.fault:
        notices += _undetermined(mapping, estimates, values)
    if len(fits) > 1 and not posterior:
        words = (
            "Another start came to a different fit that is nearly as good (χ² {other:.2f} against {best:.2f}). "
            "The intervals take in both, and perhaps values between them that fit worse."
        )
        notices.append(Notice("other_fit", words, other=fits[1].chi_square, best=best.chi_square))
    if posterior and mapping.spec.shocks:
        words = "The best fit and its profiles leave out the shocks to {names}. The draws include them."
        notices += [
            *replaced_values(mapping.spec),
            Notice("shocks_ignored", words, names=listed(shocked(mapping.spec))),
        ]
    else:
        notices += ignored(mapping.spec)
    residuals = residuals_at(estimator, best)[: sum(len(column.observed) for column in mapping.columns)]
    return FitRecord(mapping, estimates, values, residuals, best.chi_square, freedom, notices, posterior)


def _cell_sizes(estimator: Estimator, cells: Array, start: Array) -> Array:
    """The largest value of each cell's name. A name that stays near 0 takes a tenth of its size at the `start`."""
    usual = np.nan_to_num(np.abs(estimator.cells(start)), posinf=0)
    largest = largest_by_name(estimator.rows, cells)
    return np.where(largest > 1e-3 * usual, largest, 0.1 * usual)


def _estimate(
    mapping: FitMapping, name: str, value: float, low: IntervalEnd, high: IntervalEnd, is_flat: bool
) -> Estimate:
    """The estimate of a target, from its best `value`, its interval, and whether χ² is flat along it."""
    ends = {"lower": low, "upper": high}
    reasons = [_ONE_END[end.kind].format(side) for side, end in ends.items() if end.kind != "closed"]
    if reasons and low.kind == high.kind:
        reasons = [_BOTH_ENDS[low.kind]]
    if is_flat:
        reasons = reasons or ["other values fit equally well"]
    elif high.value - low.value < 1e-2 * abs(value):
        # Exact records can pin a value, although no record with an error closes its interval.
        reasons = []
    note = f"not determined: {', and '.join(reasons)}" if reasons else ""
    interval = float(min(low.value, value)), float(max(high.value, value))
    return Estimate(name, *_role_and_year(mapping, name), value, *interval, not reasons, note)


def _undetermined(
    mapping: FitMapping, estimates: list[Estimate], values: Mapping[str, list[float]]
) -> Iterator[Notice]:
    """The warnings on the `estimates` and the yearly `values` that the records do not determine."""
    undetermined = [estimate for estimate in estimates if not estimate.determined]
    for estimate in undetermined:
        yield Notice("undetermined_estimate", "{name} is {note}.", name=estimate.label, note=estimate.note)
    if adopted := [estimate.name for estimate in undetermined if estimate.role in MODEL_ROLES]:
        yield Notice(
            "undetermined_model",
            "The parameter table and the fitted model hold one of many values that fit for what is not determined. "
            "Give a prior, as in {example}; a count of the herd, or fewer unknowns, may also settle it.",
            example=mapping.prior_example(adopted[0]),
        )
    names = []
    for name in (*mapping.spec.stocks, *mapping.spec.controls):
        gaps = [year for year, value in zip(mapping.years, values[name], strict=False) if np.isnan(value)]
        if len(gaps) == len(mapping.years):
            names.append(name)
        elif gaps:
            names.append(f"{name} ({', '.join(spans(gaps))})")
    if names:
        yield Notice(
            "undetermined_values",
            "The records do not determine these by year: {names}. "
            "Map more columns, or give controls a formula under [controls].",
            names=", ".join(names),
        )
