"""Results as tables for people: steady states side by side, paths and cycles by year."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from harvestopt.forest.display import cuts_text
from harvestopt.optimization.record import Entry, SolutionRecord
from harvestopt.output.layout import Row, glossary, legend, page, paragraph, table
from harvestopt.output.notation import can_write, exact, number, with_letter
from harvestopt.solutions.grids import (
    HEADINGS,
    RANGE_NOTE,
    Name,
    final,
    other_optima,
    search,
    steady_grid,
    title_of,
    totals,
    trajectory,
)


def result_text(result: SolutionRecord, encoding: str = "utf-8") -> str:
    if result.kind == "steady":
        title = f"{title_of(result)}: steady state ({search(result)})"
        return page([paragraph(title), *_steady([result], encoding), _others(result), _certificate(result)])
    return cuts_text(result) if result.kind == "cuts" else _by_year(result, encoding)


def comparison_text(results: Sequence[SolutionRecord], encoding: str = "utf-8") -> str:
    return page(
        [
            paragraph(f"{results[0].model}: the steady state of each regime"),
            *_steady(results, encoding),
            glossary([(result.regime, search(result) + _runners_up(result)) for result in results]),
        ]
    )


def _certificate(result: SolutionRecord) -> str:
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


def _runners_up(result: SolutionRecord) -> str:
    objectives = "; ".join(number(other.objective) for other in result.others)
    return f"; other local optima give {objectives}" if objectives else ""


def _shown(text: str, entries: Mapping[str, Entry], encoding: str) -> str:
    """A price gets its Greek letter, where that can be written."""
    is_price = isinstance(text, Name) and entries[text].role == "price"
    return with_letter(text) if is_price and can_write(with_letter(text), encoding) else text


def _indented(row: Row, entries: Mapping[str, Entry], encoding: str) -> Row:
    return replace(row, key="  " + _shown(row.key, entries, encoding)) if isinstance(row.key, Name) else row


def _steady(results: Sequence[SolutionRecord], encoding: str) -> list[str]:
    entries = {name: entry for result in results for name, entry in result.entries.items()}
    grid = steady_grid(results)
    rows = [Row("", grid.head[1:])] if len(results) > 1 else []
    for row in grid.rows:
        rows += [_indented(row, entries, encoding)] if row.cells else [Row(), row]
    return [table(rows), paragraph(RANGE_NOTE) if any(result.ranges for result in results) else ""]


def _others(result: SolutionRecord) -> str:
    """The other local optima beside the reported one; for plans, by their last year."""
    if not result.others:
        return ""
    (grid,) = other_optima(result)
    rows = [Row("", grid.head[1:]), *(Row(f"  {row.key}", row.cells) for row in grid.rows)]
    when = "" if result.kind == "steady" else ", in their last year"
    return f"Other local optima{when}\n{table(rows)}"


def _by_year(result: SolutionRecord, encoding: str) -> str:
    gains = totals(result)
    parts = [paragraph(f"{title_of(result)}: {gains.title}"), table(gains.rows)]
    for grid in (grid for role in HEADINGS for grid in trajectory(result, role)):
        key, *names = (_shown(text, result.entries, encoding) for text in grid.head)
        rows = [Row(key, names), *(Row(row.key.rjust(len(key)), row.cells) for row in grid.rows)]
        parts += [f"{grid.title}\n{legend(grid.legend)}".rstrip(), table(rows)]
    for grid in final(result):
        rows = [_indented(replace(row, note=""), result.entries, encoding) for row in grid.rows]
        parts.append(table([Row(grid.title), *rows]))
    note = paragraph(RANGE_NOTE) if result.ranges or result.final_ranges else ""
    return page([*parts, note, _others(result)])
