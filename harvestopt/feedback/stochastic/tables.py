"""A rule under shocks as rounded tables, beside the rule without them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harvestopt.analysis.checks.result import finding_row
from harvestopt.feedback.policy.tables import grid_table, long_runs_table, thresholds_block
from harvestopt.feedback.stochastic.solve import StochasticRecord
from harvestopt.io.output.blocks import Block, Glossary, Heading, Name, Paragraph, Row, Table, of_columns
from harvestopt.io.output.notation import number, numbers
from harvestopt.model.shocks import in_words
from harvestopt.paths.optimization.global_search import FINE
from harvestopt.paths.solutions.tables import HEADINGS, meaning, title_of


def stochastic_blocks(record: StochasticRecord) -> Iterator[Block]:
    """All that is shown of a rule."""
    certain, count = record.certain, len(record.accuracy.grid)
    yield Heading(title_of(certain), "the feedback rule under shocks")
    yield Glossary("Shocks", [in_words(shock) for shock in certain.inputs["shocks"]])
    yield _initial(record)
    if record.over:
        yield _rule(record)
    runs = long_runs_table(record.long_runs, certain.entries, count)
    yield replace(runs, title="Long runs, if every draw is the mean")
    yield (
        thresholds_block(record.thresholds, count)
        if record.thresholds
        else Paragraph("The rule has no jump within the grid." * (count <= FINE))
    )
    yield grid_table(record.accuracy.grid)
    yield _accuracy(record)
    head, notes = ["", "verdict", "residual", "tolerance"], [note for each in record.findings for note in each.notes]
    yield Table("Checks, in expectation", head, [*map(finding_row, record.findings)], notes=notes)


def _compared(own: float | None, certain: float | None) -> list[str]:
    cells = numbers([own, certain])
    if own is None or certain is None or not np.isfinite([own, certain]).all() or not certain or cells[0] == cells[1]:
        return [*cells, ""]
    return [*cells, f"{100 * (own - certain) / abs(certain):+.2f} %"]


def _initial(record: StochasticRecord) -> Table:
    certain, first = record.certain, record.first
    if record.mean_gain is None:
        cells = _compared(first.present_values[0], certain.present_value)
        rows = [Row("Present value", cells, certain.unit.removesuffix("/year"), "V, expected")]
    else:
        rows = [Row("Mean gain", _compared(record.mean_gain, record.certain_gain), certain.unit, "in the long run")]
    own = dict(zip(certain.values, first.values.T, strict=True)) | first.prices
    theirs = {**certain.values, **certain.prices}
    for role, heading in HEADINGS.items():
        names = [name for name, entry in certain.entries.items() if entry.role == role and name in own]
        rows += [Row(heading)] * bool(names)
        for name in names:
            cells, entry = _compared(own[name][0], theirs[name][0] if name in theirs else None), certain.entries[name]
            rows.append(Row(Name(name), cells, entry.unit, meaning(entry)))
    notes = ["The controls are chosen before the draw. Quantities are means over its outcomes."]
    return Table("At the initial stocks", ["", "with shocks", "without", "change"], rows, notes=notes)


def _rule(record: StochasticRecord) -> Table:
    certain, rows, plain = record.certain, record.rows, record.certain_rows
    own, theirs = (
        {**dict(zip(certain.values, each.values.T, strict=True)), "present value": each.present_values, **each.prices}
        for each in (rows, plain)
    )
    columns = [[Name(name), *numbers(own[name])] for name in record.over]
    controls = [name for name in certain.values if certain.entries[name].role == "control"]
    for name in [*controls, *["present value"] * (record.mean_gain is None), *rows.prices]:
        cells = numbers([*own[name], *theirs.get(name, np.nan * own[name])])
        columns += [
            [name if " " in name else Name(name), *cells[: len(own[name])]],
            ["(without)", *cells[len(own[name]) :]],
        ]
    columns += [["status", *rows.status.tolist()]] * bool((rows.status != "exact").any())
    notes = ["Each column (without) is the one before it, without shocks."]
    notes += ["The other stocks are at their initial values."] * (len(record.over) < len(record.accuracy.grid))
    return replace(of_columns("The rule", columns), notes=[" ".join(notes)])


def _accuracy(record: StochasticRecord) -> Table:
    accuracy, what = record.accuracy, "V" if record.mean_gain is None else "the mean gain"
    promised = accuracy.grid_value if accuracy.present_value is None else accuracy.present_value
    value, run, error = numbers([promised, accuracy.simulated_value, accuracy.standard_error])
    change = f"{accuracy.change:.1e}" if np.isfinite(accuracy.change) else "unknown"
    rows = [
        Row("outcomes in a year", [f"{accuracy.outcomes:,}"]),
        Row("last refinement moved V by", [change], note=f"as a share; the aim is {accuracy.tolerance:.0e}"),
        Row(what, [value]),
        Row("the rule, simulated", [run], note=f"{accuracy.draws:,} futures of {accuracy.years} years"),
        Row("its standard error", [error]),
        Row("years off the grid", [f"{number(100 * accuracy.off_grid)} %"]),
    ]
    return Table("Accuracy", (), rows)
