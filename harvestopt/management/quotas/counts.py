"""Which name counts the animals that a control takes, and which holds the animals that are there."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError
from harvestopt.model.checks import at, check_expression, declared, find, unused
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
    """Whether a unit is a weight, a density or a multiple, of which fractions make sense."""
    return bool(_MEASURE.search(re.sub(r"\s*(/|\bper\b)\s*(year|yr|season)$", "", unit)))


def _place(control: str) -> Option:
    return Option(f'count["{control}"]', f"--count {control}")


def stated_counts(spec: Spec, stated: Mapping[str, Expr | None]) -> tuple[Spec, dict[str, str | None]]:
    """The counts that the user names. A formula becomes a quantity; None is a control that takes no animals."""
    counts: dict[str, str | None] = {}
    for control, given in stated.items():
        with at(_place(control)):
            find(spec, "control", control, spec.controls)
            if given is None or (isinstance(given, str) and given.lower() == "none"):
                counts[control] = None
                continue
            expr = check_expression(spec, parse_expression(spec, given) if isinstance(given, str) else given, "It")
            if leaves(expr) & spec.controls.keys() != {control}:
                raise InputError(f"A count must depend on {control}, and on no other control.")
        name = next((name for name, symbol in spec.symbols.items() if symbol is expr), None)
        if name is None:
            name = unused(spec, f"taken_{control}")
            quantity = Quantity(name=name, symbol=quantity_symbol(name, expr), doc=f"taken by {control}")
            spec = replace(spec, quantities={**spec.quantities, name: quantity})
        counts[control] = name
    return spec, counts


def values_by_name(transition: Transition, stocks: Array, controls: Array, t: int = 0) -> dict[str, float]:
    """Every stock, control and quantity of one herd in year t."""
    return dict(zip(transition.names, transition.values(stocks, controls, t).tolist(), strict=True))


def probe(transition: Transition) -> tuple[Array, Array]:
    """A herd with no empty stage, and a light harvest, with no two numbers alike."""
    start, (low, high) = np.abs(transition.initial), transition.control_bounds(0)
    stocks = np.where(start > 0, start, start.mean() or 1.0) * np.linspace(0.93, 0.99, transition.n)
    span = np.minimum(high - np.maximum(low, 0), min(1.0, stocks.min()))
    return stocks, transition.idle(0) + span * np.linspace(0.11, 0.19, len(low))


def candidates(transition: Transition) -> dict[str, list[str]]:
    """For each control, the names that could count its animals."""
    spec, (stocks, light) = transition.problem.spec, probe(transition)
    none, some = (values_by_name(transition, stocks, controls) for controls in (0 * light, light))
    units = {stock.unit for stock in spec.stocks.values()} - {""}
    uses = {name: leaves(quantity.symbol) for name, quantity in spec.quantities.items()}
    in_dynamics = names_used(spec, [stock.next for stock in spec.stocks.values()])
    found = {}
    for (control, record), high in zip(spec.controls.items(), transition.control_bounds(0)[1], strict=True):
        names = [
            name
            for name, used in uses.items()
            if used & spec.controls.keys() == {control} and used & spec.stocks.keys() and none[name] == 0 < some[name]
        ]
        # Revenue is built from the catch, and not the other way round.
        names = [name for name in names if not names_used(spec, [spec.quantities[name].symbol.expr]) & set(names)]
        if record.unit in units or (high > 1 and not set(names) & in_dynamics):
            names.insert(0, control)
        alike = [name for name in names if declared(spec, name).unit.removesuffix("/year") in units]
        names = alike or [name for name in names if not (units and is_measure(declared(spec, name).unit))]
        found[control] = [control] if control in alike else [n for n in names if n in in_dynamics - {control}] or names
    return found


def counts_of(transition: Transition, stated: Mapping[str, str | None], *, strict: bool) -> dict[str, str]:
    """The count of each control. Where it is unclear, `strict` refuses; otherwise the control has none."""
    counts, (stocks, light) = {}, probe(transition)
    for control, names in candidates(transition).items():
        if control in stated:
            if name := stated[control]:
                if values_by_name(transition, stocks, 0 * light)[name] != 0:
                    words = "{place}: a count must be 0 when {control} is 0. Name those taken."
                    raise InputError(words, place=_place(control), control=control)
                counts[control] = name
        elif len(names) == 1:
            counts[control] = names[0]
        elif strict:
            cause = f"It could be {listed(names).replace(' and ', ' or ')}" if names else "No quantity fits"
            example = names[-1] if names else f"{control}*{transition.names[0]}"
            typed = example if names else f'"{example}"'
            raise InputError(
                "It is unclear what counts the animals that {control} takes. {cause}. Say which, as in "
                "{example}, or give {none} if it takes no animals.",
                control=control,
                cause=cause,
                example=Option(f'count={{"{control}": "{example}"}}', f"--count {control}={typed}"),
                none=Option(f'count={{"{control}": None}}', f"--count {control}=none"),
            )
    return counts


def stages_of(transition: Transition, counts: Mapping[str, str]) -> dict[str, str]:
    """For each control, the stage that a rule such as `catch <= stock` says its animals come from."""
    spec, (stocks, light) = transition.problem.spec, probe(transition)
    values, excesses = values_by_name(transition, stocks, light), transition.step(stocks, light, 0).excess
    stages = names_used(spec, [stock.next for stock in spec.stocks.values()]) - {*spec.controls, *spec.parameters}
    return {
        control: stage
        for control, count in counts.items()
        for rule, excess in zip(transition.problem.rules, excesses, strict=True)
        if rule.sense != "==" and leaves(rule.excess) & spec.controls.keys() == {control}
        for stage in sorted(stages)
        if np.isclose(values[count] - excess, values[stage], 1e-12, 0)
    }


def names_used(spec: Spec, exprs: Iterable[Expr]) -> set[str]:
    """Every name used, with the quantities on the way."""
    found: set[str] = set()
    waiting = list(exprs)
    for expr in waiting:
        new = leaves(expr, through=False) - found
        found |= new
        waiting += [spec.quantities[name].symbol.expr for name in new & spec.quantities.keys()]
    return found
