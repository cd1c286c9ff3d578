"""What a mapping says is known besides the records: priors, the first year's stocks, and process errors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from harvestopt.errors import InputError
from harvestopt.fitting.columns import ObservedColumn
from harvestopt.fitting.entries import ERRORS, WEAK, Uncertainty, read_error, read_uncertainty, section, section_under
from harvestopt.model.checks import at, check_number, controls_in, find
from harvestopt.model.expressions import leaves
from harvestopt.model.parse import parse_expression
from harvestopt.model.records import Expr, Spec
from harvestopt.model.symbols import variable_symbol

SHOCK_UNIT = 10
"""Under an absolute process error, a shock that is 1 above its mean moves the stock by so many standard deviations.

Such a shock has a mean of 1, as a relative one has, so that the least-squares fit can scale both alike.
"""
_WEAK_PROCESS = Uncertainty("relative", 0.07, spread=WEAK)


@dataclass(frozen=True, eq=False)
class Prior(Uncertainty):
    """A normal distribution round a `centre`, or a lognormal one with that median if the error is relative."""

    centre: Expr


@dataclass(frozen=True, eq=False)
class Priors:
    """All of a mapping's priors, each under the name that it is about."""

    parameters: Mapping[str, Prior]
    first_year: Mapping[str, Prior]
    """The priors of stocks, or of quantities such as the whole herd, at the start of the first year."""
    process: Mapping[str, Uncertainty]
    """The yearly errors of the stocks' equations."""

    def as_columns(self, spec: Spec, years: range) -> Iterator[ObservedColumn]:
        """Each prior as a column of pseudo-records, which adds its terms to χ² as a real column does.

        A process error becomes a record of 1 for the stock's shock in each of the `years`. `spec` is the model.
        """

        def column(
            name: str, expr: Expr, stated: Uncertainty, value: float, dates: range = years[:1]
        ) -> ObservedColumn:
            exprs = dict.fromkeys(dates, expr)
            return ObservedColumn(stated.kind, stated.error, name, "", exprs, dict.fromkeys(dates, value))

        for name, prior in self.parameters.items():
            yield column(f"the prior of {name}", spec.symbols[name], prior, prior.centre)
        for name, prior in self.first_year.items():
            title = f"first_year of {name}"
            symbol = spec.symbols[name]
            if not leaves(prior.centre):
                yield column(title, symbol, prior, prior.centre)
            elif prior.kind == "absolute":
                yield column(title, symbol - prior.centre, prior, 0.0)
            else:
                yield column(title, symbol / prior.centre, prior, 1.0)
        for name, process in self.process.items():
            if process.kind == "absolute":
                process = Uncertainty("absolute", 1 / SHOCK_UNIT)
            yield column(f"the process error of {name}", variable_symbol(shock_name(name)), process, 1.0, years)


def shock_name(stock: str) -> str:
    """The name of the yearly shock to a `stock` in a fit. No name in a model starts with an underscore."""
    return f"_shock_{stock}"


def read_priors(spec: Spec, entries: Mapping[str, Any], values: Mapping[str, Any]) -> Priors:
    """Read the priors of a mapping with the keys `entries`.

    `values` has its entries for parameters and constants. The model `spec` has been given their values already.
    """
    parameters = {}
    for name, entry in values.items():
        if isinstance(entry, Mapping) and "error" in entry:
            with at(f"the prior of {name}"):
                parameters[name] = _parameter_prior(name, spec.parameters[name].value, entry["error"])
    first_year = {}
    for name, entry in section_under(entries, "first_year").items():
        with at(f"first_year, {name}"):
            first_year[name] = _first_year_prior(spec, name, entry)
    process = {}
    for name, entry in process_entries(spec, entries.get("process", {})).items():
        with at(f"process, {name}"):
            find(spec, "stock", name, spec.stocks)
            if entry not in ("exact", "none"):
                process[name] = read_uncertainty(entry, _WEAK_PROCESS)
    return Priors(parameters, first_year, process)


def process_entries(spec: Spec, given: Any) -> Mapping[str, Any]:
    """The key ``process`` by stock. If one text is `given`, it is for each stock of `spec` that has a lower bound."""
    if isinstance(given, str):
        return {name: given for name, stock in spec.stocks.items() if stock.bounds[0] is not None or given == "none"}
    return section(given, "process")


def _parameter_prior(name: str, value: Any, error: Any) -> Prior:
    """The prior of a parameter or a constant, centred on its `value`."""
    kind, size = read_error(error)
    if kind == "exact":
        raise InputError(f"{name} has an exact prior, and so is known. Drop the error, and leave it out of estimate.")
    if type(value) not in (int, float):
        raise InputError(f"The prior of {name} needs one number as its centre, as in {{ value = 300, error = ... }}.")
    if kind == "relative" and value <= 0:
        raise InputError(
            f"A relative error needs a value above 0, and {name} is {value:g}. Give the error as a number."
        )
    return Prior(kind, size, float(value))


def _first_year_prior(spec: Spec, name: str, entry: Any) -> Prior:
    """The prior of a stock or a quantity at the start of the first year."""
    symbol = find(spec, "stock or quantity", name, {**spec.stocks, **spec.quantities}).symbol
    if not isinstance(entry, Mapping) or "is" not in section(entry, "It", ("is", "error", "source")):
        raise InputError(f'Say what it is, as in {{ is = "K", error = "5%" }}. {ERRORS}')
    centre = entry["is"]
    centre = parse_expression(spec, centre) if isinstance(centre, str) else check_number(centre, "It")
    kind, size = read_error(entry.get("error"))
    if controls_in(spec, centre) or controls_in(spec, symbol):
        raise InputError("It is about the herd before the hunt, and so cannot use a control. Map a column.")
    if name in leaves(centre, through=False):
        raise InputError(f"It uses {name} itself. Give a number, or a formula in parameters and other stocks.")
    if kind == "exact" and (name not in spec.stocks or leaves(centre) & spec.stocks.keys()):
        raise InputError("Only a stock can be exact, and equal to a number or to parameters. Give it an error.")
    if kind == "relative" and not leaves(centre) and centre <= 0:
        raise InputError(f"{centre:g} cannot have a relative error. Give the error as a number.")
    return Prior(kind, size, centre)
