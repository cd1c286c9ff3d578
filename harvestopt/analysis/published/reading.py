"""A table of published figures, checked, as frozen records."""

import re
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.io.tables.table import InputRow, InputTable, read_table
from harvestopt.model.checks import at
from harvestopt.model.parse import syntax_tree
from harvestopt.model.places import short
from harvestopt.model.records import Spec
from harvestopt.notices import Option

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
"""What each reason needs as evidence."""

Pairs = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Case:
    """One solve."""

    regime: str
    parameters: Pairs
    without: tuple[str, ...]
    call: str
    options: Pairs
    relations: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = [self.regime, written(self.parameters), *(f"without {rule}" for rule in self.without)]
        return ", ".join(filter(None, [*parts, "" if self.call == "steady" else self.call, written(self.options)]))


@dataclass(frozen=True)
class PublishedFigure:
    """One printed number, with the case that should give it."""

    row: str
    """The place in the table."""
    source: str
    case: Case
    year: int | None
    quantity: str
    printed: float | None
    digit: float
    """What one unit of the last printed digit is worth."""
    correct: float | None
    reason: str
    evidence: str
    note: str

    def place(self, column: str) -> str:
        """A cell of its row, for an error message."""
        return f"{self.row}, column {column}"


def table_of(spec: Spec, given: str | Path | None) -> Path:
    if given is not None:
        return Path(given)
    if spec.published is None:
        raise InputError(
            "The model {name} has no table of published figures. "
            'Add model.published("figures.csv") to its file, or give one with {table}.',
            name=spec.name,
            table=Option("table=", "--table"),
        )
    return Path(short(spec.published[1]))


def read_published(path: str | Path) -> list[PublishedFigure]:
    table = read_table(path, expect=COLUMNS)
    table.require("quantity", "printed")
    table.refuse_misspelt(COLUMNS)
    if not table.rows:
        raise InputError(f"{table.file}: The table has no figures. Add a row for each.")
    return [_figure(table, row) for row in table.rows]


def items(text: str) -> tuple[str, ...]:
    return tuple(item for part in text.split(";") if (item := part.strip()))


def pairs(text: str) -> Pairs:
    """`a=1; b=free`. Numbers become numbers, and `75,80` numbers by year."""
    found: dict[str, Any] = {}
    for item in items(text):
        name, _, value = (part.strip() for part in item.partition("="))
        if not name.isidentifier() or not value or "=" in value:
            raise InputError(f"{item!r} is not NAME=VALUE. Put a semicolon between pairs, as in a=1; b=2.")
        if name in found:
            raise InputError(f"{name} is given twice. Keep one value.")
        if re.search(r",0\d", value):
            raise InputError(f"In {item!r}, a comma starts the next year's number. Write 0.05 or 1000.")
        found[name] = tuple(map(_typed, value.split(","))) if "," in value else _typed(value)
    return tuple(found.items())


def written(values: Pairs) -> str:
    return "; ".join(f"{name}={','.join(map(str, v)) if isinstance(v, tuple) else v}" for name, v in values)


def _typed(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _figure(table: InputTable, row: InputRow) -> PublishedFigure:
    def cell(column: str, read: Any = str) -> Any:
        with at(table.place(row, column)):
            return read(row.cells.get(column, ""))

    def require(holds: Any, column: str, message: str) -> None:
        if not holds:
            raise InputError(f"{table.place(row, column)}: {message}")

    call, reason, evidence = cell("call").lower() or "steady", cell("reason").lower(), cell("evidence")
    printed, digit, correct = (
        table.decimal(row, column) if cell(column) else None for column in ("printed", "digit", "correct")
    )
    require(call in CALLS, "call", unknown("call", call, CALLS))
    require(re.fullmatch(r"\d{0,9}", cell("year")), "year", "Give a whole number from 0, or leave the cell empty.")
    require(cell("quantity"), "quantity", "The cell is empty. Name what the figure measures.")
    cell("quantity", syntax_tree)
    require(digit is None or digit > 0, "digit", "Give the worth of the last printed digit, such as 0.01 or 10.")
    require(
        printed is not None or (correct is not None and not reason),
        "printed",
        "The cell is empty, or holds no finite number. Fill it.",
    )
    if reason:
        require(reason in REASONS, "reason", unknown("reason", reason, REASONS))
        require(correct is not None, "correct", "A recorded difference needs its correct value. Fill the cell.")
    else:
        require(printed is None or correct is None, "reason", f"Say why the figure differs: {', '.join(REASONS)}.")
    if needed := REASONS.get(reason):
        require(items(evidence), "evidence", f"The cell is empty. For {reason!r}, give {needed}.")
    else:
        require(not evidence, "evidence", "This row's reason takes no evidence. Move the text to the column note.")
    if digit is None:
        digit = Decimal(0) if printed is None else Decimal(1).scaleb(int(printed.as_tuple().exponent))
    return PublishedFigure(
        row=table.place(row),
        source=cell("source") or "Figures",
        case=Case(cell("regime"), cell("set", pairs), cell("without", items), call, cell("options", pairs)),
        year=int(cell("year")) if cell("year") else None,
        quantity=cell("quantity"),
        printed=None if printed is None else float(printed),
        digit=float(digit),
        correct=None if correct is None else float(correct),
        reason=reason,
        evidence=evidence,
        note=cell("note"),
    )
