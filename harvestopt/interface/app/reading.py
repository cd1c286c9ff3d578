"""Read a work's tables under its choices, fill in the guesses, and put the mapping together."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

import harvestopt
from harvestopt.errors import HarvestoptError, InputError, TableWarning
from harvestopt.interface.app.charts import known
from harvestopt.interface.app.choices import READER_KEYS, Choices, Table, error_files, texts, with_settings
from harvestopt.interface.app.jobs import Inputs, model_of
from harvestopt.interface.app.messages import Problem, plain, problem_of
from harvestopt.language import say, speaking, translated

if TYPE_CHECKING:
    from harvestopt.fitting.preview import RecordsPreview

Entries = dict[str, Any]


@dataclass
class TableView:
    """One table as the page shows it. Its parts are filled in as far as the reading comes."""

    table: Table
    survey: "harvestopt.Survey | None" = None
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each column by which rows can be chosen, the label of each value."""
    rows: list[tuple[int, dict[str, str]]] = field(default_factory=list)
    """The year and the cells of each row of the chosen area."""
    kinds: dict[str, dict[str, str]] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    formulas: Entries = field(default_factory=dict)
    """The entries of its mapping that no list on the page can express."""
    entry: Entries | None = None
    """Its [[table]], if it has columns to use."""
    records: "RecordsPreview | None" = None
    warnings: list[str] = field(default_factory=list)
    problem: Problem | None = None

    @property
    def open_units(self) -> list[str]:
        """The columns of units, such as areas, among which the user has yet to choose."""
        # An opened mapping may choose its rows by other columns, or add up all units.
        if not self.survey or "columns" in self.table.keys:
            return []
        return [title for title in self.survey.units if not self.table.chosen(title)]

    @property
    def used_years(self) -> list[int]:
        """The years of its rows, apart from those that are left out."""
        first, last = self.table.keys.get("years", [0, 9999])
        return [year for year, _ in self.rows if first <= year <= last]

    @property
    def kills(self) -> list[tuple[str, int]]:
        """The measure and the year of each kill that it records."""
        if not (records := self.records):
            return []
        measures = {name: measure for name in records.kills if (measure := records.measures[name])}
        return [(measure, year) for name, measure in measures.items() for year in known(records.values[name])]

    def sample(self, title: str) -> str:
        """The last cells of a column, or the number of rows of a kind of animal, by its `title`."""
        if kind := self.kinds.get(title):
            count = sum(all(cells[name].lower() == kind[name].lower() for name in kind) for _, cells in self.rows)
            return say("rows: {count:,}", count=count)
        return " · ".join([cells[title] for _, cells in self.rows if cells.get(title)][-3:])

    def seasons(self) -> list[tuple[str, dict[str, str], dict[str, str]]]:
        """The rows of the last season in use and of the next: the label, the cells that name it, and the rest."""
        survey = self.survey
        last = self.table.keys.get("years", [0, 9999])[1]
        years = [year for year, _ in self.rows if year <= last]
        if not survey or not years or survey.dated or survey.animals or self.open_units or self.problem:
            return []
        used = [
            title for title in survey.numeric if title not in self.labels and (title in self.roles or self.formulas)
        ]
        parsed = survey.rows(self.table.where, parsed=True)
        by_place: dict[tuple[Any, ...], dict[str, str]] = {
            (year, *(cells[title] for title in self.labels)): cells for year, cells in parsed
        }
        found = []
        for year in (years[-1], years[-1] + 1) if used else ():
            for unit in [place[1:] for place in by_place if place[0] == years[-1]]:
                naming = {survey.year: str(year), **dict(zip(self.labels, unit, strict=True))}
                cells = by_place.get((year, *unit), {})
                found.append((", ".join(naming.values()), naming, {title: cells.get(title, "") for title in used}))
        return found


