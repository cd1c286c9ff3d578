"""The results of `reproduce`: for one model, and for several."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from harvestopt.notices import Notice
from harvestopt.output.blocks import Block
from harvestopt.output.result import Result
from harvestopt.published.reading import COLUMNS, written
from harvestopt.published.tables import reproduction_blocks
from harvestopt.published.verdicts import JudgedFigure, counted

if TYPE_CHECKING:
    import pandas as pd

    from harvestopt.output.sheet import Sheet


class Reproduction(Result):
    """Published figures beside computed ones. It is true if none failed.

    Its figure plots the one against the other. Its warnings are those of the solutions, each with its case.
    """

    def __init__(self, outcomes: Sequence[JudgedFigure], notices: Sequence[Notice]) -> None:
        self._outcomes, self._solution_notices = outcomes, notices

    @property
    def passed(self) -> bool:
        """Whether each figure matches, or differs for a recorded reason that is borne out."""
        return not counted(self._outcomes)["failed"]

    def __bool__(self) -> bool:
        return self.passed

    @property
    def table(self) -> pd.DataFrame:
        """A row for each figure: the published table's columns, with ``computed``, ``verdict`` and ``finding``."""
        import pandas as pd

        header, *rows = self._rows()
        return pd.DataFrame(rows, columns=header)

    def _blocks(self) -> Iterator[Block]:
        return reproduction_blocks(self._outcomes)

    def _rows(self) -> Iterator[list[Any]]:
        yield ["model", *COLUMNS, "computed", "verdict", "finding"]
        for outcome in self._outcomes:
            f, case = outcome.figure, outcome.figure.case
            asked = [case.regime, written(case.parameters), "; ".join(case.without), case.call, written(case.options)]
            recorded = [f.year, f.quantity, f.printed, f.digit or None, f.correct, f.reason, f.evidence, f.note]
            yield [outcome.model, f.source, *asked, *recorded, outcome.computed, outcome.verdict, outcome.finding]

    def _document(self) -> dict[str, Any] | list[Any]:
        header, *rows = self._rows()
        return {
            "model": self._outcomes[0].model,
            "passed": self.passed,
            "counts": counted(self._outcomes),
            "figures": [dict(zip(header, row, strict=True)) for row in rows],
        }

    def _sheet(self) -> Sheet:
        from harvestopt.published.figure import reproduction_sheet

        return reproduction_sheet(self._outcomes)

    def _notices(self) -> Sequence[Notice]:
        return self._solution_notices


class Reproductions(Reproduction):
    """The reproductions of several models as one. Its JSON is the list of theirs."""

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
