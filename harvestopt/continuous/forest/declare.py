"""The calls with which a model file states one instant of a forest and its herd."""

from dataclasses import replace
from typing import Any

from harvestopt.continuous.forest.kind import ForestKind
from harvestopt.continuous.forest.records import ForestSpec, Woods, by_stand, rates_of
from harvestopt.errors import InputError
from harvestopt.model import checks
from harvestopt.model.declare import Basics, notes
from harvestopt.model.expressions import leaves
from harvestopt.model.places import short
from harvestopt.model.records import Control, Expr, Regime, Stock

_REGIMES = {"free": "every cutting time is chosen", "fixed": "one rotation length for all stands and rounds"}


class ForestDeclarations(Basics):
    """Each stand has its own copy of the stocks, and of whatever is defined by them outside a total."""

    _blank = ForestSpec(
        kind=ForestKind(),
        regimes={name: Regime(name=name, maximize=0.0, doc=doc) for name, doc in _REGIMES.items()},
        woods=Woods(),
    )
    _spec: ForestSpec

    def stock(
        self,
        name: str,
        *,
        planted: Expr,
        mature: Expr,
        shadow_price: str | None = None,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Expr:
        """Declare a state that each stand has. `change` gives its equation.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        planted : float or expression in parameters
            Its value just after a cut.
        mature : float or expression in parameters
            Its value at time 0, in a stand that has not been cut yet.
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
        planted, mature = (checks.check_constant(self._spec, e, f"A start of {name}") for e in (planted, mature))
        symbol = self._variable(name)
        about = notes(unit, doc, label)
        self._put("stocks", Stock(name=name, symbol=symbol, initial=mature, bounds=(0.0, None), price=price, **about))
        self._set(planted={**self._spec.woods.planted, name: planted})
        return symbol

    def herd(
        self,
        name: str,
        *,
        initial: Expr,
        value: Expr,
        shadow_price: str | None = None,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Expr:
        """Declare the forest's one herd. Any number of animals can be shot at once.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        initial : float or expression in parameters
            The herd at time 0, before any hunting.
        value : float or expression in parameters
            What one animal shot is worth. It is therefore also the herd's shadow price.
        shadow_price : str, optional
            The name of its shadow price. The default is ``price_<name>``.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        symbol
            A Pyomo object to write expressions with. It holds no number.
        """
        if self._spec.controls:
            raise InputError("A forest has one herd. Merge the two.")
        price = checks.check_priced_name(self._spec, name, shadow_price)
        initial, value = (checks.check_constant(self._spec, e, f"The herd {name}") for e in (initial, value))
        symbol = self._variable(name)
        self._put("controls", Control(name=name, symbol=symbol, bounds=(None, None), **notes(unit, doc, label)))
        self._set(herd=name, herd_initial=initial, herd_value=value, herd_price=price)
        return symbol

    def total(self, name: str, expr: Expr, *, unit: str = "", doc: str = "", label: str = "") -> Expr:
        """Name the sum of an expression over the stands, each weighted by its share of the area.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        expr : expression
            In one stand's stocks, and in the herd and the parameters.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        symbol
            It has one value for the whole forest, so that the herd's `change` may use it.
        """
        symbol = self.define(name, expr, unit=unit, doc=doc, label=label)
        self._set(totals=(*self._spec.woods.totals, name))
        return symbol

    def change(self, of: Expr | str, rate: Expr) -> None:
        """State the rate at which a stock changes, or the herd before any hunting.

        Parameters
        ----------
        of : symbol or str
            A stock, or the herd.
        rate : expression
            Its derivative by time, in years. The herd's may use the stands' stocks only through a `total`.
        """
        spec = self._spec
        record = checks.find(spec, "stock or herd", of, {**spec.stocks, **spec.controls})
        rate = checks.check_expression(spec, rate, f"The change in {record.name}")
        if rates_of(spec)[record.name] is not None:
            raise InputError(f"{record.name} already has a change. Give it one equation.")
        if record.name in spec.stocks:
            self._put("stocks", replace(record, next=rate))
        elif by_stand(spec, rate):
            raise InputError(f"The change in {record.name} uses a single stand's stock. Sum it with model.total.")
        else:
            self._set(growth=rate)

    def revenue(self, expr: Expr, *, unit: str = "") -> None:
        """State what a cut pays for each unit of area.

        Parameters
        ----------
        expr : expression
            In the stand's own stocks just before the cut. It may not use the herd.
        unit : str, optional
            The unit of money, for display.
        """
        expr = checks.check_expression(self._spec, expr, "The revenue")
        herd = self._spec.woods.herd
        if herd in leaves(expr):
            raise InputError(f"The revenue uses {herd}, which jumps at a cut. Use the stand's stocks.")
        self._set(revenue=expr, unit=str(unit))

    def positive(self, expr: Expr, message: str) -> None:
        """Refuse any solution in which an expression is not above 0. Unlike a rule, it binds nothing.

        Parameters
        ----------
        expr : expression
            It is tested in every stand, along the whole solution.
        message : str
            What the error says.
        """
        expr = checks.check_expression(self._spec, expr, "What must be positive")
        self._set(positive=(*self._spec.woods.positive, (expr, str(message))))

    def stand(self, first_cut: Expr, share: Expr) -> None:
        """Add a stand to those that a path has when its caller names none.

        Parameters
        ----------
        first_cut : float or expression in parameters
            The time of its prescribed first cut, in years from now.
        share : float or expression in parameters
            Its share of the area. The stands' shares add up to 1.
        """
        pair = tuple(checks.check_constant(self._spec, e, "A stand's first cut or share") for e in (first_cut, share))
        self._set(stands=(*self._spec.woods.stands, pair))

    def _set(self, **changes: Any) -> None:
        """Change some fields of the model's `Woods`."""
        self._spec = replace(self._spec, woods=replace(self._spec.woods, **changes))

    def _validate(self) -> None:
        """Raise an InputError that lists the calls which the forest still lacks."""
        spec = self._spec
        gaps = []
        if not spec.stocks:
            gaps.append('model.stock("x", planted=..., mature=...)')
        gaps += [f"model.change({name}, ...)" for name, rate in rates_of(spec).items() if name and rate is None]
        if not spec.woods.herd:
            gaps.append('model.herd("m", initial=..., value=...)')
        if spec.woods.revenue is None:
            gaps.append("model.revenue(...)")
        if gaps:
            raise InputError(f"{short(spec.file) if spec.file else spec.name}: Add {', and '.join(gaps)}.")
        super()._validate()
