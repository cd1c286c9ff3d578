"""The players of a game: what each owns and obeys, and the problems of one decision maker that a game comes to.

No name of a model has a dot, so that `NAME.PLAYER` is free for what belongs to a player.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from harvestopt.errors import InputError, unknown
from harvestopt.model.expressions import leaves, substitute, text, with_dependants
from harvestopt.model.records import Expr, Player, Problem, Quantity, Regime, Rule, Spec, Stock
from harvestopt.model.symbols import quantity_symbol, variable_symbol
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


def variables_of(problem: Problem, rule: Rule) -> set[str]:
    """The names that a `rule` uses, with each control that the regime fixes replaced by those of its policy."""
    used, fix = leaves(rule.excess), problem.regime.fix
    while fixed := used & fix.keys():
        used = (used - fixed).union(*(leaves(fix[name]) for name in fixed))
    return used


def obeys(game: Problem, player: Player, rule: Rule) -> bool:
    """By default a player obeys every rule, but for one whose free controls are all other players'."""
    if player.rules is not None and not rule.added:
        return rule.name in player.rules
    controls = variables_of(game, rule) & game.spec.controls.keys()
    return not controls or not controls.isdisjoint(player.controls)


def prices_by_player(game: Problem) -> dict[str, str]:
    """The name of each player's price of each stock, and then of each of their rules, with what it prices."""
    players = game.regime.players
    stocks = {f"{stock.price}.{player.name}": stock.name for player in players for stock in game.spec.stocks.values()}
    return stocks | {f"{r.price}.{p.name}": r.name for p in players for r in game.rules if obeys(game, p, r)}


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
            "rules": [rule.name for rule in game.rules if obeys(game, player, rule)],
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


def _by_name(records: list[Any]) -> dict[str, Any]:
    return {record.name: record for record in records}


def alone(problem: Problem) -> Problem:
    """The same herd and the same sum of gains, under one decision maker."""
    return replace(problem, regime=replace(problem.regime, players=())) if problem.regime.players else problem


def best_reply(game: Problem, player: Player) -> Problem:
    """A player's own problem. The other players' controls are its `given` quantities, in their order."""
    others = [name for name in game.choices if name not in player.controls]
    held = [_quantity(f"{name}.given", 0.0) for name in others]
    regime = replace(
        game.regime,
        maximize=player.maximize,
        players=(),
        fix={**game.regime.fix, **{name: each.symbol for name, each in zip(others, held, strict=True)}},
        given=(*(each.name for each in held), *game.regime.given),
    )
    spec = replace(game.spec, quantities={**game.spec.quantities, **_by_name(held)})
    return replace(game, spec=spec, regime=regime, rules=tuple(r for r in game.rules if obeys(game, player, r)))


def open_loop(game: Problem, reactions: Any = None) -> Problem:
    """The problem whose solutions are the game's open-loop Nash equilibria.

    Each player has a copy of the stocks, which their own controls drive while the others' are given. The sum of the
    gains is then largest where each player's is. A copy's gap to the true stock is given too: that keeps the copies
    equal, and changes no player's derivatives. The first player's copy is the stock itself.

    With `reactions`, by control and stock, each player expects the others' controls to follow the stocks with those
    slopes. A steady state then meets the conditions of feedback strategies that have them.
    """
    spec, regime = game.spec, game.regime
    for condition in spec.conditions:
        if condition.regimes and regime.name in condition.regimes:
            raise InputError(
                f"The condition {condition.name} names the game {regime.name}, which has no such prices. Drop it there."
            )
    held = {name: _quantity(f"{name}.given", spec.symbols[name]) for name in game.choices if len(regime.players) > 1}
    views = [_View(game, player, held, reactions) for player in regime.players]
    stocks = [stock for view in views for stock in view.stocks()]
    rules = [view.rule(rule) for view in views for rule in game.rules if obeys(game, view.player, rule)]
    gains = [_gain(regime, view.player, view.of(view.player.maximize)) for view in views]
    given = [*held.values(), *(quantity for view in views for quantity in view.given)]
    quantities = {
        **spec.quantities,
        **_by_name([*given, *(each for view in views for each in view.quantities), *gains]),
    }
    copies = {each.name: name for name, each in held.items()} | {k: v for view in views for k, v in view.copies.items()}
    names = (*(quantity.name for quantity in given), *regime.given)
    one = replace(regime, maximize=sum(gain.symbol for gain in gains), players=(), rules=None, given=names)
    parts: dict[str, Any] = {"stocks": _by_name(stocks), "quantities": quantities, "rules": _by_name(rules)}
    whole = replace(spec, regimes={one.name: one}, conditions=(), **parts)
    initial = {stock.name: game.initial[copies.get(stock.name) or stock.name] for stock in stocks}
    return replace(game, spec=whole, regime=one, rules=tuple(rules), initial=initial, game=game, copies=copies)


