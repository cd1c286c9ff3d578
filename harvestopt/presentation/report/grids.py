"""Results as rounded tables of plain text, before any markup."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harvestopt.analysis.checks.findings import Audit
from harvestopt.analysis.explain import Reasons
from harvestopt.analysis.sensitivity import Responses
from harvestopt.optimization.result import Alternative, Result
from harvestopt.presentation import checks, reasons, sensitivity
from harvestopt.presentation.cuts import _AFTER
from harvestopt.presentation.layout import Row, described
from harvestopt.presentation.notation import exact, number, numbers
from harvestopt.presentation.results import _HEADINGS, _RANGE_NOTE, _meaning, _priced, _search


class Name(str):
    """A symbol of the model, which may be set as mathematics."""


@dataclass(frozen=True)
class Grid:
    title: str
    head: Sequence[str]
    """Above the keys, and then above each column of cells."""
    rows: Sequence[Row]
    legend: Sequence[tuple[Name, str]] = ()
    notes: Sequence[str] = ()


def result_grids(result: Result) -> list[Grid]:
    if result.kind == "steady":
        return [steady_grid([result]), *other_optima(result), *_certificate(result)]
    courses = [grid for role in _HEADINGS for grid in course(result, role)]
    return [totals(result), *courses, *final(result), *other_optima(result)]


def steady_grid(results: Sequence[Result]) -> Grid:
    """Steady states side by side. A policy that settles into a cycle shows its means."""
    entries = {name: entry for result in results for name, entry in result.entries.items()}
    columns = [{**result.values, **result.prices} for result in results]
    units = {result.unit for result in results}
    meaning = entries["objective"].doc if "objective" in entries else "one year's gain"
    rows = [Row("Objective", numbers(r.objective for r in results), units.pop() if len(units) == 1 else "", meaning)]
    for role in _HEADINGS:
        names = [n for n, entry in entries.items() if entry.role == role and any(n in c for c in columns)]
        rows += [Row(_HEADINGS[role])] if names else []
        for name in names:
            ends = [r.ranges[name].mean(axis=0) if name in r.ranges else (None, None) for r in results]
            cells = [column[name].mean() if name in column else None for column in columns]
            rows += _priced(Row(Name(name), (), entries[name].unit, _meaning(entries[name])), cells, ends)
    head = ["", *(r.regime + " (cycle's mean)" * (r.kind == "cycle") for r in results)]
    searches = [f"{r.regime}: {_search(r)}." for r in results]
    title = "the steady state of each regime" if len(results) > 1 else "steady state"
    return Grid(title, head, rows, notes=[*searches, *[_RANGE_NOTE] * any(r.ranges for r in results)])


def totals(result: Result) -> Grid:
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
    return Grid(f"{span} ({_search(result)})", ["", "value"], rows)


def _cuts(result: Result) -> Grid:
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
    return Grid(f"when to cut ({_search(result)})", head, rows, notes=notes)


def course(result: Result, role: str) -> list[Grid]:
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
        head, keys, notes = ["year"], [*map(str, shown)], [_RANGE_NOTE] * any(n in result.ranges for n in series)
    count, columns = len(shown), []
    for name, values in series.items():
        ends = result.ranges[name].T if name in result.ranges else np.empty((0, count))
        texts = numbers([*values[shown], *ends.ravel()])
        head += [Name(name), f"{name} from", f"{name} to"][: 1 + len(ends)]
        columns += [texts[i * count : (i + 1) * count] for i in range(1 + len(ends))]
    rows = [Row(key, cells) for key, *cells in zip(keys, *columns, strict=True)]
    legend = [(Name(name), described(_meaning(result.entries[name]), result.entries[name].unit)) for name in series]
    return [Grid(_HEADINGS[role], head, rows, [item for item in legend if item[1]], notes)]


def final(result: Result) -> list[Grid]:
    rows: list[Row] = []
    for name, value in {**result.final_stocks, **result.final_prices}.items():
        row = Row(Name(name), (), result.entries[name].unit, _meaning(result.entries[name]))
        rows += _priced(row, [value], [result.final_ranges.get(name, (None, None))])
    title = f"At the start of year {len(next(iter(result.values.values())))}"
    return [Grid(title, ["", "value"], rows, notes=[_RANGE_NOTE] * bool(result.final_ranges))] if rows else []


def other_optima(result: Result) -> list[Grid]:
    if not result.others:
        return []
    plans: list[Result | Alternative] = [result, *result.others]
    rows = [Row("objective", numbers(plan.objective for plan in plans))]
    if result.present_value is not None:
        rows.append(Row("present value", numbers(plan.present_value for plan in plans)))
    for name in result.values:
        if result.entries[name].role != "quantity":
            last = numbers(plan.values[name][-1] if name in plan.values else None for plan in plans)
            rows.append(Row(Name(name), last, result.entries[name].unit))
    title = f"Other local optima of {result.regime}" + ("" if result.kind == "steady" else ", in their last year")
    return [Grid(title, ["", "reported", *(f"other {n}" for n in range(1, len(plans)))], rows)]


def _certificate(result: Result) -> list[Grid]:
    if not (proof := result.certificate):
        return []
    rows = [Row(Name(name), [*map(exact, ends)]) for name, ends in proof.box.items()]
    notes = ["No bound was reached."]
    if np.isfinite(proof.bound):
        notes = [f"No steady state within the box gains more than {proof.bound:,.10g}; the gap is {proof.gap:.2g}."]
    return [Grid(f"Certificate: {'proved' if proof.proved else 'not proved'}", ["box", "from", "to"], rows, (), notes)]


def audit_grid(audit: Audit) -> Grid:
    rows = []
    for finding in audit.findings:
        figures = ["" if x is None else f"{x:.0e}" if x else "0" for x in (finding.residual, finding.tolerance)]
        verdict = {"fail": "FAIL", "skipped": "n/a"}.get(finding.verdict, finding.verdict)
        where = checks._where(finding)
        rows.append(Row(finding.check, [verdict, *figures], note=where and f"worst at {where}"))
    title = f"Checks of regime {audit.regime}: {checks._KINDS.get(audit.kind, audit.kind)}"
    notes = [note for finding in audit.findings for note in finding.notes]
    return Grid(title, ["", "verdict", "residual", "tolerance"], rows, notes=notes)


def reason_grids(found: Reasons) -> list[Grid]:
    result, rows = found.result, []
    for account in found.stocks:
        *figures, total = numbers([*(part.value for part in account.parts), account.total])
        rows.append(Row(Name(account.price), [total], account.unit, f"price of {account.doc or account.name}"))
        rows += [Row(f"    {p.name}", [figure], note=p.doc) for p, figure in zip(account.parts, figures, strict=True)]
    when = "steady state" if result.kind == "steady" else f"year {found.year}"
    loose = [a.price for a in found.stocks if a.price in result.ranges]
    notes = [f"{name} is one of a range of valid prices." for name in loose if np.ptp(result.ranges[name][found.year])]
    grids = [Grid(f"What one more unit of each stock brings ({when})", ["", "value"], rows, notes=notes)]
    margins = [
        Row(Name(a.name), [number(a.level), *numbers([a.gain, a.gain - a.total, a.total])], note=reasons._why(a))
        for a in found.controls
    ]
    note = (
        "The gain is this year's, from one more unit of the control. "
        "The cost is its effect on next year's stocks and on the rules, at their shadow prices."
    )
    title = f"Why each control is where it is ({when})"
    return grids + [Grid(title, ["", "value", "gain", "cost", "net"], margins, notes=[note])] * bool(margins)


def elasticity_grid(found: Responses) -> Grid:
    """The three parameters that each number responds to most."""
    elasticities, names = found.relative(found.derivatives), list(found.parameters)
    sizes, rows = np.nan_to_num(np.abs(elasticities)).round(9), []
    for i in sensitivity._strongest(found, sizes.max(axis=1)):
        picked = [j for j in np.argsort(-sizes[i], kind="stable")[:3] if sizes[i, j]]
        cells = [f"{names[j]} {elasticities[i, j]:+#.3g}".rstrip(".") for j in picked]
        key, entry = sensitivity._key(found, i), found.result.entries.get(found.keys[i][0])
        figures = [number(found.values[i]), *cells, *[""] * (3 - len(cells))]
        about = (entry.unit, _meaning(entry)) if entry else ()
        rows.append(Row(Name(key) if key in found.result.entries else key, figures, *about))
    notes = ["An elasticity is the change in percent when the parameter rises by 1%."]
    for mark, text in sensitivity._NOTES.items():
        if (hit := (found.statuses == mark).any(axis=0)).any():
            notes.append(f"{text}: {', '.join(np.array(names)[hit])}.")
    if zero := [name for name, value in found.parameters.items() if not value]:
        notes.append(f"These are 0, and so are their elasticities: {', '.join(zero)}.")
    title = f"The largest elasticities{sensitivity._yearly(found)}"
    return Grid(title, ["", "value", "first", "second", "third"], rows, notes=notes)
