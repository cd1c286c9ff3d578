"""The advice's tables as one workbook, for a board. The numbers are numbers, and the words are the report's."""

import io
from collections.abc import Iterable, Iterator

import numpy as np

from harvestopt.fitting.diagnostics import FIGURES, diagnose
from harvestopt.fitting.posterior import band
from harvestopt.fitting.tables import interval_heads, titles_of_tests
from harvestopt.io.output.spreadsheet import Cell, csv_text
from harvestopt.io.output.workbook import sheets_bytes
from harvestopt.language import say
from harvestopt.management.advice.advise import AdviceRecord, Bands
from harvestopt.management.advice.reason import meaning, word
from harvestopt.management.advice.tables import breach, money, quota_name
from harvestopt.wording import significant

Rows = Iterator[list[Cell]]
_WIDTH = 26


def advice_workbook(advice: AdviceRecord) -> bytes:
    """The xlsx file of some `advice`, in the present language."""
    request = advice.request
    posterior = advice.posterior
    forecast, kill = advice.forecast
    past = {name: band(posterior.values[name], request.mapping.level) for name in advice.herd}
    sheets = {
        say("The quota"): _quotas(advice),
        say("Forecast"): _by_year(advice, request.year, {name: forecast[name] for name in advice.herd}, kill),
        say("Decision table"): _decisions(advice),
        say("The past"): _by_year(advice, request.mapping.years[0], past, {}),
        say("Records"): _records(advice),
        say("Estimates"): _estimates(advice),
        say("Tests of the fit"): _tests(advice),
        say("Bear in mind"): _warnings(advice),
    }
    return sheets_bytes({name: io.StringIO(_text(rows), newline="") for name, rows in sheets.items()}, _WIDTH)


def _text(rows: Iterable[Iterable[Cell]]) -> str:
    """Some `rows` as CSV. Six digits are more than the draws determine."""
    return csv_text([significant(cell, 6) if isinstance(cell, float) else cell for cell in row] for row in rows)


def _ends(advice: AdviceRecord) -> list[str]:
    return [say("median"), *interval_heads(advice.request.mapping)]


def _quotas(advice: AdviceRecord) -> Rows:
    """A row for each quota, with the herd that it leaves, its risks and any gain."""
    request = advice.request
    spec = request.spec
    after = request.year + 1
    head = [say("quota {year}", year=request.year), *map(word, advice.categories)]
    head += [say("{name} in {year}", name=meaning(spec, name), year=after) for name in advice.herd]
    head += [f"{breach(spec, risk)}: {say('chance')}" for risk in request.risks]
    head.append(say("Chance that there is too little to take"))
    if advice.adviser.economics:
        head.append(f"{say('Value against the advice')} {money(advice)}".strip())
    yield [*head]
    for name, each in advice.quotas.items():
        values = advice.adviser.first_year(each.numbers).values
        row: list[Cell] = [quota_name(name), *each.quota.values()]
        row += [float(np.nanmedian(values[part][:, 1])) for part in advice.herd]
        row += [*each.exposure.chances.values(), max(each.exposure.shortfalls.values())]
        yield [*row, advice.adviser.value_and_gain(each.numbers)[1]]


def _by_year(advice: AdviceRecord, first: int, herd: Bands, kill: Bands) -> Rows:
    """The bands of the `herd` and of the `kill`, from the `first` year on."""
    named = {meaning(advice.request.spec, name): each for name, each in herd.items()}
    named |= {say("taken: {name}", name=word(name)): each for name, each in kill.items()}
    yield [say("year"), *(f"{name}, {end}" for name in named for end in _ends(advice))]
    columns = [numbers.tolist() for each in named.values() for numbers in each.values()]
    for t in range(len(columns[0])):
        yield [first + t, *(column[t] for column in columns if t < len(column))]


def _decisions(advice: AdviceRecord) -> Rows:
    """A row for each quota that is held constant, and for each year."""
    request = advice.request
    name = advice.herd[0]
    risks = [f"{breach(request.spec, risk)}: {say('chance')}" for risk in request.risks]
    herd = say("{name}, most likely", name=meaning(request.spec, name))
    yield [*map(word, advice.categories), say("year"), herd, *risks, say("Too little to take in the year before")]
    for numbers, futures in advice.adviser.decisions:
        for t, chances in enumerate(futures.failures.mean(axis=0).tolist(), 1):
            median = float(np.nanmedian(futures.values[name][:, t]))
            yield [*numbers.tolist(), request.year + t, median, *chances[: len(risks)], max(chances[len(risks) :])]


def _records(advice: AdviceRecord) -> Rows:
    columns = advice.request.mapping.columns
    yield [say("year"), *(column.name for column in columns)]
    for year in sorted({year for column in columns for year in column.observed}):
        yield [year, *(column.observed.get(year) for column in columns)]


def _estimates(advice: AdviceRecord) -> Rows:
    yield ["", *_ends(advice)]
    for name, ends in advice.posterior.summary.items():
        yield [name, *ends.values()]


def _warnings(advice: AdviceRecord) -> Rows:
    yield [say("Bear in mind")]
    for notice in advice.notices:
        yield [notice.words(terminal=True)]


def _tests(advice: AdviceRecord) -> Rows:
    titles = titles_of_tests()
    yield ["", "", say("value"), say("verdict")]
    for test, by_name in diagnose(advice.posterior).items():
        for name, each in by_name.items():
            yield [titles[test], name, each[FIGURES[test]], say("pass") if each["passed"] else say("FAIL")]
