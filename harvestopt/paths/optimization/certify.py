"""Prove that no steady state in a box gains more than the one reported.

SCIP's branch and bound gives an upper bound on the gain. The proof is done when that bound is within `GAP` of the
optimum, and is given up at the time limit. A better point that SCIP finds is polished, and becomes the answer.
"""

from dataclasses import replace
from math import inf
from numbers import Real
from time import monotonic

import numpy as np

from harvestopt.deadline import checked_seconds, limited_to
from harvestopt.dynamics.trajectory import Trajectory
from harvestopt.errors import InputError
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import Array
from harvestopt.numerics.solvers import scip
from harvestopt.paths.optimization import long_run, solve
from harvestopt.paths.optimization.local_solve import Optimum, solve_locally
from harvestopt.paths.optimization.multistart import distinct
from harvestopt.paths.optimization.record import Certificate, SolutionRecord
from harvestopt.paths.optimization.study import Study

GAP = 1e-5
"""The relative gap between the bound and the optimum that counts as a proof."""
SECONDS = 60.0
BOX = 10.0
"""By default, a variable with no bound is searched up to this many times its typical size."""
_WIDEST = 1e4
"""In a wider box, SCIP's tolerances are no longer small beside the stocks."""


def steady_state(
    study: Study, period: int, certify: bool, time_limit: float | None, box: float | None
) -> SolutionRecord:
    """The steady state, with a certificate if one is asked for."""
    if not certify:
        if box is not None:
            raise InputError("A box is for a certificate. Add {certify}.", certify=Option("certify=True", "--certify"))
        with limited_to(time_limit):
            return solve.steady_state(study, period)
    seconds = SECONDS if time_limit is None else checked_seconds(time_limit)
    factor = BOX if box is None else box
    _refuse(study, period, factor)
    result = solve.steady_state(study)
    first = result.evidence.plan.optimum
    best, certificate, doubt = _prove(study, first, seconds, factor)
    notices = []
    if best is not first:
        found = long_run.long_runs(study)
        # All else that was found rests on the optimum that has just been beaten.
        study.found = {"steady": replace(found, optima=distinct(study, [best, *found.optima]), starts=found.starts + 1)}
        result = solve.steady_state(study)
        notices.append(Notice("found_by_proof", "SCIP found this steady state, which the other starts had missed."))
    if not certificate.proved:
        notices.append(Notice("not_proved", "The optimum is not proved: {doubt}", doubt=doubt))
    return replace(result, certificate=certificate, notices=(*result.notices, *notices))


def _refuse(study: Study, period: int, factor: float) -> None:
    """Raise if no certificate can be given for this problem with these settings."""
    if isinstance(factor, bool) or not isinstance(factor, Real) or not 1 <= factor <= _WIDEST:
        raise InputError(f"The box must be a factor from 1 to {_WIDEST:,.0f}, not {factor!r}.")
    given = study.problem.regime.given
    if period != 1:
        reason = "A certificate covers steady states, and no cycles. Leave out the period."
    elif not study.has_choice:
        reason = "The regime leaves no choice, and so has no optimum to prove. Pick one with a free control."
    elif given:
        reason = (
            f"The regime takes {', '.join(given)} as given, and an equilibrium is no maximum. "
            "Pick a regime without given=."
        )
    elif study.is_discounted:
        reason = (
            f"The discount rate is {study.problem.delta:g}, and a discounted steady state does not maximise a year's "
            "gain. Set the rate to 0."
        )
    else:
        scip.library()
        return
    raise InputError(f"{study.title}: cannot certify. {reason}")


def _prove(study: Study, best: Optimum, seconds: float, factor: float) -> tuple[Optimum, Certificate, str]:
    """The best steady state, its certificate, and what to say if that is no proof."""
    began = monotonic()
    while True:
        low, high = _box(study, best, factor)
        # A gain near 0 has no relative gap.
        size = max(abs(best.value), 0.05 * best.scales.gain)
        scales = replace(best.scales, gain=size)
        outcome = scip.upper_bound(best.instance.program, best.x, best.p, (low, high), scales, GAP / 2, began + seconds)
        better = outcome.x is not None and _polished(study, best, outcome.x, GAP / 10 * size)
        if not better:
            break
        # The box and the scales follow the optimum, so that the proof starts again.
        best = better
    bound = max(outcome.bound, best.value)
    if outcome.bound < best.value - GAP / 10 * size:
        bound = inf
        doubt = "SCIP's bound lies below a known steady state, and cannot be trusted. Try a smaller box."
    elif outcome.timed_out:
        doubt = f"the time limit of {seconds:g} s ran out. Allow more time, or search a smaller box."
    else:
        doubt = (
            "SCIP sees a higher gain, at which no optimum could be confirmed. Check that the gain is bounded, "
            "and that each equation is smooth and defined wherever the bounds allow."
        )
    gap = float((bound - best.value) / size)
    names = [*study.problem.spec.stocks, *study.problem.choices]
    box = {name: (float(low[i]), float(high[i])) for name, i in zip(names, _places(best), strict=True)}
    return best, Certificate(gap <= GAP, float(bound), gap, box, monotonic() - began), doubt


def _places(optimum: Optimum) -> list[int]:
    return [*optimum.instance.stocks[0], *optimum.instance.controls[0]]


def _box(study: Study, optimum: Optimum, factor: float) -> tuple[Array, Array]:
    """The model's own bounds. A missing one is `factor` times the typical size or the optimum, if that is larger."""
    low, high = optimum.instance.bounds(optimum.p)
    at = _places(optimum)
    reach = factor * np.maximum(np.append(study.sizes.stocks, study.sizes.controls), np.abs(optimum.x[at]))
    # It is rounded up to two digits, so that the box that is printed is the box that was searched.
    step = 10 ** (np.floor(np.log10(reach)) - 1)
    reach = np.array([float(f"{end:.2g}") for end in np.ceil(reach / step - 1e-9) * step])
    low[at] = np.where(low[at] > -inf, low[at], -reach)
    high[at] = np.where(high[at] < inf, high[at], reach)
    return low, high


def _polished(study: Study, best: Optimum, x: Array, margin: float) -> Optimum | None:
    """The exact optimum near `x`, if it beats the `best` so far by more than a `margin`."""
    instance = best.instance
    if not instance.program.objective(x, best.p) > best.value + margin:
        return None
    start = Trajectory(x[instance.stocks], x[instance.controls])
    for barrier in (1e-6, 1e-9, 1e-3):
        found = solve_locally(instance, start, study.sizes, instance.p, barrier)
        if isinstance(found, Optimum) and found.value > best.value + margin:
            return found
    return None
