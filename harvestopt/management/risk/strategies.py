"""From the policies that a user names to those that are run: rules are parsed and tuned, and optima are solved for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvestopt.analysis.diagnosis.failures import explained
from harvestopt.bellman.approximation import FINE
from harvestopt.bellman.collocation import tabulated
from harvestopt.bellman.regression import MAX_STOCKS
from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.errors import InputError, unknown
from harvestopt.feedback.policy.shocks.fitted import trial_of
from harvestopt.feedback.policy.shocks.notices import OFF_GRID, inaccuracies
from harvestopt.feedback.policy.shocks.rule import GreedyRule
from harvestopt.feedback.policy.shocks.solve import greedy_rule
from harvestopt.management.quotas.baseline import fixed_regimes
from harvestopt.management.risk.control_rule import ControlRule, coefficients_of, parse_control_rule
from harvestopt.management.risk.operating_model import FutureBatch, ManagementProcedure, OperatingModel
from harvestopt.management.risk.replanning import MAX_PLANS, Replanning
from harvestopt.management.risk.request import by_name
from harvestopt.management.risk.tuning import MAX_COEFFICIENTS, tune
from harvestopt.model.checks import at, texts
from harvestopt.model.discrete import refuse_discrete
from harvestopt.model.problem import from_year, pose
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization import solve as solving
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import listed

_TUNE = Option("tune", "--tune")
_PILOT_YEARS = (30, 300)
"""The fewest and the most years of the run that finds which stocks the optimal rule must cover."""
_WIDENINGS = 2
"""The most times that its grid is widened to cover them."""


@dataclass(eq=False)
class Optimal(ManagementProcedure):
    """The optimal feedback rule under the shocks, which knows nothing of the errors."""

    rule: GreedyRule

    warning = (
        "off_grid",
        "In {years} of the years the stocks are off the grid of the optimal rule, or too small for it. Its "
        "controls are rough there, and so are the chances and the figures of those years.",
    )
    tolerated = OFF_GRID

    def __call__(self, year: int, observed: Array) -> Array:
        chosen = self.rule.feasible.move(observed, self._controls(year, observed), year).controls
        return self.system.orders(observed, chosen, year)

    def _controls(self, year: int, observed: Array) -> Array:
        return self.rule.function.interpolated(year, observed)

    def is_unsure(self, observed: Array, orders: Array) -> Mask:
        return ~self.rule.resolves(observed)


class Fitted(Optimal):
    """The optimal rule for many stocks. It seeks the best controls anew in each year of each future."""

    warning = (
        "off_grid",
        "In {years} of the years the stocks lie far from those that the optimal rule was fitted at. Its controls are "
        "rough there, and so are the chances and the figures of those years.",
    )
    tolerated = 0.02
    is_slow = True

    def _controls(self, year: int, observed: Array) -> Array:
        return self.rule.policy(year, observed)


def read_policies(
    model: OperatingModel, settings: Settings, names: Any, starts: Any
) -> tuple[list[ManagementProcedure], list[Notice]]:
    """A policy for each of some `names`, and the warnings from solving for them. `starts` has what is to be tuned.

    Every name and formula is checked before anything is solved.
    """
    problem = model.problem
    with at(_TUNE):
        coefficients = coefficients_of(problem.spec, by_name(starts, _TUNE))
    if len(coefficients) > MAX_COEFFICIENTS:
        raise InputError(f"At most {MAX_COEFFICIENTS} coefficients can be tuned. Write the others as numbers.")
    has_optimal_rule = model.transition.dimension <= MAX_STOCKS and not problem.regime.given
    if not problem.choices:
        default = problem.regime.name
    elif has_optimal_rule:
        default = "optimal"
    else:
        default = "replan"
    names = texts(names, "policies") or [default]
    rules = [parse_control_rule(model, name, coefficients) if "=" in name else _named(model, name) for name in names]

    if unused := sorted(coefficients.keys() - {name for rule in rules if rule for name in rule.tuned}):
        words = "No policy uses {names}, so that there is nothing to tune. Write a rule with it, as in {example}."
        formula = f"{_a_control(model)}={unused[0]}"
        raise InputError(words, names=listed(unused), example=Option(f'policies="{formula}"', f'--policy "{formula}"'))
    if problem.choices and "optimal" in names and not has_optimal_rule:
        words = (
            "The optimal rule takes at most {most} stocks, and no regime that takes something as given. Use {other}."
        )
        raise InputError(words, most=MAX_STOCKS, other=Option('policies="replan"', "--policy replan"))
    if problem.choices and "replan" in names:
        refuse_discrete(problem, "replan", "Use the policy optimal.")
    plans = model.request.draws * model.request.years
    if problem.choices and "replan" in names and plans > MAX_PLANS and model.transition.n > 1 and not model.is_certain:
        raise InputError(
            f"replan solves a path for each year of each draw. That makes {plans:,}, and the limit is {MAX_PLANS:,}. "
            "Ask for fewer draws or years."
        )

    policies: list[ManagementProcedure] = []
    notices: list[Notice] = []
    for name, rule in zip(names, rules, strict=True):
        if rule:
            policies.append(rule)
            if rule.tuned:
                notices += tune(model, rule)
        elif name == "replan" or (model.is_certain and not problem.discrete):
            # With nothing random, the optimal rule follows the best path.
            notices += _replanning_notices(model, settings)
            policies.append(Replanning(name, model.system, settings))
        else:
            policies.append(_optimal(model, settings, notices))
    return policies, notices


def _a_control(model: OperatingModel) -> str:
    """A name for the examples in messages."""
    return next(iter(model.problem.spec.controls), "h")


def _named(model: OperatingModel, name: str) -> ControlRule | None:
    """The fixed policy that a `name` stands for. None if it stands for one that has to be solved for."""
    problem = model.problem
    if name in ("optimal", "replan"):
        return None if problem.choices else ControlRule(name, model, problem.regime.fix)
    if name not in problem.spec.regimes:
        known = unknown("policy", name, ["optimal", "replan", *fixed_regimes(problem.spec)])
        raise InputError(f"{known} Or write a rule, as {_a_control(model)}=0.1.")
    other = pose(problem.spec, name)
    if other.choices:
        words = "The regime {name} leaves {open} open, and is no fixed policy. For its best rule, use {optimal}."
        optimal = Option(f'regime="{name}", policies="optimal"', f"--regime {name} --policy optimal")
        raise InputError(words, name=name, open=listed(other.choices), optimal=optimal)
    return ControlRule(name, model, other.regime.fix)


def _replanning_notices(model: OperatingModel, settings: Settings) -> Iterator[Notice]:
    """Warn if a better plan may exist. A problem that has no optimum from its initial stocks raises its error here."""
    study = Study(from_year(model.problem, 0, model.transition.initial), settings)
    with explained(study, 1):
        first = solving.path(study, 1, "infinite")
    notices = [notice for notice in first.notices if notice.code in ("local_search", "coarse_grid", "cut_short")]
    yield from notices
    if not notices and study.transition.n > FINE and not first.search.sufficient and not model.is_certain:
        words = (
            "With {stocks} stocks, replan solves each plan locally, from the best plan of the initial stocks. The "
            "problem is not concave, so that from very different stocks a better plan may exist."
        )
        yield Notice("local_search", words, stocks=study.transition.n)


def _optimal(model: OperatingModel, settings: Settings, notices: list[Notice]) -> Optimal:
    """Solve for the optimal rule, and add any warnings about it to the `notices`.

    Errors take the observed stocks further than the shocks alone do. A pilot run shows how wide the grid must be.
    """
    rule = greedy_rule(model.problem, settings, model.request.seed)
    if not rule.function.lattice.interpolates:
        notices += inaccuracies(trial_of(rule))
        return Fitted("optimal", model.system, rule)
    for widenings in range(_WIDENINGS + 1):
        rule.function = tabulated(rule.function)
        policy = Optimal("optimal", model.system, rule)
        observed = _pilot_run(model, policy)
        outside = observed[~rule.function.box.covers(observed) & np.isfinite(observed).all(axis=1)]
        if len(outside) <= OFF_GRID * len(observed) or widenings == _WIDENINGS:
            break
        rule = rule.widened(np.vstack([rule.futures.wanted, outside]))
    notices += inaccuracies(trial_of(rule))
    return policy


@np.errstate(all="ignore")
def _pilot_run(model: OperatingModel, policy: ManagementProcedure) -> Array:
    """The stocks that a `policy` observes in a few futures of their own, as rows."""
    seen = []

    def recording(year: int, observed: Array) -> Array:
        seen.append(observed)
        return policy(year, observed)

    futures = FutureBatch(model, policy.system, RandomStreams(model.request.seed, "pilot", 0, RandomStreams.BLOCK))
    list(futures.run(recording, [RandomStreams.BLOCK] * np.clip(model.request.years, *_PILOT_YEARS)))
    return np.vstack(seen)