@dataclass
class Reading:
    """What a work's choices come to."""

    tables: list[TableView]
    model: str = ""
    about: Entries = field(default_factory=dict)
    """The model's description."""
    mapping: Entries | None = None
    """The keys that bear on the fit, if all tables could be read. Files are named as in the folder of records."""
    notices: list[dict[str, str]] = field(default_factory=list)
    assumptions: Entries = field(default_factory=dict)
    kills: dict[int, float] = field(default_factory=dict)
    """The whole kill in each year that has one."""
    unhunted: int | None = None
    """The last year of the records, if it has no kill."""
    inputs: Inputs | None = None
    """What a fit needs, if nothing stands in its way."""
    problem: Problem | None = None

    @property
    def measures(self) -> dict[str, str | None]:
        """The measure of each column that is used."""
        return {name: each for view in self.tables if view.records for name, each in view.records.measures.items()}

    @property
    def has_count(self) -> bool:
        """Whether it has a count that may cover only a part of the population, which no header shows."""
        return self.model == "counted_herd" and "count" in self.measures.values()

    @property
    def years(self) -> list[int]:
        """The years that any table has a row for."""
        return sorted({year for view in self.tables for year, _ in view.rows})

    def spare_sheets(self, view: TableView) -> list[str]:
        """The sheets in the workbook of a `view` that no table reads."""
        surveys = [each.survey for each in self.tables if each.survey and each.table.file == view.table.file]
        read = {survey.settings.get("sheet") for survey in surveys}
        return [sheet for sheet in view.survey.sheets if sheet not in read] if view.survey and None not in read else []

    def offered(self, view: TableView) -> dict[str, str]:
        """The roles that the columns of a `view` can have, each with its meaning."""
        roles = self.about["measures"] | self.about["tallies"]
        if view.kinds:
            roles = {name: role for name, role in roles.items() if role.get("error") == "exact"}
        found = {"": say("not used")} | {name: translated(role["doc"] or name) for name, role in roles.items()}
        if len(self.tables) > 1 and not view.kinds:
            found[harvestopt.Survey.ERRORS] = say("standard error, as a share")
        return found


def request(choices: Choices) -> str:
    """Those of some `choices` on which a reading depends, as JSON."""
    names = ("model", "tables", "digests", "mapping")
    return json.dumps({name: msgspec.to_builtins(getattr(choices, name)) for name in names})


def read(folder: Path, requested: str, code: str) -> Reading:
    """Read the tables in a `folder` under the `requested` choices, with messages in the language of that `code`."""
    choices = msgspec.convert(json.loads(requested), Choices)
    reading = Reading([TableView(table) for table in choices.tables])
    with speaking(code), _reporting(reading, folder):
        for view in reading.tables:
            with _reporting(view, folder):
                _survey(view, folder, choices.digests[view.table.file])
        _match(reading, choices, folder)
        if reading.model and not any(view.problem or view.open_units for view in reading.tables):
            _check(reading, choices, folder)
    return reading


@contextmanager
def _reporting(subject: TableView | Reading, folder: Path) -> Iterator[None]:
    """Keep an error as the problem of its `subject`, and a table's warnings with that table."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except HarvestoptError as error:
            subject.problem = problem_of(error, folder)
    if isinstance(subject, TableView):
        said = [plain(str(each.message), folder) for each in caught if each.category is TableWarning]
        subject.warnings = list(dict.fromkeys([*subject.warnings, *said]))


@lru_cache(maxsize=16)
def _surveyed(path: str, year: str | None, settings: str, digest: str) -> "harvestopt.Survey":
    """The survey of a table, which is kept while its file has the same `digest`."""
    return harvestopt.Survey(path, year, **json.loads(settings))


def _survey(view: TableView, folder: Path, digest: str) -> None:
    """Find the layout of a table, and its chosen rows."""
    table = view.table
    settings = {key: table.keys[key] for key in READER_KEYS if key in table.keys}
    path = with_settings(str(folder / table.file), table.settings)
    survey = view.survey = _surveyed(path, table.keys.get("year"), json.dumps(settings), digest)
    if survey.animals:
        view.kinds = survey.kinds(table.sorted_by)
    sorting = next(iter(view.kinds.values()), {})
    filters = [title for title in survey.categorical if survey.animals and title not in sorting]
    written = [title for title in survey.titles if table.chosen(title)]
    view.labels = {title: survey.labels(title) for title in [*survey.units, *filters, *written]}
    view.rows = survey.rows(table.where)


@cache
def _description(model: str) -> Entries:
    return model_of(model).describe().to_dict()


def _match(reading: Reading, choices: Choices, folder: Path) -> None:
    """Settle the model and each column's role, and read the columns that have one."""
    views = [view for view in reading.tables if view.survey]
    surveys = [view.survey for view in views if view.survey]
    proposal = harvestopt.propose(surveys, model_of(choices.model) if choices.model else None)
    reading.model = choices.model or proposal.model or ""
    if not reading.model:
        return
    about = reading.about = _description(reading.model)
    offered = {*about["measures"], *about["tallies"], harvestopt.Survey.ERRORS}
    for view, survey, guessed in zip(views, surveys, proposal.roles, strict=True):
        stated = _written_roles(view, survey, about["measures"])
        roles = next(each for each in (view.table.roles, stated, guessed) if each is not None)
        if not view.kinds:
            roles = _with_renamed(view, survey, roles, guessed)
        view.roles = {title: role for title, role in roles.items() if role in offered}
        view.roles = {title: view.roles[title] for title in view.kinds or survey.numeric if title in view.roles}
    errors = {
        title: with_settings(view.table.file, view.table.settings)
        for view in views
        for title, role in view.roles.items()
        if role == harvestopt.Survey.ERRORS
    }
    model = model_of(reading.model)
    for view, survey in zip(views, surveys, strict=True):
        if view.problem or view.open_units:
            continue
        with _reporting(view, folder):
            view.entry = _entry(view, survey, model, errors)
            if view.entry:
                view.records = model.records(located({**choices.mapping, "table": [view.entry]}, folder))


