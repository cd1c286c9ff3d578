"""The controls that are feasible at given stocks: their range, and a year in which the constraints are kept."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from harvestopt.dynamics.constraints import Constraints, certain_constraints
from harvestopt.dynamics.counts import Counts, measured_counts
from harvestopt.dynamics.projection import YearEquations, projected
from harvestopt.dynamics.shocks import Sampler, Shocks
from harvestopt.dynamics.simulator import Policy
from harvestopt.dynamics.sizes import Sizes, typical_sizes
from harvestopt.dynamics.trajectory import Move
from harvestopt.dynamics.transition import ROUNDING, Transition, transition_of
from harvestopt.model.records import Problem
from harvestopt.numerics.compiled import IN_CACHE, Array, Indices, Mask, call

_REACH = 32
"""A control without a bound ranges up to this many times its typical size."""


class _Ranges(NamedTuple):
    """Each control's range in one year."""

    idle: Array
    """The controls with no harvest."""
    below: Array
    above: Array
    """How far each control reaches below and above its idle level."""
    bend: Array
    """How much finer the scale of shares is near the idle level. It is 0 unless the range is wide."""


class FeasibleSet:
    """Maps the unit cube of shares onto the feasible controls, for a batch of stocks.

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
        The year at whose start the rules on the final stocks hold. No earlier year counts as the long run.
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
        self.transition = transition
        self.problem = transition.problem
        self.sizes = sizes
        self.years = years
        self.final = final
        self.shocks = shocks
        self.last_change = max(transition.last_change, final or 0)
        """The first year from which every year is the same, but for a free end."""
        self.constraints = Constraints(transition, shocks) if shocks else certain_constraints(transition)
        self._equations: dict[int, YearEquations] = {}
        self._lapsed: dict[int, Indices] = {}
        self._fixed_ranges: dict[int, _Ranges] = {}
        step = partial(self._equations_of(self.last_change).step, lapsed=self.lapsed(self.last_change))
        self.counts: Counts = measured_counts(transition, sizes, step)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.transition, self.sizes, self.years, self.final, self.shocks)

    def parameters(self, year: int) -> tuple[Array, Array]:
        """The arguments of the constraints: the parameters of a `year` with its extreme outcomes, and next year's."""
        now = self.transition.parameters(year)
        if self.shocks:
            now = np.append(now, self.shocks.extremes(year))
        return now, self.transition.parameters(year + 1)

    def lapsed(self, year: int) -> Indices:
        """The constraints that do not apply to the controls of a `year`."""
        if year not in self._lapsed:
            holds = np.ones(len(self.constraints.equalities), dtype=bool)
            for i, rule in enumerate(self.problem.rules):
                if rule.years == "end":
                    holds[i] = year + 1 == self.final
                elif self.constraints.on_stocks[i]:
                    holds[i] = rule.holds_in(year + 1) and year + 1 != self.years
                else:
                    holds[i] = rule.holds_in(year)
            self._lapsed[year] = np.flatnonzero(~holds[self.constraints.origins])
        return self._lapsed[year]

    def breaks_stock_rule(self, stocks: Array, year: int) -> Mask:
        """Which rows of `stocks` break a rule on the stocks alone. No control of that `year` can mend such a row."""
        broken = self.transition.broken(stocks, self.transition.idle(year), year)
        return np.any(broken & self.transition.holding(year) & self.constraints.on_stocks, axis=1)

    def _equations_of(self, year: int) -> YearEquations:
        year = min(year, self.last_change)
        if year not in self._equations:
            self._equations[year] = YearEquations(
                self.constraints, self.parameters(year), lasting=year == self.last_change
            )
        return self._equations[year]

    def _ranges(self, stocks: Array, year: int) -> _Ranges:
        year = min(year, self.last_change)
        low, high = self.transition.control_bounds(year)
        if year not in self._fixed_ranges:
            idle = self.transition.idle(year)
            below = np.minimum(idle - low, _REACH * self.sizes.controls)
            above = np.minimum(high - idle, _REACH * self.sizes.controls)
            bend = np.maximum(np.maximum(below, above) / self.sizes.controls - 4, 0)
            bend[self.counts.controls] = 0
            self._fixed_ranges[year] = _Ranges(idle, below, above, bend)
        ranges = self._fixed_ranges[year]
        if not len(self.counts.controls):
            return ranges
        above = np.repeat(ranges.above[None], len(stocks), axis=0)
        above[:, self.counts.controls] = self.counts.most(stocks)
        return ranges._replace(above=np.minimum(above, high - ranges.idle))

    def spans(self, stocks: Array, year: int) -> Array:
        """The width of each control's range in a `year`: a row for each row of `stocks`, or one that serves all."""
        ranges = self._ranges(stocks, year)
        spans = ranges.below + ranges.above
        # A control with options has no range within which it could be moved a little.
        spans[..., list(self.transition.options)] = 0
        return spans

    def controls(self, stocks: Array, shares: Array, year: int) -> Array:
        """The controls at some `shares` of their ranges, for rows of `stocks` in a `year`, before any projection.

        A share of 0 is no harvest, unless the control can go to both sides of that: then no harvest is a half. A
        control's options are evenly spread over the shares.
        """
        idle, below, above, bend = self._ranges(stocks, year)
        if below.any() or bend.any():
            signed = np.where(below > 0, np.where(above > 0, 2 * shares - 1, -shares), shares)
            bent = signed / (1 + bend * (1 - np.abs(signed)))
            controls = idle + bent * np.where(bent < 0, below, above)
        else:
            controls = idle + shares * above
        for j, options in self.transition.options.items():
            controls[..., j] = options[np.rint(shares[..., j].clip(0, 1) * (len(options) - 1)).astype(int)]
        return controls

    @np.errstate(all="ignore")
    def shares(self, stocks: Array, controls: Array, year: int, most: float = 1) -> Array:
        """The inverse of `controls`. A control is taken to lie at `most` so many times its range from no harvest."""
        idle, below, above, bend = self._ranges(stocks, year)
        bent = ((controls - idle) / np.where(controls < idle, below, above)).clip(-most, most)
        bent[~np.isfinite(bent)] = 0
        signed = bent * (1 + bend) / (1 + bend * np.abs(bent))
        shares = np.where(below > 0, np.where(above > 0, (signed + 1) / 2, -signed), signed)
        for j, options in self.transition.options.items():
            shares[..., j] = np.interp(controls[..., j], options, np.linspace(0, 1, len(options)))
        return shares

    def taking(self, shares: Callable[[int], Array]) -> Policy:
        """The policy that takes the `shares` of each year, whatever the stocks."""
        return lambda year, stocks: self.controls(stocks, shares(year), year)

    def step(self, stocks: Array, shares: Array, year: int) -> Move:
        """The `move` under the `controls` at some `shares`."""
        return self.move(stocks, self.controls(stocks, shares, year), year)

    @np.errstate(all="ignore")
    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Run one `year` for rows of `stocks` and `controls`. Controls that break a constraint are projected on it.

        Where an equation is undefined, the stocks stay as they are and the gain is 0.
        """
        if len(stocks) > IN_CACHE:
            parts = (slice(first, first + IN_CACHE) for first in range(0, len(stocks), IN_CACHE))
            moves = [self.move(stocks[part], controls[part], year) for part in parts]
            return Move(*map(np.concatenate, zip(*moves, strict=True)))
        stocks = np.asfortranarray(stocks)
        controls, after, gain, violation = projected(
            self._equations_of(year),
            self.lapsed(year),
            stocks,
            np.asfortranarray(controls),
            self.transition.control_bounds(year),
            partial(self.spans, year=year),
        )
        undefined = ~np.isfinite(gain + after.sum(axis=1))
        if undefined.any():
            violation[undefined] = 1
            gain[undefined] = 0
            after[undefined] = stocks[undefined]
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
    def ratios(self, stocks: Array, controls: Array, year: int, outcomes: Array) -> Array | float:
        """The likelihood ratio of the events and moves in each row of `outcomes`, at its `stocks` and `controls`."""
        if not self.problem.spec.draws:
            return 1.0
        (ratios,) = call(self.constraints.ratio, stocks, controls, self.transition.parameters(year), outcomes)
        return np.where(np.isfinite(ratios[:, 0]), ratios[:, 0], 1)

    def _without_rounding(self, stocks: Array, controls: Array, after: Array, year: int) -> Array:
        """Next year's stocks within their bounds. What rounding leaves of a stock that is taken whole would grow back.

        Rounding is a share of the terms that cancel. A remnant such as x·exp(−u) has none, and is real however small.
        """
        floor, ceiling = self.transition.stock_bounds(year + 1)
        after = after.clip(floor, ceiling)
        room = after - floor
        slight = (room > 0) & (room <= 10 * ROUNDING * np.abs(stocks))
        if not slight.any():
            return after
        rows = np.flatnonzero(slight.any(axis=1))
        terms = np.zeros_like(after)
        of_constraints = self._equations_of(year).slopes(stocks[rows], controls[rows])[0]
        terms[rows[:, None], self.constraints.floored] = of_constraints[:, self.constraints.floors]
        return np.where(slight & ~(room > 10 * ROUNDING * terms), floor, after)


def feasible_set(problem: Problem, sizes: Sizes | None = None) -> FeasibleSet:
    """The feasible set of a `problem` with its shocks. The default `sizes` are the typical ones."""
    transition = transition_of(problem)
    return FeasibleSet(transition, sizes or typical_sizes(transition), shocks=Shocks(problem))


@dataclass(frozen=True)
class RandomYears:
    """The system in which a `feasible` set's shocks are drawn by a `sampler`, after the controls are chosen."""

    feasible: FeasibleSet
    sampler: Sampler
    drawn: list[Array] | None = None
    """If it is a list, it gets the outcomes of each year."""

    @np.errstate(all="ignore")
    def move(self, stocks: Array, controls: Array, year: int) -> Move:
        """Run one year. The constraints are tested in the draws too, since the extreme outcomes need not be worst."""
        feasible = self.feasible
        assert feasible.shocks
        move = feasible.move(stocks, controls, year)
        outcomes = feasible.shocks.draw(year, self.sampler, feasible.transition.chances_at(stocks, move.controls))
        if self.drawn is not None:
            self.drawn.append(np.broadcast_to(outcomes, (len(stocks), outcomes.shape[1])))
        move = feasible.realized(stocks, move, year, outcomes)
        now = feasible.shocks.parameters(year, outcomes)
        (excess,) = call(feasible.constraints.drawn, stocks, move.controls, now, feasible.parameters(year)[1])
        lapsed = feasible.lapsed(year)
        excess[:, lapsed[lapsed < excess.shape[1]]] = 0
        return move._replace(violation=np.fmax(move.violation, np.fmax.reduce(excess, axis=1, initial=0)))
