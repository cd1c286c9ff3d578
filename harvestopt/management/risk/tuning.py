"""Tune the coefficients of a harvest control rule: the highest worth over all years, at an accepted risk.

Trials are ranked first by how far they miss the limits, and then by their worth. Every trial meets the same futures,
which the evaluation does not use, and many trials run in one batch. The horizon is lengthened, and the search repeated,
while the best rule's futures have not settled.
"""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy.special import bdtr

from harvestopt.dynamics.shocks import RandomStreams
from harvestopt.errors import SolveError
from harvestopt.management.risk.control_rule import ControlRule
from harvestopt.management.risk.horizon import Horizon, horizons
from harvestopt.management.risk.operating_model import FutureBatch, OperatingModel
from harvestopt.management.risk.search import are_better, searched
from harvestopt.notices import Notice, Option
from harvestopt.numerics.compiled import IN_CACHE, Array
from harvestopt.progress import step
from harvestopt.wording import listed

MAX_COEFFICIENTS = 10
_DRAWS = 1000
_YEARS = 30_000
"""The worth of a trial is found on at most so many futures, and on about so many futures times years."""
_SETTLED = 1e-2
"""A drift that could move the worth by a smaller share would hardly move the best coefficients."""


class _Trials:
    """The scores of a `rule` under other coefficients, up to a `horizon`. Coefficients have a row for each trial."""

    def __init__(self, rule: ControlRule, horizon: Horizon) -> None:
        self.rule = rule
        self.horizon = horizon
        self.model = horizon.model
        self.counts = horizon.counts(_DRAWS, 50, _YEARS)
        accept = self.model.request.accept
        self.draws = 1
        self.allowed = 0.0
        """The limits are tried on so many futures, of which this share may break each."""
        if not self.model.is_certain:
            self.draws = round(_DRAWS * 0.05 / np.clip(accept, 0.005, 0.05))
            # A rule whose true chance is the accepted one does as well only one time in twenty. Each coefficient can
            # be fitted to spare one more future.
            spared = np.count_nonzero(bdtr(np.arange(self.draws), self.draws, accept) <= 0.05)
            self.allowed = max(spared - len(rule.tuned), 0) / self.draws

    def _futures(self, coefficients: Array, count: int) -> FutureBatch:
        self.rule.trials = coefficients
        streams = RandomStreams(self.model.request.seed, "tuning", 0, count)
        return FutureBatch(self.model, self.rule.system, streams, len(coefficients))

    def worth(self, coefficients: Array) -> Array:
        """The annuity of each trial. One that is undefined counts as the worst."""
        moves = self._futures(coefficients, self.counts[0]).run(self.rule, self.counts)
        worth = self.horizon.weights @ [move.gain.reshape(-1, len(coefficients)).mean(axis=0) for move in moves]
        # The last digits depend on a trial's place in its batch, and must not break a tie.
        digits, powers = np.frexp(np.where(np.isfinite(worth), worth, -np.inf))
        return np.ldexp(digits.round(12), powers)

    def risks(self, coefficients: Array) -> Array:
        """By trial and limit: the chance of breaking it, the mean number of years that do, and their mean excess."""
        model = self.model
        futures = self._futures(coefficients, self.draws)
        stocks = futures.initial
        years, excess = np.zeros((2, len(stocks), len(model.watched.problem.rules)))
        for t, move in enumerate(futures.run(self.rule, [self.draws] * model.request.years)):
            broken, overstep = model.breaches(stocks, move.controls, t, futures.parameters)
            years += broken
            excess += np.where(broken, overstep, 0)
            stocks = move.after
        by_future = np.array([years > 0, years, excess])[..., len(model.problem.rules) :]
        return by_future.reshape(3, self.draws, len(coefficients), -1).mean(axis=1)

    def scores(self, coefficients: Array, rivals: Array) -> Array:
        """For each trial: its three `risks`, summed over the limits that it misses, and its worth, negated.

        The years and the excess lead the search where every trial breaks a limit for certain. The limits are not
        tried for a trial that loses to its row of `rivals` even so.
        """
        scores = np.zeros((len(coefficients), 4))
        scores[:, -1] = -_in_batches(self.worth, coefficients, self.counts[0])
        hopeful = ~are_better(rivals, scores)
        if self.model.request.limits and hopeful.any():
            risks = _in_batches(self.risks, coefficients[hopeful], self.draws)
            risks[0] -= self.allowed
            scores[hopeful, :3] = np.where(risks[0] > 1e-12, risks, 0).sum(axis=2).T
        return np.nan_to_num(scores, nan=np.inf, posinf=np.inf)


def _in_batches(function: Callable[[Array], Array], coefficients: Array, futures: int) -> Array:
    """Apply a `function` to so few `coefficients` at a time that their `futures` take little memory."""
    parts = np.array_split(coefficients, min(ceil(len(coefficients) * futures / (4 * IN_CACHE)), len(coefficients)))
    return np.hstack([function(part) for part in parts])


@np.errstate(all="ignore")
def tune(model: OperatingModel, rule: ControlRule) -> list[Notice]:
    """Set the coefficients of a `rule` to the best that are found in a `model`, and return any warnings."""
    best = rule.trials[0]
    for horizon in horizons(model):
        trials = _Trials(rule, horizon)
        with step(f"tuning {rule.name[:30]}"):
            best, has_ended = searched(trials.scores, best, model.usual)
        rule.trials = best[None]
        worth = horizon.worth(rule, "tuning", trials.counts)
        if not (worth.drift > _SETTLED).any():
            break
    if not worth.is_known:
        raise SolveError(
            f"The policy {rule.name} cannot be tuned: the best that was tried has a gain that is undefined, or that "
            f"has not settled after {horizon.years:,} years. Check the model's growth and discounting."
        )

    notices = []
    if not has_ended:
        words = "The tuning of {policy} did not settle. Its coefficients are the best that were tried. Start from them."
        notices.append(Notice("tuning_unfinished", words, policy=rule.name))
    nudges = np.diag(0.02 * np.where(best, best, 1))
    nearby = trials.worth(np.vstack([best + nudges, best - nudges])).reshape(2, -1)
    if flat := [name for name, (above, below) in zip(rule.tuned, nearby.T, strict=True) if above == below]:
        words = "Near its tuned value, {names} makes no difference to {policy}."
        notices.append(Notice("tuning_flat", words, names=listed(flat), policy=rule.name))
    accept = model.request.accept
    for limit, chance in zip(model.request.limits, trials.risks(best[None])[0, 0], strict=True):
        if chance > accept:
            words = (
                "No tuning of {policy} was found that keeps the chance of breaking {limit} within {accept}. These "
                "coefficients come nearest. Try another rule, give the limit later years with @, or raise {option}."
            )
            option = Option("accept", "--accept")
            data = {"policy": rule.name, "limit": limit.text, "accept": f"{100 * accept:g} %", "option": option}
            notices.append(Notice("limit_not_kept", words, **data))
    rule.tuned = dict(zip(rule.tuned, best.tolist(), strict=True))
    return notices
