"""What is known besides the records: priors, the first year's stocks, and process errors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from harvestopt.errors import InputError
from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.entries import ERRORS, error_text, read_error, section
from harvestopt.model import checks
from harvestopt.model.checks import at, find
from harvestopt.model.expressions import leaves, text
from harvestopt.model.parse import parse_expression
from harvestopt.model.records import Expr, Spec
from harvestopt.model.symbols import variable_symbol

SHOCK_UNIT = 10
"""Under an absolute process error, a shock of 1 ± 1 moves the stock by so many standard deviations."""


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal distribution round a `centre`: of the logarithm, if the error is relative."""

    centre: Expr
    kind: Literal["relative", "absolute", "exact"]
    error: float

    @property
    def stated(self) -> str:
        """The error as a mapping writes it."""
        return error_text(self.kind, self.error)

    @property
    def words(self) -> str:
        """The centre with its error."""
        return f"{text(self.centre)}, {'' if self.kind == 'exact' else 'error '}{self.stated}"


@dataclass(frozen=True, eq=False)
class Priors:
    """Each by the name that it is about."""

    parameters: Mapping[str, Prior]
    first_year: Mapping[str, Prior]
    process: Mapping[str, Prior]
    """The centre is the stock's equation."""

    def as_columns(self, spec: Spec, years: range) -> Iterator[ObservedColumn]:
        """Each as a column that adds its own terms to χ². A process error is the record "1" of a yearly shock."""

        def column(title: str, expr: Expr, prior: Prior, value: float, dates: range = years[:1]) -> ObservedColumn:
            exprs, observed = dict.fromkeys(dates, expr), dict.fromkeys(dates, value)
            return ObservedColumn(title, text(expr), exprs, prior.kind, prior.error, observed)

        for name, prior in self.parameters.items():
            yield column(f"the prior of {name}", spec.symbols[name], prior, prior.centre)
        for name, prior in self.first_year.items():
            title, symbol = f"first_year of {name}", spec.symbols[name]
            if not leaves(prior.centre):
                yield column(title, symbol, prior, prior.centre)
            elif prior.kind == "absolute":
                yield column(title, symbol - prior.centre, prior, 0.0)
            else:
                yield column(title, symbol / prior.centre, prior, 1.0)
        for name, prior in self.process.items():
            unit = prior if prior.kind == "relative" else replace(prior, error=1 / SHOCK_UNIT)
            yield column(f"the process error of {name}", variable_symbol(shock_name(name)), unit, 1.0, years)


def shock_name(stock: str) -> str:
    """That of a stock's yearly shock in a fit. No name of a model starts so."""
    return f"_shock_{stock}"


def read_prior(name: str, value: Any, error: Any) -> Prior:
    """The prior of a parameter or a constant."""
    kind, size = read_error(error)
    if kind == "exact":
        raise InputError(f"{name} has an exact prior, and so is known. Drop the error, and leave it out of estimate.")
    if type(value) not in (int, float):
        raise InputError(f"The prior of {name} needs one number as its centre, as in {{ value = 300, error = ... }}.")
    if kind == "relative" and value <= 0:
        raise InputError(
            f"A relative error needs a value above 0, and {name} is {value:g}. Give the error as a number."
        )
    return Prior(float(value), kind, size)


def read_first_year(spec: Spec, entries: Any) -> dict[str, Prior]:
    """What is known of stocks, or of quantities such as the whole herd, at the start of the first year."""
    found = {}
    for name, entry in section(entries, "first_year").items():
        with at(f"first_year, {name}"):
            find(spec, "stock or quantity", name, {**spec.stocks, **spec.quantities})
            if not isinstance(entry, Mapping) or "is" not in section(entry, "It", ("is", "error")):
                raise InputError(f'Say what it is, as in {{ is = "K", error = "5%" }}. {ERRORS}')
            centre = entry["is"]
            centre = parse_expression(spec, centre) if isinstance(centre, str) else checks.check_number(centre, "It")
            prior = found[name] = Prior(centre, *read_error(entry.get("error")))
            if (leaves(centre) | leaves(spec.symbols[name])) & spec.controls.keys():
                raise InputError("It is about the herd before the hunt, and so cannot use a control. Map a column.")
            if name in leaves(centre, through=False):
                raise InputError(f"It uses {name} itself. Give a number, or a formula in parameters and other stocks.")
            if prior.kind == "exact" and (name not in spec.stocks or leaves(centre) & spec.stocks.keys()):
                raise InputError("Only a stock can be exact, and equal to a number or to parameters. Give it an error.")
            if prior.kind == "relative" and not leaves(centre) and centre <= 0:
                raise InputError(f"{centre:g} cannot have a relative error. Give the error as a number.")
    return found


def read_process(spec: Spec, entries: Any) -> dict[str, Prior]:
    """The yearly process errors. An exact one is none."""
    found = {}
    for name, entry in section(entries, "process").items():
        with at(f"process, {name}"):
            found[name] = Prior(find(spec, "stock", name, spec.stocks).next, *read_error(entry))
    return {name: prior for name, prior in found.items() if prior.kind != "exact"}
