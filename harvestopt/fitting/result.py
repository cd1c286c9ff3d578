"""The result of `fit`."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvestopt.fitting.estimator import Estimator
from harvestopt.fitting.fit import Estimate, FitRecord, fit
from harvestopt.fitting.mapping import FitMapping, read_mapping
from harvestopt.fitting.posterior import Posterior, Progress, check_draws
from harvestopt.io.output.blocks import Block, FigureSheet, Glossary, Heading, Name, Paragraph, Row, Table, of_columns
from harvestopt.io.output.frames import pd
from harvestopt.io.output.notation import number, numbers
from harvestopt.io.output.result import Result, announced
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model.expressions import text
from harvestopt.model.records import Expr
from harvestopt.notices import Notice, Option
from harvestopt.version import document_head

if TYPE_CHECKING:
    from harvestopt.model.protocol import PublicModel


class Fit(Result):
    """Parameters and a herd, estimated from yearly records. `Model.fit` makes it.

    As CSV it is a parameter table, which `Model.with_parameters` reads.
    """

    def __init__(self, record: FitRecord, model: PublicModel) -> None:
        self._record, self._model = record, model

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimated parameters, the present stocks and the reported names, by name.

        The columns are ``role``, ``year``, ``value``, the ``low`` and ``high`` ends of the 95 % profile-likelihood
        interval (infinite if it is open), whether the value is ``determined``, and a ``note`` on why not.
        """
        return pd.DataFrame(map(asdict, self._record.estimates)).astype({"year": "Int64"}).set_index("name")

    @property
    def posterior(self) -> pd.DataFrame | None:
        """The ``median``, and the ``low`` and ``high`` ends of the central 95 %, by name. None without draws."""
        found = self._record.posterior
        return None if found is None else pd.DataFrame(found.summary).T.rename_axis("name")

    @property
    def draws(self) -> pd.DataFrame | None:
        """A row for each posterior draw, and a column for each name of `estimates`. None without draws."""
        found = self._record.posterior
        return None if found is None else pd.DataFrame(found.targets).rename_axis("draw")

    @property
    def values(self) -> pd.DataFrame:
        """Every stock, control and quantity by year. NaN where the records do not determine it."""
        years = self._record.mapping.years
        return pd.DataFrame(dict(self._record.values), index=pd.Index([*years, years.stop], name="year"))

    @property
    def residuals(self) -> pd.DataFrame:
        """A row for each record: ``year``, ``column``, ``observed``, ``fitted``, ``error`` and ``residual``.

        The error is one standard deviation in the column's unit, and the residual is in such errors.
        """
        return pd.DataFrame(map(asdict, self._record.residuals))

    @property
    def now(self) -> dict[str, float]:
        """Each control's mean over the last three years, where the records determine it. For ``plan(now=...)``."""
        return self._record.now

    @property
    def model(self) -> PublicModel:
        """A copy of the model with the estimates. Its year 0 is the year after the last record."""
        return self._model._with(self._record.spec)

    def summary(self) -> Fit:
        """Give the fit in short, to go with its parameter table.

        Returns
        -------
        Fit
            One that prints only the estimates and what they rest on. It also warns of each parameter that changes
            by year, which the parameter table cannot hold.
        """
        return _FitSummary(self._record, self._model)

    def _blocks(self) -> Iterator[Block]:
        yield Heading(*self._record.title)
        yield from _summary_blocks(self._record)
        yield _trajectory_table(self._record)
        yield _residual_table(self._record)

    def _rows(self) -> Iterator[list[Cell]]:
        """The estimates that the model has names for, and the parameters without which they would not hold."""
        spec, mapping = self._record.spec, self._record.mapping
        errors = "; ".join(f"{column.name}: {column.stated}" for column in mapping.columns)
        yield ["name", "value", "low", "high", "note", "source", "year"]
        for e in self._record.adopted:
            if e.role in ("parameter", "stock"):
                note = e.note or ("estimated" if e.year is None else f"estimated for the start of {e.year}")
                source = f"fit to {mapping.years[0]} to {mapping.years[-1]} with the errors {errors}"
                yield [e.name, e.value, e.low, e.high, note, source, e.year]
        left_out = {*mapping.estimated, *_changing_parameters(self._record)}
        for name in dict.fromkeys([*mapping.used, *mapping.assigned]):
            if name in spec.parameters and name not in left_out:
                value = spec.parameters[name].value
                value = value[0] if isinstance(value, tuple) else value
                if not isinstance(value, float):
                    # A leading minus would be escaped as a spreadsheet's formula.
                    value = f"({text(value)})" if text(value).startswith("-") else text(value)
                yield [name, value, None, None, "given", None, None]

    def _document(self) -> dict[str, Any]:
        found, mapping = self._record, self._record.mapping
        return {
            **document_head("fit"),
            "model": mapping.original.name,
            "estimates": {e.name: {k: v for k, v in asdict(e).items() if k != "name"} for e in found.estimates},
            "years": [*mapping.years, mapping.years.stop],
            "values": found.values,
            "now": found.now,
            "residuals": [asdict(residual) for residual in found.residuals],
            "chi_square": found.chi_square,
            "degrees_of_freedom": found.freedom,
            "columns": {column.name: {"is": column.formula, "error": column.stated} for column in mapping.columns},
            "given": {name: v if isinstance(v, float | tuple) else text(v) for name, v in _given(found).items()},
            "controls": _policies(found),
            **prior_entries(mapping),
            **(
                {"posterior": found.posterior.summary, "sampler": found.posterior.diagnostics}
                if found.posterior
                else {}
            ),
        }

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> FigureSheet:
        from harvestopt.fitting.figure import fit_sheet

        return fit_sheet(self._record)


