"""A bound on what any rule could earn, by information relaxation.

The method is that of Brown, Smith and Sun, Information Relaxations and Duality in Stochastic Dynamic Programs (2010).
Each future of an appraisal is solved as an ordinary path with all its draws known, less a penalty: the tangent of the
appraisal's M, at the rule's own stocks and controls. That has a mean of 0 under any rule, so the mean optimum is at
least the best rule's value. The same holds for any multiple of the penalty. Where the gain is nearly linear, foresight
exploits the errors of V's slopes, and less penalty is tighter.

Where a chance depends on the stocks or the controls, the path's years are weighted by the likelihood of its draws, over
that under the rule. The penalty is then exact in the chances, at each outcome's F along the rule's run. That also
values an outcome that the rule rules out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from math import prod
from typing import Any

import casadi as ca
import numpy as np

from harvestopt.dynamics.sizes import Sizes
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.feedback.policy.shocks.appraisal import FUTURES, Appraisal, standard_error_of
from harvestopt.model.discrete import by_year, foreseen
from harvestopt.model.expressions import leaves
from harvestopt.model.records import Problem, Stock
from harvestopt.model.symbols import variable_symbol
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array, call
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.local_solve import solve_locally
from harvestopt.paths.optimization.study import Study
from harvestopt.progress import report

AIM = 1e-3
"""A rule is refined until it may lose at most this share of its value."""
_PILOTS = 6
"""The last so many futures choose the multiple of the penalty. They do not count in the bound."""
_SOLVED = (12, 32, FUTURES - _PILOTS)
"""So many futures are solved as paths: the fewest first, and more while the bound is not clearly within its aim."""
_WEIGHT = "(weight)"


@dataclass(frozen=True)
class Bound:
    """The most that any rule earns, and the most that this one loses, both at 95 % confidence."""

    upper: float
    gap: float
    share: float | None
    """That `gap` as a share of the value's magnitude. It is None where the value is near 0."""
    is_tight: bool
    """Whether the aim is met. Where there is no `share`, the `gap` is held against the size of the gains."""

    def notices(self) -> Iterator[Notice]:
        """The warning that is due if the aim is not met."""
        if not np.isfinite(self.gap):
            words = "The rule's loss could not be bounded, since the path of some future has no optimum."
            yield Notice("loose_bound", words + " A better rule may exist.")
        elif not self.is_tight:
            loss = f"{self.gap:.2g}" if self.share is None else f"{100 * self.share:.2g} % of its value"
            words = "The work was spent before the loss was bounded within {aim:g} %. This rule may lose up to {loss}."
            yield Notice("loose_bound", words, aim=100 * AIM, loss=loss)


