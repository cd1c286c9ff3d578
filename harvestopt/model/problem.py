"""Check a whole model, and resolve the numbers of one of its regimes."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import product
from math import isclose

from harvestopt.errors import InputError, SolveError, unknown
from harvestopt.model.checks import check_number, check_order, check_series, check_within, find, variables_in
from harvestopt.model.expressions import evaluate, leaves, text
from harvestopt.model.places import short
from harvestopt.model.players import mistakes_in, obeys, variables_of
from harvestopt.model.records import Bounds, Control, Expr, Problem, Regime, Rule, Spec, Stock
from harvestopt.model.symbols import RHO
from harvestopt.wording import listed

ByYear = tuple[float, ...]
Values = Mapping[str, ByYear]
_MOST_LISTED = 20


def pose(spec: Spec, regime: str | None = None) -> Problem:
    """One regime, by default the first, with every number resolved and checked."""
    values, initial, rates = resolve(spec)
    if not spec.regimes:
        raise InputError(
            f"The model {spec.name} has no regime, so that it serves only fit and advice by a goal or a rule. "
            'Declare one in its file, or in a copy, with model.regime("owner", maximize=...).'
        )
    if regime is None:
        regime = next(iter(spec.regimes))
    if not isinstance(regime, str) or regime not in spec.regimes:
        raise InputError(unknown("regime", regime, spec.regimes))
    chosen = spec.regimes[regime]
    if spec.is_continuous and chosen.is_feedback_game:
        raise InputError(
            f"{chosen.place}: Feedback games are not supported in continuous time: their solver goes year by year. "
            f'Give the game {regime} strategies="open_loop", or state the model with model.next.'
        )
    _check_policies(spec, chosen, values)
    rules = tuple(rule for rule in spec.rules.values() if chosen.rules is None or rule.name in chosen.rules)
    problem = Problem(
        spec=spec, regime=chosen, rules=rules, values=values, initial=initial, delta=rates[-1], early_rates=rates[:-1]
    )
    if not chosen.players:
        return problem
    obeyed = [rule for rule in rules if any(obeys(problem, player, rule) for player in chosen.players)]
    return replace(problem, rules=tuple(obeyed))


def without_economics(spec: Spec) -> Problem:
    """The model's year with no gain and no fixed control, under the rules of its first regime. It needs no regime."""
    first = next(iter(spec.regimes.values()), None)
    regime = Regime(name="none", maximize=0.0, rules=first.rules if first else None)
    return replace(pose(replace(spec, regimes={regime.name: regime}, conditions=())), spec=spec)


def reposed(problem: Problem, spec: Spec) -> Problem:
    """The `problem` with the numbers of another `spec`, which must differ in nothing else. Only they are checked."""
    values, initial, rates = _numbers(spec, [])
    _check_policies(spec, problem.regime, values)
    return replace(problem, spec=spec, values=values, initial=initial, delta=rates[-1], early_rates=rates[:-1])


def _check_policies(spec: Spec, regime: Regime, values: Values) -> None:
    """Hold each fixed policy that uses only parameters to its control's bounds."""
    for control, policy in regime.fix.items():
        if leaves(policy) <= values.keys():
            what = f"The fixed policy for {control} in {regime.name}"
            for when, (number, low, high) in _yearly(values, policy, *spec.controls[control].bounds):
                check_within(check_number(number, what + when), low, high, what + when)
        if spec.controls[control].options:
            _check_options(spec, spec.controls[control], policy, values)


def _check_options(spec: Spec, control: Control, policy: Expr, values: Values) -> None:
    """Refuse a fixed `policy` that can give a `control` a number that is none of its options."""
    what = f"The fixed policy for {control.name}"
    options = ", ".join(f"{each:g}" for each in control.options)
    few: dict[str, Iterable[float]] = {name: range(1, len(each.levels) + 1) for name, each in spec.states.items()}
    few |= {name: each.options for name, each in spec.controls.items() if each.options}
    used = leaves(policy) - values.keys()
    if others := sorted(used - few.keys()):
        raise InputError(
            f"{what} varies with {listed(others)}, and must be one of {options}. Try it as a policy of risk, which "
            "takes the nearest option."
        )
    for numbers in product(*(few[name] for name in used)):
        given = {name: (float(number),) for name, number in zip(used, numbers, strict=True)}
        for number in values_by_year(policy, {**values, **given}):
            if not any(isclose(number, option, abs_tol=1e-12) for option in control.options):
                raise InputError(f"{what} can be {number:g}. Choose from: {options}.")


