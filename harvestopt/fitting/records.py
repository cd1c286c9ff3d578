"""The records of one [[table]]: its chosen rows, as numbers by year."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError
from harvestopt.fitting import pooling
from harvestopt.fitting.entries import section, words_under
from harvestopt.io.tables.source import folded, source_of
from harvestopt.io.tables.table import Choice, InputRow, InputTable, read_table
from harvestopt.io.tables.transposed import YEAR
from harvestopt.notices import Notice

_SETTINGS = ("sheet", "decimal", "header", "dates", "season_starts", "transpose")
KEYS = ("file", "year", "years", "where", "combine", *_SETTINGS)


class Records:
    """A table with its rows chosen by `where` and `years`. `expect` has names that its header should hold."""

    def __init__(self, entries: Mapping[str, Any], folder: Path, expect: Iterable[str]) -> None:
        file = folder / Path(words_under(entries, "file", "the table's path")).expanduser()
        settings = {key: entries[key] for key in _SETTINGS if key in entries}
        if isinstance(turn := settings.get("transpose"), bool):
            settings["transpose"] = "yes" if turn else "no"
        if source_of(file, **settings).transposed:
            entries = {"year": YEAR, **entries}
        year = words_under(entries, "year", "the name of the column of years")
        self.where = read_choice(entries.get("where", {}), "where")
        self.summed = "combine" in entries
        if self.summed and entries["combine"] != "sum":
            raise InputError(f'combine cannot be {reprlib.repr(entries["combine"])}. Write combine = "sum".')
        self.every_year = read_table(file, expect=(year, *expect, *self.where), choice=self.where, **settings)
        self.year = self.every_year.headers[0] if self.every_year.years_across else self.every_year.find(year)
        self.span = _read_span(entries.get("years"))
        self.table = self._within(self.every_year)
        self.notices: list[Notice] = []
        self._series: dict[str, dict[int, float]] = {}

    def wants(self, year: int) -> bool:
        return self.span is None or year in self.span

    def _within(self, table: InputTable) -> InputTable:
        if self.span is None:
            return table
        kept = [row for row in table.rows if (year := table.year(row, self.year)) is None or self.wants(year)]
        if not kept:
            raise InputError(f"{table.file} has no row from {self.span[0]} to {self.span[-1]}. Change years.")
        return table.having(kept)

    @cached_property
    def _units(self) -> pooling.Units:
        if self.summed:
            units, notices = pooling.split(self.table, self.year, self.where)
            self.notices += notices
            return units
        otherwise = "If each row is one animal, count them: give each column rows = { ... }."
        if self.table.unit_column(self.year):
            otherwise = f'To add units up, list them in where, and write combine = "sum". {otherwise}'
        return {"": self.table.by_year(self.year, otherwise)}

    def numbers(self, column: str) -> dict[int, float]:
        """A column's number in each year that has one. That of several units is their sum."""
        header = self.table.find(column)
        if header == self.year:
            return {year: float(year) for rows in self._units.values() for year in rows}
        if header not in self._series:
            self._series[header], notices = pooling.add_up(self.table, self._units, header)
            self.notices += notices
        return self._series[header]

    @property
    def pooled(self) -> bool:
        """Whether `numbers` adds up several units."""
        return len(self._units) > 1

    def place(self, year: int, column: str) -> str:
        """Where the number of a year comes from."""
        rows: Sequence[InputRow] = [rows[year] for rows in self._units.values()]
        if len(rows) > 1:
            return f"{self.table.file}, the sum of {self.table.title(column)} in {year}"
        return self.table.place(rows[0], self.table.find(column))


def read_choice(entries: Any, key: str) -> Choice:
    """Columns, each with a value or a list of values."""
    choice = {}
    for column, entry in section(entries, key).items():
        values = entry if isinstance(entry, list | tuple) else [entry]
        if not values or any(isinstance(value, Mapping | list | tuple) for value in values):
            raise InputError(f'{key}: {column} needs a value or a list of values, as in "1" or ["1", "2"].')
        choice[column] = list({folded(str(value)): str(value) for value in values}.values())
    return choice


def _read_span(span: Any) -> range | None:
    if span is None:
        return None
    if not isinstance(span, list | tuple) or [type(end) for end in span] != [int, int] or span[0] > span[1]:
        raise InputError("years must be the first and the last year, as in years = [2015, 2024].")
    return range(span[0], span[1] + 1)
