"""A fit as rounded tables: its estimates, its posterior, its tests and its residuals."""

from __future__ import annotations

import math
from collections.abc import Iterator

from harvestopt.fitting.diagnostics import FIGURES, Diagnostics, diagnose
from harvestopt.fitting.fit import FitRecord
from harvestopt.fitting.mapping import FitMapping
from harvestopt.fitting.posterior import Posterior
from harvestopt.io.output.blocks import Block, Glossary, Name, Paragraph, Row, Table, of_columns
from harvestopt.io.output.notation import number, numbers
from harvestopt.language import local, say
from harvestopt.model.expressions import text
from harvestopt.model.records import Expr
from harvestopt.notices import Notice, Option
from harvestopt.wording import percent, significant


def titles_of_tests() -> dict[str, str]:
    """The title of each test, with the name of its figure."""
    return {
        "runs": say("Runs test of the residuals (p)"),
        "prior": say("Posterior against prior (z)"),
        "retrospective": say("Retrospective (Mohn's rho)"),
        "hindcast": say("Hindcast (MASE)"),
    }


def diagnostics_table(diagnostics: Diagnostics) -> Table:
    """Some `diagnostics` as one table."""
    titles = titles_of_tests()
    rows = []
    for test, by_name in diagnostics.items():
        if not by_name:
            continue
        rows.append(Row(titles[test]))
        for name, each in by_name.items():
            outcome = say("pass") if each["passed"] else say("FAIL")
            rows.append(Row(f" {name}", [local(f"{each[FIGURES[test]]:z.2f}"), outcome]))
    return Table(say("Tests of the fit"), ["", say("value"), say("verdict")], rows)


def posterior_table(posterior: Posterior) -> Table:
    """The medians and the intervals of a `posterior`, with the sampler's diagnostics."""
    mapping = posterior.mapping
    rows = []
    for name, ends in posterior.summary.items():
        if name not in (*mapping.estimated, *mapping.errors):
            name = say("{name} in {year}", name=name, year=mapping.years[0] + mapping.targets[name])
        rows.append(Row(name, _interval_cells(not posterior.fault, *ends.values())))
    note = say(
        "{draws:,} draws, worth at least {effective:,.0f} independent ones; R-hat {r_hat:.3f}; "
        "{share:.1f} % divergent.",
        draws=len(posterior),
        effective=posterior.effective,
        r_hat=posterior.r_hat,
        share=100 * posterior.divergent,
    )
    return Table("Posterior", ["", say("median"), *interval_heads(mapping)], rows, notes=[note])


def interval_heads(mapping: FitMapping) -> list[str]:
    """The heads of the two ends of an interval."""
    return [say("{level} low", level=percent(mapping.level)), say("{level} high", level=percent(mapping.level))]


def error_blocks(mapping: FitMapping) -> Iterator[Block]:
    """Each column and each prior of a `mapping`, with its stated error."""
    columns = [(c.name, say("is {formula}; {error}", formula=c.formula, error=c.words)) for c in mapping.columns]
    yield Glossary(say("Columns and their stated errors"), columns)
    priors = mapping.priors
    first = {say("{name} in {year}", name=name, year=mapping.years[0]): p for name, p in priors.first_year.items()}
    items = [
        (name, f"{local(text(prior.centre))}, {prior.words}") for name, prior in {**priors.parameters, **first}.items()
    ]
    items += [(name, say("yearly process {error}", error=process.words)) for name, process in priors.process.items()]
    yield Glossary(say("Priors and process errors"), items)


def summary_blocks(found: FitRecord) -> Iterator[Block]:
    """The estimates, and all that they rest on."""
    mapping = found.mapping
    title = ""
    if found.posterior:
        yield posterior_table(found.posterior)
        yield diagnostics_table(diagnose(found.posterior))
        title = "Best fit, with profile-likelihood intervals"
    if not mapping.errors:
        rows = [
            Row(e.label, _interval_cells(e.determined, e.value, e.low, e.high), note=e.note) for e in found.estimates
        ]
        yield Table(title, ["", "estimate", *interval_heads(mapping)], rows)
    yield from error_blocks(mapping)
    given = {name: _value_text(value) for name, value in given_values(mapping).items()} | policies_in_words(mapping)
    if given:
        yield Paragraph("Taken as known: " + ", ".join(f"{name}={value}" for name, value in given.items()))
    if now := found.now.items():
        items = ", ".join(f'"{name}": {value:.3g}' for name, value in now)
        option = Option(f"now={{{items}}}", " ".join(f"--now {name}={value:.3g}" for name, value in now))
        yield Paragraph(f"Mean controls from {mapping.years[-3:][0]} to {mapping.years[-1]}, for plan:")
        yield Paragraph(Notice("recent_controls", "{now}", now=option), indented=True)


def _interval_cells(determined: bool, value: float, low: float, high: float) -> list[str]:
    """A value and its interval to three digits, or to four if the interval is narrow. What is not known is "?"."""
    digits = 4 if high - low < 0.1 * abs(value) else 3
    if not determined:
        value = math.nan
    return ["?" if math.isnan(x) else local(number(significant(x, digits))) for x in (value, low, high)]


def trajectory_table(found: FitRecord) -> Table:
    """The stocks, the reported quantities and the controls by year, to three digits."""
    mapping = found.mapping
    columns = [["year", *map(str, mapping.dates)]]
    for name in dict.fromkeys([*mapping.spec.stocks, *mapping.reported, *mapping.spec.controls]):
        cells = [cell or "?" for cell in numbers(significant(value, 3) for value in found.values[name])]
        if mapping.latest(name) < len(mapping.years):
            cells[-1] = ""
        columns.append([Name(name), *cells])
    return of_columns("Stocks at the start of each year, and controls (? is not determined)", columns)


def residual_table(found: FitRecord) -> Table:
    """The standardised residuals of the columns that are not exact. Without such columns it has no rows."""
    names = [column.name for column in found.mapping.inexact_columns]
    cells = {(r.year, r.column): f"{r.residual:+z.1f}" for r in found.residuals}
    years = range(found.mapping.years[0], found.mapping.last_recorded + 1)
    rows = [Row(str(year), [cells.get((year, name), "") for name in names]) for year in years if names]
    title = "Observed less fitted, in errors"
    if found.freedom is not None:
        title += f" (χ² {found.chi_square:.1f}, degrees of freedom {found.freedom})"
    return Table(title, ["year", *names], rows)


def given_values(mapping: FitMapping) -> dict[str, Expr]:
    """The values of the parameters and constants that the fit uses and takes as known."""
    return {name: mapping.spec.parameters[name].value for name in mapping.used if name not in mapping.estimated}


def policies_in_words(mapping: FitMapping) -> dict[str, str]:
    """The formula of each control that has one, and the word "constant" for each that is so."""
    policies = {name: text(policy) for name, policy in mapping.policies.items()}
    return policies | dict.fromkeys(mapping.constant_controls, "constant")


def _value_text(value: Expr) -> str:
    """A parameter's number, formula or list by year, as one would type it."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(text, value))}]"
    return text(value)
