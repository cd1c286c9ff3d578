"""What a rule earns, estimated with a value function as the control variate.

Let M = F − E F, where F = gain + ρ·V(next) is a year's worth once its shocks are drawn. No rule gains from M on
average, so a rule's gains less its M estimate its value, with little variance. E F comes from fresh stratified draws,
and so has no bias.
"""

import numpy as np

from harvestopt.bellman.first_order import YearPrograms
from harvestopt.bellman.newton import Newton
from harvestopt.bellman.value_function import ValueFunction
from harvestopt.dynamics.feasible import FeasibleSet, RandomYears
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.dynamics.simulator import Policy, simulate
from harvestopt.dynamics.trajectory import Run
from harvestopt.feedback.policy.rule import ROUGHEST
from harvestopt.numerics.compiled import Array, call
from harvestopt.progress import report

FUTURES = 96
_STRATA = 32
_YEARS = 120
"""The most years that are run, beyond the problem's last change. The later ones are taken to be like them."""


def standard_error_of(values: Array) -> float:
    """The standard error of the mean of some `values`."""
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def appraised_runs(
    feasible: FeasibleSet,
    seed: int,
    policy: Policy,
    years: int,
    count: int = FUTURES,
    drawn: list[Array] | None = None,
) -> Run:
    """The first `count` of an appraisal's futures under a `policy`, over some `years`. `drawn` gets their outcomes."""
    system = RandomYears(feasible, RandomStreams(seed, "appraising", 0, count), drawn)
    return simulate(system, policy, np.tile(feasible.transition.initial, (count, 1)), years)


class Appraisal:
    """A `policy` on random futures from the initial stocks, valued with the help of a `function`.

    The default policy is the one that is greedy for that function. With no discounting, values are mean yearly gains.
    The `seed` is that of the futures.
    """

    @np.errstate(all="ignore")
    def __init__(self, function: ValueFunction, seed: int, policy: Policy | None = None) -> None:
        report("simulating the rule")
        self.function = function
        self.feasible = feasible = function.feasible
        self.discounting = discounting = feasible.problem.discounting
        self.rho = rho = discounting.rho
        years = feasible.transition.last_change + int(np.clip(feasible.problem.years_until(0.02), 30, _YEARS))
        self.years = years = max(years, feasible.last_change + 30)
        self.drawn: list[Array] = []
        self.runs = appraised_runs(feasible, seed, policy or function.greedy, years, drawn=self.drawn)
        rng = np.random.default_rng([seed, 1])
        self.surprises, self.tangents = map(np.array, zip(*(self._surprise(t, rng) for t in range(years)), strict=True))
        """By year and future: M, and its slopes in the stocks and the controls."""
        later = np.array([function(stocks, t) for t, stocks in enumerate(self.runs.stocks)])
        yearly = np.array([[discounting.in_year(t)] for t in range(years)])
        residuals = self.runs.gains - self.surprises + yearly * later[1:] - later[:-1]
        self.own = later[0] + discounting.present_value(residuals)
        """What each future gives the rule in the years that are run, with V at its end."""
        late = residuals[-(years - feasible.last_change) // 2 :].mean(axis=0)
        self.values = self.own + discounting.factors(years) / (1 - rho) * late if rho < 1 else late
        """An estimate of the rule's value from each future."""

    @property
    def value(self) -> float:
        """The rule's value."""
        return float(self.values.mean())

    @property
    def standard_error(self) -> float:
        """That of the `value`."""
        return standard_error_of(self.values)

    @property
    def is_precise(self) -> bool:
        """Whether the `value` is known well enough to be given."""
        return 2 * self.standard_error <= ROUGHEST * self.size

    @property
    def annuity(self) -> float:
        """With discounting, what a gain of 1 in every year is worth."""
        return self.discounting.present_value(np.ones(self.years), 1 / (1 - self.rho))

    @property
    def size(self) -> float:
        """The magnitude of the value, or a share of that of the gains if they all but cancel."""
        factors = self.discounting.factors(np.arange(self.years))
        years = self.annuity if self.rho < 1 else 1
        return max(
            abs(self.value), 0.02 * years * factors @ np.abs(self.runs.gains).mean(axis=1) / factors.sum(), 1e-300
        )

    def _surprise(self, year: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """M in a `year` of each future, and its slopes."""
        shocks = self.feasible.shocks
        assert shocks
        fresh = shocks.stratified(year, rng, FUTURES, _STRATA if shocks.problem.spec.shocks else 1)
        weighted, _ = self._worth(year, fresh)
        drawn, ratios = self._worth(year, self.drawn[year])
        surprise = np.nan_to_num(drawn / ratios - weighted.reshape(FUTURES, -1, drawn.shape[1]).mean(axis=1))
        return surprise[:, 0], surprise[:, 1:]

    def _worth(self, year: int, outcomes: Array) -> tuple[Array, Array]:
        """F and its slopes times the likelihood ratio, and that ratio. Each future has an equal run of `outcomes`."""
        function = self.function
        newton = function.maximiser
        assert isinstance(newton, Newton)
        stocks = self.runs.stocks[year].repeat(len(outcomes) // FUTURES, axis=0)
        controls = self.runs.controls[year].repeat(len(outcomes) // FUTURES, axis=0)
        later = function.of(year + 1)
        arguments = [stocks, controls, self.feasible.transition.parameters(year), outcomes]
        after, gain = call(newton.functions.outcome, *arguments)
        tangents = YearPrograms(function.operator, newton.functions, stocks, year, later).tangents(arguments)
        (slopes,) = call(newton.functions.of_both, *arguments, *tangents[:2])
        ratios = (self.feasible.ratios(stocks, controls, year, outcomes) + np.zeros(len(stocks)))[:, None]
        worth = gain + self.discounting.in_year(year) * later(after)[:, None]
        return np.where(ratios > 0, np.nan_to_num(np.hstack([ratios * worth, slopes]), posinf=0, neginf=0), 0), ratios