def _with_renamed(
    view: TableView, survey: "harvestopt.Survey", roles: dict[str, str], guessed: dict[str, str]
) -> dict[str, str]:
    """Some `roles`, with the `guessed` ones for columns that a newer file lacks. A `view` warns of any still lost."""
    lost = {title: role for title, role in roles.items() if role and title not in survey.numeric}
    roles = {title: role for title, role in guessed.items() if role in lost.values()} | roles
    kept = {role for title, role in roles.items() if title in survey.numeric}
    for title in (title for title, role in lost.items() if role not in kept):
        view.warnings.append(say("The column {name} was in use, but is no longer in the file.", name=title))
    return roles


def first_header(name: str, entry: Any) -> str:
    """The header by which the page knows the column of that `name`, which has this `entry` in a mapping."""
    return texts(entry.get("sum", name))[0] if isinstance(entry, dict) else name


def _written_roles(view: TableView, survey: "harvestopt.Survey", measures: Entries) -> dict[str, str] | None:
    """The roles that the columns of an opened mapping give, if there are any. The rest become the `view`'s formulas."""
    if "columns" not in view.table.keys:
        return None
    titles = {" ".join(title.lower().split()): title for title in survey.numeric}
    roles: dict[str, str] = {}
    for name, written in view.table.keys["columns"].items():
        entry = {"is": written} if isinstance(written, str) else written
        role = str(entry.get("is"))
        ratio = measures.get(role, {}).get("ratio")
        own = dict.fromkeys(texts(entry.get("sum", name)), role)
        if "per" in entry:
            own = dict.fromkeys(own, ratio[0]) | dict.fromkeys(texts(entry["per"]), ratio[1]) if ratio else {"": ""}
        own = {titles.get(" ".join(header.lower().split()), ""): each for header, each in own.items()}
        if "rows" in entry:
            rows = entry["rows"] if isinstance(entry["rows"], list) else []
            own = {label: role for label, cells in view.kinds.items() if cells in rows}
            own |= {} if own and len(own) == len(rows) else {"": ""}
        if role in measures and "" not in own:
            roles |= own
        else:
            view.formulas[name] = entry
    return roles


