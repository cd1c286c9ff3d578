"""The Pyomo objects that stand for a model's names. They belong to no block and hold no number."""

from typing import Any, NoReturn

from pyomo.core.base.expression import ScalarExpression
from pyomo.core.base.param import ScalarParam
from pyomo.core.base.var import ScalarVar

from harvestopt.errors import InputError
from harvestopt.model.records import Expr

RHO = "(ρ)"
"""The name of the discount factor's symbol, which no name in a model can clash with."""


class ParameterSymbol(ScalarParam):
    """A parameter, whose number can be neither read nor set through Pyomo."""

    def __call__(self, exception: Any = True) -> None:
        if exception:
            raise InputError(
                f"The number of the parameter {self.name} cannot be read here: it would be frozen, and "
                f"setting {self.name} later would change nothing. Use {self.name} itself, without value()."
            )

    def set_value(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"The parameter {self.name} cannot be assigned to. Change it where it is declared, "
            f"or use with_parameters({self.name}=...)."
        )


class QuantitySymbol(ScalarExpression):
    """A named formula that in-place arithmetic leaves alone. In Pyomo, `total = meat; total -= cost` redefines meat."""

    __iadd__ = ScalarExpression.__add__
    __isub__ = ScalarExpression.__sub__
    __imul__ = ScalarExpression.__mul__
    __itruediv__ = ScalarExpression.__truediv__
    __ipow__ = ScalarExpression.__pow__


class ConditionSymbol(ScalarVar):
    """A shadow price, next year's price, ρ or a derivative. Its name says which."""

    following: Expr = None

    @property
    def next(self) -> Expr:
        """Next year's price, which papers mark with a prime."""
        if self.following is None:
            raise InputError(f"{self.local_name} has no next: only a stock's price has. Use {self.local_name} itself.")
        return self.following


def parameter_symbol(name: str) -> Expr:
    """A new symbol for a parameter."""
    return _constructed(ParameterSymbol(name=name, mutable=True))


def variable_symbol(name: str) -> Expr:
    """A new symbol for a stock or a control."""
    return _constructed(ScalarVar(name=name))


def condition_symbol(name: str) -> Expr:
    """A new symbol that only an author's condition may use."""
    return _constructed(ConditionSymbol(name=name))


def quantity_symbol(name: str, definition: Expr) -> Expr:
    """A new symbol for a quantity with this `definition`."""
    symbol = _constructed(QuantitySymbol(name=name))
    symbol.set_value(definition)
    return symbol


def _constructed(symbol: Expr) -> Expr:
    symbol.construct()
    return symbol
