"""A commented mapping to fill in, written from the headers of a table of records."""

import os
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from harvestopt.fitting.survey import Survey, survey
from harvestopt.io.tables.source import folded, split_path, toml_key, toml_text
from harvestopt.model.checks import variables_in
from harvestopt.model.load import is_bundled, load_file, locate
from harvestopt.model.records import Spec

_BLANKS = 'is = "...", error = "..."'
_MOST_VALUES = 12
_MOST_KINDS = 30


def mapping_template(records: str | Path, model: str | Path | None, target: Path) -> tuple[str, list[str]]:
    """The text of the mapping `target`, and remarks on what was found. Nothing is written."""
    found = survey(records)
    spec = None if model is None else load_file(model)._spec
    if spec:
        spec.kind.require(spec, "fit")
    file, settings = split_path(records)
    stock = next(iter(spec.stocks)) if spec else "X"
    lines = [
        "# A mapping: which records measure what in a model. To use a line, take away its # and fill in each ...",
        "# The numbers are examples.",
        "",
        "# A bundled model's name, or a path from this file; and the area's name, for the report.",
        '# model = "..."' if model is None else f"model = {toml_text(_model_path(model, target))}",
        f"# title = {toml_text(target.stem)}",
        "",
        *_assumptions(spec, stock),
        "",
        "[[table]]",
        f"file = {toml_text(_relative(file, target) + settings)}",
        *_table(found),
        "",
        "[table.columns]",
        '# is: what the column measures, in the model\'s names. error: "15%", a number in its unit, or "exact".',
        *(_kinds(found) if found.animals else _columns(found)),
        "",
        *_plan(spec, _herd(spec) if spec else stock),
        *(_names(spec) if spec else ["", "# To see a model's names: harvestopt show MODEL"]),
    ]
    return "\n".join(lines) + "\n", [*_remarks(found), "Fill in the columns to use, and what to estimate."]


def _relative(file: Path, target: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), target.parent.resolve())).as_posix()
    except ValueError:  # On another drive.
        return file.resolve().as_posix()


def _model_path(model: str | Path, target: Path) -> str:
    return str(model) if is_bundled(model) and is_bundled(model, target.parent) else _relative(locate(model), target)


def _assumptions(spec: Spec | None, stock: str) -> list[str]:
    name = "K" if spec is None or "K" in spec.parameters else next(iter(spec.parameters), "K")
    process = ", ".join(f'{toml_key(each)} = "5%"' for each in (spec.stocks if spec else [stock]))
    return [
        "# What to estimate: parameters of the model, and constants of your own, such as a chance of being seen.",
        f"# estimate = [{toml_text(name)}]",
        "# constants = { seen_share = 0.001 }",
        "",
        "# Your own values of parameters. One that is estimated and has an error is a prior.",
        f'# parameters = {{ {toml_key(name)} = {{ value = 300, error = "70%" }} }}',
        "",
        "# How far each stock strays from the model in a year, and what is known of the first year.",
        f"# process = {{ {process} }}",
        f'# first_year = {{ {toml_key(stock)} = {{ is = "...", error = "30%" }} }}',
    ]


def _table(found: Survey) -> Iterator[str]:
    table = found.table
    if table.source.transposed:
        yield "transpose = true"
    if not table.years_across:
        yield f"year = {toml_text(table.title(found.year))}"
    yield "# Leave out a season that is unfinished."
    yield "# years = [{}, {}]".format(*found.span)
    if found.dated:
        yield "# A date before this month and day belongs to the year before."
        yield '# season_starts = "04-01"'
    for unit in found.units:
        yield f"# {toml_key(table.title(unit))} is one of: {_some(found.values(unit))}"
    if found.units:
        yield '# Name one, or list several, as in ["...", "..."], and add them up with combine.'
        yield f"where = {_inline([(table.title(unit), '...') for unit in found.units])}"
        yield '# combine = "sum"'
    if found.animals:
        yield "# To count only some of the rows, such as those of one area:"
        yield '# where = { "..." = "..." }'
    else:
        yield '# A formula may use another column, such as effort: is = "seen_share*X*days".'
        yield '# names = { days = "..." }'


def _columns(found: Survey) -> Iterator[str]:
    for header in found.others:
        title = toml_key(found.table.title(header))
        yield f"# {title} = {{ {_BLANKS} }}" if found.is_numeric(header) else f"# ({title} holds no numbers.)"


def _kinds(found: Survey) -> Iterator[str]:
    """A line for each combination of the values of the columns that have few."""
    table = found.table
    yield "# Each row is one animal, and rows says which to count. A list allows several values."
    yield f"# all = {{ rows = {{}}, {_BLANKS} }}"
    for header in found.others:
        yield f"# {toml_key(table.title(header))} is one of: {_some(found.values(header))}"
    few = (header for header in found.others if 1 < len(found.values(header)) <= 6 and not found.is_numeric(header))
    if headers := list(islice(few, 2)):
        kinds = {" ".join(folded(row.cells[header]) or "?" for header in headers): row for row in table.rows}
        for name, row in sorted(kinds.items())[:_MOST_KINDS]:
            rows = _inline([(table.title(header), row.cells[header]) for header in headers])
            yield f"# {toml_key(name)} = {{ rows = {rows}, {_BLANKS} }}"


def _herd(spec: Spec) -> str:
    """A quantity of all the stocks and no control, such as their sum; or else the first stock."""
    whole = (name for name, each in spec.quantities.items() if variables_in(spec, each.symbol) == spec.stocks.keys())
    return next(whole if len(spec.stocks) > 1 else iter(()), next(iter(spec.stocks)))


def _plan(spec: Spec | None, stock: str) -> list[str]:
    return [
        "# For advise: the hunters' categories, and the most that each goal may risk being missed after the hunt.",
        "# [plan]",
        f"# regime = {toml_text(next(iter(spec.regimes)) if spec else '...')}",
        "# years = 5",
        '# quota = { animals = "..." }',
        f'# risks = {{ "{stock} >= 250" = "10%" }}',
    ]


def _names(spec: Spec) -> Iterator[str]:
    groups = {"stocks": spec.stocks, "controls": spec.controls, "quantities": spec.quantities}
    for kind, records in {**groups, "parameters": spec.parameters}.items():
        if records:
            yield f"\n# The model's {kind}:"
            width = max(map(len, records))
            for name, record in records.items():
                words = " ".join(f"{record.doc} ({record.unit})".removesuffix("()").split())
                yield f"#   {name:{width}}  {''.join(filter(str.isprintable, words))}".rstrip()


def _remarks(found: Survey) -> Iterator[str]:
    table = found.table
    yield f"The years {'run across the columns' if table.years_across else f'are in {table.title(found.year)!r}'}."
    if found.animals:
        yield "Each row seems to be one animal."
    if found.units:
        yield f"Each year has several rows: choose the {' and '.join(map(table.title, found.units))} in where."


def _inline(pairs: Sequence[tuple[str, str]]) -> str:
    return "{ " + ", ".join(f"{toml_key(key)} = {toml_text(value)}" for key, value in pairs) + " }"


def _some(values: Sequence[str]) -> str:
    more = f", and {len(values) - _MOST_VALUES:,} more" if len(values) > _MOST_VALUES else ""
    return ", ".join(toml_text(value[:60]) for value in values[:_MOST_VALUES]) + more
