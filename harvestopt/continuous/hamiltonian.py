"""The maximum principle as a test in the large: no other feasible controls may give the Hamiltonian a higher value."""

import numpy as np

from harvestopt.continuous.euler import instant, parameters_at, rows_of
from harvestopt.continuous.piecewise import Start, linear
from harvestopt.continuous.refinement import Refined
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.numerics.compiled import Array

TOLERANCE = 1e-3
"""Other controls are better if they raise the Hamiltonian by this share of the terms that they change."""
_TIMES = 80
_TRIALS = 60


@np.errstate(all="ignore")
def hamiltonian_gaps(solution: Refined) -> tuple[Array, Array, Array]:
    """Some times of a `solution`; by what share sampled controls raise the Hamiltonian at each; and those controls.

    A stock on a bound limits the controls in a way that no sample shows, and so such times are left out. What is taken
    as given would follow the sampled controls, so that a regime with any is not tested.
    """
    plan = solution.plan
    problem = plan.task.problem
    k = len(problem.choices)
    n = len(problem.initial)
    elements = [i for arc in solution.arcs if not any(arc.sides[k : k + n]) for i in range(arc.first + 1, arc.last - 1)]
    if problem.regime.given or not (k and elements):
        return np.empty(0), np.empty(0), np.empty((0, k))
    elements = np.unique(np.take(elements, np.linspace(0, len(elements) - 1, _TIMES).astype(int)))
    times = plan.path.times[elements, 1]
    own = solution.at(times)
    transition = instant(problem)
    parameters = rows_of(parameters_at(problem, times))
    low, high = transition.control_bounds(parameters)
    reach = 10 * plan.levels.controls[elements]
    low = np.maximum(low, own.controls - reach)
    high = np.minimum(high, own.controls + reach)
    is_holding = np.array([transition.holding(int(time)) for time in times]).reshape(len(times), -1)
    rates, gain, _ = transition.step(own.stocks, own.controls, parameters)
    rng = np.random.default_rng(0)
    gaps = np.zeros(len(times))
    best = own.controls.copy()
    for trial in range(_TRIALS):
        shares = (rng.uniform(-0.1, 1.1, k).clip(0, 1) ** (1 + trial % 3))[None]
        controls = np.where((rng.random(k) < 0.3) | (np.arange(k) == trial % k), low + shares * (high - low), own.controls)
        other = transition.step(own.stocks, controls, parameters)
        terms = np.column_stack([other.gain - gain, own.prices * (other.after - rates)])
        size = np.abs(terms).sum(axis=1) + plan.levels.money[elements] / plan.task.pace
        is_allowed = ~(transition.broken(own.stocks, controls, parameters) & is_holding).any(axis=1)
        gap = np.nan_to_num(terms.sum(axis=1) / size * is_allowed)
        best[gap > gaps] = controls[gap > gaps]
        gaps = np.maximum(gaps, gap)
    return times, gaps, best


def best_controls(solution: Refined) -> Start | None:
    """A start in which the controls of a `solution` are better at the times where any are. None if there are none."""
    times, gaps, best = hamiltonian_gaps(solution)
    if not (gaps > 10 * TOLERANCE).any():
        return None
    own = solution.plan.path(times)
    changes = linear(times, Trajectory(0 * own.stocks, (best - own.controls) * (gaps > TOLERANCE)[:, None]))

    def at(wanted: Array) -> Trajectory:
        rows = solution.plan.path(wanted)
        return Trajectory(rows.stocks, rows.controls + changes(wanted).controls)

    return at
