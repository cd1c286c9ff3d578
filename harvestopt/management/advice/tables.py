"""The advice in words and tables, for the terminal and the page alike."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harvestopt.fitting.posterior import band
from harvestopt.io.output.blocks import Row, Table, of_columns
from harvestopt.language import say
from harvestopt.management.advice.advise import AdviceRecord, AssessedQuota
from harvestopt.management.advice.reason import meaning, rough, word, worded
from harvestopt.management.advice.request import StatedRisk
from harvestopt.model.checks import declared
from harvestopt.model.records import Spec
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.summary import gain_unit
from harvestopt.wording import listed, percent, significant

_RARE = 0.005
"""A smaller chance of a shortfall is not given by category."""

KOBE = ("B_Bmsy", "F_Fmsy")
"""A model with these quantities gets a stock status and a Kobe plot."""


def amounts(quota: AssessedQuota) -> list[str]:
    """The number in each category of a `quota`."""
    return [say("{number:,.10g}", number=count) for count in quota.quota.values()]


def capitalised(spec: Spec, words: str) -> str:
    """Start a phrase with a capital, unless it starts with a bare symbol of the model `spec`."""
    record = declared(spec, words.split()[0])
    if record and not (record.label or record.doc):
        return words
    return words[0].upper() + words[1:]


def breach(spec: Spec, risk: StatedRisk) -> str:
    """The event that a `risk` is the chance of, such as "Whole herd below 250"."""
    sides = {"name": worded(spec, risk.rule.left), "limit": worded(spec, risk.rule.right)}
    words = say("{name} below {limit}", **sides) if risk.rule.sense == ">=" else say("{name} above {limit}", **sides)
    return capitalised(spec, words)


def _chance(share: float) -> str:
    """A chance in words. A small one is also given as odds."""
    if share == 0:
        return say("too small to show in the draws")
    if share < 0.4:
        return say("{chance} (about 1 in {odds:,.0f})", chance=percent(share), odds=significant(1 / share, 2))
    return percent(share)


def risk_sentences(advice: AdviceRecord) -> Iterator[str]:
    """What the subject of some `advice` risks, in plain words."""
    request = advice.request
    exposure = advice.subject.exposure
    for risk in request.risks:
        yield say(
            "{event} at the start of {year}: the chance is {chance}. At most {most} is accepted.",
            event=breach(request.spec, risk),
            year=request.year + 1,
            chance=_chance(exposure.chances[risk.text]),
            most=percent(risk.most),
        )
    short = [
        say("{chance} for {name}", chance=percent(share), name=word(name))
        for name, share in exposure.shortfalls.items()
        if share >= _RARE
    ]
    if short:
        words = "The chance that there is too little to fill the quota is {chances}. At most {most} is accepted."
        yield say(words, chances=listed(short), most=percent(request.shortfall))
    elif advice.subject.numbers.any():
        yield say("The chance that there is too little to fill the quota is below {chance}.", chance=percent(_RARE))


def unit_of(advice: AdviceRecord, name: str) -> str:
    """The unit of a `name`, unless the records may be in another."""
    return word(declared(advice.request.spec, name).unit) if advice.request.has_own_units else ""


def herd_sentence(advice: AdviceRecord) -> str:
    """The present herd, with its range."""
    spec = advice.request.spec
    name = advice.herd[0]
    level = advice.request.mapping.level
    median, low, high = (rough(float(each)) for each in band(advice.posterior.values[name][:, -1], level).values())
    return say(
        "{name} at the start of {year}: most likely about {median}, and with {level} probability between {low} and "
        "{high}.",
        name=capitalised(spec, meaning(spec, name)),
        year=advice.request.year,
        median=f"{median} {unit_of(advice, name)}".strip(),
        level=percent(level),
        low=low,
        high=high,
    )


def status_sentence(advice: AdviceRecord) -> str:
    """The chances of an overfished stock and of overfishing. It is empty unless the model has `KOBE`."""
    values = advice.posterior.values
    if not values.keys() >= set(KOBE):
        return ""
    stock, fishing = (values[name] for name in KOBE)
    return say(
        "The chance that the stock is below the level that gives MSY is {overfished}. The chance that last year's "
        "fishing was above that of MSY is {overfishing}.",
        overfished=percent(float(np.mean(stock[:, -1] < 1))),
        overfishing=percent(float(np.mean(fishing[:, -2] > 1))),
    )


def quota_table(advice: AdviceRecord) -> Table:
    """The subject of some `advice` beside last year's kill."""
    year = advice.request.year
    before = say("taken in {year}", year=year - 1)
    if advice.posterior.kills.assumes_last:
        before = say("assumed in {year}", year=year - 1)
    now = [say("quota {year}", year=year), *amounts(advice.subject)]
    return of_columns("", [["", *map(word, advice.categories)], now, [before, *amounts(advice.quotas["last year"])]])


