"""The HTML of one tab. Every string in it is text, since the templates escape all that they are given."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import Any

from babel.dates import format_skeleton
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from harvestopt.interface.app import charts, exchange, figures, messages
from harvestopt.interface.app.choices import as_number
from harvestopt.interface.app.edit_records import ALL
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.work import Work
from harvestopt.language import LANGUAGES, language, local, say, speaking, translated
from harvestopt.wording import percent

STEPS = ("records", "herd", "quota", "hand-over")


@dataclass
class Tab:
    """What one browser tab shows: a `step` of a `work`."""

    work: Work
    step: str = STEPS[0]
    refusal: tuple[list[Any], str] | None = None
    """The action that was last refused, and the reason."""
    links: Mapping[str, str] = field(default_factory=dict)
    """The address of each download."""


def control_id(*action: Any) -> str:
    """The id of the control with some `action`, by which a tab keeps its focus when it is drawn again."""
    return f"{action[0]}-{hashlib.sha256(json.dumps(action).encode()).hexdigest()[:8]}"


def does(*action: Any) -> Markup:
    """The attributes of a control that asks for an `action`: the name of an editor's method, and its arguments."""
    return Markup('id="{}" data-action="{}"').format(control_id(*action), json.dumps(action))


def typed(value: Any) -> str:
    """A `value` as it stands in a field, with the present decimal mark and no separator of thousands."""
    if isinstance(value, float | int):
        value = f"{value:.10g}"
    return local(value) if re.fullmatch(r"[-\d.%]*", value or "") and value else value or ""


def pairs(values: Iterable[Any]) -> list[tuple[Any, Any]]:
    """The options of a list in which some `values` are their own labels."""
    return [(value, value) for value in values]


def months() -> list[tuple[str, str]]:
    """The first day of each month as the setting season_starts writes it, with its label."""
    days = [date(2001, month, 1) for month in range(1, 13)]
    return [(f"{day:%m-%d}", format_skeleton("MMMMd", day, locale=language.get())) for day in days]


@cache
def environment() -> Environment:
    """The templates, with the functions that they call."""
    templates = Environment(
        loader=PackageLoader("harvestopt.interface.app"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=StrictUndefined,
    )
    functions = (say, translated, does, control_id, typed, percent, as_number, charts.rough, charts.exact, charts.known)
    others = (figures.amounts, messages.with_remedy, messages.setting_labels, pairs, months)
    templates.globals |= {function.__name__: function for function in (*functions, *others)}
    templates.globals |= {"ALL": ALL, "LANGUAGES": LANGUAGES, "exchange": exchange}
    templates.filters["sentence"] = lambda text: text[:1].upper() + text[1:]
    return templates


def render(tab: Tab, answered: int) -> str:
    """All that a `tab` shows, after the action whose number is `answered`."""
    work = tab.work
    reading = work.shown.get("reading")
    context = {"tab": tab, "answered": answered, "work": work, "choices": work.choices, "reading": reading}
    context |= {"herd": work.shown.get("herd"), "quotas": work.shown.get("quotas")}
    context["figures"] = figures.Figures(work.choices, reading.about if reading else {})
    context["earlier"] = [] if work.choices.tables else [each for each in Store.earlier() if each[0] != work.store]
    template = environment().get_template("page.html")
    with speaking(work.choices.language):
        try:
            return template.render(context, failure=None)
        except Exception as error:  # The other steps and the other work must stay within reach.
            return template.render(context, failure=messages.problem_of(error, work.store.records))
