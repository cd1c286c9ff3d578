"""What the controls under The herd and The quota do to a work's choices."""

import re
import string
from contextlib import suppress
from typing import Any

from harvestopt.errors import InputError
from harvestopt.interface.app.choices import Risk, as_number
from harvestopt.interface.app.jobs import Quotas
from harvestopt.interface.app.reading import first_header
from harvestopt.interface.app.typed import number, number_or_percentage, percentage, positive
from harvestopt.interface.app.work import Work
from harvestopt.language import say

MAX_KEPT = 6
_PRIOR_KEYS = ("parameters", "first_year", "process")


class AdviceEditor:
    """Each public method is one control's effect on a `work`. Its last argument is any value of the control."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._choices = work.choices

    def assumption(self, key: str, name: str, part: str, text: str) -> None:
        """Set the "value" or the "error" of a prior. An empty value brings back the default."""
        # The change shows at once, so that the next one builds on it even before the tables are read again.
        now = self._work.assumptions[key][name]
        # An error keeps its unit unless a percent sign is typed, and one that is new is a percentage.
        is_relative = now[part] is None or str(now[part]).endswith("%")
        if not text.strip():
            now[part] = None
        elif part == "error" or key in ("process", "columns"):
            size = positive(text)
            now[part] = f"{size:g}%" if is_relative or text.strip().endswith("%") else size
        elif key == "first_year" and re.search(r"[^\W\d_eE]", text):
            now[part] = text.strip()
        else:
            now[part] = as_number(number_or_percentage(text))
        now = {each: _as_written(value) for each, value in now.items() if value is not None}
        entry: Any = now if "error" in now else now.get("value")
        self._choices.model = self._work.shown["reading"].model
        if key == "columns":
            self._column_error(name, entry if "value" in now else None)
            return
        # If neither the mapping nor the model speaks of process errors, all are estimated.
        is_estimated = key == "process" and not self._work.shown["reading"].about["defaults"].get(key)
        if isinstance(stated := self._choices.mapping.get(key, "estimate" if is_estimated else {}), str):
            stated = dict.fromkeys(self._work.assumptions[key], stated)
        earlier = stated.pop(name, None)
        if "value" in now:
            if key == "first_year":
                entry = {"is": now["value"], "error": now.get("error", "exact")}
            elif isinstance(earlier, dict) and "error" in now:
                entry = {limit: earlier[limit] for limit in earlier.keys() & {"min", "max"}} | now
            stated[name] = entry
        elif is_estimated:
            stated[name] = "estimate"
        self._choices.mapping[key] = stated

    def _column_error(self, name: str, error: Any) -> None:
        """Set the `error` of the column that a fit calls by this `name`."""
        views = [view for view in self._work.shown["reading"].tables if view.entry]
        for count, view in enumerate(views, 1):
            for own, entry in view.entry["columns"].items():
                if name in (own, f"{own} (table {count})"):
                    self._choices.table(view.table.id).errors[first_header(own, entry)] = error

    def defaults(self) -> None:
        """Go back to what the ready model assumes. What the count covers is a fact of the records, and stays."""
        mapping = self._choices.mapping
        share = mapping.get("parameters", {}).get("counted_share")
        for key in _PRIOR_KEYS:
            mapping.pop(key, None)
        if share is not None:
            mapping["parameters"] = {"counted_share": share}
        for table in self._choices.tables:
            table.errors = {}

    def aim(self, aim: str) -> None:
        choices = self._choices
        choices.aim, _, regime = aim.partition(":")
        if regime:
            choices.plan["regime"] = regime

    def goal(self, name: str, text: str) -> None:
        goal = self._choices.plan.setdefault("goal", {})
        if text.strip():
            value = number_or_percentage(text)
            if (as_number(value) or 0) < 0 and not self._choices.is_own_model:
                raise InputError(say("A goal cannot be negative."))
            goal[name] = value
        else:
            goal.pop(name, None)

    def within(self, years: str) -> None:
        self._choices.plan["within"] = int(years)

    def rule(self, text: str) -> None:
        self._choices.plan["rule"] = text

    def max_change(self, limit: str) -> None:
        self._choices.plan.pop("max_change", None)
        if limit:
            self._choices.plan["max_change"] = limit

    def risk(self, index: int, part: str, text: str) -> None:
        """Set the "name", the "sense", the "limit" or the "chance" of a risk."""
        risk = self._choices.risks[index]
        risk.name = risk.name or self._work.shown["herd"].names[0]
        if part == "chance":
            chance = percentage(text)
            if not 0 < float(chance[:-1]) < 100:
                raise InputError(say("A chance must be above 0 and below 100 %."))
            risk.chance = chance
        elif part == "limit":
            digits = text.strip().removesuffix("%")
            risk.limit = digits and f"{number(digits) / (1 if digits == text.strip() else 100):.10g}"
        elif part == "name":
            risk.name = text
        else:
            risk.sense = text

    def add_risk(self) -> None:
        self._choices.risks.append(Risk())

    def remove_risk(self, index: int) -> None:
        del self._choices.risks[index]

    def _quotas(self) -> Quotas:
        """The quotas on the page. Any of the user's own that are for another year are dropped."""
        quotas = self._work.shown["quotas"]
        if self._choices.quota_year != quotas.year:
            self._choices.tried, self._choices.kept, self._choices.quota_year = {}, {}, quotas.year
        return quotas

    def quota(self, category: str, text: str) -> None:
        """Change one category of the quota on the page. The others stay as they are shown."""
        if (count := number(text or "0")) < 0:
            raise InputError(say("A quota cannot be negative."))
        shown = self._quotas().subject.quota
        tried = self._choices.tried
        self._choices.tried = {**(tried if tried.keys() == shown.keys() else shown), category: count}

    def show(self, name: str) -> None:
        """Describe the quota of that `name` among those side by side."""
        outlooks = self._quotas().outlooks
        self._choices.tried = {} if name == "recommended" else dict(outlooks[name].quota)

    def keep(self) -> None:
        shown = self._quotas().subject.quota
        kept = self._choices.kept
        quota = self._choices.tried or shown
        if len(kept) >= MAX_KEPT:
            raise InputError(say("At most {count} quotas can be kept. Remove one first.", count=MAX_KEPT))
        if quota not in kept.values():
            kept[next(letter for letter in string.ascii_uppercase if letter not in kept)] = dict(quota)

    def discard(self, name: str) -> None:
        self._choices.kept.pop(name, None)


def _as_written(value: Any) -> Any:
    """An error that is shown as text, such as "3", as the number that a mapping needs."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value
