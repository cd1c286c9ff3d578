"""A mapping: which records measure what in a model, and what is to be estimated from them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError
from harvestopt.fitting.columns import ColumnReader, ObservedColumn
from harvestopt.fitting.defaults import with_defaults
from harvestopt.fitting.deviations import stated_spreads
from harvestopt.fitting.entries import Uncertainty, names_under, read_toml, section, section_under
from harvestopt.fitting.oddities import odd_kills
from harvestopt.fitting.priors import Priors, read_priors
from harvestopt.model import settings
from harvestopt.model.checks import (
    at,
    check_bounds,
    check_new_names,
    check_number,
    check_whole,
    check_within,
    controls_in,
    find,
    read_share,
    variables_in,
)
from harvestopt.model.discrete import with_events_as_tables
from harvestopt.model.expressions import leaves, text
from harvestopt.model.problem import in_order, without_economics
from harvestopt.model.records import Bounds, Expr, Problem, Spec
from harvestopt.model.shocks import random_parameters
from harvestopt.notices import Notice, Option

Source = str | Path | Mapping[str, Any]
"""A mapping's TOML file, or its keys as a dict."""
MAX_UNKNOWNS = 2_000
"""The most stocks and controls, times years. The test of what the records determine needs a dense matrix."""
_KEYS = ("estimate", "report", "parameters", "constants", "controls", "first_year", "process", "present", "table")
_ADVICE_KEYS = ("model", "title", "language", "plan")
"""The keys that `advise` reads, and that a fit passes over."""


@dataclass(frozen=True, eq=False)
class FitMapping:
    """A mapping that has been checked against a model, with the records that it names."""

    original: Spec
    """The model with the mapping's values of parameters, but without the mapping's constants."""
    problem: Problem
    """The model with the constants too, posed with no rule and no fixed control."""
    columns: Sequence[ObservedColumn]
    notices: Sequence[Notice]
    """The warnings on how the records were read."""
    policies: Mapping[str, Expr]
    """The controls that follow a number or a formula."""
    constant_controls: Sequence[str]
    """The controls that are unknown, but the same in every year."""
    estimated: Mapping[str, Bounds]
    """The parameters and constants to estimate, each with its bounds."""
    reported: Sequence[str]
    """The quantities and controls for which the user wants an interval."""
    assigned: Sequence[str]
    """The model's parameters to which the mapping gives a value."""
    priors: Priors
    is_counted: bool
    """Whether the last records are of the present, and were made before its hunt."""
    level: float = 0.95
    """The probability of the intervals."""

    @property
    def spec(self) -> Spec:
        """The model with the mapping's constants."""
        return self.problem.spec

    @cached_property
    def years(self) -> range:
        """The calendar years from the first record to the last hunt. The present is `years.stop`."""
        dates = [year for column in self.columns for year in column.observed]
        return range(min(dates), max(dates) + (not self.is_counted))

    @property
    def dates(self) -> list[int]:
        """The `years`, and then the present."""
        return [*self.years, self.years.stop]

    @property
    def last_recorded(self) -> int:
        """The last calendar year that has a record."""
        return self.years[-1] + self.is_counted

    @property
    def inexact_columns(self) -> list[ObservedColumn]:
        """The columns that have an error."""
        return [column for column in self.columns if column.kind != "exact"]

    @property
    def yearly_controls(self) -> list[str]:
        """The controls that have an unknown of their own in each year."""
        return [name for name in self.spec.controls if name not in (*self.policies, *self.constant_controls)]

    @property
    def records(self) -> list[tuple[ObservedColumn, int]]:
        """The column and the calendar year of each term of χ²: the records, and then the priors' pseudo-records."""
        columns = [*self.columns, *self.priors.as_columns(self.spec, self.years)]
        return [(column, year) for column in columns for year in column.observed]

    @cached_property
    def errors(self) -> dict[str, Uncertainty]:
        """The errors that are estimated, by their names in the posterior."""
        named: dict[str, Uncertainty] = {f"error.{column.name}": column for column in self.columns}
        named |= {f"process.{name}": process for name, process in self.priors.process.items()}
        return {name: stated for name, stated in named.items() if stated.spread}

    @property
    def herd(self) -> list[str]:
        """What a board watches: the reported quantities that depend on the stocks alone, and then the stocks."""
        stocks = self.spec.stocks.keys()
        uses = {name: variables_in(self.spec, self.spec.symbols[name]) for name in (*self.reported, *stocks)}
        return [name for name, used in uses.items() if used and used <= stocks]

    @cached_property
    def targets(self) -> dict[str, int]:
        """The names that get an interval, each with the year in which it does, counted from the first record."""
        latest = {name: self.latest(name) for name in (*self.spec.stocks, *self.reported, *self.constant_controls)}
        return dict.fromkeys(self.estimated, 0) | latest

    def latest(self, name: str) -> int:
        """The last year in which `name` has a value, counted from the first record.

        That is the present, or the year before if it depends on a control, since those are not yet chosen.
        """
        return len(self.years) - bool(controls_in(self.spec, self.spec.symbols[name]))

    def inputs(self, *exprs: Expr) -> set[str]:
        """The stocks, controls and parameters on which some `exprs` depend, also by way of derived parameters."""
        found: set[str] = set()
        waiting = list(exprs)
        while waiting:
            for name in leaves(waiting.pop()) - found:
                found.add(name)
                parameter = self.spec.parameters.get(name)
                if parameter and name not in self.estimated and not isinstance(parameter.value, tuple):
                    waiting.append(parameter.value)
        return found

    @cached_property
    def used(self) -> list[str]:
        """The parameters and constants on which the stocks, a column or a prior depend."""
        found = self.inputs(
            *self.spec.equations,
            *self.policies.values(),
            *(column.exprs[year] for column, year in self.records),
        )
        found |= self.inputs(*(sd for name, sd in stated_spreads(self.spec).items() if name in found))
        return [name for name in self.spec.parameters if name in found]

    def from_present(self, spec: Spec) -> Spec:
        """The model `spec`, with the fit's parameters by year counted from the present and not the first record."""
        lists = {}
        for name, parameter in spec.parameters.items():
            if name in (*self.used, *self.assigned) and isinstance(parameter.value, tuple):
                lists[name] = parameter.value[len(self.years) :] or parameter.value[-1]
        return settings.with_parameters(spec, lists)

    def prior_example(self, name: str) -> str:
        """How a mapping states a prior for the stock or the parameter `name`, for a message."""
        if name in self.spec.stocks:
            return f'first_year = {{ {name} = {{ is = NUMBER, error = "50%" }} }}'
        return f'{name} = {{ value = NUMBER, error = "50%" }}'


