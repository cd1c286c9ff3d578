"""A simulated policy or a planned quota as text, JSON and CSV."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from harvestopt.output.layout import Row, described, glossary, legend, page, paragraph, table
from harvestopt.output.notation import number, numbers
from harvestopt.output.spreadsheet import Cell
from harvestopt.quotas.records import Difference, Outlook
from harvestopt.solutions.document import strict
from harvestopt.solutions.grids import Grid, Name, by_year, title_of
from harvestopt.version import __version__

FORMAT_VERSION = 1


def outlook_text(outlook: Outlook) -> str:
    years, planned = outlook.years, outlook.kind == "plan"
    span = f"years {years[0]} to {years[-1]}" if len(years) > 1 else f"year {years[0]}"
    title = paragraph(f"{title_of(outlook.result)}: {'quota' if planned else 'a given policy'} for {span}")
    trajectories = _courses(outlook) + ([] if planned else _course(outlook, "Quantities", _named(outlook, "quantity")))
    return page([title, *map(_course_text, trajectories), *(_plan(outlook) if planned else _policy(outlook))])


def outlook_grids(outlook: Outlook) -> list[Grid]:
    result, start, money, planned = outlook.result, outlook.start_year, _money(outlook), outlook.kind == "plan"
    shown = _courses(outlook)
    amounts: dict[str, float | None] = {"discounted gain of these years": result.objective}
    if outlook.whole or not planned:
        amounts["cost of rounding" if planned else "loss against the optimum"] = outlook.loss.total
    if outlook.baseline:
        amounts[f"gain over carrying on as now ({outlook.baseline})"] = outlook.gain.total
    rows = [Row(key, [number(value) or "unknown"], money) for key, value in amounts.items()]
    notes = ["A loss, a cost or a gain over another policy also counts the herd that is left."] * (len(rows) > 1)
    shown.append(Grid(f"Money ({_measure(outlook)})", ["", "value"], rows, notes=notes))
    shown += _faults(outlook)
    rows = []
    for each in outlook.limits:
        first = "never" if each.first_binding is None else str(start + each.first_binding)
        total = "no end" if each.all_years is None else "at least " * (not each.unique) + number(each.all_years)
        rows.append(
            Row(each.name, [first, number(each.price_then), number(each.long_run), total], money, each.relation)
        )
    shown.append(Grid("Prices of targets and limits", ["", "binds from", "price then", "long run", "all years"], rows))
    return shown


def _named(outlook: Outlook, role: str) -> dict[str, Any]:
    result, taken = outlook.result, outlook.counts.values()
    return {n: v for n, v in result.values.items() if result.entries[n].role == role and n not in taken}


def _courses(outlook: Outlook) -> list[Grid]:
    result = outlook.result
    heading = "Quota in whole animals" if outlook.whole else "Quota, not rounded" if outlook.kind == "plan" else "Taken"
    stocks = {name: np.append(values, result.final_stocks[name]) for name, values in _named(outlook, "stock").items()}
    return [
        *_course(outlook, heading, {name: result.values[name] for name in outlook.counts.values()}),
        *_course(outlook, "Stocks at the start of the year", stocks),
        *_course(outlook, "Controls", _named(outlook, "control")),
    ]


def _course(outlook: Outlook, title: str, series: Mapping[str, Any]) -> list[Grid]:
    entries = {Name(name): outlook.result.entries[name] for name in series}
    meanings = [(name, described(each.label or each.doc, each.unit)) for name, each in entries.items()]
    return [replace(by_year(title, outlook.start_year, series), legend=meanings)] if series else []


def _course_text(grid: Grid) -> str:
    return page([f"{grid.title}\n{legend(grid.legend)}".rstrip(), _yearly_table(grid)])


def _yearly_table(grid: Grid) -> str:
    return table([Row("year", grid.head[1:]), *(Row(row.key.rjust(4), row.cells) for row in grid.rows)])


def _faults(outlook: Outlook) -> list[Grid]:
    start = outlook.start_year
    short = [Row(str(start + s.year), [s.name, number(s.asked), number(s.taken)]) for s in outlook.shortfalls]
    broken = [Row(str(start + b.year), [b.rule, number(b.excess)]) for b in outlook.breaches]
    return [
        Grid("Quotas that cannot be met", ["year", "name", "quota", "taken"], short),
        Grid("Broken rules", ["year", "rule", "by"], broken),
    ]


def _money(outlook: Outlook) -> str:
    return outlook.result.unit.removesuffix("/year")


def _measure(outlook: Outlook) -> str:
    return "present value" if outlook.result.inputs["discount_rate"] else "sum over all years, not discounted"


def _split(outlook: Outlook, heading: str, amounts: Difference) -> str:
    cells = numbers([amounts.during, amounts.after, amounts.total])
    keys = ("  in these years", "  later, from the herd that is left", "  in all")
    rows = [Row(key, [cell or "unknown"], _money(outlook) * bool(cell)) for key, cell in zip(keys, cells, strict=True)]
    return f"{paragraph(f'{heading} ({_measure(outlook)})')}\n{table(rows)}"


def _policy(outlook: Outlook) -> list[str]:
    return [
        *(f"{grid.title}\n{_yearly_table(grid)}" for grid in _faults(outlook) if grid.rows),
        table([Row("discounted gain of these years", [number(outlook.result.objective)], _money(outlook))]),
        _split(outlook, "Loss against the optimum", outlook.loss),
        paragraph(
            "The optimum has this regime's gain and rules, with every control free. It is held against the policy "
            "for these years, followed by the optimal plan from the herd that the policy leaves."
        ),
    ]


def _plan(outlook: Outlook) -> list[str]:
    rows = [Row("discounted gain of these years", [number(outlook.result.objective)], _money(outlook))]
    if outlook.whole:
        cost = number(outlook.loss.total) or "unknown"
        rows.append(Row("cost of rounding, with the herd that is left", [cost], _money(outlook)))
    parts = [table(rows)]
    if outlook.baseline:
        parts += [
            _split(outlook, "Gain over carrying on as now", outlook.gain),
            paragraph(
                f"As now means {outlook.baseline} in these years. Both herds that are left are valued by the "
                f"optimal plan from there{', without the targets and limits' * outlook.unlimited}."
            ),
        ]
    else:
        example = " ".join(f"--now {name}=NUMBER" for name in list(outlook.counts.values())[:2])
        parts.append(
            paragraph(
                "For the gain over carrying on as now, give last year's number or rate for every stage, "
                f"as in {example}, or a regime with a fixed policy, as in --now REGIME."
            )
        )
    return [*parts, *_limits(outlook)]


def _limits(outlook: Outlook) -> Sequence[str]:
    if not outlook.limits:
        return []
    rows = [Row("", ["binds from", "price then", "long run", "all years"])]
    for each in outlook.limits:
        first = "never" if each.first_binding is None else str(outlook.start_year + each.first_binding)
        total = "no end" if each.all_years is None else number(each.all_years) + "+" * (not each.unique)
        rows.append(Row(f"  {each.name}", [first, number(each.price_then), number(each.long_run), total]))
    unit = f", in {_money(outlook)}" if _money(outlook) else ""
    note = (
        f"A price is the gain from loosening by one unit{unit}, before rounding: in the first year that it binds, "
        f"in each year of the long run, and in all years at once ({_measure(outlook)})."
    )
    note += " A + marks a price that is not unique: the gain is at least this." * any(
        not each.unique and each.all_years is not None for each in outlook.limits
    )
    if outlook.leeway:
        note += (
            f" The leeway is 0 until year {outlook.start_year + len(outlook.leeway) - 2} and "
            f"{number(outlook.leeway[-1])} after it, so that the long run can reach a quota of 0."
        )
    relations = glossary([(each.name, each.relation) for each in outlook.limits])
    return [f"Prices of targets and limits\n{relations}", table(rows), paragraph(note)]


def outlook_rows(outlook: Outlook) -> list[list[Cell]]:
    columns = {name: values.tolist() for name, values in {**outlook.result.values, **outlook.result.prices}.items()}
    return [["year", *columns], *map(list, zip(outlook.years, *columns.values(), strict=True))]


def outlook_document(outlook: Outlook) -> dict[str, Any]:
    result, start = outlook.result, outlook.start_year

    def split(amounts: Difference) -> dict[str, float | None]:
        return {**asdict(amounts), "total": amounts.total}

    def dated(record: Any, key: str = "year") -> dict[str, Any]:
        year = getattr(record, key)
        return {**asdict(record), key: None if year is None else start + year}

    if outlook.kind == "plan":
        own: dict[str, Any] = {
            "whole": outlook.whole,
            "quota": {
                name: result.values[name].astype(int if outlook.whole else float) for name in outlook.counts.values()
            },
            "rounding_cost": outlook.loss.total,
            "gain": split(outlook.gain),
            "baseline": outlook.baseline or None,
            "gain_ignores_limits": outlook.unlimited,
            "leeway": outlook.leeway,
            "limits": [dated(each, "first_binding") for each in outlook.limits],
            "shadow_prices": result.prices,
            "shadow_price_ranges": result.ranges,
        }
    else:
        own = {
            "loss": split(outlook.loss),
            "shortfalls": [dated(each) for each in outlook.shortfalls],
            "broken_rules": [dated(each) for each in outlook.breaches],
        }
    return strict(
        {
            "format": f"harvestopt.{outlook.kind}",
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "model": result.model,
            "regime": result.regime,
            "years": list(outlook.years),
            "objective": result.objective,
            "present_value": result.present_value,
            "unit": result.unit,
            **own,
            "counts": outlook.counts,
            "values": result.values,
            "final_stocks": result.final_stocks,
            "warnings": result.warnings,
            "entries": {name: asdict(entry) for name, entry in result.entries.items()},
            "inputs": result.inputs,
        }
    )
