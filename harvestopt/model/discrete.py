"""States, events and controls with options: the parts of a model that take one of a few values.

A state is a stock whose value is the number of its level, from 1. Each level has a quantity, such as climate.bad, which
is 1 at that level and 0 at the others. An event is a parameter that is drawn as 0 or 1. A state's move is drawn in the
same way: its value m picks the m-th level that can follow the present one, where staying comes first.
"""

import math
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from pyomo.core import exp

from harvestopt.errors import InputError, unknown
from harvestopt.model import checks, symbols
from harvestopt.model.expressions import evaluate, leaves, text
from harvestopt.model.problem import without_economics
from harvestopt.model.records import Control, Declared, Draw, Expr, Parameter, Problem, Quantity, Spec, State, Stock
from harvestopt.model.shocks import following, random_parameters, with_joint_shock
from harvestopt.wording import listed

MAX_LEVELS = 64
"""The most levels of all states together, counted as their combinations."""
MAX_OPTIONS = 64
"""The most combinations of all controls' options."""
MAX_OUTCOMES = 256
"""The most combinations of events and moves in one year."""
ROUNDED = 1e-3
"""Chances that were rounded, as three times 0.3333, may miss 1 by this much."""
_COMMANDS = "Use policy, risk, steady, path, compare, sweep, simulate, check or explain."


class StateSymbol:
    """What `Model.state` gives. Each level is an attribute, which is 1 at that level and otherwise 0."""

    def __init__(self, name: str, indicators: Mapping[str, Expr]) -> None:
        self._name = name
        self._indicators = indicators

    def __getattr__(self, level: str) -> Expr:
        if level.startswith("_"):
            raise AttributeError(level)
        if level not in self._indicators:
            raise InputError(f"{self._name}: {unknown('level', level, self._indicators)}")
        return self._indicators[level]

    def pick(self, **by_level: Expr) -> Expr:
        """Give a formula that takes one value at each level.

        Parameters
        ----------
        **by_level
            A number or an expression for every level, by its name.

        Returns
        -------
        expression
            The one of the present level.
        """
        if missed := [level for level in self._indicators if level not in by_level]:
            for level in by_level:
                getattr(self, level)
            raise InputError(f"{self._name}.pick gives nothing for {listed(missed)}. Add each, as in {missed[0]}=0.")
        return sum(value * getattr(self, level) for level, value in by_level.items())


def _indicator(symbol: Expr, number: int) -> Expr:
    """A smooth formula that is exactly 1 where a `symbol` equals a `number`, and 0 at any other whole number."""
    return exp(-800 * (symbol - number) ** 2)


def with_state(spec: Spec, name: str, levels: Any, transition: Any, initial: Any, about: Mapping[str, Any]) -> Spec:
    """The model `spec` with one more state. `Model.state` describes the arguments."""
    checks.check_new_names(spec, name)
    if isinstance(levels, str) or not isinstance(levels, Iterable) or len(levels := tuple(levels)) < 2:
        raise InputError(f'The state {name} needs a list of at least two levels, as in ["good", "bad"].')
    for level in levels:
        checks.check_identifier(level)
        if levels.count(level) > 1 or level == "pick":
            raise InputError(f"The state {name} cannot have the level {level!r} here. Give it a name of its own.")
    count = len(levels) * math.prod(len(state.levels) for state in spec.states.values())
    _check_count(count, MAX_LEVELS, f"With {name}, the states have", "levels", "Merge some levels.")
    rows = _rows(spec, name, levels, transition)
    # Staying comes first, and then the other levels that can follow.
    order = ([i, *range(i), *range(i + 1, len(levels))] for i in range(len(levels)))
    successors = tuple(tuple(j for j in each if not _is_zero(row[j])) for each, row in zip(order, rows, strict=True))

    symbol = symbols.variable_symbol(name)
    quantities = dict(spec.quantities)
    at_level = []
    for number, level in enumerate(levels, 1):
        own = f"{name}.{level}"
        at_level.append(symbols.quantity_symbol(own, _indicator(symbol, number)))
        quantities[own] = Quantity(name=own, symbol=at_level[-1], doc=f"1 if {name} is {level}", place=about["place"])
    spec = replace(spec, quantities=quantities)
    by_level = list(zip(at_level, successors, rows, strict=True))
    moves = range(max(map(len, successors)))
    leads = [sum((1 + each[min(m, len(each) - 1)]) * here for here, each, _ in by_level) for m in moves]
    after = leads[0]
    if len(moves) > 1 or not all(isinstance(chance, float) for row in rows for chance in row):
        chances = [sum(row[each[m]] * here for here, each, row in by_level if m < len(each)) for m in moves]
        spec = _with_draw(spec, f"{name}.move", name, chances, about)
        after = sum(_indicator(spec.symbols[f"{name}.move"], m) * leads[m] for m in moves)
    state = State(
        name=name,
        symbol=symbol,
        initial=1.0,
        bounds=(1.0, float(len(levels))),
        price=f"{name}.price",
        next=after,
        levels=levels,
        transition=rows,
        successors=successors,
        **about,
    )
    if initial is not None:
        state = replace(state, initial=state.number(initial))
    return replace(spec, stocks={**spec.stocks, name: state})


