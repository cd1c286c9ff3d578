"""Which rows of a projection matrix hold births, and which hold survivors.

An animal survives at most once, so a column's entries outside the rows of births add up to 1 or less.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from harvestopt.errors import InputError, unknown
from harvestopt.notices import Option

_OPTION = Option("births", "--births")
_MOST_SURVIVAL = 1.0101
"""Rates that are rounded to two decimals can add up to 1.01."""


def overfull(matrix: NDArray[np.float64], births: Sequence[int]) -> NDArray[np.bool_]:
    """The columns whose entries outside the rows of `births` add up to more than survival can."""
    return np.delete(matrix, list(births), axis=0).sum(axis=0) > _MOST_SURVIVAL


def birth_rows(matrix: NDArray[np.float64], stages: Sequence[str], named: Sequence[str | int]) -> tuple[int, ...]:
    """The rows of the `named` stages, or else those that are inferred from the matrix. They count from 0."""
    if not named:
        return tuple(sorted(_inferred(matrix)))
    rows = {_row(stages, stage) for stage in named}
    for row in rows:
        if not matrix[row].any():
            words = "{option}: the row of {stage} holds only zeros, so none is born there. Name another stage."
            raise InputError(words, option=_OPTION, stage=stages[row])
    # Whoever names the second row of births may take the first for granted.
    if matrix[0, overfull(matrix, list(rows))].any():
        rows.add(0)
    return tuple(sorted(rows))


def _inferred(matrix: NDArray[np.float64]) -> list[int]:
    """The first row, each row that only later stages feed, and as many more as leave no survival above 1."""
    rows = [i for i, row in enumerate(matrix) if i == 0 or (row.any() and not row[: i + 1].any())]

    def unlikeness(i: int) -> tuple[float, float]:
        """How unlike the first row a row is. Sons come from the same mothers as daughters, in about equal numbers."""
        cosine = matrix[i] @ matrix[0] / (np.linalg.norm(matrix[i]) * np.linalg.norm(matrix[0]) or 1)
        return -round(float(cosine), 6), float(np.linalg.norm(matrix[i] - matrix[0]))

    while (columns := overfull(matrix, rows)).any():
        candidates = [i for i, row in enumerate(matrix) if i not in rows and row[columns].any()]
        rows.append(min(candidates, key=unlikeness))
    return rows


def _row(stages: Sequence[str], stage: str | int) -> int:
    """The row, from 0, of a stage that is given by its label, or else by its number from 1."""
    text = " ".join(str(stage).split())
    alike = [i for i, label in enumerate(stages) if label.casefold() == text.casefold()]
    if len(alike) == 1:
        return alike[0]
    if text.isdecimal() and 1 <= int(text) <= len(stages):
        return int(text) - 1
    cause = unknown("stage", text, dict.fromkeys(stages))
    if alike:
        cause = f"{len(alike)} stages are called {text!r}."
    words = "{option}: {cause} A row's number, from 1 to {count}, will do too."
    raise InputError(words, option=_OPTION, cause=cause, count=len(stages))
