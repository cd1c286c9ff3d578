"""Sensitivities as rows, as JSON and as text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from harvestopt.output.layout import Row, page, paragraph, table
from harvestopt.output.notation import number
from harvestopt.sensitivity.derivatives import JUMP, KINK, NOT_UNIQUE, ONE_SIDED, STATUSES, Responses
from harvestopt.solutions.document import strict
from harvestopt.solutions.grids import Grid, Name, meaning, title_of
from harvestopt.version import __version__

COLUMNS = ("name", "year", "parameter", "value", "derivative", "elasticity", "left", "right", "status")
_SHOWN = 3
_NOTES = {
    ONE_SIDED: "On a bound, so that the derivatives are one-sided",
    KINK: "At a kink, where the derivatives from the left and the right differ",
    JUMP: "Some numbers jump, or have no finite derivative, on at least one side of",
    NOT_UNIQUE: "Some numbers are not unique, and have no derivative by",
}


def sensitivity_rows(found: Responses) -> Iterator[list[Any]]:
    derivatives, steady = found.derivatives, found.result.kind == "steady"
    numbers = np.stack([derivatives, found.relative(derivatives), found.below, found.above], axis=2).tolist()
    for (name, year), value, row, marks in zip(found.keys, found.values.tolist(), numbers, found.statuses, strict=True):
        for parameter, cells, mark in zip(found.parameters, row, marks, strict=True):
            yield [name, None if steady else year, parameter, value, *cells, STATUSES[mark]]


def sensitivity_document(found: Responses) -> dict[str, Any]:
    result = found.result
    document = {
        "format": "harvestopt.sensitivities",
        "format_version": 1,
        "package_version": __version__,
        "kind": result.kind,
        "model": result.model,
        "regime": result.regime,
        "parameters": found.parameters,
        "sensitivities": [dict(zip(COLUMNS, row, strict=True)) for row in sensitivity_rows(found)],
        "warnings": result.warnings,
        "inputs": result.inputs,
    }
    return strict(document)


def sensitivity_text(found: Responses) -> str:
    result = found.result
    what = {"steady": "steady state"}.get(result.kind, result.kind)
    return page(
        [
            paragraph(f"{title_of(result)}: sensitivities of the {what}"),
            *(_each_parameter(found) if len(found.parameters) <= _SHOWN else _largest(found)),
            "\n".join(map(paragraph, _notes(found))),
            paragraph("An elasticity is the change in percent when the parameter rises by 1%. JSON and CSV hold all."),
        ]
    )


def sensitivity_grids(found: Responses) -> list[Grid]:
    if len(found.parameters) > _SHOWN:
        return [elasticity_grid(found)]
    elasticities, shown = found.relative(found.derivatives), []
    for j, (name, value) in enumerate(found.parameters.items()):
        marks = found.statuses[:, j]
        rows = [
            Row(
                _key(found, i),
                [*map(number, (found.values[i], found.derivatives[i, j], elasticities[i, j]))],
                note=STATUSES[marks[i]] if marks[i] else "",
            )
            for i in _strongest(found, np.nan_to_num(np.abs(found.derivatives[:, j]), nan=np.inf))
        ]
        title = f"By {name} = {value:.10g}{_yearly(found)}"
        shown.append(Grid(title, ["", "value", "derivative", "elasticity"], rows))
    return shown


def elasticity_grid(found: Responses) -> Grid:
    """The three parameters that each number responds to most."""
    rows = []
    for i, cells in _ranked(found, "+#.3g"):
        key, entry = _key(found, i), found.result.entries.get(found.keys[i][0])
        about = (entry.unit, meaning(entry)) if entry else ()
        rows.append(Row(Name(key) if key in found.result.entries else key, cells, *about))
    notes = ["An elasticity is the change in percent when the parameter rises by 1%.", *_notes(found)]
    if zero := [name for name, value in found.parameters.items() if not value]:
        notes.append(f"These are 0, and so are their elasticities: {', '.join(zero)}.")
    title = f"The largest elasticities{_yearly(found)}"
    return Grid(title, ["", "value", "first", "second", "third"], rows, notes=notes)


def _ranked(found: Responses, style: str) -> Iterator[tuple[int, list[str]]]:
    """For each name, its row, and as cells its value and its largest elasticities."""
    elasticities, names = found.relative(found.derivatives), list(found.parameters)
    sizes = np.nan_to_num(np.abs(elasticities)).round(9)
    for i in _strongest(found, sizes.max(axis=1)):
        picked = [j for j in np.argsort(-sizes[i], kind="stable")[:_SHOWN] if sizes[i, j]]
        cells = [f"{names[j]} {elasticities[i, j]:{style}}".rstrip(".") for j in picked]
        yield i, [number(found.values[i]), *cells, *[""] * (_SHOWN - len(cells))]


def _notes(found: Responses) -> list[str]:
    return [
        f"{text}: {', '.join(np.array(list(found.parameters))[hit])}."
        for mark, text in _NOTES.items()
        if (hit := (found.statuses == mark).any(axis=0)).any()
    ]


def _strongest(found: Responses, sizes: Any) -> list[int]:
    """For each name, the row of the year in which the size is largest."""
    best: dict[str, int] = {}
    for i, (name, _) in enumerate(found.keys):
        if name not in best or sizes[i] > sizes[best[name]] * (1 + 1e-6):
            best[name] = i
    return list(best.values())


def _key(found: Responses, row: int) -> str:
    name, year = found.keys[row]
    return name if year is None or found.result.kind == "steady" else f"{name}, year {year}"


def _yearly(found: Responses) -> str:
    return "" if found.result.kind == "steady" else ", in the year in which each number responds most"


def _largest(found: Responses) -> Iterator[str]:
    rows = [Row(_key(found, i), cells) for i, cells in _ranked(found, "+#6.3g")]
    yield paragraph(f"The largest elasticities{_yearly(found)}:")
    yield table([Row("", ["value", "first", "second", "third"]), *rows])
    if zero := [name for name, value in found.parameters.items() if not value]:
        yield paragraph(f"These are 0, and so are their elasticities: {', '.join(zero)}. Name one for its derivatives.")


def _each_parameter(found: Responses) -> Iterator[str]:
    elasticities = found.relative(found.derivatives)
    for j, (name, value) in enumerate(found.parameters.items()):
        marks, rows = found.statuses[:, j], [Row("", ["value", "derivative", "elasticity"])]
        sizes = np.where(marks >= KINK, np.inf, np.abs(found.derivatives[:, j]))
        for i in _strongest(found, sizes):
            sides = {"left": found.below[i, j], "right": found.above[i, j]}
            known = [f"{side} {number(slope)}" for side, slope in sides.items() if not np.isnan(slope)]
            cells = [number(cell) for cell in (found.values[i], found.derivatives[i, j], elasticities[i, j])]
            note = ", ".join([STATUSES[marks[i]], *known]) if marks[i] >= KINK else ""
            rows.append(Row(_key(found, i), cells, note=note))
        yield paragraph(f"By {name} = {value:.10g}{_yearly(found)}:")
        yield table(rows)
