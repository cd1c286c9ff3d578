"""The results of `reproduce`, for one model and for several: the counts, and each figure that does not match."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from harvestopt.analysis.published.reading import COLUMNS, written
from harvestopt.analysis.published.verdicts import JudgedFigure, counted, grouped
from harvestopt.io.output.blocks import Block, FigureSheet, Heading, Paragraph, Row, Table
from harvestopt.io.output.frames import pd
from harvestopt.io.output.result import Result
from harvestopt.notices import Notice
from harvestopt.wording import amount


class Reproduction(Result):
    """Published figures beside computed ones. It is true if none failed.

    Its figure plots the one against the other. Its warnings are those of the solutions, each with its case.
    """

    def __init__(self, outcomes: Sequence[JudgedFigure], notices: Sequence[Notice]) -> None:
        """Keep the `outcomes` of one model's figures, and the `notices` of its solutions."""
        self._outcomes = outcomes
        self._solution_notices = notices

    @property
    def passed(self) -> bool:
        """Whether each figure matches, or differs for a recorded reason that is borne out."""
        return not counted(self._outcomes)["failed"]

    def __bool__(self) -> bool:
        return self.passed

    @property
    def table(self) -> pd.DataFrame:
        """A row for each figure: the published table's columns, with ``computed``, ``verdict`` and ``finding``."""
        return self._rows_frame()

    def _blocks(self) -> Iterator[Block]:
        """Each model gets its counts by source, its differences and its failures. Last comes the total."""
        for model, own in grouped(self._outcomes, lambda outcome: outcome.model).items():
            yield Heading(model, "published figures")
            verdicts = [verdict for verdict, count in counted(own).items() if count or verdict != "held"]
            sources = grouped(own, lambda outcome: outcome.figure.source)
            rows = [Row(name, [str(counted(part)[each]) for each in verdicts]) for name, part in sources.items()]
            yield Table("", ["", *verdicts], rows)
            for verdict in ("differs", "failed"):
                unmatched = [each for each in own if each.verdict == verdict]
                yield from map(_differences, grouped(unmatched, lambda each: (_title(each), each.finding)).values())
        counts = counted(self._outcomes)
        parts = [f"{counts['matched']:,} matched", f"{counts['differs']:,} differing as recorded"]
        if counts["held"]:
            parts.append(f"{counts['held']:,} held to a value that is not printed")
        if self.passed:
            parts.append("none failed")
        else:
            parts.append(f"{counts['failed']:,} FAILED")
        yield Paragraph(f"Of {len(self._outcomes):,} figures: {', '.join(parts)}.")

    def _rows(self) -> Iterator[list[Any]]:
        yield ["model", *COLUMNS, "computed", "verdict", "finding"]
        for outcome in self._outcomes:
            f = outcome.figure
            case = f.case
            asked = [case.regime, written(case.parameters), "; ".join(case.without), case.call, written(case.options)]
            recorded = [f.year, f.quantity, f.printed, f.digit or None, f.correct, f.reason, f.evidence, f.note]
            yield [outcome.model, f.source, *asked, *recorded, outcome.computed, outcome.verdict, outcome.finding]

    def _document(self) -> dict[str, Any] | list[Any]:
        return {
            "model": self._outcomes[0].model,
            "passed": self.passed,
            "counts": counted(self._outcomes),
            "figures": self._named_rows(),
        }

    def _sheet(self) -> FigureSheet:
        from harvestopt.analysis.published.figure import reproduction_sheet

        return reproduction_sheet(self._outcomes)

    def _notices(self) -> Sequence[Notice]:
        return self._solution_notices


class Reproductions(Reproduction):
    """The reproductions of several models as one result. Its JSON is the list of their documents."""

    def __init__(self, parts: Sequence[Reproduction]) -> None:
        notices = [
            Notice(notice.code, "{model}, {notice}", model=part._outcomes[0].model, notice=notice)
            for part in parts
            for notice in part._notices()
        ]
        super().__init__([outcome for part in parts for outcome in part._outcomes], notices)
        self._parts = parts

    def _document(self) -> list[Any]:
        return [part.to_dict() for part in self._parts]


def _title(outcome: JudgedFigure) -> str:
    figure = outcome.figure
    if outcome.verdict == "failed":
        return f"{figure.source}, {figure.case}: FAILED"
    return f"{figure.source}, {figure.case}: {figure.reason}"


def _differences(outcomes: Sequence[JudgedFigure]) -> Table:
    """The table of some figures of one case that share their reason and their finding."""
    first = outcomes[0]
    head = ["", "printed", "computed"]
    notes = []
    if first.verdict != "failed":
        notes = list(dict.fromkeys(each.figure.note for each in outcomes))
    elif any(each.figure.correct is not None for each in outcomes):
        head.append("correct")
    rows = []
    for outcome in outcomes:
        figure = outcome.figure
        key = figure.quantity
        if figure.year is not None:
            key += f", year {figure.year}"
        printed = "" if figure.printed is None else f"{figure.printed:,.12g}"
        rows.append(Row(key, [printed, _shown(outcome.computed), _shown(figure.correct)][: len(head) - 1]))
    return Table(_title(first), head, rows, notes=[*notes, first.finding])


def _shown(value: float | None) -> str:
    if value is None or math.isnan(value):
        return ""
    return amount(value)
