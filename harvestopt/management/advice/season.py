"""A year's hunt: what a quota does in each draw.

A category of the quota may count the animals of several controls, as "bulls" counts half of the yearlings. So each
category has one control, its pivot, that is solved for, and other controls keep last year's ratio to it. Newton's
method finds the pivots in all draws at once. It stops when each category is met, or is held at the most that the herd
allows.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError
from harvestopt.fitting.histories import Histories
from harvestopt.fitting.year import SymbolicYear, assign
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.management.quotas.controls import SATURATED, positions, reduced
from harvestopt.management.quotas.counts import counts_of, stages_of
from harvestopt.model.expressions import leaves, text
from harvestopt.model.players import variables_of
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, call
from harvestopt.wording import listed

_MET = 1e-7
"""A quota is met if the kill misses it by less than this share."""
_NEWTON_STEPS = 30
_MOST_DEMAND = 10
_UNDEFINED = 1e30
"""The excess of a risk or a rule that is undefined, which counts as broken."""


@dataclass(frozen=True, eq=False)
class Herds(Draws):
    """Draws, each with the range of its hunt."""

    idle: Array
    """The free controls with no hunt. One that is in no category stays as it was last year."""
    ratios: Array
    """By draw, free control and category: how the control moves with the category's pivot."""
    least: Array
    most: Array
    """By draw and category: the range of its pivot that the bounds and the animals there allow."""


class Hunt(NamedTuple):
    """What a quota leads to. Each array has a row for each draw."""

    controls: Array
    """The free controls."""
    kill: Array
    """The number taken in each category."""
    demand: Array
    """By category: its pivot's share of the most that the herd allows. Above 1 the quota exceeds the herd."""
    after: Array
    """Next year's stocks."""


