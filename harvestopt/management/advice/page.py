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
from harvestopt.management.quotas.counts import names_used
from harvestopt.model.bundled import bundled_origin
from harvestopt.model.expressions import leaves, rule_text, text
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


def advice_page(found: AdviceRecord, *, terminal: bool) -> str:
    """The page. For the `terminal`, its warnings name flags."""
    request, sheet, years = found.request, advice_sheet(found), found.request.mapping.years
    sections: dict[str, Iterable[PagePart]] = {
        "The quota": _quota(found, terminal),
        "Past and future": [
            Illustration("The records, the herd that fits them, and what is expected under this quota.", sheet),
            replace(tables.forecast_table(found), title=""),
        ],
        "Alternatives": [replace(tables.alternatives_table(found), title="")],
        "Assumptions": _assumptions(found),
        "Evidence": [
            Paragraph(
                f"The records leave the herd uncertain. {len(found.posterior):,} versions of it were drawn, each as "
                "often as the records and the assumptions make it likely. A chance is the share of those draws in "
                "which something happens. The best quota has the best average value among those that keep the risks."
            ),
            Illustration("Each series of observations against the fitted herd.", sheet, "records"),
            replace(posterior_table(found.posterior), title="Estimates"),
            *error_blocks(request.mapping),
            Passage(
                "note",
                f"Made by harvestopt {__version__} with the model {found.problem.spec.name}, "
                f"regime {request.regime} and seed {found.seed}.",
            ),
        ],
    }
    about = [f"From the records of {years[0]} to {years[-1]}."]
    return page.render(f"{request.title}: hunting quota for {request.year}", about, sections)


def _quota(found: AdviceRecord, terminal: bool) -> Iterator[PagePart]:
    subject, year = found.choices[0], found.request.year
    numbers = listed([f"{name} {count}" for name, count in zip(subject.quota, tables.amounts(subject), strict=True)])
    if subject.name == "tried":
        yield Passage("lead", f"{numbers}. This is not the advice, which is under Alternatives.", "A quota to try:")
    elif any(subject.quota.values()):
        yield Passage("lead", f"{numbers}.", f"Advice for {year}:")
    else:
        yield Passage("lead", "a closed season.", f"Advice for {year}:")
    yield tables.quota_table(found)
    yield Paragraph(tables.herd_sentence(found))
    yield Bullets("plain", "The risks", list(tables.risk_sentences(found)))
    said = [(notice.code in _GRAVE, notice.words(terminal=terminal)) for notice in found.notices]
    yield Bullets("alarm", "Do not decide before this is settled", [words for grave, words in said if grave])
    yield Bullets("caution", "Bear in mind", [words for grave, words in said if not grave])
    if words := tables.borrowed_sentence(found):
        yield Passage("note", f"{words} See Assumptions.")


def _assumptions(found: AdviceRecord) -> Iterator[PagePart]:
    problem, request, spec = found.problem, found.request, found.problem.spec
    discounting = f"A gain counts {percent(1 - problem.rho)} less for each year that it lies ahead."
    aim = problem.regime.doc or f"the largest {text(problem.regime.maximize)}"
    yield Paragraph(f"The aim is {aim}. {discounting if problem.delta else 'Later years count as much as this one.'}")
    rules = [
        f"{rule.doc} ({rule_text(rule)})" if rule.doc else rule_text(rule)
        for rule in problem.rules
        if not rule.name.startswith("target_")
    ]
    rules += [
        f"Target: {target}{f', from {request.year + request.years}' * ('@' not in target)}"
        for target in request.targets
    ]
    limits = request.max_change if isinstance(request.max_change, dict) else {"": request.max_change}
    rules += [
        f"{name or 'A quota'} may change by {limit} a year" for name, limit in limits.items() if limit is not None
    ]
    rules += [
        f"{tables.meaning(spec, name)} is {text(policy)}, in {request.year}"
        for name, policy in request.policies.items()
    ]
    yield Bullets("plain", "Rules", rules)
    borrowed, origin, groups = tables.borrowed(found), bundled_origin(request.mapping.original), dict[bool, list[Row]]()
    for name in tables.assumed(found):
        parameter, values = spec.parameters[name], problem.values[name]
        value = exact(float(f"{values[0]:.6g}")) + ", …" * (len(values) > 1)
        if not isinstance(parameter.value, float | int | tuple):
            value = text(parameter.value)
        note = "; ".join(filter(None, [parameter.doc or parameter.label, parameter.unit]))
        groups.setdefault(name in borrowed, []).append(Row(name, [value], note=note))
    yield Table("Set for this area" if origin else "Prices and rates", ["", "value"], groups.get(False, []))
    if origin:
        sources = listed(
            list(
                dict.fromkeys(p.source.split(" (")[0] for n, p in spec.parameters.items() if n in borrowed and p.source)
            )
        )
        note = f"Check that they suit this area.{f' Their sources: {sources}.' * bool(sources)}"
        yield Table(
            f"Not from this area: still those of the bundled model {origin.name}",
            ["", "value"],
            groups.get(True, []),
            notes=[note],
        )
        if not leaves(problem.regime.maximize) & spec.parameters.keys():
            named = names_used(spec, [problem.regime.maximize]) & spec.quantities.keys()
            formulas = listed(
                [f"{name} = {text(spec.quantities[name].symbol.expr)}" for name in sorted(named)] or [aim]
            )
            yield Paragraph(f"The prices are written into the model's gain, so check it too: {formulas}.")
    yield Glossary("What each category counts", [(name, text(expr)) for name, expr in found.categories.items()])