def _moved_by_others(game: Problem, player: Player) -> set[str]:
    """The stocks and controls that some other player ever changes, and this one never."""
    uses = {name: leaves(stock.next) for name, stock in game.spec.stocks.items()}
    uses |= {name: leaves(policy) for name, policy in game.regime.fix.items()}
    return with_dependants(game.choices, uses) - with_dependants(player.controls, uses)


class _View:
    """A game's formulas as one player sees them: in their copy of the stocks, with the others' controls `held`."""

    def __init__(self, game: Problem, player: Player, held: Mapping[str, Quantity], reactions: Any) -> None:
        self.game, self.player = game, player
        self.given: list[Quantity] = []
        self.quantities: list[Quantity] = []
        self.copies: dict[str, str | None] = {}
        self._symbols = game.spec.symbols
        self._own = {name: stock.symbol for name, stock in game.spec.stocks.items()}
        self._seen = {name: each.symbol for name, each in held.items() if name not in player.controls}
        for name in game.spec.stocks if player is not game.regime.players[0] else ():
            copy = f"{name}.{player.name}"
            self._own[name] = variable_symbol(copy)
            self._seen[name] = self._own[name] + self._give(f"{copy}.gap", self._symbols[name] - self._own[name], None)
            self.copies[copy] = name
        if reactions is not None:
            moves = [x - self._give(f"{x.local_name}.given", x, name) for name, x in self._own.items()]
            for name, slopes in zip(game.choices, reactions.tolist(), strict=True):
                if name in self._seen:
                    self._seen[name] = self._seen[name] + sum(a * b for a, b in zip(slopes, moves, strict=True))
        self._changed = {*self._seen, *game.regime.fix}

    def _give(self, name: str, expr: Expr, equal: str | None) -> Expr:
        self.given.append(_quantity(name, expr))
        self.copies[name] = equal
        return self.given[-1].symbol

    def of(self, expr: Expr) -> Expr:
        return substitute(expr, self._named)

    def _named(self, name: str) -> Expr:
        regime, original = self.game.regime, self.game.spec.quantities.get(name)
        if name in self._seen:
            return self._seen[name]
        if name in regime.fix:
            return self.of(regime.fix[name])
        if not original or name in regime.given or not leaves(original.symbol) & self._changed:
            return self._symbols[name]
        # gain.PLAYER is taken.
        copy = f"{name}.{self.player.name}" + ".own" * (name == "gain")
        self.quantities.append(_quantity(copy, self.of(original.symbol.expr), original))
        self._seen[name], self.copies[copy] = self.quantities[-1].symbol, name
        return self._seen[name]

    def _finally(self, expr: Expr) -> Expr:
        """Nothing is given after the last year, so that a formula of the final stocks is in the copies alone."""
        quantities = self.game.spec.quantities
        return substitute(
            expr,
            lambda n: (
                self._finally(quantities[n].symbol.expr) if n in quantities else self._own.get(n, self._symbols[n])
            ),
        )

    def stocks(self) -> Iterator[Stock]:
        theirs = _moved_by_others(self.game, self.player)
        for name, stock in self.game.spec.stocks.items():
            symbol, price = self._own[name], f"{stock.price}.{self.player.name}"
            copy = replace(stock, name=symbol.local_name, symbol=symbol, price=price, next=self.of(stock.next))
            # The bounds of a stock that only others move are theirs to keep.
            yield replace(copy, bounds=(None, None)) if name in theirs else copy

    def rule(self, rule: Rule) -> Rule:
        seen, who = self._finally if rule.years == "end" else self.of, self.player.name
        return replace(
            rule, name=f"{rule.name}.{who}", price=f"{rule.price}.{who}", left=seen(rule.left), right=seen(rule.right)
        )
