"""Results as rounded tables of plain text, which the terminal, notebooks, LaTeX and the report each lay out."""

from collections.abc import Sequence

import numpy as np

from harvestopt.optimization.record import Alternative, Entry, SolutionRecord
from harvestopt.output.blocks import Name, Row, Table, by_year, described, of_columns
from harvestopt.output.notation import exact, number, numbers

HEADINGS = {"stock": "Stocks", "control": "Controls", "quantity": "Quantities", "price": "Shadow prices"}
RANGE_NOTE = (
    "A price with a range is not unique. The figure given is the gain from a small "
    "loosening of the rule, or from a little more of the stock."
)
_AFTER = np.array([2, 5, 10, 20, 50])
"""The years after a cut that the table shows."""


Grid = Table
__all__ = ["Grid", "Name", "by_year", "of_columns"]


def result_grids(result: SolutionRecord) -> list[Grid]:
    if result.kind == "steady":
        return [steady_grid([result]), *other_optima(result), *_certificate(result)]
    trajectories = [grid for role in HEADINGS for grid in trajectory(result, role)]
    return [totals(result), *trajectories, *final(result), *other_optima(result)]


def steady_grid(results: Sequence[SolutionRecord]) -> Grid:
    """Steady states side by side. A policy that settles into a cycle shows its means."""
    entries = {name: entry for result in results for name, entry in result.entries.items()}
    columns = [{**result.values, **result.prices} for result in results]
    units = {result.unit for result in results}
    note = entries["objective"].doc if "objective" in entries else "one year's gain"
    rows = [Row("Objective", numbers(r.objective for r in results), units.pop() if len(units) == 1 else "", note)]
    for role in HEADINGS:
        names = [n for n, entry in entries.items() if entry.role == role and any(n in c for c in columns)]
        rows += [Row(HEADINGS[role])] if names else []
        for name in names:
            ends = [r.ranges[name].mean(axis=0) if name in r.ranges else (None, None) for r in results]
            cells = [column[name].mean() if name in column else None for column in columns]
            rows += _priced(Row(Name(name), (), entries[name].unit, meaning(entries[name])), cells, ends)
    head = ["", *(r.regime + " (cycle's mean)" * (r.kind == "cycle") for r in results)]
    searches = [f"{r.regime}: {search(r)}." for r in results]
    title = "the steady state of each regime" if len(results) > 1 else "steady state"
    return Grid(title, head, rows, notes=[*searches, *[RANGE_NOTE] * any(r.ranges for r in results)])


def totals(result: SolutionRecord) -> Grid:
    """What a plan or a cycle gains, and when a forest is cut."""
    if result.kind == "cuts":
        return _cuts(result)
    years, unit = len(next(iter(result.values.values()))), result.unit.removesuffix("/year")
    if result.kind == "cycle":
        span, rows = f"{years}-year cycle", [Row("mean yearly gain", [number(result.objective)], result.unit)]
    else:
        span = f"years 0 to {years - 1}" if years > 1 else "year 0"
        rows = [Row("discounted gain of these years", [number(result.objective)], unit)]
    if result.present_value is not None:
        rows.append(Row("present value of the whole plan", [number(result.present_value)], unit))
    return Grid(f"{span} ({search(result)})", ["", "value"], rows)


def _cuts(result: SolutionRecord) -> Grid:
    stands = result.inputs["stands"]
    rows = [Row("share of the area", [f"{stand['share']:.4g}" for stand in stands])]
    for name in dict.fromkeys(name for stand in stands for name in stand["site"]):
        rows.append(Row(Name(name), [f"{s['site'].get(name, result.inputs['parameters'][name]):.6g}" for s in stands]))
    times = np.array([[stand["first_cut"] for stand in stands], *result.cuts])
    rows.append(Row("first cut", [f"{time:.3f}" for time in times[0]], "years", "given"))
    for count, (cuts, ages) in enumerate(zip(times[1:], np.diff(times, axis=0), strict=True), 1):
        rows.append(Row(f"round {count}: cut", [f"{time:.3f}" for time in cuts], "years"))
        rows.append(Row("    at the age", [f"{age:.3f}" for age in ages], "years"))
    notes = [f"The present value of the whole plan is {f'{number(result.objective)} {result.unit}'.strip()}."]
    notes += [f"The rotation is {result.rotation:.3f} years."] if result.rotation else []
    head = ["", *(f"stand {k}" for k in range(1, len(stands) + 1))]
    return Grid(f"when to cut ({search(result)})", head, rows, notes=notes)


