"""Which name counts the animals that a control takes, and which holds the animals that are there to take."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError
from harvestopt.model.checks import at, check_expression, controls_in, declared, find, names_used, unused
from harvestopt.model.expressions import leaves
from harvestopt.model.parse import parse_expression
from harvestopt.model.records import Expr, Quantity, Spec
from harvestopt.model.symbols import quantity_symbol
from harvestopt.notices import Option
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed

_MEASURE = re.compile(
    r"[\d/%]|\b([kmg]?t|[km]?g|lbs?|ha|per|(kilo|mega)?(ton|tonne|gram)s?|pounds?|biomass|share|index|density"
    r"|(hundred|thousand|million|billion)s?)\b",
    re.IGNORECASE,
)


def is_measure(unit: str) -> bool:
    """Whether a `unit` is a weight, a density or a multiple, of which fractions make sense."""
    return bool(_MEASURE.search(re.sub(r"\s*(/|\bper\b)\s*(year|yr|season)$", "", unit)))


def names_in_dynamics(spec: Spec) -> set[str]:
    """Every name that the stocks' equations use."""
    return names_used(spec, spec.equations)


def with_quantity(spec: Spec, name: str, expr: Expr, doc: str) -> Spec:
    """The model with one more quantity, whose `name` must be unused."""
    quantity = Quantity(name=name, symbol=quantity_symbol(name, expr), doc=doc)
    return replace(spec, quantities={**spec.quantities, name: quantity})


def trial_point(transition: Transition) -> tuple[Array, Array]:
    """A herd with no empty stage and a light harvest, at which to try the equations. No two numbers are equal."""
    initial = np.abs(transition.initial)
    stocks = np.where(initial > 0, initial, initial.mean() or 1.0) * np.linspace(0.93, 0.99, transition.n)
    low, high = transition.control_bounds(0)
    span = np.minimum(high - np.maximum(low, 0), min(1.0, stocks.min()))
    return stocks, transition.idle(0) + span * np.linspace(0.11, 0.19, transition.k)


def _count_option(control: str) -> Option:
    return Option(f'count["{control}"]', f"--count {control}")


def stated_counts(spec: Spec, stated: Mapping[str, Expr | None]) -> tuple[Spec, dict[str, str | None]]:
    """Read the counts that the user has `stated` by control. None stands for a control that takes no animals.

    A formula becomes a new quantity, so the model is returned with the names of the counts.
    """
    counts: dict[str, str | None] = dict.fromkeys(stated)
    for control, given in stated.items():
        with at(_count_option(control)):
            find(spec, "control", control, spec.controls)
            if str(given).lower() == "none":
                continue
            if isinstance(given, str):
                given = parse_expression(spec, given)
            expr = check_expression(spec, given, "It")
            if controls_in(spec, expr) != {control}:
                raise InputError(f"A count must depend on {control}, and on no other control.")
        names = {id(symbol): name for name, symbol in spec.symbols.items()}
        name = names.get(id(expr))
        if name is None:
            name = unused(spec, f"taken_{control}")
            spec = with_quantity(spec, name, expr, f"taken by {control}")
        counts[control] = name
    return spec, counts


def _candidates(transition: Transition, control: str, catches: list[str]) -> list[str]:
    """The names that could count a `control`'s animals. The `catches` are the quantities that are 0 without it."""
    spec = transition.problem.spec
    units = {stock.unit for stock in spec.stocks.values()} - {""}
    in_dynamics = names_in_dynamics(spec)

    # A revenue is built from the catch, and not the other way round.
    names = [name for name in catches if names_used(spec, [spec.quantities[name].symbol.expr]).isdisjoint(catches)]
    is_share = transition.control_bounds(0)[1][transition.controls.index(control)] <= 1
    if spec.controls[control].unit in units or (not is_share and in_dynamics.isdisjoint(names)):
        names.insert(0, control)

    in_stock_units = [name for name in names if declared(spec, name).unit.removesuffix("/year") in units]
    if control in in_stock_units:
        return [control]
    names = in_stock_units or [name for name in names if not (units and is_measure(declared(spec, name).unit))]
    return [name for name in names if name in in_dynamics and name != control] or names


def counts_of(transition: Transition, stated: Mapping[str, str | None], *, strict: bool = False) -> dict[str, str]:
    """For each control that takes animals, the name that counts them: as it is `stated`, or else the one that fits.

    Where several names fit or none does, the control has no count. If `strict`, that is an error.
    """
    spec = transition.problem.spec
    stocks, light = trial_point(transition)
    unhunted = transition.by_name(stocks, 0 * light, 0)
    hunted = transition.by_name(stocks, light, 0)
    catches: dict[str, list[str]] = {control: [] for control in spec.controls}
    for name, quantity in spec.quantities.items():
        used = controls_in(spec, quantity.symbol)
        if len(used) == 1 and leaves(quantity.symbol) & spec.stocks.keys() and unhunted[name] == 0 < hunted[name]:
            catches[used.pop()].append(name)

    counts = {}
    for control in spec.controls:
        if count := stated.get(control):
            if unhunted[count] != 0:
                words = "{place}: a count must be 0 when {control} is 0. Name those taken."
                raise InputError(words, place=_count_option(control), control=control)
            counts[control] = count
        elif control not in stated:
            names = _candidates(transition, control, catches[control])
            if len(names) == 1:
                counts[control] = names[0]
            elif strict:
                raise _unclear_count(control, names, transition.names[0])
    return counts


def _unclear_count(control: str, candidates: list[str], stock: str) -> InputError:
    if candidates:
        cause = f"It could be {listed(candidates).replace(' and ', ' or ')}"
        example = typed = candidates[-1]
    else:
        cause = "No quantity fits"
        example = f"{control}*{stock}"
        typed = f'"{example}"'
    return InputError(
        "It is unclear what counts the animals that {control} takes. {cause}. Say which, as in "
        "{example}, or give {none} if it takes no animals.",
        control=control,
        cause=cause,
        example=Option(f'count={{"{control}": "{example}"}}', f"--count {control}={typed}"),
        none=Option(f'count={{"{control}": None}}', f"--count {control}=none"),
    )


def stages_of(transition: Transition, counts: Mapping[str, str]) -> dict[str, str]:
    """For each control with one of the `counts`, the stage that a rule such as `catch <= stock` limits it to.

    A stage is a stock, or a quantity in the stocks' equations. The rule is recognised by its value at a trial point.
    """
    spec = transition.problem.spec
    stocks, light = trial_point(transition)
    values = transition.by_name(stocks, light, 0)
    stages = sorted(names_in_dynamics(spec).difference(spec.controls, spec.parameters))
    return {
        control: stage
        for control, count in counts.items()
        for rule, excess in zip(transition.problem.rules, transition.step(stocks, light, 0).excess, strict=True)
        if rule.sense != "==" and controls_in(spec, rule.excess) == {control}
        for stage in stages
        if np.isclose(values[count] - excess, values[stage], rtol=1e-12, atol=0)
    }
