"""The records of one [[table]] of a mapping: its chosen rows, as numbers by year."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError
from harvestopt.fitting import pooling
from harvestopt.fitting.entries import section_under, words_under
from harvestopt.io.tables.source import READER_KEYS, folded, source_of
from harvestopt.io.tables.table import Choice, read_table
from harvestopt.io.tables.transposed import YEAR
from harvestopt.language import say
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans

KEYS = ("file", "year", "years", "where", "combine", *READER_KEYS)


class Records:
    """A table of records, with the rows that the keys ``where`` and ``years`` choose.

    Parameters
    ----------
    entries : dict
        The keys of the [[table]].
    folder : Path
        The folder to which its file is relative.
    expect : iterable of str
        Names that its header should hold, which help to find the header.
    notices : list of Notice
        The list to which `warn` adds.
    """

    def __init__(self, entries: Mapping[str, Any], folder: Path, expect: Iterable[str], notices: list[Notice]) -> None:
        file = folder / Path(words_under(entries, "file", "the table's path")).expanduser()
        settings = {key: entries[key] for key in READER_KEYS if key in entries}
        if source_of(file, **settings).transposed:
            entries = {"year": YEAR, **entries}
        year = words_under(entries, "year", "the name of the column of years")
        self.where = read_choice(entries, "where")
        self._summed = "combine" in entries
        if self._summed and entries["combine"] != "sum":
            raise InputError(f'combine cannot be {reprlib.repr(entries["combine"])}. Write combine = "sum".')
        table = read_table(file, expect=(year, *expect, *self.where), choice=self.where, **settings)
        self.every_year = table
        """The rows that ``where`` chooses, whatever their year."""
        self.year = table.headers[0] if table.years_across else table.find(year)
        """The header of the column of years."""
        self._span = _read_span(entries.get("years"))
        if self._span:
            table = table.having(row for row in table.rows if self.wants(table.year(row, self.year)))
            if not table.rows:
                words = "{file} has no row from {first} to {last}. Change years."
                raise InputError(say(words, file=str(table.file), first=self._span[0], last=self._span[-1]))
        self.table = table
        self._notices = notices
        self._series: dict[str, dict[int, float]] = {}

    def wants(self, year: int | None) -> bool:
        """Whether the key ``years`` keeps the rows of a `year`. A row with no year is kept, to be refused later."""
        return not self._span or year is None or year in self._span

    def warn(self, code: str, template: str, **data: Any) -> None:
        """Add a `Notice`. Its `template` may use the name of the table's file as the field ``file``."""
        self._notices.append(Notice(code, template, file=self.table.file.name, **data))

    @cached_property
    def units(self) -> pooling.Units:
        """The rows by year of each unit that is added up. Without ``combine`` there is one unit, with no name."""
        table = self.table
        if self._summed:
            units, guessed = pooling.split(table, self.year, self.where)
            if guessed:
                words = "{file}: where lists no units, so all are added up: {units}."
                self.warn("all_units", words, units=listed(list(units)))
            return units
        otherwise = "If each row is one animal, count them: give each column rows = { ... }."
        if table.unit_column(self.year):
            otherwise = f'To add units up, list them in where, and write combine = "sum". {otherwise}'
        return {"": table.by_year(self.year, otherwise)}

    def numbers(self, column: str) -> dict[int, float]:
        """The numbers of a `column` in the years that have one, summed over the units."""
        header = self.table.find(column)
        if header == self.year:
            return {year: float(year) for rows in self.units.values() for year in rows}
        if header not in self._series:
            self._series[header] = pooling.add_up(self.table, self.units, header, self._notices)
        return self._series[header]

    def summed(self, columns: Sequence[str]) -> dict[int, float]:
        """The sum of some `columns`, in the years in which all have a number."""
        headers = list(map(self.table.find, columns))
        if not headers or len(set(headers)) < len(headers):
            raise InputError('A sum needs columns, each named once, as in ["male calves", "female calves"].')
        series = list(map(self.numbers, columns))
        years = sorted(set().union(*series))
        if gaps := [year for year in years if not all(year in each for each in series)]:
            words = (
                "{file}: The sum of {columns} is missing in {years}, where a cell is empty. Write 0 if that is meant."
            )
            self.warn("incomplete_sum", words, columns=listed(columns), years=listed(spans(gaps)))
        return {year: math.fsum(each[year] for each in series) for year in years if year not in gaps}

    def place(self, year: int, column: str) -> str:
        """Where in the file the number of a `column` in a `year` comes from, for a message."""
        rows, *others = self.units.values()
        if others:
            return f"{self.table.file}, the sum of {self.table.title(column)} in {year}"
        return self.table.place(rows[year], self.table.find(column))


def read_choice(entries: Mapping[str, Any], key: str) -> Choice:
    """The choice of rows under an optional `key` of `entries`: columns, each with a value or a list of values."""
    choice = {}
    for column, values in section_under(entries, key).items():
        if not isinstance(values, list | tuple):
            values = [values]
        if not values or any(isinstance(value, Mapping | list | tuple) for value in values):
            raise InputError(f'{key}: {column} needs a value or a list of values, as in "1" or ["1", "2"].')
        choice[column] = list({folded(value): value for value in map(str, values)}.values())
    return choice


def _read_span(span: Any) -> range | None:
    """The years that the key ``years`` chooses, or None if it is absent."""
    if span is None:
        return None
    if not isinstance(span, list | tuple) or list(map(type, span)) != [int, int] or span[0] > span[1]:
        raise InputError("years must be the first and the last year, as in years = [2015, 2024].")
    return range(span[0], span[1] + 1)
