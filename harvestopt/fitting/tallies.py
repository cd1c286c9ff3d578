"""Count the rows of a table that has one for each animal."""

from collections.abc import Sequence

from harvestopt.fitting.records import Records
from harvestopt.io.tables.source import folded
from harvestopt.io.tables.table import Choice, InputRow
from harvestopt.notices import Notice
from harvestopt.wording import listed, spans


class Tally:
    """The rows by year, from the first year that has any to the last."""

    def __init__(self, records: Records) -> None:
        self._records, self._table = records, records.table
        dated = records.every_year.in_years(records.year)
        years = filter(records.wants, range(min(dated, default=0), max(dated, default=-1) + 1))
        self._rows = {year: dated.get(year, []) for year in years}
        self._counted: set[int] = set()
        self._asked: dict[str, None] = {}

    def count(self, choice: Choice) -> dict[int, float]:
        """The number of rows with these values in each year."""
        wanted = {}
        for column, values in choice.items():
            # A value may be absent from the chosen rows, but one that is nowhere in the file is misspelt.
            self._table.whole.where(column, *values)
            wanted[self._table.find(column)] = set(map(folded, values))
        self._asked |= dict.fromkeys(wanted)
        counts = {}
        for year, rows in self._rows.items():
            fitting = [row for row in rows if all(folded(row.cells[key]) in wanted[key] for key in wanted)]
            self._counted.update(map(id, fitting))
            counts[year] = float(len(fitting))
        return counts

    def notices(self) -> list[Notice]:
        """What the counts so far may have got wrong."""
        rows = [row for rows in self._rows.values() for row in rows]
        return [*self._empty_years(), *self._uncounted(rows), *self._split_season(rows)]

    def _empty_years(self) -> list[Notice]:
        table = self._table
        empty = {"": [year for year, rows in self._rows.items() if not rows]}
        for column, values in self._records.where.items():
            header = table.find(column)
            present = {year: {folded(row.cells[header]) for row in rows} for year, rows in self._rows.items() if rows}
            for value in values:
                empty[f" for {column} {value!r}"] = [year for year in present if folded(value) not in present[year]]
        words = (
            "{file} has no row{unit} in {years}, which counts as 0 animals. If records are lacking, leave that "
            "time out: name the table once for the years before it, and once for those after."
        )
        return [
            Notice("year_without_rows", words, file=table.file.name, unit=unit, years=listed(spans(years)))
            for unit, years in empty.items()
            if years
        ]

    def _uncounted(self, rows: Sequence[InputRow]) -> list[Notice]:
        table, left = self._table, [row for row in rows if id(row) not in self._counted]
        if not left:
            return []
        kinds: dict[str, int] = {}
        for row in left:
            kinds.setdefault(", ".join(f"{table.title(key)} {row.cells[key]!r}" for key in self._asked), row.number)
        line = "column" if table.source.transposed else "row"
        notice = Notice(
            "uncounted_rows",
            "{file}: No column counts {count} of the {total} rows: {kinds}. If they belong to one, "
            "add their values to its rows.",
            file=table.file.name,
            count=len(left),
            total=len(rows),
            kinds=listed([f"{kind} (as in {line} {number})" for kind, number in kinds.items()]),
        )
        return [notice]

    def _split_season(self, rows: Sequence[InputRow]) -> list[Notice]:
        table = self._table
        if "season_starts" in table.source.settings:
            return []
        months = {day.month for row in rows for day in table.dates(row, self._records.year).values()}
        words = (
            "{file} has dates in both autumn and winter, and they are counted by calendar year. If a season runs past "
            'New Year, write its first day, as in season_starts = "04-01". If not, write season_starts = "01-01".'
        )
        split = months & {1, 2, 3} and months & {9, 10, 11, 12}
        return [Notice("split_season", words, file=table.file.name)] if split else []
