"""What is paid for, and to whom: a regime whose gains have the payments in them, as parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model import settings
from harvestopt.model.checks import at, check_expression, texts, unused, variables_in
from harvestopt.model.parse import parse_expression
from harvestopt.model.problem import pose
from harvestopt.model.records import Expr, Parameter, Problem, Spec
from harvestopt.model.symbols import parameter_symbol
from harvestopt.notices import Option
from harvestopt.numerics.compiled import Array


@dataclass(frozen=True, eq=False)
class Instrument:
    """A payment for each unit of a formula."""

    key: str
    player: str
    """Empty where the regime has one decision maker."""
    expr: Expr
    parameter: str


@dataclass(frozen=True, eq=False)
class PaidRegime:
    """A regime with some instruments, which pay nothing until they are set."""

    spec: Spec
    regime: str
    instruments: Sequence[Instrument]

    def spec_at(self, payments: Array) -> Spec:
        """The model under some `payments`."""
        names = [instrument.parameter for instrument in self.instruments]
        return settings.with_parameters(self.spec, dict(zip(names, payments.tolist(), strict=True)))

    def at(self, payments: Array) -> Problem:
        """The regime under some `payments`."""
        return pose(self.spec_at(payments), self.regime)


def paid_regime(problem: Problem, on: Any) -> PaidRegime:
    """`on` has the formulas as text, each with PLAYER= in front in a game."""
    spec, regime, instruments = problem.spec, problem.regime, []
    with at(Option("on", "--on")):
        typed = [_split(problem, text) for text in dict.fromkeys(texts(on, "on"))]
        if not typed:
            raise InputError("Name at least one quantity to pay for.")
        for i, (player, formula) in enumerate(typed, 1):
            expr = check_expression(problem.spec, parse_expression(problem.spec, formula), "The formula")
            if not variables_in(spec, expr):
                raise InputError(f"{formula} holds no stock or control, so that paying for it changes no choice.")
            if typed.count((player, formula)) > 1:
                raise InputError(f"{formula} is named twice. Drop one.")
            shared, name = [other for _, other in typed].count(formula) > 1, unused(spec, f"payment_{i}")
            instruments.append(Instrument(f"{player}={formula}" if shared else formula, player, expr, name))
            payment = Parameter(
                name=name, symbol=parameter_symbol(name), value=0.0, doc=f"paid for each unit of {formula}"
            )
            spec = replace(spec, parameters={**spec.parameters, name: payment})

    def paid(who: str) -> Expr:
        return sum(spec.symbols[each.parameter] * each.expr for each in instruments if each.player == who)

    players = tuple(replace(player, maximize=player.maximize + paid(player.name)) for player in regime.players)
    total = sum(player.maximize for player in players) if players else regime.maximize + paid("")
    regimes = {**spec.regimes, regime.name: replace(regime, maximize=total, players=players)}
    # The author's conditions are for the gain without payments.
    others = tuple(name for name in regimes if name != regime.name and not regimes[name].players)
    conditions = tuple(
        replace(c, regimes=tuple(n for n in c.regimes or others if n in others)) for c in spec.conditions
    )
    return PaidRegime(replace(spec, regimes=regimes, conditions=conditions), regime.name, instruments)


def _split(problem: Problem, text: str) -> tuple[str, str]:
    player, _, formula = (part.strip() for part in text.rpartition("="))
    players, regime = [each.name for each in problem.regime.players], problem.regime.name
    if player and not players:
        raise InputError(f"{text}: the regime {regime} has no players. Give only {formula}.")
    if players and not player:
        raise InputError(f"{text}: {regime} is a game, so say who is paid, as in {players[0]}={formula}.")
    if players and player not in players:
        raise InputError(f"{text}: {unknown('player', player, players)}")
    return player, formula
