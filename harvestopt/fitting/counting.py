"""Count the rows of a table that has one row for each animal, and warn of what the counts may miss."""

from collections.abc import Mapping, Sequence

from harvestopt.fitting.records import Records
from harvestopt.io.tables.source import folded
from harvestopt.io.tables.table import Choice, InputRow
from harvestopt.model.checks import at
from harvestopt.wording import listed, spans

_WINTER = {1, 2, 3}
_AUTUMN = {9, 10, 11, 12}


def count_rows(records: Records, choices: Mapping[str, Sequence[Choice]]) -> dict[str, dict[int, float]]:
    """For each name, the number of rows that fit any of its `choices`, in each year from the first to the last."""
    if not choices:
        return {}
    dated = records.every_year.in_years(records.year)
    years = filter(records.wants, range(min(dated, default=0), max(dated, default=-1) + 1))
    by_year = {year: dated.get(year, []) for year in years}
    rows = [row for own in by_year.values() for row in own]
    uncounted = rows
    counts = {}
    for name, kinds in choices.items():
        with at(f"column {name}"):
            chosen = set().union(*(_fitting(records, choice) for choice in kinds))
        counts[name] = {year: float(sum(id(row) in chosen for row in own)) for year, own in by_year.items()}
        uncounted = [row for row in uncounted if id(row) not in chosen]
    _warn_of_empty_years(records, by_year)
    if uncounted:
        _warn_of_uncounted_rows(records, choices, uncounted, len(rows))
    _warn_of_split_season(records, rows)
    return counts


def _fitting(records: Records, choice: Choice) -> set[int]:
    """The `id` of each row of some `records` that fits a `choice`."""
    # A value may be absent from the chosen rows, but one that is nowhere in the file is misspelt.
    whole = records.table.whole
    by_column = (map(id, whole.where(column, *values).rows) for column, values in choice.items())
    return set(map(id, whole.rows)).intersection(*by_column)


def _warn_of_empty_years(records: Records, by_year: Mapping[int, list[InputRow]]) -> None:
    """Name the years in which the table, or one of its chosen units, has no row."""
    empty = {"": [year for year, rows in by_year.items() if not rows]}
    for column, values in records.where.items():
        header = records.table.find(column)
        present = {year: {folded(row.cells[header]) for row in rows} for year, rows in by_year.items() if rows}
        for value in values:
            empty[f" for {column} {value!r}"] = [year for year in present if folded(value) not in present[year]]
    for unit, years in empty.items():
        if years:
            records.warn(
                "year_without_rows",
                "{file} has no row{unit} in {years}, which counts as 0 animals. If records are lacking, leave that "
                "time out: name the table once for the years before it, and once for those after.",
                unit=unit,
                years=listed(spans(years)),
            )


def _warn_of_uncounted_rows(
    records: Records, choices: Mapping[str, Sequence[Choice]], uncounted: list[InputRow], total: int
) -> None:
    """Name the kinds of rows that none of the `choices` counts, each with an example."""
    table = records.table
    headers = dict.fromkeys(table.find(column) for kinds in choices.values() for choice in kinds for column in choice)
    examples: dict[str, int] = {}
    for row in uncounted:
        examples.setdefault(", ".join(f"{table.title(key)} {row.cells[key]!r}" for key in headers), row.number)
    line = "column" if table.source.transposed else "row"
    records.warn(
        "uncounted_rows",
        "{file}: No column counts {count} of the {total} rows: {kinds}. If they belong to one, "
        "add their values to its rows.",
        count=len(uncounted),
        total=total,
        kinds=listed([f"{kind} (as in {line} {number})" for kind, number in examples.items()]),
    )


def _warn_of_split_season(records: Records, rows: list[InputRow]) -> None:
    """Warn if the dates suggest a season that runs past New Year, and the mapping does not say when it starts."""
    table = records.table
    if "season_starts" in table.source.settings:
        return
    months = {day.month for row in rows for day in table.dates(row, records.year).values()}
    if months & _WINTER and months & _AUTUMN:
        records.warn(
            "split_season",
            "{file} has dates in both autumn and winter, and they are counted by calendar year. If a season runs past "
            'New Year, write its first day, as in season_starts = "04-01". If not, write season_starts = "01-01".',
        )
