"""The advice in words and tables, for the terminal and the page alike."""

import math
import re
from collections.abc import Iterator

import numpy as np

from harvestopt.fitting.posterior import band
from harvestopt.io.output.blocks import Row, Table
from harvestopt.io.output.notation import exact
from harvestopt.management.advice.advise import AdviceRecord, Choice
from harvestopt.management.advice.request import StatedRisk
from harvestopt.management.quotas.counts import names_used
from harvestopt.model.bundled import bundled_parameters
from harvestopt.model.checks import controls_in, declared
from harvestopt.model.expressions import leaves, text
from harvestopt.model.records import Expr, Spec
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.summary import gain_unit
from harvestopt.wording import listed, percent


def rough(value: float) -> str:
    """To three digits, and in whole numbers from 10 on."""
    return "" if math.isnan(value) else f"{float(f'{value:.3g}'):,.0f}" if 10 <= abs(value) < 1e15 else f"{value:.2g}"


def amounts(choice: Choice) -> list[str]:
    """A quota's numbers."""
    return [f"{count:,}" if isinstance(count, int) else exact(count) for count in choice.quota.values()]


def meaning(spec: Spec, name: str) -> str:
    """What the model file calls a name."""
    record = declared(spec, name)
    return record.label or record.doc or name


def herd_names(found: AdviceRecord) -> list[str]:
    """What a board watches: the reported quantities and those of the risks, and then the stocks."""
    spec = found.problem.spec
    risked = [name for risk in found.request.risks for name in sorted(leaves(risk.rule.excess, through=False))]
    names = dict.fromkeys([*found.request.mapping.reported, *risked, *spec.stocks])
    herd = [name for name in names if name not in spec.parameters and not controls_in(spec, spec.symbols[name])]
    # A number of animals comes before a ratio.
    present, smallest = found.posterior.values, np.median(found.posterior.stocks[:, -1], axis=0).min()
    units = {stock.unit for stock in spec.stocks.values()}
    return sorted(herd, key=lambda n: declared(spec, n).unit not in units and np.median(present[n][:, -1]) < smallest)


def breach(spec: Spec, risk: StatedRisk) -> str:
    """The event that a risk is the chance of, such as "whole herd below 250"."""

    def worded(expr: Expr) -> str:
        named = {name: meaning(spec, name) for name in leaves(expr, through=False) - spec.parameters.keys()}
        return re.sub(r"\b[^\W\d]\w*", lambda match: named.get(match[0], match[0]), text(expr)).replace("*", " × ")

    return f"{worded(risk.rule.left)} {'below' if risk.rule.sense == '>=' else 'above'} {worded(risk.rule.right)}"


def chance(share: float) -> str:
    """A chance, also as odds."""
    if share == 0:
        return "too small to show in the draws"
    return percent(share) + (f" (about 1 in {float(f'{1 / share:.2g}'):,.0f})" if share < 0.4 else "")


def risk_sentences(found: AdviceRecord) -> Iterator[str]:
    """What the subject risks, in plain words."""
    request, exposure = found.request, found.choices[0].exposure
    for risk in request.risks:
        yield (
            f"{_capital(breach(found.problem.spec, risk))} at the start of {request.year + 1}: the chance is "
            f"{chance(exposure.chances[risk.text])}. At most {percent(risk.most)} is accepted."
        )
    if short := [f"{percent(share)} for {name}" for name, share in exposure.shortfalls.items() if share >= 0.005]:
        yield (
            f"Fewer animals there than the quota asks for: the chance is {listed(short)}. "
            f"At most {percent(request.shortfall)} is accepted."
        )
    elif any(found.choices[0].quota.values()):
        yield "Fewer animals there than the quota asks for: the chance is below 0.5 %."


def herd_sentence(found: AdviceRecord) -> str:
    """The present herd, with its range."""
    name = herd_names(found)[0]
    median, low, high = (rough(float(end)) for end in band(found.posterior.values[name][:, -1]).values())
    unit = declared(found.problem.spec, name).unit if found.request.has_own_units else ""
    return (
        f"{_capital(meaning(found.problem.spec, name))} at the start of {found.request.year}: most likely about "
        f"{f'{median} {unit}'.strip()}, and with 95 % probability between {low} and {high}."
    )


def _capital(words: str) -> str:
    return words[:1].upper() + words[1:] if " " in words.split(" below ")[0].split(" above ")[0] else words


def borrowed(found: AdviceRecord) -> set[str]:
    """The parameters that are still the bundled model's."""
    mapping = found.request.mapping
    return set(bundled_parameters(mapping.original)) - {*mapping.assigned, *mapping.estimated}


