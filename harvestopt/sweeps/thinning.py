"""The points of a sweep that a figure needs. Their number is bounded, however large the sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harvestopt.solutions.document import strict
from harvestopt.solvers.compiled import Indices
from harvestopt.sweeps.display import Layout, Totals, piece
from harvestopt.sweeps.records import Design, Rows

_LINE, _SIDE = 2000, 150


@dataclass
class Sampled(Totals):
    drawn: list[list[Any]] = field(default_factory=list)
    """For each picked point: its status, its pattern and its numbers."""

    def add(self, note: Mapping[str, Any]) -> None:
        super().add(note)
        self.drawn += note.get("drawn", [])


def moving(design: Design) -> list[int]:
    """The parameters that take more than one value, or else the first."""
    return [i for i, axis in enumerate(design.axes) if axis.min() < axis.max()] or [0]


def picked(design: Design) -> Indices:
    """The points' numbers, in order."""
    axes = moving(design)
    if not design.grid or len(axes) > 2:
        # Even steps would fall in with the grid's own period.
        return np.sort(np.random.default_rng(0).choice(len(design), min(len(design), _LINE), replace=False))
    most = [(_LINE, _SIDE)[len(axes) - 1] if i in axes else 1 for i in range(len(design.axes))]
    places = [
        np.argsort(axis)[np.linspace(0, len(axis) - 1, min(len(axis), count)).round().astype(int)]
        for axis, count in zip(design.axes, most, strict=True)
    ]
    return np.sort(np.ravel_multi_index(np.ix_(*places), [len(axis) for axis in design.axes]).ravel())


def sampled_piece(wanted: Indices, layout: Layout, form: str, start: int, rows: Rows) -> tuple[str, dict[str, Any]]:
    """A chunk's text, and totals that also hold its wanted rows, so that they outlast a kill."""
    text, note = piece(layout, form, start, rows)
    own = wanted[slice(*np.searchsorted(wanted, [start, start + len(rows.status)]))] - start
    return text, note | {"drawn": [[rows.status[i], rows.pattern[i], strict(rows.numbers[i])] for i in own]}