def _with_ranges(medians: Array, lows: Array, highs: Array) -> list[str]:
    """A median and then a range, for each year."""
    years = zip(medians, lows, highs, strict=True)
    return [cell for median, low, high in years for cell in (rough(median), f"{rough(low)}–{rough(high)}".strip("–"))]


def herd_table(advice: AdviceRecord) -> Table:
    """Each part of the herd now, and after the quota of some `advice`."""
    request = advice.request
    bands, _ = advice.forecast
    rows = [
        Row(meaning(request.spec, name), _with_ranges(*(by_year[:2] for by_year in bands[name].values())))
        for name in advice.herd
    ]
    span = say("{level} range", level=percent(request.mapping.level))
    return Table(
        say("The population at the start of the year"), ["", str(request.year), span, str(request.year + 1), span], rows
    )


def quota_name(name: str) -> str:
    """The `name` of an `AssessedQuota`, for a reader."""
    names = {"recommended": say("advice"), "tried": say("tried"), "last year": say("last year"), "hold": say("hold")}
    return (names | {"smaller": say("smaller"), "larger": say("larger")}).get(name, name)


def _marked(chance: float, most: float) -> str:
    return f"{percent(chance)} !" if chance > most + 1e-9 else percent(chance)


def money(advice: AdviceRecord) -> str:
    """The unit of a quota's value. It is empty if that is a stock's own unit."""
    assert advice.adviser.economics
    unit = gain_unit(advice.adviser.economics.later.middle)
    if any(stock.unit == unit for stock in advice.request.spec.stocks.values()):
        return ""
    return unit.removesuffix("/year")


def alternatives_table(advice: AdviceRecord) -> Table:
    """The numbers, the risks and any gain of each quota of some `advice`, in a column of its own."""
    request = advice.request
    spec = request.spec
    quotas = advice.quotas.values()
    rows = [Row(say("Quota"))]
    rows += [
        Row(f" {word(name)}", cells) for name, *cells in zip(advice.categories, *map(amounts, quotas), strict=True)
    ]
    rows.append(Row(say("Most likely at the start of {year}", year=request.year + 1)))
    outcomes = [advice.adviser.first_year(each.numbers).values for each in quotas]
    for name in advice.herd:
        rows.append(Row(f" {meaning(spec, name)}", [rough(np.nanmedian(each[name][:, 1])) for each in outcomes]))
    for risk in request.risks:
        rows.append(Row(say("{name} in {year}", name=breach(spec, risk), year=request.year + 1)))
        rows.append(Row(f" {say('chance')}", [_marked(each.exposure.chances[risk.text], risk.most) for each in quotas]))
    rows.append(Row(say("Chance that there is too little to take")))
    for name in advice.categories:
        rows.append(
            Row(f" {word(name)}", [_marked(each.exposure.shortfalls[name], request.shortfall) for each in quotas])
        )
    notes = list(_notes_on_limits(advice))
    if request.regime and advice.adviser.recommendation:
        unit = money(advice)
        rows.append(
            Row(say("Value against the advice, in {unit}", unit=unit) if unit else say("Value against the advice"))
        )
        gains = [advice.adviser.value_and_gain(each.numbers)[1] for each in quotas]
        rows.append(Row(f" {say('gain')}", [f"+{rough(gain)}" if gain > 0 else rough(gain) or "?" for gain in gains]))
        notes += _notes_on_values(advice, gains)
    return Table(say("Alternatives"), ["", *map(quota_name, advice.quotas)], rows, notes=notes)


