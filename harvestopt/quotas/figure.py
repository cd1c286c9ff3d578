"""The figure of a simulation or a plan."""

from dataclasses import replace

import numpy as np

from harvestopt.optimization.record import SolutionRecord
from harvestopt.output import marks
from harvestopt.output.sheet import Sheet
from harvestopt.solutions.figure import entries_of, grouped, over_years


def quota_sheet(record: SolutionRecord, start: int, taken: list[str], subject: str, heading: str) -> Sheet:
    """The counts in `taken` under their `heading`, the stocks up to the final ones, and the other controls."""
    stocks = {name: np.append(record.values[name], last) for name, last in record.final_stocks.items()}
    make = over_years(replace(record, values={**record.values, **stocks}), start)
    entries = entries_of(record)
    panels = grouped(entries, make) | {"quota": [make(heading, names) for names in marks.by_unit(taken, entries)]}
    usual = ["quota", "stocks"]
    if any(entry.role == "control" and name not in taken for name, entry in entries.items()):
        usual.append("controls")
    return Sheet(f"{record.model}, regime {record.regime}: {subject}", panels, usual)
