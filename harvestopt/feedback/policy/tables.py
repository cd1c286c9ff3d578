"""A feedback rule as rounded tables. Under shocks it stands beside the rule without them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harvestopt.analysis.checks.result import findings_table
from harvestopt.bellman.approximation import FINE
from harvestopt.feedback.policy.rule import VALUE, Answers, LongRun
from harvestopt.feedback.policy.solve import PolicyRecord
from harvestopt.io.output.blocks import Block, Glossary, Heading, Name, Paragraph, Row, Table, of_columns
from harvestopt.io.output.notation import number, numbers
from harvestopt.model.shocks import in_words
from harvestopt.paths.solutions.tables import HEADINGS, RANGE_NOTE, meaning, steady_table

_HELD = "The other stocks are at their initial values."


def policy_blocks(record: PolicyRecord) -> Iterator[Block]:
    """All that is shown of a rule's `record`."""
    yield Heading(record.certain.title, subject(record))
    yield from _initial_under_shocks(record) if record.has_shocks else _initial(record)
    if record.over:
        yield _rule(record)
    yield _long_runs(record)
    yield _thresholds(record)
    grid = record.survey.accuracy["grid"].items()
    axes = [Row(Name(name), [*numbers([axis["from"], axis["to"]]), f"{axis['nodes']:,}"]) for name, axis in grid]
    yield Table("Grid", ["stock", "from", "to", "nodes"], axes)
    yield Table("Accuracy", (), list(_accuracy_under_shocks(record) if record.has_shocks else _accuracy(record)))
    yield findings_table("Checks, in expectation", record.survey.findings)


def subject(record: PolicyRecord) -> str:
    """What a `record` is about, for a heading."""
    return "the feedback rule under shocks" if record.has_shocks else "the feedback rule"


def letter(number: int | None) -> str:
    """The name of the long run with some `number`."""
    return "unknown" if number is None else chr(ord("A") + number)


def kind_of(long_run: LongRun) -> str:
    """What a `long_run` is, in a few words."""
    return {"steady": "steady state", "cycle": f"{long_run.period}-year cycle"}.get(long_run.kind, long_run.kind)


def _initial(record: PolicyRecord) -> Iterator[Block]:
    path = record.certain
    rows = list(steady_table([path]).rows[1:])
    if path.present_value is not None:
        rows.insert(0, Row("Present value", [number(path.present_value)], path.money, "V, of the whole plan"))
    yield Table("At the initial stocks", (), rows, notes=[RANGE_NOTE] if path.ranges else [])
    if path.present_value is None:
        yield Paragraph("With no discounting there is no finite present value. The prices are those of the best path.")


def _compared(own: float, certain: float | None) -> list[str]:
    cells = numbers([own, certain])
    if not certain or not np.isfinite([own, certain]).all() or cells[0] == cells[1]:
        return [*cells, ""]
    return [*cells, f"{100 * (own - certain) / abs(certain):+.2f} %"]


def _initial_under_shocks(record: PolicyRecord) -> Iterator[Block]:
    path = record.certain
    own = record.survey.initial
    plain = Answers.of_path(path)
    yield Glossary("Shocks", [in_words(shock) for shock in path.inputs["shocks"]])
    if record.survey.mean_gain is None:
        cells = _compared(own[VALUE][0], path.present_value)
        rows = [Row("Present value", cells, path.money, "V, expected")]
    else:
        rows = [Row("Mean gain", _compared(record.survey.mean_gain, record.certain_gain), path.unit, "in the long run")]
    for role, heading in HEADINGS.items():
        entries = {name: entry for name, entry in path.entries.items() if entry.role == role and name in own.columns}
        if entries:
            rows.append(Row(heading))
        for name, entry in entries.items():
            rows.append(Row(Name(name), _compared(own[name][0], plain[name][0]), entry.unit, meaning(entry)))
    notes = ["The controls are chosen before the draw. Quantities are means over its outcomes."]
    yield Table("At the initial stocks", ["", "with shocks", "without", "change"], rows, notes=notes)


