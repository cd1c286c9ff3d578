"""A commented mapping to fill in, written from the headers of some tables of records."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from harvestopt.fitting.proposal import ERRORS, mapped_columns, proposal, proposed_roles
from harvestopt.fitting.survey import Survey
from harvestopt.io.tables.source import split_path, toml_key, toml_text
from harvestopt.model.checks import variables_in
from harvestopt.model.load import is_bundled, load_file, locate
from harvestopt.model.records import Spec

_BLANKS = 'is = "...", error = "..."'
_MOST_VALUES = 12
"""The most values of a column that are listed."""
_MOST_KINDS = 30


def mapping_template(records: Sequence[str | Path], model: str | Path | None, target: Path) -> tuple[str, list[str]]:
    """The text of a mapping for some tables of `records`, and remarks on the layout that was found.

    It is for the `model`, or else for the ready model that suits the headers, if one does. Paths are relative to the
    file `target`, which is not written here.
    """
    surveys = list(map(Survey, records))
    if model is None:
        model = proposal(surveys).model
    spec = None
    model_line = '# model = "..."'
    if model is not None:
        spec = load_file(model)._spec
        spec.kind.require(spec, "fit")
        if not (is_bundled(model) and is_bundled(model, target.parent)):
            model = _relative(locate(model), target)
        model_line = f"model = {toml_text(str(model))}"
    is_ready = bool(spec and spec.measures)
    lines = [
        "# A mapping: which records measure what in a model. To use a line, take away its # and fill in each ...",
        "# The numbers are examples.",
        "",
        "# A bundled model's name, or a path from this file; and the area's name, for the report.",
        model_line,
        f"# title = {toml_text(target.stem)}",
        *([] if is_ready else _unknowns(spec)),
    ]
    remarks = []
    files = [_relative(file, target) + settings for file, settings in map(split_path, records)]
    roles = proposed_roles(spec, surveys) if spec else [{}] * len(surveys)
    errors = {title: file for file, own in zip(files, roles, strict=True) for title in own if own[title] == ERRORS}
    for file, survey, own in zip(files, surveys, roles, strict=True):
        if ERRORS in own.values():
            remarks.append(f"{survey.file.name} seems to hold standard errors, as shares of the records.")
            continue
        matched = mapped_columns(spec, own, errors, survey.kinds() if survey.animals else {}) if spec else {}
        lines += ["", "[[table]]", f"file = {toml_text(file)}", *_table_keys(survey, is_ready), "", "[table.columns]"]
        lines += [f"{toml_key(name)} = {_inline(entry)}" for name, entry in matched.items()]
        if is_ready and not survey.animals:
            lines += [f'# {toml_key(title)} = "..."' for title in survey.numeric if title not in own]
        else:
            lines.append(
                '# is: what the column measures, in the model\'s names. error: "15%", a number in its unit, or "exact".'
            )
            lines += _kinds(survey) if survey.animals else _columns(survey)
        remarks += [*_remarks(survey), *(f"{title} seems to be {role}." for title, role in own.items())]
    lines += _plan(spec)
    lines += _model_names(spec) if spec else ["", "# To see a model's names: harvestopt show MODEL"]
    if any(roles):
        return "\n".join(lines) + "\n", [*remarks, f"Check these guesses, which are for the model {model}."]
    return "\n".join(lines) + "\n", [*remarks, "Fill in the columns to use, and what to estimate."]


def _unknowns(spec: Spec | None) -> list[str]:
    """The lines on what to estimate, in the names of the model `spec` if there is one."""
    stocks = list(spec.stocks) if spec else ["X"]
    parameter = "K"
    if spec and parameter not in spec.parameters:
        parameter = next(iter(spec.parameters), parameter)
    return [
        "",
        "# What to estimate: parameters of the model, and constants of your own, such as a chance of being seen.",
        f"# estimate = [{toml_text(parameter)}]",
        "# constants = { seen_share = 0.001 }",
        "",
        "# Your own values of parameters. One that is estimated and has an error is a prior.",
        f'# parameters = {{ {toml_key(parameter)} = {{ value = 300, error = "70%" }} }}',
        "",
        "# How far each stock strays from the model in a year, and what is known of the first year.",
        f"# process = {_inline(dict.fromkeys(stocks, '5%'))}",
        f'# first_year = {{ {toml_key(stocks[0])} = {{ is = "...", error = "30%" }} }}',
    ]


def _plan(spec: Spec | None) -> list[str]:
    """The lines of [plan], in the names of the model `spec` if there is one."""
    herd = _whole_herd(spec) if spec else "X"
    return [
        "",
        "# For advise: the goal, and the most that each limit may risk being broken after the hunt.",
        "# With no goal, the quota holds the herd as it is.",
        "# [plan]",
        f"# goal = {{ {toml_key(herd)} = 400 }}",
        "# within = 3",
        f'# risks = {{ "{herd} >= 250" = "10%" }}',
    ]


def _relative(file: Path, target: Path) -> str:
    """The path of a `file` as the mapping `target` writes it."""
    try:
        return Path(os.path.relpath(file.resolve(), target.parent.resolve())).as_posix()
    except ValueError:  # It is on another drive.
        return file.resolve().as_posix()


def _table_keys(found: Survey, is_ready: bool) -> Iterator[str]:
    """The lines of [[table]] that say how its rows are read. A model that `is_ready` needs no formulas."""
    if found.settings["transpose"] == "yes":
        yield "transpose = true"
    if not found._table.years_across:
        yield f"year = {toml_text(found.year)}"
    yield "# Leave out a season that is unfinished."
    yield f"# years = [{min(found.years)}, {max(found.years)}]"
    if found.dated:
        yield "# A date before this month and day belongs to the year before."
        yield '# season_starts = "04-01"'
    if found.units:
        yield from _values(found, found.units)
        yield '# Name one, or list several, as in ["...", "..."], and add them up with combine.'
        yield f"where = {_inline(dict.fromkeys(found.units, '...'))}"
        yield '# combine = "sum"'
    if found.animals:
        yield "# To count only some of the rows, such as those of one area:"
        yield '# where = { "..." = "..." }'
    elif not is_ready:
        yield '# A formula may use another column, such as effort: is = "seen_share*X*days".'
        yield '# names = { days = "..." }'


def _columns(found: Survey) -> Iterator[str]:
    """A line to fill in for each column of numbers."""
    for title in found._others:
        if title in found.numeric:
            yield f"# {toml_key(title)} = {{ {_BLANKS} }}"
        else:
            yield f"# ({toml_key(title)} holds no numbers.)"


def _kinds(found: Survey) -> Iterator[str]:
    """A line to fill in for each kind of animal."""
    yield "# Each row is one animal, and rows says which to count. A list allows several values."
    yield f"# all = {{ rows = {{}}, {_BLANKS} }}"
    yield from _values(found, found._others)
    for name, cells in list(found.kinds().items())[:_MOST_KINDS]:
        if cells:
            yield f"# {toml_key(name)} = {{ rows = {_inline(cells)}, {_BLANKS} }}"


def _values(found: Survey, headers: list[str]) -> Iterator[str]:
    """A comment for each of some columns, which lists its values."""
    for header in headers:
        values = found.values(header)
        shown = [toml_text(value[:60]) for value in values[:_MOST_VALUES]]
        if len(values) > _MOST_VALUES:
            shown.append(f"and {len(values) - _MOST_VALUES:,} more")
        yield f"# {toml_key(header)} is one of: {', '.join(shown)}"


def _whole_herd(spec: Spec) -> str:
    """The name of a quantity of all the stocks and no control, such as their sum; or else of the first stock."""
    if reported := spec.defaults.get("report"):
        return reported[0]
    for name, quantity in spec.quantities.items():
        if len(spec.stocks) > 1 and variables_in(spec, quantity.symbol) == spec.stocks.keys():
            return name
    return next(iter(spec.stocks))


def _model_names(spec: Spec) -> Iterator[str]:
    """Comments that list a model's names, with their meanings and units."""
    for group in ("measures", "stocks", "controls", "quantities", "parameters"):
        if records := getattr(spec, group):
            yield f"\n# The model's {group}:"
            width = max(map(len, records))
            for name, record in records.items():
                words = " ".join(f"{record.doc} ({record.unit})".removesuffix("()").split())
                yield f"#   {name:{width}}  {''.join(filter(str.isprintable, words))}".rstrip()


def _remarks(found: Survey) -> Iterator[str]:
    """What the user is told of the layout that was guessed."""
    if found._table.years_across:
        yield "The years run across the columns."
    else:
        yield f"The years are in {found.year!r}."
    if found.animals:
        yield "Each row seems to be one animal."
    if found.units:
        yield f"Each year has several rows: choose the {' and '.join(found.units)} in where."


def _inline(value: Any) -> str:
    """A `value` as TOML on one line: a text, a truth value, a list or a table."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml_key(key)} = {_inline(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value) if isinstance(value, bool) else toml_text(value)
