"""The players of a game: what each owns and obeys, and the problems of one decision maker that a game comes to.

No name of a model has a dot, so that `NAME.PLAYER` is free for what belongs to a player.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.modeling.checks import controls_in
from harvestopt.modeling.expressions import leaves, substitute, text
from harvestopt.modeling.records import Expr, Player, Problem, Quantity, Regime, Rule, Spec, Stock
from harvestopt.modeling.symbols import quantity_symbol, variable_symbol
from harvestopt.wording import listed


def gain_name(player: Player) -> str:
    """That of the quantity which a game adds for a player's yearly gain."""
    return f"gain.{player.name}"


def mistakes_in(spec: Spec, regime: Regime) -> Iterator[str]:
    """Each free control needs one owner. Controls may be declared after the regime, so this comes last."""
    for name in spec.controls if regime.players else ():
        owners = [player.name for player in regime.players if name in player.controls]
        if len(owners) > 1:
            yield f"In {regime.name}, the control {name} belongs to {listed(owners)}. Give it to one of them."
        elif not owners and name not in regime.fix:
            yield f"In {regime.name}, the control {name} belongs to no player. Give it to one, or fix it."
    for player in regime.players:
        for kind, names, records in (("control", player.controls, spec.controls), ("rule", player.rules, spec.rules)):
            yield from (
                f"The player {player.name}: {unknown(kind, n, records)}" for n in names or () if n not in records
            )


def obeys(spec: Spec, player: Player, rule: Rule) -> bool:
    """By default a player obeys every rule, but for one whose controls are all other players'."""
    if player.rules is not None and not rule.added:
        return rule.name in player.rules
    controls = controls_in(spec, rule.excess)
    return not controls or not controls.isdisjoint(player.controls)


def refuse_game(problem: Problem, command: str, remedy: str = "Use path, or choose a regime without players.") -> None:
    """For a command that has no meaning for a game."""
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
            "rules": [rule.name for rule in game.rules if obeys(game.spec, player, rule)],
        }
        for player in game.regime.players
    }
    return {"players": players, "strategies": game.regime.strategies}


def _quantity(name: str, expr: Expr, like: Quantity | None = None, **fields: str) -> Quantity:
    symbol = quantity_symbol(name, expr)
    return replace(like, name=name, symbol=symbol) if like else Quantity(name=name, symbol=symbol, **fields)


def _gain(regime: Regime, player: Player, expr: Expr) -> Quantity:
    return _quantity(gain_name(player), expr, unit=regime.unit, doc=f"gain of {player.label or player.name}")


def with_gains(problem: Problem) -> Problem:
    """A game with each player's gain as a quantity."""
    gains = [_gain(problem.regime, player, player.maximize) for player in problem.regime.players]
    return replace(problem, spec=replace(problem.spec, quantities={**problem.spec.quantities, **_by_name(gains)}))


def _by_name(records: list) -> dict:
    return {record.name: record for record in records}


def best_reply(game: Problem, player: Player) -> Problem:
    """A player's own problem. The other players' controls are its `given` quantities, in their order."""
    others = [name for name in game.choices if name not in player.controls]
    held = [_quantity(f"{name}.given", game.spec.controls[name].bounds[0] or 0.0) for name in others]
    regime = replace(
        game.regime,
        maximize=player.maximize,
        players=(),
        fix={**game.regime.fix, **{name: each.symbol for name, each in zip(others, held, strict=True)}},
        given=(*(each.name for each in held), *game.regime.given),
    )
    spec = replace(game.spec, quantities={**game.spec.quantities, **_by_name(held)})
    return replace(game, spec=spec, regime=regime, rules=tuple(r for r in game.rules if obeys(game.spec, player, r)))