@contextmanager
def opened(source: Source) -> Iterator[tuple[Mapping[str, Any], Path]]:
    """The entries of the mapping at a `source`, and the folder of its files. An error within names its file."""
    if isinstance(source, str | Path):
        with at(str(source)):
            yield read_toml(Path(source)), Path(source).parent
    else:
        yield source, Path()


def read_mapping(
    spec: Spec, source: Source, keep: Collection[str] = (), level: Any = "95%", process: str = "none"
) -> FitMapping:
    """Read a mapping and its records, and check them against the model `spec`.

    `source` is a TOML file, or the same keys as a dict, whose paths are then relative to the working folder.
    The mapping may give no value to the parameters in `keep`. `level` is the probability of the intervals, and
    `process` is the key of that name if neither the mapping nor the model has it.
    """
    with at(Option("level", "--level")):
        share = read_share(level, "The level")
        check_within(share, 0.5, 0.99, "The level")
    with opened(source) as (entries, folder):
        return replace(_mapping(spec, entries, folder, keep, process), level=share)


def read_columns(spec: Spec, entries: Any, folder: Path) -> tuple[ColumnReader, list[ObservedColumn]]:
    """The columns that a mapping's `entries` name in a `folder`, and their reader, whose model has the constants."""
    section(entries, "The mapping", (*_KEYS, *_ADVICE_KEYS))
    constants = section_under(entries, "constants")
    with at("[constants]"):
        for name in constants:
            check_new_names(spec, name)
            spec = settings.with_constants(spec, {name: 1.0})
    reader = ColumnReader(spec, folder)
    return reader, reader.read(entries.get("table"))