def trajectory(result: SolutionRecord, role: str) -> list[Grid]:
    """The names of one role over time, if there are any."""
    series = {name: v for name, v in {**result.values, **result.prices}.items() if result.entries[name].role == role}
    if not series or (result.kind == "cuts" and role == "quantity"):
        return []
    if result.kind == "cuts":
        t = result.values["t"]
        cuts = np.flatnonzero(np.diff(t) == 0)
        spans = zip([0, *t[cuts]], [*t[cuts], t[-1]], strict=True)
        between = [np.abs(t - time).argmin() for start, end in spans for time in start + _AFTER if time < end]
        shown = np.unique([0, *cuts, *(cuts + 1), *between])
        head, keys = ["time"], [f"{time:.2f}" for time in t[shown]]
        notes = ["A cut has two rows: just before it, and just after."]
    else:
        shown = np.arange(len(next(iter(series.values()))))
        head, keys, notes = ["year"], [*map(str, shown)], [RANGE_NOTE] * any(n in result.ranges for n in series)
    count, columns = len(shown), []
    for name, values in series.items():
        ends = result.ranges[name].T if name in result.ranges else np.empty((0, count))
        texts = numbers([*values[shown], *ends.ravel()])
        head += [Name(name), f"{name} from", f"{name} to"][: 1 + len(ends)]
        columns += [texts[i * count : (i + 1) * count] for i in range(1 + len(ends))]
    rows = [Row(key, cells) for key, *cells in zip(keys, *columns, strict=True)]
    legend = [(Name(name), described(meaning(result.entries[name]), result.entries[name].unit)) for name in series]
    return [Grid(HEADINGS[role], head, rows, [item for item in legend if item[1]], notes)]


def final(result: SolutionRecord) -> list[Grid]:
    rows: list[Row] = []
    for name, value in {**result.final_stocks, **result.final_prices}.items():
        row = Row(Name(name), (), result.entries[name].unit, meaning(result.entries[name]))
        rows += _priced(row, [value], [result.final_ranges.get(name, (None, None))])
    title = f"At the start of year {len(next(iter(result.values.values())))}"
    return [Grid(title, ["", "value"], rows, notes=[RANGE_NOTE] * bool(result.final_ranges))] if rows else []


def other_optima(result: SolutionRecord) -> list[Grid]:
    if not result.others:
        return []
    plans: list[SolutionRecord | Alternative] = [result, *result.others]
    rows = [Row("objective", numbers(plan.objective for plan in plans))]
    if result.present_value is not None:
        rows.append(Row("present value", numbers(plan.present_value for plan in plans)))
    for name in result.values:
        if result.entries[name].role != "quantity":
            last = numbers(plan.values[name][-1] if name in plan.values else None for plan in plans)
            rows.append(Row(Name(name), last, result.entries[name].unit))
    title = f"Other local optima of {result.regime}" + ("" if result.kind == "steady" else ", in their last year")
    return [Grid(title, ["", "reported", *(f"other {n}" for n in range(1, len(plans)))], rows)]


def _certificate(result: SolutionRecord) -> list[Grid]:
    if not (proof := result.certificate):
        return []
    rows = [Row(Name(name), [*map(exact, ends)]) for name, ends in proof.box.items()]
    notes = ["No bound was reached."]
    if np.isfinite(proof.bound):
        notes = [f"No steady state within the box gains more than {proof.bound:,.10g}; the gap is {proof.gap:.2g}."]
    return [Grid(f"Certificate: {'proved' if proof.proved else 'not proved'}", ["box", "from", "to"], rows, (), notes)]


def title_of(result: SolutionRecord) -> str:
    return f"{result.model}, regime {result.regime}"


def search(result: SolutionRecord) -> str:
    if result.starts == 0:
        return "a fixed policy"
    if result.certificate and result.certificate.proved:
        return "global optimum within the box below"
    return "a local optimum, from 1 start" if result.starts == 1 else f"best of {result.starts} starts"


def meaning(entry: Entry) -> str:
    if entry.role == "price" and entry.of:
        return f"price of {entry.of}"
    return entry.label or entry.doc


def _priced(row: Row, cells: Sequence[float | None], ends: Sequence[Sequence[float | None]]) -> list[Row]:
    """A row with its numbers, and below it the two ends of those that have a range."""
    count = len(cells)
    texts = numbers([*cells, *(end[0] for end in ends), *(end[1] for end in ends)])
    rows = [Row(row.key, texts[:count], row.unit, row.note)]
    if any(texts[count:]):
        rows += [Row("    range from", texts[count:-count]), Row("    range to", texts[-count:])]
    return rows