class _FitSummary(Fit):
    def _blocks(self) -> Iterator[Block]:
        return _summary_blocks(self._record)

    def _notices(self) -> Sequence[Notice]:
        template, notices = "{name} changes by year, so the table lacks it. Add {setting} where you use it.", []
        for name, values in _changing_parameters(self._record).items():
            setting = Option(f"with_parameters({name}=[{values}])", f"--set {name}={values}")
            notices.append(Notice("parameter_left_out", template, name=name, setting=setting))
        return [*notices, *self._record.notices]


def fit_model(
    model: PublicModel,
    mapping: str | Path | Mapping[str, Any],
    keep: Collection[str],
    draws: int | None,
    seed: int,
    progress: Progress,
) -> Fit:
    """See `Model.fit`."""
    read = read_mapping(model._spec, mapping, keep)
    draws, seed = (0, 0) if draws is None else check_draws(read, draws, seed)
    return announced(Fit(fit(Estimator(read, model._settings), draws, seed, progress), model))


def prior_entries(mapping: FitMapping) -> dict[str, Any]:
    """The priors, for a document."""
    priors = mapping.priors
    return {
        "priors": {name: {"value": p.centre, "error": p.stated} for name, p in priors.parameters.items()},
        "first_year": {name: {"is": text(p.centre), "error": p.stated} for name, p in priors.first_year.items()},
        "process": {name: p.stated for name, p in priors.process.items()},
    }


def posterior_table(posterior: Posterior) -> Table:
    """The medians and the intervals, with the sampler's diagnostics."""
    rows = []
    for name, band in posterior.summary.items():
        label = name if name in posterior.mapping.estimated else f"{name} in {posterior.year_of(name)}"
        estimate = Estimate(label, "", None, band["median"], band["low"], band["high"], not posterior.endless, "")
        rows.append(_estimate(estimate))
    note = (
        f"{len(posterior):,} draws, worth at least {posterior.effective:,.0f} independent ones; "
        f"R-hat {posterior.r_hat:.3f}; {100 * posterior.divergent:.1f} % divergent."
    )
    return Table("Posterior", ["", "median", "95 % low", "95 % high"], rows, notes=[note])


def error_blocks(mapping: FitMapping) -> Iterator[Block]:
    """Each column and prior, with its stated error."""
    columns = [(c.name, f"is {c.formula}; {'' if c.kind == 'exact' else 'error '}{c.stated}") for c in mapping.columns]
    yield Glossary("Columns and their stated errors", columns)
    priors = mapping.priors
    items = [(name, prior.words) for name, prior in priors.parameters.items()]
    items += [(f"{name} in {mapping.years[0]}", prior.words) for name, prior in priors.first_year.items()]
    items += [(name, f"process error {prior.stated} a year") for name, prior in priors.process.items()]
    yield Glossary("Priors and process errors", items)


