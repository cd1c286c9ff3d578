"""A harvest control rule: formulas for controls or for quotas, which may use min and max."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError, unknown
from harvestopt.management.quotas.controls import controls_for, following_regime
from harvestopt.management.quotas.rollout import assigned, missing, quota_groups
from harvestopt.model.checks import at, check_identifier, check_number, declared
from harvestopt.model.expressions import leaves
from harvestopt.model.parse import parse_expression
from harvestopt.model.problem import in_order
from harvestopt.model.records import Expr, Parameter, Spec
from harvestopt.model.symbols import parameter_symbol
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.numerics.solvers.translate import translate
from harvestopt.wording import listed


class Intent(NamedTuple):
    """What a policy decides in one year, by future."""

    controls: Array
    """All of the model's."""
    quotas: Mapping[str, Array] = {}
    """The numbers to take, for the quantities that the policy sets in place of a control."""
    doubtful: Mask | None = None
    """Where the policy had no sure answer."""


@dataclass(frozen=True, eq=False)
class ControlRule:
    """Controls that have no formula follow the regime."""

    name: str
    formulas: Mapping[str, Expr]
    coefficients: Mapping[str, Parameter] = field(default_factory=dict)
    """The numbers to tune."""

    @property
    def tuned(self) -> dict[str, float]:
        """The values of the coefficients."""
        return {name: float(each.value) for name, each in self.coefficients.items()}  # type: ignore[arg-type]

    def at(self, values: Array) -> "ControlRule":
        """The rule with other `values` of its coefficients."""
        pairs = zip(self.coefficients.items(), values.tolist(), strict=True)
        return replace(self, coefficients={name: replace(each, value=value) for (name, each), value in pairs})


def coefficients_of(spec: Spec, starts: Mapping[str, object]) -> dict[str, Parameter]:
    """The names to tune, each with the value to start from."""
    found = {}
    for name, start in starts.items():
        check_identifier(name)
        if record := declared(spec, name):
            kind = type(record).__name__.lower()
            raise InputError(f"{name} is a {kind} of the model. Give the rule's coefficient a name of its own.")
        value = check_number(parse_expression(Spec(kind=spec.kind), start) if isinstance(start, str) else start, name)
        found[name] = Parameter(name=name, symbol=parameter_symbol(name), value=value)
    return found


def parse_control_rule(transition: Transition, text: str, coefficients: Mapping[str, Parameter]) -> ControlRule:
    """From `text` such as ``"h=max(0, 1 - S/x); g=0.1"``. It keeps those of the `coefficients` that it uses."""
    spec, formulas = transition.problem.spec, {}
    wider = replace(spec, parameters={**spec.parameters, **coefficients})
    with at(f"The policy {text[:70]!r}"):
        for part in filter(str.strip, text.split(";")):
            name, _, formula = (each.strip() for each in part.partition("="))
            if not formula or formula.startswith("=") or not name.isidentifier():
                raise InputError("Write each part as NAME=FORMULA, with a semicolon between them.")
            if name not in spec.controls and name not in spec.quantities:
                raise InputError(unknown("control or quantity", name, [*spec.controls, *spec.quantities]))
            if name in formulas:
                raise InputError(f"{name} is given twice. Keep one formula.")
            formulas[name] = parse_expression(wider, formula, kinks=True)
        if left_out := missing(transition, formulas):
            raise InputError(f"It gives nothing for {listed(left_out)}. Add each, as in ; {left_out[0]}=0.")
        by_control = {control: formulas[name] for control, name in assigned(transition, formulas).items()}
        in_order({**transition.problem.regime.fix, **by_control}, "Its formulas")
    used = {name for formula in formulas.values() for name in leaves(formula)}
    return ControlRule(text, formulas, {name: each for name, each in coefficients.items() if name in used})


class CompiledRule:
    """From a year and the stocks as they are observed, to an `Intent`.

    Parameters
    ----------
    rule : ControlRule
        Its formulas see each parameter's mean.
    transition : Transition
        With all controls.
    """

    def __init__(self, rule: ControlRule, transition: Transition) -> None:
        spec, setters = transition.problem.spec, assigned(transition, rule.formulas)
        self.transition, self.names = transition, list(rule.formulas)
        self.coefficients = np.array(list(rule.tuned.values()))
        self.groups = quota_groups(spec, setters)
        """The quotas, by the controls that take them."""
        self.follow = [j for j, name in enumerate(transition.controls) if name not in setters]
        """The controls that follow the regime."""
        fixed = transition.problem.regime.fix
        self._tied = [j for j in self.follow if leaves(fixed[transition.controls[j]]) & spec.controls.keys()]
        """Those of them that move with another control, and so with a quota."""
        symbols = spec.symbols
        translated = translate(
            [list(rule.formulas.values())],
            [symbols[name] for name in (*spec.stocks, *spec.controls)],
            [record.symbol for record in (*spec.parameters.values(), *rule.coefficients.values())],
        )
        variables = ca.vertsplit(translated.x, [0, transition.n, transition.n + transition.k])
        self._formulas = ca.Function("rule", [*variables, translated.p], [ca.densify(translated.parts[0])])
        chained = any(leaves(formula) & spec.controls.keys() for formula in rule.formulas.values())
        self._rounds = transition.k if chained else 1

    def __call__(self, year: int, observed: Array) -> Intent:
        transition, idle = self.transition, self.transition.idle(year)
        controls, parameters = (
            np.tile(idle, (len(observed), 1)),
            np.append(transition.parameters(year), self.coefficients),
        )
        low, undefined = transition.control_bounds(year)[0], np.zeros(len(observed), dtype=bool)
        quotas: dict[str, Array] = {}
        for _ in range(self._rounds):
            values = call(self._formulas, observed, controls, parameters)[0]
            undefined = np.asarray(np.isnan(values).any(axis=1))
            for name, column in zip(self.names, values.T, strict=True):
                if name in transition.controls:
                    j = transition.controls.index(name)
                    controls[:, j] = np.maximum(np.nan_to_num(column, nan=idle[j]), low[j])
                else:
                    quotas[name] = np.maximum(np.nan_to_num(column), 0)
            controls = following_regime(
                transition, observed, self.taking(observed, controls, year, quotas), year, self.follow
            )
        return Intent(controls, quotas, undefined)

    def taking(self, stocks: Array, controls: Array, when: int | Array, quotas: Mapping[str, Array]) -> Array:
        """The `controls`, with those that take the `quotas` from these `stocks`."""
        for group in self.groups:
            wanted = np.column_stack([quotas[name] for name in group.values()])
            controls = controls_for(self.transition, stocks, controls, when, group, wanted, self._tied)
        return controls