def _is_zero(chance: Expr) -> bool:
    return isinstance(chance, float) and not chance


def _rows(spec: Spec, name: str, levels: Sequence[str], transition: Any) -> tuple[tuple[Expr, ...], ...]:
    """The checked rows of the `transition` of the state of that `name`."""
    count = len(levels)
    try:
        rows = [list(row) for row in transition]
    except TypeError:
        rows = []
    if [len(row) for row in rows] != [count] * count:
        raise InputError(
            f"The transition of {name} needs {count} rows of {count} chances. Each row is the level that it moves from."
        )
    for level, row in zip(levels, rows, strict=True):
        row[:] = (_chance(spec, each, f"The chance from {level} to {to}") for to, each in zip(levels, row, strict=True))
        if all(isinstance(chance, float) for chance in row) and abs(sum(row) - 1) > ROUNDED:
            raise InputError(
                f"The chances of {name} from {level} add up to {sum(row):.6g}, and must add up to 1. Each row is the "
                "level that it moves from."
            )
    return tuple(map(tuple, rows))


def _chance(spec: Spec, chance: Any, what: str) -> Expr:
    chance = checks.check_expression(spec, chance, what)
    if isinstance(chance, float) and not 0 <= chance <= 1:
        raise InputError(f"{what} is {chance:g}. Give a number from 0 to 1; for 20 %, write 0.2.")
    return chance


def with_event(spec: Spec, name: str, chance: Any, about: Mapping[str, Any]) -> Spec:
    """The model `spec` with one more event, of that `name` and `chance`."""
    checks.check_new_names(spec, name)
    chance = _chance(spec, chance, f"The chance of {name}")
    return _with_draw(spec, name, name, [1 - chance, chance], about)


def _with_draw(spec: Spec, name: str, of: str, chances: Sequence[Expr], about: Mapping[str, Any]) -> Spec:
    """The model with a parameter of that `name`, which takes 0, 1, … with these `chances`."""
    count = len(chances) * math.prod(len(draw.chances) for draw in spec.draws.values())
    _check_count(count, MAX_OUTCOMES, f"With {of}, a year's events and moves have", "outcomes", "Drop or merge some.")
    parameter = Parameter(name=name, symbol=symbols.parameter_symbol(name), value=0.0, **about)
    draw = Draw(name=name, of=of, chances=tuple(chances), **about)
    return replace(spec, parameters={**spec.parameters, name: parameter}, draws={**spec.draws, name: draw})


def checked_options(spec: Spec, name: str, options: Any) -> tuple[float, ...]:
    """The `options` of a new control of that `name`, in rising order."""
    if isinstance(options, str) or not isinstance(options, Iterable):
        raise InputError(f"The options of {name} must be a list of numbers, not {reprlib.repr(options)}.")
    numbers = sorted({checks.check_number(option, f"Each option of {name}") for option in options})
    if len(numbers) < 2:
        raise InputError(f"{name} needs at least two different options, as in options=[0, 1].")
    count = len(numbers) * math.prod(len(control.options) or 1 for control in spec.controls.values())
    remedy = "Merge some, or give a control with many options bounds in their place."
    _check_count(count, MAX_OPTIONS, f"With {name}, the controls have", "options", remedy)
    return tuple(numbers)


def _check_count(count: int, most: int, subject: str, what: str, remedy: str) -> None:
    if count > most:
        raise InputError(f"{subject} {count:,} combinations of {what}, and the limit is {most}. {remedy}")


def hidden_names(spec: Spec) -> set[str]:
    """The names that serve the states of a `spec`, and that no result shows: their indicators, moves and prices."""
    return {f"{name}.{part}" for name, state in spec.states.items() for part in (*state.levels, "move", "price")}