def _summary_blocks(found: FitRecord) -> Iterator[Block]:
    """The estimates, and all that they rest on."""
    mapping = found.mapping
    if found.posterior:
        yield posterior_table(found.posterior)
    title = "Best fit, with profile-likelihood intervals" if found.posterior else ""
    yield Table(title, ["", "estimate", "95 % low", "95 % high"], [*map(_estimate, found.estimates)])
    yield from error_blocks(mapping)
    given = {name: _value(value) for name, value in _given(found).items()} | _policies(found)
    if given:
        yield Paragraph("Taken as known: " + ", ".join(f"{name}={value}" for name, value in given.items()))
    if now := found.now.items():
        items = ", ".join(f'"{name}": {value:.3g}' for name, value in now)
        option = Option(f"now={{{items}}}", " ".join(f"--now {name}={value:.3g}" for name, value in now))
        yield Paragraph(f"Mean controls from {mapping.years[-3:][0]} to {mapping.years[-1]}, for plan:")
        yield Paragraph(Notice("recent_controls", "{now}", now=option), indented=True)


def _estimate(estimate: Estimate) -> Row:
    value, low, high = (_rounded(x, estimate) for x in (estimate.value, estimate.low, estimate.high))
    return Row(estimate.label, (value if estimate.determined else "?", low, high), note=estimate.note)


def _rounded(value: float, estimate: Estimate) -> str:
    """Three digits, or four if the interval is narrow."""
    digits = 4 if estimate.high - estimate.low < 0.1 * abs(estimate.value) else 3
    return "?" if math.isnan(value) else number(float(f"{value:.{digits}g}"))


def _trajectory_table(found: FitRecord) -> Table:
    """The stocks, the reported quantities and the controls, to three digits."""
    spec, years = found.mapping.original, found.mapping.years
    columns = [["year", *map(str, [*years, years.stop])]]
    for name in dict.fromkeys([*spec.stocks, *found.mapping.reported, *spec.controls]):
        cells = [cell or "?" for cell in numbers(float(f"{value:.3g}") for value in found.values[name])]
        ahead = any(e.name == name and e.year == years.stop for e in found.estimates)
        columns.append([Name(name), *cells[:-1], cells[-1] if ahead else ""])
    return of_columns("Stocks at the start of each year, and controls (? is not determined)", columns)


def _residual_table(found: FitRecord) -> Table:
    """The standardised residuals of the columns that are not exact. Without such columns it has no rows."""
    names = [column.name for column in found.mapping.columns if column.kind != "exact"]
    cells = {(r.year, r.column): f"{round(r.residual, 1) + 0:+.1f}" for r in found.residuals}
    rows = [Row(str(year), [cells.get((year, name), "") for name in names]) for year in found.mapping.years if names]
    title = f"Observed less fitted, in errors (χ² {found.chi_square:.1f}, degrees of freedom {found.freedom})"
    return Table(title, ["year", *names], rows)


def _given(found: FitRecord) -> dict[str, Expr]:
    mapping = found.mapping
    parameters = mapping.problem.spec.parameters
    return {name: parameters[name].value for name in mapping.used if name not in mapping.estimated}


def _policies(found: FitRecord) -> dict[str, str]:
    policies = {name: text(policy) for name, policy in found.mapping.policies.items()}
    return policies | dict.fromkeys(found.mapping.constant_controls, "constant")


def _value(value: Expr) -> str:
    return f"[{', '.join(map(text, value))}]" if isinstance(value, tuple) else text(value)


def _changing_parameters(found: FitRecord) -> dict[str, str]:
    """The parameters of the fit that still change after the records, which a row cannot hold."""
    parameters, mapping = found.spec.parameters, found.mapping
    values = {name: parameters[name].value for name in (*mapping.used, *mapping.assigned) if name in parameters}
    return {name: ",".join(map(text, v)) for name, v in values.items() if isinstance(v, tuple) and len(set(v)) > 1}
