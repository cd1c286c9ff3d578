"""Solutions as rounded tables: steady states side by side, and paths and cycles by year."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from harvestopt.io.output.blocks import Block, Glossary, Heading, Name, Paragraph, Row, Table
from harvestopt.io.output.entry import Entry
from harvestopt.io.output.notation import described, exact, number, numbers
from harvestopt.paths.optimization.record import Alternative, SolutionRecord

HEADINGS = {"stock": "Stocks", "control": "Controls", "quantity": "Quantities", "price": "Shadow prices"}
RANGE_NOTE = (
    "A price with a range is not unique. The figure given is the gain from a small "
    "loosening of the rule, or from a little more of the stock."
)
_NO_PRICE = "A stock's price is blank where it is empty, and a first unit has no finite worth."


def steady_blocks(result: SolutionRecord) -> Iterator[Block]:
    """All that is shown of a steady state."""
    yield Heading(title_of(result), f"steady state ({search(result)})")
    yield replace(steady_table([result]), title="", head=(), notes=_price_notes([result]))
    yield from other_optima(result)
    yield from _certificate(result)


def comparison_blocks(results: Sequence[SolutionRecord]) -> Iterator[Block]:
    """All that is shown of several steady states."""
    table, searches = steady_table(results), []
    for result in results:
        others = "; ".join(number(other.objective) for other in result.others)
        searches.append(
            (
                result.regime,
                search(result)
                + (f"; other {'equilibria' if result.gains else 'local optima'} give {others}" if others else ""),
            )
        )
    yield Heading(results[0].model, "the steady state of each regime")
    gains = {str(result.inputs.get("maximize")) for result in results}
    notes = ["Gains are as each regime counts them."] * (len(gains) > 1)
    yield replace(table, title="", notes=[*notes, *_price_notes(results)])
    yield Glossary("", searches)


def path_comparison_blocks(results: Sequence[SolutionRecord]) -> Iterator[Block]:
    """What several paths are worth, their first year, and the stocks that they leave."""
    years, units = len(next(iter(results[0].values.values()))), {r.unit.removesuffix("/year") for r in results}
    unit = units.pop() if len(units) == 1 else ""
    rows = [Row("Discounted gain", numbers(r.objective for r in results), unit, "of these years")]
    if any(r.present_value is not None for r in results):
        rows.append(Row("Present value", numbers(r.present_value for r in results), unit, "of the whole plan"))
    firsts = list(map(_first_year, results))
    first = steady_table(firsts)
    rows += [row if row.cells else Row(f"{row.key} in year 0") for row in first.rows[1:]]
    rows.append(Row(f"Stocks in year {years}"))
    for name in results[0].final_stocks:
        entry = results[0].entries[name]
        rows.append(Row(Name(name), numbers(r.final_stocks.get(name) for r in results), entry.unit, meaning(entry)))
    yield Heading(results[0].model, f"{years} year{'s' * (years > 1)} under each regime")
    yield Table("", first.head, rows, notes=["Gains are as each regime counts them.", *_price_notes(firsts)])
    yield Glossary("", [(result.regime, search(result)) for result in results])


def _first_year(result: SolutionRecord) -> SolutionRecord:
    values, prices = ({name: each[:1] for name, each in series.items()} for series in (result.values, result.prices))
    ranges = {name: ends[:1] for name, ends in result.ranges.items() if ends[0, 0] < ends[0, 1]}
    return replace(result, values=values, prices=prices, ranges=ranges, final_prices={})


def yearly_blocks(result: SolutionRecord) -> Iterator[Block]:
    """All that is shown of a path or a cycle."""
    gains = totals(result)
    yield Heading(title_of(result), gains.title)
    yield Table("", (), gains.rows)
    for role in HEADINGS:
        yield from (replace(table, notes=()) for table in trajectory(result, role))
    for table in final(result):
        yield Table(table.title, (), [replace(row, note="") for row in table.rows])
    if result.ranges or result.final_ranges:
        yield Paragraph(RANGE_NOTE)
    yield Paragraph(_NO_PRICE * _lacks_a_price(result))
    yield from other_optima(result)


def steady_table(results: Sequence[SolutionRecord]) -> Table:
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
    return Table(title, head, rows, notes=[*searches, *_price_notes(results)])


def totals(result: SolutionRecord) -> Table:
    """What a path or a cycle gains."""
    years, unit = len(next(iter(result.values.values()))), result.unit.removesuffix("/year")
    if result.kind == "cycle":
        span, rows = f"{years}-year cycle", [Row("mean yearly gain", [number(result.objective)], result.unit)]
    else:
        span = f"years 0 to {years - 1}" if years > 1 else "year 0"
        rows = [Row("discounted gain of these years", [number(result.objective)], unit)]
    rows += [Row(f"  {name}", [number(gain)], rows[0].unit) for name, gain in result.gains.items()]
    if result.present_value is not None:
        rows.append(Row("present value of the whole plan", [number(result.present_value)], unit))
    return Table(f"{span} ({search(result)})", ["", "value"], rows)


def trajectory(result: SolutionRecord, role: str, index: Sequence[str] = ()) -> list[Table]:
    """The names of one role over time, if there are any. The `index` is the first column, by default the years."""
    series = {name: v for name, v in {**result.values, **result.prices}.items() if result.entries[name].role == role}
    if not series:
        return []
    count, columns = len(next(iter(series.values()))), []
    head, keys = [index[0] if index else "year"], index[1:] or [*map(str, range(count))]
    notes = [RANGE_NOTE] * any(name in result.ranges for name in series)
    for name, values in series.items():
        ends = result.ranges[name].T if name in result.ranges else np.empty((0, count))
        texts = numbers([*values, *ends.ravel()])
        head += [Name(name), f"{name} from", f"{name} to"][: 1 + len(ends)]
        columns += [texts[i * count : (i + 1) * count] for i in range(1 + len(ends))]
    rows = [Row(key, cells) for key, *cells in zip(keys, *columns, strict=True)]
    legend = [(Name(name), described(meaning(result.entries[name]), result.entries[name].unit)) for name in series]
    return [Table(HEADINGS[role], head, rows, [item for item in legend if item[1]], notes)]


def final(result: SolutionRecord) -> list[Table]:
    """The stocks and prices after a path's last year."""
    rows: list[Row] = []
    for name, value in {**result.final_stocks, **result.final_prices}.items():
        row = Row(Name(name), (), result.entries[name].unit, meaning(result.entries[name]))
        rows += _priced(row, [value], [result.final_ranges.get(name, (None, None))])
    title = f"At the start of year {len(next(iter(result.values.values())))}"
    return [Table(title, ["", "value"], rows, notes=[RANGE_NOTE] * bool(result.final_ranges))] if rows else []


