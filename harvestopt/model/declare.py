"""The calls that every kind of model file has: parameters, quantities and the discount rate."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from harvestopt.errors import InputError, unknown
from harvestopt.model import checks, symbols
from harvestopt.model.parameter_table import Namespace, declare_table
from harvestopt.model.places import bundled_models, caller, here, short
from harvestopt.model.problem import resolve
from harvestopt.model.records import (
    MAX_VARIABLES,
    Declared,
    Expr,
    Parameter,
    Quantity,
    Spec,
)


class Basics:
    """A model in the making. Each declaration replaces the frozen record, so copies are independent."""

    _blank: ClassVar[Spec]
    """The record before any declaration. It names the kind of model."""

    def __init__(self, name: str | None = None) -> None:
        self._spec = replace(self._blank, name="model" if name is None else str(name))

    def __getitem__(self, name: str) -> Expr:
        """The symbol of a parameter, stock, control or quantity."""
        if name not in self:
            raise InputError(unknown("parameter, stock, control or quantity", name, self._spec.symbols))
        return checks.declared(self._spec, name).symbol

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and hasattr(checks.declared(self._spec, name), "symbol")

    def parameter(
        self,
        name: str,
        value: Any,
        *,
        bounds: tuple[float | None, float | None] | None = None,
        source: str = "",
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Expr:
        """Declare a number that users can change.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        value : float, sequence of float or expression
            A constant; values for the years 0, 1, …, of which the last holds for ever; or a formula in parameters,
            which follows them until this one is itself set.
        bounds : (float or None, float or None), optional
            The valid range, ends included. A value outside it is an error.
        source : str, optional
            Where the value comes from. `show` and the report list it.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        symbol
            A Pyomo object to write expressions with. It holds no number.
        """
        checks.check_new_names(self._spec, name)
        limits = checks.check_bounds(self._spec, bounds, name)
        if not all(limit is None or isinstance(limit, float) for limit in limits):
            raise InputError(f"The bounds of the parameter {name} must be plain numbers or None.")
        value = checks.check_parameter_value(self._spec, name, value, limits)
        symbol = symbols.parameter_symbol(name)
        about = notes(unit, doc, label)
        self._put("parameters", Parameter(name=name, symbol=symbol, value=value, bounds=limits, source=source, **about))
        return symbol

    def parameters(self, path: str | Path) -> Namespace:
        """Declare one parameter for each row of a table.

        Parameters
        ----------
        path : str or path
            A CSV, TSV or xlsx file, relative to the model file. It needs the columns ``name`` and ``value``, and may
            have ``unit``, ``doc``, ``label``, ``source``, ``min`` and ``max``.

        Returns
        -------
        Namespace
            The symbols, as ``p.K`` or ``p["K"]``.
        """
        file = beside_model(path)
        spec = declare_table(self._spec, short(file))
        new = {name: record.symbol for name, record in spec.parameters.items() if name not in self}
        self._spec = replace(spec, tables={**spec.tables, str(path): file})
        return Namespace(new)

    def published(self, path: str | Path) -> None:
        """Name the table of published figures that `reproduce` holds against computed ones.

        Parameters
        ----------
        path : str or path
            Relative to the model file. A model has one such table.
        """
        if self._spec.published:
            raise InputError("The model already has a table of published figures. Put them all in one table.")
        self._spec = replace(self._spec, published=(str(path), beside_model(path)))

    def copied_from(self, name: str) -> None:
        """Name the bundled model that this one began as a copy of. ``harvestopt new`` writes this call.

        Advice then says which parameters still have that model's values, and a plan warns if its prices and costs
        do not suit the size of the herd. No number depends on it.

        Parameters
        ----------
        name : str
            A bundled model's name, such as ``"moose"``.
        """
        if not isinstance(name, str) or name not in bundled_models():
            raise InputError(unknown("bundled model", name, bundled_models()))
        self._spec = replace(self._spec, origin=name)

    def define(self, name: str, expr: Expr, *, unit: str = "", doc: str = "", label: str = "") -> Expr:
        """Name a quantity, which is then reported and usable in other expressions.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        expr : expression
            Its definition, in symbols that are already declared.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        symbol
            A Pyomo object to write expressions with. It holds no number.
        """
        checks.check_new_names(self._spec, name)
        symbol = symbols.quantity_symbol(name, checks.check_expression(self._spec, expr, f"The quantity {name}"))
        self._put("quantities", Quantity(name=name, symbol=symbol, **notes(unit, doc, label)))
        return symbol

    def discount(self, rate: Expr) -> None:
        """Set the discount rate δ, which is 0 until then.

        Next year's money counts 1/(1 + δ). In a forest, money at time t counts exp(−δt).

        Parameters
        ----------
        rate : float, sequence of float or expression in parameters
            Not negative. 4 % is ``0.04``. A sequence has the rates of the years 0, 1, …, of which the last holds for
            ever, and becomes the parameter ``discount_rate``. Year t's rate discounts year t + 1 to year t.
            A forest has one rate for all time.
        """
        if np.iterable(rate) and not isinstance(rate, str | NumericValue):
            self._spec.kind.require(self._spec, "A discount rate for each year")
            name = checks.unused(self._spec, "discount_rate")
            rate = self.parameter(name, rate, bounds=(0, None), unit="1/year", doc="discount rate")
        rate = checks.check_constant(self._spec, rate, "The discount rate")
        if isinstance(rate, float):
            checks.check_within(rate, 0, None, "The discount rate")
        self._spec = replace(self._spec, discount=rate)

    def _variable(self, name: str) -> Expr:
        """The symbol for a new stock or control, if the model has room for one."""
        if len(self._spec.stocks) + len(self._spec.controls) >= MAX_VARIABLES:
            raise InputError(
                f"A model may have at most {MAX_VARIABLES:,} stocks and controls. Merge some of the stages."
            )
        return symbols.variable_symbol(name)

    def _put(self, group: str, record: Declared) -> None:
        """Add a record to one of the model's mappings, or replace the one of its name."""
        changes: dict[str, Any] = {group: {**getattr(self._spec, group), record.name: record}}
        self._spec = replace(self._spec, **changes)

    def _validate(self) -> None:
        """Raise an InputError that lists all that the finished model lacks or has wrong."""
        resolve(self._spec)


def notes(unit: str, doc: str, label: str) -> dict[str, Any]:
    """The fields that every declaration has: its three texts, checked, and its place in the user's file."""
    texts = {"unit": unit, "doc": doc, "label": label}
    for key, note in texts.items():
        if not isinstance(note, str):
            raise InputError(f"{key} must be text, not {note!r}. Put it in quotes.")
    return {**texts, "place": here()}


def beside_model(path: str | Path) -> Path:
    """The file that a `path` in the running model file leads to."""
    return (Path(caller().f_globals.get("__file__", "")).parent / path).resolve()
