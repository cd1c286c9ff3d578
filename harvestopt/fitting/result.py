"""The result of `fit`."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvestopt.errors import InputError, SolveError
from harvestopt.fitting.diagnostics import FIGURES, Diagnostics, diagnose, failed_names, remedy, verdict
from harvestopt.fitting.estimator import Estimator
from harvestopt.fitting.fit import MODEL_ROLES, FitRecord, fit, of_posterior
from harvestopt.fitting.mapping import FitMapping, Source, read_mapping
from harvestopt.fitting.posterior import DRAWS, Posterior, Progress, band, check_draws
from harvestopt.fitting.saved import read_saved, restored, saved_form
from harvestopt.fitting.tables import (
    given_values,
    policies_in_words,
    residual_table,
    summary_blocks,
    trajectory_table,
)
from harvestopt.io.output.blocks import Block, FigureSheet, Heading
from harvestopt.io.output.frames import pd
from harvestopt.io.output.result import Result, announced
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.model.checks import declared, variables_in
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
        self._record = record
        self._model = model

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimated parameters, the present stocks and the reported names, by name.

        The columns are ``role``, ``year``, ``value``, the ``low`` and ``high`` ends of the profile-likelihood
        interval (infinite if it is open), whether the value is ``determined``, and a ``note`` on why not. If errors
        are estimated, the value and the interval are the posterior's.
        """
        return pd.DataFrame(map(asdict, self._record.estimates)).astype({"year": "Int64"}).set_index("name")

    @property
    def posterior(self) -> pd.DataFrame | None:
        """The ``median``, and the ``low`` and ``high`` ends of the central interval, by name. None without draws."""
        if not self._record.posterior:
            return None
        return pd.DataFrame(self._record.posterior.summary).T.rename_axis("name")

    @property
    def draws(self) -> pd.DataFrame | None:
        """A row for each posterior draw, and a column for each name of `estimates`. None without draws."""
        if not self._record.posterior:
            return None
        return pd.DataFrame(self._record.posterior.targets).rename_axis("draw")

    @property
    def diagnostics(self) -> pd.DataFrame | None:
        """A row for each ``test`` and ``name``, with its ``value`` and whether it ``passed``. None without draws."""
        if not self._record.posterior:
            return None
        return diagnostics_frame(diagnose(self._record.posterior))

    @property
    def verdicts(self) -> list[dict[str, Any]] | None:
        """For each ``test``: whether it ``passed``, its ``verdict`` in words and a ``remedy``. None without draws."""
        if not self._record.posterior:
            return None
        return [
            {"test": test, "passed": not failed, "verdict": verdict(test, failed), "remedy": remedy(test)}
            for test, failed in failed_names(diagnose(self._record.posterior)).items()
        ]

    @property
    def history(self) -> pd.DataFrame | None:
        """The stocks and the reported names that vary, by year and with the headline first. None without draws.

        The columns are pairs of a name and ``median``, ``low`` or ``high``. Beside those, each series of records that
        is proportional to the name has a column, in the name's unit.
        """
        posterior = self._record.posterior
        if not posterior:
            return None
        mapping = posterior.mapping
        columns = {}
        names = dict.fromkeys([*mapping.herd[:1], *mapping.spec.stocks, *mapping.reported])
        unit = declared(mapping.spec, mapping.herd[0]).unit
        for name in sorted(names, key=lambda name: declared(mapping.spec, name).unit != unit):
            if variables_in(mapping.spec, mapping.spec.symbols[name]):
                for label, dates, records in posterior.records_as(name):
                    columns[name, str(label)] = pd.Series(records, dates)
                for key, values in band(posterior.values[name], mapping.level).items():
                    columns[name, key] = pd.Series(values, mapping.dates)
        return pd.DataFrame(columns).sort_index().rename_axis("year")

    @property
    def values(self) -> pd.DataFrame:
        """Every stock, control and quantity by year. NaN where the records do not determine it."""
        return pd.DataFrame(dict(self._record.values), index=pd.Index(self._record.mapping.dates, name="year"))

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
        yield from summary_blocks(self._record)
        yield trajectory_table(self._record)
        yield residual_table(self._record)

    def _rows(self) -> Iterator[list[Cell]]:
        """The parameter table: the estimates that the model has names for, and the values on which they rest."""
        mapping = self._record.mapping
        errors = "; ".join(f"{column.name}: {column.stated}" for column in mapping.columns)
        source = f"fit to {mapping.years[0]} to {mapping.years[-1]} with the errors {errors}"
        yield ["name", "value", "low", "high", "note", "source", "year"]
        for e in self._record.adopted:
            if e.role in MODEL_ROLES:
                note = "estimated" if e.year is None else f"estimated for the start of {e.year}"
                yield [e.name, e.value, e.low, e.high, e.note or note, source, e.year]
        for name, value in _given_from_present(self._record).items():
            if isinstance(value, tuple):
                continue
            if not isinstance(value, float):
                value = text(value)
                # A spreadsheet would take a leading minus for a formula of its own.
                if value.startswith("-"):
                    value = f"({value})"
            yield [name, value, None, None, "given", None, None]

    def _document(self) -> dict[str, Any]:
        found = self._record
        mapping = found.mapping
        document = {
            **document_head("fit"),
            "model": mapping.spec.name,
            "estimates": {e.name: {k: v for k, v in asdict(e).items() if k != "name"} for e in found.estimates},
            "years": mapping.dates,
            "values": found.values,
            "now": found.now,
            "residuals": found.residuals,
            "chi_square": found.chi_square,
            "degrees_of_freedom": found.freedom,
            "columns": {column.name: {"is": column.formula, "error": column.stated} for column in mapping.columns},
            "given": {
                name: v if isinstance(v, float | tuple) else text(v) for name, v in given_values(mapping).items()
            },
            "controls": policies_in_words(mapping),
            **prior_entries(mapping),
            "level": mapping.level,
        }
        if found.posterior:
            document |= {**posterior_entries(found.posterior), "saved": saved_form(found.posterior)}
        return document

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> FigureSheet:
        from harvestopt.fitting.figure import fit_sheet

        return fit_sheet(self._record)