class Relaxation:
    """The futures of an `appraisal`, as paths with foresight."""

    def __init__(self, appraisal: Appraisal) -> None:
        self.appraisal = appraisal
        self.feasible = appraisal.feasible
        self.discounting = appraisal.discounting
        self.years = appraisal.years

    def bound(self, settings: Settings, *, is_final: bool = True) -> Bound:
        """The bound, with IPOPT's `settings`. Unless it `is_final`, one that is clearly too wide is not narrowed."""
        study = Study(self._penalised, settings)

        def pilot(multiple: float) -> float:
            gaps = [self._gap(study, future, multiple) for future in range(FUTURES - _PILOTS, FUTURES)]
            return np.inf if np.isnan(gaps).sum() > 1 else float(np.nansum(gaps))

        multiple = 1.0
        if not (whole := pilot(1)) < 0.3 * _PILOTS * AIM * self.appraisal.size:
            multiple = min((whole, 1), (pilot(0), 0))[1]
        gaps: list[float] = []
        for count in _SOLVED:
            for future in range(len(gaps), count):
                report(f"bounding the loss, future {future + 1} of {count}")
                gaps.append(self._gap(study, future, multiple))
            found = self._bound(np.array(gaps))
            is_clear = found.is_tight and count > _SOLVED[0]
            if is_clear or not np.isfinite(found.gap) or not (is_final or np.mean(gaps) < AIM * self.appraisal.size):
                break
        return found

    def _bound(self, gaps: Array) -> Bound:
        """The bound from the `gaps` of the first futures, by Student's t. One that is NaN counts as the largest."""
        from scipy.special import stdtrit

        if np.isinf(gaps).any() or np.isnan(gaps).mean() > 0.25:
            return Bound(np.inf, np.inf, None, False)
        gaps = np.nan_to_num(gaps, nan=np.nanmax(gaps))
        score = stdtrit(len(gaps) - 1, 0.975)
        error = standard_error_of(gaps)
        gap = float(gaps.mean() + score * error)
        upper = float(self.appraisal.value + gaps.mean() + score * (error + self.appraisal.standard_error))
        share = gap / self.appraisal.size if self.appraisal.size == abs(self.appraisal.value) else None
        return Bound(upper, gap, share, gap <= AIM * self.appraisal.size)

    @cached_property
    def _variables(self) -> list[str]:
        return [*self.feasible.problem.spec.stocks, *self.feasible.transition.controls]

    @cached_property
    def _weighted(self) -> list[str]:
        """The events and moves whose chances a rule can change."""
        spec = self.feasible.problem.spec
        moved = (spec.stocks.keys() - spec.states.keys()) | spec.controls.keys()
        return [name for name, draw in spec.draws.items() if any(leaves(each) & moved for each in draw.chances)]

    @cached_property
    def _penalised(self) -> Problem:
        """The path problem of any one future, whose parameters by year are yet to be given."""
        problem = self.feasible.problem
        draws = problem.spec.draws
        slopes = [f"{name}.slope" for name in (*self._variables, "(constant)")]
        final = [f"{name}.final" for name in (*problem.spec.stocks, "(constant)")]
        picks = {name: [f"{name}.{m}" for m in range(len(draws[name].chances))] for name in self._weighted}
        worths = {name: [f"{pick}.worth" for pick in each] for name, each in picks.items()}
        problem = foreseen(problem, chain(slopes, final, *picks.values(), *worths.values()))
        spec = problem.spec
        symbols = spec.symbols

        def linear(coefficients: list[str], factors: Any) -> Any:
            return sum(symbols[name] * factor for name, factor in zip(coefficients, factors, strict=True))

        ratio = prod(linear(each, draws[name].chances) for name, each in picks.items())
        gain = ratio * problem.regime.maximize - linear(slopes, [*(symbols[name] for name in self._variables), 1])
        gain += sum(linear(each, draws[name].chances) for name, each in worths.items())
        salvage = linear(final, [*(symbols[name] for name in spec.stocks), 1])
        if picks:
            weight = variable_symbol(_WEIGHT)
            stock = Stock(
                name=_WEIGHT, symbol=weight, initial=1.0, bounds=(None, None), price="(price)", next=weight * ratio
            )
            problem = replace(problem, spec=replace(spec, stocks={**spec.stocks, _WEIGHT: stock}))
            problem = replace(problem, initial={**problem.initial, _WEIGHT: 1.0})
            gain = weight * gain
            salvage = weight * salvage
        return replace(problem, regime=replace(problem.regime, maximize=gain, salvage=salvage))

    def _parameters(self, future: int, multiple: float) -> dict[str, Any]:
        """The parameters by year of the path problem of one `future`, with a `multiple` of the penalty."""
        stocks = self.appraisal.runs.stocks[:, future]
        controls = self.appraisal.runs.controls[:, future]
        transition = self.feasible.transition
        shocks = self.feasible.shocks
        spec = transition.problem.spec
        assert shocks
        outcomes = np.array([each[future] for each in self.appraisal.drawn])
        series: dict[str, Any] = dict(zip(shocks.names, outcomes.T, strict=True))
        series |= {f"{name}.next": stocks[1:, transition.names.index(name)] for name in spec.states}
        slopes = multiple * self.appraisal.tangents[:, future]
        constant = multiple * self.appraisal.surprises[:, future]
        end = self.appraisal.function.of(self.years)
        prices = end.derivatives(stocks[-1:])[0][0]
        final = [*prices, end(stocks[-1:])[0] - prices @ stocks[-1]]
        series |= {f"{name}.final": [each] for name, each in zip([*spec.stocks, "(constant)"], final, strict=True)}
        parameters = np.vstack([shocks.parameters(t, row[None]) for t, row in enumerate(outcomes)])
        for name in self._weighted:
            chances, gradients = call(self._chances[name], stocks[:-1], controls, parameters)
            picks = np.divide(1, chances, where=series[name][:, None] == range(chances.shape[1]), out=0 * chances)
            worths = self._worths[name][:, future] * (1 - picks)
            for m in range(chances.shape[1]):
                series |= {f"{name}.{m}": picks[:, m], f"{name}.{m}.worth": worths[:, m]}
            # This part of the penalty is now exact, so that its tangent is taken out of M's.
            constant += (chances * worths).sum(axis=1)
            gradients = gradients.reshape(*chances.shape, -1)
            slopes += multiple * np.einsum("tm,tmv->tv", worths * (chances > 0), np.nan_to_num(gradients))
        # What rounding leaves of a penalty that is 0 would set the scale of its sum.
        point = np.hstack([stocks[:-1], controls])
        is_real = np.abs(slopes * point).sum(axis=1) + np.abs(constant) > 1e-11 * self.appraisal.size
        slopes *= is_real[:, None]
        constant = is_real * constant - (slopes * point).sum(axis=1)
        names = [f"{name}.slope" for name in (*self._variables, "(constant)")]
        return series | dict(zip(names, [*slopes.T, constant], strict=True))

    @cached_property
    def _chances(self) -> dict[str, ca.Function]:
        """For each of the `_weighted` draws, the function that gives its chances and their gradients."""
        function = self.feasible.transition.symbolic["chances"]
        arguments = function.sx_in()
        variables = ca.vertcat(*arguments[:2])
        return {
            name: ca.Function("chances", arguments, [each, ca.densify(ca.jacobian(each, variables).T)])
            for name, each in zip(self.feasible.problem.spec.draws, function.call(arguments), strict=True)
            if name in self._weighted
        }

    @cached_property
    @np.errstate(all="ignore")
    def _worths(self) -> dict[str, Array]:
        """For each of the `_weighted` draws, E F if it takes each of its values: by year, future and value."""
        feasible = self.feasible
        shocks = feasible.shocks
        assert shocks
        names = list(feasible.problem.spec.draws)
        found: dict[str, list[Array]] = {name: [] for name in self._weighted}
        for year in range(self.years):
            outcomes = shocks.stratified(year, np.random.default_rng(year), FUTURES, 4)
            stocks, controls = (
                each[year].repeat(len(outcomes) // FUTURES, 0)
                for each in (self.appraisal.runs.stocks, self.appraisal.runs.controls)
            )
            after, gain, _ = feasible.transition.step(stocks, controls, parameters := shocks.parameters(year, outcomes))
            later = self.discounting.in_year(year) * self.appraisal.function(after, year + 1)
            worth = np.nan_to_num(gain + later).reshape(FUTURES, -1)
            values = {name: outcomes[:, shocks.names.index(name)].astype(int) for name in names}
            tables = dict(zip(names, feasible.transition.chances_at(stocks, controls)(parameters), strict=True))
            for name in self._weighted:
                others = prod(tables[each][range(len(stocks)), values[each]] for each in names if each != name)
                weights = (others * np.eye(tables[name].shape[1])[:, values[name]]).reshape(-1, *worth.shape)
                found[name].append(np.nan_to_num((weights * worth).sum(axis=2) / weights.sum(axis=2)).T)
        return {name: np.array(by_year) for name, by_year in found.items()}

    def _gap(self, study: Study, future: int, multiple: float) -> float:
        """How much more than the rule the best path earns in one `future`, with a `multiple` of the penalty.

        It is infinite if no optimum is found, and NaN if the rule's own run beats each that is.
        """
        stocks = self.appraisal.runs.stocks[:, future]
        controls = self.appraisal.runs.controls[:, future]
        problem = by_year(study.problem, self._parameters(future, multiple))
        instance = study.of(problem).path(self.years, "free", None)
        sizes = Sizes(
            np.maximum(np.abs(self.appraisal.runs.visited).mean(axis=0), 1e-3 * self.feasible.sizes.stocks),
            self.feasible.sizes.controls,
        )
        if self._weighted:
            stocks = np.column_stack([stocks, np.ones(len(stocks))])
            sizes = replace(sizes, stocks=np.append(sizes.stocks, 1))
        surprise = self.discounting.present_value(self.appraisal.surprises[:, future])
        own = self.appraisal.own[future] + (1 - multiple) * surprise
        years = self.years - self.feasible.transition.last_change
        if self.discounting.rho < 1:
            years = self.discounting.present_value(np.ones(self.years)) / self.appraisal.annuity
        gap = np.inf
        for barrier in (1e-4, 1e-7, 1e-2):
            found = solve_locally(instance, Trajectory(stocks, controls), sizes, instance.p, barrier, exact=False)
            assert isinstance(found, Attempt)
            if found.status == "optimal" or found.has_stalled or "acceptable" in found.message:
                gap = (instance.program.objective(found.x, instance.p) / instance.p[instance.factors[0]] - own) / years
                if gap > -0.02 * AIM * self.appraisal.size:
                    return max(gap, 0)
        return np.nan if np.isfinite(gap) else gap
