"""The quota's year: what one quota does in each draw."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InputError
from harvestopt.fitting.posterior import Posterior
from harvestopt.fitting.year import SymbolicYear, assign
from harvestopt.management.advice.draws import Draws
from harvestopt.management.advice.request import AdviceRequest
from harvestopt.management.quotas.controls import reduced
from harvestopt.management.quotas.counts import counts_of, stages_of
from harvestopt.model.expressions import leaves, text
from harvestopt.model.players import variables_of
from harvestopt.model.records import Rule
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, Mask, call
from harvestopt.wording import listed

_MET = 1e-7
"""A quota is met if the kill misses it by less than this share."""


class Hunt(NamedTuple):
    """A row for each draw."""

    controls: Array
    """The free ones."""
    kill: Array
    """By category."""
    demand: Array
    """By category: its control's share of the most that the herd allows. Above 1 the quota exceeds the herd."""
    gain: Array
    after: Array
    """The stocks that are left, before any process error."""


class Season:
    """The hunt in the hunters' categories.

    Parameters
    ----------
    request : AdviceRequest
        The categories and the risks.
    draws : Draws
        All of them.
    """

    def __init__(self, request: AdviceRequest, draws: Draws) -> None:
        problem, spec = draws.problem, draws.problem.spec
        self.request, self.notices = request, list[Notice]()
        self.year = year = SymbolicYear(problem, request.policies, list(request.mapping.estimated))
        self._given = year.given_in(0)
        self._free = [list(spec.controls).index(name) for name in year.free]
        self._bounds = year.function(*year.limits(year.free)[1:])
        self._step = year.function([problem.regime.maximize], [stock.next for stock in spec.stocks.values()])
        self._values = year.function([spec.symbols[name] for name in (*spec.stocks, *spec.controls, *spec.quantities)])
        self._choose_categories(draws.median)

        transition = Transition(problem, all_controls=True)
        counts = counts_of(transition, {}, strict=False)
        overdraws = [
            spec.symbols[counts[name]] - spec.symbols[of] for name, of in stages_of(transition, counts).items()
        ]
        overdraws += [0 - s.next for s in spec.stocks.values() if s.next is not None and s.bounds[0] is not None]
        highs = {name: spec.controls[name].bounds[1] for name in request.policies}
        overdraws += [spec.symbols[name] - high for name, high in highs.items() if high is not None]
        self._overdraws = year.function(overdraws)
        self._risks = year.function([risk.rule.excess for risk in request.risks])

        def acts(rule: Rule) -> bool:
            return bool(variables_of(problem, rule) & spec.controls.keys())

        # A rule on the stocks alone is first within reach of the quota a year later.
        self.rules = [rule for rule in problem.rules if rule.holds_in(0 if acts(rule) else 1)]
        self._now = np.array([acts(rule) for rule in self.rules], dtype=bool)
        self._rules = year.function([rule.excess for rule in self.rules])

    def _choose_categories(self, median: Draws) -> None:
        request, free = self.request, self.year.free
        names, counts = list(request.categories), self.year.function(list(request.categories.values()))
        arguments = counts.sx_in()
        slopes = ca.Function("slopes", arguments, [ca.densify(ca.jacobian(counts(*arguments), arguments[1]))])
        stocks = np.maximum(median.stocks[0], 1e-3 * median.stocks.max()) * np.linspace(0.9, 1, median.stocks.size)
        light = np.where(median.last_controls[0, self._free] == 0, 0.01, median.last_controls[0, self._free])
        point = [stocks, light, median.estimates[0], self._given]
        effects = np.nan_to_num(slopes(*point).full()) * light
        self._assignment = found = assign(effects)
        idle = [name for i, name in enumerate(names) if i not in found.counts]
        if idle and (request.stated or not found.counts):
            fixed = "; ".join(f"{name} = {text(policy)}" for name, policy in request.policies.items())
            raise InputError(
                f"[plan]: The category {idle[0]} cannot be chosen: it is fixed, or follows from the others"
                f"{f' (since {fixed})' * bool(fixed)}. Leave it out of quota, or free a control."
            )
        self.categories = {names[i]: request.categories[names[i]] for i in found.counts}
        for name, unhunted in zip(names, counts(stocks, 0, *point[2:]).full().ravel(), strict=True):
            held = leaves(request.categories[name]) & {
                c for c, policy in request.policies.items() if not leaves(policy)
            }
            if name in self.categories and abs(unhunted) > 0 and not held:
                raise InputError(f"[plan]: The category {name} is not 0 when nothing is shot. Give the number shot.")
        kill = self.year.function(list(self.categories.values()))
        self._kill = ca.Function("kill", arguments, [kill(*arguments), slopes(*arguments)[found.counts, :].T])
        if falling := [names[i] for i, j in zip(found.counts, found.pivots, strict=True) if effects[i, j] < 0]:
            raise InputError(f"[plan]: The category {falling[0]} falls as more is shot. Give the number shot.")
        if found.followers:
            words = "The quota does not say how to split a category. {names} keep last year's ratio in each draw."
            pairs = [f"{free[j]} and {free[pivot]}" for j, pivot in found.followers.items()]
            self.notices.append(Notice("split_as_last_year", words, names="; ".join(pairs)))
        if others := [name for j, name in enumerate(free) if j not in (*found.pivots, *found.followers)]:
            words = "No category of the quota counts {names}, which stays as it was last year in each draw."
            self.notices.append(Notice("control_as_last_year", words, names=listed(others)))

    def _at(self, function: ca.Function, draws: Draws, controls: Array) -> list[Array]:
        return call(function, draws.stocks, controls, draws.estimates, self._given)

    @np.errstate(all="ignore")
    def _spread(self, draws: Draws) -> tuple[Array, Array]:
        """The controls with no hunt; and by draw, control and category, how they move with its pivot."""
        found, last = self._assignment, draws.last_controls[:, self._free]
        moves = np.zeros((len(draws), len(self._free), len(found.pivots)))
        moves[:, found.pivots, range(len(found.pivots))] = 1
        for j, pivot in found.followers.items():
            moves[:, j, found.pivots.index(pivot)] = np.where(last[:, pivot] > 0, last[:, j] / last[:, pivot], 1)
        return np.where(np.isin(range(len(self._free)), [*found.pivots, *found.followers]), 0, last), moves

    def _is_overdrawn(self, draws: Draws, controls: Array) -> Mask:
        return np.asarray(~(self._at(self._overdraws, draws, controls)[0] <= 1e-12).all(axis=1))

    @np.errstate(all="ignore")
    def most(self, draws: Draws) -> Array:
        """By draw and category, the most of its pivot that the bounds and the animals there allow."""
        idle, moves = self._spread(draws)
        tops = np.nanmin(self._at(self._bounds, draws, idle)[1][:, :, None] / moves, axis=1)
        for j, top in enumerate(tops.T):
            growing = np.isinf(top)
            top[growing] = 1e-6 * np.abs(draws.stocks[growing]).max(axis=1, initial=0).clip(max=1) + 1e-300
            kill = np.zeros(len(draws))
            while growing.any():
                top[growing] *= 2
                before, kill = kill, self._at(self._kill, draws, idle + moves[:, :, j] * top[:, None])[0][:, j]
                growing &= (kill > before * (1 + 1e-9)) & ~self._is_overdrawn(
                    draws, idle + moves[:, :, j] * top[:, None]
                )
            controls = idle + moves[:, :, j] * top[:, None]
            if len(rows := np.flatnonzero(self._is_overdrawn(draws, controls))):
                top[rows] = self._cut_back(draws[rows], idle[rows], controls[rows])[:, self._assignment.pivots[j]]
        return np.asarray(tops)

    def _cut_back(self, draws: Draws, idle: Array, controls: Array) -> Array:
        return reduced(idle, controls, lambda trial: 1e-12 - self._at(self._overdraws, draws, trial)[0].max(axis=1))

    @np.errstate(all="ignore")
    def hunt(self, draws: Draws, most: Array, quota: Array) -> Hunt:
        """What a `quota` leads to, cut back to the `most` where it exceeds the herd. Each draw may have its own."""
        (idle, moves), size = self._spread(draws), len(self.categories)
        least = np.maximum(self._at(self._bounds, draws, idle)[0][:, self._assignment.pivots], 0)
        pivots = wanted = np.maximum(np.where(quota > 0, 1e-6, 0) * most, least)
        for _ in range(30):
            controls = idle + np.einsum("ijk,ik->ij", moves, pivots)
            kill, slopes = self._at(self._kill, draws, controls)
            slopes, miss = np.nan_to_num(slopes.reshape(len(draws), size, -1) @ moves), quota - kill
            # A category that takes all there are, or that others fill already, keeps its control.
            held = ((pivots >= most) & (miss > 0)) | ((pivots <= least) & (miss < 0))
            own = np.einsum("ijj->ij", slopes) + 1e-300
            wanted = pivots + miss / own
            if (held | ~(np.abs(miss) > 1e-3 * _MET * (quota + 1e-9))).all():
                break
            matrix = np.where(held[:, :, None], np.eye(size), slopes / own[:, :, None] + 1e-12 * np.eye(size))
            step = np.linalg.solve(matrix, np.where(held, 0, miss / own)[:, :, None])[:, :, 0]
            pivots = np.clip(pivots + np.nan_to_num(step), least, most)
        demand = np.where(quota > 0, np.clip(np.nan_to_num(wanted / most, nan=10), 0, 10), 0)
        if len(rows := np.flatnonzero(self._is_overdrawn(draws, controls))):
            # Categories that draw on one stock can exceed it together.
            controls[rows] = self._cut_back(draws[rows], idle[rows], controls[rows])
            kill = self._at(self._kill, draws, controls)[0]
        demand = np.where(kill < quota * (1 - _MET), np.maximum(demand, 2 - kill / quota), np.minimum(demand, 1))
        gain, after = self._at(self._step, draws, controls)
        return Hunt(controls, kill, demand, gain[:, 0], after)

    def values(self, draws: Draws, hunt: Hunt) -> Array:
        """Every stock, control and quantity in the year of a `hunt`."""
        return self._at(self._values, draws, hunt.controls)[0]

    def past_kill(self, posterior: Posterior) -> Array:
        """By draw, year of the records and category."""
        mapping = self.request.mapping
        year = SymbolicYear(mapping.problem, {}, list(mapping.estimated))
        function, stocks = year.function(list(self.categories.values())), posterior.stocks
        controls, dates = np.array([posterior.values[name] for name in year.free]).T, range(len(mapping.years))
        kills = [call(function, stocks[:, t], controls[t], posterior.estimates, year.given_in(t))[0] for t in dates]
        return np.stack(kills, axis=1)

    def risk_excess(self, draws: Draws, hunt: Hunt) -> Array:
        """By draw and stated risk, by how much the herd after a `hunt` breaks it. What is undefined breaks it."""
        arguments = draws.disturbed(hunt.after, 0), hunt.controls, draws.estimates, self.year.given_in(1)
        excess = call(self._risks, *arguments)[0]
        return np.where(np.isnan(excess), 1e30, excess)

    def rule_excess(self, draws: Draws, hunt: Hunt) -> Array:
        """Likewise for the `rules`, with no process error."""
        later = call(self._rules, hunt.after, hunt.controls, draws.estimates, self.year.given_in(1))[0]
        return np.nan_to_num(np.where(self._now, self._at(self._rules, draws, hunt.controls)[0], later), nan=1e30)