def _mapping(spec: Spec, entries: Any, folder: Path, keep: Collection[str], process: str) -> FitMapping:
    """Check a mapping's `entries`. Its files are relative to `folder`."""
    own = spec.parameters.keys()
    reader, columns = read_columns(spec, entries, folder)
    spec = reader.spec
    constants = {**section_under(entries, "constants"), **reader.factors}
    entries = with_defaults(spec, entries, columns, process)

    parameters = section_under(entries, "parameters")
    limits = {}
    assigned = []
    with at("[parameters]"):
        for name, entry in parameters.items():
            find(spec, "parameter", name, {name: spec.parameters[name] for name in own})
            value, limits[name] = _value_and_limits(spec, name, entry)
            if value is None:
                continue
            if name in keep:
                words = "{name} is set here, and by {option} too. Drop one of the two."
                raise InputError(words, name=name, option=Option("keep=", "--set"))
            spec = settings.with_parameters(spec, {name: value})
            assigned.append(name)
    if spec.draws or spec.states or any(control.options for control in spec.controls.values()):
        with_priors = (name for name, entry in parameters.items() if isinstance(entry, Mapping) and "error" in entry)
        spec = with_events_as_tables(spec, [*names_under(entries, "estimate"), *with_priors])
    original = replace(spec, parameters={name: spec.parameters[name] for name in own})
    with at("[constants]"):
        for name, entry in constants.items():
            value, limits[name] = _value_and_limits(spec, name, entry)
            spec = settings.with_parameters(spec, {name: check_number(value, f"The value of {name}")})
    problem = replace(without_economics(spec), rules=())
    priors = read_priors(spec, entries, {**parameters, **constants})
    with at("estimate"):
        names = [*names_under(entries, "estimate"), *priors.parameters, *reader.factors]
        estimated = {name: _search_bounds(problem, name, limits.get(name)) for name in names}
    for name in limits:
        if name not in estimated and limits[name] != (None, None):
            raise InputError(f"{name} has a min or a max, but is not estimated. Add it to estimate, or drop them.")
    with at("report"):
        reported = names_under(entries, "report")
        for name in reported:
            find(spec, "stock, control or quantity", name, {**spec.stocks, **spec.controls, **spec.quantities})
    with at("[controls]"):
        policies, constant = _controls(spec, section_under(entries, "controls"))
    notices = [*reader.notices, *odd_kills(spec, columns)]
    with at("present"):
        is_counted = "present" in entries and _is_counted(spec, columns, entries["present"])
    mapping = FitMapping(
        original, problem, columns, notices, policies, constant, estimated, reported, assigned, priors, is_counted
    )
    _check_unknowns(mapping)
    return mapping


def _value_and_limits(spec: Spec, name: str, entry: Any) -> tuple[Any, Bounds]:
    """Split the entry of a parameter or a constant, which is a value or a table ``{ value, min, max, error }``."""
    if not isinstance(entry, Mapping):
        return entry, (None, None)
    section(entry, name, ("value", "min", "max", "error", "source"))
    return entry.get("value"), check_bounds(spec, (entry.get("min"), entry.get("max")), name)


def _search_bounds(problem: Problem, name: str, limits: Bounds | None) -> Bounds:
    """The bounds of an estimate: on each side, the narrower of the model's own and the mapping's `limits`."""
    own = find(problem.spec, "parameter or constant", name, problem.spec.parameters).bounds
    start, *later = problem.values[name]
    if later:
        raise InputError(f"{name} changes from year to year, and only one number can be estimated. Set it to one.")
    lows, highs = ([end for end in ends if end is not None] for ends in zip(own, limits or own, strict=True))
    bounds = max(lows, default=None), min(highs, default=None)
    check_within(start, *bounds, f"The value of {name}, from which the search starts,")
    return bounds


def _controls(spec: Spec, entries: Mapping[str, Any]) -> tuple[dict[str, Expr], list[str]]:
    """Read the key ``controls``: the formulas of the controls that have one, and the controls that are constant."""
    # A control that every regime fixes alike, as --fix does, is a part of the model.
    fixes = [regime.fix for regime in spec.regimes.values()]
    policies = {
        name: policy
        for name, policy in next(iter(fixes), {}).items()
        if name not in entries and all(name in fix and text(fix[name]) == text(policy) for fix in fixes)
    }
    constant = []
    for name, entry in entries.items():
        find(spec, "control", name, spec.controls)
        if entry == "constant":
            constant.append(name)
        elif entry != "yearly":
            policies[name] = settings.policy(spec, name, entry)
    in_order(policies, "The controls")
    return policies, constant


def _is_counted(spec: Spec, columns: Sequence[ObservedColumn], present: Any) -> bool:
    """Whether some `columns` of the model `spec` have records of the `present` year, whose hunt is still to come."""
    dates = sorted({year for column in columns for year in column.observed})
    present = check_whole(present, max(dates[-1], dates[0] + 1), dates[-1] + 1, "The year of the next hunt")
    for column in columns:
        if present not in column.observed:
            continue
        formula = column.exprs[present]
        if controls_in(spec, formula) or leaves(formula) & random_parameters(spec):
            raise InputError(
                f"{column.name} has a record for {present}, which cannot be known before that year's hunt and shocks. "
                f"Empty that cell, or write present = {present + 1}."
            )
    return present == dates[-1]


def _check_unknowns(mapping: FitMapping) -> None:
    """Refuse a fit with too many unknowns, or with one that affects nothing."""
    years = mapping.years
    if len(years) * (len(mapping.spec.stocks) + len(mapping.spec.controls)) > MAX_UNKNOWNS:
        raise InputError(
            f"The records run from {years[0]} to {years[-1]}, and a fit takes at most {MAX_UNKNOWNS:,} stocks and "
            "controls times years. Check the years of each table, or choose fewer with years = [first, last]."
        )
    for name in mapping.estimated:
        if name not in mapping.used:
            raise InputError(
                f"estimate: {name} affects neither the stocks nor any column, so the records cannot determine it. "
                "Leave it out."
            )
