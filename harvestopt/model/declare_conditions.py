"""The calls with which an author states first-order conditions of their own, for `check` to test."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model import checks, symbols
from harvestopt.model.declare import Basics
from harvestopt.model.places import here
from harvestopt.model.records import (
    Condition,
    Expr,
    Regime,
    Rule,
)


class ConditionDeclarations(Basics):
    """Conditions, and the symbols that only they may use."""

    def price(self, name: Expr | Rule | str) -> Expr:
        """Give a shadow price, to write a `condition` with.

        Parameters
        ----------
        name : str, symbol or Rule
            The price's own name, or the stock or rule that it prices.

        Returns
        -------
        symbol
            This year's price, in current value. ``.next`` of a stock's price is next year's. The price of a rule that
            the regime lacks is 0.
        """
        priced = self._spec.priced
        if not isinstance(name, str):
            name = getattr(name, "local_name", getattr(name, "name", repr(name)))
        for record in priced:
            if name in (record.price, record.name):
                symbol = symbols.condition_symbol(record.price)
                if record.name in self._spec.stocks:
                    symbol.following = symbols.condition_symbol(f"{record.price}'")
                return symbol
        raise InputError(unknown("shadow price", name, [record.price for record in priced]))

    @property
    def rho(self) -> Expr:
        """The discount factor 1/(1 + δ), for conditions."""
        return symbols.condition_symbol(symbols.RHO)

    def derivative(self, quantity: Expr | str, variable: Expr | str) -> Expr:
        """Give a partial derivative, to write a `condition` with.

        Parameters
        ----------
        quantity : symbol or str
            A quantity from `define`.
        variable : symbol or str
            The stock or control to differentiate by.

        Returns
        -------
        symbol
            It has a meaning only in a condition.
        """
        above = checks.find(self._spec, "quantity", quantity, self._spec.quantities)
        below = checks.find(self._spec, "stock or control", variable, self._spec.variables)
        return symbols.condition_symbol(f"∂{above.name}/∂{below.name}")

    def condition(
        self, label: str, of: Expr | str, expr: Expr, *, regimes: Iterable[Regime | str] | str | None = None
    ) -> None:
        """State a first-order condition of your own, which `check` holds against the solution and the derived one.

        Parameters
        ----------
        label : str
            What the check calls it, such as ``"(11)"``.
        of : symbol or str
            A control, a stock or a stock's price.
        expr : expression
            For a control h, ∂L/∂h, which may be divided by ρ or by one stock or quantity. For a stock, what its price
            equals. Write it with `price`, `rho` and `derivative`. In continuous time it is ∂H/∂h for a control, and for
            a stock the rate of change of its price.
        regimes : str, Regime or list of them, optional
            Where it holds. The default is every regime.
        """
        spec = self._spec
        if not isinstance(label, str) or not label.strip():
            raise InputError('A condition starts with its label, as in model.condition("(11)", h, ...).')
        if isinstance(of, symbols.ConditionSymbol):
            of = of.local_name
        if isinstance(of, str):
            of = {stock.price: stock.name for stock in spec.stocks.values()}.get(of, of)
        variable = checks.find(spec, "stock, stock's price or control", of, spec.variables)
        names = None
        if regimes is not None:
            listed: Any = regimes
            if isinstance(regimes, str) or not isinstance(regimes, Iterable):
                listed = [regimes]
            names = tuple(getattr(regime, "name", regime) for regime in listed)
        expr = checks.check_expression(spec, expr, f"The condition {label}", condition=True)
        condition = Condition(name=label, of=variable.name, expr=expr, regimes=names, place=here())
        self._spec = replace(spec, conditions=(*spec.conditions, condition))
