"""An explanation of prices and harvests, for people and for machines."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from harvestopt.explanation.explain import Account, Reasons
from harvestopt.output.layout import Row, page, paragraph, table
from harvestopt.output.notation import number, numbers, with_letter
from harvestopt.output.spreadsheet import Cell
from harvestopt.solutions.document import strict
from harvestopt.solutions.grids import Grid, Name, title_of

COLUMNS = ("name", "part", "kind", "value", "doc")


def reason_rows(reasons: Reasons) -> list[list[Cell]]:
    return [
        [account.price or account.name, part.name, part.kind, part.value, part.doc]
        for account in (*reasons.stocks, *reasons.controls)
        for part in account.parts
    ]


def reasons_document(reasons: Reasons) -> dict[str, Any]:
    def parts(account: Account) -> list[dict[str, Any]]:
        return [asdict(part) for part in account.parts]

    document = {
        "model": reasons.result.model,
        "regime": reasons.result.regime,
        "year": None if reasons.result.kind == "steady" else reasons.year,
        "shadow_prices": {a.price: {"stock": a.name, "value": a.total, "parts": parts(a)} for a in reasons.stocks},
        "controls": {
            a.name: {
                "value": a.level,
                "gain": a.gain,
                "cost": a.gain - a.total,
                "verdict": a.verdict,
                "parts": parts(a),
            }
            for a in reasons.controls
        },
    }
    return dict(strict(document))


def reasons_text(reasons: Reasons) -> str:
    return page(
        [
            paragraph(f"{title_of(reasons.result)}, {_when(reasons)}: what one more unit of each stock brings"),
            *(_stock(reasons, account) for account in reasons.stocks),
            _controls(reasons),
        ]
    )


def _stock(reasons: Reasons, account: Account) -> str:
    *figures, total = numbers([*(part.value for part in account.parts), account.total])
    rows = [Row(f"  {p.name}", [figure], note=p.doc) for p, figure in zip(account.parts, figures, strict=True)]
    rows.append(Row(f"  = {with_letter(account.price)}", [total], note=account.unit))
    lines = [paragraph(account.name + (f", {account.doc}" if account.doc else "")), table(rows)]
    low, high = reasons.result.ranges[account.price][reasons.year] if account.price in reasons.result.ranges else (0, 0)
    if low < high:
        lines.append(paragraph(f"This is one of the valid prices from {number(low)} to {number(high)}.", "  ", "  "))
    return "\n".join(lines)


def reason_grids(found: Reasons) -> list[Grid]:
    result, rows = found.result, []
    for account in found.stocks:
        *figures, total = numbers([*(part.value for part in account.parts), account.total])
        rows.append(Row(Name(account.price), [total], account.unit, f"price of {account.doc or account.name}"))
        rows += [Row(f"    {p.name}", [figure], note=p.doc) for p, figure in zip(account.parts, figures, strict=True)]
    when = _when(found)
    loose = [a.price for a in found.stocks if a.price in result.ranges]
    notes = [f"{name} is one of a range of valid prices." for name in loose if np.ptp(result.ranges[name][found.year])]
    grids = [Grid(f"What one more unit of each stock brings ({when})", ["", "value"], rows, notes=notes)]
    margins = _margins(found)
    return grids + [replace(margins, title=f"{margins.title} ({when})")] * bool(margins.rows)


def _when(reasons: Reasons) -> str:
    return "steady state" if reasons.result.kind == "steady" else f"year {reasons.year}"


def _margins(found: Reasons) -> Grid:
    margins = [
        Row(Name(a.name), [number(a.level), *numbers([a.gain, a.gain - a.total, a.total])], note=_why(a))
        for a in found.controls
    ]
    note = (
        "The gain is this year's, from one more unit of the control. "
        "The cost is its effect on next year's stocks and on the rules, at their shadow prices."
    )
    return Grid("Why each control is where it is", ["", "value", "gain", "cost", "net"], margins, notes=[note])


def _controls(reasons: Reasons) -> str:
    if not reasons.controls:
        return ""
    grid = _margins(reasons)
    rows = [Row("", grid.head[1:]), *(replace(row, key=f"  {row.key}") for row in grid.rows)]
    return page([f"{grid.title}\n{table(rows)}", *map(paragraph, grid.notes)])


def _why(account: Account) -> str:
    if account.verdict == "no effect":
        return account.verdict
    balance = "breaks even" if not account.total else "would pay" if account.total > 0 else "would not pay"
    return f"{account.verdict}: more {balance}"
