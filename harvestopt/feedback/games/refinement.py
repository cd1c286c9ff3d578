"""From grid to grid, until two of them agree on a feedback equilibrium."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from harvestopt.bellman.bellman import MAX_STOCKS
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.games.feedback import Run, Strategies, backward_induction, title_of
from harvestopt.feedback.games.grids import Box, polynomial_grid, spline_grid
from harvestopt.feedback.games.stage import Continuation, StageGame
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.spline import SplineGrid
from harvestopt.wording import listed

ACCURATE = 1e-3
"""Two grids agree if their controls, and the stocks that they lead to, differ by less than this share."""
_MYOPIC = 12
_SPLINES = {1: (30, 56, 100), 2: (14, 26, 40), 3: (7, 10, 13), 4: (5, 6, 7)}
"""The nodes along each stock, by the number of stocks."""
_POLYNOMIALS = {1: (100, (6, 9, 12)), 2: (26, (6, 9)), 3: (11, (4, 6)), 4: (7, (3, 4))}
"""The nodes, and the degrees."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The strategies on one grid."""

    strategies: Strategies
    run: Run
    """From the initial stocks."""
    error: float = np.inf
    """The share by which the stocks differ from those of the grid before."""


class _Refinement:
    def __init__(self, stage: StageGame, wanted: Array) -> None:
        self.stage, self.wanted, self.known = stage, wanted, wanted
        self.failures: list[SolveError] = []
        self.found: list[Equilibrium] = []
        self.known = np.vstack([wanted, self._myopic()])

    def _myopic(self) -> Array:
        """The largest stocks under players who ignore the future. A stock that they fill can far outgrow its start."""
        stage, stocks = self.stage, self.wanted[:1]
        grid, most = spline_grid(self.wide(), 5), np.abs(stocks[0])
        nothing = Continuation(grid, np.zeros((len(stage.players), len(grid.nodes))))
        for year in range(min(stage.feasible.years or _MYOPIC, _MYOPIC)):
            play = stage.solve(stocks, nothing, year)
            stocks = stage.transition.step(stocks, play.controls, year).after
            if not (play.solved[0] and (np.abs(stocks) > most).any()):
                break
            most = np.fmax(most, np.abs(stocks[0]))
        return most

    def wide(self) -> Box:
        """An empty stock is no node, since a gain such as the logarithm of the catch is undefined there."""
        stage, known = self.stage, np.abs(self.known)
        floor, ceiling = stage.transition.stock_bounds()
        reach = (2 if stage.shocks else 1.25) * np.maximum(stage.sizes.stocks, known.max(axis=0))
        least = np.clip(0.5 * known.min(axis=0), 1e-4 * reach, 1e-2 * reach)
        return np.where(floor == 0, least, np.maximum(floor, -reach)), np.minimum(ceiling, reach)

    def narrow(self, run: Run) -> Box:
        """Round the stocks that a `run` leads to."""
        (low, high), stocks = self.wide(), np.vstack([run.stocks[1:, 0], self.wanted[1:]])
        room = (0.6 if self.stage.shocks else 0.25) * np.abs(stocks) + 1e-3 * (high - low)
        return np.maximum((stocks - room).min(axis=0), low), np.minimum((stocks + room).max(axis=0), high)

    def _on(self, grid: SplineGrid, smooth: bool) -> Equilibrium:
        feasible, strategies = self.stage.feasible, backward_induction(self.stage, grid, smooth=smooth)
        years = feasible.years or feasible.last_change + 600
        return Equilibrium(strategies, strategies.run(self.known[:1], years))

    def _gap(self, found: Equilibrium, before: Equilibrium) -> float:
        """In the stocks that are reached, and in the controls at the initial and the wanted stocks."""
        run, other = found.run, before.run
        one, two = (each.strategies.play(self.wanted) for each in (found, before))
        moved = np.abs(one.controls - two.controls) / (np.abs(one.controls) + self.stage.sizes.controls)
        moved = moved[found.strategies.reaches(self.wanted, one)].max(initial=0)
        dates = (
            [1, len(run.stocks) // 2]
            if self.stage.feasible.years
            else [1, -1 if (run.rests & other.rests).all() else 2]
        )
        size = np.abs(run.stocks[dates]) + 0.01 * self.stage.sizes.stocks
        return float(max((np.abs(run.stocks[dates] - other.stocks[dates]) / size).max(), moved))

    def along(
        self, grid: Callable[[int, Run | None], SplineGrid], sizes: tuple[int, ...], smooth: bool = False
    ) -> Iterator[Equilibrium]:
        """On ever finer grids, up to the first that fails. A grid is widened if the stocks leave it."""
        before: Equilibrium | None = None
        for size in sizes:
            try:
                for _ in range(4):
                    (low, high), found = self.wide(), self._on(grid(size, before.run if before else None), smooth)
                    stocks = found.run.stocks[: 1 + len(found.run.stocks) // (2 if self.stage.feasible.years else 1), 0]
                    outside = (np.abs(stocks) > 1.05 * np.maximum(-low, high)) | (
                        (stocks < low) & (stocks > 1e-2 * low) & (low > 2e-4 * high)
                    )
                    if not outside.any():
                        break
                    self.known = np.vstack([self.known, stocks[outside.any(axis=1)].clip(-30 * high, 30 * high)])
                else:
                    raise SolveError(f"{title_of(self.stage.game)}: the stocks grow without end. Add what limits them.")
            except SolveError as error:
                self.failures.append(error)
                return
            self.found.append(replace(found, error=self._gap(found, before) if before else np.inf))
            before = found
            yield self.found[-1]

    def attempts(self) -> Iterator[Equilibrium]:
        """Polynomials if the game is smooth; splines; and polynomials on the part of the grid that is reached."""
        count, degrees = _POLYNOMIALS[self.known.shape[1]]
        middle = (self.stage.feasible.years or 0) // 2 or -1
        yield from self.along(lambda degree, _: polynomial_grid(self.wide(), count, degree), degrees, smooth=True)
        counts = _SPLINES[self.known.shape[1]]
        yield from self.along(
            lambda n, run: spline_grid(self.wide(), n, run.stocks[middle, 0] if run else None), counts
        )
        if not self.found:
            yield from self.along(lambda degree, _: polynomial_grid(self.wide(), count, degree), (3,))
        for _ in range(2 if self.found else 0):
            box = self.narrow(min(reversed(self.found), key=lambda each: each.error).run)
            yield from self.along(lambda degree, _, box=box: polynomial_grid(box, count, degree), (2, 3, *degrees[:2]))  # type: ignore[misc]


def solve(stage: StageGame, wanted: Array | None = None) -> Equilibrium:
    """The equilibrium, on a grid that takes in some `wanted` rows of stocks if that can be solved on."""
    game, initial = stage.game, stage.transition.initial[None]
    if initial.size > MAX_STOCKS:
        raise InputError(
            f"{title_of(game)}: feedback strategies take at most {MAX_STOCKS} stocks, since their grid grows with that "
            f"power, and this model has {initial.size:,}. Use open-loop strategies."
        )
    if game.regime.given:
        raise InputError(
            f"{title_of(game)}: feedback strategies cannot take {listed(game.regime.given)} as given. Drop that."
        )
    found = _refined(stage, initial)
    if wanted is None or not len(wanted := wanted[(wanted != 0).all(axis=1)]):
        return found
    # A wider grid is harder to solve on, and must not spoil the answer at the initial stocks.
    with suppress(SolveError):
        wider = _refined(stage, np.vstack([initial, wanted]), patient=False)
        if wider.error < max(ACCURATE, found.error):
            return wider
    return found


def _refined(stage: StageGame, wanted: Array, *, patient: bool = True) -> Equilibrium:
    refinement = _Refinement(stage, wanted)
    for found in islice(refinement.attempts(), None if patient else 8):
        if found.error < ACCURATE:
            return found
    if not refinement.found:
        raise refinement.failures[-1]
    return min(reversed(refinement.found), key=lambda each: each.error)
