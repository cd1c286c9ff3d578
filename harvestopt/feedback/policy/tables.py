"""A feedback rule as rounded tables. Under shocks it stands beside the rule without them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from harvestopt.analysis.checks.result import findings_table
from harvestopt.bellman.approximation import FINE
from harvestopt.feedback.policy.rule import VALUE, Answers, LongRun
from harvestopt.feedback.policy.solve import PolicyRecord
from harvestopt.io.output.blocks import Block, Glossary, Heading, Name, Paragraph, Row, Table, of_columns
from harvestopt.io.output.families import families_of, family_table, members_of
from harvestopt.io.output.notation import described, number, numbers
from harvestopt.model.shocks import in_words
from harvestopt.paths.solutions.tables import HEADINGS, RANGE_NOTE, chosen, in_time, meaning, steady_tables

_HELD = "The other stocks are at their initial values."
_BOUND = (
    "The bound holds with 95 % confidence. It comes from the best path of each of some futures, by local solves: "
    "unless the model is concave, it does not cover plans that are of another kind than the rule's."
)


def policy_blocks(record: PolicyRecord) -> Iterator[Block]:
    """All that is shown of a rule's `record`."""
    yield Heading(record.certain.title, subject(record))
    yield from chosen(record.certain)
    yield from _initial_under_shocks(record) if record.has_shocks else _initial(record)
    if record.over:
        yield _rule(record)
    if record.decisions:
        yield _decisions(record, record.decisions)
    accuracy = record.survey.accuracy
    if not accuracy["grid"]:
        answer = f"Each answer is {record.certain.clock} 0 of the best path from its stocks."
        yield Paragraph(f"With so many stocks there is no grid. {answer}")
        return
    yield _long_runs(record)
    if accuracy.get("approximation") != "regression":
        yield _thresholds(record)
        grid = accuracy["grid"].items()
        axes = [Row(Name(name), [*numbers([axis["from"], axis["to"]]), f"{axis['nodes']:,}"]) for name, axis in grid]
        yield Table("Grid", ["stock", "from", "to", "nodes"], axes)
    if record.has_shocks:
        yield Table(
            "Accuracy", (), list(_accuracy_under_shocks(record)), notes=[_BOUND] if accuracy["loss"] is not None else []
        )
    elif record.certain.times:
        yield from in_time(replace(record.certain, switches=()))
    else:
        yield Table("Accuracy", (), list(_accuracy(record)))
    yield findings_table("Checks, in expectation", record.survey.findings)


def subject(record: PolicyRecord) -> str:
    """What a `record` is about, for a heading."""
    return "the feedback rule under shocks" if record.is_compared else "the feedback rule"


def letter(number: int | None) -> str:
    """The name of the long run with some `number`."""
    return "unknown" if number is None else chr(ord("A") + number)


def kind_of(long_run: LongRun) -> str:
    """What a `long_run` is, in a few words."""
    return {"steady": "steady state", "cycle": f"{long_run.period}-year cycle"}.get(long_run.kind, long_run.kind)


def _initial(record: PolicyRecord) -> Iterator[Block]:
    path = record.certain
    table, by_age = steady_tables(path)
    rows = list(table.rows[1:])
    if path.present_value is not None:
        rows.insert(0, Row("Present value", [number(path.present_value)], path.money, "V, of the whole plan"))
    yield Table("At the initial stocks", (), rows, notes=[RANGE_NOTE] if path.ranges else [])
    yield by_age
    if path.present_value is None:
        yield Paragraph("With no discounting there is no finite present value. The prices are those of the best path.")


def _compared(own: float, certain: float | None) -> list[str]:
    cells = numbers([own, certain])
    if not certain or not np.isfinite([own, certain]).all() or cells[0] == cells[1]:
        return [*cells, ""]
    return [*cells, f"{100 * (own - certain) / abs(certain):+.2f} %"]


def _initial_under_shocks(record: PolicyRecord) -> Iterator[Block]:
    path = record.certain
    survey = record.survey
    plain = Answers.of_path(path)
    yield Glossary("Shocks", [in_words(shock) for shock in path.inputs.get("shocks", ())])

    def cells(name: str) -> list[str]:
        if record.is_compared:
            return _compared(survey.initial[name][0], plain[name][0])
        return numbers(each[name][0] for each in survey.by_state.values() or [survey.initial])

    if survey.mean_gain is None:
        rows = [Row("Present value", cells(VALUE), path.money, "V, expected")]
    elif record.is_compared:
        rows = [Row("Mean gain", _compared(survey.mean_gain, record.certain_gain), path.unit, "in the long run")]
    else:
        rows = [
            Row("Mean gain", numbers([survey.mean_gain] * max(len(survey.by_state), 1)), path.unit, "in the long run")
        ]
    entries = {name: entry for name, entry in path.entries.items() if name in survey.initial.columns}
    families = families_of(entries)
    hidden = members_of(families) | _states(record).keys()
    for role, heading in HEADINGS.items():
        names = [name for name, entry in entries.items() if entry.role == role and name not in hidden]
        if names:
            rows.append(Row(heading))
        rows += [Row(Name(name), cells(name), entries[name].unit, meaning(entries[name])) for name in names]
    head = ["", "with shocks", "without", "change"] if record.is_compared else []
    notes = ["The controls are chosen before the draw. Quantities are means over its outcomes."]
    if survey.by_state:
        head = [",".join(_states(record)), *survey.by_state]
        notes.append(f"It starts as {','.join(each['initial'] for each in _states(record).values())}.")
    yield Table("At the initial stocks", head, rows, notes=[" ".join(notes)])
    yield family_table(families, {name: survey.initial[name][0] for name in entries})


def _states(record: PolicyRecord) -> Mapping[str, Any]:
    return record.certain.inputs.get("states", {})


