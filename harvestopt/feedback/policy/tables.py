"""A feedback rule as rounded tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from harvestopt.feedback.policy.solve import LongRun, PolicyRecord
from harvestopt.feedback.policy.thresholds import Threshold
from harvestopt.io.output.blocks import Block, Heading, Name, Paragraph, Row, Table, of_columns
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.notation import number, numbers
from harvestopt.paths.solutions.tables import RANGE_NOTE, steady_table, title_of


def policy_blocks(record: PolicyRecord) -> Iterator[Block]:
    """All that is shown of a rule."""
    first = record.first
    yield Heading(title_of(first), "the feedback rule")
    worth = Row(
        "Present value", [number(first.present_value)], first.unit.removesuffix("/year"), "V, of the whole plan"
    )
    rows = [worth] * (first.present_value is not None) + list(steady_table([first]).rows[1:])
    yield Table("At the initial stocks", (), rows, notes=[RANGE_NOTE] * bool(first.ranges))
    if first.present_value is None:
        yield Paragraph("With no discounting there is no finite present value. The prices are those of the best path.")
    if record.over:
        yield _rule(record)
    yield long_runs_table(record.long_runs, first.entries, len(record.accuracy.grid))
    yield thresholds_block(record.thresholds, len(record.accuracy.grid))
    yield from _accuracy(record)


def letter(number: int | None) -> str:
    """The name of a long run."""
    return "unknown" if number is None else chr(ord("A") + number)


def kind_of(long_run: LongRun) -> str:
    """What a long run is, in a few words."""
    return {"steady": "steady state", "cycle": f"{long_run.period}-year cycle"}.get(long_run.kind, long_run.kind)


def _rule(record: PolicyRecord) -> Table:
    first, rows = record.first, record.rows
    values = dict(zip(first.values, rows.values.T, strict=True))
    shown = [*record.over, *(name for name in values if first.entries[name].role == "control")]
    columns = [[Name(name), *numbers(values[name])] for name in shown]
    columns += [["present value", *numbers(rows.present_values)]] * (first.present_value is not None)
    columns += [[Name(name), *numbers(rows.prices[name])] for name in first.prices if name in rows.prices]
    columns += [["status", *rows.status.tolist()]] * bool((rows.status != "exact").any())
    held = len(record.over) < len(record.accuracy.grid)
    return replace(of_columns("The rule", columns), notes=["The other stocks are at their initial values."] * held)


def long_runs_table(runs: Sequence[LongRun], entries: Mapping[str, Entry], count: int) -> Table:
    """The long `runs` of a model with a `count` of stocks, side by side."""
    columns = [{**each.values, **each.prices} for each in runs]
    rows = [Row("kind", [kind_of(each) for each in runs]), Row("yearly gain", numbers(each.objective for each in runs))]
    for name, entry in entries.items():
        if entry.role != "quantity" and any(name in column for column in columns):
            rows.append(Row(Name(name), numbers(c[name].mean() if name in c else None for c in columns), entry.unit))
    for i in range(count):
        cells = ["" if each.eigenvalues is None else _complex(each.eigenvalues[i]) for each in runs]
        rows.append(Row(f"eigenvalue {i + 1}" if count > 1 else "eigenvalue", cells))
    notes = [
        f"The initial stocks lead to {letter(i)}." for i, each in enumerate(runs) if each.from_initial and runs[1:]
    ]
    if any(each.period > 1 for each in runs):
        notes.append("A cycle shows its means, and the eigenvalues of one whole turn.")
    if any(each.eigenvalues is None for each in runs):
        notes.append("Eigenvalues are blank where no slope of the optimal dynamics could be found.")
    return Table("Long runs", ["", *map(letter, range(len(runs)))], rows if runs else [], notes=[" ".join(notes)])


def _complex(root: complex) -> str:
    return (
        f"{number(root.real)}{'+' if root.imag > 0 else '-'}{number(abs(root.imag))}i"
        if root.imag
        else number(root.real)
    )


def thresholds_block(thresholds: Sequence[Threshold], count: int) -> Block:
    """The Skiba points of a model with a `count` of stocks."""
    held = " The other stocks are at their initial values." * (count > 1)
    if not thresholds:
        return Paragraph(f"No Skiba point was found along any stock, within the grid.{held}")
    rows = [
        Row(Name(t.stock), [number(t.value), letter(t.below), letter(t.above), "yes" if t.jumps else "no"])
        for t in thresholds
    ]
    head = ["stock", "level", "long run below", "long run above", "rule jumps"]
    return Table("Thresholds (Skiba points)", head, rows, notes=[held.strip()])


def grid_table(grid: Mapping[str, Mapping[str, float]]) -> Table:
    """The range and the nodes of each stock."""
    axes = [Row(Name(name), [*numbers([a["from"], a["to"]]), f"{a['nodes']:,}"]) for name, a in grid.items()]
    return Table("Grid", ["stock", "from", "to", "nodes"], axes)


def _accuracy(record: PolicyRecord) -> Iterator[Table]:
    accuracy = record.accuracy
    yield grid_table(accuracy.grid)
    worths = {
        "V, exact": accuracy.present_value,
        "V on the grid": accuracy.grid_value,
        "the grid's rule, simulated": accuracy.simulated_value,
    }
    rows = [Row(key, [f"{v:,.0f}" if abs(v) >= 1e7 else f"{v:,.8g}"]) for key, v in worths.items() if v is not None]
    rows.append(
        Row("largest Bellman residual", [f"{accuracy.bellman_residual:.1e}"], note="off the grid, as a share of V")
    )
    if np.isfinite(accuracy.grid_control_error):
        rows.append(
            Row("error of the grid's controls", [f"{accuracy.grid_control_error:.1e}"], note="before polishing")
        )
    rows.append(Row("trial stocks polished exactly", [f"{accuracy.exact} of {accuracy.tried}"]))
    yield Table("Accuracy", (), rows)
