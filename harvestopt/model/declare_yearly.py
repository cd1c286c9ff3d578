"""The calls with which a model file states one year: its stocks, controls, equations, rules and shocks."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from harvestopt.errors import InputError
from harvestopt.model import checks, discrete, shocks
from harvestopt.model.declare import beside_model, notes
from harvestopt.model.declare_conditions import ConditionDeclarations
from harvestopt.model.declare_records import RecordDeclarations
from harvestopt.model.declare_regimes import RegimeDeclarations
from harvestopt.model.places import here, short
from harvestopt.model.records import (
    Bounds,
    Control,
    Expr,
    Rule,
    Spec,
    Stock,
)
from harvestopt.model.rules import make_rule


class Declarations(RegimeDeclarations, ConditionDeclarations, RecordDeclarations):
    """All the calls of a yearly model file."""

    def stock(
        self,
        name: str,
        initial: Expr,
        *,
        bounds: Bounds | None = (0, None),
        shadow_price: str | None = None,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Expr:
        """Declare a state, counted at the start of the year. `next` gives its equation.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        initial : float or expression in parameters
            The stock in year 0.
        bounds : (low, high), optional
            Numbers or expressions in parameters. None is no bound. By default the stock is not negative.
        shadow_price : str, optional
            The name of its shadow price. The default is ``price_<name>``.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        symbol
            A Pyomo object to write expressions with. It holds no number.
        """
        price = checks.check_priced_name(self._spec, name, shadow_price)
        initial = checks.check_constant(self._spec, initial, f"The initial stock {name}")
        limits = checks.check_bounds(self._spec, bounds, name)
        symbol = self._variable(name)
        about = notes(unit, doc, label)
        self._put("stocks", Stock(name=name, symbol=symbol, initial=initial, bounds=limits, price=price, **about))
        return symbol

    def control(
        self,
        name: str,
        bounds: Bounds | None = (0, 1),
        *,
        options: Sequence[float] | None = None,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Expr:
        """Declare a yearly decision: a rate, a count or an effort.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        bounds : (low, high), optional
            Numbers or expressions in parameters. None is no bound. The default suits a share. Nothing keeps a count
            below its stock unless a `rule` does.
        options : list of float, optional
            In place of `bounds`, the only numbers that it can take, as ``[0, 1]`` for a season that is closed or open.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        symbol
            A Pyomo object to write expressions with. It holds no number.
        """
        checks.check_new_names(self._spec, name)
        limits = checks.check_bounds(self._spec, bounds, name)
        numbers: tuple[float, ...] = ()
        if options is not None:
            if limits != (0, 1):
                raise InputError(f"{name} has both bounds and options. Drop the bounds, which the options give.")
            numbers = discrete.checked_options(self._spec, name, options)
            limits = numbers[0], numbers[-1]
        symbol = self._variable(name)
        about = notes(unit, doc, label)
        self._put("controls", Control(name=name, symbol=symbol, bounds=limits, options=numbers, **about))
        return symbol

    def state(
        self,
        name: str,
        levels: Sequence[str],
        *,
        transition: Any,
        initial: str | None = None,
        doc: str = "",
        label: str = "",
    ) -> discrete.StateSymbol:
        """Declare a state, such as the climate or the season. It is seen before the year's controls are chosen.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        levels : list of str
            Its levels, each a Python identifier.
        transition : list of lists
            The chances of next year's level, with a row for each present level. They may be formulas in parameters,
            stocks, controls and other states.
        initial : str, optional
            The level in year 0. The default is the first.
        doc, label : str, optional
            Its meaning and a short name, for display.

        Returns
        -------
        state
            ``state.pick(good=0.8, bad=0.1)`` is a value by level, and ``state.bad`` is 1 at that level and otherwise 0.
        """
        self._spec = discrete.with_state(self._spec, name, levels, transition, initial, notes("", doc, label))
        return discrete.StateSymbol(name, {each: self[f"{name}.{each}"] for each in self._spec.states[name].levels})

    def event(self, name: str, chance: Expr, *, doc: str = "", label: str = "") -> Expr:
        """Declare an event, such as a fire. It is 1 or 0, and is drawn each year after the controls are chosen.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        chance : float or expression
            The chance that it happens. It may be a formula in parameters, stocks, controls and states.
        doc, label : str, optional
            Its meaning and a short name, for display.

        Returns
        -------
        symbol
            A Pyomo object to write expressions with. It holds no number.
        """
        self._spec = discrete.with_event(self._spec, name, chance, notes("", doc, label))
        return self[name]

    def next(self, stock: Expr | str, expr: Expr) -> None:
        """State next year's stock. Each stock needs one such equation.

        Parameters
        ----------
        stock : symbol or str
            The stock.
        expr : expression
            In this year's stocks, controls, quantities and parameters.
        """
        self._equation(stock, expr, is_continuous=False)

    def _equation(self, stock: Expr | str, expr: Expr, *, is_continuous: bool) -> None:
        """Give a `stock` its equation, which is next year's stock or, if it `is_continuous`, its rate of change."""
        spec = self._spec
        record = checks.find(spec, "stock", stock, spec.stocks)
        if record.next is not None:
            kind = "change" if spec.is_continuous else "next"
            raise InputError(f"The stock {record.name} already has a {kind}. Give each stock one equation.")
        others = (each for name, each in spec.stocks.items() if name not in spec.states)
        if is_continuous != spec.is_continuous and any(each.next is not None for each in others):
            raise InputError(
                "The model has both next and change. Time is yearly or continuous: use one for all stocks."
            )
        what = f"The change in {record.name}" if is_continuous else f"Next year's {record.name}"
        self._spec = replace(spec, is_continuous=is_continuous)
        self._put("stocks", replace(record, next=checks.check_expression(spec, expr, what)))

    def rule(
        self,
        name: str,
        relation: Any,
        *,
        years: Any = None,
        shadow_price: str | None = None,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Rule:
        """Require a relation. Its shadow price is the gain from loosening it by one unit.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        relation : expression
            With one of ``<=``, ``>=`` and ``==``, and at least one stock or control, as in ``H <= 600``.
        years : int, (first, last) or "end", optional
            One year; a span with both ends included, where None leaves an end open; or the final stocks. The default is
            every year. Only a rule with no last year binds a steady state.
        shadow_price : str, optional
            The name of its shadow price. The default is ``price_<name>``.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        Rule
            For a regime's `rules`, for `price` and for `without`. Its name serves as well.
        """
        rule = make_rule(self._spec, name, relation, years, shadow_price, **notes(unit, doc, label))
        self._put("rules", rule)
        return rule

    def shock(self, parameter: Expr | str, distribution: str, sd: Expr) -> None:
        """Draw a parameter anew each year, after that year's controls are chosen. Its value is the mean.

        Parameters
        ----------
        parameter : symbol or str
            A parameter that has no shock yet. Parameters that are formulas in it follow each draw.
        distribution : {"normal", "lognormal", "uniform", "gamma", "beta"}
            A beta distribution spans the parameter's bounds if it has both, and otherwise 0 to 1.
        sd : float or expression in parameters
            The standard deviation of the parameter itself.
        """
        self._add_shock(shocks.with_shock(self._spec, parameter, distribution, sd, here()))

    def shocks(self, table: Any) -> None:
        """Draw parameters together each year, from a table of joint outcomes such as past winters.

        Parameters
        ----------
        table : str, path, dict or DataFrame
            A column for each parameter, and a row for each outcome. The rows are equally likely, unless there is a
            column ``probability``. Each parameter takes its mean as its value. A file is relative to the model file.
        """
        if isinstance(table, str | Path):
            file = beside_model(table)
            spec = shocks.with_joint_shock(self._spec, short(file))
            self._add_shock(replace(spec, tables={**spec.tables, str(table): file}))
        else:
            self._add_shock(shocks.with_joint_shock(self._spec, table))

    def _add_shock(self, spec: Spec) -> None:
        """Adopt a `spec` that has one more shock. Unlike a later setting, a declaration may not replace a shock."""
        for name in spec.shocks[-1].names:
            if name in shocks.shocked(self._spec):
                raise InputError(f"The parameter {name} already has a shock. Give each parameter one.")
        self._spec = spec
