"""All that a user has chosen for one area. What is not chosen is guessed when the tables are read."""

import re
import secrets
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import msgspec
from msgspec import Struct, field

from harvestopt.errors import InputError
from harvestopt.language import LANGUAGES, say

READER_KEYS = ("sheet", "decimal", "header", "dates", "season_starts", "transpose")
"""The keys of a mapping's table that say how its file is read."""
_OTHER_AIMS = {"goal": ("goal", "within"), "rule": ("rule", "fractile"), "regime": ("regime",)}
"""The keys of a plan that belong to each aim, apart from that of holding the herd."""
_RELATION = re.compile(r"(.+?)\s*([<>]=)\s*(.+)")


class Table(Struct, kw_only=True):
    """One file of records, and how it is read."""

    id: str = field(default_factory=lambda: secrets.token_hex(4))
    file: str
    """The file's name in the work's folder of records."""
    settings: dict[str, str] = {}
    """The settings of the table reader, which follow the file's name in a mapping."""
    keys: dict[str, Any] = {}
    """The other keys of its [[table]]. They include ``columns`` if it came with a mapping."""
    roles: dict[str, str] | None = None
    """What each column measures, once the user has changed a guess. These replace the measures in ``columns``."""
    errors: dict[str, Any] = {}
    """The errors that replace a measure's own, by the first header of the column."""
    sorted_by: list[str] | None = None
    """If each row is one animal, the columns that tell the kinds apart."""

    @property
    def where(self) -> dict[str, list[str]]:
        """For some columns, the values of which a row must have one."""
        return {column: texts(values) for column, values in self.keys.get("where", {}).items()}

    def chosen(self, title: str) -> list[str]:
        """The chosen values of the column with that `title`."""
        return next((values for name, values in self.where.items() if name.lower() == title.lower()), [])

    def drop_errors_from(self, file: str) -> None:
        """Drop each error in its columns that is read from a `file`."""
        lost = [error for error in error_files(self.keys) if split_file(error["file"])[0] == file]
        for entry in self.keys.get("columns", {}).values():
            if isinstance(entry, dict) and entry.get("error") in lost:
                del entry["error"]


class Risk(Struct):
    """The most that a name may risk passing a limit. With no name it is about the headline, and with no limit idle."""

    name: str = ""
    sense: str = ">="
    limit: str = ""
    chance: float | str = "10%"

    @property
    def relation(self) -> str:
        return f"{self.name} {self.sense} {self.limit}"


class Choices(Struct, kw_only=True):
    """The document that is saved after each change."""

    format_version: int = 1
    title: str = ""
    language: str = "en"
    model: str = ""
    """The name of a bundled model, or the path of one from the command line."""
    is_own_model: bool = False
    tables: list[Table] = []
    digests: dict[str, str] = {}
    """A digest of each file of records, by its name."""
    mapping: dict[str, Any] = {}
    """The other keys of the mapping that bear on the fit."""
    aim: str = "hold"
    plan: dict[str, Any] = {}
    """The keys of [plan] apart from the risks. Those of the aims that are not chosen are remembered here."""
    risks: list[Risk] = field(default_factory=lambda: [Risk()])
    tried: dict[str, float] = {}
    kept: dict[str, dict[str, float]] = {}
    """The quotas that are kept for comparison, by their letters."""
    quota_year: int = 0
    """The year that the `tried` and the `kept` quotas are for."""
    shelved: "dict[str, Choices]" = {}
    """The choices as they were under each model that the user has left."""

    def change_model(self, earlier: str, name: str) -> None:
        """Shelve all that is in the names of the `earlier` model, and bring back that of the one with this `name`."""
        if name != earlier:
            self.shelved[earlier] = deepcopy(msgspec.structs.replace(self, shelved={}))
            back = self.shelved.pop(name, Choices())
            for table in self.tables:
                own = next((each for each in back.tables if each.id == table.id), Table(file=""))
                table.roles, table.errors = own.roles, own.errors
                table.keys = _with_key(table.keys, "columns", own.keys)
            self.mapping = _with_key(back.mapping, "present", self.mapping)
            self.aim, self.plan, self.risks = back.aim, back.plan, back.risks
            self.tried, self.kept, self.quota_year = back.tried, back.kept, back.quota_year
        self.model = name

    def table(self, identity: str) -> Table:
        """The table with that `identity`."""
        for table in self.tables:
            if table.id == identity:
                return table
        raise InputError(say("That file is no longer open."))

    def advice_keys(self) -> dict[str, Any]:
        """The keys of the mapping that only the advice reads."""
        idle = {key for aim, keys in _OTHER_AIMS.items() for key in keys if aim != self.aim or not self.plan.get(aim)}
        plan = {key: value for key, value in self.plan.items() if key not in idle}
        for risk in self.risks:
            if risk.limit:
                # Of two risks with the same limit, the stricter keeps both.
                chances = [each.chance for each in self.risks if each.relation == risk.relation]
                plan.setdefault("risks", {})[risk.relation] = min(chances, key=lambda each: as_number(each) or 0)
        return {"title": self.title or str(say("The population")), "language": self.language, "plan": plan}


