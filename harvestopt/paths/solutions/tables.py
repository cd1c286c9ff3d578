"""Solutions as rounded tables: steady states side by side, and paths and cycles by year."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harvestopt.io.output.blocks import Block, Glossary, Heading, Name, Paragraph, Row, Table, of_columns
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.families import families_of, family_table, members_of
from harvestopt.io.output.notation import described, exact, number, numbers
from harvestopt.paths.optimization.record import Alternative, SolutionRecord
from harvestopt.wording import listed

HEADINGS = {"stock": "Stocks", "control": "Controls", "quantity": "Quantities", "price": "Shadow prices"}
RANGE_NOTE = (
    "A price with a range is not unique. The figure given is the gain from a small "
    "loosening of the rule, or from a little more of the stock."
)
_NO_PRICE = "A stock's price is blank where it is empty, and a first unit has no finite worth."
_OWN_GAINS = "Gains are as each regime counts them."
_SWITCHES = {
    ("lower", "upper"): "goes from its lower bound to its upper",
    ("upper", "lower"): "goes from its upper bound to its lower",
    **{(end, "interior"): f"leaves its {end} bound" for end in ("lower", "upper")},
    **{("interior", end): f"reaches its {end} bound" for end in ("lower", "upper")},
}
_NO_RANGE = (None, None)
_OTHERS = 3
"""The most other optima that are shown."""


def steady_blocks(result: SolutionRecord) -> Iterator[Block]:
    """All that is shown of a steady state."""
    yield Heading(result.title, f"steady state ({search(result)})")
    yield from chosen(result)
    yield from steady_tables(result)
    yield from other_optima(result)
    yield from _certificate(result)


def chosen(result: SolutionRecord) -> Iterator[Table]:
    """The parameters that were chosen for a `result`, if any were."""
    if result.chosen:
        yield Table("Chosen", (), [Row(Name(name), [number(value)]) for name, value in result.chosen.items()])


def steady_tables(result: SolutionRecord) -> tuple[Table, Table]:
    """The figures of a `result`'s one year: the single ones, and the families by age."""
    families = families_of({name: entry for name, entry in result.entries.items() if name in result.figures})
    # A price with a range keeps its own rows too.
    hidden = members_of(families) - result.ranges.keys()
    singles = replace(result, entries={name: entry for name, entry in result.entries.items() if name not in hidden})
    by_age = family_table(families, {name: values[0] for name, values in result.figures.items()})
    return Table("", (), _steady_rows([singles]), notes=_price_notes([result])), by_age


def comparison_blocks(results: Sequence[SolutionRecord]) -> Iterator[Block]:
    """All that is shown of several steady states."""
    notes = _price_notes(results)
    if len({str(result.inputs.get("maximize")) for result in results}) > 1:
        notes.insert(0, _OWN_GAINS)
    searches = []
    for result in results:
        words = search(result)
        if result.others:
            gains = "; ".join(number(other.objective) for other in result.others[:_OTHERS])
            words += f"; other {_optima(result)} give {gains}{'; …' * (len(result.others) > _OTHERS)}"
        searches.append((result.regime, words))
    yield Heading(results[0].model, "the steady state of each regime")
    yield replace(steady_table(results), title="", notes=notes)
    yield Glossary("", searches)


def path_comparison_blocks(results: Sequence[SolutionRecord]) -> Iterator[Block]:
    """What several paths are worth, their first year, and the stocks that they leave."""
    first = results[0]
    unit = _shared({r.money for r in results})
    rows = [Row("Discounted gain", numbers(r.objective for r in results), unit, "of these years")]
    if any(r.present_value is not None for r in results):
        rows.append(Row("Present value", numbers(r.present_value for r in results), unit, "of the whole plan"))
    starts = list(map(_first_year, results))
    start = steady_table(starts)
    rows += [row if row.cells else Row(f"{row.key} {_when(first, 0)}") for row in start.rows[1:]]
    rows.append(Row(f"Stocks {_when(first, first.dates[-1])}"))
    for name in first.final_stocks:
        rows += _rows_of(name, first.entries[name], [r.final_stocks.get(name) for r in results])
    span = "1 year" if first.dates[-1] == 1 else f"{first.dates[-1]:g} years"
    yield Heading(first.model, f"{span} under each regime")
    yield Table("", start.head, rows, notes=[_OWN_GAINS, *_price_notes(starts)])
    yield Glossary("", [(result.regime, search(result)) for result in results])