def _notes_on_limits(advice: AdviceRecord) -> Iterator[str]:
    quotas = advice.quotas.values()
    if not all(each.exposure.within_risks for each in quotas):
        yield say("A chance with ! is larger than is accepted.")
    for each in quotas:
        for rule in each.exposure.broken_rules:
            yield say('"{name}" breaks the rule {rule}.', name=quota_name(each.name), rule=rule)
    if names := [quota_name(each.name) for each in quotas if not each.within_change]:
        yield say("The change from last year is more than is allowed for: {names}.", names=tuple(names))


def _notes_on_values(advice: AdviceRecord, gains: list[float]) -> Iterator[str]:
    yield say("The value is the expected gain of this year and all later ones, if those are managed as well as can be.")
    yield say('"hold" keeps the population as it is for this year, and its gain is what that costs.')
    value, _ = advice.adviser.value_and_gain(advice.quotas["recommended"].numbers)
    if advice.request.problem.delta and math.isfinite(value):
        yield say("With the advice it is {value} in all.", value=f"{rough(value)} {money(advice)}".strip())
    if any(map(math.isnan, gains)):
        yield say("After a quota with ?, too many draws have no plan that keeps the rules and targets.")


def worth_table(advice: AdviceRecord) -> Table:
    """What one more of each stock is worth, under a regime that was asked for. Otherwise the table has no rows."""
    request = advice.request
    rows = [
        Row(meaning(request.spec, name), _with_ranges(*np.array(list(each.values()))[:, None]), money(advice))
        for name, each in advice.worth.items()
    ]
    head = ["", say("worth"), say("{level} range", level=percent(request.mapping.level))]
    note = say(
        "This is the gain from one more that is alive at the start of {year}, in that year and all later ones. It is "
        "below 0 where the damage outweighs the yield.",
        year=request.year + 1,
    )
    return Table(say("What one more left alive is worth"), head, rows, notes=[note])


def forecast_table(advice: AdviceRecord) -> Table:
    """The herd and the kill by year, each as its median and its range."""
    request = advice.request
    bands, kills = advice.forecast
    herd = advice.herd[0]
    columns = [["", *(key for year in request.forecast_years for key in (str(year), f" {say('range')}"))]]
    columns.append([meaning(request.spec, herd), *_with_ranges(*bands[herd].values())])
    for (name, kill), quota in zip(kills.items(), amounts(advice.subject), strict=True):
        later = np.array(list(kill.values()))[:, 1:]
        if advice.adviser.limits.is_whole:
            later = later.round() + 0.0
        # The first year has the quota itself, and the year after the last hunt has no kill.
        columns.append([say("taken: {name}", name=word(name)), quota, "", *_with_ranges(*later), "", ""])
    note = say(
        "The most likely numbers, with the {level} range. The later years are not quotas. They show what would follow "
        "if each year's quota were set in the same way, from the records that there will be by then. Ask for new "
        "advice each year.",
        level=percent(request.mapping.level),
    )
    return replace(of_columns(say("Forecast"), columns), notes=[note])


def decision_table(advice: AdviceRecord) -> Table:
    """For a range of quotas that are held constant: the herd, and the chance of breaking each limit, by year."""
    request = advice.request
    spec = request.spec
    decisions = advice.adviser.decisions
    quotas = [" + ".join(amounts(advice.assessed("", numbers))) for numbers, _ in decisions]
    name = advice.herd[0]
    rows = [Row(say("{name}, most likely", name=capitalised(spec, meaning(spec, name))))]
    for quota, (_, futures) in zip(quotas, decisions, strict=True):
        rows.append(Row(f" {quota}", list(map(rough, np.nanmedian(futures.values[name][:, 1:], axis=0)))))
    events = [(breach(spec, risk), slice(i, i + 1), risk.most) for i, risk in enumerate(request.risks)]
    events.append((say("Too little to take in the year before"), slice(len(events), None), request.shortfall))
    for event, columns, most in events:
        chances = [futures.failures[:, :, columns].mean(axis=0).max(axis=1) for _, futures in decisions]
        rows.append(Row(event))
        rows += [
            Row(f" {quota}", [_marked(each, most) for each in row]) for quota, row in zip(quotas, chances, strict=True)
        ]
    head = [" + ".join(map(word, advice.categories)), *map(str, request.forecast_years[1:])]
    note = say("Each quota is taken every year, whatever happens. A chance with ! is larger than is accepted.")
    return Table(say("Decision table"), head, rows, notes=[note])
