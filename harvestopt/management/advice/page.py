"""The advice as one HTML page, for a board."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from harvestopt.fitting.diagnostics import diagnose, failed_names, verdict
from harvestopt.fitting.tables import diagnostics_table, error_blocks, posterior_table
from harvestopt.io.output import page
from harvestopt.io.output.blocks import FigureSheet, Paragraph
from harvestopt.io.output.page import Bullets, Illustration, PagePart, Passage
from harvestopt.language import language, say
from harvestopt.management.advice import tables
from harvestopt.management.advice.advise import AdviceRecord
from harvestopt.management.advice.assumptions import assumptions, borrowed_sentence
from harvestopt.management.advice.figure import advice_sheet
from harvestopt.management.advice.reason import numbers_of, reason
from harvestopt.version import __version__

_GRAVE = {
    "failed_runs",
    "failed_prior",
    "unfinished_season",
    "zero_kill",
    "assumed_hunt",
    "bounded_posterior",
    "targets_left_out",
    "divergent_draws",
    "unsuited_scale",
    "poor_fit",
    "no_recommendation",
    "goal_missed",
    "unusual_quota",
    "risk_exceeded",
    "rule_broken",
}
"""The codes of the notices that a board must weigh before it decides."""


def advice_page(advice: AdviceRecord, *, terminal: bool) -> str:
    """The HTML of some `advice`, in the present language. For the `terminal`, its warnings name flags."""
    mapping = advice.request.mapping
    sheet = advice_sheet(advice)
    sections: dict[str, Iterable[PagePart]] = {
        say("The quota"): _quota(advice, terminal),
        say("Past and future"): [
            Illustration(
                say("The records, the population that fits them, and what is expected under this quota."), sheet
            ),
            tables.herd_table(advice),
            tables.forecast_table(advice),
        ],
        say("Alternatives"): [
            replace(tables.alternatives_table(advice), title=""),
            tables.worth_table(advice),
            tables.decision_table(advice),
        ],
        say("Assumptions"): assumptions(advice),
        say("Evidence"): _evidence(advice, sheet),
    }
    about = [say("From the records of {first} to {last}.", first=mapping.years[0], last=mapping.last_recorded)]
    if language.get() != "en":
        about.append(say("A language model has translated this report from English."))
    return page.render(sheet.title, about, sections)


def _quota(advice: AdviceRecord, terminal: bool) -> Iterator[PagePart]:
    subject = advice.subject
    said = [(notice.code in _GRAVE, notice.words(terminal=terminal)) for notice in advice.notices]
    yield Bullets("alarm", say("Weigh this before you decide"), [words for grave, words in said if grave])
    numbers = numbers_of(advice.adviser, subject.numbers) if subject.numbers.any() else say("a closed season")
    if subject.name == "tried":
        yield Passage("lead", say("{quota}. This is not the advice.", quota=numbers), say("A quota to try:"))
    else:
        yield Passage("lead", f"{numbers}.", say("Advice for {year}:", year=advice.request.year))
        yield Paragraph(reason(advice.adviser))
    yield tables.quota_table(advice)
    yield Paragraph(tables.herd_sentence(advice))
    yield Paragraph(tables.status_sentence(advice))
    yield Bullets("plain", say("The risks"), list(tables.risk_sentences(advice)))
    yield Bullets("caution", say("Bear in mind"), [words for grave, words in said if not grave])
    if words := borrowed_sentence(advice.request):
        yield Passage("note", words)


def _evidence(advice: AdviceRecord, sheet: FigureSheet) -> Iterator[PagePart]:
    posterior = advice.posterior
    yield Paragraph(
        say(
            "The records leave the population uncertain. {draws:,} versions of it were drawn, each as often as the "
            "records and the assumptions make it likely. A chance is the share of those draws in which something "
            "happens.",
            draws=len(posterior),
        )
    )
    yield Illustration(say("Each series of records against the fitted population."), sheet, "records")
    diagnostics = diagnose(posterior)
    failed = failed_names(diagnostics)
    yield Bullets("plain", say("Can the fit be trusted?"), [verdict(test, names) for test, names in failed.items()])
    yield diagnostics_table(diagnostics)
    yield Illustration(say("The figures behind the tests."), sheet, "diagnostics")
    yield replace(posterior_table(posterior), title=say("Estimates"))
    yield from error_blocks(posterior.mapping)
    words = "Made by harvestopt {version} with the model {model} and seed {seed}."
    yield Passage("note", say(words, version=__version__, model=advice.request.spec.name, seed=posterior.seed))
