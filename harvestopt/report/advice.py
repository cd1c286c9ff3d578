"""The recommendation, in plain words."""

import math
from dataclasses import replace

import numpy as np

from harvestopt.checks.result import Checks
from harvestopt.forest.records import woods_of
from harvestopt.forest.result import cuts_table
from harvestopt.optimization.record import SolutionRecord
from harvestopt.output.layout import Row
from harvestopt.output.notation import number
from harvestopt.report.dossier import Benchmark, Dossier
from harvestopt.report.markup import Html, table, tag
from harvestopt.solutions.grids import Grid
from harvestopt.wording import listed

_MOST_SAID = 6
"""More stages than these are left to the table."""


def advice(dossier: Dossier) -> list[Html]:
    faults = [*filter(None, [dossier.failure]), *dossier.failed_checks]
    alarm = _box("alarm", "Do not rely on these numbers." if dossier.path else "There is no recommendation.", faults)
    caution = _box("caution", "Warnings", dossier.warnings)
    if not (path := dossier.path):
        return [alarm, caution]
    lead, rest, grids = _forest(dossier, path) if path.kind == "cuts" else _yearly(dossier, path)
    verdict = Checks(dossier.audits)._verdict
    trust = f"{verdict} They test the solution, and not whether the model is true to nature."
    if path.starts:
        trust += " The model has no chance events, and the search is local: a better plan is not ruled out."
    words = [*(tag("p", line, class_="lead") for line in lead), caution, *(tag("p", text) for text in rest if text)]
    return [alarm, *words, *map(table, grids), tag("p", trust, class_="note")]


def _box(kind: str, title: str, items: list[str]) -> Html:
    return tag("div", tag("b", title), tag("ul", *(tag("li", i) for i in items)), class_=kind) if items else Html()


def _amount(value: float, unit: str = "") -> str:
    return f"{f'{value:,.0f}' if 1e3 <= abs(value) < 1e15 else number(float(f'{value:.4g}'))} {unit}".strip()


def _money(value: float, unit: str = "") -> str:
    return _amount(value / 1e6, f"million {unit}") if 1e6 <= abs(value) < 1e15 else _amount(value, unit)


def _called(result: SolutionRecord, name: str) -> str:
    return result.entries[name].label or result.entries[name].doc or name


def _yearly(dossier: Dossier, path: SolutionRecord) -> tuple[list[str], list[str], list[Grid]]:
    problem, far = dossier.problem, dossier.long_run
    controls = list(problem.spec.controls)
    taken = [dossier.counts.get(name, name) for name in controls]
    columns = {"this year": {name: values[0] for name, values in path.values.items()}}
    if far:
        column = "long run" if dossier.reached else "steady state"
        columns[column + " (mean)" * (far.kind == "cycle")] = {n: v.mean() for n, v in far.values.items()}

    # A control that counts no animals need not be a harvest, so that its 0 need not mean that none is taken.
    counted = len(dossier.counts) == len(controls)

    def harvest(values: dict[str, float]) -> str:
        used = [name for name in taken if values[name]]
        if not used:
            return "take nothing" if counted else "set every control to 0"
        if len(used) > _MOST_SAID:
            return "follow the table below"
        parts = []
        for name in used:
            called, amount = _called(path, name), _amount(values[name], path.entries[name].unit)
            parts.append(f"set {name} to {amount}" if called == name else f"{called}: {amount}")
        others = "none of the rest" if counted else "0 for every other control"
        return "; ".join(parts + [others] * (len(used) < len(taken)))

    def grid(title: str, names: list[str]) -> list[Grid]:
        rows = [
            Row(_called(path, n), [_amount(values[n]) for values in columns.values()], path.entries[n].unit, n)
            for n in names
        ]
        rows = [replace(row, note="") if row.note == row.key else row for row in rows]
        return [Grid(title, ["", *columns], rows)] if rows else []

    now, *later = columns.values()
    lead = ["The model has no harvest to choose."]
    if controls:
        lead = [] if problem.choices else ["This regime is a fixed policy. Nothing in it was optimized."]
        lead.append(f"This year — {harvest(now)}.")
        if far and dossier.reached:
            when = "each year" if far.kind == "steady" else "in an average year of its cycle"
            lead.append(f"In the long run, {when} — {harvest(later[0])}.")
    rest = [_gain(dossier, path), *(_against(dossier, path, each) for each in dossier.benchmarks)]
    rates = [name for name in controls if name not in taken]
    return (
        lead,
        rest,
        [
            *grid("What to take" if counted else "What to do", taken + rates),
            *grid("The stocks", list(problem.spec.stocks)),
        ],
    )


