"""From a problem with shocks to the record of its feedback rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestopt.analysis.checks.findings import Finding
from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.dynamics.shocks import Shocks
from harvestopt.errors import InfeasibleError
from harvestopt.feedback.policy.grid_rule import Answers
from harvestopt.feedback.policy.points import over_points
from harvestopt.feedback.policy.solve import LongRun, exact_rule, known_stocks, remarks, row_notices, study_of
from harvestopt.feedback.policy.thresholds import Threshold
from harvestopt.feedback.stochastic import checks, landmarks
from harvestopt.feedback.stochastic.answers import answers
from harvestopt.feedback.stochastic.futures import Futures
from harvestopt.feedback.stochastic.notices import (
    coarseness,
    failures,
    idle_shocks,
    off_grid,
    unconverged,
    unsettled,
    vanishing,
    worst_case,
)
from harvestopt.feedback.stochastic.problem import before_the_draw, refuse_unfit
from harvestopt.feedback.stochastic.refinement import Refined, Refinement, tolerance
from harvestopt.feedback.stochastic.rule import SplineRule
from harvestopt.model import shocks as declared
from harvestopt.model.records import Problem
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve as solving
from harvestopt.paths.optimization.record import SolutionRecord
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.summary import guessed


@dataclass(frozen=True, kw_only=True)
class StochasticAccuracy:
    """With no discounting, `grid_value` and `simulated_value` are mean yearly gains."""

    grid: dict[str, dict[str, float]]
    outcomes: int
    change: float
    tolerance: float
    converged: bool
    bellman_residual: float | None
    present_value: float | None
    grid_value: float
    simulated_value: float
    standard_error: float
    draws: int
    years: int
    off_grid: float


@dataclass(frozen=True, eq=False, kw_only=True)
class StochasticRecord:
    """All that is shown of a rule under shocks."""

    certain: SolutionRecord
    """Year 0 of the best path without shocks."""
    first: Answers
    """One row, for the initial stocks."""
    mean_gain: float | None
    certain_gain: float | None
    """With no discounting: the long run's yearly gain, with and without shocks."""
    over: list[str]
    rows: Answers
    certain_rows: Answers
    thresholds: list[Threshold]
    long_runs: list[LongRun]
    accuracy: StochasticAccuracy
    findings: tuple[Finding, ...]
    visited: Array
    """The 2.5 and the 97.5 % points of each stock, over the simulated years."""
    notices: tuple[Notice, ...]


class StochasticSolver:
    """The rules of one problem: one on a grid round the stocks that are visited, and wider ones when they are wanted.

    Parameters
    ----------
    problem : Problem
        With the means of its tables of outcomes.
    settings : Settings
        For the problem without shocks.
    seed : int
        Of the random futures.
    """

    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        self.certain, self.seed = study_of(problem, settings), seed
        blind = before_the_draw(self.certain.problem)
        self.study = self.certain if blind is self.certain.problem else Study(blind, settings)
        refuse_unfit(Shocks(blind))

    def refined(self, wanted: Array | None = None) -> Refined:
        """The rule on a grid that also covers some `wanted` rows of stocks."""
        with explained(self.certain, 1):
            known = known_stocks(self.certain)
        return Refinement(
            self.study, known, np.empty((0, self.study.transition.n)) if wanted is None else wanted, self.seed
        ).solve()

    def answers(self, rule: SplineRule, stocks: Array) -> tuple[Answers, list[Notice]]:
        """The first year from any rows of `stocks`. Those beyond the `rule`'s grid get a wider one of their own."""
        found, outside, notices = answers(rule, stocks), ~rule.grid.covers(stocks), []
        if outside.any():
            wider = self.refined(stocks[outside])
            _put(found, outside, answers(wider.rule, stocks[outside]))
            if not wider.change < tolerance(rule.transition.n):
                words = "The {count:,} stocks asked for that lie beyond the grid needed a wider one, on which {cause}."
                notices.append(Notice("inexact_rows", words, count=int(outside.sum()), cause=unsettled(wider.change)))
        return found, [*notices, *row_notices(found)]

    def without_shocks(self, stocks: Array) -> Answers:
        """The first year from rows of `stocks`, if the parameters were certain."""
        return exact_rule(self.certain, stocks).answers(stocks)