def from_year(problem: Problem, year: int, stocks: Iterable[float]) -> Problem:
    """The rest of a problem from a `year` on, which becomes year 0 and starts from the `stocks`.

    Year 0 itself keeps the problem's own initial stocks. A rule on the stocks alone no longer binds in the first year,
    since no choice can change them by then.
    """
    later = shifted(problem, year, problem.initial)
    rules = []
    for rule in later.rules:
        assert rule.years != "end"
        first, last = rule.years
        if first or variables_of(problem, rule) & problem.spec.controls.keys():
            rules.append(rule)
        elif last != 0:
            rules.append(replace(rule, years=(1, last)))
    if year:
        later = later.starting_at(stocks)
    return replace(later, rules=tuple(rules))


def shifted(problem: Problem, first: int, stocks: Mapping[str, float]) -> Problem:
    """The problem from the year `first` on. Unlike `from_year`, it keeps that year's rules on the `stocks` alone."""
    rules = []
    for rule in problem.rules:
        if rule.years != "end" and rule.holds_in(max(first, rule.years[0])):
            since, until = rule.years
            rules.append(replace(rule, years=(max(since - first, 0), None if until is None else until - first)))
    values = {name: series[first:] or series[-1:] for name, series in problem.values.items()}
    initial = {name: stocks[name] for name in problem.initial}
    return replace(problem, rules=tuple(rules), values=values, initial=initial, early_rates=problem.early_rates[first:])


def lasting(problem: Problem, stocks: Iterable[float]) -> Problem:
    """The stationary problem from the `stocks` on: the parameters' last values, and the rules that never end."""
    return replace(
        problem.starting_at(stocks),
        values={name: values[-1:] for name, values in problem.values.items()},
        early_rates=(),
        rules=tuple(replace(rule, years=(0, None)) for rule in problem.rules if rule.lasting),
    )


@contextmanager
def _noting(mistakes: list[str], place: str) -> Iterator[None]:
    """Add an InputError to the `mistakes`, with its `place`, and carry on."""
    try:
        yield
    except InputError as error:
        mistakes.append(f"{place}: {error}" if place else str(error))


def resolve(spec: Spec) -> tuple[Values, dict[str, float], ByYear]:
    """The parameters, initial stocks and discount rates. Raises one InputError that lists every mistake."""
    mistakes = list(_missing_parts(spec))
    for regime in spec.regimes.values():
        _check_regime(spec, regime, mistakes)
    for condition in spec.conditions:
        missing = [name for name in condition.regimes or () if name not in spec.regimes]
        mistakes += [f"{condition.place}: {unknown('regime', name, spec.regimes)}" for name in missing]
    return _numbers(spec, mistakes)


def _numbers(spec: Spec, mistakes: list[str]) -> tuple[Values, dict[str, float], ByYear]:
    """Resolve the numbers. Raises one InputError that lists the earlier `mistakes` and any that are found here."""
    before = len(mistakes)
    values = _parameters(spec, mistakes)
    initial: dict[str, float] = {}
    rates: ByYear = ()
    # A bad parameter would spoil all that is computed from it.
    if len(mistakes) == before:
        for variable in spec.variables.values():
            with _noting(mistakes, variable.place):
                _check_variable(variable, values)
                if isinstance(variable, Stock):
                    initial[variable.name] = _initial(variable, values)
        with _noting(mistakes, str(short(spec.file)) if spec.file else ""):
            rates = _discount(spec.discount, values)
    if len(mistakes) > _MOST_LISTED:
        mistakes[_MOST_LISTED:] = [f"... and {len(mistakes) - _MOST_LISTED} more."]
    if mistakes:
        raise InputError("\n".join(mistakes))
    return values, initial, rates


def _missing_parts(spec: Spec) -> Iterator[str]:
    file = f"{short(spec.file)}: " if spec.file else ""
    if spec.stocks.keys() <= spec.states.keys():
        yield f'{file}The model has no stock. Declare one with model.stock("X", initial=...).'
    for name, stock in spec.stocks.items():
        if stock.next is None:
            call = "change" if spec.is_continuous else "next"
            yield f"{stock.place}: The stock {name} has no equation. Add model.{call}({name}, ...)."
    if spec.time and not spec.is_continuous:
        yield f"{file}model.time is for a model with change. In a yearly one, give a parameter a value for each year."
    if spec.is_continuous:
        yield from (file + words for words in _not_in_continuous_time(spec))


