"""A harvest control rule: formulas for controls or for quotas, which may use min and max."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from harvestopt.errors import InputError
from harvestopt.management.quotas.rollout import check_setter
from harvestopt.management.quotas.system import QuotaSystem, setters_of, unset_controls
from harvestopt.management.risk.operating_model import ManagementProcedure, OperatingModel
from harvestopt.model.checks import at, check_identifier, check_number, controls_in, declared
from harvestopt.model.expressions import leaves
from harvestopt.model.parse import parse_expression
from harvestopt.model.problem import in_order
from harvestopt.model.records import Expr, Parameter, Spec
from harvestopt.model.settings import check_option
from harvestopt.model.symbols import parameter_symbol
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.translate import translate
from harvestopt.wording import listed


class ControlRule(ManagementProcedure):
    """The policy that evaluates formulas at the observed stocks and at the parameters' means.

    Parameters
    ----------
    name : str
        The policy as it was typed.
    model : OperatingModel
        Controls that have no formula follow its regime.
    formulas : dict
        A formula for each of some controls and quantities. They may use each other.
    coefficients : sequence of Parameter
        The numbers in them that are to be tuned, at their starting values.
    """

    warning = "undefined_rule", "A formula of {policy} is undefined in {years} of the years. It then counts as 0."

    def __init__(
        self, name: str, model: OperatingModel, formulas: Mapping[str, Expr], coefficients: Sequence[Parameter] = ()
    ) -> None:
        transition = model.transition
        spec = model.problem.spec
        super().__init__(name, QuotaSystem(transition, model.counts, formulas))
        self.tuned = {each.name: each.value for each in coefficients}  # type: ignore[misc]
        self.trials = np.array([list(self.tuned.values())])
        """The coefficients in use. With several rows of them, the rows of stocks take them in turn."""
        translated = translate(
            [[formulas[setter] for setter in self.system.setters.values()]],
            [spec.symbols[variable] for variable in (*spec.stocks, *spec.controls)],
            [each.symbol for each in (*spec.parameters.values(), *coefficients)],
        )
        variables = ca.vertsplit(translated.x, [0, transition.n, transition.n + transition.k])
        numbers = ca.vertsplit(translated.p, [0, len(spec.parameters), translated.p.numel()])
        self._formulas = ca.Function("rule", [*variables, *numbers], [ca.densify(translated.parts[0])])
        self._is_chained = any(controls_in(spec, formula) for formula in formulas.values())

    def __call__(self, year: int, observed: Array) -> Array:
        system = self.system
        numbers = system.transition.parameters(year), np.tile(self.trials, (len(observed) // len(self.trials), 1))

        def orders_given(controls: Array) -> Array:
            return system.orders(observed, call(self._formulas, observed, controls, *numbers)[0], year)

        orders = orders_given(system.transition.idle(year))
        if self._is_chained:
            # The formulas use each other in no circle, so each round settles at least one more control.
            for _ in system.transition.controls[1:]:
                orders = orders_given(system.controls(observed, np.nan_to_num(orders), year))
        return orders


def coefficients_of(spec: Spec, starts: Mapping[str, object]) -> dict[str, Parameter]:
    """The coefficients to tune, from their names and the values to start from. No name may be the model's."""
    coefficients = {}
    for name, start in starts.items():
        check_identifier(name)
        if record := declared(spec, name):
            kind = type(record).__name__.lower()
            raise InputError(f"{name} is a {kind} of the model. Give the rule's coefficient a name of its own.")
        if isinstance(start, str):
            start = parse_expression(Spec(kind=spec.kind), start)
        coefficients[name] = Parameter(name=name, symbol=parameter_symbol(name), value=check_number(start, name))
    return coefficients


def parse_control_rule(model: OperatingModel, text: str, coefficients: Mapping[str, Parameter]) -> ControlRule:
    """The rule of a `text` such as ``"h=max(0, 1 - S/x); g=0.1"``, with those `coefficients` that it uses."""
    spec = model.problem.spec
    with_coefficients = replace(spec, parameters={**spec.parameters, **coefficients})
    formulas = {}
    with at(f"The policy {text[:70]!r}"):
        for part in filter(str.strip, text.split(";")):
            name, _, formula = map(str.strip, part.partition("="))
            if not formula or formula.startswith("=") or not name.isidentifier():
                raise InputError("Write each part as NAME=FORMULA, with a semicolon between them.")
            check_setter(spec, name)
            if name in formulas:
                raise InputError(f"{name} is given twice. Keep one formula.")
            formulas[name] = parse_expression(with_coefficients, formula, kinks=True)
            if name in spec.controls:
                check_option(spec.controls[name], formulas[name], name)
        if unset := unset_controls(model.transition, formulas):
            raise InputError(f"It gives nothing for {listed(unset)}. Add each, as in ; {unset[0]}=0.")
        by_control = {control: formulas[name] for control, name in setters_of(model.transition, formulas).items()}
        in_order({**model.problem.regime.fix, **by_control}, "Its formulas")
    used = {name for formula in formulas.values() for name in leaves(formula)}
    return ControlRule(text, model, formulas, [each for each in coefficients.values() if each.name in used])
