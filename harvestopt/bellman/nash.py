"""The maximiser for several players: the Nash equilibrium of one year, when each has a value function for the next.

All players' first-order conditions are solved together. A scan of each player's own controls then looks for a better
reply that lies farther off, from which the conditions are solved again. A row fails if that happens three times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harvestopt.bellman.approximation import Fitted
from harvestopt.bellman.first_order import Decision, YearDerivatives, YearPrograms
from harvestopt.bellman.operator import Maximiser, scan
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array, Indices

_ROUNDS = 3
_COLD = 1e-2
_WARM = 1e-5
"""The first weight of the barrier, for a start that is a guess and for one that is near an equilibrium."""
_KINKED = 3e-3
"""An approximation that misses the values by this share of their range does not suit them."""


@dataclass(eq=False)
class Nash(Maximiser[Decision]):
    """The maximiser that finds each year's equilibrium. Its values have a column for each player."""

    functions: YearDerivatives
    smooth: bool = False
    """Whether to give up at once if the approximation cannot follow the values."""

    @cached_property
    def stakes(self) -> Array:
        """By how much each player's yearly gain can differ, over some nodes and everyone's controls."""
        feasible = self.operator.feasible
        nodes = self.operator.approximation.nodes
        shares = scan(33, feasible.transition.k) / len(self.functions.owners)
        stocks = nodes[:: len(nodes) // 20 | 1].repeat(len(shares), axis=0)
        controls = feasible.controls(stocks, np.resize(shares, (len(stocks), shares.shape[1])), 0)
        gains = feasible.transition.values(stocks, controls, 0)[:, -len(self.functions.owners) :]
        low, high = np.nanquantile(np.where(np.isfinite(gains), gains, np.nan), [0.05, 0.95], axis=0)
        return np.fmax(np.fmax(high - low, 1e-7 * np.abs(high)), 1e-300)

    def programs(self, stocks: Array, year: int, later: Fitted) -> YearPrograms:
        """The games at rows of `stocks` in a `year`, if the players' next values are `later`."""
        return YearPrograms(self.operator, self.functions, stocks, year, later)

    def at_nodes(self, year: int, later: Fitted, starts: Sequence[Array], thorough: bool) -> Decision:
        """The equilibrium at each node, always sought thoroughly. Raises a SolveError if many nodes have none."""
        problem = self.operator.feasible.problem
        nodes = self.operator.approximation.nodes
        found = self.equilibrium(nodes, year, later, starts[0] if starts else None)
        if not np.isfinite(found.value).all() or found.exact.mean() < 0.6:
            levels = zip(problem.spec.stocks, nodes[~found.exact][0], strict=True)
            raise SolveError(
                f"{problem.title}: no equilibrium of one year was found at "
                f"{', '.join(f'{name} = {level:.4g}' for name, level in levels)}, and at other nodes. "
                "Check that each player's gain is defined there and has a maximum, also in a last year."
            )
        if self.smooth:
            misses = np.abs(self.operator.fitted(found.value)(nodes) - found.value)
            if (misses > _KINKED * np.ptp(found.value, axis=0) + 1e-7 * self.stakes).any():
                raise SolveError(f"{problem.title}: the players' value functions are not smooth.")
        return found

    def at(self, stocks: Array, year: int, later: Fitted, starts: Callable[[], Array]) -> Decision:
        return self.equilibrium(stocks, year, later, starts()[:, 0])

    @np.errstate(all="ignore")
    def equilibrium(self, stocks: Array, year: int, later: Fitted, start: Array | None = None) -> Decision:
        """The equilibrium at each row of `stocks`, near the shares `start` unless a player has a better reply."""
        feasible = self.operator.feasible
        owners = self.functions.owners
        light = feasible.controls(stocks, np.full((len(stocks), owners.shape[1]), 0.2 / len(owners)), year)
        if start is None:
            found = self._local(stocks, light, year, later, _COLD)
        else:
            found = self._local(stocks, feasible.controls(stocks, start, year), year, later, _WARM)
            failed = ~found.exact
            if failed.any():
                found[failed] = self._local(stocks[failed], light[failed], year, later, _COLD)
        rows = np.arange(len(stocks))
        for _ in range(_ROUNDS):
            replies = self._best_replies(self.programs(stocks[rows], year, later), found[rows])
            moved = np.abs(replies - found.controls[rows]).any(axis=1)
            rows = rows[moved]
            if not len(rows):
                return found
            found[rows] = self._local(stocks[rows], replies[moved], year, later, _WARM)
        found.exact[rows] = False
        return found

    def _local(self, stocks: Array, start: Array, year: int, later: Fitted, barrier: float) -> Decision:
        games = self.programs(stocks, year, later)
        controls, multipliers, converged = games.maximum(start, barrier)
        worth = self.worth(games, slice(None), controls, later)
        shares = self.operator.feasible.shares(stocks, controls, year, np.inf)
        return Decision(shares, worth, controls, multipliers, converged & np.isfinite(worth).all(axis=1))

    def worth(
        self, games: YearPrograms, rows: Indices | slice, controls: Array, later: Callable[[Array], Array]
    ) -> Array:
        """By row and player, the worth of some `controls` in some `rows` of the `games`.

        `later` gives the players' values of next year's stocks.
        """
        after, gains = games.outcome(rows, controls)
        after = np.nan_to_num(after.clip(*games.feasible.transition.stock_bounds(games.year + 1)))
        return games.mean(gains + games.rho * later(after))

    def _best_replies(self, games: YearPrograms, found: Decision) -> Array:
        """The controls that were `found`, in which each player's own give way to a scanned reply that is better."""
        replies = found.controls.copy()
        for player, own in enumerate(self.functions.owners):
            rows, trials = self.deviations(games, found.controls, player, 9 * own.sum())
            if not len(rows):
                continue
            worth = self.worth(games, rows, trials, games.later)[:, player]
            least = found.value[rows, player] + 1e-6 * self.stakes[player]
            # Of several better replies in one row, the best is written last.
            better = np.flatnonzero(worth > least)
            better = better[np.argsort(worth[better])]
            replies[np.ix_(rows[better], own)] = trials[np.ix_(better, own)]
        return replies

    def deviations(
        self, games: YearPrograms, controls: Array, player: int, count: int, steps: Sequence[float] = ()
    ) -> tuple[Indices, Array]:
        """Other controls that one `player` may choose in the `games`, while the others keep their `controls`.

        They are a scan of about `count` shares, and some `steps` from each control, as shares of its range. It gives
        each deviation's row among the games, and all players' controls in it.
        """
        feasible = games.feasible
        own = self.functions.owners[player]
        if not own.any():
            return np.empty(0, dtype=int), controls[:0]
        axes = np.eye(len(own))[own]
        scanned = scan(count, len(axes)) @ axes
        far = [feasible.controls(games.stocks, shares[None], games.year) for shares in scanned]
        spans = feasible.spans(games.stocks, games.year)
        near = [controls + step * spans * axis for axis in axes for step in steps]
        trials = np.concatenate([np.where(own, each, controls) for each in far + near])
        trials = trials.clip(*feasible.transition.control_bounds(games.year))
        rows = np.arange(len(trials)) % len(controls)
        excess = games.excess(rows, trials)
        excess = np.where(feasible.constraints.equalities, np.abs(excess), excess)
        allowed = (excess[:, self.functions.obeys[:, player]] <= 0).all(axis=1)
        return rows[allowed], trials[allowed]
