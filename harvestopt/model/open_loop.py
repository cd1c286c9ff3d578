"""Restate a game as the problem of one decision maker, whose solutions are the game's open-loop Nash equilibria.

Each player gets a copy of the stocks. The player's own controls drive that copy, while the other players' controls
enter it as `given` quantities: numbers that the maximiser takes as fixed, and that equal those controls in
equilibrium. No player's choice then changes another's gain, so the sum of the gains is largest where each is.

A copy's gap to the true stock is given too. That keeps the copies equal, and changes no player's derivatives. The
first player's copy is the stock itself.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from harvestopt.errors import InputError
from harvestopt.model.expressions import leaves, substitute, with_dependants
from harvestopt.model.players import by_name, gain_quantity, new_quantity, rules_of
from harvestopt.model.records import Expr, Player, Problem, Quantity, Rule, Stock
from harvestopt.model.symbols import quantity_symbol, variable_symbol


def open_loop(game: Problem, reactions: Any = None) -> Problem:
    """The problem of one decision maker that stands for a `game`.

    `reactions` is an optional array by control and stock. Each player then expects the others' controls to follow the
    stocks with those slopes, so that a steady state meets the conditions of feedback strategies that have them.
    """
    spec = game.spec
    regime = game.regime
    for condition in spec.conditions:
        if condition.regimes and regime.name in condition.regimes:
            raise InputError(
                f"The condition {condition.name} names the game {regime.name}, which has no such prices. Drop it there."
            )
    held = {name: new_quantity(f"{name}.given", spec.symbols[name]) for name in game.choices if len(regime.players) > 1}
    views = [_PlayerView(game, player, held, reactions) for player in regime.players]
    # A view copies quantities as it meets them, so all formulas are rewritten before its lists are read.
    stocks = by_name(stock for view in views for stock in view.stocks())
    rules = by_name(view.rule(rule) for view in views for rule in rules_of(game, view.player))
    gains = [gain_quantity(regime, view.player, view.rewritten(view.player.maximize)) for view in views]
    given = by_name(held.values())
    copied: dict[str, Quantity] = {}
    copies: dict[str, str | None] = {quantity.name: name for name, quantity in held.items()}
    for view in views:
        given |= view.given
        copied |= view.quantities
        copies |= view.copies
    total = sum(gain.symbol for gain in gains)
    joint = replace(regime, maximize=total, players=(), rules=None, given=(*given, *regime.given))
    quantities = {**spec.quantities, **given, **copied, **by_name(gains)}
    return replace(
        game,
        spec=replace(spec, stocks=stocks, quantities=quantities, rules=rules, regimes=by_name([joint]), conditions=()),
        regime=joint,
        rules=tuple(rules.values()),
        initial={name: game.initial[copies.get(name) or name] for name in stocks},
        game=game,
        copies=copies,
    )


class _PlayerView:
    """A game's formulas as one player sees them: in their copy of the stocks, with the others' controls `held`."""

    def __init__(self, game: Problem, player: Player, held: Mapping[str, Quantity], reactions: Any) -> None:
        self.game = game
        self.player = player
        self.given: dict[str, Quantity] = {}
        """The given quantities that this view adds."""
        self.quantities: dict[str, Quantity] = {}
        """The player's copies of the model's quantities."""
        self.copies: dict[str, str | None] = {}
        """For each name that this view adds, the model's name that it equals; None if it equals 0."""
        self._symbols = game.spec.symbols
        self._stocks = {name: stock.symbol for name, stock in game.spec.stocks.items()}
        self._replacements = {name: each.symbol for name, each in held.items() if name not in player.controls}
        if player is not game.regime.players[0]:
            for name in game.spec.stocks:
                copy = f"{name}.{player.name}"
                own = self._stocks[name] = variable_symbol(copy)
                self._replacements[name] = own + self._give(f"{copy}.gap", self._symbols[name] - own, None)
                self.copies[copy] = name
        if reactions is not None:
            # Each move is 0 in equilibrium, but has the derivative 1.
            moves = [x - self._give(f"{x.local_name}.given", x, name) for name, x in self._stocks.items()]
            for name, slopes in zip(game.choices, reactions.tolist(), strict=True):
                if name in self._replacements:
                    reaction = sum(slope * move for slope, move in zip(slopes, moves, strict=True))
                    self._replacements[name] = self._replacements[name] + reaction
        self._changed = {*self._replacements, *game.regime.fix}

    def _give(self, name: str, expr: Expr, equal: str | None) -> Expr:
        """The symbol of a new given quantity."""
        self.given[name] = new_quantity(name, expr)
        self.copies[name] = equal
        return self.given[name].symbol

    def rewritten(self, expr: Expr) -> Expr:
        """A formula of the model, as the player sees it."""
        return substitute(expr, self._replacement)

    def _replacement(self, name: str) -> Expr:
        """What the player sees for a name. A quantity is copied if any name in it has a replacement."""
        regime = self.game.regime
        if name in self._replacements:
            return self._replacements[name]
        if name in regime.fix:
            return self.rewritten(regime.fix[name])
        original = self.game.spec.quantities.get(name)
        if not original or name in regime.given or not leaves(original.symbol) & self._changed:
            return self._symbols[name]
        copy = f"{name}.{self.player.name}"
        if name == "gain":
            copy += ".own"  # gain.PLAYER names the player's whole gain.
        symbol = self._replacements[name] = quantity_symbol(copy, self.rewritten(original.symbol.expr))
        self.quantities[copy] = replace(original, name=copy, symbol=symbol)
        self.copies[copy] = name
        return symbol

    def _final_replacement(self, name: str) -> Expr:
        """What the player sees for a name after the last year, when nothing is given: a formula in the copies alone."""
        if quantity := self.game.spec.quantities.get(name):
            return substitute(quantity.symbol.expr, self._final_replacement)
        return self._stocks.get(name, self._symbols[name])

    def stocks(self) -> Iterator[Stock]:
        """The player's copies of the stocks. One that only other players can move has no bounds here."""
        game = self.game
        uses = {name: leaves(stock.next) for name, stock in game.spec.stocks.items()}
        uses |= {name: leaves(policy) for name, policy in game.regime.fix.items()}
        moved_by_others = with_dependants(game.choices, uses) - with_dependants(self.player.controls, uses)
        for name, stock in game.spec.stocks.items():
            yield replace(
                stock,
                name=self._stocks[name].local_name,
                symbol=self._stocks[name],
                price=f"{stock.price}.{self.player.name}",
                next=self.rewritten(stock.next),
                bounds=(None, None) if name in moved_by_others else stock.bounds,
            )

    def rule(self, rule: Rule) -> Rule:
        """The player's copy of a rule."""
        if rule.years == "end":
            replacement = self._final_replacement
        else:
            replacement = self._replacement
        return replace(
            rule,
            name=f"{rule.name}.{self.player.name}",
            price=f"{rule.price}.{self.player.name}",
            left=substitute(rule.left, replacement),
            right=substitute(rule.right, replacement),
        )
