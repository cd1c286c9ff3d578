"""The text of a sweep that is written as it is solved: a head, a piece for each chunk, and a tail."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import orjson

from harvestopt.analysis.sweeps.layout import Layout
from harvestopt.analysis.sweeps.records import Chunk
from harvestopt.analysis.sweeps.result import SweepSummary
from harvestopt.io.output.document import json_text
from harvestopt.io.output.spreadsheet import csv_text
from harvestopt.numerics.compiled import Array


@dataclass(frozen=True)
class Text:
    """A table of a few rows, for the terminal or in LaTeX. It is all tail."""

    layout: Layout
    format: str
    terminal: bool
    """Whether its advice names flags of the command line."""

    def head(self) -> str:
        """What comes before the first row."""
        return ""

    def rows(self, chunk: Chunk) -> str:
        """The piece of one `chunk`."""
        return ""

    def tail(self, summary: SweepSummary) -> str:
        """What comes after the last row, from the `summary` of all."""
        return str(summary.render(self.format, terminal=self.terminal)).removesuffix("\n") + "\n"

    def _cells(self, chunk: Chunk, quoted: Callable[[str], str], blank: str) -> Iterator[tuple[str, ...]]:
        """For each row: its point, its status, its figures, and its other texts. Numbers are joined by commas."""
        design = self.layout.design
        last = chunk.start + len(chunk.status)
        texts = [chunk.status, chunk.pattern, chunk.reason]
        if design.labels:
            texts.append(list(design.labels[chunk.start : last]))
        status, *others = (map(cache(quoted), each) for each in texts)
        points = _digits(design.points(np.arange(chunk.start, last)), blank)
        return zip(points, status, _digits(chunk.numbers, blank), *others, strict=True)


class Csv(Text):
    """Every row, on one line each."""

    def head(self) -> str:
        return csv_text([self.layout.headers])

    def rows(self, chunk: Chunk) -> str:
        return "\n".join(map(",".join, self._cells(chunk, _csv_cell, ""))) + "\n"

    def tail(self, summary: SweepSummary) -> str:
        return ""


class Json(Text):
    """The sweep's document, with each row on one line."""

    def head(self) -> str:
        return json_text(self.layout.document).removesuffix("\n}\n") + ',\n  "rows": ['

    def rows(self, chunk: Chunk) -> str:
        line = ",\n    {" + ", ".join(f"{json.dumps(name)}: %s" for name in self.layout.headers) + "}"
        rows = self._cells(chunk, json.dumps, "null")
        text = "".join(line % (*at.split(","), status, *own.split(","), *words) for at, status, own, *words in rows)
        return text if chunk.start else text.removeprefix(",")

    def tail(self, summary: SweepSummary) -> str:
        head = self.layout.document
        ending = {key: value for key, value in summary.to_dict().items() if key not in head}
        return "\n  ]," + json_text(ending).removeprefix("{")


def _digits(block: Array, blank: str) -> list[str]:
    """Each row's numbers in full, with commas between. Python's own formatting would take as long as solving."""
    text = orjson.dumps(np.ascontiguousarray(block), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[2:-2].replace("null", blank).split("],[")


def _csv_cell(text: str) -> str:
    """A `text` as a cell of CSV, on one line whatever it holds."""
    return csv_text([[" ".join(text.splitlines()), ""]]).removesuffix(",\n")
