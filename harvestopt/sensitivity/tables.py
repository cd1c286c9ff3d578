"""Sensitivities as rounded tables: every derivative by a few parameters, or the largest elasticities of many."""

from collections.abc import Iterator

import numpy as np

from harvestopt.output.blocks import Block, Heading, Name, Paragraph, Row, Table
from harvestopt.output.notation import number
from harvestopt.sensitivity.derivatives import JUMP, KINK, NOT_UNIQUE, ONE_SIDED, STATUSES, Jacobian
from harvestopt.solutions.tables import meaning
from harvestopt.solvers.compiled import Array

_SHOWN = 3
"""The most parameters that each get a table, and the number of elasticities in a row of the ranking."""
_NOTES = {
    ONE_SIDED: "On a bound, so that the derivatives are one-sided",
    KINK: "At a kink, where the derivatives from the left and the right differ",
    JUMP: "Some numbers jump, or have no finite derivative, on at least one side of",
    NOT_UNIQUE: "Some numbers are not unique, and have no derivative by",
}


def sensitivity_blocks(jacobian: Jacobian) -> Iterator[Block]:
    """The heading, the tables, and the parameters by which some derivative is not smooth."""
    solution, names = jacobian.solution, np.array(list(jacobian.parameters))
    yield Heading(f"{solution.model}, regime {solution.regime}", f"sensitivities of the {jacobian.subject}")
    when = "" if solution.kind == "steady" else ", in the year in which each number responds most"
    if len(names) > _SHOWN:
        yield _ranking(jacobian, f"The largest elasticities{when}")
    else:
        for column, (name, value) in enumerate(jacobian.parameters.items()):
            yield _by_parameter(jacobian, column, f"By {name} = {value:.10g}{when}")
    for status, text in _NOTES.items():
        if (affected := (jacobian.statuses == status).any(axis=0)).any():
            yield Paragraph(f"{text}: {', '.join(names[affected])}.")
    yield Paragraph("An elasticity is the change in percent when the parameter rises by 1%. JSON and CSV hold all.")


def _ranking(jacobian: Jacobian, title: str) -> Table:
    elasticities, names, rows = jacobian.elasticities, list(jacobian.parameters), []
    sizes = np.nan_to_num(np.abs(elasticities)).round(9)
    for i in _strongest(jacobian, sizes.max(axis=1)):
        picked = [j for j in np.argsort(-sizes[i], kind="stable")[:_SHOWN] if sizes[i, j]]
        cells = [f"{names[j]} {elasticities[i, j]:+#.3g}".rstrip(".") for j in picked]
        cells = [number(jacobian.values[i]), *cells, *[""] * (_SHOWN - len(cells))]
        entry = jacobian.solution.entries.get(jacobian.keys[i][0])
        about = (entry.unit, meaning(entry)) if entry else ()
        rows.append(Row(_key(jacobian, i), cells, *about))
    zero = ", ".join(name for name, value in jacobian.parameters.items() if not value)
    note = zero and f"These are 0, and so are their elasticities: {zero}. Name one for its derivatives."
    return Table(title, ["", "value", "first", "second", "third"], rows, notes=[note])


def _by_parameter(jacobian: Jacobian, column: int, title: str) -> Table:
    statuses, derivatives = jacobian.statuses[:, column], jacobian.derivatives[:, column]
    elasticities, rows = jacobian.elasticities[:, column], []
    for i in _strongest(jacobian, np.where(statuses >= KINK, np.inf, np.abs(derivatives))):
        sides = {"left": jacobian.left[i, column], "right": jacobian.right[i, column]}
        known = [f"{side} {number(slope)}" for side, slope in sides.items() if not np.isnan(slope)]
        cells = [number(cell) for cell in (jacobian.values[i], derivatives[i], elasticities[i])]
        note = ", ".join([STATUSES[statuses[i]], *known]) if statuses[i] >= KINK else ""
        rows.append(Row(_key(jacobian, i), cells, note=note))
    return Table(title, ["", "value", "derivative", "elasticity"], rows)


def _strongest(jacobian: Jacobian, sizes: Array) -> list[int]:
    """For each name, the row of the year in which the size is largest."""
    best: dict[str, int] = {}
    for i, (name, _) in enumerate(jacobian.keys):
        if name not in best or sizes[i] > sizes[best[name]] * (1 + 1e-6):
            best[name] = i
    return list(best.values())


def _key(jacobian: Jacobian, row: int) -> str:
    name, year = jacobian.keys[row]
    if year is None:
        return name
    return Name(name) if jacobian.solution.kind == "steady" else f"{name}, year {year}"
