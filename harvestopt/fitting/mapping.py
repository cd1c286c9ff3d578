"""A mapping: which records measure what in a model, and what is to be estimated from them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError
from harvestopt.fitting.columns import ObservedColumn, read_columns
from harvestopt.fitting.entries import names_under, read_toml, section
from harvestopt.fitting.priors import Priors, read_first_year, read_prior, read_process
from harvestopt.model import checks, settings
from harvestopt.model.checks import at, find
from harvestopt.model.expressions import leaves, text
from harvestopt.model.problem import in_order, pose
from harvestopt.model.records import Expr, Parameter, Problem, Regime, Spec
from harvestopt.model.symbols import parameter_symbol
from harvestopt.notices import Notice, Option

MAX_UNKNOWNS = 2_000
"""Stocks and controls, times years. The test of what the records determine takes a dense matrix."""
_KEYS = ("estimate", "report", "parameters", "constants", "controls", "first_year", "process", "table")
_ADVICE_KEYS = ("model", "title", "plan")
"""`advise` reads these, and a fit passes over them."""
Limits = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class FitMapping:
    """A mapping that has been checked against a model, with the records that it names."""

    original: Spec
    """The model with the mapping's values of parameters, but without its constants."""
    problem: Problem
    """With the constants too, and with no rule and no fixed control."""
    columns: tuple[ObservedColumn, ...]
    estimated: Mapping[str, Limits]
    policies: Mapping[str, Expr]
    """The controls that follow a number or a formula."""
    constant_controls: tuple[str, ...]
    """The controls that are the same in every year."""
    reported: tuple[str, ...]
    assigned: tuple[str, ...]
    """The model's parameters to which the mapping gives a value."""
    notices: Sequence[Notice]
    """On how the records were read."""
    priors: Priors

    @property
    def terms(self) -> list[ObservedColumn]:
        """All that adds to χ²: the columns, and then the priors."""
        return [*self.columns, *self.priors.as_columns(self.problem.spec, self.years)]

    @property
    def years(self) -> range:
        """From the first record to the last."""
        dates = [year for column in self.columns for year in column.observed]
        return range(min(dates), max(dates) + 1)

    @property
    def used(self) -> list[str]:
        """The parameters and constants on which the stocks, a column or a prior depend."""
        spec = self.problem.spec
        exprs = [*(s.next for s in spec.stocks.values()), *self.policies.values()]
        exprs += [expr for column in self.columns for expr in column.exprs.values()]
        exprs += [prior.centre for prior in self.priors.first_year.values()]
        exprs += [spec.symbols[name] for name in (*self.priors.first_year, *self.priors.parameters)]
        found: set[str] = set()
        while exprs:
            new = leaves(exprs.pop()) & spec.parameters.keys() - found
            found |= new
            formulas = (spec.parameters[name].value for name in new - self.estimated.keys())
            exprs += [formula for formula in formulas if not isinstance(formula, tuple)]
        return [name for name in spec.parameters if name in found]

    def from_present(self, spec: Spec) -> Spec:
        """A model whose lists by year start at the present, and no longer at the first record."""
        names = [name for name in (*self.used, *self.assigned) if name in spec.parameters]
        lists = {name: value for name in names if isinstance(value := spec.parameters[name].value, tuple)}
        return settings.with_parameters(spec, {name: v[len(self.years) :] or v[-1] for name, v in lists.items()})


def read_mapping(spec: Spec, source: str | Path | Mapping[str, Any], keep: Collection[str] = ()) -> FitMapping:
    """Read a TOML file, or the same keys from a dict, whose paths are then relative to the working folder.

    It may give no value to the parameters in `keep`.
    """
    if isinstance(source, str | Path):
        with at(str(source)):
            return _mapping(spec, read_toml(Path(source)), Path(source).parent, keep)
    return _mapping(spec, source, Path(), keep)


