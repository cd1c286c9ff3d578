"""The calls with which a model file states one year."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

from harvestopt.errors import InputError, unknown
from harvestopt.model import checks, shocks, symbols
from harvestopt.model.parameter_table import Namespace, declare_table
from harvestopt.model.places import caller, here, short
from harvestopt.model.problem import resolve
from harvestopt.model.records import (
    MAX_VARIABLES,
    Bounds,
    Condition,
    Control,
    Declared,
    Expr,
    Parameter,
    Player,
    Quantity,
    Regime,
    Rule,
    Spec,
    Stock,
)
from harvestopt.model.rules import make_rule
from harvestopt.model.settings import policy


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
        file = _beside_model(path)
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
        self._spec = replace(self._spec, published=(str(path), _beside_model(path)))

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
        rate : float or expression in parameters
            Not negative, and the same in all years. 4 % is ``0.04``.
        """
        rate = checks.check_constant(self._spec, rate, "The discount rate")
        if isinstance(rate, float):
            checks.check_within(rate, 0, None, "The discount rate")
        self._spec = replace(self._spec, discount=rate)

    def _variable(self, name: str) -> Expr:
        if len(self._spec.stocks) + len(self._spec.controls) >= MAX_VARIABLES:
            raise InputError(
                f"A model may have at most {MAX_VARIABLES:,} stocks and controls. Merge some of the stages."
            )
        return symbols.variable_symbol(name)

    def _put(self, group: str, record: Declared) -> None:
        changes: dict[str, Any] = {group: {**getattr(self._spec, group), record.name: record}}
        self._spec = replace(self._spec, **changes)

    def _validate(self) -> None:
        resolve(self._spec)