def _put(whole: Answers, rows: Mask, part: Answers) -> None:
    whole.values[rows], whole.present_values[rows], whole.status[rows] = part.values, part.present_values, part.status
    for name, prices in part.prices.items():
        whole.prices[name][rows] = prices


def solve(solver: StochasticSolver, over: Any) -> tuple[SplineRule, StochasticRecord]:
    """The rule, and its record with a row for each point of `over`."""
    study = solver.certain
    names, stocks = over_points(study.transition, over)
    with explained(study, 1):
        certain = solving.path(study, 1, "infinite")
    refined = solver.refined()
    rule, futures = refined.rule, refined.simulator.judge(refined.rule.table)
    first = answers(rule, study.transition.initial[None])
    if first.status[0] == "infeasible":
        raise InfeasibleError(
            "{title}: from the initial stocks, no controls obey the rules, keep the stocks within their bounds and "
            "keep every equation defined, in every outcome of the shocks. Loosen a rule or a bound, or narrow a shock. "
            "To see how often a limit is broken, use {risk}.",
            title=study.title,
            risk=Option("risk(limits=...)", "risk --limit"),
        )
    run, values = checks.simulated(rule, futures, float(first.present_values[0]))
    findings = checks.findings(refined, futures, run, values)
    accuracy = _accuracy(refined, futures, run, findings)
    nothing = Answers(first.values[:0], np.empty(0), {}, first.status[:0])
    rows, about_rows = solver.answers(rule, stocks) if names else (nothing, [])
    runs = landmarks.long_runs(rule)
    notices = (
        *declared.replaced_values(study.problem.spec),
        *guessed(study.problem),
        *idle_shocks(study.problem),
        *remarks(study.problem),
        *unconverged(accuracy.change, study.transition.n),
        *off_grid(accuracy.off_grid),
        *failures(findings),
        *worst_case(rule, futures, run.size),
        *vanishing(rule, futures),
        *coarseness(certain),
        *row_notices(first),
        *about_rows,
    )
    return rule, StochasticRecord(
        certain=certain,
        first=first,
        mean_gain=None if study.problem.delta else rule.approximation.mean_gain,
        certain_gain=None if study.problem.delta else certain.evidence.plan.worth,
        over=names,
        rows=rows,
        certain_rows=solver.without_shocks(stocks) if names else nothing,
        thresholds=list(landmarks.thresholds(rule, runs)),
        long_runs=runs,
        accuracy=accuracy,
        findings=findings,
        visited=np.quantile(futures.visited, [0.025, 0.975], axis=0),
        notices=notices,
    )


def _accuracy(
    refined: Refined, futures: Futures, run: checks.Simulated, findings: tuple[Finding, ...]
) -> StochasticAccuracy:
    rule, problem = refined.rule, refined.rule.transition.problem
    axes = zip(problem.spec.stocks, rule.grid.axes, strict=True)
    return StochasticAccuracy(
        grid={name: {"from": float(axis[0]), "to": float(axis[-1]), "nodes": len(axis)} for name, axis in axes},
        outcomes=len(rule.operator.quadrature(0).probabilities),
        change=refined.change,
        tolerance=tolerance(rule.transition.n),
        converged=refined.change < tolerance(rule.transition.n),
        bellman_residual=next(each.residual for each in findings if each.check == "Bellman residual"),
        present_value=run.promised if problem.delta else None,
        grid_value=float(rule.function(rule.transition.initial[None])[0]) if problem.delta else run.promised,
        simulated_value=run.value,
        standard_error=run.standard_error,
        draws=futures.violations.shape[1],
        years=len(futures.violations),
        off_grid=float(1 - rule.grid.covers(futures.visited).mean()),
    )
