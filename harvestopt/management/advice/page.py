"""The advice as one HTML page, for a board."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from harvestopt.fitting.result import error_blocks, posterior_table
from harvestopt.io.output import page
from harvestopt.io.output.blocks import Glossary, Paragraph, Row, Table
from harvestopt.io.output.notation import exact
from harvestopt.io.output.page import Bullets, Illustration, PagePart, Passage
from harvestopt.management.advice import tables
from harvestopt.management.advice.advise import AdviceRecord
from harvestopt.management.advice.figure import advice_sheet
from harvestopt.management.quotas.changes import limits_by_name
from harvestopt.management.quotas.counts import names_used
from harvestopt.model.bundled import bundled_origin
from harvestopt.model.expressions import leaves, rule_text, text
from harvestopt.model.records import Problem
from harvestopt.version import __version__
from harvestopt.wording import listed, percent

_GRAVE = {
    "not_converged",
    "bounded_posterior",
    "targets_left_out",
    "divergent_draws",
    "unsuited_scale",
    "poor_fit",
    "risk_exceeded",
    "rule_broken",
}
"""The codes of the notices that must be settled before a board decides."""


def advice_page(advice: AdviceRecord, *, terminal: bool) -> str:
    """The HTML of some `advice`. For the `terminal`, its warnings name flags and not Python's arguments."""
    request = advice.request
    sheet = advice_sheet(advice)
    years = request.mapping.years
    sections: dict[str, Iterable[PagePart]] = {
        "The quota": _quota(advice, terminal),
        "Past and future": [
            Illustration("The records, the herd that fits them, and what is expected under this quota.", sheet),
            replace(tables.forecast_table(advice), title=""),
        ],
        "Alternatives": [replace(tables.alternatives_table(advice), title="")],
        "Assumptions": _assumptions(advice),
        "Evidence": [
            Paragraph(
                f"The records leave the herd uncertain. {len(advice.posterior):,} versions of it were drawn, each as "
                "often as the records and the assumptions make it likely. A chance is the share of those draws in "
                "which something happens. The best quota has the best average value among those that keep the risks."
            ),
            Illustration("Each series of observations against the fitted herd.", sheet, "records"),
            replace(posterior_table(advice.posterior), title="Estimates"),
            *error_blocks(request.mapping),
            Passage(
                "note",
                f"Made by harvestopt {__version__} with the model {advice.problem.spec.name}, "
                f"regime {request.regime} and seed {advice.seed}.",
            ),
        ],
    }
    about = [f"From the records of {years[0]} to {years[-1]}."]
    return page.render(f"{request.title}: hunting quota for {request.year}", about, sections)


def _quota(advice: AdviceRecord, terminal: bool) -> Iterator[PagePart]:
    subject = advice.subject
    numbers = listed([f"{name} {count}" for name, count in zip(subject.quota, tables.amounts(subject), strict=True)])
    if subject.name == "tried":
        yield Passage("lead", f"{numbers}. This is not the advice, which is under Alternatives.", "A quota to try:")
    else:
        if not any(subject.quota.values()):
            numbers = "a closed season"
        yield Passage("lead", f"{numbers}.", f"Advice for {advice.request.year}:")
    yield tables.quota_table(advice)
    yield Paragraph(tables.herd_sentence(advice))
    yield Bullets("plain", "The risks", list(tables.risk_sentences(advice)))
    said = [(notice.code in _GRAVE, notice.words(terminal=terminal)) for notice in advice.notices]
    yield Bullets("alarm", "Do not decide before this is settled", [words for grave, words in said if grave])
    yield Bullets("caution", "Bear in mind", [words for grave, words in said if not grave])
    if words := tables.borrowed_sentence(advice):
        yield Passage("note", f"{words} See Assumptions.")


def _assumptions(advice: AdviceRecord) -> Iterator[PagePart]:
    problem = advice.problem
    spec = problem.spec
    gain = problem.regime.maximize
    aim = problem.regime.doc or f"the largest {text(gain)}"
    discounting = "Later years count as much as this one."
    if problem.delta:
        discounting = f"A gain counts {percent(1 - problem.rho)} less for each year that it lies ahead."
    yield Paragraph(f"The aim is {aim}. {discounting}")
    yield Bullets("plain", "Rules", list(_rules(advice)))

    borrowed = tables.borrowed(advice)
    assumed = {name: _parameter_row(problem, name) for name in tables.assumed(advice)}
    origin = bundled_origin(advice.request.mapping.original)
    title = "Set for this area" if origin else "Prices and rates"
    yield Table(title, ["", "value"], [row for name, row in assumed.items() if name not in borrowed])
    if origin:
        note = "Check that they suit this area."
        sources = [each.source.split(" (")[0] for name, each in spec.parameters.items() if name in borrowed]
        if sources := list(filter(None, dict.fromkeys(sources))):
            note += f" Their sources: {listed(sources)}."
        title = f"Not from this area: still those of the bundled model {origin.name}"
        yield Table(title, ["", "value"], [row for name, row in assumed.items() if name in borrowed], notes=[note])
        if leaves(gain).isdisjoint(spec.parameters):
            names = sorted(names_used(spec, [gain]) & spec.quantities.keys())
            formulas = [f"{name} = {text(spec.quantities[name].symbol.expr)}" for name in names] or [aim]
            yield Paragraph(f"The prices are written into the model's gain, so check it too: {listed(formulas)}.")
    yield Glossary("What each category counts", [(name, text(expr)) for name, expr in advice.categories.items()])


def _rules(advice: AdviceRecord) -> Iterator[str]:
    """The regime's rules, the targets, the limits on change and the fixed controls, in words."""
    request = advice.request
    for rule in advice.problem.rules:
        if not rule.name.startswith("target_"):
            yield f"{rule.doc} ({rule_text(rule)})" if rule.doc else rule_text(rule)
    for target in request.targets:
        if "@" not in target:
            target += f", from {request.year + request.years}"
        yield f"Target: {target}"
    for name, limit in limits_by_name(request.max_change).items():
        if limit is not None:
            yield f"{name or 'A quota'} may change by {limit} a year"
    for name, policy in request.policies.items():
        yield f"{tables.meaning(request.spec, name)} is {text(policy)}, in {request.year}"


def _parameter_row(problem: Problem, name: str) -> Row:
    parameter = problem.spec.parameters[name]
    first, *later = problem.values[name]
    value = exact(float(f"{first:.6g}"))
    if not isinstance(parameter.value, float | int | tuple):
        value = text(parameter.value)
    elif later:
        value += ", …"
    return Row(name, [value], note="; ".join(filter(None, [parameter.doc or parameter.label, parameter.unit])))