def other_optima(result: SolutionRecord) -> list[Table]:
    """The other local optima beside the reported one; for plans, by their last year."""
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
    kind = "equilibria" if result.gains else "local optima"
    title = f"Other {kind} of {result.regime}" + ("" if result.kind == "steady" else ", in their last year")
    return [Table(title, ["", "reported", *(f"other {n}" for n in range(1, len(plans)))], rows)]


def _certificate(result: SolutionRecord) -> Iterator[Table]:
    if not (proof := result.certificate):
        return
    if np.isfinite(proof.bound):
        claim = "No steady state within the box gains more than the bound."
        # Enough digits to show the gap.
        objective, bound = (format(v, ",.0f" if abs(v) >= 1e7 else ",.8g") for v in (result.objective, proof.bound))
        rows = [Row("objective", [objective], result.unit), Row("upper bound", [bound], result.unit)]
        rows.append(Row("relative gap", [f"{proof.gap:.2g}"]))
    else:
        claim, rows = "No bound was reached.", [Row("upper bound", ["none"]), Row("relative gap", ["none"])]
    yield Table(f"Certificate: {'proved' if proof.proved else 'not proved'} (SCIP, {proof.seconds:.1f} s)", (), rows)
    box = [Row(Name(name), [*map(exact, ends)]) for name, ends in proof.box.items()]
    note = f"{claim} Cycles, and states outside the box, were not part of SCIP's search."
    yield Table("Box searched", ["", "from", "to"], box, notes=[note])


def title_of(result: SolutionRecord) -> str:
    """The model and the regime."""
    return f"{result.model}, regime {result.regime}"


def search(result: SolutionRecord) -> str:
    """How the optimum was found."""
    if result.search.starts == 0:
        return "a fixed policy"
    if len(result.gains) > 1:
        return f"{str(result.inputs.get('strategies')).replace('_', '-')} Nash equilibrium"
    if result.certificate and result.certificate.proved:
        return "global optimum within the box below"
    if result.search.method == "dynamic programming":
        return "global search by dynamic programming"
    return "a local optimum, from 1 start" if result.search.starts == 1 else f"best of {result.search.starts} starts"


def meaning(entry: Entry) -> str:
    """What a name stands for, in a few words."""
    if entry.role == "price" and entry.of:
        return f"price of {entry.of}"
    return entry.label or entry.doc


def _price_notes(results: Sequence[SolutionRecord]) -> list[str]:
    return [RANGE_NOTE] * any(r.ranges for r in results) + [_NO_PRICE] * any(map(_lacks_a_price, results))


def _lacks_a_price(result: SolutionRecord) -> bool:
    stocks = {name for name, entry in result.entries.items() if entry.role == "stock"}
    prices: list[tuple[str, ArrayLike]] = [*result.prices.items(), *result.final_prices.items()]
    return any(np.isnan(price).any() for name, price in prices if result.entries[name].of in stocks)


def _priced(row: Row, cells: Sequence[float | None], ends: Sequence[Sequence[float | None]]) -> list[Row]:
    """A row with its numbers, and below it the two ends of those that have a range."""
    count = len(cells)
    texts = numbers([*cells, *(end[0] for end in ends), *(end[1] for end in ends)])
    rows = [Row(row.key, texts[:count], row.unit, row.note)]
    if any(texts[count:]):
        rows += [Row("    range from", texts[count:-count]), Row("    range to", texts[-count:])]
    return rows
