"""A given policy, run forward and held against the optimum."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, unknown
from harvestopt.io.output.result import announced
from harvestopt.io.tables.table import read_table
from harvestopt.management.quotas.counts import counts_of, stated_counts
from harvestopt.management.quotas.estimates import year_notices
from harvestopt.management.quotas.result import Simulation
from harvestopt.management.quotas.rollout import (
    as_schedule,
    assigned,
    missing,
    roll_out,
    rule_notices,
    shortfall_notices,
)
from harvestopt.management.quotas.valuation import check_start, loss_of, recorded
from harvestopt.model import settings as setting
from harvestopt.model.checks import at, find
from harvestopt.model.players import refuse_game
from harvestopt.model.problem import pose
from harvestopt.model.records import Spec
from harvestopt.model.shocks import ignored
from harvestopt.notices import Notice, Option
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

_OPTIONS = {name: Option(f"{name}=", f"--{name}") for name in ("years", "fix", "take", "table")}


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
    """See `Model.simulate`."""
    spec, stated = stated_counts(spec, count or {})
    fix, take = (dict(() if each is None else each) for each in (fix, take))
    start, notices = check_start(start_year or 0), []
    given: dict[str, Any] = {}
    if table is not None:
        start, given = _read(spec, table, start_year)
        rows = len(next(iter(given.values())))
        years = rows if years is None else years
        if isinstance(years, int) and years > rows:
            template = "{table} ends in year {year}. Its last row holds for the later years."
            notices.append(Notice("table_extended", template, table=str(table), year=start + rows - 1))
        with at(str(table)):
            spec = setting.with_parameters(spec, {name: given.pop(name) for name in spec.parameters if name in given})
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
    by_year = {
        name: value for name, value in fix.items() if isinstance(value, list | tuple) or hasattr(value, "__array__")
    }
    by_year = {name: value for name, value in by_year.items() if not hasattr(value, "is_expression_type")}
    spec = setting.with_fixed(spec, {name: value for name, value in fix.items() if name not in by_year})
    problem = pose(spec, regime)
    refuse_game(problem, "simulate")
    study = Study(replace(problem, regime=replace(problem.regime, fix={})), settings)
    transition = Transition(problem, all_controls=True)
    years, counts = study.check_years(years), counts_of(transition, stated, strict=False)
    schedule = as_schedule(problem.spec, {**given, **by_year, **take})
    if left_out := missing(transition, schedule):
        first, counted = left_out[0], counts.get(left_out[0])
        number = ", or a number with {take}" if counted else ""
        raise InputError(
            "Nothing is given for {names}, which regime {regime} leaves open. "
            "Give each a value, as in {fix}" + number + "; or pick a regime with a fixed policy.",
            names=listed(left_out),
            regime=problem.regime.name,
            fix=Option(f'fix={{"{first}": 0}}', f"--fix {first}=0"),
            take=Option(f'take={{"{counted}": NUMBER}}', f"--take {counted}=NUMBER"),
        )
    rollout = roll_out(transition, schedule, counts, years, start)
    notices += [*year_notices(spec, start), *shortfall_notices(rollout, start), *rule_notices(rollout, start)]
    unmet = {each.name for each in rollout.shortfalls if each.asked > each.taken}
    for control, name in assigned(transition, schedule).items():
        if name in unmet and name != control and spec.controls[control].bounds[1] is None:
            template = (
                "{control} has no upper bound. Where the quota {name} cannot be met, its level and its cost may "
                "be arbitrary, and so may the loss. Give it a bound in the model file."
            )
            notices.append(Notice("control_unbounded", template, control=control, name=name))
    loss, value, doubts = loss_of(study, rollout)
    call = {"command": "simulate", "years": years, "solver": settings.route, "policy": schedule}
    record = recorded(problem, rollout, call, notices=(*ignored(spec), *notices, *doubts), present_value=value)
    return announced(Simulation(record, start, counts, loss, rollout.shortfalls, rollout.broken_rules), record.regime)


def _read(spec: Spec, path: str | Path, start: int | None) -> tuple[int, dict[str, list[float]]]:
    """The first year's label, and each column from that year on."""
    known = [*spec.controls, *spec.quantities, *spec.parameters]
    table = read_table(path, expect=("year",))
    column = table.find("year")
    rows = table.by_year(column)
    if not rows:
        raise InputError(f"{path}: the table has no rows. Add one for each year.")
    first, last = min(rows), max(rows)
    label = first if start is None else check_start(start)
    first = label if first else 0
    if start is None and 0 < first < 1000:
        words = "{path}: the years start at {first}. Count from 0, or say so with {option}."
        raise InputError(words, path=path, first=first, option=Option(f"start_year={first}", f"--start-year {first}"))
    for year in range(first, max(first, last) + 1):
        if year not in rows:
            raise InputError(f"{path}: the year {year} has no row. Give every year from {first} on.")
    series: dict[str, list[float]] = {}
    for header, title in zip(table.headers, table.titles, strict=True):
        if header == column:
            continue
        names = [title] if title in known else [name for name in known if name.lower() == title.lower()]
        if len(names) != 1:
            raise InputError(f"{path}: {unknown('control, quantity or parameter', title, known)} Rename or remove it.")
        series[names[0]] = [table.required(rows[year], header, "Write 0 for none.") for year in range(first, last + 1)]
    if not series:
        raise InputError(f"{path}: there is only a year column. Add one for each control, quantity or parameter.")
    return label, series
