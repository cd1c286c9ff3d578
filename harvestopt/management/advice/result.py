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
from harvestopt.management.advice.advise import AdviceRecord, Choice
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
        """That of the quota: the year after the last record."""
        return self._record.request.year

    @property
    def quota(self) -> dict[str, float]:
        """By category."""
        return dict(self._record.choices[0].quota)

    @property
    def chances(self) -> dict[str, float]:
        """By relation, as typed: the chance that it is broken at the start of the year after the hunt."""
        return dict(self._record.choices[0].exposure.chances)

    @property
    def shortfalls(self) -> dict[str, float]:
        """By category: the chance that the quota exceeds the animals there."""
        return dict(self._record.choices[0].exposure.shortfalls)

    @property
    def alternatives(self) -> pd.DataFrame:
        """A row for each quota, this one first, with its risks, its ``value`` and its ``gain`` over the advice."""
        return self._rows_frame().set_index("name")

    @property
    def forecast(self) -> pd.DataFrame:
        """By year. The columns are pairs of a name or a category, and ``median``, ``low`` or ``high`` (95 %)."""
        found = self._forecast()
        named = {**found["values"], **found["kill"]}
        columns = {(name, key): pd.Series(values) for name, bands in named.items() for key, values in bands.items()}
        return pd.DataFrame(columns).set_axis(pd.Index(found["years"], name="year"))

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
        found = self._record
        yield Heading(found.request.title, f"{found.choices[0].name} quota for {self.year}")
        yield tables.quota_table(found)
        yield from map(Paragraph, [tables.herd_sentence(found), *tables.risk_sentences(found)])
        yield Paragraph(tables.borrowed_sentence(found))
        yield tables.alternatives_table(found)
        yield tables.forecast_table(found)
        yield posterior_table(found.posterior)

    def _rows(self) -> Iterator[list[Cell]]:
        short = [f"shortfall of {name}" for name in self.quota]
        yield [
            "name",
            "year",
            *self.quota,
            *(f"risk of {r}" for r in self.chances),
            *short,
            "within_risks",
            "value",
            "gain",
        ]
        for choice in self._record.choices:
            risks = [*choice.exposure.chances.values(), *choice.exposure.shortfalls.values()]
            yield [
                choice.name,
                self.year,
                *choice.quota.values(),
                *risks,
                choice.exposure.within_risks,
                choice.value,
                choice.gain,
            ]

    def _forecast(self) -> dict[str, Any]:
        found = self._record
        kill = {name: band(values) for name, values in found.forecast.kill.items()}
        return {
            "years": list(range(self.year, self.year + found.request.years + 1)),
            "values": found.bands,
            "kill": kill,
        }

    def _document(self) -> dict[str, Any]:
        found, request = self._record, self._record.request

        def entry(choice: Choice) -> dict[str, Any]:
            return {
                "name": choice.name,
                "quota": choice.quota,
                **vars(choice.exposure),
                "within_change": choice.within_change,
                "value": choice.value,
                "gain": choice.gain,
            }

        return {
            **document_head("advice"),
            "title": request.title,
            "model": found.problem.spec.name,
            "regime": request.regime,
            "year": self.year,
            **entry(found.choices[0]),
            "alternatives": list(map(entry, found.choices[1:])),
            "forecast": self._forecast(),
            "categories": {name: text(expr) for name, expr in found.categories.items()},
            "accepted": {"risks": {risk.text: risk.most for risk in request.risks}, "shortfall": request.shortfall},
            **prior_entries(request.mapping),
            "posterior": found.posterior.summary,
            "sampler": found.posterior.diagnostics,
            "seed": found.seed,
        }

    def _notices(self) -> Sequence[Notice]:
        return self._record.notices

    def _sheet(self) -> FigureSheet:
        from harvestopt.management.advice.figure import advice_sheet

        return advice_sheet(self._record)
