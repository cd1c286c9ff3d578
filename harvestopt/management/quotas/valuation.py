"""The present value of some years and of the herd that they leave, and a policy's loss against the optimum."""

from dataclasses import dataclass
from math import isclose

import numpy as np

from harvestopt.dynamics.transition import Transition
from harvestopt.errors import InfeasibleError, SolveError
from harvestopt.management.quotas.rollout import Rollout
from harvestopt.model.problem import broken_at_start, shifted
from harvestopt.model.records import Problem
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers.ipopt import Settings
from harvestopt.paths.optimization.solve import best_plan
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.terminal import Plan
from harvestopt.wording import amount, listed

_SAME = 1e-7
"""Two values that differ by less than this share count as equal."""


@dataclass(frozen=True)
class Difference:
    """By how much one trajectory beats another, in present value; with no discounting, in total."""

    during: float | None = None
    """The difference in the reported years."""
    after: float | None = None
    """The difference in all later years, from the herds that are left. None where it has no finite value."""

    @property
    def total(self) -> float | None:
        """The sum of the two parts, if both are known."""
        if self.during is None or self.after is None:
            return None
        return self.during + self.after


@dataclass(frozen=True)
class PresentValue:
    """The value of an endless trajectory, in two parts."""

    during: float
    """The discounted gains of the reported years."""
    after: float
    """The later gains, discounted to year 0. With no discounting: their sum, each less the `long_run_gain`."""
    long_run_gain: float = 0.0
    """With no discounting, the long run's yearly gain."""

    def __sub__(self, other: "PresentValue") -> Difference:
        """With no discounting, the difference is finite only if the two trajectories end at the same yearly gain."""
        if isclose(self.long_run_gain, other.long_run_gain, rel_tol=_SAME):
            return Difference(self.during - other.during, self.after - other.after)
        return Difference(self.during - other.during)


def discounted(problem: Problem, gains: Array) -> float:
    """Σ ρᵗ·gain over some `gains` from year 0, at the discount factor of the `problem`."""
    return float(problem.discounting.present_value(gains))


def value_of_plan(problem: Problem, plan: Plan, years: int) -> PresentValue:
    """The value of an endless `plan`, split after so many `years`."""
    during = discounted(problem, plan.optimum.gains[:years])
    long_run_gain = 0.0
    if (plan.terminal or plan.rests) and not problem.delta:
        long_run_gain = plan.worth
    return PresentValue(during, plan.total - during + long_run_gain * years, long_run_gain)


def value_of_rollout(problem: Problem, settings: Settings, rollout: Rollout) -> PresentValue:
    """The value of a `rollout` and of the best plan after it. Raises a SolveError if no plan can follow."""
    years = len(rollout.gains)
    later = shifted(problem, years, rollout.final_stocks)
    for rule in later.rules:
        if broken_at_start(later, rule):
            raise InfeasibleError(f"the herd that is left breaks {rule.name}.")
    study = Study(later, settings)
    transition = study.transition
    if breach := transition.breach(transition.initial, 0):
        raise InfeasibleError(f"the quota takes {breach}.")
    try:
        rest = _value_of_extinction(transition) or value_of_plan(later, best_plan(study, 1, "infinite"), 0)
    except SolveError as error:
        raise type(error)("no plan that obeys the rules was found from the herd that is left.") from error
    after = float(problem.discounting.factors(years) * rest.after)
    return PresentValue(discounted(problem, rollout.gains), after, rest.long_run_gain)


@np.errstate(all="ignore")
def _value_of_extinction(transition: Transition) -> PresentValue | None:
    """The value of an empty herd, if no control brings one back or adds to the gain. Otherwise None.

    The solver cannot give this value, since it finds no prices there.
    """
    problem = transition.problem
    if transition.initial.any():
        return None
    # The first row leaves the controls at no harvest. Each of the others moves one of them.
    moves = np.vstack([np.zeros(transition.k), *(size * np.eye(transition.k) for size in (-1e-3, 1e-3, 1.0))])
    gains = []
    for t in range(problem.last_change + 1):
        controls = (transition.idle(t) + moves).clip(*transition.control_bounds(t))
        after, gain, excess = transition.step(transition.initial, controls, t)
        broken = np.where(transition.equalities, excess[0] != 0, excess[0] > 0) & transition.holding(t)
        possible = (after >= 0).all(axis=1)
        if broken.any() or after[0].any() or (after > 0).any() or not (gain[possible] <= gain[0]).all():
            return None
        gains.append(float(gain[0]))
    lasting = gains[-1]
    if problem.delta:
        return PresentValue(0, float(problem.discounting.present_value(gains, lasting / (1 - problem.rho))))
    return PresentValue(0, discounted(problem, np.subtract(gains, lasting)), lasting)


def loss_of(study: Study, rollout: Rollout) -> tuple[Difference, float | None, list[Notice]]:
    """Hold a `rollout`, followed by the best plan from the herd that it leaves, against the optimum of a `study`.

    Returns the loss, the rollout's own present value if that is finite, and warnings.
    """
    problem = study.problem
    years = len(rollout.gains)
    try:
        best = value_of_plan(problem, best_plan(study, years, "infinite"), years)
    except SolveError as error:
        words = "The loss is unknown, since there is no optimum to compare with. {cause}"
        return Difference(), None, [Notice("loss_unknown", words, cause=error.notice)]
    try:
        own = value_of_rollout(problem, study.settings, rollout)
    except SolveError as error:
        notice = Notice("loss_unknown", "The whole loss is unknown: {cause}", cause=error.notice)
        return Difference(best.during - discounted(problem, rollout.gains)), None, [notice]
    loss = best - own
    present_value = own.during + own.after if problem.delta else None
    notices = []
    if loss.total is None:
        words = (
            "The loss has no finite sum: from the herd that is left, the best long run gains {own} "
            "a year, against {best}. Set a discount rate above 0 to get a present value."
        )
        notices.append(Notice("loss_unbounded", words, own=amount(own.long_run_gain), best=amount(best.long_run_gain)))
    elif loss.total < -_SAME * (abs(best.during) + abs(best.after)):
        if rollout.broken_rules:
            cause = "it breaks rules that the optimum obeys"
        elif problem.regime.given:
            cause = f"the regime takes {listed(problem.regime.given)} as given, and an equilibrium is no maximum"
        else:
            words = "The loss is unknown: the policy gains more than the best plan found, which is thus no optimum."
            return Difference(), present_value, [Notice("loss_unknown", words)]
        notices.append(Notice("loss_negative", "The policy gains more than the optimum: {cause}.", cause=cause))
    return loss, present_value, notices
