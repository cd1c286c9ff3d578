"""A rule under chance on random futures: what it earns, and the findings of all its checks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from harvestopt.analysis.checks.findings import Finding
from harvestopt.bellman.collocation import residuals
from harvestopt.bellman.errors import quadrature_error, value_variance
from harvestopt.dynamics.futures import RARE, SLIGHT, broken_share, sampled_stocks
from harvestopt.dynamics.trajectory import Run
from harvestopt.feedback.policy.shocks.appraisal import standard_error_of
from harvestopt.feedback.policy.shocks.checks import ExpectedPoint, derived, stated
from harvestopt.feedback.policy.shocks.rule import KINK, GreedyRule, SplineRule
from harvestopt.model.conditions.lagrangian import Lagrangian
from harvestopt.numerics.compiled import Array

_STANDARD_ERRORS = 4
"""A simulated value may miss by so many. Chance alone then fails one check in 16,000."""
_RIVALLED = 250
"""The number of futures on which the wide grid's rule is tried."""


class Trial(ABC):
    """A `rule` with its `runs` from the initial stocks. With no discounting, its values are mean yearly gains."""

    _points: int
    """The most stocks at which the conditions are tested."""

    def __init__(self, rule: GreedyRule, runs: Run) -> None:
        self.rule = rule
        self.runs = runs
        self.earned = self._earned(self.runs, self.runs.stocks[-1])
        """What the rule earns in each future."""
        self.promised = rule.initial_value() + rule.offset
        self._usual = np.abs(self.runs.gains).mean()
        size = max(abs(self.promised), self._usual)
        self.size = float(rule.function.operator.size(size, yearly=not rule.feasible.problem.delta)) or 1.0
        """The size of a value, or of a year's gain if that is larger."""
        self._tolerance = max(rule.tolerance, KINK)

    def _earned(self, runs: Run, final: Array) -> Array:
        """The value of each of some `runs`. What follows them is counted by V at their `final` stocks."""
        function = self.rule.function
        years = len(runs.gains)
        values = function.operator.discounting.present_value(runs.gains, function(final, years))
        return (values - function(runs.stocks[0])) / years if function.operator.rho == 1 else values

    @cached_property
    def standard_error(self) -> float:
        """That of the mean of what the rule earns."""
        return standard_error_of(self.earned)

    def _sampled(self, check: str, miss: float, standard_error: float) -> Finding:
        """The finding on a `miss` that is a mean with some `standard_error`."""
        return Finding(check, float(miss / self.size), _STANDARD_ERRORS * standard_error / self.size + self._tolerance)

    def _on_leads(self, leads: Array) -> Finding:
        """The finding on a rival that `leads` by so much in each future."""
        return self._sampled("No better plan", max(leads.mean(), 0), standard_error_of(leads))

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Every check of the rule, at its initial stocks and at a sample of those that its futures visit."""
        rule = self.rule
        late = rule.feasible.last_change
        lagrangian = Lagrangian(rule.feasible.problem)
        points = []
        largest = 0.0
        for year, stocks in ((0, self.runs.stocks[0, :1]), (late, sampled_stocks(self.runs, 100, late))):
            decision = rule.function.decide(stocks, year)
            largest = float(residuals(rule.function, stocks, decision, year).max(initial=largest))
            # At an empty stock a slope may be infinite, and any rate is as good as another.
            filled = (np.abs(stocks) > 1e-5 * np.abs(rule.function.box.high)).all(axis=1)
            rows = np.flatnonzero(filled & rule.resolves(stocks, cells=3))[: self._points]
            if len(rows):
                points.append(ExpectedPoint(lagrangian, rule, stocks[rows], decision[rows], year, self._usual))
        empty = ("The stocks are empty wherever they were sampled.",)
        conditions = [Finding(check, notes=empty) for check in ("Derived conditions", "Stated conditions")]
        if points:
            conditions = [derived(points), stated(points)]
        return (
            self._feasible(),
            *conditions,
            *self._of_approximation(largest, stocks),
            self._sampled("Simulated value", abs(self.earned.mean() - self.promised), self.standard_error),
            self._no_better_rule(),
        )

    def _feasible(self) -> Finding:
        found = Finding("Feasible", broken_share(self.runs), RARE)
        if found.verdict != "fail":
            return found
        violations = self.runs.violations
        note = (
            f"In {(violations > SLIGHT).any(axis=0).sum():,} of {violations.shape[1]:,} futures, the rule breaks a "
            f"constraint or leaves an equation undefined. The worst miss is {violations.max():.1e} of its terms."
        )
        return replace(found, notes=(note,))

    @abstractmethod
    def _of_approximation(self, residual: float, stocks: Array) -> Iterator[Finding]:
        """The findings on V, whose largest Bellman `residual` is given, at some rows of `stocks`."""

    @abstractmethod
    def _no_better_rule(self) -> Finding:
        """The finding on rivals that meet the same draws."""


class SplineTrial(Trial):
    """The trial of a spline's `rule`."""

    rule: SplineRule
    _points = 40

    def __init__(self, rule: SplineRule) -> None:
        super().__init__(rule, rule.futures.judge(rule.function.interpolated))

    @cached_property
    def standard_error(self) -> float:
        """The futures' own spread is too small if they have missed a rare loss."""
        years = 1 if self.rule.feasible.problem.delta else len(self.runs.gains)
        variance = value_variance(self.rule.function, self.runs) / len(self.earned) / years**2
        return float(np.sqrt(np.fmax(variance, standard_error_of(self.earned) ** 2)))

    def _of_approximation(self, residual: float, stocks: Array) -> Iterator[Finding]:
        function = self.rule.function
        years = function.operator.years if function.feasible.problem.delta else 1
        yield Finding("Bellman residual", residual, self._tolerance)
        yield Finding("Expectation", quadrature_error(function, stocks) * years / self.size, self._tolerance)

    def _no_better_rule(self) -> Finding:
        """The wide grid's rule meets the same draws. The spline must not have lost what that rule had found."""
        rival = self.rule.futures.judge(self.rule.wide.interpolated, _RIVALLED)
        if broken_share(rival) > RARE:
            return Finding("No better plan", notes=("The rule of the wide grid breaks a constraint, and is no rival.",))
        leads = self._earned(rival, rival.stocks[-1].clip(*self.rule.function.box)) - self.earned[:_RIVALLED]
        return self._on_leads(leads)
