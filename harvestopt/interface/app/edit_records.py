"""What the controls under Records do to a work's choices."""

from collections.abc import Callable
from pathlib import Path

from harvestopt.errors import InputError
from harvestopt.interface.app.choices import READER_KEYS, Table, as_number, error_files, split_file, with_settings
from harvestopt.interface.app.exchange import Files, refuse_namesakes
from harvestopt.interface.app.reading import TableView
from harvestopt.interface.app.store import safe_name
from harvestopt.interface.app.typed import number_or_percentage, refuse_ambiguous
from harvestopt.interface.app.work import Work
from harvestopt.language import LANGUAGES, say

READY = ("two_sex_herd", "counted_herd", "biomass")
"""The models that the page offers."""
ALL = "∑"
"""The value in a list of areas that stands for their sum."""
_SETTINGS = (*READER_KEYS, "skip", "rows", "encoding")


class RecordsEditor:
    """Each public method is one control's effect on a `work`. Its last argument is any value of the control."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._choices = work.choices

    def _view(self, identity: str) -> TableView:
        """The table with that `identity`, as the page shows it."""
        self._choices.table(identity)
        return next(view for view in self._work.shown["reading"].tables if view.table.id == identity)

    def title(self, text: str) -> None:
        self._choices.title = " ".join(text.split())[:120]

    def language(self, code: str) -> None:
        if code in LANGUAGES:
            self._choices.language = code

    def model(self, name: str) -> None:
        """Choose a ready model. The columns are guessed afresh, unless it has been chosen before."""
        choices = self._choices
        if name not in READY or choices.is_own_model:
            return
        choices.change_model(choices.model or self._work.shown["reading"].model, name)

    def remove(self, identity: str) -> None:
        """Remove a table. Columns that took their standard errors from its file get their measure's own."""
        tables = self._choices.tables
        tables.remove(removed := self._choices.table(identity))
        if all(table.file != removed.file for table in tables):
            for table in tables:
                table.drop_errors_from(removed.file)

    def add_sheet(self, identity: str, sheet: str) -> None:
        """Read another `sheet` of a table's workbook as a table of its own."""
        tables = self._choices.tables
        tables.append(Table(file=self._choices.table(identity).file, settings={"sheet": sheet}, keys=_years(tables)))

    def setting(self, identity: str, key: str, value: str) -> None:
        """Give a setting of the table reader a value, or with none leave it to the reader."""
        table = self._choices.table(identity)
        if key not in _SETTINGS:
            return
        table.keys.pop(key, None)
        table.settings.pop(key, None)
        if value := value.strip():
            table.settings[key] = value
        if key in ("sheet", "transpose"):
            table.keys.pop("year", None)
            table.keys.pop("where", None)

    def afresh(self, identity: str) -> None:
        """Forget all that was chosen for a table, apart from the years that all tables share."""
        tables = self._choices.tables
        table = self._choices.table(identity)
        tables[tables.index(table)] = Table(id=table.id, file=table.file, keys=_years(tables))

    def year_column(self, identity: str, title: str) -> None:
        self._choices.table(identity).keys["year"] = title

    def years(self, end: int, year: str) -> None:
        """Set the first year of all tables if `end` is 0, and the last if it is 1."""
        recorded = [year for view in self._work.shown["reading"].tables for year, _ in view.rows]
        # An end that leaves nothing out stays open, so that next year's season is used too.
        widest = [min(recorded), 9999]
        for table in self._choices.tables:
            span = list(table.keys.pop("years", widest))
            span[end] = 9999 if end and int(year) == max(recorded) else int(year)
            span[1 - end] = sorted([span[1 - end], span[end]])[1 - end]
            if span != widest:
                table.keys["years"] = span

    def area(self, identity: str, title: str, value: str) -> None:
        """Keep the rows that have one `value` in a column, or with `ALL` add all up."""
        labels = self._view(identity).labels[title]
        if value in (*labels, ALL, ""):
            self._choose(identity, title, list(labels) if value == ALL else [value] * bool(value))
        # The area gives the work its name, until the user types another.
        names = {each: label.removesuffix(f" ({each})") for each, label in labels.items() if not label.isdigit()}
        if self._choices.title in ("", *names.values()):
            self._choices.title = names.get(value, "")

    def areas(self, identity: str, title: str, value: str, is_chosen: bool) -> None:
        """Add one `value` of a column to those whose rows are added up, or take it away."""
        chosen = [each for each in self._choices.table(identity).chosen(title) if each != value]
        self._choose(identity, title, [*chosen, value] if is_chosen else chosen)

    def _choose(self, identity: str, title: str, values: list[str]) -> None:
        """Choose the rows with some `values` in a table, and in each other one that has them in that column."""
        for view in self._work.shown["reading"].tables:
            if view.table.id != identity and not (title in view.labels and view.labels[title].keys() >= set(values)):
                continue
            table = self._choices.table(view.table.id)
            where = {name: each for name, each in table.where.items() if name.lower() != title.lower()}
            if values:
                where[title] = values
            table.keys.pop("where", None)
            table.keys.pop("combine", None)
            if where:
                table.keys["where"] = where
            if any(len(each) > 1 for each in where.values()) and not view.kinds:
                table.keys["combine"] = "sum"

    def sort_by(self, identity: str, title: str, is_chosen: bool) -> None:
        """Let a column tell the kinds of animal apart, or not."""
        table = self._choices.table(identity)
        others = [each for each in next(iter(self._view(identity).kinds.values())) if each != title]
        table.sorted_by = [*others, title] if is_chosen else others

    def role(self, identity: str, title: str, role: str) -> None:
        table = self._choices.table(identity)
        roles = {**self._view(identity).roles, **(table.roles or {})}
        if roles.get(title) != role:
            table.errors.pop(title, None)
        table.roles = {**roles, title: role}
        self._choices.model = self._work.shown["reading"].model

    def coverage(self, answer: str) -> None:
        """Say whether the count covers the "whole" population, or a part whose size is to be estimated."""
        share = 1 if answer == "whole" else {"value": 0.5, "error": "50%"}
        self._choices.mapping.setdefault("parameters", {})["counted_share"] = share
        self._choices.model = self._work.shown["reading"].model

    def present(self, year: str) -> None:
        self._choices.mapping["present"] = int(year)

    def season(self, identity: str, rows: list[dict[str, str]]) -> None:
        """Put the typed cells of some `rows` into a copy of a table, which takes its place."""
        view = self._view(identity)
        if not (view.survey and view.seasons()):
            raise InputError(say("The records must be in order first."))
        fixed = {view.survey.year, *view.labels}
        rows = [row for row in rows if row.keys() - fixed]
        if not rows:
            raise InputError(say("Type the season's numbers first."))
        for row in rows:
            row |= {title: _cell(view, title, row[title]) for title in row.keys() - fixed if row[title].strip()}
        table = self._choices.table(identity)
        content = view.survey.with_rows(rows).encode()
        stem = Path(table.file).stem
        sheet = view.survey.settings.get("sheet")
        if sheet and any(other.file == table.file for other in self._choices.tables if other is not table):
            stem = f"{stem} - {sheet}"
        _give_file(self._work, [table], safe_name(f"{stem.replace('/', '_')}.csv"), content, lambda _: {"decimal": "."})
        table.keys = {key: value for key, value in table.keys.items() if key not in READER_KEYS}
        table.keys["year"] = view.survey.year
        if span := table.keys.get("years"):
            table.keys["years"] = [span[0], max(span[1], *(int(row[view.survey.year]) for row in rows))]