def _rule(record: PolicyRecord) -> Table:
    rows = record.rows
    count = len(rows.status)
    columns = [[Name(name), *numbers(rows[name])] for name in record.over]
    for name in (*record.names("control"), VALUE, *record.certain.prices):
        if name not in rows.columns or (name == VALUE and record.certain.present_value is None):
            continue
        cells = numbers([*rows[name], *record.certain_rows[name]])
        columns.append(["present value" if name == VALUE else Name(name), *cells[:count]])
        if record.has_shocks:
            columns.append(["(without)", *cells[count:]])
    if (rows.status != "exact").any():
        columns.append(["status", *rows.status.tolist()])
    notes = []
    if record.has_shocks:
        notes.append("Each column (without) is the one before it, without shocks.")
    if len(record.over) < len(record.names("stock")):
        notes.append(_HELD)
    return replace(of_columns("The rule", columns), notes=[" ".join(notes)])


def _long_runs(record: PolicyRecord) -> Table:
    runs = record.survey.long_runs
    count = len(record.names("stock"))
    columns = [{**each.values, **each.prices} for each in runs]
    rows = [Row("kind", [kind_of(each) for each in runs]), Row("yearly gain", numbers(each.objective for each in runs))]
    for name, entry in record.certain.entries.items():
        if entry.role != "quantity" and any(name in column for column in columns):
            rows.append(
                Row(
                    Name(name),
                    numbers(column[name].mean() if name in column else None for column in columns),
                    entry.unit,
                )
            )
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
    title = "Long runs, if every draw is the mean" if record.has_shocks else "Long runs"
    return Table(title, ["", *map(letter, range(len(runs)))], rows if runs else [], notes=[" ".join(notes)])


def _complex(root: complex) -> str:
    if not root.imag:
        return number(root.real)
    return f"{number(root.real)}{'+' if root.imag > 0 else '-'}{number(abs(root.imag))}i"


def _thresholds(record: PolicyRecord) -> Block:
    count = len(record.names("stock"))
    held = _HELD if count > 1 else ""
    rows = [
        Row(
            Name(each.stock),
            [number(each.value), letter(each.below), letter(each.above), "yes" if each.jumps else "no"],
        )
        for each in record.survey.thresholds
    ]
    if rows:
        head = ["stock", "level", "long run below", "long run above", "rule jumps"]
        return Table("Thresholds (Skiba points)", head, rows, notes=[held])
    if record.has_shocks:
        return Paragraph("The rule has no jump within the grid." if count <= FINE else "")
    return Paragraph(f"No Skiba point was found along any stock, within the grid. {held}".strip())


def _accuracy(record: PolicyRecord) -> Iterator[Row]:
    accuracy = record.survey.accuracy
    labels = {
        "present_value": "V, exact",
        "grid_value": "V on the grid",
        "simulated_value": "the grid's rule, simulated",
    }
    for key, label in labels.items():
        if (worth := accuracy[key]) is not None:
            yield Row(label, [f"{worth:,.0f}" if abs(worth) >= 1e7 else f"{worth:,.8g}"])
    yield Row("largest Bellman residual", [f"{accuracy['bellman_residual']:.1e}"], note="off the grid, as a share of V")
    if np.isfinite(accuracy["grid_control_error"]):
        yield Row("error of the grid's controls", [f"{accuracy['grid_control_error']:.1e}"], note="before polishing")
    yield Row("trial stocks polished exactly", ["{exact} of {tried}".format_map(accuracy)])


def _accuracy_under_shocks(record: PolicyRecord) -> Iterator[Row]:
    accuracy = record.survey.accuracy
    promised = accuracy["present_value"] or accuracy["grid_value"]
    value, run, error = numbers([promised, accuracy["simulated_value"], accuracy["standard_error"]])
    change = f"{accuracy['change']:.1e}" if np.isfinite(accuracy["change"]) else "unknown"
    yield Row("outcomes in a year", [f"{accuracy['outcomes']:,}"])
    yield Row("estimated error of V", [change], note=f"as a share; the aim is {accuracy['tolerance']:.0e}")
    yield Row("V" if record.survey.mean_gain is None else "the mean gain", [value])
    yield Row("the rule, simulated", [run], note="{draws:,} futures of {years} years".format_map(accuracy))
    yield Row("its standard error", [error])
    yield Row("years off the grid", [f"{number(100 * accuracy['off_grid'])} %"])