def _decisions(record: PolicyRecord, rows: Answers) -> Table:
    """The controls at the `rows` of a decision table, with a column for each of the states' levels."""
    (stock,) = record.survey.accuracy["grid"]
    levels = list(record.survey.by_state) or [""]
    controls = record.names("control")
    columns = [[Name(stock), *numbers(np.split(rows[stock], len(levels))[0])]]
    for name in controls:
        cells = np.split(np.array(numbers(rows[name])), len(levels))
        columns += [
            [f"{name} if {level}" if level else Name(name), *own] for level, own in zip(levels, cells, strict=True)
        ]
    legend = [
        (Name(name), described(meaning(entry), entry.unit))
        for name in (stock, *controls)
        for entry in [record.certain.entries[name]]
    ]
    return replace(of_columns("Decision table", columns), legend=[each for each in legend if each[1]])


def _levels(record: PolicyRecord, name: str, values: Any) -> list[str]:
    """The `values` of a `name` as cells. Those of a state are the names of its levels."""
    if name in _states(record):
        return [_states(record)[name]["levels"][round(value) - 1] for value in values]
    return numbers(values)


def _rule(record: PolicyRecord) -> Table:
    rows = record.rows
    count = len(rows.status)
    columns = [[Name(name), *_levels(record, name, rows[name])] for name in record.over]
    for name in (*record.names("control"), VALUE, *record.certain.prices):
        if name not in rows.columns or (name == VALUE and record.certain.present_value is None):
            continue
        cells = numbers([*rows[name], *record.certain_rows[name]])
        columns.append(["present value" if name == VALUE else Name(name), *cells[:count]])
        if record.is_compared:
            columns.append(["(without)", *cells[count:]])
    if (rows.status != "exact").any():
        columns.append(["status", *rows.status.tolist()])
    notes = []
    if record.is_compared:
        notes.append("Each column (without) is the one before it, without shocks.")
    if len(record.over) < len(record.names("stock")):
        notes.append(_HELD)
    return replace(of_columns("The rule", columns), notes=[" ".join(notes)])


def _long_runs(record: PolicyRecord) -> Table:
    runs = record.survey.long_runs
    count = len(record.survey.accuracy["grid"])
    columns = [{**each.values, **each.prices} for each in runs]
    rows = [Row("kind", [kind_of(each) for each in runs]), Row("yearly gain", numbers(each.objective for each in runs))]
    hidden = members_of(families_of(record.certain.entries))
    for name, entry in record.certain.entries.items():
        if entry.role != "quantity" and name not in hidden and any(name in column for column in columns):
            means = [column[name].mean() if name in column else None for column in columns]
            rows.append(Row(Name(name), _levels(record, name, means), entry.unit))
    for i in range(min(count, 4)):
        cells = ["" if each.eigenvalues is None else _complex(each.eigenvalues[i]) for each in runs]
        if any(cells):
            rows.append(Row(f"eigenvalue {i + 1}" if count > 1 else "eigenvalue", cells))
    notes = [
        f"The initial stocks lead to {letter(i)}." for i, each in enumerate(runs) if each.from_initial and runs[1:]
    ]
    if any(each.period > 1 for each in runs):
        notes.append("A cycle shows its means, and the eigenvalues of one whole turn.")
    has_roots = [each.eigenvalues is not None for each in runs]
    if not all(has_roots):
        notes.append("No eigenvalue is given where no slope of the optimal dynamics could be found.")
    if record.certain.times and any(has_roots):
        notes.append("An eigenvalue is a rate for each year, and is below 0 where the stocks come back.")
    title = "Long runs, if every draw is the mean" if record.has_shocks else "Long runs"
    if record.has_shocks and not record.is_compared:
        title = "Long runs, if no event happens and each state stays"
    return Table(title, ["", *map(letter, range(len(runs)))], rows if runs else [], notes=[" ".join(notes)])


def _complex(root: complex) -> str:
    if not root.imag:
        return number(root.real)
    return f"{number(root.real)}{'+' if root.imag > 0 else '-'}{number(abs(root.imag))}i"


def _thresholds(record: PolicyRecord) -> Block:
    count = len(record.survey.accuracy["grid"])
    held = _HELD if len(record.names("stock")) > 1 else ""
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
    what = "threshold between long runs" if record.certain.search.method == "none" else "Skiba point"
    return Paragraph(f"No {what} was found along any stock, within the grid. {held}".strip())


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
    promised = accuracy["present_value"] or record.survey.mean_gain
    value, run, error = numbers([promised, accuracy["simulated_value"], accuracy["standard_error"]])
    change = f"{accuracy['change']:.1e}" if np.isfinite(accuracy["change"]) else "unknown"
    yield Row("outcomes in a year", [f"{accuracy['outcomes']:,}"])
    yield Row("estimated error of V", [change], note=f"as a share; the aim is {accuracy['tolerance']:.0e}")
    yield Row("V" if record.survey.mean_gain is None else "the mean gain", [value])
    yield Row("the rule, simulated", [run], note="{draws:,} futures of {years} years".format_map(accuracy))
    yield Row("its standard error", [error])
    if accuracy["approximation"] == "spline":
        yield Row("years off the grid", [f"{number(100 * accuracy['off_grid'])} %"])
    if accuracy["loss"] is not None:
        yield Row("no rule earns more than", [numbers([promised, accuracy["upper_bound"]])[1]])
        loss = f"{accuracy['loss']:.2g}" if accuracy["loss_bound"] is None else f"{100 * accuracy['loss_bound']:.2g} %"
        outcome = "met" if accuracy["bound_is_tight"] else "not met, and the work is spent"
        yield Row("this rule loses at most", [loss], note=f"the aim of 0.1 % is {outcome}")
