"""The maximiser that needs no derivatives: a scan of the controls' ranges, and a pattern search round the best.

The pattern shrinks in each of a fixed number of rounds. The answer is global, and only as exact as the last pattern.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from harvestopt.bellman.approximation import FINE, Fitted
from harvestopt.bellman.operator import Choice, Maximiser, scan
from harvestopt.numerics.compiled import Array

_REFINED_YEARS = 40
"""Backward induction refines the controls in the first years, which count most, and only scans them later."""
_AT_ONCE = 2000
"""The most rows of stocks in one batch."""


def scanned_count(controls: int) -> int:
    """About how many shares of some `controls` are scanned at each node."""
    return 65 if controls == 1 else 81


class _ScannedYear(NamedTuple):
    """What every scanned control leads to at every node. It serves for any V."""

    year: int
    rewards: Array
    following: Any


@dataclass(eq=False)
class PatternSearch(Maximiser[Choice]):
    """The maximiser on a linear grid. Unless it `refines`, it only scans at the nodes, which is much quicker."""

    refines: bool = True
    _table: _ScannedYear | None = None

    @property
    def _scanned(self) -> Array:
        return self.operator.scanned(scanned_count(self.operator.feasible.transition.k))

    def _scanned_year(self, year: int) -> _ScannedYear:
        operator = self.operator
        if year + 1 != operator.feasible.years:
            year = min(year, operator.feasible.last_change)
        if not self._table or self._table.year != year:
            move = operator.moves(operator.approximation.nodes, self._scanned, year)
            self._table = _ScannedYear(year, operator.reward(move), operator.following(move, year))
        return self._table

    def at_nodes(self, year: int, later: Fitted, starts: Sequence[Array], thorough: bool) -> Choice:
        operator = self.operator
        nodes = operator.approximation.nodes
        table = self._scanned_year(year)
        rho = operator.discounting.in_year(year)
        values = (table.rewards + rho * (table.following @ later.coefficients)).reshape(len(nodes), -1)
        choice = Choice(self._scanned[values.argmax(axis=1)], values.max(axis=1))
        is_long_run = year == operator.feasible.last_change and not operator.feasible.years
        if not (self.refines and (is_long_run or (year < _REFINED_YEARS and operator.approximation.dimension <= FINE))):
            return choice
        if starts and is_long_run:
            choice = choice.or_better(operator.best_of(nodes, np.stack(starts, axis=1), year, later))
        axes = np.eye(operator.feasible.transition.k)
        return self._refined(nodes, choice, year, later, 0.5 * np.concatenate([axes, -axes]), 4)

    def at(self, stocks: Array, year: int, later: Fitted, starts: Callable[[], Array]) -> Choice:
        """The best controls at any rows of `stocks`. If the rows are few, the scan is denser.

        The `starts` are tried too. V counts on what was found at the nodes, and a rule whose scan misses that would
        put it off from year to year.
        """
        controls = self.operator.feasible.transition.k
        count = 250 if len(stocks) <= 16 else 81
        rounds = 2 if controls <= 2 else 3
        found = Choice(np.empty((len(stocks), controls)), np.empty(len(stocks)))
        known = starts()
        for rows in np.array_split(np.arange(len(stocks)), -(-len(stocks) // _AT_ONCE)):
            choice = self.operator.best_of(stocks[rows], self.operator.scanned(count), year, later)
            choice = choice.or_better(self.operator.best_of(stocks[rows], known[rows], year, later))
            found[rows] = self._refined(stocks[rows], choice, year, later, _pattern(count, controls), rounds)
        return found

    def _refined(self, stocks: Array, choice: Choice, year: int, later: Fitted, pattern: Array, rounds: int) -> Choice:
        """A better `choice`, from a `pattern` of offsets in [−1, 1] that shrinks in each of some `rounds`."""
        controls = pattern.shape[1]
        if not controls:
            return choice
        radius = min(1 / max(len(self._scanned) ** (1 / controls) - 1, 1), 0.3)
        for _ in range(rounds):
            trials = (choice.shares[:, None] + radius * pattern).clip(0, 1)
            choice = choice.or_better(self.operator.best_of(stocks, trials, year, later))
            radius *= min(2 / len(pattern) ** (1 / controls), 0.6)
        return choice


@lru_cache(maxsize=32)
def _pattern(count: int, controls: int) -> Array:
    """Offsets in [−1, 1]. With many controls, each leaves half of them where they are, as on a bound."""
    if controls <= 2:
        return 2 * scan(count, controls) - 1
    rng = np.random.default_rng(0)
    return rng.uniform(-1, 1, (count, controls)) * (rng.random((count, controls)) < 0.5)
