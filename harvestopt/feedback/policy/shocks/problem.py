"""The problem that a rule under shocks solves, and what it refuses."""

from dataclasses import replace

from harvestopt.bellman.approximation import MAX_STOCKS
from harvestopt.bellman.collocation import LEAST_ORDER
from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.shocks import Shocks
from harvestopt.errors import InfeasibleError, InputError
from harvestopt.model.expressions import leaves, rule_text, substitute
from harvestopt.model.players import variables_of
from harvestopt.model.records import Expr, JointShock, Problem, Rule, Shock
from harvestopt.model.shocks import following, random_parameters
from harvestopt.model.symbols import parameter_symbol
from harvestopt.notices import Option
from harvestopt.wording import listed

_OUTCOMES = 10_240
"""The budget of outcomes in a year, times the 4ⁿ coefficients that a spline of n stocks takes for each."""
_LIMIT = Option("risk(limits=...)", "risk --limit")


def refuse_unfit(shocks: Shocks) -> None:
    """Raise an InputError if no rule can be sure to obey the constraints under some `shocks`."""
    problem = shocks.problem
    random = set(shocks.names)
    spec = problem.spec
    title = problem.title
    for rule in problem.rules:
        if cause := _cause(problem, rule, random):
            raise InputError(
                "{title}: the rule {name} ({relation}) {cause}, so that no controls can be sure to obey it. Restate "
                "it in what is known before the draw; or drop it with {without}, and see how often it is broken "
                "with {limit}.",
                title=title,
                name=rule.name,
                relation=rule_text(rule),
                cause=cause,
                without=Option(f'without("{rule.name}")', f"--without {rule.name}"),
                limit=_LIMIT,
            )
    for name, record in spec.variables.items():
        if used := [p for bound in record.bounds if bound is not None for p in sorted(leaves(bound) & random)]:
            raise InputError(
                f"{title}: a bound of {name} depends on {listed(used)}, which is drawn only after the controls are "
                "chosen. Give the bound a parameter of its own, with no shock."
            )


def fits_a_grid(feasible: FeasibleSet) -> bool:
    """Whether the stocks and the outcomes of a `feasible` set are few enough for a spline."""
    assert feasible.shocks
    stocks = feasible.transition.dimension
    return stocks <= MAX_STOCKS and feasible.shocks.count(LEAST_ORDER) <= _OUTCOMES // 4**stocks


def has_worst_outcome(shock: Shock | JointShock) -> bool:
    """Whether the extremes of a `shock` are likely enough for a rule to be held to them: a table, or a uniform one."""
    return isinstance(shock, JointShock) or shock.distribution == "uniform"


def infeasible(problem: Problem) -> InfeasibleError:
    """The error for a `problem` that no rule can solve from its initial stocks."""
    return InfeasibleError(
        "{title}: from the initial stocks, no controls obey the rules, keep the stocks within their bounds and "
        "keep every equation defined, in every outcome of the shocks. Loosen a rule or a bound, or narrow a shock. "
        "To see how often a limit is broken, use {risk}.",
        title=problem.title,
        risk=_LIMIT,
    )


def _cause(problem: Problem, rule: Rule, random: set[str]) -> str:
    """Why a rule cannot be obeyed for certain, if so."""
    spec = problem.spec
    used = variables_of(problem, rule)
    if drawn := sorted(used & random):
        return f"depends on {listed(drawn)}, which is drawn only after the controls are chosen"
    if used & spec.controls.keys():
        return ""
    moving = {name for stock in used & spec.stocks.keys() for name in leaves(spec.stocks[stock].next)}
    for shock in spec.shocks:
        endless = not has_worst_outcome(shock)
        if (endless or rule.sense == "==") and moving & following(spec, set(shock.names)):
            why = "is neither a table nor uniform, and has no worst outcome that is likely" if endless else "varies"
            return f"is on stocks that the shock to {listed(shock.names)} moves, and that shock {why}"
    if rule.sense == "==" and (events := sorted(moving & spec.draws.keys())):
        return f"is on stocks that {listed(events)} moves by chance"
    return ""


def before_the_draw(problem: Problem) -> Problem:
    """The problem in which the regime's fixed policies see each random parameter's mean, and not its draw."""
    spec = problem.spec
    random = random_parameters(spec)
    seen = [
        name
        for name in spec.parameters
        if name in random and any(name in leaves(p) for p in problem.regime.fix.values())
    ]
    if not seen:
        return problem
    twins = {}
    for name in seen:
        twin = f"mean({name})"
        twins[name] = replace(
            spec.parameters[name], name=twin, symbol=parameter_symbol(twin), value=problem.values[name]
        )

    def blind(name: str) -> Expr:
        if name in spec.quantities and leaves(spec.quantities[name].symbol) & random:
            return substitute(spec.quantities[name].symbol.expr, blind)
        return twins[name].symbol if name in twins else spec.symbols[name]

    fix = {name: substitute(policy, blind) for name, policy in problem.regime.fix.items()}
    return replace(
        problem,
        spec=replace(spec, parameters={**spec.parameters, **{twin.name: twin for twin in twins.values()}}),
        regime=replace(problem.regime, fix=fix),
        values={**problem.values, **{twin.name: problem.values[name] for name, twin in twins.items()}},
    )