class Season:
    """The hunt in the hunters' categories.

    Parameters
    ----------
    request : AdviceRequest
        The categories and the risks.
    stocks, controls, estimates : array
        A likely herd, its last hunt and its estimated parameters. The categories are matched with controls there.
    """

    def __init__(self, request: AdviceRequest, stocks: Array, controls: Array, estimates: Array) -> None:
        problem = request.problem
        spec = problem.spec
        symbols = spec.symbols
        self.request = request
        self.notices: list[Notice] = []
        self.year = year = SymbolicYear(problem, request.policies, request.mapping.estimated)
        self.living = np.array([stock.bounds[0] is not None for stock in spec.stocks.values()])
        """Which stocks have a lower bound, as animals do."""
        self.names = [*spec.stocks, *spec.controls, *spec.quantities]
        self.values = year.function(year.symbols(*self.names))
        """The function of all those names."""
        self._free = positions(year.free, list(spec.controls))
        self._bounds = year.function(*year.limits(year.free)[1:])
        self._step = year.function(spec.equations)
        self._risks = year.function([risk.rule.excess for risk in request.risks])
        self._match_categories(stocks, controls[self._free], estimates)

        # A hunt takes too much if it exceeds a stage, makes a stock negative, or pushes a fixed control past its bound.
        transition = Transition(problem, all_controls=True)
        counts = counts_of(transition, {})
        margins = [symbols[stage] - symbols[counts[name]] for name, stage in stages_of(transition, counts).items()]
        margins += [stock.next for stock in spec.stocks.values() if stock.bounds[0] is not None]
        highs = {name: spec.controls[name].bounds[1] for name in request.policies}
        margins += [high - symbols[name] for name, high in highs.items() if high is not None]
        self._margins = year.function(margins)

        # A rule on the stocks alone is first within reach of the quota a year later.
        self.rules = problem.rules
        self._lags = [int(variables_of(problem, rule).isdisjoint(spec.controls)) for rule in self.rules]
        self._rules = year.function([rule.excess for rule in self.rules])

    def _match_categories(self, stocks: Array, last: Array, estimates: Array) -> None:
        """Choose each category's pivot by the slopes of the categories at a light hunt, and check the categories."""
        request = self.request
        free = self.year.free
        names = list(request.categories)
        counts = self.year.function(list(request.categories.values()))
        arguments = counts.sx_in()
        kill = counts(*arguments)
        slopes = ca.densify(ca.jacobian(kill, arguments[1]))
        stocks = np.maximum(stocks, 1e-6 * stocks.max()) * np.linspace(0.9, 1, len(stocks))
        light = np.where(np.abs(last) > 1e-6, last, 0.01)
        parameters = estimates, self.year.given_in(0)
        effects = np.nan_to_num(ca.Function("slopes", arguments, [slopes])(stocks, light, *parameters).full()) * light
        found = assign(effects)
        self._pivots = found.pivots
        self._followers = found.followers
        self.categories = {names[i]: request.categories[names[i]] for i in found.counts}
        """The categories that can be chosen, with their formulas."""
        self._kill = ca.Function("kill", arguments, [kill[found.counts], slopes[found.counts, :].T])

        dropped = [name for name in names if name not in self.categories]
        if dropped and (request.stated or not self.categories):
            cause = "it is fixed, or follows from the others"
            if fixed := "; ".join(f"{name} = {text(policy)}" for name, policy in request.policies.items()):
                cause += f" (since {fixed})"
            raise InputError(
                f"[plan]: The category {dropped[0]} cannot be chosen: {cause}. "
                "Leave it out of quota, or free a control."
            )
        constant = {control for control, policy in request.policies.items() if not leaves(policy)}
        unhunted = call(self._kill, stocks, 0, *parameters)[0]
        for (name, expr), number in zip(self.categories.items(), unhunted, strict=True):
            if abs(number) > 0 and constant.isdisjoint(leaves(expr)):
                raise InputError(f"[plan]: The category {name} is not 0 when nothing is shot. Give the number shot.")
        for name, effect in zip(self.categories, effects[found.counts, found.pivots], strict=True):
            if effect < 0:
                raise InputError(f"[plan]: The category {name} falls as more is shot. Give the number shot.")

        if pairs := [listed([free[j], free[pivot]]) for j, pivot in found.followers.items()]:
            words = "The quota does not say how to split a category. {names} keep last year's ratio in each draw."
            self.notices.append(Notice("split_as_last_year", words, names=tuple(pairs)))
        if others := [name for j, name in enumerate(free) if j not in (*found.pivots, *found.followers)]:
            words = "No category of the quota counts {names}, which stays as it was last year in each draw."
            self.notices.append(Notice("control_as_last_year", words, names=listed(others)))

    def _at(self, function: ca.Function, draws: Draws, controls: Array) -> list[Array]:
        return call(function, draws.stocks, controls, draws.estimates, self.year.given_in(draws.year, draws.deviations))

    def during(self, function: ca.Function, herds: Draws, hunt: Hunt) -> list[Array]:
        """The outputs of a `function` of the `year`, in the year of a `hunt` in some `herds`."""
        return self._at(function, herds, hunt.controls)

    def after(self, function: ca.Function, herds: Draws, hunt: Hunt) -> list[Array]:
        """The outputs of a `function` of the stocks, in the year after a `hunt` in some `herds`."""
        return call(function, hunt.after, hunt.controls, herds.estimates, self.year.given_in(herds.year + 1))

    def _margin(self, draws: Draws, controls: Array) -> Array:
        """For each draw, a number that is negative or NaN if the `controls` take too much."""
        return self._at(self._margins, draws, controls)[0].min(axis=1, initial=np.inf) + 1e-12

    def _cut_back(self, draws: Draws, idle: Array, controls: Array) -> Array:
        """The `controls`, reduced in proportion in the draws in which they take too much."""
        rows = np.flatnonzero(~(self._margin(draws, controls) >= 0))
        if len(rows):
            controls[rows] = reduced(idle[rows], controls[rows], partial(self._margin, draws[rows]))
        return controls

    @np.errstate(all="ignore")
    def herds(self, draws: Draws) -> Herds:
        """The `draws`, with the range of the hunt in each."""
        pivots = self._pivots
        last = draws.last_controls[:, self._free]
        idle = last.copy()
        idle[:, [*pivots, *self._followers]] = 0
        ratios = np.zeros((*last.shape, len(pivots)))
        ratios[:, pivots, range(len(pivots))] = 1
        for j, pivot in self._followers.items():
            ratios[:, j, pivots.index(pivot)] = np.where(last[:, pivot] > 0, last[:, j] / last[:, pivot], 1)

        low, high = self._at(self._bounds, draws, idle)
        most = np.nanmin(high[:, :, None] / ratios, axis=1)
        for j, pivot in enumerate(pivots):
            # A pivot with no upper bound is multiplied from a trace, until it takes too much or takes no more.
            growing = np.isinf(most[:, j])
            trace = 1e-6 * np.abs(draws.stocks).max(axis=1).clip(max=1) + 1e-300
            step = ratios[:, :, j] * np.where(growing, trace, most[:, j])[:, None]
            kill = np.zeros(len(draws))
            while growing.any():
                step[growing] *= 8
                before = kill
                kill = self._at(self._kill, draws, idle + step)[0][:, j]
                growing &= (kill > before * SATURATED) & (self._margin(draws, idle + step) >= 0)
            most[:, j] = self._cut_back(draws, idle, idle + step)[:, pivot]
        return Herds(**vars(draws), idle=idle, ratios=ratios, least=np.maximum(low[:, pivots], 0), most=most)

    @np.errstate(all="ignore")
    def hunt(self, herds: Herds, quota: Array) -> Hunt:
        """What a `quota` leads to in some `herds`, cut back where it exceeds them. It may have a row for each."""
        identity = np.eye(len(self.categories))
        pivots = np.maximum(np.where(quota > 0, 1e-6, 0) * herds.most, herds.least)
        for _ in range(_NEWTON_STEPS):
            controls = herds.idle + np.einsum("ijk,ik->ij", herds.ratios, pivots)
            kill, slopes = self._at(self._kill, herds, controls)
            slopes = np.nan_to_num(slopes.reshape(*kill.shape, -1) @ herds.ratios)
            miss = quota - kill
            own_slopes = np.einsum("ijj->ij", slopes) + 1e-300
            wanted = pivots + miss / own_slopes
            # A category that takes all there are, or that others fill already, keeps its pivot.
            held = ((pivots >= herds.most) & (miss > 0)) | ((pivots <= herds.least) & (miss < 0))
            if (held | ~(np.abs(miss) > 1e-3 * _MET * (quota + 1e-9))).all():
                break
            matrix = np.where(held[:, :, None], identity, slopes / own_slopes[:, :, None] + 1e-12 * identity)
            step = np.linalg.solve(matrix, np.where(held, 0, miss / own_slopes)[:, :, None])[:, :, 0]
            pivots = np.clip(pivots + np.nan_to_num(step), herds.least, herds.most)

        # Categories that draw on one stock can exceed it together.
        controls = self._cut_back(herds, herds.idle, controls)
        kill = self._at(self._kill, herds, controls)[0]
        demand = np.where(quota > 0, np.nan_to_num(wanted / herds.most, nan=_MOST_DEMAND).clip(0, _MOST_DEMAND), 0)
        demand = np.where(kill < quota * (1 - _MET), np.maximum(demand, 2 - kill / quota), np.minimum(demand, 1))
        (after,) = self._at(self._step, herds, controls)
        moved = after * np.exp(herds.growth) + herds.shifts
        # Neither a process error nor rounding turns a living stock negative.
        return Hunt(controls, kill, demand, np.where(self.living, np.maximum(moved, 0), moved))

    def past_kill(self, posterior: Histories) -> Array:
        """The kill in a `posterior`, by draw, year of the records and category."""
        count = posterior.year.function(list(self.categories.values()))
        return np.stack([call(count, *posterior.point(t))[0] for t in range(len(posterior.mapping.years))], axis=1)

    def risk_excess(self, herds: Draws, hunt: Hunt) -> Array:
        """By draw: by how much a `hunt` in some `herds` breaks each stated risk, and then exceeds each category."""
        (excess,) = self.after(self._risks, herds, hunt)
        return np.hstack([np.where(np.isnan(excess), _UNDEFINED, excess), hunt.demand - 1])

    def rule_excess(self, herds: Draws, hunt: Hunt) -> Array:
        """By draw: by how much a `hunt` in some `herds` breaks each of the `rules`. It is 0 where one does not hold."""
        excess = np.where(self._lags, self.after(self._rules, herds, hunt)[0], self.during(self._rules, herds, hunt)[0])
        holds = [rule.holds_in(herds.year + lag) for rule, lag in zip(self.rules, self._lags, strict=True)]
        return np.where(holds, np.nan_to_num(excess, nan=_UNDEFINED), 0)