def assumed(found: AdviceRecord) -> list[str]:
    """The parameters that bear on the advice, and are taken as known."""
    problem, spec, mapping = found.problem, found.problem.spec, found.request.mapping
    used = {
        *mapping.used,
        *names_used(spec, [problem.regime.maximize, spec.discount, *(r.excess for r in problem.rules)]),
    }
    for name in reversed(list(spec.parameters)):
        if name in used and not isinstance(value := spec.parameters[name].value, tuple):
            used |= leaves(value)
    return [name for name in spec.parameters if name in used and name not in mapping.estimated]


def borrowed_sentence(found: AdviceRecord) -> str:
    """Empty if the user has set all that bears on the advice."""
    count = len(borrowed(found).intersection(assumed(found)))
    return f"{count} of the prices and rates behind this are a bundled model's, and not from this area." * bool(count)


def quota_table(found: AdviceRecord) -> Table:
    """The subject beside last year's kill."""
    subject, last = found.choices[0], next(choice for choice in found.choices if choice.name == "last year")
    rows = [Row(name, cells) for name, *cells in zip(subject.quota, amounts(subject), amounts(last), strict=True)]
    return Table(
        "",
        [
            "",
            f"quota {found.request.year}",
            f"{'assumed' if found.posterior.assumes_last_kill else 'shot'} in {found.request.year - 1}",
        ],
        rows,
    )


def alternatives_table(found: AdviceRecord) -> Table:
    """A column for each quota."""
    request, choices, spec = found.request, found.choices, found.problem.spec
    unit = found.problem.regime.unit or gain_unit(found.problem)
    unit = "" if unit in (stock.unit for stock in spec.stocks.values()) else unit.removesuffix("/year")

    def risked(share: float, most: float) -> str:
        return percent(share) + " !" * (share > most + 1e-9)

    def gain(choice: Choice) -> str:
        return "?" if math.isnan(choice.gain) else f"{'+' * (choice.gain > 0)}{rough(choice.gain)}"

    rows = [Row("Quota")]
    rows += [Row(f" {name}", cells) for name, *cells in zip(choices[0].quota, *map(amounts, choices), strict=True)]
    for risk in request.risks:
        rows.append(Row(f"{_capital(breach(spec, risk))} in {request.year + 1}"))
        rows.append(Row(" chance", [risked(choice.exposure.chances[risk.text], risk.most) for choice in choices]))
    rows.append(Row("Chance that too few are there"))
    rows += [
        Row(f" {n}", [risked(c.exposure.shortfalls[n], request.shortfall) for c in choices]) for n in found.categories
    ]
    rows.append(Row(f"Value against the advice{f', in {unit}' * bool(unit)}"))
    rows.append(Row(" gain", [gain(choice) for choice in choices]))
    notes = ["The value is the expected gain of this year and all later ones, if those are managed as well as can be."]
    if found.problem.delta and np.isfinite(total := next(c.value for c in choices if c.name == "recommended")):
        notes.append(f"With the advice it is {f'{rough(total)} {unit}'.strip()} in all.")
    if not all(choice.exposure.within_risks for choice in choices):
        notes.append("A chance with ! is larger than is accepted.")
    if any(math.isnan(choice.gain) for choice in choices):
        notes.append("After a quota with ?, too many draws have no plan that keeps the rules and targets.")
    for choice in choices:
        notes += [f'"{choice.name}" breaks the rule {rule}.' for rule in choice.exposure.broken_rules]
        notes += [f'"{choice.name}" changes by more than max_change allows.'] * (not choice.within_change)
    return Table(
        "Alternatives", ["", *(choice.name.replace("recommended", "advice") for choice in choices)], rows, notes=notes
    )


def forecast_table(found: AdviceRecord) -> Table:
    """The herd and the kill by year, each as its median and its range."""
    herd, subject, rows = herd_names(found)[0], found.choices[0], []
    columns = [found.bands[herd], *map(band, found.forecast.kill.values())]
    is_whole = all(isinstance(count, int) for count in subject.quota.values())

    def cell(values: Array, t: int) -> str:
        is_kill = len(values) == found.request.years
        return "" if t == len(values) else rough(round(values[t]) if is_whole and is_kill else values[t])

    for t in range(found.request.years + 1):
        medians = [cell(column["median"], t) for column in columns]
        ranges = [f"{cell(column['low'], t)}–{cell(column['high'], t)}".strip("–") for column in columns]
        rows.append(Row(str(found.request.year + t), medians if t else [medians[0], *amounts(subject)]))
        rows.append(Row(" range", ranges if t else [ranges[0], *[""] * len(subject.quota)]))
    note = (
        "The most likely numbers, with the 95 % range. The later kills are no quotas: they take each year's hunt to be "
        "the best one for the herd as it turns out, with no margin for doubt. The risks hold for one "
        "year only, and a lasting goal is a target. Ask for new advice each year."
    )
    return Table("Forecast", ["", meaning(found.problem.spec, herd), *found.categories], rows, notes=[note])
