"""Read and check a table of published figures. docs/published.md describes its columns."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.io.tables.table import InputRow, InputTable, read_table
from harvestopt.model.checks import at
from harvestopt.model.parse import syntax_tree

COLUMNS = (
    *("source", "regime", "set", "without", "call", "options", "year", "quantity"),
    *("printed", "digit", "correct", "reason", "evidence", "note"),
)
CALLS = {"steady": "steady_state", "path": "path"}
"""The model's method for each call."""
REASONS = {
    "misprint": "",
    "unexplained": "",
    "local optimum": "",
    "broken rule": "the name of the rule",
    "other parameters": "their values, as in p=80; q=0",
    "worse plan": "relations that pin the printed plan, as in h == 0.2; X == 900",
    "other formula": "the formula that gives the printed figure",
}
"""The reasons for which a figure may differ, each with the evidence that it needs."""

Assignments = tuple[tuple[str, Any], ...]
"""Names with their values, in a form that can be a dictionary's key."""


@dataclass(frozen=True)
class Case:
    """One solve: a call on a regime, with some parameters changed and some rules left out or added."""

    regime: str
    parameters: Assignments
    without: tuple[str, ...]
    call: str
    options: Assignments
    added_rules: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = [self.regime, written(self.parameters), *(f"without {rule}" for rule in self.without)]
        if self.call != "steady":
            parts.append(self.call)
        return ", ".join(filter(None, [*parts, written(self.options)]))


@dataclass(frozen=True)
class PublishedFigure:
    """One printed number, with the case that should give it."""

    row: str
    """The figure's place in the table, for an error message."""
    source: str
    case: Case
    year: int | None
    quantity: str
    printed: float | None
    digit: float
    """What one unit of the last printed digit is worth. It is 0 if nothing is printed."""
    correct: float | None
    reason: str
    evidence: str
    note: str

    def place(self, column: str) -> str:
        """The place of the figure's cell in a `column`, for an error message."""
        return f"{self.row}, column {column}"


def read_published(path: str | Path, regime: str = "") -> list[PublishedFigure]:
    """The figures in the table at `path`. A row that names no regime gets this `regime`."""
    table = read_table(path, expect=COLUMNS)
    table.require("quantity", "printed")
    table.refuse_misspelt(COLUMNS)
    if not table.rows:
        raise InputError(f"{table.file}: The table has no figures. Add a row for each.")
    return [_figure(table, row, regime) for row in table.rows]


def items(text: str) -> tuple[str, ...]:
    """The parts of a `text` between its semicolons."""
    return tuple(filter(None, map(str.strip, text.split(";"))))


def assignments(text: str) -> Assignments:
    """Read a `text` such as `a=1; b=free`. Numbers become numbers, and `75,80` becomes numbers by year."""
    found: dict[str, Any] = {}
    for item in items(text):
        name, _, value = map(str.strip, item.partition("="))
        if not name.isidentifier() or not value or "=" in value:
            raise InputError(f"{item!r} is not NAME=VALUE. Put a semicolon between pairs, as in a=1; b=2.")
        if name in found:
            raise InputError(f"{name} is given twice. Keep one value.")
        if re.search(r",0\d", value):
            raise InputError(f"In {item!r}, a comma starts the next year's number. Write 0.05 or 1000.")
        found[name] = _typed(value)
    return tuple(found.items())


def written(values: Assignments) -> str:
    """The text from which `assignments` would read these `values`."""
    return "; ".join(f"{name}={','.join(map(str, v)) if isinstance(v, tuple) else v}" for name, v in values)


def _typed(text: str) -> Any:
    if "," in text:
        return tuple(map(_typed, text.split(",")))
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _figure(table: InputTable, row: InputRow, regime: str) -> PublishedFigure:
    """Check one `row` of the `table`."""

    def cell(column: str, read: Any = str) -> Any:
        with at(table.place(row, column)):
            return read(row.cells.get(column, ""))

    def require(holds: Any, column: str, message: str) -> None:
        if not holds:
            raise InputError(f"{table.place(row, column)}: {message}")

    def number(column: str) -> Any:
        if cell(column):
            return table.number(row, column)
        return None

    call = cell("call").lower() or "steady"
    reason = cell("reason").lower()
    evidence = cell("evidence")
    printed, digit, correct = map(number, ("printed", "digit", "correct"))
    require(call in CALLS, "call", unknown("call", call, CALLS))
    require(re.fullmatch(r"\d{0,9}", cell("year")), "year", "Give a whole number from 0, or leave the cell empty.")
    require(cell("quantity"), "quantity", "The cell is empty. Name what the figure measures.")
    cell("quantity", syntax_tree)
    require(digit is None or digit > 0, "digit", "Give the worth of the last printed digit, such as 0.01 or 10.")
    if printed is None:
        require(correct is not None and not reason, "printed", "The cell is empty, or holds no finite number. Fill it.")
    elif reason:
        require(reason in REASONS, "reason", unknown("reason", reason, REASONS))
        require(correct is not None, "correct", "A recorded difference needs its correct value. Fill the cell.")
    else:
        require(correct is None, "reason", f"Say why the figure differs: {', '.join(REASONS)}.")
    if needed := REASONS.get(reason):
        require(items(evidence), "evidence", f"The cell is empty. For {reason!r}, give {needed}.")
    else:
        require(not evidence, "evidence", "This row's reason takes no evidence. Move the text to the column note.")
    decimal = table.decimal(row, "printed")
    if digit is None and decimal is not None:
        digit = float(f"1e{decimal.as_tuple().exponent}")
    changes = cell("set", assignments)
    return PublishedFigure(
        row=table.place(row),
        source=cell("source") or "Figures",
        case=Case(cell("regime") or regime, changes, cell("without", items), call, cell("options", assignments)),
        year=int(cell("year")) if cell("year") else None,
        quantity=cell("quantity"),
        printed=printed,
        digit=digit or 0.0,
        correct=correct,
        reason=reason,
        evidence=evidence,
        note=cell("note"),
    )