class _FitSummary(Fit):
    """What `Fit.summary` returns."""

    def _blocks(self) -> Iterator[Block]:
        return summary_blocks(self._record)

    def _notices(self) -> Sequence[Notice]:
        notices = []
        for name, by_year in _given_from_present(self._record).items():
            if isinstance(by_year, tuple):
                values = ",".join(map(text, by_year))
                setting = Option(f"with_parameters({name}=[{values}])", f"--set {name}={values}")
                words = "{name} changes by year, so the table lacks it. Add {setting} where you use it."
                notices.append(Notice("parameter_left_out", words, name=name, setting=setting))
        return [*notices, *self._record.notices]


def fit_model(
    model: PublicModel,
    mapping: Source,
    keep: Collection[str],
    draws: int | None,
    seed: int,
    level: float | str,
    progress: Progress,
) -> Fit:
    """Fit a `model` to the records of a `mapping`. `Model.fit` describes the arguments."""
    read = read_mapping(model._spec, mapping, keep, level)
    if draws is not None or read.errors or model._spec.draws:
        draws, seed = check_draws(read, DRAWS if draws is None else draws, seed)
    return announced(Fit(fit(Estimator(read, model._settings), draws, seed, progress), model))


def load_fit(model: PublicModel, mapping: Source, file: Path, level: float | str) -> Fit:
    """The fit of a `model` that is saved in a `file`. `Model.load_fit` describes the arguments."""
    posterior = read_saved(file, read_mapping(model._spec, mapping, level=level))
    if posterior.fault:
        raise SolveError("{cause}", cause=posterior.fault)
    return announced(Fit(of_posterior(posterior), model))


def posterior_of(given: Fit | str | os.PathLike[str], mapping: FitMapping) -> Posterior:
    """The posterior of a fit that is `given` as itself or as its JSON file. It must be that of this `mapping`."""
    if isinstance(given, str | os.PathLike):
        return read_saved(Path(given), mapping)
    if not isinstance(given, Fit):
        raise InputError("fit must be the result of Model.fit with draws, or the path of its JSON file.")
    posterior = given._record.posterior
    return restored(posterior and saved_form(posterior), mapping)


def posterior_entries(posterior: Posterior) -> dict[str, Any]:
    """The intervals and the tests of a `posterior`, for a JSON document."""
    return {"posterior": posterior.summary, "sampler": posterior.sampler, "diagnostics": diagnose(posterior)}


def diagnostics_frame(diagnostics: Diagnostics) -> pd.DataFrame:
    """Some `diagnostics` with a row for each test and name."""
    rows = [
        (test, name, each[FIGURES[test]], each["passed"])
        for test, by_name in diagnostics.items()
        for name, each in by_name.items()
    ]
    return pd.DataFrame(rows, columns=["test", "name", "value", "passed"])


def prior_entries(mapping: FitMapping) -> dict[str, Any]:
    """The priors of a `mapping`, for a JSON document."""
    priors = mapping.priors
    return {
        "priors": {name: {"value": p.centre, "error": p.stated} for name, p in priors.parameters.items()},
        "first_year": {name: {"is": text(p.centre), "error": p.stated} for name, p in priors.first_year.items()},
        "process": {name: p.stated for name, p in priors.process.items()},
    }


def _given_from_present(found: FitRecord) -> dict[str, Expr]:
    """The model's parameters that the fit used or the mapping set, as they stand from the present on.

    A value is a tuple only if it still changes by year, which a row of a parameter table cannot hold.
    """
    mapping = found.mapping
    parameters = found.spec.parameters
    given = {}
    for name in (*mapping.used, *mapping.assigned):
        if name in parameters and name not in mapping.estimated:
            value = parameters[name].value
            if isinstance(value, tuple) and len(set(value)) == 1:
                value = value[0]
            given[name] = value
    return given