def _gain(dossier: Dossier, path: SolutionRecord) -> str:
    far, money, said = dossier.long_run, path.unit.removesuffix("/year"), []
    if far and dossier.reached and far.kind == "cycle":
        years = len(next(iter(far.values.values())))
        said.append(f"It ends in a cycle of {years} years, whose mean yearly gain is {_money(far.objective, money)}.")
    elif far and dossier.reached:
        said.append(f"In the long run the yearly gain is {_money(far.objective, money)}.")
    elif far:
        said.append(f"The plan does not lead to the steady state, whose yearly gain is {_money(far.objective, money)}.")
    if path.present_value is not None:
        rate = f"{100 * dossier.problem.delta:.6g}%"
        said.append(f"At a discount rate of {rate}, the whole plan is worth {_money(path.present_value, money)} today.")
    return " ".join(said)


def _against(dossier: Dossier, path: SolutionRecord, other: Benchmark) -> str:
    regime, money, parts = other.problem.regime, path.unit.removesuffix("/year"), []

    def gap(own: float, fixed: float) -> str:
        if math.isclose(own, fixed, rel_tol=1e-8):
            return "the same"
        return f"{_money(abs(own - fixed), money)} {'more' if own > fixed else 'less'}"

    if dossier.long_run and dossier.reached and math.isfinite(other.gain):
        change = gap(dossier.long_run.objective, other.gain)
        parts.append(f"gains {change} a year in the long run (that policy gains {_money(other.gain)})")
    if path.present_value is not None and other.present_value is not None:
        parts.append(f"is worth {gap(path.present_value, other.present_value)} today, counting the years on the way")
    if not parts:
        return ""
    said = (
        f"Against the fixed policy {regime.name}{regime.doc and f' ({regime.doc})'}, this plan {' and '.join(parts)}."
    )
    if free := [rule.name for rule in dossier.problem.rules if rule not in other.problem.rules]:
        said += f" That policy is not held to {listed(free)}."
    return f"{said} Both are measured by the objective of {path.regime}."


def _forest(dossier: Dossier, path: SolutionRecord) -> tuple[list[str], list[str], list[Grid]]:
    woods, stands = woods_of(dossier.problem.spec), path.inputs["stands"]
    cuts = [
        f"stand {k} in year {time:.1f}, at the age of {time - stand['first_cut']:.1f}"
        for k, (stand, time) in enumerate(zip(stands, path.cuts[0], strict=True), 1)
    ]
    lead = f"After the first cuts, which are given, cut {'; '.join(cuts)}."
    herd, unit = path.values[woods.herd], path.entries[woods.herd].unit
    rest = [
        f"Hunt so that {woods.herd} ({_called(path, woods.herd)}) follows the path below: bring it to "
        f"{_amount(herd[0], unit)} at once, "
        f"and it then stays between {_amount(np.min(herd))} and {_amount(np.max(herd))}.",
        f"The whole plan is worth {_money(path.objective, path.unit)} today.",
    ]
    rest += [
        f"That is {_money(abs(path.objective - other.objective), path.unit)} "
        f"{'less' if other.objective > path.objective else 'more'} than under regime {other.regime}."
        for other in dossier.regimes
        if other is not path
    ]
    if dossier.long_run:
        rest.append(f"One even-aged forest would be cut every {dossier.long_run.values['rotation'][0]:.1f} years.")
    return [lead], [rest[0], " ".join(rest[1:])], [cuts_table(path)]