def _not_in_continuous_time(spec: Spec) -> Iterator[str]:
    """What a continuous model has that is not supported in continuous time."""
    options = [name for name, control in spec.controls.items() if control.options]
    drawn = [name for shock in spec.shocks for name in shock.names]
    if yearly := [*drawn, *spec.states, *(draw.of for draw in spec.draws.values()), *options]:
        yield (
            "Shocks, states, events and options are not supported in continuous time: they are drawn or chosen once a "
            f"year. Leave them out for {listed(list(dict.fromkeys(yearly)))}, or state the model with model.next."
        )
    formulas = {name: each.value for name, each in spec.parameters.items() if not isinstance(each.value, tuple)}
    for name, formula in formulas.items():
        if spec.time in leaves(formula):
            yield f"The parameter {name} uses the time. Declare it with model.define instead."
    for condition in spec.conditions:
        if any(name == RHO or name.endswith("'") for name in leaves(condition.expr)):
            yield f"The condition {condition.name} uses rho or next year's price. Write it as show does."
    if spec.time in leaves(spec.discount):
        yield "The discount rate uses the time. Give it as a list, with a rate for each year."


def uses_time(problem: Problem) -> bool:
    """Whether any formula or bound of a continuous `problem` depends on the time itself."""
    spec = problem.spec
    bounds = (bound for variable in spec.variables.values() for bound in variable.bounds if bound is not None)
    return any(spec.time in leaves(each) for each in (*problem.formulas, *problem.regime.fix.values(), *bounds))


def require_autonomous(problem: Problem) -> None:
    """Refuse to seek a steady state of a continuous `problem` that depends on the time."""
    if uses_time(problem):
        raise SolveError(f"{problem.title}: the model uses the time, and so has no steady state. See the path.")


def _check_regime(spec: Spec, regime: Regime, mistakes: list[str]) -> None:
    """Add a regime's unknown names, faulty players and circular policies to the `mistakes`."""
    for kind, names, records in (
        ("rule", regime.rules or (), spec.rules),
        ("control", regime.fix, spec.controls),
        ("quantity", regime.given, spec.quantities),
    ):
        for name in names:
            if name not in records:
                with _noting(mistakes, regime.place):
                    find(spec, kind, name, records)
    mistakes += [f"{regime.place}: {mistake}" for mistake in mistakes_in(spec, regime)]
    with _noting(mistakes, regime.place):
        in_order(regime.fix, f"The fixed policies of {regime.name}")


def in_order(formulas: Mapping[str, Expr], what: str, *, through: bool = True) -> list[str]:
    """The names of the `formulas`, each after all that it uses. `through=False` leaves quantities unopened.

    `what` names the formulas in the error for a circle.
    """
    needs = {name: sorted(leaves(formula, through=through) & formulas.keys()) for name, formula in formulas.items()}
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise InputError(f"{what} refer to each other in a circle: {circle}. Give one a number.") from None


def _parameters(spec: Spec, mistakes: list[str]) -> Values:
    """Each parameter's values by year. Formulas are evaluated after the parameters that they use."""
    values: dict[str, ByYear] = {}
    formulas = {}
    for name, parameter in spec.parameters.items():
        if isinstance(parameter.value, float | int):
            values[name] = (float(parameter.value),)
        elif isinstance(parameter.value, tuple):
            values[name] = _trimmed(parameter.value)
        else:
            formulas[name] = parameter.value
    with _noting(mistakes, ""):
        for name in in_order(formulas, "The parameters"):
            values[name] = values_by_year(formulas[name], values)
            parameter = spec.parameters[name]
            with _noting(mistakes, f"{parameter.place}: {name} = {text(parameter.value)}"):
                check_series(values[name], name, parameter.bounds)
    return {name: values[name] for name in spec.parameters if name in values}


def _trimmed(series: ByYear) -> ByYear:
    """A series without repeats of its last value, which holds for ever anyway."""
    end = len(series)
    while end > 1 and series[end - 1] == series[end - 2]:
        end -= 1
    return series[:end]


def _in_year(series: ByYear, year: int) -> float:
    return series[min(year, len(series) - 1)]