def _when(result: SolutionRecord, date: float) -> str:
    return f"at time {date:g}" if result.times else f"in year {date}"


def _first_year(result: SolutionRecord) -> SolutionRecord:
    values, prices = ({name: each[:1] for name, each in series.items()} for series in (result.values, result.prices))
    ranges = {name: ends[:1] for name, ends in result.ranges.items() if ends[0, 0] < ends[0, 1]}
    return replace(result, values=values, prices=prices, ranges=ranges, final_prices={})


def yearly_blocks(result: SolutionRecord) -> Iterator[Block]:
    """All that is shown of a path or a cycle."""
    gains = totals(result)
    yield Heading(result.title, gains.title)
    yield from chosen(result)
    yield Table("", (), gains.rows)
    yield from in_time(result)
    for role in HEADINGS:
        yield from (replace(table, notes=()) for table in trajectory(result, role))
    for table in final(result):
        yield Table(table.title, (), [replace(row, note="") for row in table.rows])
    if result.ranges or result.final_ranges:
        yield Paragraph(RANGE_NOTE)
    if _lacks_a_price(result):
        yield Paragraph(_NO_PRICE)
    yield from other_optima(result)


def in_time(result: SolutionRecord) -> Iterator[Table | Paragraph]:
    """The switches of a path in continuous time, and the error of its mesh."""
    if result.switches:
        rows = [
            Row(Name(each.control), [f"{each.time:.4f}"], note=_SWITCHES[each.before, each.after])
            for each in result.switches
        ]
        yield Table("Switches", ["", "time"], rows)
    if error := result.mesh_error:
        figures = [
            f"the {name} by {max(share, 1e-12):.0e}" for name, share in error._asdict().items() if name != "switches"
        ]
        words = (
            f"Time is continuous. The last refinement of the mesh moved {listed(figures)}, as shares of their sizes."
        )
        if result.switches:
            words += f" The switches are within {max(error.switches, 1e-12):.0e} years."
        yield Paragraph(words)


def steady_table(results: Sequence[SolutionRecord]) -> Table:
    """Steady states side by side. A policy that settles into a cycle shows its means."""
    head = ["", *(f"{r.regime} (cycle's mean)" if r.kind == "cycle" else r.regime for r in results)]
    searches = [f"{r.regime}: {search(r)}." for r in results]
    title = "steady state"
    if len(results) > 1:
        title = "the steady state of each regime"
    return Table(title, head, _steady_rows(results), notes=[*searches, *_price_notes(results)])


def shared_entries(results: Sequence[SolutionRecord]) -> dict[str, Entry]:
    """What each name of some `results` stands for. It has a unit only if it has the same in all that know it."""
    entries = {name: entry for result in results for name, entry in result.entries.items()}
    return {
        name: replace(entry, unit=_shared({r.entries[name].unit for r in results if name in r.entries}))
        for name, entry in entries.items()
    }


def _steady_rows(results: Sequence[SolutionRecord]) -> list[Row]:
    """The objective, and then each role's names under its heading."""
    entries = shared_entries(results)
    means = [{name: values.mean() for name, values in result.figures.items()} for result in results]
    ranges = [{name: ends.mean(axis=0) for name, ends in result.ranges.items()} for result in results]
    note = "the flow of gain" if results[0].is_continuous else "one year's gain"
    if "objective" in entries:
        note = entries["objective"].doc
    rows = [Row("Objective", numbers(r.objective for r in results), _shared({r.unit for r in results}), note)]
    for role, heading in HEADINGS.items():
        names = [name for name, entry in entries.items() if entry.role == role and any(name in own for own in means)]
        if names:
            rows.append(Row(heading))
        for name in names:
            ends = [own.get(name, _NO_RANGE) for own in ranges]
            rows += _rows_of(name, entries[name], [own.get(name) for own in means], ends)
    return rows


