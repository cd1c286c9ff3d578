"""The controls that are feasible at given stocks: their range, and the projection on them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from harvestopt.dynamics.constraints import Constraints, certain_constraints
from harvestopt.dynamics.projection import Equations, Move, projected
from harvestopt.dynamics.shocks import Sampler, Shocks
from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import ROUNDING, Transition
from harvestopt.numerics.compiled import IN_CACHE, Array, Indices, Mask, call

SharePolicy: TypeAlias = Callable[[int, Array], Array]
"""From a year and its stocks to each control's share of its range."""

_REACH = 32
"""A control without a bound ranges up to this many times its typical size."""
_LEVELS = np.array([0, 1e-9, 1e-4, 1e-2, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.5, 2, 4, 100])
"""The multiples of the typical stocks at which the most that can be taken is measured."""
_OVERSHOOT = 1.02
"""A count's range ends just past what there is, so that the projection finds that corner exactly."""


class FeasibleSet:
    """Maps the unit cube onto the feasible controls, for a batch of stocks.

    A rate's range is its bounds. A count's range follows the stocks that it is taken from, so that one share means
    the same for a small and a large stock. A rule on the stocks alone constrains the controls of the year before.

    Parameters
    ----------
    transition : Transition
        The model's year.
    sizes : Sizes
        The typical stocks and controls.
    years : int, optional
        The length of a plan with a free end. None for an endless one.
    final : int, optional
        The year at whose start the rules on the final stocks hold.
    shocks : Shocks, optional
        With them, the constraints must hold in their extreme outcomes too.
    """

    def __init__(
        self,
        transition: Transition,
        sizes: Sizes,
        years: int | None = None,
        final: int | None = None,
        shocks: Shocks | None = None,
    ) -> None:
        self.shocks = shocks
        self.transition, self.sizes, self.years, self.final = transition, sizes, years, final
        self.last_change = max(transition.last_change, final or 0)
        """The first year from which every year is the same, but for a free end."""
        self.constraints = Constraints(transition, shocks) if shocks else certain_constraints(transition)
        self._equations: dict[int, Equations] = {}
        self._lapsing: dict[int, Indices] = {}
        self._fixed_ranges: dict[int, tuple[Array, ...]] = {}
        self.counts: Indices = np.empty(0, dtype=np.intp)
        """The controls whose range shrinks with the stocks."""
        self.sources = np.empty((0, transition.n))
        """For each count, the weights of the stocks whose sum its range follows."""
        self._measure_counts()

    def parameters(self, year: int) -> tuple[Array, Array]:
        """Those of a `year`, with its extreme outcomes; and those of the next."""
        now, then = self.transition.parameters(year), self.transition.parameters(year + 1)
        return np.append(now, self.shocks.extremes(year)) if self.shocks else now, then

    def lapsed(self, year: int) -> Indices:
        """The constraints that do not apply to the controls of a year."""
        if year not in self._lapsing:
            holds = np.ones(len(self.constraints.equalities), dtype=bool)
            for i, rule in enumerate(self.transition.problem.rules):
                if rule.years == "end":
                    holds[i] = year + 1 == self.final
                elif self.constraints.on_stocks[i]:
                    holds[i] = rule.holds_in(year + 1) and year + 1 != self.years
                else:
                    holds[i] = rule.holds_in(year)
            self._lapsing[year] = np.flatnonzero(~holds[self.constraints.origins])
        return self._lapsing[year]

    def _of(self, year: int) -> Equations:
        if (year := min(year, self.last_change)) not in self._equations:
            self._equations[year] = Equations(self.constraints, self.parameters(year), lasting=year == self.last_change)
        return self._equations[year]

    @np.errstate(all="ignore")
    def _measure_counts(self) -> None:
        """Find the controls that can take more than there is, which stocks limit them, and by how much."""
        transition, sizes, year = self.transition, self.sizes, self.last_change
        idle, unit = transition.idle(), np.eye(transition.k)
        step = partial(self._of(year).step, lapsed=self.lapsed(year))
        room = np.minimum(transition.control_bounds()[1] - idle, 1e3 * sizes.controls)

        def oversteps(stocks: Array, amounts: Array, base: Array | None = None) -> Mask:
            """A constraint that binds even with no harvest ties controls together, and limits no range."""
            slack = step(stocks if base is None else base, idle + 0 * amounts)[2] < 0
            after, _, excess = step(stocks, idle + amounts)
            return np.asarray((slack & (excess > 0)).any(axis=1) | np.isnan(after).any(axis=1))

        slight = 1e-3 * np.minimum(room, sizes.controls) * unit
        counts = np.flatnonzero(oversteps(1e-9 * sizes.stocks, slight) & ~oversteps(sizes.stocks, slight))
        if not len(counts):
            return
        stocks = np.tile(_LEVELS[1:, None] * sizes.stocks, (len(counts), 1))
        rays = np.repeat(room[counts, None] * unit[counts], len(_LEVELS) - 1, axis=0)
        most = np.ones(len(rays))
        for share in 2.0 ** -np.arange(0, 46):
            most[oversteps(stocks, share * rays)] = share
        least = most / 2
        for _ in range(8):
            middle = (least + most) / 2
            over = oversteps(stocks, middle[:, None] * rays)
            least, most = np.where(over, least, middle), np.where(over, middle, most)
        most = (most * rays.sum(axis=1)).reshape(len(counts), -1)
        self.counts, self._most = counts, _OVERSHOOT * np.column_stack([np.zeros(len(counts)), most])
        # Each row has one stock much smaller than the others.
        typical = 0.35 * sizes.stocks
        lessened = typical * (1 - 0.9 * np.eye(transition.n))
        amounts = 0.95 * most[:, _LEVELS[1:] == 0.35] * unit[counts]
        limits = np.array([oversteps(lessened, np.tile(row, (transition.n, 1)), typical) for row in amounts])
        limits[~limits.any(axis=1)] = True
        self.sources = limits / limits.sum(axis=1, keepdims=True) / sizes.stocks

    def _ranges(self, stocks: Array, year: int) -> tuple[Array, Array, Array, Array]:
        """No harvest; how far each control reaches below and above it; and how much its scale is bent."""
        if (year := min(year, self.last_change)) not in self._fixed_ranges:
            idle, (low, high) = self.transition.idle(year), self.transition.control_bounds(year)
            below, above = (np.minimum(room, _REACH * self.sizes.controls) for room in (idle - low, high - idle))
            bend = np.maximum(np.maximum(below, above) / self.sizes.controls - 4, 0)
            bend[self.counts] = 0
            self._fixed_ranges[year] = idle, below, above, bend, high - idle
        idle, below, above, bend, room = self._fixed_ranges[year]
        if len(self.counts):
            above = np.repeat(above[None], len(stocks), axis=0)
            levels = np.abs(stocks) @ self.sources.T
            for i, j in enumerate(self.counts):
                above[:, j] = np.minimum(np.interp(levels[:, i], _LEVELS, self._most[i]), room[j])
        return idle, below, above, bend

    def spans(self, stocks: Array, year: int) -> Array:
        """The width of each control's range, with a row for each row of `stocks`."""
        return np.broadcast_to(self._widths(stocks, year), (len(stocks), self.transition.k))

    def _widths(self, stocks: Array, year: int) -> Array:
        """As `spans`, but one row if it serves all."""
        _, below, above, _ = self._ranges(stocks, year)
        return np.asarray(below + above)

    def controls(self, stocks: Array, shares: Array, year: int) -> Array:
        """The controls at some `shares` of their ranges, before any projection.

        A share of 0 is no harvest, unless the control can go to both sides of it: then that is a half.
        """
        idle, below, above, bend = self._ranges(stocks, year)
        if not (below.any() or bend.any()):
            return np.asarray(idle + shares * above)
        signed = np.where(below > 0, np.where(above > 0, 2 * shares - 1, -shares), shares)
        bent = signed / (1 + bend * (1 - np.abs(signed)))
        return np.asarray(idle + bent * np.where(bent < 0, below, above))

    @np.errstate(all="ignore")
    def shares(self, stocks: Array, controls: Array, year: int) -> Array:
        """The inverse of `controls`."""
        idle, below, above, bend = self._ranges(stocks, year)
        bent = np.nan_to_num((controls - idle) / np.where(controls < idle, below, above)).clip(-1, 1)
        signed = bent * (1 + bend) / (1 + bend * np.abs(bent))
        return np.where(below > 0, np.where(above > 0, (signed + 1) / 2, -signed), signed)

    def step(self, stocks: Array, shares: Array, year: int) -> Move:
        """The `move` under the `controls` at some `shares`."""
        return self.move(stocks, self.controls(stocks, shares, year), year)

    @np.errstate(all="ignore")
    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Run one year for rows of stocks and controls. Controls that break a constraint are projected on it."""
        if len(stocks) > IN_CACHE:
            parts = (slice(first, first + IN_CACHE) for first in range(0, len(stocks), IN_CACHE))
            moves = [self.move(stocks[part], controls[part], year) for part in parts]
            return Move(*map(np.concatenate, zip(*moves, strict=True)))
        stocks, controls = np.asfortranarray(stocks), np.asfortranarray(controls)
        bounds, spans = self.transition.control_bounds(year), partial(self._widths, year=year)
        controls, after, gain, violation = projected(self._of(year), self.lapsed(year), stocks, controls, bounds, spans)
        if (undefined := ~np.isfinite(gain + after.sum(axis=1))).any():
            violation[undefined], gain[undefined], after[undefined] = 1, 0, stocks[undefined]
        return Move(controls, self._without_rounding(stocks, controls, after, year), gain, violation)

    @np.errstate(all="ignore")
    def realized(self, stocks: Array, move: Move, year: int, outcomes: Array) -> Move:
        """A `move` that was made for the mean parameters, as it turns out under a row of `outcomes` for each row."""
        after, gain = call(self.constraints.outcome, stocks, move.controls, self.transition.parameters(year), outcomes)
        floor, ceiling = self.transition.stock_bounds(year + 1)
        emptied = (move.after == floor) & (after - floor <= 10 * ROUNDING * np.abs(stocks))
        defined = np.isfinite(gain[:, 0] + after.sum(axis=1))
        after = np.where(defined[:, None], np.where(emptied, floor, after.clip(floor, ceiling)), stocks)
        return Move(move.controls, after, np.where(defined, gain[:, 0], 0), np.where(defined, move.violation, 1))

    @np.errstate(all="ignore")
    def _tested(self, stocks: Array, move: Move, year: int, outcomes: Array) -> Move:
        """A realized `move`, with the violations in its own `outcomes`. The extremes need not be the worst of them."""
        assert self.shocks
        arguments = stocks, move.controls, self.shocks.parameters(year, outcomes), self.transition.parameters(year + 1)
        excess, lapsed = call(self.constraints.drawn, *arguments)[0], self.lapsed(year)
        excess[:, lapsed[lapsed < excess.shape[1]]] = 0
        return move._replace(violation=np.fmax(move.violation, np.fmax.reduce(excess, axis=1, initial=0)))

    def _without_rounding(self, stocks: Array, controls: Array, after: Array, year: int) -> Array:
        """Next year's stocks within their bounds. What rounding leaves of one that is taken whole would grow back.

        Rounding is a share of the terms that cancel. A remnant such as x·exp(−u) has none, and is real however small.
        """
        floor, ceiling = self.transition.stock_bounds(year + 1)
        after = after.clip(floor, ceiling)
        room = after - floor
        if (slight := (room > 0) & (room <= 10 * ROUNDING * np.abs(stocks))).any():
            rows, terms = np.flatnonzero(slight.any(axis=1)), np.zeros_like(after)
            own = self._of(year).slopes(stocks[rows], controls[rows])[0]
            terms[rows[:, None], self.constraints.floored] = own[:, self.constraints.floors]
            after = np.where(slight & ~(room > 10 * ROUNDING * terms), floor, after)
        return after

    def moves(self, policy: SharePolicy, stocks: Array, years: range, sampler: Sampler | None = None) -> Iterator[Move]:
        """The `years` of a batch one by one, of which none is kept. The other arguments are those of `run`."""
        for year in years:
            move = self.step(stocks, policy(year, stocks), year)
            if self.shocks and sampler:
                drawn = self.shocks.draw(year, sampler)
                move = self._tested(stocks, self.realized(stocks, move, year, drawn), year, drawn)
            elif not sampler and len(rows := np.flatnonzero(move.violation >= 1)):
                # A gain that is undefined stays so in a trajectory.
                move.gain[rows] = self.transition.step(stocks[rows], move.controls[rows], year).gain
            yield move
            stocks = move.after

    def run(
        self, policy: SharePolicy, stocks: Array, years: int, first: int = 0, sampler: Sampler | None = None
    ) -> tuple[Trajectory, Array]:
        """Simulate a batch under a policy of shares. Gives the trajectories, and their violations by year.

        With a `sampler`, the shocks are drawn. Otherwise they stay at their means.
        """
        history, controls = np.empty((years + 1, *stocks.shape)), np.empty((years, len(stocks), self.transition.k))
        history[0], (gains, violations) = stocks, np.empty((2, years, len(stocks)))
        for t, move in enumerate(self.moves(policy, history[0], range(first, first + years), sampler)):
            controls[t], history[t + 1], gains[t], violations[t] = move
        return Trajectory(history, controls, gains=gains), violations