def _mapping(spec: Spec, entries: Any, folder: Path, keep: Collection[str]) -> FitMapping:
    entries = section(entries, "The mapping", (*_KEYS, *_ADVICE_KEYS))
    given, constants = (section(entries.get(key, {}), key) for key in ("parameters", "constants"))
    limits: dict[str, Limits] = {}
    assigned = []
    for name, entry in given.items():
        with at("[parameters]"):
            find(spec, "parameter", name, spec.parameters)
            value, limits[name] = _entry(spec, name, entry)
            if value is not None:
                if name in keep:
                    words = "{name} is set here, and by {option} too. Drop one of the two."
                    raise InputError(words, name=name, option=Option("keep=", "--set"))
                spec = settings.with_parameters(spec, {name: value})
                assigned.append(name)
    original = spec
    for name, entry in constants.items():
        with at("[constants]"):
            checks.check_new_names(spec, name)
            value, limits[name] = _entry(spec, name, entry)
            number = checks.check_number(value, f"The value of {name}")
            own = Parameter(name=name, symbol=parameter_symbol(name), value=number)
            spec = replace(spec, parameters={**spec.parameters, name: own})
    problem = pose(spec)
    problem = replace(problem, regime=Regime(name="fit", maximize=problem.regime.maximize), rules=())
    priors = _priors(spec, entries, {**given, **constants})
    with at("estimate"):
        names = dict.fromkeys([*names_under(entries, "estimate"), *priors.parameters])
        estimated = {name: _range(problem, name, limits.get(name)) for name in names}
    for name in limits:
        if name not in estimated and limits[name] != (None, None):
            raise InputError(f"{name} has a min or a max, but is not estimated. Add it to estimate, or drop them.")
    with at("report"):
        reported = names_under(entries, "report")
        for name in reported:
            find(spec, "stock, control or quantity", name, {**spec.stocks, **spec.controls, **spec.quantities})
    with at("[controls]"):
        policies, constant_controls = _controls(spec, section(entries.get("controls", {}), "controls"))
    columns, notices = read_columns(spec, entries.get("table"), folder)
    mapping = FitMapping(
        original,
        problem,
        tuple(columns),
        estimated,
        policies,
        constant_controls,
        reported,
        tuple(assigned),
        notices,
        priors,
    )
    _check(mapping)
    return mapping


def _entry(spec: Spec, name: str, entry: Any) -> tuple[Any, Limits]:
    if not isinstance(entry, Mapping):
        return entry, (None, None)
    section(entry, name, ("value", "min", "max", "error"))
    return entry.get("value"), checks.check_bounds(spec, (entry.get("min"), entry.get("max")), name)


def _priors(spec: Spec, entries: Mapping[str, Any], values: Mapping[str, Any]) -> Priors:
    """A prior without a value of its own is centred on the model's."""
    parameters = {}
    for name, entry in values.items():
        if isinstance(entry, Mapping) and "error" in entry:
            with at(f"the prior of {name}"):
                parameters[name] = read_prior(name, spec.parameters[name].value, entry["error"])
    first_year, process = (entries.get(key, {}) for key in ("first_year", "process"))
    return Priors(parameters, read_first_year(spec, first_year), read_process(spec, process))


def _range(problem: Problem, name: str, limits: Limits | None) -> Limits:
    """The narrower of the model's bounds and the mapping's."""
    own = find(problem.spec, "parameter or constant", name, problem.spec.parameters).bounds
    if len(problem.values[name]) > 1:
        raise InputError(f"{name} changes from year to year, and only one number can be estimated. Set it to one.")
    lows, highs = ([end for end in ends if end is not None] for ends in zip(own, limits or own, strict=True))
    low, high = max(lows, default=None), min(highs, default=None)
    checks.check_within(problem.values[name][0], low, high, f"The value of {name}, from which the search starts,")
    return low, high


def _controls(spec: Spec, entries: Mapping[str, Any]) -> tuple[dict[str, Expr], tuple[str, ...]]:
    # What every regime fixes alike, as --fix does, is a part of the model.
    first, *others = spec.regimes.values()
    policies = {
        name: policy
        for name, policy in first.fix.items()
        if name not in entries and all(name in other.fix and text(other.fix[name]) == text(policy) for other in others)
    }
    for name, entry in entries.items():
        find(spec, "control", name, spec.controls)
        if entry not in ("constant", "yearly"):
            policies[name] = settings.policy(spec, name, entry)
    in_order(policies, "The controls")
    return policies, tuple(name for name, entry in entries.items() if entry == "constant")


def _check(mapping: FitMapping) -> None:
    spec, years, used = mapping.problem.spec, mapping.years, mapping.used
    if len(years) * (len(spec.stocks) + len(spec.controls)) > MAX_UNKNOWNS:
        raise InputError(
            f"The records run from {years[0]} to {years[-1]}, and a fit takes at most {MAX_UNKNOWNS:,} stocks and "
            "controls times years. Check the years of each table, or choose fewer with years = [first, last]."
        )
    for name in mapping.estimated:
        if name not in used:
            raise InputError(
                f"estimate: {name} affects neither the stocks nor any column, so the records cannot determine it. "
                "Leave it out."
            )
