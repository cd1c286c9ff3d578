"""Results as tables for people: steady states side by side, paths and cycles by year."""

from collections.abc import Sequence

import numpy as np

from harvestopt.optimization.result import Alternative, Entry, Result, Series
from harvestopt.presentation.cuts import cuts_text
from harvestopt.presentation.layout import Row, described, glossary, legend, page, paragraph, table
from harvestopt.presentation.notation import can_write, exact, number, numbers, with_letter

_HEADINGS = {"stock": "Stocks", "control": "Controls", "quantity": "Quantities", "price": "Shadow prices"}
_RANGE_NOTE = (
    "A price with a range is not unique. The figure given is the gain from a small "
    "loosening of the rule, or from a little more of the stock."
)


def result_text(result: Result, encoding: str = "utf-8") -> str:
    if result.kind == "steady":
        title = f"{result.model}, regime {result.regime}: steady state ({_search(result)})"
        return page([paragraph(title), *_steady([result], encoding), _others(result), _certificate(result)])
    return cuts_text(result, _search(result)) if result.kind == "cuts" else _by_year(result, encoding)


def comparison_text(results: Sequence[Result], encoding: str = "utf-8") -> str:
    return page(
        [
            paragraph(f"{results[0].model}: the steady state of each regime"),
            *_steady(results, encoding),
            glossary([(result.regime, _search(result) + _runners_up(result)) for result in results]),
        ]
    )


def _search(result: Result) -> str:
    if result.starts == 0:
        return "a fixed policy"
    if result.certificate and result.certificate.proved:
        return "global optimum within the box below"
    return "a local optimum, from 1 start" if result.starts == 1 else f"best of {result.starts} starts"


def _certificate(result: Result) -> str:
    if not (certificate := result.certificate):
        return ""
    if np.isfinite(certificate.bound):
        claim = "No steady state within the box gains more than the bound."
        # Enough digits to show the gap.
        objective, bound = (
            format(v, ",.0f" if abs(v) >= 1e7 else ",.8g") for v in (result.objective, certificate.bound)
        )
        rows = [Row("  objective", [objective], result.unit), Row("  upper bound", [bound], result.unit)]
        rows.append(Row("  relative gap", [f"{certificate.gap:.2g}"]))
    else:
        claim, rows = "No bound was reached.", [Row("  upper bound", ["none"]), Row("  relative gap", ["none"])]
    verdict = "proved" if certificate.proved else "not proved"
    box = [Row(f"  {name}", [*map(exact, ends)]) for name, ends in certificate.box.items()]
    return page(
        [
            table([Row(f"Certificate: {verdict} (SCIP, {certificate.seconds:.1f} s)"), *rows]),
            table([Row("Box searched", ["from", "to"]), *box]),
            paragraph(f"{claim} Cycles, and states outside the box, were not part of SCIP's search."),
        ]
    )


def _runners_up(result: Result) -> str:
    objectives = "; ".join(number(other.objective) for other in result.others)
    return f"; other local optima give {objectives}" if objectives else ""


def _shown(name: str, entry: Entry, encoding: str) -> str:
    lettered = with_letter(name)
    return lettered if entry.role == "price" and can_write(lettered, encoding) else name


def _meaning(entry: Entry) -> str:
    if entry.role == "price" and entry.of:
        return f"price of {entry.of}"
    return entry.label or entry.doc


def _first(series: Series, name: str) -> float | None:
    return float(series[name][0]) if name in series else None


def _steady(results: Sequence[Result], encoding: str) -> list[str]:
    entries = {name: entry for result in results for name, entry in result.entries.items()}
    columns = [{**result.values, **result.prices} for result in results]
    units = {result.unit for result in results}
    rows = [Row("", [result.regime for result in results])] if len(results) > 1 else []
    objectives = numbers(result.objective for result in results)
    meaning = entries["objective"].doc if "objective" in entries else "one year's gain"
    rows.append(Row("Objective", objectives, units.pop() if len(units) == 1 else "", meaning))
    for role, heading in _HEADINGS.items():
        names = [n for n, entry in entries.items() if entry.role == role and any(n in c for c in columns)]
        rows += [Row(), Row(heading)] if names else []
        for name in names:
            entry = entries[name]
            ends = [result.ranges[name][0] if name in result.ranges else (None, None) for result in results]
            cells = [_first(column, name) for column in columns]
            key = "  " + _shown(name, entry, encoding)
            rows += _priced(Row(key, (), entry.unit, _meaning(entry)), cells, ends)
    return [table(rows), paragraph(_RANGE_NOTE) if any(result.ranges for result in results) else ""]


