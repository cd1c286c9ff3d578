"""The advice in words and tables, for the terminal and the page alike."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harvestopt.fitting.posterior import band
from harvestopt.io.output.blocks import Row, Table, of_columns
from harvestopt.io.output.notation import exact
from harvestopt.management.advice.advise import AdviceRecord, AssessedQuota
from harvestopt.management.advice.request import StatedRisk, with_sources
from harvestopt.management.quotas.counts import names_used
from harvestopt.model.bundled import bundled_parameters
from harvestopt.model.checks import controls_in, declared
from harvestopt.model.expressions import leaves, text
from harvestopt.model.records import Expr, Spec
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.summary import gain_unit
from harvestopt.wording import listed, percent

_RARE = 0.005
"""A smaller chance of a shortfall is not given by category."""


def rough(value: float) -> str:
    """A number in two digits, or in three and whole from 10 on. NaN is blank."""
    if math.isnan(value):
        return ""
    if 10 <= abs(value) < 1e15:
        return f"{float(f'{value:.3g}'):,.0f}"
    return f"{value:.2g}"


def amounts(quota: AssessedQuota) -> list[str]:
    """The number in each category of a `quota`."""
    return [f"{count:,}" if isinstance(count, int) else exact(count) for count in quota.quota.values()]


def meaning(spec: Spec, name: str) -> str:
    """What the model file calls a `name`."""
    record = declared(spec, name)
    return record.label or record.doc or name


def herd_names(advice: AdviceRecord) -> list[str]:
    """What a board watches: the reported quantities and those of the risks, and then the stocks. Ratios come last."""
    spec = advice.problem.spec
    posterior = advice.posterior
    risked = [name for risk in advice.request.risks for name in sorted(leaves(risk.rule.excess, through=False))]
    names = dict.fromkeys([*advice.request.mapping.reported, *risked, *spec.stocks])
    herd = [name for name in names if name not in spec.parameters and not controls_in(spec, spec.symbols[name])]
    units = {stock.unit for stock in spec.stocks.values()}
    smallest = min(advice.problem.initial.values())

    def is_ratio(name: str) -> bool | np.bool_:
        return declared(spec, name).unit not in units and np.median(posterior.values[name][:, -1]) < smallest

    return sorted(herd, key=is_ratio)


def _capitalised(words: str) -> str:
    """Start a phrase with a capital. A single word may be a symbol, and stays as it is."""
    return words[0].upper() + words[1:] if " " in words else words


def _breach(spec: Spec, risk: StatedRisk) -> str:
    """The event that a `risk` is the chance of, such as "Whole herd below 250"."""

    def worded(expr: Expr) -> str:
        named = {name: meaning(spec, name) for name in leaves(expr, through=False) - spec.parameters.keys()}
        return re.sub(r"\b[^\W\d]\w*", lambda match: named.get(match[0], match[0]), text(expr)).replace("*", " × ")

    side = "below" if risk.rule.sense == ">=" else "above"
    return f"{_capitalised(worded(risk.rule.left))} {side} {worded(risk.rule.right)}"


def _chance(share: float) -> str:
    """A chance in words. A small one is also given as odds."""
    if share == 0:
        return "too small to show in the draws"
    if share < 0.4:
        return f"{percent(share)} (about 1 in {float(f'{1 / share:.2g}'):,.0f})"
    return percent(share)


def risk_sentences(advice: AdviceRecord) -> Iterator[str]:
    """What the subject of some `advice` risks, in plain words."""
    request = advice.request
    exposure = advice.subject.exposure
    for risk in request.risks:
        yield (
            f"{_breach(advice.problem.spec, risk)} at the start of {request.year + 1}: the chance is "
            f"{_chance(exposure.chances[risk.text])}. At most {percent(risk.most)} is accepted."
        )
    if short := [f"{percent(share)} for {name}" for name, share in exposure.shortfalls.items() if share >= _RARE]:
        yield (
            f"Fewer animals there than the quota asks for: the chance is {listed(short)}. "
            f"At most {percent(request.shortfall)} is accepted."
        )
    elif any(advice.subject.quota.values()):
        yield f"Fewer animals there than the quota asks for: the chance is below {percent(_RARE)}."


def herd_sentence(advice: AdviceRecord) -> str:
    """The present herd, with its range."""
    spec = advice.problem.spec
    name = herd_names(advice)[0]
    median, low, high = (rough(by_year[0]) for by_year in advice.bands[name].values())
    if advice.request.has_own_units:
        median = f"{median} {declared(spec, name).unit}".strip()
    return (
        f"{_capitalised(meaning(spec, name))} at the start of {advice.request.year}: most likely about {median}, "
        f"and with 95 % probability between {low} and {high}."
    )


def borrowed(advice: AdviceRecord) -> set[str]:
    """The parameters that are still the bundled model's."""
    mapping = advice.request.mapping
    return set(bundled_parameters(mapping.original)).difference(mapping.assigned, mapping.estimated)


