"""From the policies that a user names to the strategies that are run."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.bellman.approximation import FINE, MAX_STOCKS
from harvestopt.bellman.collocation import tabulated
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.errors import InputError, unknown
from harvestopt.feedback.policy.shocks.checks import Trial
from harvestopt.feedback.policy.shocks.notices import OFF_GRID, inaccuracies
from harvestopt.feedback.policy.shocks.rule import spline_rule
from harvestopt.feedback.policy.solve import study_of
from harvestopt.management.risk.control_rule import ControlRule, coefficients_of, parse_control_rule
from harvestopt.management.risk.operating_model import OperatingModel, Optimal, Strategy
from harvestopt.management.risk.replanning import MAX_PLANS, Replanning
from harvestopt.management.risk.request import by_name
from harvestopt.management.risk.tuning import MAX_COEFFICIENTS, tuned
from harvestopt.model.checks import at, texts
from harvestopt.model.problem import from_year, pose
from harvestopt.notices import Notice, Option
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve as solving
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

_TUNE = Option("tune", "--tune")
_REPLAN = Option('policies="replan"', "--policy replan")
_PILOT_YEARS = 300


def strategies(
    model: OperatingModel, settings: Settings, policies: Any, tune: Any
) -> tuple[list[Strategy], list[Notice]]:
    """One for each of the `policies`. Every name and formula is checked before anything is solved."""
    problem = model.request.problem
    on_grid = len(problem.spec.stocks) <= MAX_STOCKS and not problem.regime.given
    default = problem.regime.name if not problem.choices else "optimal" if on_grid else "replan"
    with at(_TUNE):
        coefficients = coefficients_of(problem.spec, by_name(tune, _TUNE))
    if len(coefficients) > MAX_COEFFICIENTS:
        raise InputError(f"At most {MAX_COEFFICIENTS} coefficients can be tuned. Write the others as numbers.")
    names = texts(policies, "policies") or [default]
    read = [parse_control_rule(model.transition, n, coefficients) if "=" in n else _named(model, n) for n in names]
    if idle := coefficients.keys() - {
        name for each in read if isinstance(each, ControlRule) for name in each.coefficients
    }:
        words = "No policy uses {names}, so that there is nothing to tune. Write a rule with it, as in {example}."
        name, control = min(idle), next(iter(problem.spec.controls), "h")
        example = Option(f'policies="{control}={name}"', f'--policy "{control}={name}"')
        raise InputError(words, names=listed(sorted(idle)), example=example)
    if "optimal" in read and not on_grid:
        words = (
            "The optimal rule takes at most {most} stocks, and no regime that takes something as given. Use {replan}."
        )
        raise InputError(words, most=MAX_STOCKS, replan=_REPLAN)
    plans = model.request.draws * model.request.years
    if "replan" in read and len(problem.spec.stocks) > 1 and plans > MAX_PLANS and not model.is_certain:
        raise InputError(
            f"replan solves a path for each year of each draw. That makes {plans:,}, and the limit is {MAX_PLANS:,}. "
            "Ask for fewer draws or years."
        )
    notices: list[Notice] = []
    return [_prepared(model, settings, each, notices) for each in read], notices


def _named(model: OperatingModel, name: str) -> ControlRule | str:
    """A regime's fixed policy; or the word for a policy that has to be solved for."""
    problem = model.request.problem
    if name in ("optimal", "replan"):
        return name if problem.choices else ControlRule(name, problem.regime.fix)
    fixed = [key for key, regime in problem.spec.regimes.items() if regime.fix.keys() == problem.spec.controls.keys()]
    if name not in problem.spec.regimes:
        known = unknown("policy", name, ["optimal", "replan", *fixed])
        raise InputError(f"{known} Or write a rule, as {next(iter(problem.spec.controls), 'h')}=0.1.")
    other = pose(problem.spec, name)
    if other.choices:
        words = "The regime {name} leaves {open} open, and is no fixed policy. For its best rule, use {optimal}."
        optimal = Option(f'regime="{name}", policies="optimal"', f"--regime {name} --policy optimal")
        raise InputError(words, name=name, open=listed(other.choices), optimal=optimal)
    return ControlRule(name, other.regime.fix)


def _prepared(model: OperatingModel, settings: Settings, read: ControlRule | str, notices: list[Notice]) -> Strategy:
    if isinstance(read, ControlRule):
        rule, more = tuned(model, read) if read.coefficients else (read, [])
        notices += more
        return rule
    # With nothing random, the optimal rule follows the best path.
    if read == "replan" or model.is_certain:
        notices += _replanning_doubts(model, settings)
        return Replanning(read, settings)
    return _optimal(model, settings, notices)


def _replanning_doubts(model: OperatingModel, settings: Settings) -> Iterator[Notice]:
    """It also raises the error of a problem that has no optimum from its initial stocks."""
    study = Study(from_year(model.request.problem, 0, model.transition.initial), settings)
    with explained(study, 1):
        first = solving.path(study, 1, "infinite")
    doubts: Sequence[Notice] = [n for n in first.notices if n.code in ("local_search", "coarse_grid", "cut_short")]
    yield from doubts
    if not doubts and study.transition.n > FINE and not first.search.sufficient and not model.is_certain:
        words = (
            "With {stocks} stocks, replan solves each plan locally, from the best plan of the initial stocks. The "
            "problem is not concave, so that from very different stocks a better plan may exist."
        )
        yield Notice("local_search", words, stocks=study.transition.n)


def _optimal(model: OperatingModel, settings: Settings, notices: list[Notice]) -> Optimal:
    """Errors take the observed stocks further than the shocks alone do. A pilot run shows how far."""
    request = model.request
    rule = spline_rule(study_of(request.problem, settings), request.seed)
    for widenings in range(3):
        rule.function = tabulated(rule.function)
        streams = RandomStreams(request.seed, "pilot", 0, RandomStreams.BLOCK)
        with np.errstate(all="ignore"):
            seasons = model.seasons(Optimal("optimal", rule), streams, min(request.years, _PILOT_YEARS))
            observed = np.vstack([season.observed for season in seasons])
        outside = observed[~rule.function.box.covers(observed) & np.isfinite(observed).all(axis=1)]
        if len(outside) <= OFF_GRID * len(observed) or widenings == 2:
            break
        rule = rule.widened(np.vstack([rule.futures.wanted, outside]))
    notices += inaccuracies(rule, Trial(rule).findings())
    return Optimal("optimal", rule)
