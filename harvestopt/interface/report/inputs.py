"""The sections that say what a report was made from."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress

from harvestopt.analysis.diagnosis.doctor import versions
from harvestopt.io.output.blocks import Glossary, Name, Paragraph, Row, Table, worded
from harvestopt.io.output.notation import exact, exact_by_year
from harvestopt.io.output.page import Bullets, PagePart, Passage
from harvestopt.io.output.text import render
from harvestopt.model.description.result import describe, description_blocks, joined, rule_lines
from harvestopt.model.expressions import text
from harvestopt.model.records import Parameter, Problem, Spec
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.numerics.solvers.probe import probe


def parameters(problem: Problem, original: Spec) -> Iterator[PagePart]:
    """The parameters with their sources. A value that differs from the `original` model's is marked."""
    sources = list(dict.fromkeys(p.source for p in problem.spec.parameters.values() if p.source))
    rows = []
    for name, parameter in problem.spec.parameters.items():
        if name == problem.spec.time:
            continue
        written = _written(parameter)
        before = _written(original.parameters.get(name, parameter))
        source = "no source given"
        if parameter.source:
            source = f"source {sources.index(parameter.source) + 1}"
        if before != written:
            source = f"CHANGED for this run from {before} ({source})"
        first, *later = problem.values[name]
        cell = exact(first)
        definition = ""
        if later:
            cell += ", …"
            definition = f"by year: {written}"
        elif not isinstance(parameter.value, int | float):
            definition = f"= {written}"
        rows.append(
            Row(Name(name), [cell], parameter.unit, joined(parameter.doc or parameter.label, definition, source))
        )
    unit = "" if problem.early_rates else " a year"
    yield Paragraph(f"The discount rate is {exact_by_year(problem.stated_rate)}{unit}.")
    yield Table("", ["", "value"], rows)
    yield Bullets("numbered", "Sources", sources)


def stocks_and_rules(problem: Problem) -> Iterator[PagePart]:
    """A yearly model's initial stocks, its rules and its fixed policies."""
    stocks = problem.spec.stocks
    rows = [Row(Name(name), [exact(problem.initial[name])], s.unit, s.doc or s.label) for name, s in stocks.items()]
    yield Table("Initial stocks", ["", "value"], rows)
    rules = describe([problem])["rules"]
    limits = [f"{rule.name}: {joined(*rule_lines(rules[rule.name]))}" for rule in problem.rules]
    limits += [f"{name} is fixed at {text(policy)}" for name, policy in problem.regime.fix.items()]
    yield Bullets("plain", "Rules", limits)


def provenance(problem: Problem, settings: Settings, command: str) -> Iterator[PagePart]:
    """What it takes to repeat the run: the command, the versions, hashes of the inputs, and the equations."""
    options = ", ".join(f"{name}={value}" for name, value in settings.options.items()) or "default options"
    facts = [
        ("Versions", ", ".join(f"{name} {version}" for name, version in versions().items())),
        ("Solver", joined(probe(settings.route, {}).version, f"route {settings.route}", options)),
    ]
    for file in filter(None, [problem.spec.file, *problem.spec.tables.values()]):
        with suppress(OSError):
            facts.append((f"SHA-256 of {file.name}", hashlib.sha256(file.read_bytes()).hexdigest()))
    model = describe([problem])
    digest = hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()
    yield Passage("code", command)
    yield Glossary("", [*facts, ("SHA-256 of the equations and values, as solved", digest)])
    yield Passage("code", render(worded(description_blocks(model | {"parameters": {}}))), "The model as it was solved")


def _written(parameter: Parameter) -> str:
    """A parameter's number, its numbers by year or its formula, as it would be typed."""
    value = parameter.value
    if isinstance(value, tuple):
        return ", ".join(map(exact, value))
    if isinstance(value, int | float):
        return exact(value)
    return text(value)