def values_by_year(expr: Expr, values: Values) -> ByYear:
    """The values of an expression in parameters, for each year until they stop changing."""
    if isinstance(expr, float | int):
        return (float(expr),)
    used = {name: values[name] for name in leaves(expr)}
    years = range(max(map(len, used.values()), default=1))
    return _trimmed(
        tuple(evaluate(expr, {name: _in_year(series, year) for name, series in used.items()}) for year in years)
    )


def _yearly(values: Values, *exprs: Expr | None) -> Iterator[tuple[str, list[float | None]]]:
    """For each year until they settle: words that name the year, and the expressions' numbers."""
    columns = [None if expr is None else values_by_year(expr, values) for expr in exprs]
    years = max((len(column) for column in columns if column), default=1)
    for year in range(years):
        when = f" in year {year}" if years > 1 else ""
        yield when, [_in_year(c, year) if c else None for c in columns]


def _check_variable(variable: Stock | Control, values: Values) -> None:
    """Refuse settings made through Pyomo, and bounds that are not finite or that cross in some year."""
    name = variable.name
    symbol = variable.symbol
    if symbol.fixed or symbol.value is not None or symbol.bounds != (None, None) or not symbol.is_continuous():
        raise InputError(
            f"{name} was given a value, a bound or a domain through Pyomo, which would be ignored. "
            "Use initial=, bounds= or a regime's fix= instead."
        )
    for when, (low, high) in _yearly(values, *variable.bounds):
        for bound in (low, high):
            if bound is not None:
                check_number(bound, f"Each bound of {name}{when}")
        if low is not None and high is not None:
            check_order(low, high, name, when)


def _initial(stock: Stock, values: Values) -> float:
    what = f"The initial stock {stock.name}"
    _, (initial, low, high) = next(_yearly(values, stock.initial, *stock.bounds))
    number = check_number(initial, what)
    check_within(number, low, high, what)
    return number


def _discount(rate: Expr, values: Values) -> ByYear:
    what = f"The discount rate {text(rate)}"
    for when, (number,) in _yearly(values, rate):
        check_within(check_number(number, what + when), 0, None, what + when)
    rates = values_by_year(rate, values)
    if len(rates) > 1 and not rates[-1]:
        raise InputError(
            f"{what} falls to 0 for ever, so that an endless plan has no present value. "
            "End with a rate above 0, or use 0 in all years."
        )
    return rates


def refuse_changing_rate(problem: Problem, what: str) -> None:
    """Refuse `what` for a `problem` whose discount rate changes by year."""
    if problem.early_rates:
        raise InputError(
            f"{problem.title}: {what} takes one discount rate for all years, and {text(problem.spec.discount)} changes "
            "by year. Set it to one number, or use path, policy or plan."
        )


def policy_limits(problem: Problem) -> dict[str, Bounds]:
    """The bounds of the fixed controls whose policy depends on stocks or controls. They remain as constraints."""
    spec = problem.spec
    limits = {}
    for name, policy in problem.regime.fix.items():
        bounds = spec.controls[name].bounds
        # A policy that is just another control with the same bounds keeps them by itself.
        implied = any(other.symbol is policy and str(other.bounds) == str(bounds) for other in spec.controls.values())
        if variables_in(spec, policy) and not implied and any(bound is not None for bound in bounds):
            limits[name] = bounds
    return limits


def broken_at_start(problem: Problem, rule: Rule) -> bool:
    """Whether the initial stocks of a `problem` break a `rule`, whatever is chosen."""
    names = leaves(rule.excess)
    if not rule.holds_in(0) or names & problem.spec.controls.keys():
        return False
    values = {**problem.parameters_in(0), **problem.initial}
    excess = evaluate(rule.excess, values)
    # The sides of a rule such as a − b ≥ 0 may cancel to rounding error, so the margin comes from its terms.
    margin = 1e-12 + response(rule.excess, values, 1e-6)
    return excess > margin or (rule.sense == "==" and excess < -margin)


def response(expr: Expr, values: Mapping[str, float], share: float) -> float:
    """The sum of the changes in `expr` when each of its `values` in turn rises by a `share`. It measures the terms."""
    before = evaluate(expr, values)
    return sum(abs(evaluate(expr, {**values, name: values[name] * (1 + share)}) - before) for name in leaves(expr))