def open_loop(game: Problem, reactions: Any = None) -> Problem:
    """The problem whose solutions are the game's open-loop Nash equilibria.

    Each player has a copy of the stocks, which their own controls drive while the others' are given. The sum of the
    gains is then largest where each player's is. A copy's gap to the true stock is given too: that keeps the copies
    equal, and changes no player's derivatives. The first player's copy is the stock itself.

    With `reactions`, by control and stock, each player expects the others' controls to follow the stocks with those
    slopes. A steady state then meets the conditions of feedback strategies that have them.
    """
    spec, regime, players = game.spec, game.regime, game.regime.players
    held = {name: _quantity(f"{name}.given", spec.symbols[name]) for name in game.choices if len(players) > 1}
    quantities, given = {**spec.quantities, **_by_name([*held.values()])}, [each.name for each in held.values()]
    copies: dict[str, str | None] = {each.name: name for name, each in held.items()}
    stocks, rules = dict[str, Stock](), list[Rule]()
    for player in players:
        own, seen = {}, {name: each.symbol for name, each in held.items() if name not in player.controls}
        for name, stock in spec.stocks.items():
            own[name] = replace(stock, price=f"{stock.price}.{player.name}")
            if player is not players[0]:
                own[name] = replace(
                    own[name], name=f"{name}.{player.name}", symbol=variable_symbol(f"{name}.{player.name}")
                )
                gap = _quantity(f"{own[name].name}.gap", stock.symbol - own[name].symbol)
                seen[name], quantities[gap.name] = own[name].symbol + gap.symbol, gap
                given.append(gap.name)
                copies |= {own[name].name: name, gap.name: None}
        if reactions is not None:
            levels = [_quantity(f"{each.name}.given", each.symbol) for each in own.values()]
            moves = [each.symbol - level.symbol for each, level in zip(own.values(), levels, strict=True)]
            for name, slopes in zip(game.choices, reactions.tolist(), strict=True):
                if name in seen:
                    seen[name] = seen[name] + sum(slope * move for slope, move in zip(slopes, moves, strict=True))
            quantities, given = quantities | _by_name(levels), given + [level.name for level in levels]
        before = set(quantities)
        as_seen = _viewer(game, player, seen, quantities)
        stocks |= {each.name: replace(each, next=as_seen(each.next)) for each in own.values()}
        for rule in (rule for rule in game.rules if obeys(spec, player, rule)):
            names = {"name": f"{rule.name}.{player.name}", "price": f"{rule.price}.{player.name}"}
            rules.append(replace(rule, left=as_seen(rule.left), right=as_seen(rule.right), **names))  # type: ignore[arg-type]
        gain = _gain(regime, player, as_seen(player.maximize))
        copies |= {name: name.rpartition(".")[0] for name in quantities if name not in before}
        quantities[gain.name] = gain
    total = sum(quantities[gain_name(player)].symbol for player in players)
    one = replace(regime, maximize=total, players=(), rules=None, given=(*given, *regime.given))
    stated = tuple(c for c in spec.conditions if c.regimes and regime.name in c.regimes)
    if stated:
        raise InputError(
            f"The condition {stated[0].name} names the game {regime.name}, whose prices are by player. Drop it there."
        )
    whole = replace(
        spec, stocks=stocks, quantities=quantities, rules=_by_name(rules), regimes={one.name: one}, conditions=()
    )
    initial = {name: game.initial[copies.get(name) or name] for name in stocks}
    return replace(game, spec=whole, regime=one, rules=tuple(rules), initial=initial, game=game, copies=copies)


def _viewer(
    game: Problem, player: Player, seen: Mapping[str, Expr], quantities: dict[str, Quantity]
) -> Callable[[Expr], Expr]:
    """Rewrites a formula in what a player has `seen` in place of some names. It adds to `quantities` as it needs."""
    spec, symbols, fix = game.spec, game.spec.symbols, game.regime.fix

    @cache
    def named(name: str) -> Expr:
        if name in seen:
            return seen[name]
        if name in fix:
            return substitute(fix[name], named)
        if name not in spec.quantities or name in game.regime.given or not leaves(symbols[name]) & {*seen, *fix}:
            return symbols[name]
        copy = _quantity(f"{name}.{player.name}", substitute(symbols[name].expr, named), spec.quantities[name])
        quantities[copy.name] = copy
        return copy.symbol

    return lambda expr: substitute(expr, named)
