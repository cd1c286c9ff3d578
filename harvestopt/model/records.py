"""What a model says, as frozen records.

Copies of a model share their Pyomo symbols. A symbol holds no value: the numbers are in the records.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias

from harvestopt.errors import InputError, unknown
from harvestopt.model.discounting import Discounting
from harvestopt.model.protocol import ModelKind

Expr: TypeAlias = Any
"""A number, or a Pyomo expression in the model's symbols."""
Bounds: TypeAlias = tuple[Expr | None, Expr | None]
Years: TypeAlias = tuple[int, int | None] | Literal["end"]

MAX_YEARS = 10_000
MAX_VARIABLES = 4_000
"""The most stocks and controls together."""
MAX_CELLS = 1_000_000
"""The most stocks and controls, times years."""
OWN_BLOCK = "harvestopt"
"""The block of a ConcreteModel that holds whatever has no name in the model file."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Declared:
    """What every declaration has."""

    name: str
    unit: str = ""
    doc: str = ""
    label: str = ""
    place: str = ""
    """Where it was declared, as `file:line`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter(Declared):
    """A number that users can change."""

    symbol: Expr
    value: float | tuple[float, ...] | Expr
    """A number, numbers by year, or an expression in other parameters."""
    source: str = ""
    bounds: tuple[float | None, float | None] = (None, None)

    @property
    def is_formula(self) -> bool:
        """Whether its value is an expression in other parameters."""
        return not isinstance(self.value, int | float | tuple)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stock(Declared):
    """A state variable, counted at the start of the year."""

    symbol: Expr
    initial: Expr
    bounds: Bounds
    price: str
    """The name of its shadow price."""
    next: Expr | None = None
    """Next year's stock, once it is declared."""


@dataclass(frozen=True, eq=False, kw_only=True)
class State(Stock):
    """A stock that is at one of some `levels`. Its value is that level's number, from 1."""

    levels: tuple[str, ...]
    transition: tuple[tuple[Expr, ...], ...]
    """The chance of each move, with a row for each level that it is from."""
    successors: tuple[tuple[int, ...], ...]
    """For each level, the places among the levels of those that can follow it. Staying comes first."""

    def level(self, number: float) -> str:
        """The level with this `number`."""
        return self.levels[round(number) - 1]

    def number(self, level: object) -> float:
        """The number of a `level`."""
        if not isinstance(level, str) or level not in self.levels:
            raise InputError(f"{self.name}: {unknown('level', level, self.levels)}")
        return self.levels.index(level) + 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Draw(Declared):
    """A parameter that takes the values 0, 1, … with some `chances`, after the controls are chosen."""

    of: str
    """The event that it is, or the state that it moves."""
    chances: tuple[Expr, ...]


@dataclass(frozen=True)
class StockEstimate:
    """What a fit says of an initial stock, beside its value."""

    low: float | None
    """The low end of its interval."""
    year: int | None
    """The year at whose start it holds."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Control(Declared):
    """A yearly decision."""

    symbol: Expr
    bounds: Bounds
    options: tuple[float, ...] = ()
    """The only numbers that it can take, in rising order, if there are such."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantity(Declared):
    """A named formula, which is reported."""

    symbol: Expr
    """A named Pyomo Expression; `symbol.expr` is the definition."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule(Declared):
    """A constraint: `left`, `sense`, `right`. Its shadow price has the name `price`."""

    left: Expr
    sense: Literal["<=", ">=", "=="]
    right: Expr
    price: str
    years: Years = (0, None)
    """The first and the last year in which it holds, where None is no end; or "end", for the final stocks."""
    added: bool = False
    """Whether a caller added it to the finished model."""

    @property
    def excess(self) -> Expr:
        """The c of c ≤ 0 or c = 0. The rule's price is the gain from allowing c one unit more."""
        if self.sense == ">=":
            return self.right - self.left
        return self.left - self.right

    @property
    def lasting(self) -> bool:
        """Whether it never ends, and so binds a steady state."""
        return self.years != "end" and self.years[1] is None

    def holds_in(self, year: int) -> bool:
        """Whether it binds in a `year`, counted from 0."""
        if self.years == "end":
            return False
        first, last = self.years
        return first <= year and (last is None or year <= last)


@dataclass(frozen=True, eq=False, kw_only=True)
class Player(Declared):
    """One of a game's decision makers, with the names of their controls and rules."""

    controls: tuple[str, ...]
    maximize: Expr
    rules: tuple[str, ...] | None = None
    """None stands for the regime's rules, but those that limit only other players' controls."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Regime(Declared):
    """Whose yearly gain counts, and on what terms. `Model.regime` explains the fields."""

    maximize: Expr
    """In a game, the sum of the players' gains."""
    rules: tuple[str, ...] | None = None
    """None stands for every rule of the model."""
    fix: Mapping[str, Expr] = field(default_factory=dict)
    given: tuple[str, ...] = ()
    salvage: Expr | None = None
    compare: bool = True
    players: tuple[Player, ...] = ()
    strategies: Literal["open_loop", "feedback"] = "open_loop"

    @property
    def is_feedback_game(self) -> bool:
        """Whether it has feedback strategies and several players. For one player, they give the open-loop answer."""
        return len(self.players) > 1 and self.strategies == "feedback"


