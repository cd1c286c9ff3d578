"""What the advice takes for granted: its aim, its limits, and the parameters that are not estimated."""

from collections.abc import Iterator

from harvestopt.fitting.defaults import idle_parameters
from harvestopt.io.output.blocks import Glossary, Paragraph, Row, Table
from harvestopt.io.output.page import Bullets, PagePart
from harvestopt.language import local, say, translated
from harvestopt.management.advice.advise import AdviceRecord
from harvestopt.management.advice.reason import meaning, word, worded
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.model.bundled import bundled_origin, bundled_parameters
from harvestopt.model.checks import names_used
from harvestopt.model.expressions import leaves, rule_text, text
from harvestopt.model.records import Problem
from harvestopt.model.shocks import shocked
from harvestopt.wording import listed, percent


def _borrowed(request: AdviceRequest) -> set[str]:
    """The parameters that are still a bundled model's. Those of a ready model are meant for any area."""
    mapping = request.mapping
    if mapping.spec.defaults:
        return set()
    return set(bundled_parameters(mapping.original)).difference(mapping.assigned, mapping.estimated)


def _assumed(request: AdviceRequest) -> list[str]:
    """The parameters that bear on the advice, and are taken as known."""
    problem = request.problem
    spec = problem.spec
    formulas = [rule.excess for rule in problem.rules]
    if request.regime:
        formulas += [problem.regime.maximize, spec.discount]
    used = {*request.mapping.used, *request.mapping.inputs(*formulas)}
    left_out = {*request.mapping.estimated, *idle_parameters(request.mapping.original, {}, [])}
    return [name for name in spec.parameters if name in used and name not in left_out]


def borrowed_sentence(request: AdviceRequest) -> str:
    """How many assumed parameters are a bundled model's. Empty if the user has set all that bear on a `request`."""
    if count := len(_borrowed(request).intersection(_assumed(request))):
        return say(
            "{count} of the rates and prices behind this are a bundled model's, and not from this area.", count=count
        )
    return ""


def assumptions(advice: AdviceRecord) -> Iterator[PagePart]:
    """The section of a page on what some `advice` assumes."""
    request = advice.request
    problem = request.problem
    spec = problem.spec
    gain = problem.regime.maximize
    if request.regime and problem.delta:
        yield Paragraph(
            say("A gain counts {share} less for each year that it lies ahead.", share=percent(1 - problem.rho))
        )
    elif request.regime:
        yield Paragraph(say("Later years count as much as this one."))
    yield Bullets("plain", say("Rules"), list(_rules(advice)))

    borrowed = _borrowed(request)
    assumed = {name: _parameter_row(problem, name) for name in _assumed(request)}
    yield Table(
        say("Taken as known"), ["", say("value")], [row for name, row in assumed.items() if name not in borrowed]
    )
    if borrowed and (origin := bundled_origin(request.mapping.original)):
        notes = [say("Check that they suit this area.")]
        sources = [spec.parameters[name].source.split(" (")[0] for name in assumed if name in borrowed]
        if sources := list(filter(None, dict.fromkeys(sources))):
            notes.append(say("Their sources: {sources}.", sources=listed(sources)))
        title = say("Not from this area: still those of the bundled model {model}", model=origin.name)
        yield Table(title, ["", say("value")], [row for name, row in assumed.items() if name in borrowed], notes=notes)
        if request.regime and leaves(gain).isdisjoint(spec.parameters):
            names = sorted(names_used(spec, [gain]) & spec.quantities.keys())
            formulas = [f"{name} = {text(spec.quantities[name].symbol.expr)}" for name in names] or [text(gain)]
            words = "The prices are written into the model's gain, so check it too: {formulas}."
            yield Paragraph(say(words, formulas=listed(formulas)))
    counts = [(word(name), worded(spec, expr)) for name, expr in advice.categories.items()]
    yield Glossary(say("What each category counts"), counts)


def _rules(advice: AdviceRecord) -> Iterator[str]:
    """The model's rules, the targets, the limits on change, the fixed controls and the shocks, in words."""
    request = advice.request
    for rule in request.problem.rules:
        yield f"{translated(rule.doc)} ({rule_text(rule)})" if rule.doc else rule_text(rule)
    for target in request.targets:
        if target.is_dated:
            yield say("Target: {target}", target=target.text)
        else:
            yield say(
                "Target: {target}, approached evenly until {year}",
                target=target.text,
                year=request.year + request.years,
            )
    for name, limit in advice.adviser.limits.max_change.items():
        if limit is not None:
            words = "{name} may change by at most {limit} a year, unless a risk needs more"
            yield say(words, name=word(name) or say("A quota"), limit=limit)
    for name, policy in request.policies.items():
        yield f"{meaning(request.spec, name)}: {text(policy)}"
    if request.spec.shocks:
        names = [meaning(request.spec, name) for name in shocked(request.spec)]
        yield say("Drawn anew each year, in the risks and the forecast: {names}", names=listed(names))


def _parameter_row(problem: Problem, name: str) -> Row:
    parameter = problem.spec.parameters[name]
    first, *later = problem.values[name]
    value = local(f"{first:.6g}")
    if not isinstance(parameter.value, float | int | tuple):
        value = text(parameter.value)
    elif later:
        value += ", …"
    notes = [translated(each) for each in (parameter.doc or parameter.label, parameter.unit) if each]
    return Row(name, [value], note="; ".join(notes))