def levels_of(spec: Spec, stocks: Iterable[float]) -> str:
    """The levels of the states in one row of `stocks`, joined by commas."""
    by_name = dict(zip(spec.stocks, stocks, strict=True))
    return ",".join(state.level(by_name[name]) for name, state in spec.states.items())


def described(spec: Spec) -> dict[str, Any]:
    """The states, the events and the options of a `spec` as JSON data, as far as it has any."""
    states = {
        name: {
            "levels": list(state.levels),
            "initial": state.level(state.initial),
            "transition": [
                [each if isinstance(each, float) else text(each) for each in row] for row in state.transition
            ],
            **_notes(state),
        }
        for name, state in spec.states.items()
    }
    events = {
        name: {"chance": text(draw.chances[1]), **_notes(draw)} for name, draw in spec.draws.items() if draw.of == name
    }
    options = {name: list(control.options) for name, control in spec.controls.items() if control.options}
    return {key: part for key, part in {"states": states, "events": events, "options": options}.items() if part}


def _notes(record: Declared) -> dict[str, str]:
    return {"unit": record.unit, "label": record.label, "doc": record.doc}


def with_events_as_tables(spec: Spec, estimated: Collection[str]) -> Spec:
    """The model `spec` for a fit, in which each event is a table of its two outcomes.

    It refuses what records cannot show: states, options, and a chance that is no known number or is `estimated`.
    """
    if unseen := [*spec.states, *(name for name, control in spec.controls.items() if control.options)]:
        raise InputError(
            f"fit and advise take no model with states or options, and {spec.name} has {listed(unseen)}. Fit a model "
            "without them, and give its estimates to this one as a table of parameters."
        )
    values = without_economics(spec).values
    varying = following(
        spec, {*estimated, *random_parameters(spec), *(name for name in values if len(values[name]) > 1)}
    )
    for name, draw in spec.draws.items():
        if used := sorted(leaves(draw.chances[1]) - (spec.parameters.keys() - varying)):
            raise InputError(
                f"{draw.place}: the chance of {name} depends on {listed(used)}. fit and advise take only a chance that "
                "is one known number. Use policy or risk for this model."
            )
        chance = _chance(
            spec,
            float(evaluate(draw.chances[1], {key: each[0] for key, each in values.items()})),
            f"The chance of {name}",
        )
        parameters = {**spec.parameters, name: replace(spec.parameters[name], value=chance)}
        spec = replace(
            spec, parameters=parameters, draws={key: each for key, each in spec.draws.items() if key != name}
        )
        spec = with_joint_shock(spec, {name: [0, 1], "probability": [1 - chance, chance]})
    return spec


def refuse_discrete(problem: Problem, what: str = "This", remedy: str = _COMMANDS) -> None:
    """Raise an InputError that `what` is not offered, if a `problem` has states, events or a choice among options."""
    if names := problem.discrete:
        raise InputError(
            f"{what} is not offered for a model with states, events or options, and {problem.spec.name} has "
            f"{listed(names)}. {remedy}"
        )


def foreseen(problem: Problem, more: Iterable[str] = ()) -> Problem:
    """The `problem` in which all draws and levels are known in advance, and any number between two options is allowed.

    A state then follows the parameter NAME.next, and each of the names in `more` is another new parameter. `by_year`
    gives them their values.
    """
    spec = problem.spec
    names = [*(f"{name}.next" for name in spec.states), *more]
    added = {name: Parameter(name=name, symbol=symbols.parameter_symbol(name), value=0.0) for name in names}
    stocks = dict(spec.stocks)
    for name, state in spec.states.items():
        plain: dict[str, Any] = {each.name: getattr(state, each.name) for each in fields(Stock)}
        stocks[name] = replace(Stock(**plain), next=added[f"{name}.next"].symbol, bounds=(None, None))
    controls: dict[str, Control] = {name: replace(control, options=()) for name, control in spec.controls.items()}
    parameters = {name: replace(each, value=problem.values[name]) for name, each in spec.parameters.items()}
    spec = replace(spec, parameters=parameters | added, stocks=stocks, controls=controls, shocks=(), draws={})
    return replace(problem, spec=spec, values={**problem.values, **dict.fromkeys(added, (0.0,))})


def by_year(problem: Problem, series: Mapping[str, Iterable[float]]) -> Problem:
    """The `problem` with other values by year for some parameters. It shares what is compiled."""
    return replace(
        problem, values={**problem.values, **{name: tuple(map(float, each)) for name, each in series.items()}}
    )
