"""Changes to a finished model. Each returns a new record and leaves the old one as it was."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from harvestopt.errors import InputError
from harvestopt.model.checks import at, check_constant, check_expression, check_parameter_value, check_within, find
from harvestopt.model.parse import parse_expression
from harvestopt.model.records import Bounds, Control, Expr, JointShock, Parameter, Rule, Spec, State, StockEstimate
from harvestopt.model.rules import make_rule
from harvestopt.model.symbols import parameter_symbol
from harvestopt.notices import Option


def with_parameters(spec: Spec, values: Mapping[str, Any]) -> Spec:
    """Set parameters to numbers, numbers by year, or expressions or text in other parameters."""
    parameters = dict(spec.parameters)
    for name, value in values.items():
        if name in spec.stocks:
            words = "{name} is a stock, not a parameter. Set its start with {option}."
            raise InputError(words, name=name, option=Option("with_initial", "--initial"))
        check_not_drawn(spec, name)
        if name in spec.controls:
            words = "{name} is a control, not a parameter. Set it with {option}."
            raise InputError(words, name=name, option=Option("with_fixed", "--fix"))
        parameters[name] = set_value(spec, find(spec, "parameter", name, spec.parameters), value)
    return replace(spec, parameters=parameters, guesses=spec.guesses.difference(values))


def with_constants(spec: Spec, values: Mapping[str, float | tuple[float, ...]], doc: str = "") -> Spec:
    """The model `spec` with a new parameter for each of some `values`, which this `doc` describes."""
    parameters = dict(spec.parameters)
    for name, value in values.items():
        parameters[name] = Parameter(name=name, symbol=parameter_symbol(name), value=value, doc=doc)
    return replace(spec, parameters=parameters)


def check_not_drawn(spec: Spec, name: str) -> None:
    """Refuse to treat the time, the event or the move of that `name` as a parameter."""
    if name == spec.time:
        raise InputError(f"{name} is the time itself, and is no parameter. Add a parameter to it where it is used.")
    if name in spec.draws:
        raise InputError(f"{name} is drawn each year, and is no parameter. Change a parameter in its chance.")


def with_settings(spec: Spec, values: Mapping[str, Any]) -> Spec:
    """Set parameters at the user's request. Unlike `with_parameters`, it refuses those of a table of outcomes."""
    spec = with_parameters(spec, values)
    check_means(spec, values)
    return replace(spec, settings=spec.settings.union(values))


def check_means(spec: Spec, names: Collection[str], varied: bool = False) -> None:
    """Refuse any of the `names` that a table of outcomes draws, if it is to be `varied` or is not at its mean."""
    for name in names if varied else ():
        check_not_drawn(spec, name)
    for shock in spec.shocks:
        for name in sorted(set(shock.names).intersection(names)):
            if isinstance(shock, JointShock) and (varied or not shock.has_mean(name, spec.parameters[name].value)):
                raise InputError(
                    "{table} gives the outcomes of {name}, so that {name} cannot also be set, varied or estimated. "
                    "Change that table, or make {name} certain with {option}.",
                    table=shock.name,
                    name=name,
                    option=Option(f'with_shock("{name}", "normal", 0)', f"--shock {name}=normal:0"),
                )


def set_value(spec: Spec, parameter: Parameter, value: Any) -> Parameter:
    """The parameter with another value, which may be text."""
    value = parsed(spec, value, f"The parameter {parameter.name}")
    return replace(parameter, value=check_parameter_value(spec, parameter.name, value, parameter.bounds))


def with_initial(spec: Spec, values: Mapping[str, Any], estimates: Mapping[str, StockEstimate] | None = None) -> Spec:
    """Set initial stocks. Their `estimates`, if any, replace what an earlier fit said of them."""
    stocks = dict(spec.stocks)
    for name, value in values.items():
        stock = find(spec, "stock", name, spec.stocks)
        what = f"The initial stock {name}"
        if isinstance(stock, State):
            value = stock.number(value)
        initial = check_constant(spec, parsed(spec, value, what), what)
        _check_plain(initial, stock.bounds, what)
        stocks[name] = replace(stock, initial=initial)
    kept = {name: estimate for name, estimate in spec.estimates.items() if name not in values}
    return replace(
        spec, stocks=stocks, guesses=spec.guesses.difference(values), estimates={**kept, **(estimates or {})}
    )


def policy(spec: Spec, control: str, value: Any) -> Expr:
    """Check a number, an expression or text that is to replace the choice of a control."""
    what = f"The fixed policy for {control}"
    expr = check_expression(spec, parsed(spec, value, what), what)
    if control in spec.controls:
        check_option(spec.controls[control], expr, what)
        _check_plain(expr, spec.controls[control].bounds, what)
    return expr


def check_option(control: Control, value: Expr, what: str) -> None:
    """Refuse a plain number as the `value` of a `control` that has other options. `what` names it in the error."""
    if control.options and isinstance(value, float) and value not in control.options:
        raise InputError(f"{what} is {value:g}. Choose from: {', '.join(f'{each:g}' for each in control.options)}.")


def with_fixed(spec: Spec, policies: Mapping[str, Any]) -> Spec:
    """Replace choices by given policies, in every regime."""
    if policies and not spec.regimes:
        raise InputError(
            f"The model {spec.name} has no regime in which to fix a control. Use a mapping's key controls."
        )
    fix = {
        find(spec, "control", name, spec.controls).name: policy(spec, name, value) for name, value in policies.items()
    }
    regimes = {name: replace(regime, fix={**regime.fix, **fix}) for name, regime in spec.regimes.items()}
    return replace(spec, regimes=regimes)


def without(spec: Spec, names: Iterable[Rule | str]) -> Spec:
    """Take rules from every regime. The model still knows them, so their prices keep their names."""
    dropped = {find(spec, "rule", name, spec.rules).name for name in names}
    if not spec.regimes:
        return replace(spec, rules={name: rule for name, rule in spec.rules.items() if name not in dropped})
    regimes = {}
    for name, regime in spec.regimes.items():
        rules = spec.rules if regime.rules is None else regime.rules
        regimes[name] = replace(regime, rules=tuple(rule for rule in rules if rule not in dropped))
    return replace(spec, regimes=regimes)


def with_rule(spec: Spec, name: str, relation: Any, **details: Any) -> Spec:
    """Add a rule to every regime: a Pyomo relation, or text such as `X <= 500 @ 5:`."""
    return with_made_rule(spec, make_rule(spec, name, relation, added=True, **details))


def with_made_rule(spec: Spec, rule: Rule) -> Spec:
    """Add a checked `rule` to every regime."""
    name = rule.name
    regimes = dict(spec.regimes)
    for key, regime in spec.regimes.items():
        if regime.rules is not None:
            regimes[key] = replace(regime, rules=(*regime.rules, name))
    return replace(spec, rules={**spec.rules, name: rule}, regimes=regimes)


def parsed(spec: Spec, value: Any, what: str) -> Any:
    """The expression that a text stands for. Any other value stays as it is. `what` names it in an error."""
    if not isinstance(value, str):
        return value
    with at(what):
        return parse_expression(spec, value)


def _check_plain(value: Expr, bounds: Bounds, what: str) -> None:
    """Hold a plain number to plain bounds. Formulas are checked when the problem is posed, as parameters may change."""
    if isinstance(value, float):
        low, high = (bound if isinstance(bound, float) else None for bound in bounds)
        check_within(value, low, high, what)
