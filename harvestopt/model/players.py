"""The players of a game: what each owns and obeys, and each one's problem against the others.

No name of a model has a dot, so that `NAME.PLAYER` is free for what belongs to a player.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model.expressions import leaves, text
from harvestopt.model.records import Expr, Player, Problem, Quantity, Regime, Rule, Spec
from harvestopt.model.symbols import quantity_symbol
from harvestopt.wording import listed


def gain_name(player: Player) -> str:
    """The name of the quantity that a game adds for a player's yearly gain."""
    return f"gain.{player.name}"


def mistakes_in(spec: Spec, regime: Regime) -> Iterator[str]:
    """What is wrong with a regime's players: unknown names, and free controls that lack exactly one owner."""
    if not regime.players:
        return
    for name in spec.controls:
        owners = [player.name for player in regime.players if name in player.controls]
        if len(owners) > 1:
            yield f"In {regime.name}, the control {name} belongs to {listed(owners)}. Give it to one of them."
        elif not owners and name not in regime.fix:
            yield f"In {regime.name}, the control {name} belongs to no player. Give it to one, or fix it."
    for player in regime.players:
        for kind, names, records in (("control", player.controls, spec.controls), ("rule", player.rules, spec.rules)):
            for name in names or ():
                if name not in records:
                    yield f"The player {player.name}: {unknown(kind, name, records)}"


def variables_of(problem: Problem, rule: Rule) -> set[str]:
    """The names that a `rule` uses, with each control that the regime fixes replaced by those of its policy."""
    used = leaves(rule.excess)
    fix = problem.regime.fix
    while fixed := used & fix.keys():
        used = (used - fixed).union(*(leaves(fix[name]) for name in fixed))
    return used


def obeys(game: Problem, player: Player, rule: Rule) -> bool:
    """Whether a `rule` binds a `player`. By default each does, unless its free controls all belong to other players."""
    if player.rules is not None and not rule.added:
        return rule.name in player.rules
    controls = variables_of(game, rule) & game.spec.controls.keys()
    return not controls or not controls.isdisjoint(player.controls)


def rules_of(game: Problem, player: Player) -> tuple[Rule, ...]:
    """The rules of a `game` that bind a `player`."""
    return tuple(rule for rule in game.rules if obeys(game, player, rule))


def prices_by_player(game: Problem) -> dict[str, str]:
    """The name of each player's price of each stock, and then of each of their rules, with what it prices."""
    players = game.regime.players
    stocks = {f"{stock.price}.{player.name}": stock.name for player in players for stock in game.spec.stocks.values()}
    return stocks | {f"{rule.price}.{player.name}": rule.name for player in players for rule in rules_of(game, player)}


def refuse_game(problem: Problem, command: str, remedy: str = "Use path, or choose a regime without players.") -> None:
    """Raise an InputError if the `problem` is a game, for which the `command` has no meaning."""
    if problem.regime.players:
        raise InputError(
            f"{command} has no meaning for {problem.regime.name}, a game: it takes one decision maker. {remedy}"
        )


def described_players(game: Problem) -> dict[str, Any]:
    """The players and their strategies, as JSON data."""
    players = {
        player.name: {
            "controls": list(player.controls),
            "maximize": text(player.maximize),
            "rules": [rule.name for rule in rules_of(game, player)],
        }
        for player in game.regime.players
    }
    return {"players": players, "strategies": game.regime.strategies}


def new_quantity(name: str, expr: Expr, **fields: str) -> Quantity:
    """A quantity that the model file does not declare."""
    return Quantity(name=name, symbol=quantity_symbol(name, expr), **fields)


def gain_quantity(regime: Regime, player: Player, expr: Expr) -> Quantity:
    """The quantity that reports a player's yearly gain, which is `expr`."""
    return new_quantity(gain_name(player), expr, unit=regime.unit, doc=f"gain of {player.label or player.name}")


def by_name(records: Iterable[Any]) -> dict[str, Any]:
    """Records as a `Spec` holds them."""
    return {record.name: record for record in records}


def _with_quantities(spec: Spec, quantities: Iterable[Quantity]) -> Spec:
    return replace(spec, quantities={**spec.quantities, **by_name(quantities)})


def with_gains(problem: Problem) -> Problem:
    """A game with each player's gain as a quantity."""
    gains = [gain_quantity(problem.regime, player, player.maximize) for player in problem.regime.players]
    return replace(problem, spec=_with_quantities(problem.spec, gains))


def alone(problem: Problem) -> Problem:
    """The problem of one decision maker who maximizes the sum of a game's gains. Any other problem stays as it is."""
    if not problem.regime.players:
        return problem
    return replace(problem, regime=replace(problem.regime, players=()))


def best_reply(game: Problem, player: Player) -> Problem:
    """A player's own problem. The other players' controls are its first `given` quantities, in their order."""
    held = {name: new_quantity(f"{name}.given", 0.0) for name in game.choices if name not in player.controls}
    regime = replace(
        game.regime,
        maximize=player.maximize,
        players=(),
        fix={**game.regime.fix, **{name: quantity.symbol for name, quantity in held.items()}},
        given=(*by_name(held.values()), *game.regime.given),
    )
    return replace(game, spec=_with_quantities(game.spec, held.values()), regime=regime, rules=rules_of(game, player))