def assumed(advice: AdviceRecord) -> list[str]:
    """The parameters that bear on the `advice`, and are taken as known."""
    problem = advice.problem
    spec = problem.spec
    mapping = advice.request.mapping
    formulas = [problem.regime.maximize, spec.discount, *(rule.excess for rule in problem.rules)]
    used = with_sources(spec, [*mapping.used, *names_used(spec, formulas)])
    return [name for name in spec.parameters if name in used and name not in mapping.estimated]


def borrowed_sentence(advice: AdviceRecord) -> str:
    """How many assumed parameters are a bundled model's. Empty if the user has set all that bear on the `advice`."""
    if count := len(borrowed(advice).intersection(assumed(advice))):
        return f"{count} of the prices and rates behind this are a bundled model's, and not from this area."
    return ""


def quota_table(advice: AdviceRecord) -> Table:
    """The subject of some `advice` beside last year's kill."""
    year = advice.request.year
    known = "assumed" if advice.posterior.assumes_last_kill else "shot"
    now = [f"quota {year}", *amounts(advice.subject)]
    last = [f"{known} in {year - 1}", *amounts(advice.quotas["last year"])]
    return of_columns("", [["", *advice.categories], now, last])


def alternatives_table(advice: AdviceRecord) -> Table:
    """The numbers, the risks and the gain of each quota of some `advice`, in a column of its own."""
    request = advice.request
    spec = advice.problem.spec
    quotas = advice.quotas.values()
    unit = gain_unit(advice.problem)
    if any(stock.unit == unit for stock in spec.stocks.values()):
        unit = ""
    unit = unit.removesuffix("/year")

    def risk_row(label: str, chances: list[float], most: float) -> Row:
        return Row(f" {label}", [f"{percent(each)} !" if each > most + 1e-9 else percent(each) for each in chances])

    rows = [Row("Quota")]
    rows += [Row(f" {name}", cells) for name, *cells in zip(advice.categories, *map(amounts, quotas), strict=True)]
    for risk in request.risks:
        rows.append(Row(f"{_breach(spec, risk)} in {request.year + 1}"))
        rows.append(risk_row("chance", [each.exposure.chances[risk.text] for each in quotas], risk.most))
    rows.append(Row("Chance that too few are there"))
    for name in advice.categories:
        rows.append(risk_row(name, [each.exposure.shortfalls[name] for each in quotas], request.shortfall))
    rows.append(Row(f"Value against the advice, in {unit}".removesuffix(", in ")))
    rows.append(Row(" gain", [_signed(each.gain) for each in quotas]))
    head = ["", *(name.replace("recommended", "advice") for name in advice.quotas)]
    return Table("Alternatives", head, rows, notes=list(_notes_on_alternatives(advice, unit)))


def _signed(gain: float) -> str:
    if gain > 0:
        return f"+{rough(gain)}"
    return rough(gain) or "?"


def _notes_on_alternatives(advice: AdviceRecord, unit: str) -> Iterator[str]:
    quotas = advice.quotas.values()
    yield "The value is the expected gain of this year and all later ones, if those are managed as well as can be."
    value = advice.quotas["recommended"].value
    if advice.problem.delta and math.isfinite(value):
        yield f"With the advice it is {f'{rough(value)} {unit}'.strip()} in all."
    if not all(each.exposure.within_risks for each in quotas):
        yield "A chance with ! is larger than is accepted."
    if any(math.isnan(each.gain) for each in quotas):
        yield "After a quota with ?, too many draws have no plan that keeps the rules and targets."
    for each in quotas:
        for rule in each.exposure.broken_rules:
            yield f'"{each.name}" breaks the rule {rule}.'
        if not each.within_change:
            yield f'"{each.name}" changes by more than max_change allows.'


def forecast_table(advice: AdviceRecord) -> Table:
    """The herd and the kill by year, each as its median and its range."""
    request = advice.request
    herd = herd_names(advice)[0]
    is_whole = all(isinstance(count, int) for count in advice.subject.quota.values())

    def cells(medians: Array, lows: Array, highs: Array) -> list[str]:
        """A median and a range for each year."""
        years = zip(medians, lows, highs, strict=True)
        return [
            cell for median, low, high in years for cell in (rough(median), f"{rough(low)}–{rough(high)}".strip("–"))
        ]

    years = range(request.year, request.year + request.years + 1)
    columns = [["", *(key for year in years for key in (str(year), " range"))]]
    columns.append([meaning(advice.problem.spec, herd), *cells(*advice.bands[herd].values())])
    for (name, kill), quota in zip(advice.forecast.kill.items(), amounts(advice.subject), strict=True):
        later = np.array(list(band(kill).values()))[:, 1:]
        if is_whole:
            later = later.round() + 0.0
        # The first year has the quota itself, and the year after the last hunt has no kill.
        columns.append([name, quota, "", *cells(*later), "", ""])
    note = (
        "The most likely numbers, with the 95 % range. The later kills are no quotas: they take each year's hunt to be "
        "the best one for the herd as it turns out, with no margin for doubt. The risks hold for one "
        "year only, and a lasting goal is a target. Ask for new advice each year."
    )
    return replace(of_columns("Forecast", columns), notes=[note])
