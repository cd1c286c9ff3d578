"""The result of `advise`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from harvestopt.files import REMEDY, write_text
from harvestopt.fitting.diagnostics import diagnose
from harvestopt.fitting.result import diagnostics_frame, posterior_entries, prior_entries
from harvestopt.fitting.tables import diagnostics_table, posterior_table
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Paragraph
from harvestopt.io.output.frames import pd
from harvestopt.io.output.result import Result, announced
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.language import speaking
from harvestopt.management.advice import tables
from harvestopt.management.advice.advise import AdviceRecord, AssessedQuota, Quota
from harvestopt.management.advice.adviser import Adviser
from harvestopt.management.advice.assumptions import borrowed_sentence
from harvestopt.management.advice.reason import reason
from harvestopt.management.advice.request import check_language, read_tried
from harvestopt.model.expressions import text
from harvestopt.notices import Notice
from harvestopt.version import document_head


class Advice(Result):
    """Next season's quota with its reason, its risks, its alternatives and a forecast. `Model.advise` makes it.

    Where a quota was tried, `quota`, `chances`, `shortfalls` and `forecast` are about that one.
    """

    def __init__(self, adviser: Adviser, tried: Quota, beside: Mapping[str, Quota]) -> None:
        self._given = adviser.request, adviser.posterior, adviser.settings, tried, beside
        self._record = AdviceRecord(adviser, tried, beside)

    @cached_property
    def _record(self) -> AdviceRecord:
        """An unpickled advice chooses its quota again, from the same draws."""
        request, posterior, settings, tried, beside = self._given
        return AdviceRecord(Adviser(request, posterior, settings, lambda *_: None), tried, beside)

    def _state(self) -> dict[str, Any]:
        return {"_given": self._given}

    @property
    def year(self) -> int:
        """The year of the quota: the one after the last record."""
        return self._record.request.year

    @property
    def quota(self) -> dict[str, float]:
        """The number to take in each category."""
        return dict(self._record.subject.quota)

    @property
    def reason(self) -> str:
        """Why the recommended quota is what it is."""
        return str(reason(self._record.adviser))

    @property
    def last_kill(self) -> dict[str, float]:
        """The number that was taken in each category in the year before the quota's."""
        return dict(self._record.quotas["last year"].quota)

    @property
    def sentences(self) -> list[str]:
        """The present herd, any stock status and the risks, in the words of the report."""
        advice = self._record
        said = [tables.herd_sentence(advice), tables.status_sentence(advice), *tables.risk_sentences(advice)]
        return [str(sentence) for sentence in (*said, borrowed_sentence(advice.request)) if sentence]

    @property
    def chances(self) -> dict[str, float]:
        """By relation, as typed: the chance that it is broken at the start of the year after the hunt."""
        return dict(self._record.subject.exposure.chances)

    @property
    def shortfalls(self) -> dict[str, float]:
        """By category: the chance that the quota exceeds the animals there."""
        return dict(self._record.subject.exposure.shortfalls)

    @property
    def alternatives(self) -> pd.DataFrame:
        """A row for each quota, this one first, with its risks, its ``value`` and its ``gain`` over the advice."""
        return self._rows_frame().set_index("name")

    @property
    def forecast(self) -> pd.DataFrame:
        """By year. The columns are pairs of a name or a category, and ``median``, ``low`` or ``high``.

        A category that has the name of a stock, such as ``bulls``, is ``bulls taken`` here and in `decision_table`.
        """
        forecast = self._forecast()
        named = forecast["values"] | self._labelled(forecast["kill"])
        columns = {(name, key): pd.Series(values) for name, bands in named.items() for key, values in bands.items()}
        return pd.DataFrame(columns).set_axis(pd.Index(forecast["years"], name="year"))

    @property
    def decision_table(self) -> pd.DataFrame:
        """A row for each constant quota and ``year``, with the chance that each relation is broken at its start."""
        rows = []
        for entry in self._decisions():
            risks = {f"risk of {relation}": chances for relation, chances in entry["chances"].items()}
            quota = self._labelled(entry["quota"])
            rows.append(pd.DataFrame({**quota, "year": entry["years"], **entry["medians"], **risks}))
        return pd.concat(rows, ignore_index=True)

    def _labelled(self, by_category: Mapping[str, Any]) -> dict[str, Any]:
        """The entries `by_category`, under names that nothing else in the model has."""
        symbols = self._record.request.spec.symbols
        categories = self._record.categories
        clashes = {name for name in by_category if name in symbols and text(categories[name]) != name}
        return {f"{name} taken" if name in clashes else name: entry for name, entry in by_category.items()}

    @property
    def shadow_prices(self) -> pd.DataFrame | None:
        """By stock: the ``median``, ``low`` and ``high`` worth of one more, after the hunt. None without a regime."""
        return pd.DataFrame(self._record.worth).T.rename_axis("name") if self._record.worth else None

    @property
    def posterior(self) -> pd.DataFrame:
        """The estimates and the present herd, as from `Model.fit` with draws."""
        return pd.DataFrame(self._record.posterior.summary).T.rename_axis("name")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The tests of the fit, as from `Model.fit` with draws."""
        return diagnostics_frame(diagnose(self._record.posterior))

    def with_quota(self, quota: Quota, beside: Mapping[str, Quota] | None = None) -> Advice:
        """Describe another quota on the same fit, which takes a fraction of a second.

        Parameters
        ----------
        quota : dict
            A number for some categories. The others are as recommended, so an empty dict gives the advice itself.
        beside : dict, optional
            More such quotas by name, to show among the alternatives.

        Returns
        -------
        Advice
            The same as `Model.advise` gives with ``tried=quota``.
        """
        categories = self._record.request.categories
        others = {str(name): read_tried(categories, each) for name, each in (beside or {}).items()}
        return announced(Advice(self._record.adviser, read_tried(categories, quota), others))

    def report(self, path: str | os.PathLike[str], overwrite: bool = False, *, language: str | None = None) -> None:
        """Write the page for a board, whole or not at all.

        Parameters
        ----------
        path : str or path
            The HTML file.
        overwrite : bool
            Whether to replace a file that exists.
        language : {"en", "nb", "sv"}, optional
            The default is the one that `Model.advise` or the mapping was given, and otherwise English.
        """
        write_text(Path(path), self._page(language, terminal=False), overwrite=overwrite, remedy=REMEDY)

    def render(self, format: str = "table", *, terminal: bool = False, encoding: str = "utf-8") -> Any:
        """Give the advice in any format.

        Parameters
        ----------
        format, terminal, encoding
            As for every result. The format ``"report"`` is the page that `report` writes, and ``"workbook"`` has
            that page's tables as the sheets of an xlsx file.

        Returns
        -------
        str or bytes
            Bytes for workbooks and for figures.
        """
        if format == "report":
            return self._page(None, terminal)
        if format == "workbook":
            from harvestopt.management.advice.workbook import advice_workbook

            with speaking(self._record.request.language):
                return advice_workbook(self._record)
        return super().render(format, terminal=terminal, encoding=encoding)

    def _page(self, language: str | None, terminal: bool) -> str:
        from harvestopt.management.advice.page import advice_page

        with speaking(check_language(language or self._record.request.language)):
            return advice_page(self._record, terminal=terminal)

    def _blocks(self) -> Iterator[Block]:
        advice = self._record
        yield Heading(advice.request.title, f"{advice.subject.name} quota for {self.year}")
        yield tables.quota_table(advice)
        if advice.subject.name != "tried":
            yield Paragraph(self.reason)
        yield from map(Paragraph, self.sentences)
        yield tables.alternatives_table(advice)
        yield tables.worth_table(advice)
        yield tables.forecast_table(advice)
        yield tables.decision_table(advice)
        yield posterior_table(advice.posterior)
        yield diagnostics_table(diagnose(advice.posterior))

    def _rows(self) -> Iterator[list[Cell]]:
        risks = [f"risk of {relation}" for relation in self.chances]
        shortfalls = [f"shortfall of {name}" for name in self.quota]
        yield ["name", "year", *self.quota, *risks, *shortfalls, "within_risks", "value", "gain"]
        for name, each in self._record.quotas.items():
            exposure = each.exposure
            chances = [*exposure.chances.values(), *exposure.shortfalls.values()]
            values = self._record.adviser.value_and_gain(each.numbers)
            yield [name, self.year, *each.quota.values(), *chances, exposure.within_risks, *values]

    def _forecast(self) -> dict[str, Any]:
        values, kill = self._record.forecast
        return {"years": list(self._record.request.forecast_years), "values": values, "kill": kill}

    def _decisions(self) -> list[dict[str, Any]]:
        advice = self._record
        risks = [risk.text for risk in advice.request.risks]
        entries = []
        for numbers, futures in advice.adviser.decisions:
            chances = futures.failures.mean(axis=0).T
            entry = {
                "quota": advice.assessed("", numbers).quota,
                "years": list(advice.request.forecast_years[1:]),
                "chances": dict(zip(risks, chances, strict=False)),
                "shortfalls": dict(zip(advice.categories, chances[len(risks) :], strict=True)),
                "medians": {name: np.nanmedian(futures.values[name][:, 1:], axis=0) for name in advice.herd},
            }
            entries.append(entry)
        return entries

    def _entry(self, quota: AssessedQuota) -> dict[str, Any]:
        """One quota in the JSON document."""
        value, gain = self._record.adviser.value_and_gain(quota.numbers)
        own = {"within_change": quota.within_change, "value": value, "gain": gain}
        return {"name": quota.name, "quota": quota.quota, **vars(quota.exposure), **own}

    def _document(self) -> dict[str, Any]:
        advice = self._record
        request = advice.request
        subject, *alternatives = map(self._entry, advice.quotas.values())
        return {
            **document_head("advice"),
            "title": request.title,
            "model": request.spec.name,
            "regime": request.valued_by,
            "aim": request.aim,
            "year": self.year,
            **subject,
            "reason": self.reason,
            "alternatives": alternatives,
            "forecast": self._forecast(),
            "decision_table": self._decisions(),
            "shadow_prices": advice.worth or None,
            "categories": {name: text(expr) for name, expr in advice.categories.items()},
            "accepted": {"risks": {risk.text: risk.most for risk in request.risks}, "shortfall": request.shortfall},
            **prior_entries(request.mapping),
            **posterior_entries(advice.posterior),
            "level": request.mapping.level,
            "seed": advice.posterior.seed,
        }

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> FigureSheet:
        from harvestopt.management.advice.figure import advice_sheet

        return advice_sheet(self._record)
