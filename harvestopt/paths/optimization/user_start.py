"""A user's own plan, as a start of the search."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from harvestopt.errors import InputError
from harvestopt.io.output.frames import pd
from harvestopt.io.tables.table import read_table
from harvestopt.model.checks import check_number, check_within
from harvestopt.model.records import MAX_YEARS
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.study import Study


def read_start(study: Study, start: Any) -> Array | None:
    """The free controls by year, from the `start` of `Model.path`. Other names in it are ignored.

    A control with fewer years than the others keeps its last value.
    """
    if start is None:
        return None
    names = study.problem.choices
    if not names:
        raise InputError(f"{study.title}: the regime leaves no choice, so a start has no use. Leave it out.")
    place = "start"
    if isinstance(start, str | os.PathLike):
        place = str(start)
        start = _from_table(Path(start), names)
    if not hasattr(start, "keys"):
        raise InputError("start must be a table's path, or the controls by name and year, as a dict or a DataFrame.")
    if missing := [name for name in names if name not in start]:
        raise InputError(f"{place} lacks {', '.join(missing)}. Give every control that the regime leaves free.")
    if hasattr(start, "columns") and start.index.name == "time":
        start = _at_whole_times(start)
    for name in names:
        if _has_gap(start[name]):
            raise InputError(f"{place}: the years of {name} have a gap, or are out of order. Give each year in turn.")
    series = [list(start[name]) if np.ndim(start[name]) else [start[name]] for name in names]
    if not all(series):
        raise InputError(f"{place} has no years. Give the controls of year 0 at least.")
    controls = np.empty((max(map(len, series)), len(names)))
    for year, j in np.ndindex(controls.shape):
        what = f"{place}: {names[j]} in year {year}"
        controls[year, j] = check_number(series[j][min(year, len(series[j]) - 1)], what)
        low, high = (float(end[j]) if np.isfinite(end[j]) else None for end in study.transition.control_bounds(year))
        check_within(float(controls[year, j]), low, high, what)
    return controls


def _at_whole_times(plan: "pd.DataFrame") -> "pd.DataFrame":
    """A `plan` in continuous time with a row for each year. Each of its own rows holds until the next."""
    times = plan.index.to_numpy(dtype=float, na_value=np.nan)
    if not (len(times) and times[0] == 0 and (np.diff(times) > 0).all() and times[-1] <= MAX_YEARS):
        raise InputError(f"The times of a start must rise from 0, to at most {MAX_YEARS:,}.")
    return plan.reindex(range(int(times[-1]) + 1), method="ffill")


def _has_gap(column: Any) -> bool:
    """Whether a `column` is a pandas Series whose index is of whole numbers that do not rise one by one."""
    return hasattr(column, "iloc") and column.index.dtype.kind in "iu" and (np.diff(column.index) != 1).any()


def _from_table(path: Path, names: list[str]) -> Any:
    """The controls with these `names`, from a table by time or one whose first year is year 0.

    A last row with no controls, such as that of a path's final stocks, is left out.
    """
    table = read_table(path, expect=("year",))
    if "time" in table.headers and "year" not in table.headers:
        by_name = {name: [table.number(row, name) for row in table.rows] for name in ("time", *names)}
        return pd.DataFrame(by_name, dtype=float).set_index("time")
    rows = table.by_year(table.find("year"))
    columns = {name: table.find(name) for name in names}
    series: dict[str, list[float]] = {name: [] for name in names}
    for year in range(min(rows, default=0), max(rows, default=-1) + 1):
        if year not in rows:
            raise InputError(f"{path}: the year {year} has no row. Give every year from {min(rows)} on.")
        numbers = {name: table.number(rows[year], column) for name, column in columns.items()}
        if year == max(rows) and set(numbers.values()) == {None}:
            break
        for name, number in numbers.items():
            if number is None:
                raise InputError(f"{table.place(rows[year], columns[name])}: the cell is empty. Give a number.")
            series[name].append(number)
    return series