class Declarations(Basics):
    """The calls that state one year."""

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
        price = f"price_{name}" if shadow_price is None else shadow_price
        checks.check_new_names(self._spec, name, price)
        initial = checks.check_constant(self._spec, initial, f"The initial stock {name}")
        limits = checks.check_bounds(self._spec, bounds, name)
        symbol = self._variable(name)
        about = notes(unit, doc, label)
        self._put("stocks", Stock(name=name, symbol=symbol, initial=initial, bounds=limits, price=price, **about))
        return symbol

    def control(
        self, name: str, bounds: Bounds | None = (0, 1), *, unit: str = "", doc: str = "", label: str = ""
    ) -> Expr:
        """Declare a yearly decision: a rate, a count or an effort.

        Parameters
        ----------
        name : str
            A Python identifier that the model does not use yet.
        bounds : (low, high), optional
            Numbers or expressions in parameters. None is no bound. The default suits a share. Nothing keeps a count
            below its stock unless a `rule` does.
        unit, doc, label : str, optional
            Its unit, its meaning and a short name, for display. Nothing is converted.

        Returns
        -------
        symbol
            A Pyomo object to write expressions with. It holds no number.
        """
        checks.check_new_names(self._spec, name)
        limits = checks.check_bounds(self._spec, bounds, name)
        symbol = self._variable(name)
        self._put("controls", Control(name=name, symbol=symbol, bounds=limits, **notes(unit, doc, label)))
        return symbol

    def next(self, stock: Expr | str, expr: Expr) -> None:
        """State next year's stock. Each stock needs one such equation.

        Parameters
        ----------
        stock : symbol or str
            The stock.
        expr : expression
            In this year's stocks, controls, quantities and parameters.
        """
        record = checks.find(self._spec, "stock", stock, self._spec.stocks)
        if record.next is not None:
            raise InputError(f"The stock {record.name} already has a next. Give each stock one equation.")
        expr = checks.check_expression(self._spec, expr, f"Next year's {record.name}")
        self._put("stocks", replace(record, next=expr))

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
        file = _beside_model(table) if isinstance(table, str | Path) else None
        self._add_shock(shocks.with_joint_shock(self._spec, short(file) if file else table))
        if file:
            self._spec = replace(self._spec, tables={**self._spec.tables, str(table): file})

    def _add_shock(self, spec: Spec) -> None:
        for name in spec.shocks[-1].names:
            if name in shocks.shocked(self._spec):
                raise InputError(f"The parameter {name} already has a shock. Give each parameter one.")
        self._spec = spec

    def player(
        self,
        name: str,
        controls: Iterable[Expr | str],
        maximize: Expr,
        *,
        rules: Iterable[Rule | str] | None = None,
        doc: str = "",
        label: str = "",
    ) -> Player:
        """Declare one of several decision makers, for the `players` of a `regime`.

        Parameters
        ----------
        name : str
            A Python identifier that no other player has. Their price of a stock is called ``PRICE.NAME``.
        controls : list of symbol or str
            Those that this player chooses.
        maximize : expression
            The player's gain in one year.
        rules : list of Rule or str, optional
            Those that the player must obey. The default is all, but those that limit only other players' controls.
        doc, label : str, optional
            The player's meaning and a short name, for display.

        Returns
        -------
        Player
            For a regime's `players`. Its name serves as well.
        """
        spec = self._spec
        checks.check_identifier(name)
        if name in spec.players:
            raise InputError(f"The player {name} is already declared ({spec.players[name].place}). Rename one.")
        if name in ("given", "gap", "low", "high", "final"):
            raise InputError(f"The name {name!r} is reserved for harvestopt's own use. Choose another.")
        if not (owned := self._names("control", () if controls is None else controls, spec.controls)):
            raise InputError(
                f"The player {name} has no control, and so nothing to decide. Give it one, as in controls=[h]."
            )
        player = Player(
            name=name,
            controls=owned,
            maximize=checks.check_expression(spec, maximize, f"The gain of {name}"),
            rules=None if rules is None else self._names("rule", rules, spec.rules),
            **notes("", doc, label),
        )
        self._put("players", player)
        return player

    def _players(self, regime: str, players: Any, strategies: Any, maximize: Expr, salvage: Expr) -> tuple[Player, ...]:
        """Those of a regime, which has either them or a gain."""
        names = () if players is None else self._names("player", players, self._spec.players)
        if (maximize is None) == (not names):
            raise InputError(
                f"The regime {regime} needs either maximize, one year's gain, or players. Give one of the two."
            )
        if strategies not in ("open_loop", "feedback"):
            raise InputError(unknown("kind of strategies", strategies, ["open_loop", "feedback"]))
        if not names and strategies == "feedback":
            raise InputError(f"The regime {regime} has no players, and so no strategies. Leave that out.")
        if names and salvage is not None:
            raise InputError(
                f"The game {regime} cannot have a salvage value, since it would be no player's. Leave it out."
            )
        return tuple(checks.find(self._spec, "player", name, self._spec.players) for name in names)

    def regime(
        self,
        name: str,
        maximize: Expr | None = None,
        *,
        players: Iterable[Player | str] | None = None,
        strategies: Literal["open_loop", "feedback"] = "open_loop",
        rules: Iterable[Rule | str] | None = None,
        fix: Mapping[str, Expr] | None = None,
        given: Iterable[Expr | str] = (),
        salvage: Expr | None = None,
        compare: bool = True,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Regime:
        """Say whose yearly gain counts, under which rules and fixed policies. The first regime is the default.

        Parameters
        ----------
        name : str
            A Python identifier that no other regime has.
        maximize : expression
            One year's gain.
        players : list of Player or str, optional
            In place of `maximize`: the regime is a game, and its solution a Nash equilibrium.
        strategies : {"open_loop", "feedback"}
            The players commit to their controls for all years; or each year's controls depend on that year's stocks.
        rules : list of Rule or str, optional
            The rules that apply. The default is all of them, and ``[]`` is none.
        fix : dict, optional
            For a control's name, a number or an expression that replaces the choice, as in ``{"h": 0.2}``.
        given : list of symbol or str, optional
            Quantities that the decision maker takes as given. The solution is then an equilibrium.
        salvage : expression, optional
            The worth of the final stocks under ``end="free"``. It may not depend on a control.
        compare : bool
            Whether `compare` shows the regime without being asked.
        unit, doc, label : str, optional
            The unit of the gain, the regime's meaning and a short name, for display.

        Returns
        -------
        Regime
            For the `regimes` of a `condition`. Its name serves as well.
        """
        spec = self._spec
        checks.check_identifier(name)
        if name in spec.regimes:
            raise InputError(f"The regime {name} is already declared ({spec.regimes[name].place}). Rename one.")
        if not isinstance(fix, Mapping | None):
            raise InputError('fix must map names of controls to policies, as in fix={"h": 0.2}.')
        if salvage is not None:
            salvage = checks.check_expression(spec, salvage, f"The salvage value of {name}")
            checks.check_final(spec, salvage, f"The salvage value of {name}")
        taking_part = self._players(name, players, strategies, maximize, salvage)
        obeyed = [rule for player in taking_part for rule in player.rules or ()]
        gain = sum(player.maximize for player in taking_part) if taking_part else maximize
        regime = Regime(
            name=name,
            maximize=checks.check_expression(spec, gain, f"The gain of {name}"),
            players=taking_part,
            strategies=strategies,
            rules=None if rules is None else tuple(dict.fromkeys([*self._names("rule", rules, spec.rules), *obeyed])),
            fix={control: policy(spec, control, value) for control, value in (fix or {}).items()},
            given=self._names("quantity", given, spec.quantities),
            salvage=salvage,
            compare=bool(compare),
            **notes(unit, doc, label),
        )
        self._put("regimes", regime)
        return regime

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
        key = name if isinstance(name, str) else getattr(name, "local_name", getattr(name, "name", repr(name)))
        record = next((record for record in priced if key in (record.price, record.name)), None)
        if record is None:
            raise InputError(unknown("shadow price", key, [record.price for record in priced]))
        symbol = symbols.condition_symbol(record.price)
        symbol.following = symbols.condition_symbol(f"{record.price}'") if record.name in self._spec.stocks else None
        return symbol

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
        below = checks.find(self._spec, "stock or control", variable, {**self._spec.stocks, **self._spec.controls})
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
            equals. Write it with `price`, `rho` and `derivative`.
        regimes : str, Regime or list of them, optional
            Where it holds. The default is every regime.
        """
        spec = self._spec
        if not isinstance(label, str) or not label.strip():
            raise InputError('A condition starts with its label, as in model.condition("(11)", h, ...).')
        key = of.local_name if isinstance(of, symbols.ConditionSymbol) else of
        if isinstance(key, str):
            key = next((stock.name for stock in spec.stocks.values() if stock.price == key), key)
        variable = checks.find(spec, "stock, stock's price or control", key, {**spec.stocks, **spec.controls})
        listed: Any = regimes if isinstance(regimes, Iterable) and not isinstance(regimes, str) else [regimes]
        names = None if regimes is None else tuple(getattr(regime, "name", regime) for regime in listed)
        expr = checks.check_expression(spec, expr, f"The condition {label}", condition=True)
        condition = Condition(name=label, of=variable.name, expr=expr, regimes=names, place=here())
        self._spec = replace(spec, conditions=(*spec.conditions, condition))

    def _names(self, kind: str, items: Any, records: Mapping[str, Declared]) -> tuple[str, ...]:
        """Names given as text may be declared later, so they are looked up when the model is whole."""
        # A scalar Pyomo symbol is iterable too.
        if isinstance(items, str) or hasattr(items, "name") or not isinstance(items, Iterable):
            items = [items]
        names = (i if isinstance(i, str) else checks.find(self._spec, kind, i, records).name for i in items)
        return tuple(dict.fromkeys(names))


def notes(unit: str, doc: str, label: str) -> dict[str, Any]:
    texts = {"unit": unit, "doc": doc, "label": label}
    for key, note in texts.items():
        if not isinstance(note, str):
            raise InputError(f"{key} must be text, not {note!r}. Put it in quotes.")
    return {**texts, "place": here()}


def _beside_model(path: str | Path) -> Path:
    return (Path(caller().f_globals.get("__file__", "")).parent / path).resolve()
