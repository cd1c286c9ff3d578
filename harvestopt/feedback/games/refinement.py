"""The feedback Nash equilibrium that is the limit of those of ever longer games: backward induction from V = 0.

Polynomials are tried first, since they suit a smooth game; then splines, which can follow kinks; and last polynomials
on the stocks that are reached. The search stops when two levels agree on the controls and the stocks to 0.1 %.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from harvestopt.bellman.approximation import MAX_STOCKS, Approximation, Box, nodes_along
from harvestopt.bellman.expectation import Expectation
from harvestopt.bellman.first_order import YearDerivatives
from harvestopt.bellman.iteration import ValueIteration, solve
from harvestopt.bellman.nash import Nash
from harvestopt.bellman.operator import Bellman
from harvestopt.bellman.polynomial import Polynomial
from harvestopt.bellman.refinement import Assessed, Refinement
from harvestopt.bellman.spline import Spline, concentrated, graded
from harvestopt.errors import InputError, SolveError
from harvestopt.feedback.games.strategies import Play, Strategies, played, stays_on_grid
from harvestopt.numerics.compiled import Array
from harvestopt.progress import report
from harvestopt.wording import listed

ACCURATE = 1e-3
"""Two grids agree if their controls, and the stocks that they lead to, differ by less than this share."""
_INDUCTION = ValueIteration(tolerance=1e-6, most_rounds=600, patience=40)
_MYOPIC_YEARS = 12
_OUTCOMES = 30
"""The budget of outcomes in a year."""
_SPLINES = ((115, 5, 30), (338, 6, 56), (800, 7, 100))
"""For each level of splines: the budget of nodes for each stock, and the least and the most along one."""


class GameLevel(NamedTuple):
    """An approximation of the players' values."""

    nodes: int
    """The nodes along each stock."""
    degree: int = 0
    """The degree of a polynomial, or 0 for a spline."""
    smooth: bool = False
    """Whether to give up at once if it cannot follow the values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Equilibrium(Assessed):
    """The strategies at one level."""

    play: Play
    """Their path from the initial stocks."""


class _GameRefinement(Refinement[GameLevel, Equilibrium]):
    """The refinement of a `stage` game's grid, for some `wanted` rows of stocks, of which the first is the initial."""

    most_moves = 4

    def __init__(self, stage: YearDerivatives, wanted: Array) -> None:
        self.stage = stage
        self.feasible = stage.feasible
        self.wanted = wanted
        self.expectation = Expectation()
        if shocks := self.feasible.shocks:
            orders = (order for order in range(3, 10) if shocks.count(order) <= _OUTCOMES)
            self.expectation = Expectation(shocks, max(orders, default=2))
        self.found: list[Equilibrium] = []
        self.failures: list[SolveError] = []
        self._known = wanted
        """Rows of stocks that the wide box must take in."""
        # The myopic players are solved for on the box of the wanted stocks alone.
        self._known = np.vstack([wanted, self._myopic()])

    def _nash(self, approximation: Approximation, smooth: bool = False) -> tuple[Nash, Array]:
        """The maximiser on an `approximation`, and the players' values of 0 at its nodes."""
        operator = Bellman(self.feasible, approximation, self.feasible.problem.rho, self.expectation)
        return Nash(operator, self.stage, smooth), np.zeros((len(approximation.nodes), len(self.stage.owners)))

    def _myopic(self) -> Array:
        """The largest stocks under players who ignore the future. A stock that they fill can far outgrow its start."""
        nash, zeros = self._nash(Spline(np.linspace(*self._wide(), 5, axis=1)))
        stocks = self.wanted[:1]
        most = np.abs(stocks[0])
        for year in range(min(self.feasible.years or _MYOPIC_YEARS, _MYOPIC_YEARS)):
            decision = nash.equilibrium(stocks, year, nash.operator.fitted(zeros))
            stocks = self.feasible.transition.step(stocks, decision.controls, year).after
            if not (decision.exact[0] and (np.abs(stocks) > most).any()):
                break
            most = np.fmax(most, np.abs(stocks[0]))
        return most

    def _wide(self) -> Box:
        """The box round all that is known. An empty stock is no node, since a gain such as log(catch) fails there."""
        known = np.abs(self._known)
        floor, ceiling = self.feasible.transition.stock_bounds()
        reach = (2 if self.feasible.shocks else 1.25) * np.maximum(self.feasible.sizes.stocks, known.max(axis=0))
        least = np.clip(0.5 * known.min(axis=0), 1e-4 * reach, 1e-2 * reach)
        return Box(np.where(floor == 0, least, np.maximum(floor, -reach)), np.minimum(ceiling, reach))

    def _narrow(self, play: Play) -> Box:
        """The box round the stocks that a `play` leads to."""
        wide = self._wide()
        stocks = np.vstack([play.stocks[1:, 0], self.wanted[1:]]).clip(*wide)
        room = (0.6 if self.feasible.shocks else 0.25) * np.abs(stocks) + 1e-3 * wide.width
        return Box.of(np.clip([*(stocks - room), *(stocks + room)], *wide))

    def solve(self, level: GameLevel, box: Box, latest: Equilibrium | None) -> Strategies:
        """A spline has half of its nodes near where the `latest` strategies lead."""
        approximation: Approximation
        ends = list(zip(*box, strict=True))
        if level.degree:
            axes = [(np.geomspace if low > 0 else np.linspace)(low, high, level.nodes) for low, high in ends]
            approximation = Polynomial(axes, level.degree)
        else:
            axes = [graded(low, high, level.nodes) for low, high in ends]
            if latest:
                axes = list(map(concentrated, axes, latest.play.stocks[(self.feasible.years or 0) // 2 or -1, 0]))
            approximation = Spline(axes)
        report(f"backward induction on {len(approximation.nodes):,} nodes")
        nash, zeros = self._nash(approximation, level.smooth)
        found = solve(nash, _INDUCTION, zeros)
        if not found.converged:
            raise SolveError(
                f"{self.feasible.problem.title}: backward induction did not converge. After {found.rounds} years, one "
                f"more still moves the players' values by {found.last_change:.1g} of their range. The equilibria of "
                "finite games may have no limit: try a path with a free end, or open-loop strategies."
            )
        return found

    def assess(self, function: Strategies, before: Equilibrium | None) -> Equilibrium:
        """The wide box grows if the stocks leave it, unless they fade away or a free end runs them down."""
        feasible = self.feasible
        play = played(function, self.wanted[:1], feasible.years or feasible.last_change + 600)
        stocks = play.stocks[:, 0]
        if feasible.years:
            stocks = stocks[: 1 + feasible.years // 2]
        low, high = self._wide()
        above = np.abs(stocks) > 1.05 * np.maximum(-low, high)
        below = (stocks < low) & (stocks > 1e-2 * low) & (low > 2e-4 * high)
        outside = stocks[(above | below).any(axis=1)]
        if len(outside):
            if self.moves == self.most_moves:
                raise SolveError(f"{feasible.problem.title}: the stocks grow without end. Add what limits them.")
            is_wide = np.allclose(function.box, [low, high], atol=0)
            self._known = np.vstack([self._known, outside.clip(-30 * high, 30 * high)])
            if is_wide:
                return Equilibrium(function=function, play=play, next_box=self._wide())
        change = self._change(function, play, before) if before else np.inf
        return Equilibrium(function=function, play=play, change=change, is_accurate=change < ACCURATE)

    def _change(self, function: Strategies, play: Play, before: Equilibrium) -> float:
        """The gap to the level `before`: in the stocks that are reached, and in the controls at the wanted stocks."""
        sizes = self.feasible.sizes
        now = function.decide(self.wanted)
        controls = np.abs(now.controls - before.function.decide(self.wanted).controls)
        controls /= np.abs(now.controls) + sizes.controls
        dates = [1, 2]
        if self.feasible.years:
            dates[1] = len(play.stocks) // 2
        elif play.rests[0] and before.play.rests[0]:
            dates[1] = -1
        stocks = np.abs(play.stocks[dates] - before.play.stocks[dates])
        stocks /= np.abs(play.stocks[dates]) + 0.01 * sizes.stocks
        return float(controls[stays_on_grid(function, self.wanted, now)].max(initial=stocks.max()))

    def _along(self, levels: list[GameLevel], box: Box) -> Iterator[Equilibrium]:
        """The solutions at some `levels`, up to the first that fails."""
        try:
            for found in self.refine(levels, box):
                self.found.append(found)
                yield found
        except SolveError as error:
            self.failures.append(error)

    def best(self) -> Equilibrium:
        """The solution that differs least from the level before it."""
        if not self.found:
            raise self.failures[-1]
        return min(reversed(self.found), key=lambda each: each.change)

    def attempts(self) -> Iterator[Equilibrium]:
        """Every solution, in the order in which they are tried."""
        n = self.feasible.transition.n
        nodes = nodes_along(169 * n**2, n, most=100)
        lowest = min(6, 12 // n)
        degrees = [lowest, 3 * lowest // 2]
        if 8 * lowest <= nodes:
            degrees.append(2 * lowest)
        yield from self._along([GameLevel(nodes, degree, smooth=True) for degree in degrees], self._wide())
        splines = [GameLevel(nodes_along(budget * n, n, least, most)) for budget, least, most in _SPLINES]
        yield from self._along(splines, self._wide())
        if not self.found:
            yield from self._along([GameLevel(nodes, 3)], self._wide())
        for _ in range(2):
            levels = [GameLevel(nodes, degree) for degree in dict.fromkeys([2, 3, *degrees[:2]])]
            yield from self._along(levels, self._narrow(self.best().play))


def equilibrium(stage: YearDerivatives, wanted: Array | None = None) -> Equilibrium:
    """The equilibrium of a `stage` game, on a grid that also covers some `wanted` rows of stocks if possible."""
    game = stage.feasible.problem
    initial = stage.feasible.transition.initial[None]
    if initial.size > MAX_STOCKS:
        raise InputError(
            f"{game.title}: feedback strategies take at most {MAX_STOCKS} stocks, since their grid grows with that "
            f"power, and this model has {initial.size:,}. Use open-loop strategies."
        )
    if game.regime.given:
        raise InputError(
            f"{game.title}: feedback strategies cannot take {listed(game.regime.given)} as given. Drop that."
        )
    found = _refined(stage, initial)
    if wanted is None or not wanted.all(axis=1).any():
        return found
    # A wider grid is harder to solve on, and must not spoil the answer at the initial stocks.
    with suppress(SolveError):
        wider = _refined(stage, np.vstack([initial, wanted[wanted.all(axis=1)]]), most_attempts=8)
        if wider.change < max(ACCURATE, found.change):
            return wider
    return found


def _refined(stage: YearDerivatives, wanted: Array, most_attempts: int | None = None) -> Equilibrium:
    refinement = _GameRefinement(stage, wanted)
    for found in islice(refinement.attempts(), most_attempts):
        if found.is_accurate:
            return found
    return refinement.best()
