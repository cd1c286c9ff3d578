"""Tune the coefficients of a harvest control rule for the highest mean present value.

A Latin hypercube in the logarithms of the coefficients gives a start for Nelder and Mead's simplex method. That stops
when the simplex has shrunk to a thousandth of its size, or after a fixed number of trials. Every trial meets the same
futures, which the evaluation does not use.
"""

import numpy as np

from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.management.risk.operating_model import FutureBatch, ManagementProcedure, OperatingModel
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed

MAX_COEFFICIENTS = 10
_DRAWS = 1000
_SCANNED = 20
"""The points of the hypercube, for each coefficient."""
_REACH = 10
"""The hypercube reaches this factor above and below the start."""
_EVALUATIONS = 150
"""The most trials of one simplex search, for each coefficient."""
_LATER = 0.05
"""If the year after the last still has this discount factor, the later years could have changed the best rule."""


def _sizes(coefficients: Array) -> Array:
    return np.where(coefficients != 0, np.abs(coefficients), 1)


@np.errstate(all="ignore")
def tune(model: OperatingModel, rule: ManagementProcedure) -> list[Notice]:
    """Set the coefficients of a `rule` to the best that are found in a `model`, and return any warnings."""
    from scipy.optimize import minimize

    request = model.request
    discount_factors = model.problem.rho ** np.arange(request.years)
    names = list(rule.tuned)
    start = np.array(list(rule.tuned.values()))
    units = _sizes(start)

    def loss(scaled: Array) -> float:
        rule.tuned = dict(zip(names, (scaled * units).tolist(), strict=True))
        streams = RandomStreams(request.seed, "tuning", 0, 1 if model.is_certain else _DRAWS)
        moves = FutureBatch(model, rule.system, streams).run(rule, request.years)
        worth = discount_factors @ [move.gain.mean() for move in moves]
        return -worth if np.isfinite(worth) else np.inf

    rng = np.random.default_rng(0)
    exponents = np.column_stack([rng.permutation(np.linspace(-1, 1, _SCANNED * len(names))) for _ in names])
    scanned = np.where(start != 0, np.sign(start) * _REACH**exponents, _REACH * exponents**3)
    best = min([np.sign(start), *scanned], key=loss)
    # A simplex can collapse, so with several coefficients the search starts once more from its own end.
    for _ in range(min(len(names), 2)):
        steps = 0.15 * _sizes(best)
        options = {
            "initial_simplex": np.vstack([best, best + np.diag(steps)]),
            "xatol": 1e-3 * steps.min(),
            "fatol": np.inf,
            "maxfev": _EVALUATIONS * len(names),
        }
        found = minimize(loss, best, method="Nelder-Mead", options=options)
        best = found.x

    notices = []
    if not (found.success and np.isfinite(found.fun)):
        words = "The tuning of {policy} did not settle. Its coefficients are the best that were tried. Start from them."
        notices.append(Notice("tuning_unfinished", words, policy=rule.name))
    nudges = zip(names, np.diag(0.02 * _sizes(best)), strict=True)
    if flat := [name for name, nudge in nudges if found.fun == loss(best + nudge) == loss(best - nudge)]:
        words = "Near its tuned value, {names} makes no difference to {policy}. Try another start."
        notices.append(Notice("tuning_flat", words, names=listed(flat), policy=rule.name))
    if model.problem.rho**request.years > _LATER:
        words = (
            "The tuning of {policy} counts only {years:,} years, and gives no worth to the stocks that are left, so "
            "that it favours running them down. Run more years."
        )
        notices.append(Notice("short_horizon", words, policy=rule.name, years=request.years))
    rule.tuned = dict(zip(names, (best * units).tolist(), strict=True))
    return notices
