"""Guess what each column of some tables measures from its header, and turn such choices into a mapping's entries.

A column's role is the name of one of a model's measures or tallies, or `ERRORS`.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from harvestopt.errors import InputError
from harvestopt.fitting.survey import Survey
from harvestopt.io.tables.source import folded
from harvestopt.language import say
from harvestopt.model.checks import find
from harvestopt.model.expressions import leaves
from harvestopt.model.load import load_file
from harvestopt.model.places import READY, bundled_models
from harvestopt.model.records import Measure, Spec, Tally
from harvestopt.wording import listed

Roles = dict[str, str]
"""The role of each column that has one, by its header as written."""
ERRORS = Survey.ERRORS
_TOTAL = re.compile(r"\b(total|totalt|sum|all)\b")
_SEX = re.compile(r"^(adult )?(fe)?males? ")
_ERROR_FILE = re.compile(r"\b(se|cv|sd|errors?)\b")


class Proposal(NamedTuple):
    """The name of the ready model that suits some tables, if one does; and for each table, its columns' roles."""

    model: str | None
    roles: list[Roles]


def _words(header: str) -> str:
    return re.sub(r"[_.\s-]+", " ", folded(header)).strip()


def _is_count(spec: Spec, role: str) -> bool:
    """Whether several columns of a `role` are parts of one number, and so are added up."""
    return role in spec.tallies or (role in spec.measures and spec.measures[role].error == "exact")


def proposed_roles(spec: Spec, surveys: Sequence[Survey]) -> list[Roles]:
    """For each of some `surveys`, the likely roles of its columns in the model `spec`."""
    found = [_by_headers(spec, survey) for survey in surveys]
    for survey, roles in zip(surveys, found, strict=True):
        # The columns of a file of indices are often named after fleets, and only the file's name says what they are.
        stem = _words(survey.file.stem)
        for name, measure in spec.measures.items():
            if not roles and measure.factor == "any" and measure.headers and re.fullmatch(measure.headers, stem):
                roles.update(dict.fromkeys(survey.numeric, name))
    for survey, roles in zip(surveys, found, strict=True):
        others = {
            title for other in found if other is not roles for title in other if not _is_count(spec, other[title])
        }
        if _ERROR_FILE.search(_words(survey.file.stem)) and others.intersection(survey.numeric):
            roles.clear()
            roles.update({title: ERRORS for title in survey.numeric if title in others})
    return found


def _by_headers(spec: Spec, survey: Survey) -> Roles:
    """The roles whose patterns match the headers of a `survey`, without any that would count a record twice."""
    kinds: list[Tally] = [each for each in (*spec.measures.values(), *spec.tallies.values()) if each.headers]
    roles = {}
    titles = survey.numeric
    if survey.animals:
        titles = list(survey.kinds())
        kinds = [kind for kind in kinds if kind.name in spec.measures and _is_count(spec, kind.name)]
    for title in titles:
        if kind := next((kind for kind in kinds if re.fullmatch(kind.headers, _words(title))), None):
            roles[title] = kind.name
    for role in () if survey.animals else set(roles.values()):
        titles = [title for title in roles if roles[title] == role]
        total = next((title for title in titles if _is_total(survey, title, titles)), None)
        if total and _is_count(spec, role):
            roles = {title: own for title, own in roles.items() if own != role or title == total}
    used = {tally for measure in _ratios(spec, roles) for tally in measure.ratio}
    return {title: role for title, role in roles.items() if role in spec.measures or role in used}


def _is_total(survey: Survey, title: str, titles: Sequence[str]) -> bool:
    """Whether a column of a `survey` takes in the other `titles` of its role, by its `title` or by its numbers."""
    parts = [other for other in titles if other != title]
    if _TOTAL.search(_words(title)) or any(_SEX.sub("", _words(part)) == _words(title) for part in parts):
        return True
    rows = survey._counts([title, *parts])
    return len(parts) > 1 and bool(rows) and all(math.isclose(first, sum(rest)) for first, *rest in rows)


def _ratios(spec: Spec, roles: Mapping[str, str]) -> list[Measure]:
    """The measures that some `roles` give as a ratio of tallies, unless a column gives the same directly."""
    present = set(roles.values())
    direct = [
        leaves(spec.measures[role].expr)
        for role in present & spec.measures.keys()
        if spec.measures[role].factor != "exact"
    ]
    complete = [measure for measure in spec.measures.values() if measure.ratio and present.issuperset(measure.ratio)]
    return [measure for measure in complete if leaves(measure.expr) not in direct]


def mapped_columns(
    spec: Spec, roles: Mapping[str, str], errors: Mapping[str, str], kinds: Mapping[str, Mapping[str, str]]
) -> dict[str, dict[str, Any]]:
    """The key ``columns`` of a table with these `roles` in the model `spec`. `Model.columns` has the arguments."""
    by_role: dict[str, list[str]] = {}
    for title, role in roles.items():
        if role != ERRORS:
            find(spec, "measure or tally", role, {**spec.measures, **spec.tallies})
            by_role.setdefault(role, []).append(title)
    columns: dict[str, dict[str, Any]] = {}

    def add(titles: list[str], name: str, **entry: Any) -> None:
        if kinds:
            columns[name] = {"is": name, "rows": [dict(kinds[title]) for title in titles]}
        elif len(titles) == 1:
            columns[titles[0]] = {"is": name, **entry}
        else:
            columns[name] = {"is": name, "sum": titles, **entry}

    for role in filter(by_role.get, spec.measures):
        for parts in [by_role[role]] if _is_count(spec, role) else [[title] for title in by_role[role]]:
            add(parts, role)
    for title in errors.keys() & columns.keys():
        columns[title]["error"] = {"file": errors[title], "relative": True, "extra": "estimate"}
    ratios = _ratios(spec, roles)
    for measure in ratios:
        counted, divisor = measure.ratio
        add(by_role[counted], measure.name, per=by_role[divisor])
    for role in by_role.keys() & spec.tallies.keys() - {tally for measure in ratios for tally in measure.ratio}:
        partners = {other for each in spec.measures.values() if role in each.ratio for other in each.ratio} - {role}
        words = (
            "{column} counts only as a ratio, which needs a column for {partners} in the same table and no column that "
            "gives that ratio already. Choose those, or leave it out."
        )
        meanings = listed([say(spec.tallies[name].doc or name) for name in sorted(partners)] or ["?"], "or")
        raise InputError(say(words, column=by_role[role][0], partners=meanings))
    return columns


def proposal(surveys: Sequence[Survey]) -> Proposal:
    """The ready model for which most columns of some `surveys` have a role, with a kill among them."""
    best = Proposal(None, [{} for _ in surveys])
    for name, file in bundled_models().items():
        if file.parent == READY:
            spec = load_file(file)._spec
            roles = proposed_roles(spec, surveys)
            named = [role for each in roles for role in each.values()]
            has_kill = any(role in spec.measures and _is_count(spec, role) for role in named)
            if has_kill and len(named) > sum(map(len, best.roles)):
                best = Proposal(name, roles)
    return best
