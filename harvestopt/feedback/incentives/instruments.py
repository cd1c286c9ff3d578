"""What is paid for, and to whom. Each payment becomes a parameter in the gain of the one who receives it."""

from dataclasses import dataclass, replace
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model import settings
from harvestopt.model.checks import at, check_expression, texts, unused, variables_in
from harvestopt.model.parse import parse_expression
from harvestopt.model.records import Expr, Problem, Regime, Spec
from harvestopt.notices import Option
from harvestopt.numerics.compiled import Array


@dataclass(frozen=True, eq=False)
class Instrument:
    """A payment for each unit of a formula."""

    key: str
    """The name under which the payment is reported."""
    player: str
    """Who is paid. It is empty where the regime has one decision maker."""
    expr: Expr
    parameter: str
    """The name of the parameter that holds the payment."""


@dataclass(frozen=True, eq=False)
class PaidRegime:
    """A regime whose gains hold some instruments. In `spec`, every payment is 0."""

    spec: Spec
    regime: str
    instruments: list[Instrument]

    def parameters(self, payments: Array) -> dict[str, float]:
        """The `payments`, by the names of their parameters."""
        return dict(zip((each.parameter for each in self.instruments), payments.tolist(), strict=True))

    def spec_at(self, payments: Array) -> Spec:
        """The model under some `payments`."""
        return settings.with_parameters(self.spec, self.parameters(payments))


def gains_of(regime: Regime) -> dict[str, Expr]:
    """What each player maximises, by name. The one decision maker of a regime without players has the empty name."""
    return {player.name: player.maximize for player in regime.players} or {"": regime.maximize}


def paid_regime(problem: Problem, on: Any) -> PaidRegime:
    """Add a payment on each formula in `on` to a regime's gain. In a game, each formula has PLAYER= in front."""
    spec = problem.spec
    regime = problem.regime
    gains = gains_of(regime)
    instruments = []
    with at(Option("on", "--on")):
        typed = [_split(regime, text) for text in dict.fromkeys(texts(on, "on"))]
        if not typed:
            raise InputError("Name at least one quantity to pay for.")
        formulas = [formula for _, formula in typed]
        for count, (player, formula) in enumerate(typed, 1):
            expr = check_expression(problem.spec, parse_expression(problem.spec, formula), "The formula")
            if not variables_in(spec, expr):
                raise InputError(f"{formula} holds no stock or control, so that paying for it changes no choice.")
            if typed.count((player, formula)) > 1:
                raise InputError(f"{formula} is named twice. Drop one.")
            name = unused(spec, f"payment_{count}")
            spec = settings.with_constants(spec, {name: 0.0}, f"paid for each unit of {formula}")
            gains[player] = gains[player] + spec.symbols[name] * expr
            key = formula if formulas.count(formula) == 1 else f"{player}={formula}"
            instruments.append(Instrument(key, player, expr, name))

    players = tuple(replace(player, maximize=gains[player.name]) for player in regime.players)
    regimes = {**spec.regimes, regime.name: replace(regime, maximize=sum(gains.values()), players=players)}
    # The author's conditions are for the gain without payments, so they no longer apply to this regime.
    others = [name for name in regimes if name != regime.name and not regimes[name].players]
    conditions = tuple(
        replace(each, regimes=tuple(name for name in each.regimes or others if name in others))
        for each in spec.conditions
    )
    return PaidRegime(replace(spec, regimes=regimes, conditions=conditions), regime.name, instruments)


def _split(regime: Regime, text: str) -> tuple[str, str]:
    """Read PLAYER=FORMULA, or a formula alone for a regime without players."""
    player, _, formula = map(str.strip, text.rpartition("="))
    players = [each.name for each in regime.players]
    if player and not players:
        raise InputError(f"{text}: the regime {regime.name} has no players. Give only {formula}.")
    if players and not player:
        raise InputError(f"{text}: {regime.name} is a game, so say who is paid, as in {players[0]}={formula}.")
    if players and player not in players:
        raise InputError(f"{text}: {unknown('player', player, players)}")
    return player, formula
