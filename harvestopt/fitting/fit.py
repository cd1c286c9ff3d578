"""A fit from start to end, as a record: the estimates, what is not determined, and the warnings."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from harvestopt.fitting.estimator import Estimator, Point
from harvestopt.fitting.history import Key
from harvestopt.fitting.mapping import Evidence
from harvestopt.fitting.profile import RISE, End, intervals, spreads
from harvestopt.fitting.search import best_fits
from harvestopt.modeling import settings
from harvestopt.modeling.records import Spec
from harvestopt.solvers.compiled import Array, call


@dataclass(frozen=True)
class Estimate:
    name: str
    role: str
    year: int | None
    value: float
    low: float
    high: float
    determined: bool
    note: str


@dataclass(frozen=True)
class Residual:
    year: int
    column: str
    observed: float
    fitted: float
    error: float
    """One standard deviation, in the column's unit; 0 if the column is exact."""
    residual: float
    """Observed less fitted, in standard deviations."""


@dataclass(frozen=True, eq=False)
class Fitted:
    evidence: Evidence
    estimates: list[Estimate]
    values: Mapping[str, list[float]]
    """From the first record to the year after the last. NaN where a value is not determined, or not yet chosen."""
    residuals: list[Residual]
    chi_square: float
    freedom: int
    warnings: list[str]

    @property
    def now(self) -> dict[str, float]:
        """Each control's mean over the last three years, where the records determine it."""
        means = {name: float(np.mean(self.values[name][:-1][-3:])) for name in self.evidence.original.controls}
        return {name: mean for name, mean in means.items() if np.isfinite(mean)}

    @property
    def spec(self) -> Spec:
        """The model with the estimates, whose year 0 is the year after the last record."""
        spec, passed = self.evidence.original, len(self.evidence.years)
        values = {name: spec.parameters[name].value for name in self.evidence.used if name in spec.parameters}
        later = {name: value[passed:] or value[-1] for name, value in values.items() if isinstance(value, tuple)}
        found = {role: {e.name: e.value for e in self.estimates if e.role == role} for role in ("parameter", "stock")}
        return settings.with_initial(settings.with_parameters(spec, later | found["parameter"]), found["stock"])


def fit(estimator: Estimator) -> Fitted:
    evidence, history = estimator.evidence, estimator.history
    fits, ends = intervals(estimator, best_fits(estimator))
    best = fits[0]
    cells = call(estimator.cells, best.unknowns)[0]
    errors, freedom = spreads(estimator, best)
    sizes = _sizes(estimator, best, cells)
    unknown = ~(np.sqrt(RISE) * errors < sizes)
    # Whatever runs away, or dwindles to nothing, along an open profile is not determined either.
    for end in (end for end in ends if end.kind == "open"):
        unknown |= np.abs(call(estimator.cells, end.point.unknowns)[0] - cells) > 0.95 * sizes
    estimates = []
    for key, low, high in zip(history.targets, ends[::2], ends[1::2], strict=True):
        row = estimator.rows[key]
        estimates.append(_estimate(evidence, key, float(cells[row]), low, high, bool(errors[row] > 1e3 * sizes[row])))
        unknown[row] = not estimates[-1].determined

    years = evidence.years
    values: dict[str, list[float]] = defaultdict(lambda: [np.nan] * (len(years) + 1))
    gaps: dict[str, list[int]] = defaultdict(list)
    for (name, t), row in estimator.rows.items():
        if name not in evidence.estimated:
            values[name][t] = np.nan if unknown[row] else float(cells[row])
            gaps[name] += [years[0] + t] * bool(unknown[row] and t < len(years))
    residuals = _residuals(estimator, best)
    found = Fitted(evidence, estimates, dict(values), residuals, best.chi_square, freedom, [])
    return replace(found, warnings=[*_misfits(found), *_doubts(found, gaps), *_rivals(fits)])


def _sizes(estimator: Estimator, best: Point, cells: Array) -> Array:
    """Each name's largest value. One that stays near 0 takes a part of its size at the start."""
    usual = np.nan_to_num(np.abs(call(estimator.cells, best.sizes)[0]), posinf=0)
    kin = np.unique([name for name, _ in estimator.rows], return_inverse=True)[1]
    largest = np.full(len(cells), 1e-300)
    np.fmax.at(largest, kin, np.abs(cells))
    return np.where(largest[kin] > 1e-3 * usual, largest[kin], 0.1 * usual)


def _estimate(evidence: Evidence, key: Key, value: float, low: End, high: End, flat: bool) -> Estimate:
    name, t = key
    spec = evidence.original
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
    year = None if name in evidence.estimated or name in evidence.steady else evidence.years[0] + t
    note = f"not determined: {', and '.join(reasons)}" if reasons else ""
    ends = float(np.minimum(low.value, value)), float(np.maximum(high.value, value))
    return Estimate(name, role, year, value, *ends, not reasons, note)


def _residuals(estimator: Estimator, best: Point) -> list[Residual]:
    fitted = call(estimator.predict, best.unknowns)[0]
    errors = estimator.deviations * np.where(estimator.relative, np.abs(fitted), ~estimator.exact)
    numbers = np.column_stack([estimator.observed, fitted, errors, np.where(estimator.exact, 0, best.residuals)])
    rows = zip(estimator.history.records, estimator.columns, numbers.tolist(), strict=True)
    return [Residual(year, column.name, *row) for (_, year), column, row in rows]


def _misfits(found: Fitted) -> Iterator[str]:
    worst = max(found.residuals, key=lambda residual: abs(residual.residual))
    where = f"{worst.column} in {worst.year} lies {abs(worst.residual):.1f} errors from the fit"
    freedom = max(found.freedom, 1)
    if chdtrc(freedom, found.chi_square) < 0.01:
        yield (
            f"The residuals are {np.sqrt(found.chi_square / freedom):.1f} times as large as the stated errors allow; "
            f"{where}. Either the errors are too small or the model does not suit the records, "
            "so the intervals are too narrow."
        )
    elif abs(worst.residual) > 4:
        yield f"{where}. Check that record."
    elif not found.freedom:
        yield "The unknowns can match every record, so small residuals do not show that the model is right."


def _doubts(found: Fitted, gaps: Mapping[str, list[int]]) -> Iterator[str]:
    spec, years = found.evidence.original, found.evidence.years
    for estimate in found.estimates:
        if not estimate.determined:
            yield f"{estimate.name}{'' if estimate.year is None else f' in {estimate.year}'} is {estimate.note}."
    if any(not e.determined and e.role in ("parameter", "stock") for e in found.estimates):
        yield (
            "The parameter table and the fitted model hold one of many values that fit for what is not determined. "
            "Try others before you rely on a plan; a count of the herd, or fewer unknowns, may settle it."
        )
    listed = [
        name if len(gaps[name]) == len(years) else f"{name} ({_spans(gaps[name])})"
        for name in (*spec.stocks, *spec.controls)
        if gaps[name]
    ]
    if listed:
        yield (
            f"The records do not determine these by year: {', '.join(listed)}. "
            "Map more columns, or tie controls together under [controls]."
        )


def _spans(years: list[int]) -> str:
    runs = zip((y for y in years if y - 1 not in years), (y for y in years if y + 1 not in years), strict=True)
    return ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in runs)


def _rivals(fits: list[Point]) -> Iterator[str]:
    if rivals := fits[1:]:
        yield (
            f"Another start came to a different fit that is nearly as good (χ² {rivals[0].chi_square:.2f} against "
            f"{fits[0].chi_square:.2f}). The intervals take in both, and perhaps values between them that fit worse."
        )
