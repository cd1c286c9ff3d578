"""The coefficients of a harvest control rule that give the highest mean present value."""

import numpy as np

from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.management.risk.control_rule import CompiledRule, ControlRule
from harvestopt.management.risk.operating_model import OperatingModel
from harvestopt.notices import Notice
from harvestopt.numerics.compiled import Array
from harvestopt.wording import listed

MAX_COEFFICIENTS = 10
_DRAWS = 1000
_SCANNED, _REACH = 20, 10
"""For each coefficient, so many trials lie within this factor of the start."""
_EVALUATIONS = 150
"""For each coefficient."""
_LATER = 0.05
"""Years after the last that still have this discount factor could have changed the best rule."""


@np.errstate(all="ignore")
def tuned(model: OperatingModel, rule: ControlRule) -> tuple[ControlRule, list[Notice]]:
    """By a scan and then Nelder and Mead's method. Every trial meets the same draws, which no evaluation does."""
    from scipy.optimize import minimize

    request, decide, start = model.request, CompiledRule(rule, model.transition), np.array(list(rule.tuned.values()))
    weights, units = request.problem.rho ** np.arange(request.years), np.where(start != 0, np.abs(start), 1)

    def loss(scaled: Array) -> float:
        decide.coefficients = scaled * units
        seasons = model.seasons(
            decide, RandomStreams(request.seed, "tuning", 0, 1 if model.is_certain else _DRAWS), request.years
        )
        worth = weights @ [season.step.gain.mean() for season in seasons]
        return -float(worth) if np.isfinite(worth) else np.inf

    # A Latin hypercube, in the logarithm.
    count, rng = _SCANNED * len(start), np.random.default_rng(0)
    exponents = np.column_stack([rng.permutation(np.linspace(-1, 1, count)) for _ in start])
    trials = np.vstack([start / units, np.where(start != 0, np.sign(start) * _REACH**exponents, _REACH * exponents**3)])
    best, converged = trials[np.argmin([loss(trial) for trial in trials])], False
    # A simplex can collapse, so that with several coefficients the search starts once more from its own end.
    for _ in range(1 + (len(start) > 1)):
        steps = 0.15 * np.where(best != 0, np.abs(best), 1)
        simplex = np.vstack([best, best + np.diag(steps)])
        options = {
            "initial_simplex": simplex,
            "xatol": 1e-3 * steps.min(),
            "fatol": np.inf,
            "maxfev": _EVALUATIONS * len(start),
        }
        found = minimize(loss, best, method="Nelder-Mead", options=options)
        best, converged = found.x, found.success and np.isfinite(found.fun)
    notices, least = [], loss(best)
    if not converged:
        words = "The tuning of {policy} did not settle. Its coefficients are the best that were tried. Start from them."
        notices.append(Notice("tuning_unfinished", words, policy=rule.name))
    nudges = np.diag(0.02 * np.where(best != 0, np.abs(best), 1))
    if flat := [
        n for n, step in zip(rule.tuned, nudges, strict=True) if least == loss(best + step) == loss(best - step)
    ]:
        words = "Near its tuned value, {names} makes no difference to {policy}. Try another start."
        notices.append(Notice("tuning_flat", words, names=listed(flat), policy=rule.name))
    if request.problem.rho**request.years > _LATER:
        words = (
            "The tuning of {policy} counts only {years:,} years, and gives no worth to the stocks that are left, so "
            "that it favours running them down. Run more years."
        )
        notices.append(Notice("short_horizon", words, policy=rule.name, years=request.years))
    return rule.at(best * units), notices
