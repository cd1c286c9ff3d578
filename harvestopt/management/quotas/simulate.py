"""`simulate`: a given policy, run forward and held against the optimum."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from harvestopt.dynamics.chances import check_chances
from harvestopt.dynamics.feasible import feasible_set
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, unknown
from harvestopt.io.output.result import announced
from harvestopt.io.tables.table import read_table
from harvestopt.management.quotas.changes import CALENDAR
from harvestopt.management.quotas.counts import counts_of, stated_counts
from harvestopt.management.quotas.estimates import year_notices
from harvestopt.management.quotas.result import Simulation, recorded
from harvestopt.management.quotas.rollout import (
    YearlySchedule,
    as_schedule,
    check_start,
    roll_out,
    rule_notices,
    shortfall_notices,
)
from harvestopt.management.quotas.system import unset_controls
from harvestopt.management.quotas.valuation import Difference, loss_of
from harvestopt.model.checks import at, check_whole, find
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import pose
from harvestopt.model.records import MAX_YEARS, Spec
from harvestopt.model.settings import with_fixed, with_parameters
from harvestopt.model.shocks import ignored
from harvestopt.notices import Notice, Option
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

_OPTIONS = {name: Option(f"{name}=", f"--{name}") for name in ("years", "fix", "take", "table")}
_NO_LOSS = Notice(
    "no_loss", "With states, events or options, no loss is given here. risk holds a policy against the optimal rule."
)


def simulate(
    spec: Spec,
    settings: Settings,
    regime: str | None,
    years: int | None,
    fix: Mapping[str, Any] | None,
    take: Mapping[str, Any] | None,
    table: str | Path | None,
    count: Mapping[str, Any] | None,
    start_year: int | None,
) -> Simulation:
    """Simulate a policy in a model. `Model.simulate` describes the arguments."""
    spec, stated = stated_counts(spec, count or {})
    # Either may be a pandas Series, which has no truth value.
    fix, take = (dict(() if each is None else each) for each in (fix, take))
    start = check_start(start_year or 0)
    notices = []
    given: dict[str, Any] = {}
    if table is not None:
        start, given = _read_schedule(spec, table, start_year)
        rows = max(map(len, given.values()))
        if years is None:
            years = rows
        if isinstance(years, int) and years > rows:
            words = "{table} ends in year {year}. Its last row holds for the later years."
            notices.append(Notice("table_extended", words, table=str(table), year=start + rows - 1))
        with at(str(table)):
            spec = with_parameters(spec, {name: given.pop(name) for name in spec.parameters if name in given})
    if years is None:
        raise InputError("The number of years is missing. Give {years}, or a {table} by year.", **_OPTIONS)
    for name in fix:
        if name in spec.quantities:
            raise InputError("{name} is a quantity, and no control. Give it with {take}.", name=name, **_OPTIONS)
        find(spec, "control", name, spec.controls)
    for name in [*take, *fix]:
        if name in given or (name in take and name in fix):
            words = "{name} is given twice. Give it in only one of {fix}, {take} and {table}."
            raise InputError(words, name=name, **_OPTIONS)

    # Numbers by year join the schedule. A single number or a formula becomes a fixed policy of the regime.
    given |= {name: value for name, value in fix.items() if _is_series(value)}
    problem = pose(with_fixed(spec, {name: value for name, value in fix.items() if name not in given}), regime)
    refuse_game(problem, "simulate")
    free = replace(problem, regime=replace(problem.regime, fix={}))
    study = None if free.discrete else Study(free, settings)
    years = study.check_years(years) if study else check_whole(years, 1, MAX_YEARS, "years")
    if spec.draws:
        check_chances(feasible_set(free))
        notices.append(
            Notice("likeliest", "In this simulation no event happens, and each state takes its likeliest level.")
        )
    transition = Transition(problem, all_controls=True)
    counts = counts_of(transition, stated)
    schedule = as_schedule(spec, given | take)
    _check_complete(transition, schedule, counts)

    rollout = roll_out(transition, schedule, counts, years, start)
    loss, present_value, about_loss = loss_of(study, rollout) if study else (Difference(), None, [_NO_LOSS])
    notices += year_notices(spec, start)
    notices += shortfall_notices(rollout, start)
    notices += rule_notices(rollout, start)
    notices += about_loss
    call = {"command": "simulate", "years": years, "solver": settings.route, "policy": schedule}
    record = recorded(problem, rollout, call, [*ignored(spec), *notices], present_value)
    return announced(Simulation(record, start, counts, loss, rollout.shortfalls, rollout.broken_rules), record.regime)


def _is_series(value: Any) -> bool:
    """Whether a `value` is numbers by year. A Pyomo expression can pass for an array, but is none."""
    return (isinstance(value, list | tuple) or hasattr(value, "__array__")) and not hasattr(value, "is_expression_type")


def _check_complete(transition: Transition, schedule: YearlySchedule, counts: Mapping[str, str]) -> None:
    """Refuse a `schedule` that leaves a control open."""
    unset = unset_controls(transition, schedule)
    if not unset:
        return
    count = counts.get(unset[0])
    words = "Nothing is given for {names}, which regime {regime} leaves open. Give each a value, as in {fix}"
    if count:
        words += ", or a number with {take}"
    raise InputError(
        words + "; or pick a regime with a fixed policy.",
        names=listed(unset),
        regime=transition.problem.regime.name,
        fix=Option(f'fix={{"{unset[0]}": 0}}', f"--fix {unset[0]}=0"),
        take=Option(f'take={{"{count}": NUMBER}}', f"--take {count}=NUMBER"),
    )


def _read_schedule(spec: Spec, path: str | Path, start: int | None) -> tuple[int, dict[str, list[float]]]:
    """The label of the first year, and each column of a table from that year on."""
    table = read_table(path, expect=("year",))
    year_column = table.find("year")
    rows = table.by_year(year_column)
    if not rows:
        raise InputError(f"{path}: the table has no rows. Add one for each year.")
    first = min(rows)
    if start is None:
        if 0 < first < CALENDAR:
            words = "{path}: the years start at {first}. Count from 0, or say so with {option}."
            option = Option(f"start_year={first}", f"--start-year {first}")
            raise InputError(words, path=path, first=first, option=option)
        start = first
    elif first:
        # In a table of calendar years, the start year skips the earlier rows.
        first = start
    years = range(first, max(first, *rows) + 1)
    for year in years:
        if year not in rows:
            raise InputError(f"{path}: the year {year} has no row. Give every year from {first} on.")

    known = [*spec.controls, *spec.quantities, *spec.parameters]
    series = {}
    for header, title in zip(table.headers, table.titles, strict=True):
        if header == year_column:
            continue
        names = [title] if title in known else [name for name in known if name.lower() == title.lower()]
        if len(names) != 1:
            raise InputError(f"{path}: {unknown('control, quantity or parameter', title, known)} Rename or remove it.")
        series[names[0]] = [table.required(rows[year], header, "Write 0 for none.") for year in years]
    if not series:
        raise InputError(f"{path}: there is only a year column. Add one for each control, quantity or parameter.")
    return start, series
