"""A simulated plan, and what it is worth.

A plan counts only for what it earns in the exact equations. So an endless one is run on, with the shares of its last
years, until its stocks recur so closely, or discounting has left so little, that the rest is known to nine digits.
"""

from dataclasses import dataclass

import numpy as np

from harvestopt.dynamics.feasible import FeasibleSet
from harvestopt.dynamics.simulator import Policy, constant, simulate
from harvestopt.dynamics.trajectory import Run, Trajectory
from harvestopt.numerics.compiled import Array
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import NEAR, NEGLIGIBLE, RECURRENT

DRIFT = 100
"""The stocks are taken to be worth at most this many years' gains, where a run ends before they quite recur."""
LONGEST_RUN = 3000
"""A plan that has been run for so many years is not run on."""
_KNOWN = 1e-9


@dataclass(frozen=True, eq=False)
class Candidate:
    """A simulated plan."""

    trajectory: Run
    source: str
    """How it was found, in words."""
    worth: float = -np.inf
    """The present value, or for an endless plan with no discounting the mean yearly gain. It is −∞ if the plan breaks
    a constraint, or if too much of its value lies beyond the longest run."""
    later: float = 0.0
    """What follows the simulated years, in the money of the year after them."""


def valued(study: Study, feasible: FeasibleSet, run: Run, source: str) -> Candidate:
    """The candidate of one `run` in a `feasible` set of a `study`. `source` says how it was found.

    Shares that are repeated without feedback can drift over an edge that the run itself avoids. Its end must not
    spoil a good plan, so that the run then goes on with no harvest.
    """
    found = _valued(study, feasible, run, source)
    if found.trajectory.violations.any() and not run.violations.any():
        idle = constant(feasible.transition.idle()[None])
        spared = _valued(study, feasible, _followed_by(feasible, run, idle, len(run.gains)), source)
        return max(found, spared, key=lambda each: each.worth)
    return found


@np.errstate(all="ignore")
def _valued(study: Study, feasible: FeasibleSet, run: Run, source: str) -> Candidate:
    """As `valued`, for a `run` that goes on with the shares of its last years."""
    rho = study.problem.rho
    discounting = study.problem.discounting
    if run.violations.any():
        return Candidate(run, source)
    if feasible.years:
        later = float(feasible.transition.salvage(run.stocks[-1], feasible.years))
    else:
        years = len(run.gains)
        period, gap = _recurrence(study, feasible, run)
        # Stocks that still drift may be beyond an edge, and break a limit only after discounting has left nothing.
        is_adrift = period == 1 and gap > _KNOWN and (np.abs(run.stocks[-1]) < 100 * study.sizes.stocks).all()
        if study.may_have_edge and is_adrift and years < LONGEST_RUN:
            return _valued(study, feasible, prolonged(study, feasible, run, 2 * years), source)
        gains = run.gains[-period:]
        usual = np.average(np.abs(run.gains), weights=discounting.factors(np.arange(years)))
        # This is about the share of the value that lies beyond the run. Gains that grow make up for the discounting.
        rest = discounting.factors(years) * np.fmax(np.abs(gains).mean() / usual, 1)
        if rho == 1 or rest * min(gap / (1 - rho), 1) > _KNOWN:
            if rho < 1 and years < LONGEST_RUN:
                return _valued(study, feasible, prolonged(study, feasible, run, years + years // 2), source)
            if gap > RECURRENT and rest > NEGLIGIBLE:
                return Candidate(run, source)
            gains = gains - DRIFT * gap * np.abs(run.gains).max()
        if rho == 1:
            return Candidate(run, source, float(gains.mean()))
        later = float(rho ** np.arange(period) @ gains / (1 - rho**period))
    worth = np.nan_to_num(discounting.present_value(run.gains, later), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    return Candidate(run, source, float(worth), later)


def _recurrence(study: Study, feasible: FeasibleSet, run: Run) -> tuple[int, float]:
    """The number of years since the last stocks of a `run` were most alike, and the gap between the two."""
    last = run.stocks[-1]
    room = max((len(run.gains) - feasible.last_change) // 2, 1)
    gaps = study.distances(last, run.stocks[-2 : -2 - room : -1, None])
    period = 1 + int(np.argmin(np.maximum(gaps, _KNOWN / 100)))
    # A remnant that grows back has not come to rest, however small it still is.
    regrows = (last > (1 + NEAR) * run.stocks[-1 - period]) & (feasible.transition.stock_bounds()[0] == 0)
    return period, max(gaps[period - 1], regrows.any())


def prolonged(study: Study, feasible: FeasibleSet, run: Run, years: int) -> Run:
    """A `run` over at least some `years`. It repeats the shares of the years since its stocks were most alike."""
    own = len(run.gains)
    if years <= own:
        return run
    period, _ = _recurrence(study, feasible, run)
    shares = shares_of(feasible, run, own - period)
    policy = feasible.taking(lambda year: shares[None, (year - own) % period])
    return _followed_by(feasible, run, policy, years - own)


def _followed_by(feasible: FeasibleSet, run: Run, policy: Policy, years: int) -> Run:
    """A `run`, and then so many more `years` of a `policy`."""
    more = simulate(feasible, policy, run.stocks[-1:], years, len(run.gains)).select(0)
    by_year = {
        name: np.concatenate([getattr(run, name), getattr(more, name)]) for name in ("controls", "gains", "violations")
    }
    return Run(np.vstack([run.stocks[:-1], more.stocks]), **by_year)


def shares_of(feasible: FeasibleSet, trajectory: Trajectory, first: int = 0) -> Array:
    """By year from the `first`, the controls of a `trajectory` as shares of their ranges in a `feasible` set."""
    years = range(first, len(trajectory.controls))
    return np.vstack([feasible.shares(trajectory.stocks[None, t], trajectory.controls[None, t], t) for t in years])