def _priced(row: Row, cells: Sequence[float | None], ends: Sequence[Sequence[float | None]]) -> list[Row]:
    """A row with its numbers, and below it the two ends of those that have a range."""
    count = len(cells)
    texts = numbers([*cells, *(end[0] for end in ends), *(end[1] for end in ends)])
    rows = [Row(row.key, texts[:count], row.unit, row.note)]
    if any(texts[count:]):
        rows += [Row("    range from", texts[count:-count]), Row("    range to", texts[-count:])]
    return rows


def _others(result: Result) -> str:
    """The other local optima beside the reported one; for plans, by their last year."""
    if not result.others:
        return ""
    plans: list[Result | Alternative] = [result, *result.others]
    rows = [
        Row("", ["reported", *(f"other {n}" for n in range(1, len(plans)))]),
        Row("  objective", numbers(plan.objective for plan in plans)),
    ]
    if result.present_value is not None:
        rows.append(Row("  present value", numbers(plan.present_value for plan in plans)))
    for name in result.values:
        if result.entries[name].role != "quantity":
            last = [plan.values[name][-1] if name in plan.values else None for plan in plans]
            rows.append(Row(f"  {name}", numbers(last)))
    when = "" if result.kind == "steady" else ", in their last year"
    return f"Other local optima{when}\n{table(rows)}"


def _by_year(result: Result, encoding: str) -> str:
    series = {**result.values, **result.prices}
    years = len(next(iter(result.values.values())))
    # A sum over years is an amount, no longer a rate.
    unit = result.unit if result.kind == "cycle" else result.unit.removesuffix("/year")
    if result.kind == "cycle":
        span, totals = f"{years}-year cycle", [("mean yearly gain", result.objective)]
    else:
        span = f"years 0 to {years - 1}" if years > 1 else "year 0"
        totals = [("discounted gain of these years", result.objective)]
    if result.present_value is not None:
        totals.append(("present value of the whole plan", result.present_value))
    parts = [
        paragraph(f"{result.model}, regime {result.regime}: {span} ({_search(result)})"),
        table([Row(name, [number(value)], unit) for name, value in totals]),
    ]
    for role, heading in _HEADINGS.items():
        entries = {name: result.entries[name] for name in series if result.entries[name].role == role}
        if not entries:
            continue
        columns: list[list[str]] = []
        for name, entry in entries.items():
            ends = result.ranges[name].T if name in result.ranges else np.empty((0, years))
            texts = numbers([*series[name], *ends.ravel()])
            titles = [_shown(name, entry, encoding), f"{name} from", f"{name} to"][: 1 + len(ends)]
            columns += [[title, *texts[i * years : (i + 1) * years]] for i, title in enumerate(titles)]
        keys = [key.rjust(4) for key in ("year", *map(str, range(years)))]
        meanings = [(name, described(_meaning(entry), entry.unit)) for name, entry in entries.items()]
        parts += [
            f"{heading}\n{legend(meanings)}".rstrip(),
            table([Row(key, cells) for key, *cells in zip(keys, *columns, strict=True)]),
        ]
    note = paragraph(_RANGE_NOTE) if result.ranges or result.final_ranges else ""
    return page([*parts, _final(result, years, encoding), note, _others(result)])


def _final(result: Result, year: int, encoding: str) -> str:
    rows: list[Row] = []
    for name, value in {**result.final_stocks, **result.final_prices}.items():
        entry = result.entries[name]
        row = Row("  " + _shown(name, entry, encoding), (), entry.unit)
        rows += _priced(row, [value], [result.final_ranges.get(name, (None, None))])
    return table([Row(f"At the start of year {year}"), *rows]) if rows else ""