@dataclass(frozen=True, eq=False, kw_only=True)
class Condition(Declared):
    """A hand-derived condition. Its name is its label."""

    of: str
    expr: Expr
    """∂L/∂h for a control; for a stock, what its price equals."""
    regimes: tuple[str, ...] | None = None
    """None stands for every regime."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Shock(Declared):
    """A distribution whose mean is a parameter's value. Its name is that parameter's."""

    distribution: str
    sd: Expr

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that are drawn."""
        return (self.name,)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointShock(Declared):
    """A table of joint outcomes. Its name is that of the table."""

    outcomes: Mapping[str, tuple[float, ...]]
    probabilities: tuple[float, ...]
    replaced: Mapping[str, Any]
    """The values that the parameters had before they were set to their means."""

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that are drawn."""
        return tuple(self.outcomes)

    def mean(self, name: str) -> float:
        """A parameter's expected value. It is clipped to the range of its outcomes, which rounding could leave."""
        outcomes = self.outcomes[name]
        mean = math.fsum(p * value for p, value in zip(self.probabilities, outcomes, strict=True))
        return min(max(mean, min(outcomes)), max(outcomes))

    def has_mean(self, name: str, value: Any) -> bool:
        """Whether a `value` is the mean of the parameter of this `name`, but for rounding."""
        return isinstance(value, float) and math.isclose(value, self.mean(name), rel_tol=1e-12, abs_tol=1e-15)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally(Declared):
    """A usual column of records, and the pattern of its `headers`."""

    headers: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure(Tally):
    """A usual column of records that measures a formula. `Model.measure` explains the fields."""

    expr: Expr
    error: Any
    factor: str
    ratio: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Spec:
    """A whole model. Each mapping is by name, in the order of declaration."""

    kind: ModelKind
    name: str = "model"
    doc: str = ""
    file: Path | None = None
    origin: str = ""
    """The name of the bundled model that this one is, or began as a copy of."""
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    stocks: Mapping[str, Stock] = field(default_factory=dict)
    controls: Mapping[str, Control] = field(default_factory=dict)
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    rules: Mapping[str, Rule] = field(default_factory=dict)
    regimes: Mapping[str, Regime] = field(default_factory=dict)
    players: Mapping[str, Player] = field(default_factory=dict)
    conditions: tuple[Condition, ...] = ()
    discount: Expr = 0.0
    shocks: tuple[Shock | JointShock, ...] = ()
    """The shocks are independent of each other, and no parameter has two."""
    draws: Mapping[str, Draw] = field(default_factory=dict)
    """The events, and the moves of the states that are not certain."""
    settings: frozenset[str] = frozenset()
    """The parameters that the user has set, which a table of outcomes may not overrule."""
    guesses: frozenset[str] = frozenset()
    """The parameters and initial stocks that come from a fit whose data could not determine them."""
    estimates: Mapping[str, StockEstimate] = field(default_factory=dict)
    """The interval and the year of each initial stock that comes from a fit."""
    tables: Mapping[str, Path] = field(default_factory=dict)
    """The tables of parameters and outcomes, by their paths as the model file writes them."""
    published: tuple[str, Path] | None = None
    """The table of published figures: its path as the model file writes it, and its file."""
    measures: Mapping[str, Measure] = field(default_factory=dict)
    tallies: Mapping[str, Tally] = field(default_factory=dict)
    """The columns, such as effort, that measure nothing alone. A measure can be the ratio of two."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """The keys that a mapping need not give."""
    is_continuous: bool = False
    """Whether each stock's `next` is its rate of change in continuous time."""
    time: str = ""
    """The name of the parameter that stands for the time in such a model."""

    @property
    def states(self) -> dict[str, State]:
        """The stocks that are states."""
        return {name: stock for name, stock in self.stocks.items() if isinstance(stock, State)}

    @property
    def priced(self) -> list[Stock | Rule]:
        """The stocks and the rules, each of which has a shadow price."""
        return [*self.stocks.values(), *self.rules.values()]

    @property
    def variables(self) -> dict[str, Stock | Control]:
        """The stocks and the controls."""
        return {**self.stocks, **self.controls}

    @property
    def equations(self) -> list[Expr]:
        """The formula of each of next year's stocks."""
        return [stock.next for stock in self.stocks.values()]

    @property
    def symbols(self) -> dict[str, Expr]:
        """The symbol of each parameter, stock, control and quantity."""
        named: dict[str, Any] = {**self.parameters, **self.variables, **self.quantities}
        return {name: record.symbol for name, record in named.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        """Each part is pickled before its users, so that deep expressions do not overflow the stack."""
        from harvestopt.model.traversal import parts_first

        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return _unpickled, (type(self), parts_first(own))


def _unpickled(kind: type[Spec], parts: list[Any]) -> Spec:
    return kind(**parts[-1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """One regime of a checked model, with every number resolved."""

    spec: Spec
    regime: Regime
    rules: tuple[Rule, ...]
    values: Mapping[str, tuple[float, ...]]
    """Each parameter by year. The last value holds for ever; a constant has one."""
    initial: Mapping[str, float]
    delta: float
    """The discount rate of the long run."""
    early_rates: tuple[float, ...] = ()
    """The discount rates of the years before `delta` holds. Year t's rate discounts year t + 1 to year t."""
    game: "Problem | None" = None
    """The open-loop game that this problem stands for."""
    copies: Mapping[str, str | None] = field(default_factory=dict)
    """The helper variables of such a game, which are not reported, each with the name that it equals; None for 0."""

    @property
    def has_rivals(self) -> bool:
        """Whether it stands for a game of several players."""
        return bool(self.game and len(self.game.regime.players) > 1)

    @property
    def rho(self) -> float:
        """The yearly discount factor of the long run. Whatever may concern an earlier year must use `discounting`."""
        return 1 / (1 + self.delta)

    @cached_property
    def discounting(self) -> Discounting:
        """The discount factors of all years."""
        return Discounting(self.rho, tuple(1 / (1 + rate) for rate in self.early_rates))

    @property
    def stated_rate(self) -> float | list[float]:
        """The discount rate as JSON holds it: one number, or a list by year whose last holds for ever."""
        return [*self.early_rates, self.delta] if self.early_rates else self.delta

    def rates(self, years: int) -> tuple[float, ...]:
        """The discount rate of each of the first `years`."""
        return (*self.early_rates, *[self.delta] * years)[:years]

    @property
    def title(self) -> str:
        """The model and the regime, as a message names them."""
        return f"{self.spec.name}, regime {self.regime.name}"

    def years_until(self, factor: float) -> float:
        """The whole years in which the long run's rate discounts by a `factor`. It is infinite if that rate is 0."""
        return math.ceil(-math.log(factor) / math.log1p(self.delta)) if self.delta > 1e-9 else math.inf

    @property
    def choices(self) -> list[str]:
        """The controls that the regime leaves free."""
        return [name for name in self.spec.controls if name not in self.regime.fix]

    @property
    def priced(self) -> list[Stock | Rule]:
        """The stocks and the regime's rules, each of which has a shadow price."""
        return [*self.spec.stocks.values(), *self.rules]

    @property
    def options(self) -> dict[str, tuple[float, ...]]:
        """The options of each of the `choices` that has any."""
        return {name: options for name in self.choices if (options := self.spec.controls[name].options)}

    @property
    def discrete(self) -> list[str]:
        """The states, the events, and the `choices` that have options."""
        return discrete_parts(self.spec, self.regime)

    @property
    def formulas(self) -> list[Expr]:
        """The formulas that a year is made of: the gain, the state equations, the rules' excess and the chances."""
        chances = (chance for draw in self.spec.draws.values() for chance in draw.chances)
        return [self.regime.maximize, *self.spec.equations, *(rule.excess for rule in self.rules), *chances]

    @property
    def final_rules(self) -> list[Rule]:
        """The rules that hold only for the final stocks."""
        return [rule for rule in self.rules if rule.years == "end"]

    @property
    def conditions(self) -> list[Condition]:
        """The author's own conditions that apply to this regime."""
        return [c for c in self.spec.conditions if c.regimes is None or self.regime.name in c.regimes]

    @property
    def parameter_years(self) -> int:
        """For how many years the parameters are listed. It is 1 if all are constant."""
        return max(map(len, self.values.values()), default=1)

    @property
    def last_change(self) -> int:
        """The first year from which the parameters, the discount rate and the rules stay the same."""
        spans = [rule.years for rule in self.rules if rule.years != "end"]
        edges = [first if last is None else last + 1 for first, last in spans]
        return max([self.parameter_years - 1, len(self.early_rates), *edges])

    def parameters_in(self, year: int | None) -> dict[str, float]:
        """The parameters in one year, or in the long run if the `year` is None."""
        if year is None:
            return {name: values[-1] for name, values in self.values.items()}
        return {name: values[min(year, len(values) - 1)] for name, values in self.values.items()}

    def starting_at(self, stocks: Iterable[float]) -> "Problem":
        """This problem with other initial `stocks`, in the model's order."""
        return replace(self, initial=dict(zip(self.initial, map(float, stocks), strict=True)))

    def __deepcopy__(self, memo: dict[int, object]) -> "Problem":
        # A cloned ConcreteModel must keep pointing at the same symbols.
        return self


def discrete_parts(spec: Spec, regime: Regime) -> list[str]:
    """The states and the events of a `spec`, and those controls with options that a `regime` leaves free."""
    options = (name for name, control in spec.controls.items() if control.options and name not in regime.fix)
    return list(dict.fromkeys([*spec.states, *(draw.of for draw in spec.draws.values()), *options]))
