"""The result of `advise`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from harvestopt.files import REMEDY, write_text
from harvestopt.fitting.posterior import band
from harvestopt.fitting.result import posterior_table, prior_entries
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Paragraph
from harvestopt.io.output.frames import pd
from harvestopt.io.output.result import Result
from harvestopt.io.output.spreadsheet import Cell
from harvestopt.management.advice import tables
from harvestopt.management.advice.advise import AdviceRecord, AssessedQuota
from harvestopt.model.expressions import text
from harvestopt.notices import Notice
from harvestopt.version import document_head


class Advice(Result):
    """Next season's quota with its risks, its alternatives and a forecast. `Model.advise` makes it.

    Where a quota was tried, `quota`, `chances`, `shortfalls` and `forecast` are about that one.
    """

    def __init__(self, record: AdviceRecord) -> None:
        self._record = record

    @property
    def year(self) -> int:
        """The year of the quota: the one after the last record."""
        return self._record.request.year

    @property
    def quota(self) -> dict[str, float]:
        """The number to take in each category."""
        return dict(self._record.subject.quota)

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
        """By year. The columns are pairs of a name or a category, and ``median``, ``low`` or ``high`` (95 %)."""
        forecast = self._forecast()
        named = forecast["values"] | forecast["kill"]
        columns = {(name, key): pd.Series(values) for name, bands in named.items() for key, values in bands.items()}
        return pd.DataFrame(columns).set_axis(pd.Index(forecast["years"], name="year"))

    @property
    def posterior(self) -> pd.DataFrame:
        """The estimates and the present herd, as from `Model.fit` with draws."""
        return pd.DataFrame(self._record.posterior.summary).T.rename_axis("name")

    def report(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the page for a board, whole or not at all.

        Parameters
        ----------
        path : str or path
            The HTML file.
        overwrite : bool
            Whether to replace a file that exists.
        """
        write_text(Path(path), self.render("report"), overwrite=overwrite, remedy=REMEDY)

    def render(self, format: str = "table", *, terminal: bool = False, encoding: str = "utf-8") -> Any:
        """Give the advice in any format.

        Parameters
        ----------
        format, terminal, encoding
            As for every result. The format ``"report"`` is the page that `report` writes.

        Returns
        -------
        str or bytes
            Bytes for xlsx and for figures.
        """
        if format != "report":
            return super().render(format, terminal=terminal, encoding=encoding)
        from harvestopt.management.advice.page import advice_page

        return advice_page(self._record, terminal=terminal)

    def _blocks(self) -> Iterator[Block]:
        advice = self._record
        yield Heading(advice.request.title, f"{advice.subject.name} quota for {self.year}")
        yield tables.quota_table(advice)
        yield Paragraph(tables.herd_sentence(advice))
        yield from map(Paragraph, tables.risk_sentences(advice))
        yield Paragraph(tables.borrowed_sentence(advice))
        yield tables.alternatives_table(advice)
        yield tables.forecast_table(advice)
        yield posterior_table(advice.posterior)

    def _rows(self) -> Iterator[list[Cell]]:
        risks = [f"risk of {relation}" for relation in self.chances]
        shortfalls = [f"shortfall of {name}" for name in self.quota]
        yield ["name", "year", *self.quota, *risks, *shortfalls, "within_risks", "value", "gain"]
        for name, each in self._record.quotas.items():
            exposure = each.exposure
            chances = [*exposure.chances.values(), *exposure.shortfalls.values()]
            yield [name, self.year, *each.quota.values(), *chances, exposure.within_risks, each.value, each.gain]

    def _forecast(self) -> dict[str, Any]:
        advice = self._record
        kill = {name: band(values) for name, values in advice.forecast.kill.items()}
        return {
            "years": list(range(self.year, self.year + advice.request.years + 1)),
            "values": advice.bands,
            "kill": kill,
        }

    def _document(self) -> dict[str, Any]:
        advice = self._record
        request = advice.request
        subject, *alternatives = map(_entry, advice.quotas.values())
        return {
            **document_head("advice"),
            "title": request.title,
            "model": advice.problem.spec.name,
            "regime": request.regime,
            "year": self.year,
            **subject,
            "alternatives": alternatives,
            "forecast": self._forecast(),
            "categories": {name: text(expr) for name, expr in advice.categories.items()},
            "accepted": {"risks": {risk.text: risk.most for risk in request.risks}, "shortfall": request.shortfall},
            **prior_entries(request.mapping),
            "posterior": advice.posterior.summary,
            "sampler": advice.posterior.diagnostics,
            "seed": advice.seed,
        }

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> FigureSheet:
        from harvestopt.management.advice.figure import advice_sheet

        return advice_sheet(self._record)


def _entry(quota: AssessedQuota) -> dict[str, Any]:
    """One quota in the JSON document."""
    return {
        "name": quota.name,
        "quota": quota.quota,
        **vars(quota.exposure),
        "within_change": quota.within_change,
        "value": quota.value,
        "gain": quota.gain,
    }
