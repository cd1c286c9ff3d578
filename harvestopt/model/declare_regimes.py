"""The calls with which a model file says who decides, and what they maximize."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from harvestopt.errors import InputError, unknown
from harvestopt.model import checks
from harvestopt.model.declare import Basics, notes
from harvestopt.model.records import (
    Declared,
    Expr,
    Player,
    Regime,
    Rule,
)
from harvestopt.model.settings import policy


class RegimeDeclarations(Basics):
    """Players and regimes."""

    def player(
        self,
        name: str,
        controls: Iterable[Expr | str],
        maximize: Expr,
        *,
        rules: Iterable[Rule | str] | None = None,
        doc: str = "",
        label: str = "",
    ) -> Player:
        """Declare one of several decision makers, for the `players` of a `regime`.

        Parameters
        ----------
        name : str
            A Python identifier that no other player has. Their price of a stock is called ``PRICE.NAME``.
        controls : list of symbol or str
            Those that this player chooses.
        maximize : expression
            The player's gain in one year.
        rules : list of Rule or str, optional
            Those that the player must obey. The default is all, but those that limit only other players' controls.
        doc, label : str, optional
            The player's meaning and a short name, for display.

        Returns
        -------
        Player
            For a regime's `players`. Its name serves as well.
        """
        spec = self._spec
        _check_new("player", name, spec.players)
        if name in ("given", "gap", "low", "high", "final"):
            raise InputError(f"The name {name!r} is reserved for harvestopt's own use. Choose another.")
        owned = self._names("control", controls, spec.controls)
        if not owned:
            raise InputError(
                f"The player {name} has no control, and so nothing to decide. Give it one, as in controls=[h]."
            )
        player = Player(
            name=name,
            controls=owned,
            maximize=checks.check_expression(spec, maximize, f"The gain of {name}"),
            rules=None if rules is None else self._names("rule", rules, spec.rules),
            **notes("", doc, label),
        )
        self._put("players", player)
        return player

    def _players(self, regime: str, players: Any, strategies: Any, maximize: Expr, salvage: Expr) -> tuple[Player, ...]:
        """The players of a regime. It must have either players or a gain to `maximize`."""
        names = self._names("player", players, self._spec.players)
        if (maximize is None) == (not names):
            raise InputError(
                f"The regime {regime} needs either maximize, one year's gain, or players. Give one of the two."
            )
        if strategies not in ("open_loop", "feedback"):
            raise InputError(unknown("kind of strategies", strategies, ["open_loop", "feedback"]))
        if not names and strategies == "feedback":
            raise InputError(f"The regime {regime} has no players, and so no strategies. Leave that out.")
        if names and salvage is not None:
            raise InputError(
                f"The game {regime} cannot have a salvage value, since it would be no player's. Leave it out."
            )
        return tuple(checks.find(self._spec, "player", name, self._spec.players) for name in names)

    def regime(
        self,
        name: str,
        maximize: Expr | None = None,
        *,
        players: Iterable[Player | str] | None = None,
        strategies: Literal["open_loop", "feedback"] = "open_loop",
        rules: Iterable[Rule | str] | None = None,
        fix: Mapping[str, Expr] | None = None,
        given: Iterable[Expr | str] = (),
        salvage: Expr | None = None,
        compare: bool = True,
        unit: str = "",
        doc: str = "",
        label: str = "",
    ) -> Regime:
        """Say whose yearly gain counts, under which rules and fixed policies. The first regime is the default.

        Parameters
        ----------
        name : str
            A Python identifier that no other regime has.
        maximize : expression
            One year's gain.
        players : list of Player or str, optional
            In place of `maximize`: the regime is a game, and its solution a Nash equilibrium.
        strategies : {"open_loop", "feedback"}
            The players commit to their controls for all years; or each year's controls depend on that year's stocks.
        rules : list of Rule or str, optional
            The rules that apply. The default is all of them, and ``[]`` is none.
        fix : dict, optional
            For a control's name, a number or an expression that replaces the choice, as in ``{"h": 0.2}``.
        given : list of symbol or str, optional
            Quantities that the decision maker takes as given. The solution is then an equilibrium.
        salvage : expression, optional
            The worth of the final stocks under ``end="free"``. It may not depend on a control.
        compare : bool
            Whether `compare` shows the regime without being asked.
        unit, doc, label : str, optional
            The unit of the gain, the regime's meaning and a short name, for display.

        Returns
        -------
        Regime
            For the `regimes` of a `condition`. Its name serves as well.
        """
        spec = self._spec
        _check_new("regime", name, spec.regimes)
        if not isinstance(fix, Mapping | None):
            raise InputError('fix must map names of controls to policies, as in fix={"h": 0.2}.')
        if salvage is not None:
            salvage = checks.check_expression(spec, salvage, f"The salvage value of {name}")
            checks.check_final(spec, salvage, f"The salvage value of {name}")
        taking_part = self._players(name, players, strategies, maximize, salvage)
        if taking_part:
            maximize = sum(player.maximize for player in taking_part)
        applying = None
        if rules is not None:
            obeyed = [rule for player in taking_part for rule in player.rules or ()]
            applying = tuple(dict.fromkeys([*self._names("rule", rules, spec.rules), *obeyed]))
        regime = Regime(
            name=name,
            maximize=checks.check_expression(spec, maximize, f"The gain of {name}"),
            players=taking_part,
            strategies=strategies,
            rules=applying,
            fix={control: policy(spec, control, value) for control, value in (fix or {}).items()},
            given=self._names("quantity", given, spec.quantities),
            salvage=salvage,
            compare=bool(compare),
            **notes(unit, doc, label),
        )
        self._put("regimes", regime)
        return regime

    def _names(self, kind: str, items: Any, records: Mapping[str, Declared]) -> tuple[str, ...]:
        """The names of one item or of several. A name given as text may be declared later, and is checked then."""
        if items is None:
            return ()
        # A scalar Pyomo symbol is iterable too.
        if isinstance(items, str) or hasattr(items, "name") or not isinstance(items, Iterable):
            items = [items]
        names = (i if isinstance(i, str) else checks.find(self._spec, kind, i, records).name for i in items)
        return tuple(dict.fromkeys(names))


def _check_new(kind: str, name: str, records: Mapping[str, Declared]) -> None:
    checks.check_identifier(name)
    if name in records:
        raise InputError(f"The {kind} {name} is already declared ({records[name].place}). Rename one.")