def _entry(view: TableView, survey: "harvestopt.Survey", model: Any, errors: Mapping[str, str]) -> Entries | None:
    """The [[table]] of a `view`. `errors` has the file of each column whose standard errors stand elsewhere."""
    table = view.table
    columns = table.keys.get("columns", {})
    stated = {}
    if table.roles is not None or not columns:
        own = {name: entry for name, entry in columns.items() if isinstance(entry, dict) and "error" in entry}
        columns = model.columns(view.roles, errors=errors, kinds=view.kinds) | view.formulas
        # An error that the mapping states holds while its column measures the same.
        measured = [(first_header(name, entry), entry.get("is")) for name, entry in columns.items()]
        for name, entry in own.items():
            if (first_header(name, entry), entry.get("is")) in measured:
                stated[first_header(name, entry)] = entry["error"]
    entries = {}
    for name, entry in columns.items():
        if error := (stated | table.errors).get(first_header(name, entry)):
            entry = {**({"is": entry} if isinstance(entry, str) else entry), "error": error}
        entries[name] = entry
    if not entries:
        return None
    found: Entries = {"year": survey.year}
    if survey.settings["transpose"] == "yes":
        found["transpose"] = True
    if len(survey.sheets) > 1 and "sheet" in survey.settings and "sheet" not in table.settings:
        found["sheet"] = survey.settings["sheet"]
    return {"file": with_settings(table.file, table.settings), **found, **table.keys, "columns": entries}


def located(mapping: Entries, folder: Path) -> Entries:
    """A copy of a `mapping` whose files are in a `folder`."""
    mapping = deepcopy(mapping)
    for table in mapping["table"]:
        for naming in (table, *error_files(table)):
            naming["file"] = f"{folder.as_posix()}/{naming['file']}"
    return mapping


def _lacks_size(reading: Reading, mapping: Entries) -> bool:
    """Whether the `mapping` of a `reading` has no size of the population, which alone fails its check."""

    def passes(first_year: Entries) -> bool:
        try:
            return bool(model_of(reading.model).records({**mapping, "first_year": first_year}).assumptions)
        except InputError:
            return False

    names = reading.about["defaults"].get("report")
    if not names or mapping.get("first_year") or passes({}):
        return False
    return passes({names[0]: {"is": 1000, "error": "25%"}})


def _refuse_repeated_kills(views: list[TableView]) -> None:
    """Refuse some `views` of which two have the same kill in one year, as a file and its newer version do."""
    files: dict[tuple[str, int], str] = {}
    for view in views:
        for kill in view.kills:
            if earlier := files.get(kill):
                words = (
                    "{first} and {second} both count the same kind of kill in {year}, and files are not added up. "
                    "Remove the older one, or use that kill from only one of them."
                )
                raise InputError(say(words, first=earlier, second=view.table.file, year=kill[1]))
        files |= dict.fromkeys(view.kills, view.table.file)


def _check(reading: Reading, choices: Choices, folder: Path) -> None:
    """Put the tables together into one mapping, and check it as a fit would."""
    used = [view.records for view in reading.tables if view.records]
    measures = reading.about["measures"]
    # An opened mapping may give its kill an error, or a formula.
    if measures and not any(
        name is None or measures[name].get("error") == "exact" for name in reading.measures.values()
    ):
        raise InputError(
            say("No column counts the kill or the catch yet. Say which one does, or add a file that has it.")
        )
    _refuse_repeated_kills(reading.tables)
    mapping = {**choices.mapping, "table": [view.entry for view in reading.tables if view.entry]}
    if not reading.about["defaults"].get("process"):
        # The advice estimates a process error by default, and its fit must be the same.
        mapping.setdefault("process", "estimate")
    last = max((int(records.values.index[-1]) for records in used), default=0)
    kills = [known(records.values[name]) for records in used for name in records.kills]
    reading.kills = {year: sum(each.get(year, 0) for each in kills) for year in sorted(set().union(*kills))}
    if reading.kills and last not in reading.kills:
        reading.unhunted = last
    if (reading.kills and not reading.unhunted) or mapping.get("present") not in (last, last + 1):
        mapping.pop("present", None)
    reading.mapping = mapping
    whole = located(mapping, folder)
    records = model_of(reading.model).records(whole)
    reading.notices = records.notices
    if _lacks_size(reading, whole):
        reading.mapping = None
        words = (
            "The kill alone cannot tell how large the population is. Say which column has a count or an index, such as "
            "sightings per day, or add a file that has one. A table with the columns year and count is enough."
        )
        raise InputError(say(words))
    reading.assumptions = records.assumptions
    is_opened = any("columns" in table.keys for table in choices.tables)
    if reading.has_count and not (is_opened or "counted_share" in mapping.get("parameters", {})):
        return
    reading.inputs = Inputs(reading.model, json.dumps(whole), json.dumps(choices.digests), folder)