def _with_key(entries: dict[str, Any], key: str, source: dict[str, Any]) -> dict[str, Any]:
    """Some `entries` with one `key` as a `source` has it, or without that key if the source lacks it."""
    others = {name: value for name, value in entries.items() if name != key}
    return others | ({key: source[key]} if key in source else {})


class _Plan(Struct):
    goal: dict[str, float | str] = {}
    risks: dict[str, float | str] = {}
    language: str | None = None


class _Table(Struct):
    file: str
    year: str = ""
    years: tuple[int, int] | None = None
    where: dict[str, Any] = {}
    columns: dict[str, str | dict[str, Any]] = {}


class _Mapping(Struct):
    """The shape of those keys of a mapping that the page edits."""

    model: str
    table: list[_Table] | _Table
    title: str = ""
    language: str = "en"
    plan: _Plan = field(default_factory=_Plan)
    parameters: dict[str, Any] = {}
    first_year: dict[str, Any] = {}
    process: str | dict[str, Any] = {}


def of_mapping(entries: dict[str, Any]) -> Choices:
    """The choices that the `entries` of a mapping state. The files keep the paths that it gives them."""
    try:
        shape = msgspec.convert(entries, _Mapping)
    except msgspec.ValidationError as error:
        raise InputError(say("This is no mapping that harvestopt can open ({cause}).", cause=str(error))) from error
    language = shape.plan.language or shape.language
    choices = Choices(title=shape.title, model=shape.model, language=language if language in LANGUAGES else "en")
    for keys in entries["table"] if isinstance(shape.table, list) else [entries["table"]]:
        file, settings = split_file(keys["file"])
        choices.tables.append(
            Table(file=file, settings=settings, keys={key: keys[key] for key in keys.keys() - {"file"}})
        )
    choices.plan = {key: value for key, value in entries.get("plan", {}).items() if key not in ("risks", "language")}
    aims = [aim for aim in _OTHER_AIMS if aim in choices.plan]
    if len(aims) > 1:
        raise InputError(say("The mapping has several aims: {aims}. Keep one of them.", aims=tuple(aims)))
    choices.aim = next(iter(aims), "hold")
    choices.risks = [_risk(*item) for item in shape.plan.risks.items()] or [Risk()]
    choices.mapping = {
        key: entries[key] for key in entries if key not in ("model", "title", "language", "table", "plan")
    }
    return choices


def _risk(relation: str, chance: float | str) -> Risk:
    parts = _RELATION.fullmatch(relation.strip())
    if not parts or as_number(chance) is None:
        raise InputError(say("The risk {relation} needs <= or >=, and a chance. Correct it.", relation=relation))
    return Risk(parts[1], parts[2], parts[3], chance)


def as_number(written: Any) -> float | None:
    """A number or a percentage as a mapping has `written` it. None if it is a formula, or absent."""
    text = str(written).strip()
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return None


def split_file(written: str) -> tuple[str, dict[str, str]]:
    """The path that a mapping has `written`, and the settings that follow it."""
    file, *settings = re.split(r"#(?=\w+=)", written, maxsplit=1)
    items = re.split(r"[&#](?=\w+=)", settings[0]) if settings else []
    return file, dict(item.partition("=")[::2] for item in items)


def with_settings(file: str, settings: Mapping[str, str]) -> str:
    """A `file` with some `settings`, as a mapping writes it."""
    suffix = "&".join(f"{key}={value}" for key, value in settings.items())
    return f"{file}#{suffix}" if suffix else file


def error_files(keys: Mapping[str, Any], errors: Mapping[str, Any] | None = None) -> Iterator[dict[str, Any]]:
    """Each error that names a file of its own, among the `keys` of a table and some other `errors`."""
    entries = [entry.get("error") for entry in keys.get("columns", {}).values() if isinstance(entry, dict)]
    for error in (*entries, *(errors or {}).values()):
        if isinstance(error, dict) and "file" in error:
            yield error


def texts(values: Any) -> list[str]:
    """One of a mapping's `values`, or a list of them, as a list of text."""
    return list(map(str, values if isinstance(values, list) else [values]))
