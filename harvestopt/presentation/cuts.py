"""A forest's plan as tables for people."""

import numpy as np

from harvestopt.optimization.result import Result
from harvestopt.presentation.layout import Row, described, legend, page, paragraph, table
from harvestopt.presentation.notation import number, numbers

_AFTER = np.array([2, 5, 10, 20, 50])
"""The years after a cut that the table shows."""


def cuts_text(result: Result, search: str) -> str:
    stands = result.inputs["stands"]
    totals = [Row("present value of the whole plan", [number(result.objective)], result.unit)]
    totals += [Row("rotation", [f"{result.rotation:.3f}"], "years")] if result.rotation else []
    rows = [
        Row("", [f"stand {k}" for k in range(1, len(stands) + 1)]),
        Row("  share of the area", [f"{stand['share']:.4g}" for stand in stands]),
    ]
    for name in dict.fromkeys(name for stand in stands for name in stand["site"]):
        rows.append(Row(f"  {name}", [f"{s['site'].get(name, result.inputs['parameters'][name]):.6g}" for s in stands]))
    times = np.array([[stand["first_cut"] for stand in stands], *result.cuts])
    rows.append(Row("  first cut", [f"{time:.3f}" for time in times[0]], "years"))
    for count, (cuts, ages) in enumerate(zip(times[1:], np.diff(times, axis=0), strict=True), 1):
        rows.append(Row(f"  round {count}: cut", [f"{time:.3f}" for time in cuts], "years"))
        rows.append(Row("    at the age", [f"{age:.3f}" for age in ages], "years"))
    title = paragraph(f"{result.model}, regime {result.regime}: when to cut ({search})")
    note = "A cut has two rows: just before it, and just after. JSON and CSV have every time and every quantity."
    return page([title, table(totals), table(rows), *_course(result), paragraph(note)])


def _course(result: Result) -> list[str]:
    t = result.values["t"]
    cuts = np.flatnonzero(np.diff(t) == 0)
    ends = np.append(t[cuts], t[-1])
    wanted = [
        start + years for start, end in zip([0, *t[cuts]], ends, strict=True) for years in _AFTER if start + years < end
    ]
    rows = np.unique([0, *cuts, *(cuts + 1), *(np.abs(t - time).argmin() for time in wanted)])
    parts = []
    for role, heading, series in (("stock", "Stocks", result.values), ("price", "Shadow prices", result.prices)):
        entries = {name: result.entries[name] for name in series if result.entries[name].role == role}
        columns = [[name, *numbers(series[name][rows])] for name in entries]
        keys = [key.rjust(7) for key in ("t", *(f"{time:.2f}" for time in t[rows]))]
        meanings = [(name, described(e.doc or f"price of {e.of}", e.unit)) for name, e in entries.items()]
        parts += [
            f"{heading}\n{legend(meanings)}",
            table([Row(key, cells) for key, *cells in zip(keys, *columns, strict=True)]),
        ]
    return parts