def totals(result: SolutionRecord) -> Table:
    """What a path or a cycle gains."""
    unit = result.money
    if result.kind == "cycle":
        span = f"{result.length}-year cycle"
        rows = [Row("mean yearly gain", [number(result.objective)], result.unit)]
    else:
        if result.times:
            span = f"times 0 to {result.times[-1]:g}"
        elif result.length > 1:
            span = f"years 0 to {result.length - 1}"
        else:
            span = "year 0"
        rows = [Row("discounted gain of these years", [number(result.objective)], unit)]
    rows += [Row(f"  {name}", [number(gain)], rows[0].unit) for name, gain in result.gains.items()]
    if result.present_value is not None:
        rows.append(Row("present value of the whole plan", [number(result.present_value)], unit))
    return Table(f"{span} ({search(result)})", ["", "value"], rows)


def trajectory(result: SolutionRecord, role: str, index: Sequence[str] = ()) -> list[Table]:
    """A table of the names of one `role` over time, or no table if there are none.

    `index` is the first column with its head. The default is the years.
    """
    series = {name: values for name, values in result.figures.items() if result.entries[name].role == role}
    if not series:
        return []
    count = len(next(iter(series.values())))
    columns = [index or [result.clock, *(f"{date:.12g}" for date in result.times[:-1] or range(count))]]
    legend = []
    notes = []
    for name, values in series.items():
        if name in result.ranges:
            own, lows, highs = _rounded_together(values, result.ranges[name])
            columns += [[Name(name), *own], [f"{name} from", *lows], [f"{name} to", *highs]]
            notes = [RANGE_NOTE]
        else:
            columns.append([Name(name), *numbers(values)])
        if words := described(meaning(result.entries[name]), result.entries[name].unit):
            legend.append((Name(name), words))
    return [replace(of_columns(HEADINGS[role], columns), legend=legend, notes=notes)]


def final(result: SolutionRecord) -> list[Table]:
    """A table of the stocks and prices after a path's last year, or no table if there are none."""
    rows: list[Row] = []
    for name, value in {**result.final_stocks, **result.final_prices}.items():
        rows += _rows_of(name, result.entries[name], [value], [result.final_ranges.get(name, _NO_RANGE)])
    if not rows:
        return []
    notes = [RANGE_NOTE] if result.final_ranges else []
    title = f"At time {result.times[-1]:g}" if result.times else f"At the start of year {result.length}"
    return [Table(title, ["", "value"], rows, notes=notes)]


def other_optima(result: SolutionRecord) -> list[Table]:
    """A table of any other local optima beside the reported one. Paths are shown by their last year."""
    if not result.others:
        return []
    plans: list[SolutionRecord | Alternative] = [result, *result.others[:_OTHERS]]
    rows = [Row("objective", numbers(plan.objective for plan in plans))]
    if result.present_value is not None:
        rows.append(Row("present value", numbers(plan.present_value for plan in plans)))
    for name in result.values:
        if result.entries[name].role != "quantity":
            last = numbers(plan.values.get(name, [None])[-1] for plan in plans)
            rows.append(Row(Name(name), last, result.entries[name].unit))
    title = f"Other {_optima(result)} of {result.regime}"
    if result.kind != "steady":
        title += ", at their last time" if result.times else ", in their last year"
    notes = []
    if len(result.others) > _OTHERS:
        notes.append(f"These are the first {_OTHERS} of {len(result.others)}. The JSON has all.")
    return [Table(title, ["", "reported", *(f"other {n}" for n in range(1, len(plans)))], rows, notes=notes)]


