"""The calls with which a model file states continuous time."""

from dataclasses import replace

from harvestopt.continuous.kind import ContinuousKind
from harvestopt.model import checks
from harvestopt.model.declare_yearly import Declarations
from harvestopt.model.records import Expr


class ContinuousDeclarations(Declarations):
    """The calls of a yearly model, and those that make it continuous."""

    @property
    def time(self) -> Expr:
        """The time in years from the start, as a symbol for the formulas of a model with `change`."""
        if not self._spec.time:
            name = checks.unused(self._spec, "time")
            self.parameter(name, 0, unit="years", doc="time")
            self._spec = replace(self._spec, time=name)
        return self[self._spec.time]

    def change(self, stock: Expr | str, rate: Expr) -> None:
        """State a stock's derivative by time, in place of `next`. The model is then in continuous time.

        All its stocks need one. A regime's gain is then a flow, and money at time t counts exp(−δt).

        Parameters
        ----------
        stock : symbol or str
            The stock.
        rate : expression
            Its change for each year, in the stocks, controls, quantities, parameters and `time`.
        """
        self._equation(stock, rate, is_continuous=True)
        self.time  # noqa: B018  (Rules and policies that are added later can then name the time.)
        self._spec = replace(self._spec, kind=ContinuousKind())
