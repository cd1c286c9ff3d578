"""An explanation of prices and harvests, for people and for machines."""

from dataclasses import asdict
from typing import Any

from harvestopt.analysis.explain import Account, Reasons
from harvestopt.presentation.document import strict
from harvestopt.presentation.layout import Row, page, paragraph, table
from harvestopt.presentation.notation import number, numbers, with_letter
from harvestopt.presentation.spreadsheet import Cell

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
    result = reasons.result
    when = "steady state" if result.kind == "steady" else f"year {reasons.year}"
    return page(
        [
            paragraph(f"{result.model}, regime {result.regime}, {when}: what one more unit of each stock brings"),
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


def _controls(reasons: Reasons) -> str:
    if not reasons.controls:
        return ""
    rows = [Row("", ["value", "gain", "cost", "net"])]
    for account in reasons.controls:
        figures = numbers([account.gain, account.gain - account.total, account.total])
        rows.append(Row(f"  {account.name}", [number(account.level), *figures], note=_why(account)))
    legend = (
        "The gain is this year's, from one more unit of the control. "
        "The cost is its effect on next year's stocks and on the rules, at their shadow prices."
    )
    return page([f"Why each control is where it is\n{table(rows)}", paragraph(legend)])


def _why(account: Account) -> str:
    if account.verdict == "no effect":
        return account.verdict
    balance = "breaks even" if not account.total else "would pay" if account.total > 0 else "would not pay"
    return f"{account.verdict}: more {balance}"
