"""Plans that never come to rest: the stocks that cannot settle, and gains without limit."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from harvestopt.dynamics.conservation import accumulating
from harvestopt.dynamics.simulator import constant, simulate
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.dynamics.transition import Transition
from harvestopt.errors import SolveError
from harvestopt.numerics.compiled import Array, Mask
from harvestopt.numerics.solvers.request import Attempt
from harvestopt.paths.optimization.global_search import GlobalSearch
from harvestopt.paths.optimization.local_solve import Optimum
from harvestopt.paths.optimization.study import Study
from harvestopt.paths.optimization.tolerances import NEAR, SAME
from harvestopt.wording import listed

_PULSES = 10.0 ** np.array([12, 18, 24, 30])
"""Multiples of a control's typical size, far beyond the reach of any cost that a model could have."""
_PULSE_YEARS = 200
_FAR = 1e9
"""A stock that is this many times its typical size has run away."""
_FACTORS = 10.0 ** np.arange(1, 41)
"""The multiples of the typical stocks at which crowding is looked for."""


def drifting(study: Study, stocks: Array) -> Mask:
    """Which of the `stocks` by year move away from 0 at a pace that does not fade, and with no bound ahead."""
    samples = stocks[np.linspace(len(stocks) // 4, len(stocks) - 1, 4).astype(int)]
    way = np.sign(samples[-1])
    early, middle, late = way * np.diff(samples, axis=0)
    steady_pace = (np.minimum(early, middle) > 0) & (late > 0.8 * early) & (late > NEAR * np.abs(samples[-1]))
    # Four points of an oscillation can rise too, but its swings do not grow.
    earlier, later = (np.abs(half).max(axis=0) for half in np.array_split(stocks[len(stocks) // 4 :], 2))
    steady_pace &= later > (1 + NEAR / 2) * earlier
    low, high = study.transition.stock_bounds()
    return steady_pace & np.isinf(np.where(way > 0, high, low))


@np.errstate(all="ignore")
def crowded_at(study: Study) -> float | None:
    """The multiple of their typical sizes at which stocks that grow with no harvest stop growing, if they do."""
    transition = study.transition
    sizes = study.sizes.stocks
    runs = simulate(transition, constant(transition.idle()), _FACTORS[:, None] * sizes, 40, study.problem.last_change)
    totals = np.abs(runs.stocks / sizes).sum(axis=-1)
    growing = totals[-10:].sum(axis=0) > (1 + SAME) * totals[-20:-10].sum(axis=0)
    if growing[0] and not growing.all():
        return float(_FACTORS[growing.argmin()])
    return None


def escaped(study: Study, attempts: Sequence[Attempt]) -> Mask:
    """The stocks that ran away in each of the `attempts` at a steady state in which anything did."""
    places = study.cycle(1).stocks[0]
    ends = [np.abs(each.x[places]) for each in attempts if each.status == "runaway"]
    return np.min(ends or [np.zeros(len(places))], axis=0) > _FAR * study.sizes.stocks


def cannot_settle(study: Study, which: Mask, under: str) -> SolveError:
    """The error that names the stocks `which` have no steady state `under` some plan."""
    names = list(compress(study.problem.spec.stocks, which))
    how = "" if study.is_discounted else " to a free end, or at a discount rate above 0"
    subject, it = ("it keeps", "it") if len(names) == 1 else ("they keep", "them")
    return SolveError(
        f"{study.title}: there is no steady state, because {listed(names)} cannot settle: under {under} {subject} "
        f"growing in size. Add what limits {it}, or leave out a stock that only keeps count. "
        f"The command path can follow {it}{how}."
    )


@np.errstate(all="ignore")
def outgrown_by(study: Study, best: Optimum | None) -> Mask:
    """Without discounting: the stocks that accumulate under a plan that gains more each year than the `best` long run.

    A running total of the harvest, for example, is steady only if nothing is harvested. Such a steady state must not
    be reported as the best plan.
    """
    candidates = accumulating(study.transition, study.sizes)
    if not candidates.any():
        return candidates
    search = GlobalSearch(study, [best.trajectory.stocks] if best else [])
    for plan in search.simple_policies(3):
        run = plan.trajectory
        growing = candidates & drifting(study, run.stocks)
        before, late = map(np.mean, np.array_split(run.gains, 4)[2:])
        is_lasting = late >= before - NEAR * abs(before) / 10
        is_better = not best or late > best.value + NEAR * (abs(best.value) + abs(late))
        if growing.any() and is_lasting and is_better and is_feasible(study.transition, run):
            return growing
    return np.zeros_like(candidates)


@np.errstate(all="ignore")
def pulse_is_unbounded(study: Study) -> bool:
    """Whether some control without a bound, pushed ever further in one year, adds ever more to the present value."""
    transition = study.transition
    first = study.problem.last_change
    low, high = transition.control_bounds(first)
    units = np.diag(study.sizes.controls)
    pushes = np.vstack([units[np.isinf(high)], -units[np.isinf(low)]])
    if not len(pushes) or not study.is_discounted:
        return False
    pulses = (pushes[:, None] * _PULSES[:, None]).reshape(-1, transition.k)
    years = first + _PULSE_YEARS
    for share in (0, 0.01):

        def policy(year: int, _: Array, usual: Array = share * study.sizes.controls) -> Array:
            return np.clip(usual + pulses if year == first else usual, *transition.control_bounds(year))

        runs = simulate(transition, policy, np.tile(transition.initial, (len(pulses), 1)), years)
        # A loss that is still there at the end goes on for ever.
        loss = np.minimum(runs.gains[-1], 0) * (1 + 1 / study.problem.delta)
        values = study.problem.discounting.present_value(runs.gains, loss)
        rises = np.diff(np.where(is_feasible(transition, runs), values, np.nan).reshape(len(pushes), -1))
        if ((rises > 0).all(axis=1) & (rises[:, -1] > 0.9 * rises[:, 0])).any():
            return True
    return False


def is_feasible(transition: Transition, runs: Trajectory) -> Mask:
    """Whether a run, or each of a batch of `runs`, keeps to the bounds of the stocks and to the rules."""
    feasible = np.ones(runs.stocks.shape[1:-1], dtype=bool)
    for year, (controls, after) in enumerate(zip(runs.controls, runs.stocks[1:], strict=True)):
        low, high = transition.stock_bounds(year + 1)
        feasible &= ((low <= after) & (after <= high)).all(axis=-1)
        feasible &= ~transition.breaks_rules(runs.stocks[year], controls, year)
    return feasible