def _cell(view: TableView, title: str, text: str) -> str:
    """A typed `text` as a cell of the column with that `title` in a `view`. Among percentages, 38 is 38 %."""
    refuse_ambiguous(text)
    value = number_or_percentage(text)
    if title in view.roles and (as_number(value) or 0) < 0:
        raise InputError(say("{name} cannot be negative.", name=title))
    cells = [cells[title] for _, cells in view.rows if any(map(str.isdigit, cells[title]))]
    is_percentage = cells and all(cell.endswith("%") for cell in cells) and not isinstance(value, str) and value > 1
    return f"{value}%" if is_percentage else str(value)


def _years(tables: list[Table]) -> dict[str, list[int]]:
    """The key that gives a new table the years that are chosen for all these `tables`, if there are such."""
    spans = [table.keys.get("years") for table in tables]
    if not (spans and all(spans)):
        return {}
    firsts, lasts = zip(*spans, strict=True)
    return {"years": [min(firsts), max(lasts)]}


def _give_file(
    work: Work, tables: list[Table], name: str, content: bytes, renewed: Callable[[dict[str, str]], dict[str, str]]
) -> None:
    """Give some `tables` of a `work` another file for the one that they share. Their settings are `renewed` for it."""
    earlier = tables[0].file
    others = [other for other in work.choices.tables if other not in tables]
    while any(other.file.lower() == name.lower() for other in others):
        name = f"_{name}"
    work.store.add(work.choices, name, content)
    is_left = any(other.file == earlier for other in others)
    for each in work.choices.tables:
        for error in error_files(each.keys, each.errors):
            file, settings = split_file(error["file"])
            if file == earlier and (not is_left or any(settings == table.settings for table in tables)):
                error["file"] = with_settings(name, renewed(settings))
    for table in tables:
        table.file = name
        table.settings = renewed(table.settings)


def _lasting(settings: dict[str, str]) -> dict[str, str]:
    """Those of some `settings` that also suit a newer file."""
    # The numbers of rows belong to the earlier file, and its decimal mark may be that of a typed season.
    return {key: value for key, value in settings.items() if key not in ("skip", "rows", "decimal")}


def add_records(work: Work, files: Files, replaced: str = "") -> None:
    """Add some `files` of records to a `work`. One takes the place of its namesake, or of the table `replaced`."""
    choices = work.choices
    if replaced and len(files) != 1:
        raise InputError(say("Choose one file to take its place."))
    refuse_namesakes(map(safe_name, files))
    for path, content in files.items():
        name = safe_name(path)
        namesakes = (table for table in choices.tables if table.file.lower() == name.lower())
        table = choices.table(replaced) if replaced else next(namesakes, None)
        if table:
            _give_file(work, [each for each in choices.tables if each.file == table.file], name, content, _lasting)
        else:
            work.store.add(choices, name, content)
            choices.tables.append(Table(file=name, keys=_years(choices.tables)))