def _certificate(result: SolutionRecord) -> Iterator[Table]:
    """The tables of a certificate: its bound, and the box in which that holds."""
    proof = result.certificate
    if not proof:
        return
    if np.isfinite(proof.bound):
        claim = "No steady state within the box gains more than the bound."
        # Enough digits to show the gap.
        objective, bound = (format(v, ",.0f" if abs(v) >= 1e7 else ",.8g") for v in (result.objective, proof.bound))
        rows = [
            Row("objective", [objective], result.unit),
            Row("upper bound", [bound], result.unit),
            Row("relative gap", [f"{proof.gap:.2g}"]),
        ]
    else:
        claim = "No bound was reached."
        rows = [Row("upper bound", ["none"]), Row("relative gap", ["none"])]
    verdict = "proved" if proof.proved else "not proved"
    yield Table(f"Certificate: {verdict} (SCIP, {proof.seconds:.1f} s)", (), rows)
    box = [Row(Name(name), [*map(exact, ends)]) for name, ends in proof.box.items()]
    note = f"{claim} Cycles, and states outside the box, were not part of SCIP's search."
    yield Table("Box searched", ["", "from", "to"], box, notes=[note])


def search(result: SolutionRecord) -> str:
    """How the optimum was found, in a few words."""
    if result.status == "feasible":
        return "a feasible plan, not confirmed as an optimum"
    if result.search.starts == 0:
        return "a fixed policy"
    if len(result.gains) > 1:
        return f"{str(result.inputs.get('strategies')).replace('_', '-')} Nash equilibrium"
    if result.certificate and result.certificate.proved:
        return "global optimum within the box below"
    if result.search.method == "dynamic programming":
        return "global search by dynamic programming"
    if result.search.starts == 1:
        return "a local optimum, from 1 start"
    return f"best of {result.search.starts} starts"


def meaning(entry: Entry) -> str:
    """What a name stands for, in a few words."""
    if entry.role == "price" and entry.of:
        return f"price of {entry.of}"
    return entry.label or entry.doc


def _optima(result: SolutionRecord) -> str:
    if result.gains:
        return "equilibria"
    return "local optima"


def _shared(units: set[str]) -> str:
    """The unit that all results have, or nothing if they differ."""
    return units.pop() if len(units) == 1 else ""


def _price_notes(results: Sequence[SolutionRecord]) -> list[str]:
    """The notes that explain ranges and blanks among the prices."""
    notes = []
    if any(result.ranges for result in results):
        notes.append(RANGE_NOTE)
    if any(map(_lacks_a_price, results)):
        notes.append(_NO_PRICE)
    return notes


def _lacks_a_price(result: SolutionRecord) -> bool:
    """Whether some stock of an optimum has no price in some year."""
    if result.status == "feasible" or result.times:
        return False
    stocks = {name for name, entry in result.entries.items() if entry.role == "stock"}
    prices: list[tuple[str, ArrayLike]] = [*result.prices.items(), *result.final_prices.items()]
    return any(np.isnan(price).any() for name, price in prices if result.entries[name].of in stocks)


def _rows_of(name: str, entry: Entry, values: Sequence[float | None], ranges: Any = ()) -> list[Row]:
    """A name's row of `values`, and below it the two ends of their `ranges`, if any has one."""
    own, lows, highs = _rounded_together(values, ranges)
    rows = [Row(Name(name), own, entry.unit, meaning(entry))]
    if any(lows + highs):
        rows += [Row("    range from", lows), Row("    range to", highs)]
    return rows


def _rounded_together(values: Any, ranges: Any) -> tuple[list[str], list[str], list[str]]:
    """Some values, and the low and the high ends of their ranges, all rounded to the same place."""
    count = len(values)
    texts = numbers(chain(values, *ranges))
    return texts[:count], texts[count::2], texts[count + 1 :: 2]
